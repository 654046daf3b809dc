"""What a careful reader checks. Each figure comes from sums over a bounded sample, which add across hosts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxpn._checks import odds_ratio
from jaxpn._checks.inspected import Inspected
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._runtime import hosts
from jaxpn.learners._base import Learner, Params
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._choice import Auto, Stack
from jaxpn.learners._screened import Screened

_GAP_EDGES = np.linspace(-1, 1, 51)
_NEAR_ZERO = np.arange(31) / 100
_RISK_EDGES = np.array([0, 0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.99, 1])
_PROPENSITY_EDGES = np.linspace(0, 1, 41)

MARGIN_CAVEAT = (
    "The published theory needs few people to have π1 − π0 or π1 + π0 − 1 near zero. These figures use "
    "fitted risks, so they can suggest that this margin condition fails but cannot prove that it holds."
)


def deferred(rows: Inspected, census: Census, clip: np.ndarray) -> Callable[[], dict[str, np.ndarray]]:
    """Several hosts must add their sums now. They cannot wait until one alone asks for them."""
    own = partial(_tally, rows, census, clip)
    return own if len(census.by_host) == 1 else partial(dict, hosts.add(own()))


def _tally(rows: Inspected, census: Census, clip: np.ndarray) -> dict[str, np.ndarray]:
    x, y, weight = (np.asarray(a, float) for a in (rows.block.x, rows.block.y, rows.block.weight))
    control, treated = rows.risks.T[:2]
    gaps, arms = (treated - control, treated + control - 1), np.stack([1 - x, x]) * weight
    chance = rows.risks[:, 2] if census.assignment == "estimated" else census.stated_propensity(rows.block)
    v = np.asarray(rows.block.v, float)
    clipped = np.clip(chance, *np.clip(clip, 1e-6, 1 - 1e-6))
    inverse = arms / np.stack([1 - clipped, clipped])

    def histogram(values: np.ndarray, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.histogram(values, edges, weights=weights)[0]

    return {
        "rows": np.array(len(x)),
        "arms": arms.sum(1),
        "brier": (weight * rows.seen) @ (np.where(x, treated, control) - y) ** 2,
        "odds_ratio": odds_ratio.sums(rows, chance, census.cluster_keys is not None),
        "gaps": np.array([histogram(gap, _GAP_EDGES, weight) for gap in gaps]),
        "near_zero": np.array([(np.abs(gap) <= _NEAR_ZERO[:, None]) @ weight for gap in gaps]),
        "unsettled": weight @ (2 * rows.rule_shares * (1 - rows.rule_shares)),
        "calibration": np.array(
            [
                [histogram(risk, _RISK_EDGES, part) for part in (1.0 * (arm > 0), arm, arm * risk, arm * y)]
                for arm, risk in zip(arms * rows.seen, (control, treated), strict=True)
            ]
        ),
        "moments": np.array([arms @ v, arms @ v**2, inverse @ v]),
        "inverse": inverse.sum(1),
        "overlap": np.array([histogram(chance, _PROPENSITY_EDGES, arm) for arm in arms]),
    }


def describe(sums: dict[str, np.ndarray], census: Census, encoder: Encoder, repeats: int) -> dict[str, Any]:
    total = sums["arms"].sum()

    def margin(side: int) -> dict[str, Any]:
        changes = float(sums["unsettled"][side] / total * repeats / (repeats - 1)) if repeats > 1 else None
        return {
            "shares": (sums["gaps"][side] / total).tolist(),
            "near_zero": (sums["near_zero"][side] / total).tolist(),
            "rule_changes": changes,
        }

    def calibration(arm: int) -> list[dict[str, Any]]:
        return [
            {"rows": int(rows), "predicted": float(predicted / mass), "observed": float(observed / mass)}
            for rows, mass, predicted, observed in sums["calibration"][arm].T
            if rows and mass > 0
        ]

    arms, inverse = (np.maximum(sums[name], 1e-300)[:, None] for name in ("arms", "inverse"))
    means, squares = sums["moments"][:2] / arms
    # The floor keeps the difference finite for a covariate that is constant within each arm.
    spread = np.sqrt(np.maximum((squares - means**2).mean(0), 1e-4))
    crude, weighted = (np.diff(part, axis=0)[0] / spread for part in (means, sums["moments"][2] / inverse))
    varies = census.assignment != "randomized"
    overlap = dict(zip(("control", "treated"), (sums["overlap"] / arms).tolist(), strict=True))
    return {
        "inspected_rows": int(sums["rows"]),
        "margin": {
            "edges": _GAP_EDGES.round(2).tolist(),
            "t": _NEAR_ZERO.tolist(),
            "lower": margin(0),
            "upper": margin(1),
            "caveat": MARGIN_CAVEAT,
        },
        "calibration": {"control": calibration(0), "treated": calibration(1)},
        "balance": [
            {"covariate": name, "difference": float(plain), "weighted": float(adjusted) if varies else None}
            for name, plain, adjusted in zip(encoder.features, crude, weighted, strict=True)
        ],
        "overlap": {"edges": _PROPENSITY_EDGES.round(3).tolist(), **overlap} if varies else None,
    }


def members(
    learner: Learner, params: Params, width: int, sums: dict[str, np.ndarray]
) -> list[dict[str, Any]] | None:
    """Each member's weight and held-out Brier score, averaged over folds and repeats."""
    if params is None:
        return None
    if isinstance(learner, Screened):
        return [{"learner": repr(learner), "weight": 1.0, "loss": float(sums["brier"] / sums["arms"].sum())}]
    fits = [fit for repeat in params for fit in repeat] if isinstance(params, list) else [params]
    if isinstance(learner, Calibrated):
        learner, fits = learner.learner, [fit.inner for fit in fits]
    if not isinstance(learner, Auto | Stack):
        return None
    library = (learner.stack_of(params, width) if isinstance(learner, Auto) else learner).learners
    weights, losses = (
        np.reshape([np.asarray(fit[field]) for fit in fits], (-1, len(library))).mean(0) for field in (0, 1)
    )
    return [
        {"learner": " ".join(repr(member).split()), "weight": float(weight), "loss": float(loss)}
        for member, weight, loss in zip(library, weights, losses, strict=True)
    ]
