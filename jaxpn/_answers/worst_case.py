"""Whether a verdict from the seen outcomes would hold whatever the dropped ones were."""

from collections.abc import Callable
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


def with_worst_case(result: Result, cohort: Cohort) -> Result:
    """The answer of missing="bound": first without covariates, and with them only if they might rescue it."""
    run = result._analysis.run
    if not (run and run.census.dropped.get("missing outcome")) or cohort.estimand.scale:
        return result
    if result._analysis.review.is_doubted or not (side := verdict(Figures.of(result))):
        return result

    def limit(own: Figures) -> float:
        """How far past one half, toward the verdict."""
        return side * (own.one_sided[side < 0] - 0.5)

    def attempt(work: Callable[[], Analysis | None], adjusted: bool) -> WorstCase | None:
        with suppress(InputError):  # a dropped row may hold values that cannot be used
            if (analysis := work()) is not None:
                worst = replace(Result._of(analysis, result._origin), _family=result._family)
                return WorstCase(Figures.of(worst), adjusted)
        return None

    worst = None
    if not cohort.request.estimates_propensity:
        worst = attempt(lambda: _of_table(cohort, result._analysis) or _of_rows(cohort, False), False)
    gain = limit(Figures.of(result)) - limit(Figures.of(result.no_covariates))
    if cohort.columns.covariates and (worst is None or -gain < limit(worst.figures) <= 0):
        worst = attempt(lambda: _of_rows(cohort, True), True) or worst
    return replace(result, _worst_case=worst)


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


def _of_rows(cohort: Cohort, adjusted: bool) -> Analysis | None:
    request = replace(cohort.request, missing="bound", predictions=None, by=None, simultaneous=False)
    request = request if adjusted else replace(request, covariates=(), categorical=())
    survey = cohort.survey._replace(subgroups=None) if cohort.group is None else cohort.survey
    (job,) = analyse([Cohort(survey, request, cohort.group)])
    return None if job.failure else job.analysis
