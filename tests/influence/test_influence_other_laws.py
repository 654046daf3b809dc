"""A formula that is right only by a coincidence of the given law is not called correct."""

import numpy as np
import pytest

from jaxpn.influence import check, parts, table

WEIGHTS, CONTROL, TREATED = [0.2, 0.3, 0.5], [0.2, 0.6, 0.1], [0.7, 0.3, 0.5]
HALF = table(WEIGHTS, 0.5, CONTROL, TREATED)
TRIAL = table(WEIGHTS, 0.3, CONTROL, TREATED)
Z = np.linspace(-1, 1, 501)
UNIFORM = np.full(501, 1 / 501)


def effect(prob):
    law = parts(prob)
    return law.mean(law.treated_risk - law.control_risk)


def crude_effect(prob):
    return prob[:, 1, 1].sum() / prob[:, 1].sum() - prob[:, 0, 1].sum() / prob[:, 0].sum()


def benefit(prob):
    law = parts(prob)
    gain = law.treated_risk - law.control_risk
    return law.mean(gain * (gain > 0))


def aipw(rate=lambda e, prob: e, centre=effect, risk=lambda risk_0, risk_1: risk_0):
    """The textbook function for the average effect, with places to plant a fault."""

    def candidate(prob):
        prob = np.asarray(prob)
        x, y, e, risk_0, risk_1 = parts(prob).atoms
        e, risk_0 = rate(e, prob), risk(risk_0, risk_1)
        return risk_1 - risk_0 + x * (y - risk_1) / e - (1 - x) * (y - risk_0) / (1 - e) - centre(prob)

    return candidate


def unweighted(prob):
    return np.mean(parts(prob).treated_risk - parts(prob).control_risk)


def moment(prob, k):
    return (prob * (Z - (prob * Z).sum()) ** k).sum()


@pytest.mark.parametrize("model", ["nonparametric", "randomized", "known"])
def test_exchanged_arms_are_caught_at_one_half(model):
    report = check(effect, aipw(lambda e, prob: 1 - e), HALF, model=model)
    assert report["agreement"].passed and not report.passed
    assert report.verdict == "wrong" and "propensity" in report.summary
    assert check(effect, aipw(), HALF, model=model).verdict == "correct"


@pytest.mark.parametrize(
    ("candidate", "prob", "nuisance"),
    [
        (aipw(centre=unweighted), table(np.full(3, 1 / 3), 0.3, CONTROL, TREATED), "weights"),
        (
            aipw(risk=lambda risk_0, risk_1: risk_1, centre=lambda p: 0),
            table(WEIGHTS, 0.3, TREATED, TREATED),
            "risk",
        ),
        (aipw(lambda e, prob: 2 * e * (1 - e)), HALF, "propensity"),
    ],
)
def test_a_coincidence_is_never_correct(candidate, prob, nuisance):
    report = check(effect, candidate, prob, model="randomized")
    assert report["agreement"].passed and report.verdict == "wrong"
    assert any(nuisance in row.detail for row in report.rows if row.status == "FAIL")


def test_a_general_table_is_moved_off_its_symmetry():
    def fourth(prob, skew):
        centred = Z - (prob * Z).sum()
        return centred**4 - moment(prob, 4) - skew * moment(prob, 3) * centred

    assert check(lambda p: moment(p, 4), lambda p: fourth(p, 4), UNIFORM).verdict == "correct"
    assert check(lambda p: moment(p, 4), lambda p: fourth(p, 0), UNIFORM).verdict == "wrong"
    assert check(lambda p: (p * Z).sum(), lambda p: Z, UNIFORM).verdict == "wrong"


def test_only_a_known_propensity_may_be_closed_over():
    candidate = aipw(lambda e, prob: 0.5)
    assert check(effect, candidate, HALF, model="known").verdict == "correct"
    report = check(effect, candidate, HALF, model="randomized")
    assert report.verdict == "wrong" and "model='known'" in report.summary


def test_a_functional_that_closes_over_the_known_propensity_passes_with_a_note():
    def weighted(prob):
        return 2 * (prob[:, 1, 1] - prob[:, 0, 1]).sum()

    report = check(weighted, aipw(), HALF, model="known")
    assert report.passed and report["other propensity"].status == "note"


def test_a_pooled_rate_needs_randomization():
    pooled = aipw(lambda e, prob: prob[:, 1].sum())
    assert check(effect, pooled, TRIAL).verdict == "valid only if randomized"
    assert check(effect, pooled, TRIAL, model="randomized").verdict == "correct"


def test_the_lesser_verdicts_are_tested_at_other_laws_too():
    def difference(prob, swap):
        x, y = parts(prob).atoms[:2]
        rate = prob[:, 1 - swap].sum()
        risk_0, risk_1 = prob[:, :, 1].sum(0) / prob.sum((0, 2))
        return x * (y - risk_1) / rate - (1 - x) * (y - risk_0) / (1 - rate)

    assert check(crude_effect, aipw(lambda e, prob: 1 - e), HALF).verdict == "wrong"
    verdicts = [
        check(effect, lambda p, s=s: difference(p, s), HALF, model="randomized").verdict for s in (0, 1)
    ]
    assert verdicts == ["valid but inefficient", "wrong"]


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_branch_is_right_only_near_the_law(seed):
    report = check(benefit, aipw(), table(WEIGHTS, 0.3, 0.2, 0.7), seed=seed)
    assert not report.passed and report.verdict == "right only near this law"


def test_an_empty_atom_stays_empty():
    prob, seen = table(WEIGHTS, 0.3, [0, 0.6, 0], TREATED), []

    def candidate(law):
        seen.append(np.array_equal(law == 0, prob == 0))
        return aipw()(law)

    assert check(effect, candidate, prob)["other laws"].passed and all(seen)


def test_laws_where_the_functional_is_undefined_are_passed_over():
    def root(prob):
        return ((prob * Z).sum() + 0.01) ** 0.5

    assert check(root, lambda p: (Z - (p * Z).sum()) / (2 * root(p)), UNIFORM).verdict == "correct"
