"""One pass over the rows of a large delimited file, which keeps what is needed to judge it as a whole.

The axis `n` counts the file's rows of data, and `cell` the cells of one part of a column.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files import decoding, grid, totals
from jaxpn._files.habits import Row, number_in
from jaxpn._files.headers import column_names
from jaxpn._files.pieces import ParsedPiece, read_piece
from jaxpn._files.records import (
    TextLayout,
    any_field_size,
    may_end_inside_value,
    note_doubtful_last_value,
    parse_rows,
)
from jaxpn._table.spelling import fold

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

ColumnReader = Callable[[int], Iterable[pl.Series]]  # gives the column at a position, in any number of parts


class Scan:
    """A pass over a file's text: call `parse`, use up its pieces, and then call `finish`.

    Its frames hold the columns at `positions`. They also hold the first two, where a label such as Total
    would stand, and the last, which may be cut short.
    """

    def __init__(self, layout: TextLayout, positions: Iterable[int]) -> None:
        self._layout = layout
        self._width = len(layout.header.cells)
        self._second_position = min(1, self._width - 1)
        self._positions = sorted({*positions, 0, self._second_position, self._width - 1})
        self._n_rows = 0
        self._n_header_repeats = 0
        self._may_end_inside_value = False
        # The search for summaries needs the labelled rows, and those at each end, with all their cells.
        self._labelled: set[int] = set()
        self._first_and_labelled_rows: dict[int, Row] = {}
        self._last_rows: deque[Row] = deque(maxlen=totals.END_ROWS)

    def parse(self, texts: Iterator[bytes]) -> Iterator[ParsedPiece]:
        """Yield the rows of a file whose text comes in pieces of whole lines.

        Faults are reported in the same order as by the reference reader: a row of the wrong width comes last.
        """
        header_cells = [row.cells for row in self._layout.header.rows]
        first_rows = [row for row in self._layout.head if row.cells not in header_cells]
        if all(len(row.cells) == self._width + 1 for row in first_rows):
            raise decoding.NotStreamable("its header is one field short. Add a name for that field")
        width_error = None
        try:
            for piece in self._pieces_below_header(texts):
                width_error = width_error or piece.width_error
                self._n_header_repeats += piece.n_header_repeats
                if len(piece.lines) and not width_error:
                    self._remember_rows(piece)
                    yield piece
        except InputError:
            for _ in texts:  # a damaged archive is the likelier cause, and shows only at its end
                pass
            raise
        if width_error:
            raise width_error

    def finish(self, read_column: ColumnReader, as_written: Iterable[str]) -> list[int]:
        """Add the notes on the whole file, and return the positions of the rows that summarise others."""
        name = self._layout.name
        conventions = self._layout.conventions
        grid.report_row_counts(self._n_header_repeats, self._n_rows, name, conventions.notes)
        if self._may_end_inside_value:
            last_value = self._last_rows[-1].cells[-1]
            similar_values = self._values_starting_with(last_value, read_column(self._width - 1))
            note_doubtful_last_value(last_value, similar_values, conventions.notes)

        def numbers(position: int) -> Float[np.ndarray, " n"]:
            values = np.empty(self._n_rows)
            start = 0
            for cells in read_column(position):
                values[start : start + len(cells)] = _numbers_in(cells, conventions.likely_decimal)
                start += len(cells)
            return values

        def holds(position: int, text: str) -> Bool[np.ndarray, " n"]:
            return np.concatenate([_folds_to(cells, text) for cells in read_column(position)])

        last_rows = dict(enumerate(self._last_rows, start=self._n_rows - len(self._last_rows)))
        body = totals.Body(
            n_rows=self._n_rows,
            rows=self._first_and_labelled_rows | last_rows,
            labelled=self._labelled,
            numbers=numbers,
            holds=holds,
        )
        names = column_names(self._layout.header.cells)
        return totals.find_summaries(names, body, name, conventions, as_written)

    def _pieces_below_header(self, texts: Iterator[bytes]) -> Iterator[ParsedPiece]:
        """Yield each parsed piece. A row that one piece leaves unfinished is carried over to the next."""
        layout = self._layout
        line = layout.head[0].line
        n_lines_to_skip = line - 1
        unfinished = b""
        for text in texts:
            self._may_end_inside_value = may_end_inside_value(text)
            if n_lines_to_skip:
                *skipped_lines, text = text.split(b"\n", n_lines_to_skip)
                n_lines_to_skip -= len(skipped_lines)
            if text:
                piece = read_piece(unfinished + text, line, layout, self._positions)
                unfinished = piece.unfinished
                line = piece.next_line
                yield piece
            if len(unfinished) > decoding.MAX_ROW_BYTES:
                break
        with any_field_size():
            list(parse_rows(unfinished, layout.delimiter, layout.name, line))  # refuses an unclosed quote

    def _remember_rows(self, piece: ParsedPiece) -> None:
        """Count the piece's rows, and keep those that the search for summaries will look at."""
        n_new = len(piece.lines)
        labelled = self._labelled_rows(piece.frame)
        self._labelled.update(self._n_rows + index for index in labelled)
        among_first = range(min(n_new, totals.END_ROWS - self._n_rows))
        for index in {*labelled, *among_first}:
            self._first_and_labelled_rows[self._n_rows + index] = piece.full_row(index)
        among_last = range(n_new)[-totals.END_ROWS :]
        self._last_rows.extend(map(piece.full_row, among_last))
        self._n_rows += n_new

    def _labelled_rows(self, frame: pl.DataFrame) -> list[int]:
        """Return the frame's rows that are labelled as totals, until there are too many to be totals."""
        n_wanted = totals.MAX_LABELLED + 1 - len(self._labelled)
        if not n_wanted:
            return []
        first = pl.col("0")
        first_filled = pl.when(first != "").then(first).otherwise(pl.col(str(self._second_position)))
        is_labelled = frame.select(first_filled.str.contains(f"(?i){totals.TOTAL_WORD}")).to_series()
        return is_labelled.arg_true().head(n_wanted).to_list()

    def _values_starting_with(self, last_value: str, column: Iterable[pl.Series]) -> set[str]:
        """Return some of the values above the last row that start with its value.

        Two from each part are enough to show whether the same value occurs, or a longer one.
        """
        values: set[str] = set()
        n_rows_left = self._n_rows - 1
        for cells in column:
            above = cells.head(n_rows_left).fill_null("")
            n_rows_left -= len(cells)
            values.update(above.filter(above.str.starts_with(last_value)).unique().head(2))
        return values


def _folds_to(cells: pl.Series, text: str) -> Bool[np.ndarray, " cell"]:
    """Return which cells are this text, apart from case and spacing."""
    cells = cells.fill_null("")
    spellings = [cell for cell in cells.unique() if fold(cell) == text]
    return cells.is_in(spellings).to_numpy()


def _numbers_in(cells: pl.Series, decimal: str) -> Float[np.ndarray, " cell"]:
    """Return `number_in` of each cell, with NaN for None. polars converts those that are only digits."""
    # A float holds any whole number of 15 digits exactly.
    is_simple = cells.str.contains(rf"^-?[0-9]{{1,15}}([{decimal}][0-9]{{1,30}})?$").fill_null(False)
    values = cells.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy(writable=True)
    other_cells = cells.filter(~is_simple).fill_null("")
    number_of_cell = {cell: number_in(cell, decimal) for cell in other_cells.unique()}
    values[~is_simple.to_numpy()] = np.array([number_of_cell[cell] for cell in other_cells], float)
    return values
