"""Many sums over the same rows, in one pass."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Num

_RUN = 4096  # rows that are added in turn; longer runs would gather rounding error


@jax.custom_jvp
def sum_each(terms: Sequence[Num[Array, " n"]]) -> Num[Array, " term"]:
    """Return each term's sum over the n rows, which are added in short runs and then run by run.

    XLA fuses a reduction of many operands with all that computes them, so no term is ever stored.
    """
    runs = [jax.lax.reshape(term, _in_runs(len(term))) for term in terms]
    zeros = [np.zeros((), term.dtype) for term in terms]
    sums = jax.lax.reduce(runs, zeros, lambda left, right: list(map(jax.lax.add, left, right)), (1,))
    return jax.lax.concatenate(sums, 0).reshape(len(terms), -1).sum(1)


@sum_each.defjvp
def _sum_tangents(primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Array]]) -> tuple[Array, Array]:
    """Return the sums and their tangents. A sum is linear, so its tangent is the sum of the tangents."""
    return sum_each(*primals), jnp.stack(*tangents).sum(1)


def _in_runs(n: int) -> tuple[int, int]:
    """Return the number of runs and their length, which is the longest that divides both n and `_RUN`."""
    run = math.gcd(n, _RUN)
    return n // run, run
