"""The Super Learner (van der Laan, Polley and Hubbard 2007): a convex blend with the least held-out error.

The axis `member` runs over the learners in the stack, and `model` over the inner folds' fits of one of them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import (
    BuiltIn,
    Learner,
    Params,
    Rows,
    fit_each,
    is_traceable,
    length,
    predict_each,
    thin,
    total,
)
from jaxpn.learners._clustering import excess_variance
from jaxpn.learners._linear import families, fit_family

CROSS_VALIDATED_ROWS = 2**15  # with more rows, one held-out part is enough, and nothing is refitted
_HELD_OUT_PARTS = 10
_MOST_VALIDATION_ROWS = 2**17  # bounds the cost of predicting the held-out rows
_STANDARD_ERRORS = 2.0  # by which a member must beat the first one on clustered rows
_MOVES_PER_MEMBER = 16  # in the search for the weights


class StackParams(NamedTuple):
    """A fitted stack."""

    weights: Float[Array, " member"]
    losses: Float[Array, " member"]  # each member's held-out Brier score
    members: tuple[Params, ...]
    kept: Any = None  # the `KeptColumns` that screening chose, if there was any


class CrossValidation(NamedTuple):
    """The members' final fits, and how they predicted rows that they had not seen."""

    fits: tuple[Params, ...]
    risks: Float[Array, "member n"]  # held out, under each row's own arm
    rows: Rows  # those that the risks are for; one that was never held out has weight zero


@dataclasses.dataclass(frozen=True)
class Blend(BuiltIn):
    """A `Stack` of learners that are ready to use. Subclasses may screen columns and handicap members."""

    learners: Sequence[Any]
    folds: int = 3

    def _handicaps(self, kept: Any) -> Float[Array | np.ndarray, " member"]:
        """Return what each member's weight costs, in units of the error variance of one row."""
        return np.zeros(len(self.learners), np.float32)

    def _screen(self, key: Array, rows: Rows) -> Any:
        """Return the columns that screening keeps, or None for a stack that does not screen."""
        return None

    def _inputs(self, kept: Any, v: Float[Array, "n column"]) -> list[Array]:
        """Return the columns that each member sees."""
        return [v] * len(self.learners)

    def fit(self, key: Array, rows: Rows) -> StackParams:
        kept = self._screen(key, rows)
        inputs = partial(self._inputs, kept)
        return self._weighted(cross_validate(self.learners, key, rows, self.folds, inputs), kept)

    def _weighted(self, validation: CrossValidation, kept: Any = None) -> StackParams:
        """Return the stack whose weights minimize the held-out squared error plus the handicaps.

        Weights a that add up to 1 give the squared error aᵀ G a, for the Gram matrix G of members' errors.
        """
        rows = validation.rows
        errors = validation.risks - rows.y[None]
        gram = jnp.matmul(errors * rows.weight[None], errors.T, precision="highest")
        gram, size = total(rows, (gram, rows.weight.sum()))
        size = jnp.maximum(size, 1e-6)
        losses = jnp.diagonal(gram) / size
        costs = self._handicaps(kept) * losses.min()
        if rows._cluster is not None:
            # A member that memorizes clusters can win on a few held-out ones by luck, so it must beat the
            # first member by more than that luck. The loss falls toward it at twice the sum of these.
            slopes = errors[:1] * (errors - errors[:1])
            costs += 2 * _STANDARD_ERRORS * jnp.sqrt(excess_variance(rows, slopes))
        return StackParams(_simplex_minimum(gram, costs), losses, validation.fits, kept)

    def predict(self, params: StackParams, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return self.blend(params, v, sparing=False)

    def blend(self, params: StackParams, v: Float[Array, "n column"], sparing: bool) -> Float[Array, "n arm"]:
        """Return the weighted mean of the members' risks.

        `sparing` passes over members of weight zero, which saves nothing under vmap.
        """

        def share(member: Learner, weight: Array, fit: Params, columns: Array) -> Array:
            def weighted_risks() -> Array:
                return weight * member.predict(fit, columns).T

            if not sparing:
                return weighted_risks()
            return jax.lax.cond(weight > 0, weighted_risks, lambda: jnp.zeros((2, len(v)), np.float32))

        shares = map(share, self.learners, params.weights, params.members, self._inputs(params.kept, v))
        return jnp.clip(sum(shares), 0, 1).T


def cross_validate(
    learners: Sequence[Learner],
    key: Array,
    rows: Rows,
    folds: int,
    inputs: Callable[[Array], list[Array]],
    fit_first: Callable[[Rows], Params] | None = None,
) -> CrossValidation:
    """Return each learner's fit and its held-out risks.

    Up to `CROSS_VALIDATED_ROWS`, this is cross-validation in `folds` parts and a refit on every row. Beyond,
    one fit to nine tenths of the rows is both validated and kept. `inputs` maps the covariates to the columns
    that each learner sees, and `fit_first` takes the place of the first learner's own `fit`.
    """
    if length(rows) <= CROSS_VALIDATED_ROWS:
        # The last model's part matches no row, so it trains on them all.
        parts, validated_models, models = folds, folds, folds + 1
    else:
        parts, validated_models, models = _HELD_OUT_PARTS, 1, 1
    in_training = _part_of_row(rows, parts) != jnp.arange(models)[:, None]
    weights = in_training * rows.weight[None]
    fits = []
    if fit_first is not None:
        fits.append(jax.vmap(lambda weight: fit_first(dataclasses.replace(rows, weight=weight)))(weights))
    rest = slice(len(fits), None)
    fits += _fit_all(learners[rest], key, rows, weights, inputs(rows.v)[rest])

    sample = thin(rows, seed_of(key), _MOST_VALIDATION_ROWS)
    is_held_out = _part_of_row(sample, parts) == jnp.arange(validated_models)[:, None]

    def held_out_risks(member: Learner, fit: Params, v: Array) -> Array:
        risks = predict_each(member, _select_models(member, fit, slice(validated_models)), v)
        under_actual_arm = jnp.where(sample.x[None] > 0, risks[:, 1], risks[:, 0])
        return jnp.where(is_held_out, under_actual_arm, 0).sum(0).astype(jnp.float32)

    return CrossValidation(
        fits=tuple(_select_models(member, fit, -1) for member, fit in zip(learners, fits, strict=True)),
        risks=jnp.stack(list(map(held_out_risks, learners, fits, inputs(sample.v)))),
        rows=dataclasses.replace(sample, weight=sample.weight * is_held_out.any(0)),
    )


def _part_of_row(rows: Rows, parts: int) -> Int[Array, "1 n"]:
    """Return each row's inner fold. A cluster stays together."""
    return jax.lax.rem(rows.unit[None].astype(np.uint32), np.uint32(parts)).astype(np.int32)


def _fit_all(
    learners: Sequence[Learner], key: Array, rows: Rows, weights: Float[Array, "model n"], inputs: list[Array]
) -> list[Params]:
    """Return what `fit_each` gives for each learner on its inputs. Linear ones are fitted in batches."""
    member_rows = [dataclasses.replace(rows, v=v) for v in inputs]
    fits: dict[int, Params] = {}
    if all(map(is_traceable, learners)):
        for family in families(learners, member_rows[-1]):
            members = [learners[position] for position in family]
            fits.update(zip(family, fit_family(members, member_rows[family[0]], weights), strict=True))
    for position, member in enumerate(learners):
        if position not in fits:
            fits[position] = fit_each(member, key, member_rows[position], weights)
    return [fits[position] for position in range(len(learners))]


def _select_models(member: Learner, fit: Params, index: int | slice) -> Params:
    """Return some of the models that `fit_each` gave, as stacked arrays or as a list."""
    return jax.tree.map(lambda leaf: leaf[index], fit) if is_traceable(member) else fit[index]


@jax.jit
def _simplex_minimum(
    gram: Float[Array, "member member"], cost: Float[Array, " member"]
) -> Float[Array, " member"]:
    """Return the convex weights a that minimize aᵀ gram a + aᵀ cost.

    This is the pairwise Frank-Wolfe method with exact line search (Lacoste-Julien and Jaggi 2015). Each move
    shifts weight from the member in use whose gradient is largest to the member whose gradient is least.
    """
    members = len(gram)

    def move(_: Array, weights: Array) -> Array:
        half_gradient = (gram * weights[None]).sum(1) + cost / 2
        receiver = half_gradient.argmin()
        giver = jnp.where(weights > 0, half_gradient, -jnp.inf).argmax()
        is_giver = jnp.arange(members) == giver
        direction = (jnp.arange(members) == receiver).astype(gram.dtype) - is_giver
        curvature = (direction[:, None] * gram * direction[None]).sum()
        amount = -(half_gradient * direction).sum() / jnp.maximum(curvature, 1e-12)
        return weights + direction * jnp.clip(amount, 0, (weights * is_giver).sum())

    all_on_first = (jnp.arange(members) == 0).astype(gram.dtype)
    return jax.lax.fori_loop(0, _MOVES_PER_MEMBER * members, move, all_on_first)
