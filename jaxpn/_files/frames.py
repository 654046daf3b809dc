"""Columns from pandas, polars and Arrow frames and from mappings of arrays."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, time, timedelta
from decimal import Decimal
from types import ModuleType
from typing import Any, NamedTuple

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
_DURATIONS = (timedelta, np.timedelta64, time)  # a time of day is the time since midnight


class Numbered(NamedTuple):
    """A polars series of text or categories, as indices into its texts. -1 is missing."""

    codes: np.ndarray
    texts: Any  # a series, in the order in which they first occur

    @classmethod
    def of(cls, series: Any) -> "Numbered":
        import polars as pl

        series = series.cast(pl.String)
        texts = series.drop_nulls().unique(maintain_order=True)
        return cls(series.cast(pl.Enum(texts)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy(), texts)

    def column(self, name: str, dtype: Any, conventions: Conventions, ask: Ask) -> Column:
        """What `to_column` gives for the series, which had this type."""
        import polars as pl

        codes, texts, conventions = ask.pick(self.codes), self.texts, conventions.asked(ask)
        if ask.rows is not None:
            used = pl.Series(codes).unique(maintain_order=True).to_numpy()
            used, index = used[used >= 0], np.full(len(texts) + 1, -1, np.int32)
            index[used] = np.arange(len(used))
            codes, texts = index[codes], texts.gather(used)
        # One row of each text is interpreted, and last a missing one, which code -1 picks.
        each = np.arange(len(texts) + (codes.min(initial=0) < 0), dtype=np.int32)
        each[len(texts) :] = -1
        try:
            short = without_missing_codes(text_column(name, each, texts.to_list(), conventions), conventions)
        except Unreadable as error:
            raise Unreadable(error.problem, error.remedy, int(np.argmax(codes == error.row))) from None
        same = short.kind == "text" and np.array_equal(short.data, each)
        column = replace(short, data=codes) if same else short[codes]
        order = tuple(dtype.categories) if dtype == pl.Enum else ()
        return replace(column, category=dtype != pl.String, order=order)


def is_plain(series: Any) -> bool:
    """Whether a polars series is an array of NumPy's in all but name."""
    import polars as pl

    whole = series.dtype.is_integer() and series.dtype not in (pl.Int128, pl.UInt128)
    return (whole or series.dtype in (pl.Boolean, pl.Float32, pl.Float64)) and not series.null_count()


def from_frame(data: Any) -> Table:
    """A table over the user's frame or mapping, which is neither copied nor changed."""
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = {name: data[name] for name in data.dtype.names}
    n, pairs = (_common_length(data), data.items()) if isinstance(data, Mapping) else _of_frame(data)
    columns, conventions = [(str(name), values) for name, values in pairs], Conventions()

    def load(position: int, ask: Ask) -> Column:
        return to_column(*columns[position], conventions, ask)

    return Table([name for name, _ in columns], load, Places(range(1, n + 1)), notes=conventions.notes)


def to_column(name: str, values: Any, conventions: Conventions, ask: Ask) -> Column:
    """A column from any kind of array, series or list."""
    values, conventions = ask.pick(values), conventions.asked(ask)
    if isinstance(values, list | tuple):
        column = _from_objects(name, values, conventions)
    elif hasattr(values, "__array_namespace__"):
        column = _from_array(name, values, conventions)
    elif (pl := sys.modules.get("polars")) and isinstance(values, pl.Series):
        column = _from_series(name, values, pl, conventions)
    else:
        column = _by_narwhals(name, values, conventions)
    return without_missing_codes(column, conventions)


def _of_frame(data: Any) -> tuple[int, Iterable[tuple[Any, Any]]]:
    """The number of rows, and the named columns. A narwhals frame would not allow a name twice."""
    from narwhals import dependencies as libraries

    if libraries.is_pandas_like_dataframe(data):
        return len(data), data.items()
    if (pa := libraries.get_pyarrow()) and isinstance(data, pa.Table | pa.RecordBatch):
        return len(data), zip(data.column_names, data.columns, strict=True)
    import polars as pl

    if isinstance(data, pl.LazyFrame):
        try:
            data = data.collect()  # all columns at once: a query need not give its rows in one order twice
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"The polars query could not be run: {error}") from error
    if not hasattr(data, "__arrow_c_stream__") or hasattr(data, "dtype"):
        raise InputError(
            "The data must be a pandas, polars or Arrow table, a mapping from column names to arrays, "
            f"or the path of a file, not a {type(data).__name__}."
        )
    if not isinstance(data, pl.DataFrame):
        with damage_reported("The data", "Arrow"):
            data = pl.DataFrame(data)
    return len(data), data.to_dict().items()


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
    indexes = [values.index for values in data.values() if hasattr(values, "iloc")]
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
    masked = np.ma.getmaskarray(values).ravel() if np.ma.isMaskedArray(values) else None
    kind = array.dtype.kind
    if array.dtype.name.startswith(("bfloat", "float8")):
        return number_column(array.astype(np.float32), masked)
    if kind in "biuf":
        return number_column(array.astype(np.float64) if array.itemsize > 8 else array, masked)
    if kind in "Mm":
        if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            array = array.astype(f"{kind}8[s]")
        days = (array - np.datetime64(0, "D") if kind == "M" else array) / np.timedelta64(1, "D")
        column = number_column(days, masked)
        return replace(column, kind="date") if kind == "M" else replace(column, unit="day")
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
    simple = [_simple(value, row) for row, value in enumerate(values)]
    column = _from_simple(name, simple, conventions)
    if column.kind != "number" or not any(issubclass(cell_type, _DURATIONS) for cell_type in types):
        return column
    missing = without_missing_codes(column, conventions).missing()
    present = (value for value, is_missing in zip(values, missing, strict=True) if not is_missing)
    bare = next((value for value in present if not isinstance(value, _DURATIONS)), None)
    if bare is not None:
        conventions.notes.append(
            f"In column {quote(name)}, numbers among the durations, such as {bare}, were read as days."
        )
    return replace(column, unit="day")


def _from_simple(name: str, values: list[Any], conventions: Conventions) -> Column:
    """A column from plain numbers, dates, texts and None."""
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


def _by_narwhals(name: str, values: Any, conventions: Conventions) -> Column:
    import narwhals.stable.v2 as nw

    pd, pa = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pa and isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(name, values, conventions)
    if pd and isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    # narwhals would guess the type of a pandas series of objects from its first rows.
    if isinstance(getattr(values, "dtype", None), np.dtype) or not nw.dependencies.is_into_series(values):
        return _from_array(name, values, conventions)
    return _from_series(name, nw.from_native(values, series_only=True), nw, conventions)


def _from_series(name: str, series: Any, types: ModuleType, conventions: Conventions) -> Column:
    """`types` is narwhals or polars. They share an interface, so files need not import narwhals."""
    dtype, native = series.dtype, series.to_native() if hasattr(series, "to_native") else series
    if dtype in (types.String, types.Categorical, types.Enum):
        has_order = dtype == types.Enum or getattr(native.dtype, "name", "") == "category"
        order = tuple(map(str, native.dtype.categories)) if has_order else ()
        return replace(_from_levels(name, native, conventions), category=dtype != types.String, order=order)
    if dtype == types.Decimal and getattr(native.dtype, "scale", 0):
        return number_column(series.cast(types.Float64).to_numpy())
    if dtype == types.Boolean or (dtype.is_integer() and dtype not in (types.Int128, types.UInt128)):
        if not series.null_count():
            return number_column(series.to_numpy())
        filled = series.fill_null(False if dtype == types.Boolean else 0)
        return number_column(filled.to_numpy(), series.is_null().to_numpy())
    if dtype.is_float() or dtype in (types.Date, types.Datetime, types.Duration):
        return _from_array(name, series.to_numpy(), conventions)
    if dtype == types.Time:  # the type gives the unit even where there is no value
        return replace(_from_objects(name, series.to_list(), conventions), unit="day")
    if dtype.is_nested():
        raise Unreadable(f"has the type {native.dtype}", ONE_VALUE)
    return _from_objects(name, series.to_list(), conventions)


def _from_levels(name: str, series: Any, conventions: Conventions) -> Column:
    """A pandas or polars series of text or categories. narwhals has no way to number its values."""
    codes, distinct = series.factorize() if hasattr(series, "factorize") else Numbered.of(series)
    cells = distinct.to_list()
    if all(isinstance(cell, str) for cell in cells):
        return text_column(name, codes.astype(np.int32, copy=False), cells, conventions)
    return _from_objects(name, [*cells, None] if (codes < 0).any() else cells, conventions)[codes]


def _from_arrow(name: str, array: Any, conventions: Conventions) -> Column:
    """By way of polars, which numbers text and reads the types that narwhals does not."""
    import polars as pl

    try:
        with quietly:
            series = pl.Series(array)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise Unreadable(f"has the type {array.type}", ONE_VALUE) from None
    column = _from_series(name, series, pl, conventions)
    return replace(column, category=str(array.type).startswith("dictionary"), order=dictionary_order(array))


def dictionary_order(array: Any) -> tuple[str, ...]:
    """The categories of a pyarrow array, if they are ordered."""
    chunks = getattr(array, "chunks", [array]) if getattr(array.type, "ordered", False) else ()
    return tuple(dict.fromkeys(str(level) for chunk in chunks for level in chunk.dictionary.to_pylist()))
