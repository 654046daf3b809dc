"""A question about five grades, against one linear program for each row."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

import jaxpn._answers.estimate  # imports are not timed, on either side
from bench.trials import Line, make_trial, median_seconds, timed
from jaxpn._engine import programs
from jaxpn._estimands.cells import asked_chances
from jaxpn._files.reading import as_table
from jaxpn._runtime.settings import running
from jaxpn.learners._chain import chained

ROWS, SAMPLED, GRADES = 10**5, 1000, 5
QUESTION = jaxpn.Question(lambda y0, y1: y1 - y0 >= 2, lambda y0, y1: y1 >= 2)


def graded_trial() -> dict[str, np.ndarray]:
    trial = make_trial(ROWS, 5, curved=True)
    risk = trial.risks[np.arange(ROWS), trial.x]
    at_least = expit(np.log(risk / (1 - risk)) - np.linspace(-1.2, 1.2, GRADES - 1)[:, None])
    return trial.columns() | {"y": (np.random.default_rng(0).random(ROWS) < at_least).sum(0)}


def fitted_chances(result: jaxpn.Result, rows: dict[str, np.ndarray]) -> np.ndarray:
    run = result._analysis.run
    v = run.encoder.transform(as_table(rows).slice(0, SAMPLED))
    with running():
        means = programs.moments_of_risks(run.outcome_models, v, chained(run.plan.learner, run.plan.cells))[0]
    chances = asked_chances(means.T, run.plan.cells).clip(0)
    return chances / chances.sum(2, keepdims=True)


def by_programs(chances: np.ndarray) -> np.ndarray:
    """Both bounds, from two programs a row. Without presolving HiGHS is quicker on one so small."""
    y0, y1 = np.divmod(np.arange(GRADES**2), GRADES)
    margins, among = np.vstack([np.eye(GRADES)[own].T for own in (y0, y1)])[:-1], QUESTION.among(y0, y1)
    cost, options = (
        1.0 * (QUESTION.share(y0, y1) & among),
        {"method": "highs-ds", "options": {"presolve": False}},
    )
    each = [
        [sign * linprog(sign * cost, A_eq=margins, b_eq=own.ravel()[:-1], **options).fun for sign in (1, -1)]
        for own in chances
    ]
    return np.sum(each, 0) / chances[:, 1, 2:].sum()


def question() -> Iterator[Line]:
    rows = graded_trial()
    for learner in ("logistic", "auto"):

        def ours(learner: str = learner) -> jaxpn.Result:
            columns = {"treatment": "x", "outcome": "y", "covariates": list(rows)[2:]}
            result = jaxpn.estimate(rows, **columns, measure=QUESTION, learner=learner)
            result.interval()
            return result

        jax.clear_caches()
        (first, result), before = timed(ours), median_seconds(ours, 3)
        chances = fitted_chances(result, rows)
        seconds, theirs = timed(lambda: by_programs(chances))  # noqa: B023
        warm, peer = (before + median_seconds(ours, 3)) / 2, seconds * ROWS / SAMPLED
        terms = result._analysis.estimand.terms_at(chances[..., 1:].reshape(SAMPLED, -1)).sum(-1)
        apart = np.abs([0, 1] + np.array([1, -1]) * terms[0] / terms[1] - theirs).max()
        yield Line(
            f"a five-grade `Question`, 10^5 × 5, {learner}: HiGHS for each row and bound",
            peer / warm,
            "≥ 100",
            f"{warm:.3f} s warm, {first:.1f} s first; peer {peer:.0f} s, from {SAMPLED:,} rows; "
            f"bounds on their fitted chances {apart:.6f} apart",
        )
