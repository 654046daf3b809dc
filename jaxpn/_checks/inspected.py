"""What is kept of the scored rows: a bounded sample for the checks and, if they are in memory, every risk."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._cohort.sample import Sample, spread_rows, take_rows
from jaxpn._steps.records import Block

_MOST_ROWS = 2**15
_MOST_CELLS = 2**22


class Inspected(NamedTuple):
    """This host's part of the sample. Each row is one person, and its `y` says whether they had the event."""

    block: Block
    risks: np.ndarray  # (n, 2), or (n, 3) with a fitted propensity
    rule_shares: np.ndarray  # (n, 2)
    seen: Any  # the weight of each row's outcome, which is 0 if that is unknown


class Inspector:
    def __init__(self, cohort: Cohort, census: Census, sample: Sample, kinds: int) -> None:
        most = min(_MOST_ROWS, max(_MOST_CELLS // max(sample.encoder.width, 1), 2**12))
        self._cohort, self._parcels, self._chosen = (
            cohort,
            census.parcels,
            spread_rows(census.n, most, census.seed),
        )
        self._row, self._person = 0, int(census.by_host[: jax.process_index()].sum())
        self._risks = (
            None if cohort.source.streamed else np.empty((kinds, census.rows_by_host[jax.process_index()]))
        )
        empty = jax.tree.map(lambda a: a[:0], sample.block._replace(frequency=None))
        self._parts = [Inspected(empty, np.empty((0, kinds)), np.empty((0, 2)), None)]

    def choose(self, n: int, frequency: np.ndarray | None) -> np.ndarray:
        """Those to inspect of the next n rows."""
        first, self._person = self._person, self._person + head_count(n, frequency)
        return rows_of(
            self._chosen[slice(*self._chosen.searchsorted([first, self._person]))] - first, frequency
        )

    def add(
        self, block: Block, rows: np.ndarray, v: np.ndarray, risks: np.ndarray, shares: np.ndarray
    ) -> None:
        """The chosen rows of a block, with their covariates, risks and rules."""
        own = take_rows(block._replace(v=None, frequency=None), rows)
        self._parts.append(Inspected(own._replace(v=v), risks, shares, None))

    def keep(self, risks: np.ndarray) -> None:
        """The (kind, n) risks of the next rows."""
        assert self._risks is not None
        self._risks[:, self._row : self._row + risks.shape[1]] = risks
        self._row += risks.shape[1]

    def inspected(self) -> Inspected:
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), *self._parts)
        rows = rows._replace(
            block=rows.block._replace(y=self._cohort.estimand.has_event(rows.block.y)), seen=1.0
        )
        return (
            rows._replace(risks=rows.risks[:, :-1], seen=rows.risks[:, -1])
            if self._cohort.cells.filling
            else rows
        )

    def risks(self) -> np.ndarray | None:
        """One row for each of the table's."""
        if self._risks is None or not self._parcels:
            return None if self._risks is None else self._risks.T
        copies = self._parcels.copies(next(self._cohort.batches()).frequency)
        return (np.add.reduceat(self._risks, copies.cumsum() - copies, axis=1) / copies).T
