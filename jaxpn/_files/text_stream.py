"""A large delimited file: parsed once, and then served a chunk at a time from a temporary file."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._files import decoding, grid
from jaxpn._files.decoding import Irregular
from jaxpn._files.headers import column_names
from jaxpn._files.reading import read
from jaxpn._files.spool import Spool
from jaxpn._files.stream import Stream, Use, ahead
from jaxpn._files.text_file import TextFile, large_text
from jaxpn._table.asking import Ask
from jaxpn._table.cells import text_column
from jaxpn._table.column import Column
from jaxpn._table.table import Loader, Places, Table

if TYPE_CHECKING:
    import polars as pl


def stream_or_read(source: Any, **options: Any) -> Table | Stream:
    """What `read` gives, or a stream of the same rows if they are many lines of text."""
    if (file := large_text(source, options)) is None:
        return read(source, **options)
    try:
        return TextStream(file)
    except Irregular as reason:
        return file.whole(str(reason))


class TextStream(Stream):
    def __init__(self, file: TextFile) -> None:
        super().__init__([file.path])
        self._file, self._layout = file, file.layout()
        self._names = column_names(self._layout.header.cells)
        self._conventions = self._layout.conventions
        self._whole: Table | None = None
        empty = self._table(
            lambda i, ask: text_column(
                self._names[i], np.zeros(0, np.int32), [], self._conventions.asked(ask)
            ),
            Places(range(0)),
        )
        self.header = empty.declaring(file.options.get("na_by_column"), file.options.get("as_written"))

    def begin(self, use: Use) -> Table | None:
        if self._whole is None:
            try:
                self._unchanged(self._file.path, partial(self._parse, use))
                return None
            except Irregular as error:
                reason = str(error)
            self._whole = self._file.whole(reason)
        return self._whole

    def _parse(self, use: Use) -> None:
        from jaxpn._files.scan import Scan
        from jaxpn._files.spooled import Runs, SpooledColumn

        conventions = replace(self._layout.conventions, notes=list(self._layout.conventions.notes))
        runs, columns = Runs(self._file.name), dict[int, SpooledColumn]()
        for name in (*use.design, *use.covariates):
            only_values = name in use.covariates and name not in use.categorical
            ask = (use.asks or self.header.asks).get(name, Ask())
            columns[self._names.index(name)] = SpooledColumn(name, runs, conventions, ask, only_values)

        # Each column of each piece has a fixed cost, so wide rows get longer pieces.
        self._file.piece = decoding.PIECE * min(1 + len(columns) // 64, 4)
        # The last column shows whether a last line without an end is whole.
        last, texts, count = len(self._names) - 1, Spool(), 0
        scan = Scan(self._layout._replace(conventions=conventions), columns)
        transcoder = self._file.transcoder()
        with closing(ahead(self._file.pieces(transcoder))) as pieces:  # type: ignore[type-var]
            for part in scan.parts(pieces):
                texts.put((last, count), part.frame[str(last)])
                count += 1
                for start in range(0, len(part.lines), use.rows):
                    run = runs.add(part.lines[start : start + use.rows])
                    for position, column in columns.items():
                        column.add(run, part.frame[str(position)].slice(start, use.rows))
        conventions.notes[:0] = transcoder.notes

        def cells(position: int) -> Iterator["pl.Series"]:
            if (position, 0) not in texts:  # a row looks like a summary, and any column may show it
                for number, frame in enumerate(self._frames(range(last))):
                    for own in range(last):
                        texts.put((own, number), frame[str(own)])
            return (texts.get((position, number)) for number in range(count))

        if skipped := scan.finish(cells, self._file.options.get("as_written", ())):
            runs.skip(skipped)
            for position, column in columns.items():
                column.reconsider(cells(position))
        for column in columns.values():
            column.settle(use.narrowed)
        self._conventions, self._runs, self._columns = conventions, runs, columns
        self._rows, self._encoding = use.rows, transcoder.encoding

    def _frames(self, positions: Sequence[int]) -> Iterator["pl.DataFrame"]:
        """Another pass over the file."""
        from jaxpn._files.scan import Scan

        with closing(self._file.pieces()) as pieces:
            yield from (part.frame for part in Scan(self._layout, positions).parts(pieces))

    def chunks(self, names: Sequence[str]) -> Iterator[Table]:
        for runs in self._runs.grouped(self._rows):
            yield self._table(partial(self._load, runs), self._runs.places(runs)).select(names)

    def _load(self, runs: range, position: int, ask: Ask) -> Column:
        return self._columns[position].load(runs, ask)

    def head(self, names: Sequence[str], rows: int) -> Table | None:
        import polars as pl

        from jaxpn._files.series import large_column

        runs = next(self._runs.grouped(rows))
        others = [position for position in map(self._names.index, names) if position not in self._columns]
        wanted = self._runs.in_file(runs)

        def first_rows() -> "pl.DataFrame":
            frames = list[pl.DataFrame]()
            for frame in self._frames(others):
                frames.append(frame)
                if sum(map(len, frames)) > wanted.max(initial=0):
                    break
            return pl.concat(frames)[wanted]

        frame = self._unchanged(self._file.path, first_rows) if others else pl.DataFrame()
        apart = replace(self._conventions, notes=[])

        def load(position: int, ask: Ask) -> Column:
            if position in self._columns:
                return self._load(runs, position, ask)
            return large_column(self._names[position], frame[str(position)], apart, ask)

        return self._table(load, self._runs.places(runs)).select(names)

    def identity(self) -> dict[str, Any]:
        file, found = self._file, {"encoding": self._encoding, **self._layout.found()}
        described = {"file": file.name, "format": file.format, "options": file.options | found}
        return described | {"checksum": "sha256:" + file.digest}

    def _table(self, load: Loader, places: Places) -> Table:
        load = grid.titled(self._names, self._layout.header, load)
        return Table(self._names, load, places, notes=self._conventions.notes, streamed=True)
