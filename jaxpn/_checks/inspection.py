"""Checks of the rows as they were read: whether each is one person, and whether covariates hold codes."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpn._coding import patterns
from jaxpn._coding.scales import far_values
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort, Piece
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._table.column import Column, scalars
from jaxpn._table.spelling import flag, listing, quote
from jaxpn._table.table import Table

_SAMPLED_VALUES = 2**12
_SAMPLED_ROWS = 2**13
_LEADING_COLUMNS, _MOST_IDENTIFIERS = 2, 6
_WIDEST_TABLE = 16
_HARMLESS_REPEATS = 0.01  # of the rows; so few hardly move an interval


class Findings(NamedTuple):
    notes: list[str]
    warnings: list[str]
    doubts: list[str]  # warnings that withhold the verdict


class Inspection:
    """It watches every piece."""

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort, self._stride, self._passed = cohort, 1 + census.n // _SAMPLED_VALUES, 0
        self._values: dict[str, list[np.ndarray]] = {name: [] for name in cohort.columns.covariates}
        self._openings: dict[bytes, str] = {}
        self._copied: list[str] = []

    def add(self, piece: Piece) -> None:
        people = head_count(len(piece.x), piece.frequency)
        rows = rows_of(np.arange(-self._passed % self._stride, people, self._stride), piece.frequency)
        self._passed += people
        for name, values in self._values.items() if self._cohort.group is None else ():
            column = piece.table.column(name)
            if column.kind == "number" and not column.category and not column.labels:
                values.append(column.numeric[rows])
        if not self._copied and piece.frequency is None:
            self._copied += self._copies(piece)

    def _copies(self, piece: Piece) -> Iterator[str]:
        """Whether the piece's first or last rows have occurred before, or do so again."""
        size, place = min(patterns.STRETCH, len(piece.x) // 2), piece.table.place
        cells = (2 * piece.x + piece.y).tobytes()
        for start in (0, len(cells) - size):
            stretch = cells[start : start + size]
            if not patterns.is_irregular(stretch):
                continue
            first, last = cells.find(stretch), cells.rfind(stretch)
            original = self._openings.setdefault(stretch, place(first))
            if original != place(last):
                yield (
                    f"From {place(last)} on, the arms and outcomes repeat those from {original} on. "
                    "If one part of the data is a copy of another, its people count twice: leave it out."
                )
                return

    def findings(self) -> Findings:
        def find() -> Findings:
            copies = [*self._cohort.source.copies(), *self._copied]
            found = Findings([], list(self._far_values()), copies[:1])
            with suppress(InputError):  # a bad value in an unused column harms no answer
                self._check_unused_columns(found)
            return found

        return Findings(
            *(max(of_each_host, key=len) for of_each_host in zip(*hosts.gather(find), strict=True))
        )

    def _far_values(self) -> Iterator[str]:
        declared = set(map(self._cohort.source.table.resolve, self._cohort.request.categorical))
        for name, parts in self._values.items():
            if parts and name not in declared:
                values = np.concatenate(parts)
                distinct, rows = np.unique(values[np.isfinite(values)], return_counts=True)
                if far := far_values(distinct, rows):
                    low, high = scalars(np.setdiff1d(distinct, np.array(far, distinct.dtype))[[0, -1]])
                    yield (
                        f"The covariate {quote(name)} has {listing(map(str, far))}, far from its other "
                        f"values ({low:.6g} to {high:.6g}), and was used as it is. If that is a slip, "
                        f"correct it. If it means unknown, declare it missing with {flag('na')}."
                    )

    def _check_unused_columns(self, findings: Findings) -> None:
        columns, names = self._cohort.columns, self._cohort.source.table.names
        unused = [name for name in names if name not in columns.names() and names.count(name) == 1]
        if columns.frequency is not None or not (unused or columns.weights):
            return
        identifiers = [name for name in unused if patterns.may_identify(name)]
        identifiers += [name for name in names[:_LEADING_COLUMNS] if name in unused]
        identifiers = list(dict.fromkeys(identifiers))[:_MOST_IDENTIFIERS] * (columns.cluster is None)
        piece = self._cohort.glimpse(identifiers)
        if piece is None or not len(piece.x):
            return
        n = len(piece.x)
        rows = (
            np.arange(n)
            if n <= _SAMPLED_ROWS
            else np.unique(np.random.default_rng(0).integers(n, size=_SAMPLED_ROWS))
        )
        is_small = n <= _SAMPLED_ROWS and len(names) <= _WIDEST_TABLE and not self._cohort.source.streamed
        if is_small and (text := self._counts(next(self._cohort.pieces()), unused)):
            findings.doubts.append(text)
            return
        sample = piece.table.narrowed(rows)
        if found := patterns.repeats(_readable(sample, identifiers), piece.x[rows]):
            among = "" if len(rows) == n else "a sample of "
            text = (
                f"{quote(found.name)} repeats: {among}{found.rows:,} rows have {found.values:,} different "
                "values. Each row was counted as an independent person. If these are the same people, "
                f"keep one row for each, as with {flag('where')}, or name it in {flag('cluster')}."
            )
            share = (1 - found.values / found.rows) * n / len(rows)  # a sample seldom holds both of a pair
            serious = findings.doubts if found.keeps_arm else findings.warnings
            (serious if share > _HARMLESS_REPEATS else findings.notes).append(text)

    def _counts(self, piece: Piece, unused: list[str]) -> str | None:
        table, outcome, weights = piece.table, self._cohort.columns.outcome, self._cohort.columns.weights
        loaded = _readable(table.narrowed(np.arange(min(table.n, 64))), table.names)
        candidates = [
            name for name in loaded if name in (*unused, weights) and patterns.may_count(loaded[name])
        ]
        if not candidates:
            return None
        counts = patterns.column_of_counts({name: table.column(name) for name in loaded}, outcome, candidates)
        return counts and (
            f"{quote(counts)} looks like counts, with one row for each kind of person, yet each row was "
            f"taken for one person. If it holds counts, name it in {flag('frequency')}"
            + (f" in place of {flag('weights')}." if counts == weights else ".")
        )


def _readable(table: Table, names: Iterable[str]) -> dict[str, Column]:
    columns = {}
    for name in names:
        with suppress(InputError):
            columns[name] = table.column(name)
    return columns
