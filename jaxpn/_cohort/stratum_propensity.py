"""The probability of exposure in each stratum, when the randomized units differ in size or weight.

A unit is a person or a cluster, and its mass is its total weight. The exposed share of a stratum's mass makes
the analysis a direct standardization. But that is a ratio estimator, whose bias is of order 1 / (units in the
stratum) however many strata there are (Cochran 1977, chapter 6): in a matched pair it gives the control
cluster its partner's size. The exposed share of the units is free of that bias, as in Horvitz and Thompson
(1952), provided that the arms' masses differ only by chance, or by one factor in every stratum.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_NEGLIGIBLE_BIAS = 0.25  # standard errors, if mass and risk were perfectly correlated
_TOLERATED_BIAS = 1.0  # likewise; beyond it there is no verdict
_LARGEST_SQUARED_Z = 9.0  # so that one outlying stratum does not decide the test of them all
_CRITICAL_Z = 4.0


class UnitSums(NamedTuple):
    """Sums over the randomized units."""

    number: Float[np.ndarray, "arm stratum"]
    mass: Float[np.ndarray, "arm stratum"]
    squares: Float[np.ndarray, "arm stratum"]  # of the units' masses

    def among(self, strata: Bool[np.ndarray, " stratum"]) -> "UnitSums":
        return UnitSums(*(sums[:, strata] for sums in self))

    def with_exposed_scaled(self, factor: float) -> "UnitSums":
        scale = np.array([[1.0], [factor]])
        return UnitSums(self.number, self.mass * scale, self.squares * scale**2)


class StratumPropensities(NamedTuple):
    propensity: Float[np.ndarray, " stratum"]  # 0 or 1 where an arm is absent
    is_by_units: Bool[np.ndarray, " stratum"]  # rather than by mass
    is_biased: bool = False  # in some strata, neither share is trustworthy


def stratum_propensities(units: UnitSums) -> StratumPropensities:
    """Return each stratum's exposed share of the mass, or of the units where the first would be biased."""
    propensity = units.mass[1] / units.mass.sum(0)
    has_both_arms = units.number.min(0) > 0
    is_by_units = np.zeros_like(has_both_arms)
    units = units.among(has_both_arms)
    if not has_both_arms.any() or _ratio_bias(units, _variance(units)) <= _NEGLIGIBLE_BIAS:
        return StratumPropensities(propensity, is_by_units)

    is_exchangeable = ~_sampled_at_own_rates(units)
    if is_exchangeable.any():
        exchangeable = units.among(is_exchangeable)
        unit_odds = exchangeable.number[1] / exchangeable.number[0]
        mass_ratio = exchangeable.mass[1].sum() / (unit_odds @ exchangeable.mass[0])
        if not _arms_differ_in_mass(exchangeable.with_exposed_scaled(1 / mass_ratio)):
            is_by_units[has_both_arms] = is_exchangeable
            propensity[is_by_units] = unit_odds * mass_ratio / (1 + unit_odds * mass_ratio)

    # Where the arms' masses differ by design, only their spread within the arms biases the ratio.
    variance = _variance_within_arms(units) * ~is_by_units[has_both_arms]
    return StratumPropensities(propensity, is_by_units, _ratio_bias(units, variance) > _TOLERATED_BIAS)


def _sampled_at_own_rates(units: UnitSums) -> Bool[np.ndarray, " stratum"]:
    """Return a mask of the strata that show by themselves that their arms' masses differ by design.

    The comparison allows for a factor that most strata share, and for the number of strata.
    """
    means = units.mass / units.number
    usual_ratio = np.exp(np.median(np.log(means[1] / means[0])))
    difference, variance = _difference_in_mass(units.with_exposed_scaled(1 / usual_ratio))
    critical = _CRITICAL_Z**2 + 2 * np.log(len(difference))
    return (variance > 0) & (difference**2 > critical * variance)


def _variance(units: UnitSums) -> np.ndarray:
    """Return the sample variance of the units' masses in each stratum."""
    count, mass, squares = (sums.sum(0) for sums in units)
    return _deviations(count, mass, squares) / (count - 1)


def _variance_within_arms(units: UnitSums) -> np.ndarray:
    return _deviations(*units).sum(0) / np.maximum(units.number.sum(0) - 2, 1)


def _deviations(count: np.ndarray, mass: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the sum of squares about the mean, which is 0 where it is only rounding error."""
    deviations = squares - mass**2 / count
    return np.where(deviations > 1e-9 * squares, deviations, 0)


def _ratio_bias(units: UnitSums, variance: np.ndarray) -> float:
    """Return about the largest bias of standardizing by mass, in standard errors of the estimate.

    A stratum's ratio is biased by at most CV σ / n, where CV is the coefficient of variation of the masses, σ
    the standard deviation of the units' risks, and n the units in the smaller arm. The standard error is
    about σ √((1 + CV²) / N), for N such units in all strata.
    """
    smaller_arm, mass = units.number.min(0), units.mass.sum(0)
    mean_square = (mass / units.number.sum(0)) ** 2 + variance
    bias = np.average(np.sqrt(variance / mean_square) / smaller_arm, weights=mass)
    return float(bias * np.sqrt(smaller_arm.sum()))


def _difference_in_mass(units: UnitSums) -> tuple[np.ndarray, np.ndarray]:
    """Return each stratum's difference D of the arms' mean masses, and its variance V over the permutations.

    V = S² (1/n₀ + 1/n₁). Masses are taken relative to the stratum's mean.
    """
    mean = units.mass.sum(0) / units.number.sum(0)
    difference = np.diff(units.mass / units.number, axis=0)[0] / mean
    return difference, _variance(units) * (1 / units.number).sum(0) / mean**2


def _arms_differ_in_mass(units: UnitSums) -> bool:
    """Return whether the arms' mean masses differ by more than randomizing the units allows.

    Σ a (D² - V) has mean 0 and a variance of about 2 Σ a² V². One test weighs the strata equally, and one by
    their mass, so that a few heavy strata do not hide among many light ones.
    """
    difference, variance = _difference_in_mass(units)
    excess = np.minimum(difference**2, _LARGEST_SQUARED_Z * variance) - variance
    weightings = np.ones_like(excess), units.mass.sum(0) / units.mass.sum()
    return any(
        weight @ excess > _CRITICAL_Z * np.sqrt(2) * np.linalg.norm(weight * variance)
        for weight in weightings
    )
