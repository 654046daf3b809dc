"""A Parquet file's rows in spans, read in a time and memory that do not depend on its row groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

from jaxpn._files.native import damage_reported
from jaxpn._files.parquet_file import PYARROW_BUFFER_BYTES, ParquetFile

if TYPE_CHECKING:
    import polars as pl

# polars is the quicker reader, but it loads all of a row group for each slice of it. So pyarrow reads the
# files whose row groups would be cut into more slices than this.
_MAX_SLICES_PER_GROUP = 2


def row_spans(file: ParquetFile, max_rows: int) -> list[range]:
    """Return spans of at most `max_rows` rows: whole row groups, or equal parts of one that is too large."""
    edges = [0]
    for start, stop in pairwise(accumulate(file.group_rows, initial=0)):
        if stop - edges[-1] > max_rows:  # this group does not fit into the current span
            n_rows = stop - start
            n_parts = (n_rows + max_rows - 1) // max_rows
            edges.extend(start + n_rows * part // n_parts for part in range(n_parts))
    edges.append(file.n_rows)
    return [range(start, stop) for start, stop in pairwise(edges) if stop > start]


def read_spans(
    file: ParquetFile, names: list[str], spans: Sequence[range], max_rows: int
) -> Iterator[list[pl.Series]]:
    """Yield the named columns for each of the spans, which must follow each other from the first row."""
    longest_span = max(map(len, spans))
    file.refuse_expansion(names, longest_span)
    if max(file.group_rows) <= _MAX_SLICES_PER_GROUP * max_rows:
        for span in spans:
            yield file.read(names, span)
        return

    with damage_reported(file.path):
        reader, readable_names = _open_with_pyarrow(file, names)
    columns = []
    for name in names:
        if name in readable_names:
            parts = _read_in_batches(reader, name, longest_span)
        else:
            parts = _read_by_row_group(file, name, spans[-1].stop)
        columns.append(_cut_to_spans(file, name, parts, spans))
    for _ in spans:
        yield list(map(next, columns))


def _open_with_pyarrow(file: ParquetFile, names: list[str]) -> tuple[Any, set[str]]:
    """Return a pyarrow reader, or None, and the columns that it reads exactly as polars does.

    The size of a file's row groups, which decides the library, must not change any value.
    """
    import polars as pl
    import pyarrow as pa
    import pyarrow.parquet as pq

    reader = None
    readable_names = set()
    unsupported = (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException)
    with suppress(*unsupported, OSError, ValueError):
        source = pa.OSFile(str(file.absolute_path))
        reader = pq.ParquetFile(source, buffer_size=PYARROW_BUFFER_BYTES, pre_buffer=False)
        schema = reader.schema_arrow
        # Far dates of this old type overflow, and in another way in each library.
        int96_names = {column.path for column in reader.schema if column.physical_type == "INT96"}
        for name in set(names) - int96_names:
            with suppress(*unsupported, LookupError):
                empty = pa.Table.from_batches([], pa.schema([schema.field(name)]))
                if pl.DataFrame(empty).dtypes == [file.dtype(name)]:
                    readable_names.add(name)
    return reader, readable_names


def _read_in_batches(reader: Any, name: str, batch_rows: int) -> Iterator[pl.Series]:
    """Yield a column in parts from pyarrow, which need not hold a whole row group."""
    import polars as pl

    for batch in reader.iter_batches(batch_rows, columns=[name], use_threads=False):
        batch.validate(full=True)  # polars trusts it to hold valid text
        yield pl.DataFrame(batch.select([name])).to_series()


def _read_by_row_group(file: ParquetFile, name: str, n_rows: int) -> Iterator[pl.Series]:
    """Yield the first `n_rows` rows of a column from polars, a row group at a time. Rare types need this."""
    edges = {min(edge, n_rows) for edge in accumulate(file.group_rows, initial=0)}
    for start, stop in pairwise(sorted(edges)):
        file.refuse_expansion([name], stop - start)
        yield file.read([name], range(start, stop))[0]


def _cut_to_spans(
    file: ParquetFile, name: str, parts: Iterator[pl.Series], spans: Sequence[range]
) -> Iterator[pl.Series]:
    """Yield the rows of the parts again, in series as long as the spans."""
    import polars as pl
    import pyarrow as pa

    pending: list[pl.Series] = []
    for span in spans:
        with damage_reported(file.describe(name), also=(pa.ArrowException, StopIteration)):
            while sum(map(len, pending)) < len(span):
                pending.append(next(parts))
            series = pl.concat(pending, rechunk=False)
        pending = [series.slice(len(span))] if len(series) > len(span) else []
        yield series.slice(0, len(span))
