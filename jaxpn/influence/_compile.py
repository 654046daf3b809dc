"""Compile a user's functional once, without ever answering for an older version of it.

`jax.jit` remembers a function by its identity, so it would miss a change in a value that the function
closes over. Here the functional is traced on every call, which is cheap. The arrays that it closes over
become arguments, and compiled code is shared only between traces that spell the same computation.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxpn._errors import InputError
from jaxpn._runtime.settings import running

Functional = Callable[[Array], Any]
Evaluator = Callable[[np.ndarray], tuple[float, np.ndarray]]

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True)
class _Program:
    spelling: Hashable
    differentiated: bool  # the trace already returns (value, gradient)
    jaxpr: Jaxpr = field(compare=False)


def evaluator(functional: Functional, shape: tuple[int, ...]) -> Evaluator:
    """A function from a table to (T, the derivative of T toward each atom), with no check for NaN."""
    if not callable(functional):
        raise InputError(
            f"The functional must be a function of the table, not a {type(functional).__name__}. "
            "Pass the function itself, without calling it."
        )
    with running():
        traced = _trace(lambda prob: _scalar(functional(prob)), shape)
        # A custom derivative rule is absent from the forward trace, and may close over values of its own.
        differentiated = any(name in _CUSTOM_RULES for name in _primitives(traced.jaxpr))
        if differentiated:
            traced = _trace(jax.value_and_grad(lambda prob: _scalar(functional(prob))), shape)
        compiled = _compiled(_Program(_spell(traced.jaxpr), differentiated, traced.jaxpr))

    def evaluate(prob: np.ndarray) -> tuple[float, np.ndarray]:
        with running():
            value, gradient, centre = compiled(traced.consts, prob)
        with np.errstate(invalid="ignore"):
            return float(value), np.asarray(gradient) - float(centre)

    return evaluate


def _trace(function: Functional, shape: tuple[int, ...]) -> Any:
    try:
        return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, jnp.float64))
    except _UNTRACEABLE as error:
        raise InputError(
            "JAX cannot trace the functional, because it hands the table to NumPy or branches on its "
            "values. Use jax.numpy in place of numpy, and jnp.where in place of `if` and boolean masks."
        ) from error


def _scalar(value: Any) -> Array:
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


@lru_cache(maxsize=32)
def _compiled(program: _Program) -> Callable[..., tuple[Array, Array, Array]]:
    def run(consts: list[Array], prob: Array) -> tuple[Array, Array, Array]:
        if program.differentiated:
            value, gradient = eval_jaxpr(program.jaxpr, consts, prob)
        else:
            value, gradient = jax.value_and_grad(lambda p: eval_jaxpr(program.jaxpr, consts, p)[0])(prob)
        return value, gradient, jnp.sum(prob * gradient)

    return jax.jit(run)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _spell(jaxpr: Jaxpr) -> Hashable:
    """A key that two traces share only if they compute the same thing from their arguments."""
    numbers: dict[Any, int] = {}

    def operand(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _spell_array(atom.val), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def step(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            # The rules are already applied, and these calls are not differentiated again.
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((name, _spell_setting(value)) for name, value in params.items())
        operands = tuple(map(operand, equation.invars))
        return equation.primitive, settings, operands, tuple(map(operand, equation.outvars))

    inputs = tuple(map(operand, jaxpr.constvars)), tuple(map(operand, jaxpr.invars))
    return inputs, tuple(map(step, jaxpr.eqns)), tuple(map(operand, jaxpr.outvars))


def _spell_setting(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _spell(value.jaxpr), tuple(map(_spell_array, value.consts))
    if isinstance(value, Jaxpr):
        return _spell(value)
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_spell_setting, value))
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so this trace compiles afresh
    return type(value), value


def _spell_array(value: Any) -> Hashable:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), _spell_array(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
