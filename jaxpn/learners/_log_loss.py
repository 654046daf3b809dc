"""The ridge-penalized log loss of a logistic model for both arms: its derivatives, and its minimization.

With features f that begin with a constant, a row's log-odds is η = f · mean + (x - ½) f · difference. The
loss is Σ w (log(1 + exp η) - y η) + ½ Σ ridge × θ². The parameters θ are the mean of the two arms'
coefficients, then those differences that are free. A `kernel` holds them as (2, coefficient), zero-padded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn.learners._base import (
    Rows,
    arm_rates,
    batched_like,
    cached_blocks,
    consecutive_block,
    in_float32,
    length,
    strided_block,
    strided_block_count,
    total,
    total_by_block,
    total_of_blocks,
)
from jaxpn.learners._newton import Derivatives, NewtonFit, minimize
from jaxpn.learners._solve import identity

Kernel = Float[Array, "2 coefficient"]

_FEW_ROWS = 2**13  # up to so many, every fit is exact
_SAMPLED_ROWS = 2**15  # beyond so many, the Hessian comes from a sample of about this size
_GRADIENT_BLOCK_CELLS, _FEWEST_GRADIENT_BLOCK_ROWS = 2**19, 2048  # of a block that a CPU's cache holds
_OUTER_PRODUCT_CELLS = 2**19  # the most that the outer products of a block's rows may take
# Tolerances on the Newton decrement. Over the total curvature, it is the mean squared error of the log-odds.
_ABSOLUTE = 1e-6
_ROUGH = 0.02
_POLISHED = 1e-9
_EXACT = 1e-10
_NEGLIGIBLE = 0.1  # for each parameter, against the 1 of sampling error


class _Stage(NamedTuple):
    """How many blocks a step sums, and the three terms of the decrement at which the steps stop."""

    hessian_blocks: int = 0  # strided blocks, which give the loss and both derivatives
    gradient_blocks: int = 0  # consecutive blocks, which give the gradient alone
    in_loss: float = _ABSOLUTE
    per_row: float = 0.0
    per_curvature: float = 0.0


class _Sums(NamedTuple):
    """The unpenalized loss of some rows, with its derivatives."""

    loss: Float[Array, ""]
    gradient: Kernel
    grams: Float[Array, "2 coefficient coefficient"]  # Σ w p (1 - p) f fᵀ, and the same times x - ½


def log_odds(kernel: Kernel, features: Float[Array, "n feature"]) -> Float[Array, "2 n"]:
    """Return the linear predictor of each row of the kernel, which is an intercept and then slopes."""
    from jaxpn.learners._modules import LogOdds

    return LogOdds().apply({"params": {"kernel": kernel}}, features)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class LogLoss:
    """The loss of one model on these rows."""

    rows: Rows
    features: Callable[[Array], Array]  # from (n, column) covariates to (n, width - 1) features
    ridge: Float[Array | np.ndarray, " parameter"]
    width: int  # the coefficients of one arm
    used: Float[Array, " parameter"] | None = None  # a mask, if some parameters are to stay at zero
    is_exact: bool = True  # otherwise a fit to many rows stops well within its sampling error

    @property
    def _slack(self) -> float:
        """Return the decrement that an inexact fit may leave."""
        if self.is_exact or length(self.rows) <= _FEW_ROWS:
            return 0
        return _NEGLIGIBLE * len(self.ridge)

    def minimizer(self) -> Kernel:
        """Return the means and the differences of the arms' coefficients that minimize the loss."""
        size = total(self.rows, self.rows.weight.sum(dtype=np.float32))
        count = len(self.ridge)
        start = NewtonFit(
            params=jnp.zeros(count, np.float32),
            hessian=jnp.zeros((count, count), np.float32),
            converged=jnp.zeros((), bool),
        )
        solve = self._by_newton if length(self.rows) <= _SAMPLED_ROWS else self._in_stages
        return self._kernel(solve(batched_like(size, start), size).params)

    def _by_newton(self, start: NewtonFit, size: Array) -> NewtonFit:
        """Return the fit by Newton's method on every row, starting from the intercept-only model."""
        rows = in_float32(self.rows)
        rates = jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6)
        control, treated = jnp.log(rates / (1 - rates))
        position = np.arange(len(self.ridge))
        params = (position == 0) * (control + treated) / 2 + (position == self.width) * (treated - control)

        def derivatives(params: Array) -> Derivatives:
            sums_of_block = partial(self._sums, self._kernel(params))
            return self._penalized(params, total_by_block(rows, sums_of_block, self._zero_sums(params)))

        def tolerance(_: Array) -> Array:
            return _ABSOLUTE + _EXACT * size + self._slack

        return minimize(derivatives, start._replace(params=params), tolerance)

    def _in_stages(self, start: NewtonFit, size: Array) -> NewtonFit:
        """Return the fit by subsampled Newton steps, which reach the optimum in a few passes over the rows.

        A rough fit to a sample gives a Hessian, and steps with the gradient of every row then polish it.
        Where the sample misleads, later stages take a larger one, and at last every row. The stages differ
        only in how many blocks they sum, so they compile as one.
        """
        rows = self.rows
        strided_count = strided_block_count(rows)
        block_rows = 1 << ((_GRADIENT_BLOCK_CELLS // self.width).bit_length() - 1)  # down to a power of 2
        consecutive_count = cached_blocks(rows, max(block_rows, _FEWEST_GRADIENT_BLOCK_ROWS))
        is_slope = np.arange(len(self.ridge)) % self.width > 0

        def derivatives(hessian_blocks: Array, gradient_blocks: Array, params: Array) -> Derivatives:
            kernel = self._kernel(params)
            zeros = self._zero_sums(params)

            def sums_of_block(index: Array) -> _Sums:
                return self._sums(kernel, strided_block(rows, index, strided_count))

            def gradient_of_block(index: Array) -> Array:
                return self._gradient(kernel, consecutive_block(rows, index, consecutive_count))

            def scaled_to_all_rows(part: Array) -> Array:
                return strided_count / jnp.maximum(hessian_blocks, 1).astype(np.float32) * part

            # A stage has blocks of only one kind, so one of the two totals is zero.
            sampled = total_of_blocks(rows, sums_of_block, zeros, hessian_blocks)
            loss, gradient, grams = map(scaled_to_all_rows, sampled)
            gradient += total_of_blocks(rows, gradient_of_block, zeros.gradient, gradient_blocks)
            return self._penalized(params, _Sums(loss, gradient, grams))

        def run_stage(before: NewtonFit, stage: Array) -> tuple[NewtonFit, None]:
            hessian_blocks, gradient_blocks = stage[:2].astype(np.int32)
            in_loss, per_row, per_curvature = stage[2:]

            def tolerance(hessian: Array) -> Array:
                # A small arm weighs little in the loss, yet must be as exact. A propensity has just one arm.
                smaller_share = 0.5 - jnp.abs(hessian[0, self.width]) / hessian[0, 0]
                balance = jnp.where(smaller_share > 0, jnp.minimum(4 * smaller_share, 1), 1)
                return in_loss + (per_row * size + self._slack) * balance + per_curvature * hessian[0, 0]

            of_stage = partial(derivatives, hessian_blocks, gradient_blocks)
            fit = minimize(of_stage, before, tolerance, polishing=gradient_blocks > 0)
            # No sample's optimum is final.
            finished = before.converged | (fit.converged & (gradient_blocks > 0))
            # A sample that misled may have separated a rare level, from where Newton's method crawls.
            is_reset = (gradient_blocks > 0) & ~fit.converged & is_slope
            return NewtonFit(jnp.where(is_reset, 0, fit.params), fit.hessian, finished), None

        stages = np.array(self._stages(strided_count, consecutive_count), np.float32)
        return jax.lax.scan(run_stage, start, stages)[0]  # type: ignore[arg-type]

    def _stages(self, strided_count: int, consecutive_count: int) -> list[_Stage]:
        """Return the stages, given how many blocks of each kind the rows make."""

        def rough_then_polished(blocks: int, tolerance: float) -> list[_Stage]:
            rough = _Stage(hessian_blocks=blocks, in_loss=strided_count / blocks, per_curvature=_ROUGH)
            return [rough, _Stage(gradient_blocks=consecutive_count, per_row=tolerance)]

        sampled_rows = _SAMPLED_ROWS if self.is_exact else _SAMPLED_ROWS // 2
        sampled_blocks = -(-strided_count * sampled_rows // length(self.rows))  # rounded up
        stages = rough_then_polished(sampled_blocks, _POLISHED)
        if strided_count >= 16 * sampled_blocks:
            # For a rare outcome or level. Its few rows weigh little in the loss, so the tolerance is finer.
            stages += rough_then_polished(strided_count // 4, _POLISHED / 1000)
        return [*stages, _Stage(hessian_blocks=strided_count, per_row=_EXACT)]

    def _kernel(self, params: Float[Array, " parameter"]) -> Kernel:
        return jnp.pad(params, (0, 2 * self.width - len(params))).reshape(2, self.width)

    def _zero_sums(self, params: Float[Array, " parameter"]) -> _Sums:
        shapes = (), (2, self.width), (2, self.width, self.width)
        return batched_like(params[0], _Sums._make(jnp.zeros(shape, np.float32) for shape in shapes))

    def _penalized(self, params: Float[Array, " parameter"], sums: _Sums) -> Derivatives:
        """Return the loss and its derivatives in the free parameters, with the ridge penalty added."""
        ridge = self.ridge
        count = len(ridge)
        of_means, cross = sums.grams
        hessian = jnp.block([[of_means, cross], [cross, of_means / 4]])[:count, :count]  # (x - ½)² is ¼
        gradient = sums.gradient.ravel()[:count]
        if self.used is not None:
            gradient = gradient * self.used
            hessian = hessian * (self.used[:, None] * self.used[None])
        loss = sums.loss + ridge @ params**2 / 2
        return loss, gradient + ridge * params, hessian + identity(count) * ridge[None]

    def _logits(self, kernel: Kernel, block: Rows) -> tuple[Float[Array, "n feature"], Float[Array, " n"]]:
        """Return the features, and each row's log-odds under its own arm."""
        features = self.features(block.v)
        mean, difference = log_odds(kernel, features)
        return features, mean + (block.x - 0.5) * difference

    def _gradient(self, kernel: Kernel, block: Rows) -> Kernel:
        """Return the gradient of a block's unpenalized loss: Σ w (p - y) f, and the same times x - ½."""
        features, logits = self._logits(kernel, block)
        residuals = _with_contrast(block.weight * (jax.nn.sigmoid(logits) - block.y), block)
        ones = np.ones((len(features), 1), np.float32)  # for a sum, XLA would compute the residuals twice
        return jnp.concatenate([residuals @ ones, residuals @ features], axis=1)

    def _sums(self, kernel: Kernel, block: Rows) -> _Sums:
        """Return a block's unpenalized loss, its gradient, and the two distinct parts of its Hessian."""
        features, logits = self._logits(kernel, block)
        n = len(features)
        risks = jax.nn.sigmoid(logits)
        losses = jnp.maximum(logits, 0) - logits * block.y + jnp.log1p(jnp.exp(-jnp.abs(logits)))
        loss = block.weight @ losses
        residuals = _with_contrast(block.weight * (risks - block.y), block)
        weights = _with_contrast(block.weight * risks * (1 - risks), block)
        if n * self.width**2 <= _OUTER_PRODUCT_CELLS:
            # The rows' outer products do not depend on the fold, so all models share one large matmul.
            design = jnp.pad(features, ((0, 0), (1, 0)), constant_values=1)
            grams = weights @ (design[:, :, None] * design[:, None]).reshape(n, -1)
            return _Sums(loss, residuals @ design, grams.reshape(2, self.width, self.width))
        # A product transposes the features once, which XLA would otherwise do again for every model.
        unit = identity(self.width)
        design = unit[:, :1] + _inner(unit[:, 1:], features)
        return _Sums(loss, _inner(residuals, design), _inner(weights[:, None] * design[None], design))


def _inner(left: Array, right: Array) -> Array:
    """Return `left @ right.T`."""
    return jax.lax.dot_general(left, right, (((left.ndim - 1,), (1,)), ((), ())))


def _with_contrast(values: Float[Array, " n"], block: Rows) -> Float[Array, "2 n"]:
    """Return the values times 1 and times x - ½, as they bear on the means and on the differences."""
    offset, slope = np.array([[[1], [-0.5]], [[0], [1]]], np.float32)
    return values[None] * (offset + slope * block.x[None])
