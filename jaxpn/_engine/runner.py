"""The steps composed over blocks of one shape, devices and hosts."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._checks.inspected import Inspected, Inspector
from jaxpn._cohort import requirements
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.sample import Sample, float_type, pad
from jaxpn._engine import programs
from jaxpn._errors import InputError
from jaxpn._inference.bounds import Clusters, Estimate
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import running
from jaxpn._steps import fit, merge, prepare, score
from jaxpn._steps.records import Block, Models, Plan, Scored
from jaxpn.learners._base import Learner, is_shardable, is_traceable
from jaxpn.learners._choice import with_columns
from jaxpn.learners._screened import unseen_bias

BLOCK_ROWS = 2**17
_ACCELERATOR_BLOCK_ROWS = 2**20
_NARROW, _FEW_FOLDS = 64, 6  # from so many columns, or folds, blocks shrink to keep their memory
_SLAB_BLOCKS = 16  # encoded at once
_NO_MODELS = Models(None, None)


class Fitted(NamedTuple):
    models: Models
    fold: Any = None  # of each training row, if there is one split and one device


class Runner:
    """One cohort's run. Making it is the step `prepare`."""

    def __init__(
        self, cohort: Cohort, census: Census, sample: Sample, learner: Learner, devices: list[Any]
    ) -> None:
        request, encoder = cohort.request, sample.encoder
        if request.estimates_propensity:
            requirements.require_confounders(cohort, encoder)
            census = census if encoder.width else replace(census, assignment="randomized")
        self.cohort, self.census, self.sample, self._devices = cohort, census, sample, devices
        self.pieces = request.measure.pieces(
            census.assignment != "randomized", census.assignment in ("stratified", "estimated")
        )
        folds, repeats = request.folds, request.repeats or prepare.default_repeats(census.n, request.method)
        if census.fold_keys is not None:
            folds, repeats = len(census.fold_keys), 1
        design = request.predictions is not None, request.estimates_propensity, census.is_uneven
        asked = Plan(None, request.method, folds, repeats, self.pieces.cells, *design)
        learner = with_columns(learner, encoder.features, encoder.columns, cohort.columns.covariates)
        self.plan = plan = prepare.plan(learner, sample.people, encoder.width, asked)
        requirements.require_split(cohort, census, plan.folds, plan.splits)

        self._mesh, self._dtype = programs.row_mesh(devices, census.rows), float_type(learner)
        rows = BLOCK_ROWS if devices[0].platform == "cpu" else _ACCELERATOR_BLOCK_ROWS
        rows >>= max(encoder.width // _NARROW, plan.folds // _FEW_FOLDS).bit_length()
        self._size = min(rows * (self._mesh.size if self._mesh else 1), prepare.padded_length(census.rows))
        # Whether the training sample holds every row, with all that scoring needs of it.
        self._is_encoded = sample.rows == census.rows and jax.process_count() == 1 and not plan.given
        self._predicts = plan.learner is not None and is_traceable(plan.learner)
        self._clusters = None if census.cluster_keys is None else len(census.cluster_keys)

        self.arms = None  # the weight in each (repeat, fold, arm, cell)
        if plan.splits and (plan.method == "wald" or request.folds_given):
            self.arms = hosts.add(hosts.privately(self._arm_totals))
            requirements.require_arms_in_folds(cohort, self.arms, plan.method)
        totals = census.counts.sum(1), census.mass.sum(1), census.chances
        self.nuisance = prepare.nuisance(plan, self.pieces, *totals, census.rate, census.varies, self.arms)

    def compile_ahead(self) -> None:
        """On shapes alone. The small programs come first, to compile while the others are traced."""
        if len(self._devices) * jax.process_count() > 1:
            return
        sums, one = merge.nothing(self.plan, self.pieces, None).sums, np.ones(())
        clusters = None if self._clusters is None else Clusters(sums.gram, sums.size, one, one)
        found = self._concluded(programs.conclude.ahead, sums, clusters, 0.0)
        programs.infer.ahead(found.bounds, self.cohort.request.level, 0.5)
        if not self._predicts:
            return
        fitted = self._fitted(programs.fit.ahead, None)
        block = jax.tree.map(lambda a: np.broadcast_to(a[:1], (self._size, *a.shape[1:])), self.sample.block)
        self._scoring(programs.score.ahead, fitted)(block, np.broadcast_to(0.0, (self._size, 2)))

    def fit(self) -> Fitted:
        """It returns while the device is still at work."""
        learner, several = self.plan.learner, jax.process_count() > 1
        if learner is None:
            return Fitted(_NO_MODELS)
        if several and not is_shardable(learner):
            raise InputError(
                f"The learner {learner!r} cannot train across processes, because it needs the rows in one "
                "place. Use learners from jaxpn.learners, or pass its risks as predictions=."
            )
        if not is_traceable(learner):
            return Fitted(*fit.fit(self.census.split, self.sample.block, **self.plan.static(*fit.STATIC)))
        rows = len(self.sample.block.x)
        mesh = programs.row_mesh(self._devices, rows, across_hosts=several) if is_shardable(learner) else None
        fitted = self._fitted(programs.fit, mesh)
        return fitted if mesh is None else Fitted(programs.to_host(fitted.models))

    def score(self, fitted: Fitted, advance: Callable[[int], None]) -> tuple[merge.Merged, Inspected, Any]:
        """Every host's merged sums; this host's sample for the checks; and its risks, unless streamed."""
        inspector = Inspector(self.cohort, self.census, self.sample, 2 + self.plan.estimated)

        def score_all() -> merge.Merged:
            merged = merge.nothing(self.plan, self.pieces, self._clusters)
            for n, block, scored in self._scored(fitted):
                merged = merge.merge(merged, block, scored)
                inspector.add(n, block, scored)
                advance(n)
            return merged

        merged, inspected = hosts.add(hosts.privately(score_all)), inspector.inspected()
        hosts.privately(lambda: self._require_risks(merged, inspected.risks))
        return merged, inspected, inspector.risks()

    def conclude(self, fitted: Fitted, sums: Any, clusters: Any) -> Estimate:
        bias = float(unseen_bias(jax.device_get(fitted.models.treatment)))
        found = programs.fetched(self._concluded(programs.conclude, sums, clusters, bias))
        if not np.isfinite([found.bounds.raw, found.bounds.se]).all():
            raise requirements.Unanswerable(
                "The weights leave no exposed case to speak of. Check them, and the propensity."
            )
        return found

    def _fitted(self, program: Callable[..., Any], mesh: Any) -> Fitted:
        block = programs.shard(self.sample.block, mesh)
        return Fitted(*program(self.census.split, block, mesh=mesh, **self.plan.static(*fit.STATIC)))

    def _concluded(self, program: Callable[..., Any], sums: Any, clusters: Any, bias: float) -> Estimate:
        arms = self.arms if self.plan.method == "wald" else None
        arrays = sums, arms, self.pieces, self.census.is_simple, clusters, bias
        return program(*arrays, method=self.cohort.request.method, fitted=self.plan.adjusted)

    def _scoring(self, program: Callable[..., Any], fitted: Fitted) -> Callable[[Block, Any], Any]:
        """A function that scores one of `_blocks`, on any thread."""
        split = None if self._is_encoded and fitted.fold is not None else self.census.split
        models, learner = (fitted.models, self.plan.learner) if self._predicts else (_NO_MODELS, None)
        static = self.plan.static(*score.STATIC) | {
            "learner": learner,
            "clustered": self._clusters is not None,
        }
        constants: Any = split, models, self.nuisance
        if self._mesh is not None:
            constants = programs.everywhere(constants, self._mesh)

        def of_block(block: Block, given: Any) -> Scored:
            with running(self._devices[0]):
                computed = score.outside(self.plan, fitted.models, block.v, given)
                rows = programs.shard(block if self._predicts else block._replace(v=None), self._mesh)
                return program(
                    constants[0], rows, constants[1], computed, constants[2], mesh=self._mesh, **static
                )

        return of_block

    def _scored(self, fitted: Fitted) -> Iterator[tuple[int, Block, Scored]]:
        """In order. Two blocks are scored at once, while this thread reads the next and merges the last."""
        of_block, pending = self._scoring(programs.score, fitted), deque[Future[Any]]()

        def work(n: int, block: Block, given: Any) -> tuple[int, Block, Scored]:
            return n, block, programs.fetched(of_block(block, given))

        if self.census.rows <= self._size and self._is_encoded:  # one block does not repay a thread
            yield work(*next(self._blocks(True, fitted.fold)))
            return
        # Two sharded programs at once could wait on each other, and a user's model may not be thread-safe.
        with ThreadPoolExecutor(2 if self._mesh is None and is_traceable(self.plan.learner) else 1) as pool:
            for block in self._blocks(True, fitted.fold):
                pending.append(pool.submit(work, *block))
                if len(pending) > 3:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _blocks(self, covariates: bool, fold: Any = None) -> Iterator[tuple[int, Block, np.ndarray | None]]:
        """Each block's number of real rows, the padded block, and the user's own risks for it."""
        size, slabs = self._size, self._slabs(self._size * _SLAB_BLOCKS, covariates)
        if self._is_encoded:
            rows = self.sample.block if fold is None else self.sample.block._replace(label=np.asarray(fold))
            slabs = iter([(self.census.rows, rows, None)])
        for n, slab, risks in slabs:
            for start in range(0, n, size):
                block, own = jax.tree.map(lambda a: pad(a[start : start + size], size), (slab, risks))  # noqa: B023
                yield min(size, n - start), block if covariates else block._replace(v=None), own

    def _slabs(self, size: int, covariates: bool) -> Iterator[Any]:
        for batch, block in self.census.numbered(self.cohort.batches(covariates)):
            for start in range(0, len(batch.x), size):
                slab, risks = jax.tree.map(lambda a: a[start : start + size], (block, batch.risks))  # noqa: B023
                table = batch.table.slice(start, start + size)
                v = self.sample.encoder.transform(table, dtype=self._dtype) if covariates else None
                yield len(slab.x), slab._replace(v=v), risks

    def _arm_totals(self) -> np.ndarray:
        static = self.plan.static("folds", "repeats", "cells")
        each = (
            programs.arm_totals(self.census.split, block, **static) for _, block, _ in self._blocks(False)
        )
        return sum(map(np.asarray, each), np.zeros((self.plan.repeats, self.plan.folds, 2, self.plan.cells)))

    def _require_risks(self, merged: merge.Merged, risks: np.ndarray) -> None:
        if not (np.isfinite(merged.sums.gram).all() and ((risks >= 0) & (risks <= 1 + 1e-6)).all()):
            raise InputError(
                f"The scores are not finite, or the learner {self.plan.learner!r} gave risks that are not "
                "between 0 and 1. Check its output and its learning rate, and that no weight or propensity "
                "is extreme."
            )
