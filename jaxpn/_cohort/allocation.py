"""Randomization within strata: what each stratum holds, and its probability of exposure."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._cohort.stratum_propensity import UnitSums, stratum_propensities
from jaxpn._runtime import hosts

_OWN_RISKS_FROM = 20  # effective rows in each arm; with fewer, residuals about its own risks are too small
_MOST_IN_MIXED_CLUSTERS = 0.1  # of the mass; with more, people were randomized, not clusters
_FEWEST_PAIRS = 10  # with fewer, the warning of few clusters says enough
_TOLERATED_DISPERSION = 4.0  # chi-squared over its degrees of freedom; at one rate it is 1 or less

Keyed = tuple[np.ndarray, np.ndarray]  # sorted keys, and sums whose last axis runs over them


class Allocation(NamedTuple):
    keys: np.ndarray  # sorted
    shares: np.ndarray  # 0 or 1 where an arm is absent
    chances: np.ndarray  # (stratum, 2 (K - 1)); NaN where the overall ones must serve
    totals: np.ndarray  # (stratum, arm, cell) weight
    earlier: np.ndarray  # (stratum, arm) the weight on the hosts before this one
    is_biased: bool  # the strata are small, and the arms' weights or cluster sizes differ by design
    may_be_cluster_pairs: bool  # each stratum is one cluster, whose arms differ in size as clusters do

    @property
    def one_armed(self) -> np.ndarray:
        return (self.shares == 0) | (self.shares == 1)


def count_strata(batches: Iterable[Any], cells: int, is_pooled: bool) -> Allocation:
    """From every host's batches. If the chances are to be pooled, no stratum has its own."""

    def count() -> tuple[Keyed, Keyed]:
        strata = np.empty(0, np.uint64), np.empty((cells + 2, 2, 0))
        clusters = np.empty((2, 0), np.uint64), np.empty((2, 0))
        for batch in batches:
            keys, index = np.unique(batch.stratum, return_inverse=True)
            weight = np.ones(len(index)) if batch.weight is None else batch.weight
            people = np.ones(len(index)) if batch.frequency is None else batch.frequency
            place, mass = index + len(keys) * batch.x.astype(int), weight * people
            shown = (mass * batch.shows(cell) for cell in range(1, cells))
            sums = [np.bincount(place, term, 2 * len(keys)) for term in (people, mass, mass * weight, *shown)]
            strata = _merge([strata, (keys, np.reshape(sums, (cells + 2, 2, -1)))])
            if batch.cluster is not None:
                rows = np.stack([batch.stratum, batch.cluster]), np.stack([1 - batch.x, batch.x]) * mass
                clusters = _merge_clusters([clusters, rows])
        return strata, clusters

    parts, cluster_parts = zip(*hosts.gather(count), strict=True)
    keys, (people, mass, squares, *shown) = _merge(parts)
    earlier = _merge([(keys, np.zeros((cells + 2, *mass.shape))), *parts[: jax.process_index()]])[1][1]
    clusters = _merge_clusters(cluster_parts)
    randomized_clusters = _randomized_clusters(keys, clusters)
    units = randomized_clusters or UnitSums(people, mass, squares)
    propensity, is_by_units, is_biased = stratum_propensities(units)
    # A stratum's own risks are ratios too, and would bring back the bias.
    large = (mass**2 > (_OWN_RISKS_FROM - 1e-6) * squares).all(0) & ~is_by_units & (not is_pooled)
    chances = np.stack(shown, axis=1) / np.where(large, mass, np.nan)[:, None]
    totals = np.stack([mass - sum(shown), *shown]).T
    are_clusters = len(keys) == clusters[0].shape[1] == len(np.unique(clusters[0][1]))
    may_be_pairs = are_clusters and randomized_clusters is None and _shares_scatter(people)
    chances = chances.reshape(2 * cells - 2, -1).T
    return Allocation(keys, propensity, chances, totals, earlier.T, is_biased, may_be_pairs)


def _shares_scatter(people: np.ndarray) -> bool:
    """Return whether the exposed shares of these (arm, stratum) people vary far beyond binomial ones."""
    sizes = people.sum(0)
    share = people[1].sum() / sizes.sum()
    dispersion = np.mean((people[1] - share * sizes) ** 2 / sizes) / max(share * (1 - share), 1e-12)
    return bool(len(sizes) >= _FEWEST_PAIRS and dispersion > _TOLERATED_DISPERSION)


def _randomized_clusters(strata: np.ndarray, clusters: Keyed) -> UnitSums | None:
    """Return the sums over clusters, or None unless whole clusters were assigned to an arm."""
    (stratum_keys, _), mass = clusters
    is_mixed = (mass > 0).all(0)
    if mass[:, is_mixed].sum() >= _MOST_IN_MIXED_CLUSTERS * mass.sum():
        return None
    index = strata.searchsorted(stratum_keys)
    terms = mass > 0, mass, mass**2
    return UnitSums(*(np.array([np.bincount(index, arm, len(strata)) for arm in term]) for term in terms))


def _merge(parts: Iterable[Keyed]) -> Keyed:
    each_keys, each_sums = zip(*parts, strict=True)
    keys, index = np.unique(np.concatenate(each_keys), return_inverse=True)
    joined = np.concatenate(each_sums, axis=-1)
    return keys, np.array([[np.bincount(index, arm, len(keys)) for arm in term] for term in joined])


def _merge_clusters(parts: Iterable[Keyed]) -> Keyed:
    """Return the (arm, cluster) mass for each distinct pair of a stratum's key and a cluster's."""
    keys, mass = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    if not mass.size:
        return keys, mass
    order = np.lexsort(keys)
    keys, mass = keys[:, order], mass[:, order]
    starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(0)])
    return keys[:, starts], np.add.reduceat(mass, starts, axis=1)
