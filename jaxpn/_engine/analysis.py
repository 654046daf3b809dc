"""One analysis from end to end."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpn._checks import diagnostics
from jaxpn._checks.evidence import Watch, of_scores
from jaxpn._checks.record import Run
from jaxpn._checks.review import Review, review
from jaxpn._cohort.census import take_census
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
from jaxpn.learners._choice import as_learner


class Analysis(NamedTuple):
    estimand: Estimand
    found: Estimate
    counts: np.ndarray  # (arm, event)
    review: Review
    run: Run | None = None  # None for a table of counts
    adjusted: bool = False  # risks were fitted or given

    @property
    def is_corrected(self) -> bool:
        return self.run is not None and self.run.census.assignment != "randomized"


def analyse(cohort: Cohort) -> Analysis:
    request, estimand = cohort.request, cohort.request.measure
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
        clusters, effective_clusters = clusters_of(merged)
        found = runner.conclude(fitted, merged.sums, clusters)
        run = Run(
            estimand=estimand,
            settings=request.settings(),
            columns=cohort.columns,
            arms=(cohort.arm.zero, cohort.arm.one),
            census=census,
            encoder=sample.encoder,
            plan=plan,
            trained=0 if plan.learner is None else sample.people,
            outcome_models=fitted.models.outcome,
            risks=risks,
            clipping={"limits": clip.tolist(), "rows": float(merged.clipped.mean())}
            if plan.estimated
            else None,
            effective_clusters=effective_clusters,
            intervals=_disjoint_intervals(found, request.level),
            evidence=evidence + of_scores(cohort, census, sample.encoder, inspected, runner.arms),
            tally=diagnostics.deferred(inspected, census, clip),
        )
    counts = estimand.by_event(census.counts)
    return Analysis(
        estimand, found, counts, review(estimand, found, counts, request.method, run), run, plan.adjusted
    )


def analyse_counts(counts: np.ndarray, estimand: Estimand, method: str) -> Analysis:
    found = programs.fetched(programs.conclude_table(counts.astype(float), estimand.pieces(), method=method))
    return Analysis(estimand, found, counts, review(estimand, found, counts, method, None))


def _disjoint_intervals(found: Estimate, level: float) -> list[np.ndarray] | None:
    """The intervals with covariates and without, if the estimates do not meet."""
    both = found.bounds, found.no_covariates
    if max(own.raw.min() for own in both) <= min(own.raw.max() for own in both):
        return None
    return [np.asarray(programs.infer(own, level, 0.5)[0].interval) for own in both]
