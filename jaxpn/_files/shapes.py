"""Cells of text grouped by shape, so that a million dates take a few steps and not a million."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl

from jaxpn._table.dates import date_fields, month_named, parse_date
from jaxpn._table.spelling import tidy

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_DAY = 86_400_000_000  # microseconds
_FIRST, _END = (np.datetime64(year, "us").astype(np.int64) for year in ("0001", "10000"))
_FINEST = 13  # more decimals of a second do not fit a float


class Shapes:
    """Of cells without nulls or zero bytes.

    Attributes:
        shapes: each cell with 0 for every digit.
    """

    def __init__(self, cells: pl.Series) -> None:
        self._cells, self._days = cells, dict[tuple[str, bool], np.ndarray]()
        joined = cells.str.join("\0").item().encode()
        shapes = pl.Series([joined.translate(_ZEROS).decode()]).str.split("\0")[0]
        self.shapes: pl.Series = shapes.head(len(cells))
        self._chars = np.frombuffer(joined, np.uint8)
        sizes = cells.str.len_bytes().to_numpy().astype(np.int64) + 1
        self._starts = np.cumsum(sizes) - sizes

    @cached_property
    def _dated(self) -> list[tuple[str, np.ndarray]]:
        """The shapes that a date may have, each with its rows."""
        dated = [own for own in self.shapes.unique() if "0" in own and date_fields(tidy(own), "dmy")]
        frame = self.shapes.rename("shape").to_frame().with_row_index()
        groups = frame.filter(pl.col("shape").is_in(dated)).group_by("shape").agg("index")
        return [(shape, rows.to_numpy()) for shape, rows in zip(*groups, strict=True)]

    def days(self, order: str, short_years: bool) -> np.ndarray:
        """`parse_date` of each tidy cell, with NaN for None."""
        if all(date_fields(tidy(own), order) == date_fields(tidy(own), "ymd") for own, _ in self._dated):
            order = "ymd"  # all orders then share the work
        if (order, short_years) in self._days:
            return self._days[order, short_years]
        days = self._days[order, short_years] = np.full(len(self._cells), np.nan)
        for shape, rows in self._dated:
            fields = date_fields(shape.strip(" "), order) if tidy(shape) == shape.strip(" ") else None
            if fields and len(rows) > 8 and fields[5].stop - fields[5].start <= 3 + _FINEST:
                starts = self._starts[rows] + shape.index(shape.strip(" "))
                days[rows] = _days(self._chars, starts, shape.strip(" "), fields, short_years)
            else:
                texts = map(tidy, self._cells.gather(rows))
                days[rows] = np.array([parse_date(t, order, short_years=short_years) for t in texts], float)
        return days


def _days(
    chars: np.ndarray, starts: np.ndarray, shape: str, fields: list[slice], short_years: bool
) -> np.ndarray:
    """Follows `parse_date` to the last bit, for cells of one shape."""

    def digits(field: slice) -> Iterator[int]:
        return (at for at in range(field.start, field.stop) if shape[at] == "0")

    def number(field: slice, which: slice = np.s_[:]) -> np.ndarray:
        value = np.zeros(len(starts), np.int64)
        for at in list(digits(field))[which]:
            value *= 10
            value += chars[at:].take(starts) & 15
        return value

    year, month, day, hour, minute, second = map(number, fields[:6])
    years, name, _, _, _, seconds, half, zone = (shape[field] for field in fields)
    if len(years) == 2 and short_years:
        year += np.where(year >= 69, 1900, 2000)
    elif len(years) != 4:
        return np.full(len(starts), np.nan)
    month += month_named(name)
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (hour <= 24) & (minute <= 59)
    months = (year - 1970) * 12 + month - 1
    firsts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    months -= months.min()
    day += firsts[months] - 1
    valid &= day < firsts[months + 1]
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    if zone.startswith(("+", "-")):
        minute -= int(zone[0] + "1") * (60 * number(fields[7], np.s_[:2]) + number(fields[7], np.s_[2:]))
    fraction, whole = np.modf(second / 10.0 ** max(len(seconds) - 3, 0))
    micro = (whole * 1e6 + np.rint(fraction * 1e6)).astype(np.int64)
    micro += day * _DAY + (hour * 60 + minute) * 60_000_000
    valid &= (micro >= _FIRST) & (micro < _END)
    days = np.where(valid, micro / _DAY, np.nan)
    far = valid & (np.abs(micro) > 2**53)  # these would be rounded twice
    days[far] = [own / _DAY for own in micro[far].tolist()]
    return days
