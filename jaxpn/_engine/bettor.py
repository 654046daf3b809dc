"""One cohort's exact test with covariates. It shares the passes over the data that make the estimates.

The test is sequential: a test supermartingale over rounds of rows. `_steps.rounds` deals the rows, and
`_steps.bet` scores them. This module feeds those steps with blocks, on any number of devices and hosts.
"""

from collections.abc import Iterator
from functools import partial
from operator import iadd, itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpn._checks import findings
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.summary import summarize_covariates
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.sample import Sample, float_type, no_rows, pad, take_rows
from jaxpn._cohort.units import Units, stratum_counts
from jaxpn._engine import programs
from jaxpn._engine.flow import Packer, Submit
from jaxpn._engine.runner import BLOCK_ROWS, Runner, fit_models
from jaxpn._inference.betting import Rounds, no_rounds
from jaxpn._inference.exact import ExactTest
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import running
from jaxpn._steps import rounds, score
from jaxpn._steps.prepare import padded_length
from jaxpn._steps.records import Block
from jaxpn._table.blocks import blocks
from jaxpn._table.table import Table
from jaxpn.learners._base import Learner
from jaxpn.learners._blind import blinded, gave_up
from jaxpn.learners._choice import with_columns
from jaxpn.learners._padding import padded_with_copies


class Bettor:
    """The sequential test for one deal of the rows into rounds.

    `read` sees every batch once, and keeps the training rows. `fit` fits a model for each stage. After
    `started`, `add` sees every batch again and sums its scores, and `flush` ends that pass. `test` then
    combines the sums of all the repeated deals.
    """

    needs_rows = True  # unlike a `Scorer`, it never finds all of its rows in the training sample

    def __init__(self, cohort: Cohort, census: Census, most_trained: int, repeat: int) -> None:
        self._cohort = cohort
        self._census = census
        self._by_arm = census.assignment != "known"
        self._covariates = cohort.columns.covariates
        self._training_rows = min(rounds.trained_rows(census.n), most_trained)
        sizes = stratum_counts(cohort, census).sum(2).astype(int) if self._by_arm else rounds.halves(census.n)
        population = cohort.estimand.pieces().population
        first_deal = rounds.Deal.of(census.split.key, sizes, population, census.n, self._training_rows)
        self._deal = first_deal.repeated(repeat)
        self._numbered = Units(cohort, census, self._deal)
        # The training rows so far: their raw covariates, and their other columns.
        self._tables: list[Table] = []
        self._blocks: list[Block] = []

    def read(self, batch: Batch) -> None:
        """Keep the rows of the training rounds. Their `unit` becomes the round, and `label` breaks ties."""
        size = min(BLOCK_ROWS, padded_length(self._census.n))
        _, _, training_rounds, _ = self._deal.spans
        for table, block in self._numbered(batch):
            dealt = [
                programs.dealt(self._deal, pad(block.unit[rows], size), by_arm=self._by_arm)
                for rows in blocks(range(table.n), size)
            ]
            round, position = (np.concatenate(parts)[: table.n] for parts in zip(*dealt, strict=True))
            early = np.flatnonzero(round < training_rounds)
            self._tables.append(table.select(self._covariates).take(early))
            self._blocks.append(take_rows(block._replace(unit=round, label=position), early))

    def fit(self, runner: Runner, learner: Learner, devices: list[Any]) -> None:
        """Encode the covariates by the pilot's rows alone, and fit a model for each stage.

        No model may depend on later rows, so only the columns' types carry over from the cohort's encoding.
        """
        self._runner = runner
        cohort_encoder = runner.sample.encoder
        table, block = self._training_rows_in_order()
        summaries = self._pilot_summaries(table, block, cohort_encoder)

        def fit_with(encoder: Encoder, width: int) -> None:
            named = with_columns(learner, encoder.features, encoder.columns, self._covariates)
            self._plan = runner.plan._replace(learner=blinded(named), folds=len(self._deal.starts), repeats=1)
            self._encoder = encoder
            self._width = width
            self._models = fit_models(self._deal, self._sample(table, block), self._plan, devices).models

        pilot_encoder = Encoder.fit(summaries, partial=True)
        try:
            fit_with(pilot_encoder, pilot_encoder.width or 1)
        except (TypeError, ValueError):
            if pilot_encoder.width == cohort_encoder.width:
                raise
            # The learner itself fixes its number of columns, as an NNX module does.
            fit_with(Encoder.fit(summaries), cohort_encoder.width)
        self._caps = None if self._by_arm else self._weight_caps(block)

    def findings(self) -> list[findings.Finding]:
        """Return a warning if the learner failed even on the last stage's training rows."""
        if gave_up(self._models.outcome):
            return [findings.found("warning", "early learner")]
        return []

    def _training_rows_in_order(self) -> tuple[Table, Block]:
        """Return the rows that `read` kept, in the order of their rounds, and let go of them."""
        empty = no_rows(self._census)._replace(plain_chances=None, group=None)
        block = jax.tree.map(lambda *parts: np.concatenate(parts), empty, *self._blocks)
        order = np.lexsort((block.label, block.unit))[: self._training_rows]
        table = Table.concat(self._tables)
        self._tables = []
        self._blocks = []
        return table.take(order), take_rows(block, order)

    def _pilot_summaries(self, table: Table, block: Block, cohort_encoder: Encoder) -> list[Any]:
        """Return a summary of the pilot's covariates from each host that holds some of its rows."""
        _, pilot_rounds, _, _ = self._deal.spans
        pilot = table.slice(0, int(block.unit.searchsorted(pilot_rounds)))

        def summarize() -> list[Any]:
            if not pilot.n:
                return []
            return [summarize_covariates(pilot, self._covariates, cohort_encoder.categorical)]

        return [summary for of_host in hosts.gather(summarize) for summary in of_host]

    def _weight_caps(self, training: Block) -> Float[np.ndarray, " model"]:
        """Return each model's cap on inverse probability weights, from every host's training rows."""
        padded = jax.tree.map(lambda column: pad(column, padded_length(self._training_rows)), training)
        by_host = hosts.gather(lambda: np.asarray(programs.heaviest(self._deal, padded, self._runner.pieces)))
        return np.max(by_host, axis=0)

    def _sample(self, table: Table, block: Block) -> Sample:
        """Return this host's training rows, encoded, and padded to the same length on every host."""
        rows_by_host = hosts.gather(lambda: table.n) if jax.process_count() > 1 else [self._training_rows]
        rows = block._replace(v=hosts.privately(lambda: self._encoded(table)))
        rows = jax.tree.map(lambda column: pad(column, padded_length(max(rows_by_host))), rows)
        start = sum(rows_by_host[: jax.process_index()])
        return Sample(rows, start, sum(rows_by_host), 0, self._encoder, [])

    def _encoded(self, table: Table) -> Float[np.ndarray, "n column"]:
        """Return the covariates in the pilot's encoding, cut or padded to the learner's width."""
        dtype = float_type(self._plan.learner)
        v = self._encoder.transform(table, dtype=dtype) if table.n else np.zeros((0, 0), dtype)
        lacking = self._width - v.shape[1]
        if lacking > 0:
            return np.pad(v, [(0, 0), (0, lacking)])
        return v[:, : self._width]

    def started(self, submit: Submit) -> "Bettor":
        """Get ready for the scoring pass, in which blocks go to `submit`, and return this object."""
        self._submit = submit
        self._packer = Packer(self._runner.block_rows)
        self._numbered = Units(self._cohort, self._census, self._deal)  # the numbering starts again
        self._sums = no_rounds(rounds.capacity(self._census.n))
        return self

    def add(self, batch: Batch) -> None:
        """Encode a batch, and submit every block that it fills."""
        for table, block in self._numbered(batch):
            for rows in blocks(range(table.n), self._runner.block_rows):
                v = self._encoded(table.slice(rows.start, rows.stop))
                encoded = jax.tree.map(itemgetter(rows), block)._replace(v=v)
                self._submit_blocks(self._packer.add(encoded, len(v)))

    def flush(self) -> None:
        """Submit the last block, which may not be full."""
        self._submit_blocks(self._packer.flush())

    def _submit_blocks(self, packed: Iterator[Block]) -> None:
        for block in packed:
            self._submit(partial(self._score_block, block), self._accumulate)

    def _score_block(self, block: Block) -> Rounds:
        """Return a block's sums by round. It may run on any thread."""
        plan, runner, mesh = self._plan, self._runner, self._runner.mesh
        with running(runner.device):
            covariates = padded_with_copies(plan.learner, block.v, block.weight > 0)
            given = score.outside(plan, self._models, covariates, None).outcome
            if given:  # the learner ran on the host, so the program needs only its predictions
                learner, models, v = None, None, None
            else:
                learner, models, v = plan.learner, self._models.outcome, block.v
            rows = programs.shard(block._replace(v=v), mesh)
            constants = self._deal, models, self._caps, runner.pieces
            if mesh is not None:
                constants = programs.everywhere(constants, mesh)
            capacity = rounds.capacity(self._census.n)
            sums = programs.bet(
                constants, rows, given, capacity=capacity, learner=learner, cells=plan.cells, mesh=mesh
            )
            return programs.fetched(sums)

    def _accumulate(self, sums: Rounds) -> None:
        self._sums = jax.tree.map(iadd, self._sums, sums)

    @staticmethod
    def test(repeats: list["Bettor"]) -> ExactTest:
        """Return the test that averages these repeated deals, from the sums of every host."""
        by_repeat = [bettor._sums for bettor in repeats]
        sums = hosts.add(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *by_repeat))
        first = repeats[0]  # the deals differ only in their keys, which the test does not use
        return programs.fetched(programs.betting_test(first._deal, sums, first._runner.pieces))
