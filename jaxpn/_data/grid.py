"""Finding the table in a grid of cells: the header below a title, and the rows that hold data."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxpn._data.asking import Ask
from jaxpn._data.cells import Conventions, factorize, text_column
from jaxpn._data.column import Column
from jaxpn._data.numerals import decimal_evidence, parse_number
from jaxpn._data.spelling import flag, fold, listing, quote, tidy
from jaxpn._data.table import Places, Table
from jaxpn._errors import InputError

HEAD_ROWS = 200
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


class Row(NamedTuple):
    line: int
    cells: Sequence[str]


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def find_header(rows: Sequence[Row], header_row: int | None, name: str, notes: list[str]) -> int:
    """The position of the header among rows that are not blank."""
    if not rows:
        raise InputError(f"{name} is empty. It needs a row of column names, then a row for each person.")
    if header_row is not None:
        for position, row in enumerate(rows):
            if row.line == header_row:
                return position
        raise InputError(
            f"Row {header_row} of {name} is empty. Check {flag('header_row')}, which counts from 1."
        )

    head = rows[:HEAD_ROWS]
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
    usual = sorted(filled)[len(filled) * 3 // 4]
    position = next(i for i, count in enumerate(filled) if 2 * count > usual)
    # A title may have commas too. It gives way to a fuller row of words.
    while position + 2 < len(head):
        here, below = head[position].cells, head[position + 1].cells
        comment = here[0].lstrip().startswith("#") and len(here) != len(below)
        fuller = filled[position + 1] > filled[position] and not _numbers(below)
        words_over_numbers = fuller and _numbers(head[-1].cells) and _numbers(head[position + 2].cells)
        if not (comment or words_over_numbers or 2 * filled[position] <= usual):
            break
        position += 1
    header = head[position]
    named = [tidy(cell) for cell in header.cells if cell.strip()]
    if _numbers(named) == len(named) and named != [str(i) for i in range(len(named))]:
        raise InputError(
            f"{name} has numbers where the column names should be (row {header.line}: "
            f"{listing(map(quote, named), 5)}). Add a row of names, or point to it with {flag('header_row')}."
        )
    if position:
        title = quote(tidy(" ".join(head[0].cells)))
        notes.append(f"The column names were taken from row {header.line}, below {title}.")
    return position


def _numbers(cells: Iterable[str]) -> int:
    return sum(parse_number(cell.strip().replace(",", ".")) is not None for cell in cells)


def column_names(cells: Sequence[str]) -> list[str]:
    return [tidy(cell) or f"column {position}" for position, cell in enumerate(cells, 1)]


def is_total(cells: Sequence[str]) -> bool:
    return next((fold(cell).rstrip(":") for cell in cells if cell.strip()), "") in _TOTALS


def data_rows(header: Row, rows: Sequence[Row], name: str, notes: list[str]) -> list[Row]:
    """The rows below the header, without repeats of it. A row of totals is refused."""
    kept = [row for row in rows if row.cells != header.cells]
    if len(kept) < len(rows):
        notes.append(f"{len(rows) - len(kept):,} repeats of the row of column names were skipped.")
    if not kept:
        raise InputError(f"{name} has column names but no rows of data. Check the export.")
    if is_total(kept[-1].cells) and sum(is_total(row.cells) for row in kept[-HEAD_ROWS:]) <= 3:
        raise InputError(
            f"Row {kept[-1].line} of {name} looks like a summary, not a person: it starts with "
            f"{quote(next(cell for cell in kept[-1].cells if cell.strip()))}. Delete it."
        )
    return kept


def with_shown_decimal(conventions: Conventions, rows: Sequence[Row]) -> Conventions:
    """The conventions, with the decimal mark that the first rows' columns of numbers use."""
    marks: Counter[str] = Counter()
    if conventions.decimal is None:
        for cells in zip(*(row.cells for row in rows[:HEAD_ROWS]), strict=False):
            texts = {tidy(cell) for cell in cells}
            votes = decimal_evidence(texts)[0]
            mark = max(votes, key=votes.__getitem__)
            if votes[mark] and 2 * sum(parse_number(t, mark, None) is not None for t in texts) > len(texts):
                marks[mark] += 1
    if len(marks) == 1 or (marks and conventions.point_is_usual):
        return replace(conventions, shown_decimal=max(marks))  # of both marks, the point
    return conventions


def grid_table(names: Sequence[str], rows: Sequence[Row], places: Places, conventions: Conventions) -> Table:
    """A table over rows that each have a cell for every name."""

    def load(position: int, ask: Ask) -> Column:
        cells = factorize(row.cells[position] for row in ask.pick(rows))
        return text_column(names[position], *cells, conventions.asked(ask))

    columns = [(name, partial(load, position)) for position, name in enumerate(names)]
    return Table(columns, places, notes=conventions.notes)
