"""Compile a user's functional once, without ever answering for an older version of it.

`jax.jit` remembers a function by its identity, so it would miss a change in a value that the function
closes over. Here the functional is traced on every call, which is cheap. The arrays that it closes over
become arguments, and compiled code is shared only between traces that describe the same computation.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Float

from jaxpn._errors import InputError
from jaxpn._runtime.settings import running
from jaxpn.influence._tables import AtomValues, ProbabilityTable


class Evaluation(NamedTuple):
    """A functional's value at a law, and its Gateaux derivative toward each atom. Either may be NaN."""

    value: float
    influence: AtomValues


Functional = Callable[[Float[Array, " *atom"]], Any]
Evaluator = Callable[[ProbabilityTable], Evaluation]

_KEPT_PROGRAMS = 32  # each holds compiled code, so a long session must not keep them all
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class _TracedFunctional:
    """A functional's trace. Two are equal, and share compiled code, if they describe the same computation."""

    fingerprint: Hashable
    returns_gradient: bool  # the trace already returns (value, gradient), and not the value alone
    jaxpr: Jaxpr = field(compare=False)


def evaluator(functional: Functional, shape: tuple[int, ...]) -> Evaluator:
    """Return a compiled function from a law of this shape to the functional's value and Gateaux derivative.

    The derivative toward the point mass at z is g(z) - Σ P g, where g is the gradient of the functional at
    the table P. One pass of reverse-mode autodiff therefore gives it at every atom.
    """
    if not callable(functional):
        raise InputError(
            f"The functional must be a function of the table, not a {type(functional).__name__}. "
            "Pass the function itself, without calling it."
        )
    with running():
        traced = _trace(lambda prob: _scalar(functional(prob)), shape)
        # A custom derivative rule is absent from the forward trace, and may close over values of its own.
        has_custom_rule = any(name in _CUSTOM_RULES for name in _primitive_names(traced.jaxpr))
        if has_custom_rule:
            traced = _trace(jax.value_and_grad(lambda prob: _scalar(functional(prob))), shape)
        compiled = _compile(
            _TracedFunctional(
                _fingerprint(traced.jaxpr), returns_gradient=has_custom_rule, jaxpr=traced.jaxpr
            )
        )

    def evaluate(prob: ProbabilityTable) -> Evaluation:
        with running():
            value, gradient, mean_gradient = compiled(traced.consts, prob)
        with np.errstate(invalid="ignore"):
            return Evaluation(float(value), influence=np.asarray(gradient) - float(mean_gradient))

    return evaluate


def _trace(function: Functional, shape: tuple[int, ...]) -> ClosedJaxpr:
    """Return the function's trace on a float64 table of this shape, or raise InputError if it has none."""
    try:
        return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, jnp.float64))
    except _UNTRACEABLE as error:
        raise InputError(
            "JAX cannot trace the functional, because it hands the table to NumPy or branches on its "
            "values. Use jax.numpy in place of numpy, and jnp.where in place of `if` and boolean masks."
        ) from error


def _scalar(value: Any) -> Float[Array, ""]:
    """Return what the user's functional gave, or raise InputError unless that is one float64 number."""
    if not isinstance(value, Array | np.ndarray | np.generic | float | int):
        raise InputError(
            f"The functional must return one number, but it returned a {type(value).__name__}. "
            "Write one functional for each quantity."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise InputError(
            f"The functional must return one number (a scalar), but it returned shape {value.shape}. "
            "Sum over the table, or write one functional for each component."
        )
    if value.dtype != jnp.float64:
        raise InputError(
            f"The functional returned {value.dtype}, and its derivative needs float64. "
            "Remove any cast or rounding from it."
        )
    return value


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _compile(traced: _TracedFunctional) -> Callable[..., tuple[Array, Array, Array]]:
    """Return a jitted function from the closed-over arrays and a table P to T(P), ∇T(P) and Σ P ∇T(P)."""

    def run(closed_over: list[Array], prob: Float[Array, " *atom"]) -> tuple[Array, Array, Array]:
        def outputs(table: Float[Array, " *atom"]) -> list[Array]:
            return eval_jaxpr(traced.jaxpr, closed_over, table)

        if traced.returns_gradient:
            value, gradient = outputs(prob)
        else:
            value, gradient = jax.value_and_grad(lambda table: outputs(table)[0])(prob)
        return value, gradient, jnp.sum(prob * gradient)

    return jax.jit(run)


def _primitive_names(jaxpr: Jaxpr) -> Iterator[str]:
    """Yield the name of every primitive operation in a trace, and in the traces nested inside it."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for nested in jaxprs_in_params(equation.params):
            yield from _primitive_names(nested)


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Return a key that two traces share only if they compute the same thing from their arguments.

    Variables are numbered in order of appearance, because each trace has variable objects of its own.
    """
    variable_numbers: dict[Var, int] = {}

    def operand_key(operand: Var | Literal) -> Hashable:
        if isinstance(operand, Literal):
            return _array_fingerprint(operand.val), operand.aval
        number = variable_numbers.setdefault(operand, len(variable_numbers))
        return number, operand.aval

    def equation_key(equation: JaxprEqn) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            # The rules are already applied, and these calls are not differentiated again.
            params = {"call_jaxpr": params["call_jaxpr"]}
        parameter_keys = tuple((name, _parameter_fingerprint(value)) for name, value in params.items())
        operands = tuple(map(operand_key, equation.invars))
        results = tuple(map(operand_key, equation.outvars))
        return equation.primitive, parameter_keys, operands, results

    constants = tuple(map(operand_key, jaxpr.constvars))
    inputs = tuple(map(operand_key, jaxpr.invars))
    equations = tuple(map(equation_key, jaxpr.eqns))
    outputs = tuple(map(operand_key, jaxpr.outvars))
    return constants, inputs, equations, outputs


def _parameter_fingerprint(value: Any) -> object:
    """Return a hashable key for a static parameter of a primitive operation, which may itself be a trace."""
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(_array_fingerprint, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_parameter_fingerprint, value))
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so this trace compiles afresh
    return type(value), value


def _array_fingerprint(value: Any) -> Hashable:
    """Return a key that holds a constant's type, shape and bytes. The constant may be a random key."""
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), _array_fingerprint(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
