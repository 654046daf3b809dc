"""A Parquet file's rows in pieces, in a time and memory that do not depend on its row groups."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

from jaxpn._files.native import damage_reported
from jaxpn._files.parquet_file import BUFFER, ParquetFile

# polars is the quicker reader, but it loads all of a row group for each slice of it.
_MOST_SLICES = 2


def cut(file: ParquetFile, most: int) -> list[range]:
    """Spans of at most so many rows: whole row groups, or equal parts of one that is too large."""
    edges = [0]
    for start, stop in pairwise(accumulate(file.group_rows, initial=0)):
        if stop - edges[-1] > most:
            parts = -(-(stop - start) // most)
            edges += (start + (stop - start) * part // parts for part in range(parts))
    return [range(start, stop) for start, stop in pairwise([*edges, file.rows]) if stop > start]


def pieces(file: ParquetFile, names: list[str], spans: Sequence[range], most: int) -> Iterator[list[Any]]:
    """The columns' series for each of the spans, which follow each other from the first row."""
    file.refuse_expansion(names, max(map(len, spans)))
    if max(file.group_rows) <= _MOST_SLICES * most:
        for span in spans:
            yield file.read(names, span)
        return
    with damage_reported(file.path):
        stored, alike = _by_pyarrow(file, names)
    columns = []
    for name in names:
        parts = _by_pages(stored, name, spans) if name in alike else _by_groups(file, name, spans[-1].stop)
        columns.append(_recut(file, name, parts, spans))
    for _ in spans:
        yield list(map(next, columns))


def _by_pyarrow(file: ParquetFile, names: list[str]) -> tuple[Any, set[str]]:
    """A reader, and the columns that it reads as polars does: row groups must not change a value."""
    import polars as pl
    import pyarrow as pa
    import pyarrow.parquet as pq

    stored, alike = None, set()
    unsupported = (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException)
    with suppress(*unsupported, OSError, ValueError):
        stored = pq.ParquetFile(pa.OSFile(str(file.place)), buffer_size=BUFFER, pre_buffer=False)
        schema = stored.schema_arrow
        # Far dates of this old type overflow, and in another way in each library.
        old = {column.path for column in stored.schema if column.physical_type == "INT96"}
        for name in set(names) - old:
            with suppress(*unsupported, LookupError):
                empty = pa.Table.from_batches([], pa.schema([schema.field(name)]))
                if pl.DataFrame(empty).dtypes == [file.dtype(name)]:
                    alike.add(name)
    return stored, alike


def _by_pages(stored: Any, name: str, spans: Sequence[range]) -> Iterator[Any]:
    import polars as pl

    for batch in stored.iter_batches(max(map(len, spans)), columns=[name], use_threads=False):
        batch.validate(full=True)  # polars trusts it to hold valid text
        yield pl.DataFrame(batch.select([name])).to_series()


def _by_groups(file: ParquetFile, name: str, rows: int) -> Iterator[Any]:
    """For rare types. It holds one row group of the column."""
    for start, stop in pairwise(sorted({min(edge, rows) for edge in accumulate(file.group_rows, initial=0)})):
        file.refuse_expansion([name], stop - start)
        yield file.read([name], range(start, stop))[0]


def _recut(file: ParquetFile, name: str, parts: Iterator[Any], spans: Sequence[range]) -> Iterator[Any]:
    """The same rows, in series as long as the spans."""
    import polars as pl
    import pyarrow as pa

    held: list[Any] = []
    for span in spans:
        with damage_reported(file.about(name), also=(pa.ArrowException, StopIteration)):
            while sum(map(len, held)) < len(span):
                held.append(next(parts))
            series = pl.concat(held, rechunk=False)
        held = [series.slice(len(span))] if len(series) > len(span) else []
        yield series.slice(0, len(span))
