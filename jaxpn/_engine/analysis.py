"""One analysis from end to end."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpn._checks import cautions, diagnostics, doubts
from jaxpn._checks.attrition import Attrition
from jaxpn._checks.inspection import Inspection
from jaxpn._checks.one_armed import Strata
from jaxpn._coding.coding import OTHER
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census, Unanswerable, count_folds, take_census
from jaxpn._cohort.cohort import Cohort
from jaxpn._crossfit import Models, Nuisance, default_repeats, training_rates
from jaxpn._engine import programs
from jaxpn._engine.scoring import Scorer, Totals
from jaxpn._engine.training import Fitted, draw_sample, fit_models
from jaxpn._errors import InputError
from jaxpn._inference.bounds import Clusters, Estimate
from jaxpn._inference.scores import MEASURES, Estimand
from jaxpn._inference.sums import Sums, no_sums
from jaxpn._runtime import hosts
from jaxpn._runtime.compiling import rehearsal
from jaxpn._runtime.progress import progress
from jaxpn._runtime.settings import local_devices, running
from jaxpn._table.asking import Ask
from jaxpn._table.spelling import flag, quote
from jaxpn.learners._base import Learner, is_traceable
from jaxpn.learners._choice import as_learner, for_observational, with_columns
from jaxpn.learners._screened import unseen_bias

_CLIP = 0.02  # of the rarer arm's share, so that a rare exposure is not clipped wholesale


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a `Result` is made of."""

    found: Estimate
    counts: np.ndarray  # (x, y)
    warnings: list[str]
    census: Census | None = None  # this and what follows are absent for a table of counts
    repeats: int = 1
    folds: int | None = None  # None if nothing was split
    learner: Learner | None = None
    encoder: Encoder | None = None
    outcome_models: Any = None
    adjusted: bool = False  # risks were fitted or given
    risks: np.ndarray | None = None
    training_rows: int = 0
    clipping: dict[str, Any] | None = None
    data_warnings: list[str] = field(default_factory=list)  # those that hold for any estimand
    is_doubted: bool = False  # a warning says that the interval may be wrong
    notes: list[str] = field(default_factory=list)
    inputs: tuple[Path, ...] = ()  # files that a report must not replace
    identity: dict[str, Any] | None = None  # of the data
    values: dict[str, Any] | None = None  # what each arm and outcome stands for
    asks: tuple[tuple[str, Ask], ...] = ()  # how columns were read, for new data to be read alike
    tally: Callable[[], dict[str, np.ndarray]] | None = None

    @property
    def is_sparse(self) -> bool:
        return bool(
            (self.census.effective_counts if self.census else self.counts).min() < cautions.FEW_EVENTS
        )


def analyse(cohort: Cohort) -> Analysis:
    devices = hosts.privately(lambda: local_devices(cohort.request.device))
    with running(devices[0]):
        return _analyse(cohort, devices)


def _analyse(cohort: Cohort, devices: list[Any]) -> Analysis:
    request, learner, strata = cohort.request, as_learner(cohort.request.learner), Strata(cohort)
    with progress("Reading"):
        census = take_census(cohort)
        attrition, inspection = Attrition(cohort, census), Inspection(cohort, census)
        sample = draw_sample(cohort, census, learner, strata.add, attrition.add, inspection.add)
    trained = round(census.n * sample.rows / census.rows)  # people
    learner = with_columns(
        learner, sample.encoder.features, sample.encoder.columns, cohort.columns.covariates
    )
    given, estimated = request.predictions is not None, request.estimates_propensity
    if estimated and sample.encoder.lost:
        raise Unanswerable(
            f"The categories of {quote(sample.encoder.lost[0])} are all too rare to adjust for, so their "
            "confounding would remain. Group them into larger ones."
        )
    if estimated and not sample.encoder.width:
        if cohort.group is None:
            raise InputError('propensity="estimate" has nothing to adjust for: every covariate is constant.')
        census, estimated = replace(census, assignment="randomized"), False  # the subgroup is one stratum
    if estimated:
        learner = for_observational(learner, trained, sample.encoder.width)
    fits = sample.encoder.width > 0 and (estimated or not given)
    adjusted = fits or given
    method = request.method if adjusted else "score"  # without a rule, the sums need no folds
    splits = fits or method == "wald"
    folds = count_folds(cohort, census, splits)
    repeats = 1
    if fits and not given and not request.folds_given:
        repeats = request.repeats or default_repeats(census.n, method)
    split, estimand = census.split(request.seed), Estimand.of(request.measure, census.assignment)
    scorer = Scorer(cohort, census, sample, split, learner, folds, repeats, devices)
    warnings = [*cautions.of_rows(cohort, census), *strata.warnings()]

    arms, fold_rate = None, np.full((repeats, folds), census.rate or census.share)
    if splits and (method == "wald" or request.folds_given):
        arms = scorer.arm_totals()
        warnings += _check_folds(arms, method, estimand)
        if method == "wald" and census.rate is None:
            fold_rate = np.asarray(training_rates(arms))  # type: ignore[arg-type]

    clip = _clip(request.measure, census) if estimated else np.array([0.0, 1.0])
    nuisance = Nuisance(estimand, fold_rate, census.share, census.varies, census.arm_risks, clip)

    def fit() -> Fitted:
        static = {"folds": folds, "repeats": repeats, "fit_treatment": estimated, "outcome_given": given}
        return fit_models(split, sample, devices, learner, **static) if fits else Fitted(Models(None, None))

    def conclude(sums: Sums, clusters: Clusters | None, bias: float = 0.0) -> Estimate:
        arrays = sums, arms if method == "wald" else None, estimand, census.is_simple, clusters, bias
        return programs.conclude(*arrays, method=request.method, fitted=adjusted)

    with progress("Fitting"):
        if fits and is_traceable(learner) and len(devices) * jax.process_count() == 1:
            with rehearsal() as compiling:  # the small programs first, to compile while the fit is traced
                one = np.ones(())
                sums = no_sums(repeats, folds if method == "wald" else 1, census.is_uneven)
                clusters = None if census.cluster_keys is None else Clusters(sums.gram, sums.size, one, one)
                programs.infer(conclude(sums, clusters).bounds, request.level, 0.5)
                fitted = fit()
                if compiling:
                    scorer.score_first_block(fitted, nuisance, method)
        fitted = fit()
        # These run while the device fits.
        notes, odd, doubted = inspection.findings()
        warnings += [*odd, *attrition.warnings(sample), *cautions.of_covariates(census, sample.encoder)]
        doubted += [*cohort.source.doubts, *doubts.of_blanks(cohort, census)]
        doubted += doubts.of_design(cohort, census, sample)
        identity = cohort.source.identity
        jax.block_until_ready(fitted)
    with progress("Scoring", int(census.rows_by_host[jax.process_index()])) as advance:
        totals = scorer.run(fitted, nuisance, method, advance)
    hosts.privately(lambda: _require_risks(totals, learner))
    found = jax.device_get(conclude(totals.sums, totals.clusters, unseen_bias(fitted.models.treatment)))
    if not np.isfinite([found.bounds.raw, found.bounds.se]).all():
        raise Unanswerable("The weights leave no exposed case to speak of. Check them, and the propensity.")
    if given:
        doubted += _check_predictions(found, totals)
    if totals.effective_clusters is not None:
        warnings += cautions.of_clusters(cohort, census, totals.effective_clusters)
    if estimated:
        doubted += doubts.of_fitted_propensity(cohort, census, totals, sample.encoder, clip)
    of_estimate = list(cautions.of_estimate(found, census.effective_counts, request.method))
    refuted = [*doubts.of_range(found), *doubts.of_contradiction(found, request.level)]
    if census.is_simple and not adjusted:
        of_estimate += cautions.of_table(census.counts, request.measure, request.method)

    tally: Callable[[], Any] = partial(diagnostics.tally, totals.inspected, census, clip)
    if jax.process_count() > 1:  # it cannot wait until one host alone asks for it
        tally = partial(dict, hosts.add(tally()))
    return Analysis(
        found=found,
        counts=census.counts,
        warnings=[*doubted, *refuted, *warnings, *of_estimate],
        data_warnings=[*doubted, *warnings],
        is_doubted=bool(doubted or refuted),
        census=census,
        repeats=repeats,
        folds=folds if splits else None,
        learner=learner,
        encoder=sample.encoder,
        outcome_models=fitted.models.outcome,
        adjusted=adjusted,
        risks=totals.risks,
        training_rows=trained if fits else 0,
        clipping={"limits": clip.tolist(), "rows": totals.clipped} if estimated else None,
        notes=[
            *sample.notes,
            *cohort.survey.notes,
            *notes,
            *sample.encoder.notes,
            *cautions.notes(found, totals.clipped),
        ],
        tally=tally,
        identity=identity,
        values=_values(cohort),
        asks=tuple(cohort.source.table.asks.items()),
        inputs=cohort.source.paths,
    )


def _values(cohort: Cohort) -> dict[str, Any]:
    arm, event = cohort.arm, cohort.event
    parts = {
        "exposed": (arm, 1),
        "control": (arm, 0),
        "other_arms": (arm, OTHER),
        "event": (event, 1),
        "non_event": (event, 0),
    }
    return {part: coding.summary(code) for part, (coding, code) in parts.items()}


def _clip(measure: str, census: Census) -> np.ndarray:
    """Limits on a fitted propensity, on the side or sides where the measure divides by it.

    In an arm of n rows none then weighs much more than √n usual ones, as Ionides (2008) advises.
    """
    exposed, both, share = MEASURES[measure][0], measure == "pns", census.share
    control, treated = np.maximum(_CLIP, census.counts.sum(1) ** -0.5)
    low, high = treated * min(share, 0.5), 1 - control * min(1 - share, 0.5)
    limits = [low if both or not exposed else 0.0, high if both or exposed else 1.0]
    return np.clip(limits, 1e-12, 1 - 1e-12)


def _check_folds(arms: np.ndarray, method: str, estimand: Estimand) -> list[str]:
    by_arm = arms.sum(-1)
    if ((by_arm > 0).sum(1) < 2).any():
        raise Unanswerable(
            "One fold holds a whole arm, so the model for that fold would never see the arm. Spread each "
            f"arm over the folds, or change {flag('folds')}."
        )
    exposed = by_arm[..., 0 if estimand.swap_arms else 1]
    if method == "wald" and estimand.estimated and estimand.conditional and not exposed.all():
        raise Unanswerable(
            'A fold has no row of the arm that the measure is about, so method="wald" has no estimate for '
            f'it. Lower {flag("folds")}, or use method="score".'
        )
    sizes = by_arm.sum(-1)
    if method == "wald" and sizes.max() > 1.5 * sizes.min():
        return ['The folds differ much in size, yet method="wald" weighs them equally. Use method="score".']
    return []


def _check_predictions(found: Estimate, totals: Totals) -> list[str]:
    (lower, upper), rows = np.asarray(found.bounds.raw), totals.inspected
    if lower - upper > 3 * np.hypot(*found.bounds.se) > 0:
        raise InputError(
            f"With these predictions the lower bound, {lower:.3f}, exceeds the upper, {upper:.3f}, by more "
            "than chance allows. They have probably seen the rows' own outcomes. Give out-of-fold risks."
        )
    errors = np.where(rows.block.x, rows.risks[:, 1], rows.risks[:, 0]) - rows.block.y
    squares, events, n = hosts.add((np.square(errors).sum(), rows.block.y.sum(), len(errors)))
    if squares < 0.05 * events * (1 - events / n):
        return ["The predictions match the outcomes almost exactly. If they saw them, the answer is wrong."]
    return []


def _require_risks(totals: Totals, learner: Learner) -> None:
    risks = totals.inspected.risks
    if not (np.isfinite(totals.sums.gram).all() and ((risks >= 0) & (risks <= 1 + 1e-6)).all()):
        raise InputError(
            f"The scores are not finite, or the learner {learner!r} gave risks that are not between 0 and 1. "
            "Check its output and its learning rate, and that no weight or propensity is extreme."
        )


def analyse_counts(counts: np.ndarray, measure: str, method: str) -> Analysis:
    with running():
        found = jax.device_get(
            programs.conclude_table(counts.astype(float), Estimand.of(measure), method=method)
        )
    warnings = [*cautions.of_estimate(found, counts, method), *cautions.of_table(counts, measure, method)]
    return Analysis(found, counts, warnings, notes=list(cautions.notes(found)))
