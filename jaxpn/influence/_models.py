"""The statistical models in which an influence function can be efficient, and their tangent spaces.

A mean-zero function of (v, x, y) splits into three orthogonal parts: scores for Pr(v), for Pr(x | v) and for
Pr(y | x, v). The models differ only in how much of the middle part their tangent spaces hold:

    "nonparametric"   all of it, since the propensity is unrestricted
    "randomized"      the functions of x alone, since X is independent of V at an unknown rate
    "known"           none of it, since the propensity is known
"""

from typing import Literal, get_args

import numpy as np

from jaxpn._errors import InputError
from jaxpn.influence._tables import AtomValues, ProbabilityTable, VxyTable, is_vxy, require_vxy

Model = Literal["nonparametric", "randomized", "known"]

# Tables may be stacked on leading axes, so the axes are counted from the end.
_V, _X, _Y = -3, -2, -1

_INDEPENDENCE_TOLERANCE = 1e-10  # relative; it allows for rounding in float64, and for nothing more


def conditional_mean(values: AtomValues, prob: ProbabilityTable, over: tuple[int, ...]) -> np.ndarray:
    """Return the mean of `values` over the axes in `over`, given the other axes.

    The result broadcasts against the table. It is 0 where the condition has no mass.
    """
    mass = prob.sum(over, keepdims=True)
    return (prob * values).sum(over, keepdims=True) / np.where(mass > 0, mass, 1)


def project(values: AtomValues, prob: ProbabilityTable, model: Model) -> AtomValues:
    """Return the L2(P) projection of a mean-zero function φ on the model's tangent space.

    The projection of any influence function is the efficient influence function (Tsiatis 2006). It is

        φ                                          in the nonparametric model,
        φ - E(φ | V, X) + E(φ | V)                 with a known propensity,
        φ - E(φ | V, X) + E(φ | V) + E(φ | X)      under randomization at an unknown rate.
    """
    if model == "nonparametric":
        return values
    outcome_score = values - conditional_mean(values, prob, over=(_Y,))
    without_propensity_score = outcome_score + conditional_mean(values, prob, over=(_X, _Y))
    if model == "randomized":
        return without_propensity_score + conditional_mean(values, prob, over=(_V, _Y))
    return without_propensity_score


def random_score(prob: ProbabilityTable, model: Model, rng: np.random.Generator) -> AtomValues:
    """Return a random score s in the model's tangent space, for the submodel P (1 + t s).

    It is scaled so that |s| <= 1, which makes the submodel a law for all |t| <= 1.
    """
    noise = rng.uniform(-1, 1, prob.shape)
    score = project(noise - np.sum(prob * noise), prob, model)
    return score / max(1.0, np.abs(score).max())


def nuisance_scores(prob: VxyTable, model: Model, rng: np.random.Generator) -> dict[str, AtomValues]:
    """Return, for each nuisance that the model leaves free, a score s such that P (1 + t s) moves it alone.

    With a random function a(V) for each, the scores are a - E a for the weights of the strata,
    a 1{X = x} {Y - E(Y | V, X)} for the risk in arm x, and a {X - E(X | V)} for the propensity.
    """
    x, y = np.indices(prob.shape)[1:]

    def random_coefficient(strata: int = len(prob)) -> np.ndarray:
        # A part is common to all strata, so that a bias does not average away over many of them.
        common_part = rng.choice([-0.5, 0.5])
        return (common_part + rng.uniform(-0.5, 0.5, strata))[:, None, None]

    weight_coefficient = random_coefficient()
    outcome_residual = y - conditional_mean(y, prob, over=(_Y,))
    scores = {
        "weights": weight_coefficient - np.sum(prob * weight_coefficient),
        "control risk": random_coefficient() * (1 - x) * outcome_residual,
        "treated risk": random_coefficient() * x * outcome_residual,
    }
    if model != "known":
        # Under randomization the propensity must move alike in every stratum.
        coefficient = random_coefficient(strata=1) if model == "randomized" else random_coefficient()
        scores["propensity"] = coefficient * (x - conditional_mean(x, prob, over=(_X, _Y)))
    return scores


def is_randomized(prob: ProbabilityTable) -> bool:
    """Return whether the table is over (v, x, y), with X independent of V."""
    if not is_vxy(prob):
        return False
    joint = prob.sum(_Y)
    product_of_margins = np.outer(joint.sum(1), joint.sum(0))
    return np.allclose(joint, product_of_margins, rtol=_INDEPENDENCE_TOLERANCE, atol=0)


def require_in_model(prob: ProbabilityTable, model: Model) -> None:
    """Raise InputError unless `model` is the name of a model, and the law belongs to it."""
    if model not in get_args(Model):
        raise InputError(f"model must be one of {', '.join(map(repr, get_args(Model)))}, not {model!r}.")
    if model != "nonparametric":
        require_vxy(prob, f"model={model!r}")
    if model == "randomized" and not is_randomized(prob):
        raise InputError(
            "model='randomized' needs the same propensity in every stratum, and this table's varies. "
            "Use model='known' or 'nonparametric', or build the table in float64 with one propensity."
        )
