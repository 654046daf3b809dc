"""Searches for a limit, which have no gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PARTS = 4
_STAGES = 13
_LEAST_LOG_PVALUE = -36.0


def last_true(holds: Callable[[Array], Array], dtype: Any) -> Array:
    """The greatest value in (0, 1) at which `holds` was seen to be true, to within 2e-8; or 0."""
    inner = np.arange(1, _PARTS, dtype=dtype)

    def refine(start: Array, step: Array) -> tuple[Array, None]:
        return start + step * jax.vmap(holds)(start + step * inner).cumprod().sum(), None

    return jax.lax.scan(refine, jnp.zeros((), dtype), _PARTS ** -np.arange(1, _STAGES + 1, dtype=dtype))[0]


def least_error(rejects: Callable[[Array], Array], dtype: Any) -> Array:
    """The least error rate at which a test rejects."""

    def error(share: Array) -> Array:
        return jnp.exp(_LEAST_LOG_PVALUE * share**2)

    return error(last_true(lambda share: rejects(error(share)), dtype))


def refuse_gradients(method: str, *searches: jax.custom_jvp) -> None:
    """Autodiff through a search would quietly return zero."""

    def refuse(primals: object, tangents: object) -> tuple[Array, Array]:
        raise TypeError(f'Limits and p-values of method="{method}" have no gradient. Use method="wald".')

    for search in searches:
        search.defjvp(refuse)
