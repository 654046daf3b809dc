"""A piece of delimited text as a polars frame, with exactly the rows that the reference reader finds.

polars is fast but forgives too much. So the quotation marks and the fields of a piece are first checked with
NumPy, and whatever is in doubt goes to the reference reader, `records.parse_rows`.

Axes: `byte` runs over the text, `mark` over its delimiters, line feeds and quotation marks, `field` over its
fields, and `row` over its rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files.decoding import NotStreamable
from jaxpn._files.habits import Row
from jaxpn._files.native import hold_stderr
from jaxpn._files.records import TextLayout, UnclosedQuote, any_field_size, parse_rows

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, UInt8

_NEWLINE = ord("\n")
_SPACE = ord(" ")
_QUOTE = ord('"')
_LAST_WHITE_SPACE = 0x3000  # the ideographic space
_WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(_LAST_WHITE_SPACE + 1))))  # as `str.strip` sees it


class ParsedPiece(NamedTuple):
    """The rows of a piece of text that are neither blank nor repeats of the header."""

    frame: pl.DataFrame  # text, in columns that are named by their positions
    lines: Int[np.ndarray, " row"]  # on which the rows start
    full_row: Callable[[int], Row]  # gives a row with all of its cells, not only the frame's
    n_header_repeats: int
    unfinished: bytes  # the start of a row that goes on in the next piece
    next_line: int  # on which that row, or else the next piece, starts
    width_error: InputError | None = None  # for the first row with too few or too many fields


class _Marks(NamedTuple):
    """The bytes that give a text its structure: delimiters, line feeds and quotation marks."""

    offsets: Int[np.ndarray, " mark"]
    values: UInt8[np.ndarray, " mark"]
    is_newline: Bool[np.ndarray, " mark"]
    is_quoted: Bool[np.ndarray, " mark"]  # it opens quotation marks, or lies within them
    ends_field: Bool[np.ndarray, " mark"]
    quote_offsets: Int[np.ndarray, " quote"]
    field_ends: Int[np.ndarray, " field"]  # the offsets of the marks that end a field


class _RowSpans(NamedTuple):
    """Where the complete rows of a text lie, including empty lines."""

    starts: Int[np.ndarray, " row"]
    stops: Int[np.ndarray, " row"]  # just after each line feed
    is_filled: Bool[np.ndarray, " row"]  # it has more than its line feed
    lines: Int[np.ndarray, " row"]
    next_line: int
    may_hide_rows: Bool[np.ndarray, " row"]  # stray quotation marks may have joined several rows in it


@any_field_size()
def read_piece(text: bytes, line: int, layout: TextLayout, positions: Sequence[int]) -> ParsedPiece:
    """Return the columns at `positions`, from text that starts with a row on this line of the file."""
    if layout.delimiter != " " and layout.delimiter.isascii():
        piece = _read_with_polars(text, line, layout, positions)
        if piece is not None:
            return piece
    return _read_with_csv(text, line, layout, positions)


def _read_with_csv(text: bytes, line: int, layout: TextLayout, positions: Sequence[int]) -> ParsedPiece:
    """Return the piece as the reference reader parses it. It has no rows if one has the wrong width."""
    all_rows: list[Row] = []
    unfinished = b""
    next_line = line + text.count(b"\n")
    try:
        all_rows.extend(parse_rows(text, layout.delimiter, layout.name, line))
    except UnclosedQuote as error:  # the rows before it have been kept
        unfinished = _after_lines(text, error.line - line)
        next_line = error.line

    header = layout.header
    width = len(header.cells)
    header_cells = [row.cells for row in header.rows]
    rows = [row for row in all_rows if row.cells not in header_cells]
    uneven_rows = [row for row in rows if len(row.cells) != width]
    if uneven_rows and not header.cells[-1].strip():
        raise NotStreamable(
            f"the last column has no name, and line {uneven_rows[0].line} has other fields. Name it"
        )
    width_error = None
    for row in uneven_rows:
        width_error = layout.width_error(row, width)
        if width_error:
            rows = []
            break

    columns = {}
    try:
        for position in positions:
            columns[str(position)] = pl.Series([row.cells[position] for row in rows], dtype=pl.String)
    except UnicodeError:
        raise NotStreamable("it has bytes that are not text") from None
    return ParsedPiece(
        frame=pl.DataFrame(columns),
        lines=np.array([row.line for row in rows], np.int64),
        full_row=rows.__getitem__,
        n_header_repeats=len(all_rows) - len(rows),
        unfinished=unfinished,
        next_line=next_line,
        width_error=width_error,
    )


def _read_with_polars(
    text: bytes, line: int, layout: TextLayout, positions: Sequence[int]
) -> ParsedPiece | None:
    """Return the piece as polars parses it, or None unless its quotation marks and fields are in order."""
    if not text.endswith(b"\n"):
        return None
    delimiter = ord(layout.delimiter)
    chars = np.frombuffer(text, np.uint8)
    marks = _find_marks(chars, delimiter)
    if b" " in text:
        spaces = _leading_spaces(chars, marks.field_ends)
        if len(spaces):  # the reference reader skips them, and polars does not
            piece = _read_with_polars(np.delete(chars, spaces).tobytes(), line, layout, positions)
            if piece is None or not piece.unfinished:
                return piece
            return piece._replace(unfinished=_after_lines(text, piece.next_line - line))
    if len(marks.quote_offsets) and not _is_well_quoted(text, marks.quote_offsets, delimiter):
        return None
    spans = _find_rows(marks, line, delimiter, len(layout.header.cells))
    if spans is None:
        return None

    is_filled = spans.is_filled
    end = spans.stops[-1]
    body = text[:end] if is_filled.all() else np.delete(chars[:end], spans.starts[~is_filled]).tobytes()
    starts = spans.starts[is_filled]
    stops = spans.stops[is_filled]
    lines = spans.lines[is_filled]
    frame = _parse_frame(body, layout, positions)
    if frame is None or frame.height != len(lines):
        return None

    @any_field_size()
    def reparse(index: int) -> list[Row]:
        """Return one row of the frame as the reference reader parses it, or nothing if it is blank."""
        row_text = text[starts[index] : stops[index]]
        return list(parse_rows(row_text, layout.delimiter, layout.name, int(lines[index])))

    is_kept = np.ones(len(lines), bool)
    n_header_repeats = 0
    doubtful = np.union1d(
        np.flatnonzero(spans.may_hide_rows[is_filled]), _blank_or_header_rows(frame, layout)
    )
    for index in doubtful.tolist():
        rows = reparse(index)
        if not rows:
            is_kept[index] = False
        elif any(rows[0].cells == header_row.cells for header_row in layout.header.rows):
            is_kept[index] = False
            n_header_repeats += 1
    kept = np.flatnonzero(is_kept)
    return ParsedPiece(
        frame=frame if is_kept.all() else frame[kept],
        lines=lines[kept],
        full_row=lambda index: reparse(kept[index])[0],
        n_header_repeats=n_header_repeats,
        unfinished=text[end:],
        next_line=spans.next_line,
    )


def _after_lines(text: bytes, n_lines: int) -> bytes:
    """Return the text without its first `n_lines` lines."""
    return text.split(b"\n", n_lines)[-1]


def _find_marks(chars: UInt8[np.ndarray, " byte"], delimiter: int) -> _Marks:
    """Return the delimiters, line feeds and quotation marks of a text, and which of them end a field."""
    offsets = np.flatnonzero((chars == delimiter) | (chars == _NEWLINE) | (chars == _QUOTE))
    values = chars[offsets]
    is_quote = values == _QUOTE
    quote_offsets = offsets[is_quote]
    is_quoted = np.logical_xor.accumulate(is_quote)  # an odd number of quotation marks so far
    ends_field = ~(is_quoted | is_quote)
    return _Marks(
        offsets=offsets,
        values=values,
        is_newline=values == _NEWLINE,
        is_quoted=is_quoted,
        ends_field=ends_field,
        quote_offsets=quote_offsets,
        field_ends=offsets[ends_field] if len(quote_offsets) else offsets,  # which saves a copy
    )


def _find_rows(marks: _Marks, first_line: int, delimiter: int, width: int) -> _RowSpans | None:
    """Return where the rows lie, or None unless some are filled and all of these have `width` fields."""
    last_fields = np.flatnonzero(marks.is_newline[marks.ends_field])
    if not len(last_fields):
        return None
    stops = marks.field_ends[last_fields] + 1
    n_fields = np.diff(last_fields, prepend=-1)
    is_filled = np.diff(stops, prepend=0) > 1
    if (n_fields[is_filled] != width).any() or not is_filled.any():
        return None

    # A row starts one line after the last, plus the line breaks within that row's quoted cells.
    edges = np.append(0, stops)
    quoted_breaks = marks.offsets[marks.is_newline & marks.is_quoted]
    edge_lines = first_line + np.arange(len(edges)) + quoted_breaks.searchsorted(edges)
    # Only a row with line breaks and a row's worth of delimiters in its cells can be several rows.
    may_hide_rows = np.diff(edge_lines) > 1
    if may_hide_rows.any():
        quoted_delimiters = marks.offsets[marks.is_quoted & (marks.values == delimiter)]
        may_hide_rows &= np.diff(quoted_delimiters.searchsorted(edges)) >= width - 1
    return _RowSpans(
        starts=edges[:-1],
        stops=stops,
        is_filled=is_filled,
        lines=edge_lines[:-1],
        next_line=int(edge_lines[-1]),
        may_hide_rows=may_hide_rows,
    )


def _leading_spaces(
    chars: UInt8[np.ndarray, " byte"], field_ends: Int[np.ndarray, " field"]
) -> Int[np.ndarray, " space"]:
    """Return the offsets of the spaces with which fields start, in no particular order."""
    field_starts = np.append(0, field_ends[field_ends < len(chars) - 1] + 1)
    spaces = field_starts[chars[field_starts] == _SPACE]
    spaces_by_depth = [spaces]
    while len(spaces):
        following = spaces + 1
        spaces = following[chars[following] == _SPACE]
        spaces_by_depth.append(spaces)
    return np.concatenate(spaces_by_depth)


def _is_well_quoted(text: bytes, quote_offsets: Int[np.ndarray, " quote"], delimiter: int) -> bool:
    """Return whether each quotation mark opens a field, closes one, or is doubled.

    The text must end with a line feed, which then also stands before the first byte, at index -1.
    """
    chars = np.frombuffer(text, np.uint8)
    is_boundary = np.isin(np.arange(256), [delimiter, _NEWLINE, _QUOTE])  # for each value of a byte
    before_opening = chars[quote_offsets[::2] - 1]
    after_closing = chars[quote_offsets[1::2] + 1]
    if not (is_boundary[before_opening].all() and is_boundary[after_closing].all()):
        return False
    # The reference reader takes spaces between a quotation mark and a delimiter or a line end for padding.
    if not (chars[quote_offsets + 1] == _SPACE).any():
        return True
    return not re.search(rb'" +[\n%s]' % re.escape(bytes([delimiter])), text)


def _parse_frame(body: bytes, layout: TextLayout, positions: Sequence[int]) -> pl.DataFrame | None:
    """Return the columns at `positions` as text, or None if polars cannot read them faithfully."""
    if body.startswith("\ufeff".encode()):  # polars would drop it
        return None
    schema = {str(position): pl.String for position in range(len(layout.header.cells))}
    try:
        with hold_stderr:
            return pl.read_csv(
                body, has_header=False, separator=layout.delimiter, schema=schema, columns=list(positions)
            )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return None


def _blank_or_header_rows(frame: pl.DataFrame, layout: TextLayout) -> Int[np.ndarray, " doubtful"]:
    """Return the rows that are blank, or like the header, in each of the frame's columns."""
    candidates = np.arange(frame.height)
    for cells in frame:
        position = int(cells.name)
        suspicious_texts = [""]
        for header_row in layout.header.rows:
            if position < len(header_row.cells):
                name = header_row.cells[position].strip()
                suspicious_texts.append(name.encode(errors="replace").decode())  # polars needs valid text
        if len(candidates) < len(cells):
            cells = cells.gather(candidates)
        is_suspicious = cells.str.strip_chars(_WHITE_SPACE).is_in(suspicious_texts).fill_null(True)
        candidates = candidates[is_suspicious.to_numpy()]
        if not len(candidates):
            break
    return candidates
