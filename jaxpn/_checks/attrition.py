"""Tests of whether outcomes are missing completely at random, as a complete-case analysis assumes."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpn._checks.findings import Finding, found
from jaxpn._checks.independence import Dependence, both_tails, dependence
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import Stride
from jaxpn._cohort.sample import Sample, spread_people
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._table.spelling import listing, quote
from jaxpn._table.table import Table
from jaxpn.learners._terms import REACH

_MOST_ROWS = 2**13  # with an outcome, and again without; this bounds the test's time and memory
_FALSE_ALARM = 0.01  # the level of each of the two tests
_FEWEST_MISSING = 5  # in at least one arm; with fewer, the chi-squared approximation is poor
_MOST_NAMED = 3  # covariates in the warning


class Attrition:
    """Compares the rows that were dropped for a missing outcome with those that remain.

    It sees every batch once, and keeps the covariates of a systematic sample of the dropped rows.
    """

    def __init__(self, cohort: Cohort, census: Census) -> None:
        self._cohort = cohort
        self._observed_by_arm = census.counts.sum(1)
        self._missing_by_arm = np.array(census.dropped_by_arm.get("missing outcome", [0, 0]))
        self._stride = Stride(int(self._missing_by_arm.sum()), _MOST_ROWS)
        self._dropped_sample: list[tuple[Table, Int[np.ndarray, " n"]]] = []  # covariates and arms

    def add(self, batch: Batch) -> None:
        """Keep this batch's part of the sample of dropped rows."""
        covariates = self._cohort.columns.covariates
        if batch.unseen is None or not covariates:
            return
        (table, frequency), arms = batch.unseen
        rows = self._stride.rows(len(arms), frequency)
        self._dropped_sample.append((table.select(covariates).take(rows), arms[rows]))

    def findings(self, sample: Sample) -> Iterator[Finding]:
        """Yield a warning if the arm or the covariates predict whose outcome is missing."""
        if not self._missing_by_arm.any():
            return
        causes = " and on ".join([*self._arm_as_cause(), *self._covariates_as_cause(sample)])
        if causes:
            yield found("warning", "attrition", name=quote(self._cohort.columns.outcome), causes=causes)

    def _arm_as_cause(self) -> Iterator[str]:
        """Yield a phrase if the arms' missing shares differ, by the chi-squared test of Yates (1934)."""
        sizes = (self._observed_by_arm + self._missing_by_arm).astype(float)
        control_share, treated_share = self._missing_by_arm / sizes
        pooled_share = self._missing_by_arm.sum() / sizes.sum()
        inverse_sizes = (1 / sizes).sum()
        corrected_difference = abs(treated_share - control_share) - inverse_sizes / 2
        z = corrected_difference / math.sqrt(pooled_share * (1 - pooled_share) * inverse_sizes)
        if both_tails(z) < _FALSE_ALARM and self._missing_by_arm.max() >= _FEWEST_MISSING:
            yield f"the arm ({treated_share:.1%} of the treated, {control_share:.1%} of the controls)"

    def _covariates_as_cause(self, sample: Sample) -> Iterator[str]:
        """Yield the names of the covariates that predict, within the arms, whose outcome is missing."""
        encoder = sample.encoder
        if not encoder.width:
            return
        test = _test_missingness(*self._observed_and_dropped_rows(sample))
        if test.pvalue < _FALSE_ALARM:
            names = (encoder.columns[term % encoder.width] for term in test.strongest())
            yield listing(map(quote, dict.fromkeys(names)), _MOST_NAMED)

    def _observed_and_dropped_rows(
        self, sample: Sample
    ) -> tuple[Float[np.ndarray, "n column"], Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Return the encoded covariates and the arms of both samples, and a mask of the dropped rows."""
        block = sample.block
        observed_rows = spread_people(block.weight > 0, block.frequency, _MOST_ROWS)
        covariates = [block.v[observed_rows]]
        arms = [block.x[observed_rows]]
        for table, dropped_arms in self._dropped_sample:
            try:
                covariates.append(sample.encoder.transform(table))
            except InputError:  # a bad value in a dropped row harms no answer
                continue
            arms.append(dropped_arms)
        arm = np.concatenate(arms)
        is_missing = np.arange(len(arm)) >= len(observed_rows)
        return np.concatenate(covariates).clip(-REACH, REACH), arm, is_missing


def _test_missingness(
    covariates: Float[np.ndarray, "n column"], arm: Int[np.ndarray, " n"], is_missing: Bool[np.ndarray, " n"]
) -> Dependence:
    """Return the score test that, given the arm, no covariate predicts whose outcome is missing.

    A bend, or slopes that differ by arm, would hide from a comparison of means. So the terms are the
    standardized covariates, their absolute values, and their products with the arm coded as ±1. Each is
    centred within its arm, which allows for estimating the arms' missing shares.
    """
    terms = np.hstack([covariates, np.abs(covariates), covariates * (2 * arm[:, None] - 1)])
    is_recorded = np.tile(covariates != 0, 3)  # the encoder gives a blank cell the average, exactly 0
    in_arm = np.stack([arm == 0, arm == 1]).astype(float)
    arm_sizes, missing_counts, recorded_counts, term_sums = hosts.add(
        (in_arm.sum(1), in_arm @ is_missing, in_arm @ is_recorded, in_arm @ terms)
    )
    arm_means = term_sums / np.maximum(recorded_counts, 1)
    missing_shares = missing_counts / np.maximum(arm_sizes, 1)
    centred = (terms - arm_means[arm]) * is_recorded
    return dependence(centred, is_missing, missing_shares[arm])
