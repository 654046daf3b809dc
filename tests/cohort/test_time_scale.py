"""Units of time, and times that differ by rounding error."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from plain import said

import jaxpn
from jaxpn._cohort import source

# Nobody is censored, so the lower bound by any time is 1 minus the ratio of the counts up to it.
DAYS = np.repeat([1, 10, 80, 500] * 2, [40, 20, 20, 20, 10, 20, 30, 40]).astype(float)
X = np.repeat([1, 0], 100)
ARMS = {"treatment": "x", "outcome": "y", "time": "wait"}


def lower_by(days):
    return 1 - np.sum(DAYS[X == 0] <= days) / np.sum(DAYS[X == 1] <= days)


def rows(**columns):
    return {"x": X, "y": DAYS < 500} | columns


@pytest.mark.parametrize(
    ("horizon", "days"),
    [
        ("2 weeks", 14),
        ("48 hours", 2),
        ("240 h", 10),
        ("3 months", 91),
        ("0.1 years", 36),
        (timedelta(hours=240), 10),
        (pd.Timedelta(weeks=2), 14),
        (np.timedelta64(3, "M"), 91),
        (np.timedelta64(48, "h"), 2),
    ],
)
def test_a_horizon_is_converted_where_the_data_state_their_unit(horizon, days):
    mixed_units = np.where(np.arange(200) % 3, "DAYS", "Week(s)")
    for data in (
        pd.DataFrame(rows(wait=pd.to_timedelta(DAYS, unit="D"))),
        rows(wait=DAYS * 24, WAITU=["HOURS"] * 200),
        rows(wait=DAYS / np.where(mixed_units == "DAYS", 1, 7), time_unit=mixed_units),
    ):
        result = jaxpn.estimate(data, **ARMS, horizon=horizon)
        assert result.lower == pytest.approx(lower_by(days)) and not result.warnings
        assert "assumed to be in" not in said(result)


def test_horizons_in_several_units_are_put_in_order():
    several = jaxpn.estimate(rows(wait=DAYS, unit=["days"] * 200), **ARMS, horizon=["2 weeks", "3 days"])
    assert several.table()["horizon"].to_list() == [3, 14]
    assert several.table()["lower"].to_list() == pytest.approx([lower_by(3), lower_by(14)])


def test_a_unit_column_counts_only_in_the_rows_in_use_and_when_streamed(tmp_path, monkeypatch):
    frame = pl.concat(
        pl.DataFrame(rows(wait=DAYS / length, waitu=[unit] * 200, part=[unit] * 200))
        for unit, length in (("days", 1), ("weeks", 7))
    )
    with pytest.raises(jaxpn.InputError, match=r"several units \(days, weeks\)"):
        jaxpn.estimate(frame, **ARMS, horizon=2)
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    frame.write_parquet(tmp_path / "trial.parquet")
    result = jaxpn.estimate(tmp_path, **ARMS, horizon=2, where={"part": "weeks"})
    assert result.lower == pytest.approx(lower_by(14)) and "by week 2" in said(result)


def test_a_unit_that_the_data_do_not_state_is_said_to_be_assumed():
    result = jaxpn.estimate(rows(wait=DAYS, unit=["ICU", "D"] * 100), **ARMS, horizon="3 months")
    assert result.lower == pytest.approx(lower_by(3))
    assert "assumed to be in months, because the horizon is" in said(result)
    assert "It is assumed that the times in wait are in months." in result.to_dict()["assumptions"]
    bare = jaxpn.estimate(pd.DataFrame(rows(wait=pd.to_timedelta(DAYS, unit="D"))), **ARMS, horizon=48)
    assert "The horizon was taken to be day 48" in said(bare)


@pytest.mark.parametrize(
    ("time", "others"),
    [
        ("wait_days", {"time_unit": "weeks"}),
        ("wait", {"time": 1, "time_unit": "weeks"}),
        ("wait", {"unit": "W"}),
    ],
)
def test_a_unit_of_something_else_is_not_taken_for_that_of_the_times(time, others):
    data = pd.DataFrame(rows(**{time: DAYS}, **others))
    assert jaxpn.estimate(data, **ARMS | {"time": time}, horizon="14 days").lower == pytest.approx(0.5)


def test_a_unit_in_a_name_is_not_converted_but_the_advice_is_right():
    options = ARMS | {"time": "os_days"}
    with pytest.raises(jaxpn.InputError, match="give '14 days'"):
        jaxpn.estimate(rows(os_days=DAYS), **options, horizon="2 weeks")
    assert jaxpn.estimate(rows(os_days=DAYS), **options, horizon="14 days").lower == pytest.approx(0.5)


@pytest.mark.parametrize("horizon", [10**400, [10, [20, 30]], "2 m", np.timedelta64("NaT", "D"), [], "1,095"])
def test_a_horizon_that_is_no_time_is_refused(horizon):
    with pytest.raises(jaxpn.InputError, match="cannot be"):
        jaxpn.estimate(rows(wait=DAYS), **ARMS, horizon=horizon)


def test_a_comma_within_a_horizon_is_never_read_in_silence(tmp_path, command):
    pl.DataFrame(rows(wait=DAYS)).write_csv(path := tmp_path / "trial.csv")
    flags = ["estimate", path, "--treatment", "x", "--outcome", "y", "--time", "wait", "--json", "--horizon"]
    status, _, errors = command(*flags, "1,095 days")
    assert status == 2 and "comma within a number" in errors
    assert "was read as 1 and 460" in command(*flags, "1,460")[2]
    _, printed, errors = command(*flags, "10,80")
    assert len(json.loads(printed)) == 2 and not errors


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_times_made_by_subtraction_give_the_answer_of_the_exact_ones(dtype):
    """Events and censorings tie at each tenth of a year, the horizon among them."""
    rng = np.random.default_rng(0)
    age, years = rng.integers(200, 640, 200) / 10, rng.integers(1, 20, 200) / 10
    has_event = rng.random(200) < 0.3 + 0.4 * X
    subtracted = (age + years).astype(dtype) - age.astype(dtype)
    assert (subtracted != years.astype(dtype)).mean() > 0.5
    exact, rounded = (
        jaxpn.estimate({"x": X, "y": has_event, "wait": wait}, **ARMS, horizon=1.3).raw
        for wait in (years, subtracted.astype(float))
    )
    assert rounded == pytest.approx(exact, abs=1e-12)


def test_a_streamed_chunk_without_times_is_dropped_like_any_other_rows(tmp_path, monkeypatch):
    frame = pl.DataFrame(rows(wait=DAYS))
    enrolled = pl.DataFrame({"x": [0, 1] * 10, "y": [False] * 20, "wait": [None] * 20}, schema=frame.schema)
    pl.concat([frame, enrolled]).write_parquet(tmp_path / "trial.parquet", row_group_size=100)
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    monkeypatch.setattr(source, "CHUNK_ROWS", 100)
    result = jaxpn.estimate(tmp_path, **ARMS, horizon=14)
    assert (result.n, result.lower) == (200, pytest.approx(lower_by(14)))


def test_refusals_name_their_cause():
    with pytest.raises(jaxpn.InputError, match="the first event is at wait = 1"):
        jaxpn.estimate(rows(wait=DAYS), **ARMS, horizon=[0.5, 14])
    with pytest.raises(jaxpn.InputError, match=r"takes one column.*Start-stop rows"):
        jaxpn.estimate(rows(a=DAYS, b=DAYS), **ARMS | {"time": ["a", "b"]}, horizon=14)
