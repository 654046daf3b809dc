"""The parts of a result that are dictionaries of JSON types: the usual effect measures, and diagnostics."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxpn._checks import assumed, diagnostics
from jaxpn._checks.record import Run
from jaxpn._engine.analysis import Analysis
from jaxpn._inference.bounds import Bounds, Estimate

_MAX_LOG_HALF_WIDTH = 300  # of the risk ratio's interval, so that its ends stay finite in float64
_MODEL_DIAGNOSTICS = ("inspected_rows", "margin", "calibration", "balance", "overlap", "learners")


def quantile(probability: float, df: float) -> float:
    """Return a quantile of Student's t distribution, or of the standard normal if `df` is infinite."""
    if math.isinf(df):
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit

    return float(stdtrit(df, probability))


def effect_measures(analysis: Analysis, level: float) -> dict[str, Any]:
    """Return the arms' risks, their difference and ratio, and the attributable fraction, 1 - 1 / ratio.

    The intervals are Wald intervals by the delta method. The ratio's is formed on the log scale, and the
    fraction's is its transform. An estimate or interval that is undefined is None. The arms and the event
    are as the user labelled them, whatever the measure.
    """
    estimate = analysis.found
    covariance = np.asarray(estimate.arm_covariance)
    # An arm without events has no risk to divide by, whatever small one a model gave it.
    has_events = analysis.counts[:, 1] > 0
    control, treated = np.where(has_events, np.asarray(estimate.arm_risks).clip(0, 1), 0).tolist()
    critical = quantile((1 + level) / 2, float(estimate.bounds.df))

    def half_width(*gradient: float) -> float:
        """Return the interval's half-width for a function with this gradient in (control, treated)."""
        variance = float(np.array(gradient) @ covariance @ gradient)
        return critical * math.sqrt(max(variance, 0.0))

    difference = treated - control
    difference_interval = [max(difference - half_width(-1, 1), -1), min(difference + half_width(-1, 1), 1)]

    if control > 0 and treated > 0:
        ratio = treated / control
        error_factor = math.exp(min(half_width(-1 / control, 1 / treated), _MAX_LOG_HALF_WIDTH))
        risk_ratio = _effect(ratio, [ratio / error_factor, ratio * error_factor])
        fraction = _effect(1 - 1 / ratio, [1 - error_factor / ratio, 1 - 1 / (ratio * error_factor)])
    else:
        risk_ratio = _effect(0.0 if control > 0 else None)
        fraction = _effect(1.0 if treated > 0 else None)

    return {
        "population": _population(analysis),
        "control_risk": control,
        "treated_risk": treated,
        "average_effect": _effect(difference, difference_interval),
        "risk_ratio": risk_ratio,
        "attributable_fraction": fraction,
    }


def _effect(estimate: float | None, interval: list[float] | None = None) -> dict[str, Any]:
    return {"estimate": estimate, "interval": interval}


def _population(analysis: Analysis) -> str:
    """Return whose risks they are. Unless all had the same propensity, a measure of one arm has its risks."""
    arm = analysis.estimand.arm
    if arm is None or not analysis.run or analysis.run.census.assignment == "randomized":
        return "everyone"
    return "treated" if arm else "control"


def count_diagnostics(analysis: Analysis, values: dict[str, Any] | None) -> dict[str, Any]:
    """Return the diagnostics that need no pass over the rows. `values` are those of `Origin`."""
    run = analysis.run
    events = _by_arm([int(arm_counts[1]), int(arm_counts.sum())] for arm_counts in analysis.counts)

    grades = None
    if run and values and values["grades"]:
        grades = _by_arm(_cell_counts(run)[..., : run.plan.cells.grades].sum(axis=1).tolist())
    compliance = None
    if run and run.plan.cells.receipts == 2:
        compliance = _compliance(run, analysis.found)

    def width(bounds: Bounds) -> float:
        return float(np.ptp(analysis.estimand.in_units(np.clip(bounds.raw, 0, 1))))

    return {
        "rows": _row_counts(analysis),
        "values": values,
        "events": events | {"sparse": analysis.review.is_sparse},
        "grades": grades,
        "compliance": compliance,
        "narrowing": {
            "width": width(analysis.found.bounds),
            "width_without_covariates": width(analysis.found.no_covariates),
        },
        "clipping": run.clipping if run else None,
        "notes": analysis.review.notes,
    }


def _row_counts(analysis: Analysis) -> dict[str, Any]:
    """Return the account of the rows. Everyone who was read is used, or is dropped for one reason."""
    run = analysis.run
    census = run.census if run else None  # a table of counts has none
    used = int(analysis.counts.sum())
    dropped = dict(census.dropped) if census else {}
    dropped_by_arm = census.dropped_by_arm if census else {}
    return {
        "read": used + sum(dropped.values()),
        "used": used,
        "dropped": dropped,
        "dropped_by_arm": {reason: _by_arm(rows) for reason, rows in dropped_by_arm.items()},
        "counted_as_no_event": _by_arm(census.filled if census else (0, 0)),
        "unknown_outcome": _by_arm(census.unknown.tolist() if census else (0, 0)),
        "training": run.trained if run else 0,
        "clusters": len(census.cluster_keys) if census and census.cluster_keys is not None else None,
    }


def _by_arm(pair: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(("control", "treated"), pair, strict=True))


def _cell_counts(run: Run) -> Int[np.ndarray, "arm received outcome"]:
    """Return the number of people by assigned arm, treatment received and outcome."""
    return run.census.counts.reshape(2, run.plan.cells.receipts, -1)


def _compliance(run: Run, estimate: Estimate) -> dict[str, Any]:
    """Return how many in each arm received the exposure, and the compliers' share with its standard error."""
    share, se = assumed.compliers(run, estimate)
    received = _cell_counts(run)[:, 1].sum(axis=1).tolist()
    return {"received": _by_arm(received), "compliers": share, "se": se}


def model_diagnostics(analysis: Analysis) -> dict[str, Any]:
    """Return the diagnostics that take a pass over the inspected rows, with None for any that is absent."""
    entries = dict.fromkeys(_MODEL_DIAGNOSTICS)
    run = analysis.run
    if run:
        sums = run.tally()
        entries |= diagnostics.describe(sums, run.census, run.encoder, run.plan.repeats)
        if run.plan.learner and run.plan.cells.is_one_risk and analysis.adjusted:
            entries["learners"] = diagnostics.members(
                run.plan.learner, run.outcome_models, run.encoder.width, sums
            )
        # The margins π1 - π0 and π1 + π0 - 1 are those of a binary outcome with no hidden bias.
        if analysis.estimand.pieces().cells != 2 or analysis.estimand.confounding:
            entries["margin"] = None
    if not analysis.adjusted:
        entries |= {"margin": None, "calibration": None}
    return entries
