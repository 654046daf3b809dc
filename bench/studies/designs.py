"""Coverage of other designs, and what ignoring them gives. Run: python -m bench.studies.designs"""

import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import jaxpn
from bench.studies import FOLDER, pair, show

REPLICATIONS = 1000
Rows = dict[str, np.ndarray]


def people(rng: np.random.Generator, n: int, shift: Any = 0.0) -> Rows:
    """The paper's risks, with both log-odds moved by `shift`."""
    v1, v2 = rng.uniform(-1, 1, (2, n))
    risks = {"control": expit(2 * v2 - v1 + shift), "treated": expit(1 + 4 * v1 - 2 * v2 + shift)}
    return {"v1": v1, "v2": v2, "e": np.full(n, 0.5), "w": np.ones(n), **risks}


def observed(rng: np.random.Generator, rows: Rows, x: np.ndarray | None = None) -> Rows:
    x = rng.random(len(rows["e"])) < rows["e"] if x is None else x
    return rows | {"x": x, "y": rng.random(len(x)) < np.where(x, rows["treated"], rows["control"])}


def blocks(rng: np.random.Generator, n: int) -> Rows:
    block = rng.integers(0, 2, n)
    rows = people(rng, n, 1.5 * block - 0.75)
    return observed(rng, rows | {"block": block, "e": np.where(block, 0.5, 0.1)})


def confounded(rng: np.random.Generator, n: int) -> Rows:
    rows = people(rng, n)
    return observed(rng, rows | {"e": expit(rows["v1"] - rows["v2"])})


def clustered(rng: np.random.Generator, n: int) -> Rows:
    """Half of the clusters of 25 are treated. A cluster's log-odds share an unseen N(0, 1) shift."""
    site = np.arange(n) // 25
    rows = people(rng, n, rng.standard_normal(n // 25)[site])
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    log_odds = {"control": 2 * rows["v2"] - rows["v1"], "treated": 1 + 4 * rows["v1"] - 2 * rows["v2"]}
    given_v = {arm: expit(own[:, None] + nodes) @ weights / weights.sum() for arm, own in log_odds.items()}
    return observed(rng, rows | {"site": site}, site % 2 == 0) | given_v


def sampled(rng: np.random.Generator, n: int) -> Rows:
    """People are sampled more often if they had the outcome, and if v1 is high."""
    rows = observed(rng, people(rng, 4 * n))
    chance = np.where(rows["y"], 0.9, 0.3) * np.where(rows["v1"] > 0, 1, 0.6)
    kept = np.flatnonzero(rng.random(4 * n) < chance)[:n]
    return {name: values[kept] for name, values in (rows | {"w": 1 / chance}).items()}


def grouped(rng: np.random.Generator, n: int) -> Rows:
    group = (np.arange(n) % 3 == 0).astype(int)
    return observed(rng, people(rng, n, 1.5 * group) | {"group": group})


def simple(rng: np.random.Generator, n: int) -> Rows:
    return observed(rng, people(rng, n))


class Case(NamedTuple):
    draw: Callable[[np.random.Generator, int], Rows]
    n: int
    options: dict[str, Any]
    covariates: tuple[str, ...] = ("v1", "v2")

    def truth(self) -> list[float]:
        """From the true risks of 4 million people."""
        rows = self.draw(np.random.default_rng(1), 4 * 10**6)
        pns = self.options.get("measure") == "pns"
        weight = rows["w"] * (1 if pns else rows["e"]) * rows.get("group", 1)
        control, treated = rows["control"], rows["treated"]
        scale = weight.sum() if pns else weight @ treated
        return [
            weight @ np.maximum(treated - control, 0) / scale,
            weight @ np.minimum(treated, 1 - control) / scale,
        ]

    def intervals(self, replication: int) -> list[tuple[float, float]]:
        """With the design, and as if it were a simple trial."""
        rows = self.draw(np.random.default_rng([0, replication]), self.n)
        common = {"treatment": "x", "outcome": "y", "covariates": self.covariates, "learner": "logistic"}
        result = jaxpn.estimate(rows, **common, **self.options, seed=replication)
        if "by" in self.options:
            return [result.groups[1].interval(), result.interval()]
        if "measure" in self.options:
            return [result.interval()]
        return [result.interval(), jaxpn.estimate(rows, **common, seed=replication).interval()]


CASES = {
    "two blocks, p = 0.1 and 0.5": Case(blocks, 1000, {"propensity": "e"}, ("v1", "v2", "block")),
    "confounded": Case(confounded, 2000, {"propensity": "estimate"}),
    "40 clusters of 25": Case(clustered, 1000, {"cluster": "site"}),
    "informative weights": Case(sampled, 1000, {"weights": "w"}),
    "a subgroup of one third": Case(grouped, 1000, {"by": "group"}),
    "pns": Case(simple, 1000, {"measure": "pns"}),
}


def row(name: str, case: Case) -> list[object]:
    FOLDER.mkdir(parents=True, exist_ok=True)
    saved = FOLDER / f"{case.draw.__name__}.json"
    if not saved.exists():
        saved.write_text(json.dumps([case.intervals(replication) for replication in range(REPLICATIONS)]))
    intervals, truth = np.array(json.loads(saved.read_text())), np.array(case.truth())
    covered = ((intervals[..., :1] <= truth) & (truth <= intervals[..., 1:])).mean(0)
    ignoring = pair(covered[1]) if len(covered) > 1 else ""
    return [name, case.n, pair(truth), pair(covered[0]), float(np.diff(intervals[:, 0]).mean()), ignoring]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    header = ["design", "N", "true L, U", "covers L, U", "width", "ignoring the design"]
    show(f"Other designs, {REPLICATIONS} trials each", header, (row(*item) for item in CASES.items()))
