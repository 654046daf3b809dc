"""One cohort's exact test without covariates."""

from typing import Any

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
    """It sees every batch once."""

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort, self._census = cohort, census
        self._pieces = cohort.estimand.pieces(census.varies)
        self._totals, self._heaviest = np.zeros((2, 2, self._pieces.cells)), np.zeros(2)

    def add(self, batch: Batch) -> None:
        if self._census.assignment == "known" and len(batch.x):
            people = 1 if batch.frequency is None else batch.frequency
            totals, heaviest = weighed(batch.x, batch.y, batch.propensity, people, self._pieces)
            self._totals, self._heaviest = self._totals + totals, np.maximum(self._heaviest, heaviest)

    def gathered(self) -> Any:
        """From every host."""
        census, evidence = self._census, stratum_counts(self._cohort, self._census)
        if census.assignment == "known":
            heaviest = np.max(hosts.gather(lambda: self._heaviest), axis=0)
            evidence = Totals.of_rows(hosts.add(self._totals), heaviest, float(census.n))
        return evidence

    def test(self, evidence: Any) -> ExactTest:
        return programs.fetched(programs.plain_test(evidence, self._pieces))
