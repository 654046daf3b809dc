"""The interface between cross-fitting and a learner, and the sums and samples of rows that learners share.

The axis `n` runs over rows, `column` over encoded covariates, `arm` over control and treatment, and `model`
over fits that differ only in their rows' weights, such as those of the folds.
"""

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
from jaxtyping import Float, Int

from jaxpn._errors import InputError
from jaxpn._options import is_number, shown
from jaxpn._runtime.hashing import mix
from jaxpn._runtime.settings import on_cpu

Params = Any
T = TypeVar("T")

AXES = ("hosts", "rows")  # of the mesh that sharded rows lie on
_BLOCK_ROWS = 2048  # so many suit a CPU's cache
_ACCELERATOR_STRIDED_ROWS = 2**14
# The options of a gather whose indices need no check.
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

    v: Float[Array, "n column"]
    x: Float[Array, " n"]
    y: Float[Array, " n"]
    weight: Float[Array, " n"]
    unit: Int[Array, " n"]
    _frequency: Float[Array, " n"] | None = None  # the part of the weight that counts people
    # A shard holds a window on so many padded rows, from `_start` on. Others' rows in it have weight zero.
    _length: int | None = dataclasses.field(default=None, metadata={"static": True})
    _start: Array | None = None
    _exits: Array | None = None  # (n, 3) the last fields of `Follow`, for a chain of hazards
    _cluster: Int[Array, " n"] | None = None  # clusters in different folds can share a `unit`, but not this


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
    """Return whether JAX can trace the learner and all its members. Otherwise it runs on the host."""
    members = getattr(learner, "learners", ()) if isinstance(learner, BuiltIn) else ()
    return getattr(learner, "_traceable", True) and all(map(is_traceable, members))


def is_thin(learner: Learner) -> bool:
    """Return whether the learner does so little for each row that copies would cost as much.

    Such a learner predicts without blocks, and takes `x`, `y` and `weight` as bytes where they are.
    """
    return type(learner).__dict__.get("_thin", False)  # a subclass may do otherwise


def is_shardable(learner: Learner) -> bool:
    """Return whether the learner and all its members can train on rows that are spread over devices."""
    members = getattr(learner, "learners", ())
    return isinstance(learner, BuiltIn) and is_traceable(learner) and all(map(is_shardable, members))


def fit_each(learner: Learner, key: Array, rows: Rows, weights: Float[Array, "model n"]) -> Params:
    """Return one model for each row of `weights`. They share `v`, so their matmuls fuse into one."""
    if is_traceable(learner):
        return _fit_batch(learner, on_cpu(), key, rows, weights)
    return [learner.fit(key, dataclasses.replace(rows, weight=weight)) for weight in weights]


def predict_each(
    learner: Learner, params: Params, v: Float[Array, "n column"]
) -> Float[Array, "model arm n"]:
    """Return the risks from each of the models that `fit_each` gave."""
    if is_traceable(learner):
        return _predict_batch(learner, on_cpu(), params, v)
    return jnp.stack([learner.predict(model, v).T for model in params])


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _fit_batch(learner: Learner, _on_cpu: bool, key: Array, rows: Rows, weights: Array) -> Params:
    """Return the models, fitted under vmap. `_on_cpu` only keeps each kind of device's trace apart."""
    rows = dataclasses.replace(rows, v=rows.v.astype(jnp.float32))
    with jax.default_matmul_precision("highest"):  # TF32 would leave Newton's method short of the optimum
        return jax.vmap(lambda weight: learner.fit(key, dataclasses.replace(rows, weight=weight)))(weights)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _predict_batch(learner: Learner, is_cpu: bool, params: Params, v: Array) -> Array:
    """Return the models' risks. On a CPU, many rows go a block at a time, to stay in its cache."""

    def of_block(block: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jax.vmap(lambda model: learner.predict(model, block.astype(jnp.float32)).T)(params)

    if len(v) <= 4 * _BLOCK_ROWS or len(v) % _BLOCK_ROWS or is_thin(learner) or not is_cpu:
        return of_block(v)
    risks = jax.lax.map(of_block, v.reshape(-1, _BLOCK_ROWS, v.shape[1]))
    return jnp.moveaxis(risks, 0, 2).reshape(*risks.shape[1:3], len(v))


def length(rows: Rows) -> int:
    """Return the padded number of rows over all shards."""
    return rows._length or len(rows.x)


def total(rows: Rows, local: T) -> T:
    """Return a pytree of sums, added over devices and hosts. Nothing else crosses the network in a fit."""
    return local if rows._start is None else jax.lax.psum(local, AXES)


def batched_like(model: Array, tree: T) -> T:
    """Return the same values, but one for each model under vmap, as the scalar `model` is.

    A loop whose carry starts out shared by the models is traced again for each part that turns out not to be.
    The choice between two equal values prevents that, and XLA removes it.
    """
    either = model.astype(bool)
    return jax.tree.map(lambda values: jax.lax.select(either, values, values), tree)


def squared_weights(rows: Rows) -> Float[Array, " n"]:
    """Return each row's sum of its people's squared weights."""
    return rows.weight**2 if rows._frequency is None else rows.weight**2 / jnp.maximum(rows._frequency, 1)


def in_float32(rows: Rows) -> Rows:
    """Return the rows with their treatment, outcome and weight in float32, if those came as bytes."""
    x, y, weight = (values.astype(np.float32) for values in (rows.x, rows.y, rows.weight))
    return dataclasses.replace(rows, x=x, y=y, weight=weight)


def as_treatment(rows: Rows) -> Rows:
    """Return rows whose risk is the propensity: all are controls, and their outcome is being treated."""
    return dataclasses.replace(rows, x=jnp.zeros_like(rows.x), y=rows.x)


def strided_block_count(rows: Rows) -> int:
    """Return how many blocks `strided_block` makes of the rows of all shards.

    Even an accelerator takes several, because a Hessian's sums need memory for each column of each row.
    """
    return length(rows) // math.gcd(length(rows), _BLOCK_ROWS if on_cpu() else _ACCELERATOR_STRIDED_ROWS)


def cached_blocks(rows: Rows, size: int = _BLOCK_ROWS) -> int:
    """Return how many equal blocks of at most `size` rows suit a CPU's cache. An accelerator takes one."""
    return len(rows.x) // math.gcd(len(rows.x), size) if on_cpu() else 1


def total_by_block(rows: Rows, sums: Callable[[Rows], T], zeros: T) -> T:
    """Return `total(sums(rows))`, computed a block at a time."""
    count = cached_blocks(rows)
    if len(rows.x) <= 2 * _BLOCK_ROWS or count == 1:
        return total(rows, sums(rows))
    return total_of_blocks(rows, lambda index: sums(consecutive_block(rows, index, count)), zeros, count)


def total_of_blocks(rows: Rows, sums: Callable[[Array], T], zeros: T, blocks: Array | int) -> T:
    """Return the total of `sums(index)` over the first so many blocks of every shard."""

    def add(index: Array, so_far: T) -> T:
        return jax.tree.map(jnp.add, so_far, sums(index))

    return total(rows, jax.lax.fori_loop(0, blocks, add, zeros))


def _map_rows(rows: Rows, pick: Callable[[Array], Array]) -> Rows:
    """Return the rows with `pick` applied to every field that has a value for each row."""
    return jax.tree.map(lambda values: pick(values) if values.ndim else values, rows)


def consecutive_block(rows: Rows, index: Array, count: int) -> Rows:
    """Return one of `count` blocks of consecutive rows."""

    def pick(values: Array) -> Array:
        blocks = values.reshape(count, -1, *values.shape[1:])
        return jax.lax.dynamic_index_in_dim(blocks, index, keepdims=False, allow_negative_indices=False)

    return in_float32(_map_rows(rows, pick))


def strided_block(rows: Rows, index: Array, count: int) -> Rows:
    """Return one of `count` blocks of evenly spaced rows.

    This systematic sample is fair to a sorted file, and is the same however the rows are sharded.
    """
    n = len(rows.x)
    first = index if rows._start is None else (index - rows._start.astype(index.dtype)) % count
    chosen = first + count * jnp.arange(-(-n // count), dtype=index.dtype)
    # XLA would repeat a strided slice inside each of its users. It does a gather once.
    return in_float32(_gathered(rows, chosen, is_inside=n % count == 0))


def _gathered(rows: Rows, index: Array, is_inside: bool = False) -> Rows:
    """Return the rows at these positions. One beyond the end has weight zero; `is_inside` rules that out."""
    inside = index if is_inside else jnp.minimum(index, len(rows.x) - 1)
    gathered = _map_rows(rows, lambda values: values.at[inside].get(**IN_BOUNDS))
    if is_inside:
        return gathered
    return dataclasses.replace(gathered, weight=jnp.where(inside == index, gathered.weight, 0))


def draw(rows: Rows, seed: Array, size: int) -> Rows:
    """Return a stratified sample: one random row from each of `size` equal stretches of the rows.

    It holds the same rows however they are sharded.
    """
    n = len(rows.x)
    stride = -(-length(rows) // size)  # rounded up
    if size >= length(rows):
        return rows
    # This shard draws from `count` stretches, from number `first` on. Its rows begin at `start`.
    count = size
    first: Any = np.uint32(0)
    start: Any = np.uint32(0)
    if rows._start is not None:
        count = -(-n // stride)
        start = rows._start
        first = start // stride
        if n % stride or jax.lax.axis_size("hosts") > 1:  # the window may begin and end inside a stretch
            count += 1 if count < _BLOCK_ROWS else 256
    stretches = first + jnp.arange(count, dtype=np.uint32)
    index = stretches * stride + mix(seed, stretches) % stride - start  # before the window, it wraps around
    drawn = _gathered(rows, index)
    return drawn if rows._start is None else dataclasses.replace(drawn, _start=first, _length=size)


def thin(rows: Rows, seed: Array, most: int) -> Rows:
    """Return at most `most` rows: all of them, or a random half, quarter, eighth and so on."""
    size = length(rows)
    while size > most:
        size //= 2
    return draw(rows, seed, size)


def arm_weights(rows: Rows) -> Float[Array, "arm n"]:
    """Return each row's weight under its own arm, and zero under the other."""
    arm = np.array([[0], [1]], np.float32)
    return rows.weight[None] * (1 - arm + (2 * arm - 1) * rows.x[None])


def arm_rates(rows: Rows, prior: float = 0.0) -> Float[Array, " arm"]:
    """Return each arm's event rate, with `prior` events and non-events added. An empty arm has one half."""

    def sums(block: Rows) -> Array:
        return jnp.stack([block.y, jnp.ones_like(block.y)]) @ arm_weights(block).T

    events, size = total_by_block(rows, sums, jnp.zeros((2, 2), jnp.float32))
    return (events + prior + 1e-20) / (size + 2 * prior + 2e-20)


def arm_log_odds(rows: Rows) -> Float[Array, " arm"]:
    """Return each arm's empirical logit, which adds half an event and half a non-event to stay finite."""
    return jax.scipy.special.logit(jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6))


def check_setting(learner: object, name: str, least: float, *, whole: bool = False) -> None:
    """Raise an `InputError` unless the learner's setting is a finite or whole number of at least `least`."""
    value = getattr(learner, name)
    is_right_kind = is_number(value) and (isinstance(value, Integral) or not whole)
    if not (is_right_kind and least <= value < math.inf):
        kind = "whole number" if whole else "finite number"
        raise InputError(
            f"{type(learner).__name__}({name}={shown(value)}): give a {kind} of at least {least}."
        )
