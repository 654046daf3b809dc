"""Checks of whether enough outcomes were observed to stand in for those that are missing or censored."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.record import Run
from jaxpn._cohort.cohort import ALSO_UNSEEN
from jaxpn._table.spelling import flag, quote

# Times √n. A clipped row shifts the estimate by a part of 1 / n, against a standard error of about 1 / √n.
_TOLERATED_CLIPPING = 0.5
# With fewer at risk, the end of a Kaplan-Meier curve is far from normal.
_FEW_AT_RISK = 10
_FEW_AT_RISK_IF_MOSTLY_CENSORED = 30  # where more were censored than are left


def of_overlap(run: Run) -> Iterator[str]:
    """Yield a doubt if many people's fitted probability of an observed outcome was so low as to be clipped.

    Inverse probability weighting needs that probability to stay away from 0 (positivity).
    """
    if run.seldom_seen > _TOLERATED_CLIPPING * math.sqrt(run.census.n):
        yield (
            f"Outcomes are hardly ever seen for {math.ceil(run.seldom_seen):,} of the people, going by their "
            'arm and covariates. The answer for them rests on the model: use missing="bound".'
        )


def of_dropped(run: Run) -> Iterator[str]:
    """Yield a doubt if rows without an outcome, which were to be kept, were dropped for another blank."""
    for reason, rows in run.census.dropped.items():
        if reason.startswith(ALSO_UNSEEN):
            yield (
                f"{rows:,} of the rows without an outcome lack the {reason.removeprefix(ALSO_UNSEEN)} too, "
                f'and were dropped. So missing="{run.settings["missing"]}" does not allow for them, and the '
                "answer may be biased. Fill that in."
            )


def of_follow_up(run: Run) -> Iterator[str]:
    """Yield a warning for each arm with few at risk at the horizon, and one if a curve ends before it."""
    if run.follow_up is None:
        return
    censored_by_arm = run.census.unknown
    at_risk_by_arm = run.estimand.by_event(run.census.counts)[:, 0] - censored_by_arm
    for arm, at_risk, censored in zip(run.arms, at_risk_by_arm, censored_by_arm, strict=True):
        enough = _FEW_AT_RISK_IF_MOSTLY_CENSORED if censored > at_risk else _FEW_AT_RISK
        if censored and at_risk < enough:
            yield (
                f"Few are still at risk at the horizon {run.settings['horizon']}: {at_risk:,} with {arm}, "
                f"after {censored:,} were censored. The interval may cover less often than stated. Choose an "
                f"earlier {flag('horizon')}."
            )
    if not np.isnan(run.follow_up).all():
        yield (
            f"In one arm, nobody who got the other ({quote(run.columns.received)}) was followed to the "
            f"horizon {run.settings['horizon']}. Their later events are left out, which may bias the answer."
        )
