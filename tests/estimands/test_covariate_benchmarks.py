"""The greatest shift in the odds of exposure, against which a reader sets a tipping point."""

import itertools
import re

import numpy as np
import pytest
from scipy.special import expit, logit

import jaxpn
from jaxpn._checks.pulls import deferred
from jaxpn._report.records import Curve
from jaxpn._steps.records import Block


def greatest_shifts(covariates, x, weight=None):
    """Return each covariate's greatest shift, and that of all, from columns standardized as a run's are."""
    names = [name for name, values in covariates.items() for _ in np.reshape(values, (len(x), -1)).T]
    v = np.column_stack(list(covariates.values())).astype(float)
    weight = np.ones(len(x)) if weight is None else weight
    block = Block((v - v.mean(0)) / v.std(0), x, None, weight, None, None, None)
    return deferred(block, names, False)()[2:]


def words(thing):
    return " ".join(repr(thing).split())


@pytest.mark.parametrize("carriers", [40, 160])
def test_a_rare_covariate_shifts_the_odds_as_its_table_does(carriers):
    rare = np.arange(4000) < carriers
    x = np.where(rare, np.arange(4000) % 4 > 0, np.arange(4000) % 8 == 0)
    each, together = greatest_shifts({"rare": rare}, x)
    assert each["rare"] == together == pytest.approx(np.exp(logit(0.75) - logit(x.mean())), rel=0.08)


def test_a_rare_level_that_is_always_exposed_is_seen():
    x = (np.arange(2000) < 20) | (np.arange(2000) % 2 == 0)
    assert 10 < greatest_shifts({"rare": np.arange(2000) < 20}, x)[1] < 100


def test_a_rare_covariate_is_seen_among_many_rows_and_columns():
    rng, rare = np.random.default_rng(0), np.arange(2**15) < 16
    x = np.where(rare, np.arange(2**15) % 4 > 0, rng.random(2**15) < 0.12)
    each, together = greatest_shifts({"region": rng.integers(0, 2, (2**15, 100)), "rare": rare}, x)
    assert next(iter(each)) == "rare" and 12 < each["rare"] <= together < 40


@pytest.mark.parametrize("exposed", [False, True])
def test_an_outlier_neither_sets_the_shift_nor_hides_it(exposed):
    rng = np.random.default_rng(0)
    dose = rng.uniform(-1, 1, 10_000)
    x = rng.random(10_000) < expit(np.log(2) * dose)
    dose[0], x[0] = 9999, exposed
    assert greatest_shifts({"dose": dose}, x)[1] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("weighted", [False, True])
def test_noise_in_rare_levels_is_seldom_taken_for_a_shift(weighted):
    rng, levels = np.random.default_rng(0), np.repeat(np.eye(9)[:, 1:], [1936] + [8] * 8, axis=0)
    shifts = []
    for _ in range(40):
        weight = rng.exponential(size=2000) ** 2 if weighted else None
        shifts.append(greatest_shifts({"job": levels}, rng.random(2000) < 0.3, weight)[1])
    assert np.mean(np.array(shifts) > 1.5) <= 0.1  # the plain maximum is above that nearly always


@pytest.fixture(scope="module")
def result():
    """Return the answer from expected counts, in which 4% of people have 20 times the odds of exposure."""
    rows = []
    for rare, common, x, y in itertools.product((0, 1), repeat=4):
        propensity, risk = expit(-2 + 3 * rare + 0.5 * common), 0.3 if x else 0.1
        share = (0.02 if rare else 0.48) * (propensity if x else 1 - propensity) * (risk if y else 1 - risk)
        rows.append((rare, common, x, y, round(20_000 * share)))
    data = dict(zip(("rare", "common", "x", "y", "n"), zip(*rows, strict=True), strict=True))
    design = {"covariates": ["common", "rare"], "propensity": "estimate", "learner": "logistic"}
    return jaxpn.estimate(data, treatment="x", outcome="y", frequency="n", **design)


def test_the_words_the_table_the_plot_and_the_json_show_the_greatest_shift(result):
    sensitivity = result.sensitivity()
    shift, usual = sensitivity.greatest_shifts["rare"], sensitivity.covariates["rare"]
    assert usual < sensitivity.limit_tipping_point < 15 < shift < sensitivity.greatest_joint_shift < 27
    assert f"is {shift:.3g}, for rare. So a hidden cause as strong as rare could" in words(sensitivity)
    assert f"rare {shift:.3g} {usual:.3g} common" in words(sensitivity)
    stored = result.to_dict()["sensitivity"]
    assert (stored["greatest_shifts"]["rare"], stored["covariates"]["rare"]) == (shift, usual)
    assert stored["greatest_joint_shift"] == sensitivity.greatest_joint_shift
    bar = sensitivity.plot().axes[1].patches[1]
    assert bar.get_x() + bar.get_width() == pytest.approx(shift)
    assert "So a hidden cause" not in words(result.sensitivity(0.9))  # there is no finding


def test_a_stored_curve_without_the_newer_fields_still_prints(result):
    sensitivity = result.sensitivity()
    older = type(sensitivity)._of(sensitivity._answer, Curve(*sensitivity._curve[:6]))
    assert "could overturn that" in words(older) and older.to_dict()["covariates"] == sensitivity.covariates


@pytest.mark.parametrize("arms", [((410, 1160), (120, 1170)), ((9, 20), (2, 20))])
def test_the_second_e_value_is_that_of_the_ratio_beside_it(arms):
    table = jaxpn.from_counts(*arms)
    pattern = r"not the ratio's own Wald interval, allows a ratio as low as (\S+), .*? E-value is ([\d.]+)\."
    ratio, e_value = map(float, re.search(pattern, words(table.sensitivity())).groups())
    assert ratio == pytest.approx(1 / (1 - table.set_interval()[0]), abs=0.005)
    excess = max(ratio / 2, 1)
    assert e_value == pytest.approx(excess + np.sqrt(excess * (excess - 1)), abs=0.02)


@pytest.mark.parametrize(("bias", "claim"), [(1, "no unmeasured cause"), (2, "unmeasured causes")])
def test_the_assumption_is_called_one(bias, claim):
    assert f"assumed that {claim}" in words(jaxpn.from_counts((41, 116), (12, 117), confounding=bias))
