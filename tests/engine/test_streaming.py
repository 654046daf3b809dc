"""Files that are read in chunks give the answer of the same rows in memory."""

import numpy as np
import polars as pl
import pytest
from plain import COLUMNS, GIVEN, QUICK, numbers, take, trial

import jaxpn
from jaxpn._cohort import source
from jaxpn._engine import runner


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    monkeypatch.setattr(source, "CHUNK_ROWS", 700)
    monkeypatch.setattr(runner, "BLOCK_ROWS", 512)


def write(data, folder, cuts=(900, 900, 2500)):
    frame = pl.DataFrame(data)
    for number, (start, stop) in enumerate(zip((0, *cuts), (*cuts, len(frame)), strict=True)):
        frame[start:stop].write_parquet(folder / f"part-{number}.parquet")
    return folder


@pytest.mark.parametrize(
    "options",
    [
        QUICK | {"training_rows": 500},
        QUICK
        | {"training_rows": 500, "method": "wald", "cluster": "name", "weights": "w", "propensity": "e"},
        QUICK | {"training_rows": 500, "propensity": "estimate", "by": "side"},
        GIVEN,
        QUICK | {"training_rows": 500, "strata": ["name", "side"], "weights": "w"},
    ],
    ids=["plain", "design", "subgroups", "given", "strata"],
)
def test_chunks_change_nothing(options, tmp_path):
    data = trial(3000, confounding=0.5)
    data |= {"name": [f"site {site}" for site in data["site"]], "side": np.arange(3000) < 1000}
    data["name"][2500:] = [name.upper() for name in data["name"][2500:]]
    data["side"] = np.where(data["side"], "left", np.where(np.arange(3000) < 2500, "right", "RIGHT"))
    data["y"] = np.where(np.arange(3000) % 97 == 0, np.nan, data["y"])
    streamed, whole = jaxpn.estimate(write(data, tmp_path), **options), jaxpn.estimate(data, **options)
    assert list(streamed.groups) == list(whole.groups) and streamed.warnings == whole.warnings
    for one, other in zip(
        (streamed, *streamed.groups.values()), (whole, *whole.groups.values()), strict=True
    ):
        np.testing.assert_allclose(
            numbers(one), numbers(other), rtol=0, atol=1e-9 if options is GIVEN else 1e-6
        )
        assert one.diagnostics["rows"] == other.diagnostics["rows"]
    assert options is GIVEN or "random sample of 500 rows" in str(streamed)
    with pytest.raises(jaxpn.InputError, match="streamed"):
        _ = streamed.predictions


@pytest.mark.parametrize("column", ["x", "y", "v1"])
def test_a_sorted_file_is_as_good_as_a_shuffled_one(column, tmp_path):
    data = trial(8000)
    best = jaxpn.estimate(data, **GIVEN)
    result = jaxpn.estimate(write(take(data, np.argsort(data[column])), tmp_path), **QUICK, training_rows=500)
    assert np.abs(np.subtract(result.raw, best.raw)).max() < best.lower_se
    assert result.lower_se < 1.05 * best.lower_se and not result.warnings


def test_a_category_and_a_fault_in_the_last_file_are_seen(tmp_path):
    data = trial(3000)
    data["v2"] = np.where(np.arange(3000) < 2800, "usual", "late")
    result = jaxpn.estimate(write(data, tmp_path), **QUICK, training_rows=500)
    assert [row["covariate"] for row in result.diagnostics["balance"]] == ["v1", "v2 = usual"]
    data["v1"][2999] = np.inf
    with pytest.raises(jaxpn.InputError, match=r"'v1' has an infinite value in row 500 of .*part-3"):
        jaxpn.estimate(write(data, tmp_path), **QUICK, training_rows=500)
    with pytest.raises(jaxpn.InputError, match="cannot be an array"):
        jaxpn.estimate(tmp_path, **COLUMNS, weights=data["w"])


def test_a_file_without_any_subgroup_label_counts_overall(tmp_path):
    data = trial(3000) | {"side": [row % 2 if row < 2500 else None for row in range(3000)]}
    result = jaxpn.estimate(write(data, tmp_path), **GIVEN, by="side")
    assert result.n == 3000 and [own.n for own in result.groups.values()] == [1250, 1250]
