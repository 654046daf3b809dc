"""What an answer says when it may be wrong, and that it says so rarely otherwise."""

import json
import re

import numpy as np
import pytest
from plain import GIVEN, LICORICE, PAIN_COVARIATES, QUICK, trial
from scipy.special import expit

import jaxpn

DATA = trial()


def printed(result):
    return " ".join(str(result).split())


def leaky(accuracy, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(500) < 0.5
    y = rng.random(500) < np.where(x, 0.45, 0.1)
    return {"x": x, "y": y, "v1": 1.0 * (y ^ (rng.random(500) > accuracy)), "v2": rng.normal(size=500)}


@pytest.mark.parametrize("propensity", [None, "estimate"])
@pytest.mark.parametrize("accuracy", [0.97, 0.91])
def test_a_noisy_copy_of_the_outcome_is_named_under_any_design(accuracy, propensity):
    result = jaxpn.estimate(leaky(accuracy), **QUICK, propensity=propensity)
    assert "'v1' gives away the outcome" in result.warnings[0]
    assert "Draw no conclusion" in printed(result) and "The data show" not in printed(result)


def test_contradictory_intervals_point_to_a_late_covariate():
    result = jaxpn.estimate(leaky(0.97), **QUICK)
    assert result.interval()[1] < result.no_covariates.interval()[0]
    assert re.search("contradict each other.*measured after the exposure", " ".join(result.warnings))


def test_a_lower_bound_that_covariates_lowered_is_explained_and_kept():
    options = LICORICE | {"outcome": "pacu90min_throatPain", "covariates": PAIN_COVARIATES}
    result = jaxpn.estimate(jaxpn.datasets.licorice(), **options, learner="logistic", repeats=1)
    (remark,) = result.to_dict()["remarks"]
    assert result.lower < result.no_covariates.lower == pytest.approx(1 - (12 / 117) / (41 / 116))
    assert remark in printed(result) and re.search("did not help.*0.7098.*true bounds cannot", remark)
    assert not jaxpn.estimate(DATA, **QUICK).to_dict()["remarks"]


def test_impossible_estimates_are_doubted_and_shown_within_their_range():
    rng = np.random.default_rng(0)
    data = {"x": rng.random(403) < 0.3, "y": rng.random(403) < 0.5, "e": rng.uniform(0.85, 0.9, 403)}
    result = jaxpn.estimate(
        data | {"risk0": np.full(403, 0.2), "risk1": np.full(403, 0.95)}, **GIVEN, propensity="e"
    )
    assert "outside what is possible" in " ".join(result.warnings)
    table = printed(result).partition("Counts:")[0].partition("Risk ratio")[0].partition("PN Bounds")[2]
    assert max(result.raw) < 0 and all(
        0 <= float(number) <= 1 for number in re.findall(r"-?\d+\.\d{4}", table)
    )


def test_effects_stay_within_their_range():
    rng = np.random.default_rng(0)
    x = rng.random(403) < 0.5
    data = {"x": x, "y": x ^ (np.arange(403) < 3), "v1": rng.normal(size=403), "v2": rng.normal(size=403)}
    predictions = np.tile([1.0, 0.0], (403, 1))
    for seed in range(4):
        result = jaxpn.estimate(data, **QUICK, predictions=predictions, propensity="estimate", seed=seed)
        effects = result.effects
        (low, high), effect = effects["average_effect"]["interval"], effects["average_effect"]["estimate"]
        assert (
            -1 <= low <= effect <= high <= 1 and 0 <= effects["control_risk"] <= effects["treated_risk"] <= 1
        )


def test_a_protective_exposure_refutes_monotonicity_without_a_warning():
    result = jaxpn.from_counts((20, 200), (80, 200))
    assert not result.warnings and "(delta method) refuted none" in printed(result)
    assert "contradicts monotonicity" in result.diagnostics["notes"][0]


def test_case_control_sampling_is_among_the_assumptions():
    assert "Case-control" in printed(jaxpn.from_counts((20, 200), (80, 200)))


def without_outcomes(chance, seed=0):
    data = trial(500, seed)
    gone = np.random.default_rng(seed + 1000).random(500) < chance(data)
    return data | {"y": np.where(gone, np.nan, data["y"])}, [
        int((gone & (data["x"] == x)).sum()) for x in (0, 1)
    ]


@pytest.mark.parametrize(
    ("chance", "cause"),
    [
        (lambda data: 0.04 + 0.2 * data["x"], "the arm"),
        (lambda data: expit(2 * data["v2"] - 2), "'v2'"),
        (lambda data: 0.45 * data["v1"] ** 2, "'v1'"),
        (lambda data: expit((4 * data["x"] - 2) * data["v2"] - 2), "'v2'"),
    ],
)
def test_missing_outcomes_are_counted_by_arm_and_their_cause_is_named(chance, cause):
    data, (control, treated) = without_outcomes(chance)
    result = jaxpn.estimate(data, **QUICK)
    assert f"{treated} had x = 1 and {control} had x = 0" in result.warnings[0]
    assert f"is missing depends on {cause}" in result.warnings[1]
    by_arm = json.loads(json.dumps(result.diagnostics["rows"]["dropped_by_arm"]))
    assert by_arm == {"missing outcome": {"control": control, "treated": treated}}


def test_outcomes_that_are_missing_by_chance_draw_no_second_warning():
    each = (jaxpn.estimate(without_outcomes(lambda _: 0.15, seed)[0], **QUICK) for seed in range(40))
    assert sum(len(result.warnings) > 1 for result in each) <= 2


def test_a_bad_covariate_in_a_dropped_row_does_no_harm():
    first = np.arange(403) == 0
    data = DATA | {"y": np.where(first, np.nan, DATA["y"]), "v1": np.where(first, np.inf, DATA["v1"])}
    assert jaxpn.estimate(data, **QUICK).n == 402


def test_with_no_effect_few_individuals_are_told_more_likely_than_not():
    estimates, limits = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        v = {f"v{j}": column for j, column in enumerate(rng.normal(size=(15, 190)))}
        x, y = rng.random(190) < 0.5, rng.random(190) < expit(v["v0"] - 1.5)
        found = jaxpn.estimate(v | {"x": x, "y": y}, **QUICK | {"covariates": list(v)}).predict(v)
        estimates.append((found.lower[x & y] > 0.5).mean())
        limits.append((found.interval()[0] > 0).mean())
    assert np.mean(estimates) < 0.15 and np.mean(limits) < 0.025
    assert "same odds ratio" in printed(found) and "95% interval" in printed(found)


def test_individuals_intervals_cover_and_say_something():
    people = {name: values[:50] for name, values in trial(seed=99).items()}
    lower = np.maximum(1 - people["risk0"] / people["risk1"], 0)
    upper = np.minimum((1 - people["risk0"]) / people["risk1"], 1)
    each = [jaxpn.estimate(trial(seed=seed), **QUICK).predict(people) for seed in range(30)]
    low, high = np.moveaxis([own.interval() for own in each], 1, 0)
    assert np.mean((low <= lower) & (upper <= high + 1e-12)) > 0.95
    assert np.mean(low[:, lower > 0.85] > 0.5) > 0.7 and not any(own.notes for own in each)
    assert each[0].to_dict()["interval"] == np.transpose(each[0].interval()).tolist()


def test_blank_rows_are_not_taken_for_a_pattern():
    data = trial(500)
    blank = {name: np.where(np.arange(500) % 5 == 0, np.nan, data[name]) for name in ("y", "v1", "v2")}
    assert len(jaxpn.estimate(data | blank, **QUICK).warnings) == 1


@pytest.mark.parametrize("design", [{"strata": "v1"}, {"propensity": "e"}, {"propensity": "estimate"}])
def test_a_site_with_its_own_allocation_gives_nothing_away(design):
    e = np.where(DATA["v1"] > 0, 0.9, 0.1)
    data = DATA | {"v1": DATA["v1"] > 0, "e": e, "x": np.random.default_rng(1).random(403) < e}
    assert not jaxpn.estimate(data, **QUICK, **design).to_dict()["doubted"]


def test_a_covariate_of_randomized_clusters_gives_nothing_away():
    data = DATA | {"x": DATA["site"] % 2, "v1": np.random.default_rng(0).normal(size=40)[DATA["site"]]}
    assert not jaxpn.estimate(data, **QUICK, cluster="site").warnings
    copied = jaxpn.estimate(data | {"v1": data["x"]}, **QUICK, cluster="site")
    assert "'v1' gives away the treatment" in copied.warnings[0]


def test_an_outlier_that_hides_a_confounder_is_named():
    data = trial(confounding=2.0)
    data["v1"][0] = 1e7
    assert "middle half of 'v1'" in jaxpn.estimate(data, **QUICK, propensity="estimate").warnings[0]


def test_an_arm_without_events_has_no_risk_ratio_under_any_model():
    result = jaxpn.estimate(DATA | {"y": DATA["y"] * DATA["x"]}, **QUICK, propensity="estimate")
    assert result.effects["risk_ratio"] == {"estimate": None, "interval": None}
