"""The penalized log loss of a linear model for both arms: its derivatives, and the way to its minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn.learners._base import (
    Rows,
    arm_rates,
    block_count,
    comb,
    length,
    stretch,
    total,
    total_by_block,
    total_of_blocks,
)
from jaxpn.learners._newton import Fit, minimize

Derivatives = tuple[Array, Array, Array]  # the value, the gradient and the Hessian

_SAMPLED_ROWS = 2**15
_GRADIENT_BLOCK_CELLS = 2**19
# Newton decrements per row, which are about the mean squared error of the log-odds over 4.
_ROUGH = 1e-3
_POLISHED = 1e-9
_EXACT = 1e-10


class _LogOdds(nn.Module):
    """(2, n) log-odds. Each row of the kernel is an intercept, then slopes."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.zeros, (2, 1 + features.shape[1]))
        return kernel[:, :1] + _inner(kernel[:, 1:], features)


def log_odds(kernel: Array, features: Array) -> Array:
    return _LogOdds().apply({"params": {"kernel": kernel}}, features)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class LogLoss:
    """Its parameters are the mean of the two arms' coefficients, then the differences that are free."""

    rows: Rows
    features: Callable[[Array], Array]
    ridge: np.ndarray  # a penalty for each parameter
    width: int  # the coefficients of one arm

    def minimizer(self) -> Array:
        """The (2, width) means and differences."""
        size, free = total(self.rows, self.rows.weight.sum()), len(self.ridge)
        start = Fit(jnp.zeros(free, np.float32), jnp.zeros((free, free), np.float32), jnp.zeros((), bool))
        solve = self._by_newton if length(self.rows) <= _SAMPLED_ROWS else self._in_stages
        return self._kernel(solve(start, size).params)

    def _by_newton(self, start: Fit, size: Array) -> Fit:
        rates = jnp.clip(arm_rates(self.rows, prior=0.5), 1e-6, 1 - 1e-6)
        control, treated = jnp.log(rates / (1 - rates))
        position = np.arange(len(self.ridge))
        params = (position == 0) * (control + treated) / 2 + (position == self.width) * (treated - control)

        def derivatives(params: Array) -> Derivatives:
            sums = partial(self._curvature, self._kernel(params))
            return self._penalized(params, total_by_block(self.rows, sums, self._no_sums()))

        return minimize(derivatives, start._replace(params=params), 1e-6 + _EXACT * size)

    def _in_stages(self, start: Fit, size: Array) -> Fit:
        """Curvature from a sample and gradients from every row reach the optimum in a few passes.

        Where the sample misleads, a last stage takes the curvature from every row. The stages differ only in
        how many blocks they sum, so they compile as one.
        """
        rows = self.rows
        combs = block_count(rows)
        stretches = block_count(rows, max(1 << (_GRADIENT_BLOCK_CELLS // self.width).bit_length() - 1, 2048))

        def derivatives(curved: Array, plain: Array, params: Array) -> Derivatives:
            kernel = self._kernel(params)
            zeros = self._no_sums()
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

        def stage(fit: Fit, plan: Any) -> tuple[Fit, None]:
            curved, plain, tolerance = plan
            fit = minimize(partial(derivatives, curved, plain), fit, 1e-6 + tolerance * size, plain > 0)
            return fit._replace(
                converged=fit.converged & (plain > 0)
            ), None  # a sample's optimum is not final

        plans = (
            np.array([-(-combs * _SAMPLED_ROWS // length(rows)), 0, combs], np.int32),
            np.array([0, stretches, 0], np.int32),
            np.array([_ROUGH, _POLISHED, _EXACT], np.float32),
        )
        return jax.lax.scan(stage, start, plans)[0]

    def _kernel(self, params: Array) -> Array:
        return jnp.pad(params, (0, 2 * self.width - len(params))).reshape(2, self.width)

    def _no_sums(self) -> tuple[Array, ...]:
        shapes = (), (2, self.width), (2, self.width, self.width)
        return tuple(jnp.zeros(shape, np.float32) for shape in shapes)

    def _penalized(self, params: Array, sums: tuple[Array, ...]) -> Derivatives:
        (loss, gradient, (both, between)), ridge, free = sums, self.ridge, len(self.ridge)
        hessian = jnp.block([[both, between], [between, both / 4]])[:free, :free]
        hessian += jnp.eye(free, dtype=np.float32) * ridge[None]
        return loss + ridge @ params**2 / 2, gradient.ravel()[:free] + ridge * params, hessian

    def _logits(self, kernel: Array, block: Rows) -> tuple[Array, Array]:
        """The features, and each row's log-odds under its own arm."""
        features = self.features(block.v)
        mean, difference = log_odds(kernel, features)
        return features, mean + (block.x - 0.5) * difference

    def _gradient(self, kernel: Array, block: Rows) -> Array:
        features, logits = self._logits(kernel, block)
        residuals = _with_contrast(block.weight * (jax.nn.sigmoid(logits) - block.y), block)
        ones = jnp.ones((len(features), 1), np.float32)  # for a sum, XLA would compute the residuals twice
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
        identity = jnp.eye(self.width, dtype=np.float32)
        design = identity[:, :1] + _inner(identity[:, 1:], features)
        return loss, _inner(residuals, design), _inner(weights[:, None] * design[None], design)


def _inner(left: Array, right: Array) -> Array:
    """`left @ right.T`."""
    return jax.lax.dot_general(left, right, (((left.ndim - 1,), (1,)), ((), ())))


def _with_contrast(values: Array, block: Rows) -> Array:
    """(2, n): the values as they bear on the mean coefficients, and on the differences."""
    offset, slope = np.array([[[1], [-0.5]], [[0], [1]]], np.float32)
    return values[None] * (offset + slope * block.x[None])
