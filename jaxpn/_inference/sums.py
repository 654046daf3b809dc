"""The few sums that intervals need. They add across chunks, devices and hosts."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._inference.scores import Estimand, Observed, row_scores, row_weights, rules, switch_labels
from jaxpn._runtime.reducing import sum_each

# Score columns: the five of `Scores`, then `treated` and `control` again without covariates.
COLUMNS = 7
TARGET, TREATED, CONTROL, LOWER, UPPER, PLAIN_TREATED, PLAIN_CONTROL = range(COLUMNS)
_OCTAVES = np.arange(-16, 32)
_PAIRS = list(combinations_with_replacement(range(COLUMNS), 2))
_PLACE_OF_PAIR = np.array(
    [[_PAIRS.index((min(a, b), max(a, b))) for a in range(COLUMNS)] for b in range(COLUMNS)],
    np.int32,  # JAX keeps a constant's narrowed copy from a float32 trace, and would use it under x64
)


class Sums(NamedTuple):
    """Sums over the rows of one split. F is the number of folds for `wald` and 1 for `score`."""

    total: Array  # (F, 7) weighted scores
    gram: Array  # (F, 7, 7) their products
    size: Array  # (F,) rows
    # Among (all rows, d_L = 1, d_U = 1): for controls Σu, Σuy, Σu², the same for the treated, and Σ target.
    cells: Array  # (3, 7, sizes); u is a row's weight in its arm's residual, and a size is a doubling of u
    plug_in: Array  # (F, 3) over a fold's training rows: target, Δ_L and Δ_U


def no_sums(repeats: int, folds: int, uneven: bool) -> Sums:
    """The sums of no rows, with a leading axis of splits."""
    cells = 3, COLUMNS, len(_OCTAVES) if uneven else 1
    shapes = (folds, COLUMNS), (folds, COLUMNS, COLUMNS), (folds,), cells, (folds, 3)
    return Sums(*(np.zeros((repeats, *shape)) for shape in shapes))  # type: ignore[arg-type]


def weighted_scores(rows: Observed, plain: Observed, weight: Array, estimand: Estimand) -> list[Array]:
    """The seven score columns, times the sampling weight."""
    bare = row_scores(plain, estimand)
    return [weight * column for column in (*row_scores(rows, estimand), bare.treated, bare.control)]


def _counted(values: list[Array], frequency: Array | None) -> list[Array]:
    """A row that stands for several people adds its every term once for each."""
    return values if frequency is None else [value * frequency for value in values]


def fold_sums(
    scores: list[Array], member: Array, frequency: Array | None = None
) -> tuple[Array, Array, Array]:
    """`total`, `gram` and `size`, for an (F, n) mask of each fold's rows."""

    def one_fold(inside: Array) -> Array:
        # Rows outside a single fold are padding, whose scores are zero already.
        kept = scores if len(member) == 1 else [jnp.where(inside, column, 0) for column in scores]
        products = [kept[a] * kept[b] for a, b in _PAIRS]
        return sum_each(_counted([*products, *kept, inside.astype(scores[0].dtype)], frequency))

    sums = one_fold(member[0])[None] if len(member) == 1 else jax.lax.map(one_fold, member)
    return sums[:, len(_PAIRS) : -1], sums[:, _PLACE_OF_PAIR], sums[:, -1]


def cell_sums(
    rows: Observed, weight: Array, estimand: Estimand, uneven: bool = False, frequency: Array | None = None
) -> Array:
    """`Sums.cells`. Unless they are `uneven`, the rows of an arm weigh the same and have one size."""
    rows = switch_labels(rows, estimand)
    target, control, treated = (weight * part for part in row_weights(rows, estimand))
    values = [control, control * rows.y, control**2, treated, treated * rows.y, treated**2, target]
    values = _counted(values, frequency)
    if not uneven:
        masks = (rule.astype(weight.dtype) for rule in rules(rows))
        return sum_each([*values, *(mask * value for mask in masks for value in values)]).reshape(3, -1, 1)
    # Sizes are centred on powers of 2, so that rounding does not scatter rows of weight 1.
    octave = jnp.frexp(jax.lax.stop_gradient(control + treated) * 0.5**0.5)[1]
    lower, upper = rules(rows)
    place = 4 * jnp.clip(octave - int(_OCTAVES[0]), 0, len(_OCTAVES) - 1) + 2 * lower + upper
    sums = jax.ops.segment_sum(jnp.stack(values, axis=1), place, 4 * len(_OCTAVES)).T
    sums = sums.reshape(len(values), -1, 2, 2)
    return jnp.stack([sums.sum((2, 3)), sums[:, :, 1].sum(2), sums[..., 1].sum(2)])


def plug_in_sums(rows: Observed, weight: Array, estimand: Estimand) -> Array:
    """One fold's `Sums.plug_in`, given its model's risks and weights that are zero inside the fold."""
    rows = switch_labels(rows, estimand)
    target = weight * row_weights(rows, estimand)[0]
    lower = jnp.maximum(rows.treated_risk - rows.control_risk, 0)
    upper = jnp.maximum(rows.treated_risk + rows.control_risk - 1, 0)
    return sum_each([target, target * lower, target * upper])


def table_sums(counts: Array, estimand: Estimand) -> Sums:
    """The sums, for one split, of a randomized trial given as an (x, y) table of counts."""
    arms = counts.sum(1)
    risks, rate, weight = counts[:, 1] / arms, arms[1] / arms.sum(), jnp.ones(1)

    def of_one_row(cell: Array) -> Sums:
        row = Observed(*jnp.divmod(cell[None], 2.0), risks[0], risks[1], rate)
        row = Observed(*jnp.broadcast_arrays(*row))
        sums = fold_sums(weighted_scores(row, row, weight, estimand), weight[None])
        return Sums(*sums, cell_sums(row, weight, estimand), jnp.zeros((1, 3)))

    each = jax.vmap(of_one_row)(jnp.arange(4.0))
    return jax.tree.map(lambda part: jnp.tensordot(counts.ravel(), part, 1, precision="highest")[None], each)
