"""`from_ratio`, against published figures, closed forms and a table's own answer."""

import json

import numpy as np
import pytest
from scipy.stats import norm

import jaxpn


def test_the_e_values_are_those_of_rs_evalue():
    found = jaxpn.from_ratio(10.73, interval=(8.02, 14.36)).sensitivity()
    np.testing.assert_allclose([found.e_value, found.limit_e_value], [10.20424, 7.484205], atol=5e-6)
    assert found.tipping_point == pytest.approx(10.73 / 2)


@pytest.mark.parametrize(
    ("kind", "baseline", "lower", "upper"),
    [
        ("risk", None, 1 - 1 / 2.4, 1),
        ("risk", 0.4, 1 - 1 / 2.4, 0.6 / 0.96),
        ("risk", (0.35, 0.4), 1 - 1 / 2.4, 0.65 / 0.84),
        ("odds", 0.1, 0.9 * (1 - 1 / 2.4), 1),
        ("odds", (0, 0.3), 0.7 * (1 - 1 / 2.4), 1),
        ("hazard", 0.5, 1 - 0.5 / (1 - 0.5**2.4), 0.5 / (1 - 0.5**2.4)),
        ("rate", 0.1, 1 - 0.1 / (1 - 0.9**2.4), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:The baseline is taken as exact")
def test_the_bounds_have_their_closed_forms(kind, baseline, lower, upper):
    result = jaxpn.from_ratio(2.4, interval=(1.5, 3.8), kind=kind, baseline=baseline)
    assert (result.lower, result.upper) == pytest.approx((lower, upper))
    assert ("not whether it came sooner" in " ".join(result.to_dict()["assumptions"])) == (
        kind in ("hazard", "rate")
    )
    assert max(json.loads(json.dumps(result.to_dict(), allow_nan=False))["raw"]) < 10


def test_each_side_has_its_own_standard_error():
    harm = jaxpn.from_ratio(3, interval=(2.2, 5), level=0.9)
    assert harm.interval(0.95, side="lower")[0] == pytest.approx(1 - 1 / 2.2)
    assert harm.pvalue() == pytest.approx(norm.sf(np.log(3 / 2) / np.log(3 / 2.2) * norm.isf(0.05)))
    benefit = jaxpn.from_ratio(0.3, interval=(0.2, 0.4), measure="preventable")
    assert benefit.set_interval() == pytest.approx((0.6, 1))


@pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")
@pytest.mark.parametrize("kind", ["risk", "odds"])
@pytest.mark.parametrize("measure", ["pn", "ps", "prevented", "preventable", "pns"])
def test_a_large_tables_own_ratio_agrees_with_its_counts(kind, measure):
    n, bias = 10**6, None if measure == "pns" else 1.2
    for risks in np.random.default_rng(0).uniform(0.02, 0.95, (6, 2)).round(3):
        scaled, variances = (
            (risks, (1 - risks) / risks) if kind == "risk" else (risks / (1 - risks), 1 / risks / (1 - risks))
        )
        interval = scaled[1] / scaled[0] * np.exp(norm.ppf([0.025, 0.975]) * np.sqrt(variances.sum() / n))
        for options in {"measure": measure}, {"measure": measure, "confounding": bias}:
            ours = jaxpn.from_ratio(
                scaled[1] / scaled[0], interval=interval, kind=kind, baseline=risks[0], **options
            )
            table = jaxpn.from_counts(*((round(n * risk), n) for risk in risks[::-1]), **options)
            np.testing.assert_allclose([ours.lower, ours.upper], [table.lower, table.upper], atol=1e-9)
            np.testing.assert_allclose(ours.interval(), table.interval(), atol=0.01)


@pytest.mark.parametrize(
    ("ratio", "options", "message"),
    [
        (2.4, {"interval": (2.5, 3.8)}, "does not hold its estimate"),
        (2.4, {"interval": (3.8, 1.5)}, "lower end first"),
        (2.4, {"interval": None}, "confidence interval"),
        (2.4, {"interval": (0, 3.8)}, "above 0"),
        (-0.2, {}, "not its logarithm"),
        (2.4, {"kind": "odds"}, "needs baseline"),
        (2.4, {"measure": "ps"}, "needs baseline"),
        (2.4, {"baseline": 10}, "For 10% give 0.1"),
        (2.4, {"baseline": (0.1, 0.5)}, "under 1/2.4"),
        (2.4, {"kind": "OR"}, "risk, odds, hazard, rate"),
    ],
)
def test_bad_figures_are_refused(ratio, options, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.from_ratio(ratio, **{"interval": (1.5, 3.8)} | options)


@pytest.mark.parametrize(
    ("ratio", "interval", "message"),
    [
        (0.5, (0.3, 0.8), 'measure="preventable"'),
        (2.1, (2.1, 2.2), "by rounding"),
        (2.4, (2.3, 38), "times as far"),
    ],
)
def test_doubtful_figures_draw_a_warning(ratio, interval, message):
    with pytest.warns(jaxpn.AnalysisWarning, match=message):
        result = jaxpn.from_ratio(ratio, interval=interval)
    assert result.lower_se > 0


def test_a_baseline_that_may_share_the_ratios_error_draws_a_warning():
    with pytest.warns(jaxpn.AnalysisWarning, match="baseline is taken as exact") as caught:
        result = jaxpn.from_ratio(49 / 9, interval=(3.55, 8.35), kind="odds", baseline=0.3)
    control = 0.7 / (0.7 + 0.3 * 49 / 9 * (3.55 * 9 / 49) ** (norm.isf(0.05) / norm.isf(0.025)))
    assert f"as far out as {1 - control / 0.7:.1%}" in str(caught[0].message)
    table = jaxpn.from_counts((140, 200), (60, 200)).interval(side="lower")[0]
    assert 1 - control / 0.7 < table < 0.5 < result.interval(side="lower")[0]
    assert not jaxpn.from_ratio(2.4, interval=(1.5, 3.8), kind="odds", baseline=0.1).warnings


def test_the_command_gives_the_same_answer_and_a_report(command, tmp_path):
    flags = "--interval", "4,9", "--kind", "odds", "--baseline", "0.05,0.1", "--confounding", 1.2
    status, printed, _ = command("ratio", 6, *flags, "--json", "--report", tmp_path / "report.html")
    result = jaxpn.from_ratio(6, interval=(4, 9), kind="odds", baseline=(0.05, 0.1), confounding=1.2)
    assert status == 0 and json.loads(printed) == result.to_dict()
    page = (tmp_path / "report.html").read_text()
    assert "Published odds ratio: 6 (95% interval 4 to 9)" in page and "could overturn that" in page
    assert command("ratio", 6, "--interval", "4-9")[0] == 2
