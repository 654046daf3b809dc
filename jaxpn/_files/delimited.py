"""CSV and its relatives, read whole. Every row must have its fields: a short or long one is refused."""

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
from jaxpn._files.records import (
    TextLayout,
    any_field_size,
    find_layout,
    may_end_inside_value,
    note_doubtful_last_value,
)
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column
from jaxpn._table.spelling import names_identifier
from jaxpn._table.table import Places, Table

POLARS_FROM_BYTES = 2**21  # from this size on, polars repays the time that it takes to import


@any_field_size()
def read_delimited(
    content: bytes, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """Return the table in UTF-8 text, and the delimiter and header row that were used."""
    layout, later_rows = find_layout(content, name, options, conventions)
    as_written = options.get("as_written", ())
    if len(content) >= POLARS_FROM_BYTES and layout.head:
        with suppress(decoding.NotStreamable):  # the reference reader copes with more
            return _read_with_polars(content, layout, as_written), layout.detected_options()
    return _read_with_csv(content, layout, later_rows, as_written), layout.detected_options()


def _read_with_csv(
    content: bytes, layout: TextLayout, later_rows: Iterable[Row], as_written: Iterable[str]
) -> Table:
    """Return the table from the reference reader. `later_rows` are those after the layout's head."""
    conventions = layout.conventions
    body = grid.data_rows(layout.header, [*layout.head, *later_rows], layout.name, conventions.notes)
    names = _field_names(layout, body, content)
    if may_end_inside_value(content):
        other_values = {row.cells[-1] for row in body[:-1]}
        note_doubtful_last_value(body[-1].cells[-1], other_values, conventions.notes)
    body = totals.without_summaries(names, body, layout.name, conventions, as_written)
    places = Places.on_lines(layout.name, np.array([row.line for row in body]))
    return grid.grid_table(names, layout.header, body, places, conventions)


def _field_names(layout: TextLayout, body: list[Row], content: bytes) -> list[str]:
    """Return a name for each field. Raise an InputError unless every row has all of these fields."""
    header_cells = list(layout.header.cells)
    widths = {len(row.cells) for row in body}
    if widths == {len(header_cells) + 1} and _has_row_names(layout, body, content):
        return ["row names", *column_names(header_cells)]
    while not header_cells[-1].strip() and min(widths) < len(header_cells):  # spare delimiters in the header
        header_cells.pop()
    width = len(header_cells)
    for row in body:
        if len(row.cells) != width and (error := layout.width_error(row, width)):
            raise error
    return column_names(header_cells)


def _has_row_names(layout: TextLayout, body: list[Row], content: bytes) -> bool:
    """Return whether rows with one field more than the header start with R's row names, and note why.

    Either the first field or the last has no name. A wrong choice would shift every column, so an InputError
    is raised where both are likely.
    """
    header_cells = layout.header.cells
    notes = layout.conventions.notes
    first_is_unique = len({row.cells[0] for row in body}) == len(body)
    second_is_unique = len({row.cells[1] for row in body}) == len(body)
    # R quotes its row numbers, but not the other numbers.
    first_line = next(islice(io.BytesIO(content), body[0].line - 1, None))
    starts_with_quoted_number = bool(re.match(rb'"\d+"', first_line))
    is_quoted_like_r = starts_with_quoted_number and first_line.count(b'"') < 2 * len(header_cells)

    last_is_blank = not any(row.cells[-1].strip() for row in body)
    if last_is_blank:
        if first_is_unique and is_quoted_like_r:
            raise InputError(
                f"The header of {layout.name} is one field short. Either each row starts with R's row name, "
                "or it ends with a spare delimiter. Add a name at the start or the end of the header."
            )
        notes.append("Every row ends with a spare delimiter, which was ignored.")
        return False
    # If the first name is that of an identifier, the field that it heads must be unique.
    if first_is_unique and (is_quoted_like_r or second_is_unique or not names_identifier(header_cells[0])):
        notes.append("The header is one field short, so the first field was taken for R's row names.")
        return True
    return False


def _read_with_polars(content: bytes, layout: TextLayout, as_written: Iterable[str]) -> Table:
    """Return the table of `_read_with_csv`, but faster. Raise NotStreamable if the text does not suit."""
    import polars as pl

    from jaxpn._files.scan import Scan
    from jaxpn._files.series import large_column

    names = column_names(layout.header.cells)
    scan = Scan(layout, range(len(names)))
    size = decoding.PIECE_BYTES
    blocks = (content[start : start + size] for start in range(0, len(content), size))
    pieces = list(scan.parse(decoding.whole_lines(blocks)))
    frame = pl.concat(piece.frame for piece in pieces)
    lines = np.concatenate([piece.lines for piece in pieces])

    summary_rows = scan.finish(lambda position: [frame[str(position)]], as_written)
    if summary_rows:
        kept = np.delete(np.arange(len(lines)), summary_rows)
        frame = frame[kept]
        lines = lines[kept]
    conventions = layout.conventions

    def load(position: int, ask: Ask) -> Column:
        return large_column(names[position], frame[str(position)], conventions, ask)

    places = Places.on_lines(layout.name, lines)
    return Table(names, grid.with_titles(names, layout.header, load), places, notes=conventions.notes)
