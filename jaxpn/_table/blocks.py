"""Work on long columns in blocks of rows that stay in the processor's cache, on a few threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Shaped

T = TypeVar("T")

_MAX_THREADS = 8  # memory bandwidth is used up by then
_CELLS_PER_THREAD = 2**20  # less work does not repay starting a thread
_CELLS_PER_BLOCK = 2**16  # half a megabyte of float64, which fits in the cache
_ROW_STEP = 1024  # a block has a multiple of this many rows, which hides Python's overhead
# Columns that are not one matrix cost a call each. Their blocks are so many times as long, up to this length.
_SEPARATE_COLUMNS_FACTOR = 8
_SEPARATE_COLUMNS_ROWS = 2**14
_ALIGNMENT = 64  # bytes; JAX uses an array that starts on such a boundary without copying it


def blocks(rows: range, size: int) -> Iterator[slice]:
    """Yield consecutive slices of `size` rows that cover `rows`. The last may be shorter."""
    for start in range(rows.start, rows.stop, size):
        yield slice(start, min(start + size, rows.stop))


def block_rows(width: int, matrix: Shaped[np.ndarray, "n column"] | None) -> int:
    """Return a number of rows that is small enough for the cache and large enough to hide Python's overhead.

    `width` is the number of columns, and `matrix` is what `as_matrix` returned for them.
    """
    rows_in_cache = _CELLS_PER_BLOCK // max(width, 1)
    rows = max(_ROW_STEP, rows_in_cache // _ROW_STEP * _ROW_STEP)
    if matrix is not None:
        return rows
    return max(rows, min(_SEPARATE_COLUMNS_ROWS, _SEPARATE_COLUMNS_FACTOR * rows))


def in_parallel(work: Callable[[range], T], n: int, width: int, size: int) -> list[T]:
    """Return the results of `work` on consecutive shares of n rows of `width` columns, in order.

    Each share has a thread, which helps because NumPy releases the interpreter lock. Shares end where blocks
    of `size` rows do, so that sums over blocks do not depend on the number of threads.
    """
    threads = max(1, min(_usable_cores(), _MAX_THREADS, n * width // _CELLS_PER_THREAD))
    starts = [(n * thread // threads) // size * size for thread in range(threads)]
    first_share, *other_shares = (range(start, stop) for start, stop in pairwise([*starts, n]))
    if not other_shares:
        return [work(first_share)]
    with ThreadPoolExecutor(len(other_shares)) as pool:
        other_results = pool.map(work, other_shares)
        return [work(first_share), *other_results]


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def as_matrix(arrays: Sequence[Shaped[np.ndarray, " n"]]) -> Shaped[np.ndarray, "n column"] | None:
    """Return a read-only view of the matrix whose adjacent columns the arrays are, or None if there is none.

    The rows of such a matrix are faster to read than its columns one by one.
    """
    if len(arrays) < 2 or arrays[0].base is None:
        return None
    first = arrays[0]
    for position, array in enumerate(arrays):
        if array.base is not first.base or array.dtype != first.dtype or array.strides != first.strides:
            return None
        if array.ctypes.data != first.ctypes.data + position * first.itemsize:
            return None
    return np.lib.stride_tricks.as_strided(
        first,
        shape=(len(first), len(arrays)),
        strides=(first.strides[0], first.itemsize),
        writeable=False,
    )


def aligned_zeros(rows: int, width: int, dtype: np.typing.DTypeLike) -> Shaped[np.ndarray, "n column"]:
    """Return a matrix of zeros that starts on a 64-byte boundary, which JAX can use without a copy."""
    byte_count = rows * width * np.dtype(dtype).itemsize
    memory = np.zeros(byte_count + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + byte_count].view(dtype).reshape(rows, width)
