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

from jaxpn.learners._base import Rows, arm_rates, length, total
from jaxpn.learners._linear import Logistic
from jaxpn.learners._solve import identity
from jaxpn.learners._terms import LINE, ONE, REACH, SIGN, SIZE, STEP, Terms, term_count

Joint = Callable[[Array, Array], Array]  # candidates' products with the residuals, and norms -> evidence

_BINS = 512
_COARSE_STEPS = np.linspace(-1.5, 1.5, 7, dtype=np.float32)
_KNOTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95], np.float32)  # quantiles
_MIXED_KINDS = np.array(
    [
        (SIGN, SIGN),
        (SIGN, ONE),
        (ONE, SIGN),
        (SIGN, LINE),
        (LINE, SIGN),
        (SIZE, LINE),
        (LINE, SIZE),
        (SIZE, SIGN),
        (SIGN, SIZE),
    ]
).T
_STEP_HANDICAP = np.float32(3)  # a step is the best of many thresholds
_DOUBTFUL = 4.5  # so far under what chance gives, a term is still taken, to be shrunk
_RIDGE = 1.0  # rows' worth, which keeps collinear candidates apart
_MODIFIER_HANDICAP = 6.0  # a term that only modifies the effect confounds nothing


class Screen(NamedTuple):
    """The chosen terms, and the evidence for each column and then each term."""

    terms: Terms
    centres: Array
    factors: Array  # 1 over a term's spread; 0 for a place left empty
    evidence: Array  # (3, columns + terms) squared z: for the treatment, the outcome and a modified effect
    by_chance: Array  # the evidence that the best of so many would have if none mattered
    information: Array  # the share of each one's variance that the others leave unexplained

    def features(self, v: Array) -> Array:
        scaled = (self.terms.values(v.T) - self.centres[:, None]) * self.factors[:, None]
        return jnp.concatenate([v, scaled.T], axis=1)


def screen(rows: Rows) -> Screen:
    n, width = length(rows), rows.v.shape[1]
    places = 6 if n <= 256 else 12 if n <= 2048 else 16 if n <= 8192 else 32
    columns, rates = rows.v.T, arm_rates(rows)
    size, squares = total(rows, (rows.weight.sum(), rows.weight @ rows.weight))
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

    candidates = _candidates(
        rows, residuals, places, lambda scores, norms: _joint(evidence_of(scores, norms, residual_squares))
    )
    gram = _gram(rows, jnp.concatenate([columns, candidates.values(columns)]), residuals)
    is_candidate = np.arange(len(gram) - 3) > width
    by_chance = 1 + 2 * math.log(term_count(width))

    handicap = jnp.pad(_STEP_HANDICAP * (candidates.high - candidates.low < 2 * STEP), (1 + width, 0))

    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        swept, free = carry
        diagonal = jnp.diagonal(swept)
        evidence = evidence_of(swept[-3:, :-3], jnp.maximum(diagonal[:-3], _RIDGE), diagonal[-3:])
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
    return Screen(
        jax.tree.map(lambda field: field[chosen - 1 - width], candidates),
        centres,
        taken / jnp.sqrt(variances),
        evidence,
        jnp.concatenate([np.full(width, 2 * math.log(1 + width), np.float32), by_chance + handicap[chosen]]),
        norms * jnp.concatenate([jnp.ones(width, np.float32), taken / variances]) / size,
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
    ridge = np.concatenate([[1e-6], np.full(len(features), _RIDGE), np.zeros(len(targets))])
    return gram + identity(len(gram)) * ridge.astype(np.float32)[None]


def _sweep(gram: Array, index: Array) -> Array:
    """Regress everything on one more variable: Goodnight's sweep, in its symmetric form."""
    row, here = gram[index], jnp.arange(len(gram)) == index
    pivot = jnp.maximum(row[index], 1e-6)
    row = jnp.where(here, -1, row)
    return jnp.where(here[:, None] | here[None], 0, gram) - row[:, None] * (row / pivot)[None]


def _sweep_first(gram: Array, count: int) -> Array:
    return jax.lax.fori_loop(0, count, lambda index, swept: _sweep(swept, index), gram)


def _candidates(rows: Rows, residuals: Array, places: int, joint: Joint) -> Terms:
    """Many shapes of the few columns and pairs of columns on which the residuals depend most."""
    columns, width = jnp.clip(rows.v.T, -REACH, REACH), rows.v.shape[1]
    weighted, index = residuals * rows.weight[None], np.arange(width)[:, None]

    steps = Terms.of(index, index, (LINE, ONE), _COARSE_STEPS[None], _COARSE_STEPS[None] + STEP)
    bends = Terms.of(index, index, (SIZE, np.array([[ONE, SIZE]])), 0)
    shapes = jnp.concatenate(
        [own.values(columns).reshape(width, -1, len(rows.x)) for own in (steps, bends)], 1
    )
    lines = jnp.broadcast_to(columns[:, None], shapes.shape)
    moments = jnp.stack([shapes, shapes**2, shapes * lines, lines, lines**2]) @ rows.weight
    scores, moments, size = total(
        rows, (jnp.einsum("tn,dsn->tds", weighted, shapes), moments, rows.weight.sum())
    )
    by_column = joint(scores, _beyond_line(size, *moments)).max(1)
    bent = jax.lax.top_k(by_column, min(places // 2 + 1, width))[1][:, None]
    variables = [Terms.of(bent, bent, (LINE, ONE))]
    terms = [Terms.of(bent, bent, (LINE, LINE), 0, np.array([[3, REACH**2]]))]

    if width > 1:
        scores = jnp.einsum("tan,bn->tab", weighted[:, None] * columns[None], columns)
        sums, squares = (
            jnp.einsum("an,bn->ab", own * rows.weight[None], own) for own in (columns, columns**2)
        )
        scores, sums, squares = total(rows, (scores, sums, squares))
        by_pair = jnp.where(index < index.T, joint(scores, squares - sums**2 / size + _RIDGE), -1)
        best = jax.lax.top_k(by_pair.ravel(), min(2 * places // 3, width * (width - 1) // 2))[1]
        first, second = best[:, None] // width, best[:, None] % width
        shaped = slice(places // 8 + 1)
        variables.append(Terms.of(first[shaped], second[shaped]))
        cuts = jax.vmap(partial(_corner, rows, weighted, joint))(
            columns[first[shaped, 0]], columns[second[shaped, 0]]
        )
        terms += [
            Terms.of(first, second, low=-2 * REACH, high=2 * REACH),
            Terms.of(first[shaped], second[shaped], (_MIXED_KINDS[:1], _MIXED_KINDS[1:]), cuts=cuts),
        ]
    return Terms.join([*terms, _ramps(rows, Terms.join(variables), weighted, joint)])


def _beyond_line(
    size: Array, sums: Array, squares: Array, cross: Array, line: Array, line_squares: Array
) -> Array:
    """A shape's sum of squares once a constant and its own column are regressed out."""
    explained = (cross - sums * line / size) ** 2 / (line_squares - line**2 / size + _RIDGE)
    return jnp.maximum(squares - sums**2 / size - explained, 0) + _RIDGE


def _corner(rows: Rows, weighted: Array, joint: Joint, first: Array, second: Array) -> tuple[Array, Array]:
    """The thresholds at which steps in two columns interact most, each of shape (1,)."""
    count = 64 if length(rows) <= 1024 else 160
    across, down = (
        jnp.clip((own + 2) * (count / 4), 0, count - 1).astype(np.int32) for own in (first, second)
    )
    by_row = jnp.concatenate([weighted, rows.weight[None]]).T
    sums = total(rows, jax.ops.segment_sum(by_row, count * across + down, count**2)).T.reshape(
        4, count, count
    )
    above = jax.lax.cumsum(jax.lax.cumsum(sums, 1, reverse=True), 2, reverse=True)
    size = above[3, 0, 0]
    a, b = above[3:, :, :1] / size, above[3:, :1] / size  # the shares above each threshold
    scores = above - b * above[:, :, :1] - a * above[:, :1] + a * b * above[:, :1, :1]
    best = joint(scores[:3], (size * a * (1 - a) * b * (1 - b))[0] + 5 * _RIDGE).argmax()
    return (best // count * (4 / count) - 2)[None], (best % count * (4 / count) - 2)[None]


def _ramps(rows: Rows, variables: Terms, weighted: Array, joint: Joint) -> Terms:
    """For each variable: hinges and ramps at its quantiles, and its two best steps."""
    edges = np.linspace(-REACH, REACH, _BINS + 1, dtype=np.float32)[:-1]
    bins = jnp.clip((variables.values(rows.v.T) + REACH) * (_BINS / 2 / REACH), 0, _BINS - 1).astype(np.int32)
    by_row = jnp.concatenate([weighted, rows.weight[None]]).T
    counts = total(rows, jax.vmap(lambda own: jax.ops.segment_sum(by_row, own, _BINS).T, out_axes=1)(bins))
    counts = jnp.concatenate([counts, counts[3:] * edges[None, None], counts[3:] * edges[None, None] ** 2])
    above = jax.lax.cumsum(counts, 2, reverse=True)
    size, line, line_squares = above[3:, :, :1]
    below = 1 - above[3] / size

    gain = joint(above[:3], _beyond_line(size, above[3], above[3], above[4], line, line_squares))
    gain = jnp.where(jnp.abs(below - 0.5) < 0.48, gain, 0)
    best = gain.argmax(1, keepdims=True)
    apart = jnp.abs(below - jnp.take_along_axis(below, best, 1)) > 0.1
    steps = jnp.asarray(edges)[jnp.concatenate([best, (gain * apart).argmax(1, keepdims=True)], 1)]

    knots = jnp.asarray(edges)[(below[:, None] < _KNOTS[None, :, None]).sum(2) - 1]
    far = jnp.full_like(knots, REACH)
    low = jnp.concatenate([-far[:, :3], knots[:, 3:], knots[:, 1:3], steps - STEP], 1)
    high = jnp.concatenate([knots[:, :3], far[:, 3:], knots[:, 5:3:-1], steps], 1)
    first, second, *kinds = (field[:, None] for field in variables[:4])
    return Terms.of(first, second, (kinds[0], kinds[1]), low, high)
