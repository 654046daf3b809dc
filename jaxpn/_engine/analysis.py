"""Analyses from end to end. Those of several outcomes and subgroups share their passes over the data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._checks import cluster_sizes, diagnostics, pulls
from jaxpn._checks.evidence import Watch, of_scores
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
from jaxpn._steps.merge import clusters_of
from jaxpn._steps.prepare import estimator
from jaxpn.learners._base import Learner, is_traceable
from jaxpn.learners._choice import as_learner


class Analysis(NamedTuple):
    estimand: Estimand
    found: Estimate
    counts: np.ndarray  # (arm, event)
    review: Review
    run: Run | None = None  # None for a table of counts
    adjusted: bool = False  # risks were fitted or given
    under: Any = None  # gives the `Bounds` of the estimand under another hidden bias, with covariates or not

    @property
    def is_corrected(self) -> bool:
        return self.needs_models or (self.run is not None and self.run.census.assignment != "randomized")

    @property
    def needs_models(self) -> bool:
        """Whether even the bounds from the arms' overall risks rest on the models."""
        plan = self.run and self.run.plan
        return bool(plan and plan.adjusted and (plan.estimated or plan.cells.is_modelled))


class Job:
    """One cohort on its way. In the end it has an `analysis`, or if it is a subgroup perhaps a `failure`."""

    analysis: Analysis
    scorer: Scorer

    def __init__(self, cohort: Cohort, among: int | None = None, whole: Watch | None = None) -> None:
        """A subgroup is `among` so many rows, over which the `whole` cohort's checks watch."""
        self.cohort, self._among, self._whole, self.tally = cohort, among, whole, Tally(cohort)
        self.subgroups: list[Job] = []
        self.failure: Unanswerable | None = None
        self._plain: PlainEvidence | None = None
        self._bettors: list[Bettor] = []

    def count(self) -> None:
        cohort = self.cohort
        self.census = census = take_census(cohort, self.tally)
        share = census.rows / (self._among or census.rows)
        self._watch, self._sampler = Watch(cohort, census, self._whole), Sampler(cohort, census, share)
        if cohort.request.method == "exact":
            self._plain = PlainEvidence(cohort, census)
            repeats = range((cohort.request.repeats or 1) if cohort.columns.covariates else 0)
            self._bettors = [Bettor(cohort, census, self._sampler.size, repeat) for repeat in repeats]
        self.subgroups = [
            Job(Cohort(cohort.survey, cohort.request, number), census.rows, self._watch)
            for number in census.groups
        ]

    def read(self, batch: Batch) -> None:
        self._watch.add(batch)
        self._sampler.add(batch)
        if self._plain:
            self._plain.add(batch)
        for bettor in self._bettors:
            bettor.read(batch)

    def fit(self, learner: Learner, devices: list[Any]) -> None:
        sample = self._sampler.sample(learner)
        del self._sampler
        self.runner = Runner(self.cohort, self.census, sample, learner, devices)
        self.runner.compile_ahead()
        self.fitted = fit_models(self.runner.census.split, sample, self.runner.plan, devices)
        for bettor in self._bettors:
            bettor.fit(self.runner, learner, devices)
        # These two run while the device fits.
        self._evidence = self._watch.evidence(self.runner.census, sample)
        self.cohort.source.identify()
        self._evidence += self._bettors[0].findings() if self._bettors else []
        jax.block_until_ready(self.fitted)
        self.runner.find_pieces(self.fitted)

    def scorers(self, submit: Submit, advance: Callable[[int], None]) -> list[Scorer | Bettor]:
        self.scorer = Scorer(self.runner, self.fitted, submit, advance)
        return [self.scorer, *(bettor.started(submit) for bettor in self._bettors)]

    def conclude(self) -> None:
        cohort, runner, request = self.cohort, self.runner, self.cohort.request
        census, plan, sample, clip = runner.census, runner.plan, runner.sample, runner.nuisance.clip
        merged, inspected, risks = self.scorer.scored()
        clusters, effective_clusters = clusters_of(merged)
        (found, summed), estimand = runner.conclude(self.fitted, merged.sums, clusters), runner.estimand
        clipped, seldom_seen = merged.clipped.mean(0)
        run = Run(
            estimand=estimand,
            settings=request.settings(),
            columns=cohort.columns,
            arms=(cohort.arm.zero, cohort.arm.one),
            census=census,
            encoder=sample.encoder,
            plan=plan,
            trained=0 if plan.learner is None else sample.people,
            outcome_models=self.fitted.models.outcome,
            risks=risks,
            clipping={"limits": clip.tolist(), "rows": float(clipped)} if plan.estimated else None,
            seldom_seen=float(seldom_seen),
            follow_up=cohort.follow_up and cohort.follow_up.open_ended,
            effective_clusters=effective_clusters,
            size_skewness=None if clusters is None else cluster_sizes.skewness_of_totals(merged.mass),
            intervals=_disjoint_intervals(found, programs.inferring("score", runner.pieces), request.level),
            evidence=self._evidence + of_scores(cohort, census, sample.encoder, inspected, runner.arms),
            tally=diagnostics.deferred(inspected, census, clip),
            pulls=pulls.deferred(inspected.block, sample.encoder.columns, request.is_observational),
        )
        counts = estimand.by_event(census.counts)
        reviewed = review(estimand, found, census.counts, request.method, run)
        if self._plain:
            adjusted = Bettor.test(self._bettors) if self._bettors else None
            summed = summed._replace(evidence=self._plain.gathered())
            found = found.with_tests(self._plain.test(summed.evidence), adjusted)
        self.analysis = Analysis(estimand, found, counts, reviewed, run, plan.adjusted, summed)
        del self.runner, self.scorer, self._bettors  # they hold the sample


def analyse(cohorts: Sequence[Cohort]) -> list[Job]:
    """Of cohorts that share their data and differ in their outcome. The covariates are read twice."""
    request, wholes = cohorts[0].request, list(map(Job, cohorts))
    devices, learner = hosts.privately(lambda: local_devices(request.device)), as_learner(request.learner)
    with running(devices[0]):
        with progress("Reading"):
            jobs = _counted(wholes)
            jobs += _counted([own for job in wholes for own in job.subgroups])
            hosts.privately(lambda: sweep([(job.cohort, job.read) for job in jobs], covariates=True))
        with progress("Fitting"):
            jobs = _surviving(jobs, lambda job: job.fit(learner, devices))
        rows = sum(int(job.census.rows_by_host[jax.process_index()]) for job in jobs)
        with progress("Scoring", rows) as advance:
            hosts.privately(lambda: _score(jobs, rows, advance))
        _surviving(jobs, Job.conclude)
    return wholes


def _counted(jobs: list[Job]) -> list[Job]:
    hosts.privately(lambda: sweep([(job.cohort, job.tally.add) for job in jobs], covariates=False))
    return _surviving(jobs, Job.count)


def _surviving(jobs: list[Job], step: Callable[[Job], None]) -> list[Job]:
    for job in jobs:
        try:
            step(job)
        except Unanswerable as error:
            if job.cohort.group is None:
                raise
            job.failure = error
    return [job for job in jobs if job.failure is None]


def _score(jobs: list[Job], rows: int, advance: Callable[[int], None]) -> None:
    runners = [job.runner for job in jobs]
    # Two sharded programs at once could wait on each other, and a user's model may not be thread-safe.
    can_overlap = all(own.mesh is None and is_traceable(own.plan.learner) for own in runners)
    with pipeline((1 + can_overlap) * (rows > runners[0].block_rows)) as submit:
        scorers = [(job.cohort, own) for job in jobs for own in job.scorers(submit, advance)]
        sweep([(cohort, own.add) for cohort, own in scorers if own.needs_rows], covariates=True)
        for _, own in scorers:
            own.flush()


def analyse_counts(counts: np.ndarray, estimand: Estimand, method: str) -> Analysis:
    found = _of_counts(counts, estimand, method)
    reviewed, under = review(estimand, found, counts, method, None), partial(_under, counts, method)
    return Analysis(estimand, found, estimand.by_event(counts), reviewed, under=under)


def _under(counts: np.ndarray, method: str, estimand: Estimand, adjusted: bool) -> Bounds:
    return _of_counts(counts, estimand, method).bounds


def _of_counts(counts: np.ndarray, estimand: Estimand, method: str) -> Estimate:
    table, pieces = counts.astype(float), estimand.pieces()
    found = programs.fetched(programs.conclude_table(table, pieces, method=estimator(method)))
    if method == "exact":
        found = found.with_tests(programs.fetched(programs.plain_test(table[None], pieces)))
    return found


def _disjoint_intervals(found: Estimate, infer: Callable[..., Any], level: float) -> list[np.ndarray] | None:
    """The intervals with covariates and without, if the estimates do not meet."""
    both = found.bounds, found.no_covariates
    if max(own.raw.min() for own in both) <= min(own.raw.max() for own in both):
        return None
    return [np.asarray(infer(own, level, 0.5)[0].interval) for own in both]
