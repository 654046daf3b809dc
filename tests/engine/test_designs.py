"""Propensities, clusters, weights, subgroups and individuals."""

import json

import numpy as np
import plain
import pytest
from plain import COLUMNS, GIVEN, QUICK, numbers, take, trial
from scipy import stats

import jaxpn
from jaxpn import InputError

DATA = trial()
CONFOUNDED = trial(confounding=2.0)
FIXED = QUICK | {"folds": "fold"}


def said(result):
    json.dumps(result.to_dict(), allow_nan=False)
    return " ".join(result.warnings)


def test_a_known_propensity_with_weights_and_clusters_matches_numpy():
    data = CONFOUNDED
    result = jaxpn.estimate(data, **GIVEN, propensity="e", weights="w", cluster="site")
    expected = plain.pooled(data, data["e"], "known", data["w"], data["site"])
    np.testing.assert_allclose(numbers(result)[:4], expected, atol=1e-12)
    odds = data["w"] * np.where(data["x"], 1, data["e"] / (1 - data["e"]))
    control, treated = (np.average(data["y"], weights=odds * (data["x"] == arm)) for arm in (0, 1))
    assert result.no_covariates.raw[0] == pytest.approx(1 - control / treated)


def test_an_estimated_propensity_matches_numpy_and_removes_the_confounding():
    data, v = CONFOUNDED, np.column_stack([CONFOUNDED["v1"], CONFOUNDED["v2"]])
    e, risks = np.empty(403), np.empty((2, 403))
    for inside, *both in plain.fold_models(data, plain.exact_logistic()):
        e[inside] = plain.exact_logistic().fit(v[~inside], data["x"][~inside]).predict_proba(v[inside])[:, 1]
        risks[:, inside] = np.array(both)[:, inside]
    options = FIXED | {"learner": jaxpn.learners.Logistic(0), "propensity": "estimate"}
    result = jaxpn.estimate(data, **options)
    expected = plain.pooled(data | {"risk0": risks[0], "risk1": risks[1]}, e, "estimated")
    np.testing.assert_allclose(numbers(result)[:4], expected, atol=1e-5)
    x, y = data["x"], data["y"]
    untreated = (x * risks[0] + (1 - x) * e / (1 - e) * (y - risks[0])).sum()
    assert result.no_covariates.raw[0] == pytest.approx(1 - untreated / (x * y).sum(), abs=1e-5)
    balance = result.diagnostics["balance"][0]
    assert abs(balance["weighted"]) < 0.2 < 0.8 < balance["difference"] and not said(result)

    sharp = trial(confounding=12.0)
    clipped = jaxpn.estimate(sharp, **options)
    assert "was clipped" in said(clipped) and clipped.diagnostics["clipping"]["rows"] > 50
    lonely = data | {"v2": np.where(data["x"] & (np.arange(403) < 60), 1, 0)}
    assert "no controls where 'v2' is 1" in said(jaxpn.estimate(lonely, **options))


def test_a_design_that_the_data_contradict_is_warned_of():
    assert "predict the treatment (most of all 'v1')" in said(jaxpn.estimate(CONFOUNDED, **QUICK))
    assert "stated propensity does not fit" in said(jaxpn.estimate(trial(p=0.2), **QUICK, propensity=0.8))
    assert not any(jaxpn.estimate(trial(seed=seed, p=0.2), **QUICK).warnings for seed in range(20))


def test_a_block_without_controls_is_warned_of():
    data = DATA | {"e": np.where(DATA["x"] & (np.arange(403) < 30), 0.9, 0.5)}
    assert "no controls where 'e' is 0.9" in said(jaxpn.estimate(data, **GIVEN, propensity="e"))


def test_a_constant_propensity_column_is_that_number():
    column, number = (jaxpn.estimate(DATA, **QUICK, propensity=value) for value in ("e", 0.5))
    np.testing.assert_array_equal(numbers(column), numbers(number))
    np.testing.assert_allclose(
        numbers(jaxpn.estimate(DATA, **GIVEN, propensity=0.5))[:4], plain.pooled(DATA, 0.5)
    )


@pytest.mark.parametrize("method", ["score", "wald"])
def test_rescaling_weights_changes_nothing(method):
    usual, tiny = (jaxpn.estimate(DATA, **FIXED, method=method, weights=DATA["w"] * s) for s in (1, 1e-6))
    np.testing.assert_allclose(numbers(tiny), numbers(usual), atol=1e-7)
    assert np.abs(usual.predictions - jaxpn.estimate(DATA, **FIXED, method=method).predictions).max() > 0.02


def test_a_zero_weight_drops_its_row_and_says_so():
    result = jaxpn.estimate(DATA, **QUICK, weights=np.arange(403) >= 3)
    assert result.raw == jaxpn.estimate(take(DATA, slice(3, None)), **QUICK).raw
    assert "3 rows were dropped because the weight" in said(result)


@pytest.mark.parametrize("method", ["score", "wald"])
def test_clusters_of_one_row_only_add_the_correction(method):
    usual, single = (jaxpn.estimate(DATA, **FIXED, method=method, cluster=c) for c in (None, np.arange(403)))
    np.testing.assert_allclose(
        numbers(single)[:4], numbers(usual)[:4] * np.sqrt([1, 1, 403 / 402, 403 / 402])
    )


def test_repeating_rows_within_a_cluster_gains_nothing():
    data = take(DATA, slice(50)) | {"id": np.arange(50)}
    once, tenfold = (
        jaxpn.estimate(take(data, np.arange(50).repeat(k)), **GIVEN, cluster="id") for k in (1, 10)
    )
    np.testing.assert_allclose(numbers(tenfold)[:4], numbers(once)[:4])
    assert (
        tenfold.interval()[0] <= once.interval()[0] + 1e-8
        and tenfold.interval()[1] >= once.interval()[1] - 1e-8
    )


def test_clusters_stay_whole_within_folds():
    site = np.array([f"site {number}" for number in DATA["site"]])
    flipped = DATA | {"y": np.where(np.arange(403) == 0, 1 - DATA["y"], DATA["y"])}
    before, after = (jaxpn.estimate(own, **QUICK, cluster=site).predictions for own in (DATA, flipped))
    unchanged = (before == after).all(1)
    assert unchanged[site == site[0]].all() and len(set(site[unchanged])) == 8
    assert not set(site[unchanged]) & set(site[~unchanged])
    assert "Clusters are few" in said(jaxpn.estimate(DATA, **QUICK, cluster=DATA["site"] % 10))


def test_a_subgroup_is_the_analysis_of_its_rows():
    data = trial(900)
    data["g"] = np.where(np.arange(900) < 20, "none", np.where(np.arange(900) % 2, "odd", "even"))
    data["y"][:20] = 0
    result = jaxpn.estimate(data, **QUICK, by="g", simultaneous=True)
    assert list(result.groups) == ["even", "odd"] and result.n == 900
    assert "subgroup 'none' of 'g' was left out. There are no exposed cases" in said(result)
    alone, group = jaxpn.estimate(take(data, data["g"] == "odd"), **QUICK), result.groups["odd"]
    # The subgroup that was left out is one of a family of three.
    assert group.raw == alone.raw and group.interval() == pytest.approx(alone.interval(1 - 0.05 / 3))
    assert group.pvalue(0.3) == pytest.approx(3 * alone.pvalue(0.3))
    assert result.table()["group"].to_list() == [None, "even", "odd"]


@pytest.mark.parametrize("event", [1, 0])
def test_pns_is_the_share_who_benefit_or_are_harmed(event):
    result = jaxpn.from_counts((60, 100), (25, 100), measure="pns")
    assert (result.lower, result.upper) == pytest.approx((0.35, 0.6))
    data = DATA if event else DATA | {name: 1 - DATA[name] for name in ("y", "risk0", "risk1")}
    a, (lower, _), (upper, _) = plain.scores(data, DATA["x"].mean())
    found = jaxpn.estimate(
        DATA | {"risk0": data["risk0"], "risk1": data["risk1"]}, **GIVEN, measure="pns", event=event
    )
    errors = [np.std(own) / np.sqrt(403) for own in (a - lower, upper)]
    np.testing.assert_allclose(numbers(found)[:4], [np.mean(a - lower), upper.mean(), *errors])


def test_predictions_given_back_reproduce_the_result():
    result = jaxpn.estimate(DATA, **QUICK)
    again = jaxpn.estimate(DATA, **COLUMNS, predictions=result.predictions)
    np.testing.assert_allclose(numbers(again), numbers(result), atol=1e-9)
    with pytest.raises(InputError, match="fitted model"):
        again.predict(DATA)


def test_bounds_for_individuals():
    options = FIXED | {"learner": jaxpn.learners.Logistic(0)}
    found = jaxpn.estimate(DATA, **options).predict(DATA)
    control, treated = np.mean(
        [risks for _, *risks in plain.fold_models(DATA, plain.exact_logistic())], axis=0
    )
    np.testing.assert_allclose(found.lower, np.maximum(1 - control / treated, 0), atol=1e-4)
    np.testing.assert_allclose(found.upper, np.minimum((1 - control) / treated, 1), atol=1e-4)
    assert "model estimates" in str(found)
    with pytest.warns(jaxpn.AnalysisWarning, match="'v2' is missing"):
        one = jaxpn.estimate(DATA, **options, measure="ps").predict({"v1": 0.5, "v2": None})
    assert one.lower == pytest.approx((one.treated_risk - one.control_risk) / (1 - one.control_risk))


def spoiled(name, value):
    return {name: np.where(np.arange(403) == 4, value, DATA[name])}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        *(
            (spoiled("e", value), {"propensity": "e"}, f"'e' has {value} in row 5.*strictly")
            for value in (0, 1)
        ),
        ({}, {"propensity": 1}, "propensity=1 leaves no chance"),
        ({}, {"propensity": "estimate", "covariates": []}, "needs covariates"),
        (spoiled("w", -2), {"weights": "w"}, "'w' has -2 in row 5"),
        (spoiled("w", np.nan), {"weights": "w"}, "'w' is missing in row 5"),
        (spoiled("site", np.nan), {"cluster": "site", "missing": "error"}, "'site' is missing in row 5"),
        ({"site": DATA["site"] % 3}, {"cluster": "site"}, "3 clusters, fewer than the 5 folds"),
        ({"site": DATA["site"] * (1 - DATA["x"])}, {"cluster": "site"}, "x = 1 lie in one cluster"),
        ({}, {"cluster": "site", "folds": "fold"}, "more than one of the given folds"),
        ({}, {"simultaneous": True}, "needs subgroups"),
        ({}, {"by": "w"}, "more than 100 values"),
        ({}, {"predictions": ("risk0", "risk1")}, "learner= cannot be combined with predictions="),
        (spoiled("risk0", 1.2), {"predictions": ("risk0", "risk1"), "learner": "auto"}, "'risk0' has 1.2"),
        ({}, {"predictions": "risk0", "learner": "auto"}, "two column names"),
    ],
)
def test_bad_designs_are_refused_by_name(changes, options, message):
    with pytest.raises(InputError, match=message):
        jaxpn.estimate(DATA | changes, **QUICK | options)


@pytest.mark.parametrize("method", ["score", "wald"])
@pytest.mark.parametrize("propensity", ["e", "estimate"])
def test_every_measure_works_under_every_design(propensity, method):
    options = FIXED | {"propensity": propensity, "method": method, "weights": "w"}
    for measure, x, y in (("ps", 0, 0), ("prevented", 1, 0), ("preventable", 0, 1)):
        switched = CONFOUNDED | {"e": CONFOUNDED["e"] if x else 1 - CONFOUNDED["e"]}
        result = jaxpn.estimate(CONFOUNDED, **options, measure=measure)
        expected = jaxpn.estimate(switched, **options, treated=x, event=y)
        np.testing.assert_allclose(numbers(result), numbers(expected), atol=2e-5)
        np.testing.assert_allclose(numbers(result.no_covariates), numbers(expected.no_covariates), atol=2e-5)
    pns, gain = (
        jaxpn.estimate(CONFOUNDED, **options, measure="pns"),
        CONFOUNDED["risk1"] - CONFOUNDED["risk0"],
    )
    assert abs(pns.lower - np.maximum(gain, 0).mean()) < 3 * pns.lower_se < 0.2


def test_equal_clusters_have_the_usual_degrees_of_freedom():
    data = take(DATA, slice(400)) | {"site": np.arange(400) // 10, "x": np.arange(400) // 200}
    delta = jaxpn.estimate(data, treatment="x", outcome="y", measure="pns", cluster="site").monotone.delta
    assert delta.interval()[1] == pytest.approx(delta.estimate + stats.t.ppf(0.975, 38) * delta.se)


def test_two_dominant_clusters_widen_the_interval_and_are_warned_of():
    site, covered = np.repeat(np.arange(40), [150] * 2 + [5] * 38), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = {"x": site % 2, "y": rng.random(490) < rng.beta(1.2, 2.8, 40)[site], "site": site}
        result = jaxpn.estimate(data, treatment="x", outcome="y", cluster="site")
        covered.append(result.interval()[0] == 0)
    assert np.mean(covered) >= 0.9 and "count as 2.6 of equal size" in said(result)


def test_a_confounder_that_cannot_be_fully_used_is_never_passed_over():
    options = QUICK | {"propensity": "estimate"}
    with pytest.raises(InputError, match="'v2' are all too rare"):
        jaxpn.estimate(DATA | {"v2": [f"site {row // 2}" for row in range(403)]}, **options)
    gappy = DATA | {"v1": np.where(DATA["fold"] == 0, np.nan, DATA["v1"])}
    assert "confounding may remain" in said(jaxpn.estimate(gappy, **options | {"covariates": ["v1"]}))


def test_subgroups_of_the_only_confounder_are_simple_trials():
    data = trial(900) | {"u": np.arange(900) % 2}
    result = jaxpn.estimate(data, **QUICK | {"covariates": ["u"]}, by="u", propensity="estimate")
    rows = take(data, data["u"] == 1)
    counts = [(rows["y"][rows["x"] == arm].sum(), (rows["x"] == arm).sum()) for arm in (1, 0)]
    assert result.groups[1].interval() == pytest.approx(jaxpn.from_counts(*counts).interval())


def test_a_propensity_of_the_wrong_arm_is_warned_of():
    options = {"treatment": "x", "outcome": "y", "propensity": "e"}
    assert "does not fit" in said(jaxpn.estimate(CONFOUNDED, **options, treated=0))
    assert not said(jaxpn.estimate(CONFOUNDED, **options))


def test_predictions_that_saw_the_outcome_are_caught():
    own, other = 0.2 + 0.6 * DATA["y"], np.full(403, 0.5)
    leaked = {"risk0": np.where(DATA["x"], other, own), "risk1": np.where(DATA["x"], own, other)}
    exact = {name: np.where(risk == 0.5, 0.5, DATA["y"]) for name, risk in leaked.items()}
    assert "almost exactly" in said(jaxpn.estimate(DATA | exact, **GIVEN))


def test_predictions_whose_bounds_cross_beyond_chance_are_refused():
    x, y = DATA["x"], DATA["y"]
    risk0 = np.where(x == 0, np.where(y == 1, 0.9, 0.1), 0.5)
    risk1 = np.where(x == 1, np.where(y == 1, 0.6, 0.4), 0.5)
    with pytest.raises(InputError, match="exceeds the upper"):
        jaxpn.estimate(DATA | {"risk0": risk0, "risk1": risk1}, **GIVEN)


def test_what_has_no_effect_or_no_rows_is_named():
    data = DATA | {"y": np.where(DATA["fold"] == 0, np.nan, DATA["y"]), "g": DATA["fold"] == 0}
    found = said(jaxpn.estimate(data, treatment="x", outcome="y", learner="mlp", by="g"))
    assert "learner= (--learner) has no effect" in found and "subgroup 1 of 'g' was left out" in found


def test_a_few_heavy_weights_count_as_sparse_events():
    result = jaxpn.estimate(DATA, **FIXED, method="wald", weights=np.where(np.arange(403) < 2, 1e3, 1))
    assert "Events are sparse: in effect" in said(result) and "Draw no conclusion" in " ".join(
        str(result).split()
    )
