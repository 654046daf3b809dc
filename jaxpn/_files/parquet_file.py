"""One Parquet file, read by polars a few columns and rows at a time. The axis `n` counts the rows read."""

from __future__ import annotations

import io
import os
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_column_expansion
from jaxpn._files.frames import CodedText, dictionary_order, fits_numpy, to_column
from jaxpn._files.native import damage_reported
from jaxpn._files.parquet_sizes import row_group_sizes, value_counts
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote

if TYPE_CHECKING:
    import polars as pl
    from jaxtyping import Shaped

PYARROW_BUFFER_BYTES = 2**16  # without a buffer, pyarrow loads all of a row group's column
_MAX_COLUMNS_TRIED = 50  # for the sizes of the row groups; each takes a search of the footer
_TRAILER_BYTES = 8  # the footer is followed by its length and the magic bytes, of 4 bytes each
_MIN_BYTES_PER_VALUE = 8  # a value that is stored in a few bits may become a float64


class ParquetFile:
    """A Parquet file on disk, or its `content` in memory.

    After a `with` block it forgets its footer until that is needed again, since the footers of many files
    would fill memory.

    Attributes:
        names: the column names.
        n_rows: the number of rows.
        group_rows: the number of rows in each row group.
        duration_names: the columns of durations or times of day.
        notes: what the user should know of how the file was read.
    """

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        import polars as pl

        self.path = path
        self.absolute_path = path.absolute()  # the working directory may change before a column is read
        self.content = content
        self.notes: list[str] = []
        self._category_orders: dict[str, tuple[str, ...]] = {}
        self._dtypes: dict[str, pl.DataType] = {}
        self._allowed_rows: dict[str, int] = {}  # how many of a column's rows are known to fit at once
        with damage_reported(path):
            self._size, self._modified = self._size_and_time()
            self.names: list[str] = [sys.intern(name) for name in self._schema.names()]  # files share them
            self.n_rows = int(self._query.select(pl.len()).collect().item())
            self.duration_names = {
                name for name, dtype in self._schema.items() if isinstance(dtype, pl.Duration | pl.Time)
            }
        self.group_rows = self._count_group_rows()

    def __enter__(self) -> ParquetFile:
        return self

    def __exit__(self, *_: object) -> None:
        for cached in ("_query", "_schema", "_footer"):
            vars(self).pop(cached, None)

    def dtype(self, name: str) -> pl.DataType:
        """Return a column's polars type, which is remembered even when the footer is forgotten."""
        if name not in self._dtypes:
            with damage_reported(self.path):
                self._dtypes[name] = self._schema[name]
        return self._dtypes[name]

    def describe(self, name: str) -> str:
        """Return the words by which messages refer to a column."""
        return f"Column {quote(name)} of {self.path}"

    def empty_columns(self) -> list[pl.Series]:
        """Return every column with its type and no rows."""
        with damage_reported(self.path):
            return self._query.clear().collect().get_columns()

    def read(self, names: list[str], rows: range) -> list[pl.Series]:
        """Return these rows of the named columns."""
        import polars as pl

        try:
            with damage_reported(self.describe(names[0]) if len(names) == 1 else self.path):
                # Select by position, since polars would take a name such as "*" or "^a$" for a pattern.
                query = self._query.select(pl.nth([self.names.index(name) for name in names]))
                if len(rows) != self.n_rows:
                    query = query.slice(rows.start, len(rows))
                frame = query.collect()
        except InputError:
            if len(names) > 1:
                for name in names:  # read them singly, so that the error names the one at fault
                    self.read([name], rows)
            raise
        if names and frame.height != len(rows):
            raise InputError(f"{self.describe(names[0])} has the wrong length. Export the file again.")
        return frame.rechunk().get_columns()  # this copy uses several threads, unlike that in `to_numpy`

    def decode(self, series: pl.Series) -> CodedText | Shaped[np.ndarray, " n"] | pl.Series:
        """Return the series converted as far as is possible before anything is asked of it."""
        import polars as pl

        if series.dtype in (pl.String, pl.Categorical, pl.Enum):
            self.dtype(series.name)  # `column` will need it, perhaps after the footer is forgotten
            with damage_reported(self.describe(series.name)):
                return CodedText.from_series(series)
        return series.to_numpy() if fits_numpy(series) else series

    def column(
        self,
        name: str,
        values: CodedText | Shaped[np.ndarray, " n"] | pl.Series,
        conventions: Conventions,
        ask: Ask,
    ) -> Column:
        """Return the column for values from `read` or from `decode`."""
        if isinstance(values, np.ndarray):
            return to_column(name, values, conventions, ask)
        if isinstance(values, CodedText):
            column = values.column(name, self.dtype(name), conventions, ask)
        else:
            with damage_reported(self.describe(name)):
                column = to_column(name, values, conventions, ask)
        if column.category:
            return replace(column, order=column.order or self._category_order(name))
        return column

    def refuse_change(self) -> None:
        """Raise an InputError if the file has changed since it was opened."""
        with damage_reported(self.path):
            if self._size_and_time() != (self._size, self._modified):
                raise InputError(f"{self.path} has changed since it was opened. Read it again.")

    def refuse_expansion(self, names: list[str], rows_at_once: int) -> None:
        """Raise an InputError for a column of which so many rows would take far more memory than the file."""
        rows_at_once = min(rows_at_once, self.n_rows)
        for name in names:
            if rows_at_once <= self._allowed_rows.get(name, -1):
                continue
            with damage_reported(self.describe(name)), self._open() as file:
                groups = row_group_sizes(file, self._footer, name)
            # The rows that are held may all come from the row group with the widest values.
            max_bytes_per_row = max((group.n_bytes / max(group.n_values, 1) for group in groups), default=0)
            total_bytes = sum(group.n_bytes for group in groups)
            stated_bytes = min(total_bytes, int(max_bytes_per_row * rows_at_once))
            needed_bytes = max(stated_bytes, _MIN_BYTES_PER_VALUE * rows_at_once)
            refuse_column_expansion(needed_bytes, rows_at_once, self._size, self.describe(name))
            self._allowed_rows[name] = rows_at_once

    def _count_group_rows(self) -> list[int]:
        """Return the rows of each row group. In a usual footer, any column but a list shows them.

        Raise an InputError if they contradict the file's total, which polars would believe.
        """
        for name in self.names[:_MAX_COLUMNS_TRIED]:
            counts = value_counts(self._footer, name)
            if counts and sum(counts) == self.n_rows:
                break
        else:
            counts = self._group_rows_from_pyarrow()
        if sum(counts) != self.n_rows or min(counts, default=0) < 0:
            raise InputError(f"{self.path} states two different numbers of rows. Export the file again.")
        return counts

    def _group_rows_from_pyarrow(self) -> list[int]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        with damage_reported(self.path, also=(pa.ArrowException,)), self._open() as file:
            metadata = pq.read_metadata(file)
            return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]

    def _size_and_time(self) -> tuple[int, int]:
        """Return the file's present size in bytes, and the time at which it was last changed."""
        if self.content is not None:
            return len(self.content), 0
        status = self.absolute_path.stat()
        return status.st_size, status.st_mtime_ns

    def _open(self) -> IO[bytes]:
        return self.absolute_path.open("rb") if self.content is None else io.BytesIO(self.content)

    @cached_property
    def _footer(self) -> bytes:
        """The bytes from the start of the file's metadata to its end."""
        with damage_reported(self.path), self._open() as file:
            file.seek(-_TRAILER_BYTES, os.SEEK_END)
            footer_size = int.from_bytes(file.read(4), "little")
            file.seek(-min(footer_size + _TRAILER_BYTES, self._size), os.SEEK_END)
            return file.read()

    @cached_property
    def _schema(self) -> pl.Schema:
        return self._query.collect_schema()

    @cached_property
    def _query(self) -> pl.LazyFrame:
        """A lazy scan of the file.

        polars gives up on a whole file for one column of a type that it does not know. Intervals can be
        switched on. For other such types, the file's Arrow schema is hidden, so that its Parquet types apply.
        """
        import polars as pl

        source = self.absolute_path if self.content is None else self.content
        try:
            return _scan(source)
        except pl.exceptions.PanicException as error:
            if "INTERVAL_AS_STRUCT" in str(error):
                os.environ["POLARS_IMPORT_INTERVAL_AS_STRUCT"] = "1"  # it only turns that panic into a result
                pl.Config.reload_env_vars()
                with suppress(pl.exceptions.PanicException):
                    return _scan(source)
            if b"ARROW:schema" not in self._footer:
                raise
        self.notes = [
            f"The Arrow types in {self.path.name} are not all supported, so its Parquet types were used. "
            "Categories are then text, and durations are numbers in their stored unit."
        ]
        with self._open() as file:
            body = file.read(self._size - len(self._footer))
        return _scan(body + self._footer.replace(b"ARROW:schema", b"ARROW:unused"))

    def _category_order(self, name: str) -> tuple[str, ...]:
        """Return the order of a dictionary column's values, which polars drops, or nothing if it has none."""
        if name not in self._category_orders:
            self._category_orders[name] = ()
            with suppress(Exception), self._open() as file:  # the order only arranges the answer
                import pyarrow.parquet as pq

                reader = pq.ParquetFile(file, buffer_size=PYARROW_BUFFER_BYTES, pre_buffer=False)
                if reader.schema_arrow.field(name).type.ordered:
                    first_row = next(reader.iter_batches(1, columns=[name]))
                    self._category_orders[name] = dictionary_order(first_row[name])
        return self._category_orders[name]


def _scan(source: Path | bytes) -> pl.LazyFrame:
    """Return a lazy scan whose schema has been read, so that an unknown type fails here."""
    import polars as pl

    query = pl.scan_parquet(source, glob=False, hive_partitioning=False)
    query.collect_schema()
    return query
