"""How names and values are compared, and how they are shown in messages."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import islice
from typing import Any

from jaxpn._errors import InputError

Number = int | float
Value = Number | str

TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}  # the words that answer a yes-or-no question

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|subject|patient|participant|record|row|mrn)|(subj|pat|pt)id)$"
    r"|[a-z]I[Dd]$"  # camel case, as in studyId
)
# For `str.translate`, which then drops zero-width spaces, direction marks and byte order marks.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_INTEGER_LIMIT = 2.0**64  # no integer type of NumPy holds a larger number
_LONGEST_QUOTE = 80  # characters, or about one line of a message
_ELLIPSIS = "..."


def tidy(text: str) -> str:
    """Return the text without stray spaces or invisible marks, and with its accents in one standard form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """Return the tidy text in lower case, so that texts which differ only in case or spacing are equal."""
    return tidy(text).casefold()


def names_identifier(name: str) -> bool:
    """Return whether a column's name, such as patient_id, says that it identifies rows."""
    return bool(_IDENTIFIER_NAME.search(tidy(name)))


def plain(number: Number) -> Number:
    """Return one Python scalar for each number, whatever its type: 2.0 gives 2 and True gives 1."""
    if isinstance(number, float) and not (number.is_integer() and abs(number) < _INTEGER_LIMIT):
        return number
    return int(number)


def key(value: Value, exact: bool = False) -> Value:
    """Return a key that is equal for the values that count as the same. Text is folded unless `exact`."""
    return fold(value) if isinstance(value, str) and not exact else value


def order(value: Value, exact: bool = False) -> tuple[bool, Value]:
    """Return a sort key for mixed values, which puts numbers before words."""
    return isinstance(value, str), key(value, exact)


def quote(value: object) -> str:
    """Return a value as a message shows it. Text is quoted and cut short, with control characters escaped."""
    if not isinstance(value, str):
        return str(value)
    if len(value) > _LONGEST_QUOTE:
        return repr(value[: _LONGEST_QUOTE - len(_ELLIPSIS)] + _ELLIPSIS)
    return repr(value)


def listing(items: Iterable[str], limit: int = 12) -> str:
    """Return the first `limit` items, separated by commas, and an ellipsis if there are more."""
    leading = list(islice(items, limit + 1))
    text = ", ".join(leading[:limit])
    return f"{text}, {_ELLIPSIS}" if len(leading) > limit else text


def flag(option: str) -> str:
    """Return an option as it is written in Python and on the command line, such as "na= (--na)"."""
    return f"{option}= (--{option.replace('_', '-')})"


def as_list(option: str, named: Any) -> list[Value]:
    """Return the value or values given for an option as tidy texts and Python numbers.

    Dates and booleans become text. An empty list, NaN, or a value of any other type is an error.
    """
    if hasattr(named, "tolist"):  # an array or a series
        named = named.tolist()
    is_collection = isinstance(named, Iterable) and not isinstance(named, str | bytes | Mapping)
    items = named if is_collection else [named]
    values = [_unwrap(item) for item in items]
    if not values or not all(map(_is_value, values)):
        raise InputError(f"{flag(option)} must be a value or a list of values, not {named!r}.")
    return [_standard_form(value) for value in values]


def _unwrap(item: Any) -> Any:
    """Return an array scalar as a Python scalar, a date as text, and anything else as it is."""
    if getattr(item, "shape", None) == ():
        item = item.item()
    return str(item) if isinstance(item, date) else item


def _is_value(item: object) -> bool:
    if isinstance(item, float):
        return not math.isnan(item)
    return isinstance(item, str | int)


def _standard_form(value: Value) -> Value:
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bool):
        return str(value)
    return plain(value)
