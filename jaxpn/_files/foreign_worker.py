"""A script that runs the Excel, Stata, SPSS, SAS and R readers in a process of their own.

A damaged file can crash their native code. The script must start quickly, so it imports nothing from jaxpn.
It takes the pickled arguments of `answer` on standard input, and returns a pickled dictionary with one of:

- "error", the reason why the file cannot be read;
- "choices", the names of the sheets or data frames, if the request singles out none;
- "grid", the cells of each column of a sheet, by the column's index;
- "columns", a dictionary for each column, with its "name" and "values". It may also have a "title", value
  "labels", a display "format", a "unit" of time, a factor's "levels" and "order", or an "encoding".

The last two may come with the "sheet" that was chosen, and with "notes" for the user.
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

# A damaged length must not fill the machine, so memory is limited to a base and a multiple of the file.
_BASE_MEMORY_BYTES = 2**33
_MEMORY_PER_FILE_BYTE = 200

_PYREADSTAT_READERS = {"stata": "read_dta", "spss": "read_sav", "sas": "read_sas7bdat", "xpt": "read_xport"}
_STATA_END_BYTES = 4096  # the closing tag is sought in so many last bytes, since padding may follow it
_STATA_WITH_UTF8 = rb"<.{27}1(18|19|2)"  # formats from 118 on, which Stata 14 introduced
_XPT_RECORD_BYTES = 80

# The layout of an SPSS file.
_SPSS_COMPRESSION_FIELD = slice(72, 76)
_SPSS_ROW_COUNT_FIELD = slice(80, 84)  # it holds -1 if the number is not stated
_SPSS_END_OF_HEADER = rb"\xe7\x03\0{6}|\0\0\x03\xe7\0{4}"  # record 999, in either byte order
_SPSS_VALUE_BYTES = 8
# Compressed data comes in blocks of 8 codes. Any code but these three is itself a value.
_SPSS_PADDING, _SPSS_END, _SPSS_VALUE_FOLLOWS = b"\x00", b"\xfc", b"\xfd"

_R_UNITS = {"secs": "second", "mins": "minute", "hours": "hour", "days": "day", "weeks": "week"}
_R_MISSING_INTEGER64 = -(2**63)


def answer(content: bytes, format: str, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    """Return the answer for one file, as the module's docstring describes it."""
    _limit_memory(len(content))
    try:
        if format == "excel":
            return read_workbook(content, sheet)
        if format == "r":
            return read_r(content, sheet, encoding)
        return read_statistical(content, format, encoding)
    except Exception as error:
        return {"error": str(error) or type(error).__name__}


def choose(names: list[str], sheet: str | int | None) -> str | None:
    """Return the name that the user means by `sheet`, or None.

    An exact name comes first, then one that differs only in case and spacing, and then a number from 1.
    """
    if sheet is None:
        return names[0] if len(names) == 1 else None
    if isinstance(sheet, str):
        if sheet in names:
            return sheet
        similar_names = [name for name in names if name.casefold().split() == sheet.casefold().split()]
        if len(similar_names) == 1:
            return similar_names[0]
    name_by_number = {str(number): name for number, name in enumerate(names, 1)}
    return name_by_number.get(str(sheet))


def read_workbook(content: bytes, sheet: str | int | None) -> dict[str, Any]:
    """Return the grid of the chosen sheet. If none is named, it is the only visible one that has cells."""
    import fastexcel

    workbook = fastexcel.read_excel(content)

    def load(name: str, dtype: Any) -> Any:
        return workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)

    names = workbook.sheet_names
    notes = []
    if sheet is None and len(names) > 1:
        all_sheets = (load(name, "string") for name in names)
        filled_sheets = [loaded for loaded in all_sheets if loaded.width]
        names = [loaded.name for loaded in filled_sheets]
        visible = [loaded.name for loaded in filled_sheets if loaded.visible == "visible"]
        if len(visible) == 1:
            notes = [f"The hidden sheet {name!r} was passed over." for name in names if name not in visible]
            names = visible
    name = choose(names, sheet)
    if name is None:
        return {"choices": names}

    # As text, numbers are rounded. Read as booleans, only the cells that are not text have a value.
    as_text, as_floats, as_booleans = (load(name, dtype) for dtype in ("string", "float", "boolean"))
    columns = zip(
        as_text.selected_columns,
        as_text.to_polars(),
        as_floats.to_polars(),
        as_booleans.to_polars(),
        strict=True,
    )
    grid = {}
    for description, texts, numbers, booleans in columns:
        grid[description.absolute_index] = _sheet_cells(texts, numbers, booleans)
    return {"sheet": name, "grid": grid, "notes": notes}


def _sheet_cells(texts: Any, numbers: Any, booleans: Any) -> list[str | float]:
    """Return a column's texts and exact numbers, from the polars series of its three readings."""
    texts = texts.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")  # a date at midnight is only a date
    cells = []
    for text, number, boolean in zip(texts.to_list(), numbers.to_list(), booleans.to_list(), strict=True):
        if boolean is None:
            cells.append(text or "")
        elif text in ("true", "false"):
            cells.append(text.upper())
        else:
            cells.append(number)
    return cells


def read_statistical(content: bytes, format: str, encoding: str | None) -> dict[str, Any]:
    """Return the columns of a Stata, SPSS or SAS file. Raise a ValueError if it is cut short."""
    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("it holds several data sets, and only one to a file can be read")
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-_STATA_END_BYTES:]:
        raise ValueError("it is cut short")
    data, metadata, true_encoding = _read_with_pyreadstat(content, format, encoding)

    def recoded(value: Any) -> Any:
        if true_encoding and isinstance(value, str):
            return _decode_with_surrogates(value.encode("latin-1"), true_encoding)
        return value

    columns = []
    for name, values in data.items():
        if {type(value) for value in values} <= {int, float, type(None)}:
            is_single_precision = metadata.readstat_variable_types.get(name) == "float"
            values = np.array(values, np.float32 if is_single_precision else np.float64)
        elif true_encoding:
            values = list(map(recoded, values))
        labels = metadata.variable_value_labels.get(name, {})
        columns.append(
            {
                "name": recoded(name) or "",
                "values": values,
                "labels": {recoded(code): recoded(label) for code, label in labels.items()},
                "title": recoded(metadata.column_names_to_labels.get(name)),
                "format": metadata.original_variable_types.get(name),
            }
        )

    if columns:
        n_rows = len(columns[0]["values"])
        if format == "xpt":
            _check_transport_end(content, n_rows, sum(metadata.variable_storage_width.values()))
        if content.startswith(b"$FL2") and content[_SPSS_ROW_COUNT_FIELD] == b"\xff" * 4:
            _check_spss_end(content, n_rows)
    # In a file from before Stata 13, the value labels come last, and nothing marks their end.
    if format == "stata" and not content.startswith(b"<"):
        for name, label_set in metadata.variable_to_label.items():
            if label_set not in metadata.value_labels:
                note = f"The value labels of {recoded(name)!r} are not in the file, which may be cut short."
                return {"columns": columns, "notes": [note]}
    return {"columns": columns}


def _read_with_pyreadstat(content: bytes, format: str, encoding: str | None) -> tuple[Any, Any, str | None]:
    """Return the values by column, the metadata, and None if the texts are decoded.

    If some text is not valid, all are read as Latin-1, which lets every byte through, and the third item is
    their true encoding. Decoding them singly then lets a bad byte spoil only its own column.
    """
    import pyreadstat

    def read(**options: Any) -> Any:
        reader = getattr(pyreadstat, _PYREADSTAT_READERS[format])
        return reader(io.BytesIO(content), output_format="dict", disable_datetime_conversion=True, **options)

    try:
        data, metadata = read(encoding=encoding)
        return data, metadata, None
    except (UnicodeError, pyreadstat.ReadstatError):
        data, metadata = read(encoding="ISO-8859-1")
    if not encoding and format == "stata" and not re.match(_STATA_WITH_UTF8, content):
        encoding = "cp1252"
    if not encoding:
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            encoding = read(metadataonly=True)[1].file_encoding
    return data, metadata, encoding or "utf-8"


def _decode_with_surrogates(stored: bytes, encoding: str) -> str:
    """Return the text, with a lone surrogate for each byte that is not valid."""
    try:
        return stored.decode(encoding)
    except UnicodeError:
        return stored.decode(encoding, "replace").replace("\ufffd", "\udcff")


def _check_transport_end(content: bytes, n_rows: int, row_bytes: int) -> None:
    """Raise a ValueError if a SAS transport file, of which `n_rows` rows were read, is cut short.

    Its rows are followed by blanks up to a multiple of 80 bytes. Version 8 also states their number.
    """
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8|  )   HEADER RECORD!{7}(.{15}).{17}", content, re.S)
    if header is None or len(content) % _XPT_RECORD_BYTES:
        raise ValueError("it is cut short")
    version, stated_rows = header.groups()
    after_rows = content[header.end() + n_rows * row_bytes :]
    n_whole_rows = (
        n_rows + len(after_rows) // row_bytes
    )  # blank last rows look like padding, and are not read
    if after_rows.strip(b" ") or len(after_rows) % row_bytes >= _XPT_RECORD_BYTES:
        raise ValueError(f"it is cut short, and ends inside row {n_whole_rows + 1:,}")
    if version == b"V8" and stated_rows.strip().isdigit() and int(stated_rows) > n_whole_rows:
        raise ValueError(f"it is cut short, after {n_rows:,} of its {int(stated_rows):,} rows")


def _check_spss_end(content: bytes, n_rows: int) -> None:
    """Raise a ValueError if an SPSS file that states no number of rows is cut short.

    It must still hold equally many whole values for each of the `n_rows` rows that were read.
    """
    end_of_header = re.search(_SPSS_END_OF_HEADER, content)
    data_start = end_of_header.end() if end_of_header else len(content)
    if any(content[_SPSS_COMPRESSION_FIELD]):
        n_values, data_end = _count_compressed_values(content, data_start)
        ends_inside_value = data_end > len(content)
    else:
        n_values, n_spare_bytes = divmod(len(content) - data_start, _SPSS_VALUE_BYTES)
        ends_inside_value = n_spare_bytes > 0
    if ends_inside_value or n_values % max(n_rows, 1):
        raise ValueError(f"it is cut short, and ends inside row {n_rows + 1:,}")


def _count_compressed_values(content: bytes, offset: int) -> tuple[int, int]:
    """Return the number of values in SPSS's compressed data from `offset` on, and where they should end."""
    n_values = 0
    while offset < len(content):
        codes, end_code, _ = content[offset : offset + _SPSS_VALUE_BYTES].partition(_SPSS_END)
        n_values += len(codes) - codes.count(_SPSS_PADDING)
        offset += _SPSS_VALUE_BYTES * (1 + codes.count(_SPSS_VALUE_FOLLOWS))
        if end_code:
            break
    return n_values, offset


def read_r(content: bytes, sheet: str | int | None, encoding: str | None) -> dict[str, Any]:
    """Return the columns of the chosen data frame in an rds or RData file.

    Only that frame is converted, column by column, so that no other object can be in the way.
    """
    parsed = _foreign_r()["parse"](content)
    converter = _RConverter(encoding or parsed.extra.encoding or "utf-8")
    frames = converter.data_frames(parsed.object)
    name = choose(list(frames), sheet)
    if name is None:
        return {"choices": list(frames)}
    frame = frames[name]
    named_vectors = zip(map(str, converter.attribute(frame, "names")), frame.value, strict=True)
    columns = [converter.column(column_name, vector) for column_name, vector in named_vectors]
    if frame is parsed.object:
        return {"columns": columns}
    return {"columns": columns, "sheet": name}


@cache
def _foreign_r() -> dict[str, Any]:
    """Return the names that foreign_r.py defines. It is run by its path, so that jaxpn is not imported."""
    return runpy.run_path(os.path.join(os.path.dirname(__file__), "foreign_r.py"))


class _RConverter:
    """A converter from rdata's parsed objects to lists and arrays. `encoding` is that of unmarked strings.

    rdata's converter is not used, since it drops labels, and gives up on a whole frame for one column.
    """

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding

    def data_frames(self, top: Any) -> dict[str, Any]:
        """Return the data frames by name, from a workspace, a named list or a single object."""
        objects = self._pairlist(top) or {"data": top}
        if top.info.type.name == "VEC" and not self._is_data_frame(top):
            objects = dict(zip(map(str, self.attribute(top, "names")), top.value, strict=False))
        return {name: item for name, item in objects.items() if self._is_data_frame(item)}

    def attribute(self, item: Any, name: str) -> list[Any]:
        """Return the values of an object's attribute, or nothing if it is absent or is no simple vector."""
        attributes = self._pairlist(item.attributes)
        values = self._vector(attributes[name]) if name in attributes else None
        return values.tolist() if isinstance(values, np.ndarray) else values or []

    def column(self, name: str, item: Any) -> dict[str, Any]:
        """Return one column of the answer. Its values are None if it cannot be converted."""
        column: dict[str, Any] = {"name": name, "values": None}
        with suppress(Exception):  # what cannot be converted is refused when it is used
            is_text = item.info.type.name == "STR"
            is_bare_text = is_text and not {"class", "dim"} & self._pairlist(item.attributes).keys()
            if is_bare_text and isinstance(item.value, bytes):
                column |= {"values": item.value, "encoding": self._encoding}  # it is decoded only if used
            elif (values := self._vector(item)) is not None:
                column |= self._by_class(item, values)
            label = self.attribute(item, "label")
            if len(label) == 1 and isinstance(label[0], str):
                column["title"] = label[0]
        return column

    def _is_data_frame(self, item: Any) -> bool:
        return "data.frame" in self.attribute(item, "class")

    def _string(self, item: Any) -> Any:
        """Return one of R's strings, or None for NA."""
        if item.info.type.name != "CHAR":
            raise TypeError("Must receive a CHAR object")
        return _foreign_r()["decode_string"](item.value, item.info.gp, self._encoding)

    def _pairlist(self, node: Any) -> dict[str, Any]:
        """Return the unconverted items of a pairlist by name, or nothing for any other object."""
        items = {}
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            name = self._string(symbol.value)
            item, node = node.value  # each node holds an item and the next node
            items[name] = item
        return items

    def _vector(self, item: Any) -> Any:
        """Return a list of texts, an array of numbers, or None for any other object."""
        if item.info.type.name != "STR":
            return item.value if item.info.type.name in ("LGL", "INT", "REAL", "CPLX") else None
        if isinstance(item.value, bytes):
            return _foreign_r()["decode_vector"](item.value, self._encoding)
        return [self._string(string) for string in item.value]

    def _by_class(self, item: Any, values: Any) -> dict[str, Any]:
        """Return a vector's values, and what its R class says of them, as entries of a column."""
        classes = self.attribute(item, "class")
        if "factor" in classes:
            return self._factor(item, values)
        if shape := self.attribute(item, "dim"):
            values = np.reshape(values, shape, order="F")
        if "integer64" in classes:  # the package bit64 keeps integers in the bits of floats
            integers = np.asarray(values, np.float64).view(np.int64)
            return {"values": np.ma.masked_equal(integers, _R_MISSING_INTEGER64)}
        for class_name in classes:
            if class_name in ("Date", "POSIXct"):
                return {"values": _floats_with_nan(values), "format": class_name}
        if "difftime" in classes:  # hms is a difftime too
            r_unit = "".join(self.attribute(item, "units"))
            return {"values": values, "unit": _R_UNITS.get(r_unit, "")}
        if "haven_labelled" in classes:
            return self._labelled(item, values)
        return {"values": values}

    def _factor(self, item: Any, values: Any) -> dict[str, Any]:
        """Return a factor's codes, which count from 1 with 0 for NA, and the levels that they index."""
        levels = self.attribute(item, "levels")
        codes = _floats_with_nan(values)
        if not (np.isnan(codes) | np.isin(codes, np.arange(len(levels)) + 1)).all():
            raise ValueError("a code has no level")
        return {
            "values": np.nan_to_num(codes).astype(np.int32),
            "levels": [None, *levels],
            "order": [level for level in levels if level is not None],
        }

    def _labelled(self, item: Any, values: Any) -> dict[str, Any]:
        """Return a vector from the package haven with its value labels, and its missing codes taken out."""
        labelled_codes = self._pairlist(item.attributes).get("labels")
        label_texts = self.attribute(labelled_codes, "names") if labelled_codes else []
        labels = dict(zip(self.attribute(item, "labels"), label_texts, strict=False))
        missing_codes = self.attribute(item, "na_values")
        if item.info.type.name == "STR":
            return {"values": [None if text in missing_codes else text for text in values], "labels": labels}
        numbers = _floats_with_nan(values)
        low, high = self.attribute(item, "na_range") or (np.inf, -np.inf)  # by default, an empty range
        is_missing = np.isin(numbers, missing_codes) | ((numbers >= low) & (numbers <= high))
        return {"values": np.where(is_missing, np.nan, numbers), "labels": labels}


def _floats_with_nan(values: Any) -> np.ndarray:
    """Return the values as floats, with NaN where they are masked."""
    return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)


def _limit_memory(file_size: int) -> None:
    """On Linux, forbid core dumps, and limit this process's memory unless it has a limit already."""
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_DATA)
        if soft_limit == resource.RLIM_INFINITY:
            limit = _BASE_MEMORY_BYTES + _MEMORY_PER_FILE_BYTE * file_size
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard_limit))


def main() -> None:
    """Answer the request on standard input."""
    with os.fdopen(os.dup(1), "wb") as answer_pipe:
        os.dup2(2, 1)  # what a library prints must not mix with the answer
        content, format, sheet, encoding = pickle.load(sys.stdin.buffer)
        pickle.dump(answer(content, format, sheet, encoding), answer_pipe)


if __name__ == "__main__":
    main()
