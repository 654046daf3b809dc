"""The entry point for a published ratio.

The ratio's logarithm is taken to be normal, with a standard error on each side that is read off the
published interval. The axis `side` is the lower bound of the measure, then that of its complement, which
is 1 minus the measure's upper bound.
"""

import math
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpn._answers.estimate import issue_warnings
from jaxpn._answers.monotone import Monotone
from jaxpn._answers.result import Origin, Result
from jaxpn._answers.summaries import quantile
from jaxpn._checks.review import Review
from jaxpn._cohort.request import is_array
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._errors import InputError
from jaxpn._estimands.causation import Causation, named
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.confounding import allowing, check_confounding
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Bounds, Estimate
from jaxpn._inference.ratio import KINDS, RatioTest
from jaxpn._options import check_choice, check_level, is_number, shown
from jaxpn._report.phrases import VERDICT_THRESHOLD, percent
from jaxpn._report.records import Pair, Wording
from jaxpn._runtime.settings import versions
from jaxpn._table.spelling import flag

_SIDES = ("lower", "upper")
_BASELINE_GRID_SIZE = 1025  # baselines tried over a range, since a bound may be worst inside it
_MIN_RATIO, _MAX_RATIO = 1e-12, 1e12  # beyond these a ratio stands for 0 or infinity
_ROUNDING_ERROR = 1e-12  # by which a risk of exactly 1 may come out above it
_NEAR_ZERO = 1e-300  # stands for a lower end of 0 on the log scale, so that limits take the ratio down to 0
_ROUNDS_TO_ZERO = 0.5  # no number above this does, to any number of digits
_MAX_ASYMMETRY = 2  # an interval more uneven than this on the log scale suggests a slip or coarse rounding
# Doubt about the baseline earns a warning if it multiplies a limit's distance from its bound by this much,
_MUCH_WIDER = 1.2
_NEGLIGIBLE = 0.005  # and adds this much more.


@dataclass(frozen=True, eq=False, repr=False)
class _FromRatio(Result):
    """A result without the parts that need the arms' counts."""

    @property
    def monotone(self) -> Monotone:
        raise InputError("Under monotonicity the share is the lower bound. Use result.lower and its limit.")

    @property
    def effects(self) -> None:
        return None


def from_ratio(
    ratio: float,
    *,
    interval: tuple[float, float] | None = None,
    kind: str = "risk",
    baseline: float | tuple[float, float] | None = None,
    measure: str = "pn",
    level: float = 0.95,
    confounding: float | None = None,
) -> Result:
    """Return bounds and intervals from a published ratio of the exposed to the unexposed.

    Args:
        ratio, interval: the estimate, and its two-sided confidence interval as (low, high). A lower end
            that was rounded to 0 is taken to set no limit on that side.
        kind: "risk", "odds", "hazard" or "rate".
        baseline: the risk without the exposure, or a (low, high) range for it. For a hazard or a rate it
            is the risk over the period that the question is about. Only a risk ratio can do without it.
        measure: "pn", "ps", "prevented", "preventable" or "pns".
        level: of the published interval, and of the result's. `Result.interval` gives any other.
        confounding: allow for hidden bias up to this odds ratio.

    >>> round(from_ratio(2.4, interval=(1.5, 3.8), kind="odds", baseline=0.1).lower, 3)
    0.525
    """
    causation = named(measure)
    kind = check_choice("kind", kind, KINDS)
    level = check_level(level)
    bias = check_confounding(confounding, causation)
    low, high = _checked_interval(ratio, interval)
    ratio = float(ratio)
    baselines = _checked_baselines(baseline, ratio, kind, causation)

    log_distances = np.diff(np.log([max(low, _NEAR_ZERO), ratio, high]))  # to the low end, and to the high
    test = _ratio_test(kind, ratio, log_distances, level, baselines)
    is_timed = kind in ("hazard", "rate")
    estimand = observed_as(allowing(causation, bias), Cells(), by_horizon=is_timed)
    bounds = _bounds(test, estimand)

    messages = list(_warn_of_direction(ratio, causation))
    if low == 0 and log_distances.min() > 0:
        messages += _warn_of_zero_end(test, estimand, level)
    else:
        messages += _warn_of_asymmetry(log_distances)
    if baselines[0] == baselines[1] > 0:
        messages += _warn_of_exact_baseline(test, estimand, level)

    no_counts = np.zeros((2, 2), int)
    review = Review(messages, notes=[], is_sparse=False)
    analysis = Analysis(estimand, _bounds_alone(bounds), no_counts, review, under=partial(_bounds, test))
    settings = {
        "ratio": ratio,
        "interval": [low, high],
        "kind": kind,
        "baseline": _baseline_setting(baseline, baselines),
        "measure": measure,
        "level": level,
        "confounding": bias,
        "versions": versions(),
    }
    wording = Wording(event="the outcome within the baseline's period") if is_timed else Wording()
    result = _FromRatio(
        measure=measure,
        method="wald",
        level=level,
        n=0,
        warnings=tuple(messages),
        _bounds=bounds,
        _analysis=analysis,
        _origin=Origin(settings, wording),
    )
    issue_warnings(result.warnings)
    return result


def _ratio_test(
    kind: str, ratio: float, log_distances: Float[np.ndarray, "2"], level: float, baselines: Pair
) -> RatioTest:
    """Return the test of the ratio, as yet for no estimand.

    Each standard error is the distance to that end of the interval, on the log scale, over the normal
    quantile. An end that equals the estimate borrows the other's distance.
    """
    distances = np.where(log_distances > 0, log_distances, log_distances.max())
    log_errors = distances / quantile((1 + level) / 2, math.inf)
    # As the baseline nears 0 the complement's bound may fall without limit, so it is held at 0.
    floors = np.array([-np.inf, -np.inf if baselines[0] else 0.0])
    grid = np.linspace(*baselines, _BASELINE_GRID_SIZE)
    return RatioTest(KINDS.index(kind), ratio, log_errors, grid, floors, pieces=None)


def _bounds(test: RatioTest, estimand: Estimand, adjusted: bool = False) -> Bounds:
    """Return the estimand's bounds. `Analysis.under` passes `adjusted`, but a ratio has no covariates."""
    return programs.fetched(programs.conclude_ratio(test._replace(pieces=estimand.pieces())))


def _bounds_alone(bounds: Bounds) -> Estimate:
    """Return an estimate that holds the bounds, and NaN for all that a ratio does not tell."""
    unknown: Any = np.full(2, np.nan)
    unknown_covariance: Any = np.diag(unknown)
    return Estimate(
        bounds=bounds,
        no_covariates=bounds,
        monotone=unknown,
        arm_risks=unknown,
        arm_covariance=unknown_covariance,
        fell_back=False,  # type: ignore[arg-type]
        moments=(unknown, unknown_covariance),
    )


def _baseline_setting(baseline: Any, baselines: Pair) -> float | list[float] | None:
    """Return the baseline for the JSON in the form in which it was given: none, a number or a range."""
    if baseline is None:
        return None
    return baselines[0] if is_number(baseline) else list(baselines)


def _as_pair(value: Any) -> Pair | None:
    """Return an ordered collection of two numbers as floats, and None for anything else."""
    if not is_array(value) or isinstance(value, Mapping | Set):
        return None
    ends = list(value)
    if len(ends) != 2 or not all(map(is_number, ends)):
        return None
    return float(ends[0]), float(ends[1])


def _checked_interval(ratio: Any, interval: Any) -> Pair:
    """Return the interval's ends, or raise an `InputError` unless they and the ratio fit together."""
    if not (is_number(ratio) and _MIN_RATIO < ratio < _MAX_RATIO):
        raise InputError(
            f"ratio={shown(ratio)} is not a finite number above 0. Give the ratio itself, such as 2.4, and "
            "not its logarithm. If an arm had no events, give the counts to from_counts."
        )
    ratio = float(ratio)
    ends = _as_pair(interval)
    if ends is None or not all(0 <= end < math.inf for end in ends):
        raise InputError(
            f"{flag('interval')} must be the ratio's confidence interval, two finite numbers above 0 such as "
            f"(1.5, 3.8), or 1.5,3.8 in a shell; not {shown(interval)}."
        )
    low, high = ends
    if not low < high:
        raise InputError(
            f"The interval {low:g} to {high:g} is empty. Give its lower end first, with enough "
            "digits to tell the ends apart."
        )
    if not low <= ratio <= high:
        raise InputError(
            f"The interval {low:g} to {high:g} does not hold its estimate, {ratio:g}. Check that all "
            "three come from one line of the source, and compare the groups the same way round."
        )
    mirrored = ratio**2 / high  # the lower end of an interval that is even on the log scale
    if low == 0 and mirrored > _ROUNDS_TO_ZERO:
        raise InputError(
            f"The interval starts at 0, but its estimate and upper end suggest about {mirrored:.2g}, which "
            "does not round to 0. Give the lower end of the two-sided interval, a number above 0."
        )
    return low, high


def _checked_baselines(baseline: Any, ratio: float, kind: str, measure: Causation) -> Pair:
    """Return the least and the greatest baseline risk, or raise an `InputError` if they cannot be used."""
    if baseline is None:
        if kind == "risk" and measure.y and measure.arm is not None:
            return 0.0, 0.0  # a risk ratio says least of a rare outcome
        article = "an" if kind == "odds" else "a"
        raise InputError(
            f"{measure.name} from {article} {kind} ratio needs {flag('baseline')}, "
            "the risk without the exposure. Give one such as 0.1, or for a rare outcome a range such as "
            "(0, 0.02)."
        )
    ends = (float(baseline), float(baseline)) if is_number(baseline) else _as_pair(baseline)
    if ends is None or not (0 <= ends[0] <= ends[1] < 1 and ends[1] > 0):
        raise InputError(
            f"baseline={shown(baseline)} is not a risk between 0 and 1, or a range of them from low to high. "
            "For 10% give 0.1."
        )
    if kind == "risk" and ratio * ends[1] > 1 + _ROUNDING_ERROR:
        raise InputError(
            f"A risk ratio of {ratio:g} on a baseline of {ends[1]:g} puts the risk with the exposure "
            f"above 1. Give a baseline under 1/{ratio:g}, or check that {flag('kind')} is right."
        )
    return ends


def _bounds_and_limits(test: RatioTest, estimand: Estimand, z: float) -> Float[np.ndarray, "3 side"]:
    """Return the bounds; their limits at z standard errors; and those if the error lies in the baseline."""
    return programs.fetched(programs.with_doubted_baseline(test._replace(pieces=estimand.pieces()), z))


def _warn_of_exact_baseline(test: RatioTest, estimand: Estimand, level: float) -> Iterator[str]:
    """Yield a warning for each limit that error in the baseline would move far, or across one half.

    A baseline from the same study shares the ratio's error, and how much of it was not published.
    """
    bounds, limits, loosest = _bounds_and_limits(test, estimand, quantile(level, math.inf))
    is_much_wider = bounds - loosest > _MUCH_WIDER * (bounds - limits) + _NEGLIGIBLE
    loses_verdict = (limits > VERDICT_THRESHOLD) & (loosest <= VERDICT_THRESHOLD)
    for side in np.flatnonzero(is_much_wider | loses_verdict):
        stated, worst = limits[side], loosest[side]
        if _SIDES[side] == "upper":
            stated, worst = 1 - stated, 1 - worst
        yield (
            "The baseline is taken as exact. If it comes from the same study as the ratio, the interval is "
            f"too narrow: the one-sided {_SIDES[side]} limit may be as far out as {percent(abs(worst))}, not "
            f"{percent(abs(stated))}. Give a range for the baseline, or the study's counts to from_counts."
        )


def _warn_of_zero_end(test: RatioTest, estimand: Estimand, level: float) -> Iterator[str]:
    """Yield a warning if a limit depends on the lower end of the interval, which is given only as 0."""
    z = quantile((1 + level) / 2, math.inf)
    no_error_below = test._replace(errors=test.errors * [0, 1])
    _, widest, _ = _bounds_and_limits(test, estimand, z)
    _, narrowest, _ = _bounds_and_limits(no_error_below, estimand, z)
    for side in np.flatnonzero(widest != narrowest):
        yield (
            f"The published interval starts at 0, as by rounding, so the {_SIDES[side]} limit "
            "allows for any ratio down to 0, and that bound's standard error means nothing. Give more "
            "digits if you can."
        )


def _warn_of_direction(ratio: float, measure: Causation) -> Iterator[str]:
    """Yield a warning if the measure asks about harm and the ratio shows benefit, or the reverse."""
    asks_about_harm = measure.x == measure.y
    if ratio < 1 and asks_about_harm:
        yield (
            f"A ratio of {ratio:g} says that the exposure protects, so the lower bound of {measure.name} "
            'is 0. For the share of unexposed cases that it would have prevented, use measure="preventable"; '
            'for the share of exposed non-cases that it spared, "prevented".'
        )
    if ratio > 1 and not asks_about_harm:
        yield (
            f"A ratio of {ratio:g} says that the exposure raises the risk, so the lower bound of "
            f'{measure.name} is 0. For the share of exposed cases that it caused, use measure="pn".'
        )


def _warn_of_asymmetry(log_distances: Float[np.ndarray, "2"]) -> Iterator[str]:
    """Yield a warning if the distances from the estimate to the ends, on the log scale, are implausible."""
    shorter, longer = log_distances.min(), log_distances.max()
    if not shorter:
        yield (
            "The estimate equals an end of its interval, as by rounding, so the other end gave both standard "
            "errors. Give more digits if you can."
        )
    elif longer > _MAX_ASYMMETRY * shorter:
        yield (
            f"On the log scale the interval reaches {longer / shorter:.2g} times as far on one "
            "side of the estimate as on the other. Check the three figures, and give more digits if you can."
        )
