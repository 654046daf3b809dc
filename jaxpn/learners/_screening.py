"""Forward selection of nonlinear confounders, on their joint evidence for the treatment and the outcome.

As in double selection (Belloni, Chernozhukov and Hansen 2014), a term that either model needs enters both.
Least squares serves for the search, because one Gram matrix then scores every candidate at every step.

"Evidence" is a squared z statistic. The axis `residual` runs over the treatment's residual, the outcome's,
and their product, which shows effect modification. `feature` runs over the columns and then the selected
terms, and `index` over weighted sums of the columns. A Gram matrix has a row for each `regressor` (a
constant, the columns and any candidates), and then one for each response.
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
from jaxtyping import Bool, Float, Int

from jaxpn.learners._base import Rows, T, arm_rates, length, squared_weights, total
from jaxpn.learners._candidates import RIDGE, shortlist
from jaxpn.learners._clustering import Clustering
from jaxpn.learners._indices import Backend, IndexSearch, Indices
from jaxpn.learners._linear import Logistic
from jaxpn.learners._solve import identity
from jaxpn.learners._terms import STEP, WAVES, CovariateTerms, term_count

# A handicap is subtracted from a term's evidence.
_STEP_HANDICAP = np.float32(3)  # a step is the best of many thresholds
_FEW_CLUSTERS_HANDICAP = 60.0  # over the root of their number; set by simulation
_MODIFIER_HANDICAP = 6.0  # a term that only modifies the effect confounds nothing
_DOUBTFUL = 6.5  # so far under the null maximum, a term is still taken, to be shrunk
_CLEARLY_DETECTED = 20.0  # a product of two z, beyond which a term is found and fitted well
_TINY = 1e-6  # a floor for divisors


class Screen(NamedTuple):
    """The selected terms, and the evidence for each column and then each term.

    Attributes:
        terms: one for each step of the selection, whether or not that step's term was taken.
        centres: each term's mean.
        factors: 1 over each term's standard deviation, or 0 if it was not taken.
        evidence: the squared z of each feature's coefficient, divided by its design effect.
        null_maximum: the evidence that the best of so many features would have if none mattered.
        tolerance: the share of each feature's variance that the others leave unexplained, 1 / VIF.
        marginal_bias: how far terms near the limit of detection confound, in standard errors of the effect.
        directions: the weights of the sums that some terms are shapes of. One column has none.
        design_effects: the factors by which clusters raise the variances of the coefficients.
    """

    terms: CovariateTerms
    centres: Float[Array, " term"]
    factors: Float[Array, " term"]
    evidence: Float[Array, "residual feature"]
    null_maximum: Float[Array, " feature"]
    tolerance: Float[Array, " feature"]
    marginal_bias: Float[Array, ""]
    directions: Float[Array, "index column"] | None
    design_effects: Float[Array, "residual feature"]

    def features(self, v: Float[Array, "n column"]) -> Float[Array, "n feature"]:
        """Return the columns, followed by the standardized terms."""
        scaled = (self.terms.values(v.T, self.directions) - self.centres[:, None]) * self.factors[:, None]
        return jnp.concatenate([v, scaled.T], axis=1)


class _LeastSquares(NamedTuple):
    """The sizes that turn sums of squares and products into z statistics."""

    effective_size: Float[Array, ""]  # Kish's, (Σ w)² / Σ w²
    width: int  # the columns, each of which takes a degree of freedom

    def evidence(
        self, scores: Float[Array, "residual ..."], norms: Float[Array, "..."], residual_squares: Array
    ) -> Float[Array, "residual ..."]:
        """Return z² = (Σ w r f)² / (σ² Σ w f²), from the scores Σ w r f, the norms Σ w f² and Σ w r²."""
        squares = jnp.maximum(residual_squares, _TINY)
        variance = squares / jnp.maximum(self.effective_size - self.width, self.effective_size / 2)
        return scores**2 / norms[None] / variance.reshape(-1, *[1] * norms.ndim)

    def coefficient_evidence(
        self, swept: Array, included: Int[Array | np.ndarray, " feature"], responses: int
    ) -> tuple[Float[Array, "response feature"], Float[Array, " feature"]]:
        """Return z² for regressors that were swept in, and each one's sum of squares given the others."""
        diagonal = jnp.diagonal(swept)
        norms = -1 / jnp.minimum(diagonal[included], -1e-12)
        scores = swept[-responses:, included] * norms[None]
        return self.evidence(scores, norms, diagonal[-responses:]), norms


class _Selection(NamedTuple):
    """The state of forward selection."""

    swept: Array  # the Gram matrix, swept on the regressors that are in the model
    is_untried: Bool[Array, " regressor"]
    optimism: Float[Array, " index"]  # the evidence that each index may owe to the search for its weights


def screen(rows: Rows) -> Screen:
    """Return the terms that confound beyond the linear effects of the columns, with their evidence.

    Main-effects logistic models give the residuals. Projection pursuit and marginal screening propose
    candidates, and forward selection takes a few of them.
    """
    # A confounder shows in light rows as well as in heavy ones, which would only add noise to the search.
    most_weight = 1 if rows._frequency is None else rows._frequency
    rows = dataclasses.replace(rows, weight=jnp.minimum(rows.weight, most_weight))
    width = rows.v.shape[1]
    places = _most_terms(length(rows))
    columns = rows.v.T
    rates = arm_rates(rows)
    size, weight_squares = total(rows, (rows.weight.sum(), squared_weights(rows).sum()))
    effective_size = size**2 / jnp.maximum(weight_squares, _TINY)
    least_squares = _LeastSquares(effective_size, width)

    # Regress on the columns alone.
    responses = jnp.stack([rows.x, rows.y - jnp.where(rows.x > 0, rates[1], rates[0])])
    linear_gram = _gram(rows, columns, responses)
    linear_swept = _sweep_first(linear_gram, 1 + width)
    residuals = _centred_residuals(rows, size)
    residual_squares = total(rows, residuals**2 @ rows.weight)
    clustering = None if rows._cluster is None else Clustering.of(rows, residuals)

    def design_effects_of(terms: Array) -> Array:
        if clustering is None:
            return jnp.ones((len(residuals), len(terms)), np.float32)
        return clustering.design_effects(rows, terms)

    def joint_evidence(scores: Array, norms: Array) -> Array:
        return _combined(least_squares.evidence(scores, norms, residual_squares))

    # Propose candidates.
    column_effects = design_effects_of(columns)
    directions = None
    optimism = jnp.zeros(0, np.float32)
    if width > 1:
        variances = jnp.maximum(residual_squares, _TINY) / effective_size * column_effects.mean(1)
        directions, optimism = _indices(rows, residuals[:2], variances[:2] ** 0.5, linear_gram, linear_swept)
    candidates = shortlist(rows, residuals, places, joint_evidence, column_effects, directions)
    values = candidates.values(columns, directions)
    gram = _gram(rows, jnp.concatenate([columns, values]), residuals)
    # The first column's design effect only fills the constant's place.
    design_effects = jnp.concatenate([column_effects[:, :1], column_effects, design_effects_of(values)], 1)

    # Select among them. The largest of m null chi-squared statistics is about 2 log m.
    null_maximum = 3 + 2 * math.log(term_count(width))
    swept, chosen, taken, handicaps = _select_forward(
        least_squares, gram, candidates, design_effects, optimism, null_maximum - _DOUBTFUL, places
    )

    # Measure each feature's evidence in the final model.
    lines = np.arange(1, 1 + width)
    included = jnp.concatenate([lines, chosen])
    evidence, norms = least_squares.coefficient_evidence(swept, included, 3)
    # The second regression saw only residuals, so a column's own evidence is mostly in the first.
    linear_evidence, _ = least_squares.coefficient_evidence(linear_swept, lines, 2)
    evidence = jnp.maximum(evidence, jnp.pad(linear_evidence, ((0, 1), (0, places))))
    design_effects = design_effects[:, included]
    evidence /= design_effects
    centres = gram[0, chosen] / size
    variances = jnp.maximum(jnp.diagonal(gram)[chosen] / size - centres**2, _TINY)

    # Leaving a term out biases the effect by about the product of its two z, over √n standard errors.
    signs = jnp.sign(swept[-3, chosen] * swept[-2, chosen])
    z_products = jnp.where(taken, signs * jnp.sqrt(evidence[:2, width:].prod(0)), 0)
    biases = z_products * jnp.exp(-jnp.abs(z_products) / _CLEARLY_DETECTED)
    biases *= jnp.sqrt(design_effects[:2, width:].prod(0))
    # The estimate is about a mean of the product of the two residuals.
    estimate_design_effect = 1 if clustering is None else clustering.of_means(rows)[2]

    column_null_maximum = np.full(width, 2 * math.log(1 + width), np.float32)
    return Screen(
        terms=jax.tree.map(lambda field: field[chosen - 1 - width], candidates),
        centres=centres,
        factors=taken / jnp.sqrt(variances),
        evidence=evidence,
        null_maximum=jnp.concatenate([column_null_maximum, null_maximum + handicaps]),
        tolerance=norms * jnp.concatenate([jnp.ones(width, np.float32), taken / variances]) / size,
        marginal_bias=biases.sum() / jnp.sqrt(effective_size * estimate_design_effect),
        directions=directions,
        design_effects=design_effects,
    )


def _most_terms(n: int) -> int:
    """Return how many terms may be selected. More rows can support more."""
    if n <= 256:
        return 6
    if n <= 2048:
        return 12
    return 16 if n <= 2**14 else 24


def _select_forward(
    least_squares: _LeastSquares,
    gram: Array,
    candidates: CovariateTerms,
    design_effects: Float[Array, "residual regressor"],
    optimism: Float[Array, " index"],
    threshold: float,
    steps: int,
) -> tuple[Array, Int[Array, " term"], Bool[Array, " term"], Float[Array, " term"]]:
    """Return the swept Gram matrix, and each step's best regressor, whether it was taken, and its handicap.

    The constant and the columns are always in the model. A step adds the candidate whose joint evidence,
    given the model so far and less its handicap, is largest, if that exceeds `threshold`.
    """
    width = least_squares.width
    forced = 1 + width
    is_step = candidates.high - candidates.low < 2 * STEP
    fixed_handicaps = jnp.pad(_STEP_HANDICAP * is_step, (forced, 0))
    # With few clusters, a term that is there by chance sorts many of them into their arms.
    largest = design_effects[:2].max(0)
    cluster_handicaps = _FEW_CLUSTERS_HANDICAP * (1 - 1 / largest)
    fixed_handicaps += cluster_handicaps * jnp.sqrt(largest / least_squares.effective_size)
    is_of_index = candidates.first[None] == (1 + WAVES) * width + np.arange(len(optimism))[:, None]
    is_of_index = jnp.pad(is_of_index, ((0, 0), (forced, 0)))

    def step(state: _Selection, _: None) -> tuple[_Selection, tuple[Array, Array, Array]]:
        swept, is_untried, optimism = state
        handicaps = fixed_handicaps + (optimism[:, None] * is_of_index).sum(0)
        diagonal = jnp.diagonal(swept)
        evidence = least_squares.evidence(swept[-3:, :-3], jnp.maximum(diagonal[:-3], RIDGE), diagonal[-3:])
        evidence = jnp.where(is_untried, _combined(evidence / design_effects) - handicaps, 0)
        best = evidence.argmax()
        taken = evidence[best] > threshold
        swept = jnp.where(taken, _sweep(swept, best), swept)
        optimism = jnp.where(taken & is_of_index[:, best], 0, optimism)  # only an index's first term pays it
        is_untried &= jnp.arange(len(is_untried)) != best
        return _Selection(swept, is_untried, optimism), (jnp.maximum(best, forced), taken, handicaps[best])

    is_candidate = np.arange(len(gram) - 3) >= forced
    start = _Selection(_sweep_first(gram, forced), jnp.asarray(is_candidate), optimism)
    end, (chosen, taken, handicaps) = jax.lax.scan(step, start, length=steps)
    return end.swept, chosen, taken, handicaps


def _indices(
    rows: Rows, residuals: Float[Array, "2 n"], scales: Float[Array, " 2"], gram: Array, swept: Array
) -> Indices:
    """Return the best sums of the columns, given the linear regressions' Gram matrix and its sweep."""

    def bin_sums(bins: Array, values: Array, count: int) -> Array:
        return jax.vmap(lambda index: jax.ops.segment_sum(values.T, index, count).T, out_axes=1)(bins)

    size = gram[0, 0]
    lines = slice(1, 1 + rows.v.shape[1])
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


def _centred_residuals(rows: Rows, size: Float[Array, ""]) -> Float[Array, "residual n"]:
    """Return the residuals of logistic models for the treatment and the outcome, and their product.

    Residuals from least squares would show the logistic curve itself as bends and products.
    """

    def residual(arm: Array, response: Array) -> Array:
        model = Logistic(pooled=True)
        params = model.fit(None, dataclasses.replace(rows, x=arm, y=response))  # type: ignore[arg-type]
        control, treated = model.predict(params, rows.v).T
        return response - jnp.where(arm > 0, treated, control)

    arms = jnp.stack([jnp.zeros_like(rows.x), rows.x])  # the treatment's model has only a control arm
    residuals = jax.vmap(residual)(arms, jnp.stack([rows.x, rows.y]))
    residuals = jnp.concatenate([residuals, (residuals[0] * residuals[1])[None]])
    return residuals - (total(rows, residuals @ rows.weight) / size)[:, None]


def confounding_evidence(evidence: Float[Array, "residual ..."]) -> Float[Array, "..."]:
    """Return (|z| for the treatment + |z| for the outcome)² / 2, which is largest where both contribute."""
    return (jnp.sqrt(evidence[0]) + jnp.sqrt(evidence[1])) ** 2 / 2


def _combined(evidence: Float[Array, "residual ..."]) -> Float[Array, "..."]:
    """Return the evidence of confounding, plus any strong evidence of effect modification."""
    return confounding_evidence(evidence) + jnp.maximum(evidence[2] - _MODIFIER_HANDICAP, 0)


def _gram(rows: Rows, features: Float[Array, "feature n"], responses: Float[Array, "response n"]) -> Array:
    """Return the weighted Gram matrix of a constant, the features (with a ridge) and the responses."""
    design = jnp.concatenate([jnp.ones_like(features[:1]), features, responses])
    gram = total(rows, jnp.einsum("an,bn->ab", design * rows.weight[None], design))
    ridge = np.concatenate([[_TINY], np.full(len(features), RIDGE), np.zeros(len(responses))])
    return gram + identity(len(gram)) * ridge.astype(np.float32)[None]


def _sweep(gram: Array, index: Array) -> Array:
    """Return the Gram matrix with one more regressor swept in (Goodnight 1979, in its symmetric form).

    Once a set S is swept, its own block holds -(G_SS)⁻¹, its rows hold the coefficients of the other
    variables' regressions on S, and the rest holds the sums of products of those regressions' residuals.
    """
    row = gram[index]
    is_pivot = jnp.arange(len(gram)) == index
    pivot = jnp.maximum(row[index], _TINY)
    row = jnp.where(is_pivot, -1, row)
    return jnp.where(is_pivot[:, None] | is_pivot[None], 0, gram) - row[:, None] * (row / pivot)[None]


def _sweep_first(gram: Array, count: int) -> Array:
    """Return the Gram matrix with its first `count` regressors swept in."""
    return jax.lax.fori_loop(0, count, lambda index, swept: _sweep(swept, index), gram)
