"""One column in the form that every source is converted to.

A column of few values is often held as codes and levels: each row's code is an index into the levels, or -1
if the row is missing. A lookup table for codes therefore has one more entry at its end, which -1 selects.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxpn._table.spelling import Number, Value, plain

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, Int8, Shaped

Kind = Literal["number", "date", "text"]

EPOCH = datetime(1970, 1, 1)
EXACT_FLOATS = 2**53  # larger integers, such as identifiers, would collide as floats
SECONDS_PER_UNIT = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
MILLISECONDS_PER_DAY = 1_000 * SECONDS_PER_UNIT["day"]
DURATIONS_IN_SOME_FILES = (  # the problem and the remedy of an `Unreadable`
    "holds durations in some files and values without a unit of time in others",
    "Give it one type in every file.",
)

_INT64_LIMIT = 2**63
_UINT64_LIMIT = 2**64
_BITS_BLOCK_ROWS = 2**15  # a block stays in the cache, and most columns that are not 0/1 fail in the first
_ALWAYS_SORTED_ROWS = 1000  # so few numbers are sorted too quickly for a shortcut to pay
_MAX_RANGE_PER_ROW = 4  # integers are dense if a table of their range is at most so many times their number


class Unreadable(Exception):
    """A column cannot be converted. The table adds the column's name and the row's place to the message."""

    def __init__(self, problem: str, remedy: str, row: int | None = None) -> None:
        super().__init__(problem, remedy, row)
        self.problem = problem
        self.remedy = remedy
        self.row = row


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one column, and what its source says about them.

    Attributes:
        kind: what `data` holds.
        data: numbers (NaN if missing), dates as days since 1970 (likewise), or for text the indices into
            `levels` (-1 if missing).
        levels: the cells of a text column. Those that spell a number are that number.
        absent: the missing rows of integers that are too large to be held as floats.
        labels: the value labels of a Stata, SPSS or R file, by each code's `key`.
        boolean: whether the numbers stand for false and true.
        category: whether the source declares the column categorical.
        from_text: whether the values were parsed from text, so that another chunk may hold words.
        exact: whether the text is as written, so that spellings that differ in case are different values.
        order: the categories, if the source gives them in an order.
        title: the label of the column itself in a Stata, SPSS, SAS or R file.
        unit: the unit of time of its numbers, a key of `SECONDS_PER_UNIT`, if the source states one.
    """

    kind: Kind
    data: Shaped[np.ndarray, " n"]
    levels: Sequence[Value] = ()
    absent: Bool[np.ndarray, " n"] | None = None
    labels: Mapping[Value, str] = field(default_factory=dict)
    boolean: bool = False
    category: bool = False
    from_text: bool = False
    exact: bool = False
    order: Sequence[str] = ()
    title: str = ""
    unit: str = ""

    def __getitem__(self, rows: slice | Int[np.ndarray, " wanted"]) -> Column:
        absent = None if self.absent is None else self.absent[rows]
        return replace(self, data=self.data[rows], absent=absent)

    def missing(self) -> Bool[np.ndarray, " n"]:
        """Return whether each row is missing."""
        if self.kind == "text":
            return self.data < 0
        if self.absent is not None:
            return self.absent
        if self.data.dtype.kind == "f":
            return np.isnan(self.data)
        return np.zeros(len(self.data), bool)

    @cached_property
    def numeric(self) -> Shaped[np.ndarray, " n"]:
        """Return the numbers with NaN for missing, in their own type where that needs no copy."""
        return self.data if self.absent is None else np.where(self.absent, np.nan, self.data)

    @cached_property
    def bits(self) -> Int8[np.ndarray, " n"] | None:
        """Return the column as int8 if every row is 0 or 1, or else None.

        This is the fast path for the usual treatment and outcome.
        """
        if self.kind != "number" or self.absent is not None:
            return None
        if self.data.itemsize == 1:
            as_bytes = np.ascontiguousarray(self.data)
            is_binary = as_bytes.view(np.uint8).max(initial=0) <= 1  # unsigned, so that -1 is large
            return as_bytes.view(np.int8) if is_binary else None
        is_one = np.empty(len(self.data), bool)
        for start in range(0, len(is_one), _BITS_BLOCK_ROWS):
            rows = slice(start, start + _BITS_BLOCK_ROWS)
            block = np.ascontiguousarray(self.data[rows])
            np.equal(block, 1, out=is_one[rows])
            if np.count_nonzero(is_one[rows]) + np.count_nonzero(block == 0) < len(block):
                return None
        return is_one.view(np.int8)

    def factorize(self) -> tuple[Int[np.ndarray, " n"], list[Value]]:
        """Return each row's code (-1 if missing) and the values that occur.

        Numbers come sorted, and so do dates, which are given as text. Text keeps the order of its levels.
        """
        if self.kind == "text":
            rows_per_level = np.bincount(self.data + 1, minlength=1)[1:]
            used_levels = np.flatnonzero(rows_per_level)
            new_codes = np.full(len(self.levels) + 1, -1, np.int32)
            new_codes[used_levels] = np.arange(len(used_levels))
            return new_codes[self.data], [self.levels[level] for level in used_levels.tolist()]
        is_missing = self.missing()
        if is_missing.any():
            codes = np.full(len(is_missing), -1, np.int32)
            codes[~is_missing], distinct = _factorize_numbers(self.data[~is_missing])
        else:
            codes, distinct = _factorize_numbers(self.data)
        if self.kind == "date":
            return codes, [date_text(days) for days in distinct.tolist()]
        return codes, list(scalars(distinct))

    def compact(self) -> Column:
        """Return the same text column without its unused levels."""
        codes, levels = self.factorize()
        return replace(self, data=codes, levels=levels)


def _factorize_numbers(
    numbers: Shaped[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " n"], Shaped[np.ndarray, " distinct"]]:
    """Return each number's index among the sorted distinct numbers, and those numbers."""
    integer_range = _dense_integer_range(numbers)
    if integer_range is None:
        distinct, codes = np.unique(numbers, return_inverse=True)
        return codes.astype(np.int32), distinct
    # Dense integers need no sort. It is enough to mark which integers of their range occur.
    offsets = numbers.astype(np.int64) - integer_range.start
    occurs = np.zeros(len(integer_range), bool)
    occurs[offsets] = True
    code_of_offset = np.cumsum(occurs, dtype=np.int32) - 1
    return code_of_offset[offsets], np.flatnonzero(occurs) + integer_range.start


def _dense_integer_range(numbers: Shaped[np.ndarray, " n"]) -> range | None:
    """Return the range of the numbers if they are many, whole and close together, or else None."""
    if len(numbers) <= _ALWAYS_SORTED_ROWS:
        return None
    lowest = numbers.min().item()
    if not abs(lowest) < EXACT_FLOATS // 2:
        return None
    spread = numbers.max().item() - lowest
    if spread > _MAX_RANGE_PER_ROW * len(numbers):
        return None
    if numbers.dtype.kind == "f" and not (np.rint(numbers) == numbers).all():
        return None
    return range(int(lowest), int(lowest) + int(spread) + 1)


def scalars(numbers: Shaped[np.ndarray, " n"]) -> list[Number]:
    """Return an array's numbers as Python scalars, and the whole ones as integers.

    A float32 gives the decimal that it prints as, so that 0.1 stays 0.1.
    """
    if numbers.dtype.kind in "iu":
        return numbers.tolist()
    if numbers.dtype.kind == "f" and numbers.itemsize < 8:
        as_printed = numbers.astype(str).astype(np.float64)
        numbers = np.where(np.rint(numbers) == numbers, numbers, as_printed)
    return [plain(number) for number in numbers.tolist()]


def date_text(days: float) -> str:
    """Return a number of days since 1970 as an ISO date, with the time of day unless that is midnight."""
    try:
        moment = EPOCH + timedelta(milliseconds=round(days * MILLISECONDS_PER_DAY))
    except OverflowError:
        return f"day {days}"
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def has_large_integers(data: Shaped[np.ndarray, " n"]) -> bool:
    """Return whether an array, which must not be empty, holds integers that would collide as floats."""
    return data.dtype.kind in "iu" and max(-int(data.min()), int(data.max())) > EXACT_FLOATS


def number_column(data: Shaped[np.ndarray, " n"], absent: Bool[np.ndarray, " n"] | None = None) -> Column:
    """Return a column of numbers of which the rows in `absent` are missing."""
    is_boolean = data.dtype.kind == "b"
    if absent is None or not absent.any():
        return Column("number", data, boolean=is_boolean)
    if has_large_integers(data):
        return Column("number", data, absent=absent)
    return Column("number", np.where(absent, np.nan, data), boolean=is_boolean)


def from_levels(codes: Int[np.ndarray, " n"], levels: Sequence[Value | None]) -> Column:
    """Return the column whose rows are `levels[codes]`, where None and code -1 are missing.

    It is a column of numbers if one type of NumPy holds all the levels, and a text column otherwise.
    """
    dtype = _number_type(levels)
    if dtype is None:
        code_of: dict[Value, int] = {}  # equal levels share a code
        new_codes = [-1 if level is None else code_of.setdefault(level, len(code_of)) for level in levels]
        return Column("text", np.array([*new_codes, -1], np.int32)[codes], list(code_of))
    is_absent = np.array([level is None for level in levels] + [True])
    numbers: np.ndarray = np.array([level or 0 for level in levels] + [0], dtype)
    return number_column(numbers[codes], is_absent[codes])


def _number_type(levels: Sequence[Value | None]) -> type | None:
    """Return the NumPy type for these levels, or None if there are words or no type holds the integers."""
    if any(isinstance(level, str) for level in levels):
        return None
    integers = [level for level in levels if isinstance(level, int)]
    lowest = min(integers, default=0)
    highest = max(integers, default=0)
    fits_signed = lowest >= -_INT64_LIMIT and highest < _INT64_LIMIT
    fits_unsigned = lowest >= 0 and highest < _UINT64_LIMIT
    if not (fits_signed or fits_unsigned):
        return None
    if any(isinstance(level, float) for level in levels):
        return np.float64
    return np.int64 if fits_signed else np.uint64


def join(parts: Sequence[Column]) -> Column:
    """Return the parts' rows, one after another.

    A part with only missing values fits any kind. The first part with values gives the labels, the title
    and the rest of the description.
    """
    if len({part.unit for part in parts}) > 1:
        parts = _in_one_unit(parts)
    filled = [part for part in parts if not part.missing().all()] or parts[:1]
    first = filled[0]
    kinds = {part.kind for part in filled}
    all_were_text = all(part.kind == "text" or part.from_text for part in filled)
    if len(kinds) > 1 and not all_were_text:
        raise Unreadable(
            f"holds {' in some files and '.join(sorted(kinds))} values in others",
            "Give it one type in every file.",
        )
    if _can_concatenate(parts):
        data = np.concatenate([part.data for part in parts])
        return replace(first, data=data, boolean=all(part.boolean for part in filled))
    if kinds == {"date"}:
        days = [part.data if part in filled else np.full(len(part.data), np.nan) for part in parts]
        return replace(first, data=np.concatenate(days))
    return replace(
        _join_by_levels(parts),
        category=first.category,
        labels=first.labels,
        from_text=first.from_text,
        exact=first.exact,
        order=first.order,
        title=first.title,
        unit=first.unit,
    )


def _can_concatenate(parts: Sequence[Column]) -> bool:
    """Return whether the parts' arrays can simply be concatenated, with no value changed or lost."""
    if any(part.kind == "text" or part.absent is not None for part in parts):
        return False
    has_one_type = len({part.data.dtype for part in parts}) == 1
    return has_one_type or all(_is_exact_as_float(part.data) for part in parts)


def _is_exact_as_float(array: Shaped[np.ndarray, " n"]) -> bool:
    return array.dtype.kind in "fb" or np.abs(array.astype(float)).max(initial=0) < EXACT_FLOATS


def _join_by_levels(parts: Sequence[Column]) -> Column:
    """Return the parts' rows as one column by way of their distinct values, which suits any mix of kinds."""
    codes = []
    levels: list[Value] = []
    for part in parts:
        part_codes, part_levels = part.factorize()
        codes.append(np.where(part_codes < 0, -1, part_codes + len(levels)))
        levels += part_levels
    return from_levels(np.concatenate(codes), levels)


def _in_one_unit(parts: Sequence[Column]) -> list[Column]:
    """Return the parts in the first unit of time that any of them states."""
    unit = next(part.unit for part in parts if part.unit)
    converted = []
    for part in parts:
        if not part.unit and not part.missing().all():
            raise Unreadable(*DURATIONS_IN_SOME_FILES)
        if part.unit not in ("", unit):
            seconds = part.numeric.astype(np.float64) * SECONDS_PER_UNIT[part.unit]
            part = replace(part, data=seconds / SECONDS_PER_UNIT[unit], absent=None)
        converted.append(replace(part, unit=unit))
    return converted
