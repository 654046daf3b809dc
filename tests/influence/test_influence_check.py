"""`check` passes right influence functions, and fails wrong ones for the right reason."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpn import InputError
from jaxpn.influence import check, derive, parts, table
from jaxpn.influence._definitions import paper_design

WEIGHTS = [0.1, 0.2, 0.3, 0.4]
CONTROL, TREATED = [0.2, 0.6, 0.1, 0.45], [0.7, 0.3, 0.5, 0.85]
TRIAL = table(WEIGHTS, 0.3, CONTROL, TREATED)
CONFOUNDED = table(WEIGHTS, [0.2, 0.7, 0.4, 0.55], CONTROL, TREATED)
Z = np.array([-1.0, 0.5, 2.0, 3.0, 10.0])
PROB_Z = np.array([0.3, 0.1, 0.4, 0.2, 0.0])


def mean(prob):
    return jnp.sum(prob * Z)


def variance(prob):
    return jnp.sum(prob * (Z - mean(prob)) ** 2)


def effect(prob):
    law = parts(prob)
    return law.mean(law.treated_risk - law.control_risk)


def effect_influence(prob):
    x, y, e, risk_0, risk_1 = parts(prob).atoms
    return risk_1 - risk_0 + x * (y - risk_1) / e - (1 - x) * (y - risk_0) / (1 - e) - effect(prob)


def effect_on_treated(prob):
    law = parts(prob)
    return law.mean(law.propensity * (law.treated_risk - law.control_risk)) / law.mean(law.propensity)


def effect_on_treated_influence(prob):
    x, y, e, risk_0, _ = parts(prob).atoms
    return ((x - (1 - x) * e / (1 - e)) * (y - risk_0) - x * effect_on_treated(prob)) / prob[:, 1].sum()


def covariance(prob):
    law = parts(prob)
    return law.mean(law.propensity * (1 - law.propensity) * (law.treated_risk - law.control_risk))


def covariance_influence(prob):
    x, y, e, risk_0, risk_1 = parts(prob).atoms
    return (x - e) * (y - e * risk_1 - (1 - e) * risk_0) - covariance(prob)


def lower_bound(prob):
    law = parts(prob)
    return law.mean(jnp.maximum(law.treated_risk - law.control_risk, 0)) / law.mean(law.treated_risk)


def crude_lower_bound(prob):
    """The same number in a trial, with μ11 written as Pr(Y = 1 | X = 1)."""
    law = parts(prob)
    excess = law.mean(jnp.maximum(law.treated_risk - law.control_risk, 0))
    return excess * prob[:, 1].sum() / prob[:, 1, 1].sum()


def lower_influence(prob, fault=None):
    prob = np.asarray(prob)
    law = parts(prob)
    x, y, p, risk_0, risk_1 = law.atoms
    mu = law.mean(law.treated_risk)
    bound = law.mean(np.maximum(law.treated_risk - law.control_risk, 0)) / mu
    treated = risk_1 + x * (y - risk_1) / p
    residual = (1 - x) * (y - risk_0) / (p if fault == "p for 1 - p" else 1 - p)
    control = risk_0 + (-residual if fault == "flipped sign" else residual)
    denominator = {"dropped denominator": mu, "inefficient": mu + x * (y - mu) / p}.get(fault, treated)
    return ((risk_1 > risk_0) * (treated - control) - bound * denominator) / mu


def failures(report):
    return {row.name for row in report.rows if row.status == "FAIL"}


@pytest.mark.parametrize(
    ("functional", "candidate", "prob"),
    [
        (mean, lambda prob: Z - mean(prob), PROB_Z),
        (variance, lambda prob: (Z - mean(prob)) ** 2 - variance(prob), PROB_Z),
        (effect, effect_influence, CONFOUNDED),
        (effect_on_treated, effect_on_treated_influence, CONFOUNDED),
        (covariance, covariance_influence, CONFOUNDED),
        (lower_bound, lower_influence, TRIAL),
        (lower_bound, lower_influence, table(WEIGHTS, 0.3, 0.9, TREATED)),
        (lower_bound, lower_influence, table(WEIGHTS, 0.3, [0, 0.6, 0, 0.45], TREATED)),
        (
            lower_bound,
            lower_influence,
            table(WEIGHTS, 0.3, np.add(TREATED, [1e-4, -0.1, 0.1, -0.3]), TREATED),
        ),
    ],
    ids=["mean", "variance", "effect", "treated", "covariance", "L", "flat L", "empty atoms", "near a tie"],
)
def test_right_functions_pass(functional, candidate, prob):
    report = check(functional, candidate, prob)
    report.assert_passed()
    assert report and report.verdict == "correct"
    assert report["agreement"].error < 1e-13


@pytest.mark.parametrize("model", ["randomized", "known"])
def test_the_efficient_function_passes_however_the_functional_is_written(model):
    for functional in (lower_bound, crude_lower_bound):
        assert check(functional, lower_influence, TRIAL, model=model).verdict == "correct"


def test_a_function_that_needs_randomization_is_told_so():
    report = check(crude_lower_bound, lower_influence, TRIAL)
    assert not report and report.verdict == "valid only if randomized"


@pytest.mark.parametrize(
    ("fault", "hint", "nuisance"),
    [
        ("dropped denominator", "of 16 atoms differ", "treated risk"),
        ("flipped sign", "Only atoms with x=0 differ", "control risk"),
        ("p for 1 - p", "Only atoms with x=0 differ", "control risk"),
    ],
)
def test_a_wrong_term_fails_in_the_nuisance_that_it_concerns(fault, hint, nuisance):
    report = check(lower_bound, lambda prob: lower_influence(prob, fault), TRIAL)
    assert report.verdict == "wrong" and hint in report.summary
    assert failures(report) == {
        "agreement",
        "pathwise identity",
        "efficiency, nonparametric",
        "orthogonality",
    }
    assert nuisance in report["orthogonality"].detail
    assert ("treated risk" in report["orthogonality"].detail) == (nuisance == "treated risk")
    assert report.remainder_order < 1.3


@pytest.mark.parametrize(
    ("distort", "hint"),
    [(lambda phi: -phi, "-1 times the right function"), (lambda phi: phi + 0.25, "the constant 0.25")],
)
def test_a_simple_distortion_is_named(distort, hint):
    report = check(lower_bound, lambda prob: distort(lower_influence(prob)), TRIAL)
    assert report.verdict == "wrong" and hint in report.summary
    assert report["mean zero"].passed == ("times" in hint)


def test_an_error_of_one_millionth_at_one_atom_is_located():
    def candidate(prob):
        influence = lower_influence(prob)
        influence[2, 0, 1] += 1e-6
        return influence

    report = check(lower_bound, candidate, TRIAL)
    assert report.verdict == "wrong" and report.worst_atom == (2, 0, 1)
    assert "Every other atom agrees" in report.summary
    with pytest.raises(AssertionError, match="v=2, x=0, y=1"):
        report.assert_passed()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_verdict_does_not_depend_on_the_unit(unit):
    def scaled(prob):
        return unit * mean(prob)

    assert check(scaled, lambda prob: unit * (Z - mean(prob)), PROB_Z)
    assert not check(scaled, lambda prob: 1.001 * unit * (Z - mean(prob)), PROB_Z)


@pytest.mark.parametrize("functional", [lower_bound, crude_lower_bound])
def test_the_inefficient_function_is_reported_as_just_that(functional):
    def candidate(prob):
        return lower_influence(prob, "inefficient")

    report = check(functional, candidate, TRIAL, model="randomized")
    assert report.verdict == "valid but inefficient"
    assert failures(report) == {"agreement", "efficiency, randomized"}
    assert check(functional, candidate, TRIAL).verdict == "valid but inefficient"


@pytest.mark.parametrize("mass", [0.3, 1e-9])
@pytest.mark.parametrize("tied_risk", [0.3, 0.1 + 0.2])
def test_mass_on_a_tie_is_not_differentiable_even_for_autodiffs_own_answer(mass, tied_risk):
    prob = table([0.2, mass, 0.3, 0.5 - mass], 0.3, [0.2, tied_risk, 0.1, 0.45], TREATED)
    report = check(lower_bound, lambda law: derive(lower_bound, law), prob)
    assert report["agreement"].passed and not report.passed
    assert report.verdict == "not differentiable" and "v=1" in report.summary
    assert report["finite differences"].passed == (mass < 0.1)


def test_finite_differences_catch_a_dependence_hidden_from_autodiff():
    def hidden(prob):
        return mean(prob) * jax.lax.stop_gradient(prob[0])

    report = check(hidden, lambda prob: derive(hidden, prob), PROB_Z)
    assert failures(report) == {"finite differences", "pathwise identity"}


def test_a_candidate_frozen_at_one_law_is_not_orthogonal():
    frozen = derive(effect, CONFOUNDED)
    report = check(effect, lambda prob: frozen, CONFOUNDED)
    assert failures(report) == {"orthogonality"} and "from the candidate's argument" in report.summary


def test_a_nan_never_passes():
    def nan_nearby(prob):
        return effect_influence(prob) + (0 if np.array_equal(prob, CONFOUNDED) else np.nan)

    reports = [
        check(mean, lambda prob: np.where(PROB_Z > 0, Z - mean(prob), np.nan), PROB_Z),
        check(lambda prob: jnp.nan * mean(prob), lambda prob: np.nan * Z, PROB_Z),
        check(effect, effect_influence, table(WEIGHTS, [0, 0.5, 0.5, 0.5], CONTROL, TREATED)),
        check(effect, nan_nearby, CONFOUNDED),
    ]
    assert [report.verdict for report in reports] == ["not finite"] * 3 + ["wrong"]
    for report in reports:
        assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["passed"] is False


def test_remainder_order_is_one_plus_the_margin_exponent():
    report = check(lower_bound, lower_influence, paper_design(60), model="randomized")
    assert report.passed and report.remainder_order == pytest.approx(2, abs=0.15)

    # Pr(|π1 - π0| <= t) is proportional to √t here, so γ = 1/2.
    u = np.linspace(-1, 1, 3600)
    crowded = table(np.full(3600, 1 / 3600), 0.5, 0.5, 0.5 + 0.3 * u * np.abs(u))
    report = check(lower_bound, lower_influence, crowded, model="randomized")
    assert report.remainder_order == pytest.approx(1.5, abs=0.15)
    assert report.passed and report["remainder order"].status == "note"


@pytest.mark.parametrize(
    ("candidate", "options", "message"),
    [
        (lambda prob: prob[:, 0], {}, r"returned shape \(4, 2\), but the table has shape \(4, 2, 2\)"),
        (lambda prob: 0.0, {}, r"returned shape \(\)"),
        (TRIAL, {}, "must be a function"),
        (lower_influence, {"tolerance": np.nan}, "tolerance"),
        (lower_influence, {"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(candidate, options, message):
    with pytest.raises(InputError, match=message):
        check(lower_bound, candidate, TRIAL, **options)


def test_the_report_prints_every_row_and_escapes_html():
    report = replace(check(lower_bound, lower_influence, TRIAL), summary="<b>a & b</b>")
    html = report._repr_html_()
    assert all(row.name in str(report) and row.name in html for row in report.rows)
    assert "&lt;b&gt;a &amp; b" in html and "<b>a & b</b>" in str(report)
