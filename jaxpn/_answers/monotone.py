"""Point estimates under monotonicity, that is, if the exposure can only push the outcome one way."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpn._answers.summaries import quantile
from jaxpn._options import check_level


@dataclass(frozen=True)
class MonotoneEstimate:
    """The measure if the exposure can only push the outcome one way. `estimate` is not clipped."""

    estimate: float
    se: float
    _level: float = field(repr=False)
    _family_size: int = field(repr=False)  # the intervals that are to hold at once, by Bonferroni's rule
    _df: float = field(repr=False)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """Return the Wald interval, clipped to [0, 1]."""
        level = self._level if level is None else check_level(level)
        alpha = (1 - level) / self._family_size
        half_width = quantile(1 - alpha / 2, self._df) * self.se
        low, high = np.clip([self.estimate - half_width, self.estimate + half_width], 0, 1)
        return float(low), float(high)


class Monotone(NamedTuple):
    """The two estimates that hold under monotonicity."""

    delta: MonotoneEstimate  # from the arms' risks, by the delta method: the paper's CI1
    efficient: MonotoneEstimate  # with the covariates: CI1'
