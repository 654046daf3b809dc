"""The score test of "this bound equals θ", whose inversion gives the default intervals.

The variance is taken at the hypothesis. Rows fall into groups, by piece, arm and size of weight. Each
group's cell rates move to their constrained maximum likelihood, and the growth of their multinomial variance
is added to that of the scores. Their skewness and their typical step then correct the normal tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.search import refuse_gradients
from jaxpn._inference.skew import corrected_deviate

_GRID_STEPS = 15
_GRID_ROUNDS = 8  # 15**-8 = 4e-10
_BISECTIONS = 32
_NEWTON_STEPS = 8
_SIZES = 6  # of weight, that get groups of their own
_GROUPS = 12  # in an arm
_FULL = 10 - 1e-3  # rows in each cell of a plain table, from which it keeps Koopman's test
# The correction is made for a count's worst case. Only a sparse table gets all of it, and others this less.
_SLACK = 0.1


class ScoreTest(NamedTuple):
    """Every field has two sides on its first axis: the lower bound, and that of the complement."""

    mean: Array  # (2, 2) numerator and denominator
    covariance: Array  # (2, 2, 2)
    # A group is a (piece, arm, size of weight).
    slopes: Array  # (2, 2, K - 1, piece, arm, 1) how each cell but the first moves those two
    rate: Array  # (2, K - 1, group)
    size: Array  # (2, group) effective rows
    share: Array  # of the target population that the group stands for
    step: Array  # the share that one of its rows holds
    exact: Array  # the variance may also shrink at the hypothesis, which makes this Koopman's test
    slack: Array  # standard errors of the correction to forgo
    df: Array
    allowance: Array  # standard errors of bias, toward the inside of the bounds
    growth: Array  # how much faster than a multinomial's the variance moves with the rates

    @classmethod
    def of(
        cls,
        mean: Array,
        covariance: Array,
        cells: Array,
        pieces: Pieces,
        design_effect: Array,
        df: Array,
        exact: ArrayLike,
        bias: ArrayLike,
    ) -> "ScoreTest":
        """From `Sums.cells`. The average effect may be too high by `bias` standard errors."""
        targets = cells[:, :, -1].sum(-1)
        target = targets[0].sum()
        groups = _heaviest_sizes(cells[:, :, :-1].reshape(*cells.shape[:2], 2, pieces.cells + 1, -1))
        weight, shown, squares = groups[:, :, :, 0], groups[:, :, :, 1:-1], groups[:, :, :, -1]
        filled = (weight > 64 * jnp.finfo(weight.dtype).eps * target) & (squares > 0)
        size = jnp.where(filled, weight**2 / jnp.where(filled, squares, 1), 0) / design_effect.reshape(
            2, 1, 1, 1
        )
        rate = jnp.clip(jnp.moveaxis(shown, 3, 1) / jnp.where(filled, weight, 1)[:, None], 0, 1)
        weight = filled * weight
        share = (
            (targets / target)[..., None, None] * weight / jnp.maximum(weight.sum(-1, keepdims=True), 1e-30)
        )
        step = weight / target / jnp.maximum(size, 1e-30)
        slopes = (
            pieces.forms[..., 1:].reshape(*pieces.forms.shape[:3], 2, -1).transpose(0, 2, 4, 1, 3)[..., None]
        )

        arms = groups[0].sum((0, 3))
        fewest = jnp.minimum(arms[:, 1:-1].min(1), arms[:, 0] - arms[:, 1:-1].sum(1))
        full = (fewest * arms[:, 0] >= _FULL * arms[:, -1]).all()
        of_table = jnp.where(full, jnp.where(pieces.is_ratio, np.inf, _SLACK), 0)
        slack = jnp.full(2, jnp.where(exact, of_table, _SLACK), rate.dtype)
        # The part that clusters add grows as it would if their log-odds were normal.
        growth = 1 + 2 * (1 - 1 / design_effect)
        allowance = jnp.maximum(np.array([1, -1]) * pieces.direction * bias, 0).astype(rate.dtype)
        corrections = jnp.broadcast_to(exact, 2), slack, jnp.full_like(growth, df), allowance, growth
        return _most_variable(cls(mean, covariance, slopes, rate, size, share, step, *corrections))


def _most_variable(test: ScoreTest) -> ScoreTest:
    """Of many groups, keep those that add most to each arm's variance. They then stand for the others too."""
    _, count, _, sizes = test.size.shape
    if count * sizes <= _GROUPS:
        return test

    def flat(values: Array) -> Array:
        """From (..., piece, arm, size) to (..., arm, group)."""
        values = jnp.broadcast_to(values, (*values.shape[:-1], sizes)).swapaxes(-3, -2)
        return values.reshape(*values.shape[:-2], -1)

    variance = flat(test.size * test.step**2)
    kept, chosen = jax.lax.top_k(variance, _GROUPS)
    factor = (variance.sum(-1) / jnp.maximum(kept.sum(-1), 1e-300))[:, None, :, None]

    def pick(values: Array) -> Array:
        places = chosen.reshape(2, *[1] * (values.ndim - 4), 2, -1)
        return jnp.take_along_axis(flat(values), places, -1).swapaxes(-2, -1)[..., None]

    slopes, rate, size, share, step = map(pick, (test.slopes, test.rate, test.size, test.share, test.step))
    return test._replace(slopes=slopes, rate=rate, size=factor * size, share=factor * share, step=step)


def _heaviest_sizes(groups: Array) -> Array:
    """Of (side, piece, arm, sum, size of weight), keep each arm's heaviest. The last takes in the rest."""
    if groups.shape[-1] <= _SIZES:
        return groups
    occupied = groups[0, :, :, 0].sum(0) > 0
    heavier = jnp.cumsum(occupied[:, ::-1], axis=1)[:, ::-1] - occupied
    member = jnp.minimum(heavier, _SIZES - 1)[..., None] == np.arange(_SIZES)[None, None]
    return (groups[..., None] * member[:, None]).sum(-2)


def _statistic(test: ScoreTest, value: Array) -> Array:
    """z at (side, grid) values; positive where the value lies below that side's estimate."""
    test = jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1)[..., None], test)  # side and grid last
    eps, groups = jnp.finfo(test.mean.dtype).eps, (0, 1, 2)
    gap = test.mean[0] - value * test.mean[1]
    gap = jnp.where(jnp.abs(gap) < 16 * eps * jnp.abs(test.mean[1]), 0, gap)
    cov = test.covariance
    variance = cov[0, 0] - 2 * value * cov[0, 1] + value**2 * cov[1, 1]

    sign = value * test.slopes[1] - test.slopes[0]  # how far a cell takes a row toward the hypothesis
    weight = sign * test.share
    pull = jnp.where(test.size > 0, weight / jnp.where(test.size > 0, test.size, 1), 0)

    def bisect(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        middle, factor, _ = bracket
        rate = _constrained_rates(test.rate, middle * pull)
        short = jnp.abs((weight * (rate - test.rate)).sum((*groups, 3))) < jnp.abs(gap)
        return middle * jnp.where(short, factor, 1 / factor), jnp.sqrt(factor), rate

    def moment(rate: Array, power: int) -> Array:
        """Each group's central moment of the sum."""
        centre = (rate * pull).sum(0)
        return test.size * ((rate * (pull - centre) ** power).sum(0) + (1 - rate.sum(0)) * (-centre) ** power)

    start = jnp.sign(gap) * 3e3, jnp.asarray(1e6, gap.dtype), pull  # multipliers from 3e-9 to 3e15
    rate = jax.lax.fori_loop(0, _BISECTIONS, bisect, start)[2]
    moved = moment(rate, 2)
    extra = test.growth * (moved - moment(test.rate, 2)).sum(groups)
    variance = jnp.maximum(variance + jnp.where(test.exact, extra, jnp.maximum(extra, 0)), 0)
    z = jnp.where(gap == 0, 0, gap / jnp.sqrt(variance))

    # Covariates that explain part of the variance explain part of the skewness too.
    least = jnp.finfo(gap.dtype).tiny ** 0.5  # XLA may multiply two divisors, which must not underflow
    spread = jnp.maximum(moved.sum(groups), least)
    larger, error = jnp.maximum(variance, spread), jnp.sqrt(jnp.maximum(variance, least))
    skewness = -test.growth * moment(rate, 3).sum(groups) / larger / jnp.sqrt(larger)
    step = (moved * (sign.max(0, initial=0) - sign.min(0, initial=0)) * test.step).sum(groups) / spread
    return jnp.fmin(z, corrected_deviate(gap / error, step / error, skewness) + test.slack) - test.allowance


def _constrained_rates(rate: Array, pull: Array) -> Array:
    """The p that maximizes Σ rate log p + Σ pull p. The first cell is left out, and has no pull."""
    if len(rate) == 1:  # the root in [0, 1] of p - rate = pull p (1 - p), in forms that do not cancel
        flipped = pull < 0
        rate, pull = jnp.where(flipped, 1 - rate, rate), jnp.abs(pull)
        root = jnp.sqrt((1 - pull) ** 2 + 4 * pull * rate)
        moved = jnp.where(pull < 1, 2 * rate / (1 - pull + root), (pull - 1 + root) / (2 * pull))
        return jnp.where(flipped, 1 - moved, moved)
    rate = jnp.concatenate([jnp.maximum(1 - rate.sum(0, keepdims=True), 0), rate])
    pull = jnp.concatenate([jnp.zeros_like(pull[:1]), pull])
    drop = pull.max(0) - pull

    def over(values: Array, level: Array) -> Array:
        return values / jnp.where(rate > 0, level + drop, 1)

    def newton(_: Array, level: Array) -> Array:
        """p = rate / (level + drop) must add up to 1. Its reciprocal is nearly linear in the level."""
        total = (moved := over(rate, level)).sum(0)
        return level + jnp.maximum(total - 1, 0) * total / over(moved, level).sum(0)

    moved = over(rate, jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (rate - drop).max(0)))
    # What is left goes to the cell that pulls hardest, which then has no rows.
    return (moved + (1 - moved.sum(0)) * (drop == 0) / (drop == 0).sum(0))[1:]


def _grid(test: ScoreTest) -> np.ndarray:
    return np.linspace(0, 1, _GRID_STEPS + 1, dtype=test.mean.dtype)[None]


@jax.custom_jvp
def score_limits(test: ScoreTest, critical: Array) -> Array:
    """Each side's lower limit: the least value in [0, 1] that is not rejected.

    A grid finds it even if z is not monotone.
    """
    grid = _grid(test)

    def refine(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket
        kept = _statistic(test, start + width * grid) <= critical[:, None]
        last_rejected = jnp.where(kept, grid, 2).min(1, keepdims=True) - grid[0, 1]
        return start + width * jnp.clip(last_rejected, 0, 1), width / _GRID_STEPS

    start = np.zeros((2, 1), grid.dtype), grid[0, -1]
    return jnp.minimum(jax.lax.fori_loop(0, _GRID_ROUNDS, refine, start)[0], 1)[:, 0]


@jax.custom_jvp
def least_statistic(test: ScoreTest, threshold: Array) -> Array:
    """The z of "L <= threshold": the weakest evidence against any value up to the threshold."""
    return _statistic(test, threshold * _grid(test).repeat(2, 0))[0].min()


refuse_gradients("score", score_limits, least_statistic)
