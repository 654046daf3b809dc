"""Learners whose log-odds are linear in fixed features. Their loss is convex, and they reach its minimum."""

from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpn._errors import InputError
from jaxpn.learners._base import (
    BuiltIn,
    Rows,
    arm_rates,
    arm_weights,
    block_count,
    check_setting,
    length,
    total,
    total_by_block,
)
from jaxpn.learners._newton import minimize, polish

_SAMPLED_ROWS = 2**15
# Newton decrements per row, which are about the mean squared error of the log-odds over 4.
_ROUGH = 1e-3
_POLISHED = 1e-9


@dataclass(frozen=True)
class Constant(BuiltIn):
    """Each arm's event rate, whatever the covariates."""

    def fit(self, key: Array, rows: Rows) -> Array:
        return arm_rates(rows)

    def predict(self, params: Array, v: Array) -> Array:
        return jnp.broadcast_to(params, (len(v), 2))


class _LogOdds(nn.Module):
    """(2, n) log-odds. Each arm has a row of the kernel: its intercept, then its slopes."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        kernel = self.param("kernel", nn.initializers.zeros, (2, 1 + features.shape[1]))
        return kernel[:, :1] + jnp.einsum("ad,nd->an", kernel[:, 1:], features)


def _log_odds(kernel: Array, features: Array) -> Array:
    return _LogOdds().apply({"params": {"kernel": kernel}}, features)  # type: ignore[return-value]


class _Linear(BuiltIn):
    """The optimizer sees the mean of the two arms' coefficients, then the differences that are free."""

    def _features(self, v: Array) -> Array:
        return v

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Ridge penalties on the mean slopes and on their differences; none of the latter if shared."""
        raise NotImplementedError

    def predict(self, params: Array, v: Array) -> Array:
        return jax.nn.sigmoid(_log_odds(params, self._features(v))).T

    def fit(self, key: Array, rows: Rows) -> Array:
        on_means, on_differences = self._penalties(rows.v.shape[1])
        ridge = np.concatenate([[0], on_means, [0], on_differences]).astype(np.float32)
        width, free = 1 + len(on_means), len(ridge)

        def kernel_of(params: Array) -> Array:
            mean, difference = params[:width], jnp.pad(params[width:], (0, 2 * width - free))
            return jnp.stack([mean - difference / 2, mean + difference / 2])

        def sums(params: Array, curvature: bool, block: Rows) -> tuple[Array, ...]:
            features, weights = self._features(block.v), arm_weights(block)
            logits = _log_odds(kernel_of(params), features)
            risks = jax.nn.sigmoid(logits)
            residuals = weights * (risks - block.y[None])
            if not curvature:
                return residuals.sum(1, keepdims=True), residuals @ features
            design = jnp.pad(features, ((0, 0), (1, 0)), constant_values=1)
            logit = logits[0] + block.x * (logits[1] - logits[0])
            loss = block.weight @ optax.sigmoid_binary_cross_entropy(logit, block.y)
            return residuals @ design, loss, _weighted_grams(weights * risks * (1 - risks), design)

        def gradient_of(params: Array, by_arm: Array) -> Array:
            return jnp.concatenate([by_arm.sum(0), (by_arm[1] - by_arm[0]) / 2])[:free] + ridge * params

        def derivatives(blocks: Array | None, params: Array) -> tuple[Array, Array, Array]:
            zeros = _zeros((2, width), (), (2, width, width))
            found = total_by_block(rows, partial(sums, params, True), zeros, blocks)
            scale = 1 if blocks is None else block_count(rows) / blocks.astype(jnp.float32)
            by_arm, loss, (control, treated) = (scale * term for term in found)
            both, between = control + treated, (treated - control) / 2
            hessian = jnp.block([[both, between], [between, both / 4]])[:free, :free] + np.diag(ridge)
            return loss + ridge @ params**2 / 2, gradient_of(params, by_arm), hessian

        def gradient_at(params: Array) -> Array:
            found = total_by_block(rows, partial(sums, params, False), _zeros((2, 1), (2, width - 1)))
            return gradient_of(params, jnp.concatenate(found, 1))

        size = total(rows, rows.weight.sum())
        tolerance = 1e-6 + 1e-10 * size
        if length(rows) <= _SAMPLED_ROWS:
            rates = jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6)
            control, treated = jnp.log(rates / (1 - rates))
            position = np.arange(free)
            start = (position == 0) * (control + treated) / 2 + (position == width) * (treated - control)
            return kernel_of(minimize(partial(derivatives, None), start, tolerance)[0])

        # Curvature from a sample and gradients from every row reach the optimum in a few passes. Where the
        # sample misleads, a second round takes the curvature from every row.
        def one_round(carry: tuple[Array, Array], blocks: Array) -> tuple[tuple[Array, Array], None]:
            params, done = carry
            whole = blocks == block_count(rows)
            enough = jnp.where(whole, tolerance, _ROUGH * size)
            params, hessian = minimize(partial(derivatives, blocks), params, enough, done)
            return polish(gradient_at, params, hessian, _POLISHED * size, done | whole), None

        sampled = -(-block_count(rows) * _SAMPLED_ROWS // length(rows))
        start = jnp.zeros(free, jnp.float32), jnp.bool_(False)
        return kernel_of(
            jax.lax.scan(one_round, start, jnp.array([sampled, block_count(rows)], jnp.int32))[0][0]
        )


def _zeros(*shapes: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(jnp.zeros(shape, jnp.float32) for shape in shapes)


def _weighted_grams(weights: Array, design: Array) -> Array:
    """Σ weight · row rowᵀ for each arm."""
    n, width = design.shape
    if n * width**2 <= 2**19:
        # The rows' outer products do not depend on the fold, so all models share one large matmul.
        outer = (design[:, :, None] * design[:, None]).reshape(n, -1)
        return (weights @ outer).reshape(2, width, width)
    # A loop over the arms keeps XLA from computing the weights anew for every column.
    return jax.lax.map(lambda weight: (weight[None] * design.T) @ design, weights)


@dataclass(frozen=True)
class Logistic(_Linear):
    """Logistic regression, solved by Newton's method.

    Args:
        penalty: ridge penalty on the slopes of the scaled covariates, as scikit-learn's 1 / C. With 0 the
            fit is maximum likelihood, and stays finite under separation and collinearity.
        pooled: one set of slopes for both arms, so no treatment interactions. Otherwise a model per arm.
    """

    penalty: float = 1.0
    pooled: bool = False

    def __post_init__(self) -> None:
        check_setting(self, "penalty", 0)
        if not isinstance(self.pooled, bool):
            raise InputError(f"Logistic(pooled={self.pooled!r}): give True or False.")

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        ridge = np.full(width, float(self.penalty))
        return (ridge, ridge[:0]) if self.pooled else (2 * ridge, ridge / 2)


@dataclass(frozen=True)
class Splines(_Linear):
    """An additive model per arm: for each covariate, a line plus cubic B-splines.

    Args:
        knots: splines per covariate, spread evenly over two standard deviations either side of its mean.
        penalty: ridge penalty on the splines' coefficients. A larger one pulls toward `Logistic()`.
    """

    knots: int = 4
    penalty: float = 0.3

    def __post_init__(self) -> None:
        check_setting(self, "knots", 1, whole=True)
        check_setting(self, "penalty", 0)

    def _features(self, v: Array) -> Array:
        spacing = 4 / self.knots
        centres = (-2 + spacing * (np.arange(self.knots) + 0.5)).astype(np.float32)
        width = v.shape[1]
        # A product copies the columns several times faster than `tile` does on a CPU.
        copies = v @ np.tile(np.eye(width, dtype=np.float32), 1 + self.knots)
        distance = jnp.abs(copies - np.repeat(np.pad(centres, (1, 0)), width)[None]) / spacing
        splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        return jnp.where(np.arange(copies.shape[1])[None] < width, copies, splines)

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        ridge = np.concatenate([np.ones(width), np.full(width * self.knots, float(self.penalty))])
        return 2 * ridge, ridge / 2
