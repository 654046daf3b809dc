"""The exact tests without covariates, against sums over tables."""

import itertools

import jax
import numpy as np
import pytest
from scipy.stats import binom

import jaxpn
from jaxpn._estimands.causation import MEASURES
from jaxpn._inference import exact_table
from jaxpn._inference.mixture import Totals
from jaxpn._runtime.settings import running


def exact(treated, control, **options):
    return jaxpn.from_counts(treated, control, method="exact", **options)


def true_bounds(measure, control, treated):
    x, y = MEASURES[measure].x, MEASURES[measure].y
    other, own = np.array([control, treated] if y else [1 - control, 1 - treated])[:: 2 * x - 1]
    scale = 1 if measure == "pns" else own
    return np.maximum(own - other, 0) / scale, np.minimum(own, 1 - other) / scale


@pytest.mark.parametrize(
    ("measure", "controls", "treated"),
    [("pn", 1, 1), ("pn", 9, 6), ("ps", 2, 14), ("prevented", 7, 4), ("preventable", 5, 6), ("pns", 6, 7)],
)
def test_every_limit_covers_at_all_risks_and_not_much_more(measure, controls, treated):
    ends = np.tile([0.0, 1.0], (2, controls + 1, treated + 1, 1))
    for a, b in np.ndindex(controls + 1, treated + 1):
        try:
            result = exact((b, treated), (a, controls), measure=measure, level=0.9)
        except jaxpn.InputError:
            continue
        ends[:, a, b] = (
            (result.interval(side="lower")[0], result.interval(side="upper")[1]),
            result.interval(),
        )
    risks = np.random.default_rng(0).beta(0.7, 0.7, (2, 20_000))
    first, second = (
        binom.pmf(np.arange(n + 1)[:, None], n, p) for n, p in zip((controls, treated), risks, strict=True)
    )
    lower, upper = true_bounds(measure, *risks)
    above, below = ends[..., :1] <= lower, ends[..., 1:] >= upper
    covered = np.einsum("kabr,ar,br->kr", [above[0], below[0], above[1] & below[1]], first, second).min(1)
    assert covered.min() >= 0.9 and (covered[0] < 0.91 or treated == 1)


def test_a_large_table_keeps_its_level_where_counts_are_binned():
    """The limit rises with the treated events, so a search finds where it first passes the truth."""
    counts = np.arange(11_700, 12_301, 60)

    def first_miss(control):
        low, high = 5_800, 6_500
        while high - low > 1:
            middle = (low + high) // 2
            missed = exact((middle, 10_000), (control, 40_000)).interval(side="lower")[0] > 0.5
            low, high = (low, middle) if missed else (middle, high)
        return high

    every = np.arange(11_400, 12_601)
    edges = np.polyval(np.polyfit(counts[::5], [first_miss(own) for own in counts[::5].tolist()], 1), every)
    assert 0.04 < binom.pmf(every, 40_000, 0.3) @ binom.sf(np.round(edges) - 1, 10_000, 0.6) <= 0.05


@pytest.mark.parametrize(
    ("events", "size"), [(0, 1), (3, 40), (200, 200), (5000, 10**4), (70, 10**7), (4e6, 1e7)]
)
def test_the_bins_hold_at_least_the_binomial_chance_and_little_more(events, size):
    with running():
        nodes = np.array(jax.jit(exact_table._box)(float(events), float(size)))
        tops, chances = map(np.array, jax.jit(exact_table._bins)(nodes, float(size)))
    risks = np.sin(nodes[:, None]) ** 2
    expected = np.diff(binom.cdf(np.r_[2 * tops[0] - max(tops[1], 1), tops], size, risks))
    assert (chances >= expected - 1e-9).all() and chances.sum(1) == pytest.approx(1, abs=1e-3)
    assert events == 0 or binom.sf(events - 1, size, risks[0]) < 1.25e-7
    assert events == size or binom.cdf(events, size, risks[-1]) < 1.25e-7


def test_the_licorice_table_is_narrower_than_melded_and_its_pvalue_agrees():
    result = exact((41, 116), (12, 117))
    assert 1 - 1 / 1.885264 < result.interval()[0] < 0.5  # R's exact2x2
    for level in (0.3, 0.8, 0.95, 0.999):
        low = result.interval(level, side="lower")[0]
        assert result.pvalue(low - 1e-6) < 1 - level <= result.pvalue(low + 1e-6)
    assert "a theorem shows" in repr(result) and "seed" not in repr(result)


def test_ten_million_rows_give_nearly_the_score_limits():
    arms = (8_000_000, 10**7), (3_000_000, 10**7)
    found, usual = exact(*arms), jaxpn.from_counts(*arms)
    ratios = (np.array(found.set_interval()) - found.raw) / (np.array(usual.set_interval()) - usual.raw)
    assert ((ratios > 1) & (ratios < 1.05)).all()


def test_no_case_or_one_gives_no_verdict():
    with pytest.raises(jaxpn.InputError, match="no exposed cases"):
        exact((0, 100), (5, 10_000))
    assert exact((1, 100), (5, 10_000)).pvalue() == pytest.approx(binom.sf(0, 6, 200 / 10_200), abs=0.02)
    for controls in (0, 5):
        told = " ".join(repr(exact((1, 100), (controls, 10_000))).split())
        assert "rest on a single case" in told and "more likely than not" not in told
    assert exact((1, 1), (0, 1000)).to_dict()["doubted"]
    assert "more likely than not" in " ".join(repr(exact((2, 100), (0, 10_000))).split())


def test_a_stratums_sums_are_the_average_over_every_way_to_deal_it():
    counts = np.array([[[3.0, 2], [1, 1]], [[1, 0], [1, 2]]])
    totals, gram = Totals.of_strata(counts, MEASURES["pn"].pieces(), np.zeros(len(counts), bool)), 0
    for stratum in counts.astype(int):
        rounds, each = stratum.sum(1).min(), []
        for arms in itertools.product(
            *(set(itertools.permutations(np.repeat([0, 1], own))) for own in stratum)
        ):
            z = np.array([[np.eye(2)[list(arm[t::rounds])].mean(0) for arm in arms] for t in range(rounds)])
            z = z.reshape(rounds, 4) * stratum[1].sum() / counts[:, 1].sum() / rounds
            each.append(z.T @ z)
        gram = gram + np.mean(each, axis=0)
    np.testing.assert_allclose(totals.gram, gram, atol=1e-12)
    np.testing.assert_allclose(totals.total, [0.4 * 0.6 + 0.6, 0.4 * 0.4, 0.4, 0.6])
