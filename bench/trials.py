"""Synthetic trials with known risks, and a stopwatch."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit


class Line(NamedTuple):
    name: str
    ratio: float
    target: str
    detail: str


class Trial(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    v: np.ndarray
    risks: np.ndarray

    def estimate(self, learner: Any, **options: Any) -> Any:
        """Arrays in, result and interval out: 5 folds, one split."""
        import jaxpn

        covariates = {f"v{j}": column for j, column in enumerate(self.v.T)}
        result = jaxpn.estimate(
            {"x": self.x, "y": self.y, **covariates},
            treatment="x",
            outcome="y",
            covariates=list(covariates),
            learner=learner,
            repeats=1,
            **options,
        )
        result.interval()
        return result

    def error(self, risks: np.ndarray) -> float:
        """The root mean squared error of out-of-fold risks against the true ones."""
        return float(np.sqrt(np.mean((risks - self.risks) ** 2)))


def make_trial(n: int, width: int, *, curved: bool = False, seed: int = 0) -> Trial:
    """Normal covariates and log-odds that are linear in them, or if `curved` also have bends and a step."""
    slopes = np.random.default_rng(0).normal(0, 0.3, (width, 2))
    rng = np.random.default_rng([1, seed])
    v = rng.standard_normal((n, width))
    log_odds = v @ slopes + [-0.5, 0.3]
    if curved:
        log_odds[:, 0] += np.sin(2 * v[:, 0]) + 0.7 * v[:, 1] * v[:, 2]
        log_odds[:, 1] += np.abs(v[:, 3]) - 0.8 - 0.5 * v[:, 1] * v[:, 2] + 0.8 * (v[:, 4] > 0.5)
    risks, x = expit(log_odds), rng.integers(0, 2, n)
    return Trial(x, (rng.random(n) < risks[np.arange(n), x]).astype(np.int64), v, risks)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = call()
    return time.perf_counter() - start, answer


def median_seconds(call: Callable[[], Any], runs: int = 5) -> float:
    return statistics.median(timed(call)[0] for _ in range(runs))
