"""The quick part of the large-sample check, and the generators of the random search."""

from dataclasses import replace

import numpy as np
import pytest

from bench.studies import search, structured_designs
from bench.studies.large_sample.__main__ import main, select
from bench.studies.large_sample.check import Comparison, compare
from bench.studies.large_sample.options import OPTIONS, designs
from bench.studies.random_designs import MEASURES
from jaxpn._cohort import stratum_propensity

DESIGNS = designs()
SMALL_STRATA = ["pairs+weights", "blocks-of-4+weights", "pairs+whole-clusters"]
QUICK = [
    *SMALL_STRATA,
    "unequal-blocks+kaplan-meier",
    "large-strata+missing-bound",
    "known-propensity+ps",
    "estimated-propensity+where",
    "sites+received",
    "missing-weight+pns",
    "frequency+censoring-weight",
    "pairs+raised",
    "frequency+exact",
    "by+wald",
    "weights+confounding",
]


@pytest.mark.parametrize("name", QUICK)
def test_a_large_sample_shows_no_bias(name):
    comparison = compare(DESIGNS[name])
    assert comparison.gives_verdict and not comparison.is_biased, comparison
    assert max(comparison.standard_error) < 0.007


@pytest.mark.parametrize("name", SMALL_STRATA)
def test_the_study_fails_if_small_strata_are_standardized_by_weight(name, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stratum_propensity, "_NEGLIGIBLE_BIAS", np.inf)
    assert main([name]) == 1
    assert "FAILS" in capsys.readouterr().out

    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    assert main([name]) == 1  # it resumes
    assert main([name, "--fresh"]) == 0


def test_a_refused_pair_is_listed_and_does_not_fail(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["pairs+known-propensity"]) == 0
    assert "| known-propensity+pairs | strata=" in capsys.readouterr().out.split("## Refused")[1]


def test_an_option_is_paired_with_all_but_its_alternatives():
    partners = {name for design in select(["wald"]) for name in design.name.split("+")}
    assert {option.name for option in OPTIONS} - partners == {"exact"}
    with pytest.raises(ValueError, match="No design is named 'wald\\+exact'"):
        select(["wald+exact"])


def test_what_counts_as_a_failure():
    right = Comparison((0.4, 0.8), (0.4, 0.8), (0.01, 0.01), (0.36, 0.84), True, True, [])
    too_wide, too_narrow = right._replace(estimate=(0.3, 0.9)), right._replace(estimate=(0.4, 0.75))
    assert not right.fails
    assert too_wide.fails and not too_wide._replace(is_sharp=False).fails
    assert too_narrow._replace(is_sharp=False).fails
    assert not too_narrow._replace(gives_verdict=False).fails
    assert right._replace(interval=(0.41, 0.84)).fails


@pytest.mark.parametrize("number", [2000, 2006, 2017, 2008, 2004])
def test_a_structured_design_knows_its_bounds(number):
    """Here both risks follow from one index, whose quantiles can stand for the covariates."""
    design = structured_designs.draw(number)
    scale = 400_000 // design.n
    large = replace(design, n=design.n * scale, clusters=design.clusters * scale)
    rows = large.sample(np.random.default_rng(0))

    arm, outcome = MEASURES[design.measure]
    weight = rows["w"] * (design.measure == "pns" or rows["x"] == arm)
    group = np.quantile(rows["index"], np.linspace(0, 1, 50)).searchsorted(rows["index"])
    risks = rows[f"risk{arm}"], rows[f"risk{1 - arm}"]
    people = np.bincount(group, weight)
    factual, counterfactual = (np.bincount(group, weight * (risk if outcome else 1 - risk)) for risk in risks)
    lower, upper = np.maximum(factual - counterfactual, 0), np.minimum(factual, people - counterfactual)
    total = (people if design.measure == "pns" else factual).sum()
    np.testing.assert_allclose([lower.sum() / total, upper.sum() / total], design.bounds, atol=0.01)


def test_the_search_reports_only_the_kinds_that_it_ran(capsys):
    trials = np.array([[0.1, -0.1, 0], [-0.1, -0.1, 0]])  # the first misses the lower bound, unwarned
    search.report({2000: trials, 2001: trials}, {})
    rows = capsys.readouterr().out.splitlines()[-3:]
    assert [row.split(" | ")[0] for row in rows] == ["| ordinary", "| small strata", "| clusters in strata"]
    assert all("0.500, 0.000" in row for row in rows)
