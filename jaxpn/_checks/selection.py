"""Signs that the rows in use were chosen by their outcome: by the study, by `where=`, or by the weights."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._coding.status import NEGLIGIBLE_SHARE, spaced
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._errors import InputError
from jaxpn._table.spelling import quote

_SET_NAME = re.compile(r"(match\w*|set|pair|stratum|strata|risk ?set)( ?(id|no|number|set))?")
_FEWEST_SETS = 12  # by chance, all have exactly one case in at most 1 of 4,096 studies
_MOST_WEIGHT_OF_FEW = 0.9  # that those with one outcome may hold, if they are under a third of the rows


def of_selection(cohort: Cohort, census: Census) -> Iterator[Finding]:
    yield from _of_conditions(cohort, census)
    if cohort.columns.weights is not None:
        yield from _of_weights(cohort, census)
    if cohort.columns.time is None and not cohort.survey.outcome.doubts:
        yield from _of_matched_sets(cohort)


def _of_conditions(cohort: Cohort, census: Census) -> Iterator[Finding]:
    for condition in cohort.survey.scope.conditions:
        left_out = sum(census.dropped_by_arm.get(f"not {condition.one}", []))
        is_outcome = condition.name in (*cohort.columns.outcomes, cohort.columns.time)
        if is_outcome and left_out > NEGLIGIBLE_SHARE * census.n:
            yield found("doubt", "selected outcome", condition=condition.one, rows=left_out)


def _of_weights(cohort: Cohort, census: Census) -> Iterator[Finding]:
    """Yield a doubt if the weights are an amount that comes with the event, as revenue does with a sale."""
    if not cohort.estimand.has_risks:
        return
    people, mass = (cohort.estimand.by_event(table).sum(0) for table in (census.counts, census.mass))
    weightless = census.dropped.get("zero weight", 0)
    is_rare = people[1] < (people.sum() + weightless) / 3
    if (weightless and not people[0]) or (is_rare and mass[1] > _MOST_WEIGHT_OF_FEW * mass.sum()):
        yield found("doubt", "outcome as weight", name=quote(cohort.columns.weights))


def _of_matched_sets(cohort: Cohort) -> Iterator[Finding]:
    """Yield a doubt if a column groups the rows into sets of one case and its controls."""
    columns, names = cohort.columns, cohort.source.table.names
    unused = [name for name in names if _SET_NAME.fullmatch(spaced(name)) and names.count(name) == 1]
    candidates = list(dict.fromkeys(filter(None, [*columns.strata, columns.cluster, *unused])))
    batch = cohort.glimpse(unused) if candidates else None
    if batch is None or batch.frequency is not None:
        return
    for name in candidates:
        with suppress(InputError):  # a bad value in an unused column harms no answer
            codes = batch.table.column(name).factorize()[0] + 1
            sizes = np.bincount(codes)[1:]
            cases = np.bincount(codes, cohort.estimand.has_event(batch.y))[1:][sizes > 1]
            if len(cases) >= _FEWEST_SETS and np.mean(cases == 1) > 0.95:
                yield found("doubt", "matched sets", name=quote(name))
                return
