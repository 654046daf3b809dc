"""Logistic recalibration (Cox 1958; Platt 1999) of a learner whose held-out risks miss what happened."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpn.learners._base import BuiltIn, Learner, Params, Rows, fit_each, squared_weights, total
from jaxpn.learners._linear import Logistic
from jaxpn.learners._stack import cross_validate

_INNER_FOLDS = 3
_DEVIANCE = 12.0  # that scaling must save; a calibrated learner passes it about once in a hundred times
_PENALTY = 0.01  # slight, so that the fit is all but maximum likelihood
_LEAST_RISK = 1e-4  # keeps the log-odds of a risk of 0 or 1 finite
_UNCHANGED = np.array([[0, 1], [0, 1]], np.float32)

Scaling = Float[Array, "arm 2"]  # each arm's intercept and slope on the learner's log-odds


class CalibratedParams(NamedTuple):
    """The learner's own fit, its recalibration, and whether that is applied."""

    inner: Params
    scaling: Scaling
    scaled: Bool[Array, ""]


@dataclasses.dataclass(frozen=True, repr=False)
class Calibrated(BuiltIn):
    """A learner whose risks p become expit(a + b logit p), if a likelihood-ratio test rejects a = 0, b = 1.

    The scaling is fitted inside the training rows, so it too never sees the rows that it predicts.
    """

    learner: Learner

    def __repr__(self) -> str:
        return repr(self.learner)

    @property
    def learners(self) -> tuple[Learner]:
        return (self.learner,)

    def fit(self, key: Array, rows: Rows) -> CalibratedParams:
        validation = cross_validate(self.learners, key, rows, _INNER_FOLDS, lambda v: [v])
        held_out = dataclasses.replace(validation.rows, v=_log_odds(validation.risks.T))
        scaling = fit_each(Logistic(_PENALTY), key, held_out, held_out.weight[None])[0]
        return CalibratedParams(validation.fits[0], scaling, _saves_enough(scaling, held_out))

    def predict(self, params: CalibratedParams, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return _scaled(self.learner.predict(params.inner, v), params.scaling, params.scaled)


def _log_odds(risks: Array) -> Array:
    return jax.scipy.special.logit(jnp.clip(risks, _LEAST_RISK, 1 - _LEAST_RISK))


@jax.jit
def _saves_enough(scaling: Scaling, rows: Rows) -> Bool[Array, ""]:
    """Return whether the scaling lowers the deviance enough. The rows' one covariate is the log-odds.

    The deviance is divided by Σ w² / Σ w, by which unequal weights inflate it.
    """

    def losses(scaling: Scaling) -> Float[Array, " n"]:
        intercept, slope = jnp.where(rows.x[None] > 0, scaling[1][:, None], scaling[0][:, None])
        logits = intercept + slope * rows.v[:, 0]
        return jax.nn.softplus(logits) - rows.y * logits

    saved = rows.weight @ (losses(jnp.asarray(_UNCHANGED)) - losses(scaling))
    saved, size, weight_squares = total(rows, (saved, rows.weight.sum(), squared_weights(rows).sum()))
    return 2 * saved * size > _DEVIANCE * weight_squares


@jax.jit
def _scaled(risks: Float[Array, "n arm"], scaling: Scaling, scaled: Bool[Array, ""]) -> Float[Array, "n arm"]:
    """Return the risks, recalibrated if `scaled`. A value outside [0, 1] stays, to be refused later."""
    recalibrated = jax.nn.sigmoid(scaling[None, :, 0] + scaling[None, :, 1] * _log_odds(risks))
    return jnp.where(scaled & (risks >= 0) & (risks <= 1), recalibrated, risks)
