"""The statistical models in which an influence function can be efficient, and their tangent spaces.

A mean-zero function of (v, x, y) splits into orthogonal parts: the scores of Pr(v), of Pr(x | v) and of
Pr(y | x, v). The models differ only in how much of the middle part they keep.
"""

from typing import Literal, get_args

import numpy as np

from jaxpn._errors import InputError
from jaxpn.influence._tables import is_vxy, require_vxy

Model = Literal["nonparametric", "randomized", "known"]

# Tables may be stacked on leading axes, so the axes are counted from the end.
_V, _X, _Y = -3, -2, -1


def average(values: np.ndarray, prob: np.ndarray, over: tuple[int, ...]) -> np.ndarray:
    """The conditional mean given the axes not in `over`; 0 where the condition has no mass."""
    mass = prob.sum(over, keepdims=True)
    return (prob * values).sum(over, keepdims=True) / np.where(mass > 0, mass, 1)


def project(values: np.ndarray, prob: np.ndarray, model: Model) -> np.ndarray:
    """Project a mean-zero function onto the model's tangent space.

    Known propensity: φ - E(φ | V, X) + E(φ | V). Randomized at an unknown rate: add E(φ | X).
    """
    if model == "nonparametric":
        return values
    kept = values - average(values, prob, (_Y,)) + average(values, prob, (_X, _Y))
    return kept + average(values, prob, (_V, _Y)) if model == "randomized" else kept


def random_score(prob: np.ndarray, model: Model, rng: np.random.Generator) -> np.ndarray:
    """The score s of a submodel prob (1 + t s) that is tangent to the model, with |s| <= 1."""
    score = rng.uniform(-1, 1, prob.shape)
    score = project(score - np.sum(prob * score), prob, model)
    return score / max(1.0, np.abs(score).max())


def nuisance_scores(prob: np.ndarray, model: Model, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """For each nuisance that the model leaves free, a random s such that prob (1 + t s) moves it alone."""
    x, y = np.indices(prob.shape)[1:]

    def shift(strata: int = len(prob)) -> np.ndarray:
        # A part common to all strata, so that a bias does not average away over many of them.
        return (rng.choice([-0.5, 0.5]) + rng.uniform(-0.5, 0.5, strata))[:, None, None]

    tilt = shift()
    residual = y - average(y, prob, (_Y,))
    scores = {
        "weights": tilt - np.sum(prob * tilt),
        "control risk": shift() * (1 - x) * residual,
        "treated risk": shift() * x * residual,
    }
    if model != "known":
        pace = shift(1) if model == "randomized" else shift()
        scores["propensity"] = pace * (x - average(x, prob, (_X, _Y)))
    return scores


def is_randomized(prob: np.ndarray) -> bool:
    """Whether the table is over (v, x, y), with X independent of V."""
    if not is_vxy(prob):
        return False
    arms = prob.sum(_Y)
    return np.allclose(arms, np.outer(arms.sum(1), arms.sum(0)), rtol=1e-10, atol=0)


def require_in_model(prob: np.ndarray, model: Model) -> None:
    if model not in get_args(Model):
        raise InputError(f"model must be one of {', '.join(map(repr, get_args(Model)))}, not {model!r}.")
    if model != "nonparametric":
        require_vxy(prob, f"model={model!r}")
    if model == "randomized" and not is_randomized(prob):
        raise InputError(
            "model='randomized' needs the same propensity in every stratum, and this table's varies. "
            "Use model='known' or 'nonparametric', or build the table in float64 with one propensity."
        )
