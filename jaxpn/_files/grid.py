"""From rows of text cells, as a delimited file or a sheet holds them, to a table."""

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
    return not "".join(cells).strip()


def data_rows(header: Header, rows: Sequence[Row], name: str, notes: list[str]) -> list[Row]:
    """The rows below the header, without repeats of it."""
    repeats = [row.cells for row in header.rows]
    kept = [row for row in rows if row.cells not in repeats]
    note_repeats(len(rows) - len(kept), len(kept), name, notes)
    return kept


def note_repeats(repeats: int, others: int, name: str, notes: list[str]) -> None:
    if repeats:
        notes.append(f"{repeats:,} repeats of the row of column names were skipped.")
    if not others:
        raise InputError(f"{name} has column names but no rows of data. Check the export.")


def with_shown_decimal(conventions: Conventions, rows: Sequence[Row]) -> Conventions:
    """The conventions, with the decimal mark that the first rows' columns of numbers use."""
    marks: Counter[str] = Counter()
    if conventions.decimal is None:
        for cells in zip(*(row.cells for row in rows[:HEAD_ROWS]), strict=False):
            texts = {"0" if isinstance(cell, NumberCell) else tidy(cell) for cell in cells}
            votes = decimal_evidence(texts)[0]
            mark = max(votes, key=votes.__getitem__)
            if votes[mark] and 2 * sum(parse_number(t, mark, None) is not None for t in texts) > len(texts):
                marks[mark] += 1
    if len(marks) == 1 or (marks and conventions.point_is_usual):
        return replace(conventions, shown_decimal=max(marks))  # of both marks, the point
    return conventions


def grid_table(
    names: Sequence[str],
    header: Header,
    rows: Sequence[Row],
    places: Places,
    conventions: Conventions,
    timed: Container[int] = (),
) -> Table:
    """A table over rows that each have a cell for every name. The columns at `timed` hold some durations."""

    def load(position: int, ask: Ask) -> Column:
        if position in timed:
            picked = [row.cells[position] for row in ask.pick(rows)]
            return duration_column(names[position], picked, conventions.asked(ask))
        cells = factorize(row.cells[position] for row in ask.pick(rows))
        return text_column(names[position], *cells, conventions.asked(ask))

    return Table(names, titled(names, header, load), places, notes=conventions.notes)


def titled(names: Sequence[str], header: Header, loader: Loader) -> Loader:
    """A loader whose columns carry the header's labels."""
    labels = dict(zip(map(tidy, header.cells), header.titles, strict=False))
    titles = [labels[name] if labels.get(name, name) != name else "" for name in names]
    return lambda position, ask: replace(loader(position, ask), title=titles[position])
