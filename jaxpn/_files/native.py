"""Calls into polars' native code, whose crashes must reach the user as one plain sentence."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from jaxpn._errors import InputError

_PANIC = re.compile(rb"\n?thread '.*panicked at", re.S)


class _HeldErrors:
    """Holds back standard error, where Rust prints a panic before Python can catch it.

    What was written before a panic, or without one, is passed on when the last thread leaves.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._held: tuple[int, IO[bytes]] | None = None

    def __enter__(self) -> None:
        with self._lock, suppress(OSError):  # there may be no standard error, or nowhere to hold it
            self._users += 1
            if self._users == 1 and sys.__stderr__ is not None:
                file = tempfile.TemporaryFile(buffering=0)
                self._held = os.dup(2), file
                os.dup2(file.fileno(), 2)

    def __exit__(self, *_: object) -> None:
        with self._lock, suppress(OSError):
            self._users -= 1
            if self._users == 0 and self._held:
                (real, file), self._held = self._held, None
                os.dup2(real, 2)
                with file, open(real, "wb") as out:
                    file.seek(0)
                    out.write(_PANIC.split(file.read(), maxsplit=1)[0])


quietly = _HeldErrors()


def plain_reason(message: str) -> str:
    """The first line of a library's message in brackets, or nothing if it speaks of the library's code."""
    line = " ".join(message.strip().partition("\n")[0].split())[:200]
    internal = re.search(r"panick|unwrap\(|assertion|backtrace|::|\.rs\b|\w\(\w+\(|\w \{ \w+:", line, re.I)
    return f" ({line})" if line.isprintable() and line and not internal else ""


@contextmanager
def damage_reported(
    name: Any, format: str = "Parquet", also: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """`also` are the errors of our own parsing, whose text would tell the user nothing."""
    import polars as pl

    explained = (pl.exceptions.PolarsError, OSError, UnicodeError)
    caught: tuple[type[BaseException], ...] = (*explained, pl.exceptions.PanicException, *also)
    try:
        with quietly:
            yield
    except InputError:
        raise
    except caught as error:
        reason = plain_reason(str(error)) if isinstance(error, explained) else ""
        raise InputError(
            f"{name} cannot be read as {format}{reason}. "
            "It may be damaged, cut short or of a type that is not supported: export it again."
        ) from None
