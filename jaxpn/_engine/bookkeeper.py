"""Keep what a run's rows say under any hidden bias."""

from functools import cached_property
from operator import add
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
    """Rows that fit in memory are held, and entered only if someone asks. Others are entered as they pass."""

    def __init__(
        self, estimand: Estimand, pieces: Pieces, uneven: bool, clusters: int | None, holds: bool
    ) -> None:
        self._estimand, self._design, self._uneven = estimand, (pieces.tilted, pieces.estimated), uneven
        self._clusters, self._holds = clusters, holds
        self._held: list[tuple[Block, Observed]] = []
        self._entered: Ledger | None = None

    def prepared(self, block: Block, rows: Observed) -> Any:
        """What `add` takes. It may run on any thread."""
        unit = None if self._clusters is None else block.unit
        block = Block(None, block.x, None, block.weight, unit, None, None, frequency=block.frequency)
        return (block, rows) if self._holds else (block, self._enter(block, rows))

    def add(self, block: Block, found: Any) -> None:
        if self._holds:
            self._held.append((block, found))
        else:
            self._entered = self._added(self._entered, block, found)

    def close(self, merged: merge.Merged) -> None:
        """With every host's sums, which must be shared now."""
        self._merged = merged._replace(totals=None)
        if not self._holds:
            parts = hosts.gather(lambda: self._entered and list(self._entered))
            self._entered = jax.tree.map(lambda *own: sum(own), *(Ledger(*own) for own in parts if own))

    @cached_property
    def books(self) -> tuple[Balances, Clusters | None]:
        """The ledger's balances, and the products of its clusters' totals."""
        ledger = self._entered
        for block, rows in self._held:
            with running(host_device()):
                ledger = self._added(ledger, block, self._enter(block, rows))
        assert ledger is not None
        clusters = merge.clusters_of(self._merged._replace(totals=ledger.scores))[0]
        return Balances.of(ledger), clusters

    @cached_property
    def _knots(self) -> Pieces:
        name, cells = self._estimand.name, self._estimand.cells
        each = [under_bias(name, cells, knot).pieces(*self._design) for knot in KNOTS.tolist()]
        return each[0]._replace(forms=np.stack([own.forms for own in each]))

    def _enter(self, block: Block, rows: Observed) -> Ledger:
        static = {"uneven": self._uneven, "clustered": self._clusters is not None}
        return programs.fetched(programs.enter(block._replace(unit=None), rows, self._knots, **static))

    def _added(self, ledger: Ledger | None, block: Block, more: Ledger) -> Ledger:
        totals = None
        if self._clusters is not None:
            shape = more.scores.shape[:2]
            totals = np.zeros((*shape, self._clusters)) if ledger is None else ledger.scores
            add_at(
                totals,
                self._clusters * np.arange(np.prod(shape)).reshape(*shape, 1) + block.unit,
                more.scores,
            )
        moments, cells = more[:2] if ledger is None else map(add, ledger[:2], more[:2])
        return Ledger(moments, cells, totals)
