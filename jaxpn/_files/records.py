"""Delimited text as rows of cells, parsed by Python's csv module.

This is the reference reader: it defines what a file means. The faster reader in `pieces` must agree with it.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from jaxpn._errors import InputError
from jaxpn._files import grid
from jaxpn._files.charsets import SAMPLE_BYTES
from jaxpn._files.habits import Row
from jaxpn._files.headers import HEAD_ROWS, Header, find_header
from jaxpn._table.cells import Conventions
from jaxpn._table.spelling import flag, listing, quote

_EXCEL_HINT = rb'"?sep=([^\n"])"?[^\w\n]*\n'  # a first line such as sep=; that names the delimiter
_NOT_A_TABLE = rb'\s*(<[?!]|<html|<table|\{\s*"|\[\s*[\[{]|%PDF)'  # how HTML, XML, JSON and PDF start
_NOT_A_TABLE_BYTES = 200  # such a start shows at once
_MAX_FIELD_SIZE = 2**31 - 1  # the largest limit that the csv module takes on every platform

# A delimiter's score is the share of the first rows that it splits into the commonest number of fields.
_DELIMITERS = ("\t", ";", ",", "|")  # the first wins a tie: commas also occur in numbers
_POOR_SCORE = 0.5  # only below this are spaces tried, since they occur in ordinary text
_MIN_SPACE_SCORE = 0.9  # and then nearly all rows must agree
_RIVAL_SHARE = 0.9  # a tab or a semicolon with this share of the comma's score is preferred to it
_BONUS_PER_FIELD = 1e-6  # too small to outweigh a row, so it only breaks ties
_MAX_FIELDS_WITH_BONUS = 3  # three fields beat two, but more are no better


class UnclosedQuote(InputError):
    """The text ends within quotation marks, in the row that starts on `line`."""

    line: int


class TextLayout(NamedTuple):
    """What the start of a delimited file shows about all of it."""

    name: str  # of the file, for messages
    delimiter: str
    header: Header
    head: list[Row]  # the first rows below the header
    conventions: Conventions
    may_have_more_rows: bool  # after those of `head`

    def detected_options(self) -> dict[str, Any]:
        """Return the options of `read` that would give this layout."""
        return {"delimiter": self.delimiter, "header_row": self.header.line}

    def width_error(self, row: Row, width: int) -> InputError | None:
        """Return the error for a row with fewer than `width` fields or values beyond the header's, if so."""
        n_fields = len(row.cells)
        if n_fields >= width and grid.is_blank(row.cells[len(self.header.cells) :]):
            return None
        fields = "field" if n_fields == 1 else "fields"
        return InputError(
            f"Line {row.line} of {self.name} has {n_fields} {fields} "
            f"({listing(map(quote, row.cells), 4)}), but the header on line {self.header.line} has "
            f"{width}. Correct or delete the line, or check {flag('delimiter')} and {flag('header_row')}."
        )


@contextmanager
def any_field_size() -> Iterator[None]:
    """Lift the csv module's global limit on the length of a field, and restore it afterwards."""
    previous_limit = csv.field_size_limit(_MAX_FIELD_SIZE)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


@any_field_size()
def find_layout(
    content: bytes, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[TextLayout, Iterator[Row]]:
    """Return the layout of UTF-8 text, and an iterator over the rows that follow the layout's head."""
    delimiter = options.get("delimiter")
    header_row = options.get("header_row")
    notes = conventions.notes
    if hint := re.match(_EXCEL_HINT, content):
        delimiter = delimiter or hint[1].decode(errors="replace")
        content = content[hint.end() - 1 :]  # its line end stays, so that lines keep their numbers
    if re.match(_NOT_A_TABLE, content[:_NOT_A_TABLE_BYTES], re.I):
        raise InputError(f"{name} holds HTML, XML, JSON or PDF, not a table of text. Export it as CSV.")
    delimiter = delimiter or _guess_delimiter(content, name, header_row)
    if delimiter != ",":
        notes.append(f"Fields are separated by {quote(delimiter)}.")

    rows = parse_rows(content, delimiter, name)
    # One sample of rows is searched for the header, and another must follow it.
    n_wanted = 2 * HEAD_ROWS + _max_rows_above(header_row, content)
    first_rows = list(islice(rows, n_wanted))
    header = find_header(first_rows, header_row, name, notes)
    head = first_rows[header.end :]
    conventions = replace(conventions, point_is_usual=delimiter != ";")
    layout = TextLayout(
        name=name,
        delimiter=delimiter,
        header=header,
        head=head,
        conventions=grid.with_shown_decimal(conventions, head),
        may_have_more_rows=len(first_rows) == n_wanted,
    )
    return layout, rows


def may_end_inside_value(content: bytes) -> bool:
    """Return whether the text ends with neither a line end nor a closing quotation mark."""
    return not content.endswith((b"\n", b'"'))


def note_doubtful_last_value(last: str, others: set[str], notes: list[str]) -> None:
    """Add a note if the last value of a file without a final line end may have been cut short.

    It is taken to be whole only if its column has it elsewhere, and has nothing longer that starts with it.
    """
    if last not in others or any(other != last and other.startswith(last) for other in others):
        notes.append(
            f"The last line has no line end. If the file was cut short, so was its last value, {quote(last)}."
        )


def parse_rows(content: bytes, delimiter: str, name: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank, of UTF-8 text that starts on `first_line` of its file.

    Raise UnclosedQuote if the text ends within quotation marks, and an InputError for other stray marks.
    """
    lines = _lines_without_padding(content, delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            next_line = first_line + reader.line_num
            if not grid.is_blank(cells):
                if next_line > line + 1:
                    _refuse_swallowed_rows(cells, delimiter, line, name)
                yield Row(line, cells)
            line = next_line
    except csv.Error as error:
        message = (
            f"Line {line} of {name} has a stray or unclosed quotation mark ({error}). "
            f"Correct the line, or check {flag('delimiter')}."
        )
        if "end of data" not in str(error):
            raise InputError(message) from None
        unclosed = UnclosedQuote(message)
        unclosed.line = line
        raise unclosed from None


def _lines_without_padding(content: bytes, delimiter: str) -> Iterator[str]:
    """Return the decoded lines, without the spaces that would mislead the csv module."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogateescape", newline="\n")
    if delimiter == " ":
        return (line.strip(" \n") + "\n" for line in lines)
    # Spaces after a closing quote are harmless, but the strict parser, which finds open quotes, objects.
    separator = re.escape(delimiter)
    after_closing_quote = rf'(?:(?<=[^"]")|(?<=^"")|(?<=[ {separator}]""))'
    padding = re.compile(rf"{after_closing_quote} +(?={separator}|$)")
    return (padding.sub("", line) if '" ' in line else line for line in lines)


def _refuse_swallowed_rows(cells: Sequence[str], delimiter: str, line: int, name: str) -> None:
    """Raise an InputError if a cell of several lines seems to hold whole rows.

    Two stray quotation marks, such as dittos, turn the rows between them into one valid field. That field
    then has exactly one row's worth of delimiters for each of its line breaks.
    """
    delimiters_per_row = len(cells) - 1
    if delimiters_per_row <= 1 or delimiter == " ":  # ordinary text would often match
        return
    for cell in cells:
        n_breaks = cell.count("\n")
        if n_breaks and cell.count(delimiter) == delimiters_per_row * n_breaks:
            raise InputError(
                f"A quotation mark on line {line} of {name} is closed only on line {line + n_breaks}, so "
                "that several rows would be read as one. Remove the stray marks."
            )


def _max_rows_above(header_row: int | None, content: bytes) -> int:
    """Return a bound on the rows that precede a given header. No text has more rows than bytes."""
    return min(header_row or 0, len(content))


def _guess_delimiter(content: bytes, name: str, header_row: int | None) -> str:
    """Return the delimiter that splits the first rows most evenly, or a comma if none occurs."""
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter.encode() in content[:SAMPLE_BYTES]:
            scores[delimiter] = _delimiter_score(content, delimiter, name, header_row)
    best = max(scores, key=scores.__getitem__, default=",")
    best_score = scores.get(best, 0)
    if best_score < _POOR_SCORE and _delimiter_score(content, " ", name, header_row) > _MIN_SPACE_SCORE:
        return " "
    if best == "," and best_score > 0:
        # R's header is one field short with any delimiter, and decimal commas can look as regular.
        for rival in ("\t", ";"):
            if scores.get(rival, 0) >= _RIVAL_SHARE * best_score:
                return rival
    return best


def _delimiter_score(content: bytes, delimiter: str, name: str, header_row: int | None) -> float:
    """Return the share of the first rows that have the commonest number of fields, or 0 if that is one."""
    n_rows = HEAD_ROWS + _max_rows_above(header_row, content)
    widths = []
    try:
        for row in islice(parse_rows(content, delimiter, name), n_rows):
            if row.line >= (header_row or 0):
                widths.append(len(row.cells))
    except InputError:
        widths.append(0)  # the fault is reported later, if this is the delimiter after all
    usual_width, n_usual = Counter(widths or [0]).most_common(1)[0]
    if usual_width <= 1:
        return 0.0
    return n_usual / len(widths) + _BONUS_PER_FIELD * min(usual_width, _MAX_FIELDS_WITH_BONUS)
