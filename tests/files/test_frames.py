import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_trial import N, arms, assert_clean, encode, trial
from data_writers import WRITERS

from jaxpn import InputError
from jaxpn._files.reading import as_table


def pandas():
    return pd.DataFrame(trial())


def arrays():
    types = {"pain": float, "bmi": float, "seen": "datetime64[D]"}
    return {name: np.array(values, types.get(name)) for name, values in trial().items()}


def jax_array(values, dtype=None):
    import jax.numpy as jnp

    return jnp.asarray(values, dtype)


FRAMES = {
    "lists": trial,
    "numpy": arrays,
    "numpy masked": lambda: arrays() | {"bmi": np.ma.fix_invalid(arrays()["bmi"], fill_value=-1)},
    "numpy records": lambda: np.rec.fromarrays(list(arrays().values()), names=list(arrays())),
    "jax": lambda: arrays() | {"pain": jax_array(arrays()["pain"])},
    "pandas": pandas,
    "pandas reversed index": lambda: pandas().set_axis(range(N, 0, -1)),
    "pandas repeated index": lambda: pandas().set_axis(["a"] * N),
    "pandas multi-index": lambda: pandas().set_index(["id", "site"], drop=False),
    "pandas objects": lambda: pandas().astype(object),
    "pandas nullable": lambda: pandas().convert_dtypes(),
    "pandas arrow types": lambda: pa.table(trial()).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas categories": lambda: pandas().astype(dict.fromkeys(["arm", "site", "pain"], "category")),
    "pandas time zone": lambda: pandas().assign(seen=pd.to_datetime(trial()["seen"], utc=True)),
    "pandas series": lambda: dict(pandas().items()),
    "polars": lambda: pl.DataFrame(trial()),
    "polars lazy": lambda: pl.LazyFrame(trial()),
    "polars categories": lambda: pl.DataFrame(trial()).cast(
        {"arm": pl.Enum(["placebo", "unused", "drug"]), "site": pl.Categorical}
    ),
    "polars times": lambda: pl.DataFrame(trial()).cast({"seen": pl.Datetime("ns", "UTC")}),
    "arrow": lambda: pa.table(trial()),
    "arrow batch": lambda: pa.record_batch(trial()),
    "arrow chunks": lambda: pa.concat_tables([pa.table(trial())[:7], pa.table(trial())[7:]]),
    "arrow dictionary": lambda: pa.table(trial() | {"site": pa.array(trial()["site"]).dictionary_encode()}),
    "arrow stream": lambda: pa.table(trial()).to_reader(),
}


@pytest.mark.parametrize("frame", FRAMES)
def test_each_frame_gives_the_clean_numbers_and_checksum(frame):
    table = as_table(FRAMES[frame]())
    assert_clean(table)
    assert table.checksum(trial()) == as_table(trial()).checksum(trial())


BITS = [1, 0, 0, 1]
TREATMENTS = {
    "int": lambda: np.array(BITS),
    "uint8": lambda: np.array(BITS, np.uint8),
    "float": lambda: np.array(BITS, float),
    "bool": lambda: np.array(BITS, bool),
    "column vector": lambda: np.array(BITS)[:, None],
    "strings": lambda: np.array(BITS).astype(str),
    "bytes": lambda: np.array(BITS).astype(bytes),
    "strings of floats": lambda: ["1.0", "0.0", "0", " 1"],
    "yes and no": lambda: ["Yes", "no", "NO", "yes "],
    "true and false": lambda: ["TRUE", "false", "False", "true"],
    "y and n": lambda: ["Y", "N", "n", "y"],
    "decimals": lambda: [Decimal(bit) for bit in BITS],
    "mixed objects": lambda: [True, 0, 0.0, np.int8(1)],
    "category": lambda: pd.Categorical(BITS, categories=[1, 0]),
    "category of strings": lambda: pd.Categorical(map(str, BITS), categories=["2", "1", "0"]),
    "category of bools": lambda: pd.Categorical(map(bool, BITS)),
    "nullable int": lambda: pd.array(BITS, "Int8"),
    "nullable bool": lambda: pd.array(BITS, "boolean"),
    "sparse": lambda: pd.arrays.SparseArray(BITS),
    "polars enum": lambda: pl.Series(list(map(str, BITS)), dtype=pl.Enum(["1", "0"])),
    "arrow bool": lambda: pa.array(map(bool, BITS)),
    "jax bool": lambda: jax_array(BITS, bool),
    "jax bfloat16": lambda: jax_array(BITS, "bfloat16"),
}


@pytest.mark.parametrize("kind", TREATMENTS)
def test_each_type_of_treatment(kind):
    data = {"arm": TREATMENTS[kind]()}
    for treated in (None, 1, 1.0, "1", True, "yes", np.int64(1)):
        assert arms(data, treated=treated).tolist() == BITS
    for treated in (0, "0", False):
        assert arms(data, treated=treated).tolist() == [1 - bit for bit in BITS]


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 0],
        ["1", float("nan"), "0"],
        [True, pd.NA, False],
        pd.array([True, None, False], "boolean"),
        pd.array(["1", None, "0"], "string"),
        pd.Categorical([1, None, 0]),
        pl.Series([True, None, False]),
        pa.array([1, None, 0]),
        np.ma.masked_equal([1, 7, 0], 7),
    ],
)
def test_a_missing_treatment_is_never_a_control(values):
    assert arms({"arm": values}).tolist() == [1, -1, 0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((3, 2)), "not a ndarray"),
        (None, "not a NoneType"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 rows but 'a' has 2"),
        ({"a": 1}, "must be an array"),
        ({"a": np.zeros((3, 2))}, r"shape \(3, 2\)"),
        ({"a": [1, [2]]}, "has a list in row 2"),
        ({"a": np.ones(2, complex)}, "complex"),
        (pl.DataFrame({"a": [[1], [2]]}), "has the type List"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "2 columns match"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(InputError, match=message):
        encode(data)


def test_the_users_frame_is_not_changed():
    frame = pandas()
    assert_clean(frame)
    pd.testing.assert_frame_equal(frame, pandas())


def imported(code, path=""):
    code = f"import sys, jaxpn; from jaxpn._files.reading import as_table; {code}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True, text=True)
    return set(done.stdout.split())


def test_a_small_csv_and_arrays_import_no_heavy_library(save):
    code = "import numpy; [as_table(data).column('a') for data in (sys.argv[1], {'a': numpy.ones(2)})]"
    assert not {"jax", "polars", "pandas", "narwhals"} & imported(code, save("a,b\n1,2\n"))


def test_a_file_that_polars_reads_does_not_import_narwhals(save):
    path = save(WRITERS["parquet"](trial()))
    assert "narwhals" not in imported("table = as_table(sys.argv[1]); table.checksum(table.names)", path)


def test_a_pandas_frame_needs_neither_pyarrow_nor_polars(save):
    folder = save("raise ImportError", "pyarrow.py").parent
    code = (
        # pandas 2 would take None for the module itself, so pyarrow is hidden by a module that fails.
        "sys.path.insert(0, sys.argv[1]); import pandas as pd;"
        "frame = pd.DataFrame({0: ['a', None], 1: [1, None], 2: [True, None], 3: [0.5, None]});"
        "frame = frame.convert_dtypes();"
        "frame[4], frame[5] = frame[0].astype('category'), pd.to_datetime([0, None], utc=True);"
        "assert all(as_table(frame).column(i).missing().tolist() == [False, True] for i in range(6))"
    )
    assert not {"polars", "pyarrow"} & imported(code, folder)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_numeric_columns_are_views(frame):
    data = frame({"x": np.linspace(0, 1, 9), "k": np.arange(9)})
    for name in "xk":
        assert np.shares_memory(as_table(data).column(name).data, np.asarray(data[name]))


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]", "category"])
def test_long_integers_beside_a_missing_one_stay_apart(dtype):
    frame = pd.DataFrame({"id": pd.array([2**60, None, 2**60 + 1], "Int64").astype(dtype)})
    codes, values = as_table(frame).column("id").factorize()
    assert (codes.tolist(), values) == ([0, -1, 1], [2**60, 2**60 + 1])
