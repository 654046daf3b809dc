"""The few sums that intervals need. They add across chunks, devices and hosts."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.scores import Observed, arm_weights, breach, chance_scores, ruled, rules, shows
from jaxpn._runtime.reducing import sum_each

_OCTAVES = np.arange(-16, 32)
_WRITTEN_OUT = 8  # columns; the products of more are quicker as one of matrices


class Sums(NamedTuple):
    """Sums over the rows of one split. F is the number of folds for `wald` and 1 for `score`."""

    total: Array  # (F, column) weighted scores
    gram: Array  # (F, column, column) their products
    size: Array  # (F,) rows
    # Among the rows with each piece: for controls Σu, Σu in each cell but the first, and Σu²; the same for
    # the treated; and Σ target. u is a row's weight in its arm's residual, and a size is a doubling of u.
    cells: Array  # (side, piece, sum, size)
    plug_in: Any  # for `wald`, over a fold's training rows: the target, and the rule's columns at the fit


class Columns(NamedTuple):
    """Where each score lies among the columns, as rows of the identity. The first column is the target."""

    fitted: np.ndarray  # of 1 and of each chance
    plain: np.ndarray  # the same without covariates
    ruled: np.ndarray
    breach: np.ndarray  # of the restrictions; no row if there are none

    @classmethod
    def of(cls, pieces: Pieces) -> "Columns":
        form = pieces.forms.shape[-1]
        end = 2 * form - 1 + (4 if pieces.shared is None else 2)
        unit = np.eye(end + (pieces.restrictions is not None), dtype=np.float32)
        return cls(unit[:form], unit[[0, *range(form, 2 * form - 1)]], unit[2 * form - 1 : end], unit[end:])


def score_columns(rows: Observed, plain: Observed, rule: list[Array], pieces: Pieces) -> list[Array]:
    fitted = chance_scores(rows, pieces)
    chosen = *ruled(fitted, rule, pieces), *breach(rows.chances, fitted, pieces)
    return jnp.broadcast_arrays(*fitted, *chance_scores(plain, pieces)[1:], *chosen)


def no_sums(pieces: Pieces, repeats: int, folds: int, uneven: bool, plug_in: bool) -> Sums:
    """The sums of no rows, with a leading axis of splits."""
    by_rule, width = Columns.of(pieces).ruled.shape
    cells = *pieces.informative.shape, 2 * pieces.cells + 3, len(_OCTAVES) if uneven else 1
    shapes = (folds, width), (folds, width, width), (folds,), cells, (folds, 1 + by_rule)
    sums = Sums(*(np.zeros((repeats, *shape)) for shape in shapes))  # type: ignore[arg-type]
    return sums if plug_in else sums._replace(plug_in=None)


def counted(values: list[Array], frequency: Any) -> list[Array]:
    """A row that stands for several people adds its every term once for each."""
    return values if frequency is None else [value * frequency for value in values]


def fold_sums(scores: list[Array], member: Array, frequency: Any = None) -> tuple[Array, Array, Array]:
    """`total`, `gram` and `size`, for an (F, n) mask of each fold's rows."""
    if len(scores) > _WRITTEN_OUT:
        stacked, people = jnp.stack(scores), counted([member.astype(scores[0].dtype)], frequency)[0]
        weighed = stacked[None] * people[:, None]
        return weighed.sum(2), jnp.einsum("fan,bn->fab", weighed, stacked, precision="highest"), people.sum(1)
    columns = range(len(scores))
    pairs = list(combinations_with_replacement(columns, 2))

    def one_fold(inside: Array) -> Array:
        # Rows outside a single fold are padding, whose scores are zero already.
        kept = scores if len(member) == 1 else [jnp.where(inside, column, 0) for column in scores]
        products = [kept[a] * kept[b] for a, b in pairs]
        return sum_each(counted([*products, *kept, inside.astype(scores[0].dtype)], frequency))

    sums = one_fold(member[0])[None] if len(member) == 1 else jax.lax.map(one_fold, member)
    places = np.array([[pairs.index((min(a, b), max(a, b))) for a in columns] for b in columns], np.int32)
    return sums[:, len(pairs) : -1], sums[:, places], sums[:, -1]


def cell_values(
    rows: Observed, weight: Array, pieces: Pieces, uneven: bool, frequency: Any
) -> tuple[list[Array], Array, int]:
    """Each row's terms of `Sums.cells`; its size; and how many sizes there are."""
    target, *arms = (weight * part for part in arm_weights(rows.x, rows.propensity, pieces))
    arms = arms if rows.seen is None else [u * rows.seen for u in arms]
    shown = [shows(rows.cell, k, pieces) for k in range(1, pieces.cells)]
    values = [value for u in arms for value in (u, *(u * own for own in shown), u**2)]
    # Sizes are centred on powers of 2, so that rounding does not scatter rows of weight 1.
    octave, sizes = jnp.frexp(jax.lax.stop_gradient(sum(arms)) * 0.5**0.5)[1], len(_OCTAVES) if uneven else 1
    return counted([*values, target], frequency), jnp.clip(octave - int(_OCTAVES[0]), 0, sizes - 1), sizes


def cell_sums(
    rows: Observed, rule: list[Array], weight: Array, pieces: Pieces, uneven: bool, frequency: Any = None
) -> Array:
    """`Sums.cells`. Unless they are `uneven`, the rows of an arm weigh the same and have one size."""
    (values, size, sizes), count = cell_values(rows, weight, pieces, uneven, frequency), pieces.forms.shape[1]
    if not (uneven or pieces.is_wide):  # the last piece has what the others leave
        masks = ((piece == index).astype(weight.dtype) for piece in rule for index in range(count - 1))
        sums = sum_each([*values, *(mask * value for mask in masks for value in values)])
        everyone, earlier = sums[: len(values)], sums[len(values) :].reshape(2, count - 1, len(values))
        return jnp.concatenate([earlier, everyone - earlier.sum(1, keepdims=True)], axis=1)[..., None]

    def by(place: Array, *shape: int) -> Array:
        sums = jax.ops.segment_sum(jnp.stack(values, axis=1), place, sizes * int(np.prod(shape)))
        return sums.reshape(sizes, *shape, len(values))

    if pieces.is_wide:
        return jnp.stack([by(size * count + piece, count) for piece in rule]).transpose(0, 2, 3, 1)
    sums = by((size * count + rule[0]) * count + rule[1], count, count)
    return jnp.stack([sums.sum(2), sums.sum(1)]).transpose(0, 2, 3, 1)


def plug_in_sums(rows: Observed, weight: Array, pieces: Pieces) -> Array:
    """One fold's `Sums.plug_in`, given its model's chances and weights that are zero inside the fold."""
    target = weight * arm_weights(rows.x, rows.propensity, pieces)[0]
    values = ruled([1, *rows.chances], rules(rows.chances, pieces), pieces)
    return sum_each([target, *(target * value for value in values)])


def table_sums(counts: Array, pieces: Pieces) -> Sums:
    """The sums, for one split, of a randomized trial given as an (arm, cell) table of counts."""
    arms, people = counts.sum(1), counts.ravel()
    chances = jnp.broadcast_to((counts[:, 1:] / arms[:, None]).reshape(-1, 1), (len(people) - 2, len(people)))
    rows = Observed(
        *jnp.divmod(jnp.arange(len(people), dtype=float), pieces.cells), list(chances), arms[1] / arms.sum()
    )
    rule, weight = rules(rows.chances, pieces), jnp.ones(len(people))
    sums = fold_sums(score_columns(rows, rows, rule, pieces), weight[None], people)
    cells = cell_sums(rows, rule, weight, pieces, False, people)
    return jax.tree.map(lambda part: part[None], Sums(*sums, cells, None))
