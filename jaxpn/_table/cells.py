"""From cells of text to a column: missing values, numbers, booleans, dates or words."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxpn._table.asking import Ask
from jaxpn._table.column import Column, Unreadable, from_levels, number_column
from jaxpn._table.dates import LEADING, mostly_dates, parse_date
from jaxpn._table.numerals import beside_thousands, decimal_evidence, parse_number, split_unit
from jaxpn._table.spelling import TRUTH, Number, Value, flag, fold, key, quote, tidy

# "None" and "-" are left out on purpose: they often mean "no symptom" or "negative".
MISSING_WORDS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"}
)
_UNDECODED = re.compile("[\udc80-\udcff]")  # how readers hand on bytes that are not text


class NumberCell(str):
    """A sheet's number. It has a decimal point, whatever mark the text cells use."""


class DurationCell(NumberCell):
    """A sheet's duration or time of day, as a number of days."""


class UnsavedFormula(str):
    """A sheet's formula whose value is not in the file."""


_OF_SHEETS = (NumberCell, DurationCell, UnsavedFormula)


@dataclass(frozen=True)
class Conventions:
    """How a source writes its values: what the user said, and what the rest of the file suggests."""

    decimal: str | None = None
    thousands: str | None = None
    date_order: str | None = None
    na: tuple[str, ...] = ()
    as_written: bool = False
    shown_decimal: str | None = None  # the mark that the file's unambiguous numbers use
    point_is_usual: bool = True  # false in a file with semicolons, where 1.234 may well be 1234
    notes: list[str] = field(default_factory=list)

    def asked(self, ask: Ask) -> "Conventions":
        return replace(self, na=(*self.na, *ask.na), as_written=self.as_written or ask.as_written)

    @property
    def date_orders(self) -> list[str]:
        return [self.date_order] if self.date_order else ["dmy", "mdy"]

    @property
    def likely_decimal(self) -> str:
        return self.decimal or self.shown_decimal or ("." if self.point_is_usual else ",")

    @cached_property
    def missing_words(self) -> frozenset[str]:
        """Folded. Text as written must match other values of `na` exactly."""
        declared = frozenset(map(fold, self.na))
        return MISSING_WORDS & (declared | {""}) if self.as_written else MISSING_WORDS | declared

    @cached_property
    def missing_numbers(self) -> set[Number]:
        parsed = (parse_number(tidy(text).replace(self.decimal or ".", ".")) for text in self.na)
        return {number for number in parsed if number is not None}


class Reading(NamedTuple):
    """What a column's cells decide together. Given it, each cell can be read on its own."""

    kind: Literal["written", "truth", "date", "plain"]
    order: str = ""  # of a date's parts
    unit: str = ""  # the currency or percent sign that is dropped
    decimal: str = "."


def printable(name: str) -> str:
    """A name or a label, tidy and without bytes that are not text."""
    return _UNDECODED.sub("\ufffd", tidy(name))


def factorize(cells: Iterable[str | None]) -> tuple[np.ndarray, list[str]]:
    index: dict[str, int] = {}
    codes = [-1 if cell is None else index.setdefault(cell, len(index)) for cell in cells]
    return np.array(codes, np.int32), list(index)


def text_column(name: str, codes: np.ndarray, cells: Sequence[str], conventions: Conventions) -> Column:
    """The column whose rows are the texts `cells[codes]`, where code -1 is missing."""
    return read_cells(name, codes, cells, conventions)[0]


def read_cells(
    name: str, codes: np.ndarray, cells: Sequence[str], conventions: Conventions, known: Reading | None = None
) -> tuple[Column, Reading]:
    """`text_column`, and how it was read. A part of a column is read in the way `known` of the whole."""
    counts = np.bincount(codes + 1, minlength=len(cells) + 1)[1:].tolist()
    pairs = zip(cells, counts, strict=True)
    texts = ["" if not n else cell if type(cell) in _OF_SHEETS else tidy(cell) for cell, n in pairs]
    present = [i for i, text in enumerate(texts) if text.casefold() not in conventions.missing_words]
    present = [i for i in present if texts[i] not in conventions.na] if conventions.as_written else present
    distinct = [texts[i] for i in present]

    def spread(values: Iterable[Value | None]) -> Column:
        levels: list[Value | None] = [None] * len(texts)
        for i, value in zip(present, values, strict=True):
            levels[i] = value
        return replace(from_levels(codes, levels), from_text=True)

    try:
        _refuse_unknown(distinct)
        if conventions.as_written:
            shown = (f"{float(text):.15g}" if isinstance(text, NumberCell) else text for text in distinct)
            return replace(spread(shown), exact=True), Reading("written")
        kind = known.kind if known else _kind(distinct)
        if kind == "truth":
            return replace(spread(TRUTH[text.casefold()] for text in distinct), boolean=True), Reading(kind)
        if kind == "date":
            dates, order = _dates(name, distinct, conventions, known)
            days = spread(dates)
            return replace(days, kind="date", data=days.data.astype(np.float64)), Reading(kind, order)
        values, reading = _numbers_and_words(name, distinct, conventions, known)
        return spread(values), reading
    except _BadCell as error:
        text, problem, remedy = error.args
        row = int(np.argmax(codes == texts.index(text)))
        raise Unreadable(f"has {quote(text)}, {problem},", remedy, row) from None


def without_missing_codes(column: Column, conventions: Conventions) -> Column:
    """The column with the numbers and labels that the user declared missing, such as -99, taken out."""
    if column.kind == "date" or not conventions.na:
        return column
    words = set(map(fold, conventions.na))
    labelled = {code for code, label in column.labels.items() if fold(label) in words}
    if column.kind == "text":
        gone = [i for i, level in enumerate(column.levels) if key(level, column.exact) in labelled]
        return replace(column, data=np.where(np.isin(column.data, gone), -1, column.data)) if gone else column
    absent = column.missing().copy()
    with np.errstate(over="ignore"):
        for code in conventions.missing_numbers | labelled:
            if not isinstance(code, str):
                absent |= column.data == code
    cleaned = number_column(column.data, absent)
    return replace(column, data=cleaned.data, absent=cleaned.absent)


class _BadCell(Exception):
    """Carries a cell's text, what is wrong with it, and the remedy."""


def _refuse_unknown(texts: list[str]) -> None:
    """Refuses cells whose value the file does not give."""
    if UnsavedFormula in map(type, texts):
        raise _BadCell(
            next(text for text in texts if type(text) is UnsavedFormula),
            "a formula without a saved value",
            "Open the workbook in a spreadsheet program and save it, which stores the formulas' values.",
        )
    if not (joined := "".join(texts)).isascii() and _UNDECODED.search(joined):
        raise _BadCell(
            next(filter(_UNDECODED.search, texts)),
            "with bytes that are not text in the file's encoding",
            f"Correct it, save the whole file as UTF-8, or give the right {flag('encoding')}.",
        )


def _kind(texts: list[str]) -> Literal["truth", "date", "plain"]:
    if texts and all(text.casefold() in ("true", "false") for text in texts):
        return "truth"
    return "date" if mostly_dates(texts) else "plain"


def _numbers_and_words(
    name: str, texts: list[str], conventions: Conventions, known: Reading | None
) -> tuple[list[Value | None], Reading]:
    bare = texts
    units = ({known.unit} if known else {split_unit(text)[1] for text in texts[:LEADING]}) - {""}
    if unit := units.pop() if len(units) == 1 else "":
        splits = map(split_unit, texts)
        bare = [rest if own == unit else text for text, (rest, own) in zip(texts, splits, strict=True)]
    try:
        decimal = (known or conventions).decimal or _decimal_mark(
            [t for t in bare if not isinstance(t, NumberCell)], conventions
        )
    except _BadCell as error:
        raise _BadCell(texts[bare.index(error.args[0])], *error.args[1:]) from None
    values: list[Value | None] = []
    unusual = None
    for text, digits in zip(texts, bare, strict=True):
        if isinstance(text, NumberCell):
            number = parse_number(text)
        else:
            number = parse_number(digits, decimal, conventions.thousands)
        if number is not None and unusual is None and parse_number(text) != number:
            unusual = f"In column {quote(name)}, numbers such as {quote(text)} were read as {number}."
        values.append(text if number is None else None if number in conventions.missing_numbers else number)
    if unit == "%":
        for text, digits, value in zip(texts, bare, values, strict=True):
            if text == digits and isinstance(value, float) and abs(value) < 1:
                remedy = "Write every value of the column with a percent sign, or none."
                raise _BadCell(text, "which among percentages may be a fraction or a percentage", remedy)
    if unusual:
        conventions.notes.append(unusual)
    return values, Reading("plain", unit=unit, decimal=decimal)


def _decimal_mark(texts: list[str], conventions: Conventions) -> str:
    votes, ambiguous = decimal_evidence(texts)
    remedy = f"Say which mark is the decimal one with {flag('decimal')}: '.' or ','."
    if votes["."] or votes[","]:
        mark = "," if votes[","] > votes["."] else "."
        if mark == "," and conventions.shown_decimal == ".":
            example = next(text for text in texts if decimal_evidence([text])[0][","])
            raise _BadCell(example, "with a decimal comma where other columns have a point", remedy)
        return mark
    if ambiguous is None:
        return conventions.shown_decimal or "."
    comma = next((text for text in texts if "," in text and decimal_evidence([text])[1]), None)
    problem = "whose mark may separate decimals or thousands"
    if not conventions.shown_decimal and (comma or not conventions.point_is_usual):
        raise _BadCell(comma or ambiguous, problem, remedy)
    mark = conventions.shown_decimal or "."
    if conventions.thousands is None:
        whole = [
            own
            for own in beside_thousands(texts, mark)
            if int(own) not in map(abs, conventions.missing_numbers)
        ]
        # It takes more than an outlier to cast doubt on what the other columns show.
        if len(whole) >= (3 if conventions.shown_decimal else 1):
            example = next(text for text in texts if mark in text and parse_number(text, mark) is not None)
            raise _BadCell(example, f"{problem}, as the column also has {quote(whole[0])}", remedy)
    return mark


def _dates(
    name: str, texts: list[str], conventions: Conventions, known: Reading | None
) -> tuple[list[float | None], str]:
    given = conventions.date_order
    remedy = f"Give the order with {flag('date_order')}: dmy, mdy or ymd."
    readings = {
        order: [parse_date(text, order, short_years=bool(given)) for text in texts]
        for order in ([known.order] if known else conventions.date_orders)
    }
    order = min(readings, key=lambda order: readings[order].count(None))
    days = readings[order]
    if None in days:
        text = texts[days.index(None)]
        if not given and any(parse_date(text, o) != parse_date(text, o, short_years=False) for o in readings):
            raise _BadCell(text, "a date with a two-digit year", f"{remedy} Years are then 1969 to 2068.")
        raise _BadCell(
            text,
            "which is not a date like the others",
            f"Correct it, declare it missing with {flag('na')}, or check {flag('date_order')}.",
        )
    for other in readings.values():
        if other != days and None not in other:
            text = next(text for text, one, two in zip(texts, days, other, strict=True) if one != two)
            raise _BadCell(text, "where either the day or the month may come first", remedy)
        if other != days:
            conventions.notes.append(f"Dates in column {quote(name)} were read in the order {order}.")
    return days, order
