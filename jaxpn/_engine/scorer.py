"""Score one cohort's rows as they pass, and merge the sums."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxpn._checks.inspected import Inspected, Inspector
from jaxpn._cohort.census import Numbering
from jaxpn._cohort.cohort import Batch
from jaxpn._cohort.sample import float_type, pad
from jaxpn._engine import programs
from jaxpn._engine.flow import Packer, Submit
from jaxpn._engine.runner import Fitted, Runner
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import running
from jaxpn._steps import merge
from jaxpn._steps.records import Block, Scored
from jaxpn.learners._base import is_traceable
from jaxpn.learners._padding import padded_with_copies

_SLAB_BLOCKS = 16  # encoded at once


class Scorer:
    def __init__(
        self, runner: Runner, fitted: Fitted, submit: Submit, advance: Callable[[int], None]
    ) -> None:
        self._runner, self._submit, self._advance = runner, submit, advance
        cohort, census, sample, plan = runner.cohort, runner.census, runner.sample, runner.plan
        self._score = runner.scoring(programs.score, fitted)
        self._inspector = Inspector(cohort, census, sample, 2 + plan.estimated + bool(plan.cells.filling))
        self._merged = merge.nothing(plan, runner.pieces, runner.clusters)
        self._numbering, self._packer = Numbering(census), Packer(runner.block_rows)
        self._left = int(census.rows_by_host[jax.process_index()])
        self._keeps_risks = not cohort.source.streamed
        self._picks = cohort.source.streamed and not runner.is_encoded  # the others are too few to repay it
        self._on_device = self._picks and sample.encoder.width > 0 and is_traceable(plan.learner)
        self._recipe = sample.encoder.recipe() if self._on_device else None
        self.needs_rows = not runner.is_encoded
        if runner.is_encoded:
            block = (
                sample.block if fitted.fold is None else sample.block._replace(label=np.asarray(fitted.fold))
            )
            self._start(self._packer.add((block, None), len(block.x)))

    def add(self, whole: Batch) -> None:
        encoder, size = self._runner.sample.encoder, self._runner.block_rows * _SLAB_BLOCKS
        for batch, block in self._numbering(whole):
            for start in range(0, len(batch.x), size):
                slab, risks = jax.tree.map(lambda a: a[start : start + size], (block, batch.risks))  # noqa: B023
                table, dtype = batch.table.slice(start, start + size), float_type(self._runner.plan.learner)
                v = encoder.raw(table) if self._on_device else encoder.transform(table, dtype=dtype)
                self._start(self._packer.add((slab._replace(v=v), risks), len(slab.x)))

    def flush(self) -> None:
        self._start(self._packer.flush())

    def scored(self) -> tuple[merge.Merged, Inspected, Any]:
        """Every host's merged sums; this host's sample for the checks; and its risks, unless streamed."""
        merged, inspected = hosts.add(self._merged), self._inspector.inspected()
        hosts.privately(lambda: self._require_risks(merged, inspected.risks))
        if bookkeeper := self._runner.bookkeeper:
            bookkeeper.close(merged)
        return merged, inspected, self._inspector.risks()

    def _start(self, blocks: Iterable[tuple[Block, Any]]) -> None:
        for block, given in blocks:
            if n := min(self._left, self._runner.block_rows):
                self._left, chosen = self._left - n, self._inspector.choose(n, block.frequency)
                self._submit(partial(self._work, block, given, chosen), partial(self._take, n, block, chosen))

    def _work(self, block: Block, given: Any, chosen: np.ndarray) -> tuple[Scored, list[np.ndarray]]:
        """The sums, and the chosen rows' covariates, risks and rules. Streamed rows stay on the device."""
        with running(self._runner.device):
            if self._on_device:
                block = block._replace(
                    v=programs.encode(programs.shard(block.v, self._runner.mesh), self._recipe)
                )
            covariates = padded_with_copies(self._runner.plan.learner, block.v, block.weight > 0)
            scored = self._score(block._replace(v=covariates), given)
            if self._picks:
                places, v = (
                    pad(chosen, max(1 << len(chosen).bit_length(), 512)),
                    block.v if self._on_device else None,
                )
                seen = programs.pick(v, scored.risks, scored.rule_shares, places)
                scored, seen = programs.fetched((scored._replace(risks=None, rule_shares=None), seen))
                v, *others = jax.tree.map(lambda own: own[: len(chosen)].copy(), seen)
            else:
                scored, v = programs.fetched(scored), None
                others = [own.take(chosen, 1).T for own in (scored.risks, scored.rule_shares)]
            if bookkeeper := self._runner.bookkeeper:
                scored = scored._replace(rows=bookkeeper.prepared(block, scored.rows))
        return scored, [block.v.take(chosen, 0) if v is None else v, *others]

    def _take(
        self, n: int, block: Block, chosen: np.ndarray, worked: tuple[Scored, list[np.ndarray]]
    ) -> None:
        scored, seen = worked
        self._merged = merge.merge(self._merged, block, scored)
        self._inspector.add(block, chosen, *seen)
        if bookkeeper := self._runner.bookkeeper:
            bookkeeper.add(*scored.rows)
        if self._keeps_risks:
            self._inspector.keep(scored.risks[:, :n])
        self._advance(n)

    def _require_risks(self, merged: merge.Merged, risks: np.ndarray) -> None:
        if not (np.isfinite(merged.sums.gram).all() and ((risks >= -1e-6) & (risks <= 1 + 1e-6)).all()):
            raise InputError(
                f"The scores are not finite, or the learner {self._runner.plan.learner!r} gave risks that "
                "are not between 0 and 1. Check its output and its learning rate, and that no weight or "
                "propensity is extreme."
            )
