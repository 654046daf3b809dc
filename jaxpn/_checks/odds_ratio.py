"""A score test of effect modification: whether the exposure's odds ratio differs as the fitted risks say.

Two separately fitted risks imply odds ratios that differ between people, if only through noise. Unless
held-out rows confirm those differences, predictions for individuals use one common odds ratio instead. The
axis `arm` is (control, treated).
"""

import numpy as np
from jaxtyping import Float

from jaxpn._checks.independence import within_clusters
from jaxpn._checks.inspected import Inspected

_CONFIRMING_Z = 3.0  # the folds' models share rows, which makes its tail heavier than a normal one
_LEAST_RISK = 1e-6  # keeps log odds finite
_LEAST_PRECISION = 1e-300  # avoids 0 / 0 on a host without rows


def sums(rows: Inspected, propensity: Float[np.ndarray, " n"], clustered: bool) -> Float[np.ndarray, " 4"]:
    """Return the sums that `common` needs: Σ a θ, Σ a, the score U, and its empirical variance.

    Here θ is a row's out-of-fold log odds ratio. Its precision is a = w m (1 − m), where w is the row's
    weight and m the mean of its two risks. With θ̄ = Σ a θ / Σ a, the score is

        U = Σ w s (x − e) (y − μ) (θ − θ̄),

    where s weights the observed outcomes, e is the propensity, and μ is the risk in the row's own arm if
    everyone had the log odds ratio θ̄. It is positive if the true ratios rise with the fitted ones.
    """
    block = rows.block
    risks = rows.risks[:, :2]
    log_odds_ratio = np.diff(_log_odds(risks))[:, 0]
    mean_risk = risks.mean(1)
    precision = block.weight * mean_risk * (1 - mean_risk)
    weighted_total = precision @ log_odds_ratio
    mean_log_odds_ratio = weighted_total / max(precision.sum(), _LEAST_PRECISION)

    null_control_risk, null_treated_risk = impose(risks, mean_log_odds_ratio, propensity).T
    residual = block.y - np.where(block.x, null_treated_risk, null_control_risk)
    deviation = log_odds_ratio - mean_log_odds_ratio
    scores = block.weight * rows.seen * (block.x - propensity) * residual * deviation
    scores = within_clusters(scores, block.unit if clustered else None)
    return np.array([weighted_total, precision.sum(), scores.sum(), scores @ scores])


def common(totals: Float[np.ndarray, " 4"]) -> float | None:
    """Return the common log odds ratio, or None if the one-sided score test confirms that the ratios differ.

    `totals` are the `sums` of all hosts. Without any precision there is no common ratio either.
    """
    weighted_total, precision, score, variance = totals
    is_confirmed = score > _CONFIRMING_Z * variance**0.5
    if is_confirmed or precision == 0:
        return None
    return float(weighted_total / precision)


def impose(
    risks: Float[np.ndarray, "n arm"], log_odds_ratio: float, propensity: Float[np.ndarray, " n"] | float
) -> Float[np.ndarray, "n arm"]:
    """Return risks that have the given log odds ratio in every row.

    Each row keeps its mean log odds over the arms, (1 − e) logit π0 + e logit π1, where e is the propensity.
    """
    control, treated = _log_odds(risks).T
    new_control = control + propensity * (treated - control - log_odds_ratio)
    new_log_odds = np.stack([new_control, new_control + log_odds_ratio], axis=1)
    return 1 / (1 + np.exp(-new_log_odds))


def _log_odds(risks: Float[np.ndarray, "n arm"]) -> Float[np.ndarray, "n arm"]:
    risks = risks.clip(_LEAST_RISK, 1 - _LEAST_RISK)
    return np.log(risks / (1 - risks))
