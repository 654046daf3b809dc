"""A column as plain numbers or as labels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import Value, flag, key, order, quote
from jaxpn._table.table import Table

if TYPE_CHECKING:
    from jaxtyping import Float, Int, Shaped


def stray_word(name: str, word: str, place: str, also: str = "") -> InputError:
    """Return the error for a word in a column of numbers. `also` is added to the end of its message."""
    return InputError(
        f"Column {quote(name)} should hold numbers, but has {quote(word)} in {place}. "
        f"Correct it, or if it means a missing value, declare it with {flag('na')}.{also}"
    )


def tally(
    codes: Int[np.ndarray, " n"], size: int, frequency: Int[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " code"]:
    """Return how many people have each code below `size`. A row stands for its `frequency`, or for one."""
    return np.bincount(codes, weights=frequency, minlength=size).astype(np.int64, copy=False)


def refuse_infinities(table: Table, name: str, column: Column) -> None:
    """Raise if the column holds an infinite number, and name the first row that does."""
    if column.kind == "text":
        infinite_codes = [code for code, level in enumerate(column.levels) if level in (math.inf, -math.inf)]
        if not infinite_codes:
            return
        is_infinite = np.isin(column.data, infinite_codes)
    else:
        is_infinite = np.isinf(column.data)
    if is_infinite.any():
        raise InputError(
            f"Column {quote(name)} has an infinite value in {table.place(int(is_infinite.argmax()))}. "
            "Correct it, or make it a missing value."
        )


def as_numbers(table: Table, name: str, column: Column) -> Shaped[np.ndarray, " n"]:
    """Return the column's numbers in their own type, with NaN for missing. A word is an error."""
    if column.kind != "text":
        return column.numeric
    level_is_word = [isinstance(level, str) for level in column.levels]
    row_is_word = np.array([*level_is_word, False])[column.data]
    if row_is_word.any():
        row = int(row_is_word.argmax())
        word = str(column.levels[column.data[row]])
        reason = f" It is read as text because of {flag('as_written')}." if column.exact else ""
        raise stray_word(name, word, table.place(row), reason)
    # A word may still be among the levels, although none of these rows holds it.
    level_numbers = [np.nan if isinstance(level, str) else level for level in column.levels]
    return np.array([*level_numbers, np.nan], np.float64)[column.data]


def numbers(table: Table, name: str) -> Float[np.ndarray, " n"]:
    """Return the column as float64, with NaN for missing. It may be the user's array, so it is read-only."""
    name = table.resolve(name)
    column = table.column(name)
    if column.kind == "date":
        raise InputError(f"Column {quote(name)} holds dates. Name a column of numbers.")
    refuse_infinities(table, name, column)
    values = as_numbers(table, name, column).astype(np.float64, copy=False)
    read_only = values.view()
    read_only.flags.writeable = False
    return read_only


def labels(table: Table, name: str) -> tuple[Int[np.ndarray, " n"], list[Value]]:
    """Return each row's code (-1 if missing) and the sorted values of a column of clusters, groups or folds.

    A labelled value goes by its label. Spellings that differ in case stay apart here, because a chunk cannot
    know the usual one.
    """
    name = table.resolve(name)
    column = table.column(name)
    refuse_infinities(table, name, column)
    codes, values = column.factorize()
    if column.labels:
        values = _labels_for(values, column)
    elif column.kind != "text":
        return codes, values  # numbers and dates are sorted already
    sorted_values = sorted(set(values), key=lambda value: (order(value), value))
    rank_of = {value: rank for rank, value in enumerate(sorted_values)}
    ranks = [rank_of[value] for value in values]
    return np.array([*ranks, -1], np.int32)[codes], sorted_values


def _labels_for(values: list[Value], column: Column) -> list[Value]:
    """Return each value's label, or the value itself. If any codes share a label, the codes are added."""
    names = [column.labels.get(key(value, column.exact), value) for value in values]
    are_unique = len(set(column.labels.values())) == len(column.labels)
    if are_unique:
        return names
    return [f"{name} ({value})" for name, value in zip(names, values, strict=True)]
