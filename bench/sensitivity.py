"""The time of a whole sensitivity curve over that of the estimate behind it."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from scipy.special import expit

import jaxpn
from bench.trials import Line, timed


def observational(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    v = rng.standard_normal((8, n))
    x = rng.random(n) < expit(0.6 * v[0] - 0.3 * v[1])
    y = rng.random(n) < expit(v[0] - 2 + x * (2.5 + v[2]))
    return {"x": x, "y": y} | {f"v{j}": column for j, column in enumerate(v)}


def seconds(rows: dict[str, np.ndarray], learner: str) -> tuple[float, float]:
    def estimate() -> jaxpn.Result:
        design = {"covariates": list(rows)[2:], "propensity": "estimate", "learner": learner}
        result = jaxpn.estimate(rows, treatment="x", outcome="y", **design)
        result.interval()
        return result

    of_estimate, result = timed(estimate)
    return timed(result.sensitivity)[0], of_estimate


def sensitivity() -> Iterator[Line]:
    for n, learner in itertools.product((2000, 10**6), ("auto", "logistic")):
        rows = observational(n)
        jax.clear_caches()
        first, *rounds = (seconds(rows, learner) for _ in range(8))
        curve, estimate = np.median(rounds, 0)
        detail = f"{curve:.3f} s warm, {first[0]:.1f} s first; the estimate {estimate:.3f} s"
        yield Line(
            f"a sensitivity curve over its estimate, {n:,} × 8, {learner}", curve / estimate, "≤ 1", detail
        )
