"""Run analyses from end to end: count the rows, fit the models, score the rows and conclude.

A cohort is the analysis set of one outcome, or of one subgroup. The analyses of several cohorts share their
passes over the data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxpn._checks import cluster_sizes, diagnostics, pulls
from jaxpn._checks.evidence import Watch, of_scores
from jaxpn._checks.inspected import Inspected
from jaxpn._checks.record import Run
from jaxpn._checks.review import Review, review
from jaxpn._cohort.census import take_census
from jaxpn._cohort.cohort import Batch, Cohort, sweep
from jaxpn._cohort.requirements import Unanswerable
from jaxpn._cohort.sample import Sampler
from jaxpn._cohort.tally import Tally
from jaxpn._engine import programs
from jaxpn._engine.bettor import Bettor
from jaxpn._engine.flow import Submit, pipeline
from jaxpn._engine.plain_evidence import PlainEvidence
from jaxpn._engine.runner import Runner, fit_models
from jaxpn._engine.scorer import Scorer
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Bounds, Estimate
from jaxpn._runtime import hosts
from jaxpn._runtime.progress import progress
from jaxpn._runtime.settings import local_devices, running
from jaxpn._steps.merge import Merged, clusters_of
from jaxpn._steps.prepare import estimator
from jaxpn.learners._base import Learner, is_traceable
from jaxpn.learners._choice import as_learner

_UNUSED_THRESHOLD = 0.5  # the program that finds an interval also tests a threshold, so it must be given one


class Analysis(NamedTuple):
    """A finished analysis, from which a result is made."""

    estimand: Estimand
    found: Estimate  # the estimated bounds, and their tests
    counts: Shaped[np.ndarray, "arm event"]
    review: Review  # the findings of the checks
    run: Run | None = None  # None for a table of counts
    adjusted: bool = False  # risks were fitted or given
    # For the sensitivity analysis: `under(estimand, adjusted)` returns the `Bounds` of the estimand under
    # another amount of hidden bias, with covariates or without. For an analysis of rows it is a `Summed`.
    under: Any = None

    @property
    def is_corrected(self) -> bool:
        """Whether even the arms' overall risks are weighted or modelled, and so are not simple shares."""
        return self.needs_models or (self.run is not None and self.run.census.assignment != "randomized")

    @property
    def needs_models(self) -> bool:
        """Whether even the bounds from the arms' overall risks rest on the models."""
        if self.run is None:
            return False
        plan = self.run.plan
        return bool(plan.adjusted and (plan.estimated or plan.cells.is_modelled))


class Job:
    """The analysis of one cohort, while it is under way.

    `analyse` takes it through these phases, each of which sets attributes that the next one needs:

    1. `tally.add` sees every batch, without covariates, and `count` turns the tally into the sample totals.
    2. `read` sees every batch with its covariates, and keeps a training sample.
    3. `fit` fits the models.
    4. The `scorers` see every batch once more, unless the training sample already holds every row.
    5. `conclude` sets `analysis`.

    A subgroup that cannot be answered ends with a `failure` instead.
    """

    analysis: Analysis
    scorer: Scorer

    def __init__(
        self, cohort: Cohort, whole_rows: int | None = None, whole_watch: Watch | None = None
    ) -> None:
        """For a subgroup, the last two arguments are the whole cohort's number of rows and its checks."""
        self.cohort = cohort
        self.tally = Tally(cohort)
        self.subgroups: list[Job] = []
        self.failure: Unanswerable | None = None
        self._whole_rows = whole_rows
        self._whole_watch = whole_watch
        # The exact tests without covariates and with them, the latter once for each repeat.
        self._unadjusted_exact: PlainEvidence | None = None
        self._bettors: list[Bettor] = []

    def count(self) -> None:
        """Finish the sample totals, and set up what depends on them, including a job for each subgroup."""
        cohort, request = self.cohort, self.cohort.request
        self.census = census = take_census(cohort, self.tally)
        share_of_whole = census.rows / (self._whole_rows or census.rows)
        self._watch = Watch(cohort, census, self._whole_watch)
        self._sampler = Sampler(cohort, census, share_of_whole)
        if request.method == "exact":
            self._unadjusted_exact = PlainEvidence(cohort, census)
            if cohort.columns.covariates:
                repeats = range(request.repeats or 1)
                self._bettors = [Bettor(cohort, census, self._sampler.size, repeat) for repeat in repeats]
        self.subgroups = [
            Job(Cohort(cohort.survey, request, number), census.rows, self._watch) for number in census.groups
        ]

    def read(self, batch: Batch) -> None:
        """Show a batch to everything that must see the rows before the models are fitted."""
        self._watch.add(batch)
        self._sampler.add(batch)
        if self._unadjusted_exact:
            self._unadjusted_exact.add(batch)
        for bettor in self._bettors:
            bettor.read(batch)

    def fit(self, learner: Learner, devices: list[Any]) -> None:
        """Fit the models to the training sample, and meanwhile run the checks that need no fit."""
        sample = self._sampler.sample(learner)
        del self._sampler
        self.runner = Runner(self.cohort, self.census, sample, learner, devices)
        self.runner.compile_ahead()
        self.fitted = fit_models(self.runner.census.split, sample, self.runner.plan, devices)
        for bettor in self._bettors:
            bettor.fit(self.runner, learner, devices)
        # The checks and the data's checksum run while the device fits.
        self._findings = self._watch.evidence(self.runner.census, sample)
        self.cohort.source.identify()
        if self._bettors:
            self._findings += self._bettors[0].findings()
        jax.block_until_ready(self.fitted)
        self.runner.find_pieces(self.fitted)

    def scorers(self, submit: Submit, advance: Callable[[int], None]) -> list[Scorer | Bettor]:
        """Return everything that scores this cohort's rows. `advance` is told how many rows are done."""
        self.scorer = Scorer(self.runner, self.fitted, submit, advance)
        return [self.scorer, *(bettor.started(submit) for bettor in self._bettors)]

    def conclude(self) -> None:
        """Turn the sums into the estimate and its tests, review them, and set `analysis`."""
        runner = self.runner
        estimand, counts = runner.estimand, runner.census.counts
        merged, inspected, risks = self.scorer.scored()
        clusters, effective_clusters = clusters_of(merged)
        estimate, summed = runner.conclude(self.fitted, merged.sums, clusters)
        run = self._record(estimate, merged, inspected, risks, effective_clusters)
        counts_by_event = estimand.by_event(counts)
        reviewed = review(estimand, estimate, counts, self.cohort.request.method, run)
        if self._unadjusted_exact:
            adjusted_test = Bettor.test(self._bettors) if self._bettors else None
            summed = summed._replace(evidence=self._unadjusted_exact.gathered())
            estimate = estimate.with_tests(self._unadjusted_exact.test(summed.evidence), adjusted_test)
        self.analysis = Analysis(
            estimand, estimate, counts_by_event, reviewed, run, adjusted=runner.plan.adjusted, under=summed
        )
        del self.runner, self.scorer, self._bettors  # they hold the sample

    def _record(
        self,
        estimate: Estimate,
        merged: Merged,
        inspected: Inspected,
        risks: Any,
        effective_clusters: Float[Any, " arm"],
    ) -> Run:
        """Return the record of the run, which the checks and the reports read."""
        cohort, runner, request = self.cohort, self.runner, self.cohort.request
        census, plan, sample = runner.census, runner.plan, runner.sample
        clip = runner.nuisance.clip
        propensity_clipped, observation_clipped = merged.clipped.mean(0)
        infer = programs.inferring("score", runner.pieces)
        return Run(
            estimand=runner.estimand,
            settings=request.settings(),
            columns=cohort.columns,
            arms=(cohort.arm.zero, cohort.arm.one),
            census=census,
            encoder=sample.encoder,
            plan=plan,
            trained=0 if plan.learner is None else sample.people,
            outcome_models=self.fitted.models.outcome,
            risks=risks,
            clipping={"limits": clip.tolist(), "rows": float(propensity_clipped)} if plan.estimated else None,
            seldom_seen=float(observation_clipped),
            follow_up=cohort.follow_up and cohort.follow_up.open_ended,
            effective_clusters=effective_clusters,
            size_skewness=None if merged.totals is None else cluster_sizes.skewness_of_totals(merged.mass),
            intervals=_intervals_if_disjoint(estimate, infer, request.level),
            evidence=self._findings + of_scores(cohort, census, sample.encoder, inspected, runner.arms),
            tally=diagnostics.deferred(inspected, census, clip),
            pulls=pulls.deferred(inspected.block, sample.encoder.columns, request.is_observational),
        )


def analyse(cohorts: Sequence[Cohort]) -> list[Job]:
    """Return a finished job for each of these cohorts, which share their data and differ in their outcome.

    The covariates are read at most twice, however many cohorts and subgroups there are: to draw the training
    samples, and to score the rows.
    """
    request = cohorts[0].request
    whole_jobs = [Job(cohort) for cohort in cohorts]
    devices = hosts.privately(lambda: local_devices(request.device))
    learner = as_learner(request.learner)
    with running(devices[0]):
        with progress("Reading"):
            jobs = _count(whole_jobs)
            jobs += _count([subgroup for job in whole_jobs for subgroup in job.subgroups])
            hosts.privately(lambda: sweep([(job.cohort, job.read) for job in jobs], covariates=True))
        with progress("Fitting"):
            jobs = _run_phase(jobs, lambda job: job.fit(learner, devices))
        local_rows = sum(int(job.census.rows_by_host[jax.process_index()]) for job in jobs)
        with progress("Scoring", local_rows) as advance:
            hosts.privately(lambda: _score(jobs, local_rows, advance))
        _run_phase(jobs, Job.conclude)
    return whole_jobs


def _count(jobs: list[Job]) -> list[Job]:
    """Count every job's rows in one pass, and return the jobs that can go on."""
    hosts.privately(lambda: sweep([(job.cohort, job.tally.add) for job in jobs], covariates=False))
    return _run_phase(jobs, Job.count)


def _run_phase(jobs: list[Job], phase: Callable[[Job], None]) -> list[Job]:
    """Run a phase of every job, and return those that can go on.

    A subgroup that cannot be answered keeps the error as its `failure`. For a whole cohort it is raised.
    """
    for job in jobs:
        try:
            phase(job)
        except Unanswerable as error:
            if job.cohort.group is None:
                raise
            job.failure = error
    return [job for job in jobs if job.failure is None]


def _score(jobs: list[Job], rows: int, advance: Callable[[int], None]) -> None:
    """Score the jobs' rows on this host, in one pass over the data."""
    with pipeline(_scoring_threads([job.runner for job in jobs], rows)) as submit:
        scorers = [(job.cohort, scorer) for job in jobs for scorer in job.scorers(submit, advance)]
        sweep([(cohort, scorer.add) for cohort, scorer in scorers if scorer.needs_rows], covariates=True)
        for _, scorer in scorers:
            scorer.flush()


def _scoring_threads(runners: list[Runner], rows: int) -> int:
    """Return how many other threads should score blocks while this one reads."""
    if rows <= runners[0].block_rows:
        return 0
    # Two sharded programs at once could wait on each other, and a user's model may not be thread-safe.
    can_overlap = all(runner.mesh is None and is_traceable(runner.plan.learner) for runner in runners)
    return 2 if can_overlap else 1


def analyse_counts(counts: Shaped[np.ndarray, "arm cell"], estimand: Estimand, method: str) -> Analysis:
    """Return the analysis of a randomized trial that is given as a table of counts."""
    estimate = _of_counts(counts, estimand, method)
    reviewed = review(estimand, estimate, counts, method, None)
    under = partial(_under, counts, method)
    return Analysis(estimand, estimate, estimand.by_event(counts), reviewed, under=under)


def _under(counts: Shaped[np.ndarray, "arm cell"], method: str, estimand: Estimand, adjusted: bool) -> Bounds:
    """Return a table's bounds for `Analysis.under`. It has no covariates, so `adjusted` changes nothing."""
    return _of_counts(counts, estimand, method).bounds


def _of_counts(counts: Shaped[np.ndarray, "arm cell"], estimand: Estimand, method: str) -> Estimate:
    """Return the estimated bounds and their tests, from a table of counts."""
    table = counts.astype(float)
    pieces = estimand.pieces()
    estimate = programs.fetched(programs.conclude_table(table, pieces, method=estimator(method)))
    if method == "exact":
        estimate = estimate.with_tests(programs.fetched(programs.plain_test(table[None], pieces)))
    return estimate


def _intervals_if_disjoint(
    estimate: Estimate, infer: Callable[..., Any], level: float
) -> list[np.ndarray] | None:
    """Return the intervals with covariates and without, or None if the two pairs of bounds overlap."""
    both = estimate.bounds, estimate.no_covariates
    if max(bounds.raw.min() for bounds in both) <= min(bounds.raw.max() for bounds in both):
        return None
    return [np.asarray(infer(bounds, level, _UNUSED_THRESHOLD)[0].interval) for bounds in both]
