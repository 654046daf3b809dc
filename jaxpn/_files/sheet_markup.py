"""What fastexcel does not tell of xlsx and ods files: merged cells, and formulas without a saved value."""

import html
import io
import posixpath
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

_CELL_WITH_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>(?P<formula>[^<]*)<[^>]*>)"
    rb"\s*(?:<(?:\w+:)?(?P<tag>v|is)\b[^>]*>(?P<value>[^<]*))?"
)
_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("table", "office"))


class Markup(NamedTuple):
    """Rows and columns count from 0."""

    merged: list[tuple[int, int, int]]  # the first and last row, and the first column
    unsaved: dict[tuple[int, int], str]  # the formula, by row and column


def markup(content: bytes, sheet: str) -> Markup:
    if book := _part(content, "xl/workbook.xml"):
        return _of_xlsx(content, book, sheet)
    return _of_ods(_part(content, "content.xml"), sheet)


def counts_from_1904(content: bytes) -> bool:
    return bool(re.search(rb"date1904=.[1t]", _part(content, "xl/workbook.xml")))


def simplified(content: bytes) -> bytes:
    """An xlsx file without what misleads the reader.

    Excel's extension of the workbook's properties makes it forget that dates count from 1904, and an error
    value that it does not know, such as #SPILL!, makes it give up.
    """
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(out, "w") as new:
        for name in dict.fromkeys(old.namelist()):
            part = old.read(name)
            if name == "xl/workbook.xml":
                part = re.sub(rb"(?s)<((?:\w+:)?extLst)\b.*</\1>", b"", part)
            elif b' t="e"' in part:
                part = re.sub(rb'( t="e"[^>/]*>(?:<f\b[^>]*>(?:[^<]*</f>)?)?<v>)[^<]*', rb"\1#N/A", part)
            new.writestr(name, part)
    return out.getvalue()


def _part(content: bytes, path: str) -> bytes:
    """A member of a zipped workbook, in any case. It is empty if there is none."""
    if not content.startswith(b"PK\x03\x04"):
        return b""
    archive = zipfile.ZipFile(io.BytesIO(content))
    return next((archive.read(name) for name in archive.namelist() if name.lower() == path.lower()), b"")


def _of_xlsx(content: bytes, book: bytes, sheet: str) -> Markup:
    entry = next(
        own for own in ElementTree.fromstring(book).iterfind(".//{*}sheet") if own.get("name") == sheet
    )
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(_part(content, "xl/_rels/workbook.xml.rels"))
    target = next(own.attrib["Target"] for own in links if own.get("Id") == link)
    if not (xml := _part(content, posixpath.normpath(posixpath.join("/xl", target.replace("\\", "/")))[1:])):
        raise LookupError(target)

    ranges = re.findall(rb"mergeCell\s+ref=.([A-Z]+)(\d+):[A-Z]+(\d+)", xml[xml.rfind(b"sheetData") :])
    merged = [(int(top) - 1, int(bottom) - 1, _column(letters)) for letters, top, bottom in ranges]
    cells = list(_CELL_WITH_FORMULA.finditer(xml)) if b"f>" in xml else []
    # A program that cannot calculate may store 0 for every formula, and ask Excel to calculate on opening.
    dummies = re.search(rb"fullCalcOnLoad=.[1t]", book) and all(
        cell["value"] in (None, b"", b"0") for cell in cells
    )
    unsaved = {}
    for cell in cells:
        empty_text = cell["tag"] == b"is" or (cell["tag"] and re.search(rb"\bt=.str", cell["attributes"]))
        place = re.search(rb"\br=.([A-Z]+)(\d+)", cell["attributes"])
        if place and (dummies or not (cell["value"] or empty_text)):
            formula = html.unescape((cell["formula"] or b"...").decode(errors="replace"))
            unsaved[int(place[2]) - 1, _column(place[1])] = "=" + formula
    return Markup(merged, unsaved)


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _of_ods(xml: bytes, sheet: str) -> Markup:
    found = Markup([], {})
    unsaved = re.search(rb':formula="[^"]*"(?![^>]*value-type)', xml)
    if not unsaved and not re.search(rb'rows-spanned="(?!1")', xml):
        return found
    tables = ElementTree.fromstring(xml).iter(_TABLE + "table")
    row = 0
    for cells in next(own for own in tables if own.get(_TABLE + "name") == sheet).iter(_TABLE + "table-row"):
        column = 0
        for cell in cells:
            if (span := int(cell.get(_TABLE + "number-rows-spanned", 1))) > 1:
                found.merged.append((row, row + span - 1, column))
            if (
                _TABLE + "formula" in cell.attrib
                and _OFFICE + "value-type" not in cell.attrib
                and not len(cell)
            ):
                found.unsaved[row, column] = cell.attrib[_TABLE + "formula"].removeprefix("of:")
            column += int(cell.get(_TABLE + "number-columns-repeated", 1))
        row += int(cells.get(_TABLE + "number-rows-repeated", 1))
    return found
