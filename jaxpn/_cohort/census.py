"""The totals of the analysis set over all hosts, the design that follows, and each row's number.

The axis `arm` is (control, treated), and `cell` runs over what can be observed of a person (see `Cells`).
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Int, UInt64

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
_MOST_DEALT = 2**24  # people, each of whom becomes a row for the exact method with covariates
_CACHED_ROWS = 2**15  # rows that are numbered at once, so that they stay in the processor's cache
_LEAST_NORM = 1e-300  # gives an empty cell an effective size of 0


@dataclass(frozen=True, eq=False)
class Census:
    """Totals over every host. They count people, of whom a row holds one unless it has a frequency."""

    by_host: Int[np.ndarray, "host arm cell"]
    rows_by_host: Int[np.ndarray, " host"]  # to fit and score
    parcels: Parcels | None  # how rows with frequencies are divided
    seed: int
    filled: list[int]  # by arm, those whose missing outcome counts as no event
    unknown: Int[np.ndarray, " arm"]  # those in use whose outcome is missing or censored
    mass: Float[np.ndarray, "arm cell"]  # the weight, scaled to a mean of 1 for each person
    effective_counts: np.ndarray  # (arm, cell) people; with weights, Kish's (Σ w)² / Σ w², as floats
    weight_scale: float | None  # the mean weight; None unless the weights differ
    # For each arm in turn, the probability of every cell but the first; standardized if propensities vary.
    chances: Float[np.ndarray, " arm_and_cell"]
    assignment: Assignment
    rate: float | None  # the stated propensity, if it is one number
    dropped: dict[str, int]  # people, by the reason
    dropped_by_arm: dict[str, list[int]]  # for the reasons that leave the arm known
    cluster_keys: UInt64[np.ndarray, " cluster"] | None  # sorted
    cluster_arms: Any  # (cluster,) 1: only controls, 2: only treated, 3: both; None without clusters
    fold_keys: UInt64[np.ndarray, " fold"] | None  # sorted, if the user gave the folds
    one_armed_strata: int
    groups: dict[int, int]  # the people in each subgroup, by its number and in that order
    cells: Cells

    @property
    def counts(self) -> Int[np.ndarray, "arm cell"]:
        return self.by_host.sum(0)

    @property
    def n(self) -> int:
        """Return the number of people."""
        return int(self.by_host.sum())

    @property
    def rows(self) -> int:
        """Return the number of rows to fit and score."""
        return int(self.rows_by_host.sum())

    @property
    def first_row(self) -> int:
        """Return the number of this host's first row among all hosts' rows."""
        return int(self.rows_by_host[: jax.process_index()].sum())

    @property
    def in_parcels(self) -> int | None:
        """Return how many parcels a row has, if the rows to score still have frequencies."""
        return self.parcels.each if self.parcels else None

    @property
    def share(self) -> float:
        """Return the treated arm's share of the weight."""
        return float(self.mass[1].sum() / self.mass.sum())

    @property
    def is_uneven(self) -> bool:
        """Return whether rows of one arm differ in weight, by propensity, sampling or observation."""
        return self.assignment != "randomized" or self.weight_scale is not None or bool(self.cells.filling)

    @property
    def is_simple(self) -> bool:
        """Return whether the arms are two simple random samples."""
        return not self.is_uneven and self.cluster_keys is None

    @property
    def varies(self) -> bool:
        """Return whether each row carries a stated propensity of its own."""
        return self.assignment in ("known", "stratified")

    def stated_propensity(self, block: Block) -> Float[np.ndarray, " n"]:
        """Return each row's propensity by design: its own, or the stated rate, or the observed share."""
        if self.varies:
            return block.propensity
        return np.full(len(block.x), self.rate or self.share)

    @cached_property
    def cluster_units(self) -> tuple[Int[np.ndarray, " cluster"], Int[np.ndarray, " 3"]]:
        """Return each cluster's number, and how many hold only controls, only the treated, and both."""
        return prepare.cluster_units(self.cluster_arms)

    @property
    def split(self) -> Split:
        """Return the rule that assigns units to folds: clusters by kind, or parcels, or people by arm."""
        if self.cluster_arms is not None:
            _, stratum_sizes = self.cluster_units
        elif self.in_parcels:
            stratum_sizes = np.array([self.in_parcels, 0, 0])
        else:
            stratum_sizes = np.array([*self.counts.sum(1), 0])
        key = np.array([self.seed >> 32, self.seed % 2**32], np.uint32)
        return prepare.split(key, stratum_sizes, given=self.fold_keys is not None)


class Numbering:
    """Turns the batches of a pass, in order, into blocks without `v`.

    Each row gets the number of its unit, from which its fold follows: that of its cluster, or of its parcel,
    or its own rank among all hosts' rows, controls first. Chunks change no row's number.
    """

    def __init__(self, census: Census) -> None:
        self._census = census
        host = jax.process_index()
        earlier_controls, earlier_treated = census.by_host[:host].sum((0, 2)).tolist()
        self._next_control = earlier_controls
        self._next_treated = int(census.counts[0].sum()) + earlier_treated
        self._streams = np.random.default_rng([census.seed, host]).spawn(2) if census.parcels else []

    def __call__(self, whole: Batch) -> Iterator[tuple[Batch, Block]]:
        """Return each part of the next batch, with its block."""
        return ((batch, self.block(batch, parcel)) for batch, parcel in self.divided(whole))

    def divided(self, whole: Batch) -> Iterator[tuple[Batch, Int[np.ndarray, " n"] | None]]:
        """Yield the rows to fit and score, with their parcels' numbers if they have any."""
        if not len(whole.x):
            return
        if self._census.parcels:
            yield from self._census.parcels.divide(whole, self._streams)
        else:
            yield whole, None

    def block(
        self,
        batch: Batch,
        parcel: Int[np.ndarray, " n"] | None,
        rows: Int[np.ndarray, " chosen"] | None = None,
    ) -> Block:
        """Return the block of a part that `divided` gave, or of some of its `rows`, in rising order."""
        census = self._census
        all_arms = batch.x
        if rows is not None:
            batch = batch.take(rows, columns=False)
            parcel = None if parcel is None else parcel[rows]
        n = len(batch.x)

        if census.cluster_keys is not None:
            cluster_numbers, _ = census.cluster_units
            unit = cluster_numbers[np.searchsorted(census.cluster_keys, batch.cluster)]
        elif parcel is not None:
            unit = parcel
        else:
            unit = self._number_within_arms(all_arms, rows)
        label = unit
        if census.fold_keys is not None:
            label = np.searchsorted(census.fold_keys, batch.fold).astype(np.int32)

        weight = np.ones(n, np.int8) if census.weight_scale is None else batch.weight / census.weight_scale
        if batch.frequency is not None:
            weight *= batch.frequency > 0  # an empty parcel is padding

        probabilities = batch.stratum_chances
        if probabilities is not None:  # a stratum without probabilities of its own takes the pooled ones
            probabilities = np.where(np.isnan(probabilities), census.chances, probabilities)
        group = None
        if census.groups:  # the subgroup's place among those that occur, or -1
            group = (np.searchsorted([-1, *census.groups], batch.group) - 1).astype(np.int8)
        return Block(
            v=None,
            x=batch.x,
            y=batch.y,
            weight=weight,
            unit=unit,
            label=label,
            propensity=batch.propensity if census.varies else np.zeros(n, np.int8),
            plain_chances=probabilities,
            group=group,
            frequency=batch.frequency,
            follow=batch.follow,
        )

    def _number_within_arms(
        self, x: Int[np.ndarray, " n"], rows: Int[np.ndarray, " chosen"] | None
    ) -> Int[np.ndarray, " chosen"]:
        """Return the numbers of the next rows, whose arms are `x`, or of the chosen ones among them."""
        if rows is None:
            pieces = (x[piece] for piece in blocks(range(len(x)), _CACHED_ROWS))
            return np.concatenate([prepare.row_units(arms, *self._advance(arms)) for arms in pieces])
        first_control, first_treated = self._advance(x)
        # The treated before a chosen row are counted from packed bits, eight rows to a byte: those up to the
        # end of its byte, less those from the row itself on.
        packed = np.packbits(x, bitorder="little")
        treated_through_byte = np.bitwise_count(packed).cumsum(dtype=np.int32)
        byte, bit = rows >> 3, rows & 7
        treated_before = treated_through_byte[byte] - np.bitwise_count(packed[byte] >> bit)
        numbers = np.where(x[rows], first_treated + treated_before, first_control + rows - treated_before)
        return numbers.astype(np.int32)

    def _advance(self, x: Int[np.ndarray, " n"]) -> tuple[int, int]:
        """Return the numbers of the first control and the first treated row among these, and pass them."""
        first_numbers = self._next_control, self._next_treated
        treated = int(np.count_nonzero(x))
        self._next_control += len(x) - treated
        self._next_treated += treated
        return first_numbers


class _HostTallies:
    """The `Tally.state` of every host."""

    def __init__(self, tally: Tally) -> None:
        self.states: list[dict[str, Any]] = hosts.gather(tally.state)

    def by_host(self, name: str) -> list[Any]:
        return [state[name] for state in self.states]

    def total(self, name: str) -> Any:
        return sum(self.by_host(name))

    def extremes(self, name: str) -> tuple[float, float]:
        least, greatest = zip(*self.by_host(name), strict=True)
        return min(least), max(greatest)

    def dropped(self) -> dict[str, Int[np.ndarray, " 3"]]:
        """Return, for each reason, the dropped controls, the dropped treated, and those of neither arm."""
        dropped: dict[str, np.ndarray] = {}
        for pairs in self.by_host("dropped"):
            for (reason, arm), people in pairs:
                dropped.setdefault(reason, np.zeros(3, int))[arm] += people
        return dropped

    def subgroup_sizes(self) -> dict[int, int]:
        """Return the people in each subgroup, in the order of their numbers."""
        sizes: Counter[int] = Counter()
        for pairs in self.by_host("groups"):
            sizes.update(dict(pairs))
        return dict(sorted(sizes.items()))


def take_census(cohort: Cohort, tally: Tally) -> Census:
    """Return the totals of all hosts, once the tally has seen each of this host's batches.

    Raise an `InputError` if the rows cannot answer the question.
    """
    request, columns = cohort.request, cohort.columns
    tallies = _HostTallies(tally)
    by_host = np.stack(tallies.by_host("counts"))
    counts = by_host.sum(0)
    dropped = tallies.dropped()
    require_times(cohort, *tallies.total("non_events"))
    require_rows(cohort, counts, dropped)

    mean_weight = _mean_weight(cohort, tallies, counts.sum())
    if mean_weight is None:
        mass = counts.astype(float)
        effective_counts = counts
    else:
        mass = tallies.total("mass") / mean_weight
        norms = np.hypot.reduce(tallies.by_host("norms"))
        effective_counts = (tallies.total("mass") / np.maximum(norms, _LEAST_NORM)) ** 2

    subgroup_sizes = tallies.subgroup_sizes()
    refuse_many(columns.by, len(subgroup_sizes))
    cluster_keys, cluster_arms = _clusters(cohort, tallies)
    fold_keys = None if columns.folds is None else np.unique(np.concatenate(tallies.by_host("folds")))

    least_propensity, greatest_propensity = tallies.extremes("propensities")
    propensities_differ = least_propensity < greatest_propensity
    assignment = _assignment(cohort, propensities_differ)
    rate = request.propensity if isinstance(request.propensity, float) else None
    if least_propensity == greatest_propensity and assignment == "randomized":
        rate = float(least_propensity)
    standardized = tallies.total("standardized") if propensities_differ or cohort.follow_up else mass

    parcels = None
    rows_by_host = by_host.sum((1, 2))
    if columns.frequency is not None:
        parcels = _plan_parcels(cohort, fold_keys, tallies.total("sizes"), int(counts.sum()))
        rows_by_host = np.array(
            [parcels.rows(state["sizes"], int(state["counts"].sum())) for state in tallies.states]
        )
    if rows_by_host.sum() > MOST_ROWS:
        raise InputError(
            f"{rows_by_host.sum():,} rows are more than the limit of {MOST_ROWS:,}. Analyse a sample."
        )
    return Census(
        by_host=by_host,
        rows_by_host=rows_by_host,
        parcels=parcels,
        seed=request.seed,
        filled=tallies.total("filled").tolist(),
        unknown=tallies.total("unknown"),
        mass=mass,
        effective_counts=effective_counts,
        weight_scale=mean_weight,
        chances=prepare.arm_chances(standardized),
        assignment=assignment,
        rate=rate,
        dropped={reason: int(rows.sum()) for reason, rows in dropped.items()},
        dropped_by_arm={reason: rows[:2].tolist() for reason, rows in dropped.items() if rows[:2].any()},
        cluster_keys=cluster_keys,
        cluster_arms=cluster_arms,
        fold_keys=fold_keys,
        one_armed_strata=int(cohort.allocation.one_armed.sum()) if cohort.allocation else 0,
        groups=subgroup_sizes,
        cells=cohort.cells,
    )


def _mean_weight(cohort: Cohort, tallies: _HostTallies, people: int) -> float | None:
    """Return the mean sampling weight, or None if there are no weights or all are equal."""
    lightest, heaviest = tallies.extremes("weights")
    if not lightest < heaviest:
        return None
    mean = float(tallies.total("mass").sum() / people)
    if not np.isfinite(mean):
        raise InputError(
            f"The weights in {quote(cohort.columns.weights)} overflow. Divide them by a constant."
        )
    return mean


def _clusters(
    cohort: Cohort, tallies: _HostTallies
) -> tuple[UInt64[np.ndarray, " cluster"] | None, Int[np.ndarray, " cluster"] | None]:
    """Return any clusters' keys and arms. Refuse given folds that divide a cluster."""
    if cohort.columns.cluster is None:
        return None, None
    keys, arm_bits, least_fold, greatest_fold = merge_clusters(tallies.by_host("clusters"))
    divided = int((least_fold != greatest_fold).sum())
    if divided:
        raise InputError(
            f"{divided:,} clusters of {quote(cohort.columns.cluster)} have rows in more than one of the "
            "given folds. Keep each cluster in one fold, or give the number of folds."
        )
    return keys, arm_bits.astype(np.int8)


def _assignment(cohort: Cohort, propensities_differ: bool) -> Assignment:
    """Return how the treatment is taken to have been assigned."""
    if cohort.columns.strata:
        return "stratified"
    if cohort.request.estimates_propensity:
        return "estimated"
    # A finite-sample guarantee must allow for people with other propensities, even if the sample has none.
    may_differ = cohort.request.method == "exact" and cohort.columns.propensity is not None
    return "known" if propensities_differ or may_differ else "randomized"


def _plan_parcels(
    cohort: Cohort,
    fold_keys: UInt64[np.ndarray, " fold"] | None,
    sizes: Int[np.ndarray, " frequency"],
    people: int,
) -> Parcels:
    """Return the rule for dividing rows with frequencies. `sizes[k]` rows have the frequency k."""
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
    if cohort.columns.cluster is not None:  # a row goes into its cluster's fold whole
        return Parcels.plan(1, sizes, people)
    folds = cohort.request.folds if fold_keys is None else min(len(fold_keys), MOST_FOLDS)
    return Parcels.plan(PER_FOLD * folds, sizes, people)
