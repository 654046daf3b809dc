"""People counted and numbered by stratum and arm, as the exact method's sequential split needs them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxpn._cohort.census import Census, Numbering
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._steps.records import Block
from jaxpn._steps.rounds import Deal
from jaxpn._table.table import Table


def stratum_counts(cohort: Cohort, census: Census) -> Any:
    """Return the (stratum, arm, cell) people of the two-armed strata. Without strata, everyone forms one."""
    allocation = cohort.allocation
    if allocation is None:
        return census.counts[None].astype(float)
    return allocation.totals[~allocation.one_armed]


class Units:
    """Numbers the rows of one pass by stratum, then by arm, and then in the order of the data."""

    def __init__(self, cohort: Cohort, census: Census, deal: Deal) -> None:
        self._numbering = Numbering(census)
        self._allocation = allocation = cohort.allocation
        if allocation is not None:
            has_both_arms = ~allocation.one_armed
            self._keys = allocation.keys[has_both_arms]
            # The next number in each arm of each stratum. The rows of the earlier hosts come first.
            self._next_unit = deal.edges[:-1] + allocation.earlier[has_both_arms].ravel()

    def __call__(self, whole: Batch) -> Iterator[tuple[Table, Block]]:
        """Yield the table and the block, without `v`, of each part of the next batch."""
        for batch, block in self._numbering(whole):
            unit = block.unit if self._allocation is None else self._number_within_strata(batch)
            yield batch.table, block._replace(unit=unit, label=None, plain_chances=None, group=None)

    def _number_within_strata(self, batch: Batch) -> Int[np.ndarray, " n"]:
        """Return the next numbers of each row's stratum and arm, and count them as used."""
        stratum_and_arm = 2 * self._keys.searchsorted(batch.stratum) + batch.x
        order = np.argsort(stratum_and_arm, kind="stable")
        sizes = np.bincount(stratum_and_arm, minlength=len(self._next_unit))
        # Once sorted, the rows of a stratum's arm are adjacent, so one offset turns their ranks into numbers.
        offsets = self._next_unit - sizes.cumsum() + sizes
        unit = np.empty(len(order), np.int32)
        unit[order] = np.arange(len(order)) + offsets.repeat(sizes)
        self._next_unit = self._next_unit + sizes
        return unit
