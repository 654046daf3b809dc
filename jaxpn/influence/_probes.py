"""Numerical tests of the properties that define an influence function.

They use finite differences of the functional's values and never its gradient, so they also test autodiff.
Throughout, T is the functional, P the law, and φ(Q) the candidate influence function computed at a law Q.
"""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np
from jaxtyping import Float

from jaxpn.influence._derive import Derivative
from jaxpn.influence._models import Model, nuisance_scores, random_score
from jaxpn.influence._tables import AtomValues, ProbabilityTable

Candidate = Callable[[ProbabilityTable], AtomValues]

# A long step may cross a nearby kink and a short one drowns in rounding, so each probe keeps its best step.
_ATOM_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # as shares of the atom's mass
_SUBMODEL_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)  # all atoms move at once, so some kink is always nearer
_REMAINDER_STEPS = (0.16, 0.08, 0.04, 0.02)  # errors in the nuisances, as large as estimation makes them

# Every direction costs several evaluations of the functional, so only a random few are probed.
_PROBED_ATOMS = 16
_SUBMODELS = 4
_REMAINDER_DIRECTIONS = 8

# Steps must be small beside an atom's mass, so rounding hides the slope at a very light atom.
_LIGHTEST_ATOM = 1e-3  # relative to the heaviest
_VANISHING_REMAINDER = 1e-10  # relative to the derivative's scale; rounding error has no order to measure


def finite_difference_errors(derivative: Derivative, rng: np.random.Generator) -> AtomValues:
    """Return how far autodiff is from the numerical Gateaux derivative at sampled atoms, and 0 at the rest.

    At an atom z, the slope of T((1 - t) P + t δ_z) at t = 0 is taken from each side. The error is the range
    of those two slopes and autodiff's, at the step where it is least, relative to the derivative's size.
    """
    prob = derivative.prob
    scale = derivative.scale
    errors = np.zeros(prob.shape)
    heavy_atoms = np.flatnonzero(prob >= _LIGHTEST_ATOM * prob.max())
    for atom in rng.choice(heavy_atoms, min(_PROBED_ATOMS, len(heavy_atoms)), replace=False):
        direction = -prob
        direction.flat[atom] += 1  # δ_z - P
        autodiff_slope = derivative.influence.flat[atom]
        ranges = []
        for relative_step in _ATOM_STEPS:
            step = relative_step * prob.flat[atom]
            slope_toward = _one_sided_slope(derivative, direction, step)
            slope_away = _one_sided_slope(derivative, direction, -step)
            ranges.append(np.ptp([slope_toward, slope_away, autodiff_slope]))
        smallest_range = np.fmin.reduce(ranges)  # ignoring any step that gave NaN
        errors.flat[atom] = smallest_range / max(scale, abs(autodiff_slope))
    return errors


def pathwise_error(
    derivative: Derivative, claimed: AtomValues, model: Model, rng: np.random.Generator
) -> float:
    """Return the largest relative error of the `claimed` values φ in the pathwise derivative identity.

    An influence function satisfies d/dt T(P (1 + t s)) = E_P φ s at t = 0, for every score s in the model's
    tangent space (Bickel, Klaassen, Ritov and Wellner 1993). A few random scores are tried.
    """
    prob = derivative.prob

    def functional(law: ProbabilityTable) -> float:
        return derivative.evaluate(law).value

    errors = []
    for _ in range(_SUBMODELS):
        direction = prob * random_score(prob, model, rng)
        numerical_slopes = _central_differences(functional, prob, direction)
        claimed_slope = np.sum(direction * claimed)
        errors.append(np.abs(numerical_slopes - claimed_slope).min())
    return float(np.max(errors)) / derivative.scale


def orthogonality_errors(
    derivative: Derivative, candidate: Candidate, model: Model, rng: np.random.Generator
) -> dict[str, float]:
    """Return, for each nuisance, how fast the one-step estimator's bias grows with an error in it.

    Each is the absolute slope of the von Mises remainder at P, along a random submodel that moves that
    nuisance alone, relative to the derivative's scale. Neyman orthogonality (Chernozhukov et al. 2018)
    says that every such slope is 0.
    """
    prob = derivative.prob
    remainder = partial(_von_mises_remainder, derivative, candidate)
    errors = {}
    for nuisance, score in nuisance_scores(prob, model, rng).items():
        slopes = _central_differences(remainder, prob, direction=prob * score)
        errors[nuisance] = float(np.abs(slopes).min()) / derivative.scale
    return errors


def remainder_order(
    derivative: Derivative, candidate: Candidate, model: Model, rng: np.random.Generator
) -> float:
    """Return the order k at which the von Mises remainder shrinks, as t^k, when every nuisance is off by t.

    It is the least-squares slope of the log remainder on log t, where the remainder is a root mean square
    over random directions. It is 2 for a smooth functional with the right influence function, infinite if
    the remainder vanishes, and NaN if the remainder is undefined.

    The steps are long on purpose: they cross the ties of a finely discretized law, as estimation error
    would, so the order reflects the margin condition.
    """
    remainders = np.empty((_REMAINDER_DIRECTIONS, len(_REMAINDER_STEPS)))
    for direction in range(_REMAINDER_DIRECTIONS):
        scores = nuisance_scores(derivative.prob, model, rng).values()
        for index, step in enumerate(_REMAINDER_STEPS):
            perturbed = derivative.prob * prod(1 + step * score for score in scores)
            remainders[direction, index] = _von_mises_remainder(derivative, candidate, perturbed)
    root_mean_square = np.sqrt(np.mean(np.square(remainders), axis=0))
    if not np.isfinite(root_mean_square).all():
        return np.nan
    if root_mean_square.min() < _VANISHING_REMAINDER * derivative.scale:
        return np.inf
    slope, _intercept = np.polyfit(np.log(_REMAINDER_STEPS), np.log(root_mean_square), deg=1)
    return float(slope)


def _von_mises_remainder(derivative: Derivative, candidate: Candidate, perturbed: ProbabilityTable) -> float:
    """Return the remainder of the von Mises expansion, T(Q) + E_P φ(Q) - T(P), at the `perturbed` law Q.

    It is the bias of a one-step estimator whose nuisances are those of Q, when the data come from P.
    """
    plug_in = derivative.evaluate(perturbed).value
    expected_correction = np.sum(derivative.prob * candidate(perturbed))
    return plug_in + expected_correction - derivative.value


def _one_sided_slope(derivative: Derivative, direction: AtomValues, step: float) -> float:
    """Return the three-point difference {4 T(h) - T(2h) - 3 T(0)} / 2h along the direction, with h = `step`.

    Its error is of second order in h, although it stays on one side of the law.
    """
    near = derivative.evaluate(derivative.prob + step * direction).value
    far = derivative.evaluate(derivative.prob + 2 * step * direction).value
    return (4 * near - far - 3 * derivative.value) / (2 * step)


def _central_differences(
    function: Callable[[ProbabilityTable], float], prob: ProbabilityTable, direction: AtomValues
) -> Float[np.ndarray, " step"]:
    """Return the slope {f(P + h d) - f(P - h d)} / 2h along the direction d, for each of several steps h."""
    slopes = []
    for step in _SUBMODEL_STEPS:
        change = function(prob + step * direction) - function(prob - step * direction)
        slopes.append(change / (2 * step))
    return np.array(slopes)
