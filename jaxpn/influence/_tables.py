"""Probability tables: checking one, building one over (v, x, y), and reading its parts back.

A law is a table of any shape with one probability for each atom, which is a point of the sample space. In
shapes, "*atom" stands for all of its axes. A (v, x, y) table has three: the covariates' "stratum", the
treatment "arm" (control, treated), and the binary "outcome".
"""

from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxpn._errors import InputError

AnyArray: TypeAlias = Array | np.ndarray
ProbabilityTable: TypeAlias = Float[np.ndarray, " *atom"]
VxyTable: TypeAlias = Float[np.ndarray, "stratum arm outcome"]
AtomValues: TypeAlias = Float[np.ndarray, " *atom"]  # a function on the sample space, such as a score
AtomIndex: TypeAlias = tuple[int, ...]

_TOTAL_TOLERANCE = 1e-6  # a table made in float32, which is JAX's default, misses 1 by about 1e-7
_TOTAL_ROUNDING = 1e-14  # a total this near 1 is float64 rounding, so the table is used as it is


class Atoms(NamedTuple):
    """The variables and nuisances at every atom of a (v, x, y) table. Each field has the table's shape."""

    x: Float[AnyArray, "stratum arm outcome"]
    y: Float[AnyArray, "stratum arm outcome"]
    propensity: Float[AnyArray, "stratum arm outcome"]
    control_risk: Float[AnyArray, "stratum arm outcome"]
    treated_risk: Float[AnyArray, "stratum arm outcome"]


class Parts(NamedTuple):
    """The factors of a law over (v, x, y), which are the nuisance parameters of a functional of it."""

    weights: Float[AnyArray, " stratum"]  # Pr(V = v)
    propensity: Float[AnyArray, " stratum"]  # Pr(X = 1 | v)
    control_risk: Float[AnyArray, " stratum"]  # Pr(Y = 1 | X = 0, v)
    treated_risk: Float[AnyArray, " stratum"]  # Pr(Y = 1 | X = 1, v)

    def mean(self, values: Float[AnyArray, " stratum"]) -> Float[AnyArray, ""]:
        """Return E f(V), given the values of f at each stratum."""
        if np.shape(values) != self.weights.shape:
            raise InputError(
                f"mean() takes one value for each stratum, shape {self.weights.shape}, but it was given "
                f"shape {np.shape(values)}. For a mean over atoms, use (prob * values).sum()."
            )
        return (self.weights * values).sum()

    @property
    def atoms(self) -> Atoms:
        """Return the nuisances broadcast over the table, with x and y, for writing an influence function."""
        zeros = np.zeros((len(self.weights), 2, 2))
        _, x, y = np.indices((1, 2, 2))
        return Atoms(
            x=zeros + x,
            y=zeros + y,
            propensity=self.propensity[:, None, None] + zeros,
            control_risk=self.control_risk[:, None, None] + zeros,
            treated_risk=self.treated_risk[:, None, None] + zeros,
        )


def parts(prob: Float[AnyArray, "stratum arm outcome"]) -> Parts:
    """Return the weights, propensity and risks of a (v, x, y) table. It works inside a functional.

    A risk in an arm without mass is undefined, and is NaN here. `derive` refuses a law that needs one.

    >>> law = parts(table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]))
    >>> round(float(law.mean(law.treated_risk - law.control_risk)), 3)
    -0.2
    """
    if not isinstance(prob, Array):
        prob = as_floats(prob, "prob")
    require_vxy(prob, "parts()")
    arm_mass = prob[:, :, 0] + prob[:, :, 1]
    weights = arm_mass[:, 0] + arm_mass[:, 1]
    with np.errstate(invalid="ignore"):
        return Parts(
            weights=weights,
            propensity=arm_mass[:, 1] / weights,
            control_risk=prob[:, 0, 1] / arm_mass[:, 0],
            treated_risk=prob[:, 1, 1] / arm_mass[:, 1],
        )


def table(
    weights: ArrayLike, propensity: ArrayLike, control_risk: ArrayLike, treated_risk: ArrayLike
) -> VxyTable:
    """Return the (m, 2, 2) table prob[v, x, y] = Pr(v) Pr(x | v) Pr(y | x, v).

    `weights` holds Pr(v). Each other argument is a number, or one number for each stratum.

    >>> table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4]).shape
    (2, 2, 2)
    """
    p_stratum = as_law(weights, "weights")
    if p_stratum.ndim != 1:
        raise InputError(
            f"weights has shape {p_stratum.shape}. Give a flat list, one weight for each stratum."
        )
    strata = len(p_stratum)
    p_arm = _bernoulli_law(propensity, "propensity", strata)
    p_outcome_if_control = _bernoulli_law(control_risk, "control_risk", strata)
    p_outcome_if_treated = _bernoulli_law(treated_risk, "treated_risk", strata)
    p_outcome = np.stack([p_outcome_if_control, p_outcome_if_treated], axis=1)
    return p_stratum[:, None, None] * p_arm[:, :, None] * p_outcome


def quadrature(
    *ranges: tuple[float, float], nodes: int = 40
) -> tuple[Float[np.ndarray, "stratum covariate"], Float[np.ndarray, " stratum"]]:
    """Return the nodes^d Gauss-Legendre points and weights for independent uniform covariates on d ranges.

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
    # The standard rule is on (-1, 1), so its weights sum to 2.
    standard_points, standard_weights = np.polynomial.legendre.leggauss(nodes)
    axes = [low + (high - low) * (standard_points + 1) / 2 for low, high in ends]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    product_weights = reduce(np.kron, [standard_weights / 2] * len(axes))
    return grid.reshape(-1, len(axes)), product_weights


def tabulate(v: ArrayLike, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, VxyTable]:
    """Return the sorted distinct values (or rows) of discrete covariates `v`, and the empirical law.

    The law is a (v, x, y) table, with one stratum for each of those values.

    >>> levels, prob = tabulate(["a", "a", "b", "b"], [0, 1, 0, 1], [0, 1, 1, 1])
    >>> levels.tolist(), float(prob[0, 1, 1])
    (['a', 'b'], 0.25)
    """
    covariates = np.asarray(v)
    arm = as_floats(x, "x")
    outcome = as_floats(y, "y")
    has_rows = covariates.ndim in (1, 2) and len(covariates) > 0
    if not has_rows or not arm.shape == outcome.shape == covariates.shape[:1]:
        raise InputError(
            f"v, x and y have shapes {covariates.shape}, {arm.shape} and {outcome.shape}. "
            "Give each one entry for every row of the data, and at least one row."
        )
    if not np.isin([arm, outcome], (0, 1)).all():
        raise InputError("x and y must hold only 0 and 1. Recode them, and drop rows where one is missing.")
    if any(value is None or value != value for value in covariates.flat):  # NaN differs from itself
        raise InputError("v has missing values. Drop those rows, or give them a level of their own.")
    if covariates.dtype == object:  # np.unique cannot compare rows of objects
        covariates = np.array(covariates.tolist())
    levels, stratum = np.unique(covariates, axis=0, return_inverse=True)
    flat_atom = 4 * stratum.ravel() + (2 * arm + outcome).astype(int)
    counts = np.bincount(flat_atom, minlength=4 * len(levels)).reshape(-1, 2, 2)
    return levels, counts / len(flat_atom)


def as_floats(values: Any, name: str) -> Float[np.ndarray, "..."]:
    """Return the user's values as a float64 array, or raise an InputError that calls them `name`."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, given outside jit and vmap."
        ) from error


def as_law(prob: Any, name: str = "prob") -> ProbabilityTable:
    """Return the user's table in float64 and rescaled to sum to 1, or raise InputError if it is no law."""
    mass = as_floats(prob, name)
    if mass.ndim == 0 or mass.size == 0:
        raise InputError(f"{name} has shape {mass.shape}. Give an array with one probability for each atom.")
    total = mass.sum()
    if not np.isfinite(total):
        atom = argmax_atom(~np.isfinite(mass))
        raise InputError(f"{name} has NaN or infinite mass at {atom}. Correct it.")
    if mass.min() < 0:
        atom = argmax_atom(mass < 0)
        raise InputError(f"{name} has negative mass, {mass[atom]:.3g} at {atom}. Make every entry 0 or more.")
    if abs(total - 1) > _TOTAL_TOLERANCE:
        raise InputError(f"{name} must sum to 1, but it sums to {total:.9g}. Divide it by its sum.")
    return mass if abs(total - 1) < _TOTAL_ROUNDING else mass / total


def is_vxy(prob: AnyArray) -> bool:
    """Return whether the table has shape (m, 2, 2), and so is taken to be over (v, x, y)."""
    return prob.shape[1:] == (2, 2)


def require_vxy(prob: AnyArray, purpose: str) -> None:
    """Raise an InputError that names the `purpose`, unless the table is over (v, x, y)."""
    if not is_vxy(prob):
        raise InputError(
            f"{purpose} needs a table of shape (m, 2, 2), over (v, x, y), not {prob.shape}. "
            "Build one with jaxpn.influence.table."
        )


def argmax_atom(values: Shaped[np.ndarray, " *atom"]) -> AtomIndex:
    """Return the index of the first largest entry, which for a mask is its first True. NaN is largest."""
    return tuple(int(index) for index in np.unravel_index(np.argmax(values), values.shape))


def _bernoulli_law(probability: ArrayLike, name: str, strata: int) -> Float[np.ndarray, "stratum 2"]:
    """Return (1 - p, p) for each stratum, after checking the user's probability p, which is called `name`."""
    p = as_floats(probability, name)
    if p.shape not in ((), (strata,)):
        raise InputError(f"{name} has shape {p.shape}. Give a number, or one for each of {strata} strata.")
    if not ((p >= 0) & (p <= 1)).all():
        raise InputError(f"{name} has values that are NaN or outside [0, 1]. Give probabilities.")
    return np.broadcast_to(np.stack([1 - p, p], axis=-1), (strata, 2))
