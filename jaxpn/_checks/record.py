"""All that the warnings are worked out from, once a run is over."""

from typing import Any, NamedTuple

import numpy as np

from jaxpn._checks.findings import Finding
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._cohort.request import Request
from jaxpn._cohort.source import Columns
from jaxpn._inference.bounds import Estimate
from jaxpn._steps.records import Plan


class Run(NamedTuple):
    request: Request
    columns: Columns
    arms: tuple[str, str]  # control and treated, in the user's words
    census: Census
    encoder: Encoder
    plan: Plan
    found: Estimate
    evidence: list[Finding]
    fold_totals: np.ndarray | None  # (repeat, fold, arm, cell)
    effective_clusters: np.ndarray | None  # in each arm
    clipping: dict[str, Any] | None
    intervals: list[np.ndarray] | None  # with covariates and without, if their estimates do not meet
