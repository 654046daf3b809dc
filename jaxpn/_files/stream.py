"""The interface of files that are read a chunk at a time, as often as an analysis needs."""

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

_FINGERPRINT_BYTES = 2**16  # from each end of a file: little enough to read again after every chunk


class Use(NamedTuple):
    """How an analysis will use a stream's columns, which are named in the header's spelling."""

    design: Sequence[str]  # asked for often, and in any way: as codes, or for some rows alone
    covariates: Sequence[str]  # the other columns, asked for twice
    categorical: Sequence[str]  # those of the covariates that may be asked for as codes too
    rows: int  # in a chunk, at most
    asks: Mapping[str, Ask] | None = None  # what is declared of the columns, if more than the header knows
    narrowed: bool = True  # some rows will be read as if there were no others


class Stream(ABC):
    """Data that is read in chunks, which are the same in every pass, whichever columns are asked for.

    Attributes:
        paths: the files that this host reads. They may be narrowed down before `begin`.
        header: a table with the columns and no rows.
    """

    header: Table

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        self._versions = {path: _version(path) for path in paths}

    @abstractmethod
    def begin(self, use: Use) -> Table | None:
        """Prepare for `chunks` and return None, or return the whole table if it does not suit streaming."""

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        """Return one pass over the named columns, which must be among those given to `begin`."""

    @abstractmethod
    def head(self, names: Sequence[str], rows: int) -> Table | None:
        """Return any columns for about so many first rows, or None if there are no rows."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Return the file's name, format, checksum and reading options."""

    def marks(self) -> list[str]:
        """Return a fingerprint of each file that has rows. Equal files have equal fingerprints."""
        return [fingerprint(path) for path in self.paths]

    def _read_unchanged(self, path: Path, read: Callable[[], T]) -> T:
        """Return `read()`, but raise an InputError if the file has changed since it was opened.

        Each pass must see the same rows. A change also replaces any error from `read`, as its likely cause.
        """
        try:
            return read()
        finally:
            if _version(path) != self._versions[path]:
                raise InputError(
                    f"{path} changed while it was being read. Wait until it is written, or analyse a copy."
                ) from None


def prefetch(items: Iterator[T]) -> Generator[T, None, None]:
    """Yield the same items and errors, while a thread works out the next item in advance."""
    exhausted: Any = object()
    try:
        with ThreadPoolExecutor(1, "jaxpn-read") as thread:
            upcoming = thread.submit(next, items, exhausted)
            while (item := upcoming.result()) is not exhausted:
                upcoming = thread.submit(next, items, exhausted)
                yield item
                del item  # or three items would be held at once
    finally:
        if isinstance(items, Generator):
            items.close()


def fingerprint(path: Path) -> str:
    """Return a hash of a file's size and its two ends. A Parquet footer holds statistics of every column."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        head = file.read(_FINGERPRINT_BYTES)
        file.seek(max(size - _FINGERPRINT_BYTES, 0))
        tail = file.read()
    return xxhash.xxh3_128(str(size).encode() + head + tail).hexdigest()


def _version(path: Path) -> tuple[int, int, str] | None:
    """Return a file's size, time of last change and fingerprint, or None if it cannot be read."""
    try:
        return path.stat().st_size, path.stat().st_mtime_ns, fingerprint(path)
    except OSError:
        return None
