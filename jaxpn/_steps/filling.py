"""Pseudo-outcomes, which stand in for outcomes that are missing or censored.

Each row gets a residual whose mean is what it would be if every outcome were observed, so that the scores
need no other change. `Cells.filling` chooses the method:

- "chance": augmented inverse probability weighting (AIPW), for outcomes that are missing at random.
- "curve": Kaplan-Meier pseudo-values, for censoring that does not depend on the covariates.
- "hazards": augmented inverse probability of censoring weighting (IPCW), for censoring that may.

The axes are `arm` (control, treated), `receipt` (the treatment received, of length 1 if everyone complies),
`grade` (the outcome's levels), `period` (of follow-up, up to the horizon) and `n` (rows).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpn._estimands.cells import Cells
from jaxpn._inference.scores import Observed
from jaxpn._steps.records import Follow, Nuisance

_LEAST_DENOMINATOR = 1e-12  # a fitted probability of 0 must not give 0 / 0
_GREATEST_RISK = 1 - 1e-9  # a risk of 1 would have an infinite cumulative hazard


class _Treatment(NamedTuple):
    """The arm to which each row was assigned, and the treatment that it received."""

    arm: Float[Array, " n"]
    receipt: Float[Array, " n"]

    def at_arm(self, values: Any) -> Array:
        """Return each row's entry of values that have the leading axis `arm`."""
        return jnp.where(self.arm > 0, values[1], values[0])

    def at_arm_and_receipt(self, values: Any) -> Array:
        """Return each row's entry of values that have the leading axes `arm` and `receipt`."""
        by_receipt = self.at_arm(values)
        return jnp.where(self.receipt > 0, by_receipt[-1], by_receipt[0])


class _PseudoOutcomes(NamedTuple):
    """What one of the three methods gives."""

    # The fitted joint probabilities of receipt and grade, had every outcome been observed.
    probabilities: Float[Array, "arm receipt grade n"]
    # The stand-ins for the indicators of a row's grade, given its arm and receipt.
    outcomes: Float[Array, "grade n"]
    # The inverse probability of being observed, or 0 for a row whose outcome is unknown.
    weight: Float[Array, " n"]
    # Whether the fitted probability of being observed falls below its floor. None if it is not fitted.
    is_clipped: Bool[Array, " n"] | None


def observe(
    cells: Cells,
    x: Float[Array, " n"],
    cell: Float[Array, " n"],
    follow: Follow | None,
    crude: Sequence[Array],
    nuisance: Nuisance,
    fitted: Sequence[Array],
    propensity: Array,
) -> tuple[Observed, Bool[Array, " n"] | None]:
    """Return the rows ready for scoring, and a mask of those whose probability of being observed is clipped.

    `fitted` holds what the outcome model predicts, the control arm's values first: the probability of each
    cell but the first or, with hazards, the risk of each of `hazard_links`. `crude` holds the cells'
    unadjusted probabilities, which only the Kaplan-Meier method uses.

    A row's residual for the cell (r, k) is 1{receipt = r} Ỹ(k) - π(r, k), where Ỹ is its pseudo-outcome and
    π is fitted for its arm. A Kaplan-Meier pseudo-value ignores the covariates, so only rows with a known
    outcome can make use of them. In that method π is therefore replaced by π̄ + ω (π - π̄), where π̄ is the
    unadjusted probability and ω is the inverse probability of censoring weight.
    """
    if cells.filling is None:
        return Observed(x, cell, fitted, propensity), None
    receipt, grade = jnp.divmod(cell, cells.each)
    treatment = _Treatment(x, receipt)

    if cells.filling == "chance":
        floor = treatment.at_arm(nuisance.least_seen)
        pseudo = _aipw(_by_cell(fitted, x, cells), grade, treatment, floor)
    elif cells.filling == "curve":
        assert follow is not None
        pseudo = _kaplan_meier(_by_cell(fitted, x, cells), follow)
    else:
        assert follow is not None
        midpoints = treatment.at_arm_and_receipt(nuisance.midpoints[..., None])
        floor = treatment.at_arm(nuisance.least_seen)
        pseudo = _augmented_ipcw(_by_arm(fitted, x), grade, follow, treatment, floor, midpoints)

    expected = treatment.at_arm(pseudo.probabilities)
    if cells.filling == "curve":
        unadjusted = treatment.at_arm(_by_cell(crude, x, cells))
        expected = unadjusted + pseudo.weight * (expected - unadjusted)
    has_receipt = receipt == np.arange(cells.receipts)[:, None, None]
    residuals = (has_receipt * pseudo.outcomes - expected).reshape(-1, len(x))[1:]

    # The estimand has no cell for a missing outcome. Such a row has weight 0, and is put in the first grade.
    estimand_cell = receipt * cells.grades + grade % cells.grades
    probabilities = pseudo.probabilities.reshape(2, -1, len(x))[:, 1:].reshape(-1, len(x))
    rows = Observed(
        x, estimand_cell, list(probabilities), propensity, seen=pseudo.weight, residuals=list(residuals)
    )
    return rows, pseudo.is_clipped


def _by_arm(predictions: Sequence[Array], x: Float[Array, " n"]) -> Float[Array, "arm prediction n"]:
    """Return the predictions as one array. Those that are constant are repeated for every row."""
    _, *by_row = jnp.broadcast_arrays(x, *predictions)
    return jnp.stack(by_row).reshape(2, -1, len(x))


def _by_cell(
    probabilities: Sequence[Array], x: Float[Array, " n"], cells: Cells
) -> Float[Array, "arm receipt grade_or_missing n"]:
    """Return the probability of every cell, from each arm's probabilities of all cells but the first."""
    later = _by_arm(probabilities, x)
    first = 1 - later.sum(1, keepdims=True)
    return jnp.concatenate([first, later], axis=1).reshape(2, cells.receipts, cells.each, -1)


def _aipw(
    fitted: Float[Array, "arm receipt grade_or_missing n"],
    grade: Float[Array, " n"],
    treatment: _Treatment,
    floor: Float[Array, " n"],
) -> _PseudoOutcomes:
    """Return AIPW pseudo-outcomes, π + R (Y - π) / ρ, for outcomes that are missing at random.

    Y indicates the row's grade and R that it was observed. Given the covariates, the arm and the receipt, π
    is the grade's probability among the observed, and ρ is the probability of being observed, kept at or
    above `floor`. The mean is that of Y if either π or ρ is right (Robins, Rotnitzky and Zhao 1994).

    A missing outcome comes after the grades, both in `fitted` and in the numbering of `grade`.
    """
    p_grade_and_observed = jnp.maximum(fitted[:, :, :-1], 0)
    p_receipt_and_observed = p_grade_and_observed.sum(2, keepdims=True)
    p_grade = p_grade_and_observed / jnp.maximum(p_receipt_and_observed, _LEAST_DENOMINATOR)
    p_receipt = p_receipt_and_observed + fitted[:, :, -1:]
    p_observed_given_receipt = p_receipt_and_observed / jnp.maximum(p_receipt, _LEAST_DENOMINATOR)
    p_observed = treatment.at_arm_and_receipt(p_observed_given_receipt)[0]

    grades = p_grade.shape[2]
    is_observed = grade < grades
    weight = is_observed / jnp.maximum(p_observed, floor)
    predicted = treatment.at_arm_and_receipt(p_grade)
    has_grade = grade == np.arange(grades)[:, None]
    outcomes = predicted + weight * (has_grade - predicted)
    return _PseudoOutcomes(p_receipt * p_grade, outcomes, weight, is_clipped=p_observed < floor)


def _kaplan_meier(fitted: Float[Array, "arm receipt grade n"], follow: Follow) -> _PseudoOutcomes:
    """Return the Kaplan-Meier pseudo-values of no event, and of an event, by the horizon.

    Their mean is the Kaplan-Meier estimate (Andersen, Klein and Rosthøj 2003). They involve no fitted model,
    so `_cohort.follow_up` has already computed them, by the infinitesimal jackknife.
    """
    outcomes = jnp.stack([1 - follow.outcome, follow.outcome])
    return _PseudoOutcomes(fitted, outcomes, follow.seen, is_clipped=None)


def _augmented_ipcw(
    risks: Float[Array, "arm link n"],
    event: Float[Array, " n"],
    follow: Follow,
    treatment: _Treatment,
    floor: Float[Array, " n"],
    midpoints: Float[Array, "period n"],
) -> _PseudoOutcomes:
    """Return augmented IPCW pseudo-outcomes for an event by the horizon (Robins and Rotnitzky 1992).

    Let Q(k) be the fitted risk of an event by the horizon for someone who is still free of it in period k,
    and G(k) the fitted probability of being uncensored at the start of that period. For a row whose last
    period is K, the pseudo-outcome is

        Q(0) + Σ_{k = 1..K} (Q(k) - Q(k - 1)) / G(k) + R (Y - Q(K)) / G(exit),

    where Y indicates the event and R that the outcome is known. So the risk is revised as each period is
    reached, and each revision is divided by the probability of observing it. This is doubly robust: it needs
    either the event's hazards or those of censoring to be right. G is kept at or above `floor`.

    Q(k) is taken at the point of period k at which the censored leave on average. `midpoints` gives that
    point, as a share of the period's hazard of the event.
    """
    periods = len(midpoints)
    p_receipt, hazards = _receipts_and_hazards(risks, periods)
    survival = jnp.exp(-hazards[:, :, 0].sum(2))
    event_hazard, censoring_hazard = treatment.at_arm_and_receipt(hazards)
    period = np.arange(periods)[:, None]

    log_survival_in_later_periods = event_hazard.cumsum(0) - event_hazard.sum(0)
    remaining_risk = 1 - jnp.exp(log_survival_in_later_periods - (1 - midpoints) * event_hazard)  # Q
    p_uncensored_at_end = jnp.exp(-censoring_hazard.cumsum(0))  # entry k is G(k + 1)
    share_at_risk = jnp.where(period == follow.period, follow.censoring, period < follow.period)
    p_uncensored_at_exit = jnp.exp(-(share_at_risk * censoring_hazard).sum(0))
    is_known = follow.seen > 0
    weight = is_known / jnp.maximum(p_uncensored_at_exit, floor)

    is_reached = period[1:] <= follow.period
    revisions = is_reached * jnp.diff(remaining_risk, axis=0)
    outcome = remaining_risk[0] + (revisions / jnp.maximum(p_uncensored_at_end[:-1], floor)).sum(0)
    outcome += weight * (event - remaining_risk[0] - revisions.sum(0))
    return _PseudoOutcomes(
        probabilities=p_receipt[:, :, None] * jnp.stack([survival, 1 - survival], axis=2),
        outcomes=jnp.stack([1 - outcome, outcome]),
        weight=weight,
        is_clipped=p_uncensored_at_end[-1] < floor,
    )


def _receipts_and_hazards(
    risks: Float[Array, "arm link n"], periods: int
) -> tuple[Float[Array, "arm receipt n"], Float[Array, "arm receipt cause period n"]]:
    """Return the probability of each receipt, and each period's cumulative hazard, -log(1 - risk).

    The risks are in the order of `hazard_links`. The two causes are the event and censoring.
    """
    receipts = risks.shape[1] // (2 * periods)
    if receipts == 2:
        p_treated = risks[:, 0]
        p_receipt = jnp.stack([1 - p_treated, p_treated], 1)
    else:
        p_receipt = jnp.ones_like(risks[:, :1])
    period_risks = jnp.minimum(risks[:, receipts - 1 :], _GREATEST_RISK)
    return p_receipt, -jnp.log1p(-period_risks).reshape(2, receipts, 2, periods, -1)
