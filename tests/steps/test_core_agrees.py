"""`core` and `estimate` compose the same steps, and so give the same answer."""

import jax
import numpy as np
import pytest
from plain import numbers, trial

import jaxpn
from jaxpn import core
from jaxpn.learners import MLP, Constant, Splines, Steps

DATA = trial(confounding=0.8) | {"rare": np.arange(403) % 40 == 0, "some": np.arange(403) % 9 * 1.0}
COVARIATES = ["v1", "v2", "rare"]
ALL_AT_ONCE = {"propensity": "estimate", "weights": "w", "cluster": "site"}


def assert_agree(learner, design, atol=2e-5):
    settings = {"learner": learner, "repeats": 1} | design
    result = jaxpn.estimate(DATA, treatment="x", outcome="y", covariates=COVARIATES, seed=3, **settings)
    arrays = {name: DATA.get(own, own) for name, own in design.items()}
    with jax.enable_x64(True):
        v = np.column_stack([DATA[name] for name in COVARIATES])
        fit = core.estimate(jax.random.key(3), DATA["x"], DATA["y"], v, **settings | arrays)
        for bounds, own in ((fit.bounds, result), (fit.no_covariates, result.no_covariates)):
            found = [*bounds.raw, *bounds.se, *core.limits(bounds).interval]
            np.testing.assert_allclose(found, numbers(own), rtol=0, atol=atol)


@pytest.mark.parametrize(
    "design",
    [
        {"propensity": 0.45, "weights": "some"},
        {"propensity": "e", "measure": "ps"},
        {"cluster": "site", "method": "wald", "measure": "pns"},
        ALL_AT_ONCE,
    ],
    ids=lambda design: "-".join(design),
)
def test_for_every_design(design):
    assert_agree("logistic", design)


@pytest.mark.parametrize("learner", [Constant(), Splines(), Steps(), MLP(), "auto"], ids=str)
def test_for_every_learner(learner):
    assert_agree(
        learner, ALL_AT_ONCE if learner == "auto" else {"weights": "w", "cluster": "site"}, atol=5e-4
    )


def test_clusters_and_weights_may_be_traced():
    risks = np.column_stack([DATA["risk0"], DATA["risk1"]])

    def errors(cluster):
        return core.from_risks(DATA["x"], DATA["y"], risks, weights=DATA["w"], cluster=cluster).bounds.se

    found = jax.jit(jax.vmap(errors))(np.stack([DATA["site"], DATA["site"] // 2]))
    given = {"treatment": "x", "outcome": "y", "predictions": risks, "weights": "w"}
    for own, cluster in zip(found, (DATA["site"], DATA["site"] // 2), strict=True):
        np.testing.assert_allclose(
            own, numbers(jaxpn.estimate(DATA, **given, cluster=cluster))[2:4], rtol=1e-3
        )
