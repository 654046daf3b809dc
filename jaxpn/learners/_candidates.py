"""The terms worth a closer look: many shapes of a few columns, and of a few pairs of them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import Rows, length, total
from jaxpn.learners._terms import COARSE_STEPS, LINE, ONE, REACH, SIGN, SIZE, STEP, WAVES, Terms

Joint = Callable[[Array, Array], Array]  # candidates' products with the residuals, and norms -> evidence

_BINS = 512
_KNOTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95], np.float32)  # quantiles
_MIXED_KINDS = np.array(  # of a pair's first factor, and of its second
    [
        [SIGN, SIGN, ONE, SIGN, LINE, SIZE, LINE, SIZE, SIGN],
        [SIGN, ONE, SIGN, LINE, SIGN, LINE, SIZE, SIGN, SIZE],
    ]
)
RIDGE = 1.0  # rows' worth, which keeps collinear candidates apart


def shortlist(
    rows: Rows, residuals: Array, places: int, joint: Joint, design_effects: Array, directions: Array | None
) -> Terms:
    """Return shapes of the columns and pairs on which the (3, n) residuals depend most, and of the indices.

    More `places` give more of them. The columns have these (3, d) `design_effects`.
    """
    columns, width = jnp.clip(rows.v.T, -REACH, REACH), rows.v.shape[1]
    weighted, index = residuals * rows.weight[None], np.arange(width)[:, None]

    steps = Terms.of(index, index, (LINE, ONE), COARSE_STEPS[None], COARSE_STEPS[None] + STEP)
    bends = Terms.of(index, index, (SIZE, np.array([[ONE, SIZE]])), 0)
    shapes = jnp.concatenate(
        [own.values(columns).reshape(width, -1, len(rows.x)) for own in (steps, bends, _waves(index, width))],
        1,
    )
    lines = jnp.broadcast_to(columns[:, None], shapes.shape)
    moments = jnp.stack([shapes, shapes**2, shapes * lines, lines, lines**2]) @ rows.weight
    scores, moments, size = total(
        rows, (jnp.einsum("tn,dsn->tds", weighted, shapes), moments, rows.weight.sum())
    )
    by_column = joint(scores / design_effects[:, :, None] ** 0.5, _beyond_line(size, *moments)).max(1)
    bent = jax.lax.top_k(by_column, min(places // 2 + 1, width))[1][:, None]
    variables = [Terms.of(bent, bent, (LINE, ONE))]
    terms = [Terms.of(bent, bent, (LINE, LINE), 0, np.array([[3, REACH**2]])), _waves(bent, width)]

    if width > 1:
        scores = jnp.einsum("tan,bn->tab", weighted[:, None] * columns[None], columns)
        sums, squares = (
            jnp.einsum("an,bn->ab", own * rows.weight[None], own) for own in (columns, columns**2)
        )
        scores, sums, squares = total(rows, (scores, sums, squares))
        # A product is constant within clusters only as far as both of its factors are.
        scores /= jnp.minimum(design_effects[:, :, None], design_effects[:, None]) ** 0.5
        by_pair = jnp.where(index < index.T, joint(scores, squares - sums**2 / size + RIDGE), -1)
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
    if directions is not None:
        indices = (1 + WAVES) * width + np.arange(len(directions))
        variables.append(Terms.of(indices, indices, (LINE, ONE)))
    return Terms.join([*terms, _ramps(rows, Terms.join(variables), directions, weighted, joint)])


def _waves(columns: Array | np.ndarray, width: int) -> Terms:
    return Terms.of(columns + width * np.arange(1, 1 + WAVES)[None], columns, (LINE, ONE))


def _beyond_line(
    size: Array, sums: Array, squares: Array, cross: Array, line: Array, line_squares: Array
) -> Array:
    """A shape's sum of squares once a constant and its own column are regressed out."""
    explained = (cross - sums * line / size) ** 2 / (line_squares - line**2 / size + RIDGE)
    return jnp.maximum(squares - sums**2 / size - explained, 0) + RIDGE


def _corner(rows: Rows, weighted: Array, joint: Joint, first: Array, second: Array) -> tuple[Array, Array]:
    """The thresholds at which steps in two columns interact most, each of shape (1,)."""
    count = 64 if length(rows) <= 1024 else 160
    across, down = (
        jnp.clip((own + 2) * (count / 4), 0, count - 1).astype(np.int32) for own in (first, second)
    )
    by_row = jnp.concatenate([weighted, rows.weight[None]]).T
    sums = total(rows, jax.ops.segment_sum(by_row, count * across + down, count**2)).T
    sums = sums.reshape(-1, count, count)
    above = _sums_from(_sums_from(sums, 1), 2)
    size = above[3, 0, 0]
    a, b = above[3:, :, :1] / size, above[3:, :1] / size  # the shares above each threshold
    scores = above - b * above[:, :, :1] - a * above[:, :1] + a * b * above[:, :1, :1]
    best = joint(scores[:3], (size * a * (1 - a) * b * (1 - b))[0] + 5 * RIDGE).argmax()
    return (best // count * (4 / count) - 2)[None], (best % count * (4 / count) - 2)[None]


def _sums_from(values: Array, axis: int) -> Array:
    """Return the sums from each place to the end of an axis. A CPU does a loop much faster than `cumsum`."""
    if not on_cpu():
        return jax.lax.cumsum(values, axis, reverse=True)

    def add(so_far: Array, layer: Array) -> tuple[Array, Array]:
        return so_far + layer, so_far + layer

    layers = jnp.moveaxis(values, axis, 0)
    return jnp.moveaxis(jax.lax.scan(add, jnp.zeros_like(layers[0]), layers, reverse=True)[1], 0, axis)


def _ramps(rows: Rows, variables: Terms, directions: Array | None, weighted: Array, joint: Joint) -> Terms:
    """For each variable: hinges and ramps at its quantiles, and its two best steps."""
    edges = np.linspace(-REACH, REACH, _BINS + 1, dtype=np.float32)[:-1]
    values = variables.values(rows.v.T, directions)
    bins = jnp.clip((values + REACH) * (_BINS / 2 / REACH), 0, _BINS - 1).astype(np.int32)
    by_row = jnp.concatenate([weighted, rows.weight[None]]).T
    counts = total(rows, jax.vmap(lambda own: jax.ops.segment_sum(by_row, own, _BINS).T, out_axes=1)(bins))
    counts = jnp.concatenate([counts, counts[3:] * edges[None, None], counts[3:] * edges[None, None] ** 2])
    above = _sums_from(counts, 2)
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
