"""The entry point of all reading: any file or frame becomes a `Table`."""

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
from jaxpn._files.parquet import HEAD_BYTES, is_parquet, parquet_files, read_parquet
from jaxpn._table.asking import missing_codes, names_of
from jaxpn._table.cells import Conventions
from jaxpn._table.dates import ORDERS
from jaxpn._table.spelling import flag, listing, quote
from jaxpn._table.table import Table

# A regular expression for the first bytes of each binary format.
_SIGNATURES = {
    "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[XAB][23]\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n",
}
# These formats look like text, and would otherwise be taken for a delimited file.
_UNSUPPORTED_SIGNATURES = {
    rb"(?s).{0,200}SPSS PORT FILE.{0,470}SPSSPORT": (
        "SPSS portable files (por) are not read. Open this one in SPSS or PSPP, and save it as sav or CSV."
    ),
    rb"(\*\*COMPRESSED\*\* ){2}": (
        "Files from SAS's PROC CPORT are not read. Open this one with PROC CIMPORT, and save it as sas7bdat."
    ),
}
# The formats of delimited text, each with the options that it implies.
TEXT_FORMATS: dict[str, dict[str, Any]] = {"csv": {}, "tsv": {"delimiter": "\t"}}
_FORMATS = ("csv", "tsv", "parquet", *_SIGNATURES)
_FORMAT_ALIASES = {
    "txt": "csv",
    "feather": "arrow",
    "ipc": "arrow",
    "xlsx": "excel",
    "xls": "excel",
    "xlsb": "excel",
    "ods": "excel",
    "dta": "stata",
    "sav": "spss",
    "zsav": "spss",
    "sas7bdat": "sas",
    "rds": "r",
    "rda": "r",
    "rdata": "r",
}
_DELIMITER_ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
_THOUSANDS_SEPARATORS = ("", ",", ".", " ", "'", "’", "_")
# The options that apply to some formats only.
_FORMATS_OF_OPTION = {
    "sheet": ("excel", "r"),
    "encoding": ("csv", "tsv", "stata", "spss", "sas", "xpt", "r"),
    "delimiter": ("csv", "tsv"),
    "header_row": ("csv", "tsv", "excel"),
}


def as_table(data: Any) -> Table:
    """Return a table over one or more paths, a pandas, polars or Arrow frame, or a mapping of arrays."""
    if isinstance(data, Table):
        return data
    items = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return read(data)
    return from_frame(data)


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
    format, options, conventions = prepare_options(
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
        table = _read_parquet_files(source, files, options, conventions)
    else:
        table = _read_single_file(source, format, options, conventions)
    return table.declaring(options.get("na_by_column"), as_written)


def prepare_options(
    na: Any = None, as_written: Any = None, **given: Any
) -> tuple[str | None, dict[str, Any], Conventions]:
    """Return the format, the other options, and the conventions for cells, from the arguments of `read`.

    The format is None unless it was given. The options are in the form that `Table.source` records.
    """
    options = _normalised_options(given)
    format = options.pop("format", None)
    na_everywhere, na_by_column = missing_codes(na)
    as_written_names = [str(name) for name in names_of(as_written)]
    if na_everywhere or na is not None:
        options["na"] = na_everywhere
    if na_by_column:
        options["na_by_column"] = na_by_column
    if as_written_names:
        options["as_written"] = as_written_names
    conventions = Conventions(
        decimal=options.get("decimal"),
        thousands=options.get("thousands"),
        date_order=options.get("date_order"),
        na=tuple(options.get("na", ())),
    )
    return format, options, conventions


def detect_format(content: bytes) -> str:
    """Return the format that the first bytes show, or "csv" if they match no binary format."""
    if is_parquet(content[:HEAD_BYTES]):
        return "parquet"
    for signature, refusal in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, content):
            raise InputError(refusal)
    for format, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return format
    return "csv"


def refuse_unused_options(options: dict[str, Any], format: str) -> None:
    """Raise an InputError if an option was given that does not apply to this format."""
    for option, formats in _FORMATS_OF_OPTION.items():
        if option in options and format not in formats:
            raise InputError(f"{flag(option)} does not apply to this file, which is {format}. Leave it out.")


def _read_parquet_files(
    source: Any, files: list[Path], options: dict[str, Any], conventions: Conventions
) -> Table:
    """Return the rows of the Parquet files that `source` names, one file after another."""
    refuse_unused_options(options, "parquet")
    table = Table.concat(read_parquet(file, conventions) for file in files)
    table._notes = conventions.notes  # each file adds to these when a column is first used
    digests = [_sha256_of_file(file) for file in files]
    digest = digests[0] if len(files) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    if isinstance(source, list | tuple):
        source = ", ".join(map(os.fspath, source))
    table.source = {
        "file": Path(source).name,
        "sha256": digest,
        "format": "parquet",
        "options": dict(options),
    }
    table._paths = tuple(file.absolute() for file in files)
    return table


def _read_single_file(
    source: Any, format: str | None, options: dict[str, Any], conventions: Conventions
) -> Table:
    """Return the table in one file, or in standard input, whose bytes are all loaded first."""
    name, stored = _load_bytes(source)
    content = decompress(stored, name)
    format = format or detect_format(content)
    refuse_unused_options(options, format)
    table, detected_options = _parse(content, name, format, options, conventions)
    table.source = {
        "file": name,
        "sha256": hashlib.sha256(stored).hexdigest(),
        "format": format,
        "options": options | detected_options,
    }
    table._paths = () if source == "-" else (Path(source).expanduser().absolute(),)
    return table


def _sha256_of_file(path: Path) -> str:
    with damage_reported(path), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _parse(
    content: bytes, name: str, format: str, options: dict[str, Any], conventions: Conventions
) -> tuple[Table, dict[str, Any]]:
    """Return the table in decompressed content, and the options that its reader detected."""
    if format in TEXT_FORMATS:
        from jaxpn._files.delimited import read_delimited

        content, encoding = to_utf8(content, options.get("encoding"), name, conventions.notes)
        table, detected_options = read_delimited(content, name, TEXT_FORMATS[format] | options, conventions)
        return table, {"encoding": encoding, **detected_options}
    if format == "parquet":
        return read_parquet(Path(name), conventions, content), {}
    if format == "arrow":
        return read_arrow(content, name, conventions), {}

    from jaxpn._files.foreign import read_foreign

    return read_foreign(content, name, format, options, conventions)


def _load_bytes(source: Any) -> tuple[str, bytes]:
    """Return the name that messages use for a path or for "-", and its bytes as they are stored."""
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
        neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        similar = difflib.get_close_matches(path.name, neighbours, n=1)
        remedy = f"Did you mean {str(path.parent / similar[0])!r}?" if similar else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {remedy}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{quote(str(path))} cannot be read: {reason}. Check the path.") from None


def _normalised_options(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that are not None, each in one spelling. Raise an InputError for a bad value."""
    options = {option: value for option, value in given.items() if value is not None}

    def require(option: str, is_valid: bool, wanted: str) -> None:
        if not is_valid:
            raise InputError(f"{flag(option)} must be {wanted}, not {given[option]!r}.")

    for option, value in options.items():
        if option == "header_row":
            require(option, type(value) is int and value >= 1, "a row number, counting from 1")
        elif option == "sheet":
            require(option, type(value) in (str, int), "a name, or a number counting from 1")
        else:
            require(option, isinstance(value, str), "a string")

    if "format" in options:
        name = options["format"].lower().lstrip(".")
        options["format"] = _FORMAT_ALIASES.get(name, name)
        require("format", options["format"] in _FORMATS, f"one of {listing(_FORMATS)}")
    if "delimiter" in options:
        delimiter = _DELIMITER_ALIASES.get(options["delimiter"].lower(), options["delimiter"])
        is_usable = len(delimiter) == 1 and delimiter not in '"\r\n\0'
        require("delimiter", is_usable, "one character, 'tab' or 'space'")
        options["delimiter"] = delimiter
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
        separator = options["thousands"]
        is_usable = separator in _THOUSANDS_SEPARATORS and separator != options.get("decimal")
        require("thousands", is_usable, "a comma, point, space or apostrophe, and not the decimal mark")
        if separator in (".", ","):  # the other one must then be the decimal mark
            options.setdefault("decimal", "," if separator == "." else ".")
    return options
