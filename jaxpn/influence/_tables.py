"""Probability tables: checking one, building one over (v, x, y), and reading its parts back."""

from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpn._errors import InputError

AnyArray = Array | np.ndarray


class Atoms(NamedTuple):
    """The variables and nuisances at every atom. Each field has the table's shape, (m, 2, 2)."""

    x: Any
    y: Any
    propensity: Any
    control_risk: Any
    treated_risk: Any


class Parts(NamedTuple):
    """Pr(V = v), Pr(X = 1 | v), Pr(Y = 1 | X = 0, v) and Pr(Y = 1 | X = 1, v), each of shape (m,)."""

    weights: Any
    propensity: Any
    control_risk: Any
    treated_risk: Any

    def mean(self, values: Any) -> Any:
        """E f(V), given f at each stratum."""
        if np.shape(values) != self.weights.shape:
            raise InputError(
                f"mean() takes one value for each stratum, shape {self.weights.shape}, but it was given "
                f"shape {np.shape(values)}. For a mean over atoms, use (prob * values).sum()."
            )
        return (self.weights * values).sum()

    @property
    def atoms(self) -> Atoms:
        """The same parts spread over the table, beside x and y, for writing an influence function."""
        zeros = np.zeros((len(self.weights), 2, 2))
        x, y = np.indices((1, 2, 2))[1:]
        return Atoms(zeros + x, zeros + y, *(part[:, None, None] + zeros for part in self[1:]))


def parts(prob: AnyArray) -> Parts:
    """Read the weights, propensity and risks from a (v, x, y) table. It works inside a functional.

    A risk in an arm without mass is undefined, and is NaN here. `derive` refuses a law that needs one.

    >>> law = parts(table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]))
    >>> round(float(law.mean(law.treated_risk - law.control_risk)), 3)
    -0.2
    """
    if not isinstance(prob, Array):
        prob = as_floats(prob, "prob")
    require_vxy(prob, "parts()")
    arms = prob[:, :, 0] + prob[:, :, 1]
    weights = arms[:, 0] + arms[:, 1]
    with np.errstate(invalid="ignore"):
        return Parts(weights, arms[:, 1] / weights, prob[:, 0, 1] / arms[:, 0], prob[:, 1, 1] / arms[:, 1])


def table(
    weights: ArrayLike, propensity: ArrayLike, control_risk: ArrayLike, treated_risk: ArrayLike
) -> np.ndarray:
    """The (m, 2, 2) table prob[v, x, y] = Pr(v) Pr(x | v) Pr(y | x, v).

    `weights` holds Pr(v). Each other argument is a number, or one number for each stratum.

    >>> table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]).shape
    (2, 2, 2)
    """
    mass = as_law(weights, "weights")
    if mass.ndim != 1:
        raise InputError(f"weights has shape {mass.shape}. Give a flat list, one weight for each stratum.")
    arm = _bernoulli(propensity, "propensity", len(mass))
    control = _bernoulli(control_risk, "control_risk", len(mass))
    treated = _bernoulli(treated_risk, "treated_risk", len(mass))
    return mass[:, None, None] * arm[:, :, None] * np.stack([control, treated], axis=1)


def quadrature(*ranges: tuple[float, float], nodes: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points (nodes^d, d) and weights, for independent uniform covariates on d ranges.

    For another density, multiply the weights by it at the points and rescale them to sum to 1.

    >>> v, weights = quadrature((-1, 1), (0, 2))
    >>> (weights @ v**2).round(4)
    array([0.3333, 1.3333])
    """
    if not isinstance(nodes, Integral) or nodes < 1:
        raise InputError(f"nodes must be a whole number of at least 1, not {nodes!r}.")
    ends = as_floats(ranges, "The ranges")
    if ends.shape[1:] != (2,) or not np.isfinite(ends).all() or (ends[:, 0] >= ends[:, 1]).any():
        raise InputError("Give one finite (low, high) for each covariate, as in quadrature((-1, 1), (0, 5)).")
    points, weights = np.polynomial.legendre.leggauss(nodes)
    axes = [low + (high - low) * (points + 1) / 2 for low, high in ends]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return grid.reshape(-1, len(axes)), reduce(np.kron, [weights / 2] * len(axes))


def tabulate(v: ArrayLike, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values (or rows) of discrete covariates `v`, and the data's (v, x, y) table.

    >>> levels, prob = tabulate(["a", "a", "b", "b"], [0, 1, 0, 1], [0, 1, 1, 1])
    >>> levels.tolist(), float(prob[0, 1, 1])
    (['a', 'b'], 0.25)
    """
    strata, arm, outcome = np.asarray(v), as_floats(x, "x"), as_floats(y, "y")
    if strata.ndim not in (1, 2) or not len(strata) or not arm.shape == outcome.shape == strata.shape[:1]:
        raise InputError(
            f"v, x and y have shapes {strata.shape}, {arm.shape} and {outcome.shape}. "
            "Give each one entry for every row of the data, and at least one row."
        )
    if not np.isin([arm, outcome], (0, 1)).all():
        raise InputError("x and y must hold only 0 and 1. Recode them, and drop rows where one is missing.")
    if any(value is None or value != value for value in strata.flat):
        raise InputError("v has missing values. Drop those rows, or give them a level of their own.")
    if strata.dtype == object:
        strata = np.array(strata.tolist())
    levels, stratum = np.unique(strata, axis=0, return_inverse=True)
    atom = 4 * stratum.ravel() + (2 * arm + outcome).astype(int)
    return levels, np.bincount(atom, minlength=4 * len(levels)).reshape(-1, 2, 2) / len(atom)


def as_floats(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, given outside jit and vmap."
        ) from error


def as_law(prob: Any, name: str = "prob") -> np.ndarray:
    """A float64 table of non-negative mass that sums to 1."""
    mass = as_floats(prob, name)
    if mass.ndim == 0 or mass.size == 0:
        raise InputError(f"{name} has shape {mass.shape}. Give an array with one probability for each atom.")
    total = mass.sum()
    if not np.isfinite(total):
        raise InputError(f"{name} has NaN or infinite mass at {first_atom(~np.isfinite(mass))}. Correct it.")
    if mass.min() < 0:
        atom = first_atom(mass < 0)
        raise InputError(f"{name} has negative mass, {mass[atom]:.3g} at {atom}. Make every entry 0 or more.")
    # A table made in float32, which is JAX's default, misses 1 by about 1e-7.
    if abs(total - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, but it sums to {total:.9g}. Divide it by its sum.")
    return mass if abs(total - 1) < 1e-14 else mass / total


def is_vxy(prob: AnyArray) -> bool:
    return prob.shape[1:] == (2, 2)


def require_vxy(prob: AnyArray, purpose: str) -> None:
    if not is_vxy(prob):
        raise InputError(
            f"{purpose} needs a table of shape (m, 2, 2), over (v, x, y), not {prob.shape}. "
            "Build one with jaxpn.influence.table."
        )


def first_atom(flags: np.ndarray) -> tuple[int, ...]:
    """The index of the first largest entry. A NaN counts as largest."""
    return tuple(int(index) for index in np.unravel_index(np.argmax(flags), flags.shape))


def _bernoulli(chance: ArrayLike, name: str, strata: int) -> np.ndarray:
    chance = as_floats(chance, name)
    if chance.shape not in ((), (strata,)):
        raise InputError(
            f"{name} has shape {chance.shape}. Give a number, or one for each of {strata} strata."
        )
    if not ((chance >= 0) & (chance <= 1)).all():
        raise InputError(f"{name} has values that are NaN or outside [0, 1]. Give probabilities.")
    return np.broadcast_to(np.stack([1 - chance, chance], axis=-1), (strata, 2))
