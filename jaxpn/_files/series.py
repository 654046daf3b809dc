"""From a polars series of cells to the column that `text_column` gives, but without a step for each cell."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpn._files.evidence import Evidence, proves
from jaxpn._files.shapes import Shapes
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, Reading, read_cells, without_missing_codes
from jaxpn._table.column import EXACT_FLOATS, Column, Unreadable
from jaxpn._table.dates import LEADING, mostly_dates
from jaxpn._table.spelling import fold, tidy

_MOST_GAPS = 100  # spellings of a missing value
_PLAIN = re.compile(r"[-+.,\deE ]*").fullmatch


class Plain(NamedTuple):
    values: np.ndarray
    mark: str  # the decimal mark, or "0" if no number has one


def plain_numbers(cells: pl.Series, conventions: Conventions, decimal: str) -> Plain | None:
    """The values, if each cell is missing or has nothing but digits, signs and this mark."""
    first = list(filter(None, cells.head(20).to_list()))
    if not all(_PLAIN(own) or fold(own) in conventions.missing_words for own in first):
        return None  # spares words and dates the cast
    digits = cells if decimal == "." else cells.str.replace_many([",", "."], [".", "?"])
    parsed = digits.cast(pl.Float64, strict=False)
    if parsed.null_count() > cells.null_count():
        parsed = digits.str.strip_chars(" ").cast(pl.Float64, strict=False)
    values = parsed.to_numpy() + 0.0  # there is one zero
    gaps = np.isnan(values)
    if np.fmax.reduce(np.abs(values), initial=0) >= EXACT_FLOATS or not _missing(cells, gaps, conventions):
        return None
    if decimal == "," and conventions.na:
        values[cells.str.strip_chars(" ").is_in(conventions.na).fill_null(False).to_numpy()] = np.nan
    values = without_missing_codes(Column("number", values), conventions).data
    marked = any(decimal in own and fold(own) not in conventions.missing_words for own in first) or (
        (cells.filter(~gaps) if gaps.any() else cells).str.contains(decimal, literal=True).any()
    )
    return Plain(values, decimal if marked else "0")


def large_column(name: str, cells: pl.Series, conventions: Conventions, ask: Ask) -> Column:
    cells, conventions = ask.pick(cells), conventions.asked(ask)
    if conventions.as_written:
        return read_series(name, cells, conventions, None)
    plain = plain_numbers(cells, conventions, conventions.likely_decimal)
    if plain:
        first = cells.head(LEADING).filter(~np.isnan(plain.values[:LEADING]))
        if plain.mark == "0" or conventions.decimal or proves(first, plain.mark):
            return _numbers(name, cells, plain, conventions)
    if not plain and not mostly_dates([tidy(cell) for cell in _leading(cells, conventions)]):
        return read_series(name, cells, conventions, None)
    evidence, notes = Evidence(name, conventions), list[str]()
    evidence.add(cells, 0, plain.mark if plain else None)
    with suppress(Unreadable):
        reading = evidence.read(notes)[1]
        if not evidence.contested():
            conventions.notes.extend(notes)
            return read_series(name, cells, conventions, reading)
    return read_series(name, cells, conventions, None)


def read_series(name: str, cells: pl.Series, conventions: Conventions, known: Reading | None) -> Column:
    """Cells of a column whose reading may be known."""
    if known and known.kind == "plain" and (plain := plain_numbers(cells, conventions, known.decimal)):
        return _numbers(name, cells, plain, conventions)
    if known and known.kind == "date":
        days = Shapes(cells.fill_null("")).days(known.order, bool(conventions.date_order))
        if declared := [own for own in conventions.missing_words if any(map(str.isdigit, own))]:
            texts = cells.str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()
            days[texts.is_in(declared).fill_null(False).to_numpy()] = np.nan
        if _missing(cells, np.isnan(days), conventions):
            return Column("date", days, from_text=True)
    distinct = cells.drop_nulls().unique(maintain_order=True)
    codes = cells.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    return read_cells(name, codes, distinct.to_list(), conventions, known)[0]


def _numbers(name: str, cells: pl.Series, plain: Plain, conventions: Conventions) -> Column:
    if plain.mark == ",":  # for the note
        commas = _leading(cells.filter(cells.str.contains(",", literal=True)), conventions)[:1]
        read_cells(name, np.arange(len(commas)), commas, conventions, Reading("plain", decimal=","))
    return Column("number", plain.values, from_text=True)


def _missing(cells: pl.Series, rows: np.ndarray, conventions: Conventions) -> bool:
    """Whether all of these rows are missing."""
    words = cells.filter(rows).drop_nulls().unique() if rows.any() else ()
    return len(words) <= _MOST_GAPS and all(fold(word) in conventions.missing_words for word in words)


def _leading(cells: pl.Series, conventions: Conventions) -> list[str]:
    """Some of the first different cells that are not missing."""
    distinct = cells.drop_nulls().head(50 * LEADING).unique(maintain_order=True).head(LEADING)
    return [cell for cell in distinct if fold(cell) not in conventions.missing_words]
