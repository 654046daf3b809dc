"""A table of lazily converted columns that remembers where each row came from."""

import copy
import difflib
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._table.asking import Ask, missing_codes, names_of
from jaxpn._table.checksum import checksum
from jaxpn._table.column import Column, Unreadable, join
from jaxpn._table.spelling import fold, listing, quote

Loader = Callable[[int, Ask], Column]  # gives the column at a position


@dataclass(frozen=True, eq=False)
class Places:
    """Where rows came from, for messages. It holds no column, so a sample does not keep its chunk alive."""

    rows: range | np.ndarray
    name: Callable[[int], str] = "row {} (counting from 1)".format  # the place of one of `rows`

    @classmethod
    def in_file(cls, name: str, rows: range | np.ndarray) -> "Places":
        return cls(rows, lambda row: f"row {row} of {name}")

    @classmethod
    def on_lines(cls, name: str, lines: range | np.ndarray) -> "Places":
        return cls(range(len(lines)), lambda row: f"row {row + 1} (line {lines[row]} of {name})")

    @classmethod
    def concat(cls, parts: Sequence["Places"]) -> "Places":
        starts = [0, *accumulate(len(part.rows) for part in parts)]

        def name(row: int) -> str:
            which = bisect(starts, row) - 1
            return parts[which].describe(row - starts[which])

        return cls(range(starts[-1]), name)

    def __getitem__(self, rows: slice | np.ndarray) -> "Places":
        own: Any = self.rows
        is_shift = isinstance(own, range) and not isinstance(rows, slice)
        return Places(own.start + rows if is_shift else own[rows], self.name)

    def describe(self, row: int) -> str:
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
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(name, []).append(position)

    def __repr__(self) -> str:
        return f"<Table of {self.n:,} rows: {listing(map(quote, self.names), 30)}>"

    def __len__(self) -> int:
        return self.n

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader did or guessed. A column adds its own notes when it is first used."""
        return tuple(dict.fromkeys(self._notes))

    def resolve(self, name: str) -> str:
        """The table's spelling of a column name, which may differ in case and stray spaces."""
        if not isinstance(name, str | int | np.integer):
            raise InputError(f"A column is named by a string, not by a {type(name).__name__}.")
        name = str(name)
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{len(matches)} columns match the name {quote(name)}: {listing(map(quote, matches))}. "
                "Give each column a name of its own, and spell it exactly."
            )
        spellings = {fold(own): own for own in self.names}
        close = difflib.get_close_matches(fold(name), spellings, n=1)
        suggestion = f" Did you mean {quote(spellings[close[0]])}?" if close else ""
        raise InputError(
            f"There is no column {quote(name)}.{suggestion} "
            f"The columns are: {listing(map(quote, self.names), 30)}."
        )

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def _matches(self, name: str) -> list[str]:
        if name in self._positions:
            return [name] * len(self._positions[name])
        wanted = fold(name)
        return [own for own in self.names if fold(own) == wanted]

    def column(self, name: str) -> Column:
        name = self.resolve(name)
        if name not in self._loaded:
            self._loaded[name] = self._load(name, Ask())
        return self._loaded[name]

    def _load(self, name: str, ask: Ask) -> Column:
        try:
            return self._loader(self._positions[name][0], self.asks.get(name, Ask()).plus(ask))
        except Unreadable as error:
            if ask.rows is not None:  # the other rows may settle a doubt, such as the order of a date
                return self._asked(name, ask._replace(rows=None))[ask.rows]
            place = "" if error.row is None else f" in {self.place(error.row)}"
            raise InputError(f"Column {quote(name)} {error.problem}{place}. {error.remedy}") from None

    def _asked(self, name: str, ask: Ask) -> Column:
        usual = ask.rows is None and not ask.na and not ask.as_written
        return self.column(name) if usual else self._load(self.resolve(name), ask)

    def declaring(self, na: Any = None, as_written: Any = None) -> "Table":
        """The same rows, with `na=` and `as_written=` as `jaxpn.read` takes them."""
        everywhere, own = missing_codes(na)
        asks = [(name, Ask(tuple(everywhere))) for name in self._positions if everywhere]
        asks += [(self.resolve(name), Ask(tuple(values))) for name, values in own.items()]
        return self.asking(asks + [(self.resolve(name), Ask((), True)) for name in names_of(as_written)])

    def asking(self, asks: Iterable[tuple[str, Ask]]) -> "Table":
        """The same rows, with the named columns read anew. Names that it lacks are passed over."""
        table = copy.copy(self)
        table.asks, table._loaded = dict(self.asks), dict(self._loaded)
        for wanted, ask in asks:
            for name in self._matches(wanted):
                table.asks[name] = table.asks.get(name, Ask()).plus(ask)
                table._loaded.pop(name, None)
        return table if table.asks != self.asks else self

    def place(self, row: int) -> str:
        """Where the row with this index is in the user's data."""
        return self._places.describe(int(row))

    def select(self, names: Iterable[str]) -> "Table":
        """Only the named columns."""
        resolved = list(dict.fromkeys(map(self.resolve, names)))
        return self._derive(resolved, lambda i, ask: self._asked(resolved[i], ask), self._places)

    def beside(self, other: "Table") -> "Table":
        """With the columns of another table of the same length."""
        names, owners = self.names + other.names, [self] * len(self.names) + [other] * len(other.names)
        return self._derive(names, lambda i, ask: owners[i]._asked(names[i], ask), self._places)

    def slice(self, start: int, stop: int) -> "Table":
        """A run of rows, without a copy."""
        return self._rows(np.s_[start:stop])

    def take(self, row_indices: Any) -> "Table":
        """The rows with these indices, or those where a boolean mask is true."""
        rows = np.asarray(row_indices)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        if not self.streamed:
            return self._rows(rows)
        # Copy now: a lazy sample would keep every chunk that it was drawn from in memory.
        columns = [self.column(name)[rows] for name in self.names]
        columns = [column.compact() if column.kind == "text" else column for column in columns]
        return self._derive(self.names, lambda i, ask: ask.pick(columns[i]), self._places[rows])

    def narrowed(self, rows: np.ndarray) -> "Table":
        """The rows with these rising indices, read as if there were no others."""

        def load(position: int, ask: Ask) -> Column:
            return self._asked(self.names[position], ask._replace(rows=ask.pick(rows)))

        return self._derive(self.names, load, self._places[rows])

    @staticmethod
    def concat(tables: Iterable["Table"]) -> "Table":
        """The rows of tables that have the same columns, one table after another."""
        parts = list(tables)
        parts = [part for part in parts if part.n] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        names = list(dict.fromkeys(name for part in parts for name in part.names))

        def load(position: int, ask: Ask) -> Column:
            name = names[position]
            if lacking := next((part for part in parts if not part.has(name)), None):
                raise InputError(
                    f"Column {quote(name)} is in only some of the files: {lacking.place(0)} lacks it. "
                    "Add it to that file, with missing values if need be, or leave it out."
                )
            starts = np.cumsum([0, *map(len, parts)])
            rows: Any = [None] * len(parts)
            if ask.rows is not None:
                shares = np.split(ask.rows, ask.rows.searchsorted(starts[1:-1]))
                rows = [share - start for share, start in zip(shares, starts, strict=False)]
            return join(
                [part._asked(name, ask._replace(rows=own)) for part, own in zip(parts, rows, strict=True)]
            )

        return Table(
            names,
            load,
            Places.concat([part._places for part in parts]),
            notes=[note for part in parts for note in part.notes],
            streamed=any(part.streamed for part in parts),
        )

    def checksum(self, names: Iterable[str]) -> str:
        """A hash of the named columns' values, the same for every type of frame."""
        return checksum([self.column(name) for name in names], self.n)

    def _rows(self, rows: Any) -> "Table":
        def load(position: int, ask: Ask) -> Column:
            if ask.rows is None:
                return self._asked(self.names[position], ask)[rows]
            return self._asked(self.names[position], ask._replace(rows=np.arange(self.n)[rows][ask.rows]))

        return self._derive(self.names, load, self._places[rows])

    def _derive(self, names: Iterable[str], load: Loader, places: Places) -> "Table":
        return Table(names, load, places, notes=self._notes, source=self.source, streamed=self.streamed)
