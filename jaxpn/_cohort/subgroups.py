"""The subgroups of `by=`: their values in order, and each row's number."""

import math
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxpn._coding.values import labels, tally
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, key, listing, order, quote
from jaxpn._table.table import Table

MOST_GROUPS = 100


class Levels:
    """The values of one column, over any number of chunks. Each goes by its most usual spelling."""

    def __init__(self, name: str) -> None:
        self.name, self.exact = name, False
        self._rows: Counter[Value] = Counter()
        self._declared: dict[str, None] = {}

    def add(self, table: Table) -> None:
        column, (codes, values) = table.column(self.name), labels(table, self.name)
        by_code = [column.labels[code] for code in sorted(column.labels, key=order)]
        rows = zip(values, tally(codes + 1, len(values) + 1)[1:].tolist(), strict=True)
        self.update((list(rows), column.order or by_code, column.exact))

    def update(self, state: Sequence[Any]) -> None:
        rows, declared, exact = state
        self._rows.update(dict(rows))
        self._declared |= dict.fromkeys(declared)
        self.exact |= exact
        refuse_many([self.name], len({key(value, self.exact) for value in self._rows}))

    def state(self) -> tuple[Any, ...]:
        return list(self._rows.items()), list(self._declared), self.exact

    def values(self) -> list[Value]:
        """In the order that the source declares, or else sorted."""
        usual: dict[Value, Value] = {}
        for value in sorted(self._rows, key=lambda value: (-self._rows[value], str(value))):
            usual.setdefault(key(value, self.exact), value)
        ranks = {fold(text): rank for rank, text in enumerate(self._declared)}
        if not all(fold(str(value)) in ranks for value in usual.values()):
            ranks = {}
        return sorted(usual.values(), key=lambda v: (ranks.get(fold(str(v)), 0), order(v), str(v)))


class Subgroups:
    """Numbers every combination of the columns' values, the first column's changing slowest."""

    def __init__(self, columns: Iterable[Levels]) -> None:
        self._columns = [(own.name, own.exact, own.values()) for own in columns]
        self._last: tuple[Any, Any] = lambda: None, None
        self.names = listing(quote(name) for name, _, _ in self._columns)
        if math.prod(len(values) for _, _, values in self._columns) >= 2**62:
            refuse_many([name for name, _, _ in self._columns], math.inf)

    def numbers(self, table: Table) -> np.ndarray:
        """-1 where a value is missing. Every subgroup asks for the same table's in turn."""
        if self._last[0]() is not table:
            self._last = weakref.ref(table), self._numbers(table)
        return self._last[1]

    def _numbers(self, table: Table) -> np.ndarray:
        joint = np.zeros(table.n, np.int64)
        for name, exact, values in self._columns:
            position = {key(value, exact): i for i, value in enumerate(values)}
            codes, own = labels(table, name)
            digit = np.array([*(position[key(value, exact)] for value in own), -1])[codes]
            joint = np.where((joint < 0) | (digit < 0), -1, joint * len(values) + digit)
        return joint

    def _values(self, number: int) -> list[Value]:
        found = []
        for _, _, values in reversed(self._columns):
            number, digit = divmod(number, len(values))
            found.append(values[digit])
        return found[::-1]

    def value(self, number: int) -> Value | tuple[Value, ...]:
        values = self._values(number)
        return values[0] if len(values) == 1 else tuple(values)

    def describe(self, number: int) -> str:
        pairs = zip(self._columns, self._values(number), strict=True)
        return " and ".join(f"{name} = {value}" for (name, _, _), value in pairs)


def refuse_many(names: Sequence[str], groups: float) -> None:
    if groups > MOST_GROUPS:
        raise InputError(
            f"{' with '.join(map(quote, names))} has more than {MOST_GROUPS} values, too many for "
            f"{flag('by')}. Group them first, or use the column as a covariate."
        )
