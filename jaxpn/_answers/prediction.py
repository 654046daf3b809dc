"""Bounds for individuals, from the fitted risks."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpn._answers.summaries import quantile
from jaxpn._checks import odds_ratio
from jaxpn._checks.record import Run
from jaxpn._cohort.sample import float_type
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._engine.runner import BLOCK_ROWS
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._estimands.estimand import Estimand
from jaxpn._files.reading import as_table
from jaxpn._report.phrases import confidence
from jaxpn._report.text import blocks, columns, paragraph
from jaxpn._steps.prepare import padded_length
from jaxpn._table.asking import Ask
from jaxpn._table.table import Table
from jaxpn.learners._base import is_traceable

CAVEAT = (
    "The bounds are model estimates for people with the given covariates: quote the interval. It allows for "
    "sampling error, but not for a wrong model, which can put both off in either direction."
)
_ONE_ODDS_RATIO = (
    "Held-out rows do not confirm that the effect differs between people as the model says, so these "
    "estimates give everyone the same odds ratio. The intervals do not assume that."
)
_FIELDS = ("lower", "upper", "control_risk", "treated_risk")
_SHOWN, _REPORTED = 20, 100


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Arrays with one entry for each row of the new data."""

    lower: np.ndarray
    upper: np.ndarray
    control_risk: np.ndarray
    treated_risk: np.ndarray
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    level: float
    _limits: np.ndarray

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's (low, high) confidence limits, if the model is right."""
        return self._limits[:, 0].copy(), self._limits[:, 1].copy()

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name).tolist() for name in _FIELDS}
        fields |= {"interval": self._limits.tolist(), "level": self.level}
        return fields | {"caveat": CAVEAT, "warnings": list(self.warnings), "notes": list(self.notes)}

    def __repr__(self) -> str:
        return self._text()

    def _text(self, warnings: bool = True) -> str:
        caveat = paragraph(" ".join([CAVEAT, *self.notes]))
        return blocks(columns(_rows(self, _SHOWN)), caveat, warnings=self.warnings if warnings else ())


def for_report(prediction: Prediction) -> dict[str, Any]:
    caveat = " ".join([CAVEAT, *prediction.notes])
    return {"rows": _rows(prediction, _REPORTED), "caveat": caveat, "warnings": prediction.warnings}


def _rows(prediction: Prediction, most: int) -> list[list[str]]:
    def row(index: int) -> list[str]:
        lower, upper, *risks = (f"{getattr(prediction, name)[index]:.3f}" for name in _FIELDS)
        return [str(index + 1), lower, upper, "{:.3f} to {:.3f}".format(*prediction._limits[index]), *risks]

    n = len(prediction.lower)
    header = [
        "Row",
        "Lower",
        "Upper",
        f"{confidence(prediction.level)} interval",
        "Control risk",
        "Treated risk",
    ]
    more = [[f"and {n - most:,} more", *[""] * 5]] * (n > most)
    return [header, *map(row, range(min(n, most))), *more]


def predict(analysis: Analysis, level: float, new_data: Any, asks: Iterable[tuple[str, Ask]]) -> Prediction:
    run, estimand = analysis.run, analysis.estimand
    is_one_risk = run and run.plan.cells.is_one_risk and tuple(estimand.events) == (False, True)
    if run and not (is_one_risk and estimand.scale is None):
        raise InputError(
            "predict gives limits from one model of a binary outcome's risk, and this result rests on "
            "other chances, or on a payoff. For people of one kind, use where= or by=."
        )
    if not (run and analysis.adjusted) or run.outcome_models is None:
        raise InputError(
            "predict needs a fitted model of a binary outcome, and this result has none. Estimate with "
            "covariates= and without predictions=."
        )
    if isinstance(new_data, Mapping) and all(np.ndim(value) == 0 for value in new_data.values()):
        new_data = {name: [value] for name, value in new_data.items()}  # one person
    table, census, folds = as_table(new_data).asking(asks), run.census, run.plan.folds
    risks, spread = _risk_moments(run, table)

    # Each fold's model lacks one fold of the rows, so together they are a grouped jackknife.
    critical = quantile((1 + level) / 2, (folds - 1) * run.plan.repeats)
    ends = _wilson(risks, (folds - 1) * spread, census.effective_counts.sum(1), critical)
    corners = [_bounds(np.stack([ends[a][:, 0], ends[b][:, 1]], 1), estimand) for a in (0, 1) for b in (0, 1)]
    common = odds_ratio.common(run.tally()["odds_ratio"])
    if common is not None:
        risks = odds_ratio.impose(risks, common, census.share)
    bounds = _bounds(risks, estimand)
    reached = np.array([bounds, *corners])

    unseen = run.encoder.unseen(table)
    for message in unseen.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    limits = np.stack([reached[..., 0].min(0), reached[..., 1].max(0)], axis=1)
    bounds[unseen.is_unplaced] = limits[unseen.is_unplaced] = 0.0, 1.0
    notes = (*unseen.notes, *[_ONE_ODDS_RATIO] * (common is not None))
    if estimand.confounding:
        notes += (f"The bounds allow for hidden bias up to an odds ratio of {estimand.confounding:,.7g}.",)
    estimates = bounds[:, 0], bounds[:, 1], risks[:, 0], risks[:, 1]
    return Prediction(*estimates, tuple(unseen.warnings), notes, level, limits)


def _risk_moments(run: Run, table: Table) -> np.ndarray:
    """The (n, 2) risks' mean, and their variance over the folds' models."""
    models, learner, moments = run.outcome_models, run.plan.learner, np.empty((2, table.n, 2))
    assert learner is not None
    for start in range(0, table.n, BLOCK_ROWS):
        rows = table.slice(start, start + BLOCK_ROWS)
        length = padded_length(rows.n) if is_traceable(learner) else rows.n  # only a program needs padding
        v = run.encoder.transform(rows, rows=length, dtype=float_type(learner))
        found = programs.moments_of_risks(models, v, learner)
        moments[:, start : start + rows.n] = np.swapaxes(found, 1, 2)[:, : rows.n].clip(0, 1)
    return moments


def _wilson(risks: np.ndarray, variance: np.ndarray, arms: np.ndarray, critical: float) -> np.ndarray:
    """Limits for risks as if each came from as many rows as its variance suggests, but at most its arm's."""
    binomial = risks * (1 - risks)
    pull = critical**2 * np.maximum(variance / np.maximum(binomial, 1e-12), 1 / arms)
    reach = np.sqrt(pull * binomial + pull**2 / 4)
    return ((risks + pull / 2 + np.array([-reach, reach])) / (1 + pull)).clip(0, 1)


def _bounds(risks: np.ndarray, estimand: Estimand) -> np.ndarray:
    numerators, denominators = estimand.terms_at(risks)
    # Someone who cannot be a case has no such probability; nothing is claimed.
    lower, complement = np.divide(numerators, denominators, out=0 * numerators, where=denominators > 0)
    return np.stack([lower, 1 - complement], axis=1).clip(0, 1)
