"""The sums of the scores under every amount of hidden bias, from one look at the rows.

As Λ grows, a row goes from a side's first piece to its second, and then to the third, which is zero. So it is
enough to add up its scores by the points of a grid at which it turns. Between two points the nearer one's
rule serves, as any rule gives a valid bound.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.scores import Observed, chance_scores
from jaxpn._inference.sums import Sums, cell_values, counted
from jaxpn._steps.records import Block

_SPANS = (100, 1), (200, 2), (400, 5), (1000, 50), (3000, 200), (10_000, 2500), (100_001, 0)
_HUNDREDTHS = np.concatenate([np.arange(a, b, step) for (a, step), (b, _) in pairwise(_SPANS)])
GRID = _HUNDREDTHS / 100
# Round values on the grid. Clusters' totals are kept at these alone, since clusters may be many.
KNOTS = np.array([1, 1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500, 1000])
_PAIRS = np.triu_indices(3)
_PLACES = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])  # of the products among the moments
_COLUMNS = [0, 1, 2, 1, 2]  # of `Sums`, before the ruled ones. Those without covariates are not needed


class Ledger(NamedTuple):
    """On the axis `point`, each entry sums the rows that turn there. The last holds those that never do."""

    moments: Any  # (repeat, side, turn, point, 9) the three scores of `chance_scores`, and their products
    cells: Any  # (side, turn, point, size, sum) `Sums.cells`, averaged over the repeats
    scores: Any  # (repeat, 3 + side × knot, row or cluster); None without clusters


class Balances(NamedTuple):
    """A ledger's running totals. Entry 0 sums everyone, and entry g + 1 those yet to turn at point g."""

    moments: np.ndarray
    cells: np.ndarray
    sizes: np.ndarray  # (size, size with rows), since most have none

    @classmethod
    def of(cls, ledger: Ledger) -> "Balances":
        used = ledger.cells[0, 0].sum(0).any(1)
        moments = ledger.moments[..., ::-1, :].cumsum(-2)[..., ::-1, :]
        return cls(
            moments,
            ledger.cells.compress(used, 3)[:, :, ::-1].cumsum(2)[:, :, ::-1],
            np.eye(len(used))[:, used],
        )


def enter(block: Block, rows: Observed, knots: Pieces, *, uneven: bool, clustered: bool) -> Ledger:
    """`rows` has each repeat's nuisances, and `knots` the forms at each of `KNOTS`."""
    pieces, points = knots._replace(forms=knots.forms[0]), len(GRID) + 1
    x, weight = jnp.asarray(block.x, float), jnp.asarray(block.weight, float)
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, float)
    rows = rows._replace(x=x[None], cell=rows.cell.astype(float))
    scores = jnp.broadcast_arrays(*(weight[None] * own for own in chance_scores(rows, pieces)))
    turns, repeats = _turns(rows.chances, pieces), len(scores[0])
    people = None if frequency is None else frequency[None]

    def by(values: list[Array], places: Array, count: int) -> Array:
        stacked = jnp.stack(jnp.broadcast_arrays(*values, scores[0])[:-1], axis=-1).reshape(-1, len(values))
        return jnp.stack(
            [
                jax.ops.segment_sum(stacked, own, count, mode="promise_in_bounds")
                for own in places.reshape(4, -1)
            ]
        )

    products = [scores[a] * scores[b] for a, b in zip(*_PAIRS, strict=True)]
    places = turns + points * np.arange(repeats).reshape(1, 1, -1, 1)
    moments = by(counted([*scores, *products], people), places, repeats * points)
    values, size, sizes = cell_values(rows, weight[None], pieces, uneven, people)
    cells = by(values, turns * sizes + size[None, None], points * sizes) / repeats
    return Ledger(
        moments.reshape(2, 2, repeats, points, -1).transpose(2, 0, 1, 3, 4),
        cells.reshape(2, 2, points, sizes, -1),
        _at_knots(jnp.stack(counted(scores, people), axis=1), turns, knots.forms) if clustered else None,
    )


def _turns(chances: Any, pieces: Pieces) -> Array:
    """(side, turn, repeat, row): at how many points a row has the first piece, and one of the first two."""

    def value(form: Array) -> Array:
        return form[0] + form[1] * chances[0] + form[2] * chances[1]

    def over(above: Array, below: Array) -> Array:
        return above / jnp.maximum(below, 1e-30)

    factual, anyway = value(pieces.shared), value(pieces.shared - pieces.forms[0, 0, 0])
    below = jnp.asarray(np.searchsorted(_HUNDREDTHS, np.arange(_HUNDREDTHS[-1] + 2)), np.int32)
    found = []
    for rest in anyway, 1 - anyway:
        each = over(1 - rest, rest), jnp.maximum(over(factual, rest), over(1 - rest, 1 - factual))
        switch, end = (below[jnp.ceil(100 * own - 1e-9).clip(0, len(below) - 1).astype(int)] for own in each)
        found.append([jnp.minimum(jnp.maximum(switch, 1), end), end])  # at Λ = 1 the two pieces are one
    return jnp.asarray(found)


def _at_knots(scores: Array, turns: Array, forms: Array) -> Array:
    """From (repeat, 3, row) scores."""
    first, second = jnp.einsum("ksjt,rtn->jrskn", forms[:, :, :2, 0], scores, precision="highest")
    holds = np.searchsorted(GRID, KNOTS).reshape(1, 1, 1, -1, 1) < turns.transpose(1, 2, 0, 3)[:, :, :, None]
    ruled = jnp.where(holds[0], first, jnp.where(holds[1], second, 0))
    return jnp.concatenate([scores, ruled.reshape(len(scores), -1, scores.shape[-1])], axis=1)


def sums_at(ledger: Balances, pieces: Pieces, confounding: float, size: Any) -> Sums:
    """The products of one side's score with the other's are left at zero."""
    point = np.abs(np.log(GRID / confounding)).argmin() + 1
    everyone, forms = ledger.moments[:, 0, 0, 0], pieces.forms[:, :2, 0]
    moments = np.diff(ledger.moments[:, :, :, point], axis=2, prepend=0)  # (repeat, side, piece, 9)
    products = np.einsum("sjt,rsjtu->rsju", forms, moments[..., _PLACES])
    gram = np.zeros((len(everyone), 7, 7))
    gram[:, :5, :5] = everyone[:, _PLACES[np.ix_(_COLUMNS, _COLUMNS)]]
    gram[:, 5:, :5] = products.sum(2)[..., _COLUMNS]
    gram[:, :5, 5:] = gram[:, 5:, :5].swapaxes(1, 2)
    gram[:, [5, 6], [5, 6]] = (products * forms).sum((2, 3))
    total = np.hstack([everyone[:, _COLUMNS], (forms * moments[..., :3]).sum((2, 3))])
    cells = np.diff(ledger.cells[:, :, point], axis=1, prepend=0, append=ledger.cells[:, :1, 0])
    cells = np.repeat((ledger.sizes @ cells).swapaxes(2, 3)[None], len(total), axis=0)
    return Sums(total[:, None], gram[:, None], size, cells, None)  # type: ignore[arg-type]


def clusters_at(clusters: Clusters, confounding: float) -> Clusters:
    """From the products of `Ledger.scores`. Between two knots, a cluster's total is interpolated."""
    weights = np.array([np.interp(confounding, KNOTS, own) for own in np.eye(len(KNOTS))])
    columns = np.zeros((7, 3 + 2 * len(KNOTS)))
    columns[range(5), _COLUMNS], columns[5:, 3:] = 1, np.kron(np.eye(2), weights)
    return clusters._replace(gram=columns @ clusters.gram @ columns.T)
