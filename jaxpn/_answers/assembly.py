"""Results made from finished analyses of rows, with their settings, wording and subgroups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxpn._answers.result import Origin, Result
from jaxpn._checks.cautions import DROPPED
from jaxpn._coding.coding import OTHER
from jaxpn._cohort.cohort import Cohort
from jaxpn._engine.analysis import Analysis, Job
from jaxpn._estimands.question import Question, tables_of
from jaxpn._report.records import Wording
from jaxpn._runtime.settings import runtime, versions
from jaxpn._table.spelling import quote


def results_of_job(job: Job) -> dict[Cohort, Result]:
    """Return the result of the whole cohort, and of each subgroup that could be answered."""
    # Whether a subgroup can be answered depends on its outcomes, so those that cannot belong to the family.
    family_size = len(job.subgroups) if job.cohort.request.simultaneous else 1
    of_subgroups = {
        subgroup.cohort: replace(_result(subgroup.cohort, subgroup.analysis), _family_size=family_size)
        for subgroup in job.subgroups
        if not subgroup.failure
    }
    return {job.cohort: _result(job.cohort, job.analysis)} | of_subgroups


def with_subgroups(job: Job, results: Mapping[Cohort, Result]) -> Result:
    """Return the whole cohort's result, holding its subgroups' results and their further warnings."""
    overall = results[job.cohort]
    subgroups = job.cohort.survey.subgroups
    if subgroups is None:
        return overall

    sizes = job.census.groups
    name = subgroups.names
    messages = []
    unlabelled = overall.n - sum(sizes.values())
    if unlabelled:
        messages.append(f"{name} is missing in {unlabelled:,} rows, which count overall but in no subgroup.")

    groups = {}
    for value, subgroup in zip(map(subgroups.value, sizes), job.subgroups, strict=True):
        if subgroup.failure:
            messages.append(f"The subgroup {quote(value)} of {name} was left out. {subgroup.failure}")
            continue
        groups[value] = results[subgroup.cohort]
        for warning in groups[value].warnings:
            # The overall warnings count the dropped rows already.
            if warning not in overall.warnings and DROPPED not in warning:
                messages.append(f"In the subgroup {quote(value)} of {name}: {warning}")
    return replace(overall, _groups=groups, warnings=(*overall.warnings, *messages))


def _result(cohort: Cohort, analysis: Analysis) -> Result:
    origin = Origin(
        settings=_settings(cohort, analysis),
        wording=_wording(cohort),
        values=_coded_values(cohort),
        asks=tuple(cohort.source.table.asks.items()),
        inputs=cohort.source.paths,
    )
    return Result._of(analysis, origin)


def _settings(cohort: Cohort, analysis: Analysis) -> dict[str, Any]:
    """Return what reproduces the analysis: its arguments, and the identity of the data and the software."""
    assert analysis.run is not None
    request = cohort.request
    settings = dict(analysis.run.settings)
    if request.by is None or cohort.group is not None:  # otherwise each subgroup chooses its repeats
        # The exact method splits the rows sequentially if covariates are given, even if all are constant.
        is_sequential = request.method == "exact" and request.covariates
        settings["repeats"] = (request.repeats or 1) if is_sequential else analysis.run.plan.repeats
    if isinstance(request.measure, Question):
        settings["question"] = tables_of(cohort.survey.outcome.estimand)
    settings["data"] = cohort.source.identify()
    settings["runtime"] = runtime(request.device)
    settings["versions"] = versions()
    return settings


def _wording(cohort: Cohort) -> Wording:
    """Return the arms, the event, the subgroup and the rows in use, in the user's names and values."""
    survey = cohort.survey
    group = None
    if survey.subgroups and cohort.group is not None:
        group = survey.subgroups.describe(cohort.group)

    conditions = [condition.one for condition in survey.scope.conditions]
    if len(conditions) > 1:
        conditions = [f"({condition})" if " or " in condition else condition for condition in conditions]
    return Wording(
        treated=cohort.arm.one,
        control=cohort.arm.zero,
        event=cohort.event_words,
        group=group,
        where=" and ".join(conditions) or None,
        titles=tuple((name, title) for name, title in survey.titles.items() if title),
    )


def _coded_values(cohort: Cohort) -> dict[str, Any]:
    """Return which values in the data stand for each arm and outcome, as `diagnostics["values"]`."""
    survey = cohort.survey
    return {
        "exposed": cohort.arm.summary(1),
        "control": cohort.arm.summary(0),
        "other_arms": cohort.arm.summary(OTHER),
        "event": cohort.event.summary(1),
        "non_event": cohort.event.summary(0),
        "grades": survey.outcome.listed,
        "received": survey.receipt and survey.receipt.summary(1),
        "horizon": survey.time_scale and survey.time_scale.words,
        "time": survey.time_scale and survey.time_scale.summary(),
    }
