"""What an encoder needs to know about one share of the rows: sums and counts, but no row."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from jaxpn._coding.moments import Moments, counted_moments, moments
from jaxpn._coding.values import refuse_infinities, tally
from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import Value, fold, key, listing, quote
from jaxpn._table.table import Table

if TYPE_CHECKING:
    from jaxtyping import Int

MAX_LEVELS = 100_000  # a column with more categories is an identifier or a measurement
# Numbers that were parsed from text may be categories if their first rows hold so few distinct values.
_LEADING_ROWS = 2000
_FEW_NUMBERS = 200
_QUICK_COMPARISON_ROWS = 1000  # columns that differ nearly always do so this early


class ColumnSummary(TypedDict):
    """The summary of one covariate in one share of the rows, as plain data that survives JSON.

    Attributes:
        name, kind, exact: those of the column.
        category: whether the user or the source declares it categorical.
        present: the number of rows that are not missing.
        moments: the fields of `Moments`, for numbers and dates that are not declared categorical.
        levels: [value, rows] for each value of what is, or may turn out to be, categorical. It is None if
            there are more than `MAX_LEVELS`.
        number_rows: the number of rows that hold a number.
        word: the rarest word and its place, for the message in case the rest are numbers.
        labels: the labelled values that occur in a column that is otherwise used as numbers.
        twin: the position of the first covariate with the very same values, which may be this one.
    """

    name: str
    kind: str
    exact: bool
    category: bool
    present: int
    moments: list[Any] | None
    levels: list[list[Any]] | None
    number_rows: int
    word: list[str] | None
    labels: list[str]
    twin: int


class CovariateSummary(TypedDict):
    """The number of rows in one share of the data, and the summary of each covariate in it."""

    rows: int
    columns: list[ColumnSummary]


def summarize_covariates(
    table: Table,
    names: Iterable[str],
    categorical: Iterable[str] = (),
    frequency: Int[np.ndarray, " n"] | None = None,
) -> CovariateSummary:
    """Return a summary of the named columns. `Encoder.fit` takes one for each share of the rows.

    With a `frequency`, each row counts that many times.
    """
    names = _resolve_names(table, names)
    declared = _resolve_names(table, categorical)
    if unused := [name for name in declared if name not in names]:
        raise InputError(
            f"{listing(map(quote, unused))} is named as categorical but not as a covariate. "
            "Add it to the covariates, or leave it out of both."
        )
    columns = {name: table.column(name) for name in names}
    categories = {name for name, column in columns.items() if name in declared or _is_category(column)}
    numeric = [name for name, column in columns.items() if column.kind != "text" and name not in categories]
    arrays = [columns[name].numeric for name in numeric]
    if frequency is None:
        all_moments = moments(arrays, table.n)
    else:
        all_moments = [counted_moments(array, frequency) for array in arrays]
    moments_by_name = dict(zip(numeric, all_moments, strict=True))

    summaries = []
    for position, (name, column) in enumerate(columns.items()):
        summary = _blank_summary(name, column, name in categories, position)
        if name in moments_by_name:
            _add_moments(summary, table, column, moments_by_name[name])
            if _may_turn_out_categorical(column):
                _add_levels(summary, table, column, frequency)
        else:
            refuse_infinities(table, name, column)
            _add_levels(summary, table, column, frequency)
        summaries.append(summary)
    _mark_twins(list(columns.values()), summaries)
    rows = table.n if frequency is None else int(frequency.sum())
    return CovariateSummary(rows=rows, columns=summaries)


def levels_of(column: Column) -> tuple[Int[np.ndarray, " n"], list[Value]]:
    """Return a column's codes (-1 if missing) and levels as categories. A value goes by its label if any."""
    codes, values = column.factorize()
    if column.boolean:
        return codes, [str(bool(value)) for value in values]
    if column.labels:
        return codes, [column.labels.get(key(value, column.exact), value) for value in values]
    return codes, values


def too_many_levels(name: str) -> InputError:
    """Return the error for a covariate with more than `MAX_LEVELS` categories."""
    return InputError(
        f"The covariate {quote(name)} has more than {MAX_LEVELS:,} categories, so it looks like an "
        "identifier or a measurement. Leave it out, use it as numbers, or group its values."
    )


def _resolve_names(table: Table, names: Iterable[str] | None) -> list[str]:
    """Return the table's spelling of no name, one or several, without repeats."""
    if isinstance(names, str):
        names = [names]
    return list(dict.fromkeys(map(table.resolve, names or ())))


def _is_category(column: Column) -> bool:
    return column.category and column.kind != "date"


def _may_turn_out_categorical(column: Column) -> bool:
    """Return whether words in other chunks of a text column may yet make these numbers into levels."""
    return column.from_text and len(np.unique(column.data[:_LEADING_ROWS])) <= _FEW_NUMBERS


def _blank_summary(name: str, column: Column, is_category: bool, position: int) -> ColumnSummary:
    return ColumnSummary(
        name=name,
        kind=column.kind,
        exact=column.exact,
        category=is_category,
        present=0,
        moments=None,
        levels=None,
        number_rows=0,
        word=None,
        labels=[],
        twin=position,
    )


def _add_moments(summary: ColumnSummary, table: Table, column: Column, column_moments: Moments) -> None:
    """Fill in what is needed to use the column as numbers."""
    if not math.isfinite(column_moments.mean):  # otherwise there is no need to look for an infinity
        refuse_infinities(table, summary["name"], column)
    summary["moments"] = list(column_moments)
    summary["present"] = column_moments.rows
    summary["number_rows"] = column_moments.rows
    for code, label in column.labels.items():
        if (column.data == code).any():
            summary["labels"].append(f"{code} = {quote(label)}")


def _add_levels(
    summary: ColumnSummary, table: Table, column: Column, frequency: Int[np.ndarray, " n"] | None
) -> None:
    """Fill in what is needed to use the column as categories."""
    codes, values = levels_of(column)
    counts = tally(codes + 1, len(values) + 1, frequency)[1:].tolist()  # the first count is of the missing
    summary["present"] = sum(counts)
    if len(values) <= MAX_LEVELS:
        summary["levels"] = [[value, rows] for value, rows in zip(values, counts, strict=True)]
    if column.kind != "text":
        return
    word_codes = [code for code, value in enumerate(values) if isinstance(value, str)]
    summary["number_rows"] = summary["present"] - sum(counts[code] for code in word_codes)
    if word_codes:
        rarest = min(word_codes, key=lambda code: (counts[code], fold(str(values[code]))))
        first_row = int(np.argmax(codes == rarest))
        summary["word"] = [str(values[rarest]), table.place(first_row)]


def _mark_twins(columns: list[Column], summaries: list[ColumnSummary]) -> None:
    """Set the "twin" of each covariate that repeats an earlier one to the position of that one."""
    # Only columns that agree in their summaries are compared row by row.
    originals_by_signature: dict[Hashable, list[int]] = {}
    for position, summary in enumerate(summaries):
        are_equal = _have_same_levels if summary["moments"] is None else _have_same_numbers
        originals = originals_by_signature.setdefault(_signature(summary), [])
        for original in originals:
            if are_equal(columns[original], columns[position]):
                summary["twin"] = original
                break
        else:
            originals.append(position)


def _signature(summary: ColumnSummary) -> Hashable:
    """Return a key that equal columns share: their rounded moments, or their number of rows and levels."""
    if summary["moments"] is not None:
        return tuple(f"{number:.6g}" for number in summary["moments"])
    levels = summary["levels"] or []
    return summary["present"], frozenset(key(value) for value, _ in levels)


def _have_same_numbers(first: Column, second: Column) -> bool:
    leading = slice(_QUICK_COMPARISON_ROWS)
    if not np.array_equal(first.numeric[leading], second.numeric[leading], equal_nan=True):
        return False
    return np.array_equal(first.numeric, second.numeric, equal_nan=True)


def _have_same_levels(first: Column, second: Column) -> bool:
    shared_codes: dict[Value, int] = {}

    def recode(column: Column) -> Int[np.ndarray, " n"]:
        codes, values = levels_of(column)
        new_codes = [shared_codes.setdefault(key(value, column.exact), len(shared_codes)) for value in values]
        return np.array([*new_codes, -1])[codes]

    return np.array_equal(recode(first), recode(second))
