"""One host's counts and sums, from a pass without the covariates. The census adds them over the hosts."""

from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float, UInt64

from jaxpn._coding.values import tally
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import PER_FOLD
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._cohort.subgroups import refuse_many
from jaxpn._steps import prepare

# Each cluster's key; its arms as bits, 1 for control and 2 for treated; and its least and greatest fold key.
_Clusters = UInt64[np.ndarray, "4 cluster"]


class Tally:
    """Accumulates the totals of each arm and cell, and the labels in use. It sees every batch once."""

    def __init__(self, cohort: Cohort) -> None:
        self._subgroup_columns = cohort.columns.by
        self._pieces = cohort.estimand.pieces(varies=True)
        self._cell_count = cohort.cells.size
        by_arm_and_cell = 2, self._cell_count
        # Frequencies need telling apart only up to the greatest number of parcels.
        frequency_bins = PER_FOLD * MOST_FOLDS + 1 if cohort.columns.frequency else 0
        self._sums: dict[str, np.ndarray] = {
            "counts": np.zeros(by_arm_and_cell, np.int64),  # people
            "filled": np.zeros(2, np.int64),  # by arm: people whose missing outcome counts as no event
            "unknown": np.zeros(2, np.int64),  # by arm: people kept with a missing or censored outcome
            "non_events": np.zeros(2, np.int64),  # see `Batch.non_events`
            "sizes": np.zeros(frequency_bins, np.int64),  # the rows with each frequency
            "mass": np.zeros(by_arm_and_cell),  # Σ w
            "norms": np.zeros(by_arm_and_cell),  # √(Σ w²), because the squares might overflow
            "standardized": np.zeros(by_arm_and_cell),  # see `_standardized_totals`
        }
        self._ranges = {"weights": [np.inf, -np.inf], "propensities": [np.inf, -np.inf]}
        self._cluster_parts: list[_Clusters] = [np.empty((4, 0), np.uint64)]
        self._fold_keys = np.empty(0, np.uint64)
        self._dropped: Counter[tuple[str, int]] = Counter()
        self._subgroup_sizes: Counter[int] = Counter()

    def add(self, batch: Batch) -> None:
        """Add the batch to every total."""
        self._dropped += batch.dropped
        self._sums["non_events"] += batch.non_events
        self._subgroup_sizes.update(batch.people_by_group())
        refuse_many(self._subgroup_columns, len(self._subgroup_sizes))
        if not len(batch.x):
            return
        self._add_counts(batch)
        self._extend_range("weights", batch.weight)
        self._extend_range("propensities", batch.propensity)
        if batch.weight is not None:
            self._add_weights(batch)
        if batch.propensity is not None or batch.follow is not None:
            self._sums["standardized"] += self._standardized_totals(batch)
        if batch.fold is not None:
            self._fold_keys = np.union1d(self._fold_keys, batch.fold)
        if batch.cluster is not None:
            self._add_clusters(batch)

    def state(self) -> dict[str, Any]:
        """Return the totals by name, as plain data that hosts can exchange."""
        return {
            **self._sums,
            **self._ranges,
            "dropped": list(self._dropped.items()),
            "groups": list(self._subgroup_sizes.items()),
            "clusters": merge_clusters(self._cluster_parts),
            "folds": self._fold_keys,
        }

    def _cell_totals(self, batch: Batch, values: np.ndarray) -> Float[np.ndarray, "arm cell"]:
        return prepare.cell_totals(batch.x, batch.y, values, cells=self._cell_count)

    def _add_counts(self, batch: Batch) -> None:
        """Add the unweighted numbers of people."""
        sums = self._sums
        if batch.frequency is None:
            arm_and_cell = self._cell_count * batch.x + batch.y
            counts = [np.count_nonzero(arm_and_cell == index) for index in range(2 * self._cell_count)]
            sums["counts"] += np.reshape(counts, (2, -1))
        else:
            sums["counts"] += self._cell_totals(batch, batch.frequency).astype(np.int64)
            bins = len(sums["sizes"])
            sums["sizes"] += tally(np.minimum(batch.frequency, bins - 1), bins)
        for name, mask in (("filled", batch.is_filled), ("unknown", batch.is_unknown)):
            if mask is not None:
                sums[name] += tally(batch.x, 2, mask * _people(batch))

    def _extend_range(self, name: str, values: Float[np.ndarray, " n"] | None) -> None:
        if values is not None:
            least, greatest = self._ranges[name]
            self._ranges[name] = [min(least, values.min()), max(greatest, values.max())]

    def _add_weights(self, batch: Batch) -> None:
        """Add Σ w and √(Σ w²), from which Kish's effective sample size follows."""
        people = _people(batch)
        self._sums["mass"] += self._cell_totals(batch, batch.weight * people)
        heaviest = batch.weight.max()
        scaled_squares = self._cell_totals(batch, (batch.weight / heaviest) ** 2 * people)
        self._sums["norms"] = np.hypot(self._sums["norms"], heaviest * np.sqrt(scaled_squares))

    def _standardized_totals(self, batch: Batch) -> Float[np.ndarray, "arm cell"]:
        """Return the totals after propensity weighting to the estimand's population.

        Under censoring, Kaplan-Meier pseudo-values take the place of the cells' indicators.
        """
        propensity_weight: Any = 1.0
        if batch.propensity is not None:
            propensity_weight = prepare.standardized(batch.x, batch.propensity, self._pieces)
        mass = propensity_weight * _people(batch) * (1 if batch.weight is None else batch.weight)
        if batch.follow is None:
            return self._cell_totals(batch, mass)
        by_cell = [np.bincount(batch.x, mass * batch.shows(cell), 2) for cell in range(self._cell_count)]
        return np.transpose(by_cell)

    def _add_clusters(self, batch: Batch) -> None:
        """Add the batch's clusters."""
        fold = np.zeros_like(batch.cluster) if batch.fold is None else batch.fold
        arm_bits = (1 + batch.x).astype(np.uint64)
        self._cluster_parts.append(merge_clusters([np.stack([batch.cluster, arm_bits, fold, fold])]))
        # Merging only once the parts have doubled spares a sort of all clusters for every batch.
        if sum(part.shape[1] for part in self._cluster_parts) > 2 * self._cluster_parts[0].shape[1]:
            self._cluster_parts = [merge_clusters(self._cluster_parts)]


def _people(batch: Batch) -> np.ndarray | int:
    """Return the number of people for whom each row stands."""
    return 1 if batch.frequency is None else batch.frequency


def merge_clusters(parts: list[_Clusters]) -> _Clusters:
    """Return one column for each distinct cluster in the parts, in the order of their keys."""
    joined = np.concatenate(parts, axis=1)
    if joined.shape[1] == 0:
        return joined
    keys, arm_bits, least_fold, greatest_fold = joined[:, np.argsort(joined[0])]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    return np.stack(
        [
            keys[starts],
            np.bitwise_or.reduceat(arm_bits, starts),
            np.minimum.reduceat(least_fold, starts),
            np.maximum.reduceat(greatest_fold, starts),
        ]
    )
