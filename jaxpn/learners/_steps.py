"""A learner for risks that jump at thresholds: least-squares boosting (Friedman 2001) of four-leaf trees.

A cut is the 0/1 indicator that a column exceeds a threshold. Two cuts make four quadrants, in the order
neither, only the second, only the first, both. The axis `moment` runs over each arm's weight, and then each
arm's weighted residual.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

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

_COARSE = np.linspace(-1.8, 1.8, 13, dtype=np.float32)  # the thresholds that are tried in every column
_FINE = np.linspace(-0.24, 0.24, 17, dtype=np.float32)  # offsets from the best of those
_LEAF_PRIOR = 3.0  # rows' worth of pull toward no change
_CUT_MOVES = 3  # the two cuts take turns to move
_SEARCHED_CELLS, _FEWEST_SEARCHED_ROWS, _MOST_SEARCHED_ROWS = 2**20, 2**11, 2**15  # these bound the time
_RUN_ROWS = 512  # in each part of a long product

_Cuts = tuple[Int[Array, " 2"], Float[Array, " 2"]]  # columns and thresholds


class _Tree(NamedTuple):
    """Two cuts, and the change in each arm's risk in each of their quadrants."""

    columns: Int[Array, " 2"]
    thresholds: Float[Array, " 2"]
    leaves: Float[Array, "quadrant arm"]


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

    def fit(self, key: Array, rows: Rows) -> tuple[Float[Array, " arm"], _Tree]:
        """Return each arm's event rate, and the stacked trees that are added to it."""
        rates = arm_rates(rows)
        most_rows = min(_MOST_SEARCHED_ROWS, max(_SEARCHED_CELLS // rows.v.shape[1], _FEWEST_SEARCHED_ROWS))
        rows = thin(rows, seed_of(key), most_rows)
        weights = arm_weights(rows)
        columns = rows.v.T
        coarse_cuts = (columns[:, None] > _COARSE[None, :, None]).reshape(-1, len(rows.x)).astype(jnp.float32)
        cuts_at_mean = (columns > 0).astype(jnp.float32)
        null_gain = 12 + 4 * math.log(len(coarse_cuts))  # chi-squared, for 6 new values and two searches

        def grow(residual: Array, _: None) -> tuple[Array, _Tree]:
            moments = jnp.concatenate([weights, weights * residual[None]])
            cuts, sums, gains = _search_cuts(rows, moments, columns, coarse_cuts, cuts_at_mean)
            squares, size = total(rows, (squared_weights(rows) @ residual**2, rows.weight.sum()))
            leaves = sums[-1, :, 2:] / (sums[-1, :, :2] + _LEAF_PRIOR)
            beats_noise = gains[-1] * size > null_gain * squares
            tree = _Tree(columns=cuts[0], thresholds=cuts[1], leaves=jnp.where(beats_noise, leaves, 0))
            change = _risk_changes(tree, columns)
            return residual - jnp.where(rows.x > 0, change[1], change[0]), tree

        residual = rows.y - jnp.where(rows.x > 0, rates[1], rates[0])
        _, trees = jax.lax.scan(grow, residual, length=self.trees)
        return rates, trees

    def predict(self, params: tuple[Array, _Tree], v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        rates, trees = params
        return jnp.clip(rates[:, None] + jax.vmap(_risk_changes, (0, None))(trees, v.T).sum(0), 0, 1).T


def _search_cuts(
    rows: Rows,
    moments: Float[Array, "moment n"],
    columns: Float[Array, "column n"],
    coarse_cuts: Float[Array, "cut n"],
    cuts_at_mean: Float[Array, "column n"],
) -> tuple[_Cuts, Float[Array, "move quadrant moment"], Float[Array, " move"]]:
    """Return a good pair of cuts, with the quadrants' sums and the gain after each move of the search.

    The search starts from a column of the best pair of cuts at the means. Each move keeps the newer cut, and
    replaces the older by the best coarse cut, whose threshold it then refines.
    """

    def move(cuts: _Cuts, _: None) -> tuple[_Cuts, tuple[Array, Array]]:
        kept_column, kept_threshold = cuts[0][1], cuts[1][1]
        kept_cut = (columns[kept_column] > kept_threshold)[None].astype(jnp.float32)
        coarse = _gain(_quadrant_sums(rows, moments, kept_cut, coarse_cuts))[0].argmax().astype(jnp.int32)
        column = coarse // len(_COARSE)
        thresholds = jnp.asarray(_COARSE)[coarse % len(_COARSE)] + _FINE
        fine_cuts = (columns[column][None] > thresholds[:, None]).astype(jnp.float32)
        sums = _quadrant_sums(rows, moments, kept_cut, fine_cuts)
        gains = _gain(sums)[0]
        best = gains.argmax()
        cuts = jnp.stack([kept_column, column]), jnp.stack([kept_threshold, thresholds[best]])
        return cuts, (sums[:, :, 0, best], gains[best])

    # A pair ties with its mirror image, between which rounding would choose.
    gains_at_means = jnp.triu(_gain(_quadrant_sums(rows, moments, cuts_at_mean, cuts_at_mean)))
    first = gains_at_means.max(1).argmax().astype(np.int32)
    start = jnp.stack([first, first]), jnp.zeros(2, jnp.float32)
    cuts, (sums, gains) = jax.lax.scan(move, start, length=_CUT_MOVES)
    return cuts, sums, gains


def _quadrant_sums(
    rows: Rows,
    moments: Float[Array, "moment n"],
    first: Float[Array, "first n"],
    second: Float[Array, "second n"],
) -> Float[Array, "quadrant moment first second"]:
    """Return the sums of the moments in the quadrants of each pair of cuts."""
    # A last cut that every row passes gives the margins.
    first = jnp.pad(first, ((0, 1), (0, 0)), constant_values=1)
    second = jnp.pad(second, ((0, 1), (0, 0)), constant_values=1)
    weighted = moments[:, None] * first[None]

    def in_runs(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, math.gcd(len(rows.x), _RUN_ROWS))

    if len(second) > len(_FINE) + 1:
        sums = total(rows, jnp.einsum("man,bn->mab", weighted, second))
    else:  # a CPU is slow at one long product of so few rows
        sums = total(rows, jnp.einsum("macn,bcn->cmab", in_runs(weighted), in_runs(second)).sum(0))
    both, above_first, above_second = sums[:, :-1, :-1], sums[:, :-1, -1:], sums[:, -1:, :-1]
    neither = sums[:, -1:, -1:] - above_first - above_second + both
    return jnp.stack([neither, above_second - both, above_first - both, both])


def _gain(sums: Float[Array, "quadrant moment first second"]) -> Float[Array, "first second"]:
    """Return the fall in penalized squared error: (Σ w r)² / (Σ w + prior), added over leaves and arms."""
    return (sums[:, 2:] ** 2 / (sums[:, :2] + _LEAF_PRIOR)).sum((0, 1))


def _risk_changes(tree: _Tree, columns: Float[Array, "column n"]) -> Float[Array, "arm n"]:
    """Return the values of the leaf that each row falls in."""
    first, second = columns[tree.columns] > tree.thresholds[:, None]
    leaves = tree.leaves[:, :, None]
    return jnp.where(
        first[None],
        jnp.where(second[None], leaves[3], leaves[2]),
        jnp.where(second[None], leaves[1], leaves[0]),
    )
