"""How the outcome's columns are coded for a measure, and the estimand that their values make of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxpn._coding import status
from jaxpn._coding.coding import Coding, observed_values, yes_or_no
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.grades import Grades, Scale
from jaxpn._coding.matching import Observed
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
    doubts: Sequence[str] = ()  # warnings that withhold the verdict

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
    request: Request, counts: Mapping[str, ValueCounts], event_of: Callable[[str, ValueCounts], Coding]
) -> Outcome:
    """Return the outcome's coding, from the `counts` of its columns."""
    outcome = _code_outcome(request, counts, lambda name: event_of(name, counts[name]))
    # Warnings that a value may be a slip do not fit values that are declared, or that mean censoring.
    if request.time is not None:
        return _as_status(outcome, request)
    if isinstance(request.levels, list) or set(request.levels or ()) == set(counts):
        outcome = outcome._replace(warnings=())
    event = outcome.event
    doubts = list(status.of_untimed_censoring(event))
    if doubts:
        outcome = outcome._replace(warnings=())
    if request.event is None:
        doubts += status.of_unnamed_event(event)
    doubts += status.of_case_status(event)
    return outcome._replace(doubts=doubts)


def _as_status(outcome: Outcome, request: Request) -> Outcome:
    """Return the outcome with the warnings and doubts that suit the status of a time to an event."""
    event, observed = outcome.event, outcome.event.observed
    doubts = list(status.of_unnamed_event(event)) if request.event is None else []
    warnings = list(event.warnings) if event.compares else []
    # A worst case over the censored covers whatever ended their follow-up.
    if request.missing != "bound" and (values := status.possible_competing_events(event)):
        share = sum(observed.rows[value] for value in values) / sum(observed.rows.values())
        (doubts if share > status.NEGLIGIBLE_SHARE else warnings).append(
            status.describe_competing(event, values)
        )
    return outcome._replace(warnings=warnings, doubts=doubts)


def _code_outcome(
    request: Request, counts: Mapping[str, ValueCounts], event_of: Callable[[str], Coding]
) -> Outcome:
    measure, first = request.measure, next(iter(counts))
    is_ever_missing = any(own["missing"] for own in counts.values())
    if isinstance(measure, Estimand):
        event = event_of(first)
        return Outcome(event, measure, event.one, event.warnings, is_ever_missing)

    def binary_coding(observed: Observed) -> Coding | None:
        if isinstance(measure, Question) and (request.time is not None or request.event is not None):
            return event_of(observed.name)
        if request.levels is not None and observed.truth and Scale.of(observed).starts_with_yes:
            return None
        return yes_or_no(observed)

    columns = [observed_values(*pair) for pair in counts.items()]
    grades = Grades.of(columns, list(map(binary_coding, columns)), MOST_GRADES)
    scale, listed = grades.scales[0], grades.words()
    if isinstance(measure, Question):
        for declared in grades.scales if request.levels else ():
            declared.require_rising_numbers()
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
