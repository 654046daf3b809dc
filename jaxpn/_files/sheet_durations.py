"""The cells of a workbook that hold durations or times of day.

A workbook stores these as numbers of days in a format such as [h]:mm, and fastexcel gives them as dates
near 1900. In an ods file they have a type of their own, and it gives them as empty. It tells no cell's
format, so a copy in which they are plain numbers is read too: the cells that differ are the durations.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from xml.etree import ElementTree

from jaxpn._files.decoding import ZIP_SIGNATURE
from jaxpn._files.habits import is_word, number_in
from jaxpn._table.cells import Conventions, DurationCell, factorize, text_column
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.spelling import flag, fold, quote

Grid = dict[int, list[str | float]]  # the cells of each column, by its place in the sheet

_BUILT_IN_TIMES = (18, 19, 20, 21, 45, 46, 47)  # h:mm AM/PM to h:mm:ss, mm:ss, [h]:mm:ss and mmss.0
_LONGEST_DAYS = 25_569  # 70 years; a larger number is a moment since 1970 of which only the time is shown
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[(?!h+\]|m+\]|s+\])[^\]]*\]')  # with colours and locales
_ISO_DURATION = re.compile(
    rb"(-?)P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?)S)?)?"
)
# The numbers of records are those of Microsoft's specifications MS-XLS and MS-XLSB.
_XLS_START = re.compile(rb"\x09\x08[\x08\x10]\x00\x00([\x05\x06])\x05\x00")
_XLS_END, _XLS_STYLE, _XLS_FORMAT = 10, 224, 1054
_XLSB_FORMAT, _XLSB_STYLE = 44, 47
_XLSB_RECORD_HEAD = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")  # kind and size


def with_times_as_numbers(content: bytes) -> bytes | None:
    """Return a copy of the workbook whose durations are plain numbers, or None if it can hold none."""
    if not content.startswith(ZIP_SIGNATURE):
        copy = _xls_without_times(content)
        return None if copy == content else copy
    editors = {
        "xl/styles.xml": _xlsx_without_times,
        "xl/styles.bin": _xlsb_without_times,
        "content.xml": _ods_without_times,
    }
    with zipfile.ZipFile(io.BytesIO(content)) as workbook:
        names = list(dict.fromkeys(workbook.namelist()))
        edited_name = next((name for name in names if name.lower() in editors), None)
        if edited_name is None:
            return None
        original = workbook.read(edited_name)
        edited = editors[edited_name.lower()](original)
        if edited == original:
            return None
        stored = io.BytesIO()
        with zipfile.ZipFile(stored, "w") as archive:
            for name in names:
                archive.writestr(name, edited if name == edited_name else workbook.read(name))
    return stored.getvalue()


def mark_durations(grid: Grid, as_numbers: Grid) -> None:
    """Put a `DurationCell` wherever the copy from `with_times_as_numbers` has a number and `grid` none."""
    for place, cells in grid.items():
        for row, (cell, other) in enumerate(zip(cells, as_numbers[place], strict=True)):
            if not isinstance(cell, str) or cell == other:
                continue
            if isinstance(other, str):
                cells[row] = other
            elif other < _LONGEST_DAYS or not cell:
                cells[row] = DurationCell(other)


def duration_column(name: str, cells: Sequence[str], conventions: Conventions) -> Column:
    """Return a column in days, from cells of which some are durations.

    A date or a bare number among them is refused: a 5 may mean hours or days, and one cell in the wrong
    format must not give its unit to a whole column.
    """
    is_duration = [isinstance(cell, DurationCell) for cell in cells]
    if not any(is_duration) or conventions.as_written:
        return text_column(name, *factorize(cells), conventions)
    other_rows = []
    for row, cell in enumerate(cells):
        if not is_duration[row] and _is_date_or_amount(cell, conventions):
            other_rows.append(row)
    remedy = "Give all the cells of the column one format"
    if len(other_rows) > sum(is_duration):
        raise Unreadable(
            "has a duration or a time of day among other values", f"{remedy}.", is_duration.index(True)
        )
    if other_rows:
        row = other_rows[0]
        problem = f"has {quote(cells[row])} among durations or times of day"
        raise Unreadable(problem, f"{remedy}, or declare this value missing with {flag('na')}.", row)
    column = text_column(name, *factorize(cells), conventions)
    return replace(column, unit="day") if column.kind == "number" else column


def _is_date_or_amount(cell: str, conventions: Conventions) -> bool:
    """Return whether the cell holds a date, or a number but zero, which is the same in every unit."""
    if fold(cell) in conventions.missing_words or is_word(cell):
        return False
    number = number_in(cell)
    return number != 0 and number not in conventions.missing_numbers


def _time_formats(custom: Mapping[int, str]) -> set[int]:
    """Return the numbers of the formats that show hours, minutes or seconds, and no calendar date."""
    numbers = set(_BUILT_IN_TIMES) - custom.keys()
    for number, code in custom.items():
        fields = _LITERALS.sub("", code.lower()).split(";")[0]
        shows_time = re.search(r"[hs]|\[m", fields)
        shows_date = re.search(r"y|mmm|m\W*d|d[-/.]m", fields)
        if shows_time and not shows_date:
            numbers.add(number)
    return numbers


def _xlsx_without_times(styles: bytes) -> bytes:
    """Return the styles of an xlsx file with format 0, General, in place of each format of time."""
    formats = ElementTree.fromstring(styles).iterfind("{*}numFmts/{*}numFmt")
    codes = {entry.get("numFmtId", ""): entry.get("formatCode", "") for entry in formats}
    times = _time_formats({int(number): code for number, code in codes.items() if number.isdecimal()})

    def general(style: re.Match[bytes]) -> bytes:
        return style[1] + b"0" if int(style[2]) in times else style[0]

    return re.sub(rb"(<(?:\w+:)?xf\s[^>]*?\bnumFmtId=.)(\d+)", general, styles)


def _ods_without_times(sheets: bytes) -> bytes:
    """Return the sheets of an ods file with a number of days in place of each ISO 8601 duration."""

    def in_days(attribute: re.Match[bytes]) -> bytes:
        duration = _ISO_DURATION.fullmatch(attribute[2])
        if duration is None:  # months and years have no fixed length, so they stay text
            return b"office:string-value=" + attribute[1] + attribute[2] + attribute[1]
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups()[1:])
        length = (86_400 * days + 3_600 * hours + 60 * minutes + seconds) / 86_400
        return b'office:value="%s%r"' % (duration[1], length)

    return re.sub(rb"""office:time-value=(["'])([^"'<>]*)\1""", in_days, sheets)


def _xls_without_times(content: bytes) -> bytes:
    """Return an xls file with the General format in place of each format of time.

    The formats and styles are among the first records, which writers keep in one piece. Each record starts
    with its kind and its size, of 2 bytes each.
    """
    start = _XLS_START.search(content)
    if start is None:
        return content
    has_unicode = start[1] == b"\x06"  # since Excel 97
    custom = {}
    style_places = []
    offset = start.start()
    while offset + 4 <= len(content):
        kind, size = struct.unpack_from("<HH", content, offset)
        body = content[offset + 4 : offset + 4 + size]
        if kind == _XLS_END:
            break
        if kind == _XLS_STYLE:
            style_places.append(offset + 6)  # the number of its format follows that of its font
        elif kind == _XLS_FORMAT:
            encoding = "utf-16-le" if has_unicode and body[4:5] == b"\x01" else "latin-1"
            code = body[5:] if has_unicode else body[3:]
            custom[int.from_bytes(body[:2], "little")] = code.decode(encoding, "replace")
        offset += 4 + size
    return _with_general_format(content, style_places, _time_formats(custom))


def _xlsb_without_times(styles: bytes) -> bytes:
    """Return the styles of an xlsb file with the General format in place of each format of time."""
    custom = {}
    style_places = []
    for kind, offset, size in _xlsb_records(styles):
        if kind == _XLSB_STYLE:
            style_places.append(offset + 2)  # the number of its format follows that of its parent style
        elif kind == _XLSB_FORMAT:
            code = styles[offset + 6 : offset + size].decode("utf-16-le", "replace")
            custom[int.from_bytes(styles[offset : offset + 2], "little")] = code
    return _with_general_format(styles, style_places, _time_formats(custom))


def _xlsb_records(part: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield each record's kind, and the place and size of its body."""
    offset = 0
    while record := _XLSB_RECORD_HEAD.match(part, offset):
        kind, size = map(_from_seven_bit_bytes, record.groups())
        yield kind, record.end(), size
        offset = record.end() + size


def _from_seven_bit_bytes(stored: bytes) -> int:
    """Return the integer that is stored in seven bits of each byte, the lowest first."""
    return sum((byte & 127) << (7 * position) for position, byte in enumerate(stored))


def _with_general_format(content: bytes, places: list[int], times: set[int]) -> bytes:
    """Return the content with format 0, General, at those of the places that name a format of time."""
    copy = bytearray(content)
    for offset in places:
        if int.from_bytes(content[offset : offset + 2], "little") in times:
            copy[offset : offset + 2] = bytes(2)
    return bytes(copy)
