"""A joint law of the potential outcomes for any value between the bounds, which shows them to be sharp."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn.influence._tables import as_law, first_atom, require_vxy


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


def joint_law(prob: ArrayLike, value: float, *, measure: str = "pn") -> np.ndarray:
    """A law joint[v, x, y0, y1] that gives the observed table `prob`, and in which `measure` is `value`.

    X is independent of (Y(0), Y(1)) given V. For PN, each stratum gets
    Pr{Y(0) = 0, Y(1) = 1 | v} = (1 - λ) max(0, π1 - π0) + λ min(π1, 1 - π0), with λ = (value - L) / (U - L).

    >>> from jaxpn.influence import table
    >>> joint = joint_law(table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]), 0.7)
    >>> round(float(joint[:, 1, 0, 1].sum() / joint[:, 1, :, 1].sum()), 6)
    0.7
    """
    law = as_law(prob)
    require_vxy(law, "joint_law()")
    if not isinstance(measure, str) or measure not in MEASURES:
        raise InputError(f"measure must be one of {', '.join(map(repr, MEASURES))}, not {measure!r}.")
    arms = law.sum(2)
    one_armed = (arms == 0).sum(1) == 1
    if one_armed.any():
        raise InputError(
            f"Stratum {first_atom(one_armed)[0]} has an arm without mass, so a risk is undefined there. "
            "Drop the stratum, or merge it with another."
        )
    estimand = MEASURES[measure]
    x, y, (factual, contrary, least, most), (lower, upper) = estimand.x, estimand.y, *frechet(law, estimand)
    if not isinstance(value, Real) or not lower - 1e-12 <= value <= upper + 1e-12:
        raise InputError(
            f"No law with this table has {measure} = {value!r}. Choose a value in [{lower:.9g}, {upper:.9g}]."
        )
    share = np.clip((value - lower) / (upper - lower), 0, 1) if upper > lower else 0.0
    both = least + share * (most - least)

    pairs = np.empty((len(law), 2, 2))  # over (v, Y(1 - x), Y(x))
    pairs[:, 1 - y, y] = both
    pairs[:, y, y] = factual - both
    pairs[:, 1 - y, 1 - y] = contrary - both
    pairs[:, y, 1 - y] = 1 - factual - contrary + both
    if x == 0:
        pairs = pairs.swapaxes(1, 2)
    return arms[:, :, None, None] * np.maximum(pairs, 0)[:, None]
