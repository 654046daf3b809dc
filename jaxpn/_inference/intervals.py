"""Confidence intervals and p-values from estimated bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._inference.bounds import Bounds, as_bounds
from jaxpn._inference.exact import ExactTest, exact_limits, exact_pvalue
from jaxpn._inference.ratio import RatioTest
from jaxpn._inference.score_test import ScoreTest, least_statistic, score_limits

_HUGE_GAP = 80.0  # standard errors; the normal tail beyond it is zero in float64
_BISECTIONS = 56  # from ±16 to the precision of float64


class Limits(NamedTuple):
    """(low, high) pairs in [0, 1]."""

    interval: Array  # covers the measure itself: the paper's CI3
    set_interval: Array  # covers both bounds at once: CI2
    one_sided: Array  # each end is a one-sided limit on its own


@jax.jit
def critical_value(gap: ArrayLike, se: ArrayLike, level: ArrayLike = 0.95) -> Array:
    """The C of Imbens and Manski (2004): Φ(C + gap / se) - Φ(-C) = level.

    `gap` is upper minus lower bound, taken as 0 if negative, and `se` the larger standard error.
    C falls from the two-sided normal quantile at no gap to the one-sided one at a wide gap.

    >>> round(float(critical_value(0.0, 0.1)), 3), round(float(critical_value(0.5, 0.0)), 3)
    (1.96, 1.645)
    """
    return _quantile(*jnp.broadcast_arrays(_distance(gap, se), 1.0 - level))


def _distance(gap: ArrayLike, se: ArrayLike) -> Array:
    gap, se = jnp.broadcast_arrays(jnp.maximum(gap, 0.0), se)
    huge = gap >= _HUGE_GAP * se
    return jnp.where(huge, jnp.where(gap > 0, _HUGE_GAP, 0), gap / jnp.where(huge, 1, se))


def _tail(z: Array) -> Array:
    return jax.lax.erfc(z * 0.5**0.5) / 2


@jax.custom_jvp
@jax.jit
def _quantile(distance: Array, error: Array) -> Array:
    """The C at which Φ(-C) + Φ(-C - distance) = error. At a huge distance it is the normal quantile."""
    shifts = jnp.stack([jnp.zeros_like(distance), distance])

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = bracket
        return middle + step * jnp.sign(_tail(middle[None] + shifts).sum(0) - error), step / 2

    start = jnp.where((error < 0) | (error > 1), np.nan, 0).astype(jnp.result_type(distance, error))
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, (start, start + 8))[0]


@_quantile.defjvp
def _implicit_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = _quantile(*primals)
    near, far = (jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5 for z in (root, root + primals[0]))
    return root, -(far * tangents[0] + tangents[1]) / (near + far)


def to_student(z: ArrayLike, df: ArrayLike) -> Array:
    """The Student t quantile at the normal quantile z, by Wallace's (1959) transform."""
    finite = jnp.where(jnp.isinf(df), 1.0, df)
    stretched = z * (8 * finite + 3) / (8 * finite + 1)
    return jnp.where(jnp.isinf(df), z, jnp.sign(z) * jnp.sqrt(finite * jnp.expm1(stretched**2 / finite)))


def _to_normal(t: Array, df: Array) -> Array:
    finite = jnp.where(jnp.isinf(df), 1.0, df)
    z = jnp.sign(t) * jnp.sqrt(finite * jnp.log1p(t**2 / finite)) * (8 * finite + 1) / (8 * finite + 3)
    return jnp.where(jnp.isinf(df), t, z)


def _df(bounds: Bounds) -> Array:
    return bounds.test.df[0] if isinstance(bounds.test, ScoreTest) else bounds.df


@jax.jit
def limits(bounds: Bounds, level: ArrayLike = 0.95) -> Limits:
    """The two-sided, set and one-sided confidence limits of one pair of bounds."""
    raw, test, level = bounds.raw, bounds.test, jnp.asarray(level, bounds.raw.dtype)
    if isinstance(test, ExactTest):
        return _exact_limits(test, raw, 1 - level)
    outward = jnp.array([-1, 1], raw.dtype)
    huge, error, tie = jnp.full_like(level, _HUGE_GAP), 1 - level, jnp.broadcast_to(bounds.tie, 2)

    # One loop over the four critical values compiles the search once. They are the two-sided, the one-sided,
    # one that stays away from zero and serves to read off standard errors, and Imbens and Manski's.
    def solve(carry: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        previous, previous_z = carry
        read_off = outward * (previous - raw) / previous_z
        cut_short = (previous <= 0) | (previous >= 1)
        se = jnp.where(cut_short, jnp.maximum(read_off, bounds.se), read_off)
        distance = jax.lax.select_n(stage, 0 * huge, huge, huge, _distance(raw[1] - raw[0], se.max()))
        z = _quantile(
            jnp.full(2, distance), jnp.full(2, jnp.where(stage == 2, jnp.minimum(error, 0.25), error))
        )
        shared = _quantile(jnp.full(2, huge), _tail(z) / (1 + tie))  # Bonferroni's
        critical = to_student(jnp.where(tie > 0, shared, z), _df(bounds))
        if test is None:
            found = raw + outward * critical * bounds.se
        elif isinstance(test, RatioTest):
            found = as_bounds(test.sides(critical).clip(0, 1))
        else:  # at any usual level the third is the second again
            is_repeat = (stage == 2) & (error <= 0.25)
            found = jax.lax.cond(is_repeat, lambda: previous, lambda: as_bounds(score_limits(test, critical)))
        return (found, jnp.maximum(z, 0.5)), found

    whole_set, one_sided, _, interval = jax.lax.scan(
        solve, (raw, jnp.full(2, huge)), jnp.arange(4, dtype=np.int32)
    )[1]

    def finish(ends: Array) -> Array:
        # Where the estimates cross, reach over both, so that the interval is never empty.
        return jnp.clip(jnp.stack([jnp.minimum(ends[0], raw[1]), jnp.maximum(ends[1], raw[0])]), 0, 1)

    return Limits(finish(interval), finish(whole_set), finish(one_sided))


def _exact_limits(test: ExactTest, raw: Array, error: Array) -> Limits:
    """No theorem says how far apart the bounds lie, so the interval spends half of the error on each side."""
    errors = jnp.stack([error / 2, error])
    low, high = jax.vmap(as_bounds)(exact_limits(test, errors)).T
    # Reach over the estimates, which come from other fits, unless the level asks for less.
    least, most = (jnp.where(errors <= 0.5, own, np.nan) for own in (raw.min(), raw.max()))
    both, one_sided = jnp.clip(jnp.stack([jnp.fmin(low, least), jnp.fmax(high, most)], axis=1), 0, 1)
    return Limits(both, both, one_sided)


@jax.jit
def pvalue(bounds: Bounds, threshold: ArrayLike = 0.5) -> Array:
    """For H0: measure <= threshold. Below 1 - level exactly when the one-sided limit exceeds it."""
    threshold = jnp.asarray(threshold, bounds.raw.dtype)
    if isinstance(bounds.test, ExactTest):
        least = jnp.where(threshold >= 1, 1, jnp.where(bounds.raw.min() <= threshold, 0.5, 0))
        return jnp.maximum(exact_pvalue(bounds.test, threshold), least)
    if bounds.test is None:
        gap, se = bounds.raw[0] - threshold, bounds.se[0]
        z = jnp.where(se == 0, jnp.where(gap > 0, jnp.inf, -jnp.inf), gap / jnp.where(se == 0, 1, se))
    elif isinstance(bounds.test, RatioTest):
        z = bounds.test.statistic(threshold)
    else:
        z = least_statistic(bounds.test, threshold)
    z = jnp.where(bounds.raw[1] <= threshold, jnp.minimum(z, 0), z)  # only if the estimates cross
    tail = _tail(_to_normal(z, _df(bounds))) * (1 + jnp.ravel(bounds.tie)[0])
    return jnp.where(threshold >= 1, 1, jnp.minimum(tail, 1))
