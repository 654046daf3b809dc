"""One Parquet file, read by polars a few columns and rows at a time."""

import io
import os
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_inner_expansion
from jaxpn._files.frames import Numbered, dictionary_order, is_plain, to_column
from jaxpn._files.native import damage_reported
from jaxpn._files.parquet_sizes import groups, values
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote

MAGIC = b"PAR1"
BUFFER = 2**16  # bytes; without one, pyarrow loads all of a row group's column
_MOST_TRIED = 50  # columns, each of which takes a search of the footer


class ParquetFile:
    """After a `with` block it forgets its footer until that is needed: many files' would fill memory."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        import polars as pl

        self.path, self.content, self.place = path, content, path.absolute()
        self.notes: list[str] = []
        self._orders: dict[str, tuple[str, ...]] = {}
        self._dtypes: dict[str, Any] = {}
        self._allowed: dict[str, int] = {}  # the rows of a column that may be held at once
        with damage_reported(path):
            self._version = self._status()
            self.names: list[str] = list(map(sys.intern, self._schema.names()))
            self.rows = int(self._query.select(pl.len()).collect().item())
            types = self._schema.items()
            self.durations = {name for name, dtype in types if isinstance(dtype, pl.Duration | pl.Time)}
        self.group_rows = self._count_group_rows()  # polars believes the total, even if they contradict it

    def __enter__(self) -> "ParquetFile":
        return self

    def __exit__(self, *_: object) -> None:
        for cached in ("_query", "_schema", "_footer"):
            vars(self).pop(cached, None)

    def _count_group_rows(self) -> list[int]:
        """Return the rows of each row group. In a usual footer, any column but a list shows them."""
        found = (values(self._footer, name) for name in self.names[:_MOST_TRIED])
        if (counts := next((own for own in found if own and sum(own) == self.rows), None)) is None:
            import pyarrow as pa
            import pyarrow.parquet as pq

            with damage_reported(self.path, also=(pa.ArrowException,)), self._open() as file:
                stated = pq.read_metadata(file)
                counts = [stated.row_group(group).num_rows for group in range(stated.num_row_groups)]
        if sum(counts) != self.rows or min(counts, default=0) < 0:
            raise InputError(f"{self.path} states two different numbers of rows. Export the file again.")
        return counts

    def dtype(self, name: str) -> Any:
        if name not in self._dtypes:
            with damage_reported(self.path):
                self._dtypes[name] = self._schema[name]
        return self._dtypes[name]

    def no_rows(self) -> list[Any]:
        with damage_reported(self.path):
            return self._query.clear().collect().get_columns()

    def read(self, names: list[str], rows: range) -> list[Any]:
        """The columns as polars series."""
        import polars as pl

        try:
            with damage_reported(self.about(names[0]) if len(names) == 1 else self.path):
                # By position, since polars would take a name such as "*" or "^a$" for a pattern.
                query = self._query.select(pl.nth([self.names.index(name) for name in names]))
                frame = (query if len(rows) == self.rows else query.slice(rows.start, len(rows))).collect()
        except InputError:
            for name in names if len(names) > 1 else ():  # to name the one at fault
                self.read([name], rows)
            raise
        if names and frame.height != len(rows):
            raise InputError(f"{self.about(names[0])} has the wrong length. Export the file again.")
        return frame.rechunk().get_columns()  # on several threads, unlike the copy in `to_numpy`

    def decoded(self, series: Any) -> Any:
        """The series with the work done that does not depend on what is asked of it."""
        import polars as pl

        if series.dtype in (pl.String, pl.Categorical, pl.Enum):
            self.dtype(series.name)
            with damage_reported(self.about(series.name)):
                return Numbered.of(series)
        return series.to_numpy() if is_plain(series) else series

    def column(self, name: str, values: Any, conventions: Conventions, ask: Ask) -> Column:
        """From a series, as it was read or `decoded`."""
        if isinstance(values, np.ndarray):
            return to_column(name, values, conventions, ask)
        if isinstance(values, Numbered):
            column = values.column(name, self.dtype(name), conventions, ask)
        else:
            with damage_reported(self.about(name)):
                column = to_column(name, values, conventions, ask)
        return replace(column, order=column.order or self._order(name)) if column.category else column

    def refuse_change(self) -> None:
        with damage_reported(self.path):
            if self._status() != self._version:
                raise InputError(f"{self.path} has changed since it was opened. Read it again.")

    def refuse_expansion(self, names: list[str], at_once: int) -> None:
        """Refuses columns of which `at_once` rows would take far more memory than the file does."""
        at_once = min(at_once, self.rows)
        for name in names:
            if at_once <= self._allowed.get(name, -1):
                continue
            with damage_reported(self.about(name)), self._open() as file:
                stated = groups(file, self._footer, name)
            # The rows that are held may all come from the widest row group.
            widest = max((size / max(rows, 1) for rows, size in stated), default=0)
            size = min(sum(size for _, size in stated), int(widest * at_once))
            refuse_inner_expansion(max(size, 8 * at_once), at_once, self._version[0], self.about(name))
            self._allowed[name] = at_once

    def about(self, name: str) -> str:
        return f"Column {quote(name)} of {self.path}"

    def _status(self) -> tuple[int, int]:
        if self.content is not None:
            return len(self.content), 0
        status = self.place.stat()
        return status.st_size, status.st_mtime_ns

    def _open(self) -> IO[bytes]:
        return self.place.open("rb") if self.content is None else io.BytesIO(self.content)

    @cached_property
    def _footer(self) -> bytes:
        with damage_reported(self.path), self._open() as file:
            file.seek(-8, os.SEEK_END)
            size = int.from_bytes(file.read(4), "little")
            file.seek(-min(size + 8, self._version[0]), os.SEEK_END)
            return file.read()

    @cached_property
    def _schema(self) -> Any:
        return self._query.collect_schema()

    @cached_property
    def _query(self) -> Any:
        """polars gives up on a whole file for one column of a type that it does not know."""
        import polars as pl

        def scan(source: Any) -> Any:
            query = pl.scan_parquet(source, glob=False, hive_partitioning=False)
            query.collect_schema()
            return query

        source = self.place if self.content is None else self.content
        try:
            return scan(source)
        except pl.exceptions.PanicException as error:
            if "INTERVAL_AS_STRUCT" in str(error):
                os.environ["POLARS_IMPORT_INTERVAL_AS_STRUCT"] = "1"  # it only turns that panic into a result
                pl.Config.reload_env_vars()
                with suppress(pl.exceptions.PanicException):
                    return scan(source)
            if b"ARROW:schema" not in self._footer:
                raise
        self.notes = [
            f"The Arrow types in {self.path.name} are not all supported, so its Parquet types were used. "
            "Categories are then text, and durations are numbers in their stored unit."
        ]
        with self._open() as file:
            body = file.read(self._version[0] - len(self._footer))
        return scan(body + self._footer.replace(b"ARROW:schema", b"ARROW:unused"))

    def _order(self, name: str) -> tuple[str, ...]:
        """The order of a dictionary's values, which polars drops."""
        if name not in self._orders:
            self._orders[name] = ()
            with suppress(Exception), self._open() as file:  # the order only arranges the answer
                import pyarrow.parquet

                stored = pyarrow.parquet.ParquetFile(file, buffer_size=BUFFER, pre_buffer=False)
                if stored.schema_arrow.field(name).type.ordered:
                    self._orders[name] = dictionary_order(next(stored.iter_batches(1, columns=[name]))[name])
        return self._orders[name]
