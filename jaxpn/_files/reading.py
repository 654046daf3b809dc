"""The one way in: any file or frame becomes a `Table`."""

import difflib
import hashlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from jaxpn._errors import InputError
from jaxpn._files.arrow import read_arrow
from jaxpn._files.charsets import to_utf8
from jaxpn._files.decoding import decompress
from jaxpn._files.frames import from_frame
from jaxpn._files.native import damage_reported
from jaxpn._files.parquet import is_parquet, parquet_files, read_parquet
from jaxpn._table.asking import missing_codes, names_of
from jaxpn._table.cells import Conventions
from jaxpn._table.dates import ORDERS
from jaxpn._table.spelling import flag, listing, quote
from jaxpn._table.table import Table

_SIGNATURES = {
    "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[XAB][23]\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n",
}
# These look like text, and would be taken for a delimited file.
_NOT_READ = {
    rb"(?s).{0,200}SPSS PORT FILE.{0,470}SPSSPORT": (
        "SPSS portable files (por) are not read. Open this one in SPSS or PSPP, and save it as sav or CSV."
    ),
    rb"(\*\*COMPRESSED\*\* ){2}": (
        "Files from SAS's PROC CPORT are not read. Open this one with PROC CIMPORT, and save it as sas7bdat."
    ),
}
IMPLIED: dict[str, dict[str, Any]] = {"csv": {}, "tsv": {"delimiter": "\t"}}  # by each format of text
_FORMATS = ("csv", "tsv", "parquet", *_SIGNATURES)
_ALIASES = {"txt": "csv", "feather": "arrow", "ipc": "arrow", "dta": "stata", "sas7bdat": "sas"}
_ALIASES |= dict.fromkeys(("xlsx", "xls", "xlsb", "ods"), "excel") | dict.fromkeys(("sav", "zsav"), "spss")
_ALIASES |= dict.fromkeys(("rds", "rda", "rdata"), "r")
_ONLY_FOR = {
    "sheet": ("excel", "r"),
    "encoding": ("csv", "tsv", "stata", "spss", "sas", "xpt", "r"),
    "delimiter": ("csv", "tsv"),
    "header_row": ("csv", "tsv", "excel"),
}


def as_table(data: Any) -> Table:
    """A table over a path, a pandas, polars or Arrow frame, or a mapping of arrays."""
    if isinstance(data, Table):
        return data
    paths = data if isinstance(data, list | tuple) and data else [data]
    return read(data) if all(isinstance(path, str | os.PathLike) for path in paths) else from_frame(data)


def read(
    source: Any,
    *,
    format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    na: Any = None,
    date_order: str | None = None,
    as_written: Any = None,
) -> Table:
    """Read a data file as it was saved, for `jaxpn.estimate`.

    The format, compression, encoding, delimiter, header row and decimal mark are found from the content.
    Where the content allows two readings, the error names the option that settles it.

    Args:
        source: a path, or "-" for standard input. A folder, a pattern or a list means Parquet files.
        format: "csv", "tsv", "parquet", "arrow", "excel", "stata", "spss", "sas", "xpt" or "r".
        sheet: the sheet of a workbook or the data frame of an R workspace, by name or by number from 1.
        encoding: the text encoding, such as "cp1250".
        delimiter: the character between fields, or "tab" or "space".
        decimal: the decimal mark, "." or ",".
        thousands: the thousands separator, or "" if there is none.
        header_row: the line or sheet row that holds the column names, counting from 1.
        na: a value or values that mean missing, such as -99 or "unknown", besides blanks, NA, N/A and ".".
            A mapping gives them for single columns, and a list may hold both kinds.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        as_written: columns whose text stays as it is: "1.10" is not 1.1, "Aa" not "AA", and "NA" not missing.

    Returns:
        A table. Its `notes` say what was guessed, and its `source` identifies the file.

    Raises:
        InputError: the file cannot be read, or can be read in more than one way. A column's values are
            checked when the column is first used, so an unused column does no harm.

    Example:
        >>> table = jaxpn.read("trial.xlsx", sheet="Participants", na=[-99, "unknown"])  # doctest: +SKIP
        >>> jaxpn.estimate(table, treatment="arm", treated="drug", outcome="rash")  # doctest: +SKIP
    """
    format, options, conventions = prepared(
        format=format,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        header_row=header_row,
        date_order=date_order,
        na=na,
        as_written=as_written,
    )
    files = parquet_files(source)
    if files is not None and format in (None, "parquet"):
        format, found = "parquet", dict[str, Any]()
        refuse_unused(options, format)
        table = Table.concat(read_parquet(file, conventions) for file in files)
        table._notes = conventions.notes  # the parts add to these when a column is first used
        digests = list(map(_digest, files))
        digest = digests[0] if len(files) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
        name = Path(", ".join(map(os.fspath, source)) if isinstance(source, list | tuple) else source).name
    else:
        name, stored = _content(source)
        content = decompress(stored, name)
        format = format or format_of(content)
        refuse_unused(options, format)
        table, found = _parse(content, name, format, options, conventions)
        digest = hashlib.sha256(stored).hexdigest()
        files = [] if source == "-" else [Path(source).expanduser()]
    table.source = {"file": name, "sha256": digest, "format": format, "options": options | found}
    table._paths = tuple(file.absolute() for file in files)
    return table.declaring(options.get("na_by_column"), as_written)


def prepared(
    na: Any = None, as_written: Any = None, **given: Any
) -> tuple[str | None, dict[str, Any], Conventions]:
    """The format, if it is given, the other options as they are recorded, and what they say of cells."""
    options = _checked(**given)
    format = options.pop("format", None)
    everywhere, by_column = missing_codes(na)
    declared = {
        "na": everywhere,
        "na_by_column": by_column,
        "as_written": list(map(str, names_of(as_written))),
    }
    options |= {name: value for name, value in declared.items() if value or (name == "na" and na is not None)}
    conventions = Conventions(
        decimal=options.get("decimal"),
        thousands=options.get("thousands"),
        date_order=options.get("date_order"),
        na=tuple(options.get("na", ())),
    )
    return format, options, conventions


def _digest(path: Path) -> str:
    with damage_reported(path), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _parse(
    content: bytes, name: str, format: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    if format in IMPLIED:
        from jaxpn._files.delimited import read_delimited

        content, encoding = to_utf8(content, options.get("encoding"), name, conventions.notes)
        table, found = read_delimited(content, name, IMPLIED[format] | options, conventions)
        return table, {"encoding": encoding, **found}
    if format == "parquet":
        return read_parquet(Path(name), conventions, content), {}
    if format == "arrow":
        return read_arrow(content, name, conventions), {}

    from jaxpn._files.foreign import read_foreign

    return read_foreign(content, name, format, options, conventions)


def _content(source: Any) -> tuple[str, bytes]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"jaxpn.read takes a path, not a {type(source).__name__}. "
            "A frame goes straight to jaxpn.estimate."
        )
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a file in, or name one.")
        return "standard input", sys.stdin.buffer.read()
    if re.match(r"\w{2,}://", os.fspath(source)):
        raise InputError(f"{quote(os.fspath(source))} is a URL. Download the file, and give its path.")
    path = Path(os.path.expanduser(source))
    try:
        return path.name, path.read_bytes()
    except FileNotFoundError:
        nearby = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        close = difflib.get_close_matches(path.name, nearby, n=1)
        remedy = f"Did you mean {str(path.parent / close[0])!r}?" if close else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {remedy}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{quote(str(path))} cannot be read: {reason}. Check the path.") from None


def format_of(content: bytes) -> str:
    if is_parquet(content[:5]):
        return "parquet"
    for start, refusal in _NOT_READ.items():
        if re.match(start, content):
            raise InputError(refusal)
    return next((format for format, start in _SIGNATURES.items() if re.match(start, content)), "csv")


def refuse_unused(options: dict[str, Any], format: str) -> None:
    for option, formats in _ONLY_FOR.items():
        if option in options and format not in formats:
            raise InputError(f"{flag(option)} does not apply to this file, which is {format}. Leave it out.")


def _checked(**given: Any) -> dict[str, Any]:
    """The options that were given, in one spelling each."""
    options = {option: value for option, value in given.items() if value is not None}

    def require(option: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise InputError(f"{flag(option)} must be {wanted}, not {given[option]!r}.")

    for option, value in list(options.items()):
        if option == "header_row":
            require(option, type(value) is int and value >= 1, "a row number, counting from 1")
        elif option == "sheet":
            require(option, type(value) in (str, int), "a name, or a number counting from 1")
        else:
            require(option, isinstance(value, str), "a string")
    if "format" in options:
        name = options["format"].lower().lstrip(".")
        options["format"] = _ALIASES.get(name, name)
        require("format", options["format"] in _FORMATS, f"one of {listing(_FORMATS)}")
    if "delimiter" in options:
        value = {"tab": "\t", "\\t": "\t", "space": " "}.get(
            options["delimiter"].lower(), options["delimiter"]
        )
        require("delimiter", len(value) == 1 and value not in '"\r\n\0', "one character, 'tab' or 'space'")
        options["delimiter"] = value
    if "date_order" in options:
        options["date_order"] = options["date_order"].lower()
        require("date_order", options["date_order"] in ORDERS, "dmy, mdy or ymd")
    if "encoding" in options:
        try:
            "a".encode(options["encoding"])
        except (LookupError, ValueError):
            require("encoding", False, "the name of an encoding, such as utf-8 or cp1252")
    require("decimal", options.get("decimal", ".") in (".", ","), "'.' or ','")
    if "thousands" in options:
        mark = options["thousands"]
        valid = mark in ("", ",", ".", " ", "'", "’", "_") and mark != options.get("decimal")
        require("thousands", valid, "a comma, point, space or apostrophe, and not the decimal mark")
        if mark in (".", ","):
            options.setdefault("decimal", "," if mark == "." else ".")
    return options
