"""Accumulate the sensitivity sums, from which a run's bounds follow under any amount of hidden bias.

`_steps.ledger` defines the sums, for the marginal sensitivity model.
"""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxpn._engine import programs
from jaxpn._estimands.confounding import under_bias
from jaxpn._estimands.estimand import Estimand, Pieces
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.scores import Observed
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import host_device, running
from jaxpn._steps import merge
from jaxpn._steps.ledger import KNOTS, Balances, Ledger
from jaxpn._steps.prepare import add_at
from jaxpn._steps.records import Block


class Bookkeeper:
    """The accumulator of one run's sensitivity sums.

    If it `holds` the rows, because they fit in memory, it sums them only once someone asks for `books`.
    Otherwise it sums each block as it passes. `uneven` says that rows of one arm may differ in weight, and
    `clusters` is the number of clusters, if there are any.
    """

    def __init__(
        self, estimand: Estimand, pieces: Pieces, uneven: bool, clusters: int | None, holds: bool
    ) -> None:
        self._estimand = estimand
        self._design = pieces.tilted, pieces.estimated  # the arguments of `Estimand.pieces`
        self._uneven = uneven
        self._clusters = clusters
        self._holds = holds
        self._held: list[tuple[Block, Observed]] = []
        self._entered: Ledger | None = None  # the sums of the blocks that were not held

    def prepared(self, block: Block, rows: Observed) -> tuple[Block, Observed | Ledger]:
        """Return the arguments of `add`: the columns that it needs, and the rows or their sums.

        This changes no sums, so it may run on any thread.
        """
        needed = Block(
            v=None,
            x=block.x,
            y=None,
            weight=block.weight,
            unit=None if self._clusters is None else block.unit,
            label=None,
            propensity=None,
            frequency=block.frequency,
        )
        if self._holds:
            return needed, rows
        return needed, self._sum_block(needed, rows)

    def add(self, block: Block, rows_or_sums: Any) -> None:
        """Take in one block, as `prepared` returned it."""
        if self._holds:
            self._held.append((block, rows_or_sums))
        else:
            self._entered = self._added(self._entered, block, rows_or_sums)

    def close(self, merged: merge.Merged) -> None:
        """Keep the clusters' sizes from the run's `merged` sums, and add up the hosts' sensitivity sums.

        The hosts must share their sums now, since only one of them may ask for the books later.
        """
        self._merged = merged._replace(totals=None)
        if not self._holds:
            by_host = hosts.gather(lambda: None if self._entered is None else list(self._entered))
            ledgers = [Ledger._make(fields) for fields in by_host if fields is not None]
            self._entered = jax.tree.map(lambda *parts: sum(parts), *ledgers)

    @cached_property
    def books(self) -> tuple[Balances, Clusters | None]:
        """The running totals of the sensitivity sums, and the products of the clusters' totals."""
        ledger = self._entered
        for block, rows in self._held:
            with running(host_device()):
                ledger = self._added(ledger, block, self._sum_block(block, rows))
        assert ledger is not None
        clusters, _ = merge.clusters_of(self._merged._replace(totals=ledger.scores))
        return Balances.of(ledger), clusters

    @cached_property
    def _knots(self) -> Pieces:
        """The estimand's pieces, whose forms have a leading axis for the values of Λ in `KNOTS`."""
        name, cells = self._estimand.name, self._estimand.cells
        by_knot = [under_bias(name, cells, knot).pieces(*self._design) for knot in KNOTS.tolist()]
        return by_knot[0]._replace(forms=np.stack([pieces.forms for pieces in by_knot]))

    def _sum_block(self, block: Block, rows: Observed) -> Ledger:
        """Return one block's sensitivity sums. Its `scores` are still by row."""
        clustered = self._clusters is not None
        block = block._replace(unit=None)
        ledger = programs.enter(block, rows, self._knots, uneven=self._uneven, clustered=clustered)
        return programs.fetched(ledger)

    def _added(self, ledger: Ledger | None, block: Block, of_block: Ledger) -> Ledger:
        """Return the ledger with one block's sums added. Its clusters' totals are changed in place."""
        totals = None
        if self._clusters is not None:
            repeats, columns, _ = of_block.scores.shape
            totals = np.zeros((repeats, columns, self._clusters)) if ledger is None else ledger.scores
            column_starts = self._clusters * np.arange(repeats * columns).reshape(repeats, columns, 1)
            add_at(totals, column_starts + block.unit, of_block.scores)
        if ledger is None:
            return Ledger(of_block.moments, of_block.cells, totals)
        return Ledger(ledger.moments + of_block.moments, ledger.cells + of_block.cells, totals)
