"""Columns from pandas, polars and Arrow frames and from mappings of arrays."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.native import damage_reported, quietly
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, factorize, text_column, without_missing_codes
from jaxpn._table.column import EXACT_FLOATS, Column, Unreadable, number_column
from jaxpn._table.dates import days_since_epoch
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

ONE_VALUE = "Each cell must hold one number, date or text."


def from_frame(data: Any) -> Table:
    """A table over the user's frame or mapping, which is neither copied nor changed."""
    if _is(data, "polars", "LazyFrame"):
        # All columns at once: a query need not give its rows in the same order twice.
        data = _collect(data)
    if _is(data, "pandas", "DataFrame"):
        n, columns = len(data), list(data.items())
    elif _is(data, "polars", "DataFrame"):
        n, columns = data.height, [(series.name, series) for series in data]
    elif _is(data, "pyarrow", "Table") or _is(data, "pyarrow", "RecordBatch"):
        n, columns = data.num_rows, list(zip(data.column_names, data.columns, strict=True))
    elif isinstance(data, Mapping):
        n, columns = _common_length(data), list(data.items())
    elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        n, columns = len(data), [(name, data[name]) for name in data.dtype.names]
    elif hasattr(data, "__arrow_c_stream__") and not hasattr(data, "dtype"):
        import polars as pl

        with damage_reported("The data", "Arrow"):
            return from_frame(pl.DataFrame(data))
    else:
        raise InputError(
            "The data must be a pandas, polars or Arrow table, a mapping from column names to arrays, "
            f"or the path of a file, not a {type(data).__name__}."
        )
    conventions = Conventions()
    loaders = [(str(name), partial(to_column, str(name), values, conventions)) for name, values in columns]
    return Table(loaders, Places(range(1, n + 1)), notes=conventions.notes)


def to_column(name: str, values: Any, conventions: Conventions, ask: Ask) -> Column:
    """A column from any kind of array, series or list."""
    values, conventions = ask.pick(values), conventions.asked(ask)
    convert: Callable[[str, Any, Conventions], Column] = _from_array
    if _is(values, "polars", "Series"):
        convert = _from_polars
    elif _is(values, "pyarrow", "Array") or _is(values, "pyarrow", "ChunkedArray"):
        convert = _from_arrow
    elif _is(values, "pandas", "Series"):
        convert = _from_pandas
    elif _is(values, "pandas", "Index") or _is(values, "pandas.api.extensions", "ExtensionArray"):
        convert, values = _from_pandas, sys.modules["pandas"].Series(values)
    elif isinstance(values, list | tuple):
        convert = _from_objects
    return without_missing_codes(convert(name, values, conventions), conventions)


def _is(value: Any, module: str, name: str) -> bool:
    # A library that is not imported yet cannot have made the value.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _collect(query: Any) -> Any:
    try:
        return query.collect()
    except (sys.modules["polars"].exceptions.PolarsError, OSError) as error:
        raise InputError(f"The polars query could not be run: {error}") from error


def _common_length(data: Mapping[Any, Any]) -> int:
    lengths = {}
    for name, values in data.items():
        sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
        if not sized or isinstance(values, str | bytes | Mapping | set | frozenset):
            raise InputError(f"Column {quote(name)} must be an array or a list with one value for each row.")
        lengths[name] = len(values)
    first, n = next(iter(lengths.items()), (None, 0))
    for name, length in lengths.items():
        if length != n:
            raise InputError(
                f"Column {quote(name)} has {length:,} rows but {quote(first)} has {n:,}. "
                "Give every column the same length."
            )
    indexes = [values.index for values in data.values() if _is(values, "pandas", "Series")]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise InputError(
            "The pandas series have different indexes, so their rows may not belong together. "
            "Align them with pandas.DataFrame(data), or pass arrays."
        )
    return n


def _from_array(name: str, values: Any, conventions: Conventions) -> Column:
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise Unreadable(f"has shape {array.shape}", "Pass each of its columns under a name of its own.")
    masked = np.ma.getmaskarray(values).ravel() if _is(values, "numpy.ma", "MaskedArray") else None
    kind = array.dtype.kind
    if array.dtype.name.startswith(("bfloat", "float8")):
        return number_column(array.astype(np.float32), masked)
    if kind in "biuf":
        return number_column(array.astype(np.float64) if array.itemsize > 8 else array, masked)
    if kind in "Mm":
        if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            array = array.astype(f"{kind}8[s]")
        days = (array - np.datetime64(0, "D") if kind == "M" else array) / np.timedelta64(1, "D")
        return replace(number_column(days, masked), kind="date" if kind == "M" else "number")
    if kind not in "OUST":
        raise Unreadable(f"has the type {array.dtype}", ONE_VALUE)
    cells = array if masked is None else np.where(masked, None, array.astype(object))  # type: ignore[call-overload]
    return _from_objects(name, cells.tolist(), conventions)


def _from_objects(name: str, values: Any, conventions: Conventions) -> Column:
    types = set(map(type, values)) - {type(None)}
    if types <= {str}:
        return text_column(name, *factorize(values), conventions)
    if types in ({float}, {bool}):
        return replace(number_column(np.array(values, np.float64)), boolean=types == {bool})
    values = [_simple(value, row) for row, value in enumerate(values)]
    types = set(map(type, values)) - {type(None)}
    if all(issubclass(own, date) for own in types) and types:
        return Column("date", np.array([np.nan if v is None else days_since_epoch(v) for v in values]))
    numeric = types <= {bool, int, float}
    if numeric and all(abs(value) <= EXACT_FLOATS for value in values if type(value) is int):
        return replace(number_column(np.array(values, np.float64)), boolean=types == {bool})
    texts = (None if v is None else str(int(v) if numeric and type(v) is bool else v) for v in values)
    return text_column(name, *factorize(texts), conventions)


def _simple(value: Any, row: int) -> Any:
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, float | Decimal):
        whole = isinstance(value, Decimal) and value.is_finite() and value == int(value)
        return int(value) if whole else None if value != value else float(value)
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    if isinstance(value, time):
        return (value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6) / 86_400
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or isinstance(value, str | int | date):
        return value
    if type(value).__name__ in ("UUID", "Interval", "Period"):
        return str(value)
    raise Unreadable(f"has a {type(value).__name__}", ONE_VALUE, row)


def _from_pandas(name: str, series: Any, conventions: Conventions) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _from_array(name, series.to_numpy(), conventions)
    if dtype.name == "category" or dtype.name.startswith(("str", "large_string", "dictionary")):
        codes, distinct = series.factorize()
        cells = distinct.tolist()
        if all(isinstance(cell, str) for cell in cells):
            column = text_column(name, codes.astype(np.int32), cells, conventions)
        else:
            column = _from_objects(name, [*cells, None] if (codes < 0).any() else cells, conventions)[codes]
        order = tuple(map(str, dtype.categories)) if dtype.name == "category" else ()
        return replace(column, category=dtype.name.startswith(("category", "dictionary")), order=order)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return number_column(filled, series.isna().to_numpy())
    if getattr(dtype, "tz", None) is not None:
        return _from_array(name, series.dt.tz_convert(None).to_numpy(), conventions)
    return _from_objects(name, series.tolist(), conventions)


def _from_arrow(name: str, array: Any, conventions: Conventions) -> Column:
    import polars as pl

    try:
        with quietly:
            series = pl.Series(array)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise Unreadable(f"has the type {array.type}", ONE_VALUE) from None
    column = _from_polars(name, series, conventions)
    chunks = getattr(array, "chunks", [array]) if getattr(array.type, "ordered", False) else ()
    order = tuple(dict.fromkeys(str(level) for chunk in chunks for level in chunk.dictionary.to_pylist()))
    return replace(column, category=str(array.type).startswith("dictionary"), order=order)


def _from_polars(name: str, series: Any, conventions: Conventions) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        series = series.cast(pl.String)
        cells = series.drop_nulls().unique(maintain_order=True)
        codes = series.cast(pl.Enum(cells)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        column = text_column(name, codes, cells.to_list(), conventions)
        return replace(
            column, category=dtype != pl.String, order=tuple(dtype.categories) if dtype == pl.Enum else ()
        )
    if dtype.is_float():
        return number_column(series.to_numpy())
    if dtype.is_decimal() and dtype.scale:
        return number_column(series.cast(pl.Float64).to_numpy())
    if dtype == pl.Boolean or (dtype.is_integer() and dtype not in (pl.Int128, pl.UInt128)):
        if not series.null_count():
            return number_column(series.to_numpy())
        return number_column(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype in (pl.Date, pl.Datetime, pl.Duration):
        return _from_array(name, series.to_numpy(), conventions)
    if dtype.is_nested():
        raise Unreadable(f"has the type {dtype}", ONE_VALUE)
    return _from_objects(name, series.to_list(), conventions)
