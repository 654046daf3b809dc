"""Checks of the rows as they were read: whether each is one person, and whether covariates hold codes."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._coding import patterns
from jaxpn._coding.scales import far_values
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import Stride
from jaxpn._errors import InputError
from jaxpn._files.parquet_stream import copies
from jaxpn._runtime import hosts
from jaxpn._table.column import Column, scalars
from jaxpn._table.spelling import flag, listing, quote
from jaxpn._table.table import Table

_SAMPLED_VALUES = 2**12
_SAMPLED_ROWS = 2**13
_LEADING_COLUMNS, _MOST_IDENTIFIERS = 2, 6
_WIDEST_TABLE = 16
_HARMLESS_REPEATS = 0.01  # of the rows; so few hardly move an interval


class Inspection:
    """It watches every batch."""

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort, self._stride = cohort, Stride(census.n, _SAMPLED_VALUES)
        self._values: dict[str, list[np.ndarray]] = {name: [] for name in cohort.columns.covariates}
        self._openings: dict[bytes, str] = {}
        self._copied: list[Finding] = []

    def add(self, batch: Batch) -> None:
        rows = self._stride.rows(len(batch.x), batch.frequency)
        for name, values in self._values.items() if self._cohort.group is None else ():
            column = batch.table.column(name)
            if column.kind == "number" and not column.category and not column.labels:
                values.append(column.numeric[rows])
        if not self._copied and batch.frequency is None:
            self._copied += self._copies(batch)

    def _copies(self, batch: Batch) -> Iterator[Finding]:
        """Whether the batch's first or last rows have occurred before, or do so again."""
        size, place = min(patterns.STRETCH, len(batch.x) // 2), batch.table.place
        cells = (batch.x + 2 * batch.y).tobytes()
        for start in (0, len(cells) - size):
            stretch = cells[start : start + size]
            if not patterns.is_irregular(stretch):
                continue
            first, last = _occurrences(cells, stretch)[[0, -1]]
            original = self._openings.setdefault(stretch, place(first))
            if original != place(last):
                yield found("doubt", "copied rows", copy=place(last), original=original)
                return

    def findings(self) -> list[Finding]:
        """Those of the host that has the most."""

        def find() -> list[Finding]:
            files = (found("doubt", "said", text=text) for text in copies(self._cohort.source.paths))
            findings = [*[*files, *self._copied][:1], *self._far_values()]
            with suppress(InputError):  # a bad value in an unused column harms no answer
                findings += self._of_unused_columns()
            return findings

        return [Finding(*own) for own in max(hosts.gather(find), key=len)]

    def _far_values(self) -> Iterator[Finding]:
        declared = set(map(self._cohort.source.table.resolve, self._cohort.request.categorical))
        for name, parts in self._values.items():
            if parts and name not in declared:
                values = np.concatenate(parts)
                distinct, rows = np.unique(values[np.isfinite(values)], return_counts=True)
                if far := far_values(distinct, rows):
                    low, high = scalars(np.setdiff1d(distinct, np.array(far, distinct.dtype))[[0, -1]])
                    yield found(
                        "warning",
                        "far values",
                        name=quote(name),
                        values=listing(map(str, far)),
                        low=low,
                        high=high,
                    )

    def _of_unused_columns(self) -> Iterator[Finding]:
        columns, names = self._cohort.columns, self._cohort.source.table.names
        unused = [name for name in names if name not in columns.names() and names.count(name) == 1]
        if columns.frequency is not None or not (unused or columns.weights):
            return
        identifiers = [name for name in unused if patterns.may_identify(name)]
        identifiers += [name for name in names[:_LEADING_COLUMNS] if name in unused]
        identifiers = list(dict.fromkeys(identifiers))[:_MOST_IDENTIFIERS] * (columns.cluster is None)
        batch = self._cohort.glimpse(identifiers)
        if batch is None or not len(batch.x):
            return
        n = len(batch.x)
        rows = (
            np.arange(n)
            if n <= _SAMPLED_ROWS
            else np.unique(np.random.default_rng(0).integers(n, size=_SAMPLED_ROWS))
        )
        is_small = n <= _SAMPLED_ROWS and len(names) <= _WIDEST_TABLE and not self._cohort.source.streamed
        if is_small and (counts := self._counts(next(self._cohort.batches()), unused)):
            instead = f" in place of {flag('weights')}" * (counts == columns.weights)
            yield found("doubt", "counts", name=quote(counts), instead=instead)
        elif own := patterns.repeats(_readable(batch.table.narrowed(rows), identifiers), batch.x[rows]):
            share = (1 - own.values / own.rows) * n / len(rows)  # a sample seldom holds both of a pair
            gravity = "note" if share <= _HARMLESS_REPEATS else "doubt" if own.keeps_arm else "warning"
            among = "" if len(rows) == n else "a sample of "
            yield found(
                gravity, "repeats", name=quote(own.name), among=among, rows=own.rows, values=own.values
            )

    def _counts(self, batch: Batch, unused: list[str]) -> str | None:
        table, outcome, weights = batch.table, self._cohort.columns.outcome, self._cohort.columns.weights
        loaded = _readable(table.narrowed(np.arange(min(table.n, 64))), table.names)
        candidates = [
            name for name in loaded if name in (*unused, weights) and patterns.may_count(loaded[name])
        ]
        if not candidates:
            return None
        return patterns.column_of_counts({name: table.column(name) for name in loaded}, outcome, candidates)


def _occurrences(cells: bytes, stretch: bytes) -> np.ndarray:
    """Eight bytes at a time. Among so few values, `bytes.find` can skip nothing."""
    words, wanted = (np.ndarray(len(own) - 7, np.uint64, own, strides=1) for own in (cells, stretch))
    aligned = np.frombuffer(cells, np.uint64, len(cells) // 8)
    places = np.sort(
        np.concatenate([8 * np.flatnonzero(aligned == wanted[shift]) - shift for shift in range(8)])
    )
    places = places[(places >= 0) & (places <= len(cells) - len(stretch))]
    for offset in (*range(0, len(wanted), 8), len(wanted) - 1):
        places = places[words[places + offset] == wanted[offset]]
    return places


def _readable(table: Table, names: Iterable[str]) -> dict[str, Column]:
    columns = {}
    for name in names:
        with suppress(InputError):
            columns[name] = table.column(name)
    return columns
