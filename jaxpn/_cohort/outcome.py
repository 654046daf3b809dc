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
    """The coding of the outcome's columns, and the estimand over their values."""

    event: Coding
    estimand: Estimand  # over the grades alone
    words: str  # for the event; or the columns' names, if there is none
    warnings: Sequence[str]
    is_ever_missing: bool
    grades: Grades | None = None  # unless the event is all that counts
    listed: list[str] | None = None  # the grades in words, unless they are an event and its absence
    doubts: Sequence[str] = ()  # warnings that withhold the verdict

    def cells(self, request: Request) -> Cells:
        """Return what can be observed of a person, before it is known whether anyone was censored."""
        receipts = 1 if request.received is None else 2
        cells = Cells(self.estimand.cells.grades, receipts)
        if request.time is not None and request.missing != "bound":
            if request.missing == "weight" and request.covariates:
                return replace(cells, filling="hazards")  # augmented IPCW
            return replace(cells, filling="curve")  # Kaplan-Meier pseudo-values
        # A finite-sample guarantee must allow for lost outcomes, even if the sample has none.
        may_lose = self.is_ever_missing or request.time is not None or request.method == "exact"
        if not (request.keeps_missing and may_lose):
            return cells
        if request.missing == "weight":
            return replace(cells, lost=True, filling="chance")  # AIPW, for outcomes missing at random
        return replace(cells, lost=True)  # worst-case bounds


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
    event = outcome.event
    doubts = list(status.of_unnamed_event(event)) if request.event is None else []
    warnings = list(event.warnings) if event.compares else []
    # A worst case over the censored covers whatever ended their follow-up.
    if request.missing != "bound" and (values := status.possible_competing_events(event)):
        rows = event.observed.rows
        share = sum(rows[value] for value in values) / sum(rows.values())
        messages = doubts if share > status.NEGLIGIBLE_SHARE else warnings
        messages.append(status.describe_competing(event, values))
    return outcome._replace(warnings=warnings, doubts=doubts)


def _code_outcome(
    request: Request, counts: Mapping[str, ValueCounts], event_of: Callable[[str], Coding]
) -> Outcome:
    """Return the outcome as a binary event, as the values of a user's question, or as ordered grades."""
    measure = request.measure
    first_column = next(iter(counts))
    is_ever_missing = any(column_counts["missing"] for column_counts in counts.values())
    if isinstance(measure, Estimand):
        event = event_of(first_column)
        return Outcome(event, measure, event.one, event.warnings, is_ever_missing)

    def binary_coding(observed: Observed) -> Coding | None:
        """Return the column's coding as an event, or None if its values are to be grades."""
        if isinstance(measure, Question) and (request.time is not None or request.event is not None):
            return event_of(observed.name)
        if request.levels is not None and observed.truth and Scale.of(observed).starts_with_yes:
            return None
        return yes_or_no(observed)

    columns = [observed_values(name, column_counts) for name, column_counts in counts.items()]
    grades = Grades.of(columns, [binary_coding(column) for column in columns], MOST_GRADES)
    scale = grades.scales[0]
    grade_names = grades.words()
    if not isinstance(measure, Question):
        scale.require_order(measure.name)
        event = scale.beyond(measure.step) if request.event is None else event_of(first_column)
        estimand = measure.estimand(scale.holding(event))
        return Outcome(event, estimand, event.one, grades.warnings(), is_ever_missing, grades, grade_names)

    if request.levels:
        for declared_scale in grades.scales:
            declared_scale.require_rising_numbers()
    event = scale.rule or scale.beyond(1)
    estimand = estimand_of(measure, grades.arguments(isinstance(request.outcome, tuple)), grade_names)
    if scale.rule and len(columns) == 1:
        return Outcome(event, estimand, event.one, grades.warnings(), is_ever_missing, grades)
    estimand = replace(estimand, has_risks=False)  # with several values, there is no one event
    column_names = " and ".join(counts)
    return Outcome(event, estimand, column_names, grades.warnings(), is_ever_missing, grades, grade_names)
