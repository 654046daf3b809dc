"""What the cells of a column are usually like, to tell a person's row from a header or a summary."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from jaxpn._table.cells import MISSING_WORDS, NumberCell
from jaxpn._table.dates import ORDERS, parse_date
from jaxpn._table.numerals import parse_number, split_unit
from jaxpn._table.spelling import fold, tidy


class Row(NamedTuple):
    line: int
    cells: Sequence[str]


def is_empty(cell: str) -> bool:
    return fold(cell) in MISSING_WORDS


def number_in(cell: str, decimal: str = ".") -> float | None:
    """The cell's number under either decimal mark, of which `decimal` is tried first."""
    if cell.isdecimal() or isinstance(cell, NumberCell):
        number: float | None = float(cell)
    else:
        text = split_unit(tidy(cell))[0]
        number = parse_number(text, decimal, None)
        number = parse_number(text, "." if decimal == "," else ",", None) if number is None else number
    return float(number) if number is not None and math.isfinite(number) else None


def is_word(cell: str) -> bool:
    """Whether the cell holds something that is neither a number nor a date."""
    if is_empty(cell) or number_in(cell) is not None:
        return False
    return all(parse_date(tidy(cell), order) is None for order in ORDERS)


class Habit:
    """A sample of one column. Nothing is worked out until it is asked for, as a file may be very wide."""

    def __init__(self, rows: Sequence[Row], position: int, decimal: str) -> None:
        self._rows, self._position, self._decimal = rows, position, decimal

    @cached_property
    def counts(self) -> Counter[str]:
        cells = (row.cells[self._position] for row in self._rows if self._position < len(row.cells))
        return Counter(text for text in map(fold, cells) if text not in MISSING_WORDS)

    @cached_property
    def full(self) -> bool:
        return self.counts.total() == len(self._rows) > 0

    @cached_property
    def wordless(self) -> bool:
        """Whether it holds numbers or dates."""
        return 10 * sum(n for text, n in self.counts.items() if is_word(text)) < self.counts.total()

    @cached_property
    def categorical(self) -> bool:
        """Whether it holds a few words, nearly all of them several times."""
        rare = sum(n == 1 for n in self.counts.values())
        return len(self.counts) > 1 and 20 * rare < self.counts.total() and not self.wordless

    @cached_property
    def numbers(self) -> list[float]:
        cells = {row.cells[self._position] for row in self._rows}
        return sorted(n for cell in cells if (n := number_in(cell, self._decimal)) is not None)

    def excludes(self, number: float) -> bool:
        """Whether the number is far from the others, or a fraction among whole numbers."""
        if not self.numbers:
            return False
        low, high = self.numbers[0], self.numbers[-1]
        far = abs(number - (low + high) / 2) > 0.75 * (high - low)
        return far or (not number.is_integer() and all(map(float.is_integer, self.numbers)))


def habits(rows: Iterable[Row], width: int, decimal: str = ".") -> list[Habit]:
    sample = list(rows)
    return [Habit(sample, position, decimal) for position in range(width)]
