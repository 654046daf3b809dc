"""Counter-based random integers: a row's draw depends on its number alone, not on the chunk or shard."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Integer, UInt32

_ROUNDS = 16  # of the shuffle; a unit sits out every one with probability 2**-16
_FEW_STRATA = 3  # up to this many, a chain of comparisons finds a unit's stratum, in place of a search
_MIN_DRAWS_PER_ROUND = 8  # the counters set aside for a round, so that up to 7 strata share one layout
_UNROLL_ABOVE = 2**14  # units; for fewer, the loop is quick enough and has less to compile
_KEY_COUNTER = 2**20  # keeps a key's words apart from the draws at small counters
_GOLDEN_RATIO_STEP = np.uint32(0x9E3779B9)  # 2**32 / φ, which spreads consecutive counters evenly
_MURMUR_MULTIPLIERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)


def mix(seed: ArrayLike, counter: ArrayLike) -> UInt32[Array, "..."]:
    """Return a well-scrambled integer for each seed and counter, by MurmurHash3's 32-bit finalizer."""
    seed, counter = jnp.broadcast_arrays(jnp.uint32(seed), jnp.uint32(counter))
    bits = seed + (counter + 1) * _GOLDEN_RATIO_STEP
    bits = (bits ^ (bits >> 16)) * _MURMUR_MULTIPLIERS[0]
    bits = (bits ^ (bits >> 13)) * _MURMUR_MULTIPLIERS[1]
    return bits ^ (bits >> 16)


def seed_of(key: Array) -> UInt32[Array, ""]:
    """Return one integer from a JAX random key of any kind, or from its raw words."""
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return mix(mix(0, words[0]), words[-1])


def key_of(seed: UInt32[Array, ""]) -> Array:
    """Return a JAX random key from one integer."""
    return jax.random.wrap_key_data(mix(seed, jnp.arange(2) + _KEY_COUNTER), impl="threefry2x32")


def shuffle(seed: Array, unit: Integer[Array, " n"], edges: Integer[Array, " edge"]) -> Integer[Array, " n"]:
    """Return where each unit lands when every stratum `edges[s] <= unit < edges[s + 1]` is shuffled.

    The swap-or-not shuffle (Hoang, Morris and Rogaway 2012) permutes a range of any length one element at
    a time, without a sort. Each round draws a pivot, pairs every rank r in a stratum with
    (pivot - r) mod size, and lets one coin for the pair decide whether the two swap.
    """
    sizes = jnp.maximum(edges[1:] - edges[:-1], 1).astype(jnp.uint32)
    unit_stratum = jnp.searchsorted(edges[1:-1], unit, "right") if len(sizes) > _FEW_STRATA else None

    def of_stratum(values: Array) -> Array:
        """Return for each unit the value of its stratum."""
        if unit_stratum is not None:
            return values[unit_stratum].astype(unit.dtype)
        chosen = jnp.broadcast_to(values[0], unit.shape)
        for stratum in range(1, len(sizes)):
            chosen = jnp.where(unit >= edges[stratum], values[stratum], chosen)
        return chosen.astype(unit.dtype)

    start = of_stratum(edges)
    size = of_stratum(sizes)
    # Each round has a block of counters: one for each stratum's pivot, and the last to seed its coins.
    coin_counter = max(len(sizes), _MIN_DRAWS_PER_ROUND - 1)
    round_starts = jnp.arange(_ROUNDS)[:, None] * (coin_counter + 1)
    pivots = mix(seed, round_starts + jnp.arange(len(sizes))[None]) % sizes[None]
    coin_seeds = mix(seed, round_starts + coin_counter)

    def swap(rank: Array, draws: tuple[Array, Array]) -> tuple[Array, None]:
        pivot, coin_seed = draws
        partner = of_stratum(pivot) - rank
        partner = jnp.where(partner < 0, partner + size, partner)
        # Both of a pair hash its larger member, and so see the same top bit.
        is_swapped = mix(coin_seed[0], start + jnp.maximum(rank, partner)) >> 31 == 1
        return jnp.where(is_swapped, partner, rank), None

    # Unrolled, the rounds fuse into one vectorized pass.
    rank, _ = jax.lax.scan(swap, unit - start, (pivots, coin_seeds), unroll=unit.size > _UNROLL_ABOVE)
    return start + rank
