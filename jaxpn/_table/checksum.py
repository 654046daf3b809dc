"""A fast hash of column values that does not depend on their type or their layout in memory."""

import json
from collections.abc import Sequence

import numpy as np
import xxhash

from jaxpn._table.blocks import as_matrix, blocks
from jaxpn._table.column import EXACT_FLOATS, Column
from jaxpn._table.spelling import order

_BLOCK_ROWS = 2048  # part of the hash's definition


def checksum(columns: Sequence[Column], n: int) -> str:
    digest, arrays = xxhash.xxh3_128(), []
    for column in columns:
        array, legend = _canonical(column)
        digest.update(json.dumps([column.kind, sorted(column.labels.items()), legend]).encode())
        arrays.append(array)
    # The last columns, the covariates, are often one matrix, which is quicker to read as a whole.
    tails = ((first, as_matrix(arrays[first:])) for first in range(min(len(arrays), 10)))
    first, matrix = next((tail for tail in tails if tail[1] is not None), (len(arrays), None))
    for rows in blocks(range(n), _BLOCK_ROWS):
        block = np.empty((len(arrays), rows.stop - rows.start), "<f8")
        for j, array in enumerate(arrays[:first]):
            block[j] = array[rows]
        if matrix is not None:
            block[first:] = matrix[rows].T
        if np.isnan(block.max(initial=0)):  # NaN has many bit patterns
            block[np.isnan(block)] = np.nan
        digest.update(block.data)
    return "xxh3:" + digest.hexdigest()


def _canonical(column: Column) -> tuple[np.ndarray, list]:
    data = column.data
    long = data.dtype.kind in "iu" and data.itemsize == 8 and len(data) > 0
    if column.kind != "text" and not (long and max(-int(data.min()), int(data.max())) > EXACT_FLOATS):
        return column.numeric, []
    codes, values = column.factorize()
    keys = [order(value, column.exact) for value in values]
    legend = sorted(set(keys))
    rank = {value: i for i, value in enumerate(legend)}
    return np.array([rank[own] for own in keys] + [-1], np.int32)[codes], legend
