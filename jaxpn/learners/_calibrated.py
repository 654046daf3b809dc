"""Platt's scaling of a learner whose held-out risks do not match what happened."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import BuiltIn, Learner, Params, Rows, fit_each, squared_weights, total
from jaxpn.learners._linear import Logistic
from jaxpn.learners._stack import cross_validate

_INNER_FOLDS = 3
_DEVIANCE = 12.0  # that scaling must save; chance does so about once in a hundred times
_UNCHANGED = np.array([[0, 1], [0, 1]], np.float32)


class CalibratedParams(NamedTuple):
    inner: Params
    scaling: Array  # each arm's intercept and slope on the learner's log-odds
    scaled: Array


@dataclasses.dataclass(frozen=True, repr=False)
class Calibrated(BuiltIn):
    """The scaling is fitted inside the training rows, so it too never sees the rows that it predicts."""

    learner: Learner

    def __repr__(self) -> str:
        return repr(self.learner)

    @property
    def learners(self) -> tuple[Learner]:
        return (self.learner,)

    def fit(self, key: Array, rows: Rows) -> CalibratedParams:
        (inner,), risks, judged = cross_validate(self.learners, key, rows, _INNER_FOLDS, lambda v: [v])
        judged = dataclasses.replace(judged, v=_log_odds(risks.T))
        scaling = fit_each(Logistic(0.01), key, judged, judged.weight[None])[0]
        return CalibratedParams(inner, scaling, _saves_enough(scaling, judged))

    def predict(self, params: CalibratedParams, v: Array) -> Array:
        return _scaled(self.learner.predict(params.inner, v), params.scaling, params.scaled)


def _log_odds(risks: Array) -> Array:
    return jax.scipy.special.logit(jnp.clip(risks, 1e-4, 1 - 1e-4))


@jax.jit
def _saves_enough(scaling: Array, rows: Rows) -> Array:
    def loss(scaling: Array) -> Array:
        intercept, slope = jnp.where(rows.x[None] > 0, scaling[1][:, None], scaling[0][:, None])
        logits = intercept + slope * rows.v[:, 0]
        return jax.nn.softplus(logits) - rows.y * logits

    sums = rows.weight @ (loss(jnp.asarray(_UNCHANGED)) - loss(scaling)), rows.weight.sum()
    saved, size, squares = total(rows, (*sums, squared_weights(rows).sum()))
    return 2 * saved * size > _DEVIANCE * squares


@jax.jit
def _scaled(risks: Array, scaling: Array, scaled: Array) -> Array:
    moved = jax.nn.sigmoid(scaling[None, :, 0] + scaling[None, :, 1] * _log_odds(risks))
    return jnp.where(scaled & (risks >= 0) & (risks <= 1), moved, risks)  # what is no risk is refused later
