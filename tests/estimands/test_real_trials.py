"""Missing outcomes, time to an event and noncompliance, against published and independent figures."""

import json
import pickle

import numpy as np
import polars as pl
import pytest
from plain import QUICK, exact_logistic, numbers, said, take, trial
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

import jaxpn
from jaxpn._cohort import follow_up, source

ARMS = {"treatment": "x", "outcome": "y"}
TABLE = ARMS | {"frequency": "n"}
TIMED = ARMS | {"time": "days", "horizon": 730}
# The International Stroke Trial (Lancet 1997): dead or dependent at six months, by aspirin.
STROKE = {"x": [1, 1, 1, 0, 0, 0], "y": [1, 0, None] * 2, "n": [6125, 3521, 69, 6000, 3639, 81]}
CELLS = {"x": [0] * 4 + [1] * 4, "d": [0, 0, 1, 1] * 2, "y": [0, 1] * 4}
# The Lipid Research Clinics trial, as Balke and Pearl (1997) tabulate it.
LIPID = CELLS | {"n": [158, 14, 0, 0, 52, 12, 23, 78]}


def with_losses(n, seed=0):
    """Those at high risk are lost more often, and the treated most."""
    data = trial(n, seed)
    lost = np.random.default_rng([seed, 1]).random(n) < expit(2 * data["v1"] + data["x"] - 1.5)
    return data | {"y": np.where(lost, np.nan, data["y"])}


def censored(n, seed=0, selection=0.0, visits=None):
    data, rng = trial(n, seed), np.random.default_rng([seed, 2])
    event = np.where(data["y"], 730 * rng.random(n) ** 1.5, 2000)
    end = 1200 * rng.exponential(size=n) * np.exp(-selection * data["v1"] * data["x"])
    if visits:
        event, end = (np.ceil(own / visits) * visits for own in (event, end))
    return data | {"days": np.minimum(event, end), "y": event <= end, "whole": data["y"]}


def test_the_stroke_trial():
    dropped, weighted, worst = (
        jaxpn.estimate(STROKE, **TABLE, missing=own) for own in ("drop", "weight", "bound")
    )
    # The bounds are 1 - p0 / p1 and (1 - p0) / p1, with the missing left out or at their worst.
    assert (round(dropped.lower, 4), round(dropped.upper, 4)) == (0.0197, 0.5946)
    assert (round(worst.lower, 4), round(worst.upper, 4), worst.n) == (0.0077, 0.6070, 19_435)
    np.testing.assert_allclose(numbers(weighted)[:4], numbers(dropped)[:4], atol=1e-9)
    p1, p0 = 6125 / 9715, 6081 / 9720
    assert worst.lower_se == pytest.approx(p0 / p1 * np.sqrt((1 - p1) / 6125 + (1 - p0) / 6081))
    assert said(worst).startswith("Whatever the unknown outcomes were, of those") and worst.effects is None
    assert worst.diagnostics["rows"]["unknown_outcome"] == {"control": 81, "treated": 69}
    exact = jaxpn.estimate(STROKE, **TABLE, missing="bound", method="exact").interval(side="upper")
    filled = jaxpn.from_counts((6125, 9715), (6000, 9720), method="exact").interval(side="upper")
    assert exact == pytest.approx(filled)


@pytest.mark.parametrize("missing", ["weight", "bound"])
def test_with_nothing_missing_it_is_the_usual_answer(missing):
    expected = numbers(jaxpn.estimate(trial(), **ARMS))
    np.testing.assert_array_equal(numbers(jaxpn.estimate(trial(), **ARMS, missing=missing)), expected)


def test_weighting_is_the_plain_augmented_estimator():
    data, options = with_losses(8000), QUICK | {"folds": "fold", "missing": "weight"}
    options["learner"] = jaxpn.learners.Logistic(penalty=1e-6)
    result = jaxpn.estimate(data, **options)
    x, seen, y, v = data["x"], ~np.isnan(data["y"]), np.nan_to_num(data["y"]), np.c_[data["v1"], data["v2"]]
    risks, scores = np.zeros((2, 2, len(x)))
    for fold, arm in np.ndindex(5, 2):
        inside, training = data["fold"] == fold, (data["fold"] != fold) & (x == arm)
        chance = exact_logistic().fit(v[training], seen[training]).predict_proba(v)[:, 1]
        risk = exact_logistic().fit(v[training & seen], y[training & seen]).predict_proba(v)[:, 1]
        score = risk + (x == arm) / (x == arm).mean() * seen / chance * (y - risk)
        risks[arm, inside], scores[arm, inside] = risk[inside], score[inside]
    caused = (risks[1] > risks[0]) * (scores[1] - scores[0])
    lower = caused.sum() / scores[1].sum()
    error = np.std(caused - lower * scores[1]) / scores[1].mean() / len(x) ** 0.5
    assert [result.lower, result.lower_se] == pytest.approx([lower, error], rel=1e-3) and not result.warnings
    assert abs(result.effects["treated_risk"] - data["risk1"].mean()) < 0.02
    assert jaxpn.estimate(data, **ARMS).effects["treated_risk"] < result.effects["treated_risk"] - 0.1

    bend, chance = np.abs(data["v1"]), np.random.default_rng(0).random((2, len(x)))
    result = jaxpn.estimate(data | {"y": np.where(chance[0] < bend, np.nan, chance[1] < bend)}, **options)
    assert (
        "still differ from the rest in a step in 'v1'" in result.warnings[0] and result.to_dict()["doubted"]
    )


@pytest.mark.parametrize(("lost", "survives"), [(2, True), (60, False)])
def test_a_verdict_says_whether_it_would_survive_the_dropped_outcomes(lost, survives):
    table = STROKE | {"n": [200, 300, lost, 55, 445, lost]}
    result, worst = jaxpn.estimate(table, **TABLE), jaxpn.estimate(table, **TABLE, missing="bound")
    found = result.to_dict()["worst_case"]
    assert found["survives"] is survives and (worst.interval(side="lower")[0] > 0.5) is survives
    assert found["figures"]["interval"] == pytest.approx(worst.interval())
    assert f"{'survives' if survives else 'does not survive'} the worst case for the {2 * lost} " in said(
        result
    )
    assert "no verdict to overturn, the worst case for the 150" in said(jaxpn.estimate(STROKE, **TABLE))


def test_no_worst_case_is_claimed_for_rows_that_it_cannot_keep():
    table = {name: [*own, 1 if name == "x" else 150 if name == "n" else None] for name, own in LIPID.items()}
    dropped, worst = (jaxpn.estimate(table, **TABLE, received="d", missing=own) for own in ("drop", "bound"))
    assert "That verdict may not survive" in said(dropped) and "Draw no conclusion" in said(worst)
    assert "150 of the rows without an outcome lack the arm received too" in worst.warnings[0]


def test_the_worst_case_uses_covariates_where_the_verdict_needs_them():
    data = trial(8000)
    y = np.random.default_rng(0).random(8000) < np.where((data["v1"] > 0) == data["x"], 0.8, 0.1)
    result = jaxpn.estimate(data | {"y": np.where(np.arange(8000) < 40, np.nan, y)}, **QUICK)
    found = result.to_dict()["worst_case"]
    assert found["survives"] and found["covariates"] and result.no_covariates.lower < 0.1
    assert 0 < result.lower - found["figures"]["lower"] < 0.05


@pytest.mark.parametrize("visits", [None, 73])
def test_risks_at_a_horizon_are_kaplan_meiers_with_greenwoods_variance(visits):
    data = censored(403, visits=visits)
    result = jaxpn.estimate(data, **TIMED)
    found = result._analysis.found
    for arm in (0, 1):
        curve = SurvfuncRight(data["days"][data["x"] == arm], data["y"][data["x"] == arm])
        last = curve.surv_times.searchsorted(730, "right") - 1
        assert found.arm_risks[arm] == pytest.approx(1 - curve.surv_prob[last], abs=1e-12)
        assert found.arm_covariance[arm, arm] == pytest.approx(curve.surv_prob_se[last] ** 2, rel=1e-9)
    assert "who had y = True by day 730, an estimated" in said(result) and not result.warnings
    table = pl.DataFrame(data).group_by("x", "y", "days", maintain_order=True).len("n")
    np.testing.assert_allclose(
        numbers(jaxpn.estimate(table, **TIMED, frequency="n")), numbers(result), atol=1e-7
    )


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_a_row_without_a_status_is_not_kept_for_having_lasted(missing):
    data, lost = censored(403), np.arange(403) % 3 == 0
    result = jaxpn.estimate(data | {"y": np.where(lost, np.nan, data["y"])}, **TIMED, missing=missing)
    assert result.raw == pytest.approx(jaxpn.estimate(take(data, ~lost), **TIMED).raw)


def test_a_time_equals_the_horizon_in_its_own_precision():
    data = censored(403, visits=73)
    tenths = data | {"days": np.float32(data["days"] / 730)}
    expected = jaxpn.estimate(data, **TIMED | {"horizon": 219}).raw
    assert jaxpn.estimate(tenths, **TIMED | {"horizon": 0.3}).raw == pytest.approx(expected)


def test_very_many_times_are_rounded_harmlessly(monkeypatch):
    exact = jaxpn.estimate(censored(403), **TIMED)
    monkeypatch.setattr(follow_up, "_MOST_TIMES", 200)
    assert 0 < abs(jaxpn.estimate(censored(403), **TIMED).raw[0] - exact.raw[0]) < 2e-3


def test_censoring_by_a_covariate_is_weighted_away(tmp_path, monkeypatch):
    data = censored(8000, selection=2)
    options = QUICK | TIMED | {"missing": "weight"}
    whole, result = data["whole"][data["x"] == 1].mean(), jaxpn.estimate(data, **options)
    assert result.effects["treated_risk"] == pytest.approx(whole, abs=0.015)
    assert jaxpn.estimate(data, **TIMED).effects["treated_risk"] < whole - 0.05
    assert abs(result.lower - 0.50541) < 2.5 * result.lower_se
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    monkeypatch.setattr(source, "CHUNK_ROWS", 3000)
    pl.DataFrame(data).write_parquet(tmp_path / "trial.parquet")
    np.testing.assert_allclose(numbers(jaxpn.estimate(tmp_path, **options)), numbers(result), atol=1e-6)


def test_censoring_whose_timing_follows_a_covariate_is_weighted_away():
    """The frail leave early and the others late. One shape for all would put the bound near 0.56."""
    rng, n = np.random.default_rng(0), 8000
    x, frail = rng.integers(0, 2, (2, n))
    event = np.where(rng.random(n) < np.where(frail, 0.4, 0.1) * (1 + x), 730 * rng.random(n), 2000)
    end = 730 * np.where(rng.random(n) < np.where(x, 0.05, 0.5), 0.3 * rng.random(n) + 0.7 * (1 - frail), 1)
    data = {"x": x, "v1": frail, "v2": rng.random(n), "y": event <= end, "days": np.minimum(event, end)}
    result = jaxpn.estimate(data, **QUICK | TIMED, missing="weight")
    for arm, name in enumerate(("control_risk", "treated_risk")):
        groups = (take(data, (x == arm) & (frail == level)) for level in (0, 1))
        risks = [1 - SurvfuncRight(group["days"], group["y"]).surv_prob[-1] for group in groups]
        assert result.effects[name] == pytest.approx(np.bincount(frail) @ risks / n, abs=0.005)


def test_bounding_takes_the_censored_as_unknown():
    data = censored(403)
    known = np.where(data["y"] & (data["days"] <= 730), 1, np.where(data["days"] >= 730, 0, np.nan))
    expected = jaxpn.estimate(data | {"y": known}, **ARMS, missing="bound")
    np.testing.assert_array_equal(numbers(jaxpn.estimate(data, **TIMED, missing="bound")), numbers(expected))


def test_several_horizons_are_compared_against_time(tmp_path, command):
    data = censored(403)
    several = jaxpn.estimate(data, **TIMED | {"horizon": [730, 365]})
    assert list(several.results) == ["y = True by day 365", "y = True by day 730"]
    assert several.table()["horizon"].to_list() == [365, 730]
    bars = several.plot().axes[0].patches
    assert [bar.get_center()[0] for bar in bars] == pytest.approx([365, 730])
    assert [bar.get_y() for bar in bars] == pytest.approx(several.table()["lower"].to_list())
    pl.DataFrame(data).rename({"days": "t"}).write_csv(tmp_path / "trial.csv")
    flags = ["--treatment", "x", "--outcome", "y", "--time", "t", "--json", "--horizon", "365,730 weeks"]
    _, printed, _ = command("estimate", tmp_path / "trial.csv", *flags, "--report", tmp_path / "r.html")
    assert [own["lower"] for own in json.loads(printed)] == pytest.approx(several.table()["lower"].to_list())
    assert "by week 365" in (tmp_path / "r.html").read_text()


def test_few_at_risk_are_warned_of_and_none_refused():
    data = take(censored(403), censored(403)["days"] < 1500)
    assert (
        "Few are still at risk at the horizon 1200"
        in jaxpn.estimate(data, **TIMED | {"horizon": 1200}).warnings[0]
    )
    with pytest.raises(jaxpn.InputError, match="Nobody with x = 0 was followed up to the horizon 1600"):
        jaxpn.estimate(data, **TIMED | {"horizon": 1600})


def test_the_lipid_and_vitamin_trials():
    lipid = jaxpn.estimate(LIPID, **TABLE, received="d")
    # Among compliers the bound is 1 - (14 / 172 - 12 / 165) / (78 / 165).
    assert (round(lipid.lower, 6), lipid.upper) == (0.981664, 1) and not lipid.warnings
    assert lipid.diagnostics["compliance"]["compliers"] == pytest.approx(101 / 165)
    assert "only through what was received (d)" in said(lipid) and "do the opposite" in said(lipid)
    # The vitamin A trial of Sommer and Zeger (1991), in which 1 is survival.
    vitamin = CELLS | {"n": [74, 11514, 0, 0, 34, 2385, 12, 9663]}
    deaths = jaxpn.estimate(vitamin, **TABLE, received="d", event=0, measure="preventable")
    assert (round(deaths.lower, 5), deaths.upper) == (0.72242, 1)
    assert pickle.loads(pickle.dumps(lipid)).to_dict() == lipid.to_dict()


@pytest.mark.parametrize(
    ("arms", "got"),
    [
        (["pill", "drug"], ["pill", "drug"]),
        (["pill", "drug"], ["no", "yes"]),
        ([1, 0], [1, 0]),
        ([2, 1], [False, True]),
    ],
)
def test_what_was_received_is_coded_as_the_arm_or_as_yes_and_no(arms, got):
    table = LIPID | {"x": np.take(arms, LIPID["x"]), "d": np.take(got, LIPID["d"])}
    assert round(jaxpn.estimate(table, **TABLE, treated=arms[1], received="d").lower, 6) == 0.981664


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([900, 100, 0, 0, 300, 400, 100, 200], "more than 'd' can explain"),
        (LIPID["n"][4:] + LIPID["n"][:4], "less likely"),
    ],
)
def test_refuted_assumptions_leave_no_interval(counts, words):
    result = jaxpn.estimate(CELLS | {"n": counts}, **TABLE, received="d")
    assert words in result.warnings[0] and result.interval() == (0, 1) and result.pvalue() == 1


def test_compliers_by_a_horizon_have_a_curve_for_each_arm_and_receipt():
    data = censored(403)
    data["d"] = np.where(data["fold"] > 0, data["x"], data["site"] % 2)
    risks = np.zeros((2, 2))
    for x, d in np.ndindex(2, 2):
        own = take(data, (data["x"] == x) & (data["d"] == d))
        curve = SurvfuncRight(own["days"], own["y"], freq_weights=own["w"])
        share = own["w"].sum() / data["w"][data["x"] == x].sum()
        risks[x, d] = share * (1 - curve.surv_prob[curve.surv_times <= 730][-1])
    result = jaxpn.estimate(data, **TIMED, received="d", weights="w", cluster="site")
    assert result.raw[0] == pytest.approx(1 - (risks[0, 0] - risks[1, 0]) / (risks[1, 1] - risks[0, 1]))


def test_the_interval_covers_under_weak_compliance():
    """One in 50 complies, and L is 1/2."""
    chances = 0.98 * np.array([0.4, 0.2, 0.1, 0.3]) + 0.02 * np.array([[0.7, 0.3, 0, 0], [0, 0, 0.4, 0.6]])
    rng, misses = np.random.default_rng(0), []
    for _ in range(100):
        result = jaxpn.estimate(CELLS | {"n": rng.multinomial(2000, chances).ravel()}, **TABLE, received="d")
        misses.append(result.interval(side="lower")[0] > 0.5)
        assert result.warnings and json.dumps(result.to_dict(), allow_nan=False)
    assert np.mean(misses) < 0.08


def test_exact_limits_for_compliers_close_in_on_the_bounds():
    chances = 0.4 * np.array([0.4, 0.2, 0.1, 0.3]) + 0.6 * np.array([[0.7, 0.3, 0, 0], [0, 0, 0.2, 0.8]])
    result = jaxpn.estimate(
        CELLS | {"n": (1e5 * chances).round().ravel()}, **TABLE, received="d", method="exact"
    )
    low, high = result.interval(side="lower")[0], result.interval(side="upper")[1]
    assert 0.6 < low < 0.625 and 0.875 < high < 0.9
    assert result.pvalue(low - 1e-4) < 0.05 < result.pvalue(low)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "days"}, "together"),
        (TIMED | {"horizon": 0}, "above 0"),
        (TIMED | {"horizon": "2 years"}, "not converted"),
        (TIMED | {"time": "v1"}, "'v1' has -0.* in row .* 0 or more"),
        (TIMED | {"time": "event_days"}, "missing in every row without the event"),
        (TIMED | {"method": "exact"}, "Kaplan-Meier"),
        (TIMED | {"measure": "raised"}, "cannot be combined with grades"),
        (TIMED | {"covariates": ["days"]}, "cannot also serve as a covariate"),
        ({"missing": "weight", "method": "exact"}, "chance of being seen"),
        ({"missing": "bound", "predictions": ("risk0", "risk1")}, "needs other chances"),
        ({"received": "fold"}, "'fold' must say which arm.* 2 "),
        ({"received": "whole", "by": "whole"}, "cannot also serve as by"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(jaxpn.InputError, match=words):
        data = censored(403)
        jaxpn.estimate(data | {"event_days": np.where(data["y"], data["days"], np.nan)}, **ARMS | options)
