"""The product's estimands, written from their tables and never from the scores that they test."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxpn._estimands.cells import Cells
from jaxpn.influence._tables import parts, quadrature, table


class Tables(NamedTuple):
    """An estimand as arrays, so that one compilation serves all of one shape."""

    tables: Any  # (numerator or denominator, side, piece, arm, cell)
    arms: Any  # (2,) which of them the people are in


class Design(NamedTuple):
    """What the analyst is told about the study. Autodiff holds all of it fixed."""

    known: Any  # the propensity below is given
    estimated: Any  # the propensity is a feature of the law
    propensity: Any  # (m,)
    sampling_weight: Any  # (m, 2, cells)
    subgroup: Any  # (m,) of 0 and 1


def asked(chances: Array, cells: Cells) -> Array:
    """The chances of the outcomes themselves, from those of what is seen of them."""
    if cells.filling is None:
        return chances
    parts = chances.reshape(*chances.shape[:-1], cells.receipts, -1)
    outcomes = parts[..., :-1]
    if cells.is_timed:  # the product-limit formula; events are the even exits
        at_risk = parts.sum(-1, keepdims=True) - parts.cumsum(-1) + parts
        free = (1 - outcomes / at_risk[..., :-1])[..., ::2].prod(-1)
        outcomes = jnp.stack([free, 1 - free], axis=-1)
    return (outcomes * (parts.sum(-1) / outcomes.sum(-1))[..., None]).reshape(*chances.shape[:-1], -1)


def bounds(sampled: Array, question: Tables, design: Design, cells: Cells) -> dict[str, Array]:
    """Each quantity that `estimate` reports, as a functional of the law that rows are sampled from."""
    weighted = sampled * design.sampling_weight
    prob = weighted / weighted.sum()
    arms = prob.sum(2)
    chances, assigned = (
        asked(prob / arms[..., None], cells),
        jnp.stack([1 - design.propensity, design.propensity], axis=1),
    )
    tilt = design.subgroup * jnp.where(design.known, assigned @ question.arms, 1)
    people = tilt * jnp.where(design.estimated, arms @ question.arms, arms.sum(1))
    numerators, denominators = jnp.einsum("tsjxk,vxk->tsjv", question.tables, chances)

    best = (numerators - denominators / 2).argmax(1, keepdims=True)
    sides = jnp.divide(
        *(jnp.take_along_axis(own, best, 1)[:, 0] @ people for own in (numerators, denominators))
    )

    # Without modelling the chances, the assignment must be known.
    rates = asked(((tilt[:, None] / assigned)[..., None] * prob).sum(0), cells)
    overall = jnp.where(design.estimated | cells.is_modelled, jnp.tensordot(people, chances, 1), rates)
    each = jnp.divide(*(question.tables * overall / overall.sum(1, keepdims=True)).sum((3, 4)))
    corners = question.tables[0, :, :, 0, :, None] + question.tables[0, :, :, 1, None]
    plain = jnp.where(corners.any((2, 3)), each, -jnp.inf)  # a piece that is always zero is left to clipping
    plain = jnp.take_along_axis(each, plain.argmax(1, keepdims=True), 1)[:, 0]
    return {
        "lower": sides[0],
        "upper": 1 - sides[1],
        "monotone": (numerators[0, 0] @ people) / (denominators[0, 0] @ people),
        "plain lower": plain[0],
        "plain upper": 1 - plain[1],
    }


def combined_bounds(prob: Array, x: Array, y: Array, of_everyone: Array) -> Array:
    """(lower, upper) from a law over (study, x, y), where study 0 is the experiment.

    The experiment gives Pr{Y(a) = b}. Removing those who chose arm a leaves the same event among those
    who chose the other, and so both margins are known within each observational arm.
    """
    experiment, survey = prob[0] / prob[0].sum(1, keepdims=True), prob[1] / prob[1].sum()
    # Pr{X = a, event} for a = x, then a = 1 - x.
    factual = jnp.stack([survey[x, y], experiment[x, y] - survey[x, y]])
    contrary = jnp.stack([experiment[1 - x, 1 - y] - survey[1 - x, 1 - y], survey[1 - x, 1 - y]])
    chose = jnp.stack([survey[x].sum(), survey[1 - x].sum()])
    both = jnp.stack([jnp.maximum(0, factual + contrary - chose), jnp.minimum(factual, contrary)])
    return jnp.where(of_everyone, both.sum(1), both[:, 0] / survey[x, y])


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


PRINTED = {"pn": ("Theorem 1", theorem_1)}  # published influence functions, for a randomized experiment


def paper_design(nodes: int) -> np.ndarray:
    """The paper's simulation design, on nodes² quadrature points."""
    v, weights = quadrature((-1, 1), (-1, 1), nodes=nodes)
    return table(weights, 0.5, expit(v @ [-1, 2]), expit(1 + v @ [4, -2]))
