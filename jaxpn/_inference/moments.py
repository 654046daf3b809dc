"""The mean and covariance of the scores, and the variance of a linear combination of them.

The axes are those of `sums`. The small functions are jitted so that each is traced once for its many uses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

# A sum that is within this many machine epsilons of the total size of its terms is only rounding error.
_ROUNDING_EPSILONS = 32


def pool(
    total: Float[Array, "split fold column"], gram: Float[Array, "split fold column column"]
) -> tuple[Float[Array, " column"], Float[Array, "column column"]]:
    """Return the mean of the scores in the target population, and the sandwich covariance of that mean.

    In each split the folds are pooled, and the mean is Σ s / Σ t, for the scores s and the target weight t,
    which is column 0. Its covariance is Σ (s - mean t)(s - mean t)' / (Σ t)². The splits' means and
    covariances are averaged, and the covariance between the splits is added, as Chernozhukov et al. (2018)
    do for repeated cross-fitting.
    """
    total = total.sum(1)
    gram = gram.sum(1)
    target_total = total[:, :1]
    means = total / target_total
    identity = np.eye(total.shape[1], dtype=np.float32)
    centring = (identity[None] - means[:, :, None] * identity[None, :1]) / target_total[:, :, None]
    within_splits = jnp.einsum("rab,rbc,rdc->rad", centring, gram, centring, precision="highest")
    return means.mean(0), within_splits.mean(0) + split_covariance(means)


def split_covariance(estimates: Float[Array, "split k"]) -> Float[Array, "k k"]:
    """Return the sample covariance of some estimates between the splits, which is zero for one split."""
    centred = estimates - estimates.mean(0, keepdims=True)
    return (centred[:, :, None] * centred[:, None]).sum(0) / max(len(estimates) - 1, 1)


@jax.jit
def dot(left: Float[ArrayLike, "*#batch k"], right: Float[ArrayLike, "*#batch k"]) -> Float[Array, "*batch"]:
    """Return the inner product over the last axis. The other axes broadcast."""
    return jnp.multiply(left, right).sum(-1)


@jax.jit
def quadratic_form(
    coefficients: Float[Array, "*#batch k"], covariance: Float[Array, "*#batch k k"]
) -> Float[Array, "*batch"]:
    """Return c' Σ c, the variance of a linear combination. What is only rounding error is returned as 0."""
    products = coefficients[..., None] * coefficients[..., None, :]
    products, covariance = jnp.broadcast_arrays(products, covariance)
    value = (products * covariance).sum((-2, -1))
    magnitude = jnp.abs(products * covariance).sum((-2, -1))
    return jnp.where(value <= _ROUNDING_EPSILONS * jnp.finfo(value.dtype).eps * magnitude, 0, value)


@jax.jit
def safe_sqrt(variance: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the square root, with a gradient at zero that is zero and not NaN."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
