"""What is left of a run on rows. Warnings and diagnostics are worked out from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpn._checks.findings import Finding
from jaxpn._checks.pulls import Pulls
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._cohort.source import Columns
from jaxpn._estimands.estimand import Estimand
from jaxpn._steps.records import Plan


class Run(NamedTuple):
    """The settings, totals, fits and findings of one analysis. The axis `arm` is (control, treated)."""

    estimand: Estimand
    settings: dict[str, Any]  # as the JSON holds them
    columns: Columns
    arms: tuple[str, str]  # control and treated, in the user's words
    census: Census
    encoder: Encoder
    plan: Plan
    trained: int  # the people on whom the models were trained
    outcome_models: Any  # the learner's fitted parameters, for each repeat and fold
    risks: Float[np.ndarray, "n kind"] | None  # see `Inspector.risks`; of this host's rows, unless streamed
    clipping: dict[str, Any] | None  # the "limits" of an estimated propensity, and the "rows" beyond them
    seldom_seen: float  # the people whose fitted probability of an observed outcome was clipped
    follow_up: Float[np.ndarray, " group"] | None  # `FollowUp.open_ended`, if anyone was censored
    effective_clusters: Float[np.ndarray, " arm"] | None  # the equivalent numbers of equal clusters
    size_skewness: float | None  # of an arm's total of cluster sizes
    intervals: list[Float[np.ndarray, " 2"]] | None  # adjusted and unadjusted, if their estimates do not meet
    evidence: list[Finding]
    tally: Callable[[], dict[str, np.ndarray]]  # gives the sums behind the diagnostics
    pulls: Callable[[], Pulls]  # gives the covariate benchmarks: how far each moves the odds of exposure
