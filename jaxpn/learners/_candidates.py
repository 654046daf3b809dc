"""Marginal screening of nonlinear terms, which gives forward selection its candidates.

A term f is judged on its own by score statistics, (Σ w r f)² / Σ w f² over the variance of r, for three
residuals r: the treatment's, the outcome's and their product. The denominator, the term's "norm", leaves out
what simpler terms explain. The best columns and pairs of columns then get many shapes each.

The axis `residual` runs over those three, `n` over rows, and `index` over weighted sums of the columns.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import Rows, length, total
from jaxpn.learners._terms import COARSE_STEPS, LINE, ONE, REACH, SIGN, SIZE, STEP, WAVES, CovariateTerms

# Takes the (residual, ...) scores Σ w r f and the (...) norms, and returns one statistic for each term.
JointEvidence = Callable[[Array, Array], Array]

RIDGE = 1.0  # rows' worth, which keeps collinear candidates apart

_BINS = 512  # the thresholds that are tried in one variable
_KNOTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95], np.float32)  # quantiles
_SQUARE_CAPS = np.array([[3, REACH**2]])  # one square levels off early, and the other only at the reach
_FARTHEST_FROM_MEDIAN = 0.48  # so that a step has 2% of the weight on either side
_LEAST_STEP_GAP = 0.1  # the share of the weight between a variable's two steps, so that they differ
_CORNER_SPAN = 4  # standard deviations about the mean, in which a pair's thresholds are sought
_CORNER_RIDGE = 5 * RIDGE  # so that a few extreme rows make no corner
_MIXED_KINDS = np.array(  # of a pair's first factor, and of its second
    [
        [SIGN, SIGN, ONE, SIGN, LINE, SIZE, LINE, SIZE, SIGN],
        [SIGN, ONE, SIGN, LINE, SIGN, LINE, SIZE, SIGN, SIZE],
    ]
)


def shortlist(
    rows: Rows,
    residuals: Float[Array, "residual n"],
    places: int,
    joint_evidence: JointEvidence,
    design_effects: Float[Array, "residual column"],
    directions: Float[Array, "index column"] | None,
) -> CovariateTerms:
    """Return shapes of the columns and pairs on which the residuals depend most, and of the indices.

    The list grows with `places`, the number of terms that may be selected from it.
    """
    width = rows.v.shape[1]
    columns = jnp.clip(rows.v.T, -REACH, REACH)
    weighted_residuals = residuals * rows.weight[None]

    by_column, size = _nonlinearity(rows, columns, weighted_residuals, joint_evidence, design_effects)
    bent = jax.lax.top_k(by_column, min(places // 2 + 1, width))[1][:, None]
    to_threshold = [CovariateTerms.of(bent, bent, (LINE, ONE))]
    terms = [CovariateTerms.of(bent, bent, (LINE, LINE), 0, _SQUARE_CAPS), _waves(bent, width)]

    if width > 1:
        by_pair = _interaction(rows, columns, weighted_residuals, joint_evidence, design_effects, size)
        pairs = jax.lax.top_k(by_pair.ravel(), min(2 * places // 3, width * (width - 1) // 2))[1]
        first, second = pairs[:, None] // width, pairs[:, None] % width
        leading = slice(places // 8 + 1)  # only the best pairs get other shapes than their product
        to_threshold.append(CovariateTerms.of(first[leading], second[leading]))
        best_corner = partial(_best_corner, rows, weighted_residuals, joint_evidence)
        cuts = jax.vmap(best_corner)(columns[first[leading, 0]], columns[second[leading, 0]])
        terms.append(CovariateTerms.of(first, second, low=-2 * REACH, high=2 * REACH))
        kinds = _MIXED_KINDS[:1], _MIXED_KINDS[1:]
        terms.append(CovariateTerms.of(first[leading], second[leading], kinds, cuts=cuts))
    if directions is not None:
        indices = (1 + WAVES) * width + np.arange(len(directions))
        to_threshold.append(CovariateTerms.of(indices, indices, (LINE, ONE)))

    ramps = _ramps(rows, CovariateTerms.join(to_threshold), directions, weighted_residuals, joint_evidence)
    return CovariateTerms.join([*terms, ramps])


def _nonlinearity(
    rows: Rows,
    columns: Float[Array, "column n"],
    weighted_residuals: Float[Array, "residual n"],
    joint_evidence: JointEvidence,
    design_effects: Float[Array, "residual column"],
) -> tuple[Float[Array, " column"], Float[Array, ""]]:
    """Return the evidence for each column's best coarse step, bend or wave, and the total weight."""
    width, n = columns.shape
    every_column = np.arange(width)[:, None]
    thresholds = COARSE_STEPS[None]
    steps = CovariateTerms.of(every_column, every_column, (LINE, ONE), thresholds, thresholds + STEP)
    bends = CovariateTerms.of(every_column, every_column, (SIZE, np.array([[ONE, SIZE]])), 0)  # |v| and v²
    families = steps, bends, _waves(every_column, width)
    shapes = jnp.concatenate([family.values(columns).reshape(width, -1, n) for family in families], 1)

    lines = jnp.broadcast_to(columns[:, None], shapes.shape)
    moments = jnp.stack([shapes, shapes**2, shapes * lines, lines, lines**2]) @ rows.weight
    scores = jnp.einsum("tn,dsn->tds", weighted_residuals, shapes)
    scores, moments, size = total(rows, (scores, moments, rows.weight.sum()))
    scores /= design_effects[:, :, None] ** 0.5
    return joint_evidence(scores, _norm_beyond_line(size, *moments)).max(1), size


def _interaction(
    rows: Rows,
    columns: Float[Array, "column n"],
    weighted_residuals: Float[Array, "residual n"],
    joint_evidence: JointEvidence,
    design_effects: Float[Array, "residual column"],
    size: Float[Array, ""],
) -> Float[Array, "column column"]:
    """Return the evidence for each product of two columns above the diagonal, and -1 elsewhere."""

    def gram(values: Array) -> Array:
        return jnp.einsum("an,bn->ab", values * rows.weight[None], values)

    scores = jnp.einsum("tan,bn->tab", weighted_residuals[:, None] * columns[None], columns)
    squared_columns = columns**2
    scores, sums, squares = total(rows, (scores, gram(columns), gram(squared_columns)))
    # A product is constant within clusters only as far as both of its factors are.
    scores /= jnp.minimum(design_effects[:, :, None], design_effects[:, None]) ** 0.5
    position = np.arange(len(columns))[:, None]
    return jnp.where(position < position.T, joint_evidence(scores, squares - sums**2 / size + RIDGE), -1)


def _waves(columns: Int[Array | np.ndarray, "chosen 1"], width: int) -> CovariateTerms:
    """Return the sines and cosines of the columns with these numbers."""
    return CovariateTerms.of(columns + width * np.arange(1, 1 + WAVES)[None], columns, (LINE, ONE))


def _norm_beyond_line(
    size: Array, sums: Array, squares: Array, cross: Array, line: Array, line_squares: Array
) -> Array:
    """Return the sum of squares of a shape f(u) once a constant and u are regressed out.

    The arguments are the weighted sums of 1, f, f², f u, u and u².
    """
    explained = (cross - sums * line / size) ** 2 / (line_squares - line**2 / size + RIDGE)
    return jnp.maximum(squares - sums**2 / size - explained, 0) + RIDGE


def _best_corner(
    rows: Rows,
    weighted_residuals: Float[Array, "residual n"],
    joint_evidence: JointEvidence,
    first: Float[Array, " n"],
    second: Float[Array, " n"],
) -> tuple[Float[Array, " 1"], Float[Array, " 1"]]:
    """Return the thresholds s and t at which steps in two columns interact most.

    The term is (1{first > s} - a) (1{second > t} - b), where a and b are the shares above the thresholds.
    Cumulative sums over a two-way histogram give its scores for every s and t at once.
    """
    bins = 64 if length(rows) <= 1024 else 160  # more rows can place a threshold more finely
    half_span = _CORNER_SPAN // 2

    def bin_of(column: Array) -> Array:
        return jnp.clip((column + half_span) * (bins / _CORNER_SPAN), 0, bins - 1).astype(np.int32)

    def lower_edge(bin_number: Array) -> Array:
        return (bin_number * (_CORNER_SPAN / bins) - half_span)[None]

    first_bin, second_bin = bin_of(first), bin_of(second)
    by_row = jnp.concatenate([weighted_residuals, rows.weight[None]]).T  # the weight follows the 3 residuals
    histogram = total(rows, jax.ops.segment_sum(by_row, bins * first_bin + second_bin, bins**2)).T
    above = _tail_sums(_tail_sums(histogram.reshape(-1, bins, bins), 1), 2)
    size = above[3, 0, 0]
    a = above[3:, :, :1] / size
    b = above[3:, :1] / size
    scores = above - b * above[:, :, :1] - a * above[:, :1] + a * b * above[:, :1, :1]
    best = joint_evidence(scores[:3], (size * a * (1 - a) * b * (1 - b))[0] + _CORNER_RIDGE).argmax()
    return lower_edge(best // bins), lower_edge(best % bins)


def _tail_sums(values: Array, axis: int) -> Array:
    """Return the sums from each place to the end of an axis. A CPU does a loop much faster than `cumsum`."""
    if not on_cpu():
        return jax.lax.cumsum(values, axis, reverse=True)

    def add(so_far: Array, layer: Array) -> tuple[Array, Array]:
        return so_far + layer, so_far + layer

    layers = jnp.moveaxis(values, axis, 0)
    _, sums = jax.lax.scan(add, jnp.zeros_like(layers[0]), layers, reverse=True)
    return jnp.moveaxis(sums, 0, axis)


def _ramps(
    rows: Rows,
    variables: CovariateTerms,
    directions: Float[Array, "index column"] | None,
    weighted_residuals: Float[Array, "residual n"],
    joint_evidence: JointEvidence,
) -> CovariateTerms:
    """Return, for each variable, seven hinges and two ramps at its quantiles, and its two best steps."""
    edges = np.linspace(-REACH, REACH, _BINS + 1, dtype=np.float32)[:-1]
    values = variables.values(rows.v.T, directions)
    bins = jnp.clip((values + REACH) * (_BINS / 2 / REACH), 0, _BINS - 1).astype(np.int32)
    by_row = jnp.concatenate([weighted_residuals, rows.weight[None]]).T

    def histogram(bin_of_row: Array) -> Array:
        return jax.ops.segment_sum(by_row, bin_of_row, _BINS).T

    # The axes are (moment, variable, bin). The moments are the three scores, then Σ w, Σ w u and Σ w u².
    sums = total(rows, jax.vmap(histogram, out_axes=1)(bins))
    sums = jnp.concatenate([sums, sums[3:] * edges[None, None], sums[3:] * edges[None, None] ** 2])
    above = _tail_sums(sums, 2)
    size, line, line_squares = above[3:, :, :1]
    share_below = 1 - above[3] / size

    scores = above[:3]
    norms = _norm_beyond_line(size, above[3], above[3], above[4], line, line_squares)  # a step is its square
    evidence = joint_evidence(scores, norms)
    evidence = jnp.where(jnp.abs(share_below - 0.5) < _FARTHEST_FROM_MEDIAN, evidence, 0)
    best = evidence.argmax(1, keepdims=True)
    is_apart = jnp.abs(share_below - jnp.take_along_axis(share_below, best, 1)) > _LEAST_STEP_GAP
    steps = jnp.asarray(edges)[jnp.concatenate([best, (evidence * is_apart).argmax(1, keepdims=True)], 1)]

    # In order: hinges below the 3 lowest knots, hinges above the other 4, ramps about the median, and steps.
    knots = jnp.asarray(edges)[(share_below[:, None] < _KNOTS[None, :, None]).sum(2) - 1]
    far = jnp.full_like(knots, REACH)
    low = jnp.concatenate([-far[:, :3], knots[:, 3:], knots[:, 1:3], steps - STEP], 1)
    high = jnp.concatenate([knots[:, :3], far[:, 3:], knots[:, 5:3:-1], steps], 1)
    first, second = variables.first[:, None], variables.second[:, None]
    kinds = variables.first_kind[:, None], variables.second_kind[:, None]
    return CovariateTerms.of(first, second, kinds, low, high)
