"""Values of an outcome that a rule would count, although they probably record no outcome at all."""

import difflib
import re

from jaxpn._data.matching import Observed
from jaxpn._data.spelling import TRUTH, Number, Value, flag, fold, quote

_MAX_WARNINGS = 5
_MISSING_CODE = re.compile(r"-1|-?(9+|9+[78]|88+|77+)|-[78]")
_UNKNOWN_WORD = re.compile(
    r"[-?–—]+|#.+|unk|n/?[dk]|ltfu|tbd|pending|withdr[ae]wn?|drop(ped)?[- ]?out|don'?t know|no (data|answer)"
    r"|not (known|done|assessed|recorded|available|applicable|evaluable|reported)"
    r"|.*\b(unknown|missing|refused|lost to follow)\b.*"
)


def doubts(observed: Observed, named: set[Value], events: set[Value]) -> list[str]:
    """A warning for each value that nobody named and that looks like "unknown", a -99 or a misspelling."""
    if len(observed.rows) < 3:
        return []
    words = {value: fold(observed.spell(value)) for value in observed.rows}
    yes_or_no = any(word in TRUTH for word in words.values())
    targets = [words[value] for value in named if isinstance(value, str) and value in words]
    codes = _missing_codes([value for value in observed.rows if not isinstance(value, str)])

    def doubtful(value: Value) -> bool:
        word = words[value]
        if value in codes or _UNKNOWN_WORD.fullmatch(word) or (yes_or_no and word not in TRUTH):
            return True
        # "Grade 2" is close to "grade 3", but is no slip of the pen.
        alike = [target for target in targets if re.findall(r"\d+", target) == re.findall(r"\d+", word)]
        return observed.rows[value] <= 3 and bool(difflib.get_close_matches(word, alike, cutoff=0.75))

    return [
        f"{observed.name} = {quote(observed.spell(value))} counts as "
        f"{'an event' if value in events else 'a non-event'} in {observed.rows[value]:,} "
        f"row{'s' * (observed.rows[value] != 1)}. If it is a slip, correct it. If it means that the outcome "
        f"is unknown, declare it missing with jaxpn.read's {flag('na')}."
        for value in observed.rows
        if value not in named and doubtful(value)
    ][:_MAX_WARNINGS]


def _missing_codes(numbers: list[Number]) -> set[Number]:
    """Numbers such as 99 and -9 that lie well apart from the rest."""
    codes = {number for number in numbers if _MISSING_CODE.fullmatch(str(number))}
    rest = [number for number in numbers if number not in codes]
    if len(rest) < 2:
        return set()
    reach = 3 * max(map(abs, rest))
    return {code for code in codes if abs(code) >= reach or code < 0 <= min(rest)}
