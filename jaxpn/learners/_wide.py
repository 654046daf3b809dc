"""For many columns: find the few that deserve flexible models, and fit a line through all the rest."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import (
    BuiltIn,
    Rows,
    arm_log_odds,
    arm_rates,
    arm_weights,
    batched_like,
    thin,
    total,
)
from jaxpn.learners._log_loss import log_odds
from jaxpn.learners._terms import REACH

# Screening takes a sample whose rows times columns, or times pairs of columns, stay within these.
_SINGLE_CELLS, _PAIR_CELLS = 2**25, 2**28
_FEWEST_ROWS = 2**11
_MEAN_ABSOLUTE = 0.8  # of a standard normal variable
_PRODUCT_DEFLATION = 1.5  # products have long tails
_GRADIENT_STEPS = 24
_MOST_MOMENTUM = 2  # the penalties change between steps, so the earlier direction is trusted only so far
_MOST_PENALTY = 1e3  # times the information, where the slopes are as good as zero


class KeptColumns(NamedTuple):
    """The columns that screening kept, in a fixed number of places."""

    columns: Int[Array, " place"]
    matters: Float[Array, " place"]  # 1, or 0 for a place that no column earned
    optimism: Float[Array, ""]  # the squared error, in rows' worth, that they may seem to save by selection

    def of(self, v: Float[Array, "n column"]) -> Float[Array, "n place"]:
        """Return the kept columns, with zeros in the places that none earned."""
        return v.at[:, self.columns].get(mode="promise_in_bounds") * self.matters[None]


def screen_columns(key: Array, rows: Rows, places: int) -> KeptColumns:
    """Return the columns on which either arm's outcome depends: by a line, a bend or a product.

    This is marginal screening (Fan and Lv 2008) by score tests. A column is kept if its statistic exceeds
    2 log m, which is about the largest of m null statistics on two degrees of freedom.
    """
    rates = arm_rates(rows)
    width = rows.v.shape[1]

    def sample(most_rows: int) -> tuple[Float[Array, "n column"], Float[Array, "arm n"]]:
        """Return some rows' clipped covariates, and their weighted residuals from their arm's rate."""
        drawn = thin(rows, seed_of(key), max(most_rows, _FEWEST_ROWS))
        return jnp.clip(drawn.v, -REACH, REACH), arm_weights(drawn) * (drawn.y[None] - rates[:, None])

    v, residuals = sample(_SINGLE_CELLS // width)
    bends = jnp.abs(v) - _MEAN_ABSOLUTE
    by_line = _chi_squared(*total(rows, (residuals @ v, residuals**2 @ v**2)))
    by_bend = _chi_squared(*total(rows, (residuals @ bends, residuals**2 @ bends**2)))
    null_maximum = 2 * math.log(2 * width)
    excess_alone = jnp.maximum(by_line, by_bend) - null_maximum

    v, residuals = sample(_PAIR_CELLS // width**2)
    scores = jnp.einsum("tna,nb->tab", residuals[:, :, None] * v[None], v)
    scores, spreads, squares = total(rows, (scores, residuals**2 @ v**2, (residuals**2).sum(1)))
    # These are the products' variances if the two columns are independent.
    variances = spreads[:, :, None] * spreads[:, None] / jnp.maximum(squares, 1e-6)[:, None, None]
    is_square = jnp.eye(width, dtype=bool)  # which is a bend
    by_product = jnp.where(is_square, 0, _chi_squared(scores, variances)).max(1) / _PRODUCT_DEFLATION
    excess_in_pair = by_product - 2 * math.log(width**2)

    excess, columns = jax.lax.top_k(jnp.maximum(excess_alone, excess_in_pair), places)
    matters = (excess > 0).astype(np.float32)
    # A column that only just passed may owe all its evidence to selection, and one far beyond owes none.
    optimism = 2 * null_maximum * matters @ jnp.exp(-jnp.abs(excess) / null_maximum)
    return KeptColumns(columns, matters, optimism)


def _chi_squared(scores: Float[Array, "arm ..."], variances: Float[Array, "arm ..."]) -> Array:
    """Return score statistics on two degrees of freedom, one for each arm."""
    return (scores**2 / (variances + 1e-3)).sum(0)


class _Descent(NamedTuple):
    """The state of conjugate gradients. The axis `kind` is the shared coefficients, then the differences."""

    params: Float[Array, "kind coefficient"]
    logits: Float[Array, " n"]
    direction: Float[Array, "kind coefficient"]
    gradient: Float[Array, "kind coefficient"]  # preconditioned
    ridge: Float[Array, "kind 1"]


@dataclass(frozen=True)
class Ridge(BuiltIn):
    """Ridge logistic regression by nonlinear conjugate gradients, which need no Hessian.

    The directions are Polak and Ribière's (1969), with a diagonal preconditioner, and one Newton step along
    each sets its length. The slopes that the arms share, and their differences, each have a penalty that
    every step updates by empirical Bayes (MacKay 1992).
    """

    _thin = True

    def predict(self, params: Array, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return jax.nn.sigmoid(log_odds(params, v)).T

    def fit(self, key: Array, rows: Rows) -> Float[Array, "arm coefficient"]:
        width, weight = rows.v.shape[1], rows.weight
        treated_share = jnp.clip(total(rows, weight @ rows.x) / total(rows, weight.sum()), 1e-6, 1 - 1e-6)
        # About the treated share, the two kinds of coefficient are uncorrelated and equally well known.
        contrast = np.array([[0], [1]], np.float32) - treated_share
        contrast /= jnp.sqrt(treated_share * (1 - treated_share))
        multipliers = jnp.stack([jnp.ones_like(rows.x), jnp.where(rows.x > 0, contrast[1], contrast[0])])
        intercepts = arm_log_odds(rows)
        is_slope = (np.arange(1 + width) > 0)[None]

        def step(_: Array, state: _Descent) -> _Descent:
            params, logits, direction, last_gradient, ridge = state
            risks = jax.nn.sigmoid(logits)
            residuals = multipliers * (weight * (risks - rows.y))[None]
            curvature = weight * risks * (1 - risks)
            gradient = jnp.concatenate([residuals.sum(1, keepdims=True), residuals @ rows.v], 1)
            gradient, information = total(rows, (gradient, curvature.sum()))

            # MacKay's rule: the effective number of slopes, over their sum of squares.
            slope_squares = (params**2 * is_slope).sum(1, keepdims=True)
            effective_slopes = width * information / (information + ridge)
            ridge = jnp.where(
                slope_squares > 0,
                jnp.clip(effective_slopes / slope_squares, 1, _MOST_PENALTY * information),
                information,
            )

            diagonal = information + ridge * is_slope  # of the Hessian, roughly, for standardized columns
            gradient = (gradient + ridge * is_slope * params) / diagonal
            momentum = (diagonal * gradient * (gradient - last_gradient)).sum()
            momentum /= (diagonal * last_gradient**2).sum()
            momentum = jnp.where(momentum > 0, jnp.minimum(momentum, _MOST_MOMENTUM), 0)
            direction = momentum * direction - gradient

            shared_change, contrast_change = log_odds(direction, rows.v)
            change = shared_change + contrast_change * multipliers[1]
            line_curvature = total(rows, curvature @ change**2)
            descent = -(diagonal * gradient * direction).sum()
            size = descent / (line_curvature + (ridge * is_slope * direction**2).sum())
            # Newton's step along a line overshoots where the curvature grows, as with a rare outcome.
            # So the log-odds move by at most 1 in root mean square.
            longest = jnp.sqrt(information / line_curvature)
            size = jnp.where(line_curvature > 0, jnp.clip(size, -longest, longest), 0)
            return _Descent(params + size * direction, logits + size * change, direction, gradient, ridge)

        zeros = jnp.zeros((2, 1 + width), np.float32)
        logits = jnp.where(rows.x > 0, intercepts[1], intercepts[0])
        start = _Descent(params=zeros, logits=logits, direction=zeros, gradient=zeros, ridge=zeros[:, :1])
        end = jax.lax.fori_loop(0, _GRADIENT_STEPS, step, batched_like(treated_share, start))
        shared, differences = end.params
        return intercepts[:, None] * ~is_slope + shared[None] + contrast * differences[None]
