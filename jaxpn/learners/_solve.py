"""The linear solve inside a Newton step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._runtime.settings import on_cpu

_ELIMINATE_UP_TO = 64  # unknowns; beyond that LAPACK repays its start-up and its one call per model


def identity(size: int) -> Any:
    """Return the float32 identity matrix.

    A small one is a constant, which needs no kernel compiled. A large constant would swell the program.
    """
    return (np if size <= 256 else jnp).eye(size, dtype=np.float32)


def solve_damped(
    hessian: Float[Array, "k k"], gradient: Float[Array, " k"], damping: Array
) -> Float[Array, " k"]:
    """Return (H + damping × diag H)⁻¹ g, which is NaN if that matrix is not positive definite.

    A tiny ridge is added too, for parameters on which the loss does not depend.
    """
    unit = identity(len(hessian))
    diagonal = unit * hessian
    damped = hessian + damping * diagonal + unit * (1e-9 * diagonal.max() + 1e-12)
    if not on_cpu():
        return _by_cholesky(damped, gradient)
    if len(hessian) <= _ELIMINATE_UP_TO:
        return _by_elimination(damped, gradient)
    return _by_cholesky_in_turn(damped, gradient)


def _by_elimination(matrix: Array, vector: Array) -> Array:
    """Return the solution by Gauss-Jordan elimination, which needs no pivoting on a definite matrix.

    Under vmap all models go at once.
    """
    index = np.arange(len(matrix), dtype=np.int32)[:, None]

    def clear_column(k: Array, system: Array) -> Array:
        row = _slice(system, k, axis=0)
        column = _slice(system, k, axis=1)
        pivot = _slice(row, k, axis=1)
        row = row / jnp.where(pivot > 0, pivot, np.nan)
        return jnp.where(index == k, row, system - column * row)

    system = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return jax.lax.fori_loop(np.int32(0), np.int32(len(matrix)), clear_column, system)[:, -1]


def _slice(values: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, index, 1, axis, allow_negative_indices=False)


def _by_cholesky(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), vector)


# jaxlib hands a batch of factorizations to its thread pool and waits, which deadlocks once every thread
# of the pool waits so, as with several CPU devices.
_by_cholesky_in_turn = jax.custom_batching.sequential_vmap(_by_cholesky)
