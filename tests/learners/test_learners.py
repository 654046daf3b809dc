"""Learners against scikit-learn and known risks."""

from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plain import COLUMNS, trial
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import jaxpn
from jaxpn.learners import MLP, Logistic, Network, Rows, Splines, Stack, Steps
from jaxpn.learners._choice import Auto
from jaxpn.learners._wide import Ridge


def fitted_risks(learner, v, x, y, weight=None):
    def run(v, x, y, weight):
        return learner.predict(learner.fit(jax.random.key(0), Rows(v, x, y, weight, jnp.arange(len(x)))), v)

    weight = np.ones(len(x)) if weight is None else weight
    return np.asarray(jax.jit(run)(*(np.float32(a) for a in (v, x, y, weight))))


def sample(n, log_odds, width=3):
    rng = np.random.default_rng(0)
    v, x = rng.normal(size=(n, width)), rng.integers(0, 2, n)
    risks = expit(np.stack([log_odds(v, 0), log_odds(v, 1)], axis=1))
    return v, x, rng.binomial(1, risks[np.arange(n), x]), risks


def linear(v, x):
    return v[:, 0] * (1 - 2 * x) + 0.5 * v[:, 1] + x - 1


def reference(penalty):
    return LogisticRegression(C=1 / max(penalty, 1e-12), solver="newton-cholesky", tol=1e-12)


@pytest.mark.parametrize(("n", "penalty"), [(300, 0), (300, 5), (2**17, 0)])
def test_logistic_matches_scikit_learn(n, penalty):
    v, x, y, _ = sample(n, linear)
    weight = np.random.default_rng(1).uniform(0, 2, n)
    models = [reference(penalty).fit(v[x == arm], y[x == arm], weight[x == arm]) for arm in (0, 1)]
    expected = np.stack([model.predict_proba(v)[:, 1] for model in models], axis=1)
    np.testing.assert_allclose(fitted_risks(Logistic(penalty), v, x, y, weight), expected, atol=1e-4)


def test_logistic_reaches_the_optimum_when_a_sample_misses_a_rare_level():
    v, x, y, _ = sample(2**17, linear)
    rare = np.arange(63, 2**17, 64)[:60]  # none lies in the blocks that give the first curvature
    v[:, 2] = 0
    v[rare, 2], y[rare] = 5, np.arange(60) % 5 > 0
    expected = np.stack(
        [reference(0).fit(v[x == a], y[x == a]).predict_proba(v)[:, 1] for a in (0, 1)], axis=1
    )
    np.testing.assert_allclose(fitted_risks(Logistic(0), v, x, y), expected, atol=1e-4)


@pytest.mark.parametrize("rare", ["outcome", "levels", "arm"])
def test_logistic_reaches_the_optimum_of_a_large_trial_with_something_rare(rare):
    """The first sample has too few events or treated rows for the curvature, or separates a level."""
    v, x, y, _ = sample(2**19, lambda v, x: linear(v, x) - 7 * (rare == "outcome"), width=6)
    if rare == "levels":
        levels = np.random.default_rng(1).random((2**19, 4)) < [1e-3, 4e-4, 2e-4, 1e-4]
        v[:, 2:] = (levels - levels.mean(0)) / levels.std(0)
    if rare == "arm":
        x = x * (np.random.default_rng(1).random(2**19) < 0.01)
    expected = [reference(0).fit(v[x == a], y[x == a]).predict_proba(v)[:, 1] for a in (0, 1)]
    np.testing.assert_allclose(fitted_risks(Logistic(0), v, x, y).T, expected, atol=1e-4)


def test_pooled_logistic_has_no_interactions():
    v, x, y, _ = sample(300, linear)
    model = reference(0).fit(np.column_stack([v, x]), y)
    expected = [model.predict_proba(np.column_stack([v, np.full(300, arm)]))[:, 1] for arm in (0, 1)]
    np.testing.assert_allclose(fitted_risks(Logistic(0, pooled=True), v, x, y).T, expected, atol=1e-4)


def test_separation_and_collinearity_stay_finite_and_right():
    v, x, y, _ = sample(300, linear)
    separated = fitted_risks(Logistic(0), v, x, v[:, 0] > 0)
    assert np.abs(separated[np.arange(300), x] - (v[:, 0] > 0)).max() < 0.01
    v[:, 2] = v[:, 0] - v[:, 1]
    expected = reference(0).fit(v[x == 1, :2], y[x == 1]).predict_proba(v[:, :2])[:, 1]
    np.testing.assert_allclose(fitted_risks(Logistic(0), v, x, y)[:, 1], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("learner", "log_odds"),
    [
        (MLP(), lambda v, x: (2 * x - 1) * 1.5 * v[:, 0] * v[:, 1]),
        (Splines(), lambda v, x: 2 * np.sin(1.5 * v[:, x])),
        (Steps(), lambda v, x: (2 * x - 1) * np.where((v[:, 0] > 0.5) == (v[:, 2] > -0.3), 1, -1)),
    ],
)
def test_each_learner_finds_the_structure_that_it_is_for(learner, log_odds):
    v, x, y, risks = sample(4096, log_odds)
    assert np.sqrt(np.mean((fitted_risks(learner, v, x, y) - risks) ** 2)) < 0.25 * risks.std() + 0.01


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_on_many_rows_the_networks_few_steps_do_as_well_as_many_small_ones():
    v, x, y, risks = sample(2**18, lambda v, x: np.tanh(v[:, 0] * v[:, 1] + v[:, 2]) * (2 * x - 1), width=10)
    few, many = (rms(fitted_risks(own, v, x, y) - risks) for own in (MLP(), MLP(steps=1400, batch_size=512)))
    assert few < min(many, 0.25 * risks.std())


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-4), (2**17, 0.004)])
def test_a_stacks_linear_members_are_those_that_each_would_give_alone(n, tolerance):
    v, x, y, _ = sample(n, linear, width=2)
    rows = Rows(
        *map(np.float32, (v, x, y, np.ones(n))), np.ones(n, np.int32)
    )  # no row is held out of the last fit
    members = [Logistic(3, pooled=True), Splines(), Logistic()]
    fits = jax.jit(Stack(members).fit)(jax.random.key(0), rows).members
    for member, fit in zip(members, fits, strict=True):
        assert rms(member.predict(fit, rows.v) - fitted_risks(member, v, x, y)) < tolerance


SLOPES = np.random.default_rng(2).normal(size=(2, 100))


@pytest.mark.parametrize("size", [0.03, 0.1, 0.4])
def test_ridge_is_as_good_as_scikit_learn_at_its_best_penalty(size):
    v, x, y, risks = sample(3000, lambda v, x: size * v @ SLOPES[x] - 1, width=100)

    def theirs(penalty):
        return np.stack(
            [reference(penalty).fit(v[x == a], y[x == a]).predict_proba(v)[:, 1] for a in (0, 1)], 1
        )

    best = min(rms(theirs(penalty) - risks) for penalty in (3, 10, 30, 100, 300, 1000))
    assert rms(fitted_risks(Ridge(), v, x, y) - risks) < 1.07 * best


def test_the_default_finds_lines_bends_and_products_among_many_columns():
    fit = jax.jit(lambda rows: Auto().predict(Auto().fit(jax.random.key(0), rows), rows.v))
    for log_odds, most in [
        (lambda v, x: 0 * v[:, 0] - 1, 0.03),
        (lambda v, x: v[:, 57] * (1 - 2 * x), 0.04),
        (lambda v, x: 1.5 * np.abs(v[:, 80]) - 1, 0.07),
        (lambda v, x: (2 * x - 1) * np.sign(v[:, 7] * v[:, 90]), 0.07),
        (lambda v, x: 0.3 * v @ SLOPES[x], 0.12),
    ]:
        v, x, y, risks = sample(3072, log_odds, width=100)
        assert rms(fit(Rows(*map(np.float32, (v, x, y, np.ones(3072))), np.arange(3072))) - risks) < most


def nnx_layer():
    from flax import nnx

    return nnx.Linear(2, 2, rngs=nnx.Rngs(0))


@pytest.mark.parametrize(
    "make",
    [lambda: Network(nn.Dense(1), optax.adam(0.03), steps=200), nnx_layer, lambda: "superlearner"],
    ids=["linen", "nnx", "superlearner"],
)
def test_other_learners_come_close_to_the_true_risks(make):
    data = trial()
    result = jaxpn.estimate(data, **COLUMNS, learner=make(), repeats=1, folds=2)
    truth = np.column_stack([data["risk0"], data["risk1"]])
    assert np.sqrt(np.mean((result.predictions - truth) ** 2)) < 0.12
    assert np.abs(result.predict(data).treated_risk - data["risk1"]).mean() < 0.1


def test_the_default_blend_is_convex_and_never_sees_the_fold_that_it_predicts():
    data = trial()
    result = jaxpn.estimate(data, **COLUMNS, folds="fold")
    members = result.diagnostics["learners"]
    weights = np.array([member["weight"] for member in members])
    assert weights.sum() == pytest.approx(1, abs=1e-5) and weights.min() >= 0
    assert members[0]["learner"] == "Constant()" and weights[0] < 0.2
    assert members[0]["loss"] == max(member["loss"] for member in members)
    inside = data["fold"] == 2
    changed = jaxpn.estimate(
        data | {"y": np.where(inside, 1 - data["y"], data["y"])}, **COLUMNS, folds="fold"
    )
    np.testing.assert_array_equal(changed.predictions[inside], result.predictions[inside])
    assert np.abs(changed.predictions - result.predictions)[~inside].mean() > 0.03


@dataclass(frozen=True)
class Fixed:
    risk: float

    def fit(self, key, rows):
        return jnp.zeros(())

    def predict(self, params, v):
        return jnp.full((len(v), 2), self.risk)


@pytest.mark.parametrize("risk", [float("nan"), 1.5])
def test_a_broken_learner_is_refused(risk):
    with pytest.raises(jaxpn.InputError, match="not between 0 and 1"):
        jaxpn.estimate(trial(), **COLUMNS, learner=Fixed(risk), repeats=1)


def test_weights_are_never_ignored():
    with pytest.raises(jaxpn.InputError, match="sample_weight"):
        jaxpn.estimate(trial(), **COLUMNS, learner=KNeighborsClassifier(), weights="w")
