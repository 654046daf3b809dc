"""Units of time: how they are spelled, and how they convert."""

import re
from collections.abc import Sequence

from jaxpn._table.column import SECONDS_PER_UNIT
from jaxpn._table.spelling import fold

_DAYS_PER_YEAR = 365.25  # the convention of clinical trials, with a twelfth of it for a month
_SECONDS_PER_YEAR = _DAYS_PER_YEAR * SECONDS_PER_UNIT["day"]
SECONDS = SECONDS_PER_UNIT | {"month": _SECONDS_PER_YEAR / 12, "year": _SECONDS_PER_YEAR}

# A lone "m" is left out, since it may be a minute or a month.
_ABBREVIATIONS = {
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("w", "wk"),
    "month": ("mo", "mon", "mth"),
    "year": ("y", "yr"),
}
_UNIT_BY_SPELLING = {
    spelling: unit for unit, abbreviations in _ABBREVIATIONS.items() for spelling in (unit, *abbreviations)
}


def parse_unit(text: str) -> str | None:
    """Return the unit that a text such as "DAYS", "Month(s)", "yr" or "Study Weeks" spells, or None."""
    word = fold(text).removesuffix("(s)").removesuffix(".").removeprefix("study ")
    return _UNIT_BY_SPELLING.get(word) or _UNIT_BY_SPELLING.get(word.removesuffix("s"))


def conversion_factor(unit: str, to: str) -> float:
    """Return how many of the second unit make one of the first."""
    return SECONDS[unit] / SECONDS[to]


def units_suggested_by(name: str, label: str) -> set[str]:
    """Return the units that a column's name or label mentions, as "os_months" and "Follow-up (days)" do."""
    name, label = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower() for text in (name, label))
    words = set(re.findall("[a-z]+", f"{name} {label}"))
    units = {unit for unit in SECONDS if any(word.endswith(f"{unit}s") for word in words)}
    units |= {unit for short, unit in _UNIT_BY_SPELLING.items() if len(short) > 1 and f"{short}s" in words}
    # In the singular a unit counts only at the end of the name, and "second" is then an ordinal.
    last_word = re.split("[^a-z]", name)[-1]
    if last_word in SECONDS and last_word != "second":
        units.add(last_word)
    return units


def is_unit_of(time: str, name: str) -> bool:
    """Return whether a name says that its column holds the unit of `time`, as CDISC's AVALU does of AVAL."""
    return _letters(name) in (_letters(time) + suffix for suffix in ("u", "unit", "units"))


def find_unit_column(time: str, names: Sequence[str]) -> str | None:
    """Return the column that is named as the unit of `time`, or else one that is named as a unit at large."""
    candidates = [name for name in names if is_unit_of(time, name)]
    if not any(_letters(name) == "time" for name in names):  # or these would be that column's
        candidates += [name for name in names if re.fullmatch("(time)?units?", _letters(name))]
    return next(iter(candidates), None)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))
