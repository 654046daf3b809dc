"""Other laws of a model, made by exponential tilting of the given one.

Tilting multiplies each mass by a positive number, so an atom without mass never gains any.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral

import numpy as np
from jaxtyping import Float

from jaxpn._errors import InputError
from jaxpn.influence._models import Model
from jaxpn.influence._tables import ProbabilityTable, VxyTable, is_vxy

# Distances along a path, on the log scale. The short step serves a functional with a small domain, and the
# long one changes the branch of a max or min.
STEPS = (0.02, 0.3, 2.0)
_PATH_PAIRS = 4  # with both directions and every step, they make 24 other laws


@dataclass(frozen=True)
class TiltedPath:
    """A one-dimensional parametric submodel through the law `prob`, made by exponential tilting.

    `log_tilts` holds the direction of each part of the law that moves. For a (v, x, y) table the parts are
    "weights", "propensity", "control risk" and "treated risk". Any other table has one part, "mass".
    """

    prob: ProbabilityTable
    log_tilts: dict[str, np.ndarray]

    def at(self, step: float) -> ProbabilityTable:
        """Return the law at distance `step` along the path, which is `prob` at 0.

        The log of each weight or mass, and the logit of each propensity and risk, moves by step × its tilt.
        """
        if not is_vxy(self.prob):
            return _normalized(self.prob * np.exp(step * self.log_tilts["mass"]), axis=None)

        def shift(nuisance: str) -> np.ndarray:
            return step * self.log_tilts.get(nuisance, np.zeros((1, 1, 1)))

        _, x, y = np.indices((1, 2, 2))
        risk_shift = np.where(x, shift("treated risk"), shift("control risk"))
        return tilt(
            self.prob,
            stratum_shift=shift("weights"),
            arm_shift=shift("propensity") * x[..., :1],
            outcome_shift=risk_shift * y,
        )

    def moving_only(self, nuisance: str) -> "TiltedPath":
        """Return the path along which this nuisance moves as it does here, and the others stay fixed."""
        return replace(self, log_tilts={nuisance: self.log_tilts[nuisance]})


def generator(seed: int) -> np.random.Generator:
    """Return a NumPy generator for the user's seed, or raise InputError if the seed is not valid."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.")
    return np.random.default_rng(seed)


def tilt(
    prob: VxyTable,
    stratum_shift: Float[np.ndarray, "#stratum 1 1"],
    arm_shift: Float[np.ndarray, "#stratum arm 1"],
    outcome_shift: Float[np.ndarray, "#stratum arm outcome"],
) -> VxyTable:
    """Return the law whose factors Pr(v), Pr(x | v) and Pr(y | x, v) are exponential tilts of this one's.

    Each factor is multiplied by the exponential of its shift, and then rescaled to sum to 1.
    """
    p_stratum = _normalized(prob.sum((1, 2), keepdims=True) * np.exp(stratum_shift), axis=0)
    p_arm = _normalized(prob.sum(2, keepdims=True) * np.exp(arm_shift), axis=1)
    p_outcome = _normalized(prob * np.exp(outcome_shift), axis=2)
    return p_stratum * p_arm * p_outcome


def random_paths(
    prob: ProbabilityTable, model: Model, rng: np.random.Generator, pairs: int = _PATH_PAIRS
) -> list[TiltedPath]:
    """Return random paths that stay in the model and move all that it leaves free, in opposite pairs."""
    paths = []
    for pair in range(pairs):
        log_tilts = _random_log_tilts(prob, model, rng, risks_move_together=pair % 2 == 0)
        opposite_tilts = {name: -log_tilt for name, log_tilt in log_tilts.items()}
        paths += [TiltedPath(prob, log_tilts), TiltedPath(prob, opposite_tilts)]
    return paths


def nearest_first(
    paths: list[TiltedPath], steps: tuple[float, ...] = STEPS
) -> Iterator[tuple[TiltedPath, float]]:
    """Yield every (path, step) pair, with all the paths at one step before any at the next."""
    for step in steps:
        for path in paths:
            yield path, step


def _random_log_tilts(
    prob: ProbabilityTable, model: Model, rng: np.random.Generator, *, risks_move_together: bool
) -> dict[str, np.ndarray]:
    """Return a random direction for each part of the law that the model leaves free.

    A known propensity stays fixed, and a randomized one moves alike in every stratum.
    """
    if not is_vxy(prob):
        return {"mass": 2 * _random_direction(prob.shape, rng)}
    by_stratum = (len(prob), 1, 1)
    treated_sign = 1 if risks_move_together else -1
    log_tilts = {
        "weights": _random_direction(by_stratum, rng),
        "control risk": _random_direction(by_stratum, rng),
        "treated risk": treated_sign * _random_direction(by_stratum, rng),
    }
    if model != "known":
        signed_rate = rng.choice([-0.5, 0.5])
        shape = (1, 1, 1) if model == "randomized" else by_stratum
        log_tilts["propensity"] = signed_rate * _random_direction(shape, rng)
    return log_tilts


def _random_direction(shape: tuple[int, ...], rng: np.random.Generator) -> Float[np.ndarray, " *shape"]:
    """Return a random array of order 1: a positive offset, plus noise, plus a linear trend on each axis.

    Noise alone would average away over many atoms, and leave a mean or a symmetry almost as it was.
    """
    if prod(shape) == 1:
        return rng.uniform(0.5, 1.5, shape)
    offset = rng.uniform(0.5, 1)
    noise = rng.uniform(-1, 1, shape)
    trends = []
    for index, size in zip(np.indices(shape, sparse=True), shape, strict=True):
        slope = rng.choice([-1, 1]) * rng.uniform(0.5, 1)
        position = 2 * index / max(size - 1, 1) - 1  # from -1 to 1 along the axis
        trends.append(slope * position)
    return offset + (noise + sum(trends)) / 2


def _normalized(mass: Float[np.ndarray, " *shape"], axis: int | None) -> Float[np.ndarray, " *shape"]:
    """Return the masses divided by their total along the axis. Those with a total of 0 stay 0."""
    total = mass.sum(axis, keepdims=True)
    return mass / np.where(total > 0, total, 1)
