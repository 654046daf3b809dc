"""The parts of a result that are plain dictionaries: the usual effect measures, and the diagnostics."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxpn._checks import assumed, diagnostics
from jaxpn._checks.record import Run
from jaxpn._engine.analysis import Analysis
from jaxpn._inference.bounds import Estimate


def quantile(probability: float, df: float) -> float:
    if math.isinf(df):
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit

    return float(stdtrit(df, probability))


def effects_of(analysis: Analysis, level: float) -> dict[str, Any]:
    """In the user's own labels, with Wald intervals; the ratio's is on the log scale. None if undefined."""
    found, arm = analysis.found, analysis.estimand.arm
    risks, covariance = np.asarray(found.arm_risks), np.asarray(found.arm_covariance)
    # An arm without events has no risk to divide by, whatever small one a model gave it.
    control, treated = np.where(analysis.counts[:, 1] > 0, risks.clip(0, 1), 0).tolist()
    z = quantile((1 + level) / 2, float(found.bounds.df))

    def reach(*gradient: float) -> float:
        return z * math.sqrt(max(float(np.array(gradient) @ covariance @ gradient), 0.0))

    def entry(estimate: float | None, *interval: float) -> dict[str, Any]:
        return {"estimate": estimate, "interval": list(interval) or None}

    difference = treated - control
    ratio, fraction = entry(0.0 if control > 0 else None), entry(1.0 if treated > 0 else None)
    if control > 0 and treated > 0:
        value, factor = treated / control, math.exp(min(reach(-1 / control, 1 / treated), 300))
        ratio = entry(value, value / factor, value * factor)
        fraction = entry(1 - 1 / value, 1 - factor / value, 1 - 1 / (value * factor))
    return {
        "population": ("control", "treated")[arm]
        if arm is not None and analysis.run and analysis.run.census.assignment != "randomized"
        else "everyone",
        "control_risk": control,
        "treated_risk": treated,
        "average_effect": entry(
            difference, max(difference - reach(-1, 1), -1), min(difference + reach(-1, 1), 1)
        ),
        "risk_ratio": ratio,
        "attributable_fraction": fraction,
    }


def account_of(analysis: Analysis, values: dict[str, Any] | None) -> dict[str, Any]:
    """The diagnostics that cost nothing. Everyone who was read is used, or dropped for one reason."""
    run, counts, found = analysis.run, analysis.counts, analysis.found
    census, used = run.census if run else None, int(counts.sum())
    dropped, dropped_by_arm = (dict(census.dropped), census.dropped_by_arm) if census else ({}, {})
    width, plain_width = (
        float(np.ptp(analysis.estimand.in_units(np.clip(own.raw, 0, 1))))
        for own in (found.bounds, found.no_covariates)
    )

    return {
        "rows": {
            "read": used + sum(dropped.values()),
            "used": used,
            "dropped": dropped,
            "dropped_by_arm": {reason: _by_arm(rows) for reason, rows in dropped_by_arm.items()},
            "counted_as_no_event": _by_arm(census.filled if census else (0, 0)),
            "unknown_outcome": _by_arm(census.unknown.tolist() if census else (0, 0)),
            "training": run.trained if run else 0,
            "clusters": len(census.cluster_keys) if census and census.cluster_keys is not None else None,
        },
        "values": values,
        "events": _by_arm([int(arm[1]), int(arm.sum())] for arm in counts)
        | {"sparse": analysis.review.is_sparse},
        "grades": _by_arm(_cells(run)[..., : run.plan.cells.grades].sum(1).tolist())
        if run and values and values["grades"]
        else None,
        "compliance": _compliance(run, found) if run and run.plan.cells.receipts == 2 else None,
        "narrowing": {"width": width, "width_without_covariates": plain_width},
        "clipping": run and run.clipping,
        "notes": analysis.review.notes,
    }


def _by_arm(rows: Any) -> dict[str, Any]:
    return dict(zip(("control", "treated"), rows, strict=True))


def _cells(run: Run) -> np.ndarray:
    """The people in each (arm, receipt, grade)."""
    return run.census.counts.reshape(2, run.plan.cells.receipts, -1)


def _compliance(run: Run, found: Estimate) -> dict[str, Any]:
    share, error = assumed.compliers(run, found)
    return {"received": _by_arm(_cells(run)[:, 1].sum(1).tolist()), "compliers": share, "se": error}


def diagnostics_of(analysis: Analysis) -> dict[str, Any]:
    """The rest, which take a pass over the inspected rows."""
    found = dict.fromkeys(("inspected_rows", "margin", "calibration", "balance", "overlap", "learners"))
    if run := analysis.run:
        sums, estimand = run.tally(), analysis.estimand
        found |= diagnostics.describe(sums, run.census, run.encoder, run.plan.repeats)
        if run.plan.learner and run.plan.cells.is_one_risk and analysis.adjusted:
            found["learners"] = diagnostics.members(
                run.plan.learner, run.outcome_models, run.encoder.width, sums
            )
        found |= {} if estimand.pieces().cells == 2 and not estimand.confounding else {"margin": None}
    return found if analysis.adjusted else found | {"margin": None, "calibration": None}
