"""Guards around calls into polars' native code, whose failures must reach the user as one plain sentence."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jaxpn._errors import InputError

_STDERR = 2  # the file descriptor
_PANIC = re.compile(rb"\n?thread '.*panicked at", re.S)
# Signs that a message speaks of a library's source code, and not of the user's file.
_INTERNAL_DETAIL = r"panick|unwrap\(|assertion|backtrace|::|\.rs\b|\w\(\w+\(|\w \{ \w+:"
_MAX_REASON_LENGTH = 200  # characters: a reason must fit inside a sentence


class _StderrHold:
    """A context that holds back standard error, where Rust prints a panic before Python can catch it.

    It may be nested, and entered by several threads. What was written before a panic, or without one, is
    passed on when the last of them leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._redirection: tuple[int, IO[bytes]] | None = None  # the real descriptor, and its stand-in

    def __enter__(self) -> None:
        with self._lock, suppress(OSError):  # there may be no standard error, or nowhere to hold it
            self._n_users += 1
            if self._n_users == 1 and sys.__stderr__ is not None:
                held_output = tempfile.TemporaryFile(buffering=0)
                self._redirection = os.dup(_STDERR), held_output
                os.dup2(held_output.fileno(), _STDERR)

    def __exit__(self, *_: object) -> None:
        with self._lock, suppress(OSError):
            self._n_users -= 1
            if self._n_users == 0 and self._redirection:
                real_descriptor, held_output = self._redirection
                self._redirection = None
                os.dup2(real_descriptor, _STDERR)
                with held_output, open(real_descriptor, "wb") as real_stderr:
                    held_output.seek(0)
                    before_panic = _PANIC.split(held_output.read(), maxsplit=1)[0]
                    real_stderr.write(before_panic)


hold_stderr = _StderrHold()


def readable_reason(message: str) -> str:
    """Return the first line of a library's message in brackets, or "" if it would tell a user nothing."""
    first_line = message.strip().partition("\n")[0]
    reason = " ".join(first_line.split())[:_MAX_REASON_LENGTH]
    if not reason or not reason.isprintable() or re.search(_INTERNAL_DETAIL, reason, re.I):
        return ""
    return f" ({reason})"


@contextmanager
def damage_reported(
    name: str | Path, format: str = "Parquet", also: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Turn a failure of polars or of the file system into an InputError that says `name` cannot be read.

    `also` lists further errors to catch, such as those of our own parsing. Their text is not shown, since it
    would tell the user nothing.
    """
    import polars as pl

    with_reason = (pl.exceptions.PolarsError, OSError, UnicodeError)
    caught: tuple[type[BaseException], ...] = (*with_reason, pl.exceptions.PanicException, *also)
    try:
        with hold_stderr:
            yield
    except InputError:
        raise
    except caught as error:
        reason = readable_reason(str(error)) if isinstance(error, with_reason) else ""
        raise InputError(
            f"{name} cannot be read as {format}{reason}. "
            "It may be damaged, cut short or of a type that is not supported: export it again."
        ) from None
