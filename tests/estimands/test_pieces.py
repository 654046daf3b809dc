"""Every estimand's pieces against a plain linear program over whole kinds of people."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from jaxpn import Question
from jaxpn._estimands.causation import MEASURES
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.graded import GRADED
from jaxpn._estimands.question import estimand_of
from jaxpn._inference.score_test import _constrained_rates
from jaxpn._runtime.settings import running

BINARY = {
    "pn": Question(lambda y0, y1: y0 == 0, lambda y0, y1: y1 == 1),
    "ps": Question(lambda y0, y1: y1 == 1, lambda y0, y1: y0 == 0),
    "prevented": Question(lambda y0, y1: y0 == 1, lambda y0, y1: y1 == 0),
    "preventable": Question(lambda y0, y1: y1 == 0, lambda y0, y1: y0 == 1),
    "pns": Question(lambda y0, y1: y1 > y0),
}
STRATA = 3


def kinds(question, cells):
    """For each kind of person: their cell in either arm, whether they count, and their share if so."""
    takes = [(0, 1), (0, 0), (1, 1)][: 2 * cells.receipts - 1]
    outcomes, losses = (
        list(itertools.product(range(own), repeat=2)) for own in (cells.grades, 1 + cells.lost)
    )
    for y, gets, lost in itertools.product(outcomes, takes, losses):
        if question.assume is None or question.assume(*y):
            shown = [cells.grades if lost[x] else y[gets[x]] for x in (0, 1)]
            counts = gets == (0, 1) and (question.among is None or question.among(*y))
            seen = [shown[x] + cells.each * gets[x] * (cells.receipts - 1) for x in (0, 1)]
            yield *seen, counts, counts * question.share(*y), 0.1 ** sum(lost) * (0.3 + counts)


def by_program(question, cells, rng):
    """Random chances in each stratum, and the least and greatest share, by Charnes and Cooper's program."""
    control, treated, counts, share, usual = map(np.array, zip(*kinds(question, cells), strict=True))
    margins = np.vstack([np.eye(cells.size)[own].T for own in (control, treated)])
    first, second = rng.gamma(1, size=(2, STRATA, cells.size))
    people = rng.gamma(0.5, size=(STRATA, len(usual))) * usual * first[:, control] * second[:, treated]
    chances = people / people.sum(1, keepdims=True) @ margins.T
    rows = np.block(
        [[np.kron(np.eye(STRATA), margins), -chances.reshape(-1, 1)], [np.tile(counts, STRATA), 0]]
    )
    goal, cost = 1e3 * np.eye(len(rows))[-1], np.append(np.tile(share, STRATA), 0)
    bounds = [sign * linprog(sign * cost, A_eq=rows, b_eq=goal).fun / 1e3 for sign in (1, -1)]
    return chances.reshape(STRATA, 2, -1), bounds


def by_pieces(estimand, chances):
    estimand = estimand.derived([chances]) if estimand.vertices else estimand
    numerators, denominators = estimand.terms_at(chances[..., 1:].reshape(STRATA, -1)).sum(-1)
    return estimand.in_units([0, 1] + np.array([1, -1]) * numerators / denominators)


def assert_sharp(estimand, question, cells, laws=12):
    rng = np.random.default_rng(0)
    for _ in range(laws):
        chances, expected = by_program(question, cells, rng)
        np.testing.assert_allclose(by_pieces(observed_as(estimand, cells), chances), expected, atol=1e-6)


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize(
    "cells", [Cells(), Cells(lost=True), Cells(receipts=2)], ids=["plain", "lost", "received"]
)
def test_the_binary_measures(name, cells):
    assert_sharp(MEASURES[name], BINARY[name], cells)


@pytest.mark.parametrize("name", GRADED)
@pytest.mark.parametrize("cells", [Cells(2), Cells(5), Cells(12), Cells(4, lost=True), Cells(3, 2)], ids=str)
def test_grades(name, cells):
    rng, step = np.random.default_rng(cells.size), GRADED[name].step
    for _ in range(6):
        events = np.arange(cells.grades) == rng.integers(cells.grades)
        events |= rng.random(cells.grades) < 0.5
        question = Question(lambda y0, y1: step * y0 < step * y1, lambda y0, y1, events=events: events[y1])
        assert_sharp(GRADED[name].estimand(events), question, cells, laws=4)


PAYOFFS = np.random.default_rng(0).normal(size=(4, 4))


@pytest.mark.parametrize(
    ("question", "cells"),
    [
        (Question(lambda y0, y1: y1 - y0 >= 2, lambda y0, y1: y1 > 0), Cells(5)),
        (Question(lambda y0, y1: y1 > y0, lambda y0, y1: y1 > 1, lambda y0, y1: y0 <= y1), Cells(5)),
        (Question(lambda y0, y1: y1 == y0, assume=lambda y0, y1: abs(y1 - y0) <= 1), Cells(4)),
        (Question(lambda y0, y1: y0 == 0, lambda y0, y1: y1 > y0, lambda y0, y1: y1 in (y0, 2)), Cells(3)),
        (Question(lambda y0, y1: y1 != y0), Cells(9)),
        (Question(lambda y0, y1: PAYOFFS[y0, y1], lambda y0, y1: y0 < 3), Cells(4)),
        (Question(lambda y0, y1: PAYOFFS[y0, y1]), Cells(3, lost=True)),
        (Question(lambda y0, y1: y1 > y0, lambda y0, y1: y1 > 0), Cells(3, lost=True)),
        (Question(lambda y0, y1: y1 > y0, assume=lambda y0, y1: y0 <= y1), Cells(3, 2)),
    ],
)
def test_questions(question, cells):
    assert_sharp(estimand_of(question, range(cells.grades)), question, cells, laws=6)


@pytest.mark.parametrize("name", MEASURES)
def test_compliers_with_lost_outcomes_get_valid_bounds(name):
    rng, cells = np.random.default_rng(0), Cells(2, 2, True)
    for _ in range(8):
        chances, (lower, upper) = by_program(BINARY[name], cells, rng)
        tables = observed_as(MEASURES[name], cells).tables
        numerators, denominators = np.einsum("tsjxk,vxk->tsjv", tables, chances)
        sharp = np.array([lower, 1 - upper])[:, None, None]
        assert ((numerators - sharp * denominators).max(1).sum(1) < 1e-7).all()


def test_restrictions_hold_exactly_where_the_assumption_can():
    rng = np.random.default_rng(0)
    for _ in range(20):
        allowed = (rng.random((4, 4)) < 0.5) | np.eye(4, dtype=bool)
        question = Question(lambda y0, y1: y0 == y1, assume=lambda y0, y1, allowed=allowed: allowed[y0, y1])
        restrictions = estimand_of(question, range(4)).restrictions
        margins = np.vstack([np.eye(4)[own].T for own in np.nonzero(allowed)])
        for chances in rng.dirichlet(np.full(4, 3), (5, 2)):
            is_possible = linprog(np.zeros(allowed.sum()), A_eq=margins, b_eq=chances.ravel()).success
            assert is_possible == ((restrictions * chances).sum((1, 2)) <= 1e-9).all()


def test_three_rates_move_to_their_constrained_maximum():
    rng = np.random.default_rng(0)
    rates, pulls = rng.dirichlet(np.ones(3), 30) * (rng.random((30, 3)) < 0.8), rng.normal(0, 2, (30, 2))
    rates[:, 0] += 1 - rates.sum(1)
    with running():
        moved = np.asarray(_constrained_rates(rates.T[1:], pulls.T)).T
    for rate, pull, found in zip(rates, pulls, moved, strict=True):

        def loss(p, rate=rate, pull=pull):
            return -rate @ np.log(np.maximum([1 - p.sum(), *p], 1e-300)) - pull @ p

        inside = {"type": "ineq", "fun": lambda p: 1 - 1e-12 - p.sum()}
        best = minimize(loss, [0.3, 0.3], bounds=[(1e-12, 1)] * 2, constraints=inside, tol=1e-13)
        assert loss(found) <= best.fun + 1e-8 and found.min() >= -1e-12 and found.sum() <= 1 + 1e-12
