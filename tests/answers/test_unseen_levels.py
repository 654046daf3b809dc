"""Predictions for people whose values the fitted data lacked."""

import numpy as np
import pytest

import jaxpn
from jaxpn._coding.plans import Plan

AGES = ["<45", "45-54", "55-64", "65+"]


@pytest.fixture(scope="module")
def result():
    rng, n = np.random.default_rng(0), 2000
    age, x = rng.choice(AGES, n), rng.integers(0, 2, n)
    y = rng.random(n) < np.where(age == "55-64", 0.4 + 0.05 * x, 0.05 + 0.4 * x)
    rows = {"x": x, "y": y, "age": age, "sex": ["female"] * n}
    return jaxpn.estimate(
        rows, treatment="x", outcome="y", covariates=["age", "sex"], learner="logistic", repeats=1
    )


def test_a_number_gets_the_answer_of_its_band(result):
    by_number, by_band = result.predict({"age": [20, 45, 58, 90]}), result.predict({"age": AGES})
    np.testing.assert_array_equal(by_number.interval(), by_band.interval())
    np.testing.assert_array_equal(by_number.lower, by_band.lower)
    assert not by_number.warnings and "58 in '55-64'" in by_number.notes[0]


@pytest.mark.parametrize(
    ("people", "message"),
    [
        ({"age": ["<45", "elderly"]}, "'elderly'"),
        ({"age": [20, 54.5]}, "54.5"),
        ({"age": ["<45", None]}, "is missing"),
        ({"age": ["<45", "<45"], "sex": ["Female", "male"]}, "'male'"),
    ],
)
def test_nothing_is_claimed_for_a_category_that_cannot_be_placed(result, people, message):
    with pytest.warns(jaxpn.AnalysisWarning, match=message):
        prediction = result.predict(people)
    low, high = prediction.interval()
    assert low[0] > 0.5
    assert (prediction.lower[1], prediction.upper[1], low[1], high[1]) == (0, 1, 0, 1)
    assert prediction.warnings[0] in " ".join(str(prediction).split())


@pytest.mark.parametrize(
    ("levels", "value", "expected"),
    [
        (["50-60", "60-70"], 60, None),
        (["50-60", "60-70"], "52-55", "50-60"),
        (["50-60", "70-80"], "55-65", None),
        (["18-30 years", "31-50 years"], 20, "18-30 years"),
        (["0-11 months", "1-4 years"], 7, None),
        (["10-20k", "21-50k"], 15, None),
        ([0, 1, 2, "3+"], 5, "3+"),
        ([1, 2, 4], 3, None),
    ],
)
def test_a_value_is_placed_only_where_one_band_surely_holds_it(levels, value, expected):
    plan = Plan("covariate", "category", slots={level: slot for slot, level in enumerate(levels)})
    assert plan.fitted_level(value) == expected
