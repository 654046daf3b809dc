"""The columns of a streamed text file, set aside on disk in runs of consecutive rows.

Every run is read as it would be within the whole column. The rows that summarise others are known only when
the whole file has been parsed. So they are stored too, and are left out when a run is fetched. A parsed row
is counted with them, and a kept row without them. The axis `n` counts the rows of one or more runs.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files.decoding import NotStreamable
from jaxpn._files.evidence import Evidence
from jaxpn._files.series import BareNumbers, bare_numbers, read_series
from jaxpn._files.spool import Spool
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, Reading
from jaxpn._table.column import Column, join
from jaxpn._table.spelling import flag, quote
from jaxpn._table.table import Places, Table

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_LINES_KEY = None  # under which line numbers are spooled; no column has it for a name


class Runs:
    """The rows of a file, divided into runs. It also acts as the sequence of the kept rows' line numbers.

    Attributes:
        spool: holds each run's series under (key, run).
        starts: the first kept row of each run, and last the number of kept rows.
    """

    def __init__(self, name: str) -> None:
        self.spool = Spool()
        self.starts = [0]
        self._name = name
        self._parsed_starts = [0]  # like `starts`, but in parsed rows
        self._skipped_rows = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, row: int) -> int:
        """Return the line of the file on which a kept row starts."""
        run = bisect(self.starts, row) - 1
        return self.get(_LINES_KEY, run)[int(row) - self.starts[run]]

    def add(self, lines: Int[np.ndarray, " n"]) -> int:
        """Add a run of the rows on these lines, and return its number."""
        run = len(self.starts) - 1
        self.spool.put((_LINES_KEY, run), pl.Series(lines))
        end = self.starts[-1] + len(lines)
        self.starts.append(end)
        self._parsed_starts.append(end)
        return run

    def skip(self, parsed_rows: Sequence[int]) -> None:
        """Leave out these rows, which are in rising order. Call it once, after the last run is added."""
        self._skipped_rows = np.array(parsed_rows)
        n_skipped_before = self._skipped_rows.searchsorted(self._parsed_starts)
        self.starts = (self._parsed_starts - n_skipped_before).tolist()

    def without_skipped(self, cells: pl.Series, parsed_start: int) -> pl.Series:
        """Return the kept cells among those that were parsed from row `parsed_start` on."""
        skipped = self._skipped_rows
        skipped_here = skipped[(skipped >= parsed_start) & (skipped < parsed_start + len(cells))]
        if not len(skipped_here):
            return cells
        return cells.gather(np.delete(np.arange(len(cells)), skipped_here - parsed_start))

    def get(self, key: Hashable, run: int) -> pl.Series:
        """Return the kept rows of a series that was spooled for this run."""
        return self.without_skipped(self.spool.get((key, run)), self._parsed_starts[run])

    def parsed_rows(self, runs: range) -> Int[np.ndarray, " n"]:
        """Return the positions, among all parsed rows, of the kept rows of these runs."""
        all_rows = np.arange(self._parsed_starts[runs.start], self._parsed_starts[runs.stop])
        return np.setdiff1d(all_rows, self._skipped_rows)

    def grouped(self, max_rows: int) -> Iterator[range]:
        """Yield as many runs at a time as fit into `max_rows` rows, but always some rows."""
        first_run = 0
        while self.starts[first_run] < self.starts[-1]:
            first_row = self.starts[first_run]
            stop_that_fits = bisect(self.starts, first_row + max_rows) - 1
            least_stop = bisect(self.starts, first_row)  # just after the first run that has a kept row
            stop = max(stop_that_fits, least_stop)
            yield range(first_run, stop)
            first_run = stop

    def places(self, runs: range | None = None) -> Places:
        """Return the places in the file, for messages, of the kept rows of these runs or of all."""
        all_places = Places.on_lines(self._name, self)  # type: ignore[arg-type]
        if runs is None:
            return all_places
        return all_places[self.starts[runs.start] : self.starts[runs.stop]]


class SpooledColumn:
    """One column of a streamed text file: `add` each run, `settle` how it is read, and then `load` runs.

    With `only_values`, no cell will be asked for as it is written, so the text of bare numbers is not kept.
    """

    def __init__(self, name: str, runs: Runs, conventions: Conventions, ask: Ask, only_values: bool) -> None:
        self._name = name
        self._runs = runs
        self._file_conventions = conventions
        self._column_conventions = conventions.asked(ask)
        self._only_values = only_values
        self._evidence = Evidence(name, self._column_conventions)
        self._numbers_key = (name, "numbers")  # its text is spooled under its name alone
        self._has_spooled_decimal_points = False
        self._reading: Reading | None = None
        self._error_message: str | None = None
        self._whole_column_notes: list[str] = []
        self._noted_for_all_rows: set[bool] = set()  # True after a note on all rows, False on some

    def add(self, run: int, cells: pl.Series) -> None:
        """Set aside the cells of a run: as numbers if they are bare numbers, and as text if it is needed."""
        numbers = self._gather_evidence(cells, self._runs.starts[run])
        if numbers and numbers.mark != ",":  # decimal commas stay text, since a note quotes one
            self._runs.spool.put((self._numbers_key, run), _compact_series(numbers.values))
            self._has_spooled_decimal_points |= numbers.mark == "."
            if self._only_values:
                return
        self._runs.spool.put((self._name, run), cells)

    def reconsider(self, texts: Iterable[pl.Series]) -> None:
        """Gather the evidence anew from all of the column's parsed text, now that some rows are skipped."""
        self._evidence = Evidence(self._name, self._column_conventions)
        parsed_start = 0
        kept_start = 0
        for cells in texts:
            kept_cells = self._runs.without_skipped(cells, parsed_start)
            self._gather_evidence(kept_cells, kept_start)
            parsed_start += len(cells)
            kept_start += len(kept_cells)

    def settle(self, narrowed: bool) -> None:
        """Decide how the column is read. Raise NotStreamable if its runs cannot all be read in that way.

        With `narrowed`, some rows will be read as if there were no others, so no cell's value may depend on
        the other cells.
        """
        evidence = self._evidence
        name = quote(self._name)
        places = self._runs.places()[evidence.rows]
        remedy = f"Write the column in one way, or set {flag('decimal')} or {flag('date_order')}"

        def describe_cell(position: int) -> str:
            return f"{quote(evidence.cells[position])} in {places.describe(position)}"

        def load_evidence(_position: int, _ask: Ask) -> Column:
            column, self._reading = evidence.read(self._whole_column_notes)
            return column

        if conflict := evidence.conflict():
            one, other = map(describe_cell, conflict)
            raise NotStreamable(f"column {name} has both {one} and {other}. {remedy}")
        try:
            # A table words any error just as it would for the whole column.
            Table([self._name], load_evidence, places).column(self._name)
        except InputError as error:
            message = str(error)
            if narrowed:  # the rows in use may be free of the fault
                raise NotStreamable(message[0].lower() + message[1:].removesuffix(".")) from None
            self._error_message = message  # it is no fault if the column is only read as codes
            return
        assert self._reading is not None
        if self._has_spooled_decimal_points and self._reading.decimal != ".":
            raise NotStreamable(f"column {name} shows its decimal mark only late. Set {flag('decimal')}")
        if narrowed:
            position = evidence.context_dependent_cell(self._reading)
            if position is not None:
                cell = describe_cell(position)
                raise NotStreamable(f"column {name} has {cell}, which reads otherwise on its own. {remedy}")

    def load(self, runs: range, ask: Ask) -> Column:
        """Return the column for these runs. Any rows that are asked for count from the first of them."""
        conventions = replace(self._file_conventions.asked(ask), notes=[])
        if self._error_message and not conventions.as_written:
            raise InputError(self._error_message)
        stretches: list[list[pl.Series]] = []  # neighbouring runs of one type, which are converted together
        for run in runs:
            cells = self._runs.get(self._name, run) if conventions.as_written else self._values_or_text(run)
            if ask.rows is not None:
                start = self._runs.starts[run] - self._runs.starts[runs[0]]
                first, stop = ask.rows.searchsorted([start, start + len(cells)])
                cells = cells.gather(ask.rows[first:stop] - start)
            if not stretches or stretches[-1][0].dtype != cells.dtype:
                stretches.append([])
            stretches[-1].append(cells)
        parts = [self._to_column(pl.concat(stretch, rechunk=True), conventions) for stretch in stretches]
        if not conventions.as_written:
            self._pass_on_first_note(conventions.notes, of_all_rows=ask.rows is None)
        return parts[0] if len(parts) == 1 else join(parts)

    def _gather_evidence(self, cells: pl.Series, start: int) -> BareNumbers | None:
        """Add the cells from row `start` on to the evidence, and return their values if they are bare."""
        conventions = self._column_conventions
        if conventions.as_written:
            return None
        numbers = bare_numbers(cells, conventions, conventions.likely_decimal)
        self._evidence.add(cells, start, numbers.mark if numbers else None)
        return numbers

    def _values_or_text(self, run: int) -> pl.Series:
        """Return a run as floats if it holds bare numbers or dates, and otherwise as text."""
        spool = self._runs.spool
        if (self._numbers_key, run) in spool:
            return self._runs.get(self._numbers_key, run).cast(pl.Float64)
        if self._reading and self._reading.kind == "date":
            days_key = (self._name, "days", run)  # dates are parsed on first use, and for kept rows only
            if days_key not in spool:
                dates = self._to_column(self._runs.get(self._name, run), self._column_conventions)
                spool.put(days_key, pl.Series(dates.data))
            return spool.get(days_key)
        return self._runs.get(self._name, run)

    def _to_column(self, cells: pl.Series, conventions: Conventions) -> Column:
        """Return the column for text or for floats from `_values_or_text`, under the settled reading."""
        reading = None if conventions.as_written else self._reading
        if cells.dtype == pl.String:
            return read_series(self._name, cells, conventions, reading)
        kind = reading.kind if reading else "plain"
        if kind == "date":
            return Column("date", cells.to_numpy(), from_text=True)
        return Column("number", cells.to_numpy(), boolean=kind == "truth", from_text=True)

    def _pass_on_first_note(self, chunk_notes: list[str], of_all_rows: bool) -> None:
        """Add one note to the file's, unless an earlier chunk gave it.

        A note on numbers quotes the first example among the rows in use, and not that of each chunk. A note
        on dates is that of the whole column.
        """
        has_dates = self._reading is not None and self._reading.kind == "date"
        notes = self._whole_column_notes if has_dates else chunk_notes
        if notes and of_all_rows not in self._noted_for_all_rows:
            self._noted_for_all_rows.add(of_all_rows)
            self._file_conventions.notes.append(notes[0])


def _compact_series(values: Float[np.ndarray, " n"]) -> pl.Series:
    """Return the values as integers if all are whole, since the spool keeps those in fewer bytes."""
    are_whole = (np.rint(values) == values).all()
    return pl.Series(values.astype(np.int64) if are_whole else values)
