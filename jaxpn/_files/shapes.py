"""Dates parsed in bulk, so that a million of them take a few array operations and not a million steps.

A cell's shape is its text with 0 for every digit, such as 00/00/0000. Cells of one shape have their year,
month and day at the same offsets. The axis `n` counts all cells, `cell` those of one shape, and `byte` the
bytes of all cells' text.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from jaxpn._table.column import EXACT_FLOATS
from jaxpn._table.dates import date_fields, month_named, parse_date
from jaxpn._table.spelling import tidy

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, UInt8

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_DIGIT_BITS = 0x0F  # the low four bits of an ASCII digit are its value
_MICROSECONDS_PER_MINUTE = 60_000_000
_MICROSECONDS_PER_DAY = 86_400_000_000
# Python's dates cover the years 1 to 9999. These are in microseconds since 1970.
_FIRST_MOMENT = np.datetime64("0001", "us").astype(np.int64)
_END_OF_TIME = np.datetime64("10000", "us").astype(np.int64)
_PIVOT_YEAR = 69  # by the POSIX rule, two-digit years are 1969 to 2068
_WHOLE_SECONDS_WIDTH = len("00.")
_MAX_SECOND_DECIMALS = 13  # more decimals of a second do not fit a float
_MAX_PARSED_SINGLY = 8  # so few cells of one shape do not repay the array operations


class _DateFields(NamedTuple):
    """Where the parts of a date lie in its text, as `date_fields` gives them. An absent part is empty."""

    year: slice
    month: slice
    day: slice
    hour: slice
    minute: slice
    second: slice
    am_or_pm: slice
    zone: slice


class Shapes:
    """Cells of text, without nulls or zero bytes, grouped by shape.

    Attributes:
        shapes: each cell with 0 for every digit.
    """

    def __init__(self, cells: pl.Series) -> None:
        self._cells = cells
        self._cached_days: dict[tuple[str, bool], Float[np.ndarray, " n"]] = {}
        # The cells are joined by zero bytes, so that one translation gives all of their shapes.
        joined = cells.str.join("\0").item().encode()
        shapes = pl.Series([joined.translate(_DIGITS_TO_ZERO).decode()]).str.split("\0")[0]
        self.shapes: pl.Series = shapes.head(len(cells))  # without cells, the split still gives one
        self._chars = np.frombuffer(joined, np.uint8)
        sizes = cells.str.len_bytes().to_numpy().astype(np.int64) + 1
        self._starts = np.cumsum(sizes) - sizes

    def days(self, order: str, short_years: bool) -> Float[np.ndarray, " n"]:
        """Return `parse_date` of each tidied cell, in days since 1970, with NaN for what is no date."""
        date_shapes = [tidy(shape) for shape, _ in self._rows_by_date_shape]
        if all(date_fields(shape, order) == date_fields(shape, "ymd") for shape in date_shapes):
            order = "ymd"  # the order makes no difference, so all orders share one result
        if (order, short_years) not in self._cached_days:
            days = np.full(len(self._cells), np.nan)
            for shape, rows in self._rows_by_date_shape:
                days[rows] = self._days_of_shape(shape, rows, order, short_years)
            self._cached_days[order, short_years] = days
        return self._cached_days[order, short_years]

    @cached_property
    def _rows_by_date_shape(self) -> list[tuple[str, Int[np.ndarray, " cell"]]]:
        """The shapes that a date may have, each with its rows."""
        date_shapes = [
            shape for shape in self.shapes.unique() if "0" in shape and date_fields(tidy(shape), "dmy")
        ]
        frame = self.shapes.rename("shape").to_frame().with_row_index()
        groups = frame.filter(pl.col("shape").is_in(date_shapes)).group_by("shape").agg("index")
        return [
            (shape, rows.to_numpy()) for shape, rows in zip(groups["shape"], groups["index"], strict=True)
        ]

    def _days_of_shape(
        self, shape: str, rows: Int[np.ndarray, " cell"], order: str, short_years: bool
    ) -> Float[np.ndarray, " cell"]:
        """Return the days for the rows of one shape: in bulk where that is exact, and else one by one."""
        stripped = shape.strip(" ")
        # If tidying does more than strip spaces, the offsets in the tidy text are not those in the cell.
        slices = date_fields(stripped, order) if tidy(shape) == stripped else None
        if slices and len(rows) > _MAX_PARSED_SINGLY:
            fields = _DateFields._make(slices)
            if len(stripped[fields.second]) <= _WHOLE_SECONDS_WIDTH + _MAX_SECOND_DECIMALS:
                starts = self._starts[rows] + shape.index(stripped)
                return _parse_in_bulk(self._chars, starts, stripped, fields, short_years)
        texts = map(tidy, self._cells.gather(rows))
        return np.array([parse_date(text, order, short_years=short_years) for text in texts], float)


def _parse_in_bulk(
    chars: UInt8[np.ndarray, " byte"],
    starts: Int[np.ndarray, " cell"],
    shape: str,
    fields: _DateFields,
    short_years: bool,
) -> Float[np.ndarray, " cell"]:
    """Return the days since 1970 for cells of one shape, equal to those of `parse_date` to the last bit.

    The cells lie in `chars`, at the offsets `starts`.
    """

    def number(field: slice, digits: slice = np.s_[:]) -> Int[np.ndarray, " cell"]:
        """Return the number that some of a field's digits spell, ignoring other characters. None spell 0."""
        offsets = [offset for offset in range(field.start, field.stop) if shape[offset] == "0"]
        value = np.zeros(len(starts), np.int64)
        for offset in offsets[digits]:
            value *= 10
            value += chars[offset:].take(starts) & _DIGIT_BITS
        return value

    year = number(fields.year)
    n_year_digits = len(shape[fields.year])
    if n_year_digits == 2 and short_years:
        year += np.where(year >= _PIVOT_YEAR, 1900, 2000)
    elif n_year_digits != 4:
        return np.full(len(starts), np.nan)
    month = number(fields.month) + month_named(shape[fields.month])  # one of the two is 0
    whole_days, is_valid = _calendar_days(year, month, number(fields.day))

    hour = number(fields.hour)
    minute = number(fields.minute)
    is_valid &= (hour <= 24) & (minute <= 59)
    if am_or_pm := shape[fields.am_or_pm]:
        hour = hour % 12 + (12 if am_or_pm.lower() == "pm" else 0)
    zone = shape[fields.zone]
    if zone.startswith(("+", "-")):
        sign = 1 if zone[0] == "+" else -1
        minute -= sign * (60 * number(fields.zone, np.s_[:2]) + number(fields.zone, np.s_[2:]))

    # Seconds are rounded to microseconds as `timedelta` does it.
    n_decimals = max(len(shape[fields.second]) - _WHOLE_SECONDS_WIDTH, 0)
    fraction, whole_seconds = np.modf(number(fields.second) / 10.0**n_decimals)
    microseconds = (whole_seconds * 1e6 + np.rint(fraction * 1e6)).astype(np.int64)
    microseconds += whole_days * _MICROSECONDS_PER_DAY + (hour * 60 + minute) * _MICROSECONDS_PER_MINUTE
    is_valid &= (microseconds >= _FIRST_MOMENT) & (microseconds < _END_OF_TIME)

    days = np.where(is_valid, microseconds / _MICROSECONDS_PER_DAY, np.nan)
    # NumPy would round these twice, to a float and in the division. Python's integers round once.
    is_far = is_valid & (np.abs(microseconds) > EXACT_FLOATS)
    days[is_far] = [moment / _MICROSECONDS_PER_DAY for moment in microseconds[is_far].tolist()]
    return days


def _calendar_days(
    year: Int[np.ndarray, " cell"], month: Int[np.ndarray, " cell"], day: Int[np.ndarray, " cell"]
) -> tuple[Int[np.ndarray, " cell"], Bool[np.ndarray, " cell"]]:
    """Return the whole days since 1970, and which of the dates exist."""
    is_valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    months = (year - 1970) * 12 + month - 1
    # The first day of each month that is spanned, and of one more, which shows where the last one ends.
    spanned_months = np.arange(months.min(), months.max() + 2).astype("datetime64[M]")
    first_days = spanned_months.astype("datetime64[D]").astype(np.int64)
    months -= months.min()
    days = first_days[months] + day - 1
    is_valid &= days < first_days[months + 1]
    return days, is_valid
