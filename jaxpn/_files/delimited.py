"""CSV and its relatives. Every row must have its fields: a short or long one is never guessed at."""

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files import decoding, grid, totals
from jaxpn._files.habits import Row
from jaxpn._files.headers import column_names
from jaxpn._files.records import Layout, any_field_size, doubt_last_value, ends_openly, find_layout
from jaxpn._table.cells import Conventions
from jaxpn._table.spelling import names_identifier
from jaxpn._table.table import Places, Table

LARGE = 2**21  # from here on, polars repays the time that it takes to import


@any_field_size()
def read_delimited(
    content: bytes, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """The table in UTF-8 text, and the delimiter and header row that were used."""
    layout, rows = find_layout(content, name, options, conventions)
    header, conventions, notes = layout.header, layout.conventions, conventions.notes
    as_written = options.get("as_written", ())
    if len(content) >= LARGE and layout.head:
        with suppress(decoding.Irregular):
            return _read_large(content, layout, as_written), layout.found()
    body = grid.data_rows(header, [*layout.head, *rows], name, notes)
    names = _names(layout, body, content)
    if ends_openly(content):
        doubt_last_value(body[-1].cells[-1], {row.cells[-1] for row in body[:-1]}, notes)
    body = totals.without_summaries(names, body, name, conventions, as_written)
    lines = np.array([row.line for row in body])
    return grid.grid_table(names, header, body, Places.on_lines(name, lines), conventions), layout.found()


def _names(layout: Layout, body: list[Row], content: bytes) -> list[str]:
    """A name for each field, once every row is known to have them all."""
    cells, name, notes = list(layout.header.cells), layout.name, layout.conventions.notes
    widths = {len(row.cells) for row in body}
    if widths == {len(cells) + 1}:
        # Either the first field or the last has no name. A wrong choice would shift every column.
        first, second = (len({row.cells[i] for row in body}) == len(body) for i in (0, 1))
        line = next(islice(io.BytesIO(content), body[0].line - 1, None))
        as_r_quotes = bool(re.match(rb'"\d+"', line)) and line.count(b'"') < 2 * len(cells)
        if not any(row.cells[-1].strip() for row in body):
            if first and as_r_quotes:
                raise InputError(
                    f"The header of {name} is one field short. Either each row starts with R's row name, or "
                    "it ends with a spare delimiter. Add a name at the start or the end of the header."
                )
            notes.append("Every row ends with a spare delimiter, which was ignored.")
        elif first and (as_r_quotes or second or not names_identifier(cells[0])):
            notes.append("The header is one field short, so the first field was taken for R's row names.")
            return ["row names", *column_names(cells)]
    while not cells[-1].strip() and min(widths) < len(cells):
        cells.pop()
    for row in body:
        if len(row.cells) != len(cells) and (error := layout.misfit(row, len(cells))):
            raise error
    return column_names(cells)


def _read_large(content: bytes, layout: Layout, as_written: Iterable[str]) -> Table:
    import polars as pl

    from jaxpn._files.scan import Scan
    from jaxpn._files.series import large_column

    names, size = column_names(layout.header.cells), decoding.PIECE
    scan = Scan(layout, range(len(names)))
    blocks = (content[start : start + size] for start in range(0, len(content), size))
    parts = list(scan.parts(decoding.whole_lines(blocks)))
    frame, lines = pl.concat(part.frame for part in parts), np.concatenate([part.lines for part in parts])
    if skipped := scan.finish(lambda position: [frame[str(position)]], as_written):
        kept = np.delete(np.arange(len(lines)), skipped)
        frame, lines = frame[kept], lines[kept]
    conventions = layout.conventions
    load = grid.titled(
        names, layout.header, lambda i, ask: large_column(names[i], frame[str(i)], conventions, ask)
    )
    return Table(names, load, Places.on_lines(layout.name, lines), notes=conventions.notes)
