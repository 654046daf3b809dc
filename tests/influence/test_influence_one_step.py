"""`one_step` against `estimate`, DoubleML and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxpn
from jaxpn.influence import one_step, parts

COLUMNS = {"treatment": "x", "outcome": "y", "covariates": ["v1", "v2"]}


def lower_bound(prob):
    law = parts(prob)
    return law.mean(jnp.maximum(law.treated_risk - law.control_risk, 0)) / law.mean(law.treated_risk)


def effect(prob):
    law = parts(prob)
    return law.mean(law.treated_risk - law.control_risk)


def sample(n, confounding=0.0):
    rng = np.random.default_rng(0)
    v1, v2 = rng.uniform(-1, 1, (2, n))
    e, risk_0, risk_1 = expit(confounding * v1), expit(2 * v2 - v1), expit(1 + 4 * v1 - 2 * v2)
    x = rng.binomial(1, e)
    y = rng.binomial(1, np.where(x, risk_1, risk_0))
    return {"v1": v1, "v2": v2, "x": x, "y": y, "e": e, "risk_0": risk_0, "risk_1": risk_1}


def test_the_lower_bound_agrees_with_estimate():
    data = sample(20_000)
    found = one_step(lower_bound, data, **COLUMNS, learner="logistic")
    reference = jaxpn.estimate(data, **COLUMNS, learner="logistic", repeats=1)
    assert abs(found.estimate - reference.lower) < 0.1 * reference.lower_se
    assert found.se == pytest.approx(reference.lower_se, rel=0.01)
    assert found.n == 20_000 and not found.warnings


@pytest.mark.filterwarnings("ignore:::doubleml")
def test_the_average_effect_agrees_with_doubleml_on_the_same_folds_and_learners():
    doubleml = pytest.importorskip("doubleml")
    from sklearn.linear_model import LogisticRegression

    data = sample(2000, confounding=1.0)
    folds = np.arange(2000) % 4
    # Unpenalized, so that the fit does not depend on how covariates are scaled.
    learner = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    found = one_step(effect, data, **COLUMNS, learner=learner, folds=folds, propensity="estimate")

    arrays = doubleml.DoubleMLData.from_arrays(
        np.column_stack([data["v1"], data["v2"]]), data["y"], data["x"]
    )
    reference = doubleml.DoubleMLIRM(arrays, learner, learner, draw_sample_splitting=False)
    reference.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(4)]
    )
    reference.fit()
    assert found.estimate == pytest.approx(reference.coef[0], abs=1e-6)
    assert found.se == pytest.approx(reference.se[0], abs=1e-6)
    assert found.interval() == pytest.approx(reference.confint().to_numpy()[0], abs=1e-5)


def test_a_known_propensity_repairs_wrong_risks():
    data = sample(2000, confounding=1.0)
    data["risk_0"], data["risk_1"] = np.full((2, 2000), 0.25)
    found = one_step(effect, data, **COLUMNS, propensity="e", predictions=("risk_0", "risk_1"))
    x, y, e = data["x"], data["y"], data["e"]
    rows = (x / e - (1 - x) / (1 - e)) * (y - 0.25)
    assert found.plug_in == pytest.approx(0, abs=1e-12) and found.model == "known"
    assert found.estimate == pytest.approx(rows.mean(), abs=1e-6)
    np.testing.assert_allclose(found.influence, rows - rows.mean(), atol=1e-5)


def test_a_trial_gets_the_efficient_estimate_however_the_functional_is_written():
    def difference_in_means(prob):
        return prob[:, 1, 1].sum() / prob[:, 1].sum() - prob[:, 0, 1].sum() / prob[:, 0].sum()

    data = sample(2000)
    crude, adjusted = (
        one_step(functional, data, **COLUMNS, predictions=("risk_0", "risk_1"))
        for functional in (difference_in_means, effect)
    )
    assert (crude.estimate, crude.se) == pytest.approx((adjusted.estimate, adjusted.se))


@pytest.mark.parametrize(("gap", "message"), [(0.0, "not differentiable"), (-0.125, "standard error is 0")])
def test_a_tie_or_a_flat_functional_is_warned_of(gap, message):
    data = sample(2000)
    data["risk_0"], data["risk_1"] = np.full(2000, 0.5), np.full(2000, 0.5 + gap)
    with pytest.warns(jaxpn.AnalysisWarning, match=message):
        found = one_step(lower_bound, data, **COLUMNS, predictions=("risk_0", "risk_1"))
    assert message in str(found)


def test_a_bad_level_is_named():
    with pytest.raises(jaxpn.InputError, match="level=95"):
        one_step(effect, sample(100), **COLUMNS, level=95)
