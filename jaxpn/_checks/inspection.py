"""Checks of the rows as they were read: whether each is one person, and whether covariates hold codes."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from jaxtyping import Int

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

# These four bound the checks' time.
_SAMPLED_VALUES = 2**12  # of each numeric covariate, in the search for outliers
_SAMPLED_ROWS = 2**13  # in the search for repeated identifiers
_MOST_IDENTIFIERS = 6  # columns in that search
_SCREENED_ROWS = 64  # that must look like counts before a whole column is read

_LEADING_COLUMNS = 2  # an identifier tends to come first, whatever its name
_WIDEST_TABLE = 16  # columns; a table of counts is narrow
_HARMLESS_REPEATS = 0.01  # of the rows; so few hardly move an interval
_WORD = 8  # bytes that are compared at once


class Inspection:
    """Looks for copied rows, outlying covariates, repeated people and counts. It sees every batch once."""

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort = cohort
        self._stride = Stride(census.n, _SAMPLED_VALUES)
        self._sampled_values: dict[str, list[np.ndarray]] = {name: [] for name in cohort.columns.covariates}
        self._first_places: dict[bytes, str] = {}  # where each stretch of rows was first seen
        self._copied_rows: list[Finding] = []

    def add(self, batch: Batch) -> None:
        """Sample the batch's numeric covariates, and look for rows that it repeats."""
        rows = self._stride.rows(len(batch.x), batch.frequency)
        if self._cohort.group is None:  # a subgroup's outliers are reported for the whole cohort
            for name, values in self._sampled_values.items():
                column = batch.table.column(name)
                if column.kind == "number" and not column.category and not column.labels:
                    values.append(column.numeric[rows])
        if not self._copied_rows and batch.frequency is None:
            self._copied_rows += self._of_copied_rows(batch)

    def _of_copied_rows(self, batch: Batch) -> Iterator[Finding]:
        """Yield a doubt if the arms and outcomes of the batch's first or last rows occur elsewhere too."""
        length = min(patterns.STRETCH, len(batch.x) // 2)
        cells = (batch.x + 2 * batch.y).tobytes()
        for start in (0, len(cells) - length):
            stretch = cells[start : start + length]
            if not patterns.is_irregular(stretch):
                continue
            first, last = _occurrences(cells, stretch)[[0, -1]]
            original = self._first_places.setdefault(stretch, batch.table.place(first))
            copy = batch.table.place(last)
            if copy != original:
                yield found("doubt", "copied rows", copy=copy, original=original)
                return

    def findings(self) -> list[Finding]:
        """Return the findings of the host that has the most."""
        return [Finding(*fields) for fields in max(hosts.gather(self._findings_on_this_host), key=len)]

    def _findings_on_this_host(self) -> list[Finding]:
        copied_files = [found("doubt", "said", text=text) for text in copies(self._cohort.source.paths)]
        findings = [*copied_files, *self._copied_rows][:1]  # one sign of a copy is enough
        findings += self._of_far_values()
        with suppress(InputError):  # a bad value in an unused column harms no answer
            findings += self._of_unused_columns()
        return findings

    def _of_far_values(self) -> Iterator[Finding]:
        """Yield a warning for each numeric covariate with outliers, which may be slips or missing codes."""
        categorical = set(map(self._cohort.source.table.resolve, self._cohort.request.categorical))
        for name, parts in self._sampled_values.items():
            if not parts or name in categorical:
                continue
            values = np.concatenate(parts)
            distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
            outliers = far_values(distinct, counts)
            if outliers:
                others = np.setdiff1d(distinct, np.array(outliers, distinct.dtype))
                low, high = scalars(others[[0, -1]])
                shown = listing(map(str, outliers))
                yield found("warning", "far values", name=quote(name), values=shown, low=low, high=high)

    def _of_unused_columns(self) -> Iterator[Finding]:
        """Yield a finding if a column suggests that a row is several people, or that a person has several."""
        columns, source = self._cohort.columns, self._cohort.source
        names = source.table.names
        unused = [name for name in names if name not in columns.names() and names.count(name) == 1]
        if columns.frequency is not None or not (unused or columns.weights):
            return
        identifiers = _possible_identifiers(names, unused) if columns.cluster is None else []
        batch = self._cohort.glimpse(identifiers)
        if batch is None or not len(batch.x):
            return

        is_small = len(batch.x) <= _SAMPLED_ROWS and len(names) <= _WIDEST_TABLE and not source.streamed
        count_column = self._column_of_counts(unused) if is_small else None
        if count_column:
            instead = f" in place of {flag('weights')}" if count_column == columns.weights else ""
            yield found("doubt", "counts", name=quote(count_column), instead=instead)
        else:
            yield from _of_repeated_people(batch, identifiers)

    def _column_of_counts(self, unused: list[str]) -> str | None:
        """Return the unused column, or the weight, that seems to count the people in each row."""
        table = next(self._cohort.batches()).table
        columns = self._cohort.columns
        first_rows = _readable(table.narrowed(np.arange(min(table.n, _SCREENED_ROWS))), table.names)
        candidates = [
            name
            for name, column in first_rows.items()
            if name in (*unused, columns.weights) and patterns.may_count(column)
        ]
        if not candidates:
            return None
        whole_columns = {name: table.column(name) for name in first_rows}
        return patterns.column_of_counts(whole_columns, columns.outcome, candidates)


def _possible_identifiers(names: tuple[str, ...], unused: list[str]) -> list[str]:
    """Return the unused columns that may identify people, going by their names or their places."""
    by_name = [name for name in unused if patterns.may_identify(name)]
    by_place = [name for name in names[:_LEADING_COLUMNS] if name in unused]
    return list(dict.fromkeys(by_name + by_place))[:_MOST_IDENTIFIERS]


def _of_repeated_people(batch: Batch, identifiers: list[str]) -> Iterator[Finding]:
    """Yield a finding if an identifier repeats, so that the rows may not be independent."""
    n = len(batch.x)
    if n <= _SAMPLED_ROWS:
        rows = np.arange(n)
    else:
        rows = np.unique(np.random.default_rng(0).integers(n, size=_SAMPLED_ROWS))
    repeats = patterns.repeats(_readable(batch.table.narrowed(rows), identifiers), batch.x[rows])
    if not repeats:
        return
    # A sample seldom holds both of a pair, so its share of repeats is divided by the sampling fraction.
    repeated_share = (1 - repeats.values / repeats.rows) * n / len(rows)
    if repeated_share <= _HARMLESS_REPEATS:
        gravity = "note"
    elif repeats.keeps_arm:
        gravity = "doubt"
    else:
        gravity = "warning"
    among = "" if len(rows) == n else "a sample of "
    yield found(
        gravity, "repeats", name=quote(repeats.name), among=among, rows=repeats.rows, values=repeats.values
    )


def _occurrences(cells: bytes, stretch: bytes) -> Int[np.ndarray, " occurrence"]:
    """Return every position at which `stretch` starts in `cells`, in rising order.

    Among so few distinct values `bytes.find` can skip nothing, so this compares eight bytes at a time.
    """
    words = _overlapping_words(cells)
    wanted = _overlapping_words(stretch)
    # Any occurrence covers an aligned word, which starts at one of its first eight bytes.
    aligned = np.frombuffer(cells, np.uint64, len(cells) // _WORD)
    candidates = [_WORD * np.flatnonzero(aligned == wanted[shift]) - shift for shift in range(_WORD)]
    starts = np.sort(np.concatenate(candidates))
    starts = starts[(starts >= 0) & (starts <= len(cells) - len(stretch))]
    for offset in (*range(0, len(wanted), _WORD), len(wanted) - 1):
        starts = starts[words[starts + offset] == wanted[offset]]
    return starts


def _overlapping_words(data: bytes) -> np.ndarray:
    """Return a view whose entry i is the 64-bit word that starts at byte i."""
    return np.ndarray(len(data) - _WORD + 1, np.uint64, data, strides=1)


def _readable(table: Table, names: Iterable[str]) -> dict[str, Column]:
    """Return those of the named columns that can be read without an error."""
    columns = {}
    for name in names:
        with suppress(InputError):
            columns[name] = table.column(name)
    return columns
