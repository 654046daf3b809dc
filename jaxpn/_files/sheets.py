"""From the cells of a sheet to a table.

A place is a column's index in the sheet. A position is its index in the table, which has no empty columns.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpn._files import grid
from jaxpn._files.habits import Row
from jaxpn._files.headers import column_names, find_header
from jaxpn._files.sheet_durations import Grid
from jaxpn._files.sheet_markup import MergedCell, SheetMarkup
from jaxpn._files.totals import without_summaries
from jaxpn._table.cells import Conventions, DurationCell, NumberCell, UnsavedFormula
from jaxpn._table.spelling import names_identifier, plain, quote
from jaxpn._table.table import Places, Table

_INT64_LIMIT = 2**63  # a larger whole number stays a float


def sheet_table(
    stored: Grid, markup: SheetMarkup, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, int]:
    """Return the table in a sheet's cells, and the row of its header, counting from 1."""
    columns = _text_columns(stored, markup.unsaved_formulas)
    places = sorted(columns)
    all_rows = zip(*(columns[place] for place in places), strict=True)
    rows = [Row(line, list(cells)) for line, cells in enumerate(all_rows, 1) if not grid.is_blank(cells)]

    header = find_header(rows, options.get("header_row"), name, conventions.notes)
    names = column_names(header.cells)
    body = grid.data_rows(header, rows[header.end :], name, conventions.notes)
    conventions = grid.with_shown_decimal(conventions, body)
    body = without_summaries(names, body, name, conventions, options.get("as_written", ()))
    _fill_merged_cells(names, body, markup.merged_cells, places, conventions.notes)

    row_places = Places.in_file(name, np.array([row.line for row in body]))
    duration_positions = {
        position for position, place in enumerate(places) if DurationCell in map(type, columns[place])
    }
    return grid.grid_table(names, header, body, row_places, conventions, duration_positions), header.line


def _text_columns(stored: Grid, unsaved_formulas: dict[tuple[int, int], str]) -> dict[int, list[str]]:
    """Return the columns that are not empty, as texts of equal length with the unsaved formulas put in."""
    columns = {}
    for place, cells in stored.items():
        if any(cell != "" for cell in cells):
            columns[place] = _as_texts(cells)
    height = max(map(len, columns.values()), default=0)
    for row, place in unsaved_formulas:
        height = max(height, row + 1)
        columns.setdefault(place, [])
    for texts in columns.values():
        texts.extend([""] * (height - len(texts)))
    for (row, place), formula in unsaved_formulas.items():
        columns[place][row] = UnsavedFormula(formula)
    return columns


def _as_texts(cells: list[str | float]) -> list[str]:
    """Return the cells with each number spelled out. Equal numbers share one string."""
    text_of_number = {cell: _number_text(cell) for cell in set(cells) if not isinstance(cell, str)}
    return [cell if isinstance(cell, str) else text_of_number[cell] for cell in cells]


def _number_text(number: float) -> str:
    """Return a whole number as digits, and any other as a `NumberCell`, whose decimal mark is known."""
    if number.is_integer() and abs(number) < _INT64_LIMIT:
        return str(plain(number))
    return NumberCell(number)


def _fill_merged_cells(
    names: Sequence[str], rows: list[Row], merged_cells: list[MergedCell], places: list[int], notes: list[str]
) -> None:
    """Repeat a merged cell's value in the rows that it spans, unless these may all be one person's."""
    if not merged_cells:
        return
    cells_by_line: dict[int, Any] = {row.line: row.cells for row in rows}
    positions_by_span: dict[tuple[int, int], list[int]] = defaultdict(list)
    for merged in merged_cells:
        first_line, last_line = merged.first_row + 1, merged.last_row + 1
        if merged.column in places and last_line > first_line and first_line in cells_by_line:
            position = places.index(merged.column)
            if cells_by_line[first_line][position].strip():
                positions_by_span[first_line, min(last_line, rows[-1].line)].append(position)

    identifier_positions = {position for position, name in enumerate(names) if names_identifier(name)}
    n_filled: dict[int, int] = defaultdict(int)  # rows, by position
    n_left_empty: dict[int, int] = defaultdict(int)
    for (first_line, last_line), positions in positions_by_span.items():
        spanned = [cells_by_line[line] for line in range(first_line, last_line + 1) if line in cells_by_line]
        are_different_people = _are_different_people(spanned, positions, identifier_positions)
        for position in positions:
            if are_different_people:
                n_filled[position] += len(spanned) - 1
                for cells in spanned:
                    cells[position] = spanned[0][position]
            else:
                n_left_empty[position] += len(spanned) - 1

    _note_counts(names, n_filled, "were given the value of the merged cell that spans them", notes)
    _note_counts(
        names,
        n_left_empty,
        "were left empty: they lie under a merged cell, and may belong to the person in its first row",
        notes,
    )


def _are_different_people(
    spanned: list[list[str]], merged_positions: list[int], identifier_positions: set[int]
) -> bool:
    """Return whether rows that share merged cells are different people, and not one person's details.

    They are if no identifier is merged, and either only one column is or each row has its own identifier.
    """
    if not identifier_positions.isdisjoint(merged_positions):
        return False
    if len(merged_positions) == 1:
        return True
    for position in identifier_positions:
        identifiers = {cells[position] for cells in spanned} - {""}
        if len(identifiers) == len(spanned):
            return True
    return False


def _note_counts(names: Sequence[str], counts: dict[int, int], outcome: str, notes: list[str]) -> None:
    """Add a note for each column that says how many of its rows had this outcome."""
    for position, n_rows in counts.items():
        if n_rows:
            notes.append(f"In column {quote(names[position])}, {n_rows:,} rows {outcome}.")
