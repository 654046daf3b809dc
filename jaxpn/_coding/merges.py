"""Distinct spellings that are read as one value: Aa and AA, or 1.1 and 1.10.

Merging them is usually right. It is wrong for genotypes, diagnostic codes and identifiers, so it is watched.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxpn._table.asking import Ask
from jaxpn._table.cells import MISSING_WORDS
from jaxpn._table.column import Column
from jaxpn._table.spelling import TRUTH, Value, flag, fold, key, listing, quote
from jaxpn._table.table import Table

# Reads a column with every spelling as a value of its own, but with the usual words still missing.
AS_CODES = Ask(na=tuple(sorted(MISSING_WORDS)), as_written=True)

_MAX_WATCHED_VALUES = 100_000  # this bounds the memory; a column with more is taken for identifiers
_MAX_WORDS = 1000  # with more a column holds identifiers, of which "aB" and "Ab" may be two
_GROUPS_SHOWN = 3  # examples in a warning


class Spellings:
    """How one column writes each of its values, over any number of chunks."""

    def __init__(self, name: str) -> None:
        self.name = name
        # The spellings of each value's key. The inner dictionaries serve as sets that keep their order.
        self._written: dict[Value, dict[str, None]] = {}

    def add(self, table: Table) -> None:
        """Record the spellings in one chunk, if its values were parsed from text and may have been merged."""
        column = table.column(self.name)
        if not column.from_text or column.exact or column.kind == "date" or self._is_full:
            return
        if column.kind == "text" and all(isinstance(level, str) for level in column.levels):
            _, words = column.factorize()  # words keep their spelling, so nothing need be read again
            self.update((word, word) for word in words)
        else:
            self.update(self._read_as_written(table, column))

    def _read_as_written(self, table: Table, column: Column) -> Iterator[tuple[Value, Value]]:
        """Yield (value, spelling) for each distinct spelling that is not missing, by reading it again."""
        as_written = table.asking([(self.name, Ask(as_written=True))]).column(self.name)
        spelling_codes, spellings = as_written.factorize()
        example_rows = np.empty(len(spellings) + 1, np.intp)  # the last entry takes the missing rows
        example_rows[spelling_codes] = np.arange(table.n)
        value_codes, values = column[example_rows[:-1]].factorize()
        for code, spelling in zip(value_codes.tolist(), spellings, strict=True):
            if code >= 0:
                yield values[code], spelling

    def update(self, pairs: Iterable[Sequence[Value]]) -> None:
        """Record pairs of a value and a spelling, such as another host's `pairs`."""
        for value, spelling in pairs:
            if not self._is_full:
                spellings = self._written.setdefault(key(value), {})
                spellings[str(spelling)] = None

    def pairs(self) -> list[tuple[Value, str]]:
        """Return every recorded pair of a value and a spelling."""
        return [(value, spelling) for value, spellings in self._written.items() for spelling in spellings]

    @property
    def _is_full(self) -> bool:
        return len(self._written) > _MAX_WATCHED_VALUES

    def _several_spellings(self) -> dict[Value, list[str]]:
        """Return the spellings of each value that has more than one."""
        return {value: list(spellings) for value, spellings in self._written.items() if len(spellings) > 1}

    def codes(self) -> list[list[str]]:
        """Return the groups of spellings of one number that may be different codes, as 250.1 and 250.10 are.

        They must differ in their digits. In a column of whole numbers, 1 and 1.0 do not count as different.
        """
        all_are_whole = not any(isinstance(value, float) for value in self._written)

        def digits(spelling: str) -> str:
            if all_are_whole:
                spelling = re.sub(r"[.,]0{1,2}$", "", spelling)
            return re.sub(r"\D", "", spelling)

        groups = []
        for value, spellings in self._several_spellings().items():
            if isinstance(value, str):
                continue
            digit_strings = set(map(digits, spellings)) - {""}
            if len(digit_strings) > 1:
                groups.append(spellings)
        return groups

    @property
    def are_identifiers(self) -> bool:
        """Return whether there are so many values that different spellings should be kept apart."""
        if self._is_full:
            return True
        return len(self._written) > _MAX_WORDS and bool(self._merged_words())

    def _merged_words(self) -> list[list[str]]:
        return [spellings for value, spellings in self._several_spellings().items() if isinstance(value, str)]

    def warnings(self, numbers: bool) -> Iterator[str]:
        """Yield a warning if words were merged or, with `numbers`, if numbers that may be codes were."""
        groups = self._merged_words()
        if numbers:
            groups += self.codes()
        return merged(self.name, groups)


def merged(name: str, groups: Iterable[list[str]]) -> Iterator[str]:
    """Yield one warning if any group holds several spellings. Those like Yes and YES are beyond doubt."""
    doubtful = [spellings for spellings in groups if len(spellings) > 1 and fold(spellings[0]) not in TRUTH]
    if doubtful:
        examples = listing((" and ".join(map(quote, spellings)) for spellings in doubtful), _GROUPS_SHOWN)
        yield (
            f"In column {quote(name)}, these spellings were taken for one value: {examples}. "
            f"If they differ, name the column in {flag('as_written')}."
        )
