"""Few events, and a few heavy rows: against exact tails, melded limits and enumeration."""

import itertools

import jax
import numpy as np
import pytest
from plain import GIVEN, trial
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import jaxpn
from jaxpn._inference.skew import corrected_deviate


@pytest.mark.parametrize(("mean", "count"), [(0.01, 1), (0.05, 1), (0.5, 3), (3, 7), (3, 14), (50, 63)])
def test_the_corrected_tail_is_a_poisson_counts(mean, count):
    with jax.enable_x64(True):
        z = corrected_deviate(*np.array([count - mean, 1, 1]) / np.sqrt(mean))
    assert stats.norm.sf(z) == pytest.approx(stats.poisson.sf(count - 1, mean), rel=0.06)


@pytest.mark.parametrize(("treated", "control"), [(1, 5), (2, 5), (3, 30), (5, 40)])
def test_a_few_exposed_cases_get_about_the_exact_pvalue(treated, control):
    exact = stats.binom.sf(treated - 1, treated + control, 200 / 10_200)  # given all cases, at a ratio of 2
    result = jaxpn.from_counts((treated, 100), (control, 10_000))
    assert 0.7 * exact < result.pvalue() < 1.3 * exact
    assert ("do not settle" not in " ".join(str(result).split())) == (exact < 0.05)


@pytest.mark.parametrize(
    ("treated", "control"), [((10, 50), (0, 50)), ((9, 100), (2, 100)), ((20, 20), (3, 15))]
)
def test_a_sparse_tables_limit_lies_nearer_the_melded_one_than_koopmans(treated, control):
    (a, n1), (c, n0), rng = treated, control, np.random.default_rng(0)
    ratios = rng.beta(c + 1, n0 - c, 10**6) / rng.beta(a, n1 - a + 1, 10**6)
    limit = jaxpn.from_counts(treated, control).interval(side="lower")[0]
    options = {"compare": "ratio", "method": "score", "alpha": 0.1, "correction": False}
    koopman = 1 - 1 / confint_proportions_2indep(a, n1, c + 1e-9, n0, **options)[0]
    assert abs(limit - (1 - np.quantile(ratios, 0.95))) < koopman - limit


@pytest.mark.parametrize(
    ("measure", "sizes", "risks", "bounds"),
    [
        ("pn", (100, 10_000), (0.0016, 0.0008), (0.5, 1)),
        ("ps", (10_000, 20), (0.9996, 0.99), (0.96, 1)),
        ("pns", (10, 10), (0.87, 0.13), (0.74, 0.87)),
        ("pns", (12, 30), (0.9, 0.02), (0.88, 0.9)),
        ("pns", (100, 200), (0.94, 0.001), (0.939, 0.94)),
    ],
)
def test_both_limits_cover_by_enumeration(measure, sizes, risks, bounds):
    arms = [stats.binom(n, risk) for n, risk in zip(sizes, risks, strict=True)]
    missed = np.zeros(2)
    for a, c in itertools.product(*(np.arange(arm.ppf(1e-4), arm.isf(1e-4) + 1) for arm in arms)):
        try:
            result = jaxpn.from_counts((a, sizes[0]), (c, sizes[1]), measure=measure)
        except jaxpn.InputError:
            continue
        wrong = result.interval(side="lower")[0] > bounds[0], result.interval(side="upper")[1] < bounds[1]
        missed += arms[0].pmf(a) * arms[1].pmf(c) * np.array(wrong)
    assert missed.max() < 0.065


def test_a_full_but_lopsided_table_says_that_it_may_not_cover():
    assert "very unequal (54 rows against 10,000)" in jaxpn.from_counts((10, 54), (45, 10_000)).warnings[0]
    assert not jaxpn.from_counts((10, 54), (45, 1000)).warnings


def blocks(rng):
    lopsided = rng.random(400) < 0.3
    e = np.where(lopsided, 0.97, 0.5)
    x = rng.random(400) < e
    rows = {"x": x, "y": rng.random(400) < np.where(x, 0.4, np.where(lopsided, 0.25, 0.15)), "e": e}
    return rows, {"propensity": "e"}, 1 - (0.291 * 0.25 + 0.35 * 0.15) / (0.641 * 0.4)


def survey(rng):
    heavy, x = rng.random(400) < 0.03, rng.random(400) < 0.5
    y = rng.random(400) < np.where(heavy, 0.3, np.where(x, 0.5, 0.1))
    return {"x": x, "y": y, "w": np.where(heavy, 20, 1)}, {"weights": "w"}, 0.97 * 0.4 / (0.18 + 0.97 * 0.5)


@pytest.mark.parametrize("design", [blocks, survey])
def test_a_few_heavy_rows_leave_the_interval_valid(design):
    gaps = []
    for seed in range(200):
        rows, options, lower = design(np.random.default_rng(seed))
        gaps.append(lower - jaxpn.estimate(rows, treatment="x", outcome="y", **options).interval()[0])
    assert np.mean(np.array(gaps) >= 0) >= 0.94 and np.quantile(gaps, 0.25) < 0.4


def test_weights_of_one_size_give_the_unweighted_interval():
    data = trial()
    nearly = jaxpn.estimate(data, **GIVEN, weights=1 + 1e-9 * data["w"])
    assert nearly.interval() == pytest.approx(jaxpn.estimate(data, **GIVEN).interval(), abs=1e-7)


def test_skewed_clusters_are_covered():
    site, covered = np.arange(1500) // 50, []
    nodes, masses = np.polynomial.hermite_e.hermegauss(21)
    control, treated = (masses @ stats.logistic.cdf(centre + nodes) for centre in (-3, -0.8))
    for seed in range(300):
        rng = np.random.default_rng(seed)
        y = rng.random(1500) < stats.logistic.cdf(np.where(site < 22, -0.8, -3) + rng.normal(size=30)[site])
        result = jaxpn.estimate({"x": site < 22, "y": y}, treatment="x", outcome="y", cluster=site)
        covered.append(result.interval()[0] <= 1 - control / treated)
    assert np.mean(covered) >= 0.94 and "Clusters are few" in result.warnings[0]


@pytest.mark.parametrize("risks", [(0.0, 1.0), (0.4, 0.1), (1.0, 1.0)])
def test_single_precision_agrees_where_a_variance_vanishes(risks):
    x = np.arange(2000) % 2
    y = np.random.default_rng(0).random(2000) < np.where(x, *risks[::-1])

    def answer():
        bounds = jaxpn.core.from_risks(x, y, np.tile(risks, (2000, 1))).bounds
        return [*np.asarray(jaxpn.core.limits(bounds).interval), float(jaxpn.core.pvalue(bounds))]

    single = answer()
    with jax.enable_x64(True):
        assert single == pytest.approx(answer(), abs=1e-4)
