"""Files that are read in chunks give the answer of the same rows in memory."""

import pickle
from collections import Counter

import jax
import numpy as np
import polars as pl
import pytest
from plain import COLUMNS, GIVEN, QUICK, numbers, take, trial

import jaxpn
from jaxpn._answers.estimate import estimate_each
from jaxpn._cohort import source
from jaxpn._engine import programs, runner
from jaxpn._files import text_file
from jaxpn._files.parquet_file import ParquetFile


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


def test_outcomes_and_subgroups_share_two_reads_and_get_their_own_answers(tmp_path, monkeypatch):
    data = trial(3000)
    data |= {
        "early": np.where(data["fold"] == 0, np.nan, data["y"] * (data["v1"] > -0.5)),
        "ward": data["site"] % 3,
    }
    data["ward"][:4] = 9  # too few for an answer
    options, read, cells = QUICK | {"by": "ward", "training_rows": 500}, ParquetFile.read, Counter()
    del options["outcome"]

    def counted(file, names, rows):
        cells.update(dict.fromkeys(names, len(rows)))
        return read(file, names, rows)

    monkeypatch.setattr(ParquetFile, "read", counted)
    together = estimate_each(write(data, tmp_path, (900, 2000)), ["y", "early"], options)
    assert {name: round(cells[name] / 3000) for name in ("x", "early", "ward", "v1")} == {
        "x": 1,
        "early": 1,
        "ward": 1,
        "v1": 2,
    }
    for outcome, result in zip(["y", "early"], together, strict=True):
        assert list(result.groups) == [0, 1, 2] and "The subgroup 9" in result.warnings[-1]
        for ward, found in [(None, result), *result.groups.items()]:
            rows = data if ward is None else take(data, data["ward"] == ward)
            alone = jaxpn.estimate(rows, **QUICK | {"outcome": outcome}, training_rows=500)
            np.testing.assert_allclose(numbers(found), numbers(alone), rtol=0, atol=1e-6)


def test_the_device_encodes_as_the_host_does(tmp_path):
    data, rows = trial(3000), np.arange(3000)
    data["v1"] = np.where(rows % 11 == 0, np.nan, 1e9 + data["v1"])
    data["town"] = [
        None if row % 13 == 0 else f"town {min(row % 700, site)}" for row, site in enumerate(data["site"])
    ]
    data["town"][5], data["day"] = "hamlet", np.datetime64("2020-01-01") + rows % 300
    data["often"], data["never"] = data["v2"] > 0, np.where(rows % 17 == 0, np.nan, 1.0)
    options = QUICK | {"covariates": ["v1", "town", "day", "often", "never"], "training_rows": 500}
    streamed, whole = jaxpn.estimate(write(data, tmp_path), **options), jaxpn.estimate(data, **options)
    np.testing.assert_allclose(numbers(streamed), numbers(whole), rtol=0, atol=1e-6)
    differences = ([row["difference"] for row in own.diagnostics["balance"]] for own in (streamed, whole))
    np.testing.assert_allclose(*differences, atol=1e-6)


@pytest.mark.parametrize(
    "options", [QUICK, QUICK | {"covariates": []}, GIVEN], ids=["fitted", "plain", "given"]
)
def test_only_sums_and_the_inspected_rows_come_back_from_the_device(options, tmp_path, monkeypatch):
    fetched, sizes = programs.fetched, []
    monkeypatch.setattr(
        programs,
        "fetched",
        lambda tree: (sizes.extend(a.nbytes for a in jax.tree.leaves(tree)), fetched(tree))[1],
    )
    monkeypatch.setattr(runner, "BLOCK_ROWS", 2**14)
    monkeypatch.setattr(source, "CHUNK_ROWS", 2**15)
    monkeypatch.setattr("jaxpn._checks.inspected._MOST_ROWS", 1000)
    result = jaxpn.estimate(write(trial(2**17), tmp_path), **options, training_rows=500)
    assert result.diagnostics["inspected_rows"] == 1000 and 0 < sum(sizes) < 2 * result.n


def test_a_streamed_text_file_still_gives_its_risks(tmp_path, monkeypatch):
    monkeypatch.setattr(text_file, "STREAM_FROM_BYTES", 0)
    data, options = trial(806) | {"side": np.arange(806) % 2}, QUICK | {"by": "side"}
    pl.DataFrame(data).write_csv(path := tmp_path / "trial.csv")
    result, stale, whole = (jaxpn.estimate(own, **options) for own in (path, path, data))
    assert result._analysis.run.risks is None
    restored = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(restored.predictions, whole.predictions, atol=1e-6)
    np.testing.assert_allclose(result.groups[1].predictions, whole.groups[1].predictions, atol=1e-6)
    pl.DataFrame(data)[1:].write_csv(path)
    with pytest.raises(jaxpn.InputError, match="has changed"):
        _ = stale.predictions
