"""The default observational learner weighs its evidence by clusters."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxpn
from jaxpn import core
from jaxpn.learners import Rows
from jaxpn.learners._clustering import Clustering
from jaxpn.learners._stack import Blend, CrossValidation

COVARIATES = ["v0", "v1", "v2"]
OBSERVED = {"treatment": "x", "outcome": "y", "cluster": "plant", "propensity": "estimate", "repeats": 1}


def plants(seed, sizes):
    """Whole plants are exposed, with probabilities near one half, and all covariates are the plant's."""
    rng, plant = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    traits = rng.normal(size=(3, len(sizes)))
    score = 0.3 * traits.sum(0)
    x = rng.random(len(sizes)) < expit(score)
    y = rng.random(len(plant)) < expit(score + x - 1.5 + 0.4 * rng.normal(size=len(sizes)))[plant]
    return {"x": x[plant], "y": y, "plant": plant} | dict(zip(COVARIATES, traits[:, plant], strict=True))


@pytest.mark.parametrize("sizes", [[20] * 100, [8, 12, 20, 40] * 25], ids=["even", "uneven"])
def test_plants_are_not_memorized(sizes):
    default, logistic = (
        [
            jaxpn.estimate(plants(seed, sizes), **OBSERVED, covariates=COVARIATES, learner=learner)
            for seed in range(8)
        ]
        for learner in ("auto", "logistic")
    )
    assert not any("Overlap is poor" in warning for result in default for warning in result.warnings)
    assert np.median([a.lower_se / b.lower_se for a, b in zip(default, logistic, strict=True)]) < 1.15


def test_a_bend_within_clusters_is_still_found():
    """It would be missed if every term were taken to have one observation for each cluster."""
    rng, plant = np.random.default_rng(0), np.repeat(np.arange(40), 50)
    data = plants(0, [50] * 40) | {"v2": rng.normal(size=2000)}
    bend = np.abs(data["v2"]) - 0.8
    for name in ("x", "y"):
        data[name] = rng.random(2000) < expit(bend + rng.normal(size=40)[plant])
    risks = jaxpn.estimate(data, **OBSERVED, covariates=COVARIATES).predictions
    assert np.corrcoef(risks[:, 0], bend)[0, 1] > 0.6


def test_core_allows_for_clusters_as_estimate_does():
    data = plants(0, [20] * 100)
    v = np.column_stack([data[name] for name in COVARIATES])
    options = {"cluster": data["plant"], "propensity": "estimate", "repeats": 1}
    fit = core.estimate(jax.random.key(0), data["x"], data["y"], v, **options)
    result = jaxpn.estimate(data, **OBSERVED, covariates=COVARIATES, seed=0)
    np.testing.assert_allclose(fit.risks, result.predictions, atol=5e-3)


@pytest.mark.parametrize("people", [1, 5])
def test_design_effects_are_moultons_factor(people):
    """With `people` to a row, a row's value is shared by all of them."""
    rng, clusters, size = np.random.default_rng(0), 4000, 6
    cluster = np.repeat(np.arange(clusters), size)

    def with_correlation(rho):
        shared = rng.normal(size=clusters)[cluster]
        return (np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=len(cluster))).astype(np.float32)

    residuals, terms = (np.array([with_correlation(rho) for rho in rhos]) for rhos in ([1, 0.3], [1, 0.5, 0]))
    weight = np.full(len(cluster), people, np.float32)
    rows = Rows(terms.T, weight, weight, weight, cluster, _frequency=weight, _cluster=cluster)
    effects = Clustering.of(rows, residuals).design_effects(rows, terms)

    def among_people(rho):
        return (people - 1 + (size - 1) * people * np.array(rho)) / (size * people - 1)

    expected = 1 + (size * people - 1) * np.outer(among_people([1, 0.3]), among_people([1, 0.5, 0]))
    np.testing.assert_allclose(effects, expected, rtol=0.07)


def test_a_stack_gives_no_weight_for_luck_on_a_few_clusters():
    def weights(seed, informed):
        rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(12), 100)
        y = rng.integers(2, size=12)
        guess = y if informed else rng.integers(2, size=12)
        risks = np.stack([np.full(12, 0.5), 0.1 + 0.8 * guess])[:, cluster].astype(np.float32)
        ones = np.ones(1200, np.float32)
        rows = Rows(ones[:, None], ones, y[cluster] * ones, ones, cluster, _cluster=cluster)
        return Blend((None, None))._weighted(CrossValidation((), risks, rows)).weights[1]

    assert np.mean([weights(seed, False) for seed in range(30)]) < 0.03
    assert weights(0, True) > 0.95
