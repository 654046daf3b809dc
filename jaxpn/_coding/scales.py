"""Numbers that lie far outside the scale of the others, as codes for "unknown" and typing errors do.

This is a heuristic, and it only leads to warnings. A few distinct values at either end are the suspects, and
the rest are the bulk. The gap between the two is measured against the bulk's width, which is its range, and
against its step, which is the median distance between neighbouring values.

In shapes, the axis `value` runs over a column's distinct values in increasing order.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._table.column import scalars
from jaxpn._table.spelling import Number

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Real

_MAX_SUSPECTS = 3  # at one end, as 97, 98 and 99
_LOOKS_LIKE_A_CODE = re.compile(r"-\d|-?(9*[789]|88+|77+|9+\.9+)")  # -1, 9, 98, 777 or 99.9
_QUICK_CHECK_ABOVE = 20  # distinct values

# On a scale of whole numbers, a gap of more than so many steps skips at least one value, or at least two.
_SKIPS_ONE = 1.5
_SKIPS_TWO = 2.5
_FULL_EDGE_ROWS = 10  # a tail would have thinned out to fewer rows before it left a gap

# The gap that makes a suspect far, in widths of the bulk. Other evidence lowers it.
_WIDTHS_FOR_ANY_VALUE = 4
_WIDTHS_FOR_REPEATED_VALUE = 1.25
_WIDTHS_FOR_CODE = 2
_ABRUPT_CODE_DIVISOR = 3  # a third of a width is enough for a code where the data do not thin out
_REPEATED_ROWS = 3  # a value in so many rows is hardly an accident

# The bulk's width means little unless it has so many distinct values.
_FEWEST_FOR_WIDTH = 4
_FEWEST_FOR_REPEATED_VALUE = 5
_FEWEST_FOR_NEGATIVE_CODE = 7  # if none of so many is negative, a negative code is out of place at any gap
_LOG_SCALE_SLACK = (
    2  # the factor by which a gap in a long tail may exceed the ratio of the edge to the median
)


class _Gap(NamedTuple):
    """The gap between the bulk and the suspects at one of its ends.

    Attributes:
        bulk: the bulk's distinct values, in increasing order.
        edge, edge_rows: the bulk's value next to the gap, and the rows that hold it.
        suspects, suspect_rows: the values beyond the gap, from the nearest outward, and their rows.
    """

    bulk: Float[np.ndarray, " value"]
    edge: float
    edge_rows: int
    suspects: Float[np.ndarray, " suspect"]
    suspect_rows: Int[np.ndarray, " suspect"]

    @property
    def size(self) -> float:
        return abs(self.suspects[0] - self.edge)

    @property
    def bulk_width(self) -> float:
        return self.bulk[-1] - self.bulk[0]


def far_values(
    values: Sequence[Number] | Real[np.ndarray, " value"], rows: Sequence[int] | Int[np.ndarray, " value"]
) -> list[Number]:
    """Return those of the sorted distinct values that lie beyond a wide gap at either end, apart from zero.

    `rows` says how many rows hold each value. The answer is the largest set of suspects that stands apart
    and leaves a bulk with at least two values and more than half of the rows.
    """
    numbers = np.array(values, np.float64)
    counts = np.array(rows)
    if len(numbers) > _QUICK_CHECK_ABOVE and _has_no_wide_gap(numbers):
        return []
    suspect_counts = range(min(_MAX_SUSPECTS, len(numbers) - 2) + 1)
    with np.errstate(all="ignore"):
        for at_low_end, at_high_end in sorted(product(suspect_counts, repeat=2), key=sum, reverse=True):
            bulk = slice(at_low_end, len(numbers) - at_high_end)
            if bulk.stop - bulk.start < 2 or 2 * counts[bulk].sum() <= counts.sum():
                continue
            # The positions of each end's suspects run outward from the bulk.
            below = range(bulk.start - 1, -1, -1)
            above = range(bulk.stop, len(numbers))
            gaps = (_gap_before(end, bulk, numbers, counts) for end in (below, above) if end)
            if all(map(_stands_apart, gaps)):
                far = [values[position] for position in (*below, *above) if values[position] != 0]
                return scalars(np.array(far))
    return []


def _has_no_wide_gap(numbers: Float[np.ndarray, " value"]) -> bool:
    """Return whether neither end has a gap or a negative value worth a closer look, as in most columns."""
    lowest = numbers[: _MAX_SUSPECTS + 1]
    highest = numbers[-_MAX_SUSPECTS - 1 :]
    widest_gap = np.diff([lowest, highest]).max()
    # These two are in every bulk. Each is scaled before the subtraction, which might overflow.
    inner_low, inner_high = lowest[-1], highest[0]
    narrowest_far_gap = inner_high / _ABRUPT_CODE_DIVISOR - inner_low / _ABRUPT_CODE_DIVISOR
    has_stray_negative = numbers[0] < 0 <= inner_low
    return bool(widest_gap < narrowest_far_gap and not has_stray_negative)


def _gap_before(
    suspects: range, bulk: slice, numbers: Float[np.ndarray, " value"], counts: Int[np.ndarray, " value"]
) -> _Gap:
    """Return the gap between the bulk and the suspects, whose positions run outward from it."""
    edge = suspects.start - suspects.step
    return _Gap(
        bulk=numbers[bulk],
        edge=numbers[edge],
        edge_rows=counts[edge],
        suspects=numbers[suspects],
        suspect_rows=counts[suspects],
    )


def _stands_apart(gap: _Gap) -> bool:
    """Return whether the suspects are missing-value codes, strays beyond a scale of grades, or outliers."""
    steps = gap.size / np.median(np.diff(gap.bulk))
    is_cliff = steps > _SKIPS_TWO and gap.edge_rows >= _FULL_EDGE_ROWS
    if _are_missing_codes(gap, steps, is_cliff):
        return True
    if is_cliff and _are_beyond_grades(gap):
        return True
    return _are_outliers(gap)


def _are_missing_codes(gap: _Gap, steps: float, is_cliff: bool) -> bool:
    """Return whether all the suspects look like codes for "unknown", and lie far enough out to be that."""
    if not all(_LOOKS_LIKE_A_CODE.fullmatch(f"{value:.7g}") for value in gap.suspects):
        return False
    is_only_negative = gap.suspects[0] < 0 <= gap.bulk[0]
    if is_only_negative and (steps > _SKIPS_ONE or len(gap.bulk) >= _FEWEST_FOR_NEGATIVE_CODE):
        return True
    if not steps > _SKIPS_TWO:
        return False
    if gap.size >= _WIDTHS_FOR_CODE * gap.bulk_width:
        return True
    # A tail thins out, so it has neither a full edge nor a pile of rows beyond its gap.
    is_piled = 2 * gap.suspect_rows.sum() > gap.edge_rows + 1
    return (is_piled or is_cliff) and gap.size >= gap.bulk_width / _ABRUPT_CODE_DIVISOR


def _are_beyond_grades(gap: _Gap) -> bool:
    """Return whether the bulk is a scale of grades, and the suspects are rare and at least its width away."""
    is_scale = gap.bulk_width == len(gap.bulk) - 1 and len(gap.bulk) >= _FEWEST_FOR_WIDTH
    are_rare = 2 * gap.suspect_rows.sum() < gap.edge_rows
    return is_scale and are_rare and gap.size >= gap.bulk_width


def _are_outliers(gap: _Gap) -> bool:
    """Return whether the gap is wide for values of any kind, and is not one that a long tail would leave."""
    if len(gap.bulk) < _FEWEST_FOR_WIDTH:
        return False
    # A long tail leaves wide gaps too, but none that is wide on a logarithmic scale: the ratio of the nearest
    # suspect to the edge is not much more than that of the edge to the median.
    nearest = gap.suspects[0]
    median = gap.bulk[len(gap.bulk) // 2]
    leads_away_from_zero = nearest * median > 0 and abs(nearest) > abs(gap.edge)
    if leads_away_from_zero and abs(nearest) * abs(median) < _LOG_SCALE_SLACK * gap.edge**2:
        return False
    is_repeated = gap.suspect_rows[0] >= _REPEATED_ROWS and len(gap.bulk) >= _FEWEST_FOR_REPEATED_VALUE
    widths = _WIDTHS_FOR_REPEATED_VALUE if is_repeated else _WIDTHS_FOR_ANY_VALUE
    return gap.size >= widths * gap.bulk_width
