"""Files that are read a chunk at a time, as often as an analysis needs."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xxhash

from jaxpn._errors import InputError
from jaxpn._table.asking import Ask
from jaxpn._table.table import Table

T = TypeVar("T")


class Use(NamedTuple):
    """The columns that will be asked for, in the header's spelling."""

    design: Sequence[str]  # asked for often, and in any way: as codes, or for some rows alone
    covariates: Sequence[str]  # the others, asked for twice
    categorical: Sequence[str]  # those of the covariates that may be asked for as codes too
    rows: int  # in a chunk, at most
    asks: Mapping[str, Ask] | None = None  # what is declared of the columns, if more than the header knows
    narrowed: bool = True  # some rows will be read as if there were no others


class Stream(ABC):
    """Its chunks are the same in every pass, whichever columns are asked for.

    Attributes:
        paths: the files that this host reads. They may be narrowed down before `begin`.
        header: the columns, with no rows.
    """

    header: Table

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        self._versions = {path: _version(path) for path in paths}

    @abstractmethod
    def begin(self, use: Use) -> Table | None:
        """Get ready for `chunks`. Data that turns out not to suit streaming is returned whole instead."""

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        """One pass over columns that are in use."""

    @abstractmethod
    def head(self, names: Sequence[str], rows: int) -> Table | None:
        """Any columns of about so many first rows, if there are rows."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The file's name, format, checksum and reading options."""

    def marks(self) -> list[str]:
        """One for each file that has rows. Equal files have equal marks."""
        return list(map(fingerprint, self.paths))

    def _unchanged(self, path: Path, read: Callable[[], T]) -> T:
        """What `read` gives, if the file is still as it was opened. Each pass must see the same rows."""
        try:
            return read()
        finally:
            if _version(path) != self._versions[path]:
                raise InputError(
                    f"{path} changed while it was being read. Wait until it is written, or analyse a copy."
                ) from None


def ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items and errors. A thread works out the next one while the last one is in use."""
    end: Any = object()
    try:
        with ThreadPoolExecutor(1, "jaxpn-read") as thread:
            coming = thread.submit(next, items, end)
            while (item := coming.result()) is not end:
                coming = thread.submit(next, items, end)
                yield item
                del item  # or three would be held at once
    finally:
        if isinstance(items, Generator):
            items.close()


def _version(path: Path) -> tuple[int, int, str] | None:
    try:
        return path.stat().st_size, path.stat().st_mtime_ns, fingerprint(path)
    except OSError:
        return None


def fingerprint(path: Path) -> str:
    """Of a file's size and ends: a Parquet footer holds the statistics of every column."""
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(2**16)
        file.seek(max(size - 2**16, 0))
        return xxhash.xxh3_128(f"{size}".encode() + head + file.read()).hexdigest()
