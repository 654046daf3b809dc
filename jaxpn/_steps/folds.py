"""Assign rows to folds under each of several splits, and loop over the folds and splits in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, Shaped

from jaxpn._estimands.cells import Cells
from jaxpn._runtime.hashing import mix, seed_of, shuffle
from jaxpn._runtime.settings import on_cpu
from jaxpn._steps.records import Block, Split
from jaxpn._steps.rounds import Deal

_BATCH_CELLS = 2**26  # rows x folds x width that one batch of repeats may hold
_ORDINARY_FOLDS = 20  # so many are always fitted at once
_SMALLEST_BATCH = 10  # of folds; they share each pass over the rows, so fewer would be slower
_CPU_FOLD_CELLS = 2**20  # rows x folds x width in one batch of folds: about 200 MB for the default learner


def split_seeds(split: Split | Deal, repeats: int) -> Shaped[Array, " repeat"]:
    """Return a seed for each repeated split."""
    return mix(seed_of(split.key), jnp.arange(repeats))


def assign(
    seed: Array, split: Split, unit: Int[Array, " n"], label: Int[Array, " n"], folds: int
) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Return each row's fold, and its unit's shuffled rank within that fold.

    Units are shuffled within their strata and then dealt to the folds in rotation, so each stratum is spread
    evenly. If the split's folds are given, a row's fold is its `label` instead.
    """
    position = shuffle(seed, unit, split.edges)
    divisor = position.dtype.type(folds)
    # XLA stores a remainder, whereas it would repeat the shuffle in each computation that used the fold.
    fold = jnp.where(split.given, label, jax.lax.rem(position, divisor))
    return fold, jax.lax.div(position, divisor)


def arm_totals(
    split: Split, block: Block, *, folds: int, repeats: int, cells: Cells
) -> Float[Array, "repeat fold arm cell"]:
    """Return the block's total weight in each fold, arm and cell, under every split."""
    bins_per_fold = 2 * cells.size
    arm_and_cell = cells.size * block.x.astype(jnp.int32) + block.y.astype(jnp.int32)

    def of_split(seed: Array) -> Array:
        fold, _ = assign(seed, split, block.unit, block.label, folds)
        bins = bins_per_fold * fold + arm_and_cell
        totals = jax.ops.segment_sum(block.mass.astype(float), bins, bins_per_fold * folds)
        return totals.reshape(folds, 2, -1)

    return jax.lax.map(of_split, split_seeds(split, repeats))


def over_folds(function: Callable[[Array], Any], folds: int, cells: int, is_traced: bool) -> Any:
    """Return `function(arange(folds))`, in batches small enough that memory does not grow with the folds.

    A fold takes so many `cells` of memory. If `is_traced`, the function returns arrays with a leading axis of
    folds, and otherwise a list.
    """
    budget = _CPU_FOLD_CELLS if on_cpu() else _BATCH_CELLS
    batch_size = max(budget // cells, _SMALLEST_BATCH)
    numbers = jnp.arange(folds)
    if folds <= max(batch_size, _ORDINARY_FOLDS):
        return function(numbers)
    batches = -(-folds // batch_size)
    if not is_traced:
        return [result for batch in jnp.array_split(numbers, batches) for result in function(batch)]
    # The last batch is filled up with repeats, since a shorter one would be compiled on its own.
    padded = jnp.pad(numbers, (0, -folds % batches), mode="edge").reshape(batches, -1)
    results = jax.lax.map(function, padded)
    return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:folds], results)


def over_repeats(function: Callable[[Any], Any], inputs: Any, repeats: int, cells: int) -> Any:
    """Return `vmap(function)(inputs)`, in equal batches small enough that memory does not grow with repeats.

    A repeat takes so many `cells` of memory. On a CPU the repeats run in turn, which is no slower and traces
    much faster.
    """
    if repeats == 1:
        result = function(jax.tree.map(lambda leaf: leaf[0], inputs))
        return jax.tree.map(lambda leaf: leaf[None], result)
    if on_cpu():
        return jax.lax.map(function, inputs)
    divisors = [size for size in range(2, repeats + 1) if repeats % size == 0]
    batch_size = max((size for size in divisors if size * cells <= _BATCH_CELLS), default=None)
    return jax.lax.map(function, inputs, batch_size=batch_size)
