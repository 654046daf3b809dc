"""Series set aside on disk, so that a later pass need not decode them again.

The axis `n` counts the values of a series, and `byte` the bytes in which they are stored.
"""

from __future__ import annotations

import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.frames import fits_numpy

if TYPE_CHECKING:
    import polars as pl
    from jaxtyping import Shaped, UInt8

_Unpack = Callable[[np.ndarray], Any]  # from stored bytes back to the values; it must not hold on to them
_NARROW_INTEGER_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32")


class _Entry(NamedTuple):
    """Where some values lie in the file, and how to restore them."""

    start: int
    size: int
    unpack: _Unpack


class Spool:
    """A store of series in one temporary file without a name, which goes with it. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._end = 0
        self._entries: dict[Hashable, _Entry] = {}
        with _disk_errors_reported():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def put(self, key: Hashable, values: pl.Series | Shaped[np.ndarray, " n"]) -> None:
        """Store a polars series, or a flat NumPy array of numbers, under this key."""
        packed, unpack = _pack_array(values) if isinstance(values, np.ndarray) else _pack_series(values)
        with self._lock, _disk_errors_reported():
            self._file.seek(self._end)
            n_written = 0
            while n_written < len(packed):  # an unbuffered file may take only a part at a time
                n_written += self._file.write(packed[n_written:].data)
            self._entries[key] = _Entry(start=self._end, size=n_written, unpack=unpack)
            self._end += n_written

    def get(self, key: Hashable) -> Any:
        """Return the series or array that was stored under this key, with its name, type and nulls."""
        entry = self._entries[key]
        packed = np.empty(entry.size, np.uint8)
        with self._lock, _disk_errors_reported():
            self._file.seek(entry.start)
            n_read = 0
            while n_read < entry.size:
                n_new = self._file.readinto(packed[n_read:].data)
                if not n_new:
                    raise OSError("it was cut short")
                n_read += n_new
        return entry.unpack(packed)


@contextmanager
def _disk_errors_reported() -> Iterator[None]:
    """Turn a failure of the temporary file into an InputError that says how to make room."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"A temporary file in {tempfile.tempdir or 'the usual folders'} cannot hold the streamed columns "
            f"({error.strerror or error}). Free some space there, or set TMPDIR to a folder that has room."
        ) from None


def _pack_series(series: pl.Series) -> tuple[UInt8[np.ndarray, " byte"], _Unpack]:
    """Return a series as bytes, and the function that restores it."""
    import polars as pl

    if fits_numpy(series):
        name = series.name
        packed, unpack_array = _pack_array(series.to_numpy())
        return packed, lambda stored: pl.Series(name, unpack_array(stored))
    buffer = io.BytesIO()
    series.to_frame().write_ipc(buffer, compression="lz4")
    packed = np.frombuffer(buffer.getbuffer(), np.uint8)
    return packed, lambda stored: pl.read_ipc(stored.tobytes()).to_series()


def _pack_array(values: Shaped[np.ndarray, " n"]) -> tuple[UInt8[np.ndarray, " byte"], _Unpack]:
    """Return an array as bytes, and the function that restores it.

    Whole numbers take a bit each if they are all 0 or 1, and otherwise the fewest bytes that hold them.
    """
    dtype = values.dtype
    stored_dtype = dtype
    if dtype.kind != "f" and len(values):
        low, high = int(values.min()), int(values.max())
        if low >= 0 and high <= 1:
            return _pack_bits(values)
        for narrow_type in _NARROW_INTEGER_TYPES:
            limits = np.iinfo(narrow_type)
            if limits.min <= low and high <= limits.max:
                stored_dtype = limits.dtype
                break
    packed = np.ascontiguousarray(values, stored_dtype).view(np.uint8)
    return packed, lambda stored: stored.view(stored_dtype).astype(dtype, copy=False)


def _pack_bits(values: Shaped[np.ndarray, " n"]) -> tuple[UInt8[np.ndarray, " byte"], _Unpack]:
    """Return zeros and ones as one bit each, and the function that restores them."""
    n_values = len(values)
    dtype = values.dtype
    is_one_byte = dtype.itemsize == 1  # such a type needs no copy on either way
    packed = np.packbits(values if is_one_byte else values.astype(bool))

    def unpack(stored: UInt8[np.ndarray, " byte"]) -> Shaped[np.ndarray, " n"]:
        bits = np.unpackbits(stored, count=n_values)
        return bits.view(dtype) if is_one_byte else bits.astype(dtype)

    return packed, unpack
