"""jaxpn's estimands as functionals of a law, written from their definitions and never from their scores.

Autodiff of these functionals is the reference against which `jaxpn verify` tests the scores.

A law is over (stratum, arm, cell), where a cell is what can be observed of a person: the outcome, whether it
is missing or censored, and the treatment received. An estimand is a ratio whose "part" axis runs over
(numerator, denominator). Its "side" axis runs over the lower bounds of the measure and of its complement,
and each side is a maximum over linear "pieces".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from jaxpn._estimands.cells import Cells
from jaxpn.influence._tables import AnyArray, VxyTable, parts, quadrature, table


class EstimandArrays(NamedTuple):
    """An estimand as arrays, so that one compilation serves every estimand of the same shape."""

    tables: Float[AnyArray, "part side piece arm cell"]  # coefficients of the cells' probabilities
    target_arms: Float[AnyArray, " arm"]  # 1 for an arm whose people the estimand is about, and otherwise 0


class StudyDesign(NamedTuple):
    """What the analyst is told about the study. Autodiff holds all of it fixed.

    If the propensity is neither known nor estimated, the study is randomized at one rate.
    """

    propensity_is_known: bool | Bool[Array, ""]  # it is the one below
    propensity_is_estimated: bool | Bool[Array, ""]  # it is a feature of the law, and moves with it
    propensity: Float[AnyArray, " stratum"]
    sampling_weight: Float[AnyArray, "stratum arm cell"]
    in_subgroup: Float[AnyArray, " stratum"]  # 0 or 1


def bounds(
    sampled: Float[Array, "stratum arm cell"], estimand: EstimandArrays, design: StudyDesign, cells: Cells
) -> dict[str, Float[Array, ""]]:
    """Return each quantity that `estimate` reports, as a functional of the law that rows are sampled from.

    With π(V) the outcome probabilities in both arms, and (n, m) the numerator and denominator of a piece, a
    covariate-adjusted lower bound is E[n·π(V)] / E[m·π(V)]. Each stratum takes the piece with the greatest
    (n - m / 2)·π(V), and the means are over the target population. The upper bound is 1 minus the lower
    bound of the complement. Under monotonicity the first piece is the measure itself. The unadjusted bounds
    take one piece for everyone, at the marginal probabilities.
    """
    weighted = sampled * design.sampling_weight
    population = weighted / weighted.sum()
    arm_mass = population.sum(2)
    p_outcome = _identified_probabilities(population / arm_mass[..., None], cells)
    p_assigned = jnp.stack([1 - design.propensity, design.propensity], axis=1)

    # The target population may be one arm. Its covariates are everyone's under randomization, are reweighted
    # by a known propensity, and are read from the law if the propensity is estimated.
    fixed_weight = design.in_subgroup * jnp.where(
        design.propensity_is_known, p_assigned @ estimand.target_arms, 1
    )
    target_mass = fixed_weight * jnp.where(
        design.propensity_is_estimated, arm_mass @ estimand.target_arms, arm_mass.sum(1)
    )

    # Both are over (side, piece, stratum).
    numerators, denominators = jnp.einsum("tsjxk,vxk->tsjv", estimand.tables, p_outcome)
    best_piece = (numerators - denominators / 2).argmax(1, keepdims=True)
    mean_numerator = jnp.take_along_axis(numerators, best_piece, 1)[:, 0] @ target_mass
    mean_denominator = jnp.take_along_axis(denominators, best_piece, 1)[:, 0] @ target_mass
    adjusted = mean_numerator / mean_denominator

    # The marginal probabilities are by inverse probability weighting if the assignment is known. If it is
    # estimated, or missingness depends on the covariates, they are by standardization (the g-formula).
    ipw_mass = ((fixed_weight[:, None] / p_assigned)[..., None] * population).sum(0)
    by_weighting = _identified_probabilities(ipw_mass, cells)
    needs_covariates = design.propensity_is_estimated | cells.is_modelled
    by_standardization = jnp.tensordot(target_mass, p_outcome, 1)
    unadjusted = _unadjusted_sides(jnp.where(needs_covariates, by_standardization, by_weighting), estimand)
    return {
        "lower": adjusted[0],
        "upper": 1 - adjusted[1],
        "monotone": (numerators[0, 0] @ target_mass) / (denominators[0, 0] @ target_mass),
        "unadjusted lower": unadjusted[0],
        "unadjusted upper": 1 - unadjusted[1],
    }


def _identified_probabilities(
    p_observed: Float[Array, "*batch cell"], cells: Cells
) -> Float[Array, "*batch outcome"]:
    """Return the joint probabilities of treatment received and outcome, from those of the observed cells.

    Within each treatment received, an outcome that is missing at random has the distribution of the
    complete cases. For a censored time to an event, the risk by the horizon is the product-limit
    (Kaplan-Meier) formula, 1 - Π (1 - hazard). In any other design the cells are returned as they are.
    """
    if cells.filling is None:
        return p_observed
    batch_shape = p_observed.shape[:-1]
    by_receipt = p_observed.reshape(*batch_shape, cells.receipts, -1)
    # The last cell is a missing outcome, or, for a time to an event, reaching the horizon.
    outcomes = by_receipt[..., :-1]
    if cells.is_timed:  # the cells are exits in order of time, and the even ones are events
        at_risk = by_receipt.sum(-1, keepdims=True) - by_receipt.cumsum(-1) + by_receipt
        hazards = outcomes / at_risk[..., :-1]
        survival = (1 - hazards)[..., ::2].prod(-1)
        outcomes = jnp.stack([survival, 1 - survival], axis=-1)
    rescaling = by_receipt.sum(-1) / outcomes.sum(-1)
    return (outcomes * rescaling[..., None]).reshape(*batch_shape, -1)


def _unadjusted_sides(mass: Float[Array, "arm cell"], estimand: EstimandArrays) -> Float[Array, " side"]:
    """Return each side's largest piece, at marginal probabilities that are proportional to `mass`.

    A piece whose numerator is zero at every law is passed over, since clipping at 0 says as much.
    """
    numerators, denominators = (estimand.tables * mass / mass.sum(1, keepdims=True)).sum((3, 4))
    ratios = numerators / denominators
    # A numerator is linear, so it is always zero if it is zero at every pair of a control and a treated cell.
    at_cell_pairs = estimand.tables[0, :, :, 0, :, None] + estimand.tables[0, :, :, 1, None]
    is_informative = at_cell_pairs.any((2, 3))
    best_piece = jnp.where(is_informative, ratios, -jnp.inf).argmax(1, keepdims=True)
    return jnp.take_along_axis(ratios, best_piece, 1)[:, 0]


def combined_bounds(
    prob: Float[Array, "study arm outcome"],
    x: Int[Array, ""],
    y: Int[Array, ""],
    of_everyone: Bool[Array, ""],
) -> Float[Array, " side"]:
    """Return Tian and Pearl's (lower, upper) bounds from an experiment (study 0) and an observational study.

    The measure is the probability that Y(x) = y and Y(1 - x) = 1 - y, among those with X = x and Y = y, or
    else `of_everyone`. The experiment gives Pr{Y(a) = b}. Removing those who chose arm a leaves the same
    event among those who chose the other. So both margins are known within each observational arm, and
    Fréchet's inequalities bound their joint probability there.
    """
    experimental = prob[0] / prob[0].sum(1, keepdims=True)  # Pr{Y(a) = b}
    observational = prob[1] / prob[1].sum()  # Pr(X = a, Y = b)
    # Each of these holds Pr(X = a, event) for a = x, and then for a = 1 - x.
    p_factual = jnp.stack([observational[x, y], experimental[x, y] - observational[x, y]])
    p_contrary = jnp.stack(
        [experimental[1 - x, 1 - y] - observational[1 - x, 1 - y], observational[1 - x, 1 - y]]
    )
    p_chosen = jnp.stack([observational[x].sum(), observational[1 - x].sum()])
    frechet_lower = jnp.maximum(0, p_factual + p_contrary - p_chosen)
    frechet_upper = jnp.minimum(p_factual, p_contrary)
    p_both = jnp.stack([frechet_lower, frechet_upper])
    return jnp.where(of_everyone, p_both.sum(1), p_both[:, 0] / observational[x, y])


def theorem_1(
    prob: VxyTable,
) -> tuple[Float[AnyArray, "stratum arm outcome"], Float[AnyArray, "stratum arm outcome"]]:
    """Return the efficient influence functions of the lower and upper bounds on PN in a randomized trial.

    They follow Theorem 1 of Zhang, Wang and Miao (arXiv:2504.08294) term by term, in its notation. With
    μ = E π1(V), the bounds are L = Δ_L / μ and U = 1 - Δ_U / μ, and the functions are ψ_L - L and ψ_U - U.
    """
    law = parts(prob)
    x, y, propensity, risk_0, risk_1 = law.atoms
    mu = law.mean(law.treated_risk)
    delta_l = law.mean(np.maximum(law.treated_risk - law.control_risk, 0))
    delta_u = law.mean(np.maximum(law.treated_risk + law.control_risk - 1, 0))
    lower = delta_l / mu
    upper = 1 - delta_u / mu

    # The inverse-probability-weighted residuals of AIPW.
    treated_residual = x * (y - risk_1) / propensity
    control_residual = (1 - x) * (y - risk_0) / (1 - propensity)
    influence_of_mu = treated_residual + risk_1 - mu

    d_l = risk_1 > risk_0
    psi_l = d_l / mu * (risk_1 - risk_0 + treated_residual - control_residual)
    psi_l -= delta_l / mu**2 * influence_of_mu
    d_u = risk_1 > 1 - risk_0
    psi_u = 1 - d_u / mu * (risk_1 + risk_0 - 1 + treated_residual + control_residual)
    psi_u += delta_u / mu**2 * influence_of_mu
    return psi_l - lower, psi_u - upper


# By measure, the title and formula of any published influence functions for a randomized trial.
PUBLISHED_FORMULAS = {"pn": ("Theorem 1", theorem_1)}


def paper_design(nodes: int) -> VxyTable:
    """Return the simulation design of Zhang, Wang and Miao, as a table on nodes² quadrature points."""
    v, weights = quadrature((-1, 1), (-1, 1), nodes=nodes)
    return table(
        weights, propensity=0.5, control_risk=expit(v @ [-1, 2]), treated_risk=expit(1 + v @ [4, -2])
    )
