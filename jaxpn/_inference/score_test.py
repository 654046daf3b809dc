"""The score test of "this bound equals θ", whose inversion gives the default intervals.

The variance is taken at the hypothesis. Rows fall into binomial cells, by arm, rule and size of weight. The
cells' rates move to their constrained maximum likelihood, and the growth of their binomial variance is added
to that of the scores. Their skewness and their typical step then correct the normal tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._inference.scores import Estimand
from jaxpn._inference.skew import corrected_deviate

_IS_LOWER = np.array([True, False])
_GRID_STEPS = 15
_GRID_ROUNDS = 8  # 15**-8 = 4e-10
_BISECTIONS = 32
_SIZES = 6  # of weight, that get cells of their own
_FULL = 10 - 1e-3  # rows in each cell of a plain table, from which it keeps Koopman's test
# The correction is made for a count's worst case. Only a sparse table gets all of it, and others this less.
_SLACK = 0.1


class ScoreTest(NamedTuple):
    """Every field has the two bounds on its first axis."""

    mean: Array  # (2, 2) numerator and denominator
    covariance: Array  # (2, 2, 2)
    # (2, 3, sizes of weight): controls with d = 1, treated with d = 1, treated with d = 0
    size: Array  # effective rows
    rate: Array
    share: Array  # of the target population that the cell stands for
    step: Array  # the share that one of its rows holds
    is_lower: Array
    conditional: Array
    exact: Array  # the variance may also shrink at the hypothesis, which makes this Koopman's test
    slack: Array  # standard errors of the correction to forgo
    df: Array
    allowance: Array  # standard errors of bias, toward the inside of the bounds
    growth: Array  # how much faster than a binomial's the variance moves with the rates

    @classmethod
    def of(
        cls,
        mean: Array,
        covariance: Array,
        everyone: Array,
        ruled: Array,
        design_effect: Array,
        df: Array,
        estimand: Estimand,
        exact: ArrayLike,
        bias: ArrayLike,
    ) -> "ScoreTest":
        """Build from rows of `Sums.cells`: that of all rows, and those with d = 1 for each bound.

        The average effect, in the user's labels, may be too high by `bias` standard errors.
        """
        target, treated_mass = everyone[6].sum(), everyone[3].sum()
        ruled_share = ruled[:, 6].sum(-1) / target
        arms = jnp.concatenate([everyone[None, :6], ruled[:, :6]]).reshape(3, 2, 3, -1)
        arms = _heaviest_sizes(arms)
        cells = jnp.stack([arms[1:, 0], arms[1:, 1], arms[:1, 1] - arms[1:, 1]], axis=1)

        weight, events, squares = jnp.unstack(cells, axis=2)
        filled = (weight > 64 * jnp.finfo(weight.dtype).eps * treated_mass) & (squares > 0)
        size = jnp.where(filled, weight**2 / jnp.where(filled, squares, 1), 0) / design_effect[:, None, None]
        rate, weight = jnp.clip(events / jnp.where(filled, weight, 1), 0, 1), filled * weight
        counts_non_events = np.array([[False, False, False], [True, False, False]])[..., None]
        rate = jnp.where(counts_non_events, 1 - rate, rate)
        shares = jnp.stack([ruled_share, ruled_share, 1 - ruled_share], axis=1)[..., None]
        share = shares * weight / jnp.maximum(weight.sum(-1, keepdims=True), 1e-30)
        step = weight / target / jnp.maximum(size, 1e-30)

        mass, events, squares = everyone[:6].sum(-1).reshape(2, 3).T
        full = (jnp.minimum(events, mass - events) * mass >= _FULL * squares).all()
        of_table = jnp.where(full, jnp.where(estimand.conditional, np.inf, _SLACK), 0)
        slack = jnp.full(2, jnp.where(exact, of_table, _SLACK), rate.dtype)
        # The part that clusters add grows as it would if their log-odds were normal.
        growth = 1 + 2 * (1 - 1 / design_effect)
        bias = jnp.where(estimand.swap_arms != estimand.swap_outcome, -1, 1) * bias
        allowance = jnp.maximum(jnp.stack([bias, -bias]), 0).astype(rate.dtype)
        flags = (jnp.broadcast_to(flag, 2) for flag in (_IS_LOWER, estimand.conditional, exact))
        corrections = slack, jnp.full_like(growth, df), allowance, growth
        return cls(mean, covariance, size, rate, share, step, *flags, *corrections)  # type: ignore[call-arg]


def _heaviest_sizes(arms: Array) -> Array:
    """Of (rule, arm, sum, size of weight), keep each arm's heaviest sizes. The last takes in the rest."""
    if arms.shape[-1] <= _SIZES:
        return arms
    occupied = arms[0, :, 0] > 0
    heavier = jnp.cumsum(occupied[:, ::-1], axis=1)[:, ::-1] - occupied
    member = jnp.minimum(heavier, _SIZES - 1)[..., None] == np.arange(_SIZES)[None, None]
    return (arms[..., None] * member[None, :, None]).sum(-2)


def _statistic(test: ScoreTest, value: Array) -> Array:
    """z at (bound, grid) values; positive where the value lies outside the estimated bounds."""
    test = jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1)[..., None], test)  # bound and grid last
    eps = jnp.finfo(test.mean.dtype).eps
    gap = jnp.where(test.is_lower, 1, -1) * (test.mean[0] - value * test.mean[1])
    gap = jnp.where(jnp.abs(gap) < 16 * eps * jnp.abs(test.mean[1]), 0, gap)
    cov = test.covariance
    variance = cov[0, 0] - 2 * value * cov[0, 1] + value**2 * cov[1, 1]

    ratio = jnp.where(test.conditional, value, 0)
    ratio = jnp.where(test.is_lower, 1 - ratio, ratio)
    sign = jnp.stack([jnp.ones_like(ratio), -ratio, 1 - ratio])[:, None]
    weight = sign * test.share
    pull = jnp.where(test.size > 0, weight / jnp.where(test.size > 0, test.size, 1), 0)

    def bisect(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        middle, factor, _ = bracket
        rate = _constrained_rate(test.rate, middle[None, None] * pull)
        short = jnp.abs((weight * (rate - test.rate)).sum((0, 1))) < jnp.abs(gap)
        return middle * jnp.where(short, factor, 1 / factor), jnp.sqrt(factor), rate

    start = jnp.sign(gap) * 3e3, jnp.asarray(1e6, gap.dtype), pull  # multipliers from 3e-9 to 3e15
    rate = jax.lax.fori_loop(0, _BISECTIONS, bisect, start)[2]
    binomial = weight * pull * rate * (1 - rate)
    extra = test.growth * (binomial - weight * pull * test.rate * (1 - test.rate)).sum((0, 1))
    variance = jnp.maximum(variance + jnp.where(test.exact, extra, jnp.maximum(extra, 0)), 0)
    z = jnp.where(gap == 0, 0, gap / jnp.sqrt(variance))

    # Covariates that explain part of the variance explain part of the skewness too.
    least = jnp.finfo(gap.dtype).tiny ** 0.5  # XLA may multiply two divisors, which must not underflow
    spread = jnp.maximum(binomial.sum((0, 1)), least)
    larger, error = jnp.maximum(variance, spread), jnp.sqrt(jnp.maximum(variance, least))
    skewness = test.growth * (binomial * pull * (2 * rate - 1)).sum((0, 1)) / larger / jnp.sqrt(larger)
    step = (binomial * jnp.abs(sign * test.step)).sum((0, 1)) / spread
    return jnp.fmin(z, corrected_deviate(gap / error, step / error, skewness) + test.slack) - test.allowance


def _constrained_rate(rate: Array, pull: Array) -> Array:
    """The root in [0, 1] of p - rate = pull p (1 - p), in forms that do not cancel."""
    flipped = pull < 0
    rate, pull = jnp.where(flipped, 1 - rate, rate), jnp.abs(pull)
    root = jnp.sqrt((1 - pull) ** 2 + 4 * pull * rate)
    moved = jnp.where(pull < 1, 2 * rate / (1 - pull + root), (pull - 1 + root) / (2 * pull))
    return jnp.where(flipped, 1 - moved, moved)


def _grid(test: ScoreTest) -> np.ndarray:
    return np.linspace(0, 1, _GRID_STEPS + 1, dtype=test.mean.dtype)[None]


@jax.custom_jvp
def score_limits(test: ScoreTest, critical: Array) -> Array:
    """The lower limit of L and the upper limit of U: the outermost values in [0, 1] that are not rejected.

    A grid finds them even if z is not monotone.
    """
    grid = _grid(test)

    def value(depth: Array) -> Array:
        return jnp.where(test.is_lower[:, None], depth, 1 - depth)

    def refine(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket
        kept = _statistic(test, value(start + width * grid)) <= critical[:, None]
        last_rejected = jnp.where(kept, grid, 2).min(1, keepdims=True) - grid[0, 1]
        return start + width * jnp.clip(last_rejected, 0, 1), width / _GRID_STEPS

    start = np.zeros((2, 1), grid.dtype), grid[0, -1]
    return value(jnp.minimum(jax.lax.fori_loop(0, _GRID_ROUNDS, refine, start)[0], 1))[:, 0]


@jax.custom_jvp
def least_statistic(test: ScoreTest, threshold: Array) -> Array:
    """The z of "L <= threshold": the weakest evidence against any value up to the threshold."""
    return _statistic(test, threshold * _grid(test).repeat(2, 0))[0].min()


def _refuse_gradient(primals: tuple[ScoreTest, Array], tangents: object) -> tuple[Array, Array]:
    # Autodiff through a search would quietly return zero.
    raise TypeError('Limits and p-values of method="score" have no gradient. Use method="wald".')


score_limits.defjvp(_refuse_gradient)
least_statistic.defjvp(_refuse_gradient)
