"""The seam between cross-fitting and a learner."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpn._errors import InputError
from jaxpn._hashing import mix

Params = Any
T = TypeVar("T")

_BLOCK_CELLS = 2**21


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """Training rows. A learner must ignore those of weight zero: held-out rows and padding.

    Attributes:
        v: (n, d) centred and scaled covariates.
        x, y: (n,) treatment and outcome, 0.0 or 1.0.
        weight: (n,) sampling weights, 1 on average over the rows in use.
        unit: (n,) shuffled numbers, equal within a cluster; `unit % k` makes inner folds.
    """

    v: Array
    x: Array
    y: Array
    weight: Array
    unit: Array
    _axis: str | None = dataclasses.field(default=None, metadata={"static": True})


@runtime_checkable
class Learner(Protocol):
    """A hashable object with two pure JAX functions. jaxpn vmaps them over folds and repeats."""

    def fit(self, key: Array, rows: Rows) -> Params:
        """Return a pytree of parameters for the risks of both arms."""

    def predict(self, params: Params, v: Array) -> Array:
        """Return (n, 2) risks: under control, under treatment."""


class BuiltIn:
    """Marks a learner that sums through `total`, so that it can train on sharded rows."""

    _traceable = True


def is_traceable(learner: Learner) -> bool:
    return getattr(learner, "_traceable", True)


def is_shardable(learner: Learner) -> bool:
    members = getattr(learner, "learners", ())
    return isinstance(learner, BuiltIn) and is_traceable(learner) and all(map(is_shardable, members))


def fit_each(learner: Learner, key: Array, rows: Rows, weights: Array) -> Params:
    """One model for each row of `weights`. They share `v`, so their matmuls fuse into one."""
    if is_traceable(learner):
        return _fit_batch(learner, key, rows, weights)
    return [learner.fit(key, dataclasses.replace(rows, weight=weight)) for weight in weights]


def predict_each(learner: Learner, params: Params, v: Array) -> Array:
    """The (models, 2, n) risks of what `fit_each` returned."""
    if is_traceable(learner):
        return _predict_batch(learner, params, v)
    return jnp.stack([learner.predict(model, v).T for model in params])


@partial(jax.jit, static_argnums=0, inline=True)
def _fit_batch(learner: Learner, key: Array, rows: Rows, weights: Array) -> Params:
    rows = dataclasses.replace(rows, v=rows.v.astype(jnp.float32))
    with jax.default_matmul_precision("highest"):  # TF32 would leave Newton's method short of the optimum
        return jax.vmap(lambda weight: learner.fit(key, dataclasses.replace(rows, weight=weight)))(weights)


@partial(jax.jit, static_argnums=0, inline=True)
def _predict_batch(learner: Learner, params: Params, v: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(lambda model: learner.predict(model, v.astype(jnp.float32)).T)(params)


def shards(rows: Rows) -> int:
    """How many devices share the rows on this host."""
    return 1 if rows._axis is None else jax.lax.axis_size(rows._axis)


def length(rows: Rows) -> int:
    """The padded number of rows over all shards."""
    return len(rows.x) * shards(rows)


def total(rows: Rows, local: T) -> T:
    """Add a pytree of sums over devices and hosts. Nothing else crosses the network in a fit."""
    return local if rows._axis is None else jax.lax.psum(local, ("hosts", rows._axis))


def total_by_block(rows: Rows, sums: Callable[[Rows], T], width: int) -> T:
    """`total(sums(rows))` in blocks whose temporaries, `width` numbers a row, stay in cache."""
    n = len(rows.x)
    block = math.gcd(n, 1 << max(_BLOCK_CELLS // width, 256).bit_length() - 1)
    if n * width <= _BLOCK_CELLS or block < 256:
        return total(rows, sums(rows))

    def of_block(index: Array) -> T:
        return sums(jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, index * block, block), rows))

    parts = jax.lax.map(of_block, jnp.arange(n // block))
    return total(rows, jax.tree.map(lambda part: part.sum(0), parts))


def draw(rows: Rows, seed: Array, size: int) -> Rows:
    """One random row from each of `size` equal stretches: the same rows however they are sharded."""
    n, local = len(rows.x), max(size // shards(rows), 1)
    if local >= n:
        return rows
    stride = -(-n // local)
    stretch = jnp.arange(local, dtype=jnp.uint32)
    first = 0 if rows._axis is None else jax.lax.axis_index(rows._axis).astype(jnp.uint32) * local
    index = stretch * stride + mix(seed, first + stretch) % stride
    drawn = jax.tree.map(lambda a: jnp.take(a, index, axis=0, mode="clip"), rows)
    return dataclasses.replace(drawn, weight=jnp.where(index < n, drawn.weight, 0))


def thin(rows: Rows, seed: Array, most: int) -> Rows:
    """At most `most` rows: a random half, quarter, eighth and so on."""
    size = length(rows)
    while size > most:
        size //= 2
    return draw(rows, seed, size)


def arm_weights(rows: Rows) -> Array:
    """(2, n): each row's weight under its own arm, and zero under the other."""
    return jnp.stack([(1 - rows.x) * rows.weight, rows.x * rows.weight])


def arm_rates(rows: Rows, prior: float = 0.0) -> Array:
    """Each arm's event rate, with `prior` events and non-events added; one half for an empty arm."""
    weights = arm_weights(rows)
    events, size = total(rows, (weights @ rows.y, weights.sum(1)))
    return (events + prior + 1e-20) / (size + 2 * prior + 2e-20)


def check_setting(learner: object, name: str, least: float, *, whole: bool = False) -> None:
    value = getattr(learner, name)
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf):
        kind = "whole number" if whole else "finite number"
        raise InputError(f"{type(learner).__name__}({name}={value!r}): give a {kind} of at least {least}.")
