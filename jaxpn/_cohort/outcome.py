"""How the outcome's columns are coded for a measure, and the estimand that their values make of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxpn._coding.coding import Coding, observed_values, yes_or_no
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.grades import Grades
from jaxpn._cohort.request import Request
from jaxpn._estimands.cells import MOST_GRADES, Cells
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.question import Question, estimand_of


class Outcome(NamedTuple):
    event: Coding
    estimand: Estimand  # over the grades alone
    words: str  # for the event; or the columns' names, if there is none
    warnings: Sequence[str]
    is_ever_missing: bool
    grades: Grades | None = None  # unless the event is all that counts
    listed: list[str] | None = None  # the grades in words, unless they are an event and its absence

    def cells(self, request: Request) -> Cells:
        """Before it is known whether anyone was censored."""
        cells = Cells(self.estimand.cells.grades, 1 + (request.received is not None))
        if request.time is not None and request.missing != "bound":
            return replace(
                cells, filling="hazards" if request.missing == "weight" and request.covariates else "curve"
            )
        # A proof must allow for lost outcomes, even if the sample has none.
        may_lose = self.is_ever_missing or request.time is not None or request.method == "exact"
        if request.keeps_missing and may_lose:
            return replace(cells, lost=True, filling="chance" if request.missing == "weight" else None)
        return cells


def code_outcome(
    request: Request, counts: Mapping[str, ValueCounts], event_of: Callable[[str], Coding]
) -> Outcome:
    """`counts` are those of the outcome's columns."""
    measure, first = request.measure, next(iter(counts))
    is_ever_missing = any(own["missing"] for own in counts.values())
    if isinstance(measure, Estimand):
        event = event_of(first)
        return Outcome(event, measure, event.one, event.warnings, is_ever_missing)

    columns = [observed_values(*pair) for pair in counts.items()]
    is_cut = isinstance(measure, Question) and (request.time is not None or request.event is not None)
    grades = Grades.of(
        columns, [event_of(own.name) if is_cut else yes_or_no(own) for own in columns], MOST_GRADES
    )
    scale, listed = grades.scales[0], grades.words()
    if isinstance(measure, Question):
        event = scale.rule or scale.beyond(1)
        estimand = estimand_of(measure, grades.arguments(isinstance(request.outcome, tuple)), listed)
        if scale.rule and len(columns) == 1:
            return Outcome(event, estimand, event.one, grades.warnings(), is_ever_missing, grades)
        words, estimand = " and ".join(counts), replace(estimand, has_risks=False)
        return Outcome(event, estimand, words, grades.warnings(), is_ever_missing, grades, listed)
    scale.require_order(measure.name)
    event = scale.beyond(measure.step) if request.event is None else event_of(first)
    estimand = measure.estimand(scale.holding(event))
    return Outcome(event, estimand, event.one, grades.warnings(), is_ever_missing, grades, listed)
