"""`verify` passes on the production scores, and fails when one of them is broken."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxpn import InputError
from jaxpn._combined import terms
from jaxpn._estimands.causation import MEASURES
from jaxpn._inference import bounds, scores, sums
from jaxpn.influence import _verify
from jaxpn.influence._verify import verify

LAWS = 5


def failed(verification, field):
    return {getattr(row, field) for row in verification.comparisons if not row.passed}


def test_every_production_function_agrees_with_autodiff_on_200_laws():
    verification = verify()
    assert verification.passed and verification.largest_error < 1e-10
    assert str(verification).startswith("Passed")
    checks = json.loads(json.dumps(verification.to_dict(), allow_nan=False))["checks"]
    covered = {(row["function"], row["measure"], row["design"], row["setting"]) for row in checks}
    assert covered >= {
        (function, measure, design, setting)
        for function in ("lower bound", "upper bound", "monotone, efficient", "no covariates, upper")
        for measure in MEASURES
        for design in ("randomized", "known", "estimated")
        for setting in ("random laws", "weights", "subgroup")
    } | {
        ("Theorem 1", "pn", "randomized", "paper's design"),
        ("upper bound", "ps", "combined tables", "random laws"),
        ("lower bound", "pn, by a horizon", "randomized", "no covariates"),
        ("lower bound", "a question", "estimated", "weights"),
        ("upper bound", "preventable, among compliers, censoring weighted", "known", "subgroup"),
    }


def broken(monkeypatch, module, name, change):
    """The verification of PN with one function changed."""
    real, production = getattr(module, name), _verify._production.__wrapped__
    monkeypatch.setattr(module, name, lambda *given: change(real, *given))
    monkeypatch.setattr(_verify, "_production", jax.jit(lambda *given: production(*given)))  # traced anew
    return verify(LAWS, estimands=[MEASURES["pn"]])


def test_a_tiny_error_in_one_score_is_traced_to_it(monkeypatch):
    def change(real, rows, *rest):
        *columns, last = real(rows, *rest)
        return [*columns, last + 1e-8 * (rows.x - rows.propensity)]

    verification = broken(monkeypatch, sums, "score_columns", change)
    assert not verification.passed and "FAIL" in str(verification)
    assert failed(verification, "function") == {"upper bound"}


def test_treating_an_estimated_propensity_as_known_fails(monkeypatch):
    def change(real, x, propensity, pieces):
        return real(x, propensity, pieces._replace(estimated=False))

    assert failed(broken(monkeypatch, scores, "arm_weights", change), "design") == {"estimated"}


def test_a_broken_ratio_fails(monkeypatch):
    def change(real, terms, mean):
        return real(terms, mean)[0], terms[..., 0, :]

    assert "no covariates, upper" in failed(broken(monkeypatch, bounds, "ratio", change), "function")


def test_pieces_that_are_not_sharp_fail():
    pn = MEASURES["pn"]
    verification = verify(LAWS, estimands=[replace(pn, lower=[pn.lower[0]] * 2)])
    assert failed(verification, "function") == {"bounds are attained", "Theorem 1"}


def test_a_nan_in_the_combined_tables_fails_and_stays_json(monkeypatch):
    monkeypatch.setattr(terms.Rate, "influence", lambda self, counts: np.full(counts.shape, np.nan))
    verification = verify(LAWS, estimands=MEASURES.values())
    assert failed(verification, "design") == {"combined tables"}
    assert json.loads(json.dumps(verification.to_dict(), allow_nan=False))["largest_error"] is None


def test_no_laws_is_an_error_and_not_a_pass():
    with pytest.raises(InputError, match="at least 1"):
        verify(0)
