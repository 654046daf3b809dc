"""Work on long columns in pieces that stay in the cache, on a few threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_MAX_THREADS = 8  # memory bandwidth is used up by then
_CELLS_PER_THREAD = 2**20


def blocks(rows: range, size: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, size):
        yield slice(start, min(start + size, rows.stop))


def block_rows(width: int, matrix: np.ndarray | None) -> int:
    """A number of rows that is small enough for the cache and large enough to hide Python's overhead.

    Columns that are not one `matrix` cost a call each, so they get more rows.
    """
    rows = max(1024, 2**16 // max(width, 1) // 1024 * 1024)
    return rows if matrix is not None else max(rows, min(2**14, 8 * rows))


def in_parallel(work: Callable[[range], T], n: int, width: int, size: int) -> list[T]:
    """`work` applied to consecutive shares of n rows. NumPy releases the interpreter lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = max(1, min(cores, _MAX_THREADS, n * width // _CELLS_PER_THREAD))
    # Shares end where blocks of `size` rows do, so that sums do not depend on the number of threads.
    edges = [n * i // threads // size * size for i in range(threads)] + [n]
    first, *others = (range(start, stop) for start, stop in pairwise(edges))
    if not others:
        return [work(first)]
    with ThreadPoolExecutor(len(others)) as pool:
        results = pool.map(work, others)
        return [work(first), *results]


def as_matrix(arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """A view of the matrix that the arrays are adjacent columns of, if they are. Its rows read faster."""
    if len(arrays) < 2 or arrays[0].base is None:
        return None
    first = arrays[0]
    for position, array in enumerate(arrays):
        alike = array.base is first.base and array.dtype == first.dtype and array.strides == first.strides
        if not alike or array.ctypes.data != first.ctypes.data + position * first.itemsize:
            return None
    shape, strides = (len(first), len(arrays)), (first.strides[0], first.itemsize)
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)


def aligned_zeros(rows: int, width: int, dtype: np.typing.DTypeLike) -> np.ndarray:
    """Zeros that start on a 64-byte boundary, which JAX can use without a copy."""
    size = rows * width * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(rows, width)
