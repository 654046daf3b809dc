"""The cost of `derive` on 10^6 atoms, in warm evaluations of the jitted functional."""

import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
from scipy.special import expit

from bench.trials import timed
from jaxpn.influence import derive, parts, quadrature, table

NODES = 500  # on each of two covariates, with four atoms to a stratum
RUNS = 21


def lower_bound(prob: jax.Array) -> jax.Array:
    law = parts(prob)
    return law.mean(jnp.maximum(law.treated_risk - law.control_risk, 0)) / law.mean(law.treated_risk)


def seconds(call: Callable[[], object]) -> float:
    return timed(lambda: jax.block_until_ready(call()))[0]


def measure() -> dict:
    """Median warm seconds of each. `derive` is timed whole: input checks, tracing and the copy to NumPy."""
    v, weights = quadrature((-1, 1), (-1, 1), nodes=NODES)
    prob = table(weights, 0.5, expit(v @ [-1, 2]), expit(1 + v @ [4, -2]))
    with jax.enable_x64(True):
        on_device, jitted = jnp.asarray(prob), jax.jit(lower_bound)
        first = seconds(lambda: derive(lower_bound, prob))
        seconds(lambda: jitted(on_device))
        # Interleaved, so that a busy machine slows both alike.
        runs = [
            (seconds(lambda: derive(lower_bound, prob)), seconds(lambda: jitted(on_device)))
            for _ in range(RUNS)
        ]
    derive_seconds, functional_seconds = map(statistics.median, zip(*runs, strict=True))
    return {
        "atoms": prob.size,
        "derive_seconds": derive_seconds,
        "functional_seconds": functional_seconds,
        "ratio": derive_seconds / functional_seconds,
        "first_call_seconds": first,
    }
