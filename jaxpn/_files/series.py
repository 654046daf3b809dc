"""From a polars series of text to the column that `text_column` gives, without a Python step for each cell.

The axis `n` counts the cells.
"""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from jaxpn._files.evidence import NO_MARK, Evidence, proves_decimal_mark
from jaxpn._files.frames import CodedText
from jaxpn._files.shapes import Shapes
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, Reading, read_cells, without_missing_codes
from jaxpn._table.column import EXACT_FLOATS, Column, Unreadable
from jaxpn._table.dates import LEADING, mostly_dates
from jaxpn._table.spelling import fold, tidy

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MAX_MISSING_SPELLINGS = 100  # more distinct cells than this are not all words for a missing value
_PREVIEW_CELLS = 20  # a look at so many spares a column of words or dates the cast to numbers
_LEADING_SEARCH_CELLS = 50 * LEADING  # the first distinct values are sought no further than this
_NUMBER_CHARACTERS = re.compile(r"[-+.,\deE ]*")


class BareNumbers(NamedTuple):
    """Numbers that were written without a unit or a thousands separator."""

    values: Float[np.ndarray, " n"]  # NaN if missing
    mark: str  # the decimal mark, or `NO_MARK` if no number has one


def bare_numbers(cells: pl.Series, conventions: Conventions, decimal: str) -> BareNumbers | None:
    """Return the values if each cell is missing or is a bare number with this decimal mark, and else None."""
    missing_words = conventions.missing_words
    preview = [cell for cell in cells.head(_PREVIEW_CELLS).to_list() if cell]
    if not all(_NUMBER_CHARACTERS.fullmatch(cell) or fold(cell) in missing_words for cell in preview):
        return None
    # Where the comma is the decimal mark, a point is replaced so that it fails to parse.
    with_points = cells if decimal == "." else cells.str.replace_many([",", "."], [".", "?"])
    parsed = with_points.cast(pl.Float64, strict=False)
    if parsed.null_count() > cells.null_count():
        parsed = with_points.str.strip_chars(" ").cast(pl.Float64, strict=False)
    values = parsed.to_numpy() + 0.0  # this turns -0.0 into 0.0
    is_unparsed = np.isnan(values)
    if np.fmax.reduce(np.abs(values), initial=0) >= EXACT_FLOATS:  # long identifiers would be rounded
        return None
    if not _are_all_missing(cells, is_unparsed, conventions):
        return None

    if decimal == "," and conventions.na:
        is_declared_missing = cells.str.strip_chars(" ").is_in(conventions.na).fill_null(False)
        values[is_declared_missing.to_numpy()] = np.nan
    values = without_missing_codes(Column("number", values), conventions).data

    has_mark = any(decimal in cell and fold(cell) not in missing_words for cell in preview)
    if not has_mark:
        number_cells = cells.filter(~is_unparsed) if is_unparsed.any() else cells
        has_mark = number_cells.str.contains(decimal, literal=True).any()
    return BareNumbers(values=values, mark=decimal if has_mark else NO_MARK)


def large_column(name: str, cells: pl.Series, conventions: Conventions, ask: Ask) -> Column:
    """Return the column for all of a file's cells, by the quickest way that gives the right reading."""
    cells = ask.pick(cells)
    conventions = conventions.asked(ask)
    if conventions.as_written:
        return read_series(name, cells, conventions, None)

    numbers = bare_numbers(cells, conventions, conventions.likely_decimal)
    if numbers:
        first_numbers = cells.head(LEADING).filter(~np.isnan(numbers.values[:LEADING]))
        if numbers.mark == NO_MARK or conventions.decimal or proves_decimal_mark(first_numbers, numbers.mark):
            return _number_column(name, cells, numbers, conventions)
    elif not mostly_dates([tidy(cell) for cell in _leading_values(cells, conventions)]):
        return read_series(name, cells, conventions, None)

    # These are dates, or numbers whose decimal mark is in doubt. A few cells may settle how to read them.
    evidence = Evidence(name, conventions)
    evidence.add(cells, 0, numbers.mark if numbers else None)
    notes: list[str] = []
    with suppress(Unreadable):
        _, reading = evidence.read(notes)
        if not evidence.conflict():
            conventions.notes.extend(notes)
            return read_series(name, cells, conventions, reading)
    return read_series(name, cells, conventions, None)


def read_series(name: str, cells: pl.Series, conventions: Conventions, reading: Reading | None) -> Column:
    """Return the column for these cells. If its `reading` is known, numbers and dates are read in bulk."""
    if reading and reading.kind == "plain":
        numbers = bare_numbers(cells, conventions, reading.decimal)
        if numbers:
            return _number_column(name, cells, numbers, conventions)
    if reading and reading.kind == "date":
        days = _days(cells, conventions, reading.order)
        if _are_all_missing(cells, np.isnan(days), conventions):
            return Column("date", days, from_text=True)
    codes, texts = CodedText.from_series(cells)
    column, _ = read_cells(name, codes, texts.to_list(), conventions, reading)
    return column


def _days(cells: pl.Series, conventions: Conventions, order: str) -> Float[np.ndarray, " n"]:
    """Return the days since 1970, with NaN for a cell that is no date or was declared missing."""
    days = Shapes(cells.fill_null("")).days(order, short_years=bool(conventions.date_order))
    missing_dates = [word for word in conventions.missing_words if any(map(str.isdigit, word))]
    if missing_dates:
        folded = cells.str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()
        days[folded.is_in(missing_dates).fill_null(False).to_numpy()] = np.nan
    return days


def _number_column(name: str, cells: pl.Series, numbers: BareNumbers, conventions: Conventions) -> Column:
    """Return the column of these numbers, and add the note that decimal commas get."""
    if numbers.mark == ",":
        with_comma = cells.filter(cells.str.contains(",", literal=True))
        example = _leading_values(with_comma, conventions)[:1]
        # Reading the example adds the note.
        read_cells(name, np.arange(len(example)), example, conventions, Reading("plain", decimal=","))
    return Column("number", numbers.values, from_text=True)


def _are_all_missing(cells: pl.Series, is_selected: Bool[np.ndarray, " n"], conventions: Conventions) -> bool:
    """Return whether each selected cell is null or a word for a missing value."""
    if not is_selected.any():
        return True
    spellings = cells.filter(is_selected).drop_nulls().unique()
    if len(spellings) > _MAX_MISSING_SPELLINGS:
        return False
    return all(fold(spelling) in conventions.missing_words for spelling in spellings)


def _leading_values(cells: pl.Series, conventions: Conventions) -> list[str]:
    """Return some of the first distinct cells that are not missing."""
    distinct = cells.drop_nulls().head(_LEADING_SEARCH_CELLS).unique(maintain_order=True).head(LEADING)
    return [cell for cell in distinct if fold(cell) not in conventions.missing_words]
