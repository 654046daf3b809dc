"""One column in the form that every source is converted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Literal

import numpy as np

from jaxpn._table.spelling import Number, Value, plain

Kind = Literal["number", "date", "text"]

EPOCH = datetime(1970, 1, 1)
EXACT_FLOATS = 2**53  # larger integers, such as identifiers, would collide as floats
SECONDS_PER_UNIT = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
DURATIONS_IN_SOME_FILES = (
    "holds durations in some files and values without a unit of time in others",
    "Give it one type in every file.",
)


class Unreadable(Exception):
    """A column cannot be converted. The table adds the column's name and the row's place."""

    def __init__(self, problem: str, remedy: str, row: int | None = None) -> None:
        super().__init__(problem, remedy, row)
        self.problem, self.remedy, self.row = problem, remedy, row


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers (NaN if missing), dates (days since 1970), or text (indices into `levels`, -1 if missing)."""

    kind: Kind
    data: np.ndarray
    levels: Sequence[Value] = ()  # the cells of a text column; those that spell a number are that number
    absent: np.ndarray | None = None  # missing rows of integers too large to be held as floats
    labels: Mapping[Value, str] = field(
        default_factory=dict
    )  # Stata, SPSS and R labels, by each code's `key`
    boolean: bool = False
    category: bool = False  # the source declares it categorical
    from_text: bool = False  # numbers parsed from text, of which another chunk may hold words
    exact: bool = False  # text as written: spellings that differ in case are different values
    order: Sequence[str] = ()  # the categories, if the source gives them in an order
    title: str = ""  # the column's own label in a Stata, SPSS, SAS or R file
    unit: str = ""  # the unit of time of its numbers, a key of SECONDS_PER_UNIT, if the source states one

    def __getitem__(self, rows: slice | np.ndarray) -> "Column":
        return replace(self, data=self.data[rows], absent=None if self.absent is None else self.absent[rows])

    def missing(self) -> np.ndarray:
        if self.kind == "text":
            return self.data < 0
        if self.absent is not None:
            return self.absent
        return np.isnan(self.data) if self.data.dtype.kind == "f" else np.zeros(len(self.data), bool)

    @cached_property
    def numeric(self) -> np.ndarray:
        """The numbers with NaN for missing, in their own type where that needs no copy."""
        return self.data if self.absent is None else np.where(self.absent, np.nan, self.data)

    @cached_property
    def bits(self) -> np.ndarray | None:
        """The column as int8 if it holds only 0 and 1: the usual treatment and outcome, kept fast."""
        if self.kind != "number" or self.absent is not None:
            return None
        if self.data.itemsize == 1:
            bits = np.ascontiguousarray(self.data)
            return bits.view(np.int8) if bits.view(np.uint8).max(initial=0) <= 1 else None
        bits = np.empty(len(self.data), bool)
        for start in range(0, len(bits), 2**15):
            block = np.ascontiguousarray(self.data[start : start + 2**15])
            ones = np.equal(block, 1, out=bits[start : start + 2**15])
            if np.count_nonzero(ones) + np.count_nonzero(block == 0) < len(block):
                return None
        return bits.view(np.int8)

    def factorize(self) -> tuple[np.ndarray, list[Value]]:
        """Codes (-1 if missing) and the values that occur. Numbers come sorted."""
        if self.kind == "text":
            used = np.flatnonzero(np.bincount(self.data + 1, minlength=1)[1:])
            codes = np.full(len(self.levels) + 1, -1, np.int32)
            codes[used] = np.arange(len(used))
            return codes[self.data], [self.levels[i] for i in used.tolist()]
        missing = self.missing()
        if not missing.any():
            codes, distinct = _distinct(self.data)
        else:
            codes = np.full(len(missing), -1, np.int32)
            codes[~missing], distinct = _distinct(self.data[~missing])
        if self.kind == "date":
            return codes, [date_text(days) for days in distinct.tolist()]
        return codes, list(scalars(distinct))

    def compact(self) -> "Column":
        """The same text column without its unused levels."""
        codes, levels = self.factorize()
        return replace(self, data=codes, levels=levels)


def _distinct(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(data) > 1000 and abs(low := data.min().item()) < EXACT_FLOATS // 2:
        span = data.max().item() - low
        if span <= 4 * len(data) and (data.dtype.kind != "f" or (np.rint(data) == data).all()):
            offsets = data.astype(np.int64) - int(low)  # dense integers need no sort
            seen = np.zeros(int(span) + 1, bool)
            seen[offsets] = True
            return (np.cumsum(seen, dtype=np.int32) - 1)[offsets], np.flatnonzero(seen) + int(low)
    distinct, codes = np.unique(data, return_inverse=True)
    return codes.astype(np.int32), distinct


def scalars(numbers: np.ndarray) -> list[Number]:
    """Plain Python numbers. A float32 gives the decimal that it prints as, so that 0.1 stays 0.1."""
    if numbers.dtype.kind in "iu":
        return numbers.tolist()
    if numbers.dtype.kind == "f" and numbers.itemsize < 8:
        numbers = np.where(np.rint(numbers) == numbers, numbers, numbers.astype(str).astype(np.float64))
    return [plain(number) for number in numbers.tolist()]


def date_text(days: float) -> str:
    try:
        moment = EPOCH + timedelta(milliseconds=round(days * 86_400_000))
    except OverflowError:
        return f"day {days}"
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def number_column(data: np.ndarray, absent: np.ndarray | None = None) -> Column:
    """A column of numbers of which the rows in `absent` are missing."""
    boolean = data.dtype.kind == "b"
    if absent is None or not absent.any():
        return Column("number", data, boolean=boolean)
    if data.dtype.kind in "iu" and max(-int(data.min()), int(data.max())) > EXACT_FLOATS:
        return Column("number", data, absent=absent)
    return Column("number", np.where(absent, np.nan, data), boolean=boolean)


def from_levels(codes: np.ndarray, levels: Sequence[Value | None]) -> Column:
    """The column whose rows are `levels[codes]`, where None and code -1 are missing."""
    if any(isinstance(level, str) for level in levels) or not _fit_one_type(levels):
        index: dict[Value, int] = {}
        merged = [-1 if level is None else index.setdefault(level, len(index)) for level in levels]
        return Column("text", np.array([*merged, -1], np.int32)[codes], list(index))
    absent = np.array([level is None for level in levels] + [True])
    whole = not any(isinstance(level, float) for level in levels)
    unsigned = whole and any(level >= 2**63 for level in levels if isinstance(level, int))
    dtype = np.uint64 if unsigned else np.int64 if whole else np.float64
    return number_column(np.array([level or 0 for level in levels] + [0], dtype)[codes], absent[codes])


def _fit_one_type(levels: Sequence[Value | None]) -> bool:
    whole = [level for level in levels if isinstance(level, int)]
    low, high = min(whole, default=0), max(whole, default=0)
    return (low >= -(2**63) and high < 2**63) or (low >= 0 and high < 2**64)


def join(parts: Sequence[Column]) -> Column:
    """The parts' rows, one after another. A part with only missing values fits any kind."""
    if len({part.unit for part in parts}) > 1:
        parts = _in_one_unit(parts)
    filled = [part for part in parts if not part.missing().all()] or parts[:1]
    first, kinds = filled[0], {part.kind for part in filled}
    if len(kinds) > 1 and not all(part.kind == "text" or part.from_text for part in filled):
        raise Unreadable(
            f"holds {' in some files and '.join(sorted(kinds))} values in others",
            "Give it one type in every file.",
        )
    if "text" not in kinds and all(part.kind != "text" and part.absent is None for part in parts):
        arrays = [part.data for part in parts]
        if len({array.dtype for array in arrays}) == 1 or all(map(_exact_as_float, arrays)):
            boolean = all(part.boolean for part in filled)
            return replace(first, data=np.concatenate(arrays), boolean=boolean)
    if kinds == {"date"}:
        arrays = [part.data if part in filled else np.full(len(part.data), np.nan) for part in parts]
        return replace(first, data=np.concatenate(arrays))
    codes, levels = [], list[Value]()
    for part in parts:
        own_codes, own_levels = part.factorize()
        codes.append(np.where(own_codes < 0, -1, own_codes + len(levels)))
        levels += own_levels
    described = ("category", "labels", "from_text", "exact", "order", "title", "unit")
    kept = {name: getattr(first, name) for name in described}
    return replace(from_levels(np.concatenate(codes), levels), **kept)


def _in_one_unit(parts: Sequence[Column]) -> list[Column]:
    """The parts in the first unit of time that any of them states."""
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


def _exact_as_float(array: np.ndarray) -> bool:
    return array.dtype.kind in "fb" or np.abs(array.astype(float)).max(initial=0) < EXACT_FLOATS
