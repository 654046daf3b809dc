"""Families of subgroups, lopsided strata and uneven clusters; and where the theorem is printed."""

import itertools

import numpy as np
import pytest
from plain import said
from scipy.stats import binom

import jaxpn

TABLE = {"treatment": "x", "outcome": "y", "frequency": "n"}


def sites(counts):
    """Each site is (exposed events, exposed, control events, controls)."""
    people = [[a, exposed - a, b, controls - b] for a, exposed, b, controls in counts]
    site = np.repeat(np.arange(len(counts)), 4)
    return {
        "site": site,
        "x": [1, 1, 0, 0] * len(counts),
        "y": [1, 0] * 2 * len(counts),
        "n": np.ravel(people),
    }


def test_subgroups_without_a_case_belong_to_the_family():
    data = sites([(8, 20, 20, 1000), *[(0, 20, 2, 1000)] * 9])
    (group,) = jaxpn.estimate(data, **TABLE, by="site", simultaneous=True).groups.values()
    alone = jaxpn.from_counts((8, 20), (20, 1000), level=0.995)
    assert group.interval() == pytest.approx(alone.interval())
    assert group.pvalue() == pytest.approx(10 * alone.pvalue())


def test_a_lopsided_stratum_costs_the_exact_interval_little():
    large = [(45, 120, 12, 120)] * 3
    before, after = (
        jaxpn.estimate(sites(large + more), **TABLE, strata="site", method="exact").interval()[0]
        for more in ([], [(5, 12, 0, 1)])
    )
    assert before - 0.07 < after < before


def test_the_exact_limit_covers_beside_a_lopsided_stratum():
    """By enumeration. The exposed all have the event, and the lone control's risk is far from the others'."""
    risks, missed = (0.1, 0.7), 0.0
    truth = 1 - np.average(risks, weights=(40, 12))
    for events, lone in itertools.product(range(12), (0, 1)):
        data = sites([(40, 40, events, 40), (12, 12, lone, 1)])
        limit = jaxpn.estimate(data, **TABLE, strata="site", method="exact").interval(0.7, "lower")[0]
        missed += (limit > truth) * binom.pmf(events, 40, risks[0]) * binom.pmf(lone, 1, risks[1])
    assert missed < 0.3


def test_no_theorem_is_printed_where_it_does_not_apply(tmp_path):
    rng = np.random.default_rng(0)
    e = rng.choice([0.4, 0.6], 2000)
    x = rng.random(2000) < e
    y = 1.0 * (rng.random(2000) < np.where(x, 0.9, 0.45))
    options = {"treatment": "x", "outcome": "y", "propensity": "e", "method": "exact"}
    assert "a theorem shows" in said(jaxpn.estimate({"x": x, "y": y, "e": e}, **options))

    data = {"x": x, "y": np.where(~x & (rng.random(2000) < 0.25), np.nan, y), "e": e}
    dropped = jaxpn.estimate(data, **options)
    assert "dropped more often in one arm" in dropped.warnings[0] and dropped.to_dict()["doubted"]
    assert "a theorem shows" not in said(dropped) and "does not fit" not in said(dropped)
    dropped.report(tmp_path / "report.html")
    assert "holds at every sample size" not in (tmp_path / "report.html").read_text()
    advised = jaxpn.estimate(data, **options, missing="bound")
    assert "a theorem shows" in said(advised) and not advised.warnings and advised.interval()[0] < 0.5

    assert "a theorem shows" not in said(jaxpn.from_counts((1, 100), (0, 10_000), method="exact"))


@pytest.mark.parametrize(("spread", "warns"), [(0.6, False), (1.5, True)])
def test_very_uneven_clusters_are_warned_of(spread, warns):
    rng = np.random.default_rng(0)
    sizes = np.ceil(40 * rng.lognormal(0, spread, 160)).astype(int)
    events = rng.binomial(sizes, 0.3)
    data = {"x": np.arange(320) % 2, "y": np.repeat([1, 0], 160), "n": np.r_[events, sizes - events]}
    result = jaxpn.estimate(data | {"c": np.arange(320) % 160}, **TABLE, cluster="c")
    assert any("so uneven in size" in warning for warning in result.warnings) is warns
