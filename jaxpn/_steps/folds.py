"""Which fold a row falls into, under each of several splits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._runtime.hashing import mix, seed_of, shuffle
from jaxpn._runtime.settings import on_cpu
from jaxpn._steps.records import Block, Split
from jaxpn._steps.rounds import Deal

_BATCH_CELLS = 2**26  # rows x folds x width that one batch of repeats may hold
_ORDINARY_FOLDS = 20  # so many are always fitted at once
_SMALLEST_BATCH = 10  # of folds; they share each pass over the rows, so fewer would be slower
_CPU_FOLD_CELLS = 2**20  # rows x folds x width in one batch of folds: about 200 MB for the default learner


def split_seeds(split: Split | Deal, repeats: int) -> Array:
    return mix(seed_of(split.key), jnp.arange(repeats))


def assign(seed: Array, split: Split, unit: Array, label: Array, folds: int) -> tuple[Array, Array]:
    """Each row's fold, and its unit's shuffled rank within that fold. Strata are dealt out evenly."""
    position = shuffle(seed, unit, split.edges)
    count = position.dtype.type(
        folds
    )  # XLA stores a remainder, whereas it would repeat the shuffle in each user
    return jnp.where(split.given, label, jax.lax.rem(position, count)), jax.lax.div(position, count)


def arm_totals(split: Split, block: Block, *, folds: int, repeats: int, cells: Cells) -> Array:
    """The weight in each (repeat, fold, arm, cell)."""
    cell = cells.size * block.x.astype(jnp.int32) + block.y.astype(jnp.int32)

    def one_split(seed: Array) -> Array:
        place = 2 * cells.size * assign(seed, split, block.unit, block.label, folds)[0] + cell
        return jax.ops.segment_sum(block.mass.astype(float), place, 2 * cells.size * folds).reshape(
            folds, 2, -1
        )

    return jax.lax.map(one_split, split_seeds(split, repeats))


def over_folds(function: Callable[[Array], Any], folds: int, cells: int, is_traced: bool) -> Any:
    """Return `function(arange(folds))`, in batches small enough that memory does not grow with the folds.

    A fold takes so many `cells`. The function returns arrays with a leading axis of folds, or else a list.
    """
    most = max((_CPU_FOLD_CELLS if on_cpu() else _BATCH_CELLS) // cells, _SMALLEST_BATCH)
    numbers = jnp.arange(folds)
    if folds <= max(most, _ORDINARY_FOLDS):
        return function(numbers)
    batches = -(-folds // most)
    if not is_traced:
        return [result for batch in jnp.array_split(numbers, batches) for result in function(batch)]
    # The last batch is filled up with repeats, since a shorter one would be compiled on its own.
    padded = jnp.pad(numbers, (0, -folds % batches), mode="edge").reshape(batches, -1)
    results = jax.lax.map(function, padded)
    return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:folds], results)


def over_repeats(function: Callable[[Any], Any], inputs: Any, repeats: int, cells: int) -> Any:
    """vmap, in equal batches small enough that memory does not grow with the repeats.

    On a CPU they run in turn, which is no slower and traces much faster.
    """
    if repeats == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], inputs)))
    fitting = [size for size in range(2, repeats + 1) if repeats % size == 0 and size * cells <= _BATCH_CELLS]
    return jax.lax.map(function, inputs, batch_size=None if on_cpu() else max(fitting, default=None))
