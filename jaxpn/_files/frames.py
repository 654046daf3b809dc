"""Tables and columns from pandas, polars and Arrow frames, and from mappings of arrays.

The axis `n` counts rows.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, time, timedelta
from decimal import Decimal
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.native import damage_reported, hold_stderr
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, factorize, text_column, without_missing_codes
from jaxpn._table.column import EXACT_FLOATS, Column, Unreadable, number_column
from jaxpn._table.dates import days_since_epoch
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

if TYPE_CHECKING:
    import polars as pl
    from jaxtyping import Bool, Int, Shaped

ONE_VALUE_REMEDY = "Each cell must hold one number, date or text."
_DURATION_TYPES = (timedelta, np.timedelta64, time)  # a time of day is the time since midnight
_SECONDS_PER_DAY = 86_400
# These types are known by their names, so that their libraries need not be imported.
_MISSING_TYPE_NAMES = ("NAType", "NaTType", "MaskedConstant")
_TEXT_TYPE_NAMES = ("UUID", "Interval", "Period")


class CodedText(NamedTuple):
    """A polars series of text or categories, held as indices into its distinct texts."""

    codes: Int[np.ndarray, " n"]  # -1 for a missing value
    texts: pl.Series  # in the order in which they first occur

    @classmethod
    def from_series(cls, series: pl.Series) -> CodedText:
        """Return the codes and the distinct texts of a series."""
        import polars as pl

        series = series.cast(pl.String)
        texts = series.drop_nulls().unique(maintain_order=True)
        codes = series.cast(pl.Enum(texts)).to_physical().cast(pl.Int32).fill_null(-1)
        return cls(codes=codes.to_numpy(), texts=texts)

    def column(self, name: str, dtype: Any, conventions: Conventions, ask: Ask) -> Column:
        """Return what `to_column` would give for the original series, whose polars type was `dtype`."""
        import polars as pl

        codes, texts = self if ask.rows is None else self._of_rows(ask)
        conventions = conventions.asked(ask)
        # Interpret a short column: one row for each text and, if needed, a last missing row for code -1.
        n_missing_rows = 1 if codes.min(initial=0) < 0 else 0
        short_codes = np.arange(len(texts) + n_missing_rows, dtype=np.int32)
        short_codes[len(texts) :] = -1
        try:
            short_column = text_column(name, short_codes, texts.to_list(), conventions)
            short_column = without_missing_codes(short_column, conventions)
        except Unreadable as error:
            first_row = int(np.argmax(codes == error.row))
            raise Unreadable(error.problem, error.remedy, first_row) from None
        keeps_codes = short_column.kind == "text" and np.array_equal(short_column.data, short_codes)
        column = replace(short_column, data=codes) if keeps_codes else short_column[codes]
        order = tuple(dtype.categories) if dtype == pl.Enum else ()
        return replace(column, category=dtype != pl.String, order=order)

    def _of_rows(self, ask: Ask) -> CodedText:
        """Return the rows that are asked for, coded anew with only the texts that occur in them."""
        import polars as pl

        codes = ask.pick(self.codes)
        used_codes = pl.Series(codes).unique(maintain_order=True).to_numpy()
        used_codes = used_codes[used_codes >= 0]
        new_code = np.full(len(self.texts) + 1, -1, np.int32)  # the extra last entry maps -1 to -1
        new_code[used_codes] = np.arange(len(used_codes))
        return CodedText(codes=new_code[codes], texts=self.texts.gather(used_codes))


def fits_numpy(series: pl.Series) -> bool:
    """Return whether a polars series has no nulls, and a numeric or boolean type that NumPy has too."""
    import polars as pl

    is_integer = series.dtype.is_integer() and series.dtype not in (pl.Int128, pl.UInt128)
    has_numpy_type = is_integer or series.dtype in (pl.Boolean, pl.Float32, pl.Float64)
    return has_numpy_type and not series.null_count()


def from_frame(data: Any) -> Table:
    """Return a table over the user's frame or mapping, which is neither copied nor changed."""
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:  # a structured array
        data = {name: data[name] for name in data.dtype.names}
    named_values: Iterable[tuple[Any, Any]]
    if isinstance(data, Mapping):
        n_rows = _common_length(data)
        named_values = data.items()
    else:
        n_rows, named_values = _frame_columns(data)
    columns = [(str(name), values) for name, values in named_values]
    conventions = Conventions()

    def load(position: int, ask: Ask) -> Column:
        name, values = columns[position]
        return to_column(name, values, conventions, ask)

    names = [name for name, _ in columns]
    return Table(names, load, Places(range(1, n_rows + 1)), notes=conventions.notes)


def to_column(name: str, values: Any, conventions: Conventions, ask: Ask) -> Column:
    """Return a column from any kind of array, series or list."""
    values = ask.pick(values)
    conventions = conventions.asked(ask)
    polars = sys.modules.get("polars")  # unless it has been imported, these values cannot be from polars
    if isinstance(values, list | tuple):
        column = _from_objects(name, values, conventions)
    elif hasattr(values, "__array_namespace__"):
        column = _from_array(name, values, conventions)
    elif polars and isinstance(values, polars.Series):
        column = _from_series(name, values, polars, conventions)
    else:
        column = _from_other_library(name, values, conventions)
    return without_missing_codes(column, conventions)


def dictionary_order(array: Any) -> tuple[str, ...]:
    """Return the categories of a pyarrow array if they are ordered, and otherwise nothing."""
    if not getattr(array.type, "ordered", False):
        return ()
    levels: list[str] = []
    for chunk in getattr(array, "chunks", [array]):
        levels.extend(map(str, chunk.dictionary.to_pylist()))
    return tuple(dict.fromkeys(levels))


def _frame_columns(data: Any) -> tuple[int, Iterable[tuple[Any, Any]]]:
    """Return a frame's number of rows, and its (name, values) pairs.

    The frame is not wrapped by narwhals, which would not allow a name twice.
    """
    from narwhals import dependencies as libraries

    if libraries.is_pandas_like_dataframe(data):
        return len(data), data.items()
    pa = libraries.get_pyarrow()
    if pa and isinstance(data, pa.Table | pa.RecordBatch):
        return len(data), zip(data.column_names, data.columns, strict=True)

    import polars as pl

    if isinstance(data, pl.LazyFrame):
        try:
            data = data.collect()  # all columns at once: a query need not give its rows in one order twice
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"The polars query could not be run: {error}") from error
    if not hasattr(data, "__arrow_c_stream__") or hasattr(data, "dtype"):  # a single series has a dtype
        raise InputError(
            "The data must be a pandas, polars or Arrow table, a mapping from column names to arrays, "
            f"or the path of a file, not a {type(data).__name__}."
        )
    if not isinstance(data, pl.DataFrame):
        with damage_reported("The data", "Arrow"):
            data = pl.DataFrame(data)
    return len(data), data.to_dict().items()


def _common_length(data: Mapping[Any, Any]) -> int:
    """Return the length of a mapping's columns. Raise an InputError unless their rows line up."""
    lengths = {}
    for name, values in data.items():
        has_length = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
        if not has_length or isinstance(values, str | bytes | Mapping | set | frozenset):
            raise InputError(f"Column {quote(name)} must be an array or a list with one value for each row.")
        lengths[name] = len(values)
    first_name, n_rows = next(iter(lengths.items()), (None, 0))
    for name, length in lengths.items():
        if length != n_rows:
            raise InputError(
                f"Column {quote(name)} has {length:,} rows but {quote(first_name)} has {n_rows:,}. "
                "Give every column the same length."
            )
    pandas_indexes = [values.index for values in data.values() if hasattr(values, "iloc")]
    if not all(index.equals(pandas_indexes[0]) for index in pandas_indexes[1:]):
        raise InputError(
            "The pandas series have different indexes, so their rows may not belong together. "
            "Align them with pandas.DataFrame(data), or pass arrays."
        )
    return n_rows


def _from_array(name: str, values: Any, conventions: Conventions) -> Column:
    """Return a column from anything that NumPy takes as an array of shape (n,) or (n, 1), masked or not."""
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise Unreadable(f"has shape {array.shape}", "Pass each of its columns under a name of its own.")
    is_masked = np.ma.getmaskarray(values).ravel() if np.ma.isMaskedArray(values) else None
    kind = array.dtype.kind
    if array.dtype.name.startswith(("bfloat", "float8")):
        return number_column(array.astype(np.float32), is_masked)
    if kind in "biuf":  # booleans, integers and floats
        is_long_double = array.itemsize > 8
        return number_column(array.astype(np.float64) if is_long_double else array, is_masked)
    if kind in "Mm":  # datetime64 and timedelta64
        return _from_times(array, is_masked)
    if kind not in "OUST":  # objects and three kinds of strings
        raise Unreadable(f"has the type {array.dtype}", ONE_VALUE_REMEDY)
    if is_masked is not None:
        array = np.where(is_masked, None, array.astype(object))  # type: ignore[call-overload]
    return _from_objects(name, array.tolist(), conventions)


def _from_times(array: Shaped[np.ndarray, " n"], is_masked: Bool[np.ndarray, " n"] | None) -> Column:
    """Return datetime64 values as days since 1970, or timedelta64 values as durations in days."""
    kind = array.dtype.kind
    unit = np.datetime_data(array.dtype)[0]
    if unit in ("Y", "M", "generic"):  # these are no fixed number of days
        array = array.astype(f"{kind}8[s]")
    one_day = np.timedelta64(1, "D")
    if kind == "M":
        days = (array - np.datetime64(0, "D")) / one_day
        return replace(number_column(days, is_masked), kind="date")
    return replace(number_column(array / one_day, is_masked), unit="day")


def _from_objects(name: str, values: Sequence[Any], conventions: Conventions) -> Column:
    """Return a column from Python objects of any types, where None is missing."""
    types = set(map(type, values)) - {type(None)}
    if types <= {str}:
        codes, texts = factorize(values)
        return text_column(name, codes, texts, conventions)
    if types in ({float}, {bool}):
        return replace(number_column(np.array(values, np.float64)), boolean=types == {bool})
    builtin_values = [_as_builtin(value, row) for row, value in enumerate(values)]
    column = _from_builtins(name, builtin_values, conventions)
    if column.kind == "number" and any(issubclass(cell_type, _DURATION_TYPES) for cell_type in types):
        _note_numbers_among_durations(name, values, column, conventions)
        return replace(column, unit="day")
    return column


def _note_numbers_among_durations(
    name: str, values: Sequence[Any], column: Column, conventions: Conventions
) -> None:
    """Add a note if a value that is not missing has no unit of time, and so was read as days."""
    missing = without_missing_codes(column, conventions).missing()
    for value, is_missing in zip(values, missing, strict=True):
        if not is_missing and not isinstance(value, _DURATION_TYPES):
            conventions.notes.append(
                f"In column {quote(name)}, numbers among the durations, such as {value}, were read as days."
            )
            return


def _from_builtins(name: str, values: list[Any], conventions: Conventions) -> Column:
    """Return a column from Python's own numbers, dates, strings and None."""
    types = set(map(type, values)) - {type(None)}
    if types and all(issubclass(cell_type, date) for cell_type in types):
        days = [np.nan if value is None else days_since_epoch(value) for value in values]
        return Column("date", np.array(days))
    is_numeric = types <= {bool, int, float}
    if is_numeric and all(abs(value) <= EXACT_FLOATS for value in values if type(value) is int):
        return replace(number_column(np.array(values, np.float64)), boolean=types == {bool})

    # Mixed types, and integers that a float would round, are read from their spelling.
    if is_numeric:
        values = [int(value) if type(value) is bool else value for value in values]
    codes, texts = factorize(None if value is None else str(value) for value in values)
    return text_column(name, codes, texts, conventions)


def _as_builtin(value: Any, row: int) -> str | int | float | date | None:
    """Return one cell as a Python number, date or string, or None if it is missing. Durations are in days."""
    if value is None or type(value).__name__ in _MISSING_TYPE_NAMES:
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")  # with a finer unit, `item` would give an integer
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, float | Decimal):
        if isinstance(value, Decimal) and value.is_finite() and value == int(value):
            return int(value)
        is_nan = value != value
        return None if is_nan else float(value)
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    if isinstance(value, time):
        seconds = value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
        return seconds / _SECONDS_PER_DAY
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or isinstance(value, str | int | date):  # `item` turns NaT into None
        return value
    if type(value).__name__ in _TEXT_TYPE_NAMES:
        return str(value)
    raise Unreadable(f"has a {type(value).__name__}", ONE_VALUE_REMEDY, row)


def _from_other_library(name: str, values: Any, conventions: Conventions) -> Column:
    """Return a column from pyarrow, pandas or another library that narwhals knows, or else from NumPy."""
    import narwhals.stable.v2 as nw

    pd = nw.dependencies.get_pandas()
    pa = nw.dependencies.get_pyarrow()
    if pa and isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(name, values, conventions)
    if pd and isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    # narwhals would guess the type of a pandas series of objects from its first rows.
    has_numpy_type = isinstance(getattr(values, "dtype", None), np.dtype)
    if has_numpy_type or not nw.dependencies.is_into_series(values):
        return _from_array(name, values, conventions)
    return _from_series(name, nw.from_native(values, series_only=True), nw, conventions)


def _from_series(name: str, series: Any, library: ModuleType, conventions: Conventions) -> Column:
    """Return a column from a series of `library`, which is narwhals or polars.

    The two share an interface, so reading a file with polars need not import narwhals.
    """
    dtype = series.dtype
    native = series.to_native() if hasattr(series, "to_native") else series
    if dtype in (library.String, library.Categorical, library.Enum):
        has_order = dtype == library.Enum or getattr(native.dtype, "name", "") == "category"
        order = tuple(map(str, native.dtype.categories)) if has_order else ()
        column = _from_text_or_categories(name, native, conventions)
        return replace(column, category=dtype != library.String, order=order)
    if dtype == library.Decimal and getattr(native.dtype, "scale", 0):
        return number_column(series.cast(library.Float64).to_numpy())
    if dtype == library.Boolean or (dtype.is_integer() and dtype not in (library.Int128, library.UInt128)):
        if not series.null_count():
            return number_column(series.to_numpy())
        filled = series.fill_null(False if dtype == library.Boolean else 0)
        return number_column(filled.to_numpy(), series.is_null().to_numpy())
    if dtype.is_float() or dtype in (library.Date, library.Datetime, library.Duration):
        return _from_array(name, series.to_numpy(), conventions)
    if dtype == library.Time:  # the type gives the unit even where there is no value
        return replace(_from_objects(name, series.to_list(), conventions), unit="day")
    if dtype.is_nested():
        raise Unreadable(f"has the type {native.dtype}", ONE_VALUE_REMEDY)
    return _from_objects(name, series.to_list(), conventions)


def _from_text_or_categories(name: str, series: Any, conventions: Conventions) -> Column:
    """Return a column from a native pandas or polars series, since narwhals cannot factorize one."""
    is_pandas = hasattr(series, "factorize")
    codes, distinct = series.factorize() if is_pandas else CodedText.from_series(series)
    levels = distinct.to_list()
    if all(isinstance(level, str) for level in levels):
        return text_column(name, codes.astype(np.int32, copy=False), levels, conventions)
    if (codes < 0).any():
        levels = [*levels, None]  # code -1 picks the last
    return _from_objects(name, levels, conventions)[codes]


def _from_arrow(name: str, array: Any, conventions: Conventions) -> Column:
    """Return a column from a pyarrow array.

    It goes through polars, which factorizes text and reads the types that narwhals does not.
    """
    import polars as pl

    try:
        with hold_stderr:
            series = pl.Series(array)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise Unreadable(f"has the type {array.type}", ONE_VALUE_REMEDY) from None
    column = _from_series(name, series, pl, conventions)
    is_dictionary = str(array.type).startswith("dictionary")
    return replace(column, category=is_dictionary, order=dictionary_order(array))
