"""What is asked of a column before its cells are interpreted: missing codes, exact spelling, some rows."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpn._table.spelling import as_list


class Ask(NamedTuple):
    na: tuple[str, ...] = ()
    as_written: bool = False  # text is neither parsed nor folded, and only blanks and `na` are missing
    rows: np.ndarray | None = None  # the others' cells must not bear on how these are read

    def plus(self, other: "Ask") -> "Ask":
        return Ask((*self.na, *other.na), self.as_written or other.as_written, other.rows)

    def pick(self, values: Any) -> Any:
        """The wanted rows of any array, series or list."""
        if self.rows is None:
            return values
        if isinstance(values, list | tuple):
            return [values[row] for row in self.rows.tolist()]
        if hasattr(values, "iloc"):
            return values.iloc[self.rows]
        values = np.asarray(values) if hasattr(values, "sharding") else values  # JAX's may lie on a mesh
        return values.take(self.rows) if hasattr(values, "to_pylist") else values[self.rows]


def missing_codes(na: Any) -> tuple[list[str], dict[str, list[str]]]:
    """`na=` as the values that are missing in every column, and those of single columns."""
    everywhere, own = list[str](), dict[str, list[str]]()
    for item in () if na is None else na if isinstance(na, list | tuple) else [na]:
        if not isinstance(item, Mapping):
            everywhere += map(str, as_list("na", item))
            continue
        for name, values in item.items():
            own.setdefault(str(name), []).extend(map(str, as_list("na", values)))
    return everywhere, own


def names_of(names: Any) -> tuple[Any, ...]:
    """An argument that names no column, one, or several."""
    if names is None:
        return ()
    if isinstance(names, set | frozenset):  # their order changes between runs, and a fit with it
        return tuple(sorted(names, key=str))
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
