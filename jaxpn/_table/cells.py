"""From cells of text to a column: missing values, numbers, booleans, dates or words.

Only the distinct cells are interpreted. Each row has a code, which is its index among them or -1 if missing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxpn._table.asking import Ask
from jaxpn._table.column import Column, Unreadable, from_levels, number_column
from jaxpn._table.dates import LEADING, mostly_dates, parse_date
from jaxpn._table.numerals import beside_thousands, decimal_evidence, parse_number, split_unit
from jaxpn._table.spelling import TRUTH, Number, Value, flag, fold, key, quote, tidy

if TYPE_CHECKING:
    from jaxtyping import Int

# "None" and "-" are left out on purpose: they often mean "no symptom" or "negative".
MISSING_WORDS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"}
)
_UNDECODED = re.compile("[\udc80-\udcff]")  # how readers hand on bytes that are not text
# It takes more than an outlier to cast doubt on the decimal mark that the other columns show.
_SUSPECTS_AGAINST_OTHER_COLUMNS = 3
_DECIMAL_REMEDY = f"Say which mark is the decimal one with {flag('decimal')}: '.' or ','."
_DATE_ORDER_REMEDY = f"Give the order with {flag('date_order')}: dmy, mdy or ymd."


class NumberCell(str):
    """A sheet's number. It has a decimal point, whatever mark the text cells use."""


class DurationCell(NumberCell):
    """A sheet's duration or time of day, as a number of days."""


class UnsavedFormula(str):
    """A sheet's formula whose value is not in the file."""


_SHEET_CELLS = (NumberCell, DurationCell, UnsavedFormula)


@dataclass(frozen=True)
class Conventions:
    """How a source writes its values: what the user said, and what the rest of the file suggests.

    Attributes:
        decimal, thousands, date_order, na, as_written: the user's options for reading.
        shown_decimal: the decimal mark that the file's unambiguous numbers use.
        point_is_usual: false in a file with semicolons, where 1.234 may well be 1234.
        notes: what was guessed while reading. Copies of the conventions add to the same list.
    """

    decimal: str | None = None
    thousands: str | None = None
    date_order: str | None = None
    na: tuple[str, ...] = ()
    as_written: bool = False
    shown_decimal: str | None = None
    point_is_usual: bool = True
    notes: list[str] = field(default_factory=list)

    def asked(self, ask: Ask) -> Conventions:
        """Return the conventions for one column, with what was asked of it added."""
        return replace(self, na=(*self.na, *ask.na), as_written=self.as_written or ask.as_written)

    @property
    def date_orders(self) -> list[str]:
        """Return the orders to try for a date that does not start with a year of four digits."""
        return [self.date_order] if self.date_order else ["dmy", "mdy"]

    @property
    def likely_decimal(self) -> str:
        """Return the best guess at the decimal mark, before a column's own cells are seen."""
        usual_mark = "." if self.point_is_usual else ","
        return self.decimal or self.shown_decimal or usual_mark

    @cached_property
    def missing_words(self) -> frozenset[str]:
        """Return the folded texts that are missing, in whatever case a cell has them.

        For text as written, these are only the blank and those of the usual words that `na` names. The
        other values of `na` must then be matched exactly.
        """
        declared = frozenset(map(fold, self.na))
        if self.as_written:
            return MISSING_WORDS & (declared | {""})
        return MISSING_WORDS | declared

    @cached_property
    def missing_numbers(self) -> set[Number]:
        """Return the numbers among `na`, which are missing however a cell spells them."""
        mark = self.decimal or "."
        parsed = (parse_number(tidy(text).replace(mark, ".")) for text in self.na)
        return {number for number in parsed if number is not None}


class Reading(NamedTuple):
    """What a column's cells decide together. Given it, each cell can be read on its own.

    Attributes:
        kind: "written" for text that is kept as it is, "truth" for true and false, "date" for dates, and
            "plain" for numbers, words or a mix of the two.
        order: the order of a date's parts.
        unit: the currency or percent sign that is dropped.
        decimal: the decimal mark.
    """

    kind: Literal["written", "truth", "date", "plain"]
    order: str = ""
    unit: str = ""
    decimal: str = "."


class _BadCell(Exception):
    """A cell cannot be read. `read_cells` finds its row and raises `Unreadable`."""

    def __init__(self, text: str, problem: str, remedy: str) -> None:
        super().__init__(text, problem, remedy)
        self.text = text
        self.problem = problem
        self.remedy = remedy


def printable(name: str) -> str:
    """Return a name or a label, tidy and with a replacement character for each byte that is not text."""
    return _UNDECODED.sub("\ufffd", tidy(name))


def factorize(cells: Iterable[str | None]) -> tuple[Int[np.ndarray, " n"], list[str]]:
    """Return each cell's code (-1 for None), and the distinct cells in the order in which they appear."""
    code_of: dict[str, int] = {}
    codes = [-1 if cell is None else code_of.setdefault(cell, len(code_of)) for cell in cells]
    return np.array(codes, np.int32), list(code_of)


def text_column(
    name: str, codes: Int[np.ndarray, " n"], cells: Sequence[str], conventions: Conventions
) -> Column:
    """Return the column whose rows are the texts `cells[codes]`, where code -1 is missing."""
    column, _ = read_cells(name, codes, cells, conventions)
    return column


def read_cells(
    name: str,
    codes: Int[np.ndarray, " n"],
    cells: Sequence[str],
    conventions: Conventions,
    known: Reading | None = None,
) -> tuple[Column, Reading]:
    """Return the column whose rows are the texts `cells[codes]`, and how it was read.

    For a part of a column, `known` is the reading of the whole, which then is not decided again.
    """
    tidy_cells = _tidy_used_cells(codes, cells)
    present_codes = _codes_with_values(tidy_cells, conventions)
    texts = [tidy_cells[code] for code in present_codes]
    try:
        values, reading = _interpret(name, texts, conventions, known)
    except _BadCell as bad:
        first_row = int(np.argmax(codes == tidy_cells.index(bad.text)))
        raise Unreadable(f"has {quote(bad.text)}, {bad.problem},", bad.remedy, first_row) from None

    levels: list[Value | None] = [None] * len(tidy_cells)
    for code, value in zip(present_codes, values, strict=True):
        levels[code] = value
    column = replace(
        from_levels(codes, levels),
        from_text=True,
        exact=reading.kind == "written",
        boolean=reading.kind == "truth",
    )
    if reading.kind == "date":
        column = replace(column, kind="date", data=column.data.astype(np.float64))
    return column, reading


def without_missing_codes(column: Column, conventions: Conventions) -> Column:
    """Return the column with the numbers and labels that the user declared missing, such as -99, removed."""
    if column.kind == "date" or not conventions.na:
        return column
    declared = set(map(fold, conventions.na))
    labelled_missing = {code for code, label in column.labels.items() if fold(label) in declared}
    if column.kind == "text":
        dropped_codes = [
            code for code, level in enumerate(column.levels) if key(level, column.exact) in labelled_missing
        ]
        if not dropped_codes:
            return column
        return replace(column, data=np.where(np.isin(column.data, dropped_codes), -1, column.data))
    is_missing = column.missing().copy()
    with np.errstate(over="ignore"):  # a code may be too large for the column's type
        for code in conventions.missing_numbers | labelled_missing:
            if not isinstance(code, str):
                is_missing |= column.data == code
    cleaned = number_column(column.data, is_missing)
    return replace(column, data=cleaned.data, absent=cleaned.absent)


def _tidy_used_cells(codes: Int[np.ndarray, " n"], cells: Sequence[str]) -> list[str]:
    """Return the cells tidied, and a blank for any that no row holds, which must not sway the reading."""
    rows_per_cell = np.bincount(codes + 1, minlength=len(cells) + 1)[1:].tolist()
    tidy_cells = []
    for cell, rows in zip(cells, rows_per_cell, strict=True):
        if not rows:
            tidy_cells.append("")
        elif type(cell) in _SHEET_CELLS:  # tidying would lose the type
            tidy_cells.append(cell)
        else:
            tidy_cells.append(tidy(cell))
    return tidy_cells


def _codes_with_values(tidy_cells: list[str], conventions: Conventions) -> list[int]:
    """Return the codes of the cells whose text does not mean missing."""
    missing_words = conventions.missing_words
    codes = [code for code, text in enumerate(tidy_cells) if text.casefold() not in missing_words]
    if conventions.as_written:
        return [code for code in codes if tidy_cells[code] not in conventions.na]
    return codes


def _interpret(
    name: str, texts: list[str], conventions: Conventions, known: Reading | None
) -> tuple[Sequence[Value | None], Reading]:
    """Return the value of each text, or None for a missing code, and the reading that gave them."""
    _refuse_cells_without_value(texts)
    if conventions.as_written:
        # A spreadsheet shows a number with at most 15 digits.
        as_shown = [f"{float(text):.15g}" if isinstance(text, NumberCell) else text for text in texts]
        return as_shown, Reading("written")
    kind = known.kind if known else _infer_kind(texts)
    if kind == "truth":
        return [TRUTH[text.casefold()] for text in texts], Reading("truth")
    if kind == "date":
        return _read_dates(name, texts, conventions, known)
    return _read_numbers_and_words(name, texts, conventions, known)


def _refuse_cells_without_value(texts: list[str]) -> None:
    """Raise for a cell whose value the file does not give: an unsaved formula, or bytes that are not text."""
    if UnsavedFormula in map(type, texts):
        raise _BadCell(
            next(text for text in texts if type(text) is UnsavedFormula),
            "a formula without a saved value",
            "Open the workbook in a spreadsheet program and save it, which stores the formulas' values.",
        )
    all_text = "".join(texts)  # one search is quicker than one for each cell
    if not all_text.isascii() and _UNDECODED.search(all_text):
        raise _BadCell(
            next(filter(_UNDECODED.search, texts)),
            "with bytes that are not text in the file's encoding",
            f"Correct it, save the whole file as UTF-8, or give the right {flag('encoding')}.",
        )


def _infer_kind(texts: list[str]) -> Literal["truth", "date", "plain"]:
    if texts and all(text.casefold() in ("true", "false") for text in texts):
        return "truth"
    return "date" if mostly_dates(texts) else "plain"


def _read_numbers_and_words(
    name: str, texts: list[str], conventions: Conventions, known: Reading | None
) -> tuple[list[Value | None], Reading]:
    """Return each text as the number that it spells, as None for a missing code, or else as it is.

    The first number that was not written in the standard way is noted, so that the user can check it.
    """
    unit = known.unit if known else _common_unit(texts)
    bare_texts = [_without_unit(text, unit) for text in texts] if unit else texts
    decimal = known.decimal if known else conventions.decimal
    if not decimal:
        try:
            decimal = _infer_decimal_mark(bare_texts, conventions)
        except _BadCell as bad:  # the message must quote the cell with its unit
            raise _BadCell(texts[bare_texts.index(bad.text)], bad.problem, bad.remedy) from None

    values: list[Value | None] = []
    note = None
    for text, bare_text in zip(texts, bare_texts, strict=True):
        if isinstance(text, NumberCell):
            number = parse_number(text)
        else:
            number = parse_number(bare_text, decimal, conventions.thousands)
        if number is None:
            values.append(text)
            continue
        values.append(None if number in conventions.missing_numbers else number)
        if note is None and parse_number(text) != number:
            note = f"In column {quote(name)}, numbers such as {quote(text)} were read as {number}."
    if unit == "%":
        _refuse_fractions_among_percentages(texts, bare_texts, values)
    if note:
        conventions.notes.append(note)
    return values, Reading("plain", unit=unit, decimal=decimal)


def _common_unit(texts: list[str]) -> str:
    """Return the currency or percent sign of the leading texts, or "" if they have none or several."""
    units = {unit for _, unit in map(split_unit, texts[:LEADING]) if unit}
    return units.pop() if len(units) == 1 else ""


def _without_unit(text: str, unit: str) -> str:
    bare_text, its_unit = split_unit(text)
    return bare_text if its_unit == unit else text


def _refuse_fractions_among_percentages(
    texts: list[str], bare_texts: list[str], values: list[Value | None]
) -> None:
    """Raise for a cell such as 0.35 in a column of percentages, because it may mean 35% or 0.35%."""
    for text, bare_text, value in zip(texts, bare_texts, values, strict=True):
        lacks_sign = text == bare_text
        if lacks_sign and isinstance(value, float) and abs(value) < 1:
            raise _BadCell(
                text,
                "which among percentages may be a fraction or a percentage",
                "Write every value of the column with a percent sign, or none.",
            )


def _infer_decimal_mark(cells: list[str], conventions: Conventions) -> str:
    """Return the decimal mark of a column, or raise if it is in doubt.

    The cells that are numbers under one mark only decide by majority. If there are none, the mark is the one
    that the other columns show, or else the point.
    """
    texts = [cell for cell in cells if not isinstance(cell, NumberCell)]
    votes, first_ambiguous = decimal_evidence(texts)
    if votes[","] > votes["."]:
        if conventions.shown_decimal == ".":
            example = next(filter(_proves_decimal_comma, texts))
            raise _BadCell(example, "with a decimal comma where other columns have a point", _DECIMAL_REMEDY)
        return ","
    if votes["."]:
        return "."
    mark = conventions.shown_decimal or "."
    if first_ambiguous is not None:
        _refuse_doubtful_mark(texts, first_ambiguous, mark, conventions)
    return mark


def _proves_decimal_comma(text: str) -> bool:
    votes, _ = decimal_evidence([text])
    return votes[","] > 0


def _has_ambiguous_comma(text: str) -> bool:
    if "," not in text:
        return False
    _, ambiguous = decimal_evidence([text])
    return ambiguous is not None


def _refuse_doubtful_mark(texts: list[str], ambiguous: str, mark: str, conventions: Conventions) -> None:
    """Raise unless `mark` can be taken as decimal, although all numbers with a mark read both ways."""
    problem = "whose mark may separate decimals or thousands"
    if not conventions.shown_decimal:
        with_comma = next(filter(_has_ambiguous_comma, texts), None)
        if with_comma or not conventions.point_is_usual:
            raise _BadCell(with_comma or ambiguous, problem, _DECIMAL_REMEDY)
    if conventions.thousands is not None:
        return
    missing_codes = {abs(number) for number in conventions.missing_numbers}
    suspects = [text for text in beside_thousands(texts, mark) if int(text) not in missing_codes]
    enough = _SUSPECTS_AGAINST_OTHER_COLUMNS if conventions.shown_decimal else 1
    if len(suspects) >= enough:
        example = next(text for text in texts if mark in text and parse_number(text, mark) is not None)
        raise _BadCell(example, f"{problem}, as the column also has {quote(suspects[0])}", _DECIMAL_REMEDY)


def _read_dates(
    name: str, texts: list[str], conventions: Conventions, known: Reading | None
) -> tuple[list[float | None], Reading]:
    """Return each text as days since 1970, under the order of day and month that makes them all dates.

    It is an error if no order does, or if two do and give different dates.
    """
    is_order_given = bool(conventions.date_order)
    orders = [known.order] if known else conventions.date_orders
    days_by_order = {
        order: [parse_date(text, order, short_years=is_order_given) for text in texts] for order in orders
    }
    best_order = min(orders, key=lambda order: days_by_order[order].count(None))
    days = days_by_order[best_order]
    if None in days:
        raise _not_a_date(texts[days.index(None)], orders, is_order_given)
    for other_days in days_by_order.values():
        if other_days == days:
            continue
        if None not in other_days:
            text = next(
                text for text, one, other in zip(texts, days, other_days, strict=True) if one != other
            )
            raise _BadCell(text, "where either the day or the month may come first", _DATE_ORDER_REMEDY)
        conventions.notes.append(f"Dates in column {quote(name)} were read in the order {best_order}.")
    return days, Reading("date", best_order)


def _not_a_date(text: str, orders: list[str], is_order_given: bool) -> _BadCell:
    """Return the error for a text in a column of dates that could not be read as one."""
    has_short_year = any(
        parse_date(text, order) != parse_date(text, order, short_years=False) for order in orders
    )
    if has_short_year and not is_order_given:
        remedy = f"{_DATE_ORDER_REMEDY} Years are then 1969 to 2068."
        return _BadCell(text, "a date with a two-digit year", remedy)
    return _BadCell(
        text,
        "which is not a date like the others",
        f"Correct it, declare it missing with {flag('na')}, or check {flag('date_order')}.",
    )
