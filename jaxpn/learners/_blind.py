"""A learner that cannot look at the rows of weight zero, whether or not it would."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpn._errors import InputError
from jaxpn.learners._base import Learner, Params, Rows, is_shardable, is_traceable
from jaxpn.learners._linear import Constant
from jaxpn.learners._padding import padded_with_copies


def blinded(learner: Learner) -> Learner:
    """The built-in learners are known to ignore those rows, and so may share one copy of them."""
    return learner if is_shardable(learner) else _Blind(learner)


def gave_up(models: Params) -> bool:
    """Whether even the last of these fits failed."""
    return any(isinstance(own, _Rates) for own in jax.tree.leaves(models)[-1:])


@dataclasses.dataclass(frozen=True)
class _Blind:
    learner: Learner

    @property
    def _traceable(self) -> bool:
        return is_traceable(self.learner)

    def fit(self, key: Array, rows: Rows) -> Params:
        def blank(values: Array) -> Array:
            return jnp.where((rows.weight > 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0)

        seen = jax.tree.map(blank, rows)
        if self._traceable:
            return self.learner.fit(key, seen)
        seen = dataclasses.replace(seen, v=padded_with_copies(self.learner, seen.v, seen.weight))
        try:
            params = self.learner.fit(key, seen)
            self.learner.predict(params, seen.v[:1])
        except InputError:  # a classifier that took every fold may need more rows than an early stage has
            return _Rates(Constant().fit(key, seen))
        return params

    def predict(self, params: Params, v: Array) -> Array:
        if isinstance(params, _Rates):
            return Constant().predict(params.rates, v)
        return self.learner.predict(params, v)


@dataclasses.dataclass(frozen=True)
class _Rates:
    rates: Any
