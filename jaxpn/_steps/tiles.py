"""Predict each row with its own fold's model alone, by sorting the rows into tiles of one fold."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import IN_BOUNDS, Learner, Params, is_thin
from jaxpn.learners._choice import Auto

_TILE_ROWS = 1024
_FEWEST_ROWS = 2**15  # with fewer, the sort costs more to compile than it saves
_LANE_ROWS = 16


def repays(learner: Learner, rows: int) -> bool:
    return rows >= _FEWEST_ROWS and rows % _TILE_ROWS == 0 and not is_thin(learner)


def predict_own(learner: Learner, params: Params, v: Array, fold: Array, folds: int) -> Array:
    """(kind, n) risks, from the parameters of every fold."""
    place, owners = _places(fold, folds)
    source = jnp.zeros(len(owners) * _TILE_ROWS, np.int32)
    source = source.at[place].set(jnp.arange(len(v), dtype=np.int32), unique_indices=True, **IN_BOUNDS)

    predict = partial(learner.predict, sparing=on_cpu()) if isinstance(learner, Auto) else learner.predict

    def of_tile(tile: tuple[Array, Array]) -> Array:
        own = jax.tree.map(lambda leaf: leaf.at[tile[0]].get(**IN_BOUNDS), params)
        with jax.default_matmul_precision("highest"):
            return predict(own, v.at[tile[1]].get(**IN_BOUNDS).astype(np.float32)).T

    tiles = owners, source.reshape(-1, _TILE_ROWS)
    risks = jax.lax.map(of_tile, tiles) if on_cpu() else jax.vmap(of_tile)(tiles)
    return risks.at[place // _TILE_ROWS, :, place % _TILE_ROWS].get(**IN_BOUNDS).T


def _places(fold: Array, folds: int) -> tuple[Array, Array]:
    """A counting sort into tiles of one fold each: every row's place, and every tile's fold."""
    lanes, numbers = fold.reshape(_LANE_ROWS, -1).astype(np.int32), np.arange(folds, dtype=np.int32)[:, None]

    def count(seen: Array, row: Array) -> tuple[Array, Array]:  # far quicker than a sum along all the rows
        return seen + (row[None] == numbers), jnp.where(row[None] == numbers, seen, 0).sum(0, np.int32)

    seen, rank = jax.lax.scan(count, jnp.zeros((folds, lanes.shape[1]), np.int32), lanes)
    before = seen.cumsum(1, np.int32)
    tiles = -(-before[:, -1] // _TILE_ROWS)
    ends = tiles.cumsum(dtype=np.int32)
    starts = before - seen + ((ends - tiles) * _TILE_ROWS)[:, None]
    place = rank + starts.ravel().at[
        lanes * lanes.shape[1] + jnp.arange(lanes.shape[1], dtype=np.int32)[None]
    ].get(**IN_BOUNDS)
    owners = (np.arange(len(fold) // _TILE_ROWS + folds)[None] >= ends[:-1, None]).sum(0, np.int32)
    return place.ravel(), owners
