"""Tests of the assumptions behind an analysis of compliers, or behind a user's own question.

With the assignment as an instrument, the exclusion restriction and the absence of defiers imply inequalities
among the observed cell probabilities (Balke and Pearl 1997). So may a question's assumption about the pairs
of potential outcomes. An estimand holds both kinds as its `restrictions`.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jaxpn._checks.record import Run
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import flag, quote

_FALSE_ALARM = 0.002  # of each of the two tests; small, because a refutation withholds the interval
_FEW_COMPLIERS = 0.1  # a smaller share magnifies a direct effect of the assignment more than tenfold
_WEAK_INSTRUMENT_Z = 4.0  # standard errors of the compliers' share: a first-stage F of 16
_TOLERATED_SHORTFALL = 1e-3  # what a bound may lose by lacking pieces; answers are shown to three decimals


def compliers(run: Run, estimate: Estimate) -> tuple[float, float]:
    """Return the share of compliers and its standard error, without covariates.

    Without defiers, that share is the first-stage effect P(received | assigned) − P(received | not assigned)
    (Imbens and Angrist 1994).
    """
    cells = run.plan.cells
    is_received = np.arange(cells.size) >= cells.each
    is_received = is_received[cells.asked][1:]
    # The moments are of 1, the controls' cells but the first, the treated's likewise, and any violation.
    contrast = np.r_[0, -1.0 * is_received, is_received, 0]
    mean, covariance = estimate.moments
    variance = contrast @ covariance @ contrast
    return float(contrast @ mean), math.sqrt(max(variance, 0))


def refuted(run: Run, estimate: Estimate) -> Iterator[str]:
    """Yield a warning if the data violate the estimand's restrictions.

    There are two one-sided tests. The first takes each inequality over everyone, with Bonferroni's
    correction. The second needs covariates, and takes the mean violation where the fitted model predicts one.
    """
    if not len(run.estimand.restrictions):
        return
    restrictions = run.estimand.pieces().restrictions[:-1]
    z = _violation_statistics(run, estimate, restrictions)
    marginal_critical, conditional_critical = _critical_values(len(restrictions), float(estimate.bounds.df))
    fails_overall = z[:-1].max() > marginal_critical
    fails_given_covariates = run.plan.adjusted and z[-1] > conditional_critical
    if fails_overall or fails_given_covariates:
        yield _refutation(run, estimate, len(restrictions), fails_overall)


def _violation_statistics(
    run: Run, estimate: Estimate, restrictions: Float[np.ndarray, "restriction term"]
) -> Float[np.ndarray, " restriction+1"]:
    """Return the z of each restriction's violation, and then that of the violation given the covariates."""
    mean, covariance = estimate.moments
    # Each restriction is a linear form in all moments but the last. One more form picks out the last.
    forms = np.block([[restrictions, 0 * restrictions[:, :1]], [0 * restrictions[:1], 1]])
    variances = np.einsum("ra,ab,rb->r", forms, covariance, forms).clip(0)
    # A cell in which nobody happens to be shows no variance, so each arm's has that of two more rows.
    arm_sizes = run.census.effective_counts.sum(1)
    added_variance = 2 * (arm_sizes**-2.0).sum()
    return forms @ mean / np.sqrt(variances + added_variance)


def _critical_values(restriction_count: int, df: float) -> tuple[float, float]:
    """Return the one-sided critical values of the two tests, from Student's t if `df` is finite."""
    levels = _FALSE_ALARM / np.array([restriction_count, 1])
    if math.isinf(df):
        marginal, conditional = (-NormalDist().inv_cdf(level) for level in levels)
    else:
        from scipy.special import stdtrit  # slow to import, and seldom needed

        marginal, conditional = -stdtrit(df, levels)
    return marginal, conditional


def _refutation(run: Run, estimate: Estimate, restriction_count: int, fails_overall: bool) -> str:
    """Return the warning that names the assumption which the data refute."""
    where = "" if fails_overall else " among people with some covariates"
    consequence = "So the interval is the whole range."
    if run.plan.cells.receipts == 1:
        return (
            f"The data refute the question's assumption{where}: no pairs of outcomes that it allows could "
            f"give these arms. {consequence} Weaken it, or leave it out."
        )
    complier_share, _ = compliers(run, estimate)
    if complier_share < 0:
        return (
            f"The data refute the assumptions for compliers: by {quote(run.columns.received)}, being "
            f"assigned the exposure made people less likely to get it. {consequence} Check how it is coded."
        )
    # The instrument gives two inequalities for each grade. Any more come from the question.
    has_question_restrictions = restriction_count > 2 * run.plan.cells.grades
    also = ", or the question's own assumption fails" if has_question_restrictions else ""
    return (
        f"The data refute the assumptions for compliers{where}: the assignment changes the outcome by "
        f"more than {quote(run.columns.received)} can explain, or some people do the opposite of what "
        f"they are assigned{also}. {consequence} Leave out {flag('received')} to ask about the assignment."
    )


def of_compliance(run: Run, estimate: Estimate) -> Iterator[str]:
    """Yield a warning if the assignment is a weak instrument for the treatment received."""
    if run.plan.cells.receipts == 1:
        return
    share, error = compliers(run, estimate)
    if share < max(_FEW_COMPLIERS, _WEAK_INSTRUMENT_Z * error):
        if run.settings["method"] == "wald":
            interval = 'The Wald interval does not allow for that: use method="score". Also,'
        else:
            interval = "The interval allows for that, but the estimates are unsteady, and"
        yield (
            f"Compliance is weak: the assignment changed what only {share:.1%} of people got (standard error "
            f"{error:.1%}). {interval} a slight direct effect of the assignment would move the answer far."
        )


def of_pieces(run: Run) -> Iterator[str]:
    """Yield a warning if the bounds use only some vertices of their linear program, so may not be sharp."""
    estimand = run.estimand
    shortfall = max((vertices.shortfall for vertices in estimand.vertices), default=0)
    loses_with_covariates = shortfall > _TOLERATED_SHORTFALL and run.plan.adjusted
    if loses_with_covariates or (estimand.is_open and run.settings["method"] == "exact"):
        yield (
            "The question's linear program has more solutions than could be used, so the bounds are valid "
            "but may be wider than the sharp ones. An outcome with fewer values would avoid that."
        )
