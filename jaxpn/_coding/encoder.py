"""Covariates as one matrix of centred and scaled numbers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpn._coding.plans import FARTHEST, Plan, plan_column
from jaxpn._coding.summary import CovariateSummary, levels_of
from jaxpn._coding.values import as_numbers, refuse_infinities
from jaxpn._errors import InputError
from jaxpn._table.blocks import aligned_zeros, as_matrix, block_rows, blocks, in_parallel
from jaxpn._table.column import Column
from jaxpn._table.spelling import key, listing, quote
from jaxpn._table.table import Table

MAX_WIDTH = 2_000  # the Hessians of all folds then take a few gigabytes
_NOTHING_CLAIMED = "The model cannot speak for those rows, so their bounds and intervals run from 0 to 1."


class _Lookup(NamedTuple):
    """Encoded columns that are read from a small table, with one row for each code."""

    start: int
    rows: np.ndarray
    codes: np.ndarray


class Recipe(NamedTuple):
    """How each encoded column follows from `Encoder.raw`, for a device to work out."""

    source: np.ndarray  # the raw column
    level: np.ndarray  # the code that it indicates, or -1 for a number
    is_flag: np.ndarray  # it says that the value is missing
    centre: np.ndarray
    factor: np.ndarray


class Unseen(NamedTuple):
    """What new data hold that the fitted data lacked."""

    warnings: list[str]
    notes: list[str]
    is_unplaced: np.ndarray  # (n,) the rows that belong to no fitted category


class Encoder:
    """Turns the covariates of any table into the same columns.

    Attributes:
        width: the number of encoded columns, which may be zero.
        features: a name for each encoded column.
        columns: the covariate that each encoded column comes from.
        categorical: the covariates that were taken for categories.
        notes: what was imputed, pooled or left out.
        blurred: covariates with imputed values or pooled categories.
        lost: those whose categories were all pooled into one.
        warnings: covariates that look like identifiers, or whose spellings were merged.
    """

    _single_levels: Sequence[Plan] = ()  # an encoder from an older pickle has none

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._plans = [plan for plan in plans if plan.features]
        self._single_levels = [plan for plan in plans if not plan.features and len(plan.slots) == 1]
        self.features = tuple(feature for plan in plans for feature in plan.features)
        self.columns = tuple(plan.name for plan in plans for _ in plan.features)
        self.width = len(self.features)
        self.categorical = tuple(plan.name for plan in plans if plan.kind == "category")
        self.notes = tuple(note for plan in plans for note in plan.notes)
        self.blurred = tuple(plan.name for plan in plans if plan.flags_missing or plan.pool is not None)
        self.lost = tuple(plan.name for plan in plans if plan.pool is not None and not plan.own_width)
        self.warnings = tuple(
            f"The covariate {quote(plan.name)} looks like an identifier, with a value for each row. "
            "It cannot help to predict the outcome: leave it out."
            for plan in plans
            if plan.identifier
        ) + tuple(warning for plan in plans for warning in plan.warnings)
        if self.width > MAX_WIDTH:
            raise InputError(
                f"The covariates encode to {self.width:,} columns, and the limit is {MAX_WIDTH:,}. "
                "Use fewer covariates, or group their categories."
            )

    @classmethod
    def fit(cls, summaries: Iterable[CovariateSummary], partial: bool = False) -> "Encoder":
        """The encoder for all the summarized rows together, however they were divided.

        If they are a `partial` view, what is constant, repeated or rare in them is kept, with room for more.
        """
        summaries = list(summaries)
        if len({tuple(key(column["name"]) for column in part["columns"]) for part in summaries}) > 1:
            raise InputError("The parts of the data have different covariates. Name the same ones for each.")
        rows = sum(summary["rows"] for summary in summaries)
        plans: list[Plan] = []
        originals: dict[tuple, str] = {}
        for parts in zip(*(summary["columns"] for summary in summaries), strict=True):
            plan = plan_column(parts, rows, partial)
            twins = tuple(part["twin"] if part["present"] else -1 for part in parts)
            original = originals.setdefault((plan.kind, twins), plan.name)
            if plan.features and original != plan.name and not partial:
                note = f"The covariate {quote(plan.name)} repeats {quote(original)} and was left out."
                plan = Plan(plan.name, plan.kind, notes=[note])
            plans.append(plan)
        return cls(plans)

    def transform(
        self, table: Table, *, rows: int | None = None, dtype: np.typing.DTypeLike = np.float32
    ) -> np.ndarray:
        """The encoded matrix, in C order, 64-byte aligned, and padded with zeros up to `rows` rows."""
        if rows is not None and rows < table.n:
            raise ValueError(f"{table.n} rows do not fit in {rows}")
        out = aligned_zeros(table.n if rows is None else rows, self.width, dtype)
        numeric: list[tuple[int, Plan]] = []
        arrays, lookups, start = [], [], 0
        for plan in self._plans:
            column = _column(table, plan)
            if plan.own_width and plan.kind == "category":
                lookups.append(_Lookup(start, *_level_rows(plan, column, dtype)))
            elif plan.own_width:
                numeric.append((start, plan))
                arrays.append(as_numbers(table, plan.name, column))
            start += len(plan.features)
            if plan.flags_missing:
                both = (np.array([[0.0], [1.0]]) - plan.centres[-1]) / plan.scales[-1]
                lookups.append(_Lookup(start - 1, both.astype(dtype), column.missing().view(np.int8)))
        standardizer = _Standardizer(numeric, arrays)
        size = block_rows(len(arrays), standardizer.matrix)

        def work(share: range) -> bool:
            extreme = False
            scratch = np.empty(min(size, len(share)) * len(arrays))
            for block in blocks(share, size):
                extreme |= standardizer.write(block, out[block], scratch)
                for first, values, codes in lookups:
                    out[block, first : first + values.shape[1]] = values[codes[block]]
            return extreme

        if any(in_parallel(work, table.n, len(arrays), size)):
            for _, plan in numeric:
                refuse_infinities(table, plan.name, table.column(plan.name))
        return out

    def raw(self, table: Table) -> list[np.ndarray]:
        """Each covariate of the fitted rows as numbers or codes of one type, with NaN for missing."""
        arrays = []
        for plan in self._plans:
            column = _column(table, plan)
            if plan.kind == "category":
                codes, values = levels_of(column)
                slots = [plan.slots[key(value, plan.exact)] for value in values]
                arrays.append(np.array([*slots, np.nan], np.float32)[codes])
            else:
                arrays.append(as_numbers(table, plan.name, column))
        dtype = np.result_type(np.float32, *{array.dtype for array in arrays})
        return [array.astype(dtype, copy=False) for array in arrays]

    def recipe(self) -> Recipe:
        steps = [
            (source, j if plan.kind == "category" else -1, j == plan.own_width, centre, 1 / scale)
            for source, plan in enumerate(self._plans)
            for j, (centre, scale) in enumerate(zip(plan.centres, plan.scales, strict=True))
        ]
        return Recipe(*map(np.array, zip(*steps, strict=True)))

    def unseen(self, table: Table) -> Unseen:
        """Return what the table holds that the encoder was not fitted to."""
        unseen = Unseen([], [], np.zeros(table.n, bool))
        for plan in [*self._plans, *(plan for plan in self._single_levels if table.has(plan.name))]:
            column, name = _column(table, plan), quote(plan.name)
            # There is an average number, but nobody is of an average category.
            needs_level = plan.kind == "category" and (plan.own_width > 0 or plan.pool is None)
            if plan.features and not plan.flags_missing and (missing := np.count_nonzero(column.missing())):
                treatment = _NOTHING_CLAIMED if needs_level else "They were given its average."
                unseen.warnings.append(
                    f"The covariate {name} is missing in {missing:,} rows, but never was in the fitted data. "
                    f"{treatment}"
                )
                unseen.is_unplaced[column.missing()] |= needs_level
            if needs_level:
                _place_levels(plan, column, unseen)
        return unseen


def _place_levels(plan: Plan, column: Column, unseen: Unseen) -> None:
    """Add to `unseen` the column's values that are not among the fitted levels."""
    codes, values = levels_of(column)
    new = {
        code: plan.fitted_level(value)
        for code, value in enumerate(values)
        if key(value, plan.exact) not in plan.slots
    }
    placed = [f"{quote(values[code])} in {quote(band)}" for code, band in new.items() if band is not None]
    if placed:
        unseen.notes.append(
            f"Values of {quote(plan.name)} were placed in the fitted bands: {listing(placed, 5)}."
        )
    if unplaced := [code for code, band in new.items() if band is None]:
        unseen.warnings.append(
            f"The covariate {quote(plan.name)} has categories that the fitted data lacked: "
            f"{listing((quote(values[code]) for code in unplaced), 5)}. {_NOTHING_CLAIMED} "
            f"The fitted categories are {listing(map(quote, plan.slots))}."
        )
        unseen.is_unplaced[np.isin(codes, unplaced)] = True


def _column(table: Table, plan: Plan) -> Column:
    column = table.column(plan.name)
    if plan.kind != "category" and (column.kind == "date") != (plan.kind == "date"):
        present = np.flatnonzero(~column.missing())
        if len(present):
            raise InputError(
                f"Column {quote(plan.name)} held {plan.kind}s in the fitted data, but does not in "
                f"{table.place(present[0])}. Give it one type throughout."
            )
    if plan.kind == "category":
        refuse_infinities(table, plan.name, column)
    return column


def _level_rows(plan: Plan, column: Column, dtype: np.typing.DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    width = plan.own_width
    # One row for each slot, then zeros (the average) for the unknown, then the reference level at -1.
    rows = (np.eye(width + 2, width) - plan.centres[:width]) / plan.scales[:width]
    rows[width] = 0
    codes, values = levels_of(column)
    return rows.astype(dtype), np.array([*map(plan.slot_of, values), width], np.int16)[codes]


class _Standardizer:
    """Centres and scales the numeric covariates in float64, one block of rows at a time."""

    def __init__(self, plans: list[tuple[int, Plan]], arrays: list[np.ndarray]) -> None:
        self.arrays, self.matrix = arrays, as_matrix(arrays)
        self.centres = np.array([[plan.centres[0] for _, plan in plans]])
        self.factors = 1 / np.array([[plan.scales[0] for _, plan in plans]])
        if self.matrix is not None:  # NumPy is slow to broadcast along short rows
            rows = min(block_rows(len(arrays), self.matrix), len(self.matrix))
            self.centres, self.factors = self.centres.repeat(rows, 0), self.factors.repeat(rows, 0)
        places = [start for start, _ in plans]
        adjacent = bool(places) and places[-1] - places[0] + 1 == len(places)
        self.places = slice(places[0], places[-1] + 1) if adjacent else places

    def write(self, rows: slice, out: np.ndarray, scratch: np.ndarray) -> bool:
        """Fill `out`, and tell whether any value was so extreme that it may have been infinite."""
        if not self.arrays:
            return False
        n, width = len(out), len(self.arrays)
        with np.errstate(all="ignore"):
            if self.matrix is not None:
                block = scratch[: n * width].reshape(n, width)
                np.subtract(self.matrix[rows], self.centres[:n], out=block)
            else:
                block = scratch[: n * width].reshape(width, n).T
                for j, array in enumerate(self.arrays):
                    np.subtract(array[rows], self.centres[0, j], out=block[:, j])
            block *= self.factors[:n]
            extreme = False
            flat = scratch[: n * width]
            if not np.einsum("i,i->", flat, flat) < FARTHEST**2:
                np.copyto(flat, 0, where=np.isnan(flat))
                extreme = bool(max(flat.max(), -flat.min()) > FARTHEST)
                np.clip(flat, -FARTHEST, FARTHEST, out=flat)
            out[:, self.places] = block
        return extreme
