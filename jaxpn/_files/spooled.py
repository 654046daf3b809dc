"""The columns of a streamed text file, set aside in runs of rows. Every run is read as the whole would be."""

from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files.decoding import Irregular
from jaxpn._files.evidence import Evidence
from jaxpn._files.series import Plain, plain_numbers, read_series
from jaxpn._files.spool import Spool
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, Reading
from jaxpn._table.column import Column, join
from jaxpn._table.spelling import flag, quote
from jaxpn._table.table import Places, Table


class Runs:
    """The rows of a file, numbered in runs. It is also the sequence of their lines."""

    def __init__(self, name: str) -> None:
        self.spool, self._name = Spool(), name
        self.starts = [0]  # of each run and of the end, without the skipped rows
        self._read = [0]  # with them
        self._skipped = np.zeros(0, np.int64)

    def add(self, lines: np.ndarray) -> int:
        run = len(self.starts) - 1
        self.spool.put((None, run), pl.Series(lines))
        self.starts.append(self.starts[-1] + len(lines))
        self._read.append(self.starts[-1])
        return run

    def skip(self, rows: Sequence[int]) -> None:
        self._skipped = np.array(rows)
        self.starts = (self._read - self._skipped.searchsorted(self._read)).tolist()

    def without_skipped(self, cells: pl.Series, start: int) -> pl.Series:
        """Of the cells that were read from this row on."""
        own = self._skipped[(self._skipped >= start) & (self._skipped < start + len(cells))]
        return cells.gather(np.delete(np.arange(len(cells)), own - start)) if len(own) else cells

    def get(self, key: Any, run: int) -> pl.Series:
        return self.without_skipped(self.spool.get((key, run)), self._read[run])

    def in_file(self, runs: range) -> np.ndarray:
        """The positions of their rows among all that were read."""
        return np.setdiff1d(np.arange(self._read[runs.start], self._read[runs.stop]), self._skipped)

    def grouped(self, rows: int) -> Iterator[range]:
        """As many runs at a time as have so many rows, but at least one."""
        first = 0
        while self.starts[first] < self.starts[-1]:
            stop = max(
                bisect(self.starts, self.starts[first] + rows) - 1, bisect(self.starts, self.starts[first])
            )
            yield range(first, stop)
            first = stop

    def places(self, runs: range | None = None) -> Places:
        everywhere = Places.on_lines(self._name, self)  # type: ignore[arg-type]
        return everywhere if runs is None else everywhere[self.starts[runs.start] : self.starts[runs.stop]]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, row: int) -> int:
        run = bisect(self.starts, row) - 1
        return self.get(None, run)[int(row) - self.starts[run]]


class SpooledColumn:
    """With `only_values`, no spelling will be asked for, so the text of plain numbers is not kept."""

    def __init__(self, name: str, runs: Runs, conventions: Conventions, ask: Ask, only_values: bool) -> None:
        self._name, self._runs, self._conventions = name, runs, conventions
        self._declared, self._only_values = conventions.asked(ask), only_values
        self._evidence = Evidence(name, self._declared)
        self._as_numbers, self._has_points = (name, float), False
        self._reading: Reading | None = None
        self._refusal: str | None = None
        self._notes: list[str] = []  # of the whole column
        self._noted: set[bool] = set()

    def add(self, run: int, cells: pl.Series) -> None:
        plain = self._weigh(cells, self._runs.starts[run])
        if plain and plain.mark != ",":  # a note quotes decimal commas
            self._runs.spool.put((self._as_numbers, run), _packed(plain.values))
            self._has_points |= plain.mark == "."
            if self._only_values:
                return
        self._runs.spool.put((self._name, run), cells)

    def _weigh(self, cells: pl.Series, start: int) -> Plain | None:
        if self._declared.as_written:
            return None
        plain = plain_numbers(cells, self._declared, self._declared.likely_decimal)
        self._evidence.add(cells, start, plain.mark if plain else None)
        return plain

    def reconsider(self, texts: Iterable[pl.Series]) -> None:
        """From the column's text, now that some rows are skipped."""
        self._evidence, read, start = Evidence(self._name, self._declared), 0, 0
        for cells in texts:
            kept = self._runs.without_skipped(cells, read)
            self._weigh(kept, start)
            read, start = read + len(cells), start + len(kept)

    def settle(self, narrowed: bool) -> None:
        """After the last run. With `narrowed`, any of the rows must be read alone as they are among all."""
        evidence, name = self._evidence, quote(self._name)
        places = self._runs.places()[evidence.rows]

        def cell(position: int) -> str:
            return f"{quote(evidence.cells[position])} in {places.describe(position)}"

        def load(_: int, ask: Ask) -> Column:
            column, self._reading = evidence.read(self._notes)
            return column

        remedy = f"Write the column in one way, or set {flag('decimal')} or {flag('date_order')}"
        if rivals := evidence.contested():
            raise Irregular(f"column {name} has both {' and '.join(map(cell, rivals))}. {remedy}")
        try:
            Table([self._name], load, places).column(self._name)
        except InputError as error:
            if narrowed:  # the rows in use may be free of the fault
                raise Irregular(str(error)[0].lower() + str(error)[1:].removesuffix(".")) from None
            self._refusal = str(error)  # no fault if the column is only read as codes
            return
        assert self._reading is not None
        if self._has_points and self._reading.decimal != ".":
            raise Irregular(f"column {name} shows its decimal mark only late. Set {flag('decimal')}")
        if narrowed and (position := evidence.dissenter(self._reading)) is not None:
            raise Irregular(f"column {name} has {cell(position)}, which reads otherwise on its own. {remedy}")

    def load(self, runs: range, ask: Ask) -> Column:
        conventions = replace(self._conventions.asked(ask), notes=[])
        if self._refusal and not conventions.as_written:
            raise InputError(self._refusal)
        stretches: list[list[pl.Series]] = []  # each of numbers, or of text
        for run in runs:
            cells = self._runs.get(self._name, run) if conventions.as_written else self._parsed(run)
            start = self._runs.starts[run] - self._runs.starts[runs[0]]
            if ask.rows is not None:
                cells = cells.gather(
                    ask.rows[slice(*ask.rows.searchsorted([start, start + len(cells)]))] - start
                )
            if not stretches or stretches[-1][0].dtype != cells.dtype:
                stretches.append([])
            stretches[-1].append(cells)
        parts = [self._read(pl.concat(own, rechunk=True), conventions) for own in stretches]
        if not conventions.as_written:
            self._note(conventions.notes, ask.rows is None)
        return parts[0] if len(parts) == 1 else join(parts)

    def _parsed(self, run: int) -> pl.Series:
        """Numbers or days, where the cells are such, and otherwise their text."""
        spool, days = self._runs.spool, (self._name, "days", run)
        if (self._as_numbers, run) in spool:
            return self._runs.get(self._as_numbers, run).cast(pl.Float64)
        if self._reading and self._reading.kind == "date":
            if days not in spool:
                spool.put(days, pl.Series(self._read(self._runs.get(self._name, run), self._declared).data))
            return spool.get(days)
        return self._runs.get(self._name, run)

    def _read(self, cells: pl.Series, conventions: Conventions) -> Column:
        known = None if conventions.as_written else self._reading
        if cells.dtype == pl.String:
            return read_series(self._name, cells, conventions, known)
        kind = known.kind if known else "plain"
        return Column(
            "date" if kind == "date" else "number", cells.to_numpy(), boolean=kind == "truth", from_text=True
        )

    def _note(self, found: list[str], of_all_rows: bool) -> None:
        """A note on numbers quotes the first example among the rows in use, not that of each chunk."""
        if self._reading and self._reading.kind == "date":
            found = self._notes
        if found and of_all_rows not in self._noted:
            self._noted.add(of_all_rows)
            self._conventions.notes.extend(found[:1])


def _packed(values: np.ndarray) -> pl.Series:
    """The spool keeps whole numbers in few bytes."""
    return pl.Series(values.astype(np.int64) if (np.rint(values) == values).all() else values)
