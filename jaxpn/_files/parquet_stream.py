"""Parquet files, read a chunk at a time."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xxhash

from jaxpn._errors import InputError
from jaxpn._files.frames import CodedText
from jaxpn._files.parquet import parquet_chunk, parquet_names, parquet_rows, resolve_names
from jaxpn._files.parquet_file import ParquetFile
from jaxpn._files.parquet_pieces import read_spans, row_spans
from jaxpn._files.spool import Spool
from jaxpn._files.stream import Stream, Use, fingerprint, prefetch
from jaxpn._table.asking import Ask
from jaxpn._table.column import DURATIONS_IN_SOME_FILES, Column
from jaxpn._table.spelling import fold, quote
from jaxpn._table.table import Places, Table

if TYPE_CHECKING:
    import polars as pl

_MIN_COPIED_ROWS = 10  # files with fewer rows may agree by accident
_HASHED_AT_ONCE = 2**18  # bytes that stay in the processor's cache

_SpoolKey = tuple[Path, range, str]  # the file, the span of rows, and the column


class ParquetStream(Stream):
    """A stream over Parquet files, which reports call `name`.

    The design columns and the categorical covariates are read from the files once, and after that from a
    spool. The other covariates are read from the files in each pass.
    """

    def __init__(self, paths: Sequence[Path], name: str) -> None:
        super().__init__(paths)
        self._name = name
        self._first_header = parquet_names(paths[0])
        self.header = Table(
            self._first_header.names,
            self._load_header_column,
            Places(range(0)),
            notes=self._first_header._notes,
            streamed=True,
        )
        self._files: dict[Path, ParquetFile] = {}
        self._hashes: dict[Path, _RunningHash] = {}
        self._cached_heads: dict[tuple[range, str], pl.Series] = {}  # each outcome and subgroup asks again
        self._duration_names = self._find_duration_names()

    def begin(self, use: Use) -> None:
        self._use = use
        self._spool = Spool()

    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        return prefetch(chunk for path in self.paths for chunk in self._unchanged_chunks(path, list(names)))

    def head(self, names: Sequence[str], rows: int) -> Table | None:
        for path in self.paths:
            head = self._read_unchanged(path, partial(self._head_of_file, path, names, rows))
            if head is not None:
                return head
        return None

    def identity(self) -> dict[str, Any]:
        digests = [self._read_unchanged(path, partial(self._hash_up_to, path, 1)) for path in self.paths]
        checksum = "xxh3:" + xxhash.xxh3_128("".join(digests).encode()).hexdigest()
        return {"file": self._name, "format": "parquet", "checksum": checksum}

    def marks(self) -> list[str]:
        return [fingerprint(path) for path in self.paths if parquet_rows(path)]

    def _file(self, path: Path) -> ParquetFile:
        if path not in self._files:
            self._files[path] = ParquetFile(path)
        return self._files[path]

    def _load_header_column(self, position: int, ask: Ask) -> Column:
        """Return a column with no rows. The first file may hold none of its values, and so lack its unit."""
        name = self._first_header.names[position]
        column = self._first_header.asking([(name, ask)]).column(name)
        return replace(column, unit="day") if fold(name) in self._duration_names else column

    def _find_duration_names(self) -> set[str]:
        """Return the folded names of the columns that any file stores as durations."""
        names: set[str] = set()
        for path in self.paths:
            with self._file(path) as file:
                names.update(map(fold, file.duration_names))
        return names

    def _refuse_other_units(self, chunk: Table, file: ParquetFile) -> None:
        """Raise an InputError if the chunk has values without a unit where another file has durations."""
        for name in chunk.names:
            if name not in file.duration_names and fold(name) in self._duration_names:
                column = chunk.column(name)
                if not column.unit and not column.missing().all():
                    problem, remedy = DURATIONS_IN_SOME_FILES
                    raise InputError(f"Column {quote(name)} {problem}, such as {file.path}. {remedy}")

    def _head_of_file(self, path: Path, names: Sequence[str], n_rows: int) -> Table | None:
        """Return the named columns for a file's first rows, or None if it has no rows."""
        with self._file(path) as file:
            resolved_names = list(dict.fromkeys(resolve_names(file, names)))
            span = range(min(n_rows, file.n_rows))
            if not span:
                return None
            stored_names = [name for name in resolved_names if name in file.names]  # others are of folders
            unread_names = [name for name in stored_names if (span, name) not in self._cached_heads]
            if unread_names:
                columns = next(read_spans(file, unread_names, [span], self._use.rows))
                for name, series in zip(unread_names, columns, strict=True):
                    self._cached_heads[span, name] = series
        loaded = {name: self._cached_heads[span, name] for name in stored_names}
        return parquet_chunk(file, span, loaded).select(resolved_names)

    def _unchanged_chunks(self, path: Path, names: list[str]) -> Iterator[Table]:
        """Return a file's chunks, with a check after each that the file has not changed."""
        read_next = partial(next, self._chunks_of_file(path, names), None)
        return iter(partial(self._read_unchanged, path, read_next), None)  # until `read_next` gives None

    def _chunks_of_file(self, path: Path, names: list[str]) -> Iterator[Table]:
        """Yield the named columns for each span of a file's rows, from the spool where it has them."""
        use = self._use
        with self._file(path) as file:
            resolved = dict(zip(names, resolve_names(file, names), strict=True))
            spans = row_spans(file, use.rows)
            if not spans:
                return
            stored_names = [name for name in dict.fromkeys(resolved.values()) if name in file.names]
            names_to_spool = {resolved[name] for name in (*use.design, *use.categorical) if name in resolved}
            names_to_read = [name for name in stored_names if (path, spans[-1], name) not in self._spool]
            # The pass that reads most of the file brings it into the system's cache, so it is hashed then.
            reads_all_covariates = set(use.covariates) <= set(names)
            columns_by_span = (
                read_spans(file, names_to_read, spans, use.rows) if names_to_read else repeat([])
            )

            for span, columns in zip(spans, columns_by_span, strict=False):
                loaded = {
                    name: file.decode(series) for name, series in zip(names_to_read, columns, strict=True)
                }
                for name in stored_names:
                    if name not in loaded:
                        loaded[name] = self._from_spool((path, span, name))
                    elif name in names_to_spool:
                        self._to_spool((path, span, name), loaded[name])
                columns.clear()  # the undecoded series must not be held while the chunk is in use
                if reads_all_covariates:
                    self._hash_up_to(path, span.stop / file.n_rows)
                chunk = parquet_chunk(file, span, loaded).select(resolved.values())
                self._refuse_other_units(chunk, file)
                yield chunk

    def _to_spool(self, key: _SpoolKey, values: Any) -> None:
        """Set aside values from `ParquetFile.decode`."""
        if key in self._spool:  # from a pass that ended early
            return
        if isinstance(values, CodedText):
            self._spool.put((*key, "texts"), values.texts)
            self._spool.put(key, values.codes)
        else:
            self._spool.put(key, values)

    def _from_spool(self, key: _SpoolKey) -> Any:
        """Return the values that `_to_spool` set aside."""
        values = self._spool.get(key)
        texts_key = (*key, "texts")
        if texts_key in self._spool:
            return CodedText(codes=values, texts=self._spool.get(texts_key))
        return values

    def _hash_up_to(self, path: Path, share: float) -> str:
        return self._hashes.setdefault(path, _RunningHash(path)).advance_to(share)


class _RunningHash:
    """A file's hash, which keeps pace with a pass over the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = path.stat().st_size
        self._n_hashed = 0
        self._hash = xxhash.xxh3_128()
        self._lock = threading.Lock()  # the checksum may be asked for during a pass

    def advance_to(self, share: float) -> str:
        """Hash at least this share of the file's bytes, and return the digest so far."""
        target = share * self._size
        with self._lock:
            if self._n_hashed < target:
                block = memoryview(bytearray(_HASHED_AT_ONCE))
                with self._path.open("rb", buffering=0) as file:
                    file.seek(self._n_hashed)
                    while self._n_hashed < target and (n_read := file.readinto(block)):
                        self._hash.update(block[:n_read])
                        self._n_hashed += n_read
            return self._hash.hexdigest()


def copies(paths: Sequence[Path]) -> Iterator[str]:
    """Yield a warning for the first file that is a copy of another, if there is one.

    Equal files are no copies if folders such as site=A and site=B tell their rows apart.
    """
    if len(paths) <= 1:
        return
    first_with_content: dict[tuple[str, tuple[str, ...]], Path] = {}
    for path in filter(Path.is_file, paths):
        partition = tuple(folder for folder in path.parent.parts if "=" in folder)
        original = first_with_content.setdefault((fingerprint(path), partition), path)
        if original != path and parquet_rows(path) >= _MIN_COPIED_ROWS:
            yield f"{path} is a copy of {original}, so its rows count twice. Leave one of them out."
            return
