"""The penalized log loss of a linear model for both arms: its derivatives, and the way to its minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import (
    Rows,
    arm_rates,
    batched_like,
    cached_blocks,
    comb,
    comb_count,
    in_float32,
    length,
    stretch,
    total,
    total_by_block,
    total_of_blocks,
)
from jaxpn.learners._newton import Fit, minimize
from jaxpn.learners._solve import identity

Derivatives = tuple[Array, Array, Array]  # the value, the gradient and the Hessian

_FEW_ROWS, _SAMPLED_ROWS = 2**13, 2**15
_GRADIENT_BLOCK_CELLS = 2**19
# Tolerances on the Newton decrement. Over the total curvature, it is the mean squared error of the log-odds.
_ROUGH = 0.02
_POLISHED = 1e-9
_EXACT = 1e-10
_NEGLIGIBLE = 0.1  # for each parameter, against the 1 of sampling error


class _Stage(NamedTuple):
    """How many blocks a step sums, and the three terms of the decrement at which the steps stop."""

    curved: int = 0  # blocks that give the loss and both derivatives
    plain: int = 0  # blocks that give the gradient alone
    in_loss: float = 1e-6
    per_row: float = 0.0
    per_curvature: float = 0.0


def log_odds(kernel: Array, features: Array) -> Array:
    from jaxpn.learners._modules import LogOdds

    return LogOdds().apply({"params": {"kernel": kernel}}, features)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class LogLoss:
    """Its parameters are the mean of the two arms' coefficients, then the differences that are free."""

    rows: Rows
    features: Callable[[Array], Array]
    ridge: Any  # a penalty for each parameter
    width: int  # the coefficients of one arm
    used: Any = None  # a mask, if some parameters are to stay at zero
    is_exact: bool = True  # otherwise a fit to many rows stops well within its sampling error

    @property
    def _slack(self) -> float:
        return 0 if self.is_exact or length(self.rows) <= _FEW_ROWS else _NEGLIGIBLE * len(self.ridge)

    def minimizer(self) -> Array:
        """The (2, width) means and differences."""
        size, free = total(self.rows, self.rows.weight.sum(dtype=np.float32)), len(self.ridge)
        start = Fit(jnp.zeros(free, np.float32), jnp.zeros((free, free), np.float32), jnp.zeros((), bool))
        solve = self._by_newton if length(self.rows) <= _SAMPLED_ROWS else self._in_stages
        return self._kernel(solve(batched_like(size, start), size).params)

    def _by_newton(self, start: Fit, size: Array) -> Fit:
        rows = in_float32(self.rows)
        rates = jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6)
        control, treated = jnp.log(rates / (1 - rates))
        position = np.arange(len(self.ridge))
        params = (position == 0) * (control + treated) / 2 + (position == self.width) * (treated - control)

        def derivatives(params: Array) -> Derivatives:
            sums = partial(self._curvature, self._kernel(params))
            return self._penalized(params, total_by_block(rows, sums, self._no_sums(params)))

        return minimize(
            derivatives, start._replace(params=params), lambda _: 1e-6 + _EXACT * size + self._slack
        )

    def _in_stages(self, start: Fit, size: Array) -> Fit:
        """Curvature from a sample and gradients from every row reach the optimum in a few passes.

        Where the sample misleads, later stages take a larger one, and at last every row. The stages differ
        only in how many blocks they sum, so they compile as one.
        """
        rows = self.rows
        combs = comb_count(rows)
        is_slope = np.arange(len(self.ridge)) % self.width > 0
        stretches = cached_blocks(
            rows, max(1 << (_GRADIENT_BLOCK_CELLS // self.width).bit_length() - 1, 2048)
        )

        def derivatives(curved: Array, plain: Array, params: Array) -> Derivatives:
            kernel = self._kernel(params)
            zeros = self._no_sums(params)
            sums = total_of_blocks(
                rows, lambda i: self._curvature(kernel, comb(rows, i, combs)), zeros, curved
            )
            loss, gradient, grams = (
                combs / jnp.maximum(curved, 1).astype(np.float32) * part for part in sums
            )
            gradient += total_of_blocks(
                rows, lambda i: self._gradient(kernel, stretch(rows, i, stretches)), zeros[1], plain
            )
            return self._penalized(params, (loss, gradient, grams))

        def run(before: Fit, stage: Any) -> tuple[Fit, None]:
            curved, plain = stage[:2].astype(np.int32)
            in_loss, per_row, per_curvature = stage[2:]

            def tolerance(hessian: Array) -> Array:
                # A small arm weighs little in the loss, yet must be as exact. A propensity has just one arm.
                share = 0.5 - jnp.abs(hessian[0, self.width]) / hessian[0, 0]
                balance = jnp.where(share > 0, jnp.minimum(4 * share, 1), 1)
                return in_loss + (per_row * size + self._slack) * balance + per_curvature * hessian[0, 0]

            fit = minimize(partial(derivatives, curved, plain), before, tolerance, plain > 0)
            finished = before.converged | (fit.converged & (plain > 0))  # no sample's optimum is final
            # A sample that misled may have separated a rare level, from where Newton's method crawls.
            misled = (plain > 0) & ~fit.converged & is_slope
            return Fit(jnp.where(misled, 0, fit.params), fit.hessian, finished), None

        def from_sample(blocks: int, tolerance: float) -> list[_Stage]:
            rough = _Stage(curved=blocks, in_loss=combs / blocks, per_curvature=_ROUGH)
            return [rough, _Stage(plain=stretches, per_row=tolerance)]

        least = -(-combs * (_SAMPLED_ROWS if self.is_exact else _SAMPLED_ROWS // 2) // length(rows))
        # For a rare outcome or level. Its few rows weigh little in the loss, so the tolerance is finer.
        larger = from_sample(combs // 4, _POLISHED / 1000) if combs >= 16 * least else []
        stages = [*from_sample(least, _POLISHED), *larger, _Stage(curved=combs, per_row=_EXACT)]
        return jax.lax.scan(run, start, np.array(stages, np.float32))[0]

    def _kernel(self, params: Array) -> Array:
        return jnp.pad(params, (0, 2 * self.width - len(params))).reshape(2, self.width)

    def _no_sums(self, params: Array) -> tuple[Array, ...]:
        shapes = (), (2, self.width), (2, self.width, self.width)
        return batched_like(params[0], tuple(jnp.zeros(shape, np.float32) for shape in shapes))

    def _penalized(self, params: Array, sums: tuple[Array, ...]) -> Derivatives:
        (loss, gradient, (both, between)), ridge, free = sums, self.ridge, len(self.ridge)
        hessian = jnp.block([[both, between], [between, both / 4]])[:free, :free]
        gradient = gradient.ravel()[:free]
        if self.used is not None:
            gradient, hessian = gradient * self.used, hessian * (self.used[:, None] * self.used[None])
        return loss + ridge @ params**2 / 2, gradient + ridge * params, hessian + identity(free) * ridge[None]

    def _logits(self, kernel: Array, block: Rows) -> tuple[Array, Array]:
        """The features, and each row's log-odds under its own arm."""
        features = self.features(block.v)
        mean, difference = log_odds(kernel, features)
        return features, mean + (block.x - 0.5) * difference

    def _gradient(self, kernel: Array, block: Rows) -> Array:
        features, logits = self._logits(kernel, block)
        residuals = _with_contrast(block.weight * (jax.nn.sigmoid(logits) - block.y), block)
        ones = np.ones((len(features), 1), np.float32)  # for a sum, XLA would compute the residuals twice
        return jnp.concatenate([residuals @ ones, residuals @ features], axis=1)

    def _curvature(self, kernel: Array, block: Rows) -> tuple[Array, ...]:
        """The loss, the gradient, and the two distinct blocks of the Hessian."""
        features, logits = self._logits(kernel, block)
        n, risks = len(features), jax.nn.sigmoid(logits)
        losses = jnp.maximum(logits, 0) - logits * block.y + jnp.log1p(jnp.exp(-jnp.abs(logits)))
        loss = block.weight @ losses
        residuals = _with_contrast(block.weight * (risks - block.y), block)
        weights = _with_contrast(block.weight * risks * (1 - risks), block)
        if n * self.width**2 <= 2**19:
            # The rows' outer products do not depend on the fold, so all models share one large matmul.
            design = jnp.pad(features, ((0, 0), (1, 0)), constant_values=1)
            grams = weights @ (design[:, :, None] * design[:, None]).reshape(n, -1)
            return loss, residuals @ design, grams.reshape(2, self.width, self.width)
        # A product transposes the features once, which XLA would otherwise do again for every model.
        unit = identity(self.width)
        design = unit[:, :1] + _inner(unit[:, 1:], features)
        return loss, _inner(residuals, design), _inner(weights[:, None] * design[None], design)


def _inner(left: Array, right: Array) -> Array:
    """`left @ right.T`."""
    return jax.lax.dot_general(left, right, (((left.ndim - 1,), (1,)), ((), ())))


def _with_contrast(values: Array, block: Rows) -> Array:
    """(2, n): the values as they bear on the mean coefficients, and on the differences."""
    offset, slope = np.array([[[1], [-0.5]], [[0], [1]]], np.float32)
    return values[None] * (offset + slope * block.x[None])
