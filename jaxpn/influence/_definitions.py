"""The product's estimands, written from their definitions and never from the scores that they test.

A measure is Pr{Y(1 - x) = 1 - y | X = x, Y = y}. Within a stratum the chance of each of the two events
Y(x) = y and Y(1 - x) = 1 - y is known, so Fréchet's inequalities bound the chance of both.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxpn.influence._tables import parts, quadrature, table


class Question(NamedTuple):
    """A measure, as data, so that one compilation serves all five."""

    x: Any
    y: Any
    conditional: Any  # False for pns, which is a share of everyone


class Design(NamedTuple):
    """What the analyst is told about the study. Autodiff holds all of it fixed."""

    known: Any  # the propensity below is given
    estimated: Any  # the propensity is a feature of the law
    propensity: Any  # (m,)
    sampling_weight: Any  # (m, 2, 2)
    subgroup: Any  # (m,) of 0 and 1


def bounds(sampled: Array, question: Question, design: Design) -> dict[str, Array]:
    """Each quantity that `estimate` reports, as a functional of the law that rows are sampled from."""
    weighted = sampled * design.sampling_weight
    prob = weighted / weighted.sum()
    x, y = question.x, question.y
    arms = prob.sum(2)
    factual, contrary = prob[:, x, y] / arms[:, x], prob[:, 1 - x, 1 - y] / arms[:, 1 - x]

    assigned = jnp.stack([1 - design.propensity, design.propensity], axis=1)
    tilt = design.subgroup * jnp.where(question.conditional & design.known, assigned[:, x], 1)
    people = tilt * jnp.where(question.conditional & design.estimated, arms[:, x], arms.sum(1))

    def mean(values: Array) -> Array:
        return jnp.sum(people * values) / jnp.sum(people)

    def share(chance: Array, factual_chance: Array) -> Array:
        return chance / jnp.where(question.conditional, factual_chance, 1)

    def marginal(arm: Array, outcome: Array, by_stratum: Array) -> Array:
        """Pr{Y(arm) = outcome} without modelling risks, which needs the assignment to be known."""
        weight = tilt / assigned[:, arm]
        weighted_rate = jnp.sum(weight * prob[:, arm, outcome]) / jnp.sum(weight * arms[:, arm])
        return jnp.where(design.estimated, mean(by_stratum), weighted_rate)

    overall = mean(factual)
    plain_factual, plain_contrary = marginal(x, y, factual), marginal(1 - x, 1 - y, contrary)
    return {
        "lower": share(mean(jnp.maximum(0, factual + contrary - 1)), overall),
        "upper": share(mean(jnp.minimum(factual, contrary)), overall),
        # Under monotonicity one of the two events always holds, so Fréchet's lower bound is attained.
        "monotone": share(overall + mean(contrary) - 1, overall),
        "plain lower": share(plain_factual + plain_contrary - 1, plain_factual),
        "plain upper": jnp.where(
            question.conditional, plain_contrary / plain_factual, jnp.minimum(plain_factual, plain_contrary)
        ),
    }


def combined_bounds(prob: Array, question: Question) -> Array:
    """(lower, upper) from a law over (study, x, y), where study 0 is the experiment.

    The experiment gives Pr{Y(a) = b}. Removing those who chose arm a leaves the same event among those
    who chose the other, and so both margins are known within each observational arm.
    """
    x, y = question.x, question.y
    experiment, survey = prob[0] / prob[0].sum(1, keepdims=True), prob[1] / prob[1].sum()
    # Pr{X = a, event} for a = x, then a = 1 - x.
    factual = jnp.stack([survey[x, y], experiment[x, y] - survey[x, y]])
    contrary = jnp.stack([experiment[1 - x, 1 - y] - survey[1 - x, 1 - y], survey[1 - x, 1 - y]])
    chose = jnp.stack([survey[x].sum(), survey[1 - x].sum()])
    both = jnp.stack([jnp.maximum(0, factual + contrary - chose), jnp.minimum(factual, contrary)])
    return jnp.where(question.conditional, both[:, 0] / survey[x, y], both.sum(1))


def theorem_1(prob: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """EIF_L and EIF_U for PN in a randomized experiment, term by term as Zhang, Wang and Miao give them."""
    law = parts(prob)
    x, y, p, risk_0, risk_1 = law.atoms
    mu = law.mean(law.treated_risk)
    delta_l = law.mean(np.maximum(law.treated_risk - law.control_risk, 0))
    delta_u = law.mean(np.maximum(law.treated_risk + law.control_risk - 1, 0))
    treated, control = x * (y - risk_1) / p, (1 - x) * (y - risk_0) / (1 - p)
    psi_l = (risk_1 > risk_0) / mu * (risk_1 - risk_0 + treated - control)
    psi_l -= delta_l / mu**2 * (treated + risk_1 - mu)
    psi_u = 1 - (risk_1 > 1 - risk_0) / mu * (risk_1 + risk_0 - 1 + treated + control)
    psi_u += delta_u / mu**2 * (treated + risk_1 - mu)
    return psi_l - delta_l / mu, psi_u - (1 - delta_u / mu)


def paper_design(nodes: int) -> np.ndarray:
    """The paper's simulation design, on nodes² quadrature points."""
    v, weights = quadrature((-1, 1), (-1, 1), nodes=nodes)
    return table(weights, 0.5, expit(v @ [-1, 2]), expit(1 + v @ [4, -2]))
