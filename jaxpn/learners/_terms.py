"""Bends, steps and products of covariates, all in one form so that a choice of them is data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ONE, LINE, SIGN, SIZE = range(4)  # what a factor takes of its column: nothing, all, its sign or its size
WAVES = 4  # copies of the columns that follow them: the sine and cosine of 2v and 3v, for bends that turn
REACH = 4.0  # standard deviations; a term stays flat beyond, so that an outlier cannot steer it
COARSE_STEPS = np.linspace(-1.5, 1.5, 7, dtype=np.float32)  # thresholds for a first look
STEP = 1e-3  # a ramp so short is a step


def term_count(width: int) -> float:
    """About how many independent terms a search over so many columns tries."""
    return width * (width + 40) / 2


class Terms(NamedTuple):
    """Each term is the product of two factors, clipped to [low, high]. The fields have one shape."""

    first: Any  # columns
    second: Any
    first_kind: Any
    second_kind: Any
    first_cut: Any  # subtracted from the column first
    second_cut: Any
    low: Any
    high: Any

    @classmethod
    def of(
        cls,
        first: Any,
        second: Any,
        kinds: tuple[Any, Any] = (LINE, LINE),
        low: Any = -REACH,
        high: Any = REACH,
        cuts: tuple[Any, Any] = (0, 0),
    ) -> "Terms":
        """Every combination that the arguments broadcast to, flattened."""
        fields = jnp.broadcast_arrays(first, second, *kinds, *cuts, low, high)
        types = [np.int32] * 4 + [np.float32] * 4
        return cls(*(field.astype(kind).ravel() for field, kind in zip(fields, types, strict=True)))

    @staticmethod
    def join(parts: Sequence["Terms"]) -> "Terms":
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)

    def values(self, columns: Array, directions: Array | None = None) -> Array:
        """Return (terms, n) values from (d, n) columns. A step has height 1.

        A factor's number counts the columns, then their waves, then their sums along the (k, d) `directions`.
        """
        waves = (wave(frequency * columns) for frequency in (2, 3) for wave in (jnp.sin, jnp.cos))
        extended = jnp.concatenate([columns, *waves])
        if directions is not None:
            # The folds share the waves but not the sums. XLA would otherwise compute the waves for each fold.
            extended = jnp.concatenate([jax.lax.optimization_barrier(extended), directions @ columns])

        def factor(column: Array, kind: Array, cut: Array) -> Array:
            line, kind = extended.at[column].get(mode="promise_in_bounds") - cut[:, None], kind[:, None]
            odd = jnp.where(kind == LINE, line, jnp.sign(line))
            return jnp.where(kind == ONE, 1, jnp.where(kind == SIZE, jnp.abs(line), odd))

        low, high = self.low[:, None], self.high[:, None]
        product = factor(self.first, self.first_kind, self.first_cut)
        product *= factor(self.second, self.second_kind, self.second_cut)
        return (jnp.clip(product, low, high) - jnp.clip(0, low, high)) / jnp.clip(high - low, STEP, 1)
