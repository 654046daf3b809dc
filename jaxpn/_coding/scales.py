"""Numbers that lie far outside the scale of the others, as codes for "unknown" and slips of a key do."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from jaxpn._table.column import scalars
from jaxpn._table.spelling import Number

_MOST_AT_AN_END = 3  # as 97, 98 and 99
_FULL_EDGE = 10
_LOOKS_LIKE_A_CODE = re.compile(r"-\d|-?(9*[789]|88+|77+|9+\.9+)")


def far_values(values: Sequence[Number] | np.ndarray, rows: Sequence[int] | np.ndarray) -> list[Number]:
    """Of the sorted distinct values, with the rows that hold each, those beyond a wide gap at either end."""
    ends = range(min(_MOST_AT_AN_END, len(values) - 2) + 1)
    numbers, counts = np.array(values, np.float64), np.array(rows)

    if len(values) > 20:  # most columns have no wide gap near an end, which is quick to see
        inner = numbers[_MOST_AT_AN_END], numbers[-1 - _MOST_AT_AN_END]
        gaps = np.diff([numbers[: _MOST_AT_AN_END + 1], numbers[-1 - _MOST_AT_AN_END :]])
        if gaps.max() < inner[1] / 3 - inner[0] / 3 and not numbers[0] < 0 <= inner[0]:
            return []

    def stand_apart(odd: range, rest: slice) -> bool:
        """`odd` runs outward from the rest."""
        if not odd:
            return True
        others, value = numbers[rest], numbers[odd[0]]
        edge = others[-1 if odd.step > 0 else 0]
        gap, width, middle = abs(value - edge), others[-1] - others[0], others[len(others) // 2]
        steps, at_edge = gap / np.median(np.diff(others)), counts[odd[0] - odd.step]
        is_cliff = steps > 2.5 and at_edge >= _FULL_EDGE  # a tail would have thinned out first
        if all(_LOOKS_LIKE_A_CODE.fullmatch(f"{numbers[i]:.7g}") for i in odd):
            is_piled = steps > 2.5 and 2 * counts[odd].sum() > at_edge + 1
            if value < 0 <= others[0] and (steps > 1.5 or len(others) > 6):
                return True
            if (steps > 2.5 and gap >= 2 * width) or ((is_piled or is_cliff) and gap >= width / 3):
                return True
        if (
            is_cliff and 2 * counts[odd].sum() < at_edge and gap >= width == len(others) - 1 >= 3
        ):  # beyond a scale of grades
            return True
        # A long tail leaves wide gaps too, but none that is wide on a logarithmic scale.
        in_tail = value * middle > 0 and abs(value) * abs(middle) < 2 * edge**2 and abs(value) > abs(edge)
        is_repeated = counts[odd[0]] > 2 and len(others) > 4
        return not in_tail and len(others) > 3 and gap >= (1.25 if is_repeated else 4) * width

    with np.errstate(all="ignore"):
        for low, high in sorted(product(ends, ends), key=sum, reverse=True):
            rest = slice(low, len(values) - high)
            sides = range(low - 1, -1, -1), range(rest.stop, len(values))
            is_bulk = rest.stop - low >= 2 and 2 * counts[rest].sum() > counts.sum()
            if is_bulk and all(stand_apart(side, rest) for side in sides):
                return scalars(np.array([values[i] for side in sides for i in side if values[i] != 0]))
    return []
