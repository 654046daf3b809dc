"""Predict each row with its own fold's model alone, by sorting the rows into tiles of one fold each.

Predicting every row with every fold's model, and then choosing, does several times the work. But compiled
code needs fixed shapes, and a block's folds vary in size. So each fold fills a whole number of tiles of one
size, and each tile is predicted with one model.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import IN_BOUNDS, Learner, Params, is_thin
from jaxpn.learners._choice import Auto

_TILE_ROWS = 1024  # each fold wastes up to one tile on padding
_FEWEST_ROWS = 2**15  # with fewer, the sort costs more to compile than it saves
_LANE_ROWS = 16  # rows are counted in short lanes side by side, far quicker than a sum along all the rows


def repays(learner: Learner, rows: int) -> bool:
    """Return whether so many rows can be tiled, and the learner's predictions cost enough to repay it."""
    return rows >= _FEWEST_ROWS and rows % _TILE_ROWS == 0 and not is_thin(learner)


def predict_own(
    learner: Learner, params: Params, v: Float[Array, "n column"], fold: Int[Array, " n"], folds: int
) -> Float[Array, "prediction n"]:
    """Return each row's predictions by its fold's model, from parameters with a leading axis of folds."""
    slot, tile_folds = _sort_into_tiles(fold, folds)
    row_in_slot = jnp.zeros(len(tile_folds) * _TILE_ROWS, np.int32)  # an empty slot repeats the first row
    row_numbers = jnp.arange(len(v), dtype=np.int32)
    row_in_slot = row_in_slot.at[slot].set(row_numbers, unique_indices=True, **IN_BOUNDS)

    predict = partial(learner.predict, sparing=on_cpu()) if isinstance(learner, Auto) else learner.predict

    def predict_tile(tile: tuple[Array, Array]) -> Array:
        tile_fold, rows = tile
        fold_params = jax.tree.map(lambda leaf: leaf.at[tile_fold].get(**IN_BOUNDS), params)
        with jax.default_matmul_precision("highest"):
            return predict(fold_params, v.at[rows].get(**IN_BOUNDS).astype(np.float32)).T

    tiles = tile_folds, row_in_slot.reshape(-1, _TILE_ROWS)
    risks = jax.lax.map(predict_tile, tiles) if on_cpu() else jax.vmap(predict_tile)(tiles)
    return risks.at[slot // _TILE_ROWS, :, slot % _TILE_ROWS].get(**IN_BOUNDS).T


def _sort_into_tiles(fold: Int[Array, " n"], folds: int) -> tuple[Int[Array, " n"], Int[Array, " tile"]]:
    """Return each row's slot among the tiles, and each tile's fold, by a counting sort.

    A row's slot is the start of its fold's first tile, plus that fold's rows in earlier lanes, plus its rank
    among that fold's rows in its own lane.
    """
    lane_folds = fold.reshape(_LANE_ROWS, -1).astype(np.int32)  # each column is a lane
    lanes = lane_folds.shape[1]
    fold_numbers = np.arange(folds, dtype=np.int32)[:, None]

    def count(so_far: Int[Array, "fold lane"], next_folds: Int[Array, " lane"]) -> tuple[Array, Array]:
        is_in_fold = next_folds[None] == fold_numbers
        return so_far + is_in_fold, jnp.where(is_in_fold, so_far, 0).sum(0, np.int32)

    lane_counts, rank_in_lane = jax.lax.scan(count, jnp.zeros((folds, lanes), np.int32), lane_folds)
    cumulative_counts = lane_counts.cumsum(1, np.int32)
    tiles_per_fold = -(-cumulative_counts[:, -1] // _TILE_ROWS)
    fold_ends = tiles_per_fold.cumsum(dtype=np.int32)  # in tiles
    fold_starts = (fold_ends - tiles_per_fold) * _TILE_ROWS  # in slots
    lane_starts = cumulative_counts - lane_counts + fold_starts[:, None]

    fold_and_lane = lane_folds * lanes + jnp.arange(lanes, dtype=np.int32)[None]
    slot = rank_in_lane + lane_starts.ravel().at[fold_and_lane].get(**IN_BOUNDS)
    tile_numbers = np.arange(len(fold) // _TILE_ROWS + folds)
    tile_folds = (tile_numbers[None] >= fold_ends[:-1, None]).sum(0, np.int32)
    return slot.ravel(), tile_folds
