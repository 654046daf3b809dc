"""The exact coverage of a table's one-sided limits, by summing over tables.

Run: python -m bench.studies.tables
"""

import itertools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import binom

import jaxpn
from bench.studies import show
from bench.studies.random_designs import MEASURES
from jaxpn._engine.programs import conclude_table
from jaxpn._estimands.causation import named
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import as_bounds
from jaxpn._inference.score_test import _statistic

TRIALS = 2000  # pairs of arms and risks, for each measure
_BATCH = 256
_MOST_TABLES = 4000


class Trial(NamedTuple):
    sizes: np.ndarray  # control, treated
    risks: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Trial":
        """Few events or non-events, lopsided arms and tying risks are the hard cases, and are frequent."""
        sizes = np.round(10 ** rng.uniform(0.8, 4.4, 2)).clip(10, 10_000).astype(int)
        risks = np.minimum(10 ** rng.uniform(-1, 1.7, 2) / sizes, rng.uniform(0.02, 0.5, 2))
        if rng.random() < 0.5:
            risks[sizes.argmax()] = risks[sizes.argmin()] * rng.uniform(0.6, 1.4)
        return cls(sizes, np.where(rng.random(2) < 0.5, risks, 1 - risks))

    def bounds(self, measure: str) -> tuple[float, float]:
        x, y = MEASURES[measure]
        other, own = (self.risks if y else 1 - self.risks)[:: 1 if x else -1]
        scale = 1 if measure == "pns" else own
        return max(own - other, 0) / scale, min(own, 1 - other) / scale

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The (tables, x, y) counts that hold all but 10^-4 of the chance, and their chances."""
        ranges = [
            np.arange(*binom.interval(1 - 1e-5, n, p) + np.array([0, 1])) for n, p in zip(*self, strict=True)
        ]
        events = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, 2)
        chances = binom.pmf(events, self.sizes, self.risks).prod(1)
        kept = chances > 5e-5 / len(chances)
        return np.stack([self.sizes - events, events], axis=-1)[kept], chances[kept]


def _bounds(table: jax.Array, pieces: Pieces) -> Any:
    return conclude_table.function(table, pieces, method="score").bounds


@jax.jit
def _rejected(tables: jax.Array, pieces: Pieces, truth: jax.Array) -> jax.Array:
    """Whether the test rejects each true bound. A limit can miss only then, and this is far quicker."""

    def of_table(table: jax.Array) -> jax.Array:
        bounds = _bounds(table, pieces)
        errors = 0.05 / (1 + bounds.tie)
        return _statistic(bounds.test, as_bounds(truth)[:, None])[:, 0] > -jax.scipy.special.ndtri(errors)

    return jax.vmap(of_table)(tables)


def _missed(table: np.ndarray, measure: str, truth: tuple[float, float]) -> list[bool]:
    control, treated = ((int(arm[1]), int(arm.sum())) for arm in table)
    result = jaxpn.from_counts(treated, control, measure=measure)
    low, high = result.interval(side="lower")[0], result.interval(side="upper")[1]
    return [low > truth[0] + 1e-8, high < truth[1] - 1e-8]


def coverage(trial: Trial, measure: str, *, quickly: bool) -> tuple[float, float]:
    """The lesser of the two limits' coverage; and that if only tables with 10 in every cell could miss."""
    (tables, chances), (x, y), truth = trial.tables(), MEASURES[measure], trial.bounds(measure)
    answered = (tables[:, x, y] > 0) | (measure == "pns")
    tables, chances = tables[answered], chances[answered]
    if quickly:
        batches = np.resize(tables, (len(tables) // _BATCH + 1, _BATCH, 2, 2))
        with jax.enable_x64(True):
            found = [_rejected(batch, named(measure).pieces(), np.array(truth)) for batch in batches]
        missed = np.concatenate(found)[: len(tables)] & [truth[0] < 1, truth[1] > 0]
        missed[:, 1] &= truth[1] < 1
    else:
        missed = np.array([_missed(table, measure, truth) for table in tables])
    return 1 - (chances @ missed).max(), 1 - (chances * (tables.min((1, 2)) >= 10) @ missed).max()


def row(measure: str) -> list[object]:
    rng = np.random.default_rng(list(MEASURES).index(measure))
    drawn = (Trial.draw(rng) for _ in itertools.count())
    trials = list(itertools.islice((own for own in drawn if len(own.tables()[1]) <= _MOST_TABLES), TRIALS))
    covered = np.array([coverage(trial, measure, quickly=True)[0] for trial in trials])
    worst = trials[covered.argmin()]
    least, from_full = coverage(worst, measure, quickly=False)
    where = "; ".join(f"{n:,} at {risk:.4f}" for n, risk in zip(*worst, strict=True))
    return [measure, (covered < 0.95).sum(), (covered < 0.935).sum(), least, from_full, where]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    header = ["measure", "under 0.95", "under 0.935", "least", "by full tables alone", "controls; treated"]
    show(f"One-sided 95% limits of tables, {TRIALS:,} trials each", header, map(row, MEASURES))
