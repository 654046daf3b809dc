"""Warnings and notes that qualify an answer but leave its verdict standing."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxpn._checks.cluster_sizes import TOLERATED_SKEWNESS
from jaxpn._checks.record import Run
from jaxpn._cohort.cohort import ONE_ARMED
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import flag, listing, quote
from jaxpn.learners._terms import term_count

DROPPED = "dropped because"
FEW_EVENTS = 5  # the usual limit, in a cell of a 2 × 2 table, of a normal approximation
_LARGE_DESIGN_EFFECT = 4  # rows for each of Kish's effective rows; beyond it Wald intervals cover too rarely

# With fewer clusters, a cluster-robust variance is itself too uncertain.
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_AN_ARM = 5  # in effect; twice as many are needed if the arm's risk is skewed
_SKEWED_RISK = 0.25  # from one half; then clusters' risks are skewed, and a few of them miss the tail
_ROUNDING = 1e-6  # so that exactly that many clusters of equal size are enough

_CROSSING = 1e-12  # bounds that cross by less are equal but for rounding
_TWO_SIDED_Z = 1.96  # at the 5% level

# Koopman's limits cover too rarely in tables that meet all of these.
_LEAST_CELL = 10
_SMALL_DECIDING_CELL = 40  # in the smaller arm
_UNEQUAL_ARMS = 20  # the ratio of their sizes

# The limit of log(terms) / √n. A term that is just too weak to be found biases the estimate by about half
# that many standard errors.
_TOLERATED_SEARCH_BIAS = 0.32

# The options that only a fitted model uses, and the values that show that the user left them alone.
_MODEL_DEFAULTS: dict[str, list[Any]] = {
    "learner": ["auto"],
    "folds": [5],
    "repeats": [None, 1],
    "training_rows": [None],
}


def of_rows(run: Run) -> Iterator[str]:
    """Yield the warnings about dropped rows, and then those about options that do not suit the data."""
    yield from _of_dropped_rows(run)
    yield from _of_options(run)


def _of_dropped_rows(run: Run) -> Iterator[str]:
    """Yield a warning for each reason for which rows were dropped that the user did not ask to leave out."""
    columns, census = run.columns, run.census
    names_by_role: dict[str, tuple[str | None, ...]] = {
        "treatment": (columns.treatment,),
        "cluster": (columns.cluster,),
        "stratum": columns.strata,
        "arm received": (columns.received,),
    }
    for role, names in names_by_role.items():
        if rows := census.dropped.get(f"missing {role}"):
            yield f"{_rows_were(rows)} {DROPPED} the {role} {listing(map(quote, names))} is missing."
    if rows := census.dropped.get("missing outcome"):
        control, treated = census.dropped_by_arm["missing outcome"]
        outcome_names = list(columns.outcomes)
        if columns.time:
            outcome_names.append(columns.time)
        yield (
            f"{_rows_were(rows)} {DROPPED} the outcome {' or '.join(map(quote, outcome_names))} is missing. "
            f"Of those, {treated:,} had {run.arms[1]} and {control:,} had {run.arms[0]}."
        )
    if rows := census.dropped.get(ONE_ARMED):
        yield (
            f"{_rows_were(rows)} {DROPPED} {census.one_armed_strata:,} of the strata of "
            f"{listing(map(quote, columns.strata))} had only one arm. The answer is about the other strata; "
            "to keep these rows, merge strata only if they were randomized at the same rate."
        )
    if rows := census.dropped.get("zero weight"):
        yield f"{_rows_were(rows)} {DROPPED} the weight {quote(columns.weights)} is 0."


def _rows_were(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def _of_options(run: Run) -> Iterator[str]:
    """Yield a warning for each option that does not suit the data, or that does less than it seems to."""
    census, settings = run.census, run.settings
    is_weighted = census.weight_scale is not None
    has_uneven_weights = is_weighted and census.effective_counts.sum() < census.n / _LARGE_DESIGN_EFFECT
    if has_uneven_weights and settings["method"] == "wald":
        yield 'The weights are very uneven, so the Wald interval covers too rarely. Use method="score".'

    assumes_one_propensity = settings["propensity"] is None and not run.columns.strata
    if run.estimand.confounding and settings["covariates"] and assumes_one_propensity:
        yield (
            f"{flag('confounding')} allows for bias beyond the stated design, in which the covariates have "
            'no bearing on who is exposed. To adjust for them, add propensity="estimate" '
            "(--propensity estimate)."
        )

    if not settings["covariates"] and settings["predictions"] is None:
        for name, defaults in _MODEL_DEFAULTS.items():
            if settings[name] not in defaults:
                yield f"{flag(name)} has no effect, because no model is fitted without {flag('covariates')}."


def of_clusters(run: Run) -> Iterator[str]:
    """Yield a warning if the clusters are too few, or too uneven, for a cluster-robust interval."""
    if run.effective_clusters is None:
        return
    census = run.census
    clusters = len(census.cluster_arms)
    fewest_in_effect = run.effective_clusters.min()
    risks = run.estimand.by_event(census.mass)[:, 1] / census.mass.sum(1)
    clusters_by_arm = np.array([np.count_nonzero(census.cluster_arms & arm_bit) for arm_bit in (1, 2)])
    may_miss_tail = (clusters_by_arm < 2 * _FEW_CLUSTERS_IN_AN_ARM) & (np.abs(risks - 0.5) > _SKEWED_RISK)
    has_thin_arm = fewest_in_effect < _FEW_CLUSTERS_IN_AN_ARM - _ROUNDING
    if clusters < _FEW_CLUSTERS or has_thin_arm or may_miss_tail.any():
        yield (
            f"Clusters are few: {quote(run.columns.cluster)} has {clusters:,}, and those of one arm count "
            f"as {fewest_in_effect:.1f} of equal size. Intervals may cover less often than stated."
        )
    elif (run.size_skewness or 0) > TOLERATED_SKEWNESS:
        yield (
            f"The clusters of {quote(run.columns.cluster)} are so uneven in size that a sample of "
            f"{clusters:,} often lacks the largest. If risks or effects differ with size, intervals cover "
            "less often than stated. Do not rest a conclusion on a narrow margin."
        )


def of_estimate(
    estimate: Estimate, counts: Real[np.ndarray, "arm event"], is_sparse: bool, method: str
) -> Iterator[str]:
    """Yield the warnings of sparse events, of a degenerate Wald interval, and of a model left unused."""
    if is_sparse:
        yield _sparse_events(counts, method)

    lower, upper = np.asarray(estimate.bounds.raw)
    makes_claim = [lower > 0, upper < 1]  # a limit of 0 or 1 claims nothing
    claims_certainty = (np.asarray(estimate.bounds.se) == 0) & makes_claim
    if method == "wald" and claims_certainty.any():
        sides = " and the ".join(np.array(["lower", "upper"])[claims_certainty])
        yield (
            f"The standard error of the {sides} bound is 0, so the Wald interval has zero width there and "
            'overstates certainty. Use method="score".'
        )

    if estimate.fell_back:
        subject = "estimated bounds leave" if method == "exact" else "answer leaves"
        yield f"The exposed cases are too few for the fitted model, so the {subject} out the covariates."


def _sparse_events(counts: Real[np.ndarray, "arm event"], method: str) -> str:
    """Return the warning that names the smallest cell. Counts that are floats are effective ones."""
    arm, event = np.unravel_index(counts.argmin(), counts.shape)
    if counts.dtype.kind == "f":
        how_many = f"in effect {counts[arm, event]:.1f}"
    else:
        how_many = f"{counts[arm, event]} of the {counts[arm].sum():,}"
    arm_name = "treated" if arm else "control"
    verb = "have" if event else "are free of"
    advice = ' So is the Wald interval: use method="score".' if method == "wald" else ""
    return (
        f"Events are sparse: {how_many} {arm_name} rows {verb} the outcome. Standard errors and the "
        f"intervals that assume monotonicity are unreliable.{advice}"
    )


def notes(estimand: Estimand, estimate: Estimate, clipping: dict[str, Any] | None = None) -> Iterator[str]:
    """Yield what a careful reader would ask about, but what leaves the interval as good as it was."""
    lower, upper = estimand.in_units(np.clip(estimate.bounds.raw, 0, 1))
    if upper < lower - _CROSSING:
        yield (
            f"The estimated bounds cross (lower {lower:.3f}, upper {upper:.3f}), as happens by chance when "
            "they are close. They are shown in order; quote the interval."
        )
    monotone_estimate, monotone_se = estimate.monotone
    if estimand.monotonicity and monotone_estimate + _TWO_SIDED_Z * monotone_se < 0:
        yield "The average effect goes the other way, which contradicts monotonicity. Ignore those intervals."
    if clipping and clipping["rows"]:
        yield f"The estimated propensity was clipped in {np.ceil(clipping['rows']):,.0f} of the rows."


def of_table(counts: Real[np.ndarray, "arm event"], estimand: Estimand, method: str) -> Iterator[str]:
    """Yield a warning where the score limits of a risk ratio (Koopman 1984) are least reliable.

    That is where one arm's count alone decides them, and it is small.
    """
    smaller_arm, larger_arm = sorted(counts, key=sum)
    if (
        method == "score"
        and estimand.pieces().is_ratio
        and counts.min() >= _LEAST_CELL
        and smaller_arm.min() < _SMALL_DECIDING_CELL
        and larger_arm.sum() > _UNEQUAL_ARMS * smaller_arm.sum()
    ):
        yield (
            f"The arms are very unequal ({smaller_arm.sum():,} rows against {larger_arm.sum():,}), so a "
            "one-sided 95% limit may cover as little as 92% of the time. Do not rest a conclusion on a "
            "narrow margin."
        )


def of_covariates(run: Run) -> Iterator[str]:
    """Yield the encoder's warnings and, for observational data, those of residual confounding."""
    census, encoder = run.census, run.encoder
    yield from encoder.warnings
    if census.assignment != "estimated":
        return
    if math.log(term_count(encoder.width)) > _TOLERATED_SEARCH_BIAS * math.sqrt(census.n):
        yield (
            f"{census.n:,} rows are few to find how {encoder.width:,} encoded covariates confound. Weak "
            "bends or products can go unseen, so the interval may cover less often than stated. Leave out "
            "only covariates that cannot affect the outcome: without a confounder the answer is worse."
        )
    if encoder.blurred:
        yield (
            f"{listing(map(quote, encoder.blurred))}: missing values were imputed or rare categories pooled. "
            "The adjustment is only partial there, so confounding may remain and the answer may be wrong."
        )
