"""A joint law of the potential outcomes for any value between the bounds, which shows them to be sharp."""

from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn._estimands.cells import MOST_GRADES
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.question import Question, estimand_of
from jaxpn.influence._tables import as_law, first_atom

if TYPE_CHECKING:
    from jaxpn._answers.result import Result


def is_result(value: Any) -> "TypeGuard[Result]":
    """Without importing the class, which would load the engine."""
    return hasattr(value, "_analysis")


def as_estimand(measure: Any, prob: Any) -> Estimand:
    """A question is over the values 0, 1 and so on of the table's last axis."""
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


def frechet(law: np.ndarray, estimand: Causation) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's chance of Y(x) = y, of Y(1 - x) = 1 - y, and its least and most of both; the bounds."""
    x, y, arms = estimand.x, estimand.y, law.sum(2)
    outcomes = law / np.where(arms > 0, arms, 1)[:, :, None]
    factual, contrary = outcomes[:, x, y], outcomes[:, 1 - x, 1 - y]
    both = np.array([np.maximum(0, factual + contrary - 1), np.minimum(factual, contrary)])
    population, given = (arms.sum(1), 1.0) if estimand.arm is None else (arms[:, x], law[:, x, y].sum())
    if given == 0:
        raise InputError(
            f"The table has no mass at x={x}, y={y}, which {estimand.name} is about. Choose another."
        )
    return np.vstack([factual, contrary, both]), both @ population / given


def joint_law(
    prob: "ArrayLike | Result", value: float, *, measure: "str | Question | Result" = "pn"
) -> np.ndarray:
    """A law joint[v, x, y0, y1] that gives the observed table `prob`, and in which `measure` is `value`.

    X is independent of (Y(0), Y(1)) given V. For PN, each stratum gets
    Pr{Y(0) = 0, Y(1) = 1 | v} = (1 - λ) max(0, π1 - π0) + λ min(π1, 1 - π0), with λ = (value - L) / (U - L).

    `measure` may be a question, or a result that stands for its own. A result in place of `prob` gives one
    stratum with the arms' estimated chances, whose bounds are those of `result.no_covariates`.

    >>> from jaxpn.influence import table
    >>> joint = joint_law(table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]), 0.7)
    >>> round(float(joint[:, 1, 0, 1].sum() / joint[:, 1, :, 1].sum()), 6)
    0.7
    """
    estimand = as_estimand(prob if is_result(prob) else measure, prob)
    grades = estimand.cells.grades
    if estimand.cells.asked.sum() > grades:
        raise InputError(
            'joint_law() pairs outcomes alone, so it takes no result with received= or missing="bound".'
        )
    if estimand.confounding or (is_result(prob) and not prob.n):
        raise InputError(
            "joint_law() needs a table without hidden bias, so it takes no result with confounding= or "
            "from a ratio."
        )
    law = as_law(_table_of(prob) if is_result(prob) else prob)
    if law.ndim != 3 or law.shape[1:] != (2, grades):
        raise InputError(
            f"joint_law() needs a table of shape (m, 2, {grades}), over (v, x, y), not {law.shape}."
        )
    arms = law.sum(2)
    one_armed = (arms == 0).sum(1) == 1
    if one_armed.any():
        raise InputError(
            f"Stratum {first_atom(one_armed)[0]} has an arm without mass, so a risk is undefined there. "
            "Drop the stratum, or merge it with another."
        )
    if not isinstance(estimand, Causation):
        return _by_program(law, estimand, value)
    x, y, (factual, contrary, least, most), bounds = estimand.x, estimand.y, *frechet(law, estimand)
    share = _place(value, estimand.name, *bounds)
    both = least + share * (most - least)

    pairs = np.empty((len(law), 2, 2))  # over (v, Y(1 - x), Y(x))
    pairs[:, 1 - y, y] = both
    pairs[:, y, y] = factual - both
    pairs[:, 1 - y, 1 - y] = contrary - both
    pairs[:, y, 1 - y] = 1 - factual - contrary + both
    if x == 0:
        pairs = pairs.swapaxes(1, 2)
    return arms[:, :, None, None] * np.maximum(pairs, 0)[:, None]


def _table_of(result: "Result") -> np.ndarray:
    analysis = result._analysis
    later = np.reshape(analysis.found.moments[0][1 : 2 * analysis.estimand.cells.grades - 1], (2, -1))
    chances = np.column_stack([1 - later.sum(1), later]).clip(0)
    return (chances * (analysis.counts.sum(1) / chances.sum(1))[:, None] / analysis.counts.sum())[None]


def _place(value: float, name: str, lower: float, upper: float, *, slack: float = 1e-12) -> float:
    """Where the value lies, from 0 at the lower bound to 1 at the upper."""
    if not isinstance(value, Real) or not lower - slack <= value <= upper + slack:
        raise InputError(
            f"No law with this table has {name} = {value!r}. Choose a value in [{lower:.9g}, {upper:.9g}]."
        )
    return float(np.clip((value - lower) / (upper - lower), 0, 1)) if upper > lower else 0.0


def _by_program(law: np.ndarray, estimand: Estimand, value: float) -> np.ndarray:
    """A mixture of the pairings that make the share least and greatest."""
    coupling, arms = estimand.coupling, law.sum(2)
    assert isinstance(coupling, Coupling)
    is_used, allowed = arms.any(1), coupling.allowed
    chances, people = law[is_used] / arms[is_used, :, None], (arms @ estimand.pieces().population)[is_used]
    least, most = (coupling.solve(cost, chances)[0].clip(0) for cost in coupling.costs[:, 0])
    share, rest = coupling.costs[0][:, allowed]
    if not (size := people @ least @ (share - rest)) > 0:
        raise InputError(f"The table has none of the people whom {estimand.name} is about. Choose another.")
    bounds = estimand.in_units([people @ own @ share / size for own in (least, most)])
    pairs = np.zeros((len(law), *allowed.shape))
    place = _place(value, estimand.name, *bounds, slack=1e-8)
    pairs[is_used[:, None, None] & allowed] = (least + place * (most - least)).ravel()
    return arms[:, :, None, None] * pairs[:, None]
