"""How many rows there are of each kind, and the design that follows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np

from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import PER_FOLD, Parcels
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._cohort.requirements import require_rows, require_times
from jaxpn._cohort.subgroups import refuse_many
from jaxpn._cohort.tally import Tally, merge_clusters
from jaxpn._errors import InputError
from jaxpn._estimands.cells import Cells
from jaxpn._runtime import hosts
from jaxpn._steps import prepare
from jaxpn._steps.records import Block, Split
from jaxpn._table.blocks import blocks
from jaxpn._table.spelling import quote

Assignment = Literal["randomized", "known", "stratified", "estimated"]
MOST_ROWS = 2**31 - 2**21  # rows are numbered in int32
_MOST_DEALT = 2**24


@dataclass(frozen=True, eq=False)
class Census:
    """Totals over every host. They count people, of whom a row holds one unless it has a frequency."""

    by_host: np.ndarray  # (host, arm, cell)
    rows_by_host: np.ndarray  # to fit and score
    parcels: Parcels | None  # with frequencies
    seed: int
    filled: list[int]  # (control, treated) whose missing outcome counts as no event
    unknown: np.ndarray  # (control, treated) in use, whose outcome is missing or censored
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
    cells: Cells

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
        return self.assignment != "randomized" or self.weight_scale is not None or bool(self.cells.filling)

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
    def cluster_units(self) -> tuple[np.ndarray, np.ndarray]:
        return prepare.cluster_units(self.cluster_arms)

    @property
    def split(self) -> Split:
        sizes = np.array([self.in_parcels, 0, 0] if self.in_parcels else [*self.counts.sum(1), 0])
        words = np.array([self.seed >> 32, self.seed % 2**32], np.uint32)
        return prepare.split(
            words, sizes if self.cluster_arms is None else self.cluster_units[1], self.fold_keys is not None
        )


class Numbering:
    """Turns the batches of a pass, in order, into blocks without `v`. Chunks change no row's number."""

    def __init__(self, census: Census) -> None:
        self._census, host = census, jax.process_index()
        self._next = (census.by_host[:host].sum((0, 2)) + np.array([0, census.counts[0].sum()])).tolist()
        self._streams = np.random.default_rng([census.seed, host]).spawn(2) if census.parcels else []

    def __call__(self, whole: Batch) -> Iterator[tuple[Batch, Block]]:
        return ((batch, self.block(batch, parcel)) for batch, parcel in self.divided(whole))

    def divided(self, whole: Batch) -> Iterator[tuple[Batch, np.ndarray | None]]:
        """The rows to fit and score, with their parcels' numbers if they have any."""
        if len(whole.x):
            parcels = self._census.parcels
            yield from parcels.divide(whole, self._streams) if parcels else [(whole, None)]

    def block(self, batch: Batch, parcel: np.ndarray | None, rows: np.ndarray | None = None) -> Block:
        """Of one of `divided`, or of some of its rows, in rising order."""
        census, x = self._census, batch.x
        if rows is not None:
            batch, parcel = batch.take(rows, columns=False), None if parcel is None else parcel[rows]
        if census.cluster_keys is not None:
            unit = census.cluster_units[0][np.searchsorted(census.cluster_keys, batch.cluster)]
        else:
            unit = self._in_arms(x, rows) if parcel is None else parcel
        label, n = unit, len(batch.x)
        if census.fold_keys is not None:
            label = np.searchsorted(census.fold_keys, batch.fold).astype(np.int32)
        weight = np.ones(n, np.int8) if census.weight_scale is None else batch.weight / census.weight_scale
        if batch.frequency is not None:
            weight *= batch.frequency > 0  # an empty parcel is padding
        known = batch.propensity if census.varies else np.zeros(n, np.int8)
        block = Block(
            None, batch.x, batch.y, weight, unit, label, known, frequency=batch.frequency, follow=batch.follow
        )
        if (own := batch.stratum_chances) is not None:
            block = block._replace(plain_chances=np.where(np.isnan(own), census.chances, own))
        if census.groups:
            block = block._replace(
                group=(np.searchsorted([-1, *census.groups], batch.group) - 1).astype(np.int8)
            )
        return block

    def _in_arms(self, x: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        if rows is None:  # in pieces that stay in the cache
            return np.concatenate(
                [prepare.row_units(x[own], *self._passing(x[own])) for own in blocks(range(len(x)), 2**15)]
            )
        (controls, treated), bits = self._passing(x), np.packbits(x, bitorder="little")
        so_far, byte = np.bitwise_count(bits).cumsum(dtype=np.int32), rows >> 3
        before = so_far[byte] - np.bitwise_count(bits[byte] >> (rows & 7))
        return np.where(x[rows], treated + before, controls + rows - before).astype(np.int32)

    def _passing(self, x: np.ndarray) -> tuple[int, int]:
        """The numbers that the first control and the first treated row among these get."""
        (controls, treated), exposed = self._next, int(np.count_nonzero(x))
        self._next = [controls + len(x) - exposed, treated + exposed]
        return controls, treated


def take_census(cohort: Cohort, tally: Tally) -> Census:
    """Once the tally has seen each of this host's batches."""
    request, tallies = cohort.request, hosts.gather(tally.state)

    def total(name: str) -> Any:
        return sum(own[name] for own in tallies)

    def span(name: str) -> tuple[float, float]:
        return min(own[name][0] for own in tallies), max(own[name][1] for own in tallies)

    by_host = np.stack([own["counts"] for own in tallies])
    dropped: dict[str, np.ndarray] = {}
    for (reason, arm), rows in (pair for own in tallies for pair in own["dropped"]):
        dropped.setdefault(reason, np.zeros(3, int))[arm] += rows
    require_times(cohort, *total("non_events"))
    require_rows(cohort, by_host.sum(0), dropped)
    (lightest, heaviest), (least, most) = span("weights"), span("propensities")
    scale = float(total("mass").sum() / by_host.sum()) if lightest < heaviest else None
    if scale is not None and not np.isfinite(scale):
        raise InputError(
            f"The weights in {quote(cohort.columns.weights)} overflow. Divide them by a constant."
        )
    mass = by_host.sum(0).astype(float) if scale is None else total("mass") / scale
    norms = np.hypot.reduce([own["norms"] for own in tallies])
    standardized = total("standardized") if least < most or cohort.follow_up else mass
    stated = request.propensity if isinstance(request.propensity, float) else None
    clusters = (
        merge_clusters([own["clusters"] for own in tallies]) if cohort.columns.cluster is not None else None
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
    # A proof must allow for people with other propensities, even if the sample has none.
    may_vary = request.method == "exact" and cohort.columns.propensity is not None
    assignment: Assignment = "known" if least < most or may_vary else "randomized"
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
        unknown=total("unknown"),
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
        cells=cohort.cells,
    )


def _plan_parcels(cohort: Cohort, fold_keys: np.ndarray | None, sizes: np.ndarray, people: int) -> Parcels:
    if not cohort.columns.covariates and cohort.columns.control_risk is None:
        return Parcels(1)  # nothing is split
    if cohort.request.method == "exact":
        if people > _MOST_DEALT:
            raise InputError(
                f'With covariates, method="exact" deals people out one by one, and the frequencies in '
                f"{quote(cohort.columns.frequency)} add up to {people:,}, over the limit of {_MOST_DEALT:,}. "
                'Leave out the covariates, or use method="score".'
            )
        return Parcels(None)
    folds = cohort.request.folds if fold_keys is None else min(len(fold_keys), MOST_FOLDS)
    return Parcels.plan(PER_FOLD * folds if cohort.columns.cluster is None else 1, sizes, people)
