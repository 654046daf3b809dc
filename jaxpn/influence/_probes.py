"""Numerical probes of a functional and a candidate. They use values only, so they also test autodiff."""

from collections.abc import Callable
from math import prod

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._models import Model, nuisance_scores, random_score

Candidate = Callable[[np.ndarray], np.ndarray]

# A long step may cross a nearby kink and a short one drowns in rounding, so each probe keeps its best step.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_SUBMODEL_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)  # all atoms move at once, so some kink is always nearer
_REMAINDER_STEPS = (0.16, 0.08, 0.04, 0.02)
_ATOMS = 16
_SUBMODELS = 4


def one_sided_errors(derivative: Derivative, rng: np.random.Generator) -> np.ndarray:
    """At sampled atoms, the most that autodiff and the slopes toward and away from the atom differ."""
    prob, scale = derivative.prob, derivative.scale
    errors = np.zeros(prob.shape)
    # Steps must be small beside an atom's mass, so rounding hides the slope at a very light atom.
    heavy = np.flatnonzero(prob >= 1e-3 * prob.max())
    for index in rng.choice(heavy, min(_ATOMS, len(heavy)), replace=False):
        direction = -prob
        direction.flat[index] += 1
        exact = derivative.influence.flat[index]
        slopes = [
            [_one_sided_slope(derivative, direction, side * step * prob.flat[index]) for side in (1, -1)]
            for step in _STEPS
        ]
        spreads = np.ptp(np.column_stack([slopes, np.full(len(_STEPS), exact)]), axis=1)
        errors.flat[index] = np.fmin.reduce(spreads) / max(scale, abs(exact))
    return errors


def pathwise_error(
    derivative: Derivative, claimed: np.ndarray, model: Model, rng: np.random.Generator
) -> float:
    """The largest |d/dt T(P (1 + t s)) - E φ s| over random submodels."""
    prob = derivative.prob
    errors = []
    for _ in range(_SUBMODELS):
        direction = prob * random_score(prob, model, rng)
        slopes = _central_slopes(lambda moved: derivative.evaluate(moved)[0], prob, direction)
        errors.append(np.abs(slopes - np.sum(direction * claimed)).min())
    return float(np.max(errors)) / derivative.scale


def nuisance_slopes(
    derivative: Derivative, candidate: Candidate, model: Model, rng: np.random.Generator
) -> dict[str, float]:
    """For each nuisance, how fast the one-step estimator's bias grows with an error in it."""
    prob = derivative.prob

    def slope(score: np.ndarray) -> float:
        slopes = _central_slopes(lambda moved: _remainder(derivative, candidate, moved), prob, prob * score)
        return float(np.abs(slopes).min()) / derivative.scale

    return {name: slope(score) for name, score in nuisance_scores(prob, model, rng).items()}


def remainder_order(
    derivative: Derivative, candidate: Candidate, model: Model, rng: np.random.Generator
) -> float:
    """The slope of log |remainder| on log t, with every nuisance off by t. Infinite if it vanishes.

    The steps are long on purpose: they cross the ties of a finely discretized law, as estimation error
    would, so the order reflects the margin condition.
    """
    remainders = []
    for _ in range(2 * _SUBMODELS):
        scores = nuisance_scores(derivative.prob, model, rng).values()
        laws = (derivative.prob * prod(1 + step * score for score in scores) for step in _REMAINDER_STEPS)
        remainders.append([_remainder(derivative, candidate, law) for law in laws])
    typical = np.sqrt(np.mean(np.square(remainders), axis=0))
    if not np.isfinite(typical).all():
        return np.nan
    if typical.min() < 1e-10 * derivative.scale:
        return np.inf
    return float(np.polyfit(np.log(_REMAINDER_STEPS), np.log(typical), 1)[0])


def _remainder(derivative: Derivative, candidate: Candidate, moved: np.ndarray) -> float:
    """T(Q) + E_P φ(Q) - T(P): the bias of a one-step estimator whose nuisances are those of Q."""
    return derivative.evaluate(moved)[0] + np.sum(derivative.prob * candidate(moved)) - derivative.value


def _one_sided_slope(derivative: Derivative, direction: np.ndarray, step: float) -> float:
    """A three-point difference, whose error is of second order although it stays on one side."""
    near, far = (derivative.evaluate(derivative.prob + k * step * direction)[0] for k in (1, 2))
    return (4 * near - far - 3 * derivative.value) / (2 * step)


def _central_slopes(
    function: Callable[[np.ndarray], float], prob: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    return np.array(
        [(function(prob + h * direction) - function(prob - h * direction)) / (2 * h) for h in _SUBMODEL_STEPS]
    )
