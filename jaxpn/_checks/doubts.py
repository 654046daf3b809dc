"""Signs that an interval is wrong. Each is a warning, and keeps the answer from giving a verdict."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpn._checks.imbalance import unbalanced_terms
from jaxpn._checks.independence import Dependence, both_tails, dependence
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.leaks import giveaways
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._crossfit import Block
from jaxpn._engine import programs
from jaxpn._engine.scoring import Totals
from jaxpn._engine.training import Sample, spread_people, take_rows
from jaxpn._inference.bounds import Estimate
from jaxpn._inference.scores import MEASURES
from jaxpn._runtime import hosts
from jaxpn._table.spelling import flag, listing, quote

_FALSE_ALARM = 1e-3
_TESTED_ROWS = 2**14
_TOLERATED_CLIPPING = 0.5


def of_blanks(cohort: Cohort, census: Census) -> Iterator[str]:
    """A column that is filled in only where something happened."""
    if census.dropped.get("missing outcome") and not census.counts.sum(0).all():
        seen, other = ("an event", "no event") if census.counts[:, 1].any() else ("a non-event", "an event")
        remedy = 'use missing="no-event" (--missing no-event)' if seen == "an event" else "fill it in"
        yield (
            f"Every recorded value of {quote(cohort.columns.outcome)} is {seen}, and the other rows were "
            f"dropped as missing. If a blank means {other}, the answer is wrong: {remedy}."
        )


def of_design(cohort: Cohort, census: Census, sample: Sample) -> Iterator[str]:
    block, encoder = sample.block, sample.encoder
    in_use = block.weight > 0

    def given_away(target: np.ndarray, among: np.ndarray, noisy: bool, frequency: Any) -> list[str]:
        # Each class is thinned on its own, so that a rare one stays whole.
        rows = np.concatenate(
            [spread_people(among & (target == bit), frequency, _TESTED_ROWS // 8) for bit in (0, 1)]
        )
        return giveaways(block.v.take(rows, 0), target[rows], encoder, noisy=noisy)

    assigned = in_use & (not census.varies)  # where the stated chance varies, a covariate may well show it
    if census.cluster_keys is not None:  # a cluster's rows share one draw of the arm
        firsts = np.unique(np.where(assigned, 2 * block.unit.astype(int) + block.x, -1), return_index=True)[1]
        assigned &= np.isin(np.arange(len(assigned)), firsts)
    draws = block.frequency if census.cluster_keys is None else None
    everyone = hosts.gather(
        lambda: [
            given_away(block.x, assigned, False, draws),
            given_away(block.y, in_use, True, block.frequency),
        ]
    )
    for index, role in enumerate(("treatment", "outcome")):
        for name in dict.fromkeys(name for own in everyone for name in own[index]):
            yield (
                f"The covariate {quote(name)} gives away the {role}. Covariates must be fixed before the "
                "exposure, and leave both arms possible. If this one is not, the answer is wrong: drop it."
            )
    tested = take_rows(block, spread_people(in_use, block.frequency, _TESTED_ROWS))
    if census.assignment == "estimated":
        yield from _of_scales(tested.v, encoder)
    else:
        yield from _of_assignment(cohort, census, tested, encoder)


def _of_scales(v: np.ndarray, encoder: Encoder) -> Iterator[str]:
    """Covariates whose few extreme values leave the rest too close together for any learner to tell apart."""

    def squeezed() -> list[str]:
        middle = np.sort(v[:: 1 + len(v) // 1024], axis=0)
        middle = middle[len(middle) // 4 : len(middle) - len(middle) // 4]
        gaps = np.diff(middle, axis=0)
        return [encoder.columns[j] for j in np.flatnonzero((gaps.sum(0) < 0.1) & ((gaps > 0).sum(0) >= 3))]

    for name in dict.fromkeys(name for own in hosts.gather(squeezed) for name in own):
        yield (
            f"The middle half of {quote(name)} spans under a tenth of its standard deviation, so the models "
            "barely adjust for it and the answer may be wrong. Correct its outliers, or use its logarithm."
        )


def _of_assignment(cohort: Cohort, census: Census, block: Block, encoder: Encoder) -> Iterator[str]:
    """Score tests of "given the stated design, nothing predicts the treatment"."""
    chance, clusters = census.stated_propensity(block), None if census.cluster_keys is None else block.unit

    def on(columns: np.ndarray) -> Dependence:
        return dependence(columns * block.weight[:, None], block.x, chance, clusters)

    if census.rate is not None or census.assignment == "known":
        found = on(np.column_stack([np.ones(len(chance)), chance - census.share]))
        if both_tails(found.z.max()) < _FALSE_ALARM / 2:
            yield (
                f"The stated propensity does not fit the data, of which {census.share:.1%} are treated. It "
                "must be the chance of the exposed arm among the two arms compared (0.5 for three equal "
                f"arms), or the answer is wrong: check {flag('propensity')} and {flag('treated')}."
            )
    if encoder.width and (found := on(block.v)).pvalue < _FALSE_ALARM:
        names = listing(map(quote, dict.fromkeys(encoder.columns[j] for j in found.strongest())), 3)
        yield (
            f"The covariates predict the treatment (most of all {names}), which the assumed randomization "
            "rules out. First drop any covariate that was measured after the exposure: no option corrects "
            f"for one. Otherwise, name the blocks of a trial with {flag('strata')}, or for observational "
            'data use propensity="estimate".'
        )
    if len(census.groups) > 1:
        member = block.group[:, None] == np.arange(len(census.groups))
        sizes = hosts.add(block.weight.astype(float) @ np.column_stack([member, np.ones(len(member))]))
        if on(member - sizes[:-1] / sizes[-1]).pvalue < _FALSE_ALARM:
            yield (
                f"The share who were exposed differs between the subgroups of {_by(cohort)}, "
                "which the assumed randomization rules out, so the overall answer may be wrong. If each was "
                f"randomized at its own rate, name that column with {flag('strata')} too."
            )


def _by(cohort: Cohort) -> str:
    return listing(map(quote, cohort.columns.by))


def of_fitted_propensity(
    cohort: Cohort, census: Census, totals: Totals, encoder: Encoder, clip: np.ndarray
) -> Iterator[str]:
    # A clipped row shifts the estimate by a part of 1 / n, against a standard error of about 1 / √n.
    exposed = census.counts[MEASURES[cohort.request.measure][0]].sum()
    if totals.clipped > _TOLERATED_CLIPPING * math.sqrt(exposed):
        yield (
            f"Overlap is poor: the estimated propensity of {np.ceil(totals.clipped):,.0f} rows was clipped "
            f"to between {clip[0]:.3g} and {clip[1]:.3g}. The answer for such people rests on the model."
        )
    if terms := unbalanced_terms(totals.inspected, census, encoder, _by(cohort)):
        remedy = "Add such terms as covariates" + ', or use learner="auto"' * (not cohort.request.is_auto)
        yield (
            f"Confounding remains: after weighting, the arms still differ in {terms}, on which the outcome "
            f"depends in a way that the model missed. The answer may be wrong. {remedy}."
        )


def of_range(found: Estimate) -> Iterator[str]:
    """Whether a risk lies outside [0, 1], or the lower bound above 1 or above the upper, or that below 0."""
    (lower, upper), (lower_se, upper_se) = found.bounds.raw, found.bounds.se
    excesses = [lower - 1, -upper, lower - upper, *(np.abs(found.arm_risks - 0.5) - 0.5)]
    errors = [lower_se, upper_se, lower_se + upper_se, *np.sqrt(np.diag(found.arm_covariance).clip(0))]
    if (np.array(excesses) > 3 * np.array(errors) + 0.01).any():
        yield (
            "The estimates lie outside what is possible by more than chance allows, so the fitted risks, the "
            "propensity or the weights are wrong. Check them, and that no covariate came after the exposure."
        )


def of_contradiction(found: Estimate, level: float) -> Iterator[str]:
    """With covariates and without, the intervals are for the same share, so they should meet."""
    both = found.bounds, found.no_covariates
    if max(own.raw.min() for own in both) > min(own.raw.max() for own in both):
        adjusted, plain = (np.asarray(programs.infer(own, level, 0.5)[0].interval) for own in both)
        if max(adjusted[0], plain[0]) > min(adjusted[1], plain[1]):
            yield (
                f"The intervals with covariates ({adjusted[0]:.3f} to {adjusted[1]:.3f}) and without them "
                f"({plain[0]:.3f} to {plain[1]:.3f}) contradict each other. The usual cause is a covariate "
                "that was measured after the exposure: drop it. Otherwise the randomization is not as stated."
            )
