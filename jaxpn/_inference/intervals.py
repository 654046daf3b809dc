"""Confidence intervals and p-values, from estimated bounds and the test that they carry.

The `end` axis is an interval's (low, high). The low end is a limit for the lower bound, and the high end for
the upper bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxpn._inference.bounds import Bounds, as_bounds
from jaxpn._inference.exact import ExactTest, exact_limits, exact_pvalue
from jaxpn._inference.ratio import RatioTest
from jaxpn._inference.score_test import ScoreTest, least_statistic, score_limits

_HUGE_GAP = 80.0  # standard errors; the normal tail beyond it is zero in float64
# A critical value is bisected from 0 with this first step, which covers ±16, to the precision of float64.
_FIRST_STEP = 8
_BISECTIONS = 56
# A standard error is read off a limit by dividing by its z. These keep that z away from zero at any level.
_GREATEST_READING_ERROR = 0.25
_LEAST_READING_Z = 0.5

# `limits` finds four pairs of limits in turn: two-sided, one-sided, a one-sided pair from which to read
# standard errors, and that of Imbens and Manski.
_STAGES = 4
_READING_STAGE = 2


class Limits(NamedTuple):
    """Confidence limits, clipped to [0, 1].

    Attributes:
        interval: covers the estimand itself. It is the paper's CI3 (Imbens and Manski 2004).
        set_interval: covers both bounds at once, and so the whole identified set. It is the paper's CI2.
        one_sided: each end is a one-sided limit on its own.
    """

    interval: Float[Array, " end"]
    set_interval: Float[Array, " end"]
    one_sided: Float[Array, " end"]


@jax.jit
def critical_value(gap: ArrayLike, se: ArrayLike, level: ArrayLike = 0.95) -> Array:
    """Return the critical value C of Imbens and Manski (2004), which solves Φ(C + gap / se) - Φ(-C) = level.

    `gap` is upper minus lower bound, taken as 0 if negative, and `se` the larger standard error.
    C falls from the two-sided normal quantile at no gap to the one-sided one at a wide gap.

    >>> round(float(critical_value(0.0, 0.1)), 3), round(float(critical_value(0.5, 0.0)), 3)
    (1.96, 1.645)
    """
    distance, error = jnp.broadcast_arrays(_standardized_gap(gap, se), 1.0 - level)
    return _solve_imbens_manski(distance, error)


def _standardized_gap(
    gap: Float[ArrayLike, "*#batch"], se: Float[ArrayLike, "*#batch"]
) -> Float[Array, "*batch"]:
    """Return gap / se, kept between 0 and `_HUGE_GAP`. It is 0 without a gap, even if se is 0 too."""
    gap, se = jnp.broadcast_arrays(jnp.maximum(gap, 0.0), se)
    is_huge = gap >= _HUGE_GAP * se
    return jnp.where(is_huge, jnp.where(gap > 0, _HUGE_GAP, 0), gap / jnp.where(is_huge, 1, se))


def _normal_tail(z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return Φ(-z), the probability that a standard normal variable exceeds z."""
    return jax.lax.erfc(z * 0.5**0.5) / 2


@jax.custom_jvp
@jax.jit
def _solve_imbens_manski(
    distance: Float[Array, "*batch"], error: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Return the C at which Φ(-C) + Φ(-C - distance) = error, by bisection (Imbens and Manski 2004).

    At a distance of 0 that is the two-sided normal quantile, and at `_HUGE_GAP` the one-sided one. An error
    rate outside [0, 1] gives NaN.
    """
    shifts = jnp.stack([jnp.zeros_like(distance), distance])

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = bracket
        excess = _normal_tail(middle[None] + shifts).sum(0) - error
        return middle + step * jnp.sign(excess), step / 2

    start = jnp.where((error < 0) | (error > 1), np.nan, 0).astype(jnp.result_type(distance, error))
    root, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (start, start + _FIRST_STEP))
    return root


@_solve_imbens_manski.defjvp
def _implicit_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the critical value C and its derivative, by the implicit function theorem.

    With the distance d and the error rate α, dC = -(φ(C + d) dd + dα) / (φ(C) + φ(C + d)).
    """
    distance, error = primals
    distance_tangent, error_tangent = tangents
    root = _solve_imbens_manski(distance, error)
    near_density = _normal_density(root)
    far_density = _normal_density(root + distance)
    return root, -(far_density * distance_tangent + error_tangent) / (near_density + far_density)


def _normal_density(z: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5


def to_student(z: Float[ArrayLike, "*#batch"], df: Float[ArrayLike, "*#batch"]) -> Float[Array, "*batch"]:
    """Return the quantile of Student's t that matches the normal quantile z, by Wallace's (1959) formula.

    With ν degrees of freedom, t² = ν (exp(w² / ν) - 1), where w = z (8ν + 3) / (8ν + 1). If ν is infinite, t
    is z.
    """
    finite_df = jnp.where(jnp.isinf(df), 1.0, df)
    stretched = z * (8 * finite_df + 3) / (8 * finite_df + 1)
    t = jnp.sign(z) * jnp.sqrt(finite_df * jnp.expm1(stretched**2 / finite_df))
    return jnp.where(jnp.isinf(df), z, t)


def _to_normal(t: Float[Array, "*#batch"], df: Float[Array, "*#batch"]) -> Float[Array, "*batch"]:
    """Return the normal deviate with the same tail as Student's t. It inverts `to_student` (Wallace 1959)."""
    finite_df = jnp.where(jnp.isinf(df), 1.0, df)
    stretched = jnp.sign(t) * jnp.sqrt(finite_df * jnp.log1p(t**2 / finite_df))
    z = stretched * (8 * finite_df + 1) / (8 * finite_df + 3)
    return jnp.where(jnp.isinf(df), t, z)


def _degrees_of_freedom(bounds: Bounds) -> Float[Array, ""]:
    """Return the degrees of freedom of the bounds' limits. The score test has its own."""
    return bounds.test.df[0] if isinstance(bounds.test, ScoreTest) else bounds.df


@jax.jit
def limits(bounds: Bounds, level: ArrayLike = 0.95) -> Limits:
    """Return the two-sided, set and one-sided confidence limits of one pair of bounds.

    Wald limits lie a critical value of standard errors outside the estimates. Other limits invert the bounds'
    test at that critical value. For `Limits.interval` it is the C of Imbens and Manski (2004).
    """
    level = jnp.asarray(level, bounds.raw.dtype)
    if isinstance(bounds.test, ExactTest):
        return _exact_limits(bounds.test, bounds.raw, 1 - level)
    set_interval, one_sided, _, interval = _asymptotic_limits(bounds, bounds.test, 1 - level)
    return Limits(
        interval=_clipped_and_ordered(interval, bounds.raw),
        set_interval=_clipped_and_ordered(set_interval, bounds.raw),
        one_sided=_clipped_and_ordered(one_sided, bounds.raw),
    )


def _asymptotic_limits(
    bounds: Bounds, test: ScoreTest | RatioTest | None, error: Float[Array, ""]
) -> Float[Array, "stage end"]:
    """Return four pairs of limits: two-sided, one-sided, one to read from, and that of Imbens and Manski.

    The critical value of Imbens and Manski (2004) needs a standard error. A score limit has none of its own,
    so it is read off the third pair, as the distance from the estimate divided by z. The four are found in
    one loop so that the searches are compiled once.
    """
    estimates = bounds.raw
    outward = jnp.array([-1, 1], estimates.dtype)
    huge_gap = jnp.full_like(error, _HUGE_GAP)
    ties = jnp.broadcast_to(bounds.tie, 2)

    def find_limits(carry: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        previous_ends, previous_z = carry
        implied_se = outward * (previous_ends - estimates) / previous_z
        is_cut_short = (previous_ends <= 0) | (previous_ends >= 1)  # such a limit understates the error
        se = jnp.where(is_cut_short, jnp.maximum(implied_se, bounds.se), implied_se)
        observed_gap = _standardized_gap(estimates[1] - estimates[0], se.max())

        # No gap gives the two-sided quantile, and a huge gap the one-sided.
        distance = jax.lax.select_n(stage, 0 * huge_gap, huge_gap, huge_gap, observed_gap)
        stage_error = jnp.where(stage == _READING_STAGE, jnp.minimum(error, _GREATEST_READING_ERROR), error)
        z = _solve_imbens_manski(jnp.full(2, distance), jnp.full(2, stage_error))
        # Pieces that tie share the error rate.
        bonferroni_z = _solve_imbens_manski(jnp.full(2, huge_gap), _normal_tail(z) / (1 + ties))
        critical = to_student(jnp.where(ties > 0, bonferroni_z, z), _degrees_of_freedom(bounds))

        if test is None:
            ends = estimates + outward * critical * bounds.se
        elif isinstance(test, RatioTest):
            ends = as_bounds(test.sides(critical).clip(0, 1))
        else:
            # At any usual level the pair to read from is the one-sided pair again, and needs no search.
            is_repeat = (stage == _READING_STAGE) & (error <= _GREATEST_READING_ERROR)
            ends = jax.lax.cond(
                is_repeat, lambda: previous_ends, lambda: as_bounds(score_limits(test, critical))
            )
        return (ends, jnp.maximum(z, _LEAST_READING_Z)), ends

    start = estimates, jnp.full(2, huge_gap)
    _, ends_by_stage = jax.lax.scan(find_limits, start, jnp.arange(_STAGES, dtype=np.int32))
    return ends_by_stage


def _clipped_and_ordered(ends: Float[Array, " end"], estimates: Float[Array, " end"]) -> Float[Array, " end"]:
    """Return the limits in [0, 1]. If the estimates cross it reaches over both, and so is never empty."""
    low = jnp.minimum(ends[0], estimates[1])
    high = jnp.maximum(ends[1], estimates[0])
    return jnp.clip(jnp.stack([low, high]), 0, 1)


def _exact_limits(test: ExactTest, estimates: Float[Array, " end"], error: Float[Array, ""]) -> Limits:
    """Return the limits of a test that is valid at every sample size.

    No theorem says how far apart the bounds lie, so the two-sided interval spends half of the error rate on
    each side (Bonferroni). It is then the set interval too.
    """
    errors = jnp.stack([error / 2, error])
    low, high = jax.vmap(as_bounds)(exact_limits(test, errors)).T
    # Reach over the estimates, which come from other fits, unless the level asks for less. fmin skips a NaN.
    least_estimate = jnp.where(errors <= 0.5, estimates.min(), np.nan)
    greatest_estimate = jnp.where(errors <= 0.5, estimates.max(), np.nan)
    ends = jnp.stack([jnp.fmin(low, least_estimate), jnp.fmax(high, greatest_estimate)], axis=1)
    two_sided, one_sided = jnp.clip(ends, 0, 1)
    return Limits(interval=two_sided, set_interval=two_sided, one_sided=one_sided)


@jax.jit
def pvalue(bounds: Bounds, threshold: ArrayLike = 0.5) -> Array:
    """Return the one-sided p-value for the hypothesis that the measure is at most the threshold.

    It inverts the same test as `limits`, so it is below 1 - level exactly when the one-sided lower limit
    exceeds the threshold.
    """
    threshold = jnp.asarray(threshold, bounds.raw.dtype)
    if isinstance(bounds.test, ExactTest):
        # The limits reach over the estimates at any error rate up to a half, and the p-value must agree.
        least_pvalue = jnp.where(threshold >= 1, 1, jnp.where(bounds.raw.min() <= threshold, 0.5, 0))
        return jnp.maximum(exact_pvalue(bounds.test, threshold), least_pvalue)

    if bounds.test is None:
        z = _wald_statistic(bounds.raw[0] - threshold, bounds.se[0])
    elif isinstance(bounds.test, RatioTest):
        z = bounds.test.statistic(threshold)
    else:
        z = least_statistic(bounds.test, threshold)
    z = jnp.where(
        bounds.raw[1] <= threshold, jnp.minimum(z, 0), z
    )  # this matters only if the estimates cross
    tail = _normal_tail(_to_normal(z, _degrees_of_freedom(bounds)))
    bonferroni_tail = tail * (1 + jnp.ravel(bounds.tie)[0])
    return jnp.where(threshold >= 1, 1, jnp.minimum(bonferroni_tail, 1))


def _wald_statistic(excess: Float[Array, ""], se: Float[Array, ""]) -> Float[Array, ""]:
    """Return excess / se. With no standard error it is +∞ for a positive excess, and otherwise -∞."""
    return jnp.where(se == 0, jnp.where(excess > 0, jnp.inf, -jnp.inf), excess / jnp.where(se == 0, 1, se))
