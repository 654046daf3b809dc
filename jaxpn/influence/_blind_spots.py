"""Find where autodiff's answer misleads: a derivative of zero, or a functional that moves in steps."""

from typing import Literal

import numpy as np

from jaxpn.influence._compile import Evaluator
from jaxpn.influence._laws import STEPS, outward, random_paths
from jaxpn.influence._models import Model, project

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

_ROUNDING = 1e-13
_FARTHEST = 8.0  # far enough to move the median off an atom with nearly all the mass
_HALVINGS = 40


def zero_derivative(
    evaluate: Evaluator, prob: np.ndarray, value: float, influence: np.ndarray, model: Model
) -> BlindSpot | None:
    """Why `influence`, the derivative within the model, is zero at every atom. None if it is not."""
    largest = max(influence.max(), -influence.min())
    if largest > 1e-6 * max(1.0, abs(value)):
        return None
    paths = random_paths(prob, model, np.random.default_rng(0))
    values = np.array([evaluate(path.at(step))[0] for path, step in outward(paths)])
    # A derivative that is small only because of the functional's unit is not zero.
    size = np.abs(values[np.isfinite(values)]).max(initial=abs(value))
    if largest > _ROUNDING * size:
        return None

    def differs(other: float) -> bool:
        return abs(other - value) > 10 * _ROUNDING * max(1.0, size)

    for path, step in outward(paths, (*STEPS, _FARTHEST)):
        if not differs(evaluate(path.at(step))[0]):
            continue
        # Close in on the change, because a ramp between two plateaus has no slope at either end.
        same, changed = 0.0, step
        for _ in range(_HALVINGS):
            law = path.at(step)
            other, slopes = evaluate(law)
            if np.abs(project(slopes, law, model)).max() > 1e3 * _ROUNDING * size:
                return "flat"
            same, changed = (same, step) if differs(other) else (step, changed)
            step = (same + changed) / 2
        return "hidden"
    return "constant"


def has_steps(evaluate: Evaluator, prob: np.ndarray, scale: float, model: Model) -> bool:
    """Whether the functional's value jumps on the way to another law of the model."""
    paths = random_paths(prob, model, np.random.default_rng(0), pairs=1)
    return any(_jumps_between(evaluate, prob, path.at(1.0), scale) for path in paths)


def _jumps_between(evaluate: Evaluator, start: np.ndarray, end: np.ndarray, scale: float) -> bool:
    """Bisect toward the change that the slopes do not explain. Only at a jump does it keep its size."""
    direction = end - start

    def point(t: float) -> tuple[float, float, float]:
        value, influence = evaluate(start + t * direction)
        return t, value, float(np.vdot(influence, direction))

    def unexplained(ends: tuple[tuple[float, float, float], ...]) -> float:
        (t0, value0, slope0), (t1, value1, slope1) = ends
        return abs(value1 - value0 - (t1 - t0) * (slope0 + slope1) / 2)

    low, high = point(0), point(1)
    gaps = []
    for _ in range(_HALVINGS):
        middle = point((low[0] + high[0]) / 2)
        low, high = max((low, middle), (middle, high), key=unexplained)
        gaps.append(unexplained((low, high)))
        if not gaps[-1] > 1e-7 * scale:
            return False
    return 0.5 * gaps[-10] < gaps[-1] < 2 * gaps[-10]  # at a pole it grows
