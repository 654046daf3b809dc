"""Designs that are hard for any interval. Run: python -m bench.studies.hard"""

import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import jaxpn
from bench.studies import FOLDER, show

Rows = dict[str, np.ndarray]


def confounded(width: int, score: Callable[[np.ndarray], np.ndarray], effect: float = 0.0) -> Any:
    """Normal covariates. One score of them drives both the exposure and the outcome."""

    def draw(rng: np.random.Generator, n: int) -> Rows:
        v = rng.standard_normal((width, n))
        control, treated = (expit(1.2 * score(v) - 1.5 + shift) for shift in (0, effect))
        columns = {f"v{j}": column for j, column in enumerate(v)}
        return columns | {"e": expit(score(v)), "control": control, "treated": treated}

    return draw, {"covariates": [f"v{j}" for j in range(width)], "propensity": "estimate"}


def blocks(rng: np.random.Generator, n: int) -> Rows:
    lopsided = rng.random(n) < 0.3
    return {
        "e": np.where(lopsided, 0.97, 0.5),
        "control": np.where(lopsided, 0.25, 0.15),
        "treated": np.full(n, 0.4),
    }


def survey(rng: np.random.Generator, n: int) -> Rows:
    heavy = rng.random(n) < 0.02
    risks = {"control": np.where(heavy, 0.3, 0.1), "treated": np.where(heavy, 0.3, 0.5)}
    return risks | {"e": np.full(n, 0.5), "w": np.where(heavy, 25.0, 1.0)}


def four_weak(v: np.ndarray) -> np.ndarray:
    return 0.3 * (v[0] * v[1] + v[2] * v[3] + 0.7 * (v[4] ** 2 - 1) + 2 * (v[5] > 0.3) - 0.8)


class Case(NamedTuple):
    name: str
    n: int
    trials: int
    draw: Callable[[np.random.Generator, int], Rows]
    options: dict[str, Any]

    def lower_bound(self) -> float:
        rows = self.draw(np.random.default_rng(1), 2 * 10**6)
        exposed = rows["e"] * rows.get("w", 1)
        return exposed @ (rows["treated"] - rows["control"]) / (exposed @ rows["treated"])

    def trial(self, number: int) -> list[float]:
        rng = np.random.default_rng([2, number])
        rows = self.draw(rng, self.n)
        x = rng.random(self.n) < rows["e"]
        rows |= {"x": x, "y": rng.random(self.n) < np.where(x, rows["treated"], rows["control"])}
        result = jaxpn.estimate(rows, treatment="x", outcome="y", **self.options)
        return [*result.interval(), bool(result.warnings)]

    def row(self) -> list[object]:
        saved = FOLDER / "hard" / f"{self.name}-{self.n}.json"
        if not saved.exists():
            saved.parent.mkdir(parents=True, exist_ok=True)
            saved.write_text(json.dumps([self.trial(number) for number in range(self.trials)]))
        (low, high, warned), lower = np.array(json.loads(saved.read_text())).T, self.lower_bound()
        figures = np.mean([low <= lower, high - low, warned, (low > lower) * (1 - warned)], axis=1)
        return [self.name, self.n, self.trials, lower, *figures]


CASES = [
    Case("blocks at 0.5 and 0.97", 600, 2000, blocks, {"propensity": "e"}),
    Case("2% of rows weigh 25", 600, 2000, survey, {"weights": "w"}),
    Case("a U-shaped confounder", 500, 300, *confounded(22, lambda v: np.minimum(v[0] ** 2, 3) - 0.9)),
    Case("a product", 500, 300, *confounded(22, lambda v: v[0] * v[1])),
    Case("a product", 3000, 300, *confounded(22, lambda v: v[0] * v[1])),
    Case("three linear confounders", 500, 300, *confounded(22, lambda v: v[:3].T @ [0.6, -0.5, 0.3], 1)),
    Case("four weak bends, steps and products", 500, 300, *confounded(22, four_weak, 1)),
    Case("a product of three", 2000, 300, *confounded(5, lambda v: 0.8 * np.tanh(v[:3].prod(0)), 1)),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    header = ["design", "N", "trials", "true L", "covers L", "width", "warned", "unwarned misses"]
    show("Hard designs, with all defaults", header, (case.row() for case in CASES))
