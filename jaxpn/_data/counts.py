"""Which values a treatment or an outcome takes, in a form that can be added up across chunks and hosts."""

from collections.abc import Iterable
from typing import Any, TypedDict

import numpy as np

from jaxpn._data.column import scalars
from jaxpn._data.spelling import Number, fold, order, quote
from jaxpn._data.table import Table
from jaxpn._data.values import refuse_infinities
from jaxpn._errors import InputError

MAX_VALUES = 1000


class ValueCounts(TypedDict):
    """Plain data that survives JSON. Each list is sorted and cut to `MAX_VALUES` entries."""

    numbers: list[list[Any]]  # [value, rows]
    words: list[list[Any]]  # [spelling, rows, the place of the first]
    labels: list[list[Any]]  # [code, label]
    number_rows: int
    word_rows: int
    missing: int
    boolean: bool
    complete: bool  # whether the lists hold every value


def count_values(table: Table, name: str) -> ValueCounts:
    name = table.resolve(name)
    column = table.column(name)
    numbers: list[list[Any]] = []
    words: list[list[Any]] = []
    word_rows = 0
    if column.kind == "date":
        raise InputError(f"Column {quote(name)} holds dates, so it cannot be a treatment or an outcome.")
    if column.bits is not None:
        ones = int(np.count_nonzero(column.bits))
        numbers = [[value, rows] for value, rows in enumerate([table.n - ones, ones]) if rows]
        missing = 0
    elif column.kind == "number":
        refuse_infinities(table, name, column)
        present = column.data[~column.missing()]
        distinct, counts = (part[: MAX_VALUES + 1] for part in np.unique(present, return_counts=True))
        numbers = [list(pair) for pair in zip(scalars(distinct), counts.tolist(), strict=True)]
        missing = table.n - len(present)
    else:
        refuse_infinities(table, name, column)
        missing, *counts = np.bincount(column.data + 1, minlength=len(column.levels) + 1).tolist()
        first = np.zeros(len(column.levels) + 1, np.intp)
        first[column.data[::-1]] = np.arange(table.n)[::-1]  # the last assignment, the first row, stays
        for level, rows, row in zip(column.levels, counts, first.tolist(), strict=False):
            if rows and isinstance(level, str):
                words.append([level, rows, table.place(row)])
                word_rows += rows
            elif rows:
                numbers.append([level, rows])
    own = ValueCounts(
        numbers=numbers,
        words=words,
        labels=[list(pair) for pair in column.labels.items()],
        number_rows=table.n - missing - word_rows,
        word_rows=word_rows,
        missing=missing,
        boolean=column.boolean,
        complete=True,
    )
    return merge_counts([own])


def merge_counts(parts: Iterable[ValueCounts]) -> ValueCounts:
    parts = list(parts)
    numbers: dict[Number, int] = {}
    words: dict[str, list[Any]] = {}
    for part in parts:
        for value, rows in part["numbers"]:
            numbers[value] = numbers.get(value, 0) + rows
        for spelling, rows, place in part["words"]:
            words.setdefault(fold(spelling), [spelling, 0, place])[1] += rows
    labels = {code: label for part in parts for code, label in part["labels"]}
    return ValueCounts(
        numbers=[list(pair) for pair in sorted(numbers.items())[:MAX_VALUES]],
        words=[words[word] for word in sorted(words)[:MAX_VALUES]],
        labels=[[code, labels[code]] for code in sorted(labels, key=order)[:MAX_VALUES]],
        number_rows=sum(part["number_rows"] for part in parts),
        word_rows=sum(part["word_rows"] for part in parts),
        missing=sum(part["missing"] for part in parts),
        boolean=all(part["boolean"] for part in parts if part["number_rows"]),
        complete=all(part["complete"] for part in parts) and max(len(numbers), len(words)) <= MAX_VALUES,
    )
