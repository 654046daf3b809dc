"""Means and standard deviations of long columns: one pass, any magnitude, and mergeable.

A standard deviation here has the divisor n. In shapes, the axis `power` holds the sum of the values and the
sum of their squares.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._table.blocks import as_matrix, block_rows, blocks, in_parallel

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped

_BLOCK_ROWS = 2**17  # of a single column; float32 columns with more rows are not converted to float64
_MATRIX_BLOCK_FACTOR = 4  # a matrix is summed in blocks of so many times its `block_rows`
_STABLE_BLOCK_ROWS = 2**16  # the stable method passes over a block several times, so it must fit in the cache
# So many values at most are added in a column's own precision, which keeps float32's rounding error small.
_COLUMN_RUN = 1024
_MATRIX_RUN = 64

# E[X²] - E[X]² is trusted if it is over this share of E[X²], so that cancellation costs at most four digits,
_SMALLEST_RELATIVE_VARIANCE = 1e-4
_SMALLEST_VARIANCE = 1e-30  # and over this, so that the squares have not underflowed in float32


class Moments(NamedTuple):
    """The number, mean and standard deviation of the values that are not missing.

    The deviation stands in for the usual sum of squares, which may overflow.
    """

    rows: int
    mean: float
    deviation: float


_NO_VALUES = Moments(rows=0, mean=0.0, deviation=0.0)


def moments(arrays: Sequence[Shaped[np.ndarray, " n"]], n: int) -> list[Moments]:
    """Return the moments of each array of n values. An infinite value gives a mean that is not finite.

    The variance is E[X²] - E[X]², which takes one pass. An array for which that is unreliable, because its
    values are missing, extreme, or far from zero for their spread, is read again by a stable method.
    """
    if not n or not arrays:
        return [_NO_VALUES] * len(arrays)
    block_sums = _block_sums(arrays, n)
    with np.errstate(all="ignore"):
        means, mean_squares = np.sum(block_sums, axis=0) / n
        variances = mean_squares - means**2
        is_reliable = (
            np.isfinite(variances)
            & (variances > _SMALLEST_RELATIVE_VARIANCE * mean_squares)
            & (variances > _SMALLEST_VARIANCE)
        )
    results = []
    for position, array in enumerate(arrays):
        if is_reliable[position]:
            results.append(Moments(n, float(means[position]), math.sqrt(variances[position])))
        else:
            results.append(_stable_moments(array))
    return results


def _block_sums(
    arrays: Sequence[Shaped[np.ndarray, " n"]], n: int
) -> list[Float[np.ndarray, "power column"]]:
    """Return the sums of the arrays' values and of their squares, for each block of rows in order."""
    matrix = as_matrix(arrays)
    if matrix is None:
        sources = arrays
        size = _BLOCK_ROWS
    else:
        sources = [matrix]
        size = _MATRIX_BLOCK_FACTOR * block_rows(len(arrays), matrix)

    def sum_block(source: Shaped[np.ndarray, "n ..."], rows: slice) -> Float[np.ndarray, "power column"]:
        stays_float32 = source.dtype == np.float32 and n > _BLOCK_ROWS
        return _power_sums(source[rows], np.float32 if stays_float32 else np.float64)

    def sum_share(share: range) -> list[Float[np.ndarray, "power column"]]:
        with np.errstate(all="ignore"):
            return [
                np.hstack([sum_block(source, rows) for source in sources]) for rows in blocks(share, size)
            ]

    shares = in_parallel(sum_share, n, len(arrays), size)
    return [sums for share in shares for sums in share]


def _power_sums(values: Shaped[np.ndarray, "n ..."], dtype: type) -> Float[np.ndarray, "power column"]:
    """Return the sums of the values and of their squares, for a column or for each column of a matrix.

    Only short runs of values are added in `dtype`. The sums of the runs are added in float64.
    """
    block: np.ndarray = np.ascontiguousarray(values, dtype)
    if block.ndim == 1:
        run_length = math.gcd(len(block), _COLUMN_RUN)
        runs = block.reshape(-1, run_length)
        run_sums = np.vecdot(runs, np.ones(run_length, dtype))
        run_squares = np.vecdot(runs, runs)
    else:
        # NumPy is slow along short rows, so the matrix is laid out as a few long ones, which are added.
        runs = block.reshape(math.gcd(len(block), _MATRIX_RUN), -1)
        run_sums = np.einsum("ij->j", runs)
        run_squares = np.einsum("ij,ij->j", runs, runs)
    width = block[0].size
    sums = np.einsum("ij->j", run_sums.reshape(-1, width), dtype=np.float64)
    squares = np.einsum("ij->j", run_squares.reshape(-1, width), dtype=np.float64)
    return np.array([sums, squares])


def _stable_moments(array: Shaped[np.ndarray, " n"]) -> Moments:
    """Return the moments of the values that are not NaN, without overflow or cancellation.

    Each block is mapped onto [-1, 1] before its moments are taken, and the blocks' moments are then merged.
    """
    parts = []
    for rows in blocks(range(len(array)), _STABLE_BLOCK_ROWS):
        block = np.asarray(array[rows], np.float64)
        if math.isnan(block.max()):
            block = block[~np.isnan(block)]
        if not len(block):
            continue
        lowest = float(block.min())
        highest = float(block.max())
        if math.isinf(lowest) or math.isinf(highest):
            return Moments(len(array), math.inf, 0.0)
        # The ends are halved first, because their sum or difference may overflow.
        midrange = lowest / 2 + highest / 2
        radius = highest / 2 - lowest / 2
        if radius == 0:
            parts.append(Moments(len(block), lowest, 0.0))
            continue
        block = (block - midrange) / radius
        mean = midrange + radius * float(block.mean())
        parts.append(Moments(len(block), mean, radius * float(block.std())))
    return merge_moments(parts)


def counted_moments(array: Shaped[np.ndarray, " n"], frequency: Int[np.ndarray, " n"]) -> Moments:
    """Return the frequency-weighted moments of an array, whose values each occur so many times."""
    is_present = ~np.isnan(array) & (frequency > 0)
    values = np.asarray(array[is_present], np.float64)
    counts = frequency[is_present]
    rows = int(counts.sum())
    scale = float(np.abs(values).max(initial=0))  # dividing by it keeps the squares from overflowing
    if scale == 0:
        return Moments(rows, 0.0, 0.0)
    if math.isinf(scale) or values.min() == values.max():
        # The mean is the infinite value, or exactly the constant.
        return Moments(rows, float(values[np.abs(values).argmax()]), 0.0)
    scaled_mean = float(np.average(values / scale, weights=counts))
    scaled_variance = np.average((values / scale - scaled_mean) ** 2, weights=counts)
    return Moments(rows, scale * scaled_mean, scale * math.sqrt(scaled_variance))


def merge_moments(parts: Iterable[Moments]) -> Moments:
    """Return the moments of all the parts' values together. Equal constants have a deviation of exactly 0."""
    total = _NO_VALUES
    for part in parts:
        if part.rows:
            total = _merge_pair(total, part) if total.rows else part
    return total


def _merge_pair(first: Moments, second: Moments) -> Moments:
    """Return the moments of two samples together, by the pairwise update (Chan, Golub and LeVeque 1983).

    If the samples hold shares p and q of the rows, and δ = m₂ - m₁ is the gap between their means, then the
    mean is m₁ + q δ and the variance is p s₁² + q s₂² + p q δ². `hypot` takes its root without overflow.
    """
    rows = first.rows + second.rows
    first_share = first.rows / rows
    second_share = second.rows / rows
    half_gap = second.mean / 2 - first.mean / 2  # the whole gap may overflow
    mean = first.mean + half_gap * second_share + half_gap * second_share
    deviation = math.hypot(
        first.deviation * math.sqrt(first_share),
        second.deviation * math.sqrt(second_share),
        half_gap * (2 * math.sqrt(first_share * second_share)),
    )
    return Moments(rows, mean, deviation)
