"""Series set aside on disk, so that a later pass need not decode them again."""

import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._errors import InputError

if TYPE_CHECKING:
    import polars as pl

_Unpack = Callable[[np.ndarray], "pl.Series"]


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

    def put(self, key: Hashable, series: "pl.Series") -> None:
        packed, unpack = _pack(series)
        with self._lock, _disk_reported():
            self._file.seek(self._end)
            done = 0
            while done < len(packed):
                done += self._file.write(packed[done:].data)
            self._places[key] = self._end, done, unpack
            self._end += done

    def get(self, key: Hashable) -> "pl.Series":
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


def _pack(series: "pl.Series") -> tuple[np.ndarray, _Unpack]:
    """Bytes, and the way back, which must not hold on to the series."""
    import polars as pl

    whole = series.dtype == pl.Boolean or series.dtype.is_integer()
    plain = series.dtype in (pl.Float32, pl.Float64) or (
        whole and series.dtype not in (pl.Int128, pl.UInt128)
    )
    if not plain or series.null_count() or series.is_empty():
        out = io.BytesIO()
        series.to_frame().write_ipc(out, compression="lz4")
        return np.frombuffer(out.getbuffer(), np.uint8), _from_ipc
    values = series.to_numpy()
    stored = values.dtype
    if whole:
        low, high = int(values.min()), int(values.max())
        if low >= 0 and high <= 1:
            bits = np.packbits(values if values.itemsize == 1 else values.astype(bool))
            return bits, partial(_from_bits, series.name, values.dtype, len(values))
        narrow = (np.dtype(own) for own in ("u1", "i1", "u2", "i2", "u4", "i4"))
        stored = next(
            (own for own in narrow if np.iinfo(own).min <= low and high <= np.iinfo(own).max), stored
        )
    packed = np.ascontiguousarray(values, stored).view(np.uint8)
    return packed, partial(_from_numbers, series.name, values.dtype, stored)


def _from_ipc(packed: np.ndarray) -> "pl.Series":
    import polars as pl

    return pl.read_ipc(packed.tobytes()).to_series()


def _from_bits(name: str, dtype: np.dtype, n: int, packed: np.ndarray) -> "pl.Series":
    return _from_numbers(
        name, dtype, dtype if dtype.itemsize == 1 else np.uint8, np.unpackbits(packed, count=n)
    )


def _from_numbers(name: str, dtype: np.dtype, stored: Any, packed: np.ndarray) -> "pl.Series":
    import polars as pl

    return pl.Series(name, packed.view(stored).astype(dtype, copy=False))
