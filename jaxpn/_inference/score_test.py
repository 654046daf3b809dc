"""The score test of "this side's bound equals r", which is inverted for the default confidence limits.

A bound is a ratio E n / E m of two mean scores. Like Fieller's (1954), the test is of E (n - r m) = 0, and so
divides by no estimated denominator. Like Koopman's (1984) for a ratio of two binomials, it takes the variance
under the hypothesis:

1. Rows fall into groups by piece, arm and weight class, and each group is treated as a multinomial sample.
2. The groups' cell rates move to their maximum likelihood estimates under the constraint E (n - r m) = 0.
3. The growth of the groups' multinomial variance is added to the empirical variance of the scores.
4. The groups' skewness, and the step that one row makes, correct the normal tail.

The axes (piece, arm, weight_class) together number the groups. `later_cell` is each cell but the first, whose
rate is what the others leave. `grid` runs over the values of r that are tested at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.search import refuse_gradients
from jaxpn._inference.skew import corrected_deviate

# A limit is found on a grid of 15 steps, which is refined 8 times, to a precision of 15^-8 = 4e-10.
_GRID_STEPS = 15
_GRID_ROUNDS = 8
# The Lagrange multiplier is bisected on a log scale. This start and first factor cover 3e-9 to 3e15.
_FIRST_MULTIPLIER = 3e3
_FIRST_FACTOR = 1e6
_BISECTIONS = 32
_NEWTON_STEPS = 8  # few are needed, since the function whose root is sought is nearly linear
# Every group costs time at each step of both searches, so only so many are kept in each arm.
_MOST_WEIGHT_CLASSES = 6
_MOST_GROUPS = 12
# A simple table with 10 rows in every cell, give or take rounding, gets Koopman's test with no correction.
_WELL_FILLED = 10 - 1e-3
# The tail correction suits a count's worst case. Only a sparse table gets all of it, and others this less.
_SLACK = 0.1
# Rounding error, in machine epsilons: in the weight of an empty group, and in n - r m at the estimate.
_EMPTY_EPSILONS = 64
_ZERO_EPSILONS = 16
_TINY = 1e-30  # stands for a divisor of 0, even in float32
_TINY_VARIANCE = 1e-300  # likewise, for variances that may be far smaller

_GROUP_AXES = (0, 1, 2)  # piece, arm and weight class, once `_statistic` has moved the sides to the end


class ScoreTest(NamedTuple):
    """What the score test needs of the data, for both sides.

    Attributes:
        mean: the mean scores of the numerator and the denominator.
        covariance: the covariance of those means.
        slopes: how the numerator and the denominator move with the rate of each cell.
        rate: each group's observed rate of each cell.
        size: each group's effective number of rows.
        share: the share of the target population that each group stands for.
        step: the share that one of its rows stands for.
        is_simple: whether the data are a simple table. The variance may then also shrink under the
            hypothesis, which makes this Koopman's test.
        slack: how many standard errors of the tail correction are waived.
        df: the degrees of freedom.
        allowance: how many standard errors of bias, toward the inside of the bounds, are allowed for.
        growth: how much faster than a multinomial's the variance moves with the rates.
    """

    mean: Float[Array, "side num_den"]
    covariance: Float[Array, "side num_den num_den"]
    slopes: Float[Array, "side num_den later_cell piece arm 1"]
    rate: Float[Array, "side later_cell piece arm weight_class"]
    size: Float[Array, "side piece arm weight_class"]
    share: Float[Array, "side piece arm weight_class"]
    step: Float[Array, "side piece arm weight_class"]
    is_simple: Bool[Array, " side"]
    slack: Float[Array, " side"]
    df: Float[Array, " side"]
    allowance: Float[Array, " side"]
    growth: Float[Array, " side"]

    @classmethod
    def of(
        cls,
        mean: Float[Array, "side num_den"],
        covariance: Float[Array, "side num_den num_den"],
        cells: Float[Array, "side piece statistic weight_class"],
        pieces: Pieces,
        design_effect: Float[Array, " side"],
        df: Float[Array, ""],
        is_simple: Bool[ArrayLike, ""],
        bias: Float[ArrayLike, ""],
    ) -> "ScoreTest":
        """Return the test, with the groups' rates and sizes worked out from `Sums.cells`.

        A group with the weights u has Kish's (1965) effective size, (Σu)² / Σu², divided by the design
        effect of any clusters. The average effect may be too high by `bias` standard errors.
        """
        piece_targets = cells[:, :, -1].sum(-1)
        target_total = piece_targets[0].sum()
        by_arm = cells[:, :, :-1].reshape(*cells.shape[:2], 2, pieces.cells + 1, -1)
        groups = _merge_light_classes(by_arm)
        weight = groups[:, :, :, 0]
        cell_weight = groups[:, :, :, 1:-1]
        squared_weight = groups[:, :, :, -1]

        rounding_error = _EMPTY_EPSILONS * jnp.finfo(weight.dtype).eps * target_total
        has_rows = (weight > rounding_error) & (squared_weight > 0)
        kish_size = jnp.where(has_rows, weight**2 / jnp.where(has_rows, squared_weight, 1), 0)
        size = kish_size / design_effect.reshape(2, 1, 1, 1)
        rate = jnp.clip(jnp.moveaxis(cell_weight, 3, 1) / jnp.where(has_rows, weight, 1)[:, None], 0, 1)
        weight = has_rows * weight
        # In each arm, a piece's share of the population is divided among the weight classes.
        piece_share = (piece_targets / target_total)[..., None, None]
        share = piece_share * weight / jnp.maximum(weight.sum(-1, keepdims=True), _TINY)
        step = weight / target_total / jnp.maximum(size, _TINY)
        slopes = pieces.forms[..., 1:].reshape(*pieces.forms.shape[:3], 2, -1)
        slopes = slopes.transpose(0, 2, 4, 1, 3)[..., None]

        slack = _waived_correction(groups[0].sum((0, 3)), pieces, is_simple)
        # The variance that clusters add grows as it would if their log-odds were normal.
        growth = 1 + 2 * (1 - 1 / design_effect)
        allowance = jnp.maximum(np.array([1, -1]) * pieces.direction * bias, 0)
        test = cls(
            mean=mean,
            covariance=covariance,
            slopes=slopes,
            rate=rate,
            size=size,
            share=share,
            step=step,
            is_simple=jnp.broadcast_to(is_simple, 2),
            slack=jnp.full(2, slack, rate.dtype),
            df=jnp.full_like(growth, df),
            allowance=allowance.astype(rate.dtype),
            growth=growth,
        )
        return _keep_most_variable_groups(test)


def _waived_correction(
    arm_sums: Float[Array, "arm arm_statistic"], pieces: Pieces, is_simple: Bool[ArrayLike, ""]
) -> Float[Array, ""]:
    """Return how many standard errors of the tail correction are waived.

    A simple table with a sparse cell waives none. A well-filled one waives all if the bound is a ratio of two
    binomial risks, which leaves Koopman's test. Anything else waives `_SLACK`. Each arm's sums are Σu, Σu in
    each cell but the first, and Σu², for the rows' weights u.
    """
    least_later_cell = arm_sums[:, 1:-1].min(1)
    first_cell = arm_sums[:, 0] - arm_sums[:, 1:-1].sum(1)
    least_cell = jnp.minimum(least_later_cell, first_cell)
    # A cell's effective number of rows is its weight times Σu / Σu².
    is_well_filled = (least_cell * arm_sums[:, 0] >= _WELL_FILLED * arm_sums[:, -1]).all()
    for_table = jnp.where(is_well_filled, jnp.where(pieces.is_ratio, np.inf, _SLACK), 0)
    return jnp.where(is_simple, for_table, _SLACK)


def _merge_light_classes(
    groups: Float[Array, "side piece arm arm_statistic weight_class"],
) -> Float[Array, "side piece arm arm_statistic kept_class"]:
    """Return the sums with at most `_MOST_WEIGHT_CLASSES` weight classes in each arm.

    The classes that hold rows are kept from the heaviest down. The last that is kept takes in all the rest.
    """
    if groups.shape[-1] <= _MOST_WEIGHT_CLASSES:
        return groups
    is_occupied = groups[0, :, :, 0].sum(0) > 0
    heavier_classes = jnp.cumsum(is_occupied[:, ::-1], axis=1)[:, ::-1] - is_occupied
    kept_class = jnp.minimum(heavier_classes, _MOST_WEIGHT_CLASSES - 1)
    membership = kept_class[..., None] == np.arange(_MOST_WEIGHT_CLASSES)[None, None]
    return (groups[..., None] * membership[:, None]).sum(-2)


def _keep_most_variable_groups(test: ScoreTest) -> ScoreTest:
    """Return the test with at most `_MOST_GROUPS` groups in each arm: those that add most to its variance.

    Their sizes and shares are scaled up, so that they stand for the others too. They then lie along the piece
    axis, in a single weight class.
    """
    _, n_pieces, _, n_classes = test.size.shape
    if n_pieces * n_classes <= _MOST_GROUPS:
        return test

    def by_arm(values: Float[Array, "... piece arm #weight_class"]) -> Float[Array, "... arm group"]:
        values = jnp.broadcast_to(values, (*values.shape[:-1], n_classes)).swapaxes(-3, -2)
        return values.reshape(*values.shape[:-2], -1)

    variance = by_arm(test.size * test.step**2)  # up to a factor that depends on the rates
    kept_variance, kept_groups = jax.lax.top_k(variance, _MOST_GROUPS)
    inflation = (variance.sum(-1) / jnp.maximum(kept_variance.sum(-1), _TINY_VARIANCE))[:, None, :, None]

    def keep(values: Float[Array, "side ... piece arm #weight_class"]) -> Float[Array, "side ... kept arm 1"]:
        middle_axes = (1,) * (values.ndim - 4)
        indices = kept_groups.reshape(2, *middle_axes, 2, -1)
        return jnp.take_along_axis(by_arm(values), indices, -1).swapaxes(-2, -1)[..., None]

    return test._replace(
        slopes=keep(test.slopes),
        rate=keep(test.rate),
        size=inflation * keep(test.size),
        share=inflation * keep(test.share),
        step=keep(test.step),
    )


def _statistic(test: ScoreTest, value: Float[Array, "side grid"]) -> Float[Array, "side grid"]:
    """Return the score statistic z for the hypothesis that each side's bound equals r, the `value`.

        z = mean(n - r m) / √(v(r) + extra(r))

    Here v(r) is the empirical variance of that mean, and extra(r) is how much the groups' multinomial
    variance grows when their rates move to the constrained maximum likelihood estimates. z is positive where
    r lies below the estimate. It is then lowered by the saddlepoint correction for skewness, and by any
    allowance for bias.
    """
    # With the side last, and an axis for the grid after it, every field broadcasts against `value`.
    test = jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1)[..., None], test)
    gap = test.mean[0] - value * test.mean[1]
    rounding_error = _ZERO_EPSILONS * jnp.finfo(test.mean.dtype).eps * jnp.abs(test.mean[1])
    gap = jnp.where(jnp.abs(gap) < rounding_error, 0, gap)
    variance = test.covariance[0, 0] - 2 * value * test.covariance[0, 1] + value**2 * test.covariance[1, 1]

    # How far each cell lowers the gap: in a row's score, by its group's rate, and by one row of its group.
    cell_effect = value * test.slopes[1] - test.slopes[0]
    rate_effect = cell_effect * test.share
    row_effect = jnp.where(test.size > 0, rate_effect / jnp.where(test.size > 0, test.size, 1), 0)

    null_rate = _rates_under_hypothesis(test.rate, gap, rate_effect, row_effect)
    null_variances = _central_moment(test.size, null_rate, row_effect, 2)
    observed_variances = _central_moment(test.size, test.rate, row_effect, 2)
    extra = test.growth * (null_variances - observed_variances).sum(_GROUP_AXES)
    variance = jnp.maximum(variance + jnp.where(test.is_simple, extra, jnp.maximum(extra, 0)), 0)
    z = jnp.where(gap == 0, 0, gap / jnp.sqrt(variance))

    least_variance = (
        jnp.finfo(gap.dtype).tiny ** 0.5
    )  # XLA may multiply two divisors, which must not underflow
    multinomial_variance = jnp.maximum(null_variances.sum(_GROUP_AXES), least_variance)
    # Covariates that explain part of the variance explain part of the skewness too.
    larger_variance = jnp.maximum(variance, multinomial_variance)
    se = jnp.sqrt(jnp.maximum(variance, least_variance))
    third_moment = -test.growth * _central_moment(test.size, null_rate, row_effect, 3).sum(_GROUP_AXES)
    skewness = third_moment / larger_variance / jnp.sqrt(larger_variance)
    # The step that one row can make is averaged over the groups, weighted by their variances.
    effect_range = cell_effect.max(0, initial=0) - cell_effect.min(0, initial=0)
    step = (null_variances * effect_range * test.step).sum(_GROUP_AXES) / multinomial_variance
    corrected = corrected_deviate(gap / se, step / se, skewness)
    return jnp.fmin(z, corrected + test.slack) - test.allowance


def _rates_under_hypothesis(
    observed_rate: Float[Array, "later_cell *group side 1"],
    gap: Float[Array, "side grid"],
    rate_effect: Float[Array, "later_cell *group side grid"],
    row_effect: Float[Array, "later_cell *group side grid"],
) -> Float[Array, "later_cell *group side grid"]:
    """Return the groups' maximum likelihood rates p under the constraint Σ rate_effect (p - observed) = gap.

    At a given Lagrange multiplier the groups separate, and `_constrained_rates` solves each. A multiplier of
    greater size moves the rates further, so the one that closes the gap is found by bisection on a log scale.
    """

    def bisect(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multiplier, factor, _ = state
        rate = _constrained_rates(observed_rate, multiplier * row_effect)
        closed = (rate_effect * (rate - observed_rate)).sum((0, 1, 2, 3))  # over the cells and the groups
        falls_short = jnp.abs(closed) < jnp.abs(gap)
        return multiplier * jnp.where(falls_short, factor, 1 / factor), jnp.sqrt(factor), rate

    # `row_effect` only holds the place of the rates, whose shape it has.
    start = jnp.sign(gap) * _FIRST_MULTIPLIER, jnp.asarray(_FIRST_FACTOR, gap.dtype), row_effect
    _, _, rate = jax.lax.fori_loop(0, _BISECTIONS, bisect, start)
    return rate


def _central_moment(
    size: Float[Array, "*#batch"],
    rate: Float[Array, "later_cell *#batch"],
    row_effect: Float[Array, "later_cell *#batch"],
    power: int,
) -> Float[Array, "*batch"]:
    """Return the second or third central moment of each group's sum over `size` independent rows.

    A row falls in each cell at its `rate`, and then adds that cell's `row_effect`. The first cell adds 0.
    """
    mean = (rate * row_effect).sum(0)
    of_later_cells = (rate * (row_effect - mean) ** power).sum(0)
    of_first_cell = (1 - rate.sum(0)) * (-mean) ** power
    return size * (of_later_cells + of_first_cell)


def _constrained_rates(
    rate: Float[Array, "later_cell *#batch"], pull: Float[Array, " later_cell *batch"]
) -> Float[Array, " later_cell *batch"]:
    """Return the multinomial probabilities p that maximize the Lagrangian Σ rate log p + Σ pull p.

    `rate` is the observed rate, and `pull` is the Lagrange multiplier times the cell's coefficient in the
    constraint. The first cell is left out of all three arrays, and has no pull.
    """
    if len(rate) == 1:
        return _constrained_binomial_rate(rate, pull)
    return _constrained_multinomial_rates(rate, pull)


def _constrained_binomial_rate(
    rate: Float[Array, "*#batch"], pull: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Return `_constrained_rates` for two cells: the root in [0, 1] of p - rate = pull p (1 - p).

    The cells are swapped where the pull is negative, and the quadratic formula takes the form that does not
    cancel.
    """
    is_swapped = pull < 0
    rate = jnp.where(is_swapped, 1 - rate, rate)
    pull = jnp.abs(pull)
    root = jnp.sqrt((1 - pull) ** 2 + 4 * pull * rate)
    constrained = jnp.where(pull < 1, 2 * rate / (1 - pull + root), (pull - 1 + root) / (2 * pull))
    return jnp.where(is_swapped, 1 - constrained, constrained)


def _constrained_multinomial_rates(
    rate: Float[Array, "later_cell *#batch"], pull: Float[Array, " later_cell *batch"]
) -> Float[Array, " later_cell *batch"]:
    """Return `_constrained_rates` for three or more cells.

    The solution is p = rate / (level + deficit), where a cell's deficit is how far its pull falls short of
    the greatest, and the level makes p add up to 1. Newton's method finds the level from 1 / Σp, which is
    nearly linear in it.
    """
    first_rate = jnp.maximum(1 - rate.sum(0, keepdims=True), 0)
    rate = jnp.concatenate([first_rate, rate])
    pull = jnp.concatenate([jnp.zeros_like(pull[:1]), pull])
    deficit = pull.max(0) - pull

    def divided(values: Array, level: Array) -> Array:
        return values / jnp.where(rate > 0, level + deficit, 1)

    def newton_step(_: Array, level: Array) -> Array:
        probabilities = divided(rate, level)
        total = probabilities.sum(0)
        return level + jnp.maximum(total - 1, 0) * total / divided(probabilities, level).sum(0)

    least_level = (rate - deficit).max(0)  # below it, some probability would exceed 1
    probabilities = divided(rate, jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, least_level))
    # Any probability that is left goes to the cell with the greatest pull, which then has no rows.
    left_over = (1 - probabilities.sum(0)) * (deficit == 0) / (deficit == 0).sum(0)
    return (probabilities + left_over)[1:]


def _unit_grid(test: ScoreTest) -> Float[np.ndarray, "1 grid"]:
    return np.linspace(0, 1, _GRID_STEPS + 1, dtype=test.mean.dtype)[None]


@jax.custom_jvp
def score_limits(test: ScoreTest, critical: Float[Array, " side"]) -> Float[Array, " side"]:
    """Return each side's lower confidence limit: the least value in [0, 1] that the test does not reject.

    A value is rejected if its z exceeds the `critical` value. z need not be monotone, so each round lays a
    grid over the bracket, and narrows it to the step just below the first point that is not rejected.
    """
    grid = _unit_grid(test)
    beyond_grid = 2  # stands for a point that is rejected, so that the minimum passes it over

    def refine(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket
        is_accepted = _statistic(test, start + width * grid) <= critical[:, None]
        first_accepted = jnp.where(is_accepted, grid, beyond_grid).min(1, keepdims=True)
        last_rejected = first_accepted - grid[0, 1]
        return start + width * jnp.clip(last_rejected, 0, 1), width / _GRID_STEPS

    unit_interval = np.zeros((2, 1), grid.dtype), grid[0, -1]
    limit, _ = jax.lax.fori_loop(0, _GRID_ROUNDS, refine, unit_interval)
    return jnp.minimum(limit, 1)[:, 0]


@jax.custom_jvp
def least_statistic(test: ScoreTest, threshold: Float[Array, ""]) -> Float[Array, ""]:
    """Return the z of the composite hypothesis "the lower bound is at most the threshold".

    It is the weakest evidence against any value on a grid from 0 to the threshold.
    """
    values = threshold * _unit_grid(test).repeat(2, 0)
    return _statistic(test, values)[0].min()


refuse_gradients("score", score_limits, least_statistic)
