"""What a default run asks of an accelerator, counted in the programs that are lowered for CUDA.

They are run here an operation at a time, because a Newton loop's length depends on the data.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from bench.trials import Line, make_trial
from jaxpn._runtime.compiling import Program
from jaxpn._runtime.settings import running, shaped_for

_UNFUSED = ("dot_general", "gather", "scatter", "reduce", "arg", "cum", "top_k", "cholesky", "triangular")


def _bytes(arrays: Any) -> int:
    return sum(math.prod(own.shape) * own.dtype.itemsize for own in arrays)


def _inner(equation: Any) -> list[ClosedJaxpr]:
    held = (own for value in equation.params.values() for own in (value if type(value) is tuple else [value]))
    return [own for own in held if isinstance(own, ClosedJaxpr)]


def _has_open_loop(equation: Any) -> bool:
    nested = (own for jaxpr in _inner(equation) for own in jaxpr.eqns)
    return equation.primitive.name == "while" or any(map(_has_open_loop, nested))


def _fixed_cost(equation: Any) -> Counter[str]:
    name, params = equation.primitive.name, equation.params
    if (inner := _inner(equation)) and not name.startswith(_UNFUSED):
        cost = max((sum(map(_fixed_cost, own.eqns), Counter()) for own in inner), key=Counter.total)
        turns = params["length"] if name == "scan" else 1
        loops = name == "scan" and params["unroll"] is not True and params["unroll"] < turns
        return Counter({kind: turns * amount for kind, amount in cost.items()}) + Counter(steps=turns * loops)
    inputs, outputs = ([own.aval for own in side] for side in (equation.invars, equation.outvars))
    if name == "dot_general":
        depth = math.prod(inputs[0].shape[axis] for axis in params["dimension_numbers"][0][0])
        return Counter(flops=2 * depth * outputs[0].size, bytes=_bytes([*inputs, *outputs]))
    if name.startswith(_UNFUSED):
        return Counter(bytes=_bytes([*(outputs if name == "gather" else inputs), *outputs]))
    return Counter()


def _run(closed: ClosedJaxpr, arguments: list[Any], cost: Counter[str]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        values.update(
            zip(equation.outvars, _step(equation, list(map(read, equation.invars)), cost), strict=True)
        )
    return list(map(read, jaxpr.outvars))


def _step(equation: Any, inputs: list[Any], cost: Counter[str]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if not _has_open_loop(equation):
        cost += _fixed_cost(equation)
        outputs = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))
        return outputs if equation.primitive.multiple_results else [outputs]
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = inputs[fixed:]
        # Under vmap each model has its own condition, and keeps its values once that fails.
        while (going := jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:tested], *carry)[0]).any():
            cost["steps"] += 1
            moved = _run(params["body_jaxpr"], [*inputs[tested:fixed], *carry], cost)
            carry = [
                jax.numpy.where(going.T, new.T, jax.numpy.asarray(old).T).T
                for new, old in zip(map(jax.numpy.asarray, moved), carry, strict=True)
            ]
        return carry
    if name == "scan":
        fixed, carried = params["num_consts"], params["num_consts"] + params["num_carry"]
        carry, made = inputs[fixed:carried], []
        for turn in range(params["length"]):
            cost["steps"] += 1
            own = _run(
                params["jaxpr"], [*inputs[:fixed], *carry, *(own[turn] for own in inputs[carried:])], cost
            )
            carry, made = own[: len(carry)], [*made, own[len(carry) :]]
        return [*carry, *map(jax.numpy.stack, zip(*made, strict=True))]
    (called,) = _inner(equation)
    return _run(called, inputs, cost)


def accelerator() -> Iterator[Line]:
    trial, call, calls = make_trial(10**6, 20, curved=True), Program.__call__, []

    def recorded(program: Program, *arrays: Any, **static: Any) -> Any:
        calls.extend([] if program.on_host else [(program.function, arrays, static)])
        return call(program, *arrays, **static)

    with shaped_for("gpu"), running(), mock.patch.object(Program, "__call__", recorded):
        error = trial.error(trial.estimate("auto").predictions)
        for function, arrays, static in calls:
            traced, cost = jax.jit(partial(function, **static)).trace(*arrays), Counter[str]()
            traced.lower(lowering_platforms=("cuda",))
            _run(traced.jaxpr, jax.tree.leaves(arrays), cost)
            sent = _bytes(own for own in jax.tree.leaves(arrays) if type(own).__module__ == "numpy")
            back = _bytes(traced.jaxpr.out_avals)
            detail = (
                f"{cost['flops'] / 1e9:.1f} GFLOP in products; {cost['bytes'] / 1e9:.2f} GB on the device; "
                f"{sent / 1e6:.0f} MB in, {back / 1e6:.0f} MB out; error {error:.4f}"
            )
            yield Line(f"dependent steps of `{function.__name__}`, 10^6 × 20", cost["steps"], "", detail)
