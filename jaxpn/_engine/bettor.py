"""One cohort's exact test with covariates. It rides along with the passes that make the estimates."""

from collections.abc import Iterator
from functools import partial
from operator import iadd
from typing import Any

import jax
import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.summary import summarize_covariates
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.sample import Sample, float_type, no_rows, pad, take_rows
from jaxpn._cohort.units import Units, stratum_counts
from jaxpn._engine import programs
from jaxpn._engine.flow import Packer, Submit
from jaxpn._engine.runner import BLOCK_ROWS, Runner, fit_models
from jaxpn._inference.betting import no_rounds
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
    """One deal of the rows, for the test with covariates. `read` and then `add` see every batch once."""

    needs_rows = True

    def __init__(self, cohort: Cohort, census: Census, most_trained: int, repeat: int) -> None:
        self._cohort, self._census, self._by_arm = cohort, census, census.assignment != "known"
        self._covariates = cohort.columns.covariates
        self._trained = min(rounds.trained_rows(census.n), most_trained)
        sizes = stratum_counts(cohort, census).sum(2).astype(int) if self._by_arm else rounds.halves(census.n)
        population = cohort.estimand.pieces().population
        first = rounds.Deal.of(census.split.key, sizes, population, census.n, self._trained)
        self._deal = first.repeated(repeat)
        self._units = Units(cohort, census, self._deal)
        self._tables, self._blocks = list[Table](), list[Block]()

    def read(self, whole: Batch) -> None:
        """Keep the rows of the early rounds. Their `unit` is then the round, and `label` breaks ties."""
        size = min(BLOCK_ROWS, padded_length(self._census.n))
        for table, block in self._units(whole):
            units = (block.unit[own] for own in blocks(range(table.n), size))
            dealt = [programs.dealt(self._deal, pad(own, size), by_arm=self._by_arm) for own in units]
            round, position = (np.concatenate(own)[: table.n] for own in zip(*dealt, strict=True))
            early = np.flatnonzero(round < self._deal.spans[2])
            self._tables.append(table.select(self._covariates).take(early))
            self._blocks.append(take_rows(block._replace(unit=round, label=position), early))

    def fit(self, runner: Runner, learner: Learner, devices: list[Any]) -> None:
        """Of the whole cohort's encoding, only the columns' types carry over."""
        self._runner, whole, (table, block) = runner, runner.sample.encoder, self._in_order()
        pilot, names = table.slice(0, int(block.unit.searchsorted(self._deal.spans[1]))), self._covariates
        each = hosts.gather(
            lambda: [summarize_covariates(pilot, names, whole.categorical)] if pilot.n else []
        )
        summaries = [summary for own in each for summary in own]

        def fit_with(encoder: Encoder, width: int) -> None:
            own = with_columns(learner, encoder.features, encoder.columns, names)
            self._plan = runner.plan._replace(learner=blinded(own), folds=len(self._deal.starts), repeats=1)
            self._encoder, self._width = encoder, width
            self._models = fit_models(self._deal, self._sample(table, block), self._plan, devices).models

        encoder = Encoder.fit(summaries, partial=True)
        try:
            fit_with(encoder, encoder.width or 1)
        except (TypeError, ValueError):
            if encoder.width == whole.width:
                raise
            fit_with(Encoder.fit(summaries), whole.width)  # the learner itself fixes that width, as NNX does
        self._caps = None
        if not self._by_arm:
            early = jax.tree.map(lambda a: pad(a, padded_length(self._trained)), block)
            caps = hosts.gather(lambda: np.asarray(programs.heaviest(self._deal, early, runner.pieces)))
            self._caps = np.max(caps, axis=0)

    def findings(self) -> list[Finding]:
        return [found("warning", "early learner")] * gave_up(self._models.outcome)

    def _in_order(self) -> tuple[Table, Block]:
        """The training rows, in the order of play."""
        nothing = no_rows(self._census)._replace(plain_chances=None, group=None)
        block = jax.tree.map(lambda *a: np.concatenate(a), nothing, *self._blocks)
        order, table = np.lexsort((block.label, block.unit))[: self._trained], Table.concat(self._tables)
        self._tables, self._blocks = [], []
        return table.take(order), take_rows(block, order)

    def _sample(self, table: Table, block: Block) -> Sample:
        each = hosts.gather(lambda: table.n) if jax.process_count() > 1 else [self._trained]
        rows = block._replace(v=hosts.privately(lambda: self._encoded(table)))
        rows = jax.tree.map(lambda a: pad(a, padded_length(max(each))), rows)
        return Sample(rows, sum(each[: jax.process_index()]), sum(each), 0, self._encoder, [])

    def _encoded(self, table: Table) -> np.ndarray:
        dtype = float_type(self._plan.learner)
        v = self._encoder.transform(table, dtype=dtype) if table.n else np.zeros((0, 0), dtype)
        lacking = self._width - v.shape[1]
        return np.pad(v, [(0, 0), (0, lacking)]) if lacking > 0 else v[:, : self._width]

    def started(self, submit: Submit) -> "Bettor":
        self._submit, self._packer = submit, Packer(self._runner.block_rows)
        self._units = Units(self._cohort, self._census, self._deal)
        self._sums = no_rounds(rounds.capacity(self._census.n))
        return self

    def add(self, whole: Batch) -> None:
        for table, block in self._units(whole):
            for own in blocks(range(table.n), self._runner.block_rows):
                v = self._encoded(table.slice(own.start, own.stop))
                rows = jax.tree.map(lambda a: a[own], block)._replace(v=v)  # noqa: B023
                self._send(self._packer.add(rows, len(v)))

    def flush(self) -> None:
        self._send(self._packer.flush())

    def _send(self, packed: Iterator[Block]) -> None:
        for block in packed:
            self._submit(partial(self._work, block), self._take)

    def _work(self, block: Block) -> Any:
        plan, runner, mesh = self._plan, self._runner, self._runner.mesh
        with running(runner.device):
            covariates = padded_with_copies(plan.learner, block.v, block.weight > 0)
            given = score.outside(plan, self._models, covariates, None).outcome
            constants = self._deal, None if given else self._models.outcome, self._caps, runner.pieces
            rows = programs.shard(block._replace(v=None if given else block.v), mesh)
            static = {"learner": None if given else plan.learner, "cells": plan.cells, "mesh": mesh}
            constants = constants if mesh is None else programs.everywhere(constants, mesh)
            return programs.fetched(
                programs.bet(constants, rows, given, capacity=rounds.capacity(self._census.n), **static)
            )

    def _take(self, sums: Any) -> None:
        self._sums = jax.tree.map(iadd, self._sums, sums)

    @staticmethod
    def test(repeats: list["Bettor"]) -> ExactTest:
        first, each = repeats[0], [own._sums for own in repeats]
        sums = hosts.add(jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *each))
        return programs.fetched(programs.betting_test(first._deal, sums, first._runner.pieces))
