"""From the cells of a sheet to a table."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpn._files import grid
from jaxpn._files.habits import Row
from jaxpn._files.headers import column_names, find_header
from jaxpn._files.sheet_markup import Markup
from jaxpn._files.totals import without_summaries
from jaxpn._table.cells import Conventions, DurationCell, NumberCell, UnsavedFormula
from jaxpn._table.spelling import names_identifier, plain, quote
from jaxpn._table.table import Places, Table


def sheet_table(
    stored: dict[int, list[str | float]],
    markup: Markup,
    name: str,
    options: dict[str, Any],
    conventions: Conventions,
) -> tuple[Table, int]:
    """The table in columns of cells, which are keyed by their place in the sheet, and its header's row."""
    columns = {place: _texts(cells) for place, cells in stored.items() if any(cell != "" for cell in cells)}
    height = max([*map(len, columns.values()), *(row + 1 for row, _ in markup.unsaved)], default=0)
    for place in {*columns, *(place for _, place in markup.unsaved)}:
        columns[place] = (columns.get(place, []) + [""] * height)[:height]
    for (row, place), formula in markup.unsaved.items():
        columns[place][row] = UnsavedFormula(formula)
    places = sorted(columns)
    lines = enumerate(zip(*(columns[place] for place in places), strict=True), 1)
    rows = [Row(line, list(cells)) for line, cells in lines if not grid.is_blank(cells)]

    header = find_header(rows, options.get("header_row"), name, conventions.notes)
    names = column_names(header.cells)
    body = grid.data_rows(header, rows[header.end :], name, conventions.notes)
    conventions = grid.with_shown_decimal(conventions, body)
    body = without_summaries(names, body, name, conventions, options.get("as_written", ()))
    merged = [(top + 1, end + 1, places.index(at)) for top, end, at in markup.merged if at in columns]
    _fill_merged(names, body, merged, conventions.notes)
    where = Places.in_file(name, np.array([row.line for row in body]))
    timed = {position for position, place in enumerate(places) if DurationCell in map(type, columns[place])}
    return grid.grid_table(names, header, body, where, conventions, timed), header.line


def _texts(cells: list[str | float]) -> list[str]:
    numbers = {cell: _number_text(cell) for cell in set(cells) if not isinstance(cell, str)}
    return [cell if isinstance(cell, str) else numbers[cell] for cell in cells]


def _number_text(number: float) -> str:
    return str(plain(number)) if number.is_integer() and abs(number) < 2**63 else NumberCell(number)


def _fill_merged(
    names: Sequence[str], rows: list[Row], merged: list[tuple[int, int, int]], notes: list[str]
) -> None:
    """Repeats a merged cell's value in the rows that it spans, unless these may all be one person's."""
    by_line: dict[int, Any] = {row.line: row.cells for row in rows} if merged else {}
    spans = defaultdict(list)
    for top, end, position in merged:
        if end > top and top in by_line and by_line[top][position].strip():
            spans[top, min(end, rows[-1].line)].append(position)
    identifiers = {position for position, name in enumerate(names) if names_identifier(name)}
    filled, left = defaultdict[int, int](int), defaultdict[int, int](int)
    for (top, end), positions in spans.items():
        spanned = [by_line[line] for line in range(top, end + 1) if line in by_line]
        apart = any(len({cells[i] for cells in spanned} - {""}) == len(spanned) for i in identifiers)
        people = identifiers.isdisjoint(positions) and (len(positions) == 1 or apart)
        for position in positions:
            (filled if people else left)[position] += len(spanned) - 1
            for cells in spanned if people else ():
                cells[position] = spanned[0][position]
    for counts, outcome in (
        (filled, "were given the value of the merged cell that spans them"),
        (
            left,
            "were left empty: they lie under a merged cell, and may belong to the person in its first row",
        ),
    ):
        notes += [f"In column {quote(names[i])}, {n:,} rows {outcome}." for i, n in counts.items() if n]
