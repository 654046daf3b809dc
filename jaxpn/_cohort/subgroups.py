"""The subgroups of `by=`: their values in order, and each row's number."""

import math
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpn._coding.values import labels, tally
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, key, listing, order, quote
from jaxpn._table.table import Table

MOST_GROUPS = 100  # each is an analysis of its own, and its number must fit in an int8
_MOST_COMBINATIONS = 2**62  # of the columns' values, whether they occur or not; they are numbered in int64


class Levels:
    """The values of one column, over any number of chunks. Each goes by its most usual spelling."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.exact = False  # the column's `exact`, by which `key` tells spellings apart
        self._rows: Counter[Value] = Counter()  # by spelling
        self._declared_order: dict[str, None] = {}  # an ordered set

    def add(self, table: Table) -> None:
        """Count the values of one chunk."""
        column = table.column(self.name)
        codes, values = labels(table, self.name)
        labels_by_code = [column.labels[code] for code in sorted(column.labels, key=order)]
        counts = tally(codes + 1, len(values) + 1)[1:].tolist()  # a missing value has the code -1
        self.update((list(zip(values, counts, strict=True)), column.order or labels_by_code, column.exact))

    def update(self, state: Sequence[Any]) -> None:
        """Add the `state` of another chunk or host."""
        rows, declared_order, exact = state
        self._rows.update(dict(rows))
        self._declared_order |= dict.fromkeys(declared_order)
        self.exact |= exact
        refuse_many([self.name], len({key(value, self.exact) for value in self._rows}))

    def state(self) -> tuple[Any, ...]:
        """Return what has been seen, as plain data that hosts can exchange."""
        return list(self._rows.items()), list(self._declared_order), self.exact

    def values(self) -> list[Value]:
        """Return the values in the order that the source declares, if that covers all, or else sorted."""
        usual_spellings: dict[Value, Value] = {}
        for value in sorted(self._rows, key=lambda value: (-self._rows[value], str(value))):
            usual_spellings.setdefault(key(value, self.exact), value)
        values = list(usual_spellings.values())
        ranks = {fold(text): rank for rank, text in enumerate(self._declared_order)}
        if not all(fold(str(value)) in ranks for value in values):
            ranks = {}
        return sorted(values, key=lambda value: (ranks.get(fold(str(value)), 0), order(value), str(value)))


class _Factor(NamedTuple):
    """One column of `by=`, with its values in order."""

    name: str
    exact: bool
    values: list[Value]


class Subgroups:
    """Numbers every combination of the columns' values, the first column's changing slowest."""

    def __init__(self, columns: Iterable[Levels]) -> None:
        self._factors = [_Factor(levels.name, levels.exact, levels.values()) for levels in columns]
        self.names = listing(quote(factor.name) for factor in self._factors)
        # A weak reference to the last table, so as not to keep a chunk in memory, and its rows' numbers.
        self._cache: tuple[Any, Any] = lambda: None, None
        if math.prod(len(factor.values) for factor in self._factors) >= _MOST_COMBINATIONS:
            refuse_many([factor.name for factor in self._factors], math.inf)

    def numbers(self, table: Table) -> Int[np.ndarray, " n"]:
        """Return each row's subgroup, or -1 where a value is missing.

        The last answer is kept, because every subgroup asks about the same table in turn.
        """
        last_table, _ = self._cache
        if last_table() is not table:
            self._cache = weakref.ref(table), self._numbers(table)
        return self._cache[1]

    def _numbers(self, table: Table) -> Int[np.ndarray, " n"]:
        """Return the mixed-radix numbers whose digits are the places of each row's values."""
        joint = np.zeros(table.n, np.int64)
        for name, exact, values in self._factors:
            places = {key(value, exact): place for place, value in enumerate(values)}
            codes, present = labels(table, name)
            digit_of_code = [places[key(value, exact)] for value in present]
            digit = np.array([*digit_of_code, -1])[codes]  # the code -1, for missing, picks the last
            joint = np.where((joint < 0) | (digit < 0), -1, joint * len(values) + digit)
        return joint

    def _values(self, number: int) -> list[Value]:
        """Return each column's value in the subgroup with this number."""
        values = []
        for factor in reversed(self._factors):
            number, digit = divmod(number, len(factor.values))
            values.append(factor.values[digit])
        return values[::-1]

    def value(self, number: int) -> Value | tuple[Value, ...]:
        """Return the subgroup's value, or with several columns a tuple of them."""
        values = self._values(number)
        return values[0] if len(values) == 1 else tuple(values)

    def describe(self, number: int) -> str:
        """Return the subgroup in words, such as "sex = F and stage = 2"."""
        pairs = zip(self._factors, self._values(number), strict=True)
        return " and ".join(f"{factor.name} = {value}" for factor, value in pairs)


def refuse_many(names: Sequence[str], groups: float) -> None:
    """Raise an `InputError` if these columns make too many subgroups."""
    if groups > MOST_GROUPS:
        raise InputError(
            f"{' with '.join(map(quote, names))} has more than {MOST_GROUPS} values, too many for "
            f"{flag('by')}. Group them first, or use the column as a covariate."
        )
