"""Values that a rule would count, although they may record something else, or nothing at all."""

import difflib
import re
from collections.abc import Iterator
from itertools import islice

from jaxpn._coding.matching import Observed
from jaxpn._coding.scales import far_values
from jaxpn._coding.selection import Selection
from jaxpn._table.spelling import Value, flag, fold, listing, quote

_MAX_WARNINGS = 5
# For graded outcomes, in which one more value is no sign of anything.
_UNKNOWN_WORD = re.compile(
    r"[-?–—]+|#.+|unk|n/?[dke]|ltfu|tbd|pending|withdr[ae]wn?|drop(ped)?[- ]?out|don'?t know|no (data|answer)"
    r"|not (known|done|assessed|recorded|available|applicable|evaluable|reported)"
    r"|.*\b(unknown|missing|refused|lost to follow)\b.*"
)


def of_outcome(observed: Observed, named: set[Value], events: set[Value], by_name: bool) -> list[str]:
    """A warning for each value that nobody named, and that does not belong with the others."""
    if len(observed.rows) + bool(observed.counts["missing"]) < 3:  # a blank may be the other answer
        return []
    words = {value: fold(observed.spell(value)) for value in observed.rows if value not in named}
    targets = [fold(observed.spell(value)) for value in named if isinstance(value, str)]
    third = _third_values(observed, named) if by_name else set()
    odd = third | _far(observed)

    def is_slip(value: Value) -> bool:
        # "Grade 2" is close to "grade 3", and "non-responder" to "responder", but neither is a slip.
        alike = [target for target in targets if _digits(target) == _digits(words[value])]
        return observed.rows[value] <= 3 and bool(difflib.get_close_matches(words[value], alike, cutoff=0.75))

    doubtful = (v for v, word in words.items() if v in odd or _UNKNOWN_WORD.fullmatch(word) or is_slip(v))
    return [
        _counted(
            observed, value, f"counts as {'an event' if value in events else 'a non-event'}", value in third
        )
        for value in islice(doubtful, _MAX_WARNINGS)
    ]


def of_grades(observed: Observed) -> list[str]:
    unknown = {value for value in observed.rows if _UNKNOWN_WORD.fullmatch(fold(observed.spell(value)))}
    return [
        _counted(observed, value, "counts as a grade")
        for value in observed.rows
        if value in unknown | _far(observed)
    ]


def _third_values(observed: Observed, named: set[Value]) -> set[Value]:
    """What is left of an outcome that looks binary, beside the named value and its opposite."""
    rest = {value: rows for value, rows in observed.rows.items() if value not in named}
    if answers := observed.answers():
        return set(rest) - set(answers)
    if len(rest) < 2 or len(named) > 1:
        return set()
    usual = max(rest, key=rest.__getitem__)
    if not observed.words and not observed.labels:
        pair = {0, 1} if 0 in observed.rows else {1, 2}
        is_scale = len(rest) > 2 and set(range(min(pair), min(pair) + 4)) <= set(observed.rows)
        return (
            set(rest) - pair if named <= pair - {0} and pair <= set(observed.rows) and not is_scale else set()
        )
    spellings = [observed.spell(value) for value in observed.rows]
    is_numbered = len(set(map(_digits, spellings))) == len(spellings)
    is_binary = len(rest) == 2 or 2 * rest[usual] > sum(rest.values()) + rest[usual] / 2
    return set(rest) - {usual} if is_binary and not is_numbered else set()


def of_far_values(observed: Observed, among: set[Value], fate: str) -> list[str]:
    far = sorted(_far(observed) & among)[:_MAX_WARNINGS]
    return [_counted(observed, value, fate) for value in far]


def _far(observed: Observed) -> set[Value]:
    numbers = observed.counts["numbers"]
    if len(numbers) == 2 and numbers[0][0] == 1 and observed.counts["missing"]:  # a ticked box, or a blank
        numbers = [[0, observed.counts["missing"]], *numbers]
    far = far_values([value for value, _ in numbers], [rows for _, rows in numbers])
    return {value for value in far if value not in observed.labels}  # its label says what it is


def _digits(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", text))


def _counted(observed: Observed, value: Value, fate: str, is_third: bool = False) -> str:
    rows = observed.rows[value]
    doubt = "is a third value where two were expected" if is_third else "stands apart from the others"
    return (
        f"{observed.name} = {quote(observed.spell(value))} {fate} in {rows:,} row{'s' * (rows != 1)}, but "
        f"{doubt}. If it is a slip, correct it. If it means unknown, declare it missing with {flag('na')}."
    )


def of_other_arms(observed: Observed, compared: set[Value]) -> Iterator[str]:
    def letters(value: Value) -> str:
        return re.sub(r"[\s.,;:_'\"]", "", fold(observed.spell(value)))

    arms = {letters(value): value for value in compared if isinstance(value, str)}
    for value in observed.words:
        if value not in compared and letters(value) in arms:
            yield (
                f"{observed.name} = {quote(observed.spell(value))} was left out as another arm, although it "
                f"is spelled almost like {quote(observed.spell(arms[letters(value)]))}. If they are one arm, "
                "name both."
            )


def of_undecided(observed: Observed, chosen: Selection, rule: str) -> Iterator[str]:
    if chosen.undecided:
        yield (
            f"{rule} cannot be decided for {observed.inventory(chosen.undecided)}, and was taken not to hold "
            f"there. Name those for which it holds too, or declare them missing with {flag('na')}."
        )


def of_labelled_codes(observed: Observed, held: set[Value], rule: str) -> Iterator[str]:
    """Labelled codes need not be in order of size."""
    if hits := [code for code in observed.rows if code in observed.labels and code in held]:
        shown = listing(f"{code} = {quote(observed.labels[code])}" for code in hits)
        yield f"{rule} compares codes, and holds for these: {shown}."


def of_one_sided(observed: Observed, held: set[Value], rule: str) -> Iterator[str]:
    if len(observed.rows) > 2 and len(held) in (0, len(observed.rows)):
        yield f"{rule} holds in {'every' if held else 'no'} row. Check its units. {observed.extent()}"
