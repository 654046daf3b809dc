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

TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|subject|patient|participant|record|row|mrn)|(subj|pat|pt)id)$|[a-z]I[Dd]$"
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: str) -> str:
    """The text without stray spaces or invisible marks."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """What is left of a text when case and stray spaces are ignored."""
    return tidy(text).casefold()


def names_identifier(name: str) -> bool:
    """Whether a column's name, such as patient_id, says that it identifies rows."""
    return bool(_IDENTIFIER_NAME.search(tidy(name)))


def plain(number: Number) -> Number:
    """One Python scalar for each number, whatever its type: 2.0 gives 2 and True gives 1."""
    if isinstance(number, float) and not (number.is_integer() and abs(number) < 2.0**64):
        return number
    return int(number)


def key(value: Value, exact: bool = False) -> Value:
    """Equal for the values that count as the same."""
    return fold(value) if isinstance(value, str) and not exact else value


def order(value: Value, exact: bool = False) -> tuple[bool, Value]:
    """A sort key for mixed values: numbers first, then words."""
    return isinstance(value, str), key(value, exact)


def quote(value: object) -> str:
    """A value for a message: short, and with control characters escaped."""
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else value[:77] + "...")
    return str(value)


def listing(items: Iterable[str], limit: int = 12) -> str:
    """The first few items, separated by commas."""
    shown = list(islice(items, limit + 1))
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def flag(option: str) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{option}= (--{option.replace('_', '-')})"


def as_list(option: str, named: Any) -> list[Value]:
    """An argument's value or values as plain Python scalars."""
    if hasattr(named, "tolist"):
        named = named.tolist()
    several = isinstance(named, Iterable) and not isinstance(named, str | bytes | Mapping)
    values = [
        one.item() if getattr(one, "shape", None) == () else one for one in (named if several else [named])
    ]
    values = [str(value) if isinstance(value, date) else value for value in values]
    for value in values or [None]:
        if not isinstance(value, str | int | float) or (isinstance(value, float) and math.isnan(value)):
            raise InputError(f"{flag(option)} must be a value or a list of values, not {named!r}.")
    return [tidy(v) if isinstance(v, str) else str(v) if isinstance(v, bool) else plain(v) for v in values]
