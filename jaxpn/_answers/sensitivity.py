"""How much hidden bias would overturn an answer.

Hidden bias is that of the marginal sensitivity model (Tan 2006): unmeasured causes multiply or divide a
person's odds of exposure by at most some factor. A bias of 1 is none.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._checks.pulls import Pulls
from jaxpn._estimands.confounding import MOST_CONFOUNDING
from jaxpn._report import hidden_bias, page, text
from jaxpn._report.records import Answer, Curve, Figures, Pair, Tipping
from jaxpn._steps.ledger import KNOTS

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

ResultUnder = Callable[[float], Any]  # gives the `Result` under so much bias

_BRACKET_ENDS = [*KNOTS.tolist(), 1e4, 1e5, MOST_CONFOUNDING]  # tried in turn, to bracket a tipping point
_ROOT_TOLERANCE = 1e-5  # relative, of a tipping point, which is usually printed to three digits
_ROUNDING_ERROR = 1e-12  # a bound this little above the threshold has reached it
_MIN_KNOTS = 6  # on a curve, so that it has a shape even when a little bias overturns the answer
_BEYOND_TIPPING = 1.2  # the curve runs to this multiple of the last tipping point, to show it crossing
_MAX_BENCHMARK = 20  # the curve runs out to the covariates' shift in the odds, but for that no farther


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
        return cls(
            threshold=curve.tipping.threshold,
            tipping_point=curve.tipping.estimate,
            limit_tipping_point=curve.tipping.limit,
            e_value=curve.e_values[0],
            limit_e_value=curve.e_values[1],
            covariates=dict(curve.usual_shifts),
            all_covariates=curve.usual_joint_shift,
            _answer=answer,
            _curve=curve,
        )

    @property
    def greatest_shifts(self) -> Mapping[str, float]:
        """Return the greatest factor by which each covariate, given the others, moves anyone's odds."""
        return dict(self._curve.greatest_shifts or {})

    @property
    def greatest_joint_shift(self) -> float | None:
        """Return the greatest factor by which all the covariates together move anyone's odds of exposure."""
        return self._curve.greatest_joint_shift

    def table(self) -> "pl.DataFrame":
        """Return the bounds, the interval and the one-sided lower limit at each amount of bias."""
        import polars as pl

        return pl.DataFrame(hidden_bias.records(self._curve))

    def plot(self) -> "Figure":
        """Return a plot of the bounds and the lower limit against the bias, above the covariates' shifts."""
        from jaxpn._report.bias_plot import against_bias

        return against_bias(self._answer, self._curve)

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as strict JSON, in which an infinite one is null."""
        return hidden_bias.as_dict(self._curve)

    def __repr__(self) -> str:
        return text.describe_curve(self._answer, self._curve)

    def _repr_html_(self) -> str:
        return page.curve_fragment(self._answer, self._curve)


def tipping_points(result_under: ResultUnder, threshold: float, allowed_bias: float) -> Tipping:
    """Return the biases at which the lower bound, and its one-sided limit, fall to the threshold.

    `allowed_bias` is what the result itself allows for. The limit is never said to outlast the estimate.
    """

    def excess_of_estimate(bias: float) -> float:
        return min(result_under(bias).raw) - threshold

    def excess_of_limit(bias: float) -> float:
        return result_under(bias).interval(side="lower")[0] - threshold

    estimate = _first_crossing(excess_of_estimate, allowed_bias)
    limit = _first_crossing(excess_of_limit, allowed_bias)
    return Tipping(threshold, estimate, min(limit, estimate))


def sensitivity_curve(
    result_under: ResultUnder, threshold: float, allowed_bias: float, unadjusted: Any, benchmarks: Pulls
) -> Curve:
    """Return the figures over a range of biases, with the tipping points and the E-values.

    `unadjusted` is the `Result` from the arms' risks, without any bias. `benchmarks` says how far the
    measured covariates move the odds of exposure, in the order of the fields of `Curve`.
    """
    tipping = tipping_points(result_under, threshold, allowed_bias)
    joint_shift = benchmarks[-1] or 1

    rows: dict[float, Figures] = {}
    previous = None
    for bias in _biases_to_show(tipping, allowed_bias, joint_shift):
        figures = Figures.of(result_under(bias))
        if previous is not None and bias != allowed_bias:  # that row must agree with the result itself
            figures = _no_narrower(figures, previous)
        rows[bias] = previous = figures

    ratio = _risk_ratio(unadjusted.raw[0])
    least_ratio = _risk_ratio(unadjusted.set_interval()[0])
    e_values = _e_value(ratio, threshold), _e_value(least_ratio, threshold)
    return Curve(tipping, ratio, e_values, rows, *benchmarks)._replace(least_ratio=least_ratio)


def _biases_to_show(tipping: Tipping, allowed_bias: float, joint_shift: float) -> list[float]:
    """Return the allowed bias, the tipping points, and the knots out to those and the covariates' shift."""
    landmarks = {allowed_bias, *filter(math.isfinite, (tipping.estimate, tipping.limit))}
    farthest = max(_BEYOND_TIPPING * max(landmarks), min(joint_shift, _MAX_BENCHMARK))
    n_knots = max(int(np.searchsorted(KNOTS, farthest)) + 1, _MIN_KNOTS)
    return sorted({*KNOTS[:n_knots].tolist(), *landmarks})


def _first_crossing(excess: Callable[[float], float], allowed_bias: float) -> float:
    """Return the least bias at which `excess` is no longer positive, by Brent's method in a bracket.

    It is 1 if there is no excess to begin with, and infinite if no bias removes it. An excess at
    `allowed_bias` is taken to hold at every smaller bias.
    """
    from scipy.optimize import brentq

    def signed_excess(bias: float) -> float:
        # Never zero: a bound may stay at zero, and the search must go on to where it got there.
        value = excess(bias)
        return value if value > _ROUNDING_ERROR else min(value, -_ROUNDING_ERROR)

    start = allowed_bias if signed_excess(allowed_bias) > 0 else 1.0
    if signed_excess(start) < 0:
        return 1.0
    ends = [end for end in sorted({allowed_bias, *_BRACKET_ENDS}) if end >= start]
    for low, high in pairwise(ends):
        if signed_excess(high) < 0:
            root = brentq(signed_excess, low, high, rtol=_ROOT_TOLERANCE)
            return high if high - root < _ROOT_TOLERANCE * high else root
    return math.inf


def _no_narrower(figures: Figures, previous: Figures) -> Figures:
    """Return the figures, with bounds and limits widened to hold those at the previous, smaller bias.

    True bounds only widen with the bias, but an estimate jumps a little whenever a row moves to another
    linear piece of its bound.
    """
    return figures._replace(
        lower=min(figures.lower, previous.lower),
        upper=max(figures.upper, previous.upper),
        interval=_hull(figures.interval, previous.interval),
        one_sided=_hull(figures.one_sided, previous.one_sided),
    )


def _hull(first: Pair, second: Pair) -> Pair:
    return min(first[0], second[0]), max(first[1], second[1])


def _risk_ratio(lower_bound: float) -> float:
    """Return the risk ratio RR at which the Tian-Pearl lower bound, 1 - 1 / RR, has this value."""
    return 1 / (1 - lower_bound) if lower_bound < 1 else math.inf


def _e_value(ratio: float, threshold: float) -> float:
    """Return the E-value for moving a risk ratio to 1 / (1 - threshold), where the bound is the threshold.

    It is B + √(B (B - 1)), where B is the first ratio over the second, and at least 1 (VanderWeele and
    Ding 2017).
    """
    bias_factor = max(ratio * (1 - threshold), 1.0) if threshold < 1 else 1.0
    return bias_factor + math.sqrt(bias_factor * (bias_factor - 1))
