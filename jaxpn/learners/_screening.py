"""Find the terms that confound, on their joint evidence for the treatment and the outcome.

Least squares serves for the search, because one Gram matrix then scores every candidate at every step.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import Rows, arm_rates, length, squared_weights, total
from jaxpn.learners._candidates import RIDGE, shortlist
from jaxpn.learners._linear import Logistic
from jaxpn.learners._solve import identity
from jaxpn.learners._terms import STEP, Terms, term_count

_STEP_HANDICAP = np.float32(3)  # a step is the best of many thresholds
_DOUBTFUL = 6.5  # so far under what chance gives, a term is still taken, to be shrunk
_PLAIN_TO_SEE = 20.0  # a product of two z, beyond which a term is found and fitted well
_MODIFIER_HANDICAP = 6.0  # a term that only modifies the effect confounds nothing


class Screen(NamedTuple):
    """The chosen terms, and the evidence for each column and then each term."""

    terms: Terms
    centres: Array
    factors: Array  # 1 over a term's spread; 0 for a place left empty
    evidence: Array  # (3, columns + terms) squared z: for the treatment, the outcome and a modified effect
    by_chance: Array  # the evidence that the best of so many would have if none mattered
    information: Array  # the share of each one's variance that the others leave unexplained
    lean: Array  # how far terms near the limit of detection confound, in standard errors of the effect

    def features(self, v: Array) -> Array:
        scaled = (self.terms.values(v.T) - self.centres[:, None]) * self.factors[:, None]
        return jnp.concatenate([v, scaled.T], axis=1)


def screen(rows: Rows) -> Screen:
    # A confounder shows in light rows as well as in heavy ones, which would only add noise to the search.
    rows = dataclasses.replace(
        rows, weight=jnp.minimum(rows.weight, 1 if rows._frequency is None else rows._frequency)
    )
    n, width = length(rows), rows.v.shape[1]
    places = 6 if n <= 256 else 12 if n <= 2048 else 16 if n <= 2**14 else 24
    columns, rates = rows.v.T, arm_rates(rows)
    size, squares = total(rows, (rows.weight.sum(), squared_weights(rows).sum()))
    effective = size**2 / jnp.maximum(squares, 1e-6)

    def evidence_of(scores: Array, norms: Array, residual_squares: Array) -> Array:
        """Squared z, from each target's products with the candidates and their sums of squares."""
        variance = jnp.maximum(residual_squares, 1e-6) / jnp.maximum(effective - width, effective / 2)
        return scores**2 / norms[None] / variance.reshape(-1, *[1] * norms.ndim)

    def coefficients_of(swept: Array, inside: Array | np.ndarray, targets: int) -> tuple[Array, Array]:
        diagonal = jnp.diagonal(swept)
        norms = -1 / jnp.minimum(diagonal[inside], -1e-12)
        return evidence_of(swept[-targets:, inside] * norms[None], norms, diagonal[-targets:]), norms

    targets = jnp.stack([rows.x, rows.y - jnp.where(rows.x > 0, rates[1], rates[0])])
    linear = _sweep_first(_gram(rows, columns, targets), 1 + width)
    # Residuals from least squares would show the logistic curve itself as bends and products.
    both = jnp.stack([jnp.zeros_like(rows.x), rows.x]), jnp.stack([rows.x, rows.y])
    residuals = jax.vmap(lambda x, y: _logistic_residuals(dataclasses.replace(rows, x=x, y=y)))(*both)
    residuals = jnp.concatenate([residuals, (residuals[0] * residuals[1])[None]])
    residuals -= (total(rows, residuals @ rows.weight) / size)[:, None]
    residual_squares = total(rows, residuals**2 @ rows.weight)

    candidates = shortlist(
        rows, residuals, places, lambda scores, norms: _joint(evidence_of(scores, norms, residual_squares))
    )
    gram = _gram(rows, jnp.concatenate([columns, candidates.values(columns)]), residuals)
    is_candidate = np.arange(len(gram) - 3) > width
    by_chance = 3 + 2 * math.log(term_count(width))
    handicap = jnp.pad(_STEP_HANDICAP * (candidates.high - candidates.low < 2 * STEP), (1 + width, 0))

    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        swept, free = carry
        diagonal = jnp.diagonal(swept)
        evidence = evidence_of(swept[-3:, :-3], jnp.maximum(diagonal[:-3], RIDGE), diagonal[-3:])
        evidence = jnp.where(free, _joint(evidence) - handicap, 0)
        best = evidence.argmax()
        taken = evidence[best] > by_chance - _DOUBTFUL
        swept = jnp.where(taken, _sweep(swept, best), swept)
        return (swept, free & (jnp.arange(len(free)) != best)), (jnp.maximum(best, 1 + width), taken)

    start = _sweep_first(gram, 1 + width), jnp.asarray(is_candidate)
    (swept, _), (chosen, taken) = jax.lax.scan(choose, start, length=places)

    lines = np.arange(1, 1 + width)
    evidence, norms = coefficients_of(swept, jnp.concatenate([lines, chosen]), 3)
    # The second regression saw only residuals, so a column's own evidence is mostly in the first.
    evidence = jnp.maximum(evidence, jnp.pad(coefficients_of(linear, lines, 2)[0], ((0, 1), (0, places))))
    centres = gram[0, chosen] / size
    variances = jnp.maximum(jnp.diagonal(gram)[chosen] / size - centres**2, 1e-6)
    pulls = jnp.where(
        taken, jnp.sign(swept[-3, chosen] * swept[-2, chosen]) * jnp.sqrt(evidence[:2, width:].prod(0)), 0
    )
    return Screen(
        jax.tree.map(lambda field: field[chosen - 1 - width], candidates),
        centres,
        taken / jnp.sqrt(variances),
        evidence,
        jnp.concatenate([np.full(width, 2 * math.log(1 + width), np.float32), by_chance + handicap[chosen]]),
        norms * jnp.concatenate([jnp.ones(width, np.float32), taken / variances]) / size,
        (pulls * jnp.exp(-jnp.abs(pulls) / _PLAIN_TO_SEE)).sum() / jnp.sqrt(effective),
    )


def _logistic_residuals(rows: Rows) -> Array:
    model = Logistic(pooled=True)
    control, treated = model.predict(model.fit(None, rows), rows.v).T  # type: ignore[arg-type]
    return rows.y - jnp.where(rows.x > 0, treated, control)


def confounding(evidence: Array) -> Array:
    """One squared z, which is largest where the treatment and the outcome both contribute."""
    return (jnp.sqrt(evidence[0]) + jnp.sqrt(evidence[1])) ** 2 / 2


def _joint(evidence: Array) -> Array:
    return confounding(evidence) + jnp.maximum(evidence[2] - _MODIFIER_HANDICAP, 0)


def _gram(rows: Rows, features: Array, targets: Array) -> Array:
    """Of a constant, the features and the targets, in that order."""
    design = jnp.concatenate([jnp.ones_like(features[:1]), features, targets])
    gram = total(rows, jnp.einsum("an,bn->ab", design * rows.weight[None], design))
    ridge = np.concatenate([[1e-6], np.full(len(features), RIDGE), np.zeros(len(targets))])
    return gram + identity(len(gram)) * ridge.astype(np.float32)[None]


def _sweep(gram: Array, index: Array) -> Array:
    """Regress everything on one more variable: Goodnight's sweep, in its symmetric form."""
    row, here = gram[index], jnp.arange(len(gram)) == index
    pivot = jnp.maximum(row[index], 1e-6)
    row = jnp.where(here, -1, row)
    return jnp.where(here[:, None] | here[None], 0, gram) - row[:, None] * (row / pivot)[None]


def _sweep_first(gram: Array, count: int) -> Array:
    return jax.lax.fori_loop(0, count, lambda index, swept: _sweep(swept, index), gram)
