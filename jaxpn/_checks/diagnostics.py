"""Diagnostics of the fitted models: the margin condition, calibration, covariate balance and overlap.

Each figure comes from sums over a bounded sample of the rows, which add across hosts. The axis `arm` is
(control, treated), and `side` is the (lower, upper) bound. A side's margin is the quantity whose sign decides
which piece of that bound applies to a person: π1 − π0 for the lower, and π1 + π0 − 1 for the upper.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpn._checks import odds_ratio
from jaxpn._checks.inspected import Inspected
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._runtime import hosts
from jaxpn.learners._base import Learner, Params
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._choice import Auto, Stack
from jaxpn.learners._screened import Screened

_MARGIN_EDGES = np.linspace(-1, 1, 51)
_NEAR_ZERO = np.arange(31) / 100  # the values of t at which P(|margin| ≤ t) is reported
_RISK_EDGES = np.array([0, 0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.99, 1])  # finer in tails
_PROPENSITY_EDGES = np.linspace(0, 1, 41)
_LEAST_PROPENSITY = 1e-6  # keeps the inverse weights finite where the analysis clips nothing
_LEAST_WEIGHT = 1e-300  # avoids 0 / 0 if the sample lacks an arm
_LEAST_VARIANCE = 1e-4  # keeps the difference finite for a covariate that is constant within each arm

MARGIN_CAVEAT = (
    "The published theory needs few people to have π1 − π0 or π1 + π0 − 1 near zero. These figures use "
    "fitted risks, so they can suggest that this margin condition fails but cannot prove that it holds."
)

_Sums = dict[str, np.ndarray]  # see `_diagnostic_sums`


def deferred(rows: Inspected, census: Census, clip: Float[np.ndarray, " 2"]) -> Callable[[], _Sums]:
    """Return a function that gives the sums behind the diagnostics. `clip` holds the propensity's limits.

    One host computes them only when asked. Several must add theirs now, because later one alone may ask.
    """
    compute_sums = partial(_diagnostic_sums, rows, census, clip)
    if len(census.by_host) == 1:
        return compute_sums
    return partial(dict, hosts.add(compute_sums()))


def _diagnostic_sums(rows: Inspected, census: Census, clip: Float[np.ndarray, " 2"]) -> _Sums:
    """Return this host's weighted sums, by name."""
    x = np.asarray(rows.block.x, float)
    y = np.asarray(rows.block.y, float)
    weight = np.asarray(rows.block.weight, float)
    covariates = np.asarray(rows.block.v, float)
    arm_weights = np.stack([1 - x, x]) * weight  # (arm, n), and 0 in the other arm

    control_risk, treated_risk = rows.risks.T[:2]
    margins = treated_risk - control_risk, treated_risk + control_risk - 1
    squared_errors = (np.where(x, treated_risk, control_risk) - y) ** 2

    is_estimated = census.assignment == "estimated"
    propensity = rows.risks[:, 2] if is_estimated else census.stated_propensity(rows.block)
    low, high = np.clip(clip, _LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY)
    clipped = np.clip(propensity, low, high)
    inverse_weights = arm_weights / np.stack([1 - clipped, clipped])

    control_weight, treated_weight = arm_weights * rows.seen
    return {
        "rows": np.array(len(x)),
        "arms": arm_weights.sum(1),  # (arm,)
        "brier": (weight * rows.seen) @ squared_errors,
        "odds_ratio": odds_ratio.sums(rows, propensity, census.cluster_keys is not None),
        "gaps": np.array([_histogram(margin, _MARGIN_EDGES, weight) for margin in margins]),  # (side, bin)
        "near_zero": np.array([(np.abs(margin) <= _NEAR_ZERO[:, None]) @ weight for margin in margins]),
        # If a share s of the repeats take one piece, two drawn at random differ with probability 2 s (1 − s).
        "unsettled": weight @ (2 * rows.rule_shares * (1 - rows.rule_shares)),  # (side,)
        "calibration": np.array(
            [
                _calibration_sums(control_risk, y, control_weight),
                _calibration_sums(treated_risk, y, treated_weight),
            ]
        ),
        "moments": np.array(  # (moment, arm, column)
            [arm_weights @ covariates, arm_weights @ covariates**2, inverse_weights @ covariates]
        ),
        "inverse": inverse_weights.sum(1),  # (arm,)
        "overlap": np.array([_histogram(propensity, _PROPENSITY_EDGES, in_arm) for in_arm in arm_weights]),
    }


def _histogram(
    values: Float[np.ndarray, " n"], edges: Float[np.ndarray, " bin+1"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " bin"]:
    return np.histogram(values, edges, weights=weights)[0]


def _calibration_sums(
    risk: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], weight: Float[np.ndarray, " n"]
) -> list[Float[np.ndarray, " bin"]]:
    """Return, by bin of fitted risk, one arm's rows, their weight, and its expected and observed events."""
    terms = (weight > 0).astype(float), weight, weight * risk, weight * y
    return [_histogram(risk, _RISK_EDGES, term) for term in terms]


def describe(sums: _Sums, census: Census, encoder: Encoder, repeats: int) -> dict[str, Any]:
    """Return the diagnostics as the JSON holds them, from the sums of all hosts."""
    propensity_varies = census.assignment != "randomized"
    control_calibration, treated_calibration = sums["calibration"]
    return {
        "inspected_rows": int(sums["rows"]),
        "margin": {
            "edges": _MARGIN_EDGES.round(2).tolist(),
            "t": _NEAR_ZERO.tolist(),
            "lower": _margin_distribution(sums, 0, repeats),
            "upper": _margin_distribution(sums, 1, repeats),
            "caveat": MARGIN_CAVEAT,
        },
        "calibration": {
            "control": _calibration_curve(control_calibration),
            "treated": _calibration_curve(treated_calibration),
        },
        "balance": _balance_table(sums, encoder, propensity_varies),
        "overlap": _propensity_histograms(sums) if propensity_varies else None,
    }


def _margin_distribution(sums: _Sums, side: int, repeats: int) -> dict[str, Any]:
    """Return the distribution of one side's margin, and how often two repeats disagree on a row's piece."""
    total_weight = sums["arms"].sum()
    disagreement = None
    if repeats > 1:  # R / (R − 1) makes it the rate for two distinct repeats
        disagreement = float(sums["unsettled"][side] / total_weight * repeats / (repeats - 1))
    return {
        "shares": (sums["gaps"][side] / total_weight).tolist(),
        "near_zero": (sums["near_zero"][side] / total_weight).tolist(),
        "rule_changes": disagreement,
    }


def _calibration_curve(sums: Float[np.ndarray, "4 bin"]) -> list[dict[str, Any]]:
    """Return the mean predicted and observed risks in each of one arm's bins that holds any rows."""
    return [
        {"rows": int(rows), "predicted": float(expected / weight), "observed": float(observed / weight)}
        for rows, weight, expected, observed in sums.T
        if rows and weight > 0
    ]


def _balance_table(sums: _Sums, encoder: Encoder, propensity_varies: bool) -> list[dict[str, Any]]:
    """Return each covariate's standardized mean difference, before and after inverse probability weighting.

    Both are (treated mean − control mean) / √((s0² + s1²) / 2), with the arms' variances before weighting
    (Rosenbaum and Rubin 1985).
    """
    totals, squares, weighted_totals = sums["moments"]
    arm_weight = np.maximum(sums["arms"], _LEAST_WEIGHT)[:, None]
    means = totals / arm_weight
    weighted_means = weighted_totals / np.maximum(sums["inverse"], _LEAST_WEIGHT)[:, None]
    variances = squares / arm_weight - means**2
    pooled_sd = np.sqrt(np.maximum(variances.mean(0), _LEAST_VARIANCE))
    unadjusted = (means[1] - means[0]) / pooled_sd
    weighted = (weighted_means[1] - weighted_means[0]) / pooled_sd
    return [
        {
            "covariate": name,
            "difference": float(before),
            "weighted": float(after) if propensity_varies else None,
        }
        for name, before, after in zip(encoder.features, unadjusted, weighted, strict=True)
    ]


def _propensity_histograms(sums: _Sums) -> dict[str, list[float]]:
    """Return the share of each arm in each bin of the propensity."""
    control, treated = (sums["overlap"] / np.maximum(sums["arms"], _LEAST_WEIGHT)[:, None]).tolist()
    return {"edges": _PROPENSITY_EDGES.round(3).tolist(), "control": control, "treated": treated}


def members(learner: Learner, params: Params, width: int, sums: _Sums) -> list[dict[str, Any]] | None:
    """Return the weight and held-out Brier score of each learner in a stack, averaged over folds and repeats.

    A screened learner is listed as its own only member. For any other that is no stack, return None.
    """
    if params is None:
        return None
    if isinstance(learner, Screened):
        brier_score = float(sums["brier"] / sums["arms"].sum())
        return [{"learner": repr(learner), "weight": 1.0, "loss": brier_score}]

    # The fits come as a list of folds for each repeat, or as one whose arrays have those leading axes.
    fits = [fit for repeat in params for fit in repeat] if isinstance(params, list) else [params]
    if isinstance(learner, Calibrated):
        learner = learner.learner
        fits = [fit.inner for fit in fits]
    if not isinstance(learner, Auto | Stack):
        return None
    stack = learner.stack_of(params, width) if isinstance(learner, Auto) else learner

    def mean_over_fits(field: int) -> Float[np.ndarray, " member"]:
        values = [np.asarray(fit[field]) for fit in fits]
        return np.reshape(values, (-1, len(stack.learners))).mean(0)

    weights, losses = mean_over_fits(0), mean_over_fits(1)  # the first two fields of a stack's fit
    return [
        {"learner": " ".join(repr(member).split()), "weight": float(weight), "loss": float(loss)}
        for member, weight, loss in zip(stack.learners, weights, losses, strict=True)
    ]
