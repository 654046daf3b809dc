"""From sums to estimated bounds: pooled ratios for `score`, Algorithm 1 for `wald`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._inference import sums as column
from jaxpn._inference.score_test import ScoreTest
from jaxpn._inference.scores import Estimand, Scores, is_capped, ratio_influence, ratio_terms, without_rule
from jaxpn._inference.sums import COLUMNS, TARGET, Sums

# Scores as unit vectors: a linear function of the scores then returns its own coefficients.
_UNIT = np.eye(COLUMNS, dtype=np.float32)
_FITTED = Scores(*_UNIT[:5])
_PLAIN = _FITTED._replace(treated=_UNIT[column.PLAIN_TREATED], control=_UNIT[column.PLAIN_CONTROL])


class Bounds(NamedTuple):
    """Estimated (lower, upper) bounds before clipping, and what their intervals need."""

    raw: Array
    se: Array
    df: Array  # infinite unless rows are clustered
    test: ScoreTest | None  # None for `wald`
    tie: Array | float = 0.0  # from 0 to 1: the upper bound is the lesser of two estimates that may be equal


class Estimate(NamedTuple):
    """Everything estimated from one data set."""

    bounds: Bounds
    no_covariates: Bounds  # its raw lower bound and se are also the delta-method monotone estimate
    monotone: Array  # the efficient estimate under monotonicity, and its se
    arm_risks: Array  # (control, treated) without covariates, in switched labels
    arm_covariance: Array
    fell_back: Array  # the fitted scores put the exposed arm's risk at or below 0, so `bounds` ignores them


class Clusters(NamedTuple):
    """`Sums.gram` and `Sums.size` with clusters in place of rows, and the degrees of freedom."""

    gram: Any
    size: Any
    df: Any
    arm_df: Any  # the smaller arm's, for the score test: one arm may hold nearly all of its variance


def summarize(
    sums: Sums,
    arms: Any,
    estimand: Estimand,
    simple: ArrayLike,
    clusters: Clusters | None,
    bias: ArrayLike = 0.0,
    *,
    method: str,
    fitted: bool = True,
) -> Estimate:
    """Estimate from the sums of each split, which lie along the first axis.

    For `wald`, `arms` holds the weight in each (split, fold, x, y). `simple` says that rows are unweighted,
    unclustered and randomized at one rate, so that the arms are two binomial samples. Unless risks were
    `fitted`, the answer is the one without covariates. The score test allows for `bias`.
    """
    units = clusters or Clusters(sums.gram, sums.size, jnp.inf, jnp.inf)
    count = units.size[0].sum()
    correction = count / (count - 1) if clusters else 1.0
    df = jnp.full_like(count, units.df)

    mean, covariance = _pool(sums.total, correction * units.gram)
    row_covariance = _pool(sums.total, sums.gram)[1] if clusters else covariance
    cells, no_tie = sums.cells.mean(0), jnp.zeros_like(count)

    def pooled(scores: Scores, rule_cells: Array, exact: ArrayLike) -> Bounds:
        numerators, denominator = ratio_terms(scores, estimand)
        scale = _dot(denominator, mean)
        defined = scale > 0
        scale = jnp.where(defined, scale, 1)
        raw = jnp.where(defined, _dot(numerators, mean) / scale, jnp.nan)
        influence = ratio_influence(numerators, denominator[None], raw[:, None], scale)
        variance = _variance(influence, covariance)
        if method == "wald":
            return Bounds(raw, _sqrt(variance), df, None, no_tie)
        design_effect = jnp.ones_like(raw)
        if clusters:
            by_row = _variance(influence, row_covariance)
            mean_size = sums.size[0].sum() / count
            design_effect = jnp.maximum(jnp.where(by_row > 0, variance / by_row, mean_size), 1)
        terms = jnp.stack([numerators, jnp.broadcast_to(denominator, numerators.shape)], axis=1)
        spread = _dot(_dot(terms[:, :, None], covariance)[:, :, None], terms[:, None])
        design = design_effect, units.arm_df, estimand, exact, bias
        test = ScoreTest.of(_dot(terms, mean), spread, cells[0], rule_cells, *design)
        return Bounds(raw, _sqrt(variance), df, test, no_tie)

    both = jnp.stack([cells[0], cells[0]])
    plain = np.array([column.PLAIN_CONTROL, column.PLAIN_TREATED])
    capped = is_capped(Scores(*(_dot(score, mean) for score in _PLAIN)), estimand)
    no_covariates = pooled(without_rule(_PLAIN, capped), both.at[1].multiply(~capped), simple)
    # pns is at most the lesser of μ1 and 1 - μ0. Unless they lie well apart, its limit allows for both.
    difference = _PLAIN.treated + _PLAIN.control - _PLAIN.target
    # An arm whose rows all agree shows no variance, so each arm's has that of two more rows.
    by_arm = cells[0].sum(-1)
    unseen = 2 * ((by_arm[2] / by_arm[0] ** 2) ** 2 + (by_arm[5] / by_arm[3] ** 2) ** 2)
    distance = jnp.abs(_dot(difference, mean)) / jnp.sqrt(_variance(difference, covariance) + unseen)
    tie = jnp.where(estimand.conditional, 0, jnp.clip(2 - distance / 2, 0, 1))
    no_covariates = no_covariates._replace(tie=tie)
    if not fitted:
        bounds = monotone = no_covariates
    elif method == "wald":
        monotone = pooled(without_rule(_FITTED), both, False)
        one_split = partial(_algorithm_1, estimand=estimand)
        raws, variances = jax.vmap(one_split)(sums, arms, correction * units.gram, units.size)
        bounds = Bounds(raws.mean(0), _sqrt(variances.mean(0) + jnp.diag(_between(raws))), df, None, no_tie)
    else:
        bounds, monotone = pooled(_FITTED, cells[1:], False), pooled(without_rule(_FITTED), both, False)
    fell_back = jnp.isnan(monotone.raw[0])
    bounds, monotone = jax.tree.map(
        partial(jnp.where, fell_back), (no_covariates, no_covariates), (bounds, monotone)
    )
    efficient = jnp.stack([monotone.raw[0], monotone.se[0]])
    return Estimate(
        bounds, no_covariates, efficient, mean[plain], covariance[np.ix_(plain, plain)], fell_back
    )


def _pool(total: Array, gram: Array) -> tuple[Array, Array]:
    """The mean of the scores over the target population, and its covariance within and between splits."""
    total, gram = total.sum(1), gram.sum(1)
    size = total[:, TARGET, None]
    means = total / size
    centring = (_UNIT[None] - means[:, :, None] * _UNIT[None, None, TARGET]) / size[:, :, None]
    within = jnp.einsum("rab,rbc,rdc->rad", centring, gram, centring, precision="highest")
    return means.mean(0), within.mean(0) + _between(means)


def _between(values: Array) -> Array:
    """The sample covariance over splits; zero for one split."""
    centred = values - values.mean(0, keepdims=True)
    return (centred[:, :, None] * centred[:, None]).sum(0) / max(len(values) - 1, 1)


def _algorithm_1(
    sums: Sums, arms: Array, gram: Array, units: Array, estimand: Estimand
) -> tuple[Array, Array]:
    """The mean over folds of each fold's mean ψ, and the paper's variance, for one split."""
    exposed = jnp.where(estimand.swap_arms, arms[:, 0], arms[:, 1])
    cases, size = jnp.where(estimand.swap_outcome, exposed[:, 0], exposed[:, 1]), exposed.sum(1)
    training_risk = (cases.sum() - cases) / (size.sum() - size)
    # A fold that holds every exposed case has no μ11 to divide by; it borrows the whole sample's.
    training_risk = jnp.where(training_risk > 0, training_risk, cases.sum() / size.sum())
    scale = jnp.where(estimand.conditional, training_risk, 1)[:, None]
    deltas = sums.plug_in[:, 1:] / sums.plug_in[:, :1] / scale
    plug_in = jnp.stack([deltas[:, 0], 1 - deltas[:, 1]], axis=1)[:, :, None]  # it cancels out of pns

    numerators, denominator = ratio_terms(_FITTED, estimand)
    target = _UNIT[None, None, TARGET]
    influence = ratio_influence(numerators[None], denominator[None, None], plug_in, scale[:, :, None])
    psi = plug_in * target + influence  # (fold, bound, column)
    fold_size = sums.total[:, TARGET, None]
    raw = (_dot(psi, sums.total[:, None]) / fold_size).mean(0)
    squares = _variance(psi - raw[None, :, None] * target, gram[:, None])
    share = (units / units.sum())[:, None]
    return raw, (squares * share / fold_size**2).mean(0)


def _dot(left: ArrayLike, right: Array) -> Array:
    left, right = jnp.broadcast_arrays(left, right)
    return (left * right).sum(-1)


def _variance(coefficients: Array, covariance: Array) -> Array:
    """The quadratic form, with what is only rounding error set to exactly zero."""
    pairs, covariance = jnp.broadcast_arrays(coefficients[..., None] * coefficients[..., None, :], covariance)
    value, magnitude = (pairs * covariance).sum((-2, -1)), jnp.abs(pairs * covariance).sum((-2, -1))
    return jnp.where(value <= 32 * jnp.finfo(value.dtype).eps * magnitude, 0, value)


def _sqrt(variance: Array) -> Array:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
