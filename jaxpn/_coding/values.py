"""A column as plain numbers or as labels."""

import math

import numpy as np

from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import Value, flag, key, order, quote
from jaxpn._table.table import Table


def stray_word(name: str, word: str, place: str, also: str = "") -> InputError:
    return InputError(
        f"Column {quote(name)} should hold numbers, but has {quote(word)} in {place}. "
        f"Correct it, or if it means a missing value, declare it with {flag('na')}.{also}"
    )


def tally(codes: np.ndarray, size: int, frequency: np.ndarray | None = None) -> np.ndarray:
    """How many people have each code."""
    return np.bincount(codes, frequency, size).astype(np.int64, copy=False)


def refuse_infinities(table: Table, name: str, column: Column) -> None:
    if column.kind == "text":
        levels = [i for i, level in enumerate(column.levels) if level in (math.inf, -math.inf)]
        infinite = np.isin(column.data, levels) if levels else np.zeros(0, bool)
    else:
        infinite = np.isinf(column.data)
    if infinite.any():
        raise InputError(
            f"Column {quote(name)} has an infinite value in {table.place(int(infinite.argmax()))}. "
            "Correct it, or make it a missing value."
        )


def as_numbers(table: Table, name: str, column: Column) -> np.ndarray:
    """The column's numbers in their own type, with NaN for missing. A word is an error."""
    if column.kind != "text":
        return column.numeric
    words = np.array([isinstance(level, str) for level in column.levels] + [False])[column.data]
    if words.any():
        row = int(words.argmax())
        also = f" It is read as text because of {flag('as_written')}." * column.exact
        raise stray_word(name, str(column.levels[column.data[row]]), table.place(row), also)
    levels = [np.nan if isinstance(level, str) else level for level in column.levels]
    return np.array([*levels, np.nan], np.float64)[column.data]


def numbers(table: Table, name: str) -> np.ndarray:
    """The column as float64, with NaN for missing. It may be the user's own array, so it is read-only."""
    name = table.resolve(name)
    column = table.column(name)
    if column.kind == "date":
        raise InputError(f"Column {quote(name)} holds dates. Name a column of numbers.")
    refuse_infinities(table, name, column)
    values = as_numbers(table, name, column).astype(np.float64, copy=False).view()
    values.flags.writeable = False
    return values


def labels(table: Table, name: str) -> tuple[np.ndarray, list[Value]]:
    """Each row's index (-1 if missing) into the sorted values of a column of clusters, groups or folds.

    Spellings that differ in case stay apart here, because a chunk cannot know the usual one.
    """
    name = table.resolve(name)
    column = table.column(name)
    refuse_infinities(table, name, column)
    codes, values = column.factorize()
    if column.labels:
        names = [column.labels.get(key(value, column.exact), value) for value in values]
        shared = len(set(column.labels.values())) < len(column.labels)
        values = [f"{n} ({v})" if shared else n for n, v in zip(names, values, strict=True)]
    elif column.kind != "text":
        return codes, values
    distinct = sorted(set(values), key=lambda value: (order(value), value))
    position = {value: i for i, value in enumerate(distinct)}
    return np.array([position[value] for value in values] + [-1], np.int32)[codes], distinct
