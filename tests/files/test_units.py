"""A column of durations knows the unit of time in which its numbers are held."""

from datetime import time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from data_writers import from_arrow, r_frame, r_vector, rds

from jaxpn import InputError, read
from jaxpn._files.parquet_stream import ParquetStream
from jaxpn._files.reading import as_table
from jaxpn._files.stream import Use
from jaxpn._table.column import Column, join

WAITS = [timedelta(hours=6), None, timedelta(hours=60)]
DAYS = [0.25, np.nan, 2.5]


def assert_holds(column, numbers, unit="day"):
    assert (column.kind, column.unit) == ("number", unit)
    np.testing.assert_allclose(column.numeric, numbers, rtol=1e-14)


@pytest.mark.parametrize(
    "values",
    [
        WAITS,
        [np.timedelta64(6, "h"), np.timedelta64("NaT", "h"), np.timedelta64(3600, "m")],
        [WAITS[0], "NA", WAITS[2]],
        np.array(WAITS, "m8[m]"),
        pd.Series(WAITS),
        pd.Series(WAITS, dtype=object),
        pd.Series(WAITS).astype("category"),
        pd.Series(WAITS, dtype="duration[s][pyarrow]"),
        pl.Series(WAITS),
        pa.array(WAITS, pa.duration("s")),
    ],
)
def test_durations_of_frames_are_in_days(values):
    table = as_table({"wait": values})
    assert_holds(table.column("wait"), DAYS)
    assert_holds(table.slice(1, 3).column("wait"), DAYS[1:])
    assert_holds(table.narrowed(np.array([0, 2])).column("wait"), DAYS[::2])
    assert_holds(table.declaring(na=2.5).column("wait"), [0.25, np.nan, np.nan])
    assert not table.notes


def test_only_durations_and_times_of_day_have_a_unit():
    table = as_table({"n": [1.5], "date": np.array(["2024-01-01"], "M8[D]"), "clock": pl.Series([time(6)])})
    assert [table.column(name).unit for name in table.names] == ["", "", "day"]


def test_a_bare_number_among_durations_is_noted():
    table = as_table({"wait": [*WAITS, -99, 7]}).declaring(na=-99)
    assert_holds(table.column("wait"), [*DAYS, np.nan, 7])
    assert "such as 7, were read as days" in table.notes[0]


def test_a_difftime_keeps_its_numbers(load):
    units = {"secs": "second", "mins": "minute", "hours": "hour", "days": "day", "weeks": "week"}
    columns = {name: r_vector([3.0, None], ["difftime"], units=r_vector([name])) for name in units}
    columns["hms"] = r_vector([3.0, None], ["hms", "difftime"], units=r_vector(["secs"]))
    table = load(rds(r_frame(columns)))
    for name, unit in (units | {"hms": "second"}).items():
        assert_holds(table.column(name), [3, np.nan], unit)


def test_joined_parts_are_converted_to_one_unit():
    parts = [Column("number", np.array([value]), unit=unit) for value, unit in [(np.nan, ""), (2, "hour")]]
    assert_holds(join([*parts, Column("number", np.array([1]), unit="week")]), [np.nan, 2, 168], "hour")


def streamed(paths):
    stream = ParquetStream(paths, "trial")
    stream.begin(Use(["wait"], [], [], 2))
    return stream


def test_files_share_their_unit_whole_or_streamed(save):
    stored = [pa.array([None], pa.float64()), *(pa.array(WAITS, pa.duration(unit)) for unit in ("s", "ns"))]
    paths = [save(from_arrow({"wait": part}, "parquet"), f"{i}.parquet") for i, part in enumerate(stored)]
    assert_holds(read(paths).column("wait"), [np.nan, *DAYS, *DAYS])
    stream = streamed(paths)
    assert stream.header.declaring(na=-99).column("wait").unit == "day"
    assert_holds(join([chunk.column("wait") for chunk in stream.chunks(["wait"])]), [np.nan, *DAYS, *DAYS])


@pytest.mark.parametrize("stored", [(WAITS, [6, 60]), ([6, 60], WAITS)])
def test_durations_beside_a_file_of_bare_numbers_are_refused(save, stored):
    paths = [save(from_arrow({"wait": part}, "parquet"), f"{i}.parquet") for i, part in enumerate(stored)]
    with pytest.raises(InputError, match="durations in some files"):
        read(paths).column("wait")
    with pytest.raises(InputError, match="durations in some files"):
        list(streamed(paths).chunks(["wait"]))
