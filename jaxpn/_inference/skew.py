"""A saddlepoint correction for the tail of a sum that few events, or a few heavy rows, make skewed."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

_SERIES_BELOW = 0.01  # a smaller relative excess would lose the closed form to cancellation
_LEAST_SKEWNESS = 1e-9  # a Poisson variable's is positive, and it is divided by
_LEAST_SPAN = 0.01  # the lattice's span is divided by too, and a finer one is as good as none


def corrected_deviate(
    z: Float[Array, "*batch"], step: Float[Array, "*batch"], skewness: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Return the normal deviate whose upper tail is that of a Poisson variable with this skewness, at z.

    `step` is how far one row moves the sum, in standard errors. Half of it is first taken from z, as a
    continuity correction. A Poisson variable with the skewness γ has the mean μ = 1/γ², so z stands for the
    count k = μ (1 + γ z). Its tail is the saddlepoint approximation r* of Barndorff-Nielsen (1986),

        r* = r + log(u / r) / r,    r² = 2 (k log(k/μ) - k + μ),    u = 2 √k sinh(h log(k/μ) / 2) / h,

    where r is the signed root of the deviance, and u is the Wald statistic on a lattice of span h = step / γ,
    at most 1 (Daniels 1987). Where k is near μ or below it, the Cornish-Fisher expansion
    z - γ (max(z, 0)² - 1) / 6 is used instead. The answer is never above z.
    """
    z = z - step / 2
    skewness = jnp.maximum(skewness, _LEAST_SKEWNESS)
    excess = skewness * z  # k/μ - 1
    needs_series = excess < _SERIES_BELOW
    excess = jnp.where(needs_series, 1, excess)  # keeps the closed form finite where it is not used

    saddlepoint = jnp.log1p(excess)
    span = jnp.clip(step / skewness, _LEAST_SPAN, 1)
    signed_root = jnp.sqrt(2 * ((1 + excess) * saddlepoint - excess)) / skewness
    wald = jnp.sqrt(1 + excess) * 2 * jnp.sinh(saddlepoint * span / 2) / (span * skewness)
    cornish_fisher = z - skewness * (jnp.maximum(z, 0) ** 2 - 1) / 6
    r_star = signed_root + jnp.log(wald / signed_root) / signed_root
    return jnp.minimum(z, jnp.where(needs_series, cornish_fisher, r_star))
