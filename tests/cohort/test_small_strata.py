"""Strata with a few randomized units, whose sizes or weights go with their risk."""

import numpy as np
import pytest

import jaxpn
from jaxpn._cohort.stratum_propensity import UnitSums, stratum_propensities

ARMS = {"treatment": "x", "outcome": "y", "strata": "block"}
RATIO = 1.8
TRUTH = 1 - 1 / RATIO


def blocks(size, exposed, n=120_000, seed=0):
    """Heavy units have a higher risk. The risk ratio is the same for all."""
    rng = np.random.default_rng(seed)
    x, block, is_heavy = np.arange(n) % size < exposed, np.arange(n) // size, rng.random(n) < 0.3
    risk = np.where(is_heavy, 0.4, 0.05) * np.where(x, RATIO, 1)
    return {"x": x, "y": rng.random(n) < risk, "w": 1 + 4 * is_heavy, "block": block}, risk


def assert_unbiased(result):
    assert result.lower_se < 0.012 and abs(result.lower - TRUTH) < 3 * result.lower_se
    assert not result.warnings


@pytest.mark.parametrize("size, exposed", [(2, 1), (4, 2), (3, 1), (20, 10)])
def test_weights_in_blocks(size, exposed):
    assert_unbiased(jaxpn.estimate(blocks(size, exposed)[0], **ARMS, weights="w"))


def test_weights_that_also_undo_the_oversampling_of_one_arm():
    data, _ = blocks(4, 2)
    assert_unbiased(jaxpn.estimate(data | {"w": data["w"] * np.where(data["x"], 1, 7)}, **ARMS, weights="w"))


@pytest.mark.parametrize("size, exposed", [(2, 1), (3, 2)])
def test_clusters_randomized_within_strata(size, exposed):
    clusters, risk = blocks(size, exposed, n=24_000)
    cluster = np.arange(len(risk)).repeat(clusters["w"] * 2 - 1)
    y = np.random.default_rng(1).random(len(cluster)) < risk[cluster]
    data = {"x": clusters["x"][cluster], "y": y, "block": clusters["block"][cluster], "cluster": cluster}
    assert_unbiased(jaxpn.estimate(data, **ARMS, cluster="cluster"))


def test_arms_that_were_sampled_at_other_rates_in_each_stratum_are_standardized():
    count = np.full((2, 200), 30.0)
    weight = np.random.default_rng(0).uniform(1, 9, count.shape)
    shares = stratum_propensities(UnitSums(count, count * weight, count * weight**2))
    np.testing.assert_allclose(shares.propensity, weight[1] / weight.sum(0))
    assert not shares.is_biased


def test_small_strata_whose_arms_differ_by_design_get_no_verdict():
    data, _ = blocks(6, 3)
    data["w"] = data["w"] * np.where(data["x"] == data["block"] % 2, 1, 6)
    result = jaxpn.estimate(data, **ARMS, weights="w")
    assert "too small to adjust" in result.warnings[0] and result.to_dict()["doubted"]


@pytest.mark.parametrize("size", [2, 8])
def test_small_strata_beside_a_large_one_whose_controls_were_subsampled(size):
    small, _ = blocks(size, size // 2, n=40_000)
    x = np.arange(100_000) % 5 > 0
    y = np.random.default_rng(1).random(len(x)) < 0.02 * np.where(x, RATIO, 1)
    large = {"x": x, "y": y, "w": np.where(x, 1, 4), "block": np.full(len(x), -1)}
    data = {name: np.concatenate([small[name], large[name]]) for name in small}
    assert_unbiased(jaxpn.estimate(data, **ARMS, weights="w"))


def test_pairs_of_clusters_that_are_declared_as_the_clusters_get_no_verdict():
    clusters, risk = blocks(2, 1, n=400)
    cluster = np.arange(len(risk)).repeat(clusters["w"] * 10)
    y = np.random.default_rng(1).random(len(cluster)) < risk[cluster]
    data = {"x": clusters["x"][cluster], "y": y, "block": clusters["block"][cluster]}
    result = jaxpn.estimate(data, **ARMS, cluster="block")
    assert "name those groups in cluster=" in result.warnings[0] and result.to_dict()["doubted"]
    by_person = data | {"x": np.random.default_rng(2).random(len(y)) < 0.5}
    assert not jaxpn.estimate(by_person, **ARMS, cluster="block").warnings
