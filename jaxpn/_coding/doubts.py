"""Warnings of values that a rule would count, although they may record something else, or nothing at all.

Each `of_...` function returns a list of warnings for the user, which is empty if all is well.
"""

import difflib
import re
from itertools import islice

from jaxpn._coding.matching import Observed, row_count
from jaxpn._coding.scales import far_values
from jaxpn._coding.selection import Selection
from jaxpn._table.spelling import Value, flag, fold, listing, quote

_MAX_WARNINGS = 5  # of one kind for one column; more would bury the others
# A value is taken for a misspelling if it is this rare, and this similar by difflib's ratio to a named value.
_MAX_MISSPELLED_ROWS = 3
_MISSPELLING_SIMILARITY = 0.75
_SHORTEST_SCALE = 4  # so many consecutive numbers are grades, not a binary outcome with stray codes
# These are needed for graded outcomes, in which one more value is no sign of anything.
_WORDS_FOR_UNKNOWN = re.compile(
    r"[-?–—]+|#.+|unk|n/?[dke]|ltfu|tbd|pending|withdr[ae]wn?|drop(ped)?[- ]?out|don'?t know|no (data|answer)"
    r"|not (known|done|assessed|recorded|available|applicable|evaluable|reported)"
    r"|.*\b(unknown|missing|refused|lost to follow)\b.*"
)


def of_outcome(observed: Observed, named: set[Value], events: set[Value], by_name: bool) -> list[str]:
    """Return a warning for each value of an outcome that nobody named, and that does not fit the others.

    `named` are the values that the user mentioned, and `events` those that count as the event. `by_name` says
    that the event was named and not given by a comparison, so that the outcome may be meant as binary.
    """
    # Two answers are what is expected, and a blank may be one of them.
    answer_count = len(observed.rows) + (1 if observed.counts["missing"] else 0)
    if answer_count <= 2:
        return []
    named_words = [_folded_spelling(observed, value) for value in named if isinstance(value, str)]
    third_values = _third_values(observed, named) if by_name else set()
    far_numbers = _far_numbers(observed)

    def is_doubtful(value: Value) -> bool:
        if value in named:
            return False
        if value in third_values or value in far_numbers or _means_unknown(observed, value):
            return True
        return _is_misspelling(observed, value, named_words)

    warnings = []
    for value in islice(filter(is_doubtful, observed.rows), _MAX_WARNINGS):
        fate = "counts as an event" if value in events else "counts as a non-event"
        warnings.append(_odd_value_warning(observed, value, fate, is_third=value in third_values))
    return warnings


def of_grades(observed: Observed) -> list[str]:
    """Return a warning for each grade that is a word for "unknown", or a number far from the others."""
    far_numbers = _far_numbers(observed)
    return [
        _odd_value_warning(observed, value, "counts as a grade")
        for value in observed.rows
        if value in far_numbers or _means_unknown(observed, value)
    ]


def of_far_values(observed: Observed, among: set[Value], fate: str) -> list[str]:
    """Return warnings of the numbers in `among` that lie far from the others. `fate` says how they count."""
    far_numbers = sorted(_far_numbers(observed) & among)
    return [_odd_value_warning(observed, value, fate) for value in far_numbers[:_MAX_WARNINGS]]


def of_other_arms(observed: Observed, compared: set[Value]) -> list[str]:
    """Return a warning for each arm left out that differs from a compared arm only in punctuation or case."""

    def letters(value: Value) -> str:
        return re.sub(r"[\s.,;:_'\"]", "", _folded_spelling(observed, value))

    arm_by_letters = {letters(value): value for value in compared if isinstance(value, str)}
    warnings = []
    for word in observed.words:
        if word in compared:
            continue
        lookalike = arm_by_letters.get(letters(word))
        if lookalike is not None:
            warnings.append(
                f"{observed.name} = {quote(observed.spell(word))} was left out as another arm, although it "
                f"is spelled almost like {quote(observed.spell(lookalike))}. If they are one arm, name both."
            )
    return warnings


def of_undecided(observed: Observed, chosen: Selection, rule: str) -> list[str]:
    """Return a warning if a comparison was taken not to hold for texts that it cannot decide."""
    if not chosen.undecided:
        return []
    return [
        f"{rule} cannot be decided for {observed.inventory(chosen.undecided)}, and was taken not to hold "
        f"there. Name those for which it holds too, or declare them missing with {flag('na')}."
    ]


def of_labelled_codes(observed: Observed, held: set[Value], rule: str) -> list[str]:
    """Return a warning if a comparison holds for labelled codes, which need not be in order of size."""
    codes = [code for code in observed.rows if code in observed.labels and code in held]
    if not codes:
        return []
    shown = listing(f"{code} = {quote(observed.labels[code])}" for code in codes)
    return [f"{rule} compares codes, and holds for these: {shown}."]


def of_one_sided(observed: Observed, held: set[Value], rule: str) -> list[str]:
    """Return a warning if a comparison holds for all or none of more than two values."""
    is_one_sided = len(held) in (0, len(observed.rows))
    if len(observed.rows) <= 2 or not is_one_sided:
        return []
    return [f"{rule} holds in {'every' if held else 'no'} row. Check its units. {observed.extent()}"]


def _third_values(observed: Observed, named: set[Value]) -> set[Value]:
    """Return what is left of an outcome that looks binary, beside the named value and its opposite."""
    unnamed_rows = {value: rows for value, rows in observed.rows.items() if value not in named}
    if answers := observed.answers():
        return set(unnamed_rows) - set(answers)
    if len(unnamed_rows) < 2 or len(named) > 1:
        return set()
    if observed.words or observed.labels:
        return _third_words(observed, unnamed_rows)
    return _third_numbers(set(observed.rows), named)


def _third_numbers(values: set[Value], named: set[Value]) -> set[Value]:
    """Return the further numbers of a column that is coded 0/1 or 1/2, unless they continue a scale."""
    lowest = 0 if 0 in values else 1
    binary_codes = {lowest, lowest + 1}
    unnamed = values - named
    looks_binary = binary_codes <= values and named <= binary_codes - {0}
    is_scale = len(unnamed) > 2 and set(range(lowest, lowest + _SHORTEST_SCALE)) <= values
    return unnamed - binary_codes if looks_binary and not is_scale else set()


def _third_words(observed: Observed, unnamed_rows: dict[Value, int]) -> set[Value]:
    """Return the unnamed words but the commonest, if that looks like the one opposite of the event.

    It does if there are only two, or if it has over two thirds of their rows, unless the values are numbered,
    as grades are.
    """
    commonest = max(unnamed_rows, key=lambda value: unnamed_rows[value])
    dominates = 3 * unnamed_rows[commonest] > 2 * sum(unnamed_rows.values())
    looks_binary = len(unnamed_rows) == 2 or dominates
    numberings = {_numbers_in(observed.spell(value)) for value in observed.rows}
    is_numbered = len(numberings) == len(observed.rows)
    return set(unnamed_rows) - {commonest} if looks_binary and not is_numbered else set()


def _far_numbers(observed: Observed) -> set[Value]:
    """Return the numbers that lie far from the others, but for those whose label says what they are."""
    values = [value for value, _ in observed.counts["numbers"]]
    rows = [count for _, count in observed.counts["numbers"]]
    blank_rows = observed.counts["missing"]
    if len(values) == 2 and values[0] == 1 and blank_rows:
        # 1 may be a ticked box, and then the blanks stand for 0.
        values = [0, *values]
        rows = [blank_rows, *rows]
    return {value for value in far_values(values, rows) if value not in observed.labels}


def _means_unknown(observed: Observed, value: Value) -> bool:
    return bool(_WORDS_FOR_UNKNOWN.fullmatch(_folded_spelling(observed, value)))


def _is_misspelling(observed: Observed, value: Value, named_words: list[str]) -> bool:
    """Return whether a value is rare, and spelled almost like a named word with the same numbers in it.

    "Grade 2" is close to "grade 3", and a frequent "non-responder" to "responder", but neither is a slip.
    """
    if observed.rows[value] > _MAX_MISSPELLED_ROWS:
        return False
    spelling = _folded_spelling(observed, value)
    candidates = [word for word in named_words if _numbers_in(word) == _numbers_in(spelling)]
    return bool(difflib.get_close_matches(spelling, candidates, cutoff=_MISSPELLING_SIMILARITY))


def _folded_spelling(observed: Observed, value: Value) -> str:
    return fold(observed.spell(value))


def _numbers_in(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", text))


def _odd_value_warning(observed: Observed, value: Value, fate: str, is_third: bool = False) -> str:
    doubt = "is a third value where two were expected" if is_third else "stands apart from the others"
    return (
        f"{observed.name} = {quote(observed.spell(value))} {fate} in {row_count(observed.rows[value])}, but "
        f"{doubt}. If it is a slip, correct it. If it means unknown, declare it missing with {flag('na')}."
    )
