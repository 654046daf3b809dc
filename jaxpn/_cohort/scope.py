"""The rows that a question is about: those that meet `where=`, and stand for somebody."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpn._coding.coding import MISSING, UNDECIDED, Coding
from jaxpn._coding.values import numbers
from jaxpn._cohort.source import Source
from jaxpn._errors import InputError
from jaxpn._table.spelling import flag, quote
from jaxpn._table.table import Table

MOST_PEOPLE = 10**12


class Rows(NamedTuple):
    table: Table
    frequency: np.ndarray | None  # the people that each row stands for


class Chunk(NamedTuple):
    rows: Rows
    outside: dict[str, Rows]  # by the reason


class Scope:
    def __init__(self, source: Source, conditions: Iterable[Coding] = (), counted: bool = True) -> None:
        self.source, self.conditions = source, tuple(conditions)
        self._counts = source.columns.frequency if counted else None
        self._held: tuple[Table, Chunk] | None = None

    def needs(self, names: Iterable[str]) -> list[str]:
        """The named columns, and those that say which rows count."""
        counts = filter(None, [self._counts])
        return list(dict.fromkeys([*names, *(own.name for own in self.conditions), *counts]))

    def chunks(self, names: Iterable[str]) -> Iterator[Chunk]:
        for table in self.source.chunks(self.needs(names)):
            if self.source.streamed:
                yield self.narrow(table)
                continue
            if self._held is None or self._held[0] is not table:
                self._held = table, self.narrow(table)
            yield self._held[1]

    def narrow(self, table: Table) -> Chunk:
        outside: dict[str, Rows] = {}
        for reason, rows in self._unmet(table):
            excluded, table = (table.narrowed(np.flatnonzero(own)) for own in (rows, ~rows))
            outside[reason] = Rows(excluded, self._frequency(excluded, strict=False))
        frequency = self._frequency(table, strict=True)
        if frequency is not None and not frequency.all():
            table, frequency = table.narrowed(np.flatnonzero(frequency)), frequency[frequency > 0]
        return Chunk(Rows(table, frequency), outside)

    def _unmet(self, table: Table) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason, with its rows among those that no earlier reason took."""
        codes = [condition.attempt(table) for condition in self.conditions]
        kept = np.ones(table.n * bool(codes), bool)
        for condition, coded in zip(self.conditions, codes, strict=True):
            # A blank flag is not "Y", so it passes "!=Y".
            absent = (coded == MISSING) & (not condition.ones.takes_the_rest)
            for reason, rows in (
                (f"not {condition.one}", coded == 0),
                (f"no value of {condition.name}", absent),
            ):
                if (rows & kept).any():
                    yield reason, rows[kept]
                    kept &= ~rows
        for condition, coded in zip(self.conditions, codes, strict=True):
            if (undecided := kept & (coded == UNDECIDED)).any():
                raise condition.refusal(table, int(undecided.argmax()))

    def _frequency(self, table: Table, strict: bool) -> np.ndarray | None:
        if (name := self._counts) is None:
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


def require(table: Table, name: str, values: np.ndarray, valid: np.ndarray, remedy: str) -> None:
    if not valid.all():
        row = int(valid.argmin())
        found = "is missing" if np.isnan(values[row]) else f"has {values[row]:g}"
        raise InputError(f"Column {quote(name)} {found} in {table.place(row)}. {remedy}")
