"""Which values a treatment or an outcome takes, in a form that can be added up across chunks and hosts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

import numpy as np

from jaxpn._coding.values import refuse_infinities, tally
from jaxpn._table.column import Column, scalars
from jaxpn._table.spelling import Number, Value, key, order
from jaxpn._table.table import Table

if TYPE_CHECKING:
    from jaxtyping import Int, Int8

T = TypeVar("T")

MAX_VALUES = 1000  # a column with more is a measurement, whose values are compared and not named


class ValueCounts(TypedDict):
    """How many rows hold each value of a column, as plain data that survives JSON.

    `numbers`, `words` and `labels` are sorted. A long list is cut to `MAX_VALUES` entries at its two ends.

    Attributes:
        numbers: [value, rows] for each number. A date is its days since 1970.
        words: [spelling, rows, the place of the first row] for each word.
        labels: [code, label] for each value label.
        order: the order of the categories, if the source declares one.
        number_rows, word_rows, missing: how many rows hold a number, a word and nothing.
        boolean: whether the numbers stand for false and true.
        date: whether the numbers are dates.
        exact: whether spellings that differ in case are different values.
        title: the label of the column itself.
        complete: whether the lists hold every value.
    """

    numbers: list[list[Any]]
    words: list[list[Any]]
    labels: list[list[Any]]
    order: list[str]
    number_rows: int
    word_rows: int
    missing: int
    boolean: bool
    date: bool
    exact: bool
    title: str
    complete: bool


def count_values(table: Table, name: str, frequency: Int[np.ndarray, " n"] | None = None) -> ValueCounts:
    """Return the counts of the named column's values. With a `frequency`, each row counts that many times."""
    name = table.resolve(name)
    column = table.column(name)
    total_rows = table.n if frequency is None else int(frequency.sum())
    words: list[list[Any]] = []
    if column.bits is not None:
        numbers = _count_bits(column.bits, total_rows, frequency)
        missing_rows = 0
    else:
        refuse_infinities(table, name, column)
        if column.kind == "text":
            numbers, words, missing_rows = _count_text(table, column, frequency)
        else:
            numbers, present_rows = _count_numbers(column, frequency)
            missing_rows = total_rows - present_rows
    word_rows = sum(rows for _, rows, _ in words)
    unsorted = ValueCounts(
        numbers=numbers,
        words=words,
        labels=[[code, label] for code, label in column.labels.items()],
        order=list(column.order[:MAX_VALUES]),
        number_rows=total_rows - missing_rows - word_rows,
        word_rows=word_rows,
        missing=missing_rows,
        boolean=column.boolean,
        date=column.kind == "date",
        exact=column.exact,
        title=column.title,
        complete=True,
    )
    return merge_counts([unsorted])  # this sorts and cuts the lists, and joins the spellings of a word


def _count_bits(
    bits: Int8[np.ndarray, " n"], total_rows: int, frequency: Int[np.ndarray, " n"] | None
) -> list[list[Any]]:
    """Return [value, rows] for those of 0 and 1 that occur."""
    ones = int(np.count_nonzero(bits) if frequency is None else frequency @ bits)
    rows_by_value = {0: total_rows - ones, 1: ones}
    return [[value, rows] for value, rows in rows_by_value.items() if rows]


def _count_numbers(column: Column, frequency: Int[np.ndarray, " n"] | None) -> tuple[list[list[Any]], int]:
    """Return [value, rows] for the lowest and highest values, and the number of rows that are not missing."""
    is_present = ~column.missing()
    distinct, counts = np.unique(column.data[is_present], return_counts=True)
    if frequency is not None:
        codes = distinct.searchsorted(column.data[is_present])
        counts = tally(codes, len(distinct), frequency[is_present])
    # One more is kept at each end than will stay, so that `merge_counts` sees that the list is too long.
    kept = _both_ends(range(len(distinct)), MAX_VALUES + 2)
    pairs = zip(scalars(distinct[kept]), counts[kept].tolist(), strict=True)
    return [[value, rows] for value, rows in pairs], int(counts.sum())


def _count_text(
    table: Table, column: Column, frequency: Int[np.ndarray, " n"] | None
) -> tuple[list[list[Any]], list[list[Any]], int]:
    """Return a text column's entries for `numbers` and for `words`, and the number of missing rows."""
    missing_rows, *rows_per_level = tally(column.data + 1, len(column.levels) + 1, frequency).tolist()
    # Of several assignments to one entry the last stays, so going backwards leaves each level's first row.
    first_rows = np.zeros(len(column.levels) + 1, np.intp)
    first_rows[column.data[::-1]] = np.arange(table.n)[::-1]
    numbers: list[list[Any]] = []
    words: list[list[Any]] = []
    for level, rows, first_row in zip(column.levels, rows_per_level, first_rows[:-1].tolist(), strict=True):
        if not rows:
            continue
        if isinstance(level, str):
            words.append([level, rows, table.place(first_row)])
        else:
            numbers.append([level, rows])
    return numbers, words, missing_rows


def merge_counts(parts: Iterable[ValueCounts]) -> ValueCounts:
    """Return the counts of all the parts' rows together. A word keeps its first spelling and place."""
    parts = list(parts)
    exact = any(part["exact"] for part in parts)
    rows_by_number: dict[Number, int] = {}
    entry_by_word: dict[Value, list[Any]] = {}
    for part in parts:
        for value, rows in part["numbers"]:
            rows_by_number[value] = rows_by_number.get(value, 0) + rows
        for spelling, rows, place in part["words"]:
            entry = entry_by_word.setdefault(key(spelling, exact), [spelling, 0, place])
            entry[1] += rows
    labels = {code: label for part in parts for code, label in part["labels"]}
    all_fit = max(len(rows_by_number), len(entry_by_word)) <= MAX_VALUES
    return ValueCounts(
        numbers=[[value, rows] for value, rows in _both_ends(sorted(rows_by_number.items()))],
        words=[entry_by_word[word] for word in _both_ends(sorted(entry_by_word))],
        labels=[[code, labels[code]] for code in _both_ends(sorted(labels, key=order))],
        order=max((part["order"] for part in parts), key=len, default=[]),
        number_rows=sum(part["number_rows"] for part in parts),
        word_rows=sum(part["word_rows"] for part in parts),
        missing=sum(part["missing"] for part in parts),
        boolean=all(part["boolean"] for part in parts if part["number_rows"]),
        date=any(part["date"] for part in parts),
        exact=exact,
        title=max((part["title"] for part in parts), default=""),
        complete=all_fit and all(part["complete"] for part in parts),
    )


def _both_ends(items: Sequence[T], most: int = MAX_VALUES) -> list[T]:
    """Return the items or, if there are more than `most`, half that many from each end."""
    if len(items) <= most:
        return list(items)
    half = most // 2
    return [*items[:half], *items[-half:]]
