"""The seam between cross-fitting and a learner."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._errors import InputError
from jaxpn._options import is_number, shown
from jaxpn._runtime.hashing import mix
from jaxpn._runtime.settings import on_cpu

Params = Any
T = TypeVar("T")

AXES = ("hosts", "rows")  # of the mesh that sharded rows lie on
_BLOCK_ROWS = 2048
_ACCELERATOR_COMB_ROWS = 2**14
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """Training rows. A learner must ignore those of weight zero: held-out rows and padding.

    Attributes:
        v: (n, d) centred and scaled covariates.
        x, y: (n,) treatment and outcome, 0.0 or 1.0.
        weight: (n,) sampling weights, 1 on average over the rows in use, times the people that
            a row stands for.
        unit: (n,) shuffled numbers, equal within a cluster; `unit % k` makes inner folds.
    """

    v: Array
    x: Array
    y: Array
    weight: Array
    unit: Array
    _frequency: Array | None = None  # the part of the weight that counts people
    # A shard holds a window on so many padded rows, from `_start` on. Others' rows in it have weight zero.
    _length: int | None = dataclasses.field(default=None, metadata={"static": True})
    _start: Array | None = None
    _exits: Array | None = None  # (n, 3) the last fields of `Follow`, for a chain of hazards
    _cluster: Array | None = None  # (n,) each row's cluster; those in different folds can share a `unit`


@runtime_checkable
class Learner(Protocol):
    """A hashable object with two pure JAX functions. jaxpn vmaps them over folds and repeats."""

    def fit(self, key: Array, rows: Rows) -> Params:
        """Return a pytree of parameters for the risks of both arms."""

    def predict(self, params: Params, v: Array) -> Array:
        """Return (n, 2) risks: under control, under treatment."""


class BuiltIn:
    """Marks a learner that sums through `total`, so that it can train on sharded rows."""


def is_traceable(learner: Learner | None) -> bool:
    members = getattr(learner, "learners", ()) if isinstance(learner, BuiltIn) else ()
    return getattr(learner, "_traceable", True) and all(map(is_traceable, members))


def is_thin(learner: Learner) -> bool:
    """Whether it does so little for each row that copies would cost as much.

    Such a learner predicts without blocks, and takes `x`, `y` and `weight` as bytes where they are.
    """
    return type(learner).__dict__.get("_thin", False)  # a subclass may do otherwise


def is_shardable(learner: Learner) -> bool:
    members = getattr(learner, "learners", ())
    return isinstance(learner, BuiltIn) and is_traceable(learner) and all(map(is_shardable, members))


def fit_each(learner: Learner, key: Array, rows: Rows, weights: Array) -> Params:
    """One model for each row of `weights`. They share `v`, so their matmuls fuse into one."""
    if is_traceable(learner):
        return _fit_batch(learner, on_cpu(), key, rows, weights)
    return [learner.fit(key, dataclasses.replace(rows, weight=weight)) for weight in weights]


def predict_each(learner: Learner, params: Params, v: Array) -> Array:
    """The (models, 2, n) risks of what `fit_each` returned."""
    if is_traceable(learner):
        return _predict_batch(learner, on_cpu(), params, v)
    return jnp.stack([learner.predict(model, v).T for model in params])


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _fit_batch(learner: Learner, _on_cpu: bool, key: Array, rows: Rows, weights: Array) -> Params:
    rows = dataclasses.replace(rows, v=rows.v.astype(jnp.float32))
    with jax.default_matmul_precision("highest"):  # TF32 would leave Newton's method short of the optimum
        return jax.vmap(lambda weight: learner.fit(key, dataclasses.replace(rows, weight=weight)))(weights)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _predict_batch(learner: Learner, is_cpu: bool, params: Params, v: Array) -> Array:
    def of_block(block: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jax.vmap(lambda model: learner.predict(model, block.astype(jnp.float32)).T)(params)

    if len(v) <= 4 * _BLOCK_ROWS or len(v) % _BLOCK_ROWS or is_thin(learner) or not is_cpu:
        return of_block(v)
    risks = jax.lax.map(of_block, v.reshape(-1, _BLOCK_ROWS, v.shape[1]))
    return jnp.moveaxis(risks, 0, 2).reshape(*risks.shape[1:3], len(v))


def length(rows: Rows) -> int:
    """The padded number of rows over all shards."""
    return rows._length or len(rows.x)


def total(rows: Rows, local: T) -> T:
    """Add a pytree of sums over devices and hosts. Nothing else crosses the network in a fit."""
    return local if rows._start is None else jax.lax.psum(local, AXES)


def batched_like(model: Array, tree: T) -> T:
    """The same values, but one for each model under vmap, as the scalar `model` is. XLA removes the choice.

    A loop whose carry starts out shared by the models is traced again for each part that turns out not to be.
    """
    either = model.astype(bool)
    return jax.tree.map(lambda values: jax.lax.select(either, values, values), tree)


def squared_weights(rows: Rows) -> Array:
    """Each row's sum of its people's squared weights."""
    return rows.weight**2 if rows._frequency is None else rows.weight**2 / jnp.maximum(rows._frequency, 1)


def in_float32(rows: Rows) -> Rows:
    x, y, weight = (values.astype(np.float32) for values in (rows.x, rows.y, rows.weight))
    return dataclasses.replace(rows, x=x, y=y, weight=weight)


def as_treatment(rows: Rows) -> Rows:
    """The propensity is the risk of "being treated" in a trial that has only a control arm."""
    return dataclasses.replace(rows, x=jnp.zeros_like(rows.x), y=rows.x)


def comb_count(rows: Rows) -> int:
    """How many blocks `comb` makes of the rows of all shards. Curvature takes memory by the column."""
    return length(rows) // math.gcd(length(rows), _BLOCK_ROWS if on_cpu() else _ACCELERATOR_COMB_ROWS)


def cached_blocks(rows: Rows, size: int = _BLOCK_ROWS) -> int:
    """How many equal blocks of at most `size` rows suit a CPU's cache. An accelerator takes one."""
    return len(rows.x) // math.gcd(len(rows.x), size) if on_cpu() else 1


def total_by_block(rows: Rows, sums: Callable[[Rows], T], zeros: T) -> T:
    """`total(sums(rows))`, a block at a time."""
    count = cached_blocks(rows)
    if len(rows.x) <= 2 * _BLOCK_ROWS or count == 1:
        return total(rows, sums(rows))
    return total_of_blocks(rows, lambda index: sums(stretch(rows, index, count)), zeros, count)


def total_of_blocks(rows: Rows, sums: Callable[[Array], T], zeros: T, blocks: Array | int) -> T:
    """The total of `sums(index)` over the first so many blocks of every shard."""

    def add(index: Array, so_far: T) -> T:
        return jax.tree.map(jnp.add, so_far, sums(index))

    return total(rows, jax.lax.fori_loop(0, blocks, add, zeros))


def _pick(rows: Rows, pick: Callable[[Array], Array]) -> Rows:
    return jax.tree.map(lambda values: pick(values) if values.ndim else values, rows)


def stretch(rows: Rows, index: Array, count: int) -> Rows:
    """One of `count` blocks of consecutive rows."""

    def pick(values: Array) -> Array:
        blocks = values.reshape(count, -1, *values.shape[1:])
        return jax.lax.dynamic_index_in_dim(blocks, index, keepdims=False, allow_negative_indices=False)

    return in_float32(_pick(rows, pick))


def comb(rows: Rows, index: Array, count: int) -> Rows:
    """One of `count` blocks of evenly spaced rows: a fair sample of a sorted file, however it is sharded."""
    n, first = (
        len(rows.x),
        index if rows._start is None else (index - rows._start.astype(index.dtype)) % count,
    )
    chosen = first + count * jnp.arange(-(-n // count), dtype=index.dtype)
    # XLA would repeat a strided slice inside each of its users. It does a gather once.
    return in_float32(_gathered(rows, chosen, n % count == 0))


def _gathered(rows: Rows, index: Array, is_inside: bool = False) -> Rows:
    """An index beyond the rows gives one of weight zero."""
    inside = index if is_inside else jnp.minimum(index, len(rows.x) - 1)
    own = _pick(rows, lambda values: values.at[inside].get(**IN_BOUNDS))
    return own if is_inside else dataclasses.replace(own, weight=jnp.where(inside == index, own.weight, 0))


def draw(rows: Rows, seed: Array, size: int) -> Rows:
    """One random row from each of `size` equal stretches: the same rows however they are sharded."""
    n, stride = len(rows.x), -(-length(rows) // size)
    if size >= length(rows):
        return rows
    count, first, start = size, np.uint32(0), np.uint32(0)
    if rows._start is not None:
        count, first, start = -(-n // stride), rows._start // stride, rows._start  # type: ignore[assignment]
        if n % stride or jax.lax.axis_size("hosts") > 1:  # the window may begin and end inside a stretch
            count += 1 if count < _BLOCK_ROWS else 256
    stretches = first + jnp.arange(count, dtype=np.uint32)
    index = stretches * stride + mix(seed, stretches) % stride - start  # before the window, it wraps around
    drawn = _gathered(rows, index)
    return drawn if rows._start is None else dataclasses.replace(drawn, _start=first, _length=size)  # type: ignore[arg-type]


def thin(rows: Rows, seed: Array, most: int) -> Rows:
    """At most `most` rows: a random half, quarter, eighth and so on."""
    size = length(rows)
    while size > most:
        size //= 2
    return draw(rows, seed, size)


def arm_weights(rows: Rows) -> Array:
    """(2, n): each row's weight under its own arm, and zero under the other."""
    arm = np.array([[0], [1]], np.float32)
    return rows.weight[None] * (1 - arm + (2 * arm - 1) * rows.x[None])


def arm_rates(rows: Rows, prior: float = 0.0) -> Array:
    """Each arm's event rate, with `prior` events and non-events added; one half for an empty arm."""

    def sums(block: Rows) -> Array:
        return jnp.stack([block.y, jnp.ones_like(block.y)]) @ arm_weights(block).T

    events, size = total_by_block(rows, sums, jnp.zeros((2, 2), jnp.float32))
    return (events + prior + 1e-20) / (size + 2 * prior + 2e-20)


def check_setting(learner: object, name: str, least: float, *, whole: bool = False) -> None:
    value = getattr(learner, name)
    is_right_kind = is_number(value) and (isinstance(value, Integral) or not whole)
    if not (is_right_kind and least <= value < math.inf):
        kind = "whole number" if whole else "finite number"
        raise InputError(
            f"{type(learner).__name__}({name}={shown(value)}): give a {kind} of at least {least}."
        )
