"""Distinct spellings that are read as one value: Aa and AA, or 1.1 and 1.10."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxpn._table.asking import Ask
from jaxpn._table.cells import MISSING_WORDS
from jaxpn._table.spelling import TRUTH, Value, flag, fold, key, listing, quote
from jaxpn._table.table import Table

AS_CODES = Ask(tuple(sorted(MISSING_WORDS)), as_written=True)
_MOST_SPELLINGS = 100_000
_MOST_WORDS = 1000  # with more a column holds identifiers, of which "aB" and "Ab" may be two


class Spellings:
    """How one column writes each of its values, over any number of chunks."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._written: dict[Value, dict[str, None]] = {}

    def add(self, table: Table) -> None:
        column = table.column(self.name)
        if not column.from_text or column.exact or column.kind == "date" or self._is_full:
            return
        if column.kind == "text" and all(isinstance(level, str) for level in column.levels):
            return self.update((word, word) for word in column.factorize()[1])
        written, spellings = table.asking([(self.name, Ask(as_written=True))]).column(self.name).factorize()
        rows = np.empty(len(spellings) + 1, np.intp)
        rows[written] = np.arange(table.n)
        codes, values = column[rows[:-1]].factorize()
        self.update(
            (values[code], own) for code, own in zip(codes.tolist(), spellings, strict=True) if code >= 0
        )

    def update(self, pairs: Iterable[Any]) -> None:
        for value, spelling in pairs:
            if not self._is_full:
                self._written.setdefault(key(value), {})[str(spelling)] = None

    def pairs(self) -> list[Any]:
        return [(value, own) for value, spellings in self._written.items() for own in spellings]

    @property
    def _is_full(self) -> bool:
        return len(self._written) > _MOST_SPELLINGS

    def _clashes(self) -> dict[Value, list[str]]:
        return {value: list(own) for value, own in self._written.items() if len(own) > 1}

    def codes(self) -> list[list[str]]:
        """Spellings of one number that may be several codes. Among whole numbers, 1 and 1.0 are not."""
        is_whole = not any(isinstance(value, float) for value in self._written)

        def digits(text: str) -> str:
            return re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", text) if is_whole else text)

        numbers = (own for value, own in self._clashes().items() if not isinstance(value, str))
        return [own for own in numbers if len(set(map(digits, own)) - {""}) > 1]

    @property
    def are_identifiers(self) -> bool:
        return self._is_full or (
            len(self._written) > _MOST_WORDS and any(isinstance(v, str) for v in self._clashes())
        )

    def warnings(self, numbers: bool) -> Iterator[str]:
        """Of merged words and, with `numbers`, of merged codes."""
        words = [own for value, own in self._clashes().items() if isinstance(value, str)]
        return merged(self.name, words + self.codes() * numbers)


def merged(name: str, groups: Iterable[list[str]]) -> Iterator[str]:
    """A warning, if any group holds several spellings. Yes and YES are beyond doubt."""
    shown = [" and ".join(map(quote, own)) for own in groups if len(own) > 1 and fold(own[0]) not in TRUTH]
    if shown:
        yield (
            f"In column {quote(name)}, these spellings were taken for one value: {listing(shown, 3)}. "
            f"If they differ, name the column in {flag('as_written')}."
        )
