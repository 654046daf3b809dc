"""Whether the training rows contradict the stated design."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._checks.independence import Dependence, both_tails, dependence
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.leaks import giveaways
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.sample import Sample, spread_people, take_rows
from jaxpn._cohort.units import stratum_counts
from jaxpn._inference.mixture import lopsided_strata
from jaxpn._runtime import hosts
from jaxpn._steps.records import Block
from jaxpn._table.spelling import listing, quote

_FALSE_ALARM = 1e-3
_TESTED_ROWS = 2**14
_THINNING_Z = 2.58  # a two-sided test at 0.01, as that of attrition is
_NEGLIGIBLE_THINNING = 0.02  # it misstates an arm's standard error by about as much


def of_design(cohort: Cohort, census: Census, sample: Sample) -> Iterator[Finding]:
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
    is_seen = (
        block.follow.seen > 0
        if block.follow
        else not cohort.cells.lost or cohort.cells.grade[block.y] < cohort.cells.grades
    )
    everyone = hosts.gather(
        lambda: [
            given_away(block.x, assigned, False, draws),
            given_away(cohort.estimand.has_event(block.y), in_use & is_seen, True, block.frequency),
        ]
    )
    for index, role in enumerate(("treatment", "outcome")):
        for name in dict.fromkeys(name for own in everyone for name in own[index]):
            yield found("doubt", "giveaway", name=quote(name), role=role)
    if cohort.allocation and cohort.allocation.is_biased:
        yield found("doubt", "small strata", names=listing(map(quote, cohort.columns.strata)))
    if cohort.allocation and cohort.allocation.may_be_cluster_pairs:
        yield found("doubt", "pairs as clusters", name=quote(cohort.columns.cluster))
    if cohort.allocation and cohort.request.method == "exact" and cohort.columns.covariates:
        yield from _of_lopsided_strata(cohort, census)
    tested = take_rows(block, spread_people(in_use, block.frequency, _TESTED_ROWS))
    if census.assignment == "estimated":
        yield from _of_scales(tested.v, encoder)
    else:
        yield from _of_assignment(cohort, census, tested, encoder)


def _of_lopsided_strata(cohort: Cohort, census: Census) -> Iterator[Finding]:
    sizes = stratum_counts(cohort, census).sum(2)
    if (lopsided := lopsided_strata(sizes, cohort.estimand.pieces().population)).any():
        controls, exposed = sizes[lopsided.argmax()].astype(int).tolist()
        names = listing(map(quote, cohort.columns.strata))
        yield found("warning", "lopsided stratum", names=names, exposed=exposed, controls=controls)


def _of_scales(v: np.ndarray, encoder: Encoder) -> Iterator[Finding]:
    """Covariates whose few extreme values leave the rest too close together for any learner to tell apart."""

    def squeezed() -> list[str]:
        middle = np.sort(v[:: 1 + len(v) // 1024], axis=0)
        middle = middle[len(middle) // 4 : len(middle) - len(middle) // 4]
        gaps = np.diff(middle, axis=0)
        return [encoder.columns[j] for j in np.flatnonzero((gaps.sum(0) < 0.1) & ((gaps > 0).sum(0) >= 3))]

    for name in dict.fromkeys(name for own in hosts.gather(squeezed) for name in own):
        yield found("doubt", "squeezed", name=quote(name))


def _dropped_shares(census: Census) -> np.ndarray:
    """Return the share of each arm, control then treated, that was dropped for a missing value."""
    dropped = np.zeros(2)
    for reason, by_arm in census.dropped_by_arm.items():
        if reason.startswith("missing"):
            dropped += by_arm
    return dropped / (dropped + census.counts.sum(1))


def _differ_materially(dropped: np.ndarray, census: Census) -> bool:
    """Return whether the arms' shares of dropped rows differ beyond chance, and by enough to matter."""
    sizes = census.counts.sum(1) / (1 - dropped)
    pooled = np.average(dropped, weights=sizes)
    error = np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum())
    return bool(abs(dropped[1] - dropped[0]) > max(_THINNING_Z * error, _NEGLIGIBLE_THINNING))


def _of_assignment(cohort: Cohort, census: Census, block: Block, encoder: Encoder) -> Iterator[Finding]:
    """Score tests of "given the stated design, nothing predicts the treatment"."""
    chance, clusters = census.stated_propensity(block), None if census.cluster_keys is None else block.unit

    def on(columns: np.ndarray) -> Dependence:
        return dependence(columns * block.weight[:, None], block.x, chance, clusters)

    if census.rate is not None or census.assignment == "known":
        dropped = _dropped_shares(census)
        if _differ_materially(dropped, census):
            yield found("doubt", "thinned arms", control_share=dropped[0], treated_share=dropped[1])
            # The tests below then ask whether the propensity was right before rows were dropped.
            odds = chance / (1 - chance) * (1 - dropped[1]) / (1 - dropped[0])
            chance = odds / (1 + odds)
        test = on(np.column_stack([np.ones(len(chance)), chance - census.share]))
        if both_tails(test.z.max()) < _FALSE_ALARM / 2:
            yield found("doubt", "misfit propensity", share=census.share)
    if encoder.width and (test := on(block.v)).pvalue < _FALSE_ALARM:
        names = listing(map(quote, dict.fromkeys(encoder.columns[j] for j in test.strongest())), 3)
        yield found("doubt", "predicted treatment", names=names)
    if len(census.groups) > 1:
        member = block.group[:, None] == np.arange(len(census.groups))
        sizes = hosts.add(block.weight.astype(float) @ np.column_stack([member, np.ones(len(member))]))
        if on(member - sizes[:-1] / sizes[-1]).pvalue < _FALSE_ALARM:
            yield found("doubt", "uneven subgroups", names=listing(map(quote, cohort.columns.by)))
