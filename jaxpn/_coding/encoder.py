"""Covariates as one matrix of centred and scaled numbers: the design matrix that every learner sees.

`plans.py` decides how each covariate is encoded, and this module carries that out.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._coding.plans import FARTHEST, Plan, plan_column
from jaxpn._coding.summary import CovariateSummary, levels_of
from jaxpn._coding.values import as_numbers, refuse_infinities
from jaxpn._errors import InputError
from jaxpn._table.blocks import aligned_zeros, as_matrix, block_rows, blocks, in_parallel
from jaxpn._table.column import Column
from jaxpn._table.spelling import key, listing, quote
from jaxpn._table.table import Table

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

MAX_WIDTH = 2_000  # the Hessians of all folds then take a few gigabytes
_EXAMPLES_SHOWN = 5  # unseen values in a message
_NOTHING_CLAIMED = "The model cannot speak for those rows, so their bounds and intervals run from 0 to 1."


class Recipe(NamedTuple):
    """How each encoded column follows from `Encoder.raw`, for a device to work out.

    An encoded column is (x - centre) * factor, where x is a number or an indicator.

    Attributes:
        source: the index of its raw column.
        level: the code that it indicates, or -1 for a number.
        is_flag: whether it indicates instead that the value is missing.
        centre: the mean of x.
        factor: the reciprocal of its scale.
    """

    source: Int[np.ndarray, " feature"]
    level: Int[np.ndarray, " feature"]
    is_flag: Bool[np.ndarray, " feature"]
    centre: Float[np.ndarray, " feature"]
    factor: Float[np.ndarray, " feature"]


class Unseen(NamedTuple):
    """What new data hold that the fitted data lacked.

    Attributes:
        warnings: the missing values and the categories that the fitted data never had.
        notes: the values that were placed in fitted bands.
        is_unplaced: the rows that belong to no fitted category.
    """

    warnings: list[str]
    notes: list[str]
    is_unplaced: Bool[np.ndarray, " n"]


class _Lookup(NamedTuple):
    """Adjacent encoded columns, from `start` on, in which row i is `encodings[codes[i]]`."""

    start: int
    encodings: Float[np.ndarray, "code column"]
    codes: Int[np.ndarray, " n"]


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

    # The categories that were left out because they had one level. An encoder from an older pickle has none.
    _single_levels: Sequence[Plan] = ()

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._plans = [plan for plan in plans if plan.features]
        self._single_levels = [plan for plan in plans if not plan.features and len(plan.slots) == 1]
        self.features = tuple(feature for plan in plans for feature in plan.features)
        self.columns = tuple(plan.name for plan in plans for _ in plan.features)
        self.width = len(self.features)
        self.categorical = tuple(plan.name for plan in plans if plan.kind == "category")
        self.notes = tuple(note for plan in plans for note in plan.notes)
        self.blurred = tuple(plan.name for plan in plans if plan.flags_missing or plan.pool is not None)
        self.lost = tuple(plan.name for plan in plans if plan.pool is not None and not plan.value_width)
        identifier_warnings = [
            f"The covariate {quote(plan.name)} looks like an identifier, with a value for each row. "
            "It cannot help to predict the outcome: leave it out."
            for plan in plans
            if plan.identifier
        ]
        spelling_warnings = [warning for plan in plans for warning in plan.warnings]
        self.warnings = tuple(identifier_warnings + spelling_warnings)
        if self.width > MAX_WIDTH:
            raise InputError(
                f"The covariates encode to {self.width:,} columns, and the limit is {MAX_WIDTH:,}. "
                "Use fewer covariates, or group their categories."
            )

    @classmethod
    def fit(cls, summaries: Iterable[CovariateSummary], partial: bool = False) -> Encoder:
        """Return the encoder for all the summarized rows together, however they were divided.

        If they are a `partial` view, what is constant, repeated or rare in them is kept, with room for more.
        """
        summaries = list(summaries)
        name_lists = {tuple(key(column["name"]) for column in summary["columns"]) for summary in summaries}
        if len(name_lists) > 1:
            raise InputError("The parts of the data have different covariates. Name the same ones for each.")
        rows = sum(summary["rows"] for summary in summaries)
        plans: list[Plan] = []
        first_with_values: dict[tuple[str, tuple[int, ...]], str] = {}
        for parts in zip(*(summary["columns"] for summary in summaries), strict=True):
            plan = plan_column(parts, rows, partial)
            # Two covariates are equal if in every part they have the same twin, or both are wholly missing.
            twins = tuple(part["twin"] if part["present"] else -1 for part in parts)
            original = first_with_values.setdefault((plan.kind, twins), plan.name)
            if plan.features and original != plan.name and not partial:
                note = f"The covariate {quote(plan.name)} repeats {quote(original)} and was left out."
                plan = Plan(plan.name, plan.kind, notes=[note])
            plans.append(plan)
        return cls(plans)

    def transform(
        self, table: Table, *, rows: int | None = None, dtype: np.typing.DTypeLike = np.float32
    ) -> Float[np.ndarray, "padded_n feature"]:
        """Return the encoded matrix, in C order, 64-byte aligned, and padded with zeros up to `rows` rows."""
        if rows is not None and rows < table.n:
            raise ValueError(f"{table.n} rows do not fit in {rows}")
        encoded = aligned_zeros(table.n if rows is None else rows, self.width, dtype)
        standardizer, lookups = self._prepare(table, dtype)
        numeric_width = len(standardizer.arrays)
        size = block_rows(numeric_width, standardizer.matrix)

        def encode_share(share: range) -> bool:
            was_clipped = False
            scratch = np.empty(min(size, len(share)) * numeric_width)
            for block in blocks(share, size):
                was_clipped |= standardizer.write(block, encoded[block], scratch)
                for start, encodings, codes in lookups:
                    encoded[block, start : start + encodings.shape[1]] = encodings[codes[block]]
            return was_clipped

        # An infinite value would have been clipped, so only then is it worth looking for one.
        if any(in_parallel(encode_share, table.n, numeric_width, size)):
            for plan in standardizer.plans:
                refuse_infinities(table, plan.name, table.column(plan.name))
        return encoded

    def _prepare(self, table: Table, dtype: np.typing.DTypeLike) -> tuple[_Standardizer, list[_Lookup]]:
        """Return what writes the table's numeric covariates, and the lookups for all its indicators."""
        numeric_plans = []
        positions = []
        arrays = []
        lookups = []
        start = 0
        for plan in self._plans:
            column = _checked_column(table, plan)
            if plan.value_width and plan.kind == "category":
                lookups.append(_level_lookup(plan, column, start, dtype))
            elif plan.value_width:
                numeric_plans.append(plan)
                positions.append(start)
                arrays.append(as_numbers(table, plan.name, column))
            if plan.flags_missing:
                lookups.append(_missing_lookup(plan, column, start + plan.value_width, dtype))
            start += len(plan.features)
        return _Standardizer(numeric_plans, positions, arrays), lookups

    def raw(self, table: Table) -> list[Float[np.ndarray, " n"]]:
        """Return each covariate of the fitted rows as numbers or slots of one type, with NaN for missing."""
        arrays = []
        for plan in self._plans:
            column = _checked_column(table, plan)
            if plan.kind == "category":
                codes, values = levels_of(column)
                slots = [plan.slots[key(value, plan.exact)] for value in values]
                arrays.append(np.array([*slots, np.nan], np.float32)[codes])
            else:
                arrays.append(as_numbers(table, plan.name, column))
        dtype = np.result_type(np.float32, *{array.dtype for array in arrays})
        return [array.astype(dtype, copy=False) for array in arrays]

    def recipe(self) -> Recipe:
        """Return the arrays with which a device can turn `raw` into what `transform` gives."""
        sources = []
        levels = []
        is_flag = []
        for source, plan in enumerate(self._plans):
            for slot in range(len(plan.features)):
                sources.append(source)
                levels.append(slot if plan.kind == "category" else -1)
                is_flag.append(slot == plan.value_width)
        return Recipe(
            source=np.array(sources),
            level=np.array(levels),
            is_flag=np.array(is_flag),
            centre=np.array([centre for plan in self._plans for centre in plan.centres]),
            factor=np.array([1 / scale for plan in self._plans for scale in plan.scales]),
        )

    def unseen(self, table: Table) -> Unseen:
        """Return what the table holds that the encoder was not fitted to."""
        unseen = Unseen(warnings=[], notes=[], is_unplaced=np.zeros(table.n, bool))
        single_levels = [plan for plan in self._single_levels if table.has(plan.name)]
        for plan in self._plans + single_levels:
            column = _checked_column(table, plan)
            # There is an average number, but nobody is of an average category.
            needs_level = plan.kind == "category" and (plan.value_width > 0 or plan.pool is None)
            if plan.features and not plan.flags_missing:
                _record_missing_values(plan, column, needs_level, unseen)
            if needs_level:
                _record_new_levels(plan, column, unseen)
        return unseen


def _record_missing_values(plan: Plan, column: Column, needs_level: bool, unseen: Unseen) -> None:
    """Add to `unseen` the missing values of a covariate that had none in the fitted data."""
    is_missing = column.missing()
    missing_rows = np.count_nonzero(is_missing)
    if not missing_rows:
        return
    consequence = _NOTHING_CLAIMED if needs_level else "They were given its average."
    unseen.warnings.append(
        f"The covariate {quote(plan.name)} is missing in {missing_rows:,} rows, but never was in the fitted "
        f"data. {consequence}"
    )
    if needs_level:
        unseen.is_unplaced[is_missing] = True


def _record_new_levels(plan: Plan, column: Column, unseen: Unseen) -> None:
    """Add to `unseen` the column's values that are not among the fitted levels."""
    codes, values = levels_of(column)
    placements = []
    unplaced_codes = []
    for code, value in enumerate(values):
        if key(value, plan.exact) in plan.slots:
            continue
        band = plan.fitted_level(value)
        if band is None:
            unplaced_codes.append(code)
        else:
            placements.append(f"{quote(value)} in {quote(band)}")
    if placements:
        examples = listing(placements, _EXAMPLES_SHOWN)
        unseen.notes.append(f"Values of {quote(plan.name)} were placed in the fitted bands: {examples}.")
    if unplaced_codes:
        examples = listing((quote(values[code]) for code in unplaced_codes), _EXAMPLES_SHOWN)
        unseen.warnings.append(
            f"The covariate {quote(plan.name)} has categories that the fitted data lacked: {examples}. "
            f"{_NOTHING_CLAIMED} The fitted categories are {listing(map(quote, plan.slots))}."
        )
        unseen.is_unplaced[np.isin(codes, unplaced_codes)] = True


def _checked_column(table: Table, plan: Plan) -> Column:
    """Return the plan's column, unless it has changed between numbers and dates, or has an infinite level."""
    column = table.column(plan.name)
    if plan.kind == "category":
        refuse_infinities(table, plan.name, column)
    elif (column.kind == "date") != (plan.kind == "date"):
        present_rows = np.flatnonzero(~column.missing())
        if len(present_rows):
            raise InputError(
                f"Column {quote(plan.name)} held {plan.kind}s in the fitted data, but does not in "
                f"{table.place(present_rows[0])}. Give it one type throughout."
            )
    return column


def _level_lookup(plan: Plan, column: Column, start: int, dtype: np.typing.DTypeLike) -> _Lookup:
    """Return the lookup for a category's standardized indicators."""
    width = plan.value_width
    # There is a row for each slot, then one for an unknown or missing level, and last one for the reference
    # level, whose slot is -1.
    indicators = np.eye(width + 2, width)
    encodings = (indicators - plan.centres[:width]) / plan.scales[:width]
    unknown_slot = width
    encodings[unknown_slot] = 0  # the average
    codes, values = levels_of(column)
    slots = [plan.slot_of(value) for value in values]
    return _Lookup(start, encodings.astype(dtype), np.array([*slots, unknown_slot], np.int16)[codes])


def _missing_lookup(plan: Plan, column: Column, position: int, dtype: np.typing.DTypeLike) -> _Lookup:
    """Return the lookup for the standardized indicator of a missing value."""
    indicator = np.array([[0.0], [1.0]])
    encodings = (indicator - plan.centres[-1]) / plan.scales[-1]
    return _Lookup(position, encodings.astype(dtype), column.missing().view(np.int8))


class _Standardizer:
    """Centres and scales the numeric covariates in float64, one block of rows at a time.

    It takes their plans, the increasing positions of their encoded columns, and their values.
    """

    def __init__(
        self, plans: list[Plan], positions: list[int], arrays: list[Shaped[np.ndarray, " n"]]
    ) -> None:
        self.plans = plans
        self.arrays = arrays
        self.matrix = as_matrix(arrays)
        self.centres = np.array([[plan.centres[0] for plan in plans]])
        self.factors = 1 / np.array([[plan.scales[0] for plan in plans]])
        if self.matrix is not None:
            # NumPy is slow to broadcast along short rows, so these are repeated to the size of a block.
            rows = min(block_rows(len(arrays), self.matrix), len(self.matrix))
            self.centres = self.centres.repeat(rows, axis=0)
            self.factors = self.factors.repeat(rows, axis=0)
        self.positions: slice | list[int] = positions
        if positions and positions[-1] - positions[0] + 1 == len(positions):
            self.positions = slice(positions[0], positions[-1] + 1)  # a slice is quicker to assign to

    def write(
        self, rows: slice, out: Float[np.ndarray, "block feature"], scratch: Float[np.ndarray, " cell"]
    ) -> bool:
        """Write these rows' standardized numbers to `out`, and return whether any had to be clipped.

        A missing value becomes 0, which is the mean. `scratch` is working memory for at least one block.
        """
        if not self.arrays:
            return False
        n = len(out)
        width = len(self.arrays)
        cells = scratch[: n * width]  # the block is a view of these, laid out as its source is
        with np.errstate(all="ignore"):
            if self.matrix is not None:
                block = cells.reshape(n, width)
                np.subtract(self.matrix[rows], self.centres[:n], out=block)
            else:
                block = cells.reshape(width, n).T
                for j, array in enumerate(self.arrays):
                    np.subtract(array[rows], self.centres[0, j], out=block[:, j])
            block *= self.factors[:n]
            was_clipped = _impute_and_clip(cells)
            out[:, self.positions] = block
        return was_clipped


def _impute_and_clip(cells: Float[np.ndarray, " cell"]) -> bool:
    """Set NaN to 0 and clip to ±`FARTHEST`, in place, and return whether any cell was clipped."""
    # One quick pass clears most blocks: a NaN or a far value would show in the sum of squares.
    if np.einsum("i,i->", cells, cells) < FARTHEST**2:
        return False
    np.copyto(cells, 0, where=np.isnan(cells))
    was_clipped = bool(max(cells.max(), -cells.min()) > FARTHEST)
    np.clip(cells, -FARTHEST, FARTHEST, out=cells)
    return was_clipped
