"""The tail of a sum that few events, or a few heavy rows, make lumpy and skewed."""

import jax.numpy as jnp
from jax import Array

_SERIES_BELOW = 0.01  # where the closed form would cancel


def corrected_deviate(z: Array, step: Array, skewness: Array) -> Array:
    """The normal deviate whose upper tail is that of a Poisson variable with this skewness, at z.

    `step` is how far one row moves the sum, in standard errors. Half of it is a continuity
    correction. The tail is the saddlepoint one, Barndorff-Nielsen's r*. The answer is never above z.
    """
    z, skewness = z - step / 2, jnp.maximum(skewness, 1e-9)
    excess = skewness * z  # of the count over its mean, as a share of the mean
    small = excess < _SERIES_BELOW
    excess = jnp.where(small, 1, excess)
    tilt, span = jnp.log1p(excess), jnp.clip(step / skewness, 0.01, 1)
    root = jnp.sqrt(2 * ((1 + excess) * tilt - excess)) / skewness
    wald = jnp.sqrt(1 + excess) * 2 * jnp.sinh(tilt * span / 2) / (span * skewness)
    series = z - skewness * (jnp.maximum(z, 0) ** 2 - 1) / 6
    return jnp.minimum(z, jnp.where(small, series, root + jnp.log(wald / root) / root))
