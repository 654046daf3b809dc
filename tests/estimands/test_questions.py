"""Graded outcomes, and questions that the user writes."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from plain import QUICK, numbers, trial
from scipy.special import expit

import jaxpn
from jaxpn import Question, influence

TABLE = {"treatment": "x", "outcome": "y", "frequency": "n"}
# The Medical Research Council's trial (1948): the chest X-ray at six months, from 1 (death) to 6.
STREPTOMYCIN = {
    "x": [1] * 6 + [0] * 6,
    "y": [*range(1, 7)] * 2,
    "n": [4, 6, 5, 2, 10, 28, 14, 6, 12, 3, 13, 4],
}
NECESSITY = Question(lambda y0, y1: y0 == 0, lambda y0, y1: y1 == 1)
HIGHER = Question(lambda y0, y1: y0 < y1, lambda y0, y1: y1 == 6, name="<b>{better}")


def graded(n):
    """Three grades, moved up where v1 is above 0 and down where it is below; and their true chances."""
    data = trial(n)
    cuts = np.array([[-0.7], [0.7]])
    at_least = expit(np.array([data["v2"], data["v2"] + 3 * data["v1"]])[:, None] - cuts)
    y = (np.random.default_rng(5).random(n) < at_least[data["x"], :, np.arange(n)].T).sum(0)
    return data | {"y": y}, at_least


def test_the_streptomycin_trial(tmp_path):
    raised = jaxpn.estimate(STREPTOMYCIN, **TABLE, measure="raised", event=6)
    # The lower bound is 1 - (4 / 52) / (28 / 55).
    assert (round(raised.lower, 4), raised.upper) == (0.8489, 1)
    assert raised.diagnostics["grades"]["treated"] == STREPTOMYCIN["n"][:6]
    names = ["worst", "bad", "poor", "fair", "good", "best"]
    texts = pl.DataFrame(STREPTOMYCIN | {"y": pl.Series(names * 2, dtype=pl.Enum(names[::-1]))})
    lowered = jaxpn.estimate(texts, **TABLE, measure="lowered", event="best")
    asked = jaxpn.estimate(STREPTOMYCIN, **TABLE, measure=HIGHER)
    for other in (lowered, asked):
        np.testing.assert_allclose(numbers(other)[[0, 2, 4]], numbers(raised)[[0, 2, 4]], atol=1e-6)
    pickle.loads(pickle.dumps(asked)).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (
        "those who with x = 1 would have y = 6" in page and "&lt;b&gt;{better}" in page and "<b>" not in page
    )
    by_words = Question(lambda y0, y1: y0 > y1, lambda y0, y1: y1 <= "best")
    assert jaxpn.estimate(texts, **TABLE, measure=by_words).lower == pytest.approx(raised.lower)


@pytest.mark.parametrize(
    "texts", [["none", "mild", "severe"], ["3 days", "2 weeks", "1 month"], ["0-499", "500-999", "1,000+"]]
)
def test_texts_are_never_ranked_by_chance(texts):
    table = STREPTOMYCIN | {"y": texts * 4}
    for measure in ("raised", Question(lambda y0, y1: y0 < y1)):
        with pytest.raises(jaxpn.InputError, match="levels="):
            jaxpn.estimate(table, **TABLE, measure=measure)


def test_an_order_that_is_only_the_alphabets_is_warned_of():
    names = ["worst", "bad", "poor", "fair", "good", "best"]
    result = jaxpn.estimate(
        pd.DataFrame(STREPTOMYCIN | {"y": pd.Categorical(names * 2)}), **TABLE, measure="raised"
    )
    assert "alphabetically: bad, best, fair" in result.warnings[0]
    coded = STREPTOMYCIN | {"y": [f"{code}_{name}" for code, name in enumerate(names, 8)] * 2}
    assert round(jaxpn.estimate(coded, **TABLE, measure="raised", event="13_best").lower, 4) == 0.8489


def test_without_an_event_it_is_about_those_who_could_have_been_moved():
    for name, usual in (("raised", "pn"), ("lowered", "prevented")):
        pair = (jaxpn.estimate(trial(), treatment="x", outcome="y", measure=own) for own in (name, usual))
        np.testing.assert_allclose(*map(numbers, pair), atol=1e-7)


@pytest.mark.parametrize("options", [{}, QUICK, QUICK | {"method": "wald"}, {"method": "exact"}], ids=str)
def test_necessity_as_a_question_is_the_built_in_answer(options):
    options = {"treatment": "x", "outcome": "y"} | options
    asked, usual = (jaxpn.estimate(trial(), **options, measure=own) for own in (NECESSITY, "pn"))
    np.testing.assert_allclose(numbers(asked), numbers(usual), atol=1e-9)


def test_monotonicity_gives_a_point_until_covariates_refute_it():
    monotone = replace(NECESSITY, assume=lambda y0, y1: y0 <= y1)
    plain = jaxpn.estimate(trial(), treatment="x", outcome="y", measure=monotone)
    delta = jaxpn.estimate(trial(), treatment="x", outcome="y").monotone.delta
    assert plain.raw == pytest.approx([delta.estimate] * 2) and plain.lower_se == pytest.approx(delta.se)
    adjusted = jaxpn.estimate(trial(), **QUICK, measure=monotone)
    assert not plain.warnings and "refute the question's assumption among people" in adjusted.warnings[0]
    assert adjusted.interval() == (0, 1)


def test_covariates_narrow_grades_to_the_true_bounds():
    data, (control, treated) = graded(8000)
    lower = (treated - control).max(0).clip(0).mean() / treated[0].mean()
    result = jaxpn.estimate(data, **QUICK, measure="raised")
    assert abs(result.lower - lower) < 2.5 * result.lower_se and result.no_covariates.lower < lower - 0.15


def test_no_bet_on_graded_compliers_can_lose_more_than_the_wealth():
    data = graded(403)[0]
    data["d"] = np.where(data["fold"] > 0, data["x"], data["site"] % 2)
    result = jaxpn.estimate(data, **QUICK, measure="raised", received="d", method="exact")
    bets = result._bounds.test.test
    factors = 1 + bets.cap[..., None] * np.stack([bets.gain, bets.gain - bets.slope])
    assert bets.slope.min() < 0 <= factors.min() < 0.8
    assert result.interval()[0] <= result.lower <= result.upper <= result.interval()[1]


def test_a_payoff_is_in_its_own_units():
    change = jaxpn.estimate(STREPTOMYCIN, **TABLE, measure=Question(lambda y0, y1: y1 - y0))
    treated, control = (np.repeat(range(1, 7), STREPTOMYCIN["n"][own]) for own in (slice(6), slice(6, None)))
    assert change.raw == pytest.approx([treated.mean() - control.mean()] * 2)
    error = np.hypot(treated.std() / 55**0.5, control.std() / 52**0.5)
    assert change.lower_se == pytest.approx(error)
    assert change.interval() == pytest.approx(change.lower + 1.96 * error * np.array([-1, 1]), abs=0.15)
    assert change.pvalue(change.interval(side="lower")[0]) == pytest.approx(0.05, abs=1e-4)
    assert change.to_dict()["settings"]["question"]["share"][1] == [-1, 0, 1, 2, 3, 4]
    assert change.interval(side="lower")[1] == 5 and "50%" not in str(change)
    assert change.plot().axes[0].get_xlim() == pytest.approx((-5.05, 5.05))


def test_two_outcomes_come_as_tuples():
    table = STREPTOMYCIN | {"a": ["no", "yes"] * 6, "b": [*"ppqqrr"] * 2}
    both = Question(lambda y0, y1: y0 != (1, "r"), lambda y0, y1: y1 == (1, "r"))
    result = jaxpn.estimate(table, **TABLE | {"outcome": ["a", "b"]}, measure=both)
    assert result.lower == pytest.approx(1 - (4 / 52) / (28 / 55))


def test_influence_checks_a_result_and_attains_its_bounds():
    result = jaxpn.estimate(STREPTOMYCIN, **TABLE, measure=HIGHER)
    assert influence.check(result).passed
    for value in (result.lower, 0.9, result.upper):
        (joint,) = influence.joint_law(result, value)
        seen = np.concatenate([joint[1].sum(0), joint[0].sum(1)])
        np.testing.assert_allclose(107 * seen, STREPTOMYCIN["n"], atol=1e-6)
        assert joint[:, :5, 5].sum() / joint[:, :, 5].sum() == pytest.approx(value)
    with pytest.raises(jaxpn.InputError, match="No law with this table"):
        influence.joint_law(result, 0.8)

    estimand = result._analysis.estimand
    loose = replace(estimand, lower=estimand.lower[-1:])
    report = influence.check(replace(result, _analysis=result._analysis._replace(estimand=loose)))
    assert [row.name for row in report.rows if not row.passed] == ["bounds are sharp"]


@pytest.mark.parametrize(
    ("question", "outcome", "words"),
    [
        (HIGHER, "site", "has 40 values, and the limit is 12"),
        (HIGHER, ["fold", "y", "side"], "20 combinations"),
        (Question(lambda y0, y1: y1 > 2, lambda y0, y1: y1 > y0), "fold", "no study can tell"),
        (HIGHER, "fold", "among is false for every pair"),
        (Question(lambda y0, y1: y1 / y0), "fold", r"share\(0, 0\) failed: ZeroDivisionError"),
        (Question(lambda y0, y1: y1 == "Yes"), "y", "False for every pair.* values: 0, 1"),
        (Question(lambda y0, y1: None), "fold", "gave None"),
        ("pn", ["fold", "y"], "name one column"),
    ],
)
def test_refusals(question, outcome, words, compilations):
    data = trial() | {"side": np.arange(403) % 2}
    with pytest.raises(jaxpn.InputError, match=words):
        jaxpn.estimate(data, treatment="x", outcome=outcome, measure=question)
    assert not compilations
