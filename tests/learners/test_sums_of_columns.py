"""Confounding by a step or a bend in a sum of many columns, and the balance check's terms."""

import re

import numpy as np
import pytest
from scipy.special import expit

import jaxpn

ROWS = 3000
COVARIATES = [f"v{j}" for j in range(12)]
OBSERVED = {"treatment": "x", "outcome": "y", "propensity": "estimate", "repeats": 1}


def count(rng):
    conditions = rng.random((12, ROWS)) < np.linspace(0.15, 0.45, 12)[:, None]
    return conditions, 2.0 * (conditions.sum(0) >= 6) - 0.3


def count_of_some(rng):
    """Eight conditions count, two of them by their absence. Another column confounds on its own."""
    conditions, others = rng.random((8, ROWS)) < 0.35, rng.normal(size=(4, ROWS))
    score = 2.0 * (conditions.sum(0) >= 5) - 0.2 + 0.5 * others[0]
    return np.vstack([~conditions[:2], conditions[2:], others]), score


def bend(rng):
    """A V leaves no trace in the slopes."""
    columns = rng.normal(size=(12, ROWS))
    weights = np.linspace(0.5, 1.5, 12) * np.resize([1, -1], 12)
    return columns, np.abs(weights @ columns) / np.linalg.norm(weights) - 0.8


def study(design, seed=0):
    """The exposure has no effect, so all that an analysis finds is confounding."""
    rng = np.random.default_rng(seed)
    columns, score = design(rng)
    rows = {"x": rng.random(ROWS) < expit(score), "y": rng.random(ROWS) < expit(score - 0.7)}
    return rows | dict(zip(COVARIATES, columns, strict=True))


def z(result):
    return result.no_covariates.raw[0] / result.no_covariates.lower_se


@pytest.mark.parametrize("design", [count, count_of_some, bend])
def test_the_default_learner_removes_confounding_by_a_sum(design):
    results = [jaxpn.estimate(study(design, seed), **OBSERVED, covariates=COVARIATES) for seed in range(10)]
    assert abs(np.mean([z(result) for result in results])) < 0.8
    assert sum(bool(result.warnings) for result in results) <= 1


def named_sum(warning, data):
    """Return the values of the sum that a warning spells out, and its weights."""
    terms = re.findall(r"(sum|\+|-) (?:(\S+) × )?'(v\d+)'", warning)
    weights = {name: float(multiple or 1) * (-1 if sign == "-" else 1) for sign, multiple, name in terms}
    return sum(weight * data[name] for name, weight in weights.items()), weights


def test_the_check_spells_out_a_count_and_adding_its_step_removes_the_bias():
    data = study(count_of_some)
    before = jaxpn.estimate(data, **OBSERVED, covariates=COVARIATES, learner="logistic")
    (warning,) = before.warnings
    total, weights = named_sum(warning, data)
    assert "a step in the sum" in warning and z(before) > 2.5
    assert weights == {"v0": 1, "v1": 1} | dict.fromkeys(COVARIATES[2:8], -1)

    data["step"] = total <= -3
    after = jaxpn.estimate(data, **OBSERVED, covariates=[*COVARIATES, "step"], learner="logistic")
    assert abs(z(after)) < 2 and not after.warnings


def test_the_check_gives_a_sum_in_the_covariates_own_units():
    data = study(bend)
    data["v3"] = 50 + 100 * data["v3"]
    (warning,) = jaxpn.estimate(data, **OBSERVED, covariates=COVARIATES, learner="logistic").warnings
    total = named_sum(warning, data)[0]
    assert "a bend in the sum" in warning

    data["bend"] = np.abs(total - total.mean())
    after = jaxpn.estimate(data, **OBSERVED, covariates=[*COVARIATES, "bend"], learner="logistic")
    assert abs(z(after)) < 2 and not after.warnings


def test_the_check_names_a_count_of_abnormal_values_and_adding_it_removes_the_bias():
    def abnormal(rng):
        columns = rng.normal(size=(12, ROWS))
        return columns, 2.0 * ((np.abs(columns) > 1.96).sum(0) >= 2) - 0.3

    data = study(abnormal)
    before = jaxpn.estimate(data, **OBSERVED, covariates=COVARIATES)
    assert "having 2 or more covariates over 2 standard deviations from their means" in before.warnings[0]

    data["count"] = (
        sum(np.abs(data[name] - data[name].mean()) > 2 * data[name].std() for name in COVARIATES) >= 2
    )
    after = jaxpn.estimate(data, **OBSERVED, covariates=[*COVARIATES, "count"], learner="logistic")
    assert abs(z(after)) < 2 < z(before)


def test_indicators_of_one_covariate_make_no_product():
    rng = np.random.default_rng(0)
    site = rng.integers(6, size=ROWS)
    x, y = rng.random((2, ROWS)) < expit(site / 2 - 1.5)
    data = {"x": x, "y": y, "site": np.array(list("abcdef"))[site]}
    result = jaxpn.estimate(data, **OBSERVED, covariates=["site"], learner=jaxpn.learners.Constant())
    assert "still differ in 'site', on which" in result.warnings[0]


def test_a_level_without_events_is_no_sign_of_confounding():
    """Ten of its 500 people should have had the event, by the pooled risk. That is a z of 3.5, not of 8."""
    level = np.repeat(["a", "b"], [ROWS - 500, 500])
    x = np.concatenate([np.arange(ROWS - 500) % 2, np.arange(500) % 7 < 3])
    data = {"x": x, "y": (np.arange(ROWS) % 41 == 0) & (level == "a"), "level": level}
    result = jaxpn.estimate(data, **OBSERVED, covariates=["level"], learner=jaxpn.learners.Constant())
    assert not any("Confounding remains" in warning for warning in result.warnings)
