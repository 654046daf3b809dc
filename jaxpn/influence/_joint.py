"""A joint law of the potential outcomes for any value between the bounds, which shows them to be sharp.

An observed table is over (stratum, arm, outcome). A joint law has the axes "y0" and "y1", for the potential
outcomes Y(0) and Y(1), in place of the last. The axis "side" runs over (lower, upper).
"""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn._estimands.cells import MOST_GRADES
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.question import Question, estimand_of
from jaxpn.influence._tables import VxyTable, argmax_atom, as_law

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

# A requested value may lie this far outside the bounds, which are themselves computed with error.
_ROUNDING_SLACK = 1e-12
_SOLVER_SLACK = 1e-8  # for bounds from a linear program


class FrechetBounds(NamedTuple):
    """Fréchet's bounds on the probability that both Y(x) = y and Y(1 - x) = 1 - y, and on the measure."""

    p_factual: Float[np.ndarray, " stratum"]  # Pr{Y(x) = y | v}
    p_contrary: Float[np.ndarray, " stratum"]  # Pr{Y(1 - x) = 1 - y | v}
    p_both: Float[np.ndarray, "side stratum"]  # the least and the greatest probability of the two together
    measure: Float[np.ndarray, " side"]


def is_result(value: Any) -> "TypeGuard[Result]":
    """Return whether the value is a `Result`, without importing that class, which would load the engine."""
    return hasattr(value, "_analysis")


def as_estimand(measure: Any, prob: Any) -> Estimand:
    """Return the estimand that a result, a question or a measure's name stands for.

    A question is over the values 0, 1 and so on of the last axis of the table `prob`.
    """
    if is_result(measure):
        return measure._analysis.estimand
    if isinstance(measure, Question):
        if np.ndim(prob) != 3 or not 2 <= np.shape(prob)[2] <= MOST_GRADES:
            raise InputError(
                f"A question needs prob=, a (v, x, y) table with 2 to {MOST_GRADES} values of y."
            )
        return estimand_of(measure, range(np.shape(prob)[2])).derived()
    if not isinstance(measure, str) or measure not in MEASURES:
        names = ", ".join(map(repr, MEASURES))
        raise InputError(f"measure must be one of {names}, a question or a result, not {measure!r}.")
    return MEASURES[measure]


def frechet_bounds(law: VxyTable, estimand: Causation) -> FrechetBounds:
    """Return the sharp bounds on a probability of causation, and their ingredients in each stratum.

    Two events of probabilities a and b occur together with a probability between max(0, a + b - 1) and
    min(a, b). Averaging those over the strata gives the covariate-adjusted Tian-Pearl bounds. The average
    is over everyone for PNS. Otherwise it is over arm x, and is divided by Pr(X = x, Y = y).
    """
    x, y = estimand.x, estimand.y
    arm_mass = law.sum(2)
    p_outcome = law / np.where(arm_mass > 0, arm_mass, 1)[:, :, None]
    p_factual = p_outcome[:, x, y]
    p_contrary = p_outcome[:, 1 - x, 1 - y]
    p_both = np.array([np.maximum(0, p_factual + p_contrary - 1), np.minimum(p_factual, p_contrary)])
    if estimand.arm is None:
        stratum_mass = arm_mass.sum(1)
        denominator = 1.0
    else:
        stratum_mass = arm_mass[:, x]
        denominator = law[:, x, y].sum()
    if denominator == 0:
        raise InputError(
            f"The table has no mass at x={x}, y={y}, which {estimand.name} is about. Choose another."
        )
    return FrechetBounds(p_factual, p_contrary, p_both, measure=p_both @ stratum_mass / denominator)


def joint_law(
    prob: "ArrayLike | Result", value: float, *, measure: "str | Question | Result" = "pn"
) -> Float[np.ndarray, "stratum arm y0 y1"]:
    """Return a law joint[v, x, y0, y1] that gives the observed table `prob`, and has `measure` = `value`.

    X is independent of (Y(0), Y(1)) given V. For PN, each stratum gets
    Pr{Y(0) = 0, Y(1) = 1 | v} = (1 - λ) max(0, π1 - π0) + λ min(π1, 1 - π0), with λ = (value - L) / (U - L).

    `measure` may be a question, or a result that stands for its own. A result in place of `prob` gives one
    stratum with the arms' estimated probabilities, whose bounds are those of `result.no_covariates`.

    >>> from jaxpn.influence import table
    >>> joint = joint_law(table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]), 0.7)
    >>> round(float(joint[:, 1, 0, 1].sum() / joint[:, 1, :, 1].sum()), 6)
    0.7
    """
    estimand = as_estimand(prob if is_result(prob) else measure, prob)
    grades = estimand.cells.grades
    has_other_cells = estimand.cells.asked.sum() > grades  # for treatment received, or a missing outcome
    if has_other_cells:
        raise InputError(
            'joint_law() pairs outcomes alone, so it takes no result with received= or missing="bound".'
        )
    if estimand.confounding or (is_result(prob) and not prob.n):
        raise InputError(
            "joint_law() needs a table without hidden bias, so it takes no result with confounding= or "
            "from a ratio."
        )
    law = as_law(_unadjusted_table(prob) if is_result(prob) else prob)
    if law.ndim != 3 or law.shape[1:] != (2, grades):
        raise InputError(
            f"joint_law() needs a table of shape (m, 2, {grades}), over (v, x, y), not {law.shape}."
        )
    arm_mass = law.sum(2)
    has_one_arm = (arm_mass == 0).sum(1) == 1
    if has_one_arm.any():
        raise InputError(
            f"Stratum {argmax_atom(has_one_arm)[0]} has an arm without mass, so a risk is undefined there. "
            "Drop the stratum, or merge it with another."
        )
    if isinstance(estimand, Causation):
        coupling = _frechet_coupling(law, estimand, value)
    else:
        coupling = _optimal_transport_coupling(law, estimand, value)
    return arm_mass[:, :, None, None] * coupling[:, None]


def _frechet_coupling(law: VxyTable, estimand: Causation, value: float) -> Float[np.ndarray, "stratum y0 y1"]:
    """Return Pr{Y(0), Y(1) | v} for a binary outcome, mixing the Fréchet bounds so as to attain `value`."""
    x, y = estimand.x, estimand.y
    frechet = frechet_bounds(law, estimand)
    lower, upper = frechet.measure
    least, greatest = frechet.p_both
    p_both = least + _mixing_weight(value, estimand.name, lower, upper) * (greatest - least)

    # One cell and the two margins determine a 2 × 2 table. This one is over (v, Y(1 - x), Y(x)).
    coupling = np.empty((len(law), 2, 2))
    coupling[:, 1 - y, y] = p_both
    coupling[:, y, y] = frechet.p_factual - p_both
    coupling[:, 1 - y, 1 - y] = frechet.p_contrary - p_both
    coupling[:, y, 1 - y] = 1 - frechet.p_factual - frechet.p_contrary + p_both
    if x == 0:
        coupling = coupling.swapaxes(1, 2)
    return np.maximum(coupling, 0)  # rounding can leave an empty cell just below 0


def _optimal_transport_coupling(
    law: VxyTable, estimand: Estimand, value: float
) -> Float[np.ndarray, "stratum y0 y1"]:
    """Return Pr{Y(0), Y(1) | v} for a graded outcome or a question, such that the measure is `value`.

    In each stratum, linear programs find the two couplings of the arms' outcomes that make the measure
    least and greatest. The measure is linear in the coupling, so a mixture attains any value between.
    """
    transport = estimand.coupling
    assert isinstance(transport, Coupling)
    arm_mass = law.sum(2)
    has_mass = arm_mass.any(1)
    margins = law[has_mass] / arm_mass[has_mass, :, None]
    stratum_mass = (arm_mass @ estimand.pieces().population)[has_mass]

    # Each solution is over (stratum, response type), where a type is an allowed pair of potential outcomes.
    measure_cost, complement_cost = transport.costs[:, 0]
    minimizer = transport.solve(measure_cost, margins)[0].clip(0)
    maximizer = transport.solve(complement_cost, margins)[0].clip(0)

    # These hold what a person of each type adds to the measure's numerator, and that less the denominator.
    numerator, numerator_less_denominator = transport.costs[0][:, transport.allowed]
    denominator = stratum_mass @ minimizer @ (numerator - numerator_less_denominator)
    if not denominator > 0:
        raise InputError(f"The table has none of the people whom {estimand.name} is about. Choose another.")
    least_share = stratum_mass @ minimizer @ numerator / denominator
    greatest_share = stratum_mass @ maximizer @ numerator / denominator
    lower, upper = estimand.in_units([least_share, greatest_share])

    weight = _mixing_weight(value, estimand.name, lower, upper, slack=_SOLVER_SLACK)
    mixture = minimizer + weight * (maximizer - minimizer)
    coupling = np.zeros((len(law), *transport.allowed.shape))
    coupling[has_mass[:, None, None] & transport.allowed] = mixture.ravel()
    return coupling


def _mixing_weight(
    value: float, name: str, lower: float, upper: float, *, slack: float = _ROUNDING_SLACK
) -> float:
    """Return λ = (value - lower) / (upper - lower), or raise InputError if the value is out of bounds."""
    if not isinstance(value, Real) or not lower - slack <= value <= upper + slack:
        raise InputError(
            f"No law with this table has {name} = {value!r}. Choose a value in [{lower:.9g}, {upper:.9g}]."
        )
    return float(np.clip((value - lower) / (upper - lower), 0, 1)) if upper > lower else 0.0


def _unadjusted_table(result: "Result") -> Float[np.ndarray, "1 arm outcome"]:
    """Return a table of one stratum, with a result's unadjusted outcome probabilities and its arms' sizes."""
    analysis = result._analysis
    grades = analysis.estimand.cells.grades
    # The means are of 1, and then of each grade but the first, under control and then under treatment.
    means = analysis.found.moments[0]
    p_later_grades = np.reshape(means[1 : 2 * grades - 1], (2, -1))
    p_outcome = np.column_stack([1 - p_later_grades.sum(1), p_later_grades]).clip(0)
    arm_sizes = analysis.counts.sum(1)
    expected_counts = p_outcome * (arm_sizes / p_outcome.sum(1))[:, None]
    return (expected_counts / analysis.counts.sum())[None]
