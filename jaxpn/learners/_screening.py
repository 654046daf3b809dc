"""Find the terms that confound, on their joint evidence for the treatment and the outcome.

Least squares serves for the search, because one Gram matrix then scores every candidate at every step.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import Rows, T, arm_rates, length, squared_weights, total
from jaxpn.learners._candidates import RIDGE, shortlist
from jaxpn.learners._clustering import Clustering
from jaxpn.learners._indices import Backend, IndexSearch, Indices
from jaxpn.learners._linear import Logistic
from jaxpn.learners._solve import identity
from jaxpn.learners._terms import STEP, WAVES, Terms, term_count

_STEP_HANDICAP = np.float32(3)  # a step is the best of many thresholds
_FEW_CLUSTERS_HANDICAP = 60.0  # over the root of their number; set by simulation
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
    directions: Array | None = None  # (2, columns) of the sums that some terms are shapes of
    design_effects: Array | None = None  # like `evidence`, which allows for them

    def features(self, v: Array) -> Array:
        scaled = (self.terms.values(v.T, self.directions) - self.centres[:, None]) * self.factors[:, None]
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
    raw_gram = _gram(rows, columns, targets)
    linear = _sweep_first(raw_gram, 1 + width)
    # Residuals from least squares would show the logistic curve itself as bends and products.
    both = jnp.stack([jnp.zeros_like(rows.x), rows.x]), jnp.stack([rows.x, rows.y])
    residuals = jax.vmap(lambda x, y: _logistic_residuals(dataclasses.replace(rows, x=x, y=y)))(*both)
    residuals = jnp.concatenate([residuals, (residuals[0] * residuals[1])[None]])
    residuals -= (total(rows, residuals @ rows.weight) / size)[:, None]
    residual_squares = total(rows, residuals**2 @ rows.weight)

    clustering = None if rows._cluster is None else Clustering.of(rows, residuals)

    def design_effects_of(terms: Array) -> Array:
        if clustering is None:
            return jnp.ones((len(residuals), len(terms)), np.float32)
        return clustering.design_effects(rows, terms)

    def joint(scores: Array, norms: Array) -> Array:
        return _joint(evidence_of(scores, norms, residual_squares))

    of_columns = design_effects_of(columns)
    directions, optimism = None, jnp.zeros(0, np.float32)
    if width > 1:
        variances = jnp.maximum(residual_squares, 1e-6) / effective * of_columns.mean(1)
        directions, optimism = _indices(rows, residuals[:2], variances[:2] ** 0.5, raw_gram, linear)
    candidates = shortlist(rows, residuals, places, joint, of_columns, directions)
    values = candidates.values(columns, directions)
    gram = _gram(rows, jnp.concatenate([columns, values]), residuals)
    design_effects = jnp.concatenate([of_columns[:, :1], of_columns, design_effects_of(values)], axis=1)
    is_candidate = np.arange(len(gram) - 3) > width
    by_chance = 3 + 2 * math.log(term_count(width))
    handicap = jnp.pad(_STEP_HANDICAP * (candidates.high - candidates.low < 2 * STEP), (1 + width, 0))
    # With few clusters, a term that is there by chance sorts many of them into their arms.
    largest = design_effects[:2].max(0)
    handicap += _FEW_CLUSTERS_HANDICAP * (1 - 1 / largest) * jnp.sqrt(largest / effective)
    of_index = candidates.first[None] == (1 + WAVES) * width + np.arange(len(optimism))[:, None]
    of_index = jnp.pad(of_index, ((0, 0), (1 + width, 0)))

    def choose(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        swept, free, optimism = carry
        handicaps = handicap + (optimism[:, None] * of_index).sum(0)
        diagonal = jnp.diagonal(swept)
        evidence = evidence_of(swept[-3:, :-3], jnp.maximum(diagonal[:-3], RIDGE), diagonal[-3:])
        evidence = jnp.where(free, _joint(evidence / design_effects) - handicaps, 0)
        best = evidence.argmax()
        taken = evidence[best] > by_chance - _DOUBTFUL
        swept = jnp.where(taken, _sweep(swept, best), swept)
        optimism = jnp.where(taken & of_index[:, best], 0, optimism)  # only an index's first term pays it
        free &= jnp.arange(len(free)) != best
        return (swept, free, optimism), (jnp.maximum(best, 1 + width), taken, handicaps[best])

    start: tuple[Array, ...] = _sweep_first(gram, 1 + width), jnp.asarray(is_candidate), optimism
    (swept, _, _), (chosen, taken, handicaps) = jax.lax.scan(choose, start, length=places)

    lines = np.arange(1, 1 + width)
    inside = jnp.concatenate([lines, chosen])
    evidence, norms = coefficients_of(swept, inside, 3)
    # The second regression saw only residuals, so a column's own evidence is mostly in the first.
    evidence = jnp.maximum(evidence, jnp.pad(coefficients_of(linear, lines, 2)[0], ((0, 1), (0, places))))
    design_effects = design_effects[:, inside]
    evidence /= design_effects
    centres = gram[0, chosen] / size
    variances = jnp.maximum(jnp.diagonal(gram)[chosen] / size - centres**2, 1e-6)
    pulls = jnp.where(
        taken, jnp.sign(swept[-3, chosen] * swept[-2, chosen]) * jnp.sqrt(evidence[:2, width:].prod(0)), 0
    )
    biases = pulls * jnp.exp(-jnp.abs(pulls) / _PLAIN_TO_SEE) * jnp.sqrt(design_effects[:2, width:].prod(0))
    # The estimate is about a mean of the product of the two residuals.
    of_estimate = 1 if clustering is None else clustering.of_means(rows)[2]
    return Screen(
        jax.tree.map(lambda field: field[chosen - 1 - width], candidates),
        centres,
        taken / jnp.sqrt(variances),
        evidence,
        jnp.concatenate([np.full(width, 2 * math.log(1 + width), np.float32), by_chance + handicaps]),
        norms * jnp.concatenate([jnp.ones(width, np.float32), taken / variances]) / size,
        biases.sum() / jnp.sqrt(effective * of_estimate),
        directions,
        design_effects,
    )


def _indices(rows: Rows, residuals: Array, scales: Array, gram: Array, swept: Array) -> Indices:
    """Return the best sums of the columns, given the linear regressions' Gram matrix and its sweep."""

    def bin_sums(bins: Array, values: Array, count: int) -> Array:
        return jax.vmap(lambda index: jax.ops.segment_sum(values.T, index, count).T, out_axes=1)(bins)

    size, lines = gram[0, 0], slice(1, 1 + rows.v.shape[1])
    means = gram[0, lines] / size
    search = IndexSearch(
        Backend(jnp, partial(total, rows), bin_sums, _repeat),
        rows.v.T,
        rows.weight,
        residuals / scales[:, None],
        slopes=swept[-2:, lines] / scales[:, None],
        covariance=gram[lines, lines] / size - means[:, None] * means[None],
        precision=-swept[lines, lines] * size,
        size=size,
    )
    return search.run()


def _repeat(times: int, function: Callable[[T], T], start: T) -> T:
    return jax.lax.fori_loop(0, times, lambda _, state: function(state), start)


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
