"""The values that an argument picks out of a column: by name, by comparison, or both."""

import math
import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from jaxpn._coding.matching import Observed
from jaxpn._coding.spans import Span, quantity, span, split_sign
from jaxpn._errors import InputError
from jaxpn._table.dates import parse_date
from jaxpn._table.spelling import Number, Value, as_list, flag, order, quote

_OPERATORS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NEGATION = {">": "<=", ">=": "<", "<": ">=", "<=": ">"}
_MULTIPLIERS = ("k", "m", "b", "bn", "thousand", "million")

Bound = tuple[str, Number, str]  # a sign, a threshold, and that in words


@dataclass(frozen=True)
class Selection:
    """`values`, and whatever lies within `bounds`, but for `excluded`. With only those, all the rest."""

    values: frozenset[Value] = frozenset()
    excluded: frozenset[Value] = frozenset()
    bounds: tuple[Bound, ...] = ()
    compares: bool = False  # with a number; otherwise it only names values
    unit: str = ""  # that a cell may have
    undecided: frozenset[Value] = frozenset()  # taken not to hold, because the comparison is itself a cell
    negated: bool = False  # of one that compares

    @property
    def takes_the_rest(self) -> bool:
        return bool(self.excluded) and not self.values and not self.bounds

    @cached_property
    def _ranges(self) -> list[list[Bound]]:
        """Bounds that overlap mean the range between them. Others, as <3 and >8, mean either."""
        ranges: list[list[Bound]] = []
        for bound in sorted(self.bounds, key=lambda bound: (bound[1], bound[0] in (">", "<="))):
            if ranges and _within([*ranges[-1], bound], _around([b[1] for b in self.bounds])).any():
                ranges[-1].append(bound)
            else:
                ranges.append([bound])
        return ranges

    def of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a Python scalar is compared in the column's own precision
            tests = [_within(bounds, numbers) for bounds in self._ranges]
            held = reduce(operator.or_, tests or [np.full(len(numbers), self.takes_the_rest)])
            for value in _numbers(self.values):
                held |= numbers == value
            for value in _numbers(self.excluded):
                held &= numbers != value
        return ~held if self.negated else held

    def holds(self, value: Value) -> bool | None:
        """None for a text that a comparison cannot decide, such as "<50" against "<20", or "lost"."""
        if value in self.values or value in self.excluded or value in self.undecided:
            return (value in self.values) != self.negated
        if not self.compares:
            return self.takes_the_rest
        own = span(value) if isinstance(value, str) else Span(value, value)
        if own is None or own.unit not in ("", self.unit):
            return None
        points = [*_numbers(self.values | self.excluded), *(bound[1] for bound in self.bounds)]
        held = self.of_numbers(_around([*points, own.low, own.high]).clip(float(own.low), float(own.high)))
        return bool(held[0]) if held.all() == held.any() else None

    def describe(self, observed: Observed) -> tuple[str, str]:
        """In words, and its opposite."""
        name = observed.name
        ranges = [" and ".join(f"{name} {sign} {text}" for sign, _, text in own) for own in self._ranges]
        either = " or ".join([*ranges, *[observed.describe(self.values)] * bool(self.values)])
        unequal = [f"{name} != {observed.spell(value)}" for value in sorted(self.excluded, key=order)]
        opposite = observed.describe(self.excluded) if self.takes_the_rest else f"{name} = any other value"
        if len(self.bounds) == 1 and not self.values and not unequal:
            opposite = f"{name} {_NEGATION[self.bounds[0][0]]} {self.bounds[0][2]}"
        elif len(self.values) == 1 and not self.bounds:
            opposite = f"{name} != {observed.spell(*self.values)}"
        return " and ".join(filter(None, [either, *unequal])), opposite


def select(observed: Observed, option: str, named: Any) -> Selection:
    """What `named` means in this column. A value that never occurs is an error."""
    items = as_list(option, named)
    parts = [_select_one(observed, option, one) for one in items]
    selection = Selection(
        frozenset(value for part in parts for value in part.values),
        frozenset(value for part in parts for value in part.excluded),
        tuple(bound for part in parts for bound in part.bounds),
        any(part.compares for part in parts),
        max(part.unit for part in parts),
    )
    if any(part.compares and observed.spelled(one) for part, one in zip(parts, items, strict=True)):
        undecided = frozenset(word for word in observed.words if selection.holds(word) is None)
        return replace(selection, undecided=undecided)
    return selection


def _select_one(observed: Observed, option: str, one: Value) -> Selection:
    is_date, has_numbers = observed.counts["date"], observed.counts["number_rows"] > 0
    sign, operand = split_sign(str(one))
    sign = sign or "=" * is_date
    threshold, unit = (parse_date(operand, "ymd", short_years=False), "") if is_date else quantity(operand)
    cells, is_order = observed.spelled(one), sign in _OPERATORS
    units = {own.unit for own in map(span, observed.words) if own and own.unit} if sign else set()

    if is_order and observed.labelled(one):  # then the labels are the measurements, not the codes
        rule = (
            Selection()
            if threshold is None
            else Selection(bounds=((sign, threshold, ""),), compares=True, unit=unit)
        )
        return Selection(
            frozenset(cells | {code for code in observed.rows if rule.holds(observed.spell(code))})
        )
    if unit and unit not in units:
        threshold = None
    if threshold is None and (is_date or (is_order and (has_numbers or not cells))):
        kind = "date. Write one such as '>=2024-01-31'"
        kind = kind if is_date else "number. Write one such as '>0' or '<=2.5', without units or separators"
        raise InputError(f"{option}={quote(one)} is not a comparison with a {kind}.")
    if not sign or (cells and (threshold is None or not is_order)):
        return Selection(frozenset(observed.match(option, one)))
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"{flag(option)} must compare with a finite number, not {threshold}.")
    if threshold is not None and is_order:
        only = units.pop() if len(units) == 1 and not units & set(_MULTIPLIERS) else ""
        text = operand if is_date or unit else str(threshold)
        return Selection(bounds=((sign, threshold, text),), compares=True, unit=unit or only)
    compares = threshold is not None and has_numbers
    if compares and (is_date or not observed.counts["complete"]):
        found = frozenset[Value]([threshold or 0])
    else:
        found = frozenset(observed.match(option, operand, may_be_absent=option == "where" and sign == "!="))
    return (
        Selection(found, compares=compares) if sign == "=" else Selection(excluded=found, compares=compares)
    )


def _within(bounds: list[Bound], numbers: np.ndarray) -> np.ndarray:
    return reduce(operator.and_, (_OPERATORS[sign](numbers, threshold) for sign, threshold, _ in bounds))


def _numbers(values: frozenset[Value]) -> list[Number]:
    return [value for value in values if not isinstance(value, str)]


def _around(points: list[Any]) -> np.ndarray:
    """The points and their nearest neighbours, which are all that comparisons with them can tell apart."""
    exact = np.array(points, np.float64)
    return np.concatenate([exact, np.nextafter(exact, -np.inf), np.nextafter(exact, np.inf)])
