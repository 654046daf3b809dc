"""Score every row in blocks of one shape, and merge the sums in float64."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn import _crossfit as crossfit
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._crossfit import Block, Models, Nuisance, Scored, Split, padded_length
from jaxpn._engine import programs
from jaxpn._engine.training import Fitted, Sample, float_type, pad, spread_rows, take_rows
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.sums import COLUMNS, Sums, no_sums
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import running
from jaxpn.learners._base import Learner, is_traceable

BLOCK_ROWS = 2**17
_ACCELERATOR_BLOCK_ROWS = 2**20
_NARROW, _FEW_FOLDS = 64, 6  # from so many columns, or folds, blocks shrink to keep their memory
_SLAB_BLOCKS = 16  # encoded at once
_INSPECTED_ROWS = 2**15
_INSPECTED_CELLS = 2**22


class Inspected(NamedTuple):
    """This host's part of a bounded sample of scored people, for diagnostics."""

    block: Block
    risks: np.ndarray  # (n, 2), or (n, 3) with a fitted propensity
    rule_shares: np.ndarray  # (n, 2)


class Totals(NamedTuple):
    sums: Sums
    clusters: Clusters | None
    effective_clusters: np.ndarray | None  # in each arm
    clipped: float  # rows, on average over repeats
    risks: np.ndarray | None  # of every row, unless they are streamed
    inspected: Inspected


@dataclass(frozen=True, eq=False)
class Scorer:
    cohort: Cohort
    census: Census
    sample: Sample
    split: Split
    learner: Learner
    folds: int
    repeats: int
    devices: list[Any]

    @property
    def _mesh(self) -> Any:
        return programs.row_mesh(self.devices, self.census.rows)

    @property
    def _size(self) -> int:
        rows = BLOCK_ROWS if self.devices[0].platform == "cpu" else _ACCELERATOR_BLOCK_ROWS
        rows >>= max(self.sample.encoder.width // _NARROW, self.folds // _FEW_FOLDS).bit_length()
        return min(rows * (self._mesh.size if self._mesh else 1), padded_length(self.census.rows))

    @property
    def _is_encoded(self) -> bool:
        """Whether the training sample holds every row, with all that scoring needs of it."""
        whole = self.sample.rows == self.census.rows and jax.process_count() == 1
        return whole and self.cohort.columns.control_risk is None

    def _blocks(self, covariates: bool, fold: Any = None) -> Iterator[tuple[int, Block, np.ndarray | None]]:
        """Each block's number of real rows, the padded block, and the user's own risks for it."""
        size, encoder, dtype = self._size, self.sample.encoder, float_type(self.learner)
        if self._is_encoded:
            rows = self.sample.block if fold is None else self.sample.block._replace(label=np.asarray(fold))
            slabs: Any = [(self.census.rows, rows, None)]
        else:
            slabs = self._slabs(size * _SLAB_BLOCKS, encoder.transform if covariates else None, dtype)
        for n, slab, risks in slabs:
            for start in range(0, n, size):
                block, own = jax.tree.map(lambda a: pad(a[start : start + size], size), (slab, risks))  # noqa: B023
                yield min(size, n - start), block if covariates else block._replace(v=None), own

    def _slabs(self, size: int, encode: Callable[..., np.ndarray] | None, dtype: type) -> Iterator[Any]:
        for piece, block in self.census.numbered(self.cohort.pieces(encode is not None)):
            for start in range(0, len(piece.x), size):
                slab, risks = jax.tree.map(lambda a: a[start : start + size], (block, piece.risks))  # noqa: B023
                v = encode and encode(piece.table.slice(start, start + size), dtype=dtype)
                yield len(slab.x), slab._replace(v=v), risks

    def arm_totals(self) -> np.ndarray:
        """The weight in each (repeat, fold, x, y)."""

        def count() -> np.ndarray:
            totals = np.zeros((self.repeats, self.folds, 2, 2))
            for _, block, _ in self._blocks(covariates=False):
                totals += np.asarray(
                    programs.arm_totals(self.split, block, folds=self.folds, repeats=self.repeats)
                )
            return totals

        return hosts.add(hosts.privately(count))

    def _scoring(
        self, fitted: Fitted, nuisance: Nuisance, method: str
    ) -> Callable[..., tuple[int, Block, Scored]]:
        """A function that scores one of `_blocks`, on any thread."""
        traceable, mesh, models = is_traceable(self.learner), self._mesh, fitted.models
        split = None if self._is_encoded and fitted.fold is not None else self.split
        inside = models if traceable else Models(None, None)
        predicts = inside.outcome is not None or inside.treatment is not None
        static = {"learner": self.learner if predicts else None, "folds": self.folds, "method": method}
        static |= {"mesh": mesh, "keep_scores": self.census.cluster_keys is not None}
        static["uneven"] = self.census.is_uneven
        split, *constants = jax.device_put((split, inside, nuisance), programs.everywhere(mesh))

        def score(n: int, block: Block, given: np.ndarray | None) -> tuple[int, Block, Scored]:
            with running(self.devices[0]):
                risks = Models(None, None)
                if not traceable:
                    risks = Models(*(crossfit.precomputed(self.learner, own, block.v) for own in models))
                if models.outcome is None:
                    given = np.broadcast_to(nuisance.arm_risks, (len(block.x), 2)) if given is None else given
                    risks = risks._replace(outcome=crossfit.given_risks(given, self.repeats))
                rows = programs.shard(block if predicts else block._replace(v=None), mesh)
                return n, block, jax.device_get(programs.score(split, rows, *constants, risks, **static))

        return score

    def _scored(self, fitted: Fitted, nuisance: Nuisance, method: str) -> Iterator[tuple[int, Block, Scored]]:
        """In order. Two blocks are scored at once, while this thread reads the next and merges the last."""
        score, pending = self._scoring(fitted, nuisance, method), deque[Future[Any]]()
        # Two sharded programs at once could wait on each other, and a user's model may not be thread-safe.
        with ThreadPoolExecutor(2 if self._mesh is None and is_traceable(self.learner) else 1) as pool:
            for block in self._blocks(True, fitted.fold):
                pending.append(pool.submit(score, *block))
                if len(pending) > 3:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def score_first_block(self, fitted: Fitted, nuisance: Nuisance, method: str) -> None:
        self._scoring(fitted, nuisance, method)(*next(self._blocks(True, fitted.fold)))

    def run(self, fitted: Fitted, nuisance: Nuisance, method: str, advance: Callable[[int], None]) -> Totals:
        census, folds = self.census, self.folds if method == "wald" else 1
        width = self.sample.encoder.width
        most = min(_INSPECTED_ROWS, max(_INSPECTED_CELLS // max(width, 1), 2**12))
        chosen = spread_rows(census.n, most, self.cohort.request.seed)
        clusters = None if census.cluster_keys is None else len(census.cluster_keys)
        merged = _Merger(no_sums(self.repeats, folds, census.is_uneven), clusters)
        kinds = 2 + (fitted.models.treatment is not None)
        in_memory = not self.cohort.source.streamed
        all_risks = np.empty((kinds, census.rows_by_host[jax.process_index()])) if in_memory else None
        empty = jax.tree.map(lambda a: a[:0], self.sample.block._replace(frequency=None))
        inspected = [Inspected(empty, np.empty((0, kinds)), np.empty((0, 2)))]

        def score_all() -> None:
            start, first = 0, int(census.by_host[: jax.process_index()].sum())
            for n, block, scored in self._scored(fitted, nuisance, method):
                merged.add(n, block, scored)
                if all_risks is not None:
                    all_risks[:, start : start + n] = scored.risks[:, :n]
                last = first + head_count(n, block.frequency)
                rows = rows_of(chosen[slice(*chosen.searchsorted([first, last]))] - first, block.frequency)
                by_row = (values.take(rows, 1).T for values in (scored.risks, scored.rule_shares))
                inspected.append(Inspected(take_rows(block._replace(frequency=None), rows), *by_row))
                start, first = start + n, last
                advance(n)

        hosts.privately(score_all)
        sums, clipped = hosts.add((merged.sums, merged.clipped))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *inspected)
        if all_risks is not None and census.parcels:
            copies = census.parcels.copies(next(self.cohort.pieces()).frequency)
            all_risks = np.add.reduceat(all_risks, copies.cumsum() - copies, axis=1) / copies
        return Totals(
            sums,
            *merged.clusters(),
            float(clipped.mean()),
            None if all_risks is None else all_risks.T,
            joined,
        )


class _Merger:
    """Running sums over blocks; with clusters, also each cluster's total of every score."""

    def __init__(self, nothing: Sums, clusters: int | None) -> None:
        self.sums, (repeats, folds) = nothing, nothing.size.shape
        self.clipped = np.zeros(repeats)
        self._folds = folds
        self._totals = None if clusters is None else np.zeros((repeats, COLUMNS, clusters))
        self._mass = np.zeros((2, clusters or 0))
        self._membership = np.zeros((repeats, folds, clusters or 0), bool)

    def add(self, n: int, block: Block, scored: Scored) -> None:
        self.sums = jax.tree.map(np.add, self.sums, scored.sums)
        self.clipped += scored.clipped
        if self._totals is None:
            return
        units = np.asarray(block.unit[:n])
        np.add.at(self._mass, (block.x[:n], units), block.mass[:n])
        for repeat, totals in enumerate(self._totals):
            for column, total in enumerate(totals):
                np.add.at(total, units, scored.scores[repeat, column, :n])
            self._membership[repeat, scored.folds[repeat, :n] % self._folds, units] = True

    def clusters(self) -> tuple[Clusters | None, np.ndarray | None]:
        if self._totals is None:
            return None, None
        totals, membership, mass = hosts.add((self._totals, self._membership, self._mass))
        shares = mass / mass.sum(1, keepdims=True)
        # A large cluster pulls its arm's mean toward itself, which hides part of its residual.
        usual = 1 - 1 / np.count_nonzero(mass, axis=1, keepdims=True)
        totals = totals * np.sqrt((usual / np.maximum(1 - shares, 0.05)).max(0))
        grams = [
            [own[:, inside] @ own[:, inside].T for inside in folds]
            for own, folds in zip(totals, membership, strict=True)
        ]
        effective, overall = 1 / (shares**2).sum(1), 1 / (shares.mean(0) ** 2).sum()
        welch = (1 / effective).sum() ** 2 / (effective**-2 / np.maximum(effective - 1, 1e-6)).sum()
        df = np.array(max(min(welch, overall - 1, mass.shape[1] - 2), 1.0), np.float64)
        arm_df = np.array(np.clip(effective.min() - 1, 1, df))
        return Clusters(np.array(grams), membership.sum(2, np.float64), df, arm_df), effective
