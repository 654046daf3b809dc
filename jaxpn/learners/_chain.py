"""The chances of K cells from K - 1 binary risks: of reaching each cell, having reached the one before."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import Learner, Params, Rows, is_traceable


def chained(learner: Any, cells: int) -> Learner:
    return learner if cells == 2 else _Chain(learner, cells)


@dataclasses.dataclass(frozen=True)
class _Chain:
    learner: Learner
    cells: int

    @property
    def _traceable(self) -> bool:
        return is_traceable(self.learner)

    def _each(self, function: Any, links: Any) -> Any:
        return jax.vmap(function)(links) if self._traceable else list(map(function, links))

    def fit(self, key: Array, rows: Rows) -> Params:
        def link(cell: Array) -> Params:
            y, weight = (rows.y >= cell).astype(np.float32), rows.weight * (rows.y >= cell - 1)
            return self.learner.fit(key, dataclasses.replace(rows, y=y, weight=weight))

        return self._each(link, np.arange(1, self.cells, dtype=np.float32))

    def predict(self, params: Params, v: Array) -> Array:
        reached = jnp.asarray(self._each(lambda link: self.learner.predict(link, v), params)).cumprod(0)
        return reached.at[:-1].add(-reached[1:]).transpose(1, 2, 0).reshape(len(v), -1)
