"""A table of lazily converted columns that remembers where each row came from.

A table holds a loader in place of its columns. Selecting rows or columns gives a new table whose loader calls
the old one, so a column is converted only if it is used, and a bad column that nobody uses does no harm.
"""

from __future__ import annotations

import copy
import difflib
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._table.asking import Ask, missing_codes, names_of
from jaxpn._table.checksum import checksum
from jaxpn._table.column import Column, Unreadable, join
from jaxpn._table.spelling import fold, listing, quote

if TYPE_CHECKING:
    from jaxtyping import Int

    _Rows = slice | Int[np.ndarray, " wanted"]

Loader = Callable[[int, Ask], Column]  # gives the column at a position, read as asked

_NAMES_SHOWN = 30  # column names in a message; they fill a few lines


@dataclass(frozen=True, eq=False)
class Places:
    """Where rows came from, for messages. It holds no column, so a sample does not keep its chunk alive.

    Attributes:
        rows: a number for each row, such as its row number in a file.
        name: a function that puts one of those numbers in words.
    """

    rows: range | Int[np.ndarray, " n"]
    name: Callable[[int], str] = "row {} (counting from 1)".format

    @classmethod
    def in_file(cls, name: str, rows: range | Int[np.ndarray, " n"]) -> Places:
        """Return the places of rows that have these numbers in the named file."""
        return cls(rows, lambda row: f"row {row} of {name}")

    @classmethod
    def on_lines(cls, name: str, lines: range | Int[np.ndarray, " n"]) -> Places:
        """Return the places of rows that are on these lines of the named text file."""
        return cls(range(len(lines)), lambda row: f"row {row + 1} (line {lines[row]} of {name})")

    @classmethod
    def concat(cls, parts: Sequence[Places]) -> Places:
        """Return the places of the parts' rows, one part after another."""
        starts = [0, *accumulate(len(part.rows) for part in parts)]

        def name(row: int) -> str:
            part = bisect(starts, row) - 1
            return parts[part].describe(row - starts[part])

        return cls(range(starts[-1]), name)

    def __getitem__(self, rows: _Rows) -> Places:
        if isinstance(rows, slice):
            return Places(self.rows[rows], self.name)
        if isinstance(self.rows, range):  # an array cannot index a range
            return Places(self.rows.start + rows, self.name)
        return Places(self.rows[rows], self.name)

    def describe(self, row: int) -> str:
        """Return the place of the row with this index, in words."""
        return self.name(self.rows[row])


class Table:
    """Named columns of equal length, as `jaxpn.read` returns them. Pass it to `jaxpn.estimate`.

    Attributes:
        n: the number of rows.
        names: the column names.
        source: for a file, its name, SHA-256 digest, format and the options it was read with.
    """

    def __init__(
        self,
        names: Iterable[str],
        load: Loader,
        places: Places,
        *,
        notes: list[str] | None = None,
        source: dict[str, Any] | None = None,
        streamed: bool = False,
    ) -> None:
        self.n = len(places.rows)
        self.names = tuple(names)
        self.source = source or {}
        self.asks: dict[str, Ask] = {}  # what was declared of its columns
        self._paths: tuple[Path, ...] = ()  # the files that it was read from
        self.streamed = streamed  # a part of data that is never in memory as a whole
        self._loader = load
        self._loaded: dict[str, Column] = {}
        self._places = places
        self._notes = [] if notes is None else notes  # shared with the loader and with derived tables
        self._positions: dict[str, list[int]] = {}  # a name that is used twice has two
        for position, name in enumerate(self.names):
            self._positions.setdefault(name, []).append(position)

    def __repr__(self) -> str:
        return f"<Table of {self.n:,} rows: {listing(map(quote, self.names), _NAMES_SHOWN)}>"

    def __len__(self) -> int:
        return self.n

    @property
    def notes(self) -> tuple[str, ...]:
        """Return what the reader did or guessed. A column adds its own notes when it is first used."""
        return tuple(dict.fromkeys(self._notes))

    def resolve(self, name: str) -> str:
        """Return the table's spelling of a column name, which may differ in case and stray spaces.

        It is an error if no column or more than one has that name.
        """
        if not isinstance(name, str | int | np.integer):
            raise InputError(f"A column is named by a string, not by a {type(name).__name__}.")
        name = str(name)
        matches = self._matches(name)
        if not matches:
            raise self._no_such_column(name)
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} columns match the name {quote(name)}: {listing(map(quote, matches))}. "
                "Give each column a name of its own, and spell it exactly."
            )
        return matches[0]

    def has(self, name: str) -> bool:
        """Return whether any column has this name, apart from case and stray spaces."""
        return bool(self._matches(name))

    def _matches(self, name: str) -> list[str]:
        """Return the names of the columns spelled exactly so or, if there are none, of those alike."""
        if name in self._positions:
            return [name] * len(self._positions[name])
        folded = fold(name)
        return [candidate for candidate in self.names if fold(candidate) == folded]

    def _no_such_column(self, name: str) -> InputError:
        """Return the error for an unknown name, which suggests the closest one."""
        spellings = {fold(candidate): candidate for candidate in self.names}
        closest = difflib.get_close_matches(fold(name), spellings, n=1)
        suggestion = f" Did you mean {quote(spellings[closest[0]])}?" if closest else ""
        return InputError(
            f"There is no column {quote(name)}.{suggestion} "
            f"The columns are: {listing(map(quote, self.names), _NAMES_SHOWN)}."
        )

    def column(self, name: str) -> Column:
        """Return the named column, which is converted on first use and then kept."""
        name = self.resolve(name)
        if name not in self._loaded:
            self._loaded[name] = self._load(name, Ask())
        return self._loaded[name]

    def _asked(self, name: str, ask: Ask) -> Column:
        """Return the named column read as asked. Only a column of which nothing more is asked is kept."""
        if ask.rows is None and not ask.na and not ask.as_written:
            return self.column(name)
        return self._load(self.resolve(name), ask)

    def _load(self, name: str, ask: Ask) -> Column:
        """Return the column from the loader, read as this table declares and as `ask` adds."""
        declared = self.asks.get(name, Ask())
        try:
            return self._loader(self._positions[name][0], declared.plus(ask))
        except Unreadable as error:
            if ask.rows is not None:
                # The other rows may settle a doubt, such as the order of a date.
                whole_column = self._asked(name, ask._replace(rows=None))
                return whole_column[ask.rows]
            place = "" if error.row is None else f" in {self.place(error.row)}"
            raise InputError(f"Column {quote(name)} {error.problem}{place}. {error.remedy}") from None

    def declaring(self, na: Any = None, as_written: Any = None) -> Table:
        """Return the same rows, with `na=` and `as_written=` as `jaxpn.read` takes them."""
        codes_everywhere, codes_by_column = missing_codes(na)
        asks = []
        if codes_everywhere:
            asks += [(name, Ask(na=tuple(codes_everywhere))) for name in self._positions]
        asks += [(self.resolve(name), Ask(na=tuple(codes))) for name, codes in codes_by_column.items()]
        asks += [(self.resolve(name), Ask(as_written=True)) for name in names_of(as_written)]
        return self.asking(asks)

    def asking(self, asks: Iterable[tuple[str, Ask]]) -> Table:
        """Return the same rows, with the named columns read anew. Names that it lacks are passed over."""
        table = copy.copy(self)
        table.asks = dict(self.asks)
        table._loaded = dict(self._loaded)
        for wanted, ask in asks:
            for name in self._matches(wanted):
                table.asks[name] = table.asks.get(name, Ask()).plus(ask)
                table._loaded.pop(name, None)
        return table if table.asks != self.asks else self

    def place(self, row: int) -> str:
        """Return where the row with this index is in the user's data, in words."""
        return self._places.describe(int(row))

    def select(self, names: Iterable[str]) -> Table:
        """Return a table of only the named columns."""
        selected = list(dict.fromkeys(map(self.resolve, names)))

        def load(position: int, ask: Ask) -> Column:
            return self._asked(selected[position], ask)

        return self._derive(selected, load, self._places)

    def beside(self, other: Table) -> Table:
        """Return a table of these columns, followed by those of another table of the same length."""
        names = self.names + other.names

        def load(position: int, ask: Ask) -> Column:
            owner = self if position < len(self.names) else other
            return owner._asked(names[position], ask)

        return self._derive(names, load, self._places)

    def slice(self, start: int, stop: int) -> Table:
        """Return a run of rows, without a copy."""
        return self._lazy_rows(np.s_[start:stop])

    def take(self, row_indices: Any) -> Table:
        """Return the rows with these indices, or those where a boolean mask is true."""
        rows = np.asarray(row_indices)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        if not self.streamed:
            return self._lazy_rows(rows)
        # Copy now: a lazy sample would keep every chunk that it was drawn from in memory.
        columns = [self.column(name)[rows] for name in self.names]
        columns = [column.compact() if column.kind == "text" else column for column in columns]

        def load(position: int, ask: Ask) -> Column:
            return ask.pick(columns[position])

        return self._derive(self.names, load, self._places[rows])

    def narrowed(self, rows: Int[np.ndarray, " wanted"]) -> Table:
        """Return the rows with these increasing indices, read as if there were no others.

        Unlike with `take`, a word in another row does not make a column of numbers into text.
        """

        def load(position: int, ask: Ask) -> Column:
            return self._asked(self.names[position], ask._replace(rows=ask.pick(rows)))

        return self._derive(self.names, load, self._places[rows])

    @staticmethod
    def concat(tables: Iterable[Table]) -> Table:
        """Return the rows of tables that have the same columns, one table after another.

        A column that some of them lack is an error only when it is used.
        """
        all_parts = list(tables)
        parts = [part for part in all_parts if part.n] or all_parts[:1]
        if len(parts) == 1:
            return parts[0]
        names = list(dict.fromkeys(name for part in parts for name in part.names))

        def load(position: int, ask: Ask) -> Column:
            return _joined_column(parts, names[position], ask)

        return Table(
            names,
            load,
            Places.concat([part._places for part in parts]),
            notes=[note for part in parts for note in part.notes],
            streamed=any(part.streamed for part in parts),
        )

    def checksum(self, names: Iterable[str]) -> str:
        """Return a hash of the named columns' values, which is the same for every type of frame."""
        return checksum([self.column(name) for name in names], self.n)

    def _lazy_rows(self, rows: _Rows) -> Table:
        """Return a table of these rows, which are cut from each whole column when it is first used."""

        def load(position: int, ask: Ask) -> Column:
            name = self.names[position]
            if ask.rows is None:
                return self._asked(name, ask)[rows]
            original_rows = np.arange(self.n)[rows][ask.rows]
            return self._asked(name, ask._replace(rows=original_rows))

        return self._derive(self.names, load, self._places[rows])

    def _derive(self, names: Iterable[str], load: Loader, places: Places) -> Table:
        """Return a new table that shares this one's notes and source."""
        return Table(names, load, places, notes=self._notes, source=self.source, streamed=self.streamed)


def _joined_column(parts: Sequence[Table], name: str, ask: Ask) -> Column:
    """Return the named column of several tables, one after another, read as asked."""
    for part in parts:
        if not part.has(name):
            raise InputError(
                f"Column {quote(name)} is in only some of the files: {part.place(0)} lacks it. "
                "Add it to that file, with missing values if need be, or leave it out."
            )
    if ask.rows is None:
        return join([part._asked(name, ask) for part in parts])
    starts = np.cumsum([0, *map(len, parts[:-1])])
    rows_by_part = np.split(ask.rows, ask.rows.searchsorted(starts[1:]))
    columns = [
        part._asked(name, ask._replace(rows=rows - start))
        for part, rows, start in zip(parts, rows_by_part, starts, strict=True)
    ]
    return join(columns)
