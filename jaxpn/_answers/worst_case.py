"""Whether a verdict from the observed outcomes would hold whatever the dropped ones were.

The worst case is the analysis with `missing="bound"`, which assumes nothing about missing outcomes.
A verdict is 1 if a one-sided limit puts the measure above one half, -1 if below, and otherwise 0.
"""

from dataclasses import replace

import numpy as np

from jaxpn._answers.result import Result
from jaxpn._cohort.cohort import Cohort
from jaxpn._engine.analysis import Analysis, analyse, analyse_counts
from jaxpn._errors import InputError
from jaxpn._estimands.designs import observed_as
from jaxpn._report.phrases import VERDICT_THRESHOLD, deciding_limit, verdict
from jaxpn._report.records import Figures, WorstCase


def with_worst_cases(results: dict[Cohort, Result]) -> dict[Cohort, Result]:
    """Return the results, with a worst case added to each whose verdict rests on dropping outcomes.

    The cheapest analysis comes first: of the counts, then of the rows without covariates, and with
    covariates only if they might rescue the verdict.
    """
    verdicts = {cohort: _verdict_at_risk(result) for cohort, result in results.items()}
    at_risk = [cohort for cohort in results if verdicts[cohort]]
    worst_cases: dict[Cohort, WorstCase] = {}

    def record(analyses: dict[Cohort, Analysis], adjusted: bool) -> None:
        for cohort, analysis in analyses.items():
            if analysis.review.is_doubted:
                continue
            result = results[cohort]
            worst = replace(Result._of(analysis, result._origin), _family_size=result._family_size)
            worst_cases[cohort] = WorstCase(Figures.of(worst), adjusted)

    # With an estimated propensity the covariates remove confounding, so they cannot be left out.
    randomized = [cohort for cohort in at_risk if not cohort.request.estimates_propensity]
    of_counts = {cohort: _analyse_counts(cohort, results[cohort]._analysis) for cohort in randomized}
    record({cohort: analysis for cohort, analysis in of_counts.items() if analysis}, adjusted=False)

    remaining = [cohort for cohort in randomized if cohort not in worst_cases]
    record(_analyse_rows(remaining, adjusted=False), adjusted=False)

    worth_adjusting = [
        cohort
        for cohort in at_risk
        if cohort.columns.covariates
        and _covariates_might_rescue(results[cohort], verdicts[cohort], worst_cases.get(cohort))
    ]
    record(_analyse_rows(worth_adjusting, adjusted=True), adjusted=True)

    return results | {
        cohort: replace(results[cohort], _worst_case=worst_case) for cohort, worst_case in worst_cases.items()
    }


def _verdict_at_risk(result: Result) -> int:
    """Return the result's verdict if rows were dropped for a missing outcome, and otherwise 0."""
    analysis = result._analysis
    if not (analysis.run and analysis.run.census.dropped.get("missing outcome")):
        return 0
    if analysis.review.is_doubted or analysis.estimand.scale:  # neither states a verdict
        return 0
    return verdict(Figures.of(result))


def _covariates_might_rescue(result: Result, direction: int, unadjusted_worst: WorstCase | None) -> bool:
    """Return whether the worst case is worth analysing with covariates.

    It is if there is none without them. It also is if that one loses the verdict, `direction`, by less
    than the covariates gained in the main analysis.
    """
    if unadjusted_worst is None:
        return True

    def clearance(figures: Figures) -> float:
        """Return how far the one-sided limit lies beyond one half, on the verdict's side."""
        return direction * (deciding_limit(figures, direction) - VERDICT_THRESHOLD)

    gain = clearance(Figures.of(result)) - clearance(Figures.of(result.no_covariates))
    return -gain < clearance(unadjusted_worst.figures) <= 0


def _analyse_counts(cohort: Cohort, analysis: Analysis) -> Analysis | None:
    """Return the unadjusted worst case from the counts, or None if it takes a pass over the rows."""
    assert analysis.run is not None
    census = analysis.run.census
    columns = cohort.columns
    needs_rows = columns.time or columns.received or columns.weights or cohort.estimand.vertices
    if not census.is_simple or needs_rows or census.rate is not None:
        return None
    estimand = observed_as(cohort.survey.outcome.estimand, replace(cohort.cells, lost=True))
    counts = np.column_stack([census.counts, census.dropped_by_arm["missing outcome"]])
    return analyse_counts(counts, estimand, cohort.request.method)


def _analyse_rows(cohorts: list[Cohort], adjusted: bool) -> dict[Cohort, Analysis]:
    """Return the worst case of each cohort for which it can be found from the rows."""
    if not cohorts:
        return {}
    try:
        jobs = analyse([_keeping_missing(cohort, adjusted) for cohort in cohorts])
    except InputError:  # a dropped row may hold values that cannot be used
        return {}
    return {cohort: job.analysis for cohort, job in zip(cohorts, jobs, strict=True) if not job.failure}


def _keeping_missing(cohort: Cohort, adjusted: bool) -> Cohort:
    """Return the cohort as `missing="bound"` would select it, with no subgroups of its own."""
    request = replace(cohort.request, missing="bound", predictions=None, by=None, simultaneous=False)
    if not adjusted:
        request = replace(request, covariates=(), categorical=())
    survey = cohort.survey._replace(subgroups=None) if cohort.group is None else cohort.survey
    return Cohort(survey, request, cohort.group)
