"""Durations and times of day in workbooks are numbers of days."""

import io
import struct

import numpy as np
import pytest
import xlsxwriter
from data_writers import ods, rezipped, zipped

from jaxpn import InputError

DAYS = [0.25, 50 / 24, 0, 60.5, 400, -0.5]
ELAPSED, DATE = 46, 14  # the built-in formats [h]:mm:ss and m/d/yy


def xlsx(cells, **options):
    """Return a workbook whose column `wait` has these pairs of a value and a format."""
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True, **options}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "wait"])
        for row, (value, code) in enumerate(cells, 1):
            sheet.write(row, 0, row)
            sheet.write(row, 1, value, book.add_format({"num_format": code}))
    return out.getvalue()


def xls(numbers, code):
    """Return an Excel 97 file with one column, `wait`, in a built-in or a custom format."""

    def record(kind, layout="", *values):
        body = struct.pack("<" + layout, *values)
        return struct.pack("<HH", kind, len(body)) + body

    def entry(name, kind, child, start, size):
        stored = name.encode("utf-16-le")
        return struct.pack("<64sHBx3i36xiQ", stored, len(stored) + 2, kind, -1, -1, child, start, size)

    book = record(0x809, "HH12x", 0x600, 5) + record(0x42, "H", 1200)
    if isinstance(code, str):
        book += record(0x41E, f"HHB{2 * len(code)}s", 164, len(code), 1, code.encode("utf-16-le"))
    book += record(0xE0, "20x") + record(0xE0, "2xH16x", 164 if isinstance(code, str) else code)
    book += record(0x85, "I2xBxc", len(book) + 17, 1, b"s") + record(10)
    book += record(0x809, "HH12x", 0x600, 16) + record(0x204, "6xHx4s", 4, b"wait")
    book += b"".join(record(0x203, "3Hd", row, 0, 1, value) for row, value in enumerate(numbers, 1))
    # The container has a header, a sector that chains the others, a directory and eight sectors of records.
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H10x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9i", 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    chains = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = header.ljust(512, b"\xff") + chains.ljust(512, b"\xff") + directory.ljust(512, b"\0")
    return sectors + (book + record(10)).ljust(4096, b"\0")


def xlsb(numbers, code):
    """Return a binary workbook with one column, `wait`, in a built-in or a custom format."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    styles = b""
    if isinstance(code, str):
        styles = record(615, struct.pack("<I", 1)) + record(44, struct.pack("<H", 164) + text(code))
    styles += record(617, struct.pack("<I", 2)) + record(47, bytes(16))
    styles += record(47, struct.pack("<2xH12x", 164 if isinstance(code, str) else code))
    sheet = record(129) + record(148, struct.pack("<4I", 0, len(numbers), 0, 0)) + record(145)
    sheet += record(0, bytes(17)) + record(6, bytes(8) + text("wait"))
    for row, value in enumerate(numbers, 1):
        sheet += record(0, struct.pack("<I13x", row)) + record(5, struct.pack("<IId", 0, 1, value))
    parts = {
        "xl/workbook.bin": record(156, bytes(8) + text("rId1") + text("s")) + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="rId1" Target="worksheets/1.bin"/>'
        "</Relationships>",
        "xl/styles.bin": styles,
        "xl/worksheets/1.bin": sheet + record(146),
    }
    return zipped(**parts)


def typed_ods(values):
    """Return an ods file whose column `wait` has these ISO 8601 dates and durations."""
    content = ods([["id", "wait"], *enumerate(values, 1)])
    for value in values:
        kind = "time" if "P" in value else "date"
        typed = f'{kind}" office:{kind}-value="{value}"><text:p>'
        content = rezipped(content, f'string"><text:p>{value}'.encode(), typed.encode())
    return content


def assert_days(table, days):
    column = table.column("wait")
    assert (column.kind, column.unit, table.notes) == ("number", "day", ())
    np.testing.assert_allclose(column.numeric, days, rtol=1e-15)


@pytest.mark.parametrize("early", [False, True])
def test_every_format_of_time_gives_days(load, early):
    codes = [ELAPSED, 20, 45, "[h]:mm", "[mm]", "[s]", "[Red][hh]:mm;@", 'd "days" h:mm', "[$-409]h:mm AM/PM"]
    cells = [(days, code) for code in codes for days in DAYS]
    assert_days(load(xlsx(cells, date_1904=early)), DAYS * len(codes))


@pytest.mark.parametrize("write", [xls, xlsb])
def test_binary_workbooks_give_days(load, write):
    for code in ELAPSED, '[h] "hours a day"':
        assert_days(load(write(DAYS, code)), DAYS)
    assert load(write([10_959, 2], DATE)).column("wait").factorize()[1] == ["1900-01-02", "1930-01-01"]


def test_an_ods_file_gives_days(load):
    stored = ["PT06H00M00S", "PT50H00M00S", "PT0S", "P60DT12H", "P400D", "-PT719M60.0S"]
    assert_days(load(typed_ods(stored)), DAYS)
    assert "P1M" in load(typed_ods(["PT6H", "P1M"])).column("wait").levels


def test_dates_and_numbers_stay_what_they_are(load):
    cells = [(10_959.5, DATE), (10_959.5, 22), (10_959.5, "d/m h:mm"), (45_292.5, "h:mm")]
    assert load(xlsx(cells)).column("wait").factorize()[1] == ["1930-01-01 12:00:00", "2024-01-01 12:00:00"]
    column = load(xlsx([(1.5, '0.0 "hours"'), (2, "0.00")])).column("wait")
    assert (column.data.tolist(), column.unit) == ([1.5, 2], "")


def test_durations_among_dates_or_numbers_are_refused(load):
    for content, message in [
        (typed_ods(["2024-03-01", "2024-03-02", "PT09H30M"]), "a time of day among other values in row 4"),
        (xlsx([(3, 0), (0.5, ELAPSED), (4, 0)]), "a time of day among other values in row 3"),
        (xlsx([(0.5, ELAPSED), (1, ELAPSED), (45_292, DATE)]), "'2024-01-01' among durations .* row 4"),
        (xlsx([(0.5, ELAPSED), (1, ELAPSED), (1, 0)]), "'1' among durations .* row 4"),
    ]:
        with pytest.raises(InputError, match=message):
            load(content).column("wait")


def test_zeros_and_missing_values_may_stand_among_durations(load):
    content = xlsx([(0.125, ELAPSED), (0, 0), (-99, 0), ("NA", 0), ("lost", 0), (1.125, ELAPSED)])
    assert_days(load(content, na=[-99, "lost"], decimal=","), [0.125, 0, np.nan, np.nan, np.nan, 1.125])
