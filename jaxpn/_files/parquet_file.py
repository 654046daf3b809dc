"""One Parquet file, read by polars a few columns and rows at a time."""

import io
import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_inner_expansion
from jaxpn._files.frames import dictionary_order, to_column
from jaxpn._files.native import damage_reported
from jaxpn._files.parquet_sizes import groups
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote

MAGIC = b"PAR1"


class ParquetFile:
    def __init__(self, path: Path, content: bytes | None = None) -> None:
        import polars as pl

        self.path, self.content, self._place = path, content, path.absolute()
        self.notes: list[str] = []
        self._orders: dict[str, tuple[str, ...]] = {}
        with damage_reported(path):
            self._version = self._status()
            self._query = self._scan()
            self.names: list[str] = self._query.collect_schema().names()
            self.rows = int(self._query.select(pl.len()).collect().item())

    def no_rows(self) -> list[Any]:
        with damage_reported(self.path):
            return self._query.clear().collect().get_columns()

    def read(self, names: list[str], rows: range) -> list[Any]:
        """The columns as polars series."""
        import polars as pl

        # polars would take a name such as "*" or "^a$" for a pattern.
        escaped = ("".join(f"\\x{{{ord(character):x}}}" for character in name) for name in names)
        query = self._query.select(pl.col(f"^{name}$") for name in escaped)
        try:
            with damage_reported(self._about(names[0]) if len(names) == 1 else self.path):
                frame = (query if len(rows) == self.rows else query.slice(rows.start, len(rows))).collect()
        except InputError:
            for name in names if len(names) > 1 else ():  # to name the one at fault
                self.read([name], rows)
            raise
        if names and frame.height != len(rows):
            raise InputError(f"{self._about(names[0])} has the wrong length. Export the file again.")
        return frame.get_columns()

    def column(self, series: Any, conventions: Conventions, ask: Ask) -> Column:
        if series.dtype.is_integer() or series.dtype.is_float():  # these cannot fail, and are streamed most
            return to_column(series.name, series, conventions, ask)
        with damage_reported(self._about(series.name)):
            column = to_column(series.name, series, conventions, ask)
        return replace(column, order=column.order or self._order(series.name)) if column.category else column

    def refuse_change(self) -> None:
        with damage_reported(self.path):
            if self._status() != self._version:
                raise InputError(f"{self.path} has changed since it was opened. Read it again.")

    def refuse_expansion(self, names: list[str], at_once: int) -> None:
        """Refuses columns of which `at_once` rows would take far more memory than the file does."""
        at_once = min(at_once, self.rows)
        for name in names:
            with damage_reported(self._about(name)), self._open() as file:
                stated = groups(file, self._footer, name)
            # The rows that are held may all come from the widest row group.
            widest = max((size / max(rows, 1) for rows, size in stated), default=0)
            size = min(sum(size for _, size in stated), int(widest * at_once))
            refuse_inner_expansion(max(size, 8 * at_once), at_once, self._version[0], self._about(name))

    def _about(self, name: str) -> str:
        return f"Column {quote(name)} of {self.path}"

    def _status(self) -> tuple[int, int]:
        if self.content is not None:
            return len(self.content), 0
        status = self._place.stat()
        return status.st_size, status.st_mtime_ns

    def _open(self) -> IO[bytes]:
        return self._place.open("rb") if self.content is None else io.BytesIO(self.content)

    @cached_property
    def _footer(self) -> bytes:
        with damage_reported(self.path), self._open() as file:
            file.seek(-8, os.SEEK_END)
            size = int.from_bytes(file.read(4), "little")
            file.seek(-min(size + 8, self._version[0]), os.SEEK_END)
            return file.read()

    def _scan(self) -> Any:
        """polars gives up on a whole file for one column of a type that it does not know."""
        import polars as pl

        def scan(source: Any) -> Any:
            query = pl.scan_parquet(source, glob=False, hive_partitioning=False)
            query.collect_schema()
            return query

        source = self._place if self.content is None else self.content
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
        self.notes.append(
            f"The Arrow types in {self.path.name} are not all supported, so its Parquet types were used. "
            "Categories are then text, and durations are numbers in their stored unit."
        )
        with self._open() as file:
            body = file.read(self._version[0] - len(self._footer))
        return scan(body + self._footer.replace(b"ARROW:schema", b"ARROW:unused"))

    def _order(self, name: str) -> tuple[str, ...]:
        """The order of a dictionary's values, which polars drops. Where pyarrow wrote it, it is at hand."""
        if name not in self._orders:
            self._orders[name] = ()
            with suppress(Exception), self._open() as file:  # the order only arranges the answer
                import pyarrow.parquet

                stored = pyarrow.parquet.ParquetFile(file)
                if stored.schema_arrow.field(name).type.ordered:
                    self._orders[name] = dictionary_order(next(stored.iter_batches(1, columns=[name]))[name])
        return self._orders[name]
