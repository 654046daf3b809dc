"""A pass without covariates: how many rows there are of each kind, and the design that follows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np

from jaxpn._coding.values import tally
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import PER_FOLD, Parcels
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._cohort.requirements import require_rows
from jaxpn._cohort.subgroups import refuse_many
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._steps import prepare
from jaxpn._steps.records import Block, Split
from jaxpn._table.spelling import quote

Assignment = Literal["randomized", "known", "stratified", "estimated"]
MOST_ROWS = 2**31 - 2**21  # rows are numbered in int32


@dataclass(frozen=True, eq=False)
class Census:
    """Totals over every host. They count people, of whom a row holds one unless it has a frequency."""

    by_host: np.ndarray  # (host, arm, cell)
    rows_by_host: np.ndarray  # to fit and score
    parcels: Parcels | None  # with frequencies
    seed: int
    filled: list[int]  # (control, treated) whose missing outcome counts as no event
    mass: np.ndarray  # (arm, cell) weight, 1 a row on average
    effective_counts: np.ndarray  # (arm, cell) rows; with weights, Kish's equivalent
    weight_scale: float | None  # None unless the weights differ
    chances: np.ndarray  # of each arm's cells but the first, standardized if the propensity varies
    assignment: Assignment
    rate: float | None  # the stated chance of treatment, if it is one number
    dropped: dict[str, int]
    dropped_by_arm: dict[str, list[int]]  # (control, treated), for the reasons that leave the arm known
    cluster_keys: np.ndarray | None
    cluster_arms: Any  # 1: only controls, 2: only treated, 3: both
    fold_keys: np.ndarray | None
    one_armed_strata: int
    groups: dict[int, int]  # by the subgroups' numbers, in order

    @property
    def counts(self) -> np.ndarray:
        return self.by_host.sum(0)

    @property
    def n(self) -> int:
        return int(self.by_host.sum())

    @property
    def rows(self) -> int:
        return int(self.rows_by_host.sum())

    @property
    def first_row(self) -> int:
        """The number of this host's first row among all hosts' rows."""
        return int(self.rows_by_host[: jax.process_index()].sum())

    @property
    def in_parcels(self) -> int | None:
        """How many parcels a row has, if the rows to score still have frequencies."""
        return self.parcels.each if self.parcels else None

    @property
    def share(self) -> float:
        return float(self.mass[1].sum() / self.mass.sum())

    @property
    def is_uneven(self) -> bool:
        """Whether rows of one arm differ in weight."""
        return self.assignment != "randomized" or self.weight_scale is not None

    @property
    def is_simple(self) -> bool:
        """Whether the arms are two simple random samples."""
        return not self.is_uneven and self.cluster_keys is None

    @property
    def varies(self) -> bool:
        """Whether each row carries its own chance of treatment."""
        return self.assignment in ("known", "stratified")

    def stated_propensity(self, block: Block) -> np.ndarray:
        return block.propensity if self.varies else np.full(len(block.x), self.rate or self.share)

    @cached_property
    def _clusters(self) -> tuple[np.ndarray, np.ndarray]:
        return prepare.cluster_units(self.cluster_arms)

    @property
    def split(self) -> Split:
        sizes = np.array([self.in_parcels, 0, 0] if self.in_parcels else [*self.counts.sum(1), 0])
        words = np.array([self.seed >> 32, self.seed % 2**32], np.uint32)
        return prepare.split(
            words, sizes if self.cluster_arms is None else self._clusters[1], self.fold_keys is not None
        )

    def numbered(self, batches: Iterator[Batch]) -> Iterator[tuple[Batch, Block]]:
        """Each batch with its rows as a block without `v`. A row's number does not depend on the chunking."""
        controls, treated = self.by_host[: jax.process_index()].sum((0, 2)).tolist()
        treated += int(self.counts[0].sum())
        divided: Any = ((batch, None) for batch in batches if len(batch.x))
        if self.parcels:
            divided = self.parcels.divide(batches, [self.seed, jax.process_index()])
        for batch, unit in divided:
            n = len(batch.x)
            if self.cluster_keys is not None:
                unit = self._clusters[0][np.searchsorted(self.cluster_keys, batch.cluster)]
            elif unit is None:
                unit, exposed = prepare.row_units(batch.x, controls, treated), int(np.count_nonzero(batch.x))
                controls, treated = controls + n - exposed, treated + exposed
            label = (
                unit
                if self.fold_keys is None
                else np.searchsorted(self.fold_keys, batch.fold).astype(np.int32)
            )
            weight = np.ones(n, np.int8) if self.weight_scale is None else batch.weight / self.weight_scale
            if batch.frequency is not None:
                weight *= batch.frequency > 0  # an empty parcel is padding
            known = batch.propensity if self.varies else np.zeros(n, np.int8)
            block = Block(None, batch.x, batch.y, weight, unit, label, known, frequency=batch.frequency)
            if (own := batch.stratum_chances) is not None:
                block = block._replace(plain_chances=np.where(np.isnan(own), self.chances, own))
            if self.groups:
                places = np.searchsorted([-1, *self.groups], batch.group) - 1
                block = block._replace(group=places.astype(np.int8))
            yield batch, block


def take_census(cohort: Cohort) -> Census:
    request = cohort.request
    tallies = hosts.gather(lambda: _tally(cohort))

    def total(name: str) -> Any:
        return sum(own[name] for own in tallies)

    def span(name: str) -> tuple[float, float]:
        return min(own[name][0] for own in tallies), max(own[name][1] for own in tallies)

    by_host = np.stack([own["counts"] for own in tallies])
    dropped: dict[str, np.ndarray] = {}
    for (reason, arm), rows in (pair for own in tallies for pair in own["dropped"]):
        dropped.setdefault(reason, np.zeros(3, int))[arm] += rows
    require_rows(cohort, by_host.sum(0), {reason: int(rows.sum()) for reason, rows in dropped.items()})
    (lightest, heaviest), (least, most) = span("weights"), span("propensities")
    scale = float(total("mass").sum() / by_host.sum()) if lightest < heaviest else None
    if scale is not None and not np.isfinite(scale):
        raise InputError(
            f"The weights in {quote(cohort.columns.weights)} overflow. Divide them by a constant."
        )
    mass = by_host.sum(0).astype(float) if scale is None else total("mass") / scale
    norms = np.hypot.reduce([own["norms"] for own in tallies])
    standardized = total("standardized") if least < most else mass
    stated = request.propensity if isinstance(request.propensity, float) else None
    clusters = (
        _merge_clusters([own["clusters"] for own in tallies]) if cohort.columns.cluster is not None else None
    )
    groups: Counter[int] = Counter()
    for own in tallies:
        groups.update(dict(own["groups"]))
    refuse_many(cohort.columns.by, len(groups))
    if clusters is not None and (broken := int((clusters[2] != clusters[3]).sum())):
        raise InputError(
            f"{broken:,} clusters of {quote(cohort.columns.cluster)} have rows in more than one of the given "
            "folds. Keep each cluster in one fold, or give the number of folds."
        )
    assignment: Assignment = "known" if least < most else "randomized"
    if request.estimates_propensity or cohort.columns.strata:
        assignment = "stratified" if cohort.columns.strata else "estimated"
    fold_keys = (
        None if cohort.columns.folds is None else np.unique(np.concatenate([t["folds"] for t in tallies]))
    )
    parcels, rows_by_host = None, by_host.sum((1, 2))
    if cohort.columns.frequency is not None:
        parcels = _plan_parcels(cohort, fold_keys, total("sizes"), int(by_host.sum()))
        rows_by_host = np.array([parcels.rows(t["sizes"], int(t["counts"].sum())) for t in tallies])
    if rows_by_host.sum() > MOST_ROWS:
        raise InputError(
            f"{rows_by_host.sum():,} rows are more than the limit of {MOST_ROWS:,}. Analyse a sample."
        )
    return Census(
        by_host=by_host,
        rows_by_host=rows_by_host,
        parcels=parcels,
        seed=request.seed,
        filled=total("filled").tolist(),
        mass=mass,
        effective_counts=by_host.sum(0)
        if scale is None
        else (total("mass") / np.maximum(norms, 1e-300)) ** 2,
        weight_scale=scale,
        chances=prepare.arm_chances(standardized),
        assignment=assignment,
        rate=float(least) if least == most and assignment == "randomized" else stated,
        dropped={reason: int(rows.sum()) for reason, rows in dropped.items()},
        dropped_by_arm={reason: rows[:2].tolist() for reason, rows in dropped.items() if rows[:2].any()},
        cluster_keys=None if clusters is None else clusters[0],
        cluster_arms=None if clusters is None else clusters[1].astype(np.int8),
        fold_keys=fold_keys,
        one_armed_strata=int(cohort.allocation.one_armed.sum()) if cohort.allocation else 0,
        groups=dict(sorted(groups.items())),
    )


def _plan_parcels(cohort: Cohort, fold_keys: np.ndarray | None, sizes: np.ndarray, people: int) -> Parcels:
    if not cohort.columns.covariates and cohort.columns.control_risk is None:
        return Parcels(1)  # nothing is split
    folds = cohort.request.folds if fold_keys is None else min(len(fold_keys), MOST_FOLDS)
    return Parcels.plan(PER_FOLD * folds if cohort.columns.cluster is None else 1, sizes, people)


def _tally(cohort: Cohort) -> dict[str, Any]:
    pieces = cohort.request.measure.pieces(varies=True)
    counts, totals = np.zeros((2, pieces.cells), np.int64), partial(prepare.cell_totals, cells=pieces.cells)
    mass, standardized, norms = np.zeros((3, *counts.shape))  # the weights' squares might overflow
    spans = {"weights": [np.inf, -np.inf], "propensities": [np.inf, -np.inf]}
    clusters, folds = [np.empty((4, 0), np.uint64)], np.empty(0, np.uint64)
    dropped: Counter[tuple[str, int]] = Counter()
    groups: Counter[int] = Counter()
    filled, sizes = (
        np.zeros(2, np.int64),
        np.zeros(PER_FOLD * MOST_FOLDS + 1 if cohort.columns.frequency else 0, np.int64),
    )
    for batch in cohort.batches(covariates=False):
        x, y = batch.x, batch.y
        dropped += batch.dropped
        groups.update(batch.groups)
        refuse_many(cohort.columns.by, len(groups))
        if len(x) == 0:
            continue
        people = 1 if batch.frequency is None else batch.frequency
        if batch.frequency is None:
            place = pieces.cells * x + y
            counts += np.reshape([np.count_nonzero(place == own) for own in range(counts.size)], (2, -1))
        else:
            counts += totals(x, y, batch.frequency).astype(np.int64)
            sizes += tally(np.minimum(batch.frequency, len(sizes) - 1), len(sizes))
        if batch.is_filled is not None:
            filled += tally(x, 2, batch.is_filled * people)
        for name, values in (("weights", batch.weight), ("propensities", batch.propensity)):
            if values is not None:
                spans[name] = [min(spans[name][0], values.min()), max(spans[name][1], values.max())]
        if batch.weight is not None:
            mass += totals(x, y, batch.weight * people)
            heaviest = batch.weight.max()
            squares = totals(x, y, (batch.weight / heaviest) ** 2 * people)
            norms = np.hypot(norms, heaviest * np.sqrt(squares))
        if batch.propensity is not None:
            tilt = prepare.standardized(x, batch.propensity, pieces) * people
            standardized += totals(x, y, tilt if batch.weight is None else tilt * batch.weight)
        if batch.fold is not None:
            folds = np.union1d(folds, batch.fold)
        if batch.cluster is not None:
            fold = np.zeros_like(batch.cluster) if batch.fold is None else batch.fold
            clusters.append(
                _merge_clusters([np.stack([batch.cluster, (1 + x).astype(np.uint64), fold, fold])])
            )
            if sum(part.shape[1] for part in clusters) > 2 * clusters[0].shape[1]:
                clusters = [_merge_clusters(clusters)]
    sums = {
        "counts": counts,
        "filled": filled,
        "sizes": sizes,
        "mass": mass,
        "norms": norms,
        "standardized": standardized,
        "dropped": list(dropped.items()),
    }
    return (
        sums | spans | {"clusters": _merge_clusters(clusters), "folds": folds, "groups": list(groups.items())}
    )


def _merge_clusters(parts: list[np.ndarray]) -> np.ndarray:
    """One column for each cluster, of rows: its key, its arms as bits, its least and its greatest fold."""
    joined = np.concatenate(parts, axis=1)
    if joined.shape[1] == 0:
        return joined
    keys, arms, least, greatest = joined[:, np.argsort(joined[0])]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    merges = (np.minimum, keys), (np.bitwise_or, arms), (np.minimum, least), (np.maximum, greatest)
    return np.stack([merge.reduceat(values, starts) for merge, values in merges])
