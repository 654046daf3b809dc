"""Excel, Stata, SPSS, SAS and R files, through their libraries."""

import os
import pickle
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._errors import InputError, missing_extra
from jaxpn._files import foreign_r, sheet_durations, sheet_markup
from jaxpn._files.decoding import BAD_ARCHIVE
from jaxpn._files.frames import ONE_VALUE, to_column
from jaxpn._files.native import plain_reason
from jaxpn._files.sheets import sheet_table
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, printable, without_missing_codes
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.dates import FIRST_DAY, LAST_DAY, StoredTime, stored_time
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import Value, flag, key, listing, plain, quote, tidy
from jaxpn._table.table import Places, Table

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
    if format == "excel":
        answer = _workbook(content, sheet)
    else:
        answer = _ask_worker(content, format, sheet, options.get("encoding"))
    if "error" in answer:
        reason = plain_reason(answer["error"])
        remedy = f"Give its {flag('encoding')}" if "codec" in reason or "encoding" in reason else ""
        raise InputError(
            f"{name} cannot be read as {_READERS[format][0]} file{reason}. "
            f"{remedy or 'It may be damaged, cut short or protected: save it again'}, or export it as CSV."
        )
    if "choices" in answer:
        part = "sheet" if format == "excel" else "data frame"
        if not answer["choices"]:
            raise InputError(f"{name} has no {part} with data. Save the data as one, or export it as CSV.")
        problem = f"has several {part}s" if sheet is None else f"has no {part} {quote(sheet)}"
        choices = listing(map(quote, answer["choices"]), 30)
        raise InputError(f"{name} {problem}. Choose one with {flag('sheet')}: {choices}.")
    conventions.notes.extend(answer.get("notes", ()))
    found = {"sheet": answer["sheet"]} if "sheet" in answer else {}
    if "grid" in answer:
        place = f"sheet {quote(answer['sheet'])} of {name}"
        table, found["header_row"] = sheet_table(
            answer["grid"], answer["markup"], place, options, conventions
        )
        return table, found
    lengths = Counter(
        _length(column["values"]) for column in answer["columns"] if column["values"] is not None
    )
    if not lengths:
        raise InputError(f"{name} has no columns that can be read. Export it again.")
    n = lengths.most_common(1)[0][0]
    names = [printable(own["name"]) for own in answer["columns"]]
    load = partial(_column, answer["columns"], n, format, conventions)
    return Table(names, load, Places.in_file(name, range(1, n + 1)), notes=conventions.notes), found


def _workbook(content: bytes, sheet: Any) -> dict[str, Any]:
    try:
        early = sheet_markup.counts_from_1904(content)
        readable = sheet_markup.simplified(content) if early else content
        answer = _ask_worker(readable, "excel", sheet, None)
        if "cell error" in answer.get("error", ""):
            readable = sheet_markup.simplified(content)
            answer = _ask_worker(readable, "excel", sheet, None)
        if "grid" not in answer:
            return answer
        answer["markup"] = sheet_markup.markup(content, answer["sheet"])
        if copy := sheet_durations.with_times_as_numbers(readable):
            as_numbers = _ask_worker(copy, "excel", answer["sheet"], None)
            if "grid" not in as_numbers:
                return as_numbers
            sheet_durations.mark_durations(answer["grid"], as_numbers["grid"])
        return answer
    except InputError:
        raise
    except (*BAD_ARCHIVE, SyntaxError, LookupError, ValueError, StopIteration):
        return {"error": "a part of it is missing or broken"}


def _ask_worker(content: bytes, format: str, sheet: Any, encoding: str | None) -> dict[str, Any]:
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
    except subprocess.TimeoutExpired:
        return {"error": f"{package} did not finish"}
    return {"error": f"{package} crashed"} if done.returncode else pickle.loads(done.stdout)


def _length(values: Any) -> int:
    return foreign_r.count(values) if isinstance(values, bytes) else len(values)


def _unpack(stored: dict[str, Any]) -> None:
    """R's texts and factors come as they are stored, since most columns are never used."""
    if isinstance(values := stored["values"], bytes):
        try:
            stored["values"] = foreign_r.texts(values, stored["encoding"])
        except (LookupError, ValueError):  # the file names no real encoding
            stored["values"] = None
    elif "levels" in stored and isinstance(values, np.ndarray):
        stored["values"] = [stored["levels"][code] for code in values.tolist()]


def _column(columns: list[Any], n: int, format: str, conventions: Conventions, at: int, ask: Ask) -> Column:
    _unpack(stored := columns[at])
    if stored["values"] is None or len(stored["values"]) != n:
        raise Unreadable("is a list, a nested table or damaged", ONE_VALUE)
    title = printable(stored.get("title") or "")
    time = stored_time(format, stored.get("format") or "")
    if time and isinstance(stored["values"], np.ndarray):
        days = _days(ask.pick(stored["values"]), time, conventions.asked(ask))
        if time.epoch is None:
            return Column("number", days, title=title, unit="day")
        return Column("date", days, title=title)
    column = to_column(printable(stored["name"]), stored["values"], conventions, ask)
    order = tuple(map(printable, stored.get("order", ())))
    column = replace(
        column, title=title, order=order, category="order" in stored, unit=stored.get("unit", "")
    )
    pairs = (
        (_code(code, column.exact), printable(str(label))) for code, label in stored.get("labels", {}).items()
    )
    labels = {code: label for code, label in pairs if code is not None and label}
    if not labels or column.kind == "date":
        return column
    column = without_missing_codes(replace(column, labels=labels), conventions.asked(ask))
    # Labels on a few values, such as the ends of a scale, do not make categories.
    return replace(
        column, category=all(key(value, column.exact) in labels for value in column.factorize()[1])
    )


def _days(numbers: np.ndarray, time: StoredTime, conventions: Conventions) -> np.ndarray:
    days = time.days(numbers.astype(np.float64))
    # A missing code applies only where it is no date: day 999 is somebody's birthday.
    wrong = (days < FIRST_DAY) | (days > LAST_DAY)
    for row in np.flatnonzero(wrong).tolist():
        if (number := plain(numbers[row].item())) not in conventions.missing_numbers:
            remedy = f"Correct it, or declare it missing with {flag('na')}."
            raise Unreadable(f"has {number}, which is no date,", remedy, row)
    return np.where(wrong, np.nan, days)


def _code(code: Any, exact: bool) -> Value | None:
    """A labelled code as the column holds it: a text that spells a number is that number, unless exact."""
    if isinstance(code, str):
        number = None if exact else parse_number(tidy(code))
        return key(tidy(code), exact) if number is None else number
    return plain(code) if isinstance(code, int | float) and np.isfinite(code) else None
