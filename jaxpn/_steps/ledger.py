"""The sums of the scores under every amount of hidden bias, from one pass over the rows.

In the marginal sensitivity model (Tan 2006), knowing a potential outcome may multiply the odds of exposure,
given the covariates, by 1/Λ to Λ. Let f be a row's probability of the factual outcome in the factual arm. Let
b be the other arm's probability of that outcome for the lower bound, and of the opposite outcome for the
complement. The row then adds to that side's numerator the greatest of three pieces:

    f - Λ b,        f - 1 + (1 - b) / Λ,        0.

As Λ grows, the greatest goes from the first to the second, and then to the third. Each piece is linear in 1
and the two arms' risks, whose three scores do not depend on Λ. So it is enough to add up those scores, and
their products, by the two points of a grid at which the row turns to the next piece. Running totals then give
the sums at any point. Between two points the nearer one's rule serves, as any rule gives a valid bound.

The axes are:

- `side`: the lower bound, and the lower bound of the complement.
- `turn`: leaving the first piece, and leaving the first two.
- `point`: the values of Λ in `GRID`, and one more entry. `knot` runs over those in `KNOTS`.
- `score`: the scores of 1, of the control risk and of the treated risk, from `chance_scores`.
- `moment`: those three scores, and then their six products.
- `size` and `sum`: the classes of weight, and the sums kept for each, as in `Sums.cells`.
- `repeat`: the splits into folds. `n` runs over the rows.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.scores import Observed, chance_scores
from jaxpn._inference.sums import Sums, cell_values, counted
from jaxpn._steps.records import Block

# The grid of Λ runs from 1 to 1,000 in ever longer steps. Each span is a start and a step, in hundredths.
_SPANS = (100, 1), (200, 2), (400, 5), (1000, 50), (3000, 200), (10_000, 2500), (100_001, 0)
_HUNDREDTHS = np.concatenate([np.arange(start, stop, step) for (start, step), (stop, _) in pairwise(_SPANS)])
GRID = _HUNDREDTHS / 100
# Round values on the grid. Clusters' totals are kept at these alone, since clusters may be many.
KNOTS = np.array([1, 1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500, 1000])

_SCORES = 3
_PAIRS = np.triu_indices(_SCORES)
_PRODUCT_MOMENTS = np.array(
    [[3, 4, 5], [4, 6, 7], [5, 7, 8]]
)  # the moment that holds each two scores' product
# The score in each of the first columns of `Sums`. The unadjusted risks' columns are not needed, so they
# repeat the adjusted ones. Two more columns follow, for each side's numerator under the rule.
_COLUMN_SCORES = [0, 1, 2, 1, 2]
_UNRULED_COLUMNS = len(_COLUMN_SCORES)
_COLUMNS = _UNRULED_COLUMNS + 2

_LEAST_DENOMINATOR = 1e-30  # a risk of 0 or 1 must not divide by zero
_ROUNDING = 1e-9  # in hundredths: a turn that falls on a point must not be rounded past it


class Ledger(NamedTuple):
    """The sensitivity sums. They add across blocks and hosts.

    Along `point`, each entry sums the rows that turn there. The last holds those that never do.
    """

    moments: Float[Any, "repeat side turn point moment"]
    cells: Float[Any, "side turn point size sum"]  # `Sums.cells`, averaged over the repeats
    # For each row, or once they are added up for each cluster: the three scores, and then the numerator's
    # score at each (side, knot). None without clusters.
    scores: Float[Any, "repeat score_or_knot row_or_cluster"]


class Balances(NamedTuple):
    """A ledger's running totals.

    Along `point`, entry 0 sums everyone, and entry g + 1 sums the rows that have not yet turned at point g.
    """

    moments: Float[np.ndarray, "repeat side turn point moment"]
    cells: Float[np.ndarray, "side turn point used_size sum"]  # most sizes have no rows, and are left out
    sizes: Float[np.ndarray, "size used_size"]  # the columns of the identity that put the used sizes back

    @classmethod
    def of(cls, ledger: Ledger) -> "Balances":
        """Return the ledger's totals, cumulated from the last point to the first."""
        is_used = ledger.cells[0, 0].sum(0).any(1)
        return cls(
            moments=ledger.moments[..., ::-1, :].cumsum(-2)[..., ::-1, :],
            cells=ledger.cells.compress(is_used, 3)[:, :, ::-1].cumsum(2)[:, :, ::-1],
            sizes=np.eye(len(is_used))[:, is_used],
        )


def enter(block: Block, rows: Observed, knots: Pieces, *, uneven: bool, clustered: bool) -> Ledger:
    """Return the sensitivity sums of one block of rows.

    `rows` has (repeat, n) arrays of nuisances. The forms of `knots` have a leading axis `knot`, whose first
    entry is for Λ = 1. If `uneven`, rows of one arm may differ in weight.
    """
    pieces = knots._replace(forms=knots.forms[0])
    points = len(GRID) + 1
    x = jnp.asarray(block.x, float)
    weight = jnp.asarray(block.weight, float)
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, float)[None]
    rows = rows._replace(x=x[None], cell=rows.cell.astype(float))
    scores = jnp.broadcast_arrays(*(weight[None] * score for score in chance_scores(rows, pieces)))
    repeats = len(scores[0])
    turns = _turning_points(rows.chances, pieces)

    def sum_by(
        values: list[Array], bins: Int[Array, "side turn repeat n"], count: int
    ) -> Float[Array, "side*turn bin value"]:
        *by_row, _ = jnp.broadcast_arrays(*values, scores[0])
        stacked = jnp.stack(by_row, axis=-1).reshape(-1, len(values))
        sums = [
            jax.ops.segment_sum(stacked, bins_of_turn, count, mode="promise_in_bounds")
            for bins_of_turn in bins.reshape(4, -1)
        ]
        return jnp.stack(sums)

    products = [scores[first] * scores[second] for first, second in zip(*_PAIRS, strict=True)]
    repeat_and_point = turns + points * np.arange(repeats).reshape(1, 1, -1, 1)
    moments = sum_by(counted([*scores, *products], frequency), repeat_and_point, repeats * points)

    cell_terms, size, sizes = cell_values(rows, weight[None], pieces, uneven, frequency)
    point_and_size = turns * sizes + size[None, None]
    cells = sum_by(cell_terms, point_and_size, points * sizes) / repeats

    row_scores = None
    if clustered:
        row_scores = _with_scores_at_knots(jnp.stack(counted(scores, frequency), axis=1), turns, knots.forms)
    return Ledger(
        moments=moments.reshape(2, 2, repeats, points, -1).transpose(2, 0, 1, 3, 4),
        cells=cells.reshape(2, 2, points, sizes, -1),
        scores=row_scores,
    )


def _turning_points(risks: Sequence[Array], pieces: Pieces) -> Int[Array, "side turn repeat n"]:
    """Return at how many points of the grid a row has the first piece, and one of the first two.

    With f and b as in the module's docstring, the second piece overtakes the first at Λ = (1 - b) / b, and
    neither is positive from Λ = max(f / b, (1 - b) / (1 - f)) on. `pieces` are those at Λ = 1.
    """

    def evaluate(form: Array) -> Array:
        return form[0] + form[1] * risks[0] + form[2] * risks[1]

    def ratio(numerator: Array, denominator: Array) -> Array:
        return numerator / jnp.maximum(denominator, _LEAST_DENOMINATOR)

    # The denominator is f, and at Λ = 1 the lower bound's first numerator is f - b.
    factual = evaluate(pieces.shared)
    same_outcome = evaluate(pieces.shared - pieces.forms[0, 0, 0])
    # Looking up a whole number of hundredths spares each row a search of the grid.
    table = jnp.asarray(np.searchsorted(_HUNDREDTHS, np.arange(_HUNDREDTHS[-1] + 2)), np.int32)

    def points_below(confounding: Array) -> Array:
        hundredths = jnp.ceil(100 * confounding - _ROUNDING)
        return table[hundredths.clip(0, len(table) - 1).astype(int)]

    turns = []
    for other_arm in same_outcome, 1 - same_outcome:
        second_overtakes = ratio(1 - other_arm, other_arm)
        both_vanish = jnp.maximum(ratio(factual, other_arm), ratio(1 - other_arm, 1 - factual))
        with_first = points_below(second_overtakes)
        with_either = points_below(both_vanish)
        with_first = jnp.maximum(with_first, 1)  # at Λ = 1 the two pieces are one
        turns.append([jnp.minimum(with_first, with_either), with_either])
    return jnp.asarray(turns)


def _with_scores_at_knots(
    scores: Float[Array, "repeat score n"],
    turns: Int[Array, "side turn repeat n"],
    forms: Float[Array, "knot side piece numerator_or_denominator score"],
) -> Float[Array, "repeat score_or_knot n"]:
    """Return the three scores, followed by the score of each row's numerator at each (side, knot)."""
    numerators = forms[:, :, :2, 0]
    # Each of the two pieces' scores, and of the two turns' masks, has the axes (repeat, side, knot, n).
    first, second = jnp.einsum("ksjt,rtn->jrskn", numerators, scores, precision="highest")
    knot_points = np.searchsorted(GRID, KNOTS).reshape(1, 1, 1, -1, 1)
    is_before_turn = knot_points < turns.transpose(1, 2, 0, 3)[:, :, :, None]
    chosen = jnp.where(is_before_turn[0], first, jnp.where(is_before_turn[1], second, 0))
    return jnp.concatenate([scores, chosen.reshape(len(scores), -1, scores.shape[-1])], axis=1)


def sums_at(ledger: Balances, pieces: Pieces, confounding: float, size: Float[Any, "repeat 1"]) -> Sums:
    """Return the sums that a run with Λ = `confounding` would give, with the nearest grid point's rule.

    `pieces` are those at that Λ, and `size` is the number of people. If the rows with piece j have the score
    totals s_j and the products S_j, and that piece has the coefficients c_j, a side's numerator has the total
    Σ c_j' s_j and the sum of squares Σ c_j' S_j c_j. The product of the two sides' scores is left at zero.
    """
    point = np.abs(np.log(GRID / confounding)).argmin() + 1
    everyone = ledger.moments[:, 0, 0, 0]
    numerators = pieces.forms[:, :2, 0]  # (side, piece, score); the third piece is zero
    by_piece = np.diff(ledger.moments[:, :, :, point], axis=2, prepend=0)  # (repeat, side, piece, moment)
    # Each piece's numerator times each score, summed over the rows with that piece.
    products = np.einsum("sjt,rsjtu->rsju", numerators, by_piece[..., _PRODUCT_MOMENTS])

    unruled, ruled = slice(_UNRULED_COLUMNS), slice(_UNRULED_COLUMNS, None)
    gram = np.zeros((len(everyone), _COLUMNS, _COLUMNS))
    gram[:, unruled, unruled] = everyone[:, _PRODUCT_MOMENTS[np.ix_(_COLUMN_SCORES, _COLUMN_SCORES)]]
    gram[:, ruled, unruled] = products.sum(2)[..., _COLUMN_SCORES]
    gram[:, unruled, ruled] = gram[:, ruled, unruled].swapaxes(1, 2)
    diagonal = np.arange(_UNRULED_COLUMNS, _COLUMNS)
    gram[:, diagonal, diagonal] = (products * numerators).sum((2, 3))

    ruled_totals = (numerators * by_piece[..., :_SCORES]).sum((2, 3))
    total = np.hstack([everyone[:, _COLUMN_SCORES], ruled_totals])

    # The third piece has everyone who has neither of the first two.
    cells = np.diff(ledger.cells[:, :, point], axis=1, prepend=0, append=ledger.cells[:, :1, 0])
    cells = (ledger.sizes @ cells).swapaxes(2, 3)  # (side, piece, sum, size)
    cells = np.repeat(cells[None], len(total), axis=0)
    return Sums(total[:, None], gram[:, None], size, cells, plug_in=None)  # type: ignore[arg-type]


def clusters_at(clusters: Clusters, confounding: float) -> Clusters:
    """Return the products of the clusters' totals at Λ = `confounding`, from those of `Ledger.scores`.

    Between two knots a cluster's total is interpolated linearly. The columns of `Sums` are thus a linear map
    A of the ledger's, and their products are A G A'.
    """
    knot_weights = np.array([np.interp(confounding, KNOTS, indicator) for indicator in np.eye(len(KNOTS))])
    to_columns = np.zeros((_COLUMNS, _SCORES + 2 * len(KNOTS)))
    to_columns[range(_UNRULED_COLUMNS), _COLUMN_SCORES] = 1
    to_columns[_UNRULED_COLUMNS:, _SCORES:] = np.kron(np.eye(2), knot_weights)
    return clusters._replace(gram=to_columns @ clusters.gram @ to_columns.T)
