"""Parquet files, a chunk at a time."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import xxhash

from jaxpn._errors import InputError
from jaxpn._files.frames import Numbered
from jaxpn._files.parquet import parquet_chunk, parquet_names, parquet_rows, spellings
from jaxpn._files.parquet_file import ParquetFile
from jaxpn._files.parquet_pieces import cut, pieces
from jaxpn._files.spool import Spool
from jaxpn._files.stream import Stream, Use, ahead, fingerprint
from jaxpn._table.asking import Ask
from jaxpn._table.column import DURATIONS_IN_SOME_FILES, Column
from jaxpn._table.spelling import fold, quote
from jaxpn._table.table import Places, Table

_FEWEST_COPIED_ROWS = 10  # fewer may agree by chance
_HASHED_AT_ONCE = 2**18  # bytes that stay in the processor's cache


class ParquetStream(Stream):
    """Covariates come from the files in each pass. The other columns do once, and then from a spool."""

    def __init__(self, paths: Sequence[Path], name: str) -> None:
        super().__init__(paths)
        self._name, self._first = name, parquet_names(paths[0])
        self.header = Table(
            self._first.names, self._no_rows, Places(range(0)), notes=self._first._notes, streamed=True
        )
        self._files: dict[Path, ParquetFile] = {}
        self._digests: dict[Path, _Digest] = {}
        self._heads: dict[tuple[range, str], Any] = {}  # each outcome and subgroup asks
        self._durations = self._duration_names()

    def begin(self, use: Use) -> None:
        self._use, self._spool = use, Spool()

    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        return ahead(
            chunk for path in self.paths for chunk in self._checked(path, self._chunks(path, list(names)))
        )

    def head(self, names: Sequence[str], rows: int) -> Table | None:
        heads = (self._unchanged(path, partial(self._head, path, names, rows)) for path in self.paths)
        return next((head for head in heads if head is not None), None)

    def identity(self) -> dict[str, Any]:
        digests = "".join(self._unchanged(path, partial(self._digest, path, 1)) for path in self.paths)
        checksum = "xxh3:" + xxhash.xxh3_128(digests.encode()).hexdigest()
        return {"file": self._name, "format": "parquet", "checksum": checksum}

    def marks(self) -> list[str]:
        return [fingerprint(path) for path in self.paths if parquet_rows(path)]

    def _no_rows(self, position: int, ask: Ask) -> Column:
        """A column of the header. The first file may hold none of its values, and so not know its unit."""
        name = self._first.names[position]
        column = self._first.asking([(name, ask)]).column(name)
        return replace(column, unit="day") if fold(name) in self._durations else column

    def _duration_names(self) -> set[str]:
        """The folded names of the columns that any file stores as durations."""
        names: set[str] = set()
        for path in self.paths:
            with self._file(path) as file:
                names.update(map(fold, file.durations))
        return names

    def _refuse_other_units(self, chunk: Table, file: ParquetFile) -> None:
        for name in chunk.names:
            if name not in file.durations and fold(name) in self._durations:
                column = chunk.column(name)
                if not column.unit and not column.missing().all():
                    problem, remedy = DURATIONS_IN_SOME_FILES
                    raise InputError(f"Column {quote(name)} {problem}, such as {file.path}. {remedy}")

    def _checked(self, path: Path, chunks: Iterator[Table]) -> Iterator[Table]:
        return iter(partial(self._unchanged, path, partial(next, chunks, None)), None)

    def _file(self, path: Path) -> ParquetFile:
        if path not in self._files:
            self._files[path] = ParquetFile(path)
        return self._files[path]

    def _head(self, path: Path, names: Sequence[str], rows: int) -> Table | None:
        with self._file(path) as file:
            own, span = list(dict.fromkeys(spellings(file, names))), range(min(rows, file.rows))
            stored = [name for name in own if name in file.names]
            if not span:
                return None
            if new := [name for name in stored if (span, name) not in self._heads]:
                series = next(pieces(file, new, [span], self._use.rows))
                self._heads |= {(span, name): one for name, one in zip(new, series, strict=True)}
        return parquet_chunk(file, span, {name: self._heads[span, name] for name in stored}).select(own)

    def _chunks(self, path: Path, names: list[str]) -> Iterator[Table]:
        use = self._use
        with self._file(path) as file:
            own, spans = dict(zip(names, spellings(file, names), strict=True)), cut(file, use.rows)
            if not spans:
                return
            stored = [name for name in dict.fromkeys(own.values()) if name in file.names]
            kept = {own[name] for name in (*use.design, *use.categorical) if name in own}
            fresh = [name for name in stored if (path, spans[-1], name) not in self._spool]
            # The pass that reads most of the file brings it into the system's cache.
            hashes = set(use.covariates) <= set(names)
            read = pieces(file, fresh, spans, use.rows) if fresh else repeat([])
            for span, series in zip(spans, read, strict=False):
                held = {name: file.decoded(one) for name, one in zip(fresh, series, strict=True)}
                for name in stored:
                    if name not in held:
                        held[name] = self._recall((path, span, name))
                    elif name in kept:
                        self._keep((path, span, name), held[name])
                series.clear()
                if hashes:
                    self._digest(path, span.stop / file.rows)
                chunk = parquet_chunk(file, span, held).select(own.values())
                self._refuse_other_units(chunk, file)
                yield chunk

    def _keep(self, key: tuple, values: Any) -> None:
        if key in self._spool:  # from a pass that ended early
            return
        if isinstance(values, Numbered):
            self._spool.put((*key, "texts"), values.texts)
            values = values.codes
        self._spool.put(key, values)

    def _recall(self, key: tuple) -> Any:
        values, texts = self._spool.get(key), (*key, "texts")
        return Numbered(values, self._spool.get(texts)) if texts in self._spool else values

    def _digest(self, path: Path, share: float) -> str:
        return self._digests.setdefault(path, _Digest(path)).up_to(share)


class _Digest:
    """A file's hash, which keeps pace with a pass over the file."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._done = path, path.stat().st_size, 0
        self._hash, self._lock = xxhash.xxh3_128(), threading.Lock()

    def up_to(self, share: float) -> str:
        with self._lock:  # the checksum may be asked for during a pass
            if self._done < share * self._size:
                block = memoryview(bytearray(_HASHED_AT_ONCE))
                with self._path.open("rb", buffering=0) as file:
                    file.seek(self._done)
                    while self._done < share * self._size and (count := file.readinto(block)):
                        self._hash.update(block[:count])
                        self._done += count
            return self._hash.hexdigest()


def copies(paths: Sequence[Path]) -> Iterator[str]:
    """A warning for files that are the same, unless the names of their folders tell their rows apart."""
    seen: dict[Any, Path] = {}
    for path in filter(Path.is_file, paths if len(paths) > 1 else ()):
        place = tuple(part for part in path.parent.parts if "=" in part)
        first = seen.setdefault((fingerprint(path), place), path)
        if first != path and parquet_rows(path) >= _FEWEST_COPIED_ROWS:
            yield f"{path} is a copy of {first}, so its rows count twice. Leave one of them out."
            return
