"""Searches that invert a test, for a confidence limit or for a p-value. They have no gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float

# Each stage cuts the bracket into four parts, so that 13 stages reach a precision of 4^-13 = 1.5e-8.
_PARTS = 4
_STAGES = 13
_LEAST_LOG_PVALUE = -36.0  # exp(-36) = 2.3e-16, about the precision of float64

Predicate = Callable[[Float[Array, ""]], Bool[Array, ""]]


def last_true(holds: Predicate, dtype: DTypeLike) -> Float[Array, ""]:
    """Return the point of (0, 1) up to which `holds` is true, to within 2e-8, or 0 if it never was.

    This is bisection with several points at once. Each stage tries the inner points of its bracket, and moves
    up to the last one before the first failure. So `holds` was seen to be true at the answer itself.
    """
    inner_points = np.arange(1, _PARTS, dtype=dtype)
    steps = _PARTS ** -np.arange(1, _STAGES + 1, dtype=dtype)

    def refine(start: Array, step: ArrayLike) -> tuple[Array, None]:
        leading_successes = jax.vmap(holds)(start + step * inner_points).cumprod().sum()
        return start + step * leading_successes, None

    last, _ = jax.lax.scan(refine, jnp.zeros((), dtype), steps)
    return last


def least_error(rejects: Predicate, dtype: DTypeLike) -> Float[Array, ""]:
    """Return the p-value of a test: the least error rate α at which it `rejects`, or 1 if there is none.

    The search is over s in (0, 1), with α = exp(-36 s²). That reaches tiny p-values, and resolves the usual
    ones most finely.
    """

    def error_rate(position: Array) -> Array:
        return jnp.exp(_LEAST_LOG_PVALUE * position**2)

    return error_rate(last_true(lambda position: rejects(error_rate(position)), dtype))


def refuse_gradients(method: str, *searches: jax.custom_jvp) -> None:
    """Make it an error to differentiate these searches, for which autodiff would quietly return zero."""

    def refuse(primals: object, tangents: object) -> tuple[Array, Array]:
        raise TypeError(f'Limits and p-values of method="{method}" have no gradient. Use method="wald".')

    for search in searches:
        search.defjvp(refuse)
