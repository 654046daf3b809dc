"""Rows that stand for many people, divided so that the people fall into folds one by one.

A row's people are dealt at random into a fixed number of parcels, and folds are made of whole parcels.
That is the split that repeated rows would get, at a cost that the counts do not change.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpn._cohort.cohort import Batch

PER_FOLD = 6  # a learner's own two or three inner folds divide them evenly
_FEW_PEOPLE = 2**14  # so few cost no more when each is a row
_SLICE_ROWS = 2**20


class Parcels(NamedTuple):
    each: int | None  # for a row; None if every person becomes a row

    @classmethod
    def plan(cls, each: int, sizes: np.ndarray, people: int) -> "Parcels":
        """`sizes[k]` rows have the frequency k, or for the last k at least that."""
        return cls(None if people <= max(_FEW_PEOPLE, 2 * cls(each).rows(sizes, people)) else each)

    def rows(self, sizes: np.ndarray, people: int) -> int:
        return people if self.each is None else int(sizes @ np.minimum(np.arange(len(sizes)), self.each))

    def copies(self, frequency: np.ndarray) -> np.ndarray:
        return frequency if self.each is None else np.minimum(frequency, self.each)

    def divide(self, whole: Batch, streams: list[Any]) -> Iterator[tuple[Batch, np.ndarray | None]]:
        """The divided rows and their parcels' numbers. With two random streams, chunks do not change them."""
        (of_few, of_many), copies = streams, self.copies(whole.frequency)
        cuts = np.flatnonzero(np.diff(copies.cumsum() // _SLICE_ROWS)) + 1
        for rows in np.split(np.arange(len(copies)), cuts):
            batch = whole.take(rows.repeat(copies[rows]))
            if self.each is None:
                yield batch._replace(frequency=None), None
                continue
            many, counts = batch.frequency >= self.each, whole.frequency[rows]
            frequency, parcel = np.ones(len(many), np.int64), np.empty(len(many), np.int32)
            dealt = of_many.multinomial(counts[counts >= self.each], np.full(self.each, 1 / self.each))
            frequency[many], parcel[many] = dealt.ravel(), np.arange(dealt.size) % self.each
            parcel[~many] = of_few.random(len(many) - dealt.size) * self.each
            yield batch._replace(frequency=frequency), parcel


def rows_of(people: np.ndarray, frequency: np.ndarray | None) -> np.ndarray:
    """The rows that hold the people with these numbers."""
    return people if frequency is None else np.cumsum(frequency).searchsorted(people, "right")


class Stride:
    """Picks about `most` of so many people, evenly, as their rows pass."""

    def __init__(self, people: int, most: int) -> None:
        self._step, self._passed = 1 + people // most, 0

    def rows(self, n: int, frequency: np.ndarray | None) -> np.ndarray:
        first, people = -self._passed % self._step, head_count(n, frequency)
        self._passed += people
        return rows_of(np.arange(first, people, self._step), frequency)


def head_count(rows: int, frequency: np.ndarray | None) -> int:
    return rows if frequency is None else int(frequency[:rows].sum())
