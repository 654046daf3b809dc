"""What is asked of a column before its cells are interpreted: missing codes, exact spelling, some rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpn._table.spelling import as_list

if TYPE_CHECKING:
    from jaxtyping import Int


class Ask(NamedTuple):
    """The options with which one column is to be read.

    Attributes:
        na: the values that count as missing, in addition to the usual ones.
        as_written: whether text is kept as it is. It is then neither parsed nor folded to one case, and only
            blanks and `na` are missing.
        rows: the indices of the rows to read, or None for all. The cells of the other rows must not bear on
            how these are read.
    """

    na: tuple[str, ...] = ()
    as_written: bool = False
    rows: Int[np.ndarray, " wanted"] | None = None

    def plus(self, other: Ask) -> Ask:
        """Return the options of both together, for the rows of `other`."""
        return Ask(
            na=(*self.na, *other.na),
            as_written=self.as_written or other.as_written,
            rows=other.rows,
        )

    def pick(self, values: Any) -> Any:
        """Return the wanted rows of any array, series or list."""
        if self.rows is None:
            return values
        if isinstance(values, list | tuple):
            return [values[row] for row in self.rows.tolist()]
        # Libraries are recognized by an attribute, so that none of them has to be imported.
        if hasattr(values, "iloc"):  # pandas
            return values.iloc[self.rows]
        if hasattr(values, "sharding"):  # JAX, whose arrays may lie on a mesh of devices
            values = np.asarray(values)
        if hasattr(values, "to_pylist"):  # Arrow
            return values.take(self.rows)
        return values[self.rows]


def missing_codes(na: Any) -> tuple[list[str], dict[str, list[str]]]:
    """Return the values of `na=` that are missing in every column, and those of single columns by name.

    `na` is a value, a mapping from column names to values, or a list of either.
    """
    everywhere: list[str] = []
    by_column: dict[str, list[str]] = {}
    if na is None:
        return everywhere, by_column
    items = na if isinstance(na, list | tuple) else [na]
    for item in items:
        if isinstance(item, Mapping):
            for name, values in item.items():
                by_column.setdefault(str(name), []).extend(_as_texts(values))
        else:
            everywhere.extend(_as_texts(item))
    return everywhere, by_column


def _as_texts(codes: Any) -> list[str]:
    return [str(code) for code in as_list("na", codes)]


def names_of(names: Any) -> tuple[Any, ...]:
    """Return the names in an argument that names no column, one column or several."""
    if names is None:
        return ()
    if isinstance(names, set | frozenset):
        # A set's order changes between runs, and a fit would change with it.
        return tuple(sorted(names, key=str))
    if isinstance(names, Iterable) and not isinstance(names, str):
        return tuple(names)
    return (names,)
