"""How much hidden bias would overturn an answer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._checks.pulls import Pulls
from jaxpn._estimands.confounding import MOST_CONFOUNDING
from jaxpn._report import hidden_bias, page, text
from jaxpn._report.records import Answer, Curve, Figures, Tipping
from jaxpn._steps.ledger import KNOTS

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

Under = Callable[[float], Any]  # the result under so much bias

_STOPS = [*KNOTS.tolist(), 1e4, 1e5, MOST_CONFOUNDING]
_FEWEST_ROWS = 6
_MOST_PULL = 20  # of a covariate, that the curve still runs out to


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `Result.sensitivity` returns. Print it for the answer in words.

    Attributes:
        tipping_point: the hidden bias, as an odds ratio, at which the estimated lower bound falls to the
            threshold. It is 1 if there is nothing to overturn, and infinite if no bias would do it.
        limit_tipping_point: the same for the one-sided lower limit.
        e_value, limit_e_value: the E-values at the threshold of the arms' risk ratio, and of the least ratio
            that the two-sided interval for the bounds allows.
        greatest_shifts: the greatest factor by which each covariate, given the others, moves someone's odds
            of exposure. Hidden bias is a limit for everyone, so set these against the tipping points.
        greatest_joint_shift: the same for all of them together.
        covariates: the factor within which each one, given the others, moves the odds of 95% of people.
        all_covariates: the same for all of them together.
    """

    threshold: float
    tipping_point: float
    limit_tipping_point: float
    e_value: float
    limit_e_value: float
    covariates: Mapping[str, float]
    all_covariates: float | None
    _answer: Answer
    _curve: Curve

    @classmethod
    def _of(cls, answer: Answer, curve: Curve) -> "Sensitivity":
        return cls(*curve.tipping, *curve.e_values, dict(curve.pulls), curve.together, answer, curve)

    @property
    def greatest_shifts(self) -> Mapping[str, float]:
        """The greatest factor by which each covariate, given the others, moves someone's odds of exposure."""
        return dict(self._curve.greatest or {})

    @property
    def greatest_joint_shift(self) -> float | None:
        """The greatest factor by which all the covariates together move someone's odds of exposure."""
        return self._curve.greatest_together

    def table(self) -> "pl.DataFrame":
        """The bounds, the interval and the one-sided lower limit at each amount of bias."""
        import polars as pl

        return pl.DataFrame(hidden_bias.records(self._curve))

    def plot(self) -> "Figure":
        """The bounds and the lower limit against the bias, above how far each covariate moves the odds."""
        from jaxpn._report.bias_plot import against_bias

        return against_bias(self._answer, self._curve)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON, in which an infinite figure is null."""
        return hidden_bias.as_dict(self._curve)

    def __repr__(self) -> str:
        return text.describe_curve(self._answer, self._curve)

    def _repr_html_(self) -> str:
        return page.curve_fragment(self._answer, self._curve)


def tipping_of(under: Under, threshold: float, own: float) -> Tipping:
    """The result itself allows for its `own` bias."""
    estimate = _crossing(lambda bias: min(under(bias).raw) - threshold, own)
    limit = _crossing(lambda bias: under(bias).interval(side="lower")[0] - threshold, own)
    return Tipping(threshold, estimate, min(limit, estimate))


def curve_of(under: Under, threshold: float, own: float, plain: Any, pulls: Pulls) -> Curve:
    """`plain` is the result from the arms' risks, without any bias."""
    tipping = tipping_of(under, threshold, own)
    marks = {own, *filter(math.isfinite, tipping[1:])}
    strongest = pulls[-1] or 1  # of all covariates together
    reach = max(1.2 * max(marks), min(strongest, _MOST_PULL))
    count = max(int(np.searchsorted(KNOTS, reach)) + 1, _FEWEST_ROWS)
    rows, last = {}, None
    for bias in sorted({*KNOTS[:count].tolist(), *marks}):
        rows[bias] = last = _no_narrower(Figures.of(under(bias)), None if bias == own else last)
    ratio, least = (1 / (1 - own) if own < 1 else math.inf for own in (plain.raw[0], plain.set_interval()[0]))
    e_values = _e_value(ratio, threshold), _e_value(least, threshold)
    return Curve(tipping, ratio, e_values, rows, *pulls)._replace(least_ratio=least)


def _crossing(excess: Callable[[float], float], own: float) -> float:
    """The first bias at which no excess is left. What holds at the result's own holds below it."""
    from scipy.optimize import brentq

    def signed(
        bias: float,
    ) -> float:  # a bound may stay at zero, and the search must go on to where it got there
        return value if (value := excess(bias)) > 1e-12 else min(value, -1e-12)

    start = own if signed(own) > 0 else 1.0
    if signed(start) < 0:
        return 1.0
    for low, high in pairwise(stop for stop in sorted({own, *_STOPS}) if stop >= start):
        if signed(high) < 0:
            root = brentq(signed, low, high, rtol=1e-5)
            return high if high - root < 1e-5 * high else root
    return math.inf


def _no_narrower(figures: Figures, before: Figures | None) -> Figures:
    """True bounds only widen, but an estimate jumps a little whenever a row changes its piece."""
    if before is None:
        return figures

    def hull(name: str) -> tuple[float, float]:
        lows, highs = zip(getattr(figures, name), getattr(before, name), strict=True)
        return min(lows), max(highs)

    lower, upper = min(figures.lower, before.lower), max(figures.upper, before.upper)
    return figures._replace(lower=lower, upper=upper, interval=hull("interval"), one_sided=hull("one_sided"))


def _e_value(ratio: float, threshold: float) -> float:
    """Against the ratio that would put the bound at the threshold."""
    excess = max(ratio * (1 - threshold), 1.0) if threshold < 1 else 1.0
    return excess + math.sqrt(excess * (excess - 1))
