import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_trial import N, arms, assert_clean, encode, trial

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


def test_a_small_csv_imports_no_heavy_library(save):
    code = (
        "import sys, jaxpn; jaxpn.read(sys.argv[1]).column('a');"
        "print(*{'jax', 'polars', 'pandas'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, save("a,b\n1,2\n")], capture_output=True, check=True)
    assert not done.stdout.strip()
