"""For many columns: find the few that deserve flexible models, and fit a line through all the rest."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import BuiltIn, Rows, arm_rates, arm_weights, batched_like, thin, total
from jaxpn.learners._log_loss import log_odds
from jaxpn.learners._terms import REACH

_STEPS = 24


class Kept(NamedTuple):
    columns: Array
    matters: Array  # a place that no column earned holds zeros
    luck: Array  # the squared error, in units of one row's, that they may seem to save by having been chosen

    def of(self, v: Array) -> Array:
        return v.at[:, self.columns].get(mode="promise_in_bounds") * self.matters[None]


def screen_columns(key: Array, rows: Rows, places: int) -> Kept:
    """The columns on which either arm's outcome depends beyond chance: by a line, a bend or a product."""
    rates, width = arm_rates(rows), rows.v.shape[1]

    def parts(most: int) -> tuple[Array, Array]:
        own = thin(rows, seed_of(key), max(most, 2**11))
        return jnp.clip(own.v, -REACH, REACH), arm_weights(own) * (own.y[None] - rates[:, None])

    def evidence(scores: Array, variances: Array) -> Array:
        """Chi-squared on two degrees, one for each arm."""
        return (scores**2 / (variances + 1e-3)).sum(0)

    v, residuals = parts(2**25 // width)
    shapes = v, jnp.abs(v) - 0.8  # about centred
    line, bend = (evidence(*total(rows, (residuals @ own, residuals**2 @ own**2))) for own in shapes)
    by_chance = 2 * math.log(2 * width)
    alone = jnp.maximum(line, bend) - by_chance

    v, residuals = parts(2**28 // width**2)
    scores = jnp.einsum("tna,nb->tab", residuals[:, :, None] * v[None], v)
    spreads, squares = residuals**2 @ v**2, (residuals**2).sum(1)
    scores, spreads, squares = total(rows, (scores, spreads, squares))
    variances = spreads[:, :, None] * spreads[:, None] / jnp.maximum(squares, 1e-6)[:, None, None]
    # Products have long tails, and a column's square is a bend.
    paired = jnp.where(jnp.eye(width, dtype=bool), 0, evidence(scores, variances)).max(1) / 1.5
    surplus, columns = jax.lax.top_k(jnp.maximum(alone, paired - 2 * math.log(width**2)), places)
    matters = (surplus > 0).astype(np.float32)
    return Kept(columns, matters, 2 * by_chance * matters @ jnp.exp(-jnp.abs(surplus) / by_chance))


@dataclass(frozen=True)
class Ridge(BuiltIn):
    """Logistic regression by conjugate gradients, which need no Hessian.

    The slopes that the arms share, and their differences, are each shrunk as far as the data suggest.
    """

    _thin = True

    def predict(self, params: Array, v: Array) -> Array:
        return jax.nn.sigmoid(log_odds(params, v)).T

    def fit(self, key: Array, rows: Rows) -> Array:
        width, weight = rows.v.shape[1], rows.weight
        share = jnp.clip(total(rows, weight @ rows.x) / total(rows, weight.sum()), 1e-6, 1 - 1e-6)
        # About the treated share, the two kinds of coefficient are uncorrelated and equally well known.
        contrast = (np.array([[0], [1]], np.float32) - share) / jnp.sqrt(share * (1 - share))
        roles = jnp.stack([jnp.ones_like(rows.x), jnp.where(rows.x > 0, contrast[1], contrast[0])])
        intercepts = jax.scipy.special.logit(jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6))
        is_slope = (np.arange(1 + width) > 0)[None]

        def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            params, logits, direction, before, ridge = carry
            risks = jax.nn.sigmoid(logits)
            residuals, curvature = roles * (weight * (risks - rows.y))[None], weight * risks * (1 - risks)
            sums = jnp.concatenate([residuals.sum(1, keepdims=True), residuals @ rows.v], 1)
            gradient, information = total(rows, (sums, curvature.sum()))
            # MacKay's rule: the slopes' spread, over the number of them that the data settle.
            spread = (params**2 * is_slope).sum(1, keepdims=True)
            settled = width * information / (information + ridge)
            ridge = jnp.where(spread > 0, jnp.clip(settled / spread, 1, 1e3 * information), information)
            scale = information + ridge * is_slope
            gradient = (gradient + ridge * is_slope * params) / scale
            turn = (scale * gradient * (gradient - before)).sum() / (scale * before**2).sum()
            direction = jnp.where(turn > 0, jnp.minimum(turn, 2), 0) * direction - gradient
            for_all, apart = log_odds(direction, rows.v)
            change = for_all + apart * roles[1]
            bend = total(rows, curvature @ change**2)
            size = -(scale * gradient * direction).sum() / (bend + (ridge * is_slope * direction**2).sum())
            # Newton's step along a line overshoots where the curvature grows, as with a rare outcome.
            reach = jnp.sqrt(information / bend)
            size = jnp.where(bend > 0, jnp.clip(size, -reach, reach), 0)
            return params + size * direction, logits + size * change, direction, gradient, ridge

        zeros = jnp.zeros((2, 1 + width), np.float32)
        start = zeros, jnp.where(rows.x > 0, intercepts[1], intercepts[0]), zeros, zeros, zeros[:, :1]
        shared, differences = jax.lax.fori_loop(0, _STEPS, step, batched_like(share, start))[0]
        return intercepts[:, None] * ~is_slope + shared[None] + contrast * differences[None]
