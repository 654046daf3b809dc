"""Delimited text as rows of cells. This plain reader defines what a file means."""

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
from jaxpn._files.charsets import START
from jaxpn._files.habits import Row
from jaxpn._files.headers import HEAD_ROWS, Header, find_header
from jaxpn._table.cells import Conventions
from jaxpn._table.spelling import flag, listing, quote

_DELIMITERS = ("\t", ";", ",", "|")  # the first wins a tie: commas also occur in numbers


class Unclosed(InputError):
    """The text ends within quotation marks, in the row that starts on `line`."""

    line: int


class Layout(NamedTuple):
    """What the start of a file shows."""

    name: str
    delimiter: str
    header: Header
    head: list[Row]  # the first rows below the header
    conventions: Conventions
    more: bool  # other rows may follow

    def found(self) -> dict[str, Any]:
        return {"delimiter": self.delimiter, "header_row": self.header.line}

    def misfit(self, row: Row, width: int) -> InputError | None:
        """The error for a row that lacks some of so many fields, or has values beyond the header's."""
        if len(row.cells) >= width and grid.is_blank(row.cells[len(self.header.cells) :]):
            return None
        return InputError(
            f"Line {row.line} of {self.name} has {len(row.cells)} field{'s' * (len(row.cells) != 1)} "
            f"({listing(map(quote, row.cells), 4)}), but the header on line {self.header.line} has "
            f"{width}. Correct or delete the line, or check {flag('delimiter')} and {flag('header_row')}."
        )


@contextmanager
def any_field_size() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@any_field_size()
def find_layout(
    content: bytes, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Layout, Iterator[Row]]:
    """The layout of UTF-8 text, and the rows after its head."""
    delimiter, header_row = options.get("delimiter"), options.get("header_row")
    notes = conventions.notes
    if declared := re.match(rb'"?sep=([^\n"])"?[^\w\n]*\n', content):  # Excel's hint
        delimiter = delimiter or declared[1].decode(errors="replace")
        content = content[declared.end() - 1 :]
    if re.match(rb'\s*(<[?!]|<html|<table|\{\s*"|\[\s*[\[{]|%PDF)', content[:200], re.I):
        raise InputError(f"{name} holds HTML, XML, JSON or PDF, not a table of text. Export it as CSV.")
    delimiter = delimiter or _find_delimiter(content, name, header_row)
    if delimiter != ",":
        notes.append(f"Fields are separated by {quote(delimiter)}.")
    rows = plain_rows(content, delimiter, name)
    wanted = 2 * HEAD_ROWS + min(header_row or 0, len(content))
    head = list(islice(rows, wanted))
    header = find_header(head, header_row, name, notes)
    body = head[header.end :]
    conventions = grid.with_shown_decimal(replace(conventions, point_is_usual=delimiter != ";"), body)
    return Layout(name, delimiter, header, body, conventions, len(head) == wanted), rows


def ends_openly(content: bytes) -> bool:
    return not content.endswith((b"\n", b'"'))


def doubt_last_value(last: str, others: set[str], notes: list[str]) -> None:
    """Without a line end, the last value is whole only if the column has it elsewhere, and nothing longer."""
    if last not in others or any(own != last and own.startswith(last) for own in others):
        notes.append(
            f"The last line has no line end. If the file was cut short, so was its last value, {quote(last)}."
        )


def plain_rows(content: bytes, delimiter: str, name: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not blank, of text that starts on line `first`."""
    lines: Any = io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogateescape", newline="\n")
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    else:
        # Spaces after a closing quote are harmless, but the strict parser, which finds open quotes, objects.
        mark = re.escape(delimiter)
        padding = re.compile(rf'(?:(?<=[^"]")|(?<=^"")|(?<=[ {mark}]"")) +(?={mark}|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for cells in reader:
            if not grid.is_blank(cells):
                if first + reader.line_num > line + 1:
                    _refuse_swallowed_rows(cells, delimiter, line, name)
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error as error:
        message = (
            f"Line {line} of {name} has a stray or unclosed quotation mark ({error}). "
            f"Correct the line, or check {flag('delimiter')}."
        )
        if "end of data" not in str(error):
            raise InputError(message) from None
        unclosed = Unclosed(message)
        unclosed.line = line
        raise unclosed from None


def _refuse_swallowed_rows(cells: Sequence[str], delimiter: str, line: int, name: str) -> None:
    """Two stray quotation marks, such as dittos, turn the rows between them into one valid field."""
    for cell in cells:
        first, *later = (part.count(delimiter) for part in cell.split("\n"))
        width = len(cells) - 1
        if later and width > 1 and delimiter != " " and first + sum(later) == width * len(later):
            raise InputError(
                f"A quotation mark on line {line} of {name} is closed only on line {line + len(later)}, so "
                "that several rows would be read as one. Remove the stray marks."
            )


def _find_delimiter(content: bytes, name: str, header_row: int | None) -> str:
    def score(delimiter: str) -> float:
        widths = []
        try:
            for row in islice(
                plain_rows(content, delimiter, name), HEAD_ROWS + min(header_row or 0, len(content))
            ):
                if row.line >= (header_row or 0):
                    widths.append(len(row.cells))
        except InputError:
            widths.append(0)  # reported later, if this is the delimiter after all
        width, rows = Counter(widths or [0]).most_common(1)[0]
        if width <= 1:
            return 0.0
        return rows / len(widths) + 1e-6 * min(width, 3)

    scores = {
        delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter.encode() in content[:START]
    }
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best, 0) < 0.5 and score(" ") > 0.9:
        return " "
    # R's header is one field short with any delimiter, and decimal commas can look as regular.
    rivals = [own for own in ("\t", ";") if scores.get(own, 0) >= 0.9 * scores.get(best, 0) > 0]
    return rivals[0] if best == "," and rivals else best
