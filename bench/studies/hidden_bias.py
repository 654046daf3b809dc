"""Coverage under a hidden confounder of the worst kind. Run: python -m bench.studies.hidden_bias

The confounder is the unexposed outcome itself. It moves the odds of exposure by the whole of Λ, so as to hide
cases that would have happened anyway, and nobody is protected whom the risks do not require to be.
"""

import json
import multiprocessing
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import jaxpn
from bench.studies import FOLDER, save, show

TRIALS = 500


class Case(NamedTuple):
    name: str
    bias: float
    n: int

    def people(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        v = rng.standard_normal((4, n))
        propensity, control, treated = {
            "varied risks": (expit(0.5 * v[0] - 0.3 * v[1]), expit(v[0] - 1.5), expit(1.5 + v[0] + v[2])),
            "a rare outcome": (expit(0.5 * v[0] - 0.5), expit(0.5 * v[0] - 3.5), expit(0.5 * v[0] - 1.5)),
            "a table at the kink": (np.full(n, 0.4), np.full(n, 1 / (1 + self.bias)), np.full(n, 0.9)),
        }[self.name]
        anyway = np.minimum(self.bias * control, 1 - (1 - control) / self.bias)
        unexposed_risk, frailty = propensity * anyway + (1 - propensity) * control, rng.random(n)
        y0 = frailty < unexposed_risk
        x = rng.random(n) < propensity * np.where(
            y0, anyway / unexposed_risk, (1 - anyway) / (1 - unexposed_risk)
        )
        rank = np.where(
            y0, frailty / unexposed_risk * anyway, 1 - (1 - frailty) / (1 - unexposed_risk) * (1 - anyway)
        )
        return {"x": x, "y0": y0, "y": np.where(x, rank < treated, y0)} | {f"v{j}": v[j] for j in range(4)}

    def truth(self) -> float:
        people = self.people(np.random.default_rng(1), 4 * 10**6)
        return 1 - people["y0"][people["x"] & people["y"]].mean()

    def trial(self, number: int) -> list[float]:
        people = self.people(np.random.default_rng([2, number]), self.n)
        design = (
            {"covariates": list(people)[3:], "propensity": "estimate"} if "table" not in self.name else {}
        )
        allowing, ignoring = (
            jaxpn.estimate(people, treatment="x", outcome="y", **design, confounding=bias, seed=number)
            for bias in (self.bias, None)
        )
        return [*allowing.interval(), *ignoring.interval(), allowing.lower]

    def row(self) -> list[object]:
        warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
        saved = FOLDER / "hidden_bias" / f"{self.name}-{self.bias}-{self.n}.json"
        if not saved.exists():
            save(saved, [self.trial(number) for number in range(TRIALS)])
        found, truth = np.array(json.loads(saved.read_text())).T, self.truth()
        covered = ((found[0:4:2] <= truth) & (truth <= found[1:4:2])).mean(1)
        return [self.name, str(self.bias), self.n, truth, found[4].mean(), *covered]


CASES = [
    Case(name, bias, n)
    for name in ("varied risks", "a rare outcome", "a table at the kink")
    for bias in (1.5, 3)
    for n in (500, 3000)
]

if __name__ == "__main__":
    header = ["design", "Λ", "N", "true PN", "mean lower bound", "covers", "covers without `confounding=`"]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        show(f"Hidden bias, {TRIALS} trials each", header, pool.imap(Case.row, CASES))
