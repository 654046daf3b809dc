"""Bounds for individuals, from the fitted risks.

The axes are `n`, the rows of the new data; `arm`, control then treated; and `end`, low then high.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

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
_PRINTED_ROWS = 20  # about a screenful
_REPORTED_ROWS = 100  # a few pages; the JSON has every row
_MIN_BERNOULLI_VARIANCE = 1e-12  # avoids dividing by zero at a risk of 0 or 1


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Arrays with one entry for each row of the new data."""

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    control_risk: Float[np.ndarray, " n"]
    treated_risk: Float[np.ndarray, " n"]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    level: float
    _limits: Float[np.ndarray, "n end"]

    def interval(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return each row's (low, high) confidence limits, which hold if the model is right."""
        return self._limits[:, 0].copy(), self._limits[:, 1].copy()

    def to_dict(self) -> dict[str, Any]:
        """Return the predictions as JSON types."""
        return {
            **{name: getattr(self, name).tolist() for name in _FIELDS},
            "interval": self._limits.tolist(),
            "level": self.level,
            "caveat": CAVEAT,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return self._text()

    def _text(self, warnings: bool = True) -> str:
        table = columns(_table_rows(self, _PRINTED_ROWS))
        return blocks(table, paragraph(_caveat(self)), warnings=self.warnings if warnings else ())


def for_report(prediction: Prediction) -> dict[str, Any]:
    """Return what the HTML report shows of the predictions."""
    return {
        "rows": _table_rows(prediction, _REPORTED_ROWS),
        "caveat": _caveat(prediction),
        "warnings": prediction.warnings,
    }


def _caveat(prediction: Prediction) -> str:
    return " ".join([CAVEAT, *prediction.notes])


def _table_rows(prediction: Prediction, max_rows: int) -> list[list[str]]:
    """Return a header, the first `max_rows` predictions, and a count of any others."""
    interval_title = f"{confidence(prediction.level)} interval"
    rows = [["Row", "Lower", "Upper", interval_title, "Control risk", "Treated risk"]]
    n = len(prediction.lower)
    for index in range(min(n, max_rows)):
        lower, upper, control, treated = (f"{getattr(prediction, name)[index]:.3f}" for name in _FIELDS)
        low, high = prediction._limits[index]
        rows.append([str(index + 1), lower, upper, f"{low:.3f} to {high:.3f}", control, treated])
    if n > max_rows:
        rows.append([f"and {n - max_rows:,} more", "", "", "", "", ""])
    return rows


def predict(analysis: Analysis, level: float, new_data: Any, asks: Iterable[tuple[str, Ask]]) -> Prediction:
    """Return the bounds and their limits for each row of `new_data`, whose columns are read by `asks`.

    A row's bounds are those at its two risks, averaged over the folds' models. Its limits are the most
    extreme bounds at that estimate and at the four corners of the two risks' confidence intervals.
    """
    run = _run_with_risk_models(analysis)
    estimand = analysis.estimand
    if isinstance(new_data, Mapping) and all(np.ndim(value) == 0 for value in new_data.values()):
        new_data = {name: [value] for name, value in new_data.items()}  # one person
    table = as_table(new_data).asking(asks)

    risks, variance_over_folds = _risk_moments(run, table)
    bounds_at_corners = _bounds_at_corners(_risk_limits(run, risks, variance_over_folds, level), estimand)
    common_odds_ratio = odds_ratio.common(run.tally()["odds_ratio"])
    if common_odds_ratio is not None:
        risks = odds_ratio.impose(risks, common_odds_ratio, run.census.share)
    bounds = _bounds_at(risks, estimand)
    candidates = np.array([bounds, *bounds_at_corners])
    limits = np.stack([candidates[..., 0].min(axis=0), candidates[..., 1].max(axis=0)], axis=1)

    unseen = run.encoder.unseen(table)
    for message in unseen.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    bounds[unseen.is_unplaced] = 0.0, 1.0
    limits[unseen.is_unplaced] = 0.0, 1.0

    notes = list(unseen.notes)
    if common_odds_ratio is not None:
        notes.append(_ONE_ODDS_RATIO)
    if estimand.confounding:
        notes.append(f"The bounds allow for hidden bias up to an odds ratio of {estimand.confounding:,.7g}.")
    return Prediction(
        lower=bounds[:, 0],
        upper=bounds[:, 1],
        control_risk=risks[:, 0],
        treated_risk=risks[:, 1],
        warnings=tuple(unseen.warnings),
        notes=tuple(notes),
        level=level,
        _limits=limits,
    )


def _run_with_risk_models(analysis: Analysis) -> Run:
    """Return the analysis's run, or raise an `InputError` unless it fitted a binary outcome's risk."""
    run = analysis.run
    estimand = analysis.estimand
    if run:
        is_one_risk = run.plan.cells.is_one_risk and tuple(estimand.events) == (False, True)
        if not is_one_risk or estimand.scale is not None:
            raise InputError(
                "predict gives limits from one model of a binary outcome's risk, and this result rests on "
                "other chances, or on a payoff. For people of one kind, use where= or by=."
            )
    if not (run and analysis.adjusted) or run.outcome_models is None:
        raise InputError(
            "predict needs a fitted model of a binary outcome, and this result has none. Estimate with "
            "covariates= and without predictions=."
        )
    return run


def _risk_moments(run: Run, table: Table) -> Float[np.ndarray, "2 n arm"]:
    """Return the mean of the risks over the folds' models, and then their variance over those models."""
    learner = run.plan.learner
    assert learner is not None
    moments = np.empty((2, table.n, 2))
    for start in range(0, table.n, BLOCK_ROWS):
        block = table.slice(start, start + BLOCK_ROWS)
        # Only a compiled program needs padding.
        length = padded_length(block.n) if is_traceable(learner) else block.n
        covariates = run.encoder.transform(block, rows=length, dtype=float_type(learner))
        of_block = programs.moments_of_risks(run.outcome_models, covariates, learner)
        moments[:, start : start + block.n] = np.swapaxes(of_block, 1, 2)[:, : block.n].clip(0, 1)
    return moments


def _risk_limits(
    run: Run, risks: Float[np.ndarray, "n arm"], variance_over_folds: Float[np.ndarray, "n arm"], level: float
) -> Float[np.ndarray, "end n arm"]:
    """Return Wilson (1927) score limits for the risks, at an effective sample size m for each.

    Each of the K folds' models lacks one fold of the rows, so together they are a grouped jackknife: the
    variance of a risk p is K - 1 times its variance over the folds. Then m is p (1 - p) over that variance,
    but at most the arm's size. With c = t² / m, the limits are (p + c/2 ± √(c p (1 - p) + c²/4)) / (1 + c).
    """
    folds = run.plan.folds
    critical = quantile((1 + level) / 2, (folds - 1) * run.plan.repeats)
    jackknife_variance = (folds - 1) * variance_over_folds
    arm_sizes = run.census.effective_counts.sum(1)

    bernoulli_variance = risks * (1 - risks)
    inverse_size = jackknife_variance / np.maximum(bernoulli_variance, _MIN_BERNOULLI_VARIANCE)
    shrinkage = critical**2 * np.maximum(inverse_size, 1 / arm_sizes)
    half_width = np.sqrt(shrinkage * bernoulli_variance + shrinkage**2 / 4)
    limits = (risks + shrinkage / 2 + np.array([-half_width, half_width])) / (1 + shrinkage)
    return limits.clip(0, 1)


def _bounds_at_corners(
    risk_limits: Float[np.ndarray, "end n arm"], estimand: Estimand
) -> list[Float[np.ndarray, "n end"]]:
    """Return the bounds at the four pairings of a limit of the control risk with one of the treated risk."""
    return [
        _bounds_at(np.stack([control, treated], axis=1), estimand)
        for control in risk_limits[:, :, 0]
        for treated in risk_limits[:, :, 1]
    ]


def _bounds_at(risks: Float[np.ndarray, "n arm"], estimand: Estimand) -> Float[np.ndarray, "n end"]:
    """Return the bounds for people with known risks. The upper is 1 minus the complement's lower bound."""
    numerators, denominators = estimand.terms_at(risks)
    # Someone who cannot be a case has no such probability; nothing is claimed.
    lower, of_complement = np.divide(numerators, denominators, out=0 * numerators, where=denominators > 0)
    return np.stack([lower, 1 - of_complement], axis=1).clip(0, 1)
