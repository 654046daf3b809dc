"""Newton's method as an Optax transformation, and the loop that runs it to the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxpn._runtime import on_cpu

Derivatives = Callable[[Array], tuple[Array, Array, Array]]  # parameters -> value, gradient, Hessian

_DAMPING = 3e-7  # about the rounding error of a float32 Hessian: enough for collinear columns
_MOST_STEPS = 60


class NewtonState(NamedTuple):
    value: Array  # at the last accepted point
    step: Array  # from that point to the current one
    decrement: Array  # gradient · step there: twice the distance from the optimum, in loss
    damping: Array


def _solve(hessian: Array, gradient: Array, damping: Array | float) -> Array:
    diagonal = jnp.diagonal(hessian)
    damped = hessian + jnp.diag(damping * diagonal + 1e-9 * diagonal.max() + 1e-12)
    return (_solve_in_turn if on_cpu() else _solve_definite)(damped, gradient)


def _solve_definite(matrix: Array, vector: Array) -> Array:
    return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), vector)


# jaxlib hands a batch of factorizations to its thread pool and waits, which deadlocks once every thread
# of the pool waits so, as with several CPU devices.
_solve_in_turn = jax.custom_batching.sequential_vmap(_solve_definite)


def newton() -> optax.GradientTransformationExtraArgs:
    """Full Newton steps; one that raised the loss is halved. `update` takes `value` and `hessian`."""

    def init(params: Array) -> NewtonState:
        infinite = jnp.float32(jnp.inf)
        return NewtonState(infinite, jnp.zeros_like(params), infinite, jnp.float32(_DAMPING))

    def update(
        gradient: Array, state: NewtonState, params: Array | None = None, *, value: Array, hessian: Array
    ) -> tuple[Array, NewtonState]:
        step = -_solve(hessian, gradient, state.damping)
        decrement = -gradient @ step
        solved = jnp.isfinite(decrement)
        step = jnp.where(solved, step, 0)
        accepted = NewtonState(
            value, step, jnp.where(solved, decrement, jnp.inf), state.damping * jnp.where(solved, 1, 10)
        )
        improved = value <= state.value * (1 + 1e-5) + 1e-5  # slack for float32 rounding
        halved = state._replace(step=state.step / 2)
        return jnp.where(improved, step, -halved.step), optax.tree.where(improved, accepted, halved)

    return optax.GradientTransformationExtraArgs(init, update)


def minimize(
    derivatives: Derivatives, start: Array, tolerance: Array, done: Array | bool = False
) -> tuple[Array, Array]:
    """The minimizer and the last Hessian. Under vmap each model stops by its own criterion."""
    optimizer = newton()
    Carry = tuple[Array, NewtonState, Array, Array]

    def unfinished(carry: Carry) -> Array:
        return (carry[1].decrement > tolerance) & (carry[3] < _MOST_STEPS) & ~jnp.asarray(done)

    def advance(carry: Carry) -> Carry:
        params, state, _, count = carry
        value, gradient, hessian = derivatives(params)
        change, state = optimizer.update(gradient, state, params, value=value, hessian=hessian)
        return optax.apply_updates(params, change), state, hessian, count + 1

    carry = start, optimizer.init(start), jnp.eye(len(start), dtype=start.dtype), jnp.int32(0)
    params, _, hessian, _ = jax.lax.while_loop(unfinished, advance, carry)
    return params, hessian


def polish(
    gradient_at: Callable[[Array], Array], start: Array, hessian: Array, tolerance: Array, done: Array
) -> tuple[Array, Array]:
    """Steps with a fixed Hessian while they shrink fast. Returns the point, and whether it is the optimum."""
    Carry = tuple[Array, Array, Array, Array]

    def advance(carry: Carry) -> Carry:
        params, previous, _, _ = carry
        gradient = gradient_at(params)
        step = _solve(hessian, gradient, 10 * _DAMPING)
        decrement = gradient @ step
        shrinking = decrement < previous / 4
        # The error left after this step is about the step times the rate at which steps shrink.
        rate = jnp.where(jnp.isinf(previous), 1, decrement / previous)
        converged = shrinking & (decrement * rate < tolerance)
        return jnp.where(shrinking, params - step, start), decrement, converged, shrinking & ~converged

    carry = start, jnp.float32(jnp.inf), done, ~done
    params, _, converged, _ = jax.lax.while_loop(lambda carry: carry[3], advance, carry)
    return params, converged
