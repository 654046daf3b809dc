"""Texts that stand for a range of numbers, such as <50, 65+ or 18-30 years."""

import math
import re
from typing import NamedTuple

from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import Number

_COMPARISON = re.compile(r"(>=|<=|==|!=|>|<|=) ?(.*)")
_QUANTITY = r"([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)"
_UNIT = r" ?([^\d\s+-]*)"
_OPEN_BAND = re.compile(rf"(?:(>=|<=|>|<) ?{_QUANTITY}|{_QUANTITY}\+){_UNIT}")
_BAND = re.compile(rf"{_QUANTITY} ?(?:[-–]|to) ?{_QUANTITY}{_UNIT}")


class Span(NamedTuple):
    low: Number
    high: Number
    unit: str = ""


def split_sign(text: str) -> tuple[str, str]:
    """The sign of a comparison, or nothing, and the rest."""
    match = _COMPARISON.fullmatch(text.replace("≥", ">=").replace("≤", "<=").replace("≠", "!="))
    return (match[1].replace("==", "="), match[2]) if match else ("", text)


def quantity(text: str) -> tuple[Number | None, str]:
    """The one number that the text spells, and its unit."""
    if not (match := re.fullmatch(_QUANTITY + _UNIT, text)):
        return parse_number(text), ""
    number, readings = parse_number(match[1]), _readings(match[1])
    return readings.pop() if number is None and len(readings) == 1 else number, _unit(match[2])


def span(text: str) -> Span | None:
    if (number := parse_number(text)) is not None:
        return Span(number, number)
    if match := _OPEN_BAND.fullmatch("".join(split_sign(text))):
        sign, ends, unit = match[1] or ">=", _readings(match[2] or match[3]), _unit(match[4])
        if ends and sign[0] == "<":
            return Span(-math.inf, max(ends) if "=" in sign else math.nextafter(max(ends), -math.inf), unit)
        if ends:
            return Span(min(ends) if "=" in sign else math.nextafter(min(ends), math.inf), math.inf, unit)
    elif match := _BAND.fullmatch(text):
        lows, highs = _readings(match[1]), _readings(match[2])
        if lows and highs and min(lows) < max(highs):
            return Span(min(lows), max(highs), _unit(match[3]))
    return None


def _readings(text: str) -> set[Number]:
    """1,000 may be a thousand or one."""
    return {number for mark in ".," if (number := parse_number(text, mark, None)) is not None}


def _unit(text: str) -> str:
    return text.casefold().removesuffix("s") if len(text) > 3 else text.casefold()
