"""Steps from rows of text cells to a table, which delimited files and sheets share."""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace

from jaxpn._errors import InputError
from jaxpn._files.habits import Row
from jaxpn._files.headers import HEAD_ROWS, Header
from jaxpn._files.sheet_durations import duration_column
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, NumberCell, factorize, text_column
from jaxpn._table.column import Column
from jaxpn._table.numerals import decimal_evidence, parse_number
from jaxpn._table.spelling import tidy
from jaxpn._table.table import Loader, Places, Table


def is_blank(cells: Sequence[str]) -> bool:
    """Return whether the cells hold nothing but white space."""
    return not "".join(cells).strip()


def data_rows(header: Header, rows: Sequence[Row], name: str, notes: list[str]) -> list[Row]:
    """Return the rows below the header without any repeats of it, which are noted."""
    header_cells = [row.cells for row in header.rows]
    kept = [row for row in rows if row.cells not in header_cells]
    report_row_counts(len(rows) - len(kept), len(kept), name, notes)
    return kept


def report_row_counts(n_header_repeats: int, n_data_rows: int, name: str, notes: list[str]) -> None:
    """Add a note if repeats of the header were skipped, and raise an InputError if no data is left."""
    if n_header_repeats:
        notes.append(f"{n_header_repeats:,} repeats of the row of column names were skipped.")
    if not n_data_rows:
        raise InputError(f"{name} has column names but no rows of data. Check the export.")


def with_shown_decimal(conventions: Conventions, rows: Sequence[Row]) -> Conventions:
    """Return the conventions with the decimal mark that the columns of numbers show in the first rows.

    If some columns show a point and others a comma, it is the point where that is usual, and else neither.
    """
    if conventions.decimal is not None:
        return conventions
    columns = zip(*(row.cells for row in rows[:HEAD_ROWS]), strict=False)
    columns_by_mark = Counter(_shown_decimal(cells) for cells in columns)
    if columns_by_mark["."] and (not columns_by_mark[","] or conventions.point_is_usual):
        return replace(conventions, shown_decimal=".")
    if columns_by_mark[","] and not columns_by_mark["."]:
        return replace(conventions, shown_decimal=",")
    return conventions


def grid_table(
    names: Sequence[str],
    header: Header,
    rows: Sequence[Row],
    places: Places,
    conventions: Conventions,
    duration_positions: Container[int] = (),
) -> Table:
    """Return a table over rows that each have a cell for every name.

    The columns at `duration_positions` are those of a sheet in which some cells are durations.
    """

    def load(position: int, ask: Ask) -> Column:
        if position in duration_positions:
            cells = [row.cells[position] for row in ask.pick(rows)]
            return duration_column(names[position], cells, conventions.asked(ask))
        codes, texts = factorize(row.cells[position] for row in ask.pick(rows))
        return text_column(names[position], codes, texts, conventions.asked(ask))

    return Table(names, with_titles(names, header, load), places, notes=conventions.notes)


def with_titles(names: Sequence[str], header: Header, loader: Loader) -> Loader:
    """Return a loader whose columns carry the header's labels, where these differ from their names."""
    label_of_name = dict(zip(map(tidy, header.cells), header.titles, strict=False))
    titles = []
    for name in names:
        label = label_of_name.get(name, name)
        titles.append("" if label == name else label)

    def load(position: int, ask: Ask) -> Column:
        return replace(loader(position, ask), title=titles[position])

    return load


def _shown_decimal(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that a column shows, if most of its distinct cells are then numbers."""
    # A sheet's own numbers count as numbers, but say nothing of the mark that was typed in its text cells.
    texts = {"0" if isinstance(cell, NumberCell) else tidy(cell) for cell in cells}
    votes = decimal_evidence(texts)[0]
    mark = max(votes, key=votes.__getitem__)
    if not votes[mark]:
        return None
    n_numbers = sum(parse_number(text, mark, None) is not None for text in texts)
    return mark if 2 * n_numbers > len(texts) else None
