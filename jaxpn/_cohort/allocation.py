"""Stratified randomization: each stratum's totals, its probability of exposure, and its unadjusted risks.

The axis `arm` is (control, exposed), and `cell` runs over what can be observed of a person (see `Cells`).
Strata and clusters are identified by 64-bit keys. The mass of a set of rows is their total weight.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt64

from jaxpn._cohort.stratum_propensity import UnitSums, stratum_propensities
from jaxpn._runtime import hosts

_OWN_RISKS_FROM = 20  # effective rows in each arm; with fewer, residuals about its own risks are too small
_ROUNDING = 1e-6  # so that exactly that many rows of equal weight are enough
_MOST_IN_MIXED_CLUSTERS = 0.1  # of the mass; with more, people were randomized, not clusters
_FEWEST_PAIRS = 10  # with fewer, the warning of few clusters says enough
_TOLERATED_DISPERSION = 4.0  # chi-squared over its degrees of freedom; at one rate it is 1 or less
_LEAST_VARIANCE = 1e-12  # keeps the dispersion finite if an arm is empty

# Sorted keys, and sums. The terms are the people, the mass, the squared weights, and then the mass in each
# cell but the first.
_StratumSums = tuple[UInt64[np.ndarray, " stratum"], Float[np.ndarray, "term arm stratum"]]
_MASS_TERM = 1
# The distinct pairs of a stratum's key and a cluster's, and their mass.
_ClusterSums = tuple[UInt64[np.ndarray, "2 cluster"], Float[np.ndarray, "arm cluster"]]


class Allocation(NamedTuple):
    """What each stratum holds, over all hosts."""

    keys: UInt64[np.ndarray, " stratum"]  # sorted
    shares: Float[np.ndarray, " stratum"]  # the propensity; 0 or 1 where an arm is absent
    # For each arm in turn, the probability of every cell but the first; NaN where pooled ones must serve.
    chances: Float[np.ndarray, "stratum arm_and_cell"]
    totals: Float[np.ndarray, "stratum arm cell"]  # the mass
    earlier: Float[np.ndarray, "stratum arm"]  # the mass on the hosts before this one
    is_biased: bool  # the strata are small, and the arms' weights or cluster sizes differ by design
    may_be_cluster_pairs: bool  # each stratum is one cluster, whose arms differ in size as clusters do

    @property
    def one_armed(self) -> Bool[np.ndarray, " stratum"]:
        """Return a mask of the strata that lack an arm, and so violate positivity."""
        return (self.shares == 0) | (self.shares == 1)


def count_strata(batches: Iterable[Any], cells: int, is_pooled: bool) -> Allocation:
    """Return the totals, propensity and cell probabilities of each stratum, from all hosts' batches.

    A stratum has cell probabilities of its own only if Kish's effective sample size, (Σ w)² / Σ w², is large
    in both of its arms, and never if `is_pooled`.
    """
    strata_by_host, clusters_by_host = zip(*hosts.gather(lambda: _sum_batches(batches, cells)), strict=True)
    keys, sums = _merge_strata(strata_by_host)
    people, mass, squared_weights, *cell_mass = sums
    # Zeros for every key give the strata that the earlier hosts lack a place too.
    _, earlier_sums = _merge_strata([(keys, np.zeros(sums.shape)), *strata_by_host[: jax.process_index()]])

    clusters = _merge_clusters(clusters_by_host)
    randomized_clusters = _randomized_clusters(keys, clusters)
    units = randomized_clusters or UnitSums(people, mass, squared_weights)
    propensity, is_by_units, is_biased = stratum_propensities(units)

    is_large = (mass**2 > (_OWN_RISKS_FROM - _ROUNDING) * squared_weights).all(0)
    # Where the propensity avoids a ratio's bias, the stratum's own risks, ratios too, would bring it back.
    has_own_risks = is_large & ~is_by_units & (not is_pooled)
    probabilities = np.stack(cell_mass, axis=1) / np.where(has_own_risks, mass, np.nan)[:, None]

    (_, cluster_keys), _ = clusters
    strata_are_clusters = len(keys) == len(cluster_keys) == len(np.unique(cluster_keys))
    may_be_pairs = strata_are_clusters and randomized_clusters is None and _is_overdispersed(people)
    return Allocation(
        keys=keys,
        shares=propensity,
        chances=probabilities.reshape(2 * (cells - 1), -1).T,
        totals=np.stack([mass - sum(cell_mass), *cell_mass]).T,
        earlier=earlier_sums[_MASS_TERM].T,
        is_biased=is_biased,
        may_be_cluster_pairs=may_be_pairs,
    )


def _sum_batches(batches: Iterable[Any], cells: int) -> tuple[_StratumSums, _ClusterSums]:
    """Return this host's sums by stratum, and by cluster within stratum."""
    term_count = cells + 2
    strata = np.empty(0, np.uint64), np.empty((term_count, 2, 0))
    clusters = np.empty((2, 0), np.uint64), np.empty((2, 0))
    for batch in batches:
        keys, stratum = np.unique(batch.stratum, return_inverse=True)
        weight = np.ones(len(stratum)) if batch.weight is None else batch.weight
        people = np.ones(len(stratum)) if batch.frequency is None else batch.frequency
        mass = weight * people
        arm_and_stratum = stratum + len(keys) * batch.x.astype(int)

        terms = [people, mass, mass * weight]
        terms += [mass * batch.shows(cell) for cell in range(1, cells)]
        sums = [np.bincount(arm_and_stratum, term, 2 * len(keys)) for term in terms]
        strata = _merge_strata([strata, (keys, np.reshape(sums, (term_count, 2, -1)))])
        if batch.cluster is not None:
            key_pairs = np.stack([batch.stratum, batch.cluster])
            mass_by_arm = np.stack([1 - batch.x, batch.x]) * mass
            clusters = _merge_clusters([clusters, (key_pairs, mass_by_arm)])
    return strata, clusters


def _is_overdispersed(people: Float[np.ndarray, "arm stratum"]) -> bool:
    """Return whether the strata's exposed shares vary far more than binomial ones would.

    The statistic is Pearson's chi-squared for one common rate, divided by the number of strata.
    """
    sizes = people.sum(0)
    share = people[1].sum() / sizes.sum()
    variance = max(share * (1 - share), _LEAST_VARIANCE)
    dispersion = np.mean((people[1] - share * sizes) ** 2 / sizes) / variance
    return bool(len(sizes) >= _FEWEST_PAIRS and dispersion > _TOLERATED_DISPERSION)


def _randomized_clusters(strata: UInt64[np.ndarray, " stratum"], clusters: _ClusterSums) -> UnitSums | None:
    """Return the sums over each stratum's clusters, or None unless whole clusters were assigned to an arm."""
    (stratum_keys, _), mass = clusters
    has_both_arms = (mass > 0).all(0)
    if mass[:, has_both_arms].sum() >= _MOST_IN_MIXED_CLUSTERS * mass.sum():  # so too without clusters
        return None
    stratum = strata.searchsorted(stratum_keys)

    def by_stratum(values: np.ndarray) -> Float[np.ndarray, "arm stratum"]:
        return np.array([np.bincount(stratum, in_arm, len(strata)) for in_arm in values])

    return UnitSums(number=by_stratum(mass > 0), mass=by_stratum(mass), squares=by_stratum(mass**2))


def _merge_strata(parts: Iterable[_StratumSums]) -> _StratumSums:
    """Return the parts' sums, added for each distinct stratum."""
    all_keys, all_sums = zip(*parts, strict=True)
    keys, stratum = np.unique(np.concatenate(all_keys), return_inverse=True)
    merged = []
    for term in np.concatenate(all_sums, axis=-1):
        merged.append([np.bincount(stratum, in_arm, len(keys)) for in_arm in term])
    return keys, np.array(merged)


def _merge_clusters(parts: Iterable[_ClusterSums]) -> _ClusterSums:
    """Return the parts' masses, added for each distinct pair of a stratum's key and a cluster's."""
    all_keys, all_mass = zip(*parts, strict=True)
    keys = np.concatenate(all_keys, axis=1)
    mass = np.concatenate(all_mass, axis=1)
    if not mass.size:
        return keys, mass
    order = np.lexsort(keys)
    keys = keys[:, order]
    mass = mass[:, order]
    differs_from_previous = (keys[:, 1:] != keys[:, :-1]).any(0)
    starts = np.flatnonzero(np.r_[True, differs_from_previous])
    return keys[:, starts], np.add.reduceat(mass, starts, axis=1)
