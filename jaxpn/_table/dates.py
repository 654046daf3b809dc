"""Dates as people write them and as programs store them.

Every date becomes a number of days since 1 January 1970, with the time of day as its fraction. An order of
day and month is used only if the column proves it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._table.column import EPOCH, MILLISECONDS_PER_DAY, SECONDS_PER_UNIT

if TYPE_CHECKING:
    from jaxtyping import Float, Real

ORDERS = ("dmy", "mdy", "ymd")
LEADING = 200  # so many different values at its start decide what a column holds

_MONTH_NAMES = "january february march april may june july august september october november december"
# A month goes by its first three letters, its first four (as in "Sept"), or its whole name.
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name[:3], name[:4], name)
}
_FIRST_YEAR_OF_1900S = "69"  # by the POSIX rule, two-digit years run from 1969 to 2068

_OPTIONAL_TIME = (
    r"(?:(?:,? |T|:)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<am_pm>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_TIME_FIELDS = ("hour", "minute", "second", "am_pm", "zone")
_ALL_NUMBERS = re.compile(  # 2024-01-31 or 31.1.24
    r"(?P<left>\d{4}|\d\d?)(?P<mark>[-/.]) ?(?P<middle>\d\d?)(?P=mark) ?(?P<right>\d{4}|\d\d?)"
    + _OPTIONAL_TIME,
    re.IGNORECASE | re.ASCII,
)
_DAY_THEN_NAME = re.compile(  # 31 Jan 2024 or 31JAN24
    r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4}|\d\d)" + _OPTIONAL_TIME,
    re.IGNORECASE | re.ASCII,
)
_NAME_THEN_DAY = re.compile(  # January 31, 2024
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})" + _OPTIONAL_TIME,
    re.IGNORECASE | re.ASCII,
)


def days_since_epoch(moment: date) -> float:
    """Return the days from 1 January 1970 to a date or a time. A time with a zone is converted to UTC."""
    if not isinstance(moment, datetime):
        return float(moment.toordinal() - EPOCH.toordinal())
    epoch = EPOCH if moment.utcoffset() is None else EPOCH.replace(tzinfo=UTC)
    return (moment - epoch) / timedelta(days=1)


FIRST_DAY = days_since_epoch(datetime.min)
LAST_DAY = days_since_epoch(datetime.max)


def date_fields(text: str, order: str) -> list[slice] | None:
    """Return where the year, month, day, hour, minute, second, am or pm, and zone are in the text.

    A field that the text lacks gets an empty slice, and a text that does not look like a date gives None.
    The answer depends on where the text has digits, not on which they are.
    """
    if match := _ALL_NUMBERS.fullmatch(text):
        if len(match["left"]) == 4:  # only a year has four digits
            order = "ymd"
        group_of = dict(zip(order, ("left", "middle", "right"), strict=True))
        date_groups = (group_of["y"], group_of["m"], group_of["d"])
    elif match := _DAY_THEN_NAME.fullmatch(text) or _NAME_THEN_DAY.fullmatch(text):
        date_groups = ("year", "month", "day")
    else:
        return None
    return [slice(*match.span(group)) for group in date_groups + _TIME_FIELDS]


def month_named(name: str) -> int:
    """Return the number of the month with this English name, from 1, or 0 for another word."""
    return _MONTH_NUMBERS.get(name.lower(), 0)


def parse_date(text: str, order: str, *, short_years: bool = True) -> float | None:
    """Return the days since 1970 if the text is a date, or else None.

    `order` settles forms such as 01/02/2024. A year of two digits is accepted only with `short_years`.
    """
    fields = date_fields(text, order)
    if fields is None:
        return None
    year, month, day, hour, minute, second, am_pm, zone = [text[field] for field in fields]
    month_number = int(month) if month.isdigit() else month_named(month)
    if len(year) == 2 and short_years:
        century = "19" if year >= _FIRST_YEAR_OF_1900S else "20"
        year = century + year
    if len(year) != 4:
        return None
    try:
        midnight = datetime(int(year), month_number, int(day))
        return days_since_epoch(midnight + _time_of_day(hour, minute, second, am_pm, zone))
    except (ValueError, OverflowError):
        return None


def _time_of_day(hour: str, minute: str, second: str, am_pm: str, zone: str) -> timedelta:
    """Return the time since midnight, less the zone's offset from UTC. Any field may be empty."""
    hours = int(hour or 0)
    minutes = int(minute or 0)
    if hours > 24 or minutes > 59:
        raise ValueError("no such time")
    if am_pm:
        hours %= 12
        if am_pm.lower() == "pm":
            hours += 12
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        offset_minutes = int(digits[:2]) * 60 + int(digits[2:] or 0)
        minutes -= offset_minutes if zone[0] == "+" else -offset_minutes
    seconds = float(second.replace(",", ".")) if second else 0.0
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def mostly_dates(texts: Sequence[str]) -> bool:
    """Return whether at least half of the leading texts are dates, in any order of day, month and year."""
    sample = texts[:LEADING]
    date_count = sum(map(_is_date, sample))
    return date_count > 0 and 2 * date_count >= len(sample)


def _is_date(text: str) -> bool:
    return any(parse_date(text, order) is not None for order in ORDERS)


class StoredTime(NamedTuple):
    """How a statistics package stores the numbers that it shows as dates or times.

    Attributes:
        formats: a regular expression for the display formats of such numbers.
        per_day: how many of the stored units make a day.
        epoch: the day that is stored as zero, or None for a time without a date.
        wraps: whether it is a time of day that may be stored with a date, which is then dropped.
    """

    formats: str
    per_day: int
    epoch: date | None
    wraps: bool = False

    def days(self, numbers: Real[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Return the stored numbers in days, which count from 1970 if they are dates."""
        offset = days_since_epoch(self.epoch) * self.per_day if self.epoch else 0
        with np.errstate(invalid="ignore", over="ignore"):
            days = (numbers + offset) / self.per_day
            return days % 1 if self.wraps else days


_SECONDS = SECONDS_PER_UNIT["day"]
_STATA_EPOCH = _SAS_EPOCH = date(1960, 1, 1)
_SPSS_EPOCH = date(1582, 10, 14)  # the eve of the Gregorian calendar
# Of a package's entries, the first that matches a format applies.
_STORED_TIMES = {
    "stata": [
        StoredTime(r"%-?tcHH:MM(:SS)?", MILLISECONDS_PER_DAY, None, wraps=True),
        StoredTime(r"%-?t[cC].*", MILLISECONDS_PER_DAY, _STATA_EPOCH),
        StoredTime(r"%-?t?d.*", 1, _STATA_EPOCH),
    ],
    "spss": [
        StoredTime(r"D?TIME", _SECONDS, None),
        StoredTime(r"[AEJS]?DATE|DATETIME|YMDHMS", _SECONDS, _SPSS_EPOCH),
    ],
    "sas": [
        StoredTime(r"TOD", _SECONDS, None, wraps=True),
        StoredTime(r"TIME|TIMEAMPM|HHMM|(IS|[BE])8601TM", _SECONDS, None),
        StoredTime(r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|(IS|[BE])8601D[TN]", _SECONDS, _SAS_EPOCH),
        StoredTime(r"DATE|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA", 1, _SAS_EPOCH),
    ],
    "r": [
        StoredTime("Date", 1, EPOCH),
        StoredTime("POSIXct", _SECONDS, EPOCH),
    ],
}


def stored_time(package: str, format: str) -> StoredTime | None:
    """Return what a column's display format, such as DATE9. or %td, says of its numbers, or None."""
    if package == "xpt":  # the transport format of SAS
        package = "sas"
    for candidate in _STORED_TIMES[package]:
        if re.fullmatch(rf"({candidate.formats})[\d.]*", format):  # a width may follow the format's name
            return candidate
    return None
