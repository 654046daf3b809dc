"""The warnings that an analysis earns."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpn._checks.cluster_sizes import TOLERATED_SKEWNESS
from jaxpn._checks.record import Run
from jaxpn._cohort.cohort import ONE_ARMED
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import flag, listing, quote
from jaxpn.learners._terms import term_count

DROPPED = "dropped because"
FEW_EVENTS = 5
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_AN_ARM = 5


def of_rows(run: Run) -> Iterator[str]:
    columns, census, settings = run.columns, run.census, run.settings
    roles: dict[str, Any] = {
        "treatment": [columns.treatment],
        "cluster": [columns.cluster],
        "stratum": columns.strata,
        "arm received": [columns.received],
    }
    for role, names in roles.items():
        if rows := census.dropped.get(f"missing {role}"):
            yield f"{_rows(rows)} {DROPPED} the {role} {listing(map(quote, names))} is missing."
    if rows := census.dropped.get("missing outcome"):
        control, treated = census.dropped_by_arm["missing outcome"]
        names = [*columns.outcomes, *filter(None, [columns.time])]
        yield (
            f"{_rows(rows)} {DROPPED} the outcome {' or '.join(map(quote, names))} is missing. "
            f"Of those, {treated:,} had {run.arms[1]} and {control:,} had {run.arms[0]}."
        )
    if rows := census.dropped.get(ONE_ARMED):
        yield (
            f"{_rows(rows)} {DROPPED} {census.one_armed_strata:,} of the strata of "
            f"{listing(map(quote, columns.strata))} had only one arm. The answer is about the other strata; "
            "to keep these rows, merge strata only if they were randomized at the same rate."
        )
    if rows := census.dropped.get("zero weight"):
        yield f"{_rows(rows)} {DROPPED} the weight {quote(columns.weights)} is 0."
    is_uneven = census.weight_scale is not None and census.effective_counts.sum() < census.n / 4
    if is_uneven and settings["method"] == "wald":
        yield 'The weights are very uneven, so the Wald interval covers too rarely. Use method="score".'
    if (
        run.estimand.confounding
        and settings["covariates"]
        and settings["propensity"] is None
        and not columns.strata
    ):
        yield (
            f"{flag('confounding')} allows for bias beyond the stated design, in which the covariates have "
            'no bearing on who is exposed. To adjust for them, add propensity="estimate" '
            "(--propensity estimate)."
        )
    defaults: Any = {"learner": ["auto"], "folds": [5], "repeats": [None, 1], "training_rows": [None]}
    if not settings["covariates"] and settings["predictions"] is None:
        for name in (name for name, usual in defaults.items() if settings[name] not in usual):
            yield f"{flag(name)} has no effect, because no model is fitted without {flag('covariates')}."


def of_clusters(run: Run) -> Iterator[str]:
    if (effective := run.effective_clusters) is None:
        return
    census = run.census
    risks = run.estimand.by_event(census.mass)[:, 1] / census.mass.sum(1)
    clusters = len(census.cluster_arms)
    by_arm = np.array([np.count_nonzero(census.cluster_arms & bit) for bit in (1, 2)])
    # Far from one half, clusters' risks are skewed, and a few of them miss the tail.
    skewed = (by_arm < 2 * _FEW_CLUSTERS_IN_AN_ARM) & (np.abs(risks - 0.5) > 0.25)
    if clusters < _FEW_CLUSTERS or effective.min() < _FEW_CLUSTERS_IN_AN_ARM - 1e-6 or skewed.any():
        yield (
            f"Clusters are few: {quote(run.columns.cluster)} has {clusters:,}, and those of one arm count "
            f"as {effective.min():.1f} of equal size. Intervals may cover less often than stated."
        )
    elif (run.size_skewness or 0) > TOLERATED_SKEWNESS:
        yield (
            f"The clusters of {quote(run.columns.cluster)} are so uneven in size that a sample of "
            f"{clusters:,} often lacks the largest. If risks or effects differ with size, intervals cover "
            "less often than stated. Do not rest a conclusion on a narrow margin."
        )


def _rows(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def of_estimate(found: Estimate, counts: np.ndarray, is_sparse: bool, method: str) -> Iterator[str]:
    """`counts` are over (arm, event)."""
    raw, se = np.asarray(found.bounds.raw), np.asarray(found.bounds.se)
    if is_sparse:
        x, y = np.unravel_index(counts.argmin(), counts.shape)
        weighted = counts.dtype.kind == "f"
        among = f"in effect {counts[x, y]:.1f}" if weighted else f"{counts[x, y]} of the {counts[x].sum():,}"
        advice = ' So is the Wald interval: use method="score".' if method == "wald" else ""
        yield (
            f"Events are sparse: {among} {('control', 'treated')[x]} rows "
            f"{('are free of', 'have')[y]} the outcome. Standard errors and the intervals that assume "
            f"monotonicity are unreliable.{advice}"
        )
    certain = (se == 0) & [raw[0] > 0, raw[1] < 1]  # a limit of 0 or 1 claims nothing
    if method == "wald" and certain.any():
        which = " and the ".join(np.array(["lower", "upper"])[certain])
        yield (
            f"The standard error of the {which} bound is 0, so the Wald interval has zero width there and "
            'overstates certainty. Use method="score".'
        )
    if found.fell_back:
        what = "estimated bounds leave" if method == "exact" else "answer leaves"
        yield f"The exposed cases are too few for the fitted model, so the {what} out the covariates."


def notes(estimand: Estimand, found: Estimate, clipping: dict[str, Any] | None = None) -> Iterator[str]:
    """What a careful reader would ask about, but leaves the interval as good as it was."""
    (lower, upper), (estimate, error) = estimand.in_units(np.clip(found.bounds.raw, 0, 1)), found.monotone
    if upper < lower - 1e-12:
        yield (
            f"The estimated bounds cross (lower {lower:.3f}, upper {upper:.3f}), as happens by chance when "
            "they are close. They are shown in order; quote the interval."
        )
    if estimand.monotonicity and estimate + 1.96 * error < 0:
        yield "The average effect goes the other way, which contradicts monotonicity. Ignore those intervals."
    if clipping and (clipped := clipping["rows"]):
        yield f"The estimated propensity was clipped in {np.ceil(clipped):,.0f} of the rows."


def of_table(counts: np.ndarray, estimand: Estimand, method: str) -> Iterator[str]:
    """Where Koopman's limits are least reliable: one arm's count alone decides them, and it is small."""
    smaller, larger = sorted(counts, key=sum)
    if (
        method == "score"
        and estimand.pieces().is_ratio
        and counts.min() >= 10
        and smaller.min() < 40
        and larger.sum() > 20 * smaller.sum()
    ):
        yield (
            f"The arms are very unequal ({smaller.sum():,} rows against {larger.sum():,}), so a one-sided "
            "95% limit may cover as little as 92% of the time. Do not rest a conclusion on a narrow margin."
        )


def of_covariates(run: Run) -> Iterator[str]:
    census, encoder = run.census, run.encoder
    yield from encoder.warnings
    # A term that is just too weak to be found biases the estimate by about half this many standard errors.
    if census.assignment == "estimated" and math.log(term_count(encoder.width)) > 0.32 * math.sqrt(census.n):
        yield (
            f"{census.n:,} rows are few to find how {encoder.width:,} encoded covariates confound. Weak "
            "bends or products can go unseen, so the interval may cover less often than stated. Leave out "
            "only covariates that cannot affect the outcome: without a confounder the answer is worse."
        )
    if census.assignment == "estimated" and encoder.blurred:
        yield (
            f"{listing(map(quote, encoder.blurred))}: missing values were imputed or rare categories pooled. "
            "The adjustment is only partial there, so confounding may remain and the answer may be wrong."
        )
