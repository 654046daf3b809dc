"""A pass without covariates: how many rows there are of each kind, and the design that follows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpn._coding.values import tally
from jaxpn._cohort.cohort import ONE_ARMED, Cohort, Piece
from jaxpn._cohort.parcels import PER_FOLD, Parcels
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._cohort.subgroups import refuse_many
from jaxpn._crossfit import Block, Split, standardizing_weights
from jaxpn._errors import InputError
from jaxpn._inference.scores import MEASURES, Assignment, Estimand
from jaxpn._runtime import hosts
from jaxpn._table.spelling import flag, listing, quote

MOST_ROWS = 2**31 - 2**21  # rows are numbered in int32


class Unanswerable(InputError):
    """These rows are too few for the question. A subgroup in this state is left out, with a warning."""


@dataclass(frozen=True, eq=False)
class Census:
    """Totals over every host. They count people, of whom a row holds one unless it has a frequency."""

    by_host: np.ndarray  # (host, x, y)
    rows_by_host: np.ndarray  # to fit and score
    parcels: Parcels | None  # with frequencies
    seed: int
    filled: list[int]  # (control, treated) whose missing outcome counts as no event
    mass: np.ndarray  # (x, y) weight, 1 a row on average
    effective_counts: np.ndarray  # (x, y) rows; with weights, Kish's equivalent
    weight_scale: float | None  # None unless the weights differ
    arm_risks: np.ndarray  # (control, treated), standardized if the propensity varies
    assignment: Assignment
    rate: float | None  # the stated chance of treatment, if it is one number
    dropped: dict[str, int]
    dropped_by_arm: dict[str, list[int]]  # (control, treated), for the reasons that leave the arm known
    cluster_keys: np.ndarray | None
    cluster_arms: Any  # 1: only controls, 2: only treated, 3: both
    fold_keys: np.ndarray | None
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
        """Whether the arms are two binomial samples."""
        return not self.is_uneven and self.cluster_keys is None

    @property
    def varies(self) -> bool:
        """Whether each row carries its own chance of treatment."""
        return self.assignment in ("known", "stratified")

    def stated_propensity(self, block: Block) -> np.ndarray:
        return block.propensity if self.varies else np.full(len(block.x), self.rate or self.share)

    @cached_property
    def _cluster_units(self) -> np.ndarray:
        return np.argsort(np.argsort(self.cluster_arms, kind="stable")).astype(np.int32)

    def split(self, seed: int) -> Split:
        sizes: Any = [self.in_parcels, 0, 0] if self.in_parcels else [*self.counts.sum(1), 0]
        if self.cluster_arms is not None:
            sizes = np.bincount(self.cluster_arms, None, 4)[1:]
        words = np.array([seed >> 32, seed % 2**32], np.uint32)
        return Split(words, np.cumsum([0, *sizes]).astype(np.int32), np.bool_(self.fold_keys is not None))

    def numbered(self, pieces: Iterator[Piece]) -> Iterator[tuple[Piece, Block]]:
        """Each piece with its rows as a block without `v`. A row's number does not depend on the chunking."""
        controls, treated = self.by_host[: jax.process_index()].sum((0, 2)).tolist()
        treated += int(self.counts[0].sum())
        divided: Any = ((piece, None) for piece in pieces if len(piece.x))
        if self.parcels:
            divided = self.parcels.divide(pieces, [self.seed, jax.process_index()])
        for piece, unit in divided:
            n = len(piece.x)
            if self.cluster_keys is not None:
                unit = self._cluster_units[np.searchsorted(self.cluster_keys, piece.cluster)]
            elif unit is None:
                so_far = np.cumsum(piece.x, dtype=np.int32)
                unit = np.arange(controls, controls + n, dtype=np.int32) - so_far
                unit += piece.x * (so_far + (treated - 1) - unit)  # quicker than a branch on random arms
                controls, treated = controls + n - int(so_far[-1]), treated + int(so_far[-1])
            label = (
                unit
                if self.fold_keys is None
                else np.searchsorted(self.fold_keys, piece.fold).astype(np.int32)
            )
            weight = np.ones(n, np.int8) if self.weight_scale is None else piece.weight / self.weight_scale
            if piece.frequency is not None:
                weight *= piece.frequency > 0  # an empty parcel is padding
            known = piece.propensity if self.varies else np.zeros(n, np.int8)
            block = Block(None, piece.x, piece.y, weight, unit, label, known, frequency=piece.frequency)
            if (own := piece.stratum_risks) is not None:
                block = block._replace(plain_risks=np.where(np.isnan(own), self.arm_risks, own))
            if self.groups:
                places = np.searchsorted([-1, *self.groups], piece.group) - 1
                block = block._replace(group=places.astype(np.int8))
            yield piece, block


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
    _require_rows(cohort, by_host.sum(0), {reason: int(rows.sum()) for reason, rows in dropped.items()})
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
        arm_risks=standardized[:, 1] / standardized.sum(1),
        assignment=assignment,
        rate=float(least) if least == most and assignment == "randomized" else stated,
        dropped={reason: int(rows.sum()) for reason, rows in dropped.items()},
        dropped_by_arm={reason: rows[:2].tolist() for reason, rows in dropped.items() if rows[:2].any()},
        cluster_keys=None if clusters is None else clusters[0],
        cluster_arms=None if clusters is None else clusters[1].astype(np.int8),
        fold_keys=fold_keys,
        groups=dict(sorted(groups.items())),
    )


def _plan_parcels(cohort: Cohort, fold_keys: np.ndarray | None, sizes: np.ndarray, people: int) -> Parcels:
    if not cohort.columns.covariates and cohort.columns.control_risk is None:
        return Parcels(1)  # nothing is split
    folds = cohort.request.folds if fold_keys is None else min(len(fold_keys), MOST_FOLDS)
    return Parcels.plan(PER_FOLD * folds if cohort.columns.cluster is None else 1, sizes, people)


def _tally(cohort: Cohort) -> dict[str, Any]:
    counts, mass, standardized = np.zeros((2, 2), np.int64), np.zeros((2, 2)), np.zeros((2, 2))
    norms = np.zeros((2, 2))  # of the weights, whose squares might overflow
    spans = {"weights": [np.inf, -np.inf], "propensities": [np.inf, -np.inf]}
    clusters, folds = [np.empty((4, 0), np.uint64)], np.empty(0, np.uint64)
    dropped: Counter[tuple[str, int]] = Counter()
    groups: Counter[int] = Counter()
    filled, sizes = (
        np.zeros(2, np.int64),
        np.zeros(PER_FOLD * MOST_FOLDS + 1 if cohort.columns.frequency else 0, np.int64),
    )
    for piece in cohort.pieces(covariates=False):
        x, y = piece.x, piece.y
        dropped += piece.dropped
        groups.update(piece.groups)
        refuse_many(cohort.columns.by, len(groups))
        if len(x) == 0:
            continue
        people = 1 if piece.frequency is None else piece.frequency
        if piece.frequency is None:
            treated, events, both = (np.count_nonzero(bits) for bits in (x, y, x & y))
            counts += [[len(x) - treated - events + both, events - both], [treated - both, both]]
        else:
            counts += tally(2 * x + y, 4, piece.frequency).reshape(2, 2)
            sizes += tally(np.minimum(piece.frequency, len(sizes) - 1), len(sizes))
        if piece.is_filled is not None:
            filled += tally(x, 2, piece.is_filled * people)
        for name, values in (("weights", piece.weight), ("propensities", piece.propensity)):
            if values is not None:
                spans[name] = [min(spans[name][0], values.min()), max(spans[name][1], values.max())]
        if piece.weight is not None:
            mass += np.bincount(2 * x + y, piece.weight * people, 4).reshape(2, 2)
            heaviest = piece.weight.max()
            squares = np.bincount(2 * x + y, (piece.weight / heaviest) ** 2 * people, 4).reshape(2, 2)
            norms = np.hypot(norms, heaviest * np.sqrt(squares))
        if piece.propensity is not None:
            tilt = sum(
                standardizing_weights(x, piece.propensity, Estimand.of(cohort.request.measure, "known"))
            )
            tilt = tilt if piece.weight is None else tilt * piece.weight
            standardized += np.bincount(2 * x + y, tilt * people, 4).reshape(2, 2)
        if piece.fold is not None:
            folds = np.union1d(folds, piece.fold)
        if piece.cluster is not None:
            fold = np.zeros_like(piece.cluster) if piece.fold is None else piece.fold
            clusters.append(
                _merge_clusters([np.stack([piece.cluster, (1 + x).astype(np.uint64), fold, fold])])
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


def _require_rows(cohort: Cohort, counts: np.ndarray, dropped: dict[str, int]) -> None:
    arms, events = (cohort.arm.zero, cohort.arm.one), (cohort.event.zero, cohort.event.one)
    left_out = (
        f" Rows left out: {listing(f'{rows:,} ({reason})' for reason, rows in dropped.items())}."
        * bool(dropped)
    )
    if ONE_ARMED in dropped and not counts.any():
        raise Unanswerable(
            f"No stratum of {listing(map(quote, cohort.columns.strata))} holds both arms, so nothing can be "
            f"compared. Name coarser strata; or, if whole groups were randomized, use {flag('cluster')}."
        )
    if not counts.any() and {"missing treatment", "missing outcome"} <= set(dropped):
        raise Unanswerable(
            f"No row has both an arm ({quote(cohort.arm.name)}) and an outcome ({quote(cohort.event.name)})."
            f"{left_out} If they stand on separate rows for each person, join them into one."
        )
    for x, role in enumerate(("control", "treated")):
        if counts[x].sum() == 0:
            raise Unanswerable(
                f"The {role} arm is empty: no row with a known outcome has {arms[x]}.{left_out} A comparison "
                f"needs both arms. Check {flag('treated')}, {flag('control')} and the data."
            )
    measure = cohort.request.measure
    x, y = MEASURES[measure]
    if measure != "pns" and counts[x, y] == 0:
        who = "exposed cases" if measure == "pn" else "such people"
        blanks = ' If a blank outcome means no event, use missing="no-event".' * (
            not y and "missing outcome" in dropped
        )
        raise Unanswerable(
            f"There are no {who}: no row has {arms[x]} and {events[y]}, and {measure} is a share of those. "
            f"{cohort.event.observed.extent()}{left_out}{blanks} Check {flag('treated')} and "
            f"{flag('event')}, or choose another measure."
        )


def count_folds(cohort: Cohort, census: Census, needed: bool) -> int:
    """The number of folds, once it is certain that the rows can be split that way."""
    folds = cohort.request.folds if census.fold_keys is None else len(census.fold_keys)
    if census.fold_keys is not None and not 2 <= folds <= MOST_FOLDS:
        raise Unanswerable(f"The given folds have {folds:,} distinct labels. Give from 2 to {MOST_FOLDS:,}.")
    if census.cluster_arms is not None:
        name, clusters = quote(cohort.columns.cluster), len(census.cluster_arms)
        if needed and clusters < folds:
            raise Unanswerable(
                f"{name} has {clusters} clusters, fewer than the {folds} folds, and a cluster stays whole "
                f"within a fold. Lower {flag('folds')}, or name a finer cluster."
            )
        for bit, arm in ((1, cohort.arm.zero), (2, cohort.arm.one)):
            if np.count_nonzero(census.cluster_arms & bit) < 2:
                raise Unanswerable(
                    f"All rows with {arm} lie in one cluster of {name}, so the variation between clusters "
                    "cannot be measured. Each arm needs at least two; name a finer cluster."
                )
    smaller = int(census.counts.sum(1).min())
    if needed and census.fold_keys is None and folds > smaller:
        raise Unanswerable(
            f"folds={folds} is too many: the smaller arm has {smaller} rows, and every fold needs one of "
            f"them. Lower {flag('folds')}, or leave out the covariates."
        )
    return folds
