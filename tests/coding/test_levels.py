"""An outcome's declared and unseen values, and the column of what was received."""

import json

import numpy as np
import polars as pl
import pytest
from plain import numbers, said

import jaxpn

TABLE = {"treatment": "x", "outcome": "y", "frequency": "n"}
PAYOFF = jaxpn.Question(lambda y0, y1: y1 - y0, name="extra days")


def graded(values):
    return {"x": [1, 1, 1, 0, 0, 0], "y": list(values) * 2, "n": [20, 30, 50, 50, 30, 20]}


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["none", "mild", "severe"], ["None", "mild", "severe"]),
        (["a", "b", "c"], ["a", "b", "c"]),
        ([3, 2, 1], [3, 2, 1]),
        ([0, 1, 99], ["0", "1", "99"]),
        (["1", "2", "3+"], ["1", "2", "3+"]),
        (["Grade 2", "Grade 9", "Grade 10"], None),
    ],
)
def test_grades_go_in_their_declared_order(values, levels):
    result = jaxpn.estimate(graded(values), **TABLE, measure="raised", levels=levels)
    # Of the 80 above the lowest grade, at least 80 - 50 were raised.
    assert result.lower == pytest.approx(30 / 80) and not result.warnings


def test_yes_may_be_declared_the_lower_grade():
    table = {"x": [1, 1, 0, 0], "y": ["yes", "no"] * 2, "n": [20, 80, 60, 40]}
    assert jaxpn.estimate(table, **TABLE, measure="raised", levels=["yes", "no"]).lower == pytest.approx(0.5)


def test_levels_are_given_from_a_shell(tmp_path, command):
    pl.DataFrame(graded(["none", "mild", "severe"])).write_csv(path := tmp_path / "trial.csv")
    flags = [
        "estimate",
        path,
        "--treatment",
        "x",
        "--outcome",
        "y",
        "--frequency",
        "n",
        "--measure",
        "raised",
    ]
    assert "--levels" in command(*flags)[2]
    printed = json.loads(command(*flags, "--levels", "none,mild,severe,fatal", "--json")[1])
    assert printed["lower"] == pytest.approx(30 / 80)
    assert printed["diagnostics"]["grades"]["treated"] == [20, 30, 50, 0]


@pytest.mark.parametrize("method", ["score", "exact"])
def test_an_unseen_value_counts_if_it_is_declared_or_listed(method):
    """If 1% of controls have 50 days, none of 100 does in over a third of trials."""
    seen = {"x": [0, 0, 1, 1], "y": [0, 1] * 2, "n": [50, 50, 30, 70]}
    listed = {name: [*values, {"x": 0, "y": 50, "n": 0}[name]] for name, values in seen.items()}
    options, truth = TABLE | {"measure": PAYOFF, "method": method}, 0.7 - 0.49 - 0.5
    undeclared = jaxpn.estimate(seen, **options)
    assert undeclared.interval()[0] > truth and "no value but those that occur" in said(undeclared)
    declared = jaxpn.estimate(seen, **options, levels=[0, 1, 50])
    assert declared.interval()[0] < truth and declared.lower == pytest.approx(0.2)
    np.testing.assert_allclose(numbers(jaxpn.estimate(listed, **options)), numbers(declared))


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        (["none", "mild"], r"lacks: 'severe' \(70 rows\)"),
        (["none", "mild", "severe", "MILD"], "twice"),
        ("none,mild,severe", "two or more"),
        ({"none", "mild", "severe"}, "from the lowest up"),
        ({"x": [0, 1]}, "is for the outcome"),
    ],
)
def test_bad_levels_are_refused(levels, words):
    with pytest.raises(jaxpn.InputError, match=words):
        jaxpn.estimate(graded(["none", "mild", "severe"]), **TABLE, measure="raised", levels=levels)


def test_a_question_on_numbers_is_refused_an_order_that_it_would_not_follow():
    with pytest.raises(jaxpn.InputError, match="compare by size"):
        jaxpn.estimate(graded([3, 2, 1]), **TABLE, measure=PAYOFF, levels=[3, 2, 1])


def test_a_third_arm_has_no_say_in_what_was_received():
    table = {
        "x": ["high"] * 4 + ["placebo"] * 2 + ["low"] * 2,
        "got": ["high"] * 2 + ["placebo"] * 4 + ["low"] * 2,
        "y": [1, 0] * 4,
        "n": [60, 90, 5, 45, 20, 180, 50, 150],
    }
    result = jaxpn.estimate(table, **TABLE, treated="high", control="placebo", received="got")
    assert result.lower == pytest.approx(1 - (20 - 5) / 60)


def test_blanks_in_what_was_received_are_named():
    table = {"x": [1] * 4 + [0] * 3, "y": [1, 0] * 3 + [1], "n": [60, 90, 5, 45, 20, 170, 10]}
    with pytest.raises(jaxpn.InputError, match="'got' is missing in every row with x = 0"):
        jaxpn.estimate(table | {"got": [1, 1, 0, 0, None, None, None]}, **TABLE, received="got")
    result = jaxpn.estimate(table | {"got": [1, 1, 0, 0, None, None, 1]}, **TABLE, received="got")
    assert "'got' is missing in 95% of the rows with x = 0" in result.warnings[0]
