"""The values that an argument picks out of a column: by name, by comparison, or both."""

import math
import operator
import re
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from jaxpn._data.dates import parse_date
from jaxpn._data.matching import Observed
from jaxpn._data.numerals import parse_number
from jaxpn._data.spelling import Number, Value, as_list, flag, quote
from jaxpn._errors import InputError

_OPERATORS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NEGATION = {">": "<=", ">=": "<", "<": ">=", "<=": ">", "=": "!=", "!=": "="}
_COMPARISON = re.compile(r"(>=|<=|==|!=|>|<|=) ?(.*)")
_QUANTITY = r"([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)"
_UNIT = r" ?[^\d\s+-]*"
_OPEN_BAND = re.compile(rf"(>=|<=|>|<) ?{_QUANTITY}{_UNIT}|{_QUANTITY}\+{_UNIT}")
_BAND = re.compile(rf"{_QUANTITY} ?(?:[-–]|to) ?{_QUANTITY}{_UNIT}")


@dataclass(frozen=True)
class Selection:
    """`values`, and whatever lies within `bounds`, but for `excluded`. With only those, all the rest."""

    values: frozenset[Value] = frozenset()
    excluded: frozenset[Value] = frozenset()
    bounds: tuple[tuple[str, Number], ...] = ()
    terms: tuple[str, ...] = ()  # the comparisons with a number, in words; without any, it is by name
    undecided: frozenset[Value] = frozenset()  # taken not to hold, because the comparison is itself a cell
    negated: bool = False  # of one with `terms`

    @property
    def _takes_the_rest(self) -> bool:
        return bool(self.excluded) and not self.values

    @property
    def _is_range(self) -> bool:
        """Bounds that overlap mean the range between them. Others, as <3 and >8, mean either."""
        probes = _around([threshold for _, threshold in self.bounds])
        return bool(np.all([_OPERATORS[sign](probes, own) for sign, own in self.bounds], axis=0).any())

    def of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a Python scalar is compared in the column's own precision
            tests = [_OPERATORS[sign](numbers, threshold) for sign, threshold in self.bounds]
            join = operator.and_ if len(tests) < 2 or self._is_range else operator.or_
            held = reduce(join, tests or [np.full(len(numbers), self._takes_the_rest)])
            for value in _numbers(self.values):
                held |= numbers == value
            for value in _numbers(self.excluded):
                held &= numbers != value
        return ~held if self.negated else held

    def holds(self, value: Value) -> bool | None:
        """None for a text that a comparison cannot decide, such as "<50" against "<20", or "lost"."""
        if value in self.values or value in self.excluded or value in self.undecided:
            return (value in self.values) != self.negated
        if not self.terms:
            return self._takes_the_rest
        if (span := _span(value) if isinstance(value, str) else (value, value)) is None:
            return None
        points = [*_numbers(self.values | self.excluded), *(threshold for _, threshold in self.bounds)]
        held = self.of_numbers(_around([*points, *span]).clip(float(span[0]), float(span[1])))
        return bool(held[0]) if held.all() == held.any() else None

    def describe(self, observed: Observed, negated: bool = False) -> str:
        name, words = observed.name, {value for value in self.values if f"= {value}" not in self.terms}
        terms = [*self.terms, *(f"!= {observed.spell(v)}" for v in self.excluded if isinstance(v, str))]
        named = [observed.describe(words)] if words else []
        if negated:
            sign, _, operand = terms[0].partition(" ") if len(terms) == 1 and not named else ("", "", "")
            return f"{name} {_NEGATION[sign]} {operand}" if sign else f"{name} = any other value"
        both = self._is_range if len(self.bounds) > 1 else bool(self.excluded)
        compared = (" and " if both else " or ").join(f"{name} {term}" for term in terms)
        return " or ".join(filter(None, [compared, *named]))


def select(observed: Observed, option: str, named: Any) -> Selection:
    """What `named` means in this column. A value that never occurs is an error."""
    items = as_list(option, named)
    parts = [_select_one(observed, option, one) for one in items]
    selection = Selection(
        frozenset(value for part in parts for value in part.values),
        frozenset(value for part in parts for value in part.excluded),
        tuple(bound for part in parts for bound in part.bounds),
        tuple(term for part in parts for term in part.terms),
    )
    if any(part.terms and observed.spelled(one) for part, one in zip(parts, items, strict=True)):
        undecided = frozenset(word for word in observed.words if selection.holds(word) is None)
        return replace(selection, undecided=undecided)
    return selection


def _select_one(observed: Observed, option: str, one: Value) -> Selection:
    is_date, has_numbers = observed.counts["date"], observed.counts["number_rows"] > 0
    match = _COMPARISON.fullmatch(_plain_signs(str(one)))
    sign, operand = (match[1].replace("==", "="), match[2]) if match else ("=" * is_date, str(one))
    threshold = parse_date(operand, "ymd", short_years=False) if is_date else _threshold(operand)
    cells, is_order = observed.spelled(one), sign in _OPERATORS

    if is_order and observed.labelled(one):  # then the labels are the measurements, not the codes
        rule = Selection() if threshold is None else Selection(bounds=((sign, threshold),), terms=(sign,))
        held = {code for code in observed.rows if rule.holds(observed.spell(code))}
        return Selection(frozenset(cells | held))
    if threshold is None and (is_date or (is_order and (has_numbers or not cells))):
        kind, examples = ("date", "'>=2024-01-31'") if is_date else ("number", "'>0' or '<=2.5'")
        raise InputError(
            f"{option}={quote(one)} is not a comparison with a {kind}. Write one such as {examples}."
        )
    if not sign or (cells and (threshold is None or not is_order)):
        return Selection(frozenset(observed.match(option, one)))
    if threshold is None or not (is_order or has_numbers):
        found, terms = observed.match(option, operand), tuple[str, ...]()
    elif not math.isfinite(threshold):
        raise InputError(f"{flag(option)} must compare with a finite number, not {threshold}.")
    else:
        found, terms = {threshold}, (f"{sign} {operand if is_date else threshold}",)
        if is_order:
            return Selection(bounds=((sign, threshold),), terms=terms)
        if observed.counts["complete"] and not is_date:
            observed.match(option, threshold)
    return (
        Selection(frozenset(found), terms=terms)
        if sign == "="
        else Selection(excluded=frozenset(found), terms=terms)
    )


def _plain_signs(text: str) -> str:
    return text.replace("≥", ">=").replace("≤", "<=").replace("≠", "!=")


def _numbers(values: frozenset[Value]) -> list[Number]:
    return [value for value in values if not isinstance(value, str)]


def _around(points: list[Any]) -> np.ndarray:
    """The points and their nearest neighbours, which are all that comparisons with them can tell apart."""
    exact = np.array(points, np.float64)
    return np.concatenate([exact, np.nextafter(exact, -np.inf), np.nextafter(exact, np.inf)])


def _readings(text: str) -> set[Number]:
    """1,000 may be a thousand or one."""
    return {number for mark in ".," if (number := parse_number(text, mark, None)) is not None}


def _threshold(operand: str) -> Number | None:
    bare = re.fullmatch(_QUANTITY + _UNIT, operand)
    number = parse_number(bare[1] if bare else operand)
    readings = _readings(bare[1]) if bare and number is None else set()
    return readings.pop() if len(readings) == 1 else number


def _span(text: str) -> tuple[Number, Number] | None:
    """The least and the greatest number that a cell such as <50, 65+ or 18-30 can stand for."""
    text = _plain_signs(text)
    if (number := parse_number(text)) is not None:
        return number, number
    if match := _OPEN_BAND.fullmatch(text):
        sign, ends = match[1] or ">=", _readings(match[2] or match[3])
        if ends and sign[0] == "<":
            return -math.inf, max(ends) if "=" in sign else math.nextafter(max(ends), -math.inf)
        if ends:
            return min(ends) if "=" in sign else math.nextafter(min(ends), math.inf), math.inf
    elif match := _BAND.fullmatch(text):
        lows, highs = _readings(match[1]), _readings(match[2])
        if lows and highs and min(lows) < max(highs):
            return min(lows), max(highs)
    return None
