"""The Gateaux derivative of a functional toward every atom, and the efficiency bound that it gives."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._errors import AnalysisWarning, InputError
from jaxpn.influence._blind_spots import EXPLANATIONS, BlindSpot, diagnose_zero_derivative, has_steps
from jaxpn.influence._compile import Evaluator, Functional, evaluator
from jaxpn.influence._models import Model, project, require_in_model
from jaxpn.influence._tables import AtomValues, ProbabilityTable, argmax_atom, as_law

# The relative change in the masses by which a kink is sought. It is far above rounding, so that a tie is
# crossed, and far below the gaps that a smooth law happens to leave.
_NUDGE = 1e-11
_NUDGE_DIRECTIONS = 2  # random ones, each taken both ways
# A steep but smooth derivative moves ten times as far over ten times the step, and a jump no farther.
_LONGER_NUDGE = 10 * _NUDGE
_SMOOTH_GROWTH = 5
JUMP_TOLERANCE = 1e-6  # far above what a nudge does to an ordinary smooth derivative

# Both are relative to the functional's value.
_ROUNDING = 1e-13  # a derivative whose standard deviation is this small is only rounding error
_SMALLEST_SCALE = 1e-5  # finite differences of a large value cannot resolve a much smaller derivative


@dataclass(frozen=True)
class Derivative:
    """A functional at a law: its value, its Gateaux derivative, and the means to evaluate it elsewhere."""

    evaluate: Evaluator
    prob: ProbabilityTable
    value: float
    influence: AtomValues  # the derivative toward each atom, which is the nonparametric influence function

    @classmethod
    def of(cls, functional: Functional, prob: ProbabilityTable) -> "Derivative":
        """Compile the functional, and return its derivative at the law `prob`."""
        evaluate = evaluator(functional, prob.shape)
        value, influence = evaluate(prob)
        return cls(evaluate, prob, value, influence)

    def at(self, law: ProbabilityTable) -> "Derivative":
        """Return the same functional's derivative at another law."""
        value, influence = self.evaluate(law)
        return Derivative(self.evaluate, law, value, influence)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.influence).all())

    @property
    def scale(self) -> float:
        """Return the unit for errors: the influence function's standard deviation, kept above rounding."""
        standard_deviation = float(np.sqrt(np.sum(self.prob * self.influence**2)))
        magnitude = abs(self.value)
        if standard_deviation <= _ROUNDING * max(1.0, magnitude):  # the functional is flat here
            return max(1.0, magnitude)
        return max(standard_deviation, _SMALLEST_SCALE * magnitude)

    def relative_errors(self, values: AtomValues, reference: AtomValues) -> AtomValues:
        """Return |values - reference| at each atom, over `scale` or |reference|, whichever is larger."""
        return np.abs(values - reference) / np.maximum(self.scale, np.abs(reference))

    def relative_norm(self, values: AtomValues) -> float:
        """Return the L2(P) norm of a function on the atoms, √(E values²), in units of `scale`."""
        return float(np.sqrt(np.sum(self.prob * values**2))) / self.scale

    def explain_undefined(self) -> str:
        """Return a message on why the value or the derivative is not finite, and what to do about it."""
        undefined_part = "derivative" if np.isfinite(self.value) else "value"
        cause = f"The functional's {undefined_part} is NaN or infinite at this law."
        if self.prob.min() > 0:
            return f"{cause} Look for a division by 0, or a log or square root of 0 or less."
        return (
            f"{cause} The table has atoms of zero mass, the first at {argmax_atom(self.prob == 0)}, and a "
            "conditional probability or a log is undefined there. Drop or merge the strata that have an "
            "empty arm, or give those atoms some mass."
        )

    def require_finite(self) -> "Derivative":
        """Return this derivative, or raise InputError if it or the value is NaN or infinite."""
        if not self.is_finite:
            raise InputError(self.explain_undefined())
        return self

    def blind_spot(self, model: Model) -> BlindSpot | None:
        """Return how this derivative may mislead in the model, by being zero or missing jumps; or None."""
        efficient = project(self.influence, self.prob, model)
        why_zero = diagnose_zero_derivative(self.evaluate, self.prob, self.value, efficient, model)
        if why_zero is not None:
            return why_zero
        return "steps" if has_steps(self.evaluate, self.prob, self.scale, model) else None

    def jumps(self, rng: np.random.Generator) -> AtomValues:
        """Return, at each atom, the relative jump in the derivative between this law and those beside it.

        A jump means a kink, such as a tie in a max, where the functional is not pathwise differentiable. It
        is of order 1 however little mass the tie holds, so this finds kinks that a finite difference of the
        value would lose in rounding.
        """
        size = np.maximum(self.scale, np.abs(self.influence))
        # An empty atom can only gain mass. It does so as if it were the lightest of the others.
        mass_if_empty = np.where(self.prob == 0, self.prob[self.prob > 0].min(), 0.0)

        def relative_change(direction: AtomValues, step: float) -> AtomValues:
            nudged = self.prob + step * (self.prob * direction + mass_if_empty * np.abs(direction))
            return np.abs(self.evaluate(nudged / nudged.sum()).influence - self.influence) / size

        largest_jump = np.zeros(self.prob.shape)
        for direction in rng.uniform(-1, 1, (_NUDGE_DIRECTIONS, *self.prob.shape)):
            for signed_direction in (direction, -direction):
                near_change = relative_change(signed_direction, _NUDGE)
                far_change = relative_change(signed_direction, _LONGER_NUDGE)
                is_smooth = far_change > _SMOOTH_GROWTH * near_change
                largest_jump = np.maximum(largest_jump, np.where(is_smooth, 0, near_change))
        return largest_jump


def derive(functional: Functional, prob: ArrayLike) -> AtomValues:
    """Return the influence function of `functional` at the law `prob`, as a float64 array of the same shape.

    At each atom z it is the Gateaux derivative d/dt T((1 - t) P + t δ_z) at t = 0 (Hampel 1974). With
    g = ∇T(P) that is g(z) - Σ P g, so one reverse pass gives every atom. At a tie, as in
    `jnp.maximum(a, a)`, no such derivative exists and this returns JAX's convention; `check` detects that.
    A derivative that is zero at every atom comes with an `AnalysisWarning`.

    >>> z = np.array([0.0, 1.0, 4.0])
    >>> derive(lambda prob: (prob * z).sum(), [0.5, 0.25, 0.25])
    array([-1.25, -0.25,  2.75])
    """
    law = as_law(prob)
    derivative = Derivative.of(functional, law).require_finite()
    # No search for steps here: it would cost many times what the derivative does.
    why_zero = diagnose_zero_derivative(
        derivative.evaluate, law, derivative.value, derivative.influence, "nonparametric"
    )
    _warn_of(why_zero)
    return derivative.influence


def efficiency_bound(functional: Functional, prob: ArrayLike, *, model: Model = "nonparametric") -> float:
    """Return the semiparametric efficiency bound: the least n × variance of a regular estimator.

    It is E φ², where the efficient influence function φ is the projection of the Gateaux derivative on the
    model's tangent space (Bickel, Klaassen, Ritov and Wellner 1993).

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
            f"The functional is not differentiable at this law: its derivative jumps at "
            f"{argmax_atom(jumps)}, as it does at a tie. No efficiency bound exists there. "
            "Move the law off the tie."
        )
    _warn_of(derivative.blind_spot(model))
    efficient = project(derivative.influence, law, model)
    return float(np.sum(law * efficient**2))


def _warn_of(blind_spot: BlindSpot | None) -> None:
    """Warn of the blind spot, if there is one, at the user's call of `derive` or `efficiency_bound`."""
    if blind_spot is not None:
        warnings.warn(EXPLANATIONS[blind_spot], AnalysisWarning, stacklevel=3)
