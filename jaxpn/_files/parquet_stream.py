"""Parquet files, a chunk at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xxhash

from jaxpn._files.parquet import parquet_chunks, parquet_names, parquet_rows
from jaxpn._files.stream import Stream, Use, fingerprint
from jaxpn._table.table import Table

_FEWEST_COPIED_ROWS = 10  # fewer may agree by chance


class ParquetStream(Stream):
    def __init__(self, paths: Sequence[Path], name: str) -> None:
        super().__init__(paths)
        self._name, self.header = name, parquet_names(paths[0])

    def begin(self, use: Use) -> None:
        self._use = use

    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        return self._read(names, self._use.rows)

    def head(self, names: Sequence[str], rows: int) -> Table | None:
        return next(self._read(names, rows), None)

    def _read(self, names: Sequence[str], rows: int) -> Iterator[Table]:
        for path in self.paths:
            chunks = parquet_chunks(path, names, rows)
            while (chunk := self._unchanged(path, partial(next, chunks, None))) is not None:
                yield chunk

    def identity(self) -> dict[str, Any]:
        digests = "".join(self._unchanged(path, partial(_digest, path)) for path in self.paths)
        checksum = "xxh3:" + xxhash.xxh3_128(digests.encode()).hexdigest()
        return {"file": self._name, "format": "parquet", "checksum": checksum}

    def marks(self) -> list[str]:
        return [fingerprint(path) for path in self.paths if parquet_rows(path)]


def copies(paths: Sequence[Path]) -> Iterator[str]:
    """A warning for files that are the same, unless the names of their folders tell their rows apart."""
    seen: dict[Any, Path] = {}
    for path in filter(Path.is_file, paths if len(paths) > 1 else ()):
        place = tuple(part for part in path.parent.parts if "=" in part)
        first = seen.setdefault((fingerprint(path), place), path)
        if first != path and parquet_rows(path) >= _FEWEST_COPIED_ROWS:
            yield f"{path} is a copy of {first}, so its rows count twice. Leave one of them out."
            return


def _digest(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()
