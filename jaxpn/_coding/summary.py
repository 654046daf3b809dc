"""What an encoder needs to know about one share of the rows: sums and counts, but no row."""

import math
from collections.abc import Iterable
from typing import Any, TypedDict

import numpy as np

from jaxpn._coding.moments import counted_moments, moments
from jaxpn._coding.values import refuse_infinities, tally
from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import Value, fold, key, listing, quote
from jaxpn._table.table import Table

MAX_LEVELS = 100_000


class ColumnSummary(TypedDict):
    name: str
    kind: str
    exact: bool
    category: bool  # declared by the user or by the source
    present: int  # rows that are not missing
    moments: list[Any] | None  # of numbers and dates
    levels: list[list[Any]] | None  # [value, rows], of what is or may turn out to be categorical
    number_rows: int  # rows that hold a number
    word: list[str] | None  # the rarest word, and its place, in case the rest are numbers
    labels: list[str]  # labelled values of a column that is otherwise used as numbers
    twin: int  # the first column with the very same values


class CovariateSummary(TypedDict):
    rows: int
    columns: list[ColumnSummary]


def summarize_covariates(
    table: Table, names: Iterable[str], categorical: Iterable[str] = (), frequency: np.ndarray | None = None
) -> CovariateSummary:
    """A summary of the named columns that survives JSON. `Encoder.fit` takes one for each share of rows."""
    names = _resolved(table, names)
    declared = _resolved(table, categorical)
    if unused := [name for name in declared if name not in names]:
        raise InputError(
            f"{listing(map(quote, unused))} is named as categorical but not as a covariate. "
            "Add it to the covariates, or leave it out of both."
        )
    columns = {name: table.column(name) for name in names}
    categories = {name for name, column in columns.items() if name in declared or _is_category(column)}
    numeric = [name for name, column in columns.items() if column.kind != "text" and name not in categories]
    arrays = [columns[name].numeric for name in numeric]
    each = moments(arrays, table.n) if frequency is None else [counted_moments(a, frequency) for a in arrays]
    found = dict(zip(numeric, each, strict=True))

    summaries: list[ColumnSummary] = []
    for name, column in columns.items():
        summary = ColumnSummary(
            name=name,
            kind=column.kind,
            exact=column.exact,
            category=name in categories,
            present=0,
            moments=None,
            levels=None,
            number_rows=0,
            word=None,
            labels=[],
            twin=len(summaries),
        )
        if name not in found or not math.isfinite(found[name].mean):
            refuse_infinities(table, name, column)
        if name in found:
            summary["moments"] = list(found[name])
            summary["present"] = summary["number_rows"] = found[name].rows
            summary["labels"] = [
                f"{code} = {quote(label)}"
                for code, label in column.labels.items()
                if (column.data == code).any()
            ]
        # Other chunks of a text column may hold words, which would make these numbers levels too.
        if name not in found or (column.from_text and len(np.unique(column.data[:2000])) <= 200):
            _count_levels(table, column, summary, frequency)
        summaries.append(summary)
    _find_twins(list(columns.values()), summaries)
    return CovariateSummary(rows=table.n if frequency is None else int(frequency.sum()), columns=summaries)


def levels_of(column: Column) -> tuple[np.ndarray, list[Value]]:
    """Codes and values of a column used as categories. A labelled value goes by its label."""
    codes, values = column.factorize()
    if column.boolean:
        return codes, [str(bool(value)) for value in values]
    if column.labels:
        return codes, [column.labels.get(key(value, column.exact), value) for value in values]
    return codes, values


def too_many_levels(name: str) -> InputError:
    return InputError(
        f"The covariate {quote(name)} has more than {MAX_LEVELS:,} categories, so it looks like an "
        "identifier or a measurement. Leave it out, use it as numbers, or group its values."
    )


def _resolved(table: Table, names: Iterable[str] | None) -> list[str]:
    return list(dict.fromkeys(map(table.resolve, [names] if isinstance(names, str) else names or ())))


def _is_category(column: Column) -> bool:
    return column.category and column.kind != "date"


def _count_levels(table: Table, column: Column, summary: ColumnSummary, frequency: np.ndarray | None) -> None:
    codes, values = levels_of(column)
    counts = tally(codes + 1, len(values) + 1, frequency)[1:].tolist()
    pairs = list(zip(values, counts, strict=True))
    summary["present"] = sum(counts)
    if len(values) <= MAX_LEVELS:
        summary["levels"] = [list(pair) for pair in pairs]
    if column.kind == "text":
        words = [(rows, fold(value), i) for i, (value, rows) in enumerate(pairs) if isinstance(value, str)]
        summary["number_rows"] = summary["present"] - sum(rows for rows, _, _ in words)
        if words:
            rarest = min(words)[2]
            summary["word"] = [str(values[rarest]), table.place(int(np.argmax(codes == rarest)))]


def _find_twins(columns: list[Column], summaries: list[ColumnSummary]) -> None:
    alike: dict[Any, list[int]] = {}
    for j, summary in enumerate(summaries):
        # Only columns that agree in their summaries are compared row by row.
        if summary["moments"] is not None:
            signature: Any = tuple(f"{number:.6g}" for number in summary["moments"])
        else:
            signature = summary["present"], frozenset(key(value) for value, _ in summary["levels"] or ())
        earlier = alike.setdefault(signature, [])
        summary["twin"] = next((i for i in earlier if _same(columns[i], columns[j], summary)), j)
        if summary["twin"] == j:
            earlier.append(j)


def _same(one: Column, two: Column, summary: ColumnSummary) -> bool:
    if summary["moments"] is not None:
        return all(np.array_equal(one.numeric[:n], two.numeric[:n], equal_nan=True) for n in (1000, None))
    index: dict[Value, int] = {}
    first, second = (
        np.array([index.setdefault(key(value, exact), len(index)) for value in values] + [-1])[codes]
        for codes, values, exact in ((*levels_of(own), own.exact) for own in (one, two))
    )
    return np.array_equal(first, second)
