"""CSV and its relatives. Every row must have its fields: a short or long one is never guessed at."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files import grid, totals
from jaxpn._files.frames import to_column
from jaxpn._files.habits import Row
from jaxpn._files.headers import HEAD_ROWS, Header, column_names, find_header
from jaxpn._files.native import quietly
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, without_missing_codes
from jaxpn._table.column import EXACT_FLOATS, Column
from jaxpn._table.numerals import decimal_evidence
from jaxpn._table.spelling import flag, fold, listing, names_identifier, quote
from jaxpn._table.table import Places, Table

LARGE = 2**21  # from here on, polars repays the time that it takes to import
_DELIMITERS = ("\t", ";", ",", "|")  # the first wins a tie: commas also occur in numbers


@contextmanager
def _any_field_size() -> Iterator[None]:
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@_any_field_size()
def read_delimited(
    content: bytes, name: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """The table in UTF-8 text, and the delimiter and header row that were used."""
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
    rows = _rows(content, delimiter, name)
    head = list(islice(rows, 2 * HEAD_ROWS + min(header_row or 0, len(content))))
    header = find_header(head, header_row, name, notes)
    body = head[header.end :]
    conventions = grid.with_shown_decimal(replace(conventions, point_is_usual=delimiter != ";"), body)

    table = None
    if len(content) >= LARGE and body:
        with quietly:
            table = _read_regular(content, name, delimiter, header, body, conventions)
    if table is None:
        body = grid.data_rows(header, [*body, *rows], name, notes)
        names = _names(header, body, content, name, notes)
        if _ends_openly(content):
            _doubt_last_value(body[-1].cells[-1], {row.cells[-1] for row in body[:-1]}, notes)
        body = totals.without_summaries(names, body, name, conventions, options.get("as_written", ()))
        lines = np.array([row.line for row in body])
        table = grid.grid_table(names, header, body, Places.on_lines(name, lines), conventions)
    return table, {"delimiter": delimiter, "header_row": header.line}


def _ends_openly(content: bytes) -> bool:
    return not content.endswith((b"\n", b'"'))


def _doubt_last_value(last: str, others: set[str], notes: list[str]) -> None:
    """Without a line end, the last value is whole only if the column has it elsewhere, and nothing longer."""
    if last not in others or any(own != last and own.startswith(last) for own in others):
        notes.append(
            f"The last line has no line end. If the file was cut short, so was its last value, {quote(last)}."
        )


def _rows(content: bytes, delimiter: str, name: str) -> Iterator[Row]:
    lines: Any = io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogateescape", newline="\n")
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    else:
        # Spaces after a closing quote are harmless, but the strict parser, which finds open quotes, objects.
        mark = re.escape(delimiter)
        padding = re.compile(rf'(?:(?<=[^"]")|(?<=^"")|(?<=[ {mark}]"")) +(?={mark}|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if not grid.is_blank(cells):
                if reader.line_num > line:
                    _refuse_swallowed_rows(cells, delimiter, line, name)
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {name} has a stray or unclosed quotation mark ({error}). "
            f"Correct the line, or check {flag('delimiter')}."
        ) from None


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
                _rows(content, delimiter, name), HEAD_ROWS + min(header_row or 0, len(content))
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
        delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter.encode() in content[: 2**20]
    }
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best, 0) < 0.5 and score(" ") > 0.9:
        return " "
    # R's header is one field short with any delimiter, and decimal commas can look as regular.
    rivals = [own for own in ("\t", ";") if scores.get(own, 0) >= 0.9 * scores.get(best, 0) > 0]
    return rivals[0] if best == "," and rivals else best


def _names(header: Header, body: list[Row], content: bytes, name: str, notes: list[str]) -> list[str]:
    """A name for each field, once every row is known to have them all."""
    cells = list(header.cells)
    widths = {len(row.cells) for row in body}
    if widths == {len(cells) + 1}:
        # Either the first field or the last has no name. A wrong choice would shift every column.
        first, second = (len({row.cells[i] for row in body}) == len(body) for i in (0, 1))
        line = next(islice(io.BytesIO(content), body[0].line - 1, None))
        as_r_quotes = bool(re.match(rb'"\d+"', line)) and line.count(b'"') < 2 * len(cells)
        if not any(row.cells[-1].strip() for row in body):
            if first and as_r_quotes:
                raise InputError(
                    f"The header of {name} is one field short. Either each row starts with R's row name, or "
                    "it ends with a spare delimiter. Add a name at the start or the end of the header."
                )
            notes.append("Every row ends with a spare delimiter, which was ignored.")
        elif first and (as_r_quotes or second or not names_identifier(cells[0])):
            notes.append("The header is one field short, so the first field was taken for R's row names.")
            return ["row names", *column_names(cells)]
    while not cells[-1].strip() and min(widths) < len(cells):
        cells.pop()
    for row in body:
        if len(row.cells) < len(cells) or not grid.is_blank(row.cells[len(header.cells) :]):
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} field{'s' * (len(row.cells) != 1)} "
                f"({listing(map(quote, row.cells), 4)}), but the header on line {header.line} has "
                f"{len(cells)}. Correct or delete the line, or check {flag('delimiter')} and "
                f"{flag('header_row')}."
            )
    return column_names(cells)


def _read_regular(
    content: bytes, name: str, delimiter: str, header: Header, head: list[Row], conventions: Conventions
) -> Table | None:
    """A large file read by polars, if it provably has one complete row on each line; otherwise None."""
    import polars as pl

    width, start = len(header.cells), 0
    if delimiter == " " or not delimiter.isascii() or any(len(row.cells) != width for row in head):
        return None
    for _ in range(head[0].line - 1):
        start = content.index(b"\n", start) + 1
    end = len(content)
    while content[end - 1] == 10:
        end -= 1
    body = content[start:end]
    try:
        schema = {str(position): pl.String for position in range(width)}
        frame = pl.read_csv(body, has_header=False, separator=delimiter, schema=schema)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return None
    separators = body.count(delimiter.encode())
    if b'"' in body:
        inside = frame.select(pl.all().str.count_matches(delimiter, literal=True).sum())
        separators -= sum(inside.row(0))
        if any(frame.select(pl.all().str.contains(r'^ *"').any()).row(0)):
            return None
    if frame.height != body.count(b"\n") + 1 or separators != frame.height * (width - 1):
        return None
    first = pl.first().fill_null("").str.strip_chars()
    for cells in (
        frame.filter((first == "") | (first == header.rows[0].cells[0].strip())).head(10_001).iter_rows()
    ):
        texts = [cell or "" for cell in cells]
        if grid.is_blank(texts) or texts == list(header.rows[0].cells):
            return None
    label = pl.coalesce(pl.nth(range(min(2, width))).replace("", None))
    labelled = frame.filter(label.str.contains_any([totals.ANYWHERE], ascii_case_insensitive=True)).head(
        totals.MOST_LABELLED + 1
    )
    parts = (frame.head(-totals.ENDS).head(totals.ENDS), labelled, frame.tail(totals.ENDS))
    sample = [Row(0, cells) for part in parts for cells in part.fill_null("").iter_rows()]
    if totals.may_hold_summary(sample, width, conventions):
        return None
    if _ends_openly(content):
        ends = frame.to_series(width - 1).fill_null("")
        others = ends.head(-1).filter(ends.head(-1).str.starts_with(ends[-1])).unique().head(2)
        _doubt_last_value(ends[-1], set(others), conventions.notes)
    names = column_names(header.cells)
    load = grid.titled(names, header, lambda i, ask: _large_column(names[i], frame[str(i)], conventions, ask))
    lines = range(head[0].line, head[0].line + frame.height)
    return Table(names, load, Places.on_lines(name, lines), notes=conventions.notes)


def _large_column(name: str, cells: Any, conventions: Conventions, ask: Ask) -> Column:
    """Plain numbers are parsed by polars. Anything else takes the way that small files take."""
    import polars as pl

    cells, conventions = ask.pick(cells), conventions.asked(ask)
    mark = conventions.decimal or conventions.shown_decimal or ("." if conventions.point_is_usual else None)
    digits = cells
    if conventions.as_written or (mark != "." and cells.str.contains(".", literal=True).any()):
        return to_column(name, cells, conventions, Ask())
    if mark == ",":
        digits = cells.str.replace(",", ".", literal=True)
    parsed = digits.cast(pl.Float64, strict=False)
    others = cells.filter(parsed.is_null()).drop_nulls().unique()
    values = parsed.to_numpy()
    plain = len(others) <= 100 and all(fold(cell) in conventions.missing_words for cell in others)
    largest = np.fmax.reduce(np.abs(values), initial=0)
    # Only a missing code, such as 9999, can be a whole number above 999 where the mark separates thousands.
    doubtful = 10 < largest < 10_000 and mark and not conventions.decimal and _may_mark_thousands(cells, mark)
    if not plain or largest >= EXACT_FLOATS or doubtful:
        return to_column(name, cells, conventions, Ask())
    if mark == "," and not digits.equals(cells):
        conventions.notes.append(f"In column {quote(name)}, commas were read as decimal marks.")
    return without_missing_codes(Column("number", values, from_text=True), conventions)


def _may_mark_thousands(cells: Any, mark: str) -> bool:
    """Whether numbers such as 1.033 stand beside whole ones, and none proves the mark to be decimal."""
    if decimal_evidence(cells.head(50).drop_nulls())[0][mark]:
        return False
    marked = cells.str.contains(mark, literal=True)
    if not marked.any() or not cells.filter(~marked).str.contains(r"\d\d").any():
        return False
    return not cells.filter(marked).str.contains(rf"^-?0[{mark}]|[{mark}](\d\d?|\d{{4,}})$").any()
