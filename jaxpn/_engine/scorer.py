"""Score one cohort's rows as they pass, merge the sums, and keep some rows for the checks to inspect."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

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

_BLOCKS_PER_SLAB = 16  # so many blocks are encoded at once, which limits the memory that a long batch takes
_FEWEST_PICKED = 512  # the rows to pick are padded to a power of 2 from here up, so that few shapes compile
_RISK_TOLERANCE = 1e-6  # rounding in float32 may take a risk this far beyond 0 or 1


class _ChosenRows(NamedTuple):
    """What the checks need of the rows that are chosen for inspection."""

    v: Float[Any, "chosen column"]
    risks: Float[np.ndarray, "chosen kind"]
    rule_shares: Float[np.ndarray, "chosen side"]


class Scorer:
    """The accumulator of one cohort's score sums.

    `add` sees every batch once, `flush` ends the pass, and `scored` returns the sums. If the training sample
    already holds every row, `needs_rows` is false and that sample is scored instead. Each block goes to
    `submit`, and `advance` is told its number of rows once it is done.
    """

    def __init__(
        self, runner: Runner, fitted: Fitted, submit: Submit, advance: Callable[[int], None]
    ) -> None:
        cohort, census, sample, plan = runner.cohort, runner.census, runner.sample, runner.plan
        self._runner = runner
        self._submit = submit
        self._advance = advance
        self._score = runner.scoring(programs.score, fitted)
        # `Scored.risks` has both arms' risks, any fitted propensity, and any weight for being observed.
        kinds_of_risk = 2 + plan.estimated + bool(plan.cells.filling)
        self._inspector = Inspector(cohort, census, sample, kinds_of_risk)
        self._merged = merge.nothing(plan, runner.pieces, runner.clusters)
        self._numbering = Numbering(census)
        self._packer = Packer(runner.block_rows)
        self._rows_left = int(census.rows_by_host[jax.process_index()])
        self._keeps_risks = not cohort.source.streamed
        # Rows that all fit in the training sample are too few to repay picking on the device.
        self._picks_on_device = cohort.source.streamed and not runner.is_encoded
        self._encodes_on_device = (
            self._picks_on_device and sample.encoder.width > 0 and is_traceable(plan.learner)
        )
        self._recipe = sample.encoder.recipe() if self._encodes_on_device else None
        self.needs_rows = not runner.is_encoded
        if runner.is_encoded:
            block = sample.block
            if fitted.fold is not None:
                block = block._replace(label=np.asarray(fitted.fold))
            self._submit_blocks(self._packer.add((block, None), len(block.x)))

    def add(self, batch: Batch) -> None:
        """Encode a batch, and submit every block that it fills."""
        encoder = self._runner.sample.encoder
        dtype = float_type(self._runner.plan.learner)
        slab_rows = self._runner.block_rows * _BLOCKS_PER_SLAB
        for part, block in self._numbering(batch):
            for start in range(0, len(part.x), slab_rows):
                stop = start + slab_rows
                slab, given = jax.tree.map(itemgetter(slice(start, stop)), (block, part.risks))
                table = part.table.slice(start, stop)
                v = encoder.raw(table) if self._encodes_on_device else encoder.transform(table, dtype=dtype)
                self._submit_blocks(self._packer.add((slab._replace(v=v), given), len(slab.x)))

    def flush(self) -> None:
        """Submit the last block, which may not be full."""
        self._submit_blocks(self._packer.flush())

    def scored(self) -> tuple[merge.Merged, Inspected, Any]:
        """Return the sums over all hosts, this host's inspected rows, and its rows' risks unless streamed."""
        merged = hosts.add(self._merged)
        inspected = self._inspector.inspected()
        hosts.privately(lambda: self._require_valid_scores(merged, inspected.risks))
        if self._runner.bookkeeper:
            self._runner.bookkeeper.close(merged)
        return merged, inspected, self._inspector.risks()

    def _submit_blocks(self, blocks: Iterable[tuple[Block, Any]]) -> None:
        """Submit each block, which comes with any risks that the user gave, unless it is all padding."""
        for block, given in blocks:
            n = min(self._rows_left, self._runner.block_rows)
            if not n:
                continue
            self._rows_left -= n
            chosen = self._inspector.choose(n, block.frequency)
            work = partial(self._score_block, block, given, chosen)
            self._submit(work, partial(self._accumulate, n, block, chosen))

    def _score_block(
        self, block: Block, given: Any, chosen: Int[np.ndarray, " chosen"]
    ) -> tuple[Scored, _ChosenRows]:
        """Return a block's sums, and the rows that were chosen for inspection. It may run on any thread."""
        runner = self._runner
        with running(runner.device):
            if self._encodes_on_device:
                block = block._replace(v=programs.encode(programs.shard(block.v, runner.mesh), self._recipe))
            covariates = padded_with_copies(runner.plan.learner, block.v, block.weight > 0)
            scored = self._score(block._replace(v=covariates), given)
            if self._picks_on_device:
                scored, chosen_rows = self._fetch_chosen_only(block, scored, chosen)
            else:
                scored = programs.fetched(scored)
                chosen_rows = _ChosenRows(
                    v=block.v.take(chosen, 0),
                    risks=scored.risks.take(chosen, 1).T,
                    rule_shares=scored.rule_shares.take(chosen, 1).T,
                )
            if runner.bookkeeper:
                scored = scored._replace(rows=runner.bookkeeper.prepared(block, scored.rows))
        return scored, chosen_rows

    def _fetch_chosen_only(
        self, block: Block, scored: Scored, chosen: Int[np.ndarray, " chosen"]
    ) -> tuple[Scored, _ChosenRows]:
        """Return the sums and the chosen rows, and leave the other rows' risks and rules on the device."""
        padded = pad(chosen, max(1 << len(chosen).bit_length(), _FEWEST_PICKED))
        device_v = block.v if self._encodes_on_device else None
        picked = programs.pick(device_v, scored.risks, scored.rule_shares, padded)
        scored, picked = programs.fetched((scored._replace(risks=None, rule_shares=None), picked))
        v, risks, rule_shares = jax.tree.map(lambda values: values[: len(chosen)].copy(), picked)
        if v is None:
            v = block.v.take(chosen, 0)
        return scored, _ChosenRows(v, risks, rule_shares)

    def _accumulate(
        self, n: int, block: Block, chosen: Int[np.ndarray, " chosen"], result: tuple[Scored, _ChosenRows]
    ) -> None:
        """Take in what `_score_block` returned for a block whose first n rows are not padding."""
        scored, chosen_rows = result
        self._merged = merge.merge(self._merged, block, scored)
        self._inspector.add(block, chosen, chosen_rows.v, chosen_rows.risks, chosen_rows.rule_shares)
        if self._runner.bookkeeper:
            self._runner.bookkeeper.add(*scored.rows)
        if self._keeps_risks:
            self._inspector.keep(scored.risks[:, :n])
        self._advance(n)

    def _require_valid_scores(self, merged: merge.Merged, risks: np.ndarray) -> None:
        """Raise an error unless the sums are finite and the inspected rows' risks are probabilities."""
        is_probability = (risks >= -_RISK_TOLERANCE) & (risks <= 1 + _RISK_TOLERANCE)
        if not (np.isfinite(merged.sums.gram).all() and is_probability.all()):
            raise InputError(
                f"The scores are not finite, or the learner {self._runner.plan.learner!r} gave risks that "
                "are not between 0 and 1. Check its output and its learning rate, and that no weight or "
                "propensity is extreme."
            )
