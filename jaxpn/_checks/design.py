"""Checks of whether the training rows contradict the stated design."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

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

_FALSE_ALARM = 1e-3  # the level of each score test; small, because a doubt withholds the verdict
_TESTED_ROWS = 2**14  # bounds the time that the score tests take
_LEAK_ROWS_PER_CLASS = 2**11  # fewer, because the search for leaks sorts each covariate
_THINNING_Z = 2.58  # a two-sided test at 0.01, as that of attrition is
_NEGLIGIBLE_THINNING = 0.02  # it misstates an arm's standard error by about as much
_MOST_NAMED = 3  # covariates in a message
_QUARTILE_ROWS = 1024  # enough to place a covariate's quartiles
_NARROW_QUARTILES = 0.1  # standard deviations between them; a normal covariate has 1.35
_FEWEST_GAPS = 3  # between distinct values in the middle half; with fewer, the covariate is discrete


def of_design(cohort: Cohort, census: Census, sample: Sample) -> Iterator[Finding]:
    """Yield the findings about leaking covariates, the strata, and the assignment of treatment."""
    yield from _of_leaks(cohort, census, sample)
    yield from _of_strata(cohort, census)
    block = sample.block
    tested = take_rows(block, spread_people(block.weight > 0, block.frequency, _TESTED_ROWS))
    if census.assignment == "estimated":
        yield from _of_scales(tested.v, sample.encoder)
    else:
        yield from _of_assignment(cohort, census, tested, sample.encoder)


def _of_leaks(cohort: Cohort, census: Census, sample: Sample) -> Iterator[Finding]:
    """Yield a doubt for each covariate that all but determines the treatment or the outcome."""
    block = sample.block
    in_use = block.weight > 0
    # Where the stated propensity varies, a covariate may well show it. Then no row is searched.
    is_draw = in_use & (not census.varies)
    draw_frequency = block.frequency
    if census.cluster_keys is not None:  # a cluster's rows share one draw of the arm
        is_draw = _first_of_each_cluster_and_arm(block, is_draw)
        draw_frequency = None
    has_outcome = in_use & _is_outcome_observed(cohort, block)

    def search() -> list[list[str]]:
        has_event = cohort.estimand.has_event(block.y)
        return [
            _leaking_covariates(sample, block.x, is_draw, draw_frequency, noisy=False),
            _leaking_covariates(sample, has_event, has_outcome, block.frequency, noisy=True),
        ]

    leaks_by_host = hosts.gather(search)
    for index, role in enumerate(("treatment", "outcome")):
        names = dict.fromkeys(name for leaks in leaks_by_host for name in leaks[index])
        for name in names:
            yield found("doubt", "giveaway", name=quote(name), role=role)


def _first_of_each_cluster_and_arm(block: Block, among: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Return the mask narrowed to one row for each arm of each cluster."""
    cluster_and_arm = np.where(among, 2 * block.unit.astype(int) + block.x, -1)
    _, first_rows = np.unique(cluster_and_arm, return_index=True)
    return among & np.isin(np.arange(len(among)), first_rows)


def _is_outcome_observed(cohort: Cohort, block: Block) -> Bool[np.ndarray, " n"] | bool:
    """Return a mask of the rows whose outcome is neither censored nor missing, or True if all are such."""
    if block.follow:
        return block.follow.seen > 0
    if cohort.cells.lost:
        return cohort.cells.grade[block.y] < cohort.cells.grades
    return True


def _leaking_covariates(
    sample: Sample,
    target: Shaped[np.ndarray, " n"],
    among: Bool[np.ndarray, " n"],
    frequency: Int[np.ndarray, " n"] | None,
    noisy: bool,
) -> list[str]:
    """Return the covariates that give away a 0/1 target, in a sample of the rows in the mask."""
    # Each class is thinned on its own, so that a rare one stays whole.
    rows = np.concatenate(
        [spread_people(among & (target == value), frequency, _LEAK_ROWS_PER_CLASS) for value in (0, 1)]
    )
    return giveaways(sample.block.v.take(rows, 0), target[rows], sample.encoder, noisy=noisy)


def _of_strata(cohort: Cohort, census: Census) -> Iterator[Finding]:
    """Yield the findings about strata that bias the estimate, or that widen the exact interval."""
    allocation = cohort.allocation
    if allocation is None:
        return
    names = listing(map(quote, cohort.columns.strata))
    if allocation.is_biased:
        yield found("doubt", "small strata", names=names)
    if allocation.may_be_cluster_pairs:
        yield found("doubt", "pairs as clusters", name=quote(cohort.columns.cluster))
    if cohort.request.method == "exact" and cohort.columns.covariates:
        sizes = stratum_counts(cohort, census).sum(2)
        is_lopsided = lopsided_strata(sizes, cohort.estimand.pieces().population)
        if is_lopsided.any():
            controls, exposed = sizes[is_lopsided.argmax()].astype(int).tolist()
            yield found("warning", "lopsided stratum", names=names, exposed=exposed, controls=controls)


def _of_scales(covariates: Float[np.ndarray, "n column"], encoder: Encoder) -> Iterator[Finding]:
    """Yield a doubt for each standardized covariate whose interquartile range is tiny.

    A few extreme values then leave the rest too close together for any learner to tell apart.
    """

    def squeezed_covariates() -> list[str]:
        step = 1 + len(covariates) // _QUARTILE_ROWS
        ordered = np.sort(covariates[::step], axis=0)
        quarter = len(ordered) // 4
        gaps = np.diff(ordered[quarter : len(ordered) - quarter], axis=0)
        is_narrow = gaps.sum(0) < _NARROW_QUARTILES
        is_continuous = (gaps > 0).sum(0) >= _FEWEST_GAPS
        return [encoder.columns[column] for column in np.flatnonzero(is_narrow & is_continuous)]

    names_by_host = hosts.gather(squeezed_covariates)
    for name in dict.fromkeys(name for names in names_by_host for name in names):
        yield found("doubt", "squeezed", name=quote(name))


def _of_assignment(cohort: Cohort, census: Census, block: Block, encoder: Encoder) -> Iterator[Finding]:
    """Yield a doubt for each score test that rejects the stated propensity.

    Given that propensity, nothing should predict the treatment: not an intercept or the propensity itself
    (a test of calibration), nor the covariates (a test of balance), nor the subgroups.
    """
    propensity = census.stated_propensity(block)
    clusters = None if census.cluster_keys is None else block.unit

    is_given_by_user = census.rate is not None or census.assignment == "known"
    if is_given_by_user:
        dropped = _dropped_shares(census)
        if _differ_materially(dropped, census):
            yield found("doubt", "thinned arms", control_share=dropped[0], treated_share=dropped[1])
            # By Bayes's rule, this is the propensity of the rows that remain. So the tests below ask whether
            # the stated one was right before rows were dropped.
            odds = propensity / (1 - propensity) * (1 - dropped[1]) / (1 - dropped[0])
            propensity = odds / (1 + odds)

    def score_test(columns: Float[np.ndarray, "n column"]) -> Dependence:
        return dependence(columns * block.weight[:, None], block.x, propensity, clusters)

    if is_given_by_user:
        calibration = score_test(np.column_stack([np.ones(len(propensity)), propensity - census.share]))
        if both_tails(calibration.z.max()) < _FALSE_ALARM / 2:  # Bonferroni, for the intercept and the slope
            yield found("doubt", "misfit propensity", share=census.share)

    if encoder.width:
        balance = score_test(block.v)
        if balance.pvalue < _FALSE_ALARM:
            names = dict.fromkeys(encoder.columns[column] for column in balance.strongest())
            yield found("doubt", "predicted treatment", names=listing(map(quote, names), _MOST_NAMED))

    if len(census.groups) > 1:
        indicators = _centred_subgroup_indicators(block, len(census.groups))
        if score_test(indicators).pvalue < _FALSE_ALARM:
            yield found("doubt", "uneven subgroups", names=listing(map(quote, cohort.columns.by)))


def _centred_subgroup_indicators(block: Block, group_count: int) -> Float[np.ndarray, "n subgroup"]:
    """Return each subgroup's 0/1 indicator, less its weighted mean over all hosts."""
    is_member = block.group[:, None] == np.arange(group_count)
    sums = hosts.add(block.weight.astype(float) @ np.column_stack([is_member, np.ones(len(is_member))]))
    group_weights, total_weight = sums[:-1], sums[-1]
    return is_member - group_weights / total_weight


def _dropped_shares(census: Census) -> Float[np.ndarray, " arm"]:
    """Return the share of each arm, control then treated, that was dropped for a missing value."""
    dropped = np.zeros(2)
    for reason, by_arm in census.dropped_by_arm.items():
        if reason.startswith("missing"):
            dropped += by_arm
    return dropped / (dropped + census.counts.sum(1))


def _differ_materially(dropped: Float[np.ndarray, " arm"], census: Census) -> bool:
    """Return whether the arms' dropped shares differ by a two-proportion z test, and by enough to matter."""
    original_sizes = census.counts.sum(1) / (1 - dropped)
    pooled = np.average(dropped, weights=original_sizes)
    error = np.sqrt(pooled * (1 - pooled) * (1 / original_sizes).sum())
    return bool(abs(dropped[1] - dropped[0]) > max(_THINNING_Z * error, _NEGLIGIBLE_THINNING))
