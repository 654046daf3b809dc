"""Find where autodiff's answer misleads: a derivative of zero, or a functional that moves in steps."""

from typing import Literal, NamedTuple

import numpy as np

from jaxpn.influence._compile import Evaluator
from jaxpn.influence._laws import STEPS, TiltedPath, nearest_first, random_paths
from jaxpn.influence._models import Model, project
from jaxpn.influence._tables import AtomValues, ProbabilityTable

BlindSpot = Literal["hidden", "flat", "constant", "steps"]

_REMEDY = "Write the functional smoothly: for a quantile, interpolate the cumulative sum with jnp.interp."
EXPLANATIONS: dict[BlindSpot, str] = {
    "hidden": (
        "The derivative is zero at every atom, yet the functional's value differs at other laws. It is "
        "piecewise constant (a count, comparison or argmax) or uses stop_gradient, so autodiff cannot see "
        f"its dependence on the law, and zero says nothing of the quantity that it stands for. {_REMEDY}"
    ),
    "flat": (
        "The derivative is zero at every atom: the functional is flat at this law, though not at others. "
        "First-order theory gives no standard error here, and a Wald interval is not valid."
    ),
    "constant": (
        "The derivative is zero at every atom, and the functional has the same value at every law of the "
        "model that was tried. Check that it depends on a part of the table that the model leaves free."
    ),
    "steps": (
        "The functional jumps between this law and others, and autodiff leaves the jumps out. That is right "
        "for a discrete law. If the table is a grid for a continuous one, the derivative lacks a term. "
        f"{_REMEDY}"
    ),
}

# These tolerances are relative to the size of the functional's values.
_CLEARLY_NONZERO = 1e-6  # a derivative this large needs no search of other laws
_ROUNDING = 1e-13  # a derivative this small is only rounding error
_VALUE_ROUNDING = 10 * _ROUNDING  # a change in value must clear rounding by a margin
_SLOPE_ROUNDING = 1e3 * _ROUNDING  # and a derivative at another law by a wider one

_SMALLEST_JUMP = 1e-7  # relative to the derivative's scale; a smaller one is ignored
_FARTHEST_STEP = 8.0  # far enough to move the median off an atom with nearly all the mass
_BISECTIONS = 40  # they shrink an interval by a factor of about 1e12
_SETTLING_BISECTIONS = 10  # a jump keeps its size, within a factor of 2, over so many of the last ones


class _Point(NamedTuple):
    """A functional's value and slope at position `t` on a straight line between two laws."""

    t: float
    value: float
    slope: float


def diagnose_zero_derivative(
    evaluate: Evaluator, prob: ProbabilityTable, value: float, influence: AtomValues, model: Model
) -> BlindSpot | None:
    """Return why `influence`, the derivative within the model, is zero at every atom; or None if it is not.

    The functional, which is `value` at `prob`, is evaluated at other laws of the model. It is "constant" if
    its value never changes. If it changes, it is "flat" at this law when autodiff finds a slope on the way,
    and its dependence on the law is "hidden" when autodiff finds none.
    """
    largest_slope = max(influence.max(), -influence.min())
    if largest_slope > _CLEARLY_NONZERO * max(1.0, abs(value)):
        return None

    # A derivative that is small only because of the functional's unit is not zero.
    paths = random_paths(prob, model, np.random.default_rng(0))
    other_values = np.array([evaluate(path.at(step)).value for path, step in nearest_first(paths)])
    magnitude = np.abs(other_values[np.isfinite(other_values)]).max(initial=abs(value))
    if largest_slope > _ROUNDING * magnitude:
        return None

    for path, step in nearest_first(paths, (*STEPS, _FARTHEST_STEP)):
        if _differs(evaluate(path.at(step)).value, value, magnitude):
            has_slope = _has_slope_before(step, path, evaluate, value, magnitude, model)
            return "flat" if has_slope else "hidden"
    return "constant"


def has_steps(evaluate: Evaluator, prob: ProbabilityTable, scale: float, model: Model) -> bool:
    """Return whether the functional is discontinuous on the way to either of two other laws of the model."""
    paths = random_paths(prob, model, np.random.default_rng(0), pairs=1)
    return any(_jumps_between(evaluate, prob, path.at(1.0), scale) for path in paths)


def _differs(other_value: float, value: float, magnitude: float) -> bool:
    """Return whether two values of a functional of this magnitude differ by more than rounding."""
    return abs(other_value - value) > _VALUE_ROUNDING * max(1.0, magnitude)


def _has_slope_before(
    step: float, path: TiltedPath, evaluate: Evaluator, start_value: float, magnitude: float, model: Model
) -> bool:
    """Return whether autodiff finds a nonzero derivative between the path's start and `step`.

    The value at `step` differs from `start_value`. Bisection closes in on the change, because a ramp
    between two plateaus has no slope at either end.
    """
    unchanged_step = 0.0
    changed_step = step
    for _ in range(_BISECTIONS):
        law = path.at(step)
        value, influence = evaluate(law)
        if np.abs(project(influence, law, model)).max() > _SLOPE_ROUNDING * magnitude:
            return True
        if _differs(value, start_value, magnitude):
            changed_step = step
        else:
            unchanged_step = step
        step = (unchanged_step + changed_step) / 2
    return False


def _jumps_between(evaluate: Evaluator, start: ProbabilityTable, end: ProbabilityTable, scale: float) -> bool:
    """Return whether the functional has a jump discontinuity on the straight line from `start` to `end`.

    Each bisection keeps the half in which the slopes explain less of the change in value. That unexplained
    change shrinks to 0 where the functional is continuous, grows at a pole, and keeps its size at a jump.
    """
    direction = end - start

    def point_at(t: float) -> _Point:
        value, influence = evaluate(start + t * direction)
        return _Point(t, value, slope=float(np.vdot(influence, direction)))

    low, high = point_at(0), point_at(1)
    unexplained_changes = []
    for _ in range(_BISECTIONS):
        middle = point_at((low.t + high.t) / 2)
        if _unexplained_change(middle, high) > _unexplained_change(low, middle):
            low = middle
        else:
            high = middle
        unexplained_changes.append(_unexplained_change(low, high))
        if not unexplained_changes[-1] > _SMALLEST_JUMP * scale:  # NaN ends the search too
            return False
    earlier_change = unexplained_changes[-_SETTLING_BISECTIONS]
    return 0.5 * earlier_change < unexplained_changes[-1] < 2 * earlier_change


def _unexplained_change(low: _Point, high: _Point) -> float:
    """Return how far the change in value is from the integral of the slope by the trapezoid rule."""
    integral_of_slope = (high.t - low.t) * (low.slope + high.slope) / 2
    return abs(high.value - low.value - integral_of_slope)
