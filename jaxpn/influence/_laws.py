"""Other laws of a model, made by tilting the given one. An atom without mass never gains any."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral

import numpy as np

from jaxpn._errors import InputError
from jaxpn.influence._models import Model
from jaxpn.influence._tables import is_vxy

# On the log scale. The short step serves a functional with a small domain, and the long one changes branches.
STEPS = (0.02, 0.3, 2.0)
_PAIRS = 4


@dataclass(frozen=True)
class Path:
    """A curve of laws through `prob`. `shifts` holds the log tilt of each part of the law that moves."""

    prob: np.ndarray
    shifts: dict[str, np.ndarray]

    def at(self, step: float) -> np.ndarray:
        if not is_vxy(self.prob):
            return _conditional(self.prob * np.exp(step * self.shifts["mass"]), None)
        x, y = np.indices((1, 2, 2))[1:]
        weights, propensity, control, treated = (
            step * self.shifts.get(name, np.zeros((1, 1, 1)))
            for name in ("weights", "propensity", "control risk", "treated risk")
        )
        return tilt(self.prob, weights, propensity * x[..., :1], np.where(x, treated, control) * y)

    def alone(self, name: str) -> "Path":
        return replace(self, shifts={name: self.shifts[name]})


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.")
    return np.random.default_rng(seed)


def tilt(prob: np.ndarray, strata: np.ndarray, arms: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Multiply Pr(v), Pr(x | v) and Pr(y | x, v) by the exponential of a shift each, and rescale each."""
    return (
        _conditional(prob.sum((1, 2), keepdims=True) * np.exp(strata), 0)
        * _conditional(prob.sum(2, keepdims=True) * np.exp(arms), 1)
        * _conditional(prob * np.exp(outcomes), 2)
    )


def random_paths(prob: np.ndarray, model: Model, rng: np.random.Generator, pairs: int = _PAIRS) -> list[Path]:
    """Paths that stay in the model and move all that it leaves free, in opposite pairs."""
    return [
        Path(prob, {name: side * shift for name, shift in shifts.items()})
        for shifts in (_shifts(prob, model, rng, (-1) ** pair) for pair in range(pairs))
        for side in (1, -1)
    ]


def outward(paths: list[Path], steps: tuple[float, ...] = STEPS) -> Iterator[tuple[Path, float]]:
    """Each path at each step, the nearest laws first."""
    return ((path, step) for step in steps for path in paths)


def _shifts(prob: np.ndarray, model: Model, rng: np.random.Generator, sign: int) -> dict[str, np.ndarray]:
    """Random log tilts. The two risks move together if `sign` is 1, and apart if it is -1."""

    def field(shape: tuple[int, ...]) -> np.ndarray:
        if prod(shape) == 1:
            return rng.uniform(0.5, 1.5, shape)
        # Noise alone would average away over many atoms, and leave a mean or a symmetry almost as it was.
        trends = (
            rng.choice([-1, 1]) * rng.uniform(0.5, 1) * (2 * index / max(size - 1, 1) - 1)
            for index, size in zip(np.indices(shape, sparse=True), shape, strict=True)
        )
        return rng.uniform(0.5, 1) + (rng.uniform(-1, 1, shape) + sum(trends)) / 2

    if not is_vxy(prob):
        return {"mass": 2 * field(prob.shape)}
    strata = (len(prob), 1, 1)
    shifts = {"weights": field(strata), "control risk": field(strata), "treated risk": sign * field(strata)}
    if model != "known":
        pace = rng.choice([-0.5, 0.5])
        shifts["propensity"] = pace * field((1, 1, 1) if model == "randomized" else strata)
    return shifts


def _conditional(mass: np.ndarray, axis: int | None) -> np.ndarray:
    total = mass.sum(axis, keepdims=True)
    return mass / np.where(total > 0, total, 1)
