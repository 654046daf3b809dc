"""Randomization within strata."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from plain import QUICK, numbers, take, trial

import jaxpn

ARMS = {"treatment": "x", "outcome": "y"}


def sites(seed=0, n=450, effect=0.0):
    rng = np.random.default_rng(seed)
    site, sex = rng.integers(0, 2, (2, n))
    x = rng.random(n) < np.where(site, 0.75, 0.25)
    y = rng.random(n) < np.where(site, 0.6, 0.1) + effect * x
    return {"x": x, "y": y, "site": np.array(["north", "south"])[site], "sex": sex}


@pytest.mark.parametrize("measure", ["pn", "pns"])
def test_the_answer_is_direct_standardization(measure):
    data = sites(effect=0.25)
    cells = (
        pl.DataFrame(data).group_by("site", "sex", "x").agg(pl.len(), pl.mean("y")).sort("site", "sex", "x")
    )
    rows, risks = (cells[name].to_numpy().reshape(4, 2) for name in ("len", "y"))
    people = rows[:, 1] if measure == "pn" else rows.sum(1)
    scale = people @ risks[:, 1] if measure == "pn" else people.sum()
    lower = people @ (risks[:, 1] - risks[:, 0]) / scale
    result = jaxpn.estimate(data, **ARMS, strata=["site", "sex"], measure=measure)
    assert result.raw[0] == pytest.approx(lower) and not result.warnings

    result = jaxpn.estimate(sites(n=4000, effect=0.25), **ARMS, strata="site", measure="pns")
    within = (0.1 * 0.9 / 0.75 + 0.35 * 0.65 / 0.25 + 0.6 * 0.4 / 0.25 + 0.85 * 0.15 / 0.75) / 2
    assert result.lower_se == pytest.approx(np.sqrt(within / 4000), rel=0.04)


def test_a_site_that_confounds_is_seen_by_subgroups_and_mended_by_strata():
    data = sites()
    naive, mended = (jaxpn.estimate(data, **ARMS, by="site", strata=own) for own in (None, "site"))
    assert naive.interval()[0] > 0.3 and "differs between the subgroups of 'site'" in naive.warnings[0]
    assert "Draw no conclusion" in " ".join(str(naive).split()) and naive.to_dict()["doubted"]
    assert naive.table()["doubted"].to_list() == [True, False, False]
    assert mended.interval()[0] == 0 and not any("differs" in text for text in mended.warnings)
    assert "at random within each stratum (site)" in " ".join(mended.to_dict()["assumptions"])
    assert not jaxpn.estimate(data, **ARMS, by="sex").warnings


def test_columns_may_have_any_kind_of_name():
    frame = pd.DataFrame(sites()).rename(columns={"site": 0, "sex": 1})
    result = jaxpn.estimate(frame, **ARMS, strata=frame.columns[2:])
    assert result.raw == jaxpn.estimate(sites(), **ARMS, strata=["site", "sex", "sex"]).raw
    assert "(0, 1)" in result.to_dict()["assumptions"][0]


def test_matched_pairs_cover():
    covered = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        pair, x = np.arange(400) // 2, np.arange(400) % 2
        y = rng.random(400) < rng.uniform(0, 0.6, 200)[pair] + 0.3 * x
        covered.append(jaxpn.estimate({"x": x, "y": y}, **ARMS, strata=pair).interval()[0] <= 0.5)
    assert np.mean(covered) >= 0.94


def test_a_stratum_with_one_arm_is_dropped_and_counted():
    data = sites()
    data["site"] = np.where(data["x"] & (np.arange(450) < 20), "solo", data["site"])
    lone, result = int((data["site"] == "solo").sum()), jaxpn.estimate(data, **ARMS, strata="site")
    rest = jaxpn.estimate(take(data, data["site"] != "solo"), **ARMS, strata="site")
    np.testing.assert_allclose(numbers(result), numbers(rest))
    assert f"{lone} rows were dropped because 1 of the strata of 'site'" in result.warnings[0]
    by_arm = result.diagnostics["rows"]["dropped_by_arm"]
    assert by_arm == {"stratum with one arm": {"control": 0, "treated": lone}}


def test_strata_work_with_covariates_and_from_the_command(command, tmp_path):
    data = trial(confounding=2.0)
    data["block"] = (data["v1"] > 0) + 2 * (data["v1"] > 0.5) - (data["v1"] < -0.5)
    result = jaxpn.estimate(data, **QUICK, strata="block")
    share = pl.DataFrame(data).select(pl.mean("x").over("block"))["x"]
    known = jaxpn.estimate(data, **QUICK, propensity=share)
    assert np.abs(np.subtract(result.raw, known.raw)).max() < known.lower_se

    pl.DataFrame(sites()).write_csv(tmp_path / "sites.csv")
    flags = "--treatment", "x", "--outcome", "y", "--strata", "site,sex", "--json"
    found = json.loads(command("estimate", tmp_path / "sites.csv", *flags)[1])
    assert found["raw"] == pytest.approx(jaxpn.estimate(sites(), **ARMS, strata=["site", "sex"]).raw)
    assert found["settings"]["strata"] == ["site", "sex"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "site", "propensity": 0.5}, "cannot be combined with propensity"),
        ({"strata": ["site", "y"]}, "outcome 'y' cannot also serve as strata"),
        ({"strata": np.arange(450)}, "No stratum of .* holds both arms.*cluster="),
        ({"strata": np.where(np.arange(450) == 3, np.nan, 1), "missing": "error"}, "missing in row 4"),
        ({"strata": ["north", "south"] * 10}, "20 values but the data has 450 rows"),
    ],
)
def test_bad_strata_are_refused_by_name(options, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.estimate(sites(), **ARMS, **options)
