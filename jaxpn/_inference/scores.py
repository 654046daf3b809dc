"""The per-row scores that every estimate is built from.

The score of a chance π_x(k) is π + 1{X = x}(1{cell = k} - π) / Pr(X = x). A piece is linear in the chances,
so its score is the same form of theirs. The rule picks each row's piece from its fitted chances. In a trial
any rule gives a valid bound.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpn._estimands.estimand import Pieces


class Observed(NamedTuple):
    """Rows with their nuisances. The arrays broadcast against each other."""

    x: Array
    cell: Array
    chances: Sequence[Array]  # of each cell but the first under control, then under treatment
    propensity: Array
    # Where outcomes are unknown: the weight of a known one, and each cell's residual in the row's own arm.
    seen: Any = None
    residuals: Any = None


def arm_weights(x: Any, propensity: Any, pieces: Pieces) -> tuple[Any, Any, Any]:
    """The weight of a row's fitted chances, and of its residual as a control and as a treated row.

    Under the last two each arm stands for the estimand's population. They serve NumPy and JAX arrays alike.
    """
    control, treated = pieces.tilted * (pieces.population - 1)  # -1 for an arm outside the population
    tilt = (1 + control) * (1 - propensity) + (1 + treated) * propensity
    own = 1 + control * (1 - x) + treated * x
    target = pieces.estimated * own + (1 - pieces.estimated) * tilt
    return target, (1 - x) * tilt / (1 - propensity), x * tilt / propensity


def chance_scores(rows: Observed, pieces: Pieces) -> list[Array]:
    """The scores of 1 and of each chance. Their means, over the first's, estimate those of the population."""
    target, *weights = arm_weights(rows.x, rows.propensity, pieces)
    scores = [target]
    for index, chance in enumerate(rows.chances):
        arm, cell = divmod(index, pieces.cells - 1)
        is_whole = rows.residuals is None
        residual = shows(rows.cell, cell + 1, pieces) - chance if is_whole else rows.residuals[cell]
        scores.append(target * chance + weights[arm] * residual)
    return scores


def shows(cells: Array, cell: int, pieces: Pieces) -> Array:
    return cells if pieces.cells == 2 else (cells == cell).astype(cells.dtype)  # the first has a gradient


def rules(chances: Sequence[Array], pieces: Pieces, favour: Any = None) -> list[Array]:
    """Each row's piece, for the lower bound and for the complement. `favour` lifts the informative ones."""
    ranking, terms = pieces.ranking, [1, *chances]
    if favour is not None:
        ranking, terms = jnp.concatenate([ranking, pieces.informative[..., None]], axis=-1), [*terms, favour]
    return _greatest(ranking, terms, pieces.is_wide)


def breach(chances: Sequence[Array], terms: Sequence[Array], pieces: Pieces) -> list[Array]:
    """The restriction that each row's chances break most, as a form of `terms`; nothing if there are none."""
    if pieces.restrictions is None:
        return []
    forms = pieces.restrictions[None]
    return picked(forms, terms, _greatest(forms, [1, *chances], True), True)


def _greatest(forms: Any, terms: Sequence[Any], is_wide: bool) -> list[Array]:
    """For each side, the last of the forms that is greatest."""
    margin = 4 * jnp.finfo(terms[1].dtype).eps  # so that rounding does not break a tie
    if is_wide:
        values = jnp.einsum("sjt,t...->sj...", forms[:, ::-1], _stacked(terms), precision="highest")
        is_best = values >= values.max(1, keepdims=True) - len(terms) * margin
        return list(forms.shape[1] - 1 - is_best.argmax(1))
    chosen = []
    for *earlier, best in _values(forms, terms):
        piece: Any = len(earlier)
        for index, value in reversed(list(enumerate(earlier))):
            piece, best = jnp.where(value > best + margin, index, piece), jnp.maximum(value, best)
        chosen.append(jnp.broadcast_to(piece, best.shape))
    return chosen


def ruled(terms: Sequence[Any], rule: Sequence[Array], pieces: Pieces) -> list[Array]:
    """The chosen pieces' forms of `terms`: both numerators, then both denominators unless they are shared."""
    parts = range(1 + (pieces.shared is None))
    return [own for part in parts for own in picked(pieces.forms[:, :, part], terms, rule, pieces.is_wide)]


def picked(forms: Any, terms: Sequence[Any], rule: Sequence[Array], is_wide: bool) -> list[Array]:
    """For each side, the one of the (side, piece, term) forms that the rule chose."""
    if is_wide:
        stacked = jnp.moveaxis(_stacked(terms), 0, -1)
        return [(own[piece] * stacked).sum(-1) for own, piece in zip(jnp.asarray(forms), rule, strict=True)]
    columns = []
    for (column, *later), piece in zip(_values(forms, terms), rule, strict=True):
        for index, value in enumerate(later, 1):
            column = jnp.where(piece == index, value, column)
        columns.append(column)
    return columns


def cell_tables(pieces: Pieces) -> Array:
    """The forms as (side, piece, numerator or denominator, arm, cell). A control's least entry is 0."""
    forms = jnp.asarray(pieces.forms)
    slopes = jnp.pad(forms[..., 1:].reshape(*forms.shape[:3], 2, -1), [(0, 0)] * 4 + [(1, 0)])
    least = slopes[..., 0, :].min(-1)
    return slopes + jnp.stack([-least, least + forms[..., 0]], axis=-1)[..., None]


def _stacked(terms: Sequence[Any]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*terms))


def _values(forms: Any, terms: Sequence[Any]) -> list[list[Array]]:
    """By side and piece. Written out term by term, which XLA fuses with the sums that follow."""
    coefficients = iter(jnp.unstack(jnp.ravel(forms)))
    sides, count, _ = forms.shape
    return [
        [reduce(add, [next(coefficients) * t for t in terms]) for _ in range(count)] for _ in range(sides)
    ]
