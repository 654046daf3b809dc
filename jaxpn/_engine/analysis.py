"""One analysis from end to end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxpn._checks import diagnostics
from jaxpn._checks.evidence import Watch, of_scores
from jaxpn._checks.record import Run
from jaxpn._checks.review import Review, review, review_table
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census, take_census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.sample import draw_sample
from jaxpn._engine import programs
from jaxpn._engine.runner import Runner
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate
from jaxpn._runtime import hosts
from jaxpn._runtime.progress import progress
from jaxpn._runtime.settings import local_devices, running
from jaxpn._steps.merge import clusters_of
from jaxpn._steps.records import Plan
from jaxpn.learners._choice import as_learner


@dataclass(frozen=True, eq=False)
class Fit:
    """What is kept of an analysis of rows."""

    census: Census
    plan: Plan
    encoder: Encoder
    outcome_models: Any
    trained: int  # people
    risks: np.ndarray | None
    clipping: dict[str, Any] | None
    tally: Callable[[], dict[str, np.ndarray]]  # the sums behind the diagnostics


@dataclass(frozen=True, eq=False)
class Analysis:
    estimand: Estimand
    found: Estimate
    counts: np.ndarray  # (arm, event)
    review: Review
    fit: Fit | None = None  # None for a table of counts
    adjusted: bool = False  # risks were fitted or given

    @property
    def is_corrected(self) -> bool:
        return self.fit is not None and self.fit.census.assignment != "randomized"


def analyse(cohort: Cohort) -> Analysis:
    request = cohort.request
    devices, learner = hosts.privately(lambda: local_devices(request.device)), as_learner(request.learner)
    with running(devices[0]):
        with progress("Reading"):
            census = take_census(cohort)
            watch = Watch(cohort, census)
            sample = draw_sample(cohort, census, learner, watch.add)
        runner = Runner(cohort, census, sample, learner, devices)
        census, plan, clip = runner.census, runner.plan, runner.nuisance.clip
        with progress("Fitting"):
            runner.compile_ahead()
            fitted = runner.fit()
            evidence = watch.evidence(census, sample)  # this and the checksum run while the device fits
            cohort.source.identify()
            jax.block_until_ready(fitted)
        with progress("Scoring", int(census.rows_by_host[jax.process_index()])) as advance:
            merged, inspected, risks = runner.score(fitted, advance)
        clusters, effective = clusters_of(merged)
        found = runner.conclude(fitted, merged.sums, clusters)
        evidence += of_scores(cohort, census, sample.encoder, inspected)
        intervals = _disjoint_intervals(found, request.level)

    clipping = {"limits": clip.tolist(), "rows": float(merged.clipped.mean())} if plan.estimated else None
    run = Run(
        request,
        cohort.columns,
        (cohort.arm.zero, cohort.arm.one),
        census,
        sample.encoder,
        plan,
        found,
        evidence,
        runner.arms,
        effective,
        clipping,
        intervals,
    )
    tally: Callable[[], Any] = partial(diagnostics.tally, inspected, census, clip)
    if jax.process_count() > 1:  # it cannot wait until one host alone asks for it
        tally = partial(dict, hosts.add(tally()))
    trained = 0 if plan.learner is None else sample.people
    fit = Fit(census, plan, sample.encoder, fitted.models.outcome, trained, risks, clipping, tally)
    return Analysis(
        request.measure, found, request.measure.by_event(census.counts), review(run), fit, plan.adjusted
    )


def analyse_counts(counts: np.ndarray, estimand: Estimand, method: str) -> Analysis:
    found = jax.device_get(programs.conclude_table(counts.astype(float), estimand.pieces(), method=method))
    return Analysis(estimand, found, counts, review_table(estimand, found, counts, method))


def _disjoint_intervals(found: Estimate, level: float) -> list[np.ndarray] | None:
    """The intervals with covariates and without, if the estimates do not meet."""
    both = found.bounds, found.no_covariates
    if max(own.raw.min() for own in both) <= min(own.raw.max() for own in both):
        return None
    return [np.asarray(programs.infer(own, level, 0.5)[0].interval) for own in both]
