"""A fast hash of column values that does not depend on their type or their layout in memory."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xxhash

from jaxpn._table.blocks import as_matrix, blocks
from jaxpn._table.column import Column, has_large_integers
from jaxpn._table.spelling import Value, order

if TYPE_CHECKING:
    from jaxtyping import Shaped

_BLOCK_ROWS = 2048  # part of the hash's definition
_MATRIX_STARTS_TRIED = 10  # only a few columns, such as the treatment and the outcome, precede the covariates


def checksum(columns: Sequence[Column], n: int) -> str:
    """Return the 128-bit XXH3 hash of columns of n rows.

    It covers each column's kind, labels and legend, and then the values as little-endian float64: block by
    block, and within a block column by column.
    """
    digest = xxhash.xxh3_128()
    arrays = []
    for column in columns:
        array, legend = _numbers_and_legend(column)
        digest.update(json.dumps([column.kind, sorted(column.labels.items()), legend]).encode())
        arrays.append(array)

    matrix_start, matrix = _trailing_matrix(arrays)
    for rows in blocks(range(n), _BLOCK_ROWS):
        block = np.empty((len(arrays), rows.stop - rows.start), "<f8")
        for position, array in enumerate(arrays[:matrix_start]):
            block[position] = array[rows]
        if matrix is not None:
            block[matrix_start:] = matrix[rows].T
        if np.isnan(block.max(initial=0)):
            block[np.isnan(block)] = np.nan  # NaN has many bit patterns
        digest.update(block.data)
    return "xxh3:" + digest.hexdigest()


def _trailing_matrix(
    arrays: list[Shaped[np.ndarray, " n"]],
) -> tuple[int, Shaped[np.ndarray, "n column"] | None]:
    """Return the position from which the arrays are one matrix, and that matrix; or their number and None.

    The last columns, the covariates, are often one matrix, which is quicker to read as a whole.
    """
    for start in range(min(len(arrays), _MATRIX_STARTS_TRIED)):
        matrix = as_matrix(arrays[start:])
        if matrix is not None:
            return start, matrix
    return len(arrays), None


def _numbers_and_legend(column: Column) -> tuple[Shaped[np.ndarray, " n"], list[tuple[bool, Value]]]:
    """Return the numbers that stand for the column in the hash, and the legend that explains them.

    Most numbers stand for themselves, with an empty legend. Text, and integers that would collide as floats,
    are replaced by their index in the legend, which holds the sort keys of the distinct values in order.
    """
    data = column.data
    if column.kind != "text":
        may_collide = data.itemsize == 8 and len(data) > 0 and has_large_integers(data)
        if not may_collide:
            return column.numeric, []
    codes, values = column.factorize()
    sort_keys = [order(value, column.exact) for value in values]
    legend = sorted(set(sort_keys))
    rank_of = {sort_key: rank for rank, sort_key in enumerate(legend)}
    ranks = [rank_of[sort_key] for sort_key in sort_keys]
    return np.array([*ranks, -1], np.int32)[codes], legend
