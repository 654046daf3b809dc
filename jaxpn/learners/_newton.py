"""Newton's method as an Optax transformation, and the loop that runs it to the optimum."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpn.learners._base import batched_like
from jaxpn.learners._solve import solve_damped

if TYPE_CHECKING:
    import optax

# A loss, its gradient and its Hessian.
Derivatives = tuple[Float[Array, ""], Float[Array, " parameter"], Float[Array, "parameter parameter"]]

_DAMPING = 3e-7  # about the rounding error of a float32 Hessian: enough for collinear columns
_DAMPING_GROWTH = 10  # after a solve that failed
_ROUNDING_SLACK = 1e-5  # a rise in the loss, relative and absolute, that float32 rounding can explain
_LEAST_CONTRACTION = 4  # with a kept Hessian, each step must divide the decrement by so much
_MOST_STEPS = 60


class NewtonState(NamedTuple):
    """What is known of the last point that was accepted."""

    value: Float[Array, ""]  # the loss there
    step: Float[Array, " parameter"]  # from there to the current point
    decrement: Float[Array, ""]  # the squared Newton decrement, gᵀ H⁻¹ g: about twice the excess loss
    damping: Float[Array, ""]


class NewtonFit(NamedTuple):
    """Where a minimization stands."""

    params: Float[Array, " parameter"]
    hessian: Float[Array, "parameter parameter"]  # the last one that was computed
    converged: Bool[Array, ""]


class _Loop(NamedTuple):
    fit: NewtonFit
    state: NewtonState
    steps_left: Int[Array, ""]


def newton(damping: Array | float = _DAMPING) -> "optax.GradientTransformationExtraArgs":
    """Return Newton's method with step halving. Its `update` takes the loss's `value` and `hessian`.

    The step is -(H + damping × diag H)⁻¹ g, as in Marquardt (1963). If a step raised the loss, the next
    update goes half of the way back. If the matrix is not definite, no step is taken and the damping grows.
    """
    import optax

    def init(params: Array) -> NewtonState:
        infinite = jnp.full((), np.inf, params.dtype)
        return NewtonState(
            value=infinite,
            step=jnp.zeros_like(params),
            decrement=infinite,
            damping=jnp.asarray(damping, params.dtype),
        )

    def update(
        gradient: Array, state: NewtonState, params: Array | None = None, *, value: Array, hessian: Array
    ) -> tuple[Array, NewtonState]:
        step = -solve_damped(hessian, gradient, state.damping)
        decrement = -gradient @ step
        solved = jnp.isfinite(decrement)
        step = jnp.where(solved, step, 0)
        accepted = NewtonState(
            value=value,
            step=step,
            decrement=jnp.where(solved, decrement, jnp.inf),
            damping=state.damping * jnp.where(solved, 1, _DAMPING_GROWTH),
        )
        improved = value <= state.value * (1 + _ROUNDING_SLACK) + _ROUNDING_SLACK
        halved = state._replace(step=state.step / 2)
        return jnp.where(improved, step, -halved.step), optax.tree.where(improved, accepted, halved)

    return optax.GradientTransformationExtraArgs(init, update)


def minimize(
    derivatives: Callable[[Array], Derivatives],
    start: NewtonFit,
    tolerance: Callable[[Array], Array],
    polishing: Array | bool = False,
) -> NewtonFit:
    """Return the fit once the decrement is within `tolerance(hessian)`. Under vmap each model stops alone.

    When `polishing`, the derivatives hold only a gradient. The steps then keep the Hessian of `start` (the
    chord method), and are all taken back unless they shrink fast. A start that has converged is kept.
    """
    optimizer = newton(jnp.where(polishing, 10 * _DAMPING, _DAMPING))

    def advance(loop: _Loop) -> _Loop:
        fit, before, steps_left = loop
        value, gradient, hessian = derivatives(fit.params)
        value = jnp.where(polishing, 0, value)
        hessian = jnp.where(polishing, fit.hessian, hessian)
        change, state = optimizer.update(gradient, before, fit.params, value=value, hessian=hessian)
        stalled = polishing & ~(state.decrement < before.decrement / _LEAST_CONTRACTION)
        # With a kept Hessian, the error left after a step is about the step times the rate of shrinking.
        rate = jnp.where(polishing & (before.decrement < np.inf), state.decrement / before.decrement, 1)
        converged = ~stalled & (state.decrement * rate <= tolerance(hessian))
        params = jnp.where(stalled, start.params, fit.params + change)
        steps_left = jnp.where(converged | stalled, 0, steps_left - 1)
        return _Loop(NewtonFit(params, hessian, converged), state, steps_left)

    steps = jnp.where(start.converged, np.int32(0), np.int32(_MOST_STEPS))
    first = _Loop(start, batched_like(steps, optimizer.init(start.params)), steps)
    return jax.lax.while_loop(lambda loop: loop.steps_left > 0, advance, first).fit
