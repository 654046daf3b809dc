"""Excel, Stata, SPSS, SAS and R files, through their libraries."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._data import grid
from jaxpn._data.asking import Ask
from jaxpn._data.cells import Conventions, without_missing_codes
from jaxpn._data.column import Column, Unreadable
from jaxpn._data.frames import to_column
from jaxpn._data.numerals import parse_number
from jaxpn._data.spelling import Value, flag, key, listing, plain, quote, tidy
from jaxpn._data.table import Places, Table
from jaxpn._errors import InputError, missing_extra

_READERS = {
    "excel": ("an Excel", "fastexcel"),
    "stata": ("a Stata", "pyreadstat"),
    "spss": ("an SPSS", "pyreadstat"),
    "sas": ("a SAS", "pyreadstat"),
    "xpt": ("a SAS transport", "pyreadstat"),
    "r": ("an R", "rdata"),
}
_SECONDS, _BYTES_PER_SECOND = 60, 50_000  # far slower than any reader, but a damaged file may loop


def read_foreign(
    content: bytes, name: str, format: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """The table, and the sheet and header row that were used."""
    sheet = options.get("sheet")
    answer = _ask_worker(content, name, format, sheet, options.get("encoding"))
    if "choices" in answer:
        part = "sheet" if format == "excel" else "data frame"
        if not answer["choices"]:
            raise InputError(f"{name} has no {part} with data. Save the data as one, or export it as CSV.")
        problem = f"has several {part}s" if sheet is None else f"has no {part} {quote(sheet)}"
        choices = listing(map(quote, answer["choices"]), 30)
        raise InputError(f"{name} {problem}. Choose one with {flag('sheet')}: {choices}.")
    found = {"sheet": answer["sheet"]} if "sheet" in answer else {}
    if "grid" in answer:
        place = f"sheet {quote(answer['sheet'])} of {name}"
        table, found["header_row"] = _sheet(answer["grid"], place, options.get("header_row"), conventions)
        return table, found
    lengths = [len(column["values"]) for column in answer["columns"] if column["values"] is not None]
    if len(set(lengths)) != 1:
        raise InputError(f"{name} has no columns, or columns of unequal length. Export it again.")
    columns = [(column["name"], partial(_column, column, conventions)) for column in answer["columns"]]
    return Table(columns, Places.in_file(name, range(1, lengths[0] + 1)), notes=conventions.notes), found


def _ask_worker(content: bytes, name: str, format: str, sheet: Any, encoding: str | None) -> dict[str, Any]:
    description, package = _READERS[format]
    if find_spec(package) is None:
        raise missing_extra(f"Reading {description} file", package, "readers")
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", str(Path(__file__).with_name("foreign_worker.py"))],
            input=pickle.dumps((content, format, sheet, encoding)),
            capture_output=True,
            timeout=_SECONDS + len(content) / _BYTES_PER_SECOND,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        answer = {"error": f"{package} crashed"} if done.returncode else pickle.loads(done.stdout)
    except subprocess.TimeoutExpired:
        answer = {"error": f"{package} did not finish"}
    if "error" in answer:
        reason = tidy(answer["error"])[:200]
        remedy = f"Give its {flag('encoding')}" if "codec" in reason or "encoding" in reason else ""
        raise InputError(
            f"{name} cannot be read as {description} file ({reason!r}). "
            f"{remedy or 'It may be damaged or protected: save it again'}, or export it as CSV."
        )
    return answer


def _column(stored: dict[str, Any], conventions: Conventions, ask: Ask) -> Column:
    if stored["values"] is None:
        raise Unreadable("is a list or a nested table", "Each cell must hold one number, date or text.")
    if stored.get("date"):
        return Column("date", ask.pick(stored["values"]))
    column = to_column(stored["name"], stored["values"], conventions, ask)
    pairs = ((_code(code), tidy(str(label))) for code, label in stored.get("labels", {}).items())
    labels = {code: label for code, label in pairs if code is not None and label}
    if not labels or column.kind == "date":
        return replace(column, category=stored.get("category", False))
    column = without_missing_codes(replace(column, labels=labels), conventions.asked(ask))
    # Labels on a few values, such as the ends of a scale, do not make categories.
    return replace(column, category=all(key(value) in labels for value in column.factorize()[1]))


def _code(code: Any) -> Value | None:
    """A labelled code as the column holds it: a text that spells a number is that number."""
    if isinstance(code, str):
        number = parse_number(tidy(code))
        return key(code) if number is None else number
    return plain(code) if isinstance(code, int | float) and np.isfinite(code) else None


def _sheet(
    columns: list[list[Any]], name: str, header_row: int | None, conventions: Conventions
) -> tuple[Table, int]:
    stored = list(zip(*(column for column in columns if any(cell != "" for cell in column)), strict=True))
    rows = [grid.Row(line, [_text(cell) for cell in cells]) for line, cells in enumerate(stored, 1)]
    rows = [row for row in rows if not grid.is_blank(row.cells)]
    position = grid.find_header(rows, header_row, name, conventions.notes)
    header = rows[position]
    body = grid.data_rows(header, rows[position + 1 :], name, conventions.notes)
    names = grid.column_names([str(plain(c)) if isinstance(c, float) else c for c in stored[header.line - 1]])
    conventions = grid.with_shown_decimal(conventions, body)
    places = Places.in_file(name, np.array([row.line for row in body]))
    return grid.grid_table(names, body, places, conventions), header.line


def _text(cell: str | float) -> str:
    """A number cell is written with no decimal mark (1.25 as 125e-2), whatever mark the text cells use."""
    if isinstance(cell, str):
        return cell
    if cell.is_integer() or not np.isfinite(cell):
        return str(plain(cell)) if abs(cell) < 2**63 or not np.isfinite(cell) else str(int(cell))
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
