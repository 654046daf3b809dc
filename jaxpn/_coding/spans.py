"""Texts that stand for a range of numbers, such as <50, 65+ or 18-30 years."""

import math
import re
from typing import NamedTuple

from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import Number

# These look like units, but change a number's size: beside "10-20k", a bare 15 is not in the band.
MULTIPLIERS = frozenset({"k", "m", "b", "bn", "thousand", "million"})

_COMPARISON = re.compile(r"(?P<sign>>=|<=|==|!=|>|<|=) ?(?P<operand>.*)")
_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"
_UNIT = r" ?(?P<unit>[^\d\s+-]*)"
_QUANTITY = re.compile(rf"(?P<number>{_NUMBER}){_UNIT}")
_OPEN_BAND = re.compile(rf"(?:(?P<sign>>=|<=|>|<) ?(?P<end>{_NUMBER})|(?P<start>{_NUMBER})\+){_UNIT}")
_CLOSED_BAND = re.compile(rf"(?P<low>{_NUMBER}) ?(?:[-–]|to) ?(?P<high>{_NUMBER}){_UNIT}")
_LONGEST_ABBREVIATION = 3  # in a unit as short as "ms", a last "s" need not be a plural


class Span(NamedTuple):
    """The numbers from `low` to `high`, both included. An open end is the nearest float inside it."""

    low: Number
    high: Number
    unit: str = ""


def split_sign(text: str) -> tuple[str, str]:
    """Return the sign of a comparison, in ASCII and with "=" for "==", and the rest of the text.

    The sign is empty if the text does not start with one.
    """
    in_ascii = text.replace("≥", ">=").replace("≤", "<=").replace("≠", "!=")
    match = _COMPARISON.fullmatch(in_ascii)
    if match is None:
        return "", text
    return match["sign"].replace("==", "="), match["operand"]


def quantity(text: str) -> tuple[Number | None, str]:
    """Return the number that a text such as "2.5 mg" spells, or None if that is in doubt, and its unit."""
    match = _QUANTITY.fullmatch(text)
    if match is None:
        return parse_number(text), ""
    number = parse_number(match["number"])
    if number is None:  # it may have a decimal comma, or separators
        readings = _possible_numbers(match["number"])
        if len(readings) == 1:
            number = readings.pop()
    return number, _standard_unit(match["unit"])


def span(text: str) -> Span | None:
    """Return the range of numbers that a text stands for, or None if it is neither a number nor a band.

    Where an end can be read in two ways, as 1,000 can, the range covers both.
    """
    number = parse_number(text)
    if number is not None:
        return Span(number, number)
    sign, operand = split_sign(text)
    if match := _OPEN_BAND.fullmatch(sign + operand):
        return _open_band(match)
    if match := _CLOSED_BAND.fullmatch(text):
        return _closed_band(match)
    return None


def _open_band(match: re.Match[str]) -> Span | None:
    """Return the range of a text such as <50 or 65+."""
    ends = _possible_numbers(match["end"] or match["start"])
    if not ends:
        return None
    sign = match["sign"] or ">="
    unit = _standard_unit(match["unit"])
    if sign == "<=":
        return Span(-math.inf, max(ends), unit)
    if sign == "<":
        return Span(-math.inf, math.nextafter(max(ends), -math.inf), unit)
    if sign == ">=":
        return Span(min(ends), math.inf, unit)
    return Span(math.nextafter(min(ends), math.inf), math.inf, unit)


def _closed_band(match: re.Match[str]) -> Span | None:
    """Return the range of a text such as 18-30, or None unless its ends are in increasing order."""
    lows = _possible_numbers(match["low"])
    highs = _possible_numbers(match["high"])
    if lows and highs and min(lows) < max(highs):
        return Span(min(lows), max(highs), _standard_unit(match["unit"]))
    return None


def _possible_numbers(text: str) -> set[Number]:
    """Return what a text spells under either decimal mark: 1,000 may be a thousand or one."""
    readings = (parse_number(text, decimal, thousands=None) for decimal in ".,")
    return {number for number in readings if number is not None}


def _standard_unit(text: str) -> str:
    """Return a unit in lower case and in the singular."""
    unit = text.casefold()
    return unit.removesuffix("s") if len(text) > _LONGEST_ABBREVIATION else unit
