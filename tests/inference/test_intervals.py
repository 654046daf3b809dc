"""The critical value and the intervals, at ordinary values and at every edge."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain import imbens_manski
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import jaxpn
from jaxpn import core
from jaxpn._inference.intervals import to_student


def test_the_critical_value_matches_a_root_finder():
    cases = np.array(
        list(itertools.product([0, 1e-9, 0.01, 0.5, 1, 3, 40, 1e12], [0.3, 0.5, 0.9, 0.95, 0.9999]))
    )
    with jax.enable_x64(True):
        found = jax.vmap(core.critical_value)(cases[:, 0] * 0.1, np.full(len(cases), 0.1), cases[:, 1])
    np.testing.assert_allclose(found, [imbens_manski(*case) for case in cases], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("gap", "se", "tail"), [(-0.3, 0.1, 0.975), (0, 0, 0.975), (-1, 0, 0.975), (0.2, 0, 0.95)]
)
def test_the_critical_value_at_crossed_bounds_and_zero_errors(gap, se, tail):
    with jax.enable_x64(True):
        assert float(core.critical_value(float(gap), float(se))) == pytest.approx(
            stats.norm.ppf(tail), abs=1e-9
        )


@pytest.mark.parametrize("point", [(0.03, 0.1, 0.95), (0.2, 0.1, 0.8), (9.0, 0.1, 0.99)])
def test_the_critical_values_gradient_matches_differences_of_a_root_finder(point):
    def reference(gap, se, level):
        return imbens_manski(gap / se, level)

    slopes = [(reference(*(point + step)) - reference(*(point - step))) / 2e-5 for step in np.eye(3) * 1e-5]
    with jax.enable_x64(True):
        found = jax.grad(core.critical_value, (0, 1, 2))(*point)
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-6)


def test_a_level_that_is_no_probability_gives_no_critical_value():
    assert np.isnan(core.critical_value(0.0, 0.1, np.array([95, -1.0]))).all()


def test_crossed_bounds_give_an_interval_that_holds_both():
    bounds = core.Bounds(jnp.array([0.7, 0.4]), jnp.array([0.01, 0.0]), jnp.inf, None)
    assert np.asarray(core.limits(bounds).interval) == pytest.approx([0.4, 0.7])


@pytest.mark.parametrize("df", [2, 5, 38])
def test_the_student_quantile(df):
    excess = float(to_student(stats.norm.ppf(0.975), float(df))) / stats.t.ppf(0.975, df) - 1
    assert 0 <= excess < 0.2 / df**2


@pytest.mark.parametrize(
    ("treated", "control", "limit"),
    [((42, 116), (22, 117), 0.248895), ((41, 116), (12, 117), 0.529999)],
)
def test_koopmans_limits(treated, control, limit):
    assert jaxpn.from_counts(treated, control).interval(side="lower") == pytest.approx((limit, 1), abs=1e-6)


def test_both_limits_match_statsmodels_on_tables_with_ten_in_every_cell():
    rng = np.random.default_rng(0)
    for _ in range(25):
        n1, n0 = rng.integers(20, 400, 2)
        a, c = rng.integers(10, n1 - 9), rng.integers(10, n0 - 9)
        options = {"compare": "ratio", "method": "score", "alpha": 0.1, "correction": False}
        lower, upper = (confint_proportions_2indep(k, n0, a, n1, **options)[1] for k in (c, n0 - c))
        result = jaxpn.from_counts((a, n1), (c, n0))
        assert result.interval(side="lower")[0] == pytest.approx(max(1 - lower, 0), abs=1e-6)
        assert result.interval(side="upper")[1] == pytest.approx(min(upper, 1), abs=1e-6)
        ratio = confint_proportions_2indep(a, n1, c, n0, compare="ratio", method="log")
        assert result.effects["risk_ratio"]["interval"] == pytest.approx(ratio)


@pytest.mark.parametrize("method", ["score", "wald"])
def test_any_table_gives_nested_intervals_that_agree_with_the_pvalue(method):
    rng = np.random.default_rng(1)
    for index in range(100):
        totals = rng.choice([1, 2, 7, 50, 10**9], 2)
        events = [rng.choice([0, total, rng.integers(0, total + 1)]) for total in totals]
        measure = ("pn", "ps", "prevented", "preventable", "pns")[index % 5]
        try:
            result = jaxpn.from_counts(*zip(events, totals, strict=True), measure=measure, method=method)
        except jaxpn.InputError as error:
            assert "There are no" in str(error)
            continue
        json.dumps(result.to_dict(), allow_nan=False)
        (outer_low, outer_high), (low, high) = result.set_interval(), result.interval()
        ends = [0, outer_low, low, result.lower, result.upper, high, outer_high, 1]
        assert (np.diff(ends) > -1e-8).all(), (events, totals, measure)
        limit = result.interval(side="lower")[0]
        if 1e-5 < limit < 1 - 1e-5:
            assert result.pvalue(limit - 1e-6) < 0.05 < result.pvalue(limit + 1e-6)


def test_a_zero_width_wald_interval_is_warned_of():
    with pytest.warns(jaxpn.AnalysisWarning) as caught:
        result = jaxpn.from_counts((10, 50), (0, 50), method="wald")
    assert result.interval() == (1, 1)
    assert "zero width" in " ".join(result.warnings) and len(caught) == len(result.warnings)


@pytest.mark.parametrize("treated", [(5, 4), (-1, 4), (0, 0), (0.5, 10), 42, (0, 10), (float("nan"), 3)])
def test_bad_counts(treated):
    with pytest.raises(jaxpn.InputError, match="treated"):
        jaxpn.from_counts(treated, (3, 10))


@pytest.mark.parametrize("measure", ["pn", "ps", "prevented", "preventable", "pns"])
def test_the_bounds_are_frechets_on_random_tables(measure):
    for a, c in np.random.default_rng(0).integers(1, 100, (20, 2)):
        treated, control = a / 100, c / 100
        first, second = {"pn": (treated, 1 - control), "ps": (1 - control, treated)}.get(
            measure, (treated, 1 - control)
        )
        first, second = {"prevented": (1 - treated, control), "preventable": (control, 1 - treated)}.get(
            measure, (first, second)
        )
        expected = np.array([max(first + second - 1, 0), min(first, second)]) / (
            1 if measure == "pns" else first
        )
        result = jaxpn.from_counts((a, 100), (c, 100), measure=measure)
        assert (result.lower, result.upper) == pytest.approx(expected)


def test_the_upper_limit_of_pns_covers_where_its_two_terms_tie():
    """Exactly, by summing over tables of 40 a side."""
    missed, control_risks = np.zeros(3), [0.4, 0.35, 0.25]
    for a, c in itertools.product(range(8, 37), range(1, 31)):
        limit = jaxpn.from_counts((a, 40), (c, 40), measure="pns").interval(side="upper")[1]
        missed += stats.binom.pmf(a, 40, 0.6) * stats.binom.pmf(c, 40, control_risks) * (limit < 0.6)
    assert missed.min() > 0.02 and missed.max() < 0.055
