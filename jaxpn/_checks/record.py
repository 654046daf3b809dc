"""What is left of a run on rows. Warnings and diagnostics are worked out from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpn._checks.findings import Finding
from jaxpn._checks.pulls import Pulls
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._cohort.source import Columns
from jaxpn._estimands.estimand import Estimand
from jaxpn._steps.records import Plan


class Run(NamedTuple):
    estimand: Estimand
    settings: dict[str, Any]
    columns: Columns
    arms: tuple[str, str]  # control and treated, in the user's words
    census: Census
    encoder: Encoder
    plan: Plan
    trained: int  # people
    outcome_models: Any
    risks: np.ndarray | None  # of this host's rows, unless they were streamed
    clipping: dict[str, Any] | None
    seldom_seen: float  # people whose fitted chance that the outcome is seen was clipped
    follow_up: np.ndarray | None  # `FollowUp.open_ended`
    effective_clusters: np.ndarray | None  # in each arm
    size_skewness: float | None  # of an arm's total of cluster sizes
    intervals: list[np.ndarray] | None  # with covariates and without, if their estimates do not meet
    evidence: list[Finding]
    tally: Callable[[], dict[str, np.ndarray]]  # the sums behind the diagnostics
    pulls: Callable[[], Pulls]  # of the covariates on the odds of exposure
