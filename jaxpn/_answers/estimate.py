"""The entry points: `estimate` for rows, and `from_counts` for a two-by-two table."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._answers.comparison import compare
from jaxpn._answers.result import Origin, Result
from jaxpn._answers.worst_case import with_worst_cases
from jaxpn._checks.cautions import DROPPED
from jaxpn._coding.coding import OTHER
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.horizon import each_horizon
from jaxpn._cohort.request import Request, is_array
from jaxpn._cohort.source import Source, open_sources
from jaxpn._cohort.survey import take_survey
from jaxpn._engine.analysis import Analysis, Job, analyse, analyse_counts
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._estimands.causation import named
from jaxpn._estimands.confounding import allowing, check_confounding
from jaxpn._estimands.question import Question, tables_of
from jaxpn._files.parquet import parquet_files
from jaxpn._files.reading import as_table, read
from jaxpn._files.text_stream import TextStream
from jaxpn._options import check_choice, check_counts, check_level, check_method
from jaxpn._report.records import Wording
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import runtime, versions
from jaxpn._table.spelling import listing, quote
from jaxpn.learners._choice import as_learner


def estimate(
    data: Any,
    *,
    treatment: str,
    outcome: str | Sequence[str],
    covariates: Sequence[str] = (),
    treated: Any = None,
    control: Any = None,
    event: Any = None,
    levels: Any = None,
    categorical: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    na: Any = None,
    as_written: Any = None,
    missing: str = "drop",
    frequency: Any = None,
    time: Any = None,
    horizon: Any = None,
    received: Any = None,
    confounding: float | None = None,
    measure: str | Question = "pn",
    method: str = "score",
    learner: Any = "auto",
    folds: Any = 5,
    repeats: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    propensity: Any = None,
    strata: Any = None,
    cluster: Any = None,
    weights: Any = None,
    by: Any = None,
    simultaneous: bool = False,
    predictions: Any = None,
    training_rows: int | None = None,
    device: str | None = None,
) -> Any:
    """Bounds and confidence intervals for the share of exposed cases that the exposure caused.

    Args:
        data: a pandas, polars or Arrow table, a mapping of arrays, a path, or what `jaxpn.read` returned.
            Large Parquet and delimited text files are streamed.
        treatment, outcome: column names. A `Question` may have several outcomes.
        covariates: columns fixed before the exposure. They narrow the bounds. By default there are none.
        treated, control: each arm's value, values or comparison. Needless for 0/1, true/false and yes/no.
        event: the value or values, or a comparison such as ">0", that mean the outcome occurred.
        levels: the outcome's possible values from the lowest up, whether or not they occur in the data.
        categorical: numeric covariates to treat as categories.
        where: the rows to use, as each column's value, values or comparison: {"SAFFL": "Y", "age": ">=18"}.
        na: values that mean missing, in every column, or as {"column": values} in one.
        as_written: columns whose text stays as it is: "1.10" is not 1.1, "Aa" not "AA", and "NA" not missing.
        missing: "drop" counts and warns of rows without a treatment or an outcome; "error" refuses them;
            "no-event" takes a missing outcome for a non-event; "weight" assumes that the arm and the
            covariates explain who is missing or censored; "bound" assumes nothing about them.
        frequency: a column that says how many people each row stands for.
        time: a column of times to the event or to censoring. `outcome` then says which it was.
        horizon: the time by which the event is to have happened, as 730, "2 years" or a duration; or a
            list of them.
        received: a column of the arm that each person got. `treatment` is then the assignment, and the
            answer is about those who take whichever arm they are assigned.
        confounding: allow for hidden bias that multiplies or divides a person's odds of exposure by up to
            this much. `Result.sensitivity` tries every amount.
        measure: "pn", "ps", "prevented", "preventable" or "pns"; "raised" or "lowered" for ordered grades;
            or a `jaxpn.Question`.
        method: "score"; "exact", for a trial's wider interval with a proof at every sample size; or "wald",
            the published Algorithm 1.
        learner: "auto", "logistic", "mlp", "superlearner", a learner from `jaxpn.learners`, a Flax module
            or a scikit-learn classifier. For observational data "auto" screens bends, steps and products.
        folds: a count, or each row's label as a column or an array.
        repeats: splits to average. By default more for small samples, and 1 for "exact" and "wald".
        seed: of the splits and the learners.
        level: of the intervals.
        propensity: None for a trial with one rate of treatment; a known number or column; or "estimate"
            for observational data in which the covariates hold every confounder.
        strata: one or several columns within which the exposure was randomized, at any rates.
        cluster: a column of groups whose rows are correlated.
        weights: a column of sampling weights.
        by: one or several columns of subgroups. Each is also analysed on its own, in `result.groups`.
        simultaneous: widen the subgroups' intervals so that all of them hold at once.
        predictions: two columns, or an (n, 2) array, of your own out-of-fold risks: control, treated.
        training_rows: the most rows to fit on, by default 1,048,576. Every row is scored.
        device: "cpu", "gpu" or "tpu"; by default JAX's choice.

    Returns:
        A `Result`; for a list of horizons, the comparison that `jaxpn.compare` gives.

    Raises:
        InputError: the data or an argument cannot be used.

    >>> import jaxpn
    >>> trial = jaxpn.datasets.licorice()
    >>> result = estimate(trial, treatment="treat", treated=0, outcome="pacu90min_throatPain", event=">0")
    >>> round(result.lower, 2), round(result.interval(side="lower")[0], 2)
    (0.71, 0.53)
    """
    arguments = {name: value for name, value in locals().items() if name != "data"}
    results = estimate_each(data, [arguments.pop("outcome")], arguments)
    announce(list(dict.fromkeys(text for result in results for text in result.warnings)))
    return compare(results) if is_array(horizon) else results[0]


def estimate_each(data: Any, outcomes: Sequence[Any], arguments: dict[str, Any]) -> list[Result]:
    """`estimate` for several outcomes and horizons, which share the reading."""
    return _answered(_cohorts(data, outcomes, arguments))


def _answered(cohorts: list[Cohort]) -> list[Result]:
    jobs, results = analyse(cohorts), []
    each = with_worst_cases({cohort: own for job in jobs for cohort, own in _results(job).items()})
    for job in jobs:
        result, source = _with_groups(job, each), job.cohort.source
        if source.streamed and jax.process_count() == 1:
            result = _with_reread(result, _Reread(source, job.cohort.request))
        results.append(result)
    return results


def from_counts(
    treated: tuple[int, int],
    control: tuple[int, int],
    *,
    measure: str = "pn",
    method: str = "score",
    level: float = 0.95,
    confounding: float | None = None,
) -> Result:
    """The Tian-Pearl bounds and their intervals from a randomized trial's (events, total) in each arm.

    With `confounding`, the table is observational, and hidden bias up to that odds ratio is allowed for.

    >>> round(from_counts(treated=(42, 116), control=(22, 117)).interval(side="lower")[0], 6)
    0.248895
    """
    pairs = {"control": check_counts("control", control), "treated": check_counts("treated", treated)}
    asked = named(measure)
    estimand = allowing(asked, bias := check_confounding(confounding, asked))
    options = {
        "measure": measure,
        "method": check_method(method),
        "level": check_level(level),
        "confounding": bias,
    }
    counts = np.array([(total - events, events) for events, total in pairs.values()])
    if not estimand.has_cases(counts):
        arm = list(pairs)[estimand.x]
        raise InputError(
            f"There are no {estimand.cases}: {arm}={pairs[arm]} has nobody {('without', 'with')[estimand.y]} "
            f"the outcome, and {measure} is a share of those. Check the counts, or choose another measure."
        )
    settings = {name: list(pair) for name, pair in pairs.items()} | options | {"versions": versions()}
    result = Result._of(analyse_counts(counts, estimand, method), Origin(settings))
    announce(result.warnings)
    return result


class CrossFitted(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    risks: np.ndarray
    propensity: Any
    warnings: tuple[str, ...]


def cross_fitted(data: Any, **arguments: Any) -> CrossFitted:
    """The rows in use with their out-of-fold nuisances from one split, for `influence.one_step`."""
    check_choice("missing", arguments["missing"], ("drop", "error", "no-event"))
    arguments |= {"measure": "pns", "repeats": 1}  # pns needs no exposed case
    data = data if parquet_files(data) else as_table(data)
    (cohort,) = _cohorts(data, [arguments.pop("outcome")], arguments)
    if cohort.source.streamed or jax.process_count() > 1:
        raise InputError("one_step needs every row in one process's memory. Load them with jaxpn.read.")
    analysis = analyse([cohort])[0].analysis
    (batch,), run = cohort.batches(), analysis.run
    assert run is not None and run.risks is not None
    propensity = (run.census.rate or run.census.share) if batch.propensity is None else batch.propensity
    if run.clipping:
        propensity = run.risks[:, 2].clip(*run.clipping["limits"])
    announce(analysis.review.of_data)
    return CrossFitted(batch.x, batch.y, run.risks[:, :2], propensity, analysis.review.of_data)


def _cohorts(data: Any, outcomes: Sequence[Any], arguments: dict[str, Any]) -> list[Cohort]:
    horizons = each_horizon(arguments.get("horizon"))
    asked = [{"outcome": outcome, "horizon": horizon} for outcome in outcomes for horizon in horizons]
    requests = hosts.privately(lambda: [Request(**arguments | own) for own in asked])
    hosts.privately(lambda: as_learner(requests[0].learner))
    listed = {"outcome": list(map(str, outcomes)), "horizon": list(map(str, horizons))}
    first, *others = hosts.gather(lambda: requests[0].settings() | listed)
    for name in (name for other in others for name in first if other[name] != first[name]):
        raise InputError(f"The processes disagree on {name}=. Give every process the same arguments.")
    pairs = zip(open_sources(data, requests), requests, strict=True)
    return [Cohort(take_survey(source, request), request) for source, request in pairs]


def _result(cohort: Cohort, analysis: Analysis) -> Result:
    request, survey, source, arm, event = (
        cohort.request,
        cohort.survey,
        cohort.source,
        cohort.arm,
        cohort.event,
    )
    assert analysis.run is not None
    settings = dict(analysis.run.settings)
    if request.by is None or cohort.group is not None:  # otherwise each subgroup chooses its own
        is_dealt = request.method == "exact" and request.covariates  # even if they are all constant
        settings["repeats"] = (request.repeats or 1) if is_dealt else analysis.run.plan.repeats
    if isinstance(request.measure, Question):
        settings["question"] = tables_of(survey.outcome.estimand)
    settings |= {"data": source.identify(), "runtime": runtime(request.device), "versions": versions()}
    group = survey.subgroups.describe(cohort.group) if survey.subgroups and cohort.group is not None else None
    where = " and ".join(
        f"({own.one})" if " or " in own.one and len(survey.scope.conditions) > 1 else own.one
        for own in survey.scope.conditions
    )
    titles = tuple((name, title) for name, title in survey.titles.items() if title)
    wording = Wording(arm.one, arm.zero, cohort.event_words, group, where or None, titles)
    values = {
        "exposed": arm.summary(1),
        "control": arm.summary(0),
        "other_arms": arm.summary(OTHER),
        "event": event.summary(1),
        "non_event": event.summary(0),
        "grades": survey.outcome.listed,
        "received": survey.receipt and survey.receipt.summary(1),
        "horizon": survey.time_scale and survey.time_scale.words,
        "time": survey.time_scale and survey.time_scale.summary(),
    }
    return Result._of(
        analysis, Origin(settings, wording, values, tuple(source.table.asks.items()), source.paths)
    )


def _results(job: Job) -> dict[Cohort, Result]:
    """Of the whole, and of each subgroup that could be answered."""
    answered = [own for own in job.subgroups if not own.failure]
    # Whether a subgroup can be answered depends on its outcomes, so those that cannot belong to the family.
    family = len(job.subgroups) if job.cohort.request.simultaneous else 1
    groups = {own.cohort: replace(_result(own.cohort, own.analysis), _family=family) for own in answered}
    return {job.cohort: _result(job.cohort, job.analysis)} | groups


def _with_groups(job: Job, results: Mapping[Cohort, Result]) -> Result:
    result, subgroups = results[job.cohort], job.cohort.survey.subgroups
    if subgroups is None:
        return result
    sizes, name = job.census.groups, subgroups.names
    groups, notes = {}, []
    if unlabelled := result.n - sum(sizes.values()):
        notes.append(f"{name} is missing in {unlabelled:,} rows, which count overall but in no subgroup.")
    for value, subgroup in zip(map(subgroups.value, sizes), job.subgroups, strict=True):
        if subgroup.failure:
            notes.append(f"The subgroup {quote(value)} of {name} was left out. {subgroup.failure}")
            continue
        groups[value] = results[subgroup.cohort]
        # The overall warnings count the dropped rows already.
        own = (text for text in groups[value].warnings if text not in result.warnings and DROPPED not in text)
        notes += [f"In the subgroup {quote(value)} of {name}: {text}" for text in own]
    return replace(result, _groups=groups, warnings=(*result.warnings, *notes))


class _Reread:
    """The analysis of streamed files, run again when something is asked for that it did not keep."""

    def __init__(self, source: Source, request: Request) -> None:
        self._paths, self._checksum = list(source.paths), source.identify()["checksum"]
        self.is_text, self.is_trial = isinstance(source.stream, TextStream), not request.is_observational
        learner = request.learner if request.is_auto else as_learner(request.learner)
        self._arguments: dict[str, Any] = copy.deepcopy(vars(request) | {"learner": None}) | {
            "learner": learner
        }

    def _again(self, data: Any, **changes: Any) -> Result:
        arguments = self._arguments | changes
        cohorts = _cohorts(data, [arguments.pop("outcome")], arguments)
        if cohorts[0].source.identify()["checksum"] != self._checksum:
            names = listing(map(str, self._paths))
            raise InputError(f"{names} has changed since it was analysed. Analyse it again.")
        return _answered(cohorts)[0]

    @cached_property
    def _loaded(self) -> Result:
        return self._again(read(self._paths[0]))

    @cached_property
    def _observational(self) -> Result:
        for path in (path for path in self._paths if not path.exists()):
            raise InputError(
                f"{path} is gone, and a streamed trial's curve needs it. Analyse the data again."
            )
        return self._again(self._paths[0] if self.is_text else self._paths, confounding=1)

    def risks(self, *group: Any) -> np.ndarray:
        return (self._loaded.groups[group[0]] if group else self._loaded).predictions

    def booked(self, *group: Any) -> Analysis:
        return (self._observational.groups[group[0]] if group else self._observational)._analysis


def _with_reread(result: Result, again: _Reread, *group: Any) -> Result:
    groups = {value: _with_reread(own, again, value) for value, own in result.groups.items()}
    origin = result._origin._replace(
        risks=partial(again.risks, *group) if again.is_text else None,
        booked=partial(again.booked, *group) if again.is_trial else None,
    )
    return replace(result, _origin=origin, _groups=groups)


def announce(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
