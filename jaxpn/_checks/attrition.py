"""Rows that were dropped for a missing outcome, and whether they differ from the rest."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._checks.independence import both_tails, dependence
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import Stride
from jaxpn._cohort.sample import Sample, spread_people
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._table.spelling import listing, quote
from jaxpn._table.table import Table
from jaxpn.learners._terms import REACH

_MOST_ROWS = 2**13
_FALSE_ALARM = 0.01


class Attrition:
    """Keeps the covariates of an even sample of those rows."""

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort, self._seen = cohort, census.counts.sum(1)
        self._unseen = np.array(census.dropped_by_arm.get("missing outcome", [0, 0]))
        self._stride = Stride(int(self._unseen.sum()), _MOST_ROWS)
        self._kept: list[tuple[Table, np.ndarray]] = []

    def add(self, batch: Batch) -> None:
        if batch.unseen is not None and self._cohort.columns.covariates:
            (table, frequency), x = batch.unseen
            rows = self._stride.rows(len(x), frequency)
            self._kept.append((table.select(self._cohort.columns.covariates).take(rows), x[rows]))

    def findings(self, sample: Sample) -> Iterator[Finding]:
        if self._unseen.any() and (causes := " and on ".join([*self._arm(), *self._covariates(sample)])):
            yield found("warning", "attrition", name=quote(self._cohort.columns.outcome), causes=causes)

    def _arm(self) -> Iterator[str]:
        """By the chi-squared test, with Yates's correction."""
        sizes = (self._seen + self._unseen).astype(float)
        shares, overall = self._unseen / sizes, self._unseen.sum() / sizes.sum()
        inverse = (1 / sizes).sum()
        z = (abs(shares[1] - shares[0]) - inverse / 2) / math.sqrt(overall * (1 - overall) * inverse)
        if both_tails(z) < _FALSE_ALARM and self._unseen.max() >= 5:
            yield f"the arm ({shares[1]:.1%} of the treated, {shares[0]:.1%} of the controls)"

    def _covariates(self, sample: Sample) -> Iterator[str]:
        block, encoder = sample.block, sample.encoder
        if not encoder.width:
            return
        rows = spread_people(block.weight > 0, block.frequency, _MOST_ROWS)
        v, x = [block.v[rows]], [block.x[rows]]
        for table, arms in self._kept:
            try:
                v, x = [*v, encoder.transform(table)], [*x, arms]
            except InputError:  # a bad value in a dropped row harms no answer
                continue
        columns, arm = np.concatenate(v).clip(-REACH, REACH), np.concatenate(x)
        unseen = np.arange(len(arm)) >= len(rows)
        # A bend, or slopes that differ by arm, would hide from a plain comparison of means.
        known = np.tile(columns != 0, 3)  # the encoder gives a blank cell the average, exactly 0
        columns = np.hstack([columns, np.abs(columns), columns * (2 * arm[:, None] - 1)])
        member = np.stack([arm == 0, arm == 1]) * 1.0
        sizes, missing, counts, sums = hosts.add(
            (member.sum(1), member @ unseen, member @ known, member @ columns)
        )
        centred = (columns - (sums / np.maximum(counts, 1))[arm]) * known
        test = dependence(centred, unseen, (missing / np.maximum(sizes, 1))[arm])
        if test.pvalue < _FALSE_ALARM:
            names = (encoder.columns[j % encoder.width] for j in test.strongest())
            yield listing(map(quote, dict.fromkeys(names)), 3)
