"""`verify` passes on the production scores, and fails when one of them is broken."""

import json

import jax
import numpy as np
import pytest

from jaxpn import InputError
from jaxpn._combined import terms
from jaxpn._inference import scores
from jaxpn.influence import parts, table
from jaxpn.influence._definitions import theorem_1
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
        for measure in scores.MEASURES
        for design in ("randomized", "known", "estimated")
        for setting in ("random laws", "weights", "subgroup")
    } | {
        ("Theorem 1", "pn", "randomized", "paper's design"),
        ("upper bound", "ps", "combined tables", "random laws"),
    }


def test_production_scores_are_the_printed_ones():
    prob = table([0.1, 0.2, 0.3, 0.4], 0.3, [0.2, 0.6, 0.1, 0.45], [0.7, 0.3, 0.5, 0.85])
    estimand = scores.Estimand.of("pn")
    with jax.enable_x64(True):
        rows = scores.row_scores(scores.Observed(**parts(prob).atoms._asdict()), estimand)
        numerators, denominator = map(np.asarray, scores.ratio_terms(rows, estimand))
    scale = np.sum(prob * denominator)
    for numerator, printed in zip(numerators, theorem_1(prob), strict=True):
        influence = scores.ratio_influence(numerator, denominator, np.sum(prob * numerator) / scale, scale)
        np.testing.assert_allclose(influence, printed, atol=1e-13)


def test_a_tiny_error_in_one_score_is_traced_to_it(monkeypatch):
    real = scores.row_scores

    def broken(rows, estimand):
        found = real(rows, estimand)
        return found._replace(upper=found.upper + 1e-8 * (rows.x - rows.propensity))

    monkeypatch.setattr(scores, "row_scores", broken)
    verification = verify(LAWS)
    assert not verification.passed and "FAIL" in str(verification)
    assert failed(verification, "function") == {"upper bound"}


def test_treating_an_estimated_propensity_as_known_fails(monkeypatch):
    real = scores.row_scores
    monkeypatch.setattr(scores, "row_scores", lambda rows, e: real(rows, e._replace(estimated=False)))
    assert failed(verify(LAWS), "design") == {"estimated"}


@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("ratio_influence", lambda numerator, denominator, ratio, scale: numerator / scale - ratio),
        ("without_rule", lambda found, capped=False: found._replace(lower=found.control)),
    ],
)
def test_a_broken_ratio_or_rule_fails(monkeypatch, name, broken):
    monkeypatch.setattr(scores, name, broken)
    assert "no covariates, upper" in failed(verify(LAWS), "function")


def test_a_nan_in_the_combined_tables_fails_and_stays_json(monkeypatch):
    monkeypatch.setattr(terms.Rate, "influence", lambda self, counts: np.full(counts.shape, np.nan))
    verification = verify(LAWS)
    assert failed(verification, "design") == {"combined tables"}
    assert json.loads(json.dumps(verification.to_dict(), allow_nan=False))["largest_error"] is None


def test_no_laws_is_an_error_and_not_a_pass():
    with pytest.raises(InputError, match="at least 1"):
        verify(0)
