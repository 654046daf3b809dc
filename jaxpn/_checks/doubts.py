"""Signs that an interval is wrong. Each is a warning, and keeps the answer from giving a verdict."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.record import Run
from jaxpn._errors import InputError
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import quote

_TOLERATED_CLIPPING = 0.5
_TOLERATED_BLANKS = 0.05  # of an arm; if all of them went without the exposure, a bound moves by about 0.02
LONE_CASE = (
    "The answer rests on a single case. The interval's guarantee also counts the trials that have no case "
    "and get no answer, so among those that have one it can miss far more often than stated."
)


def of_blanks(run: Run) -> Iterator[str]:
    """A column that is filled in only where something happened."""
    counts = run.estimand.by_event(run.census.counts)
    if run.census.dropped.get("missing outcome") and run.estimand.has_risks and not counts.sum(0).all():
        seen, other = ("an event", "no event") if counts[:, 1].any() else ("a non-event", "an event")
        remedy = 'use missing="no-event" (--missing no-event)' if seen == "an event" else "fill it in"
        yield (
            f"Every recorded value of {quote(run.columns.outcome)} is {seen}, and the other rows were "
            f"dropped as missing. If a blank means {other}, the answer is wrong: {remedy}."
        )


def of_blank_receipts(run: Run) -> Iterator[str]:
    """Yield a doubt if many rows were dropped for lack of what they got, which a blank may stand for."""
    dropped = np.array(run.census.dropped_by_arm.get("missing arm received", [0, 0]))
    shares = dropped / (dropped + run.census.counts.sum(1))
    if shares.max() > _TOLERATED_BLANKS:
        yield (
            f"{quote(run.columns.received)} is missing in {shares.max():.0%} of the rows with "
            f"{run.arms[shares.argmax()]}. If a blank means that they did not get the exposure, or got what "
            "they were assigned, the answer is wrong: fill in what each one got."
        )


def of_overlap(run: Run) -> Iterator[str]:
    # A clipped row shifts the estimate by a part of 1 / n, against a standard error of about 1 / √n.
    arm = run.estimand.arm
    people = run.census.counts[1 if arm is None else arm].sum()
    if run.clipping and (rows := run.clipping["rows"]) > _TOLERATED_CLIPPING * math.sqrt(people):
        low, high = run.clipping["limits"]
        yield (
            f"Overlap is poor: the estimated propensity of {np.ceil(rows):,.0f} rows was clipped "
            f"to between {low:.3g} and {high:.3g}. The answer for such people rests on the model."
        )


def of_range(run: Run, found: Estimate) -> Iterator[str]:
    """Whether a risk lies outside [0, 1], or the lower bound above 1 or above the upper, or that below 0."""
    (lower, upper), (lower_se, upper_se) = found.bounds.raw, found.bounds.se
    if run.plan.given and lower - upper > 3 * np.hypot(lower_se, upper_se) > 0:
        raise InputError(
            f"With these predictions the lower bound, {lower:.3f}, exceeds the upper, {upper:.3f}, by more "
            "than chance allows. They have probably seen the rows' own outcomes. Give out-of-fold risks."
        )
    excesses = [lower - 1, -upper, lower - upper, *(np.abs(found.arm_risks - 0.5) - 0.5)]
    errors = [lower_se, upper_se, lower_se + upper_se, *np.sqrt(np.diag(found.arm_covariance).clip(0))]
    if (np.array(excesses) > 3 * np.array(errors) + 0.01).any():
        yield (
            "The estimates lie outside what is possible by more than chance allows, so the fitted risks, the "
            "propensity or the weights are wrong. Check them, and that no covariate came after the exposure."
        )


def of_contradiction(run: Run) -> Iterator[str]:
    """With covariates and without, the intervals are for the same share, so they should meet."""
    if run.intervals and max(own[0] for own in run.intervals) > min(own[1] for own in run.intervals):
        adjusted, plain = ("{:.3f} to {:.3f}".format(*run.estimand.in_units(own)) for own in run.intervals)
        yield (
            f"The intervals with covariates ({adjusted}) and without them ({plain}) contradict each other. "
            "The usual cause is a covariate that was measured after the exposure: drop it. Otherwise the "
            "randomization is not as stated."
        )
