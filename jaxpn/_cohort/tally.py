"""One host's counts and sums, from a pass without the covariates."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from jaxpn._coding.values import tally
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import PER_FOLD
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._cohort.subgroups import refuse_many
from jaxpn._steps import prepare


class Tally:
    def __init__(self, cohort: Cohort) -> None:
        self._by, self._pieces = cohort.columns.by, cohort.estimand.pieces(varies=True)
        shape = 2, cohort.cells.size
        self._sums: dict[str, np.ndarray] = {
            "counts": np.zeros(shape, np.int64),
            "filled": np.zeros(2, np.int64),
            "unknown": np.zeros(2, np.int64),
            "non_events": np.zeros(2, np.int64),
            "sizes": np.zeros(PER_FOLD * MOST_FOLDS + 1 if cohort.columns.frequency else 0, np.int64),
            "mass": np.zeros(shape),
            "norms": np.zeros(shape),  # the weights' squares might overflow
            "standardized": np.zeros(shape),
        }
        self._spans = {"weights": [np.inf, -np.inf], "propensities": [np.inf, -np.inf]}
        self._clusters, self._folds = [np.empty((4, 0), np.uint64)], np.empty(0, np.uint64)
        self._dropped, self._groups = Counter[tuple[str, int]](), Counter[int]()

    def add(self, batch: Batch) -> None:
        self._dropped += batch.dropped
        self._sums["non_events"] += batch.non_events
        self._groups.update(batch.people_by_group())
        refuse_many(self._by, len(self._groups))
        if len(batch.x):
            self._add_sums(batch)
            self._add_labels(batch)

    def state(self) -> dict[str, Any]:
        counts = {"dropped": list(self._dropped.items()), "groups": list(self._groups.items())}
        return (
            self._sums
            | self._spans
            | counts
            | {"clusters": merge_clusters(self._clusters), "folds": self._folds}
        )

    def _add_sums(self, batch: Batch) -> None:
        x, y, sums, cells = batch.x, batch.y, self._sums, self._sums["counts"].shape[1]
        totals, people = partial(prepare.cell_totals, x, y, cells=cells), 1
        if batch.frequency is None:
            place = cells * x + y
            sums["counts"] += np.reshape(
                [np.count_nonzero(place == own) for own in range(2 * cells)], (2, -1)
            )
        else:
            people, most = batch.frequency, len(sums["sizes"])
            sums["counts"] += totals(people).astype(np.int64)
            sums["sizes"] += tally(np.minimum(people, most - 1), most)
        for name, rows in (("filled", batch.is_filled), ("unknown", batch.is_unknown)):
            if rows is not None:
                sums[name] += tally(x, 2, rows * people)
        for span, values in zip(self._spans.values(), (batch.weight, batch.propensity), strict=True):
            if values is not None:
                span[:] = min(span[0], values.min()), max(span[1], values.max())
        if batch.weight is not None:
            sums["mass"] += totals(batch.weight * people)
            heaviest = batch.weight.max()
            squares = totals((batch.weight / heaviest) ** 2 * people)
            sums["norms"] = np.hypot(sums["norms"], heaviest * np.sqrt(squares))
        if batch.propensity is not None or batch.follow is not None:
            tilt = (
                1.0 if batch.propensity is None else prepare.standardized(x, batch.propensity, self._pieces)
            )
            mass = tilt * people * (1 if batch.weight is None else batch.weight)
            if batch.follow is None:
                sums["standardized"] += totals(mass)
            else:
                sums["standardized"] += np.transpose(
                    [np.bincount(x, mass * batch.shows(k), 2) for k in range(cells)]
                )

    def _add_labels(self, batch: Batch) -> None:
        if batch.fold is not None:
            self._folds = np.union1d(self._folds, batch.fold)
        if batch.cluster is not None:
            clusters, fold = (
                self._clusters,
                np.zeros_like(batch.cluster) if batch.fold is None else batch.fold,
            )
            clusters.append(
                merge_clusters([np.stack([batch.cluster, (1 + batch.x).astype(np.uint64), fold, fold])])
            )
            if sum(part.shape[1] for part in clusters) > 2 * clusters[0].shape[1]:
                clusters[:] = [merge_clusters(clusters)]


def merge_clusters(parts: list[np.ndarray]) -> np.ndarray:
    """One column for each cluster, of rows: its key, its arms as bits, its least and its greatest fold."""
    joined = np.concatenate(parts, axis=1)
    if joined.shape[1] == 0:
        return joined
    keys, arms, least, greatest = joined[:, np.argsort(joined[0])]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    merges = (np.minimum, keys), (np.bitwise_or, arms), (np.minimum, least), (np.maximum, greatest)
    return np.stack([merge.reduceat(values, starts) for merge, values in merges])
