"""What the cells of a column are usually like, which tells a person's row from a header or a summary."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from jaxpn._table.cells import MISSING_WORDS, NumberCell
from jaxpn._table.dates import ORDERS, parse_date
from jaxpn._table.numerals import parse_number, split_unit
from jaxpn._table.spelling import fold, tidy

_CELLS_PER_STRAY_WORD = 10  # a column of numbers may have a few words, such as "unknown", but under 1 in 10
_CELLS_PER_SINGLETON = 20  # in a column of categories, under 1 in 20 cells has a value that occurs once
# A number is far from a sample if it lies beyond its extremes by over a quarter of its range.
_FAR_FROM_MIDRANGE = 0.75


class Row(NamedTuple):
    """A row of a delimited file or a sheet."""

    line: int  # where it starts in the file, counting from 1
    cells: Sequence[str]


def is_missing(cell: str) -> bool:
    """Return whether the cell is blank, or holds a usual word for a missing value, such as NA."""
    return fold(cell) in MISSING_WORDS


def number_in(cell: str, decimal: str = ".") -> float | None:
    """Return the cell's finite number, or None. Both decimal marks are tried, `decimal` first."""
    number: float | None
    if cell.isdecimal() or isinstance(cell, NumberCell):
        number = float(cell)
    else:
        without_unit = split_unit(tidy(cell))[0]
        number = parse_number(without_unit, decimal, None)
        if number is None:
            other_mark = "." if decimal == "," else ","
            number = parse_number(without_unit, other_mark, None)
    if number is None or not math.isfinite(number):
        return None
    return float(number)


def is_word(cell: str) -> bool:
    """Return whether the cell holds a value that is neither a number nor a date."""
    if is_missing(cell) or number_in(cell) is not None:
        return False
    return all(parse_date(tidy(cell), order) is None for order in ORDERS)


class ColumnProfile:
    """A description of one column in a sample of rows.

    Nothing is worked out until it is asked for, since a file may be very wide.
    """

    def __init__(self, rows: Sequence[Row], position: int, decimal: str) -> None:
        self._rows = rows
        self._position = position
        self._decimal = decimal

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each folded value occurs, apart from missing values."""
        cells = (row.cells[self._position] for row in self._rows if self._position < len(row.cells))
        return Counter(text for text in map(fold, cells) if text not in MISSING_WORDS)

    @cached_property
    def is_complete(self) -> bool:
        """Whether there are rows, and all of them have a value."""
        return len(self._rows) > 0 and self.counts.total() == len(self._rows)

    @cached_property
    def is_quantitative(self) -> bool:
        """Whether nearly all of its values are numbers or dates."""
        n_words = sum(count for text, count in self.counts.items() if is_word(text))
        return _CELLS_PER_STRAY_WORD * n_words < self.counts.total()

    @cached_property
    def is_categorical(self) -> bool:
        """Whether it holds two or more words, and nearly every cell's value occurs again."""
        n_singletons = sum(count == 1 for count in self.counts.values())
        values_recur = _CELLS_PER_SINGLETON * n_singletons < self.counts.total()
        return len(self.counts) > 1 and values_recur and not self.is_quantitative

    @cached_property
    def numbers(self) -> list[float]:
        """The numbers in its distinct cells, in rising order."""
        distinct_cells = {row.cells[self._position] for row in self._rows}
        parsed = (number_in(cell, self._decimal) for cell in distinct_cells)
        return sorted(number for number in parsed if number is not None)

    def is_atypical(self, number: float) -> bool:
        """Return whether a number is far from the column's, or is a fraction among whole numbers."""
        if not self.numbers:
            return False
        low, high = self.numbers[0], self.numbers[-1]
        midrange = (low + high) / 2
        if abs(number - midrange) > _FAR_FROM_MIDRANGE * (high - low):
            return True
        return not number.is_integer() and all(map(float.is_integer, self.numbers))


def column_profiles(rows: Iterable[Row], width: int, decimal: str = ".") -> list[ColumnProfile]:
    """Return a profile of each of the first `width` columns of these rows."""
    sample = list(rows)
    return [ColumnProfile(sample, position, decimal) for position in range(width)]
