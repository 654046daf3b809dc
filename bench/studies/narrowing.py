"""How much of what covariates can add is recovered, with all defaults, in each kind of real trial.

Run: python -m bench.studies.narrowing
"""

import json
import warnings
from dataclasses import replace

import numpy as np

import jaxpn
from bench.studies import FOLDER, pair, save, show
from bench.studies.random_designs import Term
from bench.studies.real_trials import FIRST, KINDS, RealTrial

ROWS, TRIALS = 20_000, 10


def design(kind: str) -> RealTrial:
    """Five normal covariates. A line, a square and a product move both the risk and the effect."""
    return replace(
        RealTrial.draw(FIRST),
        kind=kind,
        n=ROWS,
        measure="pns" if kind == "question" else "pn",
        assignment="simple",
        sampling="plain",
        effect="varying",
        share=0.5,
        risk=0.4,
        shift=0.5,
        kinds=np.zeros(5, int),
        correlation=0,
        terms=[Term("line", 0, 0, 0), Term("square", 1, 1, 0), Term("product", 2, 3, 0)],
        slopes=np.array([[1, 0.7, -0.5], [0, 0, 0], [-1.8, 0.6, 1.2]]),
        lost=np.full((2, 2), 0.05 if kind == "bound" else 0.3),
        selection=np.array([0.5, -0.5]),
        visits=0,
        complying=0.7,
        always=0.3,
        cuts=np.array([-1.2, -0.4, 0.4, 1.2]),
        question="two up",
        first_event=3,
    )


def row(kind: str) -> list[object]:
    own, saved = design(kind), FOLDER / "narrowing" / f"{kind}.json"
    if not saved.exists():
        options = {name: value for name, value in own.options.items() if name != "learner"}
        samples = (own.sample(np.random.default_rng(trial)) for trial in range(TRIALS))
        results = (jaxpn.estimate(rows, **options, seed=trial) for trial, rows in enumerate(samples))
        save(saved, [[r.lower, r.upper, r.no_covariates.lower, r.no_covariates.upper] for r in results])
    found, plain = np.array(json.loads(saved.read_text())), own.sharp_bounds(covariates=False)
    shares = (found[:, 3] - found[:, 2] - found[:, 1] + found[:, 0]) / (np.ptp(plain) - np.ptp(own.bounds))
    recovered = f"{shares.mean():.3f} ± {shares.std(ddof=1) / TRIALS**0.5:.3f}"
    return [kind, pair(plain), pair(own.bounds), pair(found[:, :2].mean(0)), recovered]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    header = ["kind", "true bounds without covariates", "with them", "mean estimates", "narrowing recovered"]
    show("Narrowing", header, map(row, KINDS))
