"""`confounding=` and `Result.sensitivity`, against linear programs, closed forms and each other."""

import json
import pickle

import numpy as np
import polars as pl
import pytest
from plain import GIVEN, QUICK, numbers, trial
from scipy.optimize import linprog
from scipy.special import expit

import jaxpn
from jaxpn._cohort import source
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.confounding import under_bias

pytestmark = pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
LABELS = {"pn": (1, 1), "ps": (0, 0), "prevented": (1, 0), "preventable": (0, 1)}
OBSERVED = QUICK | {"propensity": "estimate"}


def by_program(propensity, risks, measure, bias):
    """One stratum's least and greatest mass of switched cases, over laws of (X, Y(0), Y(1))."""
    (x, y), (arm, *outcomes) = LABELS[measure], np.indices((2, 2, 2)).reshape(3, -1)
    shares, odds = (1 - propensity, propensity), propensity / (1 - propensity)
    seen = [(arm == a) & (outcomes[a] == b) for a in (0, 1) for b in (0, 1)]
    masses = [shares[a] * (risks[a] if b else 1 - risks[a]) for a in (0, 1) for b in (0, 1)]
    tilts = [(own == b) * np.where(arm, 1, -odds * bias) for own in outcomes for b in (0, 1)]
    tilts += [(own == b) * np.where(arm, -1, odds / bias) for own in outcomes for b in (0, 1)]
    switched = 1.0 * ((arm == x) & (outcomes[x] == y) & (outcomes[1 - x] != y))
    return [sign * linprog(sign * switched, tilts, np.zeros(8), seen, masses).fun for sign in (1, -1)]


@pytest.mark.parametrize("measure", LABELS)
def test_the_pieces_give_a_linear_programs_optimum_and_widen(measure):
    rng, (x, y) = np.random.default_rng(len(measure)), LABELS[measure]
    for propensity, *risks in rng.uniform(0.02, 0.98, (12, 3)):
        before, people = (1, 0), propensity if x else 1 - propensity
        for bias in 1.0, rng.uniform(1, 2), rng.uniform(2, 10):
            numerators, denominators = under_bias(measure, Cells(), bias).terms_at(np.array([risks]))[..., 0]
            found = people * np.array([numerators[0], denominators[1] - numerators[1]])
            np.testing.assert_allclose(found, by_program(propensity, risks, measure, bias), atol=1e-9)
            assert denominators[0] == pytest.approx(risks[x] if y else 1 - risks[x])
            assert found[0] <= before[0] + 1e-12 and found[1] >= before[1] - 1e-12
            before = found


def test_lost_outcomes_take_their_worst_case_under_bias():
    rng, fills = (
        np.random.default_rng(0),
        np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2)).reshape(2, -1).T,
    )
    for chances in rng.dirichlet([3, 3, 0.5], (20, 2)):
        lost, whole = (under_bias("pn", Cells(lost=own), 1.7) for own in (True, False))
        each = np.divide(*whole.terms_at(chances[:, 1] + fills * chances[:, 2]))
        np.testing.assert_allclose(
            np.divide(*lost.terms_at(chances[None, :, 1:].reshape(1, -1)))[:, 0], each.min(1), atol=1e-9
        )


def test_no_bias_gives_the_answer_without_it():
    data = trial(confounding=1)
    assert (
        numbers(jaxpn.estimate(data, **OBSERVED, confounding=1)) == numbers(jaxpn.estimate(data, **OBSERVED))
    ).all()
    plain, barely = (jaxpn.from_counts((90, 100), (50, 100), confounding=bias) for bias in (None, 1 + 1e-9))
    np.testing.assert_allclose(numbers(barely), numbers(plain), atol=1e-6)  # its two pieces tie there


def test_the_estimate_is_the_ratio_of_the_scores_sums():
    data, bias = trial(confounding=1), 1.4
    x, y, e, control, treated = (data[name] for name in ("x", "y", "e", "risk0", "risk1"))
    residual, cases = (1 - x) * e / (1 - e) * (y - control), e * treated + x * (y - treated)
    steep = bias * control < 1 - (1 - control) / bias
    start, slope = np.where(steep, 0, 1 - 1 / bias), np.where(steep, bias, 1 / bias)
    scores = (treated > start + slope * control) * (cases - e * (start + slope * control) - slope * residual)
    lower = scores.sum() / cases.sum()
    result = jaxpn.estimate(data, **GIVEN, propensity="e", confounding=bias)
    error = np.linalg.norm(scores - lower * cases) / cases.sum()
    np.testing.assert_allclose([result.raw[0], result.lower_se], [lower, error], rtol=1e-6)


@pytest.mark.parametrize(
    "design",
    [
        OBSERVED | {"measure": "preventable", "repeats": 2, "missing": "weight", "outcome": "seen"},
        GIVEN | {"propensity": "e", "cluster": "site", "weights": "w", "measure": "ps"},
        GIVEN | {"frequency": "site"},
    ],
    ids=["fitted", "clustered", "counted"],
)
def test_the_curve_is_the_answer_at_each_bias_with_no_new_fit(design, monkeypatch):
    data = trial(confounding=0.5)
    data["seen"] = np.where(data["fold"] + data["v1"] < 0.3, np.nan, data["y"])
    direct = jaxpn.estimate(data, **design, confounding=1.5)
    result = pickle.loads(pickle.dumps(jaxpn.estimate(data, **design)))
    monkeypatch.delattr("jaxpn._engine.programs.fit")
    np.testing.assert_allclose(numbers(result._under(1.5)), numbers(direct), atol=1e-7)
    steps = np.diff(result.sensitivity().table().to_numpy(), axis=0)
    assert (steps * [1, -1, 1, -1, 1, -1] >= 0).all()
    back = direct.sensitivity().table().row(0)
    np.testing.assert_allclose(back[:5], [1, result.lower, result.upper, *result.interval()], atol=1e-7)


@pytest.mark.parametrize("design", [OBSERVED, QUICK], ids=["observational", "trial"])
def test_streamed_rows_give_the_same_curve(design, tmp_path, monkeypatch):
    frame, path = pl.DataFrame(trial(confounding=0.3)), tmp_path / "rows.parquet"
    expected = jaxpn.estimate(frame, **design).sensitivity(0.3)
    frame.write_parquet(path)
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    streamed, stale = (jaxpn.estimate(path, **design) for _ in range(2))
    np.testing.assert_allclose(streamed.sensitivity(0.3).table(), expected.table(), atol=1e-4)
    frame[1:].write_parquet(path)
    if design is OBSERVED:
        assert stale.sensitivity(0.3).tipping_point == pytest.approx(expected.tipping_point, abs=1e-4)
    else:
        with pytest.raises(jaxpn.InputError, match="has changed"):
            stale.sensitivity()


def test_a_tables_tipping_points():
    assert jaxpn.from_counts((41, 116), (12, 117)).sensitivity().tipping_point == pytest.approx(
        1.7231, abs=5e-5
    )
    for treated, control in np.sort(np.random.default_rng(0).beta([5, 1], [1, 3], (8, 2)))[:, ::-1]:
        arms = (round(1000 * treated), 1000), (round(1000 * control) + 1, 1000)
        treated, control = arms[0][0] / 1000, arms[1][0] / 1000
        found = jaxpn.from_counts(*arms).sensitivity()
        expected = max(treated / control / 2, (1 - control) / (1 - treated / 2), 1)
        assert found.tipping_point == pytest.approx(expected, rel=1e-5)
        tipped = jaxpn.from_counts(*arms, confounding=found.limit_tipping_point).interval(side="lower")[0]
        assert tipped == pytest.approx(0.5, abs=1e-5) or (found.limit_tipping_point == 1 and tipped < 0.5)
    assert jaxpn.from_counts((41, 116), (12, 117)).sensitivity(0).tipping_point == pytest.approx(
        3.4461, abs=1e-4
    )


def test_a_tables_limit_does_not_rise_where_its_piece_changes():
    biases = np.linspace(1.6, 3.2, 33)
    limits = [
        jaxpn.from_counts((30, 30), (9, 30), confounding=own).interval(side="lower")[0] for own in biases
    ]
    assert (np.diff(limits) < 0).all()


def test_with_no_control_case_no_bias_moves_the_estimate():
    found = jaxpn.from_counts((30, 100), (0, 100), confounding=1).sensitivity()
    assert found.tipping_point == found.e_value == np.inf and 1 < found.limit_tipping_point < 20
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["tipping_point"] is None
    assert "none could bring" in " ".join(repr(found).split())


def test_the_words_follow_the_evidence():
    def said(*arms, **options):
        return " ".join(repr(jaxpn.from_counts(*arms, **options)).split())

    observed = said((410, 1160), (120, 1170), confounding=1)
    assert "p < 0.0001). Hidden bias that moves the odds of exposure by a factor of 1.47" in observed
    assert "observational" in observed and "random" not in observed
    assert "idden bias" not in said((410, 1160), (120, 1170))
    assert said((410, 1160), (120, 1170), confounding=2).startswith(
        "Allowing for hidden bias up to an odds ratio of 2,"
    )
    nothing = jaxpn.from_counts((30, 100), (25, 100)).sensitivity()
    assert repr(nothing).startswith("There is nothing to overturn") and nothing.tipping_point == 1
    assert repr(jaxpn.from_counts((52, 116), (24, 117)).sensitivity()).startswith("There is no finding")
    unsure = jaxpn.from_counts((410, 1160), (120, 1170), level=0.5).sensitivity()
    assert "With no hidden bias, more" not in repr(unsure) and "too little" in repr(unsure)


def test_a_covariates_pull_is_on_the_scale_of_the_bias():
    from jaxpn._checks.pulls import deferred
    from jaxpn._steps.records import Block

    rng = np.random.default_rng(0)
    flag, bend, noise = rng.choice([-1, 1], 60_000), *rng.normal(size=(2, 60_000))
    x = rng.random(60_000) < expit(np.log(1.5) * flag + 0.1 * (bend**2 - 1))
    block = Block(np.column_stack([flag, bend, noise]), x, None, np.ones(60_000), None, None, None)
    expected = {"flag": 1.5, "bend": np.exp(0.1 * (1.96**2 - 1)), "noise": 1}
    assert deferred(block, list(expected), False)()[0] == pytest.approx(expected, abs=0.06)
    twins = block._replace(v=np.column_stack([flag, flag + 0.01 * noise]))
    each, together, *_ = deferred(twins, ["flag", "twin"], False)()
    assert max(each.values()) < 1.1 and together == pytest.approx(1.5, abs=0.06)


def test_the_report_has_the_curve_and_keeps_names_as_text(tmp_path):
    data, name = trial(confounding=1), "<b>$v$</b>"
    result = jaxpn.estimate(data | {name: data["v1"]}, **OBSERVED | {"covariates": [name, "v2"]})
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "What would overturn it" in page and "A dot marks the bias" in page and name not in page
    assert next(iter(result.to_dict()["sensitivity"]["covariates"])) == name
    assert name not in result.sensitivity()._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confounding": 0.5}, "2 covers a half too"),
        ({"confounding": np.inf}, "cannot be used"),
        ({"confounding": True}, "cannot be used"),
        ({"confounding": 2, "measure": "pns"}, "pn, ps, prevented, preventable"),
        ({"confounding": 2, "received": "y"}, "needs an assignment"),
    ],
)
def test_what_cannot_be_answered_is_refused(options, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.estimate(trial(), treatment="x", outcome="y", **options)


def test_covariates_that_are_not_adjusted_for_draw_a_warning():
    assert 'add propensity="estimate"' in " ".join(jaxpn.estimate(trial(), **QUICK, confounding=2).warnings)
    with pytest.raises(jaxpn.InputError, match="no sensitivity curve"):
        jaxpn.from_counts((5, 10), (2, 10), measure="pns").sensitivity()
