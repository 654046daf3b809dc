"""A learner for risks that jump at thresholds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import (
    BuiltIn,
    Rows,
    arm_rates,
    arm_weights,
    check_setting,
    squared_weights,
    thin,
    total,
)

_COARSE = np.linspace(-1.8, 1.8, 13, dtype=np.float32)
_FINE = np.linspace(-0.24, 0.24, 17, dtype=np.float32)
_LEAF_PRIOR = 3.0  # rows' worth of pull toward no change


class _Tree(NamedTuple):
    columns: Array  # (2,)
    thresholds: Array  # (2,)
    leaves: Array  # (4, 2): by quadrant and arm


@dataclass(frozen=True)
class Steps(BuiltIn):
    """Boosted trees that each cut two covariates at one threshold apiece, with a value per arm and quadrant.

    Both cuts are searched together, so a checkerboard is found although neither covariate matters alone.
    A tree that explains no more than noise would is left out.

    Args:
        trees: how many to try.
    """

    trees: int = 3

    def __post_init__(self) -> None:
        check_setting(self, "trees", 1, whole=True)

    def fit(self, key: Array, rows: Rows) -> tuple[Array, _Tree]:
        rates, width = arm_rates(rows), rows.v.shape[1]
        rows = thin(rows, seed_of(key), min(2**15, max(2**20 // width, 2**11)))
        weights, columns = arm_weights(rows), rows.v.T
        coarse = (columns[:, None] > _COARSE[None, :, None]).reshape(-1, len(rows.x)).astype(jnp.float32)
        at_mean = (columns > 0).astype(jnp.float32)
        noise_gain = 12 + 4 * math.log(len(coarse))  # chi-squared, for 6 new values and two searches

        def grow(residual: Array, _: None) -> tuple[Array, _Tree]:
            moments = jnp.concatenate([weights, weights * residual[None]])

            def move_cut(
                cuts: tuple[Array, Array], _: None
            ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
                kept_column, kept_threshold = cuts[0][1], cuts[1][1]
                kept = (columns[kept_column] > kept_threshold)[None].astype(jnp.float32)
                best = _gain(_quadrants(rows, moments, kept, coarse))[0].argmax().astype(jnp.int32)
                column, nearby = best // len(_COARSE), jnp.asarray(_COARSE)[best % len(_COARSE)] + _FINE
                fine = (columns[column][None] > nearby[:, None]).astype(jnp.float32)
                sums = _quadrants(rows, moments, kept, fine)
                gains = _gain(sums)[0]
                best = gains.argmax()
                cuts = jnp.stack([kept_column, column]), jnp.stack([kept_threshold, nearby[best]])
                return cuts, (sums[:, :, 0, best], gains[best])

            # A pair ties with its mirror image, between which rounding would choose.
            first = (
                jnp.triu(_gain(_quadrants(rows, moments, at_mean, at_mean))).max(1).argmax().astype(np.int32)
            )
            start = jnp.stack([first, first]), jnp.zeros(2, jnp.float32)
            cuts, (sums, gains) = jax.lax.scan(move_cut, start, length=3)
            squares, size = total(rows, (squared_weights(rows) @ residual**2, rows.weight.sum()))
            leaves = sums[-1, :, 2:] / (sums[-1, :, :2] + _LEAF_PRIOR)
            tree = _Tree(*cuts, jnp.where(gains[-1] * size > noise_gain * squares, leaves, 0))
            change = _apply(tree, columns)
            return residual - jnp.where(rows.x > 0, change[1], change[0]), tree

        residual = rows.y - jnp.where(rows.x > 0, rates[1], rates[0])
        return rates, jax.lax.scan(grow, residual, length=self.trees)[1]

    def predict(self, params: tuple[Array, _Tree], v: Array) -> Array:
        rates, trees = params
        return jnp.clip(rates[:, None] + jax.vmap(_apply, (0, None))(trees, v.T).sum(0), 0, 1).T


def _quadrants(rows: Rows, moments: Array, first: Array, second: Array) -> Array:
    """(quadrant, moment, first cut, second cut) sums, for cuts given as 0/1 rows."""
    first = jnp.pad(first, ((0, 1), (0, 0)), constant_values=1)
    second = jnp.pad(second, ((0, 1), (0, 0)), constant_values=1)
    weighted = moments[:, None] * first[None]
    if len(second) > len(_FINE) + 1:
        sums = total(rows, jnp.einsum("man,bn->mab", weighted, second))
    else:  # a CPU is slow at one long product of so few rows
        runs = (own.reshape(*own.shape[:-1], -1, math.gcd(len(rows.x), 512)) for own in (weighted, second))
        sums = total(rows, jnp.einsum("macn,bcn->cmab", *runs).sum(0))
    both, above_first, above_second = sums[:, :-1, :-1], sums[:, :-1, -1:], sums[:, -1:, :-1]
    neither = sums[:, -1:, -1:] - above_first - above_second + both
    return jnp.stack([neither, above_second - both, above_first - both, both])


def _gain(sums: Array) -> Array:
    return (sums[:, 2:] ** 2 / (sums[:, :2] + _LEAF_PRIOR)).sum((0, 1))


def _apply(tree: _Tree, columns: Array) -> Array:
    first, second = columns[tree.columns] > tree.thresholds[:, None]
    leaves = tree.leaves[:, :, None]
    return jnp.where(
        first[None],
        jnp.where(second[None], leaves[3], leaves[2]),
        jnp.where(second[None], leaves[1], leaves[0]),
    )
