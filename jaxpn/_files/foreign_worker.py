"""Runs the Excel, Stata, SPSS, SAS and R readers in a process of their own.

A damaged file can crash their native code. This script imports nothing from jaxpn: it takes a pickled
request on standard input and writes plain data back.
"""

import io
import os
import pickle
import re
import runpy
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

_MAX_MEMORY = 2**33  # with _MEMORY_PER_BYTE: a damaged length must not fill the machine
_MEMORY_PER_BYTE = 200
_R_UNITS = {"secs": "second", "mins": "minute", "hours": "hour", "days": "day", "weeks": "week"}


def choose(names: list[str], sheet: str | int | None) -> str | None:
    """The name that the user means, by its spelling or else by its number."""
    if sheet is None:
        return names[0] if len(names) == 1 else None
    if isinstance(sheet, str):
        loose = [name for name in names if name.casefold().split() == sheet.casefold().split()]
        if sheet in names or len(loose) == 1:
            return sheet if sheet in names else loose[0]
    return {str(number): name for number, name in enumerate(names, 1)}.get(str(sheet))


def read_workbook(content: bytes, sheet: str | int | None) -> dict[str, Any]:
    import fastexcel

    book = fastexcel.read_excel(content)

    def load(name: str, dtype: Any) -> Any:
        return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)

    names, notes = book.sheet_names, []
    if sheet is None and len(names) > 1:
        sheets = [own for name in names if (own := load(name, "string")).width]
        names = [own.name for own in sheets]
        if len(shown := [own.name for own in sheets if own.visible == "visible"]) == 1:
            notes = [f"The hidden sheet {name!r} was passed over." for name in names if name not in shown]
            names = shown
    name = choose(names, sheet)
    if name is None:
        return {"choices": names}
    # As text, numbers are rounded. Read as booleans, only the cells that are not text have a value.
    loaded = [load(name, dtype) for dtype in ("string", "float", "boolean")]
    columns = {}
    for about, cells, values, flags in zip(
        loaded[0].selected_columns, *(own.to_polars() for own in loaded), strict=True
    ):
        cells = cells.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
        triples = zip(cells.to_list(), values.to_list(), flags.to_list(), strict=True)
        columns[about.absolute_index] = [
            text or "" if flag is None else text.upper() if text in ("true", "false") else value
            for text, value, flag in triples
        ]
    return {"sheet": name, "grid": columns, "notes": notes}


def read_statistical(content: bytes, format: str, encoding: str | None) -> dict[str, Any]:
    import pyreadstat

    reader = {"stata": "read_dta", "spss": "read_sav", "sas": "read_sas7bdat", "xpt": "read_xport"}[format]

    def read(**options: Any) -> Any:
        options |= {"output_format": "dict", "disable_datetime_conversion": True}
        return getattr(pyreadstat, reader)(io.BytesIO(content), **options)

    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("it holds several data sets, and only one to a file can be read")
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-4096:]:
        raise ValueError("it is cut short")
    recode = None
    try:
        data, about = read(encoding=encoding)
    except (UnicodeError, pyreadstat.ReadstatError):
        # Latin-1 lets every byte through, so that a bad one spoils only its own column.
        data, about = read(encoding="ISO-8859-1")
        recode = encoding or (
            "cp1252" if format == "stata" and not re.match(rb"<.{27}1(18|19|2)", content) else None
        )
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            recode = recode or read(metadataonly=True)[1].file_encoding
        recode = recode or "utf-8"

    def text(value: Any) -> Any:
        return _decoded(value.encode("latin-1"), recode) if recode and isinstance(value, str) else value

    columns = []
    for name, values in data.items():
        if {type(value) for value in values} <= {int, float, type(None)}:
            single = about.readstat_variable_types.get(name) == "float"
            values = np.array(values, np.float32 if single else np.float64)
        elif recode:
            values = list(map(text, values))
        labels = about.variable_value_labels.get(name, {})
        columns.append(
            {
                "name": text(name) or "",
                "values": values,
                "labels": {text(code): text(label) for code, label in labels.items()},
                "title": text(about.column_names_to_labels.get(name)),
                "format": about.original_variable_types.get(name),
            }
        )
    if format == "xpt" and columns:
        _check_transport_end(content, len(columns[0]["values"]), sum(about.variable_storage_width.values()))
    if content.startswith(b"$FL2") and content[80:84] == b"\xff" * 4 and columns:
        _check_spss_end(content, len(columns[0]["values"]))
    # In a file from before Stata 13, the value labels come last, and nothing marks their end.
    lost = [own for own, labels in about.variable_to_label.items() if labels not in about.value_labels]
    if lost and format == "stata" and not content.startswith(b"<"):
        note = f"The value labels of {text(lost[0])!r} are not in the file, which may be cut short."
        return {"columns": columns, "notes": [note]}
    return {"columns": columns}


def _check_transport_end(content: bytes, rows: int, width: int) -> None:
    """Rows are followed by blanks up to a multiple of 80 bytes. Version 8 also states their number."""
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8|  )   HEADER RECORD!{7}(.{15}).{17}", content, re.S)
    if header is None or len(content) % 80:
        raise ValueError("it is cut short")
    rest = content[header.end() + rows * width :]
    if rest.strip(b" ") or len(rest) % width >= 80:
        raise ValueError(f"it is cut short, and ends inside row {rows + len(rest) // width + 1:,}")
    if header[1] == b"V8" and header[2].strip().isdigit() and int(header[2]) > rows + len(rest) // width:
        raise ValueError(f"it is cut short, after {rows:,} of its {int(header[2]):,} rows")


def _check_spss_end(content: bytes, rows: int) -> None:
    """A file that states no number of rows must still hold as many values for each, of 8 bytes."""
    start = re.search(rb"\xe7\x03\0{6}|\0\0\x03\xe7\0{4}", content)  # the record that ends the header
    at = start.end() if start else len(content)
    values, compressed = 0, any(content[72:76])
    if not compressed:
        values, spare = divmod(len(content) - at, 8)
        at = len(content) + spare
    while at < len(content):
        # Eight codes: 0 is padding, 252 the end, 253 a value that follows, and any other is itself a value.
        codes, end, _ = content[at : at + 8].partition(b"\xfc")
        values += len(codes) - codes.count(0)
        at += 8 * (1 + codes.count(253))
        if end:
            break
    if at > len(content) or values % max(rows, 1):
        raise ValueError(f"it is cut short, and ends inside row {rows + 1:,}")


def _decoded(stored: bytes, encoding: str) -> str:
    """The text, with a lone surrogate for each byte that is not valid."""
    try:
        return stored.decode(encoding)
    except UnicodeError:
        return stored.decode(encoding, "replace").replace("\ufffd", "\udcff")


@cache
def _r_strings() -> dict[str, Any]:
    return runpy.run_path(os.path.join(os.path.dirname(__file__), "foreign_r.py"))


def read_r(content: bytes, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    """From rdata's parsed objects. Its converter drops labels, and gives up on a frame for one column."""
    strings = _r_strings()
    parsed = strings["parse"](content)
    default = encoding or parsed.extra.encoding or "utf-8"

    def text(item: Any) -> Any:
        if item.info.type.name != "CHAR":
            raise TypeError("Must receive a CHAR object")
        return strings["text"](item.value, item.info.gp, default)

    def entries(pairs: Any) -> dict[str, Any]:
        """The items of an R pairlist, not yet converted."""
        found = {}
        while pairs is not None and pairs.info.type.name == "LIST":
            name = text((pairs.tag.referenced_object or pairs.tag).value)
            found[name], pairs = pairs.value
        return found

    def vector(item: Any) -> Any:
        """A list of texts, an array of numbers, or None for anything else."""
        if item.info.type.name == "STR":
            stored = isinstance(item.value, bytes)
            return strings["texts"](item.value, default) if stored else list(map(text, item.value))
        return item.value if item.info.type.name in ("LGL", "INT", "REAL", "CPLX") else None

    def attribute(item: Any, name: str) -> list[Any]:
        values = vector(own[name]) if name in (own := entries(item.attributes)) else None
        return values.tolist() if isinstance(values, np.ndarray) else values or []

    def floats(values: Any) -> np.ndarray:
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)

    def convert(item: Any, values: Any) -> dict[str, Any]:
        classes = attribute(item, "class")
        if "factor" in classes:
            levels, codes = attribute(item, "levels"), floats(values)
            if not (np.isnan(codes) | np.isin(codes, np.arange(len(levels)) + 1)).all():
                raise ValueError("a code has no level")
            order = [level for level in levels if level is not None]
            return {
                "values": np.nan_to_num(codes).astype(np.int32),
                "levels": [None, *levels],
                "order": order,
            }
        if shape := attribute(item, "dim"):
            values = np.reshape(values, shape, order="F")
        if "integer64" in classes:
            return {"values": np.ma.masked_equal(np.asarray(values, np.float64).view(np.int64), -(2**63))}
        if time := next((own for own in classes if own in ("Date", "POSIXct")), None):
            return {"values": floats(values), "format": time}
        if "difftime" in classes:  # hms is a difftime too
            return {"values": values, "unit": _R_UNITS.get("".join(attribute(item, "units")), "")}
        if "haven_labelled" not in classes:
            return {"values": values}
        names = attribute(named, "names") if (named := entries(item.attributes).get("labels")) else []
        labels = dict(zip(attribute(item, "labels"), names, strict=False))
        absent = attribute(item, "na_values")
        if item.info.type.name == "STR":
            return {"values": [None if own in absent else own for own in values], "labels": labels}
        values, (low, high) = floats(values), attribute(item, "na_range") or (np.inf, -np.inf)
        unknown = np.isin(values, absent) | ((values >= low) & (values <= high))
        return {"values": np.where(unknown, np.nan, values), "labels": labels}

    def column(name: str, item: Any) -> dict[str, Any]:
        found: dict[str, Any] = {"name": name, "values": None}
        with suppress(Exception):  # what cannot be converted is refused when it is used
            plain = item.info.type.name == "STR" and not {"class", "dim"} & entries(item.attributes).keys()
            if plain and isinstance(item.value, bytes):
                found |= {"values": item.value, "encoding": default}
            elif (values := vector(item)) is not None:
                found |= convert(item, values)
            if len(label := attribute(item, "label")) == 1 and isinstance(label[0], str):
                found["title"] = label[0]
        return found

    # Only the chosen frame is converted, column by column, so that nothing else can be in the way.
    top = parsed.object
    objects = entries(top) or {"data": top}
    if top.info.type.name == "VEC" and "data.frame" not in attribute(top, "class"):
        objects = dict(zip(map(str, attribute(top, "names")), top.value, strict=False))
    frames = {name: item for name, item in objects.items() if "data.frame" in attribute(item, "class")}
    name = choose(list(frames), sheet)
    if name is None:
        return {"choices": list(frames)}
    names = map(str, attribute(frames[name], "names"))
    columns = [column(own, item) for own, item in zip(names, frames[name].value, strict=True)]
    return {"columns": columns} if top is frames[name] else {"columns": columns, "sheet": name}


def _limit_memory(size: int) -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        current, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if current == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY + _MEMORY_PER_BYTE * size, hard))


def answer(content: bytes, format: str, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    _limit_memory(len(content))
    try:
        if format == "excel":
            return read_workbook(content, sheet)
        if format == "r":
            return read_r(content, sheet, encoding)
        return read_statistical(content, format, encoding)
    except Exception as error:
        return {"error": str(error) or type(error).__name__}


def main() -> None:
    with os.fdopen(os.dup(1), "wb") as out:
        os.dup2(2, 1)  # what a library prints must not mix with the answer
        pickle.dump(answer(*pickle.load(sys.stdin.buffer)), out)


if __name__ == "__main__":
    main()
