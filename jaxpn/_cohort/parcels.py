"""Rows that stand for many people, divided so that the people fall into folds one by one.

A row's people are dealt at random into a fixed number of parcels, and folds are made of whole parcels.
That is the split that repeated rows would get, at a cost that the counts do not change.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpn._cohort.cohort import Batch

PER_FOLD = 6  # parcels; a learner's own two or three inner folds divide them evenly
_FEW_PEOPLE = 2**14  # so few cost no more when each is a row
_LEAST_SAVING = 2  # parcels are used only if they cut the rows to fit by more than this factor
_SLICE_ROWS = 2**20  # divided rows that are held at once


class Parcels(NamedTuple):
    """The rule by which rows with frequencies are divided."""

    each: int | None  # the parcels of a row; None if every person becomes a row

    @classmethod
    def plan(cls, each: int, sizes: Int[np.ndarray, " frequency"], people: int) -> "Parcels":
        """Return the rule with `each` parcels or, if that would save little, with a row for every person.

        `sizes[k]` rows have the frequency k, or for the last k at least that.
        """
        parcelled_rows = cls(each).rows(sizes, people)
        if people <= max(_FEW_PEOPLE, _LEAST_SAVING * parcelled_rows):
            return cls(None)
        return cls(each)

    def rows(self, sizes: Int[np.ndarray, " frequency"], people: int) -> int:
        """Return the number of rows after the division. `sizes` is as in `plan`."""
        if self.each is None:
            return people
        return int(sizes @ self.copies(np.arange(len(sizes))))

    def copies(self, frequency: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Return the number of rows into which each row is divided."""
        return frequency if self.each is None else np.minimum(frequency, self.each)

    def divide(
        self, whole: Batch, streams: Sequence[np.random.Generator]
    ) -> Iterator[tuple[Batch, Int[np.ndarray, " n"] | None]]:
        """Yield the divided rows and their parcels' numbers, in slices of bounded size.

        A row with at least one person for each parcel is split by a multinomial draw. A smaller one becomes
        single people, each in a parcel drawn uniformly. The two kinds have a random stream each, so that the
        draws do not depend on where the chunks end.
        """
        small_row_stream, large_row_stream = streams
        copies = self.copies(whole.frequency)
        cuts = np.flatnonzero(np.diff(copies.cumsum() // _SLICE_ROWS)) + 1
        for rows in np.split(np.arange(len(copies)), cuts):
            batch = whole.take(rows.repeat(copies[rows]))
            if self.each is None:
                yield batch._replace(frequency=None), None
                continue
            is_from_large_row = batch.frequency >= self.each
            frequency = np.ones(len(is_from_large_row), np.int64)
            parcel = np.empty(len(is_from_large_row), np.int32)

            counts = whole.frequency[rows]
            equal_probabilities = np.full(self.each, 1 / self.each)
            parcel_sizes = large_row_stream.multinomial(counts[counts >= self.each], equal_probabilities)
            frequency[is_from_large_row] = parcel_sizes.ravel()
            parcel[is_from_large_row] = np.arange(parcel_sizes.size) % self.each

            single_people = len(parcel) - parcel_sizes.size
            parcel[~is_from_large_row] = small_row_stream.random(single_people) * self.each  # rounds down
            yield batch._replace(frequency=frequency), parcel


def rows_of(
    people: Int[np.ndarray, " person"], frequency: Int[np.ndarray, " n"] | None
) -> Int[np.ndarray, " person"]:
    """Return the rows that hold the people with these numbers."""
    return people if frequency is None else np.cumsum(frequency).searchsorted(people, "right")


class Stride:
    """Draws a systematic sample of at most `most` of so many people, as their rows pass."""

    def __init__(self, people: int, most: int) -> None:
        self._step = 1 + people // most
        self._people_passed = 0

    def rows(self, n: int, frequency: Int[np.ndarray, " n"] | None) -> Int[np.ndarray, " chosen"]:
        """Return which of the next n rows hold the sampled people."""
        first_person = -self._people_passed % self._step
        people = head_count(n, frequency)
        self._people_passed += people
        return rows_of(np.arange(first_person, people, self._step), frequency)


def head_count(rows: int, frequency: Int[np.ndarray, " n"] | None) -> int:
    """Return the number of people in the first so many rows."""
    return rows if frequency is None else int(frequency[:rows].sum())
