"""What the name and the values of an outcome say about censoring, competing events and sampling."""

import re
from collections.abc import Iterator

from jaxpn._coding.coding import Coding
from jaxpn._coding.matching import Observed
from jaxpn._table.spelling import Value, flag, fold, quote

_CENSORING = re.compile(r"cnsr|(?<!li)[cz]ens(or|ur|ier|(?![a-z]))")
_END_OF_FOLLOW_UP = re.compile(
    r"0|n|no|none|false|lost|.*\b(alive|living|surviv\w+|free|no event|lost to|ltfu|withdr\w+"
    r"|drop(ped)? ?out|[ei]m?migrat\w+|moved|ongoing|still|[io]n study"
    r"|completed|end of|ended|cut[- ]?off|administrative)\b.*"
)
_DEATH = r"(?<![a-z])(deaths?|dead|died|deceased|dth[a-z]*|mortality|fatal|competing)(?![a-z])"
_NO_DEATH = re.compile(rf"\b(no|not|non|never|without|free of|free from) (\w+ n?or )?{_DEATH}|{_DEATH} free")
_CASE_STATUS = re.compile(r"(is ?)?case( ?status)?|cc( ?status)?|caco|.*case ?(or )?(control|ctrl).*")

NEGLIGIBLE_SHARE = 0.01  # of people; so few, if miscounted, move a risk by about a hundredth of itself
COMPETING_REMEDY = (
    "A competing event, which rules the event out, is not supported: taken for censoring, it inflates the "
    'risks. Use missing="bound", which allows for it, or make it part of the event and ask about either.'
)
CASE_CONTROL_REMEDY = (
    "Case-control data are not supported: their risks are set by the sampling. Give the study's odds ratio "
    'to from_ratio (jaxpn ratio), with kind="odds" and a baseline risk.'
)


def spaced(name: str) -> str:
    """Return a name in lower case, with spaces between its words."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_./-]", " ", name))


def speaks_of_censoring(text: str) -> bool:
    return bool(_CENSORING.search(spaced(text)))


def speaks_of_death(text: str) -> bool:
    """Return whether a text says that someone died, as "non-CV death" does and "not dead" does not."""
    return bool(re.search(_DEATH, _NO_DEATH.sub("", spaced(text))))


def is_censoring_flag(observed: Observed) -> bool:
    return speaks_of_censoring(observed.name) or speaks_of_censoring(observed.counts["title"])


def of_unnamed_event(event: Coding) -> Iterator[str]:
    """Yield a doubt if 1 was taken for the event although the column may flag the censored instead."""
    observed = event.observed
    if is_censoring_flag(observed) or any(speaks_of_censoring(observed.spell(v)) for v in event.counted(1)):
        yield (
            f"The name or a label of {quote(observed.name)} speaks of censoring, yet {event.one} was taken "
            "for the event. If that marks the censored, as in CDISC's CNSR, the event is 0. Look up the "
            f"coding, and name the event with {flag('event')}."
        )


def of_untimed_censoring(event: Coding) -> Iterator[str]:
    """Yield a doubt if some are said to be censored, in an analysis that has no times."""
    observed = event.observed
    if censored := [value for value in event.counted(0) if speaks_of_censoring(observed.spell(value))]:
        yield (
            f"{quote(observed.name)} has {observed.inventory(censored)}, counted as not having the event. "
            "Unless all were followed for equally long, that understates the risks, and to leave them out "
            f"overstates them. Give {flag('time')} and {flag('horizon')}."
        )


def possible_competing_events(event: Coding) -> list[Value]:
    """Return the values of a status that were taken for censoring, and may be other events.

    Those are the values that speak of death and, if there are several, all that do not read as censoring.
    """
    observed = event.observed
    others = [value for value in event.counted(0) if observed.rows[value]]
    # CDISC numbers the reasons for censoring from 1 up.
    are_reasons = is_censoring_flag(observed) and event.counted(1) == [0]

    def may_compete(value: Value) -> bool:
        text = observed.spell(value)
        if speaks_of_death(text):
            return True
        is_censoring = speaks_of_censoring(text) or _END_OF_FOLLOW_UP.fullmatch(spaced(text))
        return len(others) > 1 and not (is_censoring or are_reasons)

    return [value for value in others if may_compete(value)]


def describe_competing(event: Coding, values: list[Value]) -> str:
    return (
        f"Rows in which {quote(event.name)} is {event.observed.inventory(values)} were counted as censored. "
        f"{COMPETING_REMEDY} Only a value that merely ends follow-up may be recoded as 'censored'; correct "
        "one that is a slip."
    )


def of_case_status(event: Coding) -> Iterator[str]:
    """Yield a doubt if the outcome is named or labelled as in a case-control study."""
    observed = event.observed
    has_controls = any(re.fullmatch("controls?|ctrl", fold(observed.spell(v))) for v in observed.rows)
    is_named_so = any(
        _CASE_STATUS.fullmatch(spaced(text)) for text in (observed.name, observed.counts["title"])
    )
    if has_controls or is_named_so:
        yield (
            f"The outcome {quote(observed.name)} reads as if people were sampled as cases and controls. "
            f"{CASE_CONTROL_REMEDY} Only if they were enrolled whatever their outcome, rename the "
            f"{'values' if has_controls else 'column'}."
        )
