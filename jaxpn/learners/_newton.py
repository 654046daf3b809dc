"""Newton's method as an Optax transformation, and the loop that runs it to the optimum."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import batched_like
from jaxpn.learners._solve import solve_damped

if TYPE_CHECKING:
    import optax

Derivatives = Callable[[Array], tuple[Array, Array, Array]]  # parameters -> value, gradient, Hessian

_DAMPING = 3e-7  # about the rounding error of a float32 Hessian: enough for collinear columns
_MOST_STEPS = 60


class NewtonState(NamedTuple):
    value: Array  # at the last accepted point
    step: Array  # from that point to the current one
    decrement: Array  # gradient · step there: twice the distance from the optimum, in loss
    damping: Array


class Fit(NamedTuple):
    params: Array
    hessian: Array  # the last one that was computed
    converged: Array


def newton(damping: Array | float = _DAMPING) -> "optax.GradientTransformationExtraArgs":
    """Full Newton steps; one that raised the loss is halved. `update` takes `value` and `hessian`."""
    import optax

    def init(params: Array) -> NewtonState:
        infinite = jnp.full((), np.inf, params.dtype)
        return NewtonState(infinite, jnp.zeros_like(params), infinite, jnp.asarray(damping, params.dtype))

    def update(
        gradient: Array, state: NewtonState, params: Array | None = None, *, value: Array, hessian: Array
    ) -> tuple[Array, NewtonState]:
        step = -solve_damped(hessian, gradient, state.damping)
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
    derivatives: Derivatives, start: Fit, tolerance: Callable[[Array], Array], polishing: Array | bool = False
) -> Fit:
    """Step until the decrement is within `tolerance(hessian)`. Under vmap each model stops on its own.

    When `polishing`, the derivatives hold only a gradient. The steps then keep the Hessian of `start`, and
    are all taken back unless they shrink fast.
    """
    optimizer = newton(jnp.where(polishing, 10 * _DAMPING, _DAMPING))
    Carry = tuple[Fit, NewtonState, Array]

    def advance(carry: Carry) -> Carry:
        fit, before, steps_left = carry
        value, gradient, hessian = derivatives(fit.params)
        value, hessian = jnp.where(polishing, 0, value), jnp.where(polishing, fit.hessian, hessian)
        change, state = optimizer.update(gradient, before, fit.params, value=value, hessian=hessian)
        stalled = polishing & ~(state.decrement < before.decrement / 4)
        # With a kept Hessian, the error left after a step is about the step times the rate of shrinking.
        rate = jnp.where(polishing & (before.decrement < np.inf), state.decrement / before.decrement, 1)
        converged = ~stalled & (state.decrement * rate <= tolerance(hessian))
        params = jnp.where(stalled, start.params, fit.params + change)
        return Fit(params, hessian, converged), state, jnp.where(converged | stalled, 0, steps_left - 1)

    steps = jnp.where(start.converged, np.int32(0), np.int32(_MOST_STEPS))
    carry = start, batched_like(steps, optimizer.init(start.params)), steps
    return jax.lax.while_loop(lambda carry: carry[2] > 0, advance, carry)[0]
