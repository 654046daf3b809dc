"""One-sided p-values for a monotone function of independent binomial proportions, for any counts.

Each proportion is replaced by the beta variable whose quantiles are its Clopper-Pearson limits, on the
side that favours the hypothesis. The p-value is the chance that the function of those variables satisfies
the hypothesis. These are the melded limits of Fay, Proschan and Brittain (Biometrics, 2015). For one
proportion they are Clopper and Pearson's, and for a difference at 0 they give Fisher's exact test.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

# The trapezoid rule on the normal scale, which reaches far into both tails with few points.
_DEVIATES = np.linspace(-7, 7, 29)
_WEIGHTS = special.softmax(-(_DEVIATES**2) / 2)


class Summand(NamedTuple):
    """± transform(events / total), for an increasing transform."""

    events: int
    total: int
    added: bool
    transform: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]

    @property
    def shapes(self) -> tuple[int, int]:
        """One more trial, which goes against the sum being large."""
        return self.events + (not self.added), self.total - self.events + self.added

    def at_nodes(self) -> np.ndarray:
        values = self.transform(_beta_quantiles(*self.shapes))
        return values if self.added else -values

    def chance_not_above(self, bound: np.ndarray) -> np.ndarray:
        first, second = self.shapes
        rate = np.clip(self.inverse(bound if self.added else -bound), 0, 1)
        if self.added:
            return special.betainc(first, second, rate)
        return special.betainc(second, first, 1 - rate)


def chance_not_above(summands: Sequence[Summand], threshold: float) -> float:
    """Pr(Σ summands <= threshold)."""
    # A log of 0 is -inf, which correctly makes the sum fall below any threshold.
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        nodes = [summand.at_nodes() for summand in summands]
        # The widest summand is integrated exactly, which leaves a gentle integrand for the others.
        spreads = [
            np.nan_to_num(np.ptp(values[np.abs(_DEVIATES) <= 1]), nan=np.inf) if all(summand.shapes) else -1
            for summand, values in zip(summands, nodes, strict=True)
        ]
        if max(spreads) < 0:  # every count is 0 or full, on the side that leaves no doubt
            return float(sum(values[0] for values in nodes) <= threshold)
        widest = int(np.argmax(spreads))
        room, weights = np.array(float(threshold)), np.array(1.0)
        for values in nodes[:widest] + nodes[widest + 1 :]:
            room, weights = np.subtract.outer(room, values), np.multiply.outer(weights, _WEIGHTS)
        return min(1.0, float(np.sum(weights * summands[widest].chance_not_above(room))))


@lru_cache(maxsize=256)
def _beta_quantiles(first: int, second: int) -> np.ndarray:
    if first == 0 or second == 0:
        return np.full(_DEVIATES.shape, float(second == 0))
    return special.betaincinv(first, second, special.ndtr(_DEVIATES))
