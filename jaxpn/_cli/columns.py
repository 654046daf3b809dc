"""Flags that name columns. Where a name may hold a comma or a sign, the file's own names settle it."""

import csv
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpn._errors import InputError

_COMPARISON = re.compile(r"[<>!=]=|[=<>≥≤≠]")
_EQUALS = re.compile("=")


def listed(texts: list[str] | None) -> list[str]:
    """Return the names that commas separate in the texts. One that holds a comma goes in double quotes."""
    lines = (text.replace("\n", " ").replace("\r", " ") for text in texts or ())
    return [name for row in csv.reader(lines, skipinitialspace=True) for name in row if name.strip()]


class ColumnFlags(NamedTuple):
    """The flags that cannot be parsed until the file's column names are known."""

    where: list[str]
    na: list[str]
    by: list[str]
    as_written: list[str]

    @property
    def missing_everywhere(self) -> list[str]:
        """Return the values of --na that cannot name a column."""
        return [text for text in self.na if "=" not in text]

    def arguments(self, is_column: Callable[[str], bool]) -> tuple[dict[str, Any], list[str]]:
        """Return the flags that were given as arguments of `estimate`, and warnings about their reading."""
        where = _conditions(self.where, is_column)
        na, warnings = _missing_values(self.na, is_column)
        by = []
        for text in self.by:
            by += [text] if is_column(text) else listed([text])
        arguments = {
            "where": where,
            "na": na,
            "by": by[0] if len(by) == 1 else by,
            "as_written": self.as_written,
        }
        return {name: value for name, value in arguments.items() if value}, warnings


def _conditions(texts: list[str], is_column: Callable[[str], bool]) -> dict[str, list[str]]:
    """Return the values and comparisons that --where gives for each column."""
    conditions: dict[str, list[str]] = {}
    for text in texts:
        name, sign, value = _split(text, _COMPARISON, is_column)
        if not (name and value):
            raise InputError(f"--where {text!r} is no condition. Write one such as SAFFL=Y or 'age>=18'.")
        # A value such as "<5" keeps the sign before it, so as not to be taken for a comparison.
        is_bare_value = sign == "=" and value[0] not in "<>"
        conditions.setdefault(name, []).append(value if is_bare_value else sign + value)
    return conditions


def _missing_values(texts: list[str], is_column: Callable[[str], bool]) -> tuple[list[Any], list[str]]:
    """Return each --na as {column: value} or as a value for every column, and warnings of unknown columns."""
    values: list[Any] = []
    warnings = []
    for text in texts:
        name, _, value = _split(text, _EQUALS, is_column)
        values.append({name: value} if name and is_column(name) else text)
        if name.strip("<>!") and not is_column(name):  # a value such as "<=5" names no column
            warnings.append(
                f"There is no column {name!r}, so --na {text!r} was taken for one value, in every column."
            )
    return values, warnings


def _split(text: str, signs: re.Pattern[str], is_column: Callable[[str], bool]) -> tuple[str, str, str]:
    """Return the text as a name, a sign and a value, which are all empty if it has no sign.

    It is split at the first sign that follows a column's name, or failing that at the first sign.
    """
    readings = [
        (text[: sign.start()].strip(), sign[0], text[sign.end() :].strip()) for sign in signs.finditer(text)
    ]
    for name, sign, value in readings:
        if is_column(name):
            return name, sign, value
    return readings[0] if readings else ("", "", "")
