"""The entry point for a published ratio."""

import math
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxpn._answers.estimate import announce
from jaxpn._answers.result import Monotone, Origin, Result
from jaxpn._answers.summaries import quantile
from jaxpn._checks.review import Review
from jaxpn._cohort.request import is_array
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._errors import InputError
from jaxpn._estimands import confounding as hidden
from jaxpn._estimands.causation import Causation, named
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Bounds, Estimate
from jaxpn._inference.ratio import KINDS, RatioTest
from jaxpn._options import check_choice, check_level, is_number, shown
from jaxpn._report.phrases import percent
from jaxpn._report.records import Wording
from jaxpn._runtime.settings import versions
from jaxpn._table.spelling import flag

_BASELINES = 1025  # tried over a range, since a bound may be worst inside it
_LOPSIDED = 2
_NEAR_ZERO = 1e-300  # stands for a lower end of 0 on the log scale, so that limits take the ratio down to 0
_ROUNDS_TO_ZERO = 0.5  # no number above this does, to any number of digits
_MUCH_WIDER, _NEGLIGIBLE = 1.2, 0.005  # a limit's distance from its bound: as a factor, and a difference


@dataclass(frozen=True, eq=False, repr=False)
class _FromRatio(Result):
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
    """Bounds and intervals from a published ratio of the exposed to the unexposed.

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
    asked, kind, level = named(measure), check_choice("kind", kind, KINDS), check_level(level)
    bias, (low, high) = hidden.check_confounding(confounding, asked), _checked_interval(ratio, interval)
    ratio = float(ratio)
    baselines = _checked_baselines(baseline, ratio, kind, asked)
    reach = np.diff(np.log([max(low, _NEAR_ZERO), ratio, high]))
    errors = np.where(reach > 0, reach, reach.max()) / quantile((1 + level) / 2, math.inf)
    floors = np.array([-np.inf, -np.inf if baselines[0] else 0.0])
    test = RatioTest(KINDS.index(kind), ratio, errors, np.linspace(*baselines, _BASELINES), floors, None)

    is_timed = kind in ("hazard", "rate")
    estimand = observed_as(hidden.allowing(asked, bias), Cells(), by_horizon=is_timed)
    bounds, unknown = _bounds(test, estimand), np.full(2, np.nan)
    found = Estimate(bounds, bounds, unknown, unknown, np.diag(unknown), False, (unknown, np.diag(unknown)))  # type: ignore[arg-type]
    doubts = _of_baseline(test, estimand, level) if baselines[0] == baselines[1] > 0 else ()
    of_ends = _of_zero_end(test, estimand, level) if low == 0 and reach.min() > 0 else _of_reach(reach)
    review = Review([*_of_direction(ratio, asked), *of_ends, *doubts], [], False)
    analysis = Analysis(estimand, found, np.zeros((2, 2), int), review, under=partial(_bounds, test))
    settings = {
        "ratio": ratio,
        "interval": [low, high],
        "kind": kind,
        "baseline": None if baseline is None else baselines[0] if is_number(baseline) else list(baselines),
        "measure": measure,
        "level": level,
        "confounding": bias,
        "versions": versions(),
    }
    wording = Wording(event="the outcome within the baseline's period") if is_timed else Wording()
    result = _FromRatio(
        measure, "wald", level, 0, tuple(review.warnings), bounds, analysis, Origin(settings, wording)
    )
    announce(result.warnings)
    return result


def _bounds(test: RatioTest, estimand: Estimand, adjusted: bool = False) -> Bounds:
    return programs.fetched(programs.conclude_ratio(test._replace(pieces=estimand.pieces())))


def _as_pair(value: Any) -> tuple[float, float] | None:
    ends = list(value) if is_array(value) and not isinstance(value, Mapping | Set) else []
    return (float(ends[0]), float(ends[1])) if len(ends) == 2 and all(map(is_number, ends)) else None


def _checked_interval(ratio: Any, interval: Any) -> tuple[float, float]:
    if not (is_number(ratio) and 1e-12 < ratio < 1e12):
        raise InputError(
            f"ratio={shown(ratio)} is not a finite number above 0. Give the ratio itself, such as 2.4, and "
            "not its logarithm. If an arm had no events, give the counts to from_counts."
        )
    ratio, ends = float(ratio), _as_pair(interval)
    if ends is None or not all(0 <= end < math.inf for end in ends):
        raise InputError(
            f"{flag('interval')} must be the ratio's confidence interval, two finite numbers above 0 such as "
            f"(1.5, 3.8), or 1.5,3.8 in a shell; not {shown(interval)}."
        )
    if not ends[0] < ends[1]:
        raise InputError(
            f"The interval {ends[0]:g} to {ends[1]:g} is empty. Give its lower end first, with enough "
            "digits to tell the ends apart."
        )
    if not ends[0] <= ratio <= ends[1]:
        raise InputError(
            f"The interval {ends[0]:g} to {ends[1]:g} does not hold its estimate, {ratio:g}. Check that all "
            "three come from one line of the source, and compare the groups the same way round."
        )
    mirrored = ratio**2 / ends[1]  # the lower end of an interval that is even on the log scale
    if ends[0] == 0 and mirrored > _ROUNDS_TO_ZERO:
        raise InputError(
            f"The interval starts at 0, but its estimate and upper end suggest about {mirrored:.2g}, which "
            "does not round to 0. Give the lower end of the two-sided interval, a number above 0."
        )
    return ends


def _checked_baselines(baseline: Any, ratio: float, kind: str, measure: Causation) -> tuple[float, float]:
    if baseline is None:
        if kind == "risk" and measure.y and measure.arm is not None:
            return 0.0, 0.0  # a risk ratio says least of a rare outcome
        raise InputError(
            f"{measure.name} from {'an' if kind == 'odds' else 'a'} {kind} ratio needs {flag('baseline')}, "
            "the risk without the exposure. Give one such as 0.1, or for a rare outcome a range such as "
            "(0, 0.02)."
        )
    ends = (float(baseline),) * 2 if is_number(baseline) else _as_pair(baseline)
    if ends is None or not (0 <= ends[0] <= ends[1] < 1 and ends[1] > 0):
        raise InputError(
            f"baseline={shown(baseline)} is not a risk between 0 and 1, or a range of them from low to high. "
            "For 10% give 0.1."
        )
    if kind == "risk" and ratio * ends[1] > 1 + 1e-12:
        raise InputError(
            f"A risk ratio of {ratio:g} on a baseline of {ends[1]:g} puts the risk with the exposure "
            f"above 1. Give a baseline under 1/{ratio:g}, or check that {flag('kind')} is right."
        )
    return ends


def _of_baseline(test: RatioTest, estimand: Estimand, level: float) -> Iterator[str]:
    """A baseline from the same study shares the ratio's error, and how much of it was not published."""
    test, z = test._replace(pieces=estimand.pieces()), quantile(level, math.inf)
    bounds, limits, loosest = programs.fetched(programs.with_doubted_baseline(test, z))
    is_wider = bounds - loosest > _MUCH_WIDER * (bounds - limits) + _NEGLIGIBLE
    for side in np.flatnonzero(is_wider | ((limits > 0.5) & (loosest <= 0.5))):
        stated, worst = (percent(abs(side - own[side])) for own in (limits, loosest))
        yield (
            "The baseline is taken as exact. If it comes from the same study as the ratio, the interval is "
            f"too narrow: the one-sided {('lower', 'upper')[side]} limit may be as far out as {worst}, not "
            f"{stated}. Give a range for the baseline, or the study's counts to from_counts."
        )


def _of_zero_end(test: RatioTest, estimand: Estimand, level: float) -> Iterator[str]:
    """Yield a warning if a limit depends on the lower end of the interval, which is given only as 0."""
    test, z = test._replace(pieces=estimand.pieces()), quantile((1 + level) / 2, math.inf)
    with_exact_end = test._replace(errors=test.errors * [0, 1])
    widest, narrowest = (
        programs.fetched(programs.with_doubted_baseline(each, z))[1] for each in (test, with_exact_end)
    )
    for side in np.flatnonzero(widest != narrowest):
        yield (
            f"The published interval starts at 0, as by rounding, so the {('lower', 'upper')[side]} limit "
            "allows for any ratio down to 0, and that bound's standard error means nothing. Give more "
            "digits if you can."
        )


def _of_direction(ratio: float, measure: Causation) -> Iterator[str]:
    if ratio < 1 and measure.x == measure.y:
        yield (
            f"A ratio of {ratio:g} says that the exposure protects, so the lower bound of {measure.name} "
            'is 0. For the share of unexposed cases that it would have prevented, use measure="preventable"; '
            'for the share of exposed non-cases that it spared, "prevented".'
        )
    if ratio > 1 and measure.x != measure.y:
        yield (
            f"A ratio of {ratio:g} says that the exposure raises the risk, so the lower bound of "
            f'{measure.name} is 0. For the share of exposed cases that it caused, use measure="pn".'
        )


def _of_reach(reach: np.ndarray) -> Iterator[str]:
    """Yield a warning if the distances from the estimate to the ends, on the log scale, are implausible."""
    if not reach.min():
        yield (
            "The estimate equals an end of its interval, as by rounding, so the other end gave both standard "
            "errors. Give more digits if you can."
        )
    elif reach.max() > _LOPSIDED * reach.min():
        yield (
            f"On the log scale the interval reaches {reach.max() / reach.min():.2g} times as far on one "
            "side of the estimate as on the other. Check the three figures, and give more digits if you can."
        )
