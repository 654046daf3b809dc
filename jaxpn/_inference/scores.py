"""The per-row scores that every estimate is built from, and the influence functions they give.

With risks π0 and π1, each bound is a ratio of means:

    L = E[a - t_L] / E[D]        U = E[t_U] / E[D]

`a` is the score of π1, `t_L` of min(π1, π0) and `t_U` of min(π1, 1 - π0). D is `a` for the four
conditional measures and 1 for `pns`.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Assignment = Literal["randomized", "known", "stratified", "estimated"]

# Measure -> the (x, y) that it conditions on. `pns` has the labels of `pn` and conditions on nothing.
MEASURES = {"pn": (1, 1), "ps": (0, 0), "prevented": (1, 0), "preventable": (0, 1), "pns": (1, 1)}


class Estimand(NamedTuple):
    """A measure under a design, as flags. They are data, so a new measure compiles nothing."""

    swap_arms: ArrayLike
    swap_outcome: ArrayLike
    conditional: ArrayLike  # divide by the exposed arm's risk
    tilted: ArrayLike  # the exposed differ from the population, so weight by the propensity
    estimated: ArrayLike  # the propensity is from the data, so the scores must be orthogonal to it too

    @classmethod
    def of(cls, measure: str, assignment: Assignment = "randomized") -> "Estimand":
        x, y = MEASURES[measure]
        conditional = measure != "pns"
        tilted = conditional and assignment != "randomized"
        return cls(x == 0, y == 0, conditional, tilted, assignment in ("stratified", "estimated"))


class Observed(NamedTuple):
    """Rows with their nuisances. The fields broadcast against each other."""

    x: Array
    y: Array
    control_risk: Array
    treated_risk: Array
    propensity: Array


class Scores(NamedTuple):
    """Each mean, over that of `target`, estimates a mean in the population that the measure is about."""

    target: Array  # 1, the known propensity, or x
    treated: Array  # a
    control: Array  # b, the score of π0
    lower: Array  # t_L
    upper: Array  # t_U


def switch_labels(rows: Observed, estimand: Estimand) -> Observed:
    """Relabel arms and outcomes so that the measure becomes PN."""

    def flip(flag: ArrayLike, value: Array) -> Array:
        return jnp.where(flag, 1 - value, value)

    control = jnp.where(estimand.swap_arms, rows.treated_risk, rows.control_risk)
    treated = jnp.where(estimand.swap_arms, rows.control_risk, rows.treated_risk)
    return Observed(
        flip(estimand.swap_arms, rows.x),
        flip(estimand.swap_outcome, rows.y),
        flip(estimand.swap_outcome, control),
        flip(estimand.swap_outcome, treated),
        flip(estimand.swap_arms, rows.propensity),
    )


def rules(rows: Observed) -> tuple[Array, Array]:
    """d_L and d_U, for switched rows: where the control arm holds the minimum."""
    return rows.control_risk < rows.treated_risk, 1 - rows.control_risk < rows.treated_risk


def row_weights(rows: Observed, estimand: Estimand) -> tuple[Array, Array, Array]:
    """For switched rows: the weight of the fitted risks, of a control residual and of a treated one."""
    x, e = rows.x, rows.propensity
    target = jnp.where(estimand.tilted, jnp.where(estimand.estimated, x, e), 1.0)
    control = (1 - x) * jnp.where(estimand.tilted, e, 1.0) / (1 - e)
    treated = x / jnp.where(estimand.tilted, 1.0, e)
    return target, control, treated


@jax.jit
def row_scores(rows: Observed, estimand: Estimand) -> Scores:
    """The scores of rows given in the user's own labels."""
    rows = switch_labels(rows, estimand)
    target, control_weight, treated_weight = row_weights(rows, estimand)
    treated = target * rows.treated_risk + treated_weight * (rows.y - rows.treated_risk)
    control = target * rows.control_risk + control_weight * (rows.y - rows.control_risk)
    lower_rule, upper_rule = rules(rows)
    lower = jnp.where(lower_rule, control, treated)
    upper = jnp.where(upper_rule, target - control, treated)
    return Scores(*jnp.broadcast_arrays(target, treated, control, lower, upper))


def without_rule(scores: Scores, capped: ArrayLike = False) -> Scores:
    """Take the control arm everywhere: the Tian-Pearl ratios, and the monotone value as `lower`."""
    upper = jnp.where(capped, scores.treated, scores.target - scores.control)
    return scores._replace(lower=scores.control, upper=upper)


def is_capped(means: Scores, estimand: Estimand) -> Array:
    """Whether the treated arm's risk caps the Tian-Pearl upper bound. In a ratio, clipping at 1 does that."""
    return jnp.logical_not(estimand.conditional) & (means.treated < means.target - means.control)


def ratio_terms(scores: Scores, estimand: Estimand) -> tuple[Array, Array]:
    """The numerators of (L, U), stacked on a new first axis, and their denominator. Linear in `scores`."""
    numerators = jnp.stack([scores.treated - scores.lower, scores.upper])
    return numerators, jnp.where(estimand.conditional, scores.treated, scores.target)


def ratio_influence(numerator: Array, denominator: Array, ratio: ArrayLike, scale: ArrayLike) -> Array:
    """The influence function of a ratio of means, at the ratio's value and its denominator's mean.

    Adding `ratio` gives Theorem 1's ψ_L or ψ_U, with ratio = Δ_L / μ11 or 1 - Δ_U / μ11.
    """
    return (numerator - ratio * denominator) / scale


def conditional_bounds(risks: np.ndarray, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2) numerators of the bounds and their denominator, for people with known (n, 2) risks."""
    control, treated = risks.T[::-1] if estimand.swap_arms else risks.T
    if estimand.swap_outcome:
        control, treated = 1 - control, 1 - treated
    numerators = np.stack([np.maximum(treated - control, 0), np.minimum(treated, 1 - control)], axis=1)
    return numerators, treated if estimand.conditional else np.ones_like(treated)
