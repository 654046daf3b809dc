"""Flags that name columns. Where a name may hold a comma or a sign, the file's own names settle it."""

import csv
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpn._errors import InputError

_SIGN = re.compile(r"[<>!=]=|[=<>≥≤≠]")


def listed(texts: list[str] | None) -> list[str]:
    """Names separated by commas. One that holds a comma goes in double quotes."""
    lines = (text.replace("\n", " ").replace("\r", " ") for text in texts or ())
    return [name for row in csv.reader(lines, skipinitialspace=True) for name in row if name.strip()]


class ColumnFlags(NamedTuple):
    where: list[str]
    na: list[str]
    by: list[str]
    as_written: list[str]

    @property
    def missing_everywhere(self) -> list[str]:
        return [text for text in self.na if "=" not in text]

    def arguments(self, is_column: Callable[[str], bool]) -> tuple[dict[str, Any], list[str]]:
        """For `estimate`, and warnings."""

        def split(text: str, signs: re.Pattern[str]) -> list[tuple[str, str, str]]:
            """Each way to read the text as a name, a sign and a value, those that name a column first."""
            ways = [
                (text[: at.start()].strip(), at[0], text[at.end() :].strip()) for at in signs.finditer(text)
            ]
            return sorted(ways, key=lambda way: not is_column(way[0]))

        where: dict[str, list[str]] = {}
        for text in self.where:
            name, sign, value = next(iter(split(text, _SIGN)), ("", "", ""))
            if not (name and value):
                raise InputError(f"--where {text!r} is no condition. Write one such as SAFFL=Y or 'age>=18'.")
            where.setdefault(name, []).append(value if sign == "=" and value[0] not in "<>" else sign + value)

        na: list[Any] = []
        warnings = []
        for text in self.na:
            name, _, value = next(iter(split(text, re.compile("="))), ("", "", ""))
            na.append({name: value} if name and is_column(name) else text)
            if name.strip("<>!") and not is_column(name):
                warnings.append(
                    f"There is no column {name!r}, so --na {text!r} was taken for one value, in every column."
                )

        by = [name for text in self.by for name in ([text] if is_column(text) else listed([text]))]
        named = {"where": where, "na": na, "by": by[0] if len(by) == 1 else by, "as_written": self.as_written}
        return {name: value for name, value in named.items() if value}, warnings
