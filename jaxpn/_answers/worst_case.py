"""Whether a verdict from the seen outcomes would hold whatever the dropped ones were."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxpn._answers.result import Result
from jaxpn._cohort.cohort import Cohort
from jaxpn._engine.analysis import Analysis, analyse, analyse_counts
from jaxpn._errors import InputError
from jaxpn._estimands.designs import observed_as
from jaxpn._report.phrases import verdict
from jaxpn._report.records import Figures, WorstCase


def with_worst_cases(results: dict[Cohort, Result]) -> dict[Cohort, Result]:
    """By missing="bound": first without covariates, and with them only if they might rescue the verdict."""
    sides = {cohort: side for cohort, result in results.items() if (side := _verdict_at_risk(result))}
    found: dict[Cohort, WorstCase] = {}

    def keep(analyses: dict[Cohort, Analysis], adjusted: bool) -> None:
        for cohort, analysis in analyses.items():
            if analysis.review.is_doubted:
                continue
            worst = replace(Result._of(analysis, results[cohort]._origin), _family=results[cohort]._family)
            found[cohort] = WorstCase(Figures.of(worst), adjusted)

    def may_be_rescued(cohort: Cohort) -> bool:
        if cohort not in found:
            return True
        result, side = results[cohort], sides[cohort]
        each = Figures.of(result), Figures.of(result.no_covariates), found[cohort].figures
        adjusted, plain, worst = (side * (own.one_sided[side < 0] - 0.5) for own in each)
        return plain - adjusted < worst <= 0

    randomized = [cohort for cohort in sides if not cohort.request.estimates_propensity]
    keep({own: table for own in randomized if (table := _of_table(own, results[own]._analysis))}, False)
    keep(_of_rows([own for own in randomized if own not in found], False), False)
    keep(_of_rows([own for own in sides if own.columns.covariates and may_be_rescued(own)], True), True)
    return results | {cohort: replace(results[cohort], _worst_case=own) for cohort, own in found.items()}


def _verdict_at_risk(result: Result) -> int:
    analysis = result._analysis
    if not (analysis.run and analysis.run.census.dropped.get("missing outcome")):
        return 0
    return 0 if analysis.review.is_doubted or analysis.estimand.scale else verdict(Figures.of(result))


def _of_table(cohort: Cohort, analysis: Analysis) -> Analysis | None:
    """Where the counts are enough, which spares a pass over the data."""
    assert analysis.run is not None
    census, columns = analysis.run.census, cohort.columns
    is_plain = not (columns.time or columns.received or columns.weights or cohort.estimand.vertices)
    if not (census.is_simple and is_plain and census.rate is None):
        return None
    estimand = observed_as(cohort.survey.outcome.estimand, replace(cohort.cells, lost=True))
    counts = np.column_stack([census.counts, census.dropped_by_arm["missing outcome"]])
    return analyse_counts(counts, estimand, cohort.request.method)


def _of_rows(cohorts: list[Cohort], adjusted: bool) -> dict[Cohort, Analysis]:
    def bounding(cohort: Cohort) -> Cohort:
        request = replace(cohort.request, missing="bound", predictions=None, by=None, simultaneous=False)
        request = request if adjusted else replace(request, covariates=(), categorical=())
        survey = cohort.survey._replace(subgroups=None) if cohort.group is None else cohort.survey
        return Cohort(survey, request, cohort.group)

    with suppress(InputError):  # a dropped row may hold values that cannot be used
        jobs = analyse(list(map(bounding, cohorts))) if cohorts else []
        return {cohort: job.analysis for cohort, job in zip(cohorts, jobs, strict=True) if not job.failure}
    return {}
