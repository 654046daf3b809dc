"""Means and standard deviations of long columns: one pass, any magnitude, and mergeable."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpn._table.blocks import as_matrix, block_rows, blocks, in_parallel

_BLOCK_ROWS, _RUN = 2**17, 1024


class Moments(NamedTuple):
    """Of the values that are not missing. The deviation replaces a sum of squares, which may overflow."""

    rows: int
    mean: float
    deviation: float


def moments(arrays: Sequence[np.ndarray], n: int) -> list[Moments]:
    """Each array's moments. An infinite value gives a mean that is not finite."""
    if not n or not arrays:
        return [Moments(0, 0.0, 0.0)] * len(arrays)
    matrix = as_matrix(arrays)
    size = _BLOCK_ROWS if matrix is None else 4 * block_rows(len(arrays), matrix)
    groups = arrays if matrix is None else [matrix]
    types = [np.float32 if own.dtype == np.float32 and n > _BLOCK_ROWS else np.float64 for own in groups]

    def work(share: range) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [
                np.hstack([_sums(own[rows], dtype) for own, dtype in zip(groups, types, strict=True)])
                for rows in blocks(share, size)
            ]

    parts = [part for share in in_parallel(work, n, len(arrays), size) for part in share]
    with np.errstate(all="ignore"):
        means, squares = np.sum(parts, axis=0) / n
        variances = squares - means**2
        # Raw sums are good enough unless values are missing, extreme, or far from zero for their spread.
        reliable = np.isfinite(variances) & (variances > 1e-4 * squares) & (variances > 1e-30)
    return [
        Moments(n, float(means[j]), math.sqrt(variances[j])) if reliable[j] else _careful(array)
        for j, array in enumerate(arrays)
    ]


def counted_moments(array: np.ndarray, frequency: np.ndarray) -> Moments:
    """The moments of an array whose values each occur so many times."""
    known = ~np.isnan(array) & (frequency > 0)
    values, counts = np.asarray(array[known], np.float64), frequency[known]
    scale = float(np.abs(values).max(initial=0))
    if not 0 < scale < math.inf or values.min() == values.max():
        return Moments(int(counts.sum()), float(values[np.abs(values).argmax()]) if scale else 0.0, 0.0)
    mean = float(np.average(values / scale, weights=counts))
    variance = np.average((values / scale - mean) ** 2, weights=counts)
    return Moments(int(counts.sum()), scale * mean, scale * math.sqrt(variance))


def _sums(values: np.ndarray, dtype: type) -> np.ndarray:
    """Of a column or of a matrix's columns, and of their squares. Only short runs are added in `dtype`."""
    block: np.ndarray = np.ascontiguousarray(values, dtype)
    run = math.gcd(len(values), _RUN)
    if block.ndim == 1:
        runs = block.reshape(-1, run)
        sums = np.vecdot(runs, np.ones(run, dtype)), np.vecdot(runs, runs)
    else:
        runs = block.reshape(math.gcd(run, 64), -1)  # NumPy is slow along short rows
        sums = np.einsum("ij->j", runs), np.einsum("ij,ij->j", runs, runs)
    return np.array([np.einsum("ij->j", own.reshape(-1, block[0].size), dtype=np.float64) for own in sums])


def _careful(array: np.ndarray) -> Moments:
    parts = []
    for rows in blocks(range(len(array)), 2**16):
        block = np.asarray(array[rows], np.float64)
        if math.isnan(block.max()):
            block = block[~np.isnan(block)]
        if not len(block):
            continue
        low, high = float(block.min()), float(block.max())
        if math.isinf(low) or math.isinf(high):
            return Moments(len(array), math.inf, 0.0)
        middle, radius = low / 2 + high / 2, high / 2 - low / 2
        if radius == 0:
            parts.append(Moments(len(block), low, 0.0))
        else:
            block = (block - middle) / radius
            parts.append(
                Moments(len(block), middle + radius * float(block.mean()), radius * float(block.std()))
            )
    return merge_moments(parts)


def merge_moments(parts: Iterable[Moments]) -> Moments:
    """The moments of all the parts' values together. Equal constants give a deviation of exactly zero."""
    total = Moments(0, 0.0, 0.0)
    for part in parts:
        if not total.rows or not part.rows:
            total = part if part.rows else total
            continue
        rows = total.rows + part.rows
        old, new = total.rows / rows, part.rows / rows
        half_gap = part.mean / 2 - total.mean / 2  # the whole gap may overflow
        deviation = math.hypot(
            total.deviation * math.sqrt(old),
            part.deviation * math.sqrt(new),
            half_gap * (2 * math.sqrt(old * new)),
        )
        total = Moments(rows, total.mean + half_gap * new + half_gap * new, deviation)
    return total
