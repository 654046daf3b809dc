"""A piece of delimited text as a polars frame, with exactly the rows that the plain reader finds."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpn._errors import InputError
from jaxpn._files.decoding import Irregular
from jaxpn._files.habits import Row
from jaxpn._files.native import quietly
from jaxpn._files.records import Layout, Unclosed, any_field_size, plain_rows

_NEWLINE, _SPACE, _QUOTE = b'\n "'
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001))))


class Part(NamedTuple):
    """Rows that are neither blank nor repeats of the header."""

    frame: pl.DataFrame  # text, in columns that are named by their positions
    lines: np.ndarray
    row: Callable[[int], Row]  # with every cell
    repeats: int
    rest: bytes  # the start of a row that goes on in the next piece
    end: int  # the line on which that starts
    misfit: InputError | None = None  # of the first row with too few or too many fields


@any_field_size()
def read_piece(text: bytes, line: int, layout: Layout, positions: Sequence[int]) -> Part:
    """Some columns of text that starts with a row, on this line."""
    fast = layout.delimiter != " " and layout.delimiter.isascii()
    return (fast and _by_polars(text, line, layout, positions)) or _plainly(text, line, layout, positions)


def _plainly(text: bytes, line: int, layout: Layout, positions: Sequence[int]) -> Part:
    header, found, rest, end = layout.header, list[Row](), b"", line + text.count(b"\n")
    try:
        found.extend(plain_rows(text, layout.delimiter, layout.name, line))
    except Unclosed as error:
        rest, end = text.split(b"\n", error.line - line)[-1], error.line
    repeats, width = [row.cells for row in header.rows], len(header.cells)
    rows = [row for row in found if row.cells not in repeats]
    odd = [row for row in rows if len(row.cells) != width]
    if odd and not header.cells[-1].strip():
        raise Irregular(f"the last column has no name, and line {odd[0].line} has other fields. Name it")
    if misfit := next(filter(None, (layout.misfit(row, width) for row in odd)), None):
        rows = []
    try:
        columns = {str(i): pl.Series([row.cells[i] for row in rows], dtype=pl.String) for i in positions}
    except UnicodeError:
        raise Irregular("it has bytes that are not text") from None
    lines = np.array([row.line for row in rows], np.int64)
    return Part(pl.DataFrame(columns), lines, rows.__getitem__, len(found) - len(rows), rest, end, misfit)


def _by_polars(text: bytes, line: int, layout: Layout, positions: Sequence[int]) -> Part | None:
    """polars forgives too much, so it only gets text whose quotation marks and fields are in order."""
    delimiter, width = ord(layout.delimiter), len(layout.header.cells)
    if not text.endswith(b"\n"):
        return None
    chars = np.frombuffer(text, np.uint8)
    marks = np.flatnonzero((chars == delimiter) | (chars == _NEWLINE) | (chars == _QUOTE))
    kinds = chars[marks]
    is_quote, is_newline = kinds == _QUOTE, kinds == _NEWLINE
    quotes, inside = marks[is_quote], np.logical_xor.accumulate(is_quote)
    is_cut = ~(inside | is_quote)
    cuts = marks[is_cut] if len(quotes) else marks  # where fields end
    if b" " in text and len(spaces := _leading_spaces(chars, cuts)):
        part = _by_polars(np.delete(chars, spaces).tobytes(), line, layout, positions)
        return part and part._replace(rest=text.split(b"\n", part.end - line)[-1] if part.rest else b"")
    if len(quotes) and not _well_quoted(text, quotes, delimiter):
        return None
    lasts = np.flatnonzero(is_newline[is_cut])  # each row's last field
    if not len(lasts):
        return None
    stops, fields = cuts[lasts] + 1, np.diff(lasts, prepend=-1)
    starts, filled = np.append(0, stops[:-1]), np.diff(stops, prepend=0) > 1
    if (fields[filled] != width).any() or not filled.any():
        return None
    breaks = marks[is_newline & inside]
    lines = line + np.arange(len(stops) + 1) + breaks.searchsorted(np.append(0, stops))
    rest, end, body = text[stops[-1] :], int(lines[-1]), text[: stops[-1]]
    # Only a row with line breaks and a row's worth of delimiters in its cells can be several rows.
    swallowing = np.diff(lines) > 1
    if swallowing.any():
        within = marks[inside & (kinds == delimiter)].searchsorted(np.append(0, stops))
        swallowing &= np.diff(within) >= width - 1
    if not filled.all():
        body = np.delete(chars[: stops[-1]], starts[~filled]).tobytes()
    starts, stops, lines = starts[filled], stops[filled], lines[:-1][filled]
    frame = _frame(body, layout, positions)
    if frame is None or frame.height != len(lines):
        return None

    @any_field_size()
    def read(index: int) -> list[Row]:
        own = text[starts[index] : stops[index]]
        return list(plain_rows(own, layout.delimiter, layout.name, int(lines[index])))

    kept, repeats = np.ones(len(lines), bool), 0
    for index in np.union1d(np.flatnonzero(swallowing[filled]), _doubtful(frame, layout)).tolist():
        rows = read(index)
        kept[index] = bool(rows) and all(rows[0].cells != row.cells for row in layout.header.rows)
        repeats += bool(rows) and not kept[index]
    order = np.flatnonzero(kept)
    frame = frame if kept.all() else frame[order]
    return Part(frame, lines[order], lambda index: read(order[index])[0], repeats, rest, end)


def _leading_spaces(chars: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    found, at = list[np.ndarray](), np.append(0, cuts[cuts < len(chars) - 1] + 1)
    while len(at := at[chars[at] == _SPACE]):
        found.append(at)
        at = at + 1
    return np.concatenate([at, *found])


def _well_quoted(text: bytes, quotes: np.ndarray, delimiter: int) -> bool:
    """Whether each quotation mark opens a field, closes one, or is doubled. The text ends with a line."""
    chars, is_edge = np.frombuffer(text, np.uint8), np.isin(np.arange(256), [delimiter, _NEWLINE, _QUOTE])
    if not (is_edge[chars[quotes[::2] - 1]].all() and is_edge[chars[quotes[1::2] + 1]].all()):
        return False
    spaced = (chars[quotes + 1] == _SPACE).any()  # the plain reader takes these spaces for padding
    return not (spaced and re.search(rb'" +[\n%s]' % re.escape(bytes([delimiter])), text))


def _frame(body: bytes, layout: Layout, positions: Sequence[int]) -> pl.DataFrame | None:
    if body.startswith("\ufeff".encode()):  # polars would drop it
        return None
    schema = {str(position): pl.String for position in range(len(layout.header.cells))}
    try:
        with quietly:
            return pl.read_csv(
                body, has_header=False, separator=layout.delimiter, schema=schema, columns=list(positions)
            )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return None


def _doubtful(frame: pl.DataFrame, layout: Layout) -> np.ndarray:
    """The rows that are blank, or like the header, in all of the frame's columns."""
    rows = np.arange(frame.height)
    for cells in frame:
        at = int(cells.name)
        names = [cell for row in layout.header.rows for cell in row.cells[at : at + 1]]
        alike = ["", *(name.strip().encode(errors="replace").decode() for name in names)]
        cells = cells if len(rows) == len(cells) else cells.gather(rows)
        rows = rows[cells.str.strip_chars(_BLANKS).is_in(alike).fill_null(True).to_numpy()]
        if not len(rows):
            break
    return rows
