"""The rows that a question is about: those that meet `where=`, and stand for somebody."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpn._coding.coding import MISSING, UNDECIDED, Coding
from jaxpn._coding.values import numbers
from jaxpn._cohort.source import Source
from jaxpn._errors import InputError
from jaxpn._table.spelling import flag, quote
from jaxpn._table.table import Table

MOST_PEOPLE = 10**12  # far below 2⁵³, so that counts stay exact in float64


class Rows(NamedTuple):
    """A table, and the number of people for whom each of its rows stands, unless that is one."""

    table: Table
    frequency: Int[np.ndarray, " n"] | None


class Chunk(NamedTuple):
    """A part of the data, divided into the rows in scope and those that `where=` leaves out."""

    rows: Rows
    outside: dict[str, Rows]  # by the reason


class Scope:
    """The rows of a source that meet the conditions and, if `counted`, have no frequency of 0."""

    def __init__(self, source: Source, conditions: Iterable[Coding] = (), counted: bool = True) -> None:
        self.source = source
        self.conditions = tuple(conditions)
        self._frequency_column = source.columns.frequency if counted else None
        self._cache: tuple[Table, Chunk] | None = None  # a table in memory, and its division

    def needs(self, names: Iterable[str]) -> list[str]:
        """Return the named columns, and those that say which rows count."""
        needed = [*names, *(condition.name for condition in self.conditions)]
        if self._frequency_column:
            needed.append(self._frequency_column)
        return list(dict.fromkeys(needed))

    def chunks(self, names: Iterable[str]) -> Iterator[Chunk]:
        """Yield one pass over the data, with at least the named columns."""
        for table in self.source.chunks(self.needs(names)):
            if self.source.streamed:
                yield self.narrow(table)
                continue
            if self._cache is None or self._cache[0] is not table:
                self._cache = table, self.narrow(table)
            yield self._cache[1]

    def narrow(self, table: Table) -> Chunk:
        """Return the table's rows in scope, and those that were left out."""
        outside: dict[str, Rows] = {}
        for reason, is_excluded in self._exclusions(table):
            excluded = table.narrowed(np.flatnonzero(is_excluded))
            table = table.narrowed(np.flatnonzero(~is_excluded))
            outside[reason] = Rows(excluded, self._frequency(excluded, strict=False))
        frequency = self._frequency(table, strict=True)
        if frequency is not None and not frequency.all():
            table = table.narrowed(np.flatnonzero(frequency))
            frequency = frequency[frequency > 0]
        return Chunk(Rows(table, frequency), outside)

    def _exclusions(self, table: Table) -> Iterator[tuple[str, Bool[np.ndarray, " remaining"]]]:
        """Yield each reason for leaving rows out, with its mask over those that no earlier reason took.

        A value that a condition cannot judge is refused only if no other condition leaves its row out.
        """
        if not self.conditions:
            return
        all_codes = [condition.attempt(table) for condition in self.conditions]
        remains = np.ones(table.n, bool)
        for condition, codes in zip(self.conditions, all_codes, strict=True):
            # A blank flag is not "Y", so it passes "!=Y".
            is_blank = (codes == MISSING) & (not condition.ones.takes_the_rest)
            reasons = (f"not {condition.one}", codes == 0), (f"no value of {condition.name}", is_blank)
            for reason, rows in reasons:
                if (rows & remains).any():
                    yield reason, rows[remains]
                    remains &= ~rows
        for condition, codes in zip(self.conditions, all_codes, strict=True):
            is_undecided = remains & (codes == UNDECIDED)
            if is_undecided.any():
                raise condition.refusal(table, int(is_undecided.argmax()))

    def _frequency(self, table: Table, strict: bool) -> Int[np.ndarray, " n"] | None:
        """Return any frequencies. An invalid one is refused if `strict`, and otherwise counts as 0."""
        name = self._frequency_column
        if name is None:
            return None
        counts = numbers(table, name)
        valid = (counts >= 0) & (counts <= MOST_PEOPLE) & (np.rint(counts) == counts)
        if strict:
            remedy = (
                f"{flag('frequency')} takes whole numbers of people, from 0 to {MOST_PEOPLE:,}. "
                f"Correct it, or for sampling weights use {flag('weights')}."
            )
            require(table, name, counts, valid, remedy)
        return np.where(valid, counts, 0).astype(np.int64)


def require(
    table: Table, name: str, values: Float[np.ndarray, " n"], valid: Bool[np.ndarray, " n"], remedy: str
) -> None:
    """Raise an `InputError` that names the first of a column's values that is not valid, and its place."""
    if not valid.all():
        row = int(valid.argmin())
        fault = "is missing" if np.isnan(values[row]) else f"has {values[row]:g}"
        raise InputError(f"Column {quote(name)} {fault} in {table.place(row)}. {remedy}")
