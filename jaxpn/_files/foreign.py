"""Excel, Stata, SPSS, SAS and R files, read by their libraries in a separate process.

`foreign_worker` is that process, and describes the answers that it gives. The axis `n` counts rows.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpn._errors import InputError, missing_extra
from jaxpn._files import foreign_r, sheet_durations, sheet_markup
from jaxpn._files.decoding import ARCHIVE_ERRORS
from jaxpn._files.frames import ONE_VALUE_REMEDY, to_column
from jaxpn._files.native import readable_reason
from jaxpn._files.sheets import sheet_table
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, printable, without_missing_codes
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.dates import FIRST_DAY, LAST_DAY, StoredTime, stored_time
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import Value, flag, key, listing, plain, quote, tidy
from jaxpn._table.table import Places, Table

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped


class _Reader(NamedTuple):
    """The library that reads a format."""

    description: str  # of the format, as it stands before "file" in messages
    package: str


_READERS = {
    "excel": _Reader("an Excel", "fastexcel"),
    "stata": _Reader("a Stata", "pyreadstat"),
    "spss": _Reader("an SPSS", "pyreadstat"),
    "sas": _Reader("a SAS", "pyreadstat"),
    "xpt": _Reader("a SAS transport", "pyreadstat"),
    "r": _Reader("an R", "rdata"),
}
# The time that a reader is given. It is far more than any needs, but a damaged file may make one loop.
_BASE_TIMEOUT_SECONDS = 60
_MIN_BYTES_PER_SECOND = 50_000


def read_foreign(
    content: bytes, name: str, format: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """Return the table, and the sheet and header row that were used."""
    sheet = options.get("sheet")
    if format == "excel":
        answer = _read_workbook(content, sheet)
    else:
        answer = _ask_worker(content, format, sheet, options.get("encoding"))
    if "error" in answer:
        raise _reader_error(answer["error"], name, format)
    if "choices" in answer:
        raise _choice_error(answer["choices"], sheet, name, format)

    conventions.notes.extend(answer.get("notes", ()))
    detected_options = {"sheet": answer["sheet"]} if "sheet" in answer else {}
    if "grid" in answer:
        sheet_name = f"sheet {quote(answer['sheet'])} of {name}"
        table, header_row = sheet_table(answer["grid"], answer["markup"], sheet_name, options, conventions)
        detected_options["header_row"] = header_row
    else:
        table = _table_of_columns(answer["columns"], name, format, conventions)
    return table, detected_options


def _reader_error(message: str, name: str, format: str) -> InputError:
    """Return the error for a file on which its library failed with this message."""
    reason = readable_reason(message)
    if "codec" in reason or "encoding" in reason:
        remedy = f"Give its {flag('encoding')}"
    else:
        remedy = "It may be damaged, cut short or protected: save it again"
    description = _READERS[format].description
    return InputError(f"{name} cannot be read as {description} file{reason}. {remedy}, or export it as CSV.")


def _choice_error(choices: list[str], sheet: str | int | None, name: str, format: str) -> InputError:
    """Return the error for a file in which `sheet` does not single out a sheet or a data frame."""
    part = "sheet" if format == "excel" else "data frame"
    if not choices:
        return InputError(f"{name} has no {part} with data. Save the data as one, or export it as CSV.")
    problem = f"has several {part}s" if sheet is None else f"has no {part} {quote(sheet)}"
    listed = listing(map(quote, choices), 30)
    return InputError(f"{name} {problem}. Choose one with {flag('sheet')}: {listed}.")


def _read_workbook(content: bytes, sheet: str | int | None) -> dict[str, Any]:
    """Return the worker's answer for a workbook, with the sheet's markup added and its durations marked."""
    try:
        readable = sheet_markup.simplified(content) if sheet_markup.counts_from_1904(content) else content
        answer = _ask_worker(readable, "excel", sheet, None)
        if "cell error" in answer.get("error", ""):
            readable = sheet_markup.simplified(content)
            answer = _ask_worker(readable, "excel", sheet, None)
        if "grid" not in answer:
            return answer
        answer["markup"] = sheet_markup.read_markup(content, answer["sheet"])
        without_times = sheet_durations.with_times_as_numbers(readable)
        if without_times:
            second_answer = _ask_worker(without_times, "excel", answer["sheet"], None)
            if "grid" not in second_answer:
                return second_answer
            sheet_durations.mark_durations(answer["grid"], second_answer["grid"])
        return answer
    except InputError:
        raise
    except (*ARCHIVE_ERRORS, SyntaxError, LookupError, ValueError, StopIteration):  # bad XML is a SyntaxError
        return {"error": "a part of it is missing or broken"}


def _ask_worker(content: bytes, format: str, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    """Return the answer of a new worker process. A crash or a timeout becomes an answer with an error."""
    description, package = _READERS[format]
    if find_spec(package) is None:
        raise missing_extra(f"Reading {description} file", package, "readers")
    script = Path(__file__).with_name("foreign_worker.py")
    try:
        process = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", str(script)],  # -P keeps this folder off the import path
            input=pickle.dumps((content, format, sheet, encoding)),
            capture_output=True,
            timeout=_BASE_TIMEOUT_SECONDS + len(content) / _MIN_BYTES_PER_SECOND,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except subprocess.TimeoutExpired:
        return {"error": f"{package} did not finish"}
    if process.returncode:
        return {"error": f"{package} crashed"}
    return pickle.loads(process.stdout)


def _table_of_columns(
    columns: list[dict[str, Any]], name: str, format: str, conventions: Conventions
) -> Table:
    """Return a table over the worker's columns. Its length is the commonest, since some may be damaged."""
    lengths = Counter(_length(column["values"]) for column in columns if column["values"] is not None)
    if not lengths:
        raise InputError(f"{name} has no columns that can be read. Export it again.")
    n_rows, _ = lengths.most_common(1)[0]

    def load(position: int, ask: Ask) -> Column:
        return _to_column(columns[position], n_rows, format, conventions, ask)

    names = [printable(column["name"]) for column in columns]
    return Table(names, load, Places.in_file(name, range(1, n_rows + 1)), notes=conventions.notes)


def _length(values: Any) -> int:
    return foreign_r.vector_length(values) if isinstance(values, bytes) else len(values)


def _to_column(
    stored: dict[str, Any], n_rows: int, format: str, conventions: Conventions, ask: Ask
) -> Column:
    """Return the column for one of the worker's, with its title, order, unit and value labels."""
    _expand_r_values(stored)
    values = stored["values"]
    if values is None or len(values) != n_rows:
        raise Unreadable("is a list, a nested table or damaged", ONE_VALUE_REMEDY)
    title = printable(stored.get("title") or "")
    time_storage = stored_time(format, stored.get("format") or "")
    if time_storage and isinstance(values, np.ndarray):
        days = _days(ask.pick(values), time_storage, conventions.asked(ask))
        if time_storage.epoch is None:
            return Column("number", days, title=title, unit="day")
        return Column("date", days, title=title)

    column = replace(
        to_column(printable(stored["name"]), values, conventions, ask),
        title=title,
        order=tuple(map(printable, stored.get("order", ()))),
        category="order" in stored,
        unit=stored.get("unit", ""),
    )
    labels = _value_labels(stored.get("labels", {}), column.exact)
    if not labels or column.kind == "date":
        return column
    column = without_missing_codes(replace(column, labels=labels), conventions.asked(ask))
    # Labels on a few values, such as the ends of a scale, do not make categories.
    are_all_labelled = all(key(value, column.exact) in labels for value in column.factorize()[1])
    return replace(column, category=are_all_labelled)


def _expand_r_values(stored: dict[str, Any]) -> None:
    """Turn R's stored strings, or the codes of a factor, into a list of texts, in place.

    The worker leaves them compact, since most columns are never used.
    """
    values = stored["values"]
    if isinstance(values, bytes):
        try:
            stored["values"] = foreign_r.decode_vector(values, stored["encoding"])
        except (LookupError, ValueError):  # the file names no real encoding
            stored["values"] = None
    elif "levels" in stored and isinstance(values, np.ndarray):
        stored["values"] = [stored["levels"][code] for code in values.tolist()]


def _days(
    numbers: Shaped[np.ndarray, " n"], time_storage: StoredTime, conventions: Conventions
) -> Float[np.ndarray, " n"]:
    """Return stored dates or times in days. A number beyond the calendar must be a declared missing code."""
    days = time_storage.days(numbers.astype(np.float64))
    # A missing code applies only where it is no date: day 999 is somebody's birthday.
    is_beyond_calendar = (days < FIRST_DAY) | (days > LAST_DAY)
    for row in np.flatnonzero(is_beyond_calendar).tolist():
        number = plain(numbers[row].item())
        if number not in conventions.missing_numbers:
            remedy = f"Correct it, or declare it missing with {flag('na')}."
            raise Unreadable(f"has {number}, which is no date,", remedy, row)
    return np.where(is_beyond_calendar, np.nan, days)


def _value_labels(stored_labels: dict[Any, Any], exact: bool) -> dict[Value, str]:
    """Return the labels that are not blank, each under its code as the column holds it."""
    labels = {}
    for stored_code, stored_label in stored_labels.items():
        code = _code_in_column(stored_code, exact)
        label = printable(str(stored_label))
        if code is not None and label:
            labels[code] = label
    return labels


def _code_in_column(code: Any, exact: bool) -> Value | None:
    """Return a labelled code as the column holds it, or None if no cell can hold it.

    A text that spells a number is that number, unless the column is read exactly as it is written.
    """
    if isinstance(code, str):
        number = None if exact else parse_number(tidy(code))
        return key(tidy(code), exact) if number is None else number
    if isinstance(code, int | float) and np.isfinite(code):
        return plain(code)
    return None
