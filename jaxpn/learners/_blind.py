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
    """Return a learner whose fit cannot depend on the rows of weight zero, as an exact test requires.

    The built-in learners are known to ignore those rows, and so may share one copy of them.
    """
    return learner if is_shardable(learner) else _Blind(learner)


def gave_up(models: Params) -> bool:
    """Return whether even the last of these fits failed, and fell back on the arms' event rates."""
    return any(isinstance(leaf, _Rates) for leaf in jax.tree.leaves(models)[-1:])


@dataclasses.dataclass(frozen=True)
class _Blind:
    """A learner that is handed zeros in place of every row of weight zero."""

    learner: Learner

    @property
    def _traceable(self) -> bool:
        return is_traceable(self.learner)

    def fit(self, key: Array, rows: Rows) -> Params:
        def blank(values: Array) -> Array:
            return jnp.where((rows.weight > 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0)

        blanked = jax.tree.map(blank, rows)
        if self._traceable:
            return self.learner.fit(key, blanked)
        blanked = dataclasses.replace(blanked, v=padded_with_copies(self.learner, blanked.v, blanked.weight))
        try:
            params = self.learner.fit(key, blanked)
            self.learner.predict(params, blanked.v[:1])
        except InputError:  # a classifier that took every fold may need more rows than an early stage has
            return _Rates(Constant().fit(key, blanked))
        return params

    def predict(self, params: Params, v: Array) -> Array:
        if isinstance(params, _Rates):
            return Constant().predict(params.rates, v)
        return self.learner.predict(params, v)


@dataclasses.dataclass(frozen=True)
class _Rates:
    """Each arm's event rate, in place of a fit that failed."""

    rates: Any
