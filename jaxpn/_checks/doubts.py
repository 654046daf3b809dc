"""Signs that an interval is wrong. Each is a warning, and keeps the answer from giving a verdict."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.record import Run
from jaxpn._errors import InputError
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import quote

# Times √n. A clipped row shifts the estimate by a part of 1 / n, against a standard error of about 1 / √n.
_TOLERATED_CLIPPING = 0.5
_TOLERATED_BLANKS = 0.05  # of an arm; if all of them went without the exposure, a bound moves by about 0.02
_IMPLAUSIBLE_Z = 3  # standard errors by which an estimate must be impossible
_NEGLIGIBLE_EXCESS = 0.01  # allowed besides, so that a standard error near 0 raises no alarm
LONE_CASE = (
    "The answer rests on a single case. The interval's guarantee also counts the trials that have no case "
    "and get no answer, so among those that have one it can miss far more often than stated."
)


def of_blanks(run: Run) -> Iterator[str]:
    """Yield a doubt if all recorded outcomes are alike, so that a blank may stand for the other value."""
    if not (run.census.dropped.get("missing outcome") and run.estimand.has_risks):
        return
    non_events, events = run.estimand.by_event(run.census.counts).sum(0)
    if events and non_events:
        return
    if events:
        recorded, other, remedy = "an event", "no event", 'use missing="no-event" (--missing no-event)'
    else:
        recorded, other, remedy = "a non-event", "an event", "fill it in"
    yield (
        f"Every recorded value of {quote(run.columns.outcome)} is {recorded}, and the other rows were "
        f"dropped as missing. If a blank means {other}, the answer is wrong: {remedy}."
    )


def of_blank_receipts(run: Run) -> Iterator[str]:
    """Yield a doubt if many rows were dropped for a blank treatment received, which may stand for a value."""
    dropped = np.array(run.census.dropped_by_arm.get("missing arm received", [0, 0]))
    shares = dropped / (dropped + run.census.counts.sum(1))
    if shares.max() > _TOLERATED_BLANKS:
        yield (
            f"{quote(run.columns.received)} is missing in {shares.max():.0%} of the rows with "
            f"{run.arms[shares.argmax()]}. If a blank means that they did not get the exposure, or got what "
            "they were assigned, the answer is wrong: fill in what each one got."
        )


def of_overlap(run: Run) -> Iterator[str]:
    """Yield a doubt if positivity nearly fails: so many propensities were clipped that it may bias."""
    if not run.clipping:
        return
    arm = 1 if run.estimand.arm is None else run.estimand.arm
    people = run.census.counts[arm].sum()
    clipped_rows = run.clipping["rows"]
    if clipped_rows > _TOLERATED_CLIPPING * math.sqrt(people):
        low, high = run.clipping["limits"]
        yield (
            f"Overlap is poor: the estimated propensity of {np.ceil(clipped_rows):,.0f} rows was clipped "
            f"to between {low:.3g} and {high:.3g}. The answer for such people rests on the model."
        )


def of_range(run: Run, estimate: Estimate) -> Iterator[str]:
    """Yield a doubt if the unclipped estimates are impossible by more than sampling error explains.

    Raise an `InputError` if the bounds cross so far with the user's own predictions.
    """
    lower, upper = estimate.bounds.raw
    lower_se, upper_se = estimate.bounds.se
    if run.plan.given and lower - upper > _IMPLAUSIBLE_Z * np.hypot(lower_se, upper_se) > 0:
        raise InputError(
            f"With these predictions the lower bound, {lower:.3f}, exceeds the upper, {upper:.3f}, by more "
            "than chance allows. They have probably seen the rows' own outcomes. Give out-of-fold risks."
        )
    risk_excesses = np.abs(estimate.arm_risks - 0.5) - 0.5  # how far each lies outside [0, 1]
    risk_errors = np.sqrt(np.diag(estimate.arm_covariance).clip(0))
    # The lower bound may lie above 1, the upper below 0, or the lower above the upper.
    excesses = np.array([lower - 1, -upper, lower - upper, *risk_excesses])
    errors = np.array([lower_se, upper_se, lower_se + upper_se, *risk_errors])
    if (excesses > _IMPLAUSIBLE_Z * errors + _NEGLIGIBLE_EXCESS).any():
        yield (
            "The estimates lie outside what is possible by more than chance allows, so the fitted risks, the "
            "propensity or the weights are wrong. Check them, and that no covariate came after the exposure."
        )


def of_contradiction(run: Run) -> Iterator[str]:
    """Yield a doubt if the adjusted and unadjusted intervals, which are for the same share, are disjoint."""
    if not run.intervals:
        return
    lower_limits, upper_limits = zip(*run.intervals, strict=True)
    if max(lower_limits) > min(upper_limits):
        adjusted, unadjusted = (
            "{:.3f} to {:.3f}".format(*run.estimand.in_units(interval)) for interval in run.intervals
        )
        yield (
            f"The intervals with covariates ({adjusted}) and without them ({unadjusted}) contradict each "
            "other. The usual cause is a covariate that was measured after the exposure: drop it. Otherwise "
            "the randomization is not as stated."
        )
