"""Bounds from an experiment with an observational table, against linear programs and exact tests."""

import json
from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

from jaxpn import AnalysisWarning, InputError
from jaxpn._combined import from_combined_counts, terms

NAMES = ("experimental_treated", "experimental_control", "observational_treated", "observational_control")
MEASURES = ("pn", "ps", "prevented", "preventable", "pns")
ORDINARY = ((325, 500), (175, 500), (400, 500), (100, 500))
DEATHS = ((16, 1000), (14, 1000), (2, 1000), (28, 1000))
X, Y0, Y1 = np.indices((2, 2, 2)).reshape(3, -1)
Y = np.where(X, Y1, Y0)


def combine(counts, **options):
    return from_combined_counts(**dict(zip(NAMES, counts, strict=True)), **options)


def as_table(counts):
    return np.array([(total - events, events) for events, total in counts]).reshape(2, 2, 2)[:, ::-1]


def linear_program(people, measure):
    cells = [(x == X) & (y == Y) for x, y in product((0, 1), repeat=2)]
    constraints = np.array([*cells, Y0, Y1], dtype=float)
    among = {"pn": cells[3], "ps": cells[0], "prevented": cells[2], "preventable": cells[1], "pns": Y1 >= 0}
    changed = Y1 > Y0 if measure == "pns" else Y1 != Y0
    objective = among[measure] * changed / people[among[measure]].sum()
    solve = lambda c: optimize.linprog(c, A_eq=constraints, b_eq=constraints @ people).fun  # noqa: E731
    return solve(objective), -solve(-objective)


@pytest.mark.parametrize("measure", MEASURES)
def test_bounds_match_a_linear_program_over_the_joint_law(measure):
    rng = np.random.default_rng(0)
    for _ in range(100):
        people = 1 + rng.multinomial(1000, rng.dirichlet(np.full(8, 0.5)))
        counts = [(3 * people @ Y1, 3 * people.sum()), (2 * people @ Y0, 2 * people.sum())]
        counts += [(people[arm == X] @ Y[arm == X], people[arm == X].sum()) for arm in (1, 0)]
        result = combine(counts, measure=measure)
        assert (result.lower, result.upper) == pytest.approx(linear_program(people, measure), abs=1e-9)
        assert not result.warnings


def test_tian_and_pearls_example_lies_on_the_edge_and_is_no_contradiction():
    result = combine(DEATHS)
    assert (result.lower, result.upper, result.n, result.warnings) == (1, 1, 4000, ())
    assert result.interval() == (0, 1)  # two exposed cases prove nothing


def test_the_same_rates_in_large_samples_are_conclusive():
    result = combine([(1000 * events, 1000 * total) for events, total in DEATHS])
    assert result.interval()[0] > 0.7 and result.pvalue(0.5) < 1e-3


def test_a_contradiction_within_noise_warns_and_does_not_pass_for_precision():
    with pytest.warns(AnalysisWarning, match="within sampling noise") as caught:
        result = combine([(325, 500), (175, 500), (400, 500), (400, 500)])
    assert result.warnings == (str(caught[0].message),) and "Warnings" in str(result)
    assert result.raw[0] > 1 and result.lower == result.upper == 1
    assert result.interval()[0] < 0.95


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("treated", "control", "cell"),
    [
        (100, 175, "were exposed and had"),
        (499, 175, "were exposed and did not have"),
        (325, 10, "were unexposed and had"),
        (325, 400, "were unexposed and did not have"),
    ],
)
def test_a_contradiction_beyond_noise_is_an_error(measure, treated, control, cell):
    with pytest.raises(InputError, match=f"contradict each other beyond sampling noise.*{cell}"):
        combine([(treated, 500), (control, 500), *ORDINARY[2:]], measure=measure)


@pytest.mark.parametrize("counts", [ORDINARY, DEATHS, ((0, 9), (0, 4), (3, 5), (1, 30))])
def test_a_difference_at_zero_gives_fishers_exact_test(counts):
    table = as_table(counts)
    for x, y in product((0, 1), repeat=2):
        cells = [[table[1, x, y], table[1].sum() - table[1, x, y]], [table[0, x, y], table[0, x, 1 - y]]]
        exact = stats.fisher_exact(cells, alternative="greater").pvalue
        assert terms.conflict(x, y).pvalue(table, 0) == pytest.approx(exact, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize(
    "counts", [ORDINARY, ((9, 10), (0, 40), (7, 7), (0, 9)), ((30, 900), (2, 900), (9, 400), (2, 500))]
)
def test_the_limit_for_pn_is_a_quantile_of_the_melded_betas(counts):
    _, (events, total), (cases, exposed), (others, unexposed) = counts
    rng = np.random.default_rng(0)
    outcome = rng.beta(cases + others, exposed + unexposed - cases - others + 1, 400_000)
    control = rng.beta(events + 1, total - events, 400_000)
    share = rng.beta(cases + 1, others, 400_000) if others else 1
    low = combine(counts).interval(side="lower")[0]
    assert np.mean((1 - control / outcome) / share <= low) == pytest.approx(0.05, abs=0.0015)


@pytest.mark.parametrize("measure", MEASURES)
def test_standard_errors_match_the_spread_of_the_estimates(measure):
    rng = np.random.default_rng(0)
    results = []
    for _ in range(400):
        treated, control = rng.binomial([3000, 5000], [0.65, 0.35])
        survey = rng.multinomial(8000, [0.4, 0.1, 0.15, 0.35]).reshape(2, 2)
        observed = [(arm[1], arm.sum()) for arm in survey[::-1]]
        results.append(combine([(treated, 3000), (control, 5000), *observed], measure=measure))
    assert np.mean([r.lower_se for r in results]) == pytest.approx(
        np.std([r.raw[0] for r in results]), rel=0.15
    )
    assert np.mean([r.upper_se for r in results]) == pytest.approx(
        np.std([r.raw[1] for r in results]), rel=0.15
    )


@pytest.mark.parametrize("measure", ["pn", "ps", "pns"])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_the_pvalue_agrees_with_the_one_sided_interval(measure, level):
    result = combine(ORDINARY, measure=measure, level=level)
    low, high = result.interval(side="lower")
    assert high == 1 and result.pvalue(low - 1e-6) < 1 - level < result.pvalue(low + 1e-6)
    assert result.pvalue(1) == 1


def test_intervals_are_nested_and_finite_for_tiny_and_extreme_counts():
    rng = np.random.default_rng(0)
    answered = 0
    for measure in MEASURES * 30:
        totals = rng.choice([1, 2, 5, 1000, 10**9], 4)
        counts = [(rng.choice([0, 1, total // 2, total]), total) for total in totals]
        try:
            result = combine(counts, measure=measure)
        except InputError:
            continue
        answered += 1
        wide, usual = result.set_interval(), result.interval()
        chain = [0, wide[0], usual[0], result.lower, result.upper, usual[1], wide[1], 1]
        assert (np.diff(chain) >= -1e-11).all(), (counts, measure, chain)
        assert np.isfinite([result.lower_se, result.upper_se]).all()
    assert answered > 50


def test_the_two_sided_interval_guards_both_sides_only_when_the_bounds_are_close():
    apart, together = (
        combine(ORDINARY, measure="pns"),
        combine([(350, 500), (200, 500), (500, 500), (150, 500)]),
    )
    assert apart.interval()[0] == pytest.approx(apart.interval(side="lower")[0], abs=1e-6)
    assert together.lower == together.upper
    assert together.interval() == pytest.approx(together.set_interval())


def test_the_result_prints_a_sentence_and_can_be_computed_again_from_its_json():
    result = combine(ORDINARY, level=0.9)
    text = " ".join(str(result).split())
    assert text.startswith(
        "Of those with the exposure who had the outcome, an estimated 37.5% to 62.5% would"
    )
    assert "one random sample" in text and "90% confidence" in text
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["schema"] == 1 and record["interval"] == list(result.interval())
    del record["settings"]["versions"]
    assert from_combined_counts(**record["settings"]) == result


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: combine([16, *DEATHS[1:]]), "experimental_treated must be a pair"),
        (lambda: combine([*DEATHS[:3], (0.028, 1000)]), "observational_control must hold whole numbers"),
        (lambda: combine([*DEATHS[:3], (np.nan, 1000)]), "whole numbers"),
        (lambda: combine([(1000, 16), *DEATHS[1:]]), "1000 events in a total of 16"),
        (lambda: combine([(0, 0), *DEATHS[1:]]), "at least 1"),
        (
            lambda: combine([*DEATHS[:2], (0, 1000), DEATHS[3]]),
            "Nobody in the observational table was exposed",
        ),
        (lambda: combine(DEATHS, measure="rr"), "measure='rr'"),
        (lambda: combine(DEATHS, level=95), "level=95"),
        (lambda: combine(DEATHS).interval(side="left"), "side='left' is not known"),
        (lambda: combine(DEATHS).pvalue(50), "threshold=50"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
