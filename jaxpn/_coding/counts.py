"""Which values a treatment or an outcome takes, in a form that can be added up across chunks and hosts."""

from collections.abc import Iterable
from typing import Any, TypedDict

import numpy as np

from jaxpn._coding.values import refuse_infinities, tally
from jaxpn._table.column import scalars
from jaxpn._table.spelling import Number, Value, key, order
from jaxpn._table.table import Table

MAX_VALUES = 1000


class ValueCounts(TypedDict):
    """Plain data that survives JSON. Each list is sorted, and cut to `MAX_VALUES` entries at its two ends."""

    numbers: list[list[Any]]  # [value, rows]; a date is its days since 1970
    words: list[list[Any]]  # [spelling, rows, the place of the first]
    labels: list[list[Any]]  # [code, label]
    order: list[str]  # of the categories, if the source declares one
    number_rows: int
    word_rows: int
    missing: int
    boolean: bool
    date: bool
    exact: bool
    title: str
    complete: bool  # whether the lists hold every value


def count_values(table: Table, name: str, frequency: np.ndarray | None = None) -> ValueCounts:
    """With a `frequency`, each row counts that many times."""
    name = table.resolve(name)
    column = table.column(name)
    numbers: list[list[Any]] = []
    words: list[list[Any]] = []
    total = table.n if frequency is None else int(frequency.sum())
    if column.bits is not None:
        ones = int(np.count_nonzero(column.bits) if frequency is None else frequency @ column.bits)
        numbers = [[value, rows] for value, rows in enumerate([total - ones, ones]) if rows]
        missing = 0
    elif column.kind != "text":
        refuse_infinities(table, name, column)
        known = ~column.missing()
        distinct, counts = np.unique(column.data[known], return_counts=True)
        if frequency is not None:
            counts = tally(distinct.searchsorted(column.data[known]), len(distinct), frequency[known])
        kept = _ends(np.arange(len(distinct)), MAX_VALUES + 2)
        numbers = [list(pair) for pair in zip(scalars(distinct[kept]), counts[kept].tolist(), strict=True)]
        missing = total - int(counts.sum())
    else:
        refuse_infinities(table, name, column)
        missing, *each = tally(column.data + 1, len(column.levels) + 1, frequency).tolist()
        first = np.zeros(len(column.levels) + 1, np.intp)
        first[column.data[::-1]] = np.arange(table.n)[::-1]  # the last assignment, the first row, stays
        for level, rows, row in zip(column.levels, each, first.tolist(), strict=False):
            if rows and isinstance(level, str):
                words.append([level, rows, table.place(row)])
            elif rows:
                numbers.append([level, rows])
    word_rows = sum(rows for _, rows, _ in words)
    own = ValueCounts(
        numbers=numbers,
        words=words,
        labels=[list(pair) for pair in column.labels.items()],
        order=list(column.order[:MAX_VALUES]),
        number_rows=total - missing - word_rows,
        word_rows=word_rows,
        missing=missing,
        boolean=column.boolean,
        date=column.kind == "date",
        exact=column.exact,
        title=column.title,
        complete=True,
    )
    return merge_counts([own])


def merge_counts(parts: Iterable[ValueCounts]) -> ValueCounts:
    parts = list(parts)
    numbers: dict[Number, int] = {}
    words: dict[Value, list[Any]] = {}
    exact = any(part["exact"] for part in parts)
    for part in parts:
        for value, rows in part["numbers"]:
            numbers[value] = numbers.get(value, 0) + rows
        for spelling, rows, place in part["words"]:
            words.setdefault(key(spelling, exact), [spelling, 0, place])[1] += rows
    labels = {code: label for part in parts for code, label in part["labels"]}
    return ValueCounts(
        numbers=[list(pair) for pair in _ends(sorted(numbers.items()))],
        words=[words[word] for word in _ends(sorted(words))],
        labels=[[code, labels[code]] for code in _ends(sorted(labels, key=order))],
        order=max((part["order"] for part in parts), key=len, default=[]),
        number_rows=sum(part["number_rows"] for part in parts),
        word_rows=sum(part["word_rows"] for part in parts),
        missing=sum(part["missing"] for part in parts),
        boolean=all(part["boolean"] for part in parts if part["number_rows"]),
        date=any(part["date"] for part in parts),
        exact=exact,
        title=max((part["title"] for part in parts), default=""),
        complete=all(part["complete"] for part in parts) and max(len(numbers), len(words)) <= MAX_VALUES,
    )


def _ends(items: Any, most: int = MAX_VALUES) -> Any:
    return items if len(items) <= most else [*items[: most // 2], *items[-most // 2 :]]
