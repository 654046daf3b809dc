"""The Super Learner: a convex blend of learners, weighted by their held-out errors."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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

CROSS_VALIDATED_ROWS = 2**15
_HELD_OUT_PARTS = 10
_STANDARD_ERRORS = 2.0


class StackParams(NamedTuple):
    weights: Array
    losses: Array  # each member's held-out Brier score
    members: tuple[Params, ...]
    kept: Any = None  # the columns that screening chose, if there was any


@dataclasses.dataclass(frozen=True)
class Blend(BuiltIn):
    """A `Stack` of learners that are ready to use."""

    learners: Sequence[Any]
    folds: int = 3

    def _handicaps(self, kept: Any) -> Any:
        """What each member's weight costs, in units of the error variance of one row."""
        return np.zeros(len(self.learners), np.float32)

    def _screen(self, key: Array, rows: Rows) -> Any:
        return None

    def _inputs(self, kept: Any, v: Array) -> list[Array]:
        """The columns that each member sees."""
        return [v] * len(self.learners)

    def fit(self, key: Array, rows: Rows) -> StackParams:
        kept = self._screen(key, rows)
        inputs = partial(self._inputs, kept)
        return self._weighted(*cross_validate(self.learners, key, rows, self.folds, inputs), kept)

    def _weighted(
        self, members: tuple[Params, ...], risks: Array, judged: Rows, kept: Any = None
    ) -> StackParams:
        """Return the fitted stack, from what `cross_validate` gave."""
        error, weight = risks - judged.y[None], judged.weight
        gram, size = total(
            judged, (jnp.matmul(error * weight[None], error.T, precision="highest"), weight.sum())
        )
        size = jnp.maximum(size, 1e-6)
        losses = jnp.diagonal(gram) / size
        costs = self._handicaps(kept) * losses.min()
        if judged._cluster is not None:
            # A member that memorizes clusters can win on a few held-out ones by luck, so it must beat the
            # first member by more than that luck. The loss falls toward it at twice the sum of these.
            slopes = error[:1] * (error - error[:1])
            costs += 2 * _STANDARD_ERRORS * jnp.sqrt(excess_variance(judged, slopes))
        return StackParams(_simplex_minimum(gram, costs), losses, members, kept)

    def predict(self, params: StackParams, v: Array) -> Array:
        return self.blend(params, v, sparing=False)

    def blend(self, params: StackParams, v: Array, sparing: bool) -> Array:
        """`sparing` passes over members of weight zero, which saves nothing under vmap."""

        def share(member: Learner, weight: Array, fit: Params, own: Array) -> Array:
            def work() -> Array:
                return weight * member.predict(fit, own).T

            return (
                jax.lax.cond(weight > 0, work, lambda: jnp.zeros((2, len(v)), np.float32))
                if sparing
                else work()
            )

        shares = map(share, self.learners, params.weights, params.members, self._inputs(params.kept, v))
        return jnp.clip(sum(shares), 0, 1).T


def cross_validate(
    learners: Sequence[Learner],
    key: Array,
    rows: Rows,
    folds: int,
    inputs: Callable[[Array], list[Array]],
    fit_first: Callable[[Rows], Params] | None = None,
) -> tuple[tuple[Params, ...], Array, Rows]:
    """Each learner's fit, its held-out risks under each row's own arm, and the rows that those are for.

    `fit_first` takes the place of the first learner's own `fit`.
    """
    refit = length(rows) <= CROSS_VALIDATED_ROWS
    parts, inner = (folds, folds) if refit else (_HELD_OUT_PARTS, 1)
    # With a refit, the last model's part matches no row, so it trains on them all.
    in_training = _part(rows, parts) != jnp.arange(inner + refit)[:, None]
    weights, fits = in_training * rows.weight[None], []
    if fit_first is not None:
        fits.append(jax.vmap(lambda weight: fit_first(dataclasses.replace(rows, weight=weight)))(weights))
    fits += _fit_all(learners[len(fits) :], key, rows, weights, inputs(rows.v)[len(fits) :])

    judged = thin(rows, seed_of(key), 2**17)
    held_out = _part(judged, parts) == jnp.arange(inner)[:, None]

    def held_out_risks(member: Learner, fit: Params, v: Array) -> Array:
        risks = predict_each(member, _pick(member, fit, slice(inner)), v)
        own_arm = jnp.where(judged.x[None] > 0, risks[:, 1], risks[:, 0])
        return jnp.where(held_out, own_arm, 0).sum(0).astype(jnp.float32)

    return (
        tuple(_pick(member, fit, -1) for member, fit in zip(learners, fits, strict=True)),
        jnp.stack(list(map(held_out_risks, learners, fits, inputs(judged.v)))),
        dataclasses.replace(judged, weight=judged.weight * held_out.any(0)),
    )


def _part(rows: Rows, parts: int) -> Array:
    return jax.lax.rem(rows.unit[None].astype(np.uint32), np.uint32(parts)).astype(np.int32)


def _fit_all(
    learners: Sequence[Learner], key: Array, rows: Rows, weights: Array, inputs: list[Array]
) -> list[Params]:
    seen, fits = [dataclasses.replace(rows, v=v) for v in inputs], dict[int, Params]()
    for family in families(learners, seen[-1]) if all(map(is_traceable, learners)) else ():
        fits |= dict(
            zip(family, fit_family([learners[i] for i in family], seen[family[0]], weights), strict=True)
        )
    return [
        fits[i] if i in fits else fit_each(member, key, seen[i], weights) for i, member in enumerate(learners)
    ]


def _pick(member: Learner, fit: Params, index: int | slice) -> Params:
    return jax.tree.map(lambda leaf: leaf[index], fit) if is_traceable(member) else fit[index]


@jax.jit
def _simplex_minimum(gram: Array, cost: Array) -> Array:
    """The convex weights w that minimize w·gram·w + w·cost, by exact moves between pairs of members."""

    def move(_: Array, weights: Array) -> Array:
        slope = (gram * weights[None]).sum(1) + cost / 2
        receiver, giver = slope.argmin(), jnp.where(weights > 0, slope, -jnp.inf).argmax()
        gives = jnp.arange(len(gram)) == giver
        direction = (jnp.arange(len(gram)) == receiver).astype(gram.dtype) - gives
        curvature = (direction[:, None] * gram * direction[None]).sum()
        amount = -(slope * direction).sum() / jnp.maximum(curvature, 1e-12)
        return weights + direction * jnp.clip(amount, 0, (weights * gives).sum())

    return jax.lax.fori_loop(0, 16 * len(gram), move, (jnp.arange(len(gram)) == 0).astype(gram.dtype))
