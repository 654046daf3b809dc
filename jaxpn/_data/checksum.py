"""A fast hash of column values that does not depend on their type or their layout in memory."""

import json
from collections.abc import Sequence

import numpy as np
import xxhash

from jaxpn._data.blocks import block_rows, blocks
from jaxpn._data.column import EXACT_FLOATS, Column
from jaxpn._data.spelling import order


def checksum(columns: Sequence[Column], n: int) -> str:
    hashes = [xxhash.xxh3_128() for _ in columns]
    arrays = []
    for column, digest in zip(columns, hashes, strict=True):
        array, legend = _canonical(column)
        labels = sorted(column.labels.items(), key=lambda pair: order(pair[0]))
        digest.update(json.dumps([column.kind, labels, legend]).encode())
        arrays.append(array)
    # Row blocks come first, so that the columns of one matrix share each trip to memory.
    for rows in blocks(range(n), block_rows(len(arrays))):
        for array, digest in zip(arrays, hashes, strict=True):
            block = np.ascontiguousarray(array[rows], "<f8")
            if array.dtype.kind == "f" and np.isnan(block.max()):  # NaN has many bit patterns
                block = np.where(np.isnan(block), np.nan, block)
            digest.update(block.data)
    return "xxh3:" + xxhash.xxh3_128(b"".join(digest.digest() for digest in hashes)).hexdigest()


def _canonical(column: Column) -> tuple[np.ndarray, list]:
    data = column.data
    long = data.dtype.kind in "iu" and data.itemsize == 8 and len(data) > 0
    if column.kind != "text" and not (long and max(-int(data.min()), int(data.max())) > EXACT_FLOATS):
        return column.numeric, []
    codes, values = column.factorize()
    legend = sorted(set(map(order, values)))
    rank = {value: i for i, value in enumerate(legend)}
    return np.array([rank[order(value)] for value in values] + [-1], np.int32)[codes], legend
