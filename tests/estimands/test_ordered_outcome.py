"""Four ordered cells, and a piece that is zero only because each arm's chances sum to one."""

import numpy as np
import pytest
from plain import trial
from scipy.optimize import linprog

import jaxpn
from jaxpn._estimands.estimand import Estimand, Piece
from jaxpn.influence._verify import verify

AT_LEAST = [[arm[k:].sum(0) for k in range(5)] for arm in np.eye(8).reshape(2, 4, 2, 4)]
BENEFIT = Estimand(
    name="benefit",
    title="probability of benefit",
    people="everyone",
    fate="would do better with {treated}",
    events=(False, True, True, True),
    cell_of=lambda event, column: column.data,
    lower=[Piece(AT_LEAST[1][k] - AT_LEAST[0][k], AT_LEAST[1][0]) for k in range(4)],
    complement=[Piece(AT_LEAST[0][k] - AT_LEAST[1][k + 1], AT_LEAST[1][0]) for k in range(4)],
)


def test_its_bounds_are_the_extremes_over_joint_laws():
    x = trial()["x"]
    y = np.digitize(np.random.default_rng(1).logistic(size=len(x)) + x, [-1, 0.3, 1.5])
    margins = np.concatenate([np.bincount(y[x == arm]) / (x == arm).sum() for arm in (0, 1)])
    sums = np.vstack([np.repeat(np.eye(4), 4, axis=1), np.tile(np.eye(4), 4)])
    better = np.triu(np.ones((4, 4)), 1).ravel()
    expected = [sign * linprog(sign * better, A_eq=sums, b_eq=margins).fun for sign in (1, -1)]
    result = jaxpn.estimate({"x": x, "y": y}, treatment="x", outcome="y", event=">0", measure=BENEFIT)
    assert [result.lower, result.upper] == pytest.approx(expected)


def test_its_scores_are_its_gateaux_derivatives():
    assert verify(10, estimands=[BENEFIT]).passed
