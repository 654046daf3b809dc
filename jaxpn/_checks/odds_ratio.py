"""Whether held-out rows confirm that the exposure's odds ratio differs between people as the model says."""

import numpy as np

from jaxpn._checks.independence import within_clusters
from jaxpn._checks.inspected import Inspected

_CONFIRMED = 3.0  # z; the folds' models share rows, which makes its tail heavier than a normal one


def sums(rows: Inspected, chance: np.ndarray, clustered: bool) -> np.ndarray:
    """The weighted total of the fitted log odds ratios and its weight; then a score and its variance."""
    x, y, weight, risks = rows.block.x, rows.block.y, rows.block.weight, rows.risks[:, :2]
    effect, middle = np.diff(_log_odds(risks))[:, 0], risks.mean(1)
    precision = weight * middle * (1 - middle)
    usual = precision @ effect / max(precision.sum(), 1e-300)
    control, treated = impose(risks, usual, chance).T
    score = weight * rows.seen * (x - chance) * (y - np.where(x, treated, control)) * (effect - usual)
    score = within_clusters(score, rows.block.unit if clustered else None)
    return np.array([precision @ effect, precision.sum(), score.sum(), score @ score])


def common(totals: np.ndarray) -> float | None:
    """The log odds ratio that serves for everyone, or None if the fitted differences are confirmed."""
    effects, precision, score, variance = totals
    return None if score > _CONFIRMED * variance**0.5 or precision == 0 else float(effects / precision)


def impose(risks: np.ndarray, log_odds_ratio: float, chance: np.ndarray | float) -> np.ndarray:
    """(n, 2) risks with this ratio, and their log-odds' mean at this chance of treatment as it was."""
    control, treated = _log_odds(risks).T
    control = control + chance * (treated - control - log_odds_ratio)
    return 1 / (1 + np.exp(-np.stack([control, control + log_odds_ratio], axis=1)))


def _log_odds(risks: np.ndarray) -> np.ndarray:
    risks = risks.clip(1e-6, 1 - 1e-6)
    return np.log(risks / (1 - risks))
