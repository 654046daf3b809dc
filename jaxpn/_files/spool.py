"""Series set aside on disk, so that a later pass need not decode them again."""

import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.frames import is_plain

_Unpack = Callable[[np.ndarray], Any]


class Spool:
    """One temporary file without a name, which goes with this object. Threads may share it."""

    def __init__(self) -> None:
        self._lock, self._end = threading.Lock(), 0
        self._places: dict[Hashable, tuple[int, int, _Unpack]] = {}
        with _disk_reported():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def put(self, key: Hashable, values: Any) -> None:
        """Takes a polars series, or a flat NumPy array of numbers."""
        packed, unpack = _pack_array(values) if isinstance(values, np.ndarray) else _pack_series(values)
        with self._lock, _disk_reported():
            self._file.seek(self._end)
            done = 0
            while done < len(packed):
                done += self._file.write(packed[done:].data)
            self._places[key] = self._end, done, unpack
            self._end += done

    def get(self, key: Hashable) -> Any:
        """What was put, with its name, type and nulls."""
        start, size, unpack = self._places[key]
        packed, done = np.empty(size, np.uint8), 0
        with self._lock, _disk_reported():
            self._file.seek(start)
            while done < size:
                if not (count := self._file.readinto(packed[done:].data)):
                    raise OSError("it was cut short")
                done += count
        return unpack(packed)


@contextmanager
def _disk_reported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"A temporary file in {tempfile.tempdir or 'the usual folders'} cannot hold the streamed columns "
            f"({error.strerror or error}). Free some space there, or set TMPDIR to a folder that has room."
        ) from None


def _pack_series(series: Any) -> tuple[np.ndarray, _Unpack]:
    """Bytes, and the way back, which must not hold on to the series."""
    import polars as pl

    if is_plain(series):
        name, (packed, unpack) = series.name, _pack_array(series.to_numpy())
        return packed, lambda packed: pl.Series(name, unpack(packed))
    out = io.BytesIO()
    series.to_frame().write_ipc(out, compression="lz4")
    return np.frombuffer(out.getbuffer(), np.uint8), lambda packed: pl.read_ipc(packed.tobytes()).to_series()


def _pack_array(values: np.ndarray) -> tuple[np.ndarray, _Unpack]:
    """Whole numbers take a bit each if they are 0 or 1, and else the fewest bytes that hold them."""
    n, dtype, stored = len(values), values.dtype, values.dtype
    if dtype.kind != "f" and n:
        low, high = int(values.min()), int(values.max())
        if low >= 0 and high <= 1:
            bits = np.packbits(values if dtype.itemsize == 1 else values.astype(bool))
            byte = dtype if dtype.itemsize == 1 else np.dtype(np.uint8)
            return bits, lambda packed: np.unpackbits(packed, count=n).view(byte).astype(dtype, copy=False)
        types = (np.iinfo(own) for own in ("u1", "i1", "u2", "i2", "u4", "i4"))
        stored = next((own.dtype for own in types if own.min <= low and high <= own.max), dtype)
    packed = np.ascontiguousarray(values, stored).view(np.uint8)
    return packed, lambda packed: packed.view(stored).astype(dtype, copy=False)
