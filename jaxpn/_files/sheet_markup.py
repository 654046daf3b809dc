"""What fastexcel does not tell of xlsx and ods files: merged cells, and formulas without a saved value.

Both formats are zip archives of XML files. Rows and columns count from 0 here.
"""

import html
import io
import posixpath
import re
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from jaxpn._files.decoding import ZIP_SIGNATURE

_XLSX_WORKBOOK = "xl/workbook.xml"
_XLSX_CELL_WITH_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<attributes>[^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>(?P<formula>[^<]*)<[^>]*>)"
    rb"\s*(?:<(?:\w+:)?(?P<tag>v|is)\b[^>]*>(?P<value>[^<]*))?"
)
_XLSX_MERGED_RANGE = rb"mergeCell\s+ref=.([A-Z]+)(\d+):[A-Z]+(\d+)"
_XLSX_EXTENSIONS = rb"(?s)<((?:\w+:)?extLst)\b.*</\1>"
_XLSX_ERROR_VALUE = rb'( t="e"[^>/]*>(?:<f\b[^>]*>(?:[^<]*</f>)?)?<v>)[^<]*'  # the group precedes the value
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class MergedCell(NamedTuple):
    """A merged range of cells. Its value is in its first row and first column."""

    first_row: int
    last_row: int
    column: int  # the first


class SheetMarkup(NamedTuple):
    """The merged cells and the unsaved formulas of one sheet."""

    merged_cells: list[MergedCell]
    unsaved_formulas: dict[tuple[int, int], str]  # by row and column


def read_markup(content: bytes, sheet: str) -> SheetMarkup:
    """Return the markup of the named sheet. It is empty for workbooks other than xlsx and ods."""
    workbook_xml = _member(content, _XLSX_WORKBOOK)
    if workbook_xml:
        return _xlsx_markup(content, workbook_xml, sheet)
    return _ods_markup(_member(content, "content.xml"), sheet)


def counts_from_1904(content: bytes) -> bool:
    """Return whether this is an xlsx file whose dates count from 1904, and not from 1900."""
    return bool(re.search(rb"date1904=.[1t]", _member(content, _XLSX_WORKBOOK)))


def simplified(content: bytes) -> bytes:
    """Return a copy of an xlsx file without what misleads fastexcel.

    Excel's extension of the workbook's properties makes it forget that dates count from 1904, and an error
    value that it does not know, such as #SPILL!, makes it give up.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as original, zipfile.ZipFile(buffer, "w") as copy:
        for name in dict.fromkeys(original.namelist()):
            member = original.read(name)
            if name == _XLSX_WORKBOOK:
                member = re.sub(_XLSX_EXTENSIONS, b"", member)
            elif b' t="e"' in member:
                member = re.sub(_XLSX_ERROR_VALUE, rb"\1#N/A", member)
            copy.writestr(name, member)
    return buffer.getvalue()


def _member(content: bytes, path: str) -> bytes:
    """Return a member of a zipped workbook, whatever the case of its name, or b"" if there is none."""
    if not content.startswith(ZIP_SIGNATURE):
        return b""
    archive = zipfile.ZipFile(io.BytesIO(content))
    for name in archive.namelist():
        if name.lower() == path.lower():
            return archive.read(name)
    return b""


def _xlsx_markup(content: bytes, workbook_xml: bytes, sheet: str) -> SheetMarkup:
    """Return the markup of an xlsx sheet. Its XML may be large, so it is searched and not parsed."""
    sheet_xml = _xlsx_sheet(content, workbook_xml, sheet)
    after_cells = sheet_xml[sheet_xml.rfind(b"sheetData") :]
    merged_cells = [
        MergedCell(first_row=int(top) - 1, last_row=int(bottom) - 1, column=_column_index(letters))
        for letters, top, bottom in re.findall(_XLSX_MERGED_RANGE, after_cells)
    ]
    return SheetMarkup(merged_cells, _xlsx_unsaved_formulas(sheet_xml, workbook_xml))


def _xlsx_sheet(content: bytes, workbook_xml: bytes, sheet: str) -> bytes:
    """Return the XML of the named sheet. Raise StopIteration or a LookupError if a link to it is broken."""
    entries = ElementTree.fromstring(workbook_xml).iterfind(".//{*}sheet")
    entry = next(entry for entry in entries if entry.get("name") == sheet)
    link_id = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(_member(content, "xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    # The target is absolute, or relative to the folder xl.
    absolute_path = posixpath.normpath(posixpath.join("/xl", target.replace("\\", "/")))
    sheet_xml = _member(content, absolute_path[1:])
    if not sheet_xml:
        raise LookupError(target)
    return sheet_xml


def _xlsx_unsaved_formulas(sheet_xml: bytes, workbook_xml: bytes) -> dict[tuple[int, int], str]:
    """Return the formulas whose values the sheet does not hold, by row and column."""
    cells = list(_XLSX_CELL_WITH_FORMULA.finditer(sheet_xml)) if b"f>" in sheet_xml else []
    # A program that cannot calculate may store 0 for every formula, and ask Excel to calculate on opening.
    asks_for_calculation = re.search(rb"fullCalcOnLoad=.[1t]", workbook_xml)
    has_dummy_values = asks_for_calculation and all(cell["value"] in (None, b"", b"0") for cell in cells)
    formulas = {}
    for cell in cells:
        # A saved text may be empty.
        has_saved_text = cell["tag"] == b"is" or (cell["tag"] and re.search(rb"\bt=.str", cell["attributes"]))
        is_saved = not has_dummy_values and (cell["value"] or has_saved_text)
        reference = re.search(rb"\br=.([A-Z]+)(\d+)", cell["attributes"])
        if reference and not is_saved:
            letters, row_number = reference.groups()
            formula = html.unescape((cell["formula"] or b"...").decode(errors="replace"))
            formulas[int(row_number) - 1, _column_index(letters)] = "=" + formula
    return formulas


def _column_index(letters: bytes) -> int:
    """Return the index of a column from its letters: 0 for A, 25 for Z, and 26 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + (letter - ord("A") + 1)
    return number - 1


def _ods_markup(xml: bytes, sheet: str) -> SheetMarkup:
    """Return the markup of an ods sheet. Its XML is parsed only if a search shows that there may be any."""
    markup = SheetMarkup(merged_cells=[], unsaved_formulas={})
    may_have_unsaved = re.search(rb':formula="[^"]*"(?![^>]*value-type)', xml)
    if not may_have_unsaved and not re.search(rb'rows-spanned="(?!1")', xml):
        return markup
    tables = ElementTree.fromstring(xml).iter(_ODS_TABLE + "table")
    table = next(table for table in tables if table.get(_ODS_TABLE + "name") == sheet)
    row = 0
    for row_element in table.iter(_ODS_TABLE + "table-row"):
        column = 0
        for cell in row_element:
            n_rows_spanned = int(cell.get(_ODS_TABLE + "number-rows-spanned", 1))
            if n_rows_spanned > 1:
                last_row = row + n_rows_spanned - 1
                markup.merged_cells.append(MergedCell(first_row=row, last_row=last_row, column=column))
            formula = cell.get(_ODS_TABLE + "formula")
            has_value = _ODS_OFFICE + "value-type" in cell.attrib or len(cell) > 0
            if formula is not None and not has_value:
                markup.unsaved_formulas[row, column] = formula.removeprefix("of:")
            column += int(cell.get(_ODS_TABLE + "number-columns-repeated", 1))
        row += int(row_element.get(_ODS_TABLE + "number-rows-repeated", 1))
    return markup
