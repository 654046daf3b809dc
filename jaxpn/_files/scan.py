"""One pass over the rows of a large delimited file, which keeps what is needed to judge it as a whole."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files import decoding, grid, totals
from jaxpn._files.habits import Row, number_in
from jaxpn._files.headers import column_names
from jaxpn._files.pieces import Part, read_piece
from jaxpn._files.records import Layout, any_field_size, doubt_last_value, ends_openly, plain_rows
from jaxpn._table.spelling import fold

Cells = Callable[[int], Iterable[pl.Series]]  # the column at a position, in any number of runs


class Scan:
    """Its frames hold the columns at these positions, and the first two and the last."""

    def __init__(self, layout: Layout, positions: Iterable[int]) -> None:
        self._layout, self._width = layout, len(layout.header.cells)
        self._second = min(1, self._width - 1)
        self._positions = sorted({*positions, 0, self._second, self._width - 1})
        self.n, self._repeats, self._is_open = 0, 0, False
        self._rows: dict[int, Row] = {}
        self._labelled: set[int] = set()
        self._last: deque[Row] = deque(maxlen=totals.ENDS)

    def parts(self, pieces: Iterator[bytes]) -> Iterator[Part]:
        """The rows of a file's text, which comes in whole lines. Faults are reported in the plain order."""
        layout = self._layout
        usual = [row for row in layout.head if all(row.cells != own.cells for own in layout.header.rows)]
        if all(len(row.cells) == self._width + 1 for row in usual):
            raise decoding.Irregular("its header is one field short. Add a name for that field")
        misfit = None
        try:
            for part in self._read(pieces):
                misfit = misfit or part.misfit
                self._repeats += part.repeats
                if len(part.lines) and not misfit:
                    self._watch(part)
                    yield part
        except InputError:
            deque(pieces, maxlen=0)  # a damaged archive is the likelier cause, and shows only at its end
            raise
        if misfit:
            raise misfit

    def _read(self, pieces: Iterator[bytes]) -> Iterator[Part]:
        layout, rest = self._layout, b""
        line = layout.head[0].line
        above = line - 1
        for piece in pieces:
            self._is_open = ends_openly(piece)
            if above:
                *skipped, piece = piece.split(b"\n", above)
                above -= len(skipped)
            if piece:
                part = read_piece(rest + piece, line, layout, self._positions)
                rest, line = part.rest, part.end
                yield part
            if len(rest) > decoding.LONGEST_ROW:
                break
        with any_field_size():
            list(plain_rows(rest, layout.delimiter, layout.name, line))  # refuses what was never closed

    def _watch(self, part: Part) -> None:
        size, room = len(part.lines), totals.MOST_LABELLED + 1 - len(self._labelled)
        first, second = pl.col("0"), pl.col(str(self._second))
        label = pl.when(first != "").then(first).otherwise(second).str.contains(f"(?i){totals.ANYWHERE}")
        labelled = part.frame.select(label).to_series().arg_true().head(room).to_list() if room else []
        self._labelled.update(self.n + index for index in labelled)
        for index in {*labelled, *range(min(size, totals.ENDS - self.n))}:
            self._rows[self.n + index] = part.row(index)
        self._last.extend(map(part.row, range(size)[-totals.ENDS :]))
        self.n += size

    def finish(self, cells: Cells, as_written: Iterable[str]) -> list[int]:
        """Adds the file's notes, and gives the positions of the rows that hold totals."""
        name, conventions = self._layout.name, self._layout.conventions
        grid.note_repeats(self._repeats, self.n, name, conventions.notes)
        if self._is_open:
            last = self._last[-1].cells[-1]
            doubt_last_value(last, self._like(last, cells(self._width - 1)), conventions.notes)

        def numbers(position: int) -> np.ndarray:
            values, start = np.empty(self.n), 0
            for run in cells(position):
                values[start : start + len(run)] = _numbers(run, conventions.likely_decimal)
                start += len(run)
            return values

        def holds(position: int, text: str) -> np.ndarray:
            runs = (run.fill_null("") for run in cells(position))
            return np.concatenate(
                [run.is_in([own for own in run.unique() if fold(own) == text]).to_numpy() for run in runs]
            )

        rows = self._rows | dict(enumerate(self._last, self.n - len(self._last)))
        body = totals.Body(self.n, rows, self._labelled, numbers, holds)
        return totals.summaries(column_names(self._layout.header.cells), body, name, conventions, as_written)

    def _like(self, last: str, runs: Iterable[pl.Series]) -> set[str]:
        """Enough of the values above the last one that start as it does."""
        found, left = set[str](), self.n - 1
        for run in runs:
            above, left = run.head(left).fill_null(""), left - len(run)
            found.update(above.filter(above.str.starts_with(last)).unique().head(2))
        return found


def _numbers(cells: pl.Series, decimal: str) -> np.ndarray:
    plain = cells.str.contains(rf"^-?[0-9]{{1,15}}([{decimal}][0-9]{{1,30}})?$").fill_null(False)
    values = cells.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy(writable=True)
    others = cells.filter(~plain).fill_null("")
    known = {cell: number_in(cell, decimal) for cell in others.unique()}
    values[~plain.to_numpy()] = np.array([known[cell] for cell in others], float)
    return values
