"""A large delimited file, which is parsed once and then served a chunk at a time from a temporary file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._files import decoding, grid
from jaxpn._files.decoding import NotStreamable
from jaxpn._files.headers import column_names
from jaxpn._files.reading import read
from jaxpn._files.spool import Spool
from jaxpn._files.stream import Stream, Use, prefetch
from jaxpn._files.text_file import TextFile, large_text_file
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, text_column
from jaxpn._table.column import Column
from jaxpn._table.table import Loader, Places, Table

if TYPE_CHECKING:
    import polars as pl
    from jaxtyping import Int

    from jaxpn._files.spooled import Runs, SpooledColumn

# Each column of each piece has a fixed cost, so wide rows get longer pieces, within a limit on memory.
_COLUMNS_PER_PIECE_MULTIPLE = 64
_MAX_PIECE_MULTIPLE = 4


def stream_or_read(source: Any, **options: Any) -> Table | Stream:
    """Return what `read` gives, or a stream of the same rows if the source is a large delimited file."""
    file = large_text_file(source, options)
    if file is None:
        return read(source, **options)
    try:
        return TextStream(file)
    except NotStreamable as reason:
        return file.read_whole(str(reason))


class TextStream(Stream):
    """A stream over one delimited file. `begin` parses it, and sets aside the columns that are in use."""

    def __init__(self, file: TextFile) -> None:
        super().__init__([file.path])
        self._file = file
        self._layout = file.layout()
        self._names = column_names(self._layout.header.cells)
        self._conventions = self._layout.conventions
        self._whole_table: Table | None = None  # only if the file turns out not to suit streaming
        header = self._table(self._load_empty_column, Places(range(0)))
        self.header = header.declaring(file.options.get("na_by_column"), file.options.get("as_written"))

    def begin(self, use: Use) -> Table | None:
        if self._whole_table is None:
            try:
                self._read_unchanged(self._file.path, partial(self._parse, use))
                return None
            except NotStreamable as error:
                reason = str(error)
            # This is outside the handler, whose traceback would hold on to all that was parsed.
            self._whole_table = self._file.read_whole(reason)
        return self._whole_table

    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        for runs in self._runs.grouped(self._chunk_rows):
            yield self._table(partial(self._load_spooled, runs), self._runs.places(runs)).select(names)

    def head(self, names: Sequence[str], rows: int) -> Table | None:
        import polars as pl

        from jaxpn._files.series import large_column

        runs = next(self._runs.grouped(rows))
        positions = [self._names.index(name) for name in names]
        unspooled_positions = [position for position in positions if position not in self._columns]
        frame = pl.DataFrame()
        if unspooled_positions:
            reparse = partial(self._reparse_rows, unspooled_positions, self._runs.parsed_rows(runs))
            frame = self._read_unchanged(self._file.path, reparse)
        without_notes = replace(self._conventions, notes=[])  # columns that are not in use add no notes

        def load(position: int, ask: Ask) -> Column:
            if position in self._columns:
                return self._load_spooled(runs, position, ask)
            return large_column(self._names[position], frame[str(position)], without_notes, ask)

        return self._table(load, self._runs.places(runs)).select(names)

    def identity(self) -> dict[str, Any]:
        detected_options = {"encoding": self._encoding, **self._layout.detected_options()}
        return {
            "file": self._file.name,
            "format": self._file.format,
            "options": self._file.options | detected_options,
            "checksum": "sha256:" + self._file.digest,
        }

    def _parse(self, use: Use) -> None:
        """Parse the whole file, spool the columns in use, and settle how each of them is read."""
        from jaxpn._files.scan import Scan
        from jaxpn._files.spooled import Runs

        conventions = replace(self._layout.conventions, notes=list(self._layout.conventions.notes))
        runs = Runs(self._file.name)
        columns = self._empty_spooled_columns(use, runs, conventions)
        multiple = min(1 + len(columns) // _COLUMNS_PER_PIECE_MULTIPLE, _MAX_PIECE_MULTIPLE)
        self._file.piece_bytes = decoding.PIECE_BYTES * multiple

        # The last column's text is always kept, as it shows whether a last line without an end is whole.
        last_position = len(self._names) - 1
        raw_text = Spool()  # by position and piece
        n_pieces = 0
        scan = Scan(self._layout._replace(conventions=conventions), columns)
        transcoder = self._file.transcoder()
        with closing(prefetch(self._file.pieces(transcoder))) as texts:
            for piece in scan.parse(texts):
                raw_text.put((last_position, n_pieces), piece.frame[str(last_position)])
                n_pieces += 1
                for start in range(0, len(piece.lines), use.rows):
                    run = runs.add(piece.lines[start : start + use.rows])
                    for position, column in columns.items():
                        column.add(run, piece.frame[str(position)].slice(start, use.rows))
        conventions.notes[:0] = transcoder.notes  # first, as when the file is read whole

        def read_column(position: int) -> Iterator[pl.Series]:
            if (position, 0) not in raw_text:  # a row looks like a summary, and any column may show it
                self._spool_text(range(last_position), raw_text)
            return (raw_text.get((position, index)) for index in range(n_pieces))

        summary_rows = scan.finish(read_column, self._file.options.get("as_written", ()))
        if summary_rows:
            runs.skip(summary_rows)
            for position, column in columns.items():
                column.reconsider(read_column(position))
        for column in columns.values():
            column.settle(use.narrowed)

        self._conventions = conventions
        self._runs = runs
        self._columns = columns
        self._chunk_rows = use.rows
        self._encoding = transcoder.encoding

    def _empty_spooled_columns(
        self, use: Use, runs: Runs, conventions: Conventions
    ) -> dict[int, SpooledColumn]:
        """Return a store for each column that is in use, by its position."""
        from jaxpn._files.spooled import SpooledColumn

        asks = use.asks or self.header.asks
        columns = {}
        for name in (*use.design, *use.covariates):
            only_values = name in use.covariates and name not in use.categorical
            column = SpooledColumn(name, runs, conventions, asks.get(name, Ask()), only_values)
            columns[self._names.index(name)] = column
        return columns

    def _reparse(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield the text of these columns for each piece, from another pass over the file."""
        from jaxpn._files.scan import Scan

        with closing(self._file.pieces()) as texts:
            for piece in Scan(self._layout, positions).parse(texts):
                yield piece.frame

    def _spool_text(self, positions: Sequence[int], spool: Spool) -> None:
        """Parse these columns again, and set aside their text by position and piece."""
        for index, frame in enumerate(self._reparse(positions)):
            for position in positions:
                spool.put((position, index), frame[str(position)])

    def _reparse_rows(self, positions: Sequence[int], parsed_rows: Int[np.ndarray, " row"]) -> pl.DataFrame:
        """Return the text of some rows of these columns, reading no more of the file than it takes."""
        import polars as pl

        frames = []
        for frame in self._reparse(positions):
            frames.append(frame)
            if sum(map(len, frames)) > parsed_rows.max(initial=0):
                break
        return pl.concat(frames)[parsed_rows]

    def _load_empty_column(self, position: int, ask: Ask) -> Column:
        return text_column(self._names[position], np.zeros(0, np.int32), [], self._conventions.asked(ask))

    def _load_spooled(self, runs: range, position: int, ask: Ask) -> Column:
        return self._columns[position].load(runs, ask)

    def _table(self, load: Loader, places: Places) -> Table:
        """Return a table with the file's names, titles and notes, whose columns come from `load`."""
        load = grid.with_titles(self._names, self._layout.header, load)
        return Table(self._names, load, places, notes=self._conventions.notes, streamed=True)
