"""What every reader must give: a column's label and order, its text as written, and some rows alone."""

from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from data_streams import parquet_chunks
from data_trial import trial
from data_writers import (
    WRITERS,
    from_arrow,
    from_polars,
    from_readstat,
    r_factor,
    r_frame,
    r_labelled,
    r_vector,
    rds,
)

from jaxpn._files import delimited

ORDER = ("low", "mid", "high")


def cells(column):
    codes, values = column.factorize()
    return [None if code < 0 else values[code] for code in codes]


@pytest.mark.parametrize("writer", ["dta", "sav", "xport"])
def test_a_columns_label(load, writer):
    data, titles = {"y": [1], "on": [date(2024, 1, 1)], "x": ["a"]}, {"y": "Any rash?", "on": "Seen on"}
    table = load(from_readstat(data, f"write_{writer}", column_labels=titles))
    assert [table.column(name).title for name in data] == ["Any rash?", "Seen on", ""]


def test_labels_and_levels_in_r(load):
    label = r_vector(["Any rash?"])
    data = {
        "x": r_vector([1.0, 2.0], label=label),
        "y": r_labelled([1.0, 2.0], {1.0: "no"}, label=label),
        "dose": r_factor(["high", "low"], list(ORDER)),
    }
    table = load(rds(r_frame(data)))
    assert [table.column(name).title for name in data] == ["Any rash?", "Any rash?", ""]
    assert table.column("dose").order == ORDER


@pytest.mark.parametrize("kind", ["parquet", "arrow", "arrows"])
@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_the_order_of_categories(load, save, kind, library):
    values = ["high", "low", None, "high"]
    if library == "polars":
        method = {"parquet": "write_parquet", "arrow": "write_ipc", "arrows": "write_ipc_stream"}[kind]
        content = from_polars({"id": range(4), "dose": pl.Series(values, dtype=pl.Enum(ORDER))}, method)
    else:
        dose = pa.DictionaryArray.from_arrays([2, 0, None, 2], ORDER, ordered=True)
        content = from_arrow({"site": pa.array(["b", "a"] * 2).dictionary_encode(), "dose": dose}, kind, 2)
        assert load(content).column("site").order == ()
    column = load(content).column("dose")
    assert (cells(column), column.order) == (values, ORDER)
    if kind == "parquet":
        assert {chunk.column("dose").order for chunk in parquet_chunks(save(content), ["dose"], 3)} == {ORDER}


@pytest.mark.parametrize("suffix", WRITERS)
def test_text_as_written_and_some_rows_alone(load, suffix):
    written = ["1.10", "1.1", "007", "NA", "Aa", "AA"]
    content = WRITERS[suffix]({name: own[:6] for name, own in trial().items()} | {"code": written})
    column = load(content, as_written="code").column("code")
    assert (cells(column), column.exact) == (written, True)
    whole, rows = load(content), np.array([0, 2, 3])
    column = whole.narrowed(rows).column("code")
    assert (column.kind, cells(column), column.from_text) == ("number", [1.1, 7, None], True)
    for name in trial():
        assert cells(whole.narrowed(rows).column(name)) == cells(whole.column(name)[rows])


def test_a_large_file_as_written(load, monkeypatch):
    monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", 0)
    table = load("id,code\n1,1.10\n2,1.1\n3,NA\n", as_written="code")
    assert cells(table.narrowed(np.array([0, 2])).column("code")) == ["1.10", "NA"]


def test_a_sheets_cells_as_written(load):
    data = {"x": [1.25, 0.1 + 0.2, 7, "1.250", True, date(2024, 3, 1)], "id": list(range(6))}
    table = load(WRITERS["xlsx"](data), as_written="x")
    assert cells(table.column("x")) == ["1.25", "0.3", "7", "1.250", "TRUE", "2024-03-01"]


def test_number_cells_are_never_thousands(load):
    data = {"x": [1.033, 620, 153, 870], "y": ["0,5", "1,5", 1.125, "2,5"]}
    table = load(WRITERS["xlsx"](data))
    assert (cells(table.column("x")), cells(table.column("y"))) == (data["x"], [0.5, 1.5, 1.125, 2.5])


def test_labels_of_codes_as_written(load):
    names = {"01": "first", "1": "second", "a": "third", "A": "fourth"}
    content = from_readstat({"y": list(names)}, "write_sav", variable_value_labels={"y": names})
    column = load(content, as_written="y").column("y")
    assert (column.labels, column.category) == (names, True)
    assert cells(load(content, as_written="y", na="fourth").column("y")) == ["01", "1", "a", None]
