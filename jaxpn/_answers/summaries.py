"""The parts of a result that are plain dictionaries: the usual effect measures, and the diagnostics."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxpn._checks import diagnostics
from jaxpn._engine.analysis import Analysis
from jaxpn._inference.scores import Estimand


def quantile(probability: float, df: float) -> float:
    if math.isinf(df):
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit

    return float(stdtrit(df, probability))


def effects_of(analysis: Analysis, measure: str, level: float) -> dict[str, Any]:
    """In the user's own labels, with Wald intervals; the ratio's is on the log scale. None if undefined."""
    found = analysis.found
    estimand = Estimand.of(measure, analysis.census.assignment if analysis.census else "randomized")
    risks, covariance = np.asarray(found.arm_risks), np.asarray(found.arm_covariance)
    if estimand.swap_arms:
        risks, covariance = risks[::-1], covariance[::-1, ::-1]
    risks = 1 - risks if estimand.swap_outcome else risks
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
        "population": ("control" if estimand.swap_arms else "treated") if estimand.tilted else "everyone",
        "control_risk": control,
        "treated_risk": treated,
        "average_effect": entry(
            difference, max(difference - reach(-1, 1), -1), min(difference + reach(-1, 1), 1)
        ),
        "risk_ratio": ratio,
        "attributable_fraction": fraction,
    }


def account_of(analysis: Analysis) -> dict[str, Any]:
    """Everyone who was read is used, or dropped for one reason."""
    census, used = analysis.census, int(analysis.counts.sum())
    dropped = dict(census.dropped) if census else {}

    def by_arm(rows: Any) -> dict[str, int]:
        return dict(zip(("control", "treated"), rows, strict=True))

    return {
        "read": used + sum(dropped.values()),
        "used": used,
        "dropped": dropped,
        "dropped_by_arm": {
            reason: by_arm(rows) for reason, rows in (census.dropped_by_arm if census else {}).items()
        },
        "counted_as_no_event": by_arm(census.filled if census else (0, 0)),
        "training": analysis.training_rows,
        "clusters": len(census.cluster_keys) if census and census.cluster_keys is not None else None,
    }


def diagnostics_of(analysis: Analysis) -> dict[str, Any]:
    census, encoder, counts = analysis.census, analysis.encoder, analysis.counts
    width, plain_width = (
        float(np.ptp(np.clip(bounds.raw, 0, 1)))
        for bounds in (analysis.found.bounds, analysis.found.no_covariates)
    )
    found: dict[str, Any] = {
        "rows": account_of(analysis),
        "values": analysis.values,
        "events": {
            "control": [int(counts[0, 1]), int(counts[0].sum())],
            "treated": [int(counts[1, 1]), int(counts[1].sum())],
            "sparse": analysis.is_sparse,
        },
        "narrowing": {"width": width, "width_without_covariates": plain_width},
        "clipping": analysis.clipping,
        "notes": analysis.notes,
    }
    found |= dict.fromkeys(("inspected_rows", "margin", "calibration", "balance", "overlap", "learners"))
    if census and encoder and analysis.tally and analysis.learner:
        sums = analysis.tally()
        found |= diagnostics.describe(sums, census, encoder, analysis.repeats)
        found["learners"] = diagnostics.members(
            analysis.learner, analysis.outcome_models, encoder.width, sums
        )
    if not analysis.adjusted:
        found |= {"margin": None, "calibration": None}
    return found
