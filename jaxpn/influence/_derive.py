"""The Gateaux derivative of a functional toward every atom, and the efficiency bound that it gives."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._errors import AnalysisWarning, InputError
from jaxpn.influence._blind_spots import EXPLANATIONS, BlindSpot, has_steps, zero_derivative
from jaxpn.influence._compile import Evaluator, Functional, evaluator
from jaxpn.influence._models import Model, project, require_in_model
from jaxpn.influence._tables import as_law, first_atom

# Far above rounding, so that a tie is crossed, and far below the gaps that a smooth law leaves by chance.
_NUDGE = 1e-11
JUMP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Derivative:
    """A functional at a law: its value, its derivative, and the means to evaluate it nearby."""

    evaluate: Evaluator
    prob: np.ndarray
    value: float
    influence: np.ndarray

    @classmethod
    def of(cls, functional: Functional, prob: np.ndarray) -> "Derivative":
        evaluate = evaluator(functional, prob.shape)
        return cls(evaluate, prob, *evaluate(prob))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.influence).all())

    @property
    def scale(self) -> float:
        """What errors are measured against: the derivative's standard deviation, kept above rounding."""
        spread, size = float(np.sqrt(np.sum(self.prob * self.influence**2))), abs(self.value)
        if spread <= 1e-13 * max(1.0, size):  # the functional is flat here, and the spread is only rounding
            return max(1.0, size)
        return max(spread, 1e-5 * size)

    def explain_undefined(self) -> str:
        what = "derivative" if np.isfinite(self.value) else "value"
        cause = f"The functional's {what} is NaN or infinite at this law."
        if self.prob.min() > 0:
            return f"{cause} Look for a division by 0, or a log or square root of 0 or less."
        return (
            f"{cause} The table has atoms of zero mass, the first at {first_atom(self.prob == 0)}, and a "
            "conditional probability or a log is undefined there. Drop or merge the strata that have an "
            "empty arm, or give those atoms some mass."
        )

    def require_finite(self) -> "Derivative":
        if not self.finite:
            raise InputError(self.explain_undefined())
        return self

    def blind_spot(self, model: Model) -> BlindSpot | None:
        """How this derivative may mislead within the model, if it may."""
        efficient = project(self.influence, self.prob, model)
        zero = zero_derivative(self.evaluate, self.prob, self.value, efficient, model)
        return zero or ("steps" if has_steps(self.evaluate, self.prob, self.scale, model) else None)

    def jumps(self, rng: np.random.Generator) -> np.ndarray:
        """At each atom, how far the derivative jumps between this law and those beside it.

        At a tie the jump is of order 1 however little mass the tie holds, so this finds kinks that a
        finite difference of the value would lose in rounding.
        """
        size = np.maximum(self.scale, np.abs(self.influence))
        empty_mass = (self.prob == 0) * self.prob[self.prob > 0].min()

        def change(direction: np.ndarray, step: float) -> np.ndarray:
            moved = self.prob + step * (self.prob * direction + empty_mass * np.abs(direction))
            return np.abs(self.evaluate(moved / moved.sum())[1] - self.influence) / size

        largest = np.zeros(self.prob.shape)
        for direction in rng.uniform(-1, 1, (2, *self.prob.shape)):
            for side in (direction, -direction):
                near, far = change(side, _NUDGE), change(side, 10 * _NUDGE)
                # A steep but smooth derivative moves ten times as far over ten times the step.
                largest = np.maximum(largest, np.where(far > 5 * near, 0, near))
        return largest


def derive(functional: Functional, prob: ArrayLike) -> np.ndarray:
    """The influence function of `functional` at the law `prob`, as a float64 array of the same shape.

    At each atom z it is d/dt T((1 - t) P + t δ_z) at t = 0. With g = ∇T(P) that is g(z) - Σ P g, so one
    reverse pass gives every atom. At a tie, as in `jnp.maximum(a, a)`, no such derivative exists and
    this returns JAX's convention; `check` detects that. A derivative that is zero at every atom comes
    with an `AnalysisWarning`.

    >>> z = np.array([0.0, 1.0, 4.0])
    >>> derive(lambda prob: (prob * z).sum(), [0.5, 0.25, 0.25])
    array([-1.25, -0.25,  2.75])
    """
    found = Derivative.of(functional, as_law(prob)).require_finite()
    # No search for steps here: it would cost many times what the derivative does.
    _warn_of(zero_derivative(found.evaluate, found.prob, found.value, found.influence, "nonparametric"))
    return found.influence


def efficiency_bound(functional: Functional, prob: ArrayLike, *, model: Model = "nonparametric") -> float:
    """E φ² for the efficient influence function φ: the least n × variance of a regular estimator.

    For a (v, x, y) table, `model` may be "randomized" (X independent of V) or "known" (a known
    propensity). The answer does not depend on how the functional is written outside the model.
    An `AnalysisWarning` says if the derivative is zero, or leaves out jumps of the functional.

    >>> efficiency_bound(lambda prob: prob[1], [0.5, 0.5])
    0.25
    """
    law = as_law(prob)
    require_in_model(law, model)
    derivative = Derivative.of(functional, law).require_finite()
    jumps = derivative.jumps(np.random.default_rng(0))
    if not jumps.max() <= JUMP_TOLERANCE:
        raise InputError(
            f"The functional is not differentiable at this law: its derivative jumps at {first_atom(jumps)}, "
            "as it does at a tie. No efficiency bound exists there. Move the law off the tie."
        )
    _warn_of(derivative.blind_spot(model))
    return float(np.sum(law * project(derivative.influence, law, model) ** 2))


def _warn_of(blind_spot: BlindSpot | None) -> None:
    if blind_spot is not None:
        warnings.warn(EXPLANATIONS[blind_spot], AnalysisWarning, stacklevel=3)
