"""A model that runs on the host sees only rows of the data."""

import jax
import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin

import jaxpn
from jaxpn import core
from jaxpn.learners import Stack

N = 300  # not a padded length


def trial(stages):
    rng = np.random.default_rng(0)
    stage, x = np.resize(stages, N), rng.integers(0, 2, N)
    return {"x": x, "y": (rng.random(N) < 0.1 * stage + 0.3 * x) * 1, "stage": stage}


class RefusesZeros(ClassifierMixin, BaseEstimator):
    """No stage of 1, 2 and 5 is their mean, so only padding is encoded as 0."""

    def fit(self, v, y):
        assert np.all(v != 0)
        self.rate_ = y.mean()
        return self

    def predict_proba(self, v):
        assert np.all(v != 0)
        return np.tile([1 - self.rate_, self.rate_], (len(v), 1))


class ByStage(RefusesZeros):
    def fit(self, v, y):
        return self

    def predict_proba(self, v):
        risk = 0.5 + 0.2 * np.sign(v[:, 0])
        return np.column_stack([1 - risk, risk])


def estimate(rows, learner, **options):
    options = {"covariates": ["stage"], "folds": 2, "repeats": 1} | options
    return jaxpn.estimate(rows, treatment="x", outcome="y", learner=learner, **options)


@pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"training_rows": 200}])
def test_estimate_and_predict_pass_no_padding(options):
    rows = trial([1, 2, 5])
    prediction = estimate(rows, RefusesZeros(), **options).predict({"stage": 2})
    assert prediction.treated_risk[0] == pytest.approx(rows["y"][rows["x"] == 1].mean(), abs=0.1)


@pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
def test_a_real_row_of_zeros_gets_its_own_risk():
    rows = trial([1, 3, 2])
    risks = estimate(rows, ByStage()).predictions
    np.testing.assert_allclose(risks[:, 0], 0.5 + 0.2 * (rows["stage"] - 2))


@pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
@pytest.mark.parametrize("options", [{"method": "exact"}, {"propensity": "estimate"}])
def test_inner_folds_pass_no_padding(options):
    rows = trial([1, 2, 5])
    risks = estimate(rows, Stack([RefusesZeros()], 2), **options).predictions
    assert risks[:, 1].mean() == pytest.approx(rows["y"][rows["x"] == 1].mean(), abs=0.1)


def test_core_passes_no_padding():
    x, y, stage = trial([1, 2, 5]).values()
    options = {"learner": RefusesZeros(), "method": "exact", "folds": 2, "repeats": 1}
    fit = core.estimate(jax.random.key(0), x, y, stage, **options)
    assert fit.risks[:, 1].mean() == pytest.approx(y[x == 1].mean(), abs=0.1)
