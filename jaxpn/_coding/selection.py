"""The values that an argument picks out of a column: by name, by comparison, or both."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._coding.matching import Observed
from jaxpn._coding.spans import MULTIPLIERS, Span, quantity, span, split_sign
from jaxpn._errors import InputError
from jaxpn._table.dates import parse_date
from jaxpn._table.spelling import Number, Value, as_list, flag, order, quote

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Shaped

_INEQUALITIES = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NEGATION = {">": "<=", ">=": "<", "<": ">=", "<=": ">"}

Bound = tuple[str, Number, str]  # the sign of an inequality, its threshold, and the threshold as it is shown


@dataclass(frozen=True)
class Selection:
    """A set of values: the named `values` and whatever lies within `bounds`, but for those `excluded`.

    A selection that only excludes values holds all the rest.

    Attributes:
        values: the values that are named, as in "dead" or "==3".
        excluded: the values that are ruled out, as in "!=placebo".
        bounds: the inequalities, as in ">0".
        compares: whether it compares with a number. Otherwise it only names values.
        unit: the unit that a cell may have and still be compared, as "years" in "18-30 years".
        undecided: the texts that the comparison cannot decide, but that are taken not to meet it, because
            the comparison is itself one of the column's cells.
        negated: whether the set is the complement of all that. Only one that compares is negated.
    """

    values: frozenset[Value] = frozenset()
    excluded: frozenset[Value] = frozenset()
    bounds: tuple[Bound, ...] = ()
    compares: bool = False
    unit: str = ""
    undecided: frozenset[Value] = frozenset()
    negated: bool = False

    @property
    def named(self) -> set[Value]:
        """Return the values that are mentioned, whether to include or to exclude them."""
        return set(self.values | self.excluded)

    @property
    def takes_the_rest(self) -> bool:
        """Return whether the selection only excludes values, and so holds all the others."""
        return bool(self.excluded) and not self.values and not self.bounds

    @property
    def _thresholds(self) -> list[Number]:
        return [threshold for _, threshold, _ in self.bounds]

    @cached_property
    def _ranges(self) -> list[list[Bound]]:
        """Return the bounds in groups. A number must meet all the bounds of at least one group.

        Bounds that overlap, as >3 and <8 do, mean the range between them. Others, as <3 and >8, mean either.
        """
        ranges: list[list[Bound]] = []
        for bound in sorted(self.bounds, key=_cut_point):
            if ranges and _meets_all([*ranges[-1], bound], _test_points(self._thresholds)).any():
                ranges[-1].append(bound)
            else:
                ranges.append([bound])
        return ranges

    def of_numbers(self, numbers: Shaped[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """Return whether each number is in the selection."""
        with np.errstate(over="ignore"):  # a Python scalar is compared in the column's own precision
            if self.bounds:
                is_selected = reduce(operator.or_, [_meets_all(bounds, numbers) for bounds in self._ranges])
            else:
                is_selected = np.full(len(numbers), self.takes_the_rest)
            for value in _only_numbers(self.values):
                is_selected |= numbers == value
            for value in _only_numbers(self.excluded):
                is_selected &= numbers != value
        return ~is_selected if self.negated else is_selected

    def holds(self, value: Value) -> bool | None:
        """Return whether a value is in the selection, or None for a text that a comparison cannot decide.

        A band is decided if all of it is in or all of it is out. So "<20" decides neither "<50" nor "lost".
        """
        if value in self.values:
            return not self.negated
        if value in self.excluded or value in self.undecided:
            return self.negated
        if not self.compares:
            return self.takes_the_rest
        band = span(value) if isinstance(value, str) else Span(value, value)
        if band is None or band.unit not in ("", self.unit):
            return None
        # The answer can change only at a named number or a threshold, so a few points stand for the band.
        points = _test_points([*_only_numbers(self.named), *self._thresholds, band.low, band.high])
        is_selected = self.of_numbers(points.clip(float(band.low), float(band.high)))
        if is_selected.all():
            return True
        return None if is_selected.any() else False

    def describe(self, observed: Observed) -> tuple[str, str]:
        """Return the selection in words, such as "pain > 0", and its opposite. `negated` is not applied."""
        name = observed.name
        alternatives = []
        for bounds in self._ranges:
            alternatives.append(" and ".join(f"{name} {sign} {shown}" for sign, _, shown in bounds))
        if self.values:
            alternatives.append(observed.describe(self.values))
        conditions = [" or ".join(alternatives)] if alternatives else []
        conditions += [f"{name} != {observed.spell(value)}" for value in sorted(self.excluded, key=order)]
        return " and ".join(conditions), self._describe_opposite(observed)

    def _describe_opposite(self, observed: Observed) -> str:
        if len(self.bounds) == 1 and not self.values and not self.excluded:
            sign, _, shown = self.bounds[0]
            return f"{observed.name} {_NEGATION[sign]} {shown}"
        if len(self.values) == 1 and not self.bounds:
            (value,) = self.values
            return f"{observed.name} != {observed.spell(value)}"
        if self.takes_the_rest:
            return observed.describe(self.excluded)
        return f"{observed.name} = any other value"


def select(observed: Observed, option: str, named: Any) -> Selection:
    """Return what the user's argument `named`, one item or a list, picks out of the column.

    Each item is a value or a comparison. A value that never occurs is an error.
    """
    items = as_list(option, named)
    parts = [_select_item(observed, option, item) for item in items]
    selection = Selection(
        values=frozenset(value for part in parts for value in part.values),
        excluded=frozenset(value for part in parts for value in part.excluded),
        bounds=tuple(bound for part in parts for bound in part.bounds),
        compares=any(part.compares for part in parts),
        unit=max(part.unit for part in parts),
    )
    # One who writes "<50" where cells read "<50" may mean just those, so other texts are then no error.
    if any(part.compares and observed.spelled(item) for part, item in zip(parts, items, strict=True)):
        undecided = frozenset(word for word in observed.words if selection.holds(word) is None)
        return replace(selection, undecided=undecided)
    return selection


def _select_item(observed: Observed, option: str, item: Value) -> Selection:
    """Return what one item picks out: a value, an inequality, or a test with "=" or "!="."""
    is_date = observed.counts["date"]
    has_numbers = observed.counts["number_rows"] > 0
    sign, operand = split_sign(str(item))
    threshold: Number | None
    if is_date:
        sign = sign or "="
        threshold, unit = parse_date(operand, "ymd", short_years=False), ""
    else:
        threshold, unit = quantity(operand)
    if not sign:
        return Selection(frozenset(observed.match(option, item)))

    is_inequality = sign in _INEQUALITIES
    if is_inequality and observed.labelled(item):
        return _compare_labels(observed, item, sign, threshold, unit)
    cell_units = {band.unit for band in map(span, observed.words) if band and band.unit}
    if unit and unit not in cell_units:  # there is no telling what unit the column is in
        threshold = None

    # An item that looks like a comparison may be just the text of some cells, such as "<LOD".
    is_cell_text = bool(observed.spelled(item))
    if threshold is None:
        if is_date or (is_inequality and (has_numbers or not is_cell_text)):
            raise _not_a_comparison(option, item, is_date)
        if is_cell_text:
            return Selection(frozenset(observed.match(option, item)))
        return _select_equality(observed, option, sign, operand, None)
    if is_cell_text and not is_inequality:
        return Selection(frozenset(observed.match(option, item)))
    if not math.isfinite(threshold):
        raise InputError(f"{flag(option)} must compare with a finite number, not {threshold}.")
    if not is_inequality:
        return _select_equality(observed, option, sign, operand, threshold)
    shown = operand if is_date or unit else str(threshold)
    return Selection(
        bounds=((sign, threshold, shown),), compares=True, unit=unit or _implied_unit(cell_units)
    )


def _compare_labels(
    observed: Observed, item: Value, sign: str, threshold: Number | None, unit: str
) -> Selection:
    """Return the codes whose labels meet an inequality that is itself a label, such as "<50".

    The labels are then the measurements, and the codes are not.
    """
    codes = observed.spelled(item)
    if threshold is not None:
        inequality = Selection(bounds=((sign, threshold, ""),), compares=True, unit=unit)
        codes |= {code for code in observed.rows if inequality.holds(observed.spell(code))}
    return Selection(frozenset(codes))


def _select_equality(
    observed: Observed, option: str, sign: str, operand: str, number: Number | None
) -> Selection:
    """Return what "=" or "!=" picks out. `number` is the operand as a number or a date, if it is one."""
    compares = number is not None and observed.counts["number_rows"] > 0
    values: frozenset[Value]
    if compares and (observed.counts["date"] or not observed.counts["complete"]):
        values = frozenset([number or 0])  # among dates and measurements, it need not occur
    else:
        may_be_absent = option == "where" and sign == "!="
        values = frozenset(observed.match(option, operand, may_be_absent=may_be_absent))
    if sign == "=":
        return Selection(values=values, compares=compares)
    return Selection(excluded=values, compares=compares)


def _implied_unit(cell_units: set[str]) -> str:
    """Return the unit of a bare threshold: the cells' only unit, unless that is a multiplier such as "k"."""
    if len(cell_units) == 1 and cell_units.isdisjoint(MULTIPLIERS):
        return next(iter(cell_units))
    return ""


def _not_a_comparison(option: str, item: Value, is_date: bool) -> InputError:
    if is_date:
        advice = "date. Write one such as '>=2024-01-31'"
    else:
        advice = "number. Write one such as '>0' or '<=2.5', without units or separators"
    return InputError(f"{option}={quote(item)} is not a comparison with a {advice}.")


def _cut_point(bound: Bound) -> tuple[Number, bool]:
    """Return a sort key for where a bound cuts the line: at its threshold, and just below or just above."""
    sign, threshold, _ = bound
    return threshold, sign in (">", "<=")


def _meets_all(bounds: list[Bound], numbers: Shaped[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    return reduce(operator.and_, (_INEQUALITIES[sign](numbers, threshold) for sign, threshold, _ in bounds))


def _only_numbers(values: Iterable[Value]) -> list[Number]:
    return [value for value in values if not isinstance(value, str)]


def _test_points(points: list[Number]) -> Float[np.ndarray, " point"]:
    """Return the points and their nearest floats, which are all that comparisons with them can tell apart."""
    exact = np.array(points, np.float64)
    return np.concatenate([exact, np.nextafter(exact, -np.inf), np.nextafter(exact, np.inf)])
