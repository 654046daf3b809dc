"""Bends, steps and products of covariates, all in one form so that a choice of them is data.

The axis `n` runs over rows, `column` over encoded covariates, and `index` over weighted sums of the columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

ONE, LINE, SIGN, SIZE = range(4)  # the kinds of factor that a variable u gives: 1, u, sign(u) and |u|
WAVES = 4  # copies of the columns that follow them: the sine and cosine of 2v and 3v, for bends that turn
REACH = 4.0  # standard deviations; a term stays flat beyond, so that an outlier cannot steer it
COARSE_STEPS = np.linspace(-1.5, 1.5, 7, dtype=np.float32)  # thresholds for a first look
STEP = 1e-3  # a ramp so short is a step

_SHAPES_PER_COLUMN = 20  # about how many independent bends and steps are tried in one column


def term_count(width: int) -> float:
    """Return about how many independent terms a search over `width` columns tries: pairs and shapes."""
    return width * (width + 2 * _SHAPES_PER_COLUMN) / 2


class CovariateTerms(NamedTuple):
    """Regression terms, each of the form clip(f(a - first_cut) g(b - second_cut), low, high).

    The variables a and b are numbered by `first` and `second`, which count the columns, then their waves,
    then the indices. The kinds choose f and g from `ONE`, `LINE`, `SIGN` and `SIZE`.
    """

    first: Int[Array, " term"]
    second: Int[Array, " term"]
    first_kind: Int[Array, " term"]
    second_kind: Int[Array, " term"]
    first_cut: Float[Array, " term"]
    second_cut: Float[Array, " term"]
    low: Float[Array, " term"]
    high: Float[Array, " term"]

    @classmethod
    def of(
        cls,
        first: ArrayLike,
        second: ArrayLike,
        kinds: tuple[ArrayLike, ArrayLike] = (LINE, LINE),
        low: ArrayLike = -REACH,
        high: ArrayLike = REACH,
        cuts: tuple[ArrayLike, ArrayLike] = (0, 0),
    ) -> "CovariateTerms":
        """Return a term for every combination that the arguments broadcast to."""
        fields = jnp.broadcast_arrays(first, second, *kinds, *cuts, low, high)
        dtypes = [np.int32] * 4 + [np.float32] * 4
        return cls(*(field.astype(dtype).ravel() for field, dtype in zip(fields, dtypes, strict=True)))

    @staticmethod
    def join(parts: Sequence["CovariateTerms"]) -> "CovariateTerms":
        """Return the terms of all the parts, in order."""
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)

    def values(
        self, columns: Float[Array, "column n"], directions: Float[Array, "index column"] | None = None
    ) -> Float[Array, "term n"]:
        """Return each term's value in each row, scaled so that a step has height 1."""
        waves = (wave(frequency * columns) for frequency in (2, 3) for wave in (jnp.sin, jnp.cos))
        variables = jnp.concatenate([columns, *waves])
        if directions is not None:
            # The folds share the waves but not the sums. XLA would otherwise compute the waves for each fold.
            variables = jnp.concatenate([jax.lax.optimization_barrier(variables), directions @ columns])

        def factor(variable: Array, kind: Array, cut: Array) -> Array:
            line = variables.at[variable].get(mode="promise_in_bounds") - cut[:, None]
            kind = kind[:, None]
            line_or_sign = jnp.where(kind == LINE, line, jnp.sign(line))
            return jnp.where(kind == ONE, 1, jnp.where(kind == SIZE, jnp.abs(line), line_or_sign))

        low, high = self.low[:, None], self.high[:, None]
        product = factor(self.first, self.first_kind, self.first_cut)
        product *= factor(self.second, self.second_kind, self.second_cut)
        return (jnp.clip(product, low, high) - jnp.clip(0, low, high)) / jnp.clip(high - low, STEP, 1)
