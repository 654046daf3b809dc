"""Dates as people write them and programs store them.

An order of day and month is used only if the column proves it.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxpn._table.column import EPOCH

ORDERS = ("dmy", "mdy", "ymd")
LEADING = 200  # so many different values at its start decide what a column holds

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:end]: i for i, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_TIME = (
    r"(?:(?:,? |T|:)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)" + _TIME, re.I | re.A)
_DAY_FIRST = re.compile(r"(\d\d?)[-/. ]*([a-z]{3,9})[-/., ]*(\d{4}|\d\d)" + _TIME, re.I | re.A)
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.? (\d\d?),? (\d{4})" + _TIME, re.I | re.A)


def days_since_epoch(moment: date) -> float:
    if not isinstance(moment, datetime):
        return float(moment.toordinal() - EPOCH.toordinal())
    epoch = EPOCH if moment.utcoffset() is None else EPOCH.replace(tzinfo=UTC)
    return (moment - epoch) / timedelta(days=1)


def date_fields(text: str, order: str) -> list[slice] | None:
    """Where the year, month, day, hour, minute, second, am or pm and zone are, if it looks like a date.

    It depends on where the text has digits, not on which they are.
    """
    if match := _NUMERIC.fullmatch(text):
        places = dict(zip("ymd" if len(match[1]) == 4 else order, (1, 3, 4), strict=True))
        groups = [places["y"], places["m"], places["d"], 5, 6, 7, 8, 9]
    elif match := _DAY_FIRST.fullmatch(text):
        groups = [3, 2, 1, 4, 5, 6, 7, 8]
    elif match := _MONTH_FIRST.fullmatch(text):
        groups = [3, 1, 2, 4, 5, 6, 7, 8]
    else:
        return None
    return [slice(*match.span(group)) for group in groups]


def month_named(name: str) -> int:
    """From 1, or 0 for another word."""
    return _MONTH.get(name.lower(), 0)


def parse_date(text: str, order: str, *, short_years: bool = True) -> float | None:
    """Days since 1970, if the text is a date. `order` settles forms such as 01/02/2024."""
    if not (fields := date_fields(text, order)):
        return None
    year, name, day, *time = map(text.__getitem__, fields)
    month = int(name) if name.isdigit() else month_named(name)
    if len(year) == 2 and short_years:
        year = ("19" if year >= "69" else "20") + year  # the POSIX rule
    if len(year) != 4:
        return None
    try:
        return days_since_epoch(datetime(int(year), month, int(day)) + _time_of_day(*time))
    except (ValueError, OverflowError):
        return None


def _time_of_day(*parts: str) -> timedelta:
    hour, minute, second, half, zone = parts
    hours, minutes = int(hour or 0), int(minute or 0)
    if hours > 24 or minutes > 59:
        raise ValueError("no such time")
    if half:
        hours = hours % 12 + (12 if half.lower() == "pm" else 0)
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        minutes -= int(zone[0] + "1") * (int(digits[:2]) * 60 + int(digits[2:] or 0))
    return timedelta(hours=hours, minutes=minutes, seconds=float((second or "0").replace(",", ".")))


def mostly_dates(texts: Sequence[str]) -> bool:
    sample = texts[:LEADING]
    dates = sum(any(parse_date(text, order) is not None for order in ORDERS) for text in sample)
    return dates > 0 and 2 * dates >= len(sample)


FIRST_DAY, LAST_DAY = days_since_epoch(datetime.min), days_since_epoch(datetime.max)


class StoredTime(NamedTuple):
    """How a statistics package stores the numbers that it shows as dates or times."""

    formats: str
    per_day: int
    epoch: date | None  # None for a time without a date
    wraps: bool = False  # a time of day that may be stored with a date

    def days(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            days = (
                numbers + (days_since_epoch(self.epoch) * self.per_day if self.epoch else 0)
            ) / self.per_day
            return days % 1 if self.wraps else days


_1960, _1582 = date(1960, 1, 1), date(1582, 10, 14)
_STORED = {
    "stata": [
        StoredTime(r"%-?tcHH:MM(:SS)?", 86_400_000, None, wraps=True),
        StoredTime(r"%-?t[cC].*", 86_400_000, _1960),
        StoredTime(r"%-?t?d.*", 1, _1960),
    ],
    "spss": [
        StoredTime(r"D?TIME", 86_400, None),
        StoredTime(r"[AEJS]?DATE|DATETIME|YMDHMS", 86_400, _1582),
    ],
    "sas": [
        StoredTime(r"TOD", 86_400, None, wraps=True),
        StoredTime(r"TIME|TIMEAMPM|HHMM|(IS|[BE])8601TM", 86_400, None),
        StoredTime(r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|(IS|[BE])8601D[TN]", 86_400, _1960),
        StoredTime(r"DATE|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA", 1, _1960),
    ],
    "r": [StoredTime("Date", 1, EPOCH), StoredTime("POSIXct", 86_400, EPOCH)],
}


def stored_time(package: str, format: str) -> StoredTime | None:
    """What a column's display format, such as DATE9. or %td, says of its numbers."""
    known = _STORED["sas" if package == "xpt" else package]
    return next((own for own in known if re.fullmatch(rf"({own.formats})[\d.]*", format)), None)
