"""A fitted propensity: the default learner, calibration, and confounding that remains."""

import json

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import jaxpn
from jaxpn.learners import Constant, Stack
from jaxpn.learners._choice import Auto, for_observational
from jaxpn.learners._screening import _sweep_first

COVARIATES = [f"v{j}" for j in range(8)]
OBSERVED = {
    "treatment": "x",
    "outcome": "y",
    "covariates": COVARIATES,
    "propensity": "estimate",
    "repeats": 1,
}
SHAPES = {
    "bend": lambda v: np.minimum(v[0] ** 2, 3) - 0.9,
    "product": lambda v: np.clip(v[1] * v[2], -2.5, 2.5),
    "step": lambda v: 2 * (np.abs(v[3] - 0.2) > 0.7) - 1,
    "wave": lambda v: 1.3 * np.sin(2.5 * v[4]),
    "corner": lambda v: 0.9 * np.sign((v[5] - 0.3) * (v[6] + 0.2)),
    "weak": lambda v: 0.25 * (v[0] * v[1] + v[2] * v[3] + 0.7 * v[4] ** 2 - 0.7),
    "triple": lambda v: 1.5 * np.tanh(v[1] * v[4] * v[7]),
    "lines": lambda v: 0.25 * v.sum(0),
}


def study(shape, seed=0, n=1500):
    """The exposure has no effect, so all that an analysis finds is confounding."""
    rng = np.random.default_rng(seed)
    v = rng.normal(size=(8, n))
    score = SHAPES[shape](v)
    rows = {"x": rng.random(n) < expit(score), "y": rng.random(n) < expit(score - 0.7)}
    return rows | dict(zip(COVARIATES, v, strict=True))


def z(result):
    plain = result.no_covariates
    return plain.raw[0] / plain.lower_se


@pytest.mark.parametrize("shape", ["bend", "product", "step", "wave", "corner", "lines"])
def test_the_default_learner_removes_the_confounding(shape):
    results = [jaxpn.estimate(study(shape, seed), **OBSERVED) for seed in range(12)]
    assert abs(np.mean([z(result) for result in results])) < 0.8
    assert sum(bool(result.warnings) for result in results) <= 2
    (member,) = json.loads(json.dumps(results[0].to_dict(), allow_nan=False))["diagnostics"]["learners"]
    assert member["weight"] == 1 and 0.15 < member["loss"] < 0.23


def test_screening_never_sees_the_outcome_that_it_predicts():
    data = study("bend")
    flipped = data | {"y": data["y"] ^ (np.arange(1500) == 7)}
    before, after = (jaxpn.estimate(own, **OBSERVED).predictions for own in (data, flipped))
    unchanged = (before == after).all(1)
    assert unchanged[7] and abs(unchanged.sum() - 300) <= 1


def test_sweeping_is_least_squares():
    design = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32)
    swept = np.asarray(_sweep_first(design.T @ design, 3))
    slopes, squares, *_ = np.linalg.lstsq(design[:, :3], design[:, 3])
    np.testing.assert_allclose(swept[3], [*slopes, *squares], rtol=1e-4)
    np.testing.assert_allclose(-swept[:3, :3], np.linalg.inv(design[:, :3].T @ design[:, :3]), atol=1e-6)


def test_a_large_study_adds_flexible_learners():
    learner = for_observational(Auto(), 10**4, 8)
    assert isinstance(learner, Stack)
    assert [type(own).__name__ for own in learner.learners] == ["Screened", "MLP", "Splines", "Steps"]


@pytest.mark.parametrize(
    ("shape", "named"),
    [("bend", "a bend in 'v0'"), ("product", "the product of 'v1' and 'v2'"), ("step", "in 'v3'")],
)
def test_confounding_that_remains_is_named_and_withholds_the_verdict(shape, named):
    result = jaxpn.estimate(study(shape), **OBSERVED, learner="logistic")
    assert z(result) > 3 and named in result.warnings[0] and 'use learner="auto"' in result.warnings[0]
    assert "Draw no conclusion" in " ".join(str(result).split())
    assert not jaxpn.estimate(study("lines"), **OBSERVED, learner="logistic").warnings


def test_a_product_of_three_is_beyond_the_default_learner_but_named():
    (warning,) = jaxpn.estimate(study("triple"), **OBSERVED).warnings
    assert "the product of 'v1', 'v4' and 'v7'" in warning and "auto" not in warning


def test_many_small_imbalances_add_up():
    rng = np.random.default_rng(0)
    v = rng.normal(size=(60, 1500))
    x, y = rng.random((2, 1500)) < expit(0.08 * v.sum(0))
    covariates = {f"v{j}": column for j, column in enumerate(v)}
    options = OBSERVED | {"covariates": list(covariates), "learner": Constant()}
    assert "many covariates at once" in jaxpn.estimate(covariates | {"x": x, "y": y}, **options).warnings[0]


def test_a_subgroup_column_that_confounds_is_named():
    data = study("step")
    side = np.abs(data["v3"] - 0.2) > 0.7
    data |= {"side": side, "v3": data["v3"][::-1]}
    result = jaxpn.estimate(data, **OBSERVED | {"covariates": ["v0"]}, learner=Constant(), by="side")
    assert "still differ in 'side'" in result.warnings[0]


def test_few_rows_for_many_covariates_are_warned_of():
    result = jaxpn.estimate(study("lines", n=190), **OBSERVED, learner="logistic")
    assert "190 rows are few to find how 8 encoded covariates confound" in " ".join(result.warnings)


@pytest.mark.parametrize("intercepts", [(-2.2, 1, 2), (1.5, -2, -1.4)])
def test_a_class_weighted_learner_is_calibrated(intercepts):
    rng = np.random.default_rng(1)
    v = rng.normal(size=3000)
    e, control, treated = expit(np.array(intercepts)[:, None] + v)
    x = rng.random(3000) < e
    data = {"x": x, "y": rng.random(3000) < np.where(x, treated, control), "v": v}
    weighted, plain = (
        jaxpn.estimate(data, **OBSERVED | {"covariates": ["v"]}, learner=LogisticRegression(class_weight=own))
        for own in ("balanced", None)
    )
    assert np.abs(weighted.predictions - plain.predictions).mean() < 0.01
    assert abs(weighted.raw[0] - plain.raw[0]) < 0.5 * plain.lower_se
    assert abs(weighted.raw[0] - (1 - e @ control / (e @ treated))) < 3 * weighted.lower_se
    assert weighted.predict({"v": 0}).control_risk == pytest.approx(expit(intercepts[1]), abs=0.06)


@pytest.mark.parametrize(("measure", "favoured"), [("pn", True), ("preventable", False)])
def test_weak_confounders_move_only_the_limit_that_they_favour(measure, favoured, monkeypatch):
    def mean_pvalue():
        each = (jaxpn.estimate(study("weak", seed), **OBSERVED, measure=measure) for seed in range(6))
        return np.mean([own.pvalue(0) for own in each])

    allowed = mean_pvalue()
    monkeypatch.setattr("jaxpn._engine.runner.unseen_bias", lambda _: 0.0)
    assert allowed > mean_pvalue() + 0.05 if favoured else allowed == mean_pvalue()
