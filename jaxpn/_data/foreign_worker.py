"""Runs the Excel, Stata, SPSS, SAS and R readers in a process of their own.

A damaged file can crash their native code. This script imports nothing from jaxpn: it takes a pickled
request on standard input and writes plain data back.
"""

import io
import os
import pickle
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

_MAX_MEMORY = 2**33  # with _MEMORY_PER_BYTE: a damaged length must not fill the machine
_MEMORY_PER_BYTE = 200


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

    names = book.sheet_names
    if sheet is None and len(names) > 1:
        names = [name for name in names if load(name, "string").width]
    name = choose(names, sheet)
    if name is None:
        return {"choices": names}
    # As text, numbers are rounded. Read as booleans, only the cells that are not text have a value.
    texts, numbers, typed = (load(name, dtype).to_polars() for dtype in ("string", "float", "boolean"))
    columns = []
    for cells, values, flags in zip(texts, numbers, typed, strict=True):
        triples = zip(cells.to_list(), values.to_list(), flags.to_list(), strict=True)
        columns.append([t or "" if flag is None or t in ("true", "false") else v for t, v, flag in triples])
    return {"sheet": name, "grid": columns}


def read_statistical(content: bytes, format: str, encoding: str | None) -> dict[str, Any]:
    import pyreadstat

    readers: dict[str, Any] = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_sas7bdat,
        "xpt": pyreadstat.read_xport,
    }
    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("it holds several data sets, and only one to a file can be read")
    if format == "xpt" and len(content) % 80:
        raise ValueError("it is cut short")
    data, about = readers[format](io.BytesIO(content), output_format="dict", encoding=encoding)
    columns = []
    for name, values in data.items():
        labels = about.variable_value_labels.get(name, {})
        if {type(value) for value in values} <= {int, float, type(None)}:
            single = about.readstat_variable_types.get(name) == "float"
            values = np.array(values, np.float32 if single else np.float64)
        columns.append({"name": name, "values": values, "labels": labels})
    return {"columns": columns}


class _Frame(dict):
    """An R data frame."""


class _NamedTexts(np.ndarray):
    """An R character vector with names, such as the codes of value labels."""

    names: list[str]


def read_r(content: bytes, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    import rdata

    class Converter(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            value: Any = super()._convert_next(data)
            if type(value) is np.ndarray and value.dtype.kind in "OU" and getattr(data, "attributes", None):
                attributes = super()._convert_next(data.attributes)
                if "names" in attributes:  # rdata keeps the names of numbers only
                    named = value.view(_NamedTexts)
                    named.names = attributes["names"].tolist()
                    return named
            return value

    def floats(values: Any) -> np.ndarray:
        return np.ma.filled(np.ma.asarray(getattr(values, "values", values), np.float64), np.nan)

    def frame(columns: Any, attributes: Mapping[str, Any]) -> _Frame:
        if len(columns) != len(attributes["names"]):
            raise ValueError("its columns do not all have names of their own")
        return _Frame(columns)

    def factor(codes: Any, attributes: Mapping[str, Any]) -> dict[str, Any]:
        levels = dict(enumerate(attributes["levels"].tolist(), 1))
        values = [None if code != code else levels[code] for code in floats(codes).tolist()]
        return {"values": values, "category": True}

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        codes: Any = attributes.get("labels")
        labels = {}
        if hasattr(codes, "coords"):
            labels = dict(zip(codes.values.tolist(), codes[codes.dims[0]].values.tolist(), strict=True))
        elif isinstance(codes, _NamedTexts):
            labels = dict(zip(codes.tolist(), codes.names, strict=True))
        if np.asarray(values).dtype.kind in "OUT":
            absent = np.asarray(attributes.get("na_values", [])).tolist()
            texts = [None if text in absent else text for text in np.asarray(values).tolist()]
            return {"values": texts, "labels": labels}
        values = floats(values)
        low, high = attributes.get("na_range", (np.inf, -np.inf))
        unknown = np.isin(values, attributes.get("na_values", [])) | ((values >= low) & (values <= high))
        return {"values": np.where(unknown, np.nan, values), "labels": labels}

    def integer64(values: Any, _: Any) -> Any:
        return np.ma.masked_equal(np.asarray(values, np.float64).view(np.int64), -(2**63))

    constructors = {
        "data.frame": frame,
        "factor": factor,
        "haven_labelled": labelled,
        "integer64": integer64,
        "Date": lambda days, _: {"values": floats(days), "date": True},
        "POSIXct": lambda seconds, _: {"values": floats(seconds) / 86_400, "date": True},
        "POSIXlt": lambda *_: {"values": None},
    }
    parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    top = Converter(
        constructor_dict=constructors,  # type: ignore[arg-type]
        default_encoding=encoding or parsed.extra.encoding or "utf-8",
    ).convert(parsed)
    objects = top if isinstance(top, dict) and not isinstance(top, _Frame) else {"data": top}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    name = choose(list(frames), sheet)
    if name is None:
        return {"choices": list(frames)}
    columns = []
    for own, values in frames[name].items():
        if isinstance(values, _NamedTexts):
            values = values.tolist()
        column = values if type(values) is dict else {"values": getattr(values, "values", values)}
        usable = isinstance(column.get("values"), np.ndarray | list)
        columns.append({**column, "name": str(own)} if usable else {"name": str(own), "values": None})
    return {"columns": columns} if top is frames[name] else {"columns": columns, "sheet": name}


def _limit_memory(size: int) -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        limit, (current, hard) = (
            _MAX_MEMORY + _MEMORY_PER_BYTE * size,
            resource.getrlimit(resource.RLIMIT_DATA),
        )
        if current == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))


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
