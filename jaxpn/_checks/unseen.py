"""Whether enough outcomes were seen to stand in for those that were not."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.record import Run
from jaxpn._cohort.cohort import ALSO_UNSEEN
from jaxpn._table.spelling import flag, quote

_TOLERATED_CLIPPING = 0.5
_FEW_AT_RISK = 10, 30  # the second where more were censored than are left


def of_overlap(run: Run) -> Iterator[str]:
    if run.seldom_seen > _TOLERATED_CLIPPING * math.sqrt(run.census.n):
        yield (
            f"Outcomes are hardly ever seen for {math.ceil(run.seldom_seen):,} of the people, going by their "
            'arm and covariates. The answer for them rests on the model: use missing="bound".'
        )


def of_dropped(run: Run) -> Iterator[str]:
    for reason, rows in run.census.dropped.items():
        if reason.startswith(ALSO_UNSEEN):
            yield (
                f"{rows:,} of the rows without an outcome lack the {reason.removeprefix(ALSO_UNSEEN)} too, "
                f'and were dropped. So missing="{run.settings["missing"]}" does not allow for them, and the '
                "answer may be biased. Fill that in."
            )


def of_follow_up(run: Run) -> Iterator[str]:
    if run.follow_up is None:
        return
    censored = run.census.unknown
    at_risk = run.estimand.by_event(run.census.counts)[:, 0] - censored
    for arm, left, gone in zip(run.arms, at_risk, censored, strict=True):
        if gone and left < _FEW_AT_RISK[int(gone > left)]:
            yield (
                f"Few are still at risk at the horizon {run.settings['horizon']}: {left:,} with {arm}, after "
                f"{gone:,} were censored. The interval may cover less often than stated. Choose an earlier "
                f"{flag('horizon')}."
            )
    if not np.isnan(run.follow_up).all():
        yield (
            f"In one arm, nobody who got the other ({quote(run.columns.received)}) was followed to the "
            f"horizon {run.settings['horizon']}. Their later events are left out, which may bias the answer."
        )
