"""Numbers at the edges of a float, and published intervals that were rounded to zero."""

import json
from contextlib import suppress
from fractions import Fraction

import pytest

import jaxpn

ODD = [10**400, -(10**400), 10**5000, 1e308, 1e-17, 5e-324, Fraction(1, 3), [1, [2, 3]]]
RATIO = {"ratio": 2.4, "interval": (1.5, 3.8), "kind": "odds", "baseline": 0.1}
CALLS = {
    "ratio": lambda odd: jaxpn.from_ratio(**RATIO | {"ratio": odd}),
    "low": lambda odd: jaxpn.from_ratio(**RATIO | {"interval": (odd, 3.8)}),
    "high": lambda odd: jaxpn.from_ratio(**RATIO | {"interval": (1.5, odd)}),
    "baseline": lambda odd: jaxpn.from_ratio(**RATIO | {"baseline": odd}),
    "level": lambda odd: jaxpn.from_ratio(**RATIO, level=odd),
    "count": lambda odd: jaxpn.from_counts((1, odd), (12, 117)),
    "threshold": lambda odd: jaxpn.from_ratio(**RATIO).sensitivity(odd),
    "repeats": lambda odd: jaxpn.estimate(
        {"x": [0, 1], "y": [0, 1]}, treatment="x", outcome="y", repeats=odd
    ),
}


@pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
@pytest.mark.parametrize("argument", CALLS)
def test_an_odd_number_is_refused_or_gives_strict_json(argument):
    for odd in ODD:
        with suppress(jaxpn.InputError):
            answer = CALLS[argument](odd).to_dict()
            assert json.loads(json.dumps(answer, allow_nan=False)) == answer


def test_a_lower_end_of_zero_costs_nothing_where_only_the_upper_end_matters():
    result = jaxpn.from_ratio(0.05, interval=(0.00, 0.31), measure="preventable")
    unrounded = jaxpn.from_ratio(0.05, interval=(0.004, 0.31), measure="preventable")
    assert (result.lower, result.upper) == pytest.approx((0.95, 1))
    assert result.set_interval() == pytest.approx((1 - 0.31, 1))
    assert result.interval() == pytest.approx(unrounded.interval())
    assert result.pvalue() == pytest.approx(unrounded.pvalue())
    assert not result.warnings


@pytest.mark.filterwarnings("ignore:On the log scale")
@pytest.mark.parametrize(
    ("ratio", "high", "options", "side"),
    [(3, 2000, {}, "lower"), (0.05, 0.31, {"measure": "preventable", "baseline": (0.97, 0.99)}, "upper")],
)
def test_a_lower_end_of_zero_allows_for_every_end_that_rounds_to_it(ratio, high, options, side):
    with pytest.warns(jaxpn.AnalysisWarning, match=f"{side} limit allows for any ratio down to 0"):
        widest = jaxpn.from_ratio(ratio, interval=(0, high), **options).interval()
    assert widest[0] == 0 if side == "lower" else widest[1] == 1
    for end in 0.0049, 1e-4, 1e-9:
        limits = jaxpn.from_ratio(ratio, interval=(end, high), **options).interval()
        assert widest[0] <= limits[0] and limits[1] <= widest[1]


def test_huge_risks_payoffs_and_penalties_are_refused():
    rows = {"x": [0, 1] * 20, "y": [0, 1, 1, 1] * 10}
    payoff = jaxpn.Question(lambda y0, y1: 10**400 * (y1 > y0))
    for options in {"predictions": [[10**400, 0]] * 40}, {"measure": payoff}:
        with pytest.raises(jaxpn.InputError):
            jaxpn.estimate(rows, treatment="x", outcome="y", **options)
    with pytest.raises(jaxpn.InputError, match="finite number"):
        jaxpn.learners.Logistic(10**400)


def test_a_nested_list_of_strata_is_refused():
    with pytest.raises(jaxpn.InputError, match="one flat list"):
        jaxpn.estimate({"x": [0, 1], "y": [0, 1]}, treatment="x", outcome="y", strata=["a", ["b", "c"]])
