"""One cohort's exact test without covariates."""

import numpy as np

from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.units import stratum_counts
from jaxpn._engine import programs
from jaxpn._inference.exact import ExactTest
from jaxpn._inference.mixture import Totals
from jaxpn._runtime import hosts
from jaxpn._steps.prepare import weighed


class PlainEvidence:
    """The accumulator of the data that the unadjusted exact test needs. `add` sees every batch once.

    With known propensities, those are sums of inverse probability weights. In any other design they are the
    counts in each (stratum, arm, cell), which are known from the first pass.
    """

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort = cohort
        self._census = census
        self._pieces = cohort.estimand.pieces(census.varies)
        self._totals = np.zeros((2, 2, self._pieces.cells))  # (weights or their squares, arm, cell)
        self._heaviest = np.zeros(2)  # the greatest weight that any row could have had in each arm

    def add(self, batch: Batch) -> None:
        """Add a batch's inverse probability weights, if the propensities are known."""
        if self._census.assignment != "known" or not len(batch.x):
            return
        people = 1 if batch.frequency is None else batch.frequency
        totals, heaviest = weighed(batch.x, batch.y, batch.propensity, people, self._pieces)
        self._totals = self._totals + totals
        self._heaviest = np.maximum(self._heaviest, heaviest)

    def gathered(self) -> Totals | np.ndarray:
        """Return the test's data from every host: the weights' totals, or else the counts."""
        counts = stratum_counts(self._cohort, self._census)
        if self._census.assignment != "known":
            return counts
        heaviest = np.max(hosts.gather(lambda: self._heaviest), axis=0)
        return Totals.of_rows(hosts.add(self._totals), heaviest, float(self._census.n))

    def test(self, evidence: Totals | np.ndarray) -> ExactTest:
        """Return the exact test, from what `gathered` returned."""
        return programs.fetched(programs.plain_test(evidence, self._pieces))
