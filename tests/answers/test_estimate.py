"""`estimate` against plain NumPy, published figures and closed forms."""

import gc
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import plain
import pytest
from plain import COLUMNS, GIVEN, LICORICE, QUICK, numbers, take, trial
from scipy.stats import norm

import jaxpn
from jaxpn import InputError, core
from jaxpn._engine import programs
from jaxpn._runtime.compiling import Program
from jaxpn.learners import Logistic


@pytest.mark.parametrize("p", [0.5, 0.3])
@pytest.mark.parametrize("learner", [plain.exact_logistic(), Logistic(penalty=0)], ids=["sklearn", "jax"])
def test_wald_is_algorithm_1(learner, p):
    data = trial(p=p)
    result = jaxpn.estimate(data, **COLUMNS, learner=learner, folds="fold", method="wald")
    lower, upper, lower_se, upper_se = expected = plain.algorithm_1(data, plain.exact_logistic())
    np.testing.assert_allclose(numbers(result)[:4], expected, rtol=0, atol=1e-6)
    critical = plain.imbens_manski((upper - lower) / max(lower_se, upper_se), 0.95)
    for found, z in ((result.interval(), critical), (result.set_interval(), norm.ppf(0.975))):
        assert found == pytest.approx((lower - z * lower_se, upper + z * upper_se), abs=3e-6)
    assert result.interval(0.9, "lower") == pytest.approx((lower - norm.ppf(0.9) * lower_se, 1), abs=3e-6)
    assert result.pvalue(0.4) == pytest.approx(norm.sf((lower - 0.4) / lower_se), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_score_is_the_pooled_ratio_with_the_variance_at_the_hypothesis(seed):
    data = trial(seed=seed, p=0.4)
    result = jaxpn.estimate(data, **GIVEN)
    expected = plain.pooled(data, data["x"].mean())
    np.testing.assert_allclose(numbers(result)[:4], expected, atol=1e-12)
    one_sided = [plain.score_limit(data, side, norm.ppf(0.95)) for side in (0, 1)]
    assert [result.interval(side="lower")[0], result.interval(side="upper")[1]] == pytest.approx(
        one_sided, abs=1e-7
    )
    spread = np.abs(one_sided - expected[:2]).max() / norm.ppf(0.95)
    critical = plain.imbens_manski((expected[1] - expected[0]) / spread, 0.95)
    assert result.interval() == pytest.approx(
        [plain.score_limit(data, side, critical) for side in (0, 1)], abs=1e-7
    )
    a, *_ = plain.scores(data, data["x"].mean())
    b = data["risk0"] + (1 - data["x"]) * (data["y"] - data["risk0"]) / (1 - data["x"].mean())
    assert result.monotone.efficient.estimate == pytest.approx(1 - b.mean() / a.mean())


@pytest.mark.parametrize(
    ("outcome", "counts", "expected"),
    [
        ("pacu30min_throatPain", ((42, 116), (22, 117)), (0.4807, 0.2483, 0.7130)),
        ("pacu90min_throatPain", ((41, 116), (12, 117)), (0.7098, 0.5387, 0.8810)),
        ("postOp4hour_throatPain", ((52, 116), (24, 117)), (0.5424, 0.3549, 0.7300)),
    ],
)
def test_the_licorice_trial_gives_the_published_figures(outcome, counts, expected):
    """To three decimals, they are L_PT and CI1 in Table 2 of Zhang, Wang and Miao (arXiv:2504.08294)."""
    with pytest.warns(jaxpn.AnalysisWarning, match="2 rows were dropped"):
        result = jaxpn.estimate(jaxpn.datasets.licorice(), outcome=outcome, **LICORICE)
    assert result.n == 233
    assert (result.no_covariates.lower, *result.monotone.delta.interval()) == pytest.approx(
        expected, abs=5e-5
    )
    np.testing.assert_allclose(numbers(result), numbers(jaxpn.from_counts(*counts)), atol=1e-9)


def test_a_million_rows_reach_the_reference_values():
    n = 10**6
    result = jaxpn.estimate(trial(n), **COLUMNS, learner="logistic", method="wald")
    errors = np.array([result.lower_se, result.upper_se])
    assert (np.abs(np.subtract(result.raw, [0.50541, 0.73143])) < 3 * errors).all()
    np.testing.assert_allclose(errors * np.sqrt(n), [0.9304, 0.9584], rtol=0.01)


def test_example_1():
    v, x = np.repeat([0, 0, 1, 1], 100), np.repeat([0, 1, 0, 1], 100)
    y = np.concatenate([np.arange(100) < events for events in (80, 10, 10, 40)])
    result = jaxpn.estimate(
        {"x": x, "y": y, "v1": v, "v2": np.arange(400) % 2, "f": np.arange(400) % 5}, **QUICK, folds="f"
    )
    assert result.lower == pytest.approx(0.6, abs=1e-6) and result.no_covariates.lower == 0
    effects = [
        result.effects[name]["estimate"] for name in ("average_effect", "risk_ratio", "attributable_fraction")
    ]
    assert effects == pytest.approx([-0.2, 5 / 9, -0.8])


@pytest.mark.parametrize("method", ["score", "wald"])
@pytest.mark.parametrize(("measure", "x", "y"), [("ps", 0, 0), ("prevented", 1, 0), ("preventable", 0, 1)])
def test_other_measures_are_pn_with_switched_labels(measure, x, y, method):
    data = trial(p=0.4)
    options = QUICK | {"folds": "fold", "method": method}
    result, usual = jaxpn.estimate(data, **options, measure=measure), jaxpn.estimate(data, **options)
    np.testing.assert_allclose(
        numbers(result), numbers(jaxpn.estimate(data, **options, treated=x, event=y)), atol=1e-5
    )
    assert result.effects["risk_ratio"]["interval"] == pytest.approx(usual.effects["risk_ratio"]["interval"])


def test_no_outcome_reaches_the_model_that_predicts_it():
    data = trial()
    before = jaxpn.estimate(data, **QUICK).predictions
    flipped = data | {"y": np.where(np.arange(403) == 7, 1 - data["y"], data["y"])}
    unchanged = (jaxpn.estimate(flipped, **QUICK).predictions == before).all(1)
    assert unchanged[7]
    for arm in (0, 1):  # those are the row's fold, which holds a fifth of each arm
        assert abs(unchanged[data["x"] == arm].sum() - (data["x"] == arm).sum() / 5) < 1


@pytest.mark.parametrize("folds", [4, 12])
def test_each_row_gets_the_risks_of_its_own_folds_model(folds):
    data = trial() | {"fold": np.arange(403) % folds}
    result = jaxpn.estimate(data, **COLUMNS, learner=jaxpn.learners.Logistic(0), folds="fold")
    for inside, *risks in plain.fold_models(data, plain.exact_logistic()):
        np.testing.assert_allclose(result.predictions[inside], np.transpose(risks)[inside], atol=1e-4)


def test_the_compiled_scoring_shuffles_the_rows_once():
    """XLA may copy cheap arithmetic into each of its users, which would make scoring several times slower."""
    jaxpn.estimate(trial(20_000), **QUICK, training_rows=500)
    *_, latest = programs.score._entries.values()
    shifts = latest.executable.result().as_text().count(" shift-right-logical(")
    assert 64 <= shifts < 128  # four in each of 16 rounds, and a few for the seeds


@pytest.mark.parametrize("enabled", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(enabled, uncached):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            Program(lambda: 1 / 0)()
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_second_call_compiles_nothing(compilations):
    first = jaxpn.estimate(trial(), **COLUMNS, learner="logistic")
    first.to_dict()
    compilations.clear()
    other = jaxpn.estimate(trial(450, seed=1), **COLUMNS, learner="logistic", seed=5, measure="ps", level=0.9)
    again, reseeded = (
        jaxpn.estimate(trial(), **COLUMNS, learner="logistic", seed=seed) for seed in (0, 2**40)
    )
    other.to_dict()
    assert not compilations
    assert again.raw == first.raw != reseeded.raw
    jax.jit(lambda x: x + 1)(1)
    assert compilations


def test_importing_changes_no_setting_and_touches_no_device():
    program = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import jaxpn
for name in jaxpn.__all__: getattr(jaxpn, name)
assert {name: jax.config.values[name] for name in before[0]} == before[0] and dict(os.environ) == before[1]
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_both_precisions_can_follow_each_other_in_one_process():
    program = """
import jax, numpy as np, jaxpn
from jaxpn import core
from plain import QUICK, trial
data = trial()
def pure():
    v = np.column_stack([data["v1"], data["v2"]])
    fit = core.estimate(jax.random.key(0), data["x"], data["y"], v, learner="logistic", repeats=1)
    return np.asarray(core.limits(fit.bounds).interval)
single = pure()
with jax.enable_x64(True): double = pure()
np.testing.assert_allclose([single, double], [jaxpn.estimate(data, **QUICK).interval()] * 2, atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])


def test_the_pure_layer_gives_the_same_answer_and_can_be_transformed():
    data = trial()
    x, y, v = data["x"], data["y"], np.column_stack([data["v1"], data["v2"]])
    keys = jax.vmap(jax.random.key)(np.array([3, 4]))
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        fits = jax.jit(jax.vmap(lambda key: core.estimate(key, x, y, v, learner="logistic", repeats=1)))(keys)
        risks = np.column_stack([data["risk0"], data["risk1"]])
        lower = jax.jit(lambda risks: core.from_risks(x, y, risks).bounds.raw[0])
        direction = np.random.default_rng(0).normal(size=risks.shape) * 1e-7
        slope = (jax.grad(lower)(risks) * direction).sum()
        assert float(slope) == pytest.approx(float(lower(risks + direction) - lower(risks)), rel=1e-4)
    for seed, raw in zip((3, 4), np.asarray(fits.bounds.raw), strict=True):
        assert jaxpn.estimate(data, **QUICK, seed=seed).raw == pytest.approx(raw, abs=1e-5)


def test_the_result_is_strict_json_immutable_and_can_be_run_again():
    result = jaxpn.estimate(trial(), **COLUMNS, learner="logistic", seed=3, level=0.9, event=np.int64(1))
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    keys = (
        "schema measure method n lower upper lower_se upper_se interval set_interval no_covariates monotone"
    )
    assert {*keys.split(), "warnings", "settings"} <= set(content) and content["schema"] == 1
    settings = {
        name: value
        for name, value in content["settings"].items()
        if name not in ("data", "runtime", "versions")
    }
    assert jaxpn.estimate(trial(), **settings).to_dict() == content
    assert pickle.loads(pickle.dumps(result)).to_dict() == content
    result.diagnostics.clear()
    result.predictions[:] = -1
    assert result.to_dict() == content and result.predictions.min() > 0
    with pytest.raises(AttributeError):
        result.lower = 0


DATA = trial()
SPOILED = np.arange(403) == 9


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"outcome": "yy"}, "no column 'yy'. Did you mean 'y'"),
        ({"x": DATA["fold"]}, {}, "treatment 'x' is not coded 0/1.*treated="),
        ({"y": DATA["fold"]}, {}, "outcome 'y' is not coded 0/1.*event="),
        ({"x": np.ones(403)}, {}, "control arm is empty.*Check"),
        ({"y": np.where(DATA["x"], np.nan, DATA["y"])}, {}, "treated arm is empty"),
        ({"y": DATA["y"] * (1 - DATA["x"])}, {}, "no exposed cases.*those with x = 1 who had y = 1.*Check"),
        ({"v1": np.where(SPOILED, np.inf, 0)}, {}, "'v1' has an infinite value in row 10.*Correct"),
        ({"y": np.where(SPOILED, np.nan, DATA["y"])}, {"missing": "error"}, "'y' is missing in row 10"),
        ({}, {"folds": 300}, "folds=300 is too many.*Lower"),
        ({}, {"folds": 1}, "folds=1"),
        ({}, {"folds": [0, 1]}, "2 values but the data has 403 rows"),
        ({"f": DATA["x"]}, {"folds": "f"}, "One fold holds a whole arm"),
        ({}, {"folds": "fold", "repeats": 3}, "repeats=3 cannot be combined"),
        *(({}, {"level": level}, "not between 0 and 1.*0.95") for level in (0, 1, 95, float("nan"))),
        ({}, {"measure": "PN"}, "Use one of: pn"),
        ({}, {"learner": "forest"}, "not a learner"),
        ({}, {"covariates": ["v1", "y"]}, "outcome 'y' cannot also serve as a covariate"),
        ({}, {"by": "x"}, "treatment 'x' cannot also serve as by"),
        ({}, {"device": "tpu"}, "finds no such device"),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(changes, options, message):
    with pytest.raises(InputError, match=message):
        jaxpn.estimate(DATA | changes, **QUICK | options)


def test_no_rows():
    with pytest.raises(InputError, match="no rows"):
        jaxpn.estimate(take(DATA, slice(0)), **QUICK)


@pytest.mark.parametrize("method", ["score", "wald"])
@pytest.mark.parametrize("cases", [1, 60])
def test_an_arm_or_a_fold_without_events_works(method, cases):
    y = np.isin(np.arange(403), np.flatnonzero(DATA["x"])[:cases])
    result = jaxpn.estimate(DATA | {"y": y}, **QUICK, method=method)
    json.dumps(result.to_dict(), allow_nan=False)
    low, high = result.interval()
    assert 0 <= low <= result.lower <= result.upper <= high <= 1
    assert any("sparse" in text for text in result.warnings)
    assert cases == 1 or result.lower == pytest.approx(1, abs=0.01)


def test_a_covariate_that_gives_the_outcome_away_or_is_an_identifier_is_named():
    result = jaxpn.estimate(DATA | {"v1": np.arange(403), "v2": DATA["y"] * 7 + DATA["v2"]}, **QUICK)
    assert "'v1' looks like an identifier" in " ".join(result.warnings)
    assert "'v2' gives away the outcome" in " ".join(result.warnings)
    assert not jaxpn.estimate(DATA, **QUICK).warnings


def test_diagnostics_agree_with_the_rows():
    data = trial()
    found = jaxpn.estimate(data, **GIVEN, covariates=["v1", "v2"]).diagnostics
    gap, treated = data["risk1"] - data["risk0"], data["x"] == 1
    assert found["margin"]["lower"]["near_zero"][10] == pytest.approx((np.abs(gap) <= 0.1).mean())
    assert sum(found["margin"]["upper"]["shares"]) == pytest.approx(1)
    bins = found["calibration"]["treated"]
    assert sum(own["rows"] * own["observed"] for own in bins) == pytest.approx(data["y"][treated].sum())
    arms = data["v1"][treated], data["v1"][~treated]
    difference = (arms[0].mean() - arms[1].mean()) / np.sqrt((arms[0].var() + arms[1].var()) / 2)
    assert found["balance"][0] == {
        "covariate": "v1",
        "difference": pytest.approx(difference, abs=1e-6),
        "weighted": None,
    }
    null = data | {"y": np.random.default_rng(0).integers(0, 2, 403)}
    clear, tied = (jaxpn.estimate(own, **COLUMNS, learner="logistic").diagnostics for own in (data, null))
    assert clear["margin"]["lower"]["rule_changes"] < 0.03 < tied["margin"]["lower"]["rule_changes"]
