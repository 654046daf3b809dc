"""A derivative of zero, a functional that moves in steps, and a degenerate estimate are all flagged."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from jaxpn import AnalysisWarning
from jaxpn.influence import check, derive, efficiency_bound, one_step, parts

Z = np.linspace(-1, 1, 101)
UNIFORM = np.full(101, 1 / 101)


def mean(prob):
    return (prob * Z).sum()


def quartile(prob):
    return jnp.asarray(Z)[jnp.argmax(jnp.cumsum(prob) >= 0.25)]


@pytest.mark.parametrize("candidate", [lambda p: 0 * Z, lambda p: 2 * (0.25 - (quartile(p) >= Z))])
def test_no_candidate_is_judged_for_a_piecewise_constant_functional(candidate):
    report = check(quartile, candidate, UNIFORM)
    assert not report.passed and report.verdict == "not differentiable"
    assert "piecewise constant" in report.summary


def test_a_flat_law_is_noted_and_the_candidate_is_judged_at_others():
    right = check(lambda p: mean(p) ** 2, lambda p: 2 * mean(p) * (Z - mean(p)), UNIFORM)
    assert right.verdict == "correct" and right["nonzero derivative"].status == "note"
    assert "flat at this law" in right.summary
    assert check(lambda p: mean(p) ** 2, lambda p: 0 * Z, UNIFORM).verdict == "wrong"


@pytest.mark.parametrize("function", [derive, efficiency_bound])
@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (quartile, "cannot see"),
        (lambda p: jax.lax.stop_gradient(mean(p)), "cannot see"),
        (lambda p: mean(p) ** 2, "flat at this law"),
        (lambda p: jnp.clip(mean(p), 0.1, 0.1001), "flat at this law"),
        (jnp.sum, "same value"),
    ],
)
def test_a_zero_derivative_is_returned_with_its_cause(function, functional, message):
    with pytest.warns(AnalysisWarning, match=message) as caught:
        np.testing.assert_allclose(function(functional, UNIFORM), 0, atol=1e-14)
    assert caught[0].filename == __file__


def test_steps_beside_a_smooth_term_are_noted():
    def gap(prob):
        return mean(prob) - quartile(prob)

    assert check(gap, lambda p: Z - mean(p), UNIFORM)["no steps"].status == "note"
    with pytest.warns(AnalysisWarning, match="leaves the jumps out"):
        efficiency_bound(gap, UNIFORM)


@pytest.mark.parametrize(
    "functional",
    [
        lambda p: 1e-15 * mean(p),
        lambda p: jnp.abs(mean(p) - 0.05),
        lambda p: 1 / (mean(p) - 0.05),
        lambda p: jnp.interp(0.25, jnp.cumsum(p), Z),
    ],
    ids=["small unit", "kink", "pole", "interpolated"],
)
def test_other_functionals_are_not_warned_of(functional):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert efficiency_bound(functional, UNIFORM) > 0


def gain(prob):
    return parts(prob).treated_risk - parts(prob).control_risk


def effect(prob):
    return parts(prob).mean(gain(prob))


def effect_variance(prob):
    return parts(prob).mean((gain(prob) - effect(prob)) ** 2)


def risk_ratio(prob):
    law = parts(prob)
    return law.mean(law.treated_risk) / law.mean(law.control_risk)


def lower_bound(prob):
    law = parts(prob)
    return law.mean(jnp.maximum(gain(prob), 0)) / law.mean(law.treated_risk)


def is_called_degenerate(functional, seed, strength, noise):
    """In a trial whose effect has the given strength, from the true risks with noise on their logits."""
    rng = np.random.default_rng(seed)
    v, x = rng.normal(size=1000), rng.integers(2, size=1000)
    logits = np.stack([v / 2, v / 2 + strength * (1 + 2 * v)])
    y = rng.binomial(1, expit(np.where(x, logits[1], logits[0])))
    risk_0, risk_1 = expit(logits + noise * rng.normal(size=logits.shape))
    data = {"x": x, "y": y, "risk_0": risk_0, "risk_1": risk_1}
    fit = one_step(functional, data, treatment="x", outcome="y", predictions=("risk_0", "risk_1"))
    return any("degenerate" in text for text in fit.warnings)


@pytest.mark.parametrize("noise", [0.05, 0.7], ids=["good fit", "poor fit"])
@pytest.mark.parametrize("functional", [effect_variance, lambda p: effect(p) ** 2])
def test_one_step_warns_where_the_true_influence_function_vanishes(functional, noise):
    assert all(is_called_degenerate(functional, seed, 0, noise) for seed in range(5))


@pytest.mark.parametrize(
    ("functional", "strength"), [(effect, 0), (risk_ratio, 0), (lower_bound, 1.5), (effect_variance, 1.5)]
)
def test_one_step_is_quiet_for_a_regular_functional(functional, strength):
    assert not any(is_called_degenerate(functional, seed, strength, 0.15) for seed in range(5))
