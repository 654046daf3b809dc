"""Learners whose log-odds are linear in fixed features. Their loss is convex, and they reach its minimum.

Their parameters are (arm, coefficient): an intercept and then slopes. The ridge penalties bear on the mean m
of the arms' slopes and on their difference d. Since b₀² + b₁² = 2 m² + d² / 2, a penalty λ on each arm's
slopes is 2 λ on the mean and λ / 2 on the difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._errors import InputError
from jaxpn.learners._base import BuiltIn, Rows, arm_rates, check_setting, length
from jaxpn.learners._log_loss import LogLoss, log_odds
from jaxpn.learners._solve import identity

# Up to so many rows times features squared, lines join the splines' batch, which saves compiling their own.
_SMALL_FIT = 2**23


@dataclass(frozen=True)
class Constant(BuiltIn):
    """Each arm's event rate, whatever the covariates."""

    def fit(self, key: Array, rows: Rows) -> Array:
        return arm_rates(rows)

    def predict(self, params: Array, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return jnp.broadcast_to(params, (len(v), 2))


class _Linear(BuiltIn):
    """Ridge logistic regression on the features and with the penalties that a subclass gives."""

    def _features(self, v: Float[Array, "n column"]) -> Float[Array, "n feature"]:
        return v

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalties on the mean slopes and on their differences, if those are free."""
        raise NotImplementedError

    def predict(self, params: Array, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return jax.nn.sigmoid(log_odds(params, self._features(v))).T

    def fit(self, key: Array, rows: Rows) -> Array:
        on_means, on_differences = self._penalties(rows.v.shape[1])
        return fit_ridge(rows, self._features, on_means, on_differences)


def fit_ridge(
    rows: Rows,
    features: Callable[[Array], Array],
    on_means: Float[Array | np.ndarray, " feature"],
    on_differences: Float[Array | np.ndarray, " difference"],
) -> Float[Array, "arm coefficient"]:
    """Return each arm's intercept and slopes, with these penalties on the slopes' means and differences.

    The intercepts are not penalized. If `on_differences` is empty, the arms share their slopes.
    """
    join: Any = np.concatenate if isinstance(on_means, np.ndarray) else jnp.concatenate
    ridge = join([np.zeros(1), on_means, np.zeros(1), on_differences]).astype(np.float32)
    return _arm_coefficients(LogLoss(rows, features, ridge, width=1 + len(on_means)))


def _arm_coefficients(loss: LogLoss) -> Float[Array, "arm coefficient"]:
    """Return each arm's coefficients at the minimum of the loss."""
    mean, difference = loss.minimizer()
    return mean[None] + np.array([[-0.5], [0.5]], np.float32) * difference[None]


def families(learners: Sequence[Any], rows: Rows) -> list[list[int]]:
    """Return the positions of a stack's linear members, in groups that one batch of fits serves.

    A batch compiles once, and reads the rows once. A line is a spline model with some terms left out.
    """
    lines = [position for position, member in enumerate(learners) if type(member) is Logistic]
    splines = [position for position, member in enumerate(learners) if type(member) is Splines]
    if splines:
        features = rows.v.shape[1] * (1 + learners[splines[0]].knots)
        if length(rows) * features**2 <= _SMALL_FIT:
            lines.append(splines.pop(0))
    groups = [[position] for position in splines]
    return [lines, *groups] if lines else groups


def fit_family(
    members: Sequence[Any], rows: Rows, weights: Float[Array, "model n"]
) -> list[Float[Array, "model arm coefficient"]]:
    """Return what `fit_each` would give for each member, all fitted in one batch.

    The last member's features include the others'. Each member holds those that it lacks at zero.
    """
    penalties = [member._penalties(rows.v.shape[1]) for member in members]
    widths = [1 + len(on_means) for on_means, _ in penalties]
    ridges = np.ones((len(members), 2, widths[-1]), np.float32)
    used = np.ones_like(ridges)
    for position, means_and_differences in enumerate(penalties):
        for kind, on_slopes in enumerate(means_and_differences):
            ridges[position, kind, : 1 + len(on_slopes)] = [0, *on_slopes]
            used[position, kind, 1 + len(on_slopes) :] = 0

    def fit(weight: Array, ridge: Array, used: Array) -> Array:
        weighted = replace(rows, weight=weight)
        loss = LogLoss(weighted, members[-1]._features, ridge, widths[-1], used, is_exact=False)
        return _arm_coefficients(loss)

    def for_each_model(settings: np.ndarray) -> Any:
        return settings.reshape(len(members), -1).repeat(len(weights), 0)

    with jax.default_matmul_precision("highest"):
        all_weights = jnp.tile(weights, (len(members), 1))
        batch = jax.vmap(fit)(all_weights, for_each_model(ridges), for_each_model(used))
        fits = jnp.split(batch, len(members))
    return [kernels[..., :width] for kernels, width in zip(fits, widths, strict=True)]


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
    _thin = True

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

    def _features(self, v: Float[Array, "n column"]) -> Float[Array, "n feature"]:
        """Return the columns, and then each knot's B-spline of every column.

        At t knot spacings from its centre, a cubic B-spline is ((2 - t)₊³ - 4 (1 - t)₊³) / 6.
        """
        spacing = 4 / self.knots
        centres = (-2 + spacing * (np.arange(self.knots) + 0.5)).astype(np.float32)
        # Rows go last, where a CPU vectorizes, and a product transposes them faster than a copy does.
        lines = jnp.inner(identity(v.shape[1]), v)[None]
        distance = jnp.abs(lines - np.pad(centres, (1, 0))[:, None, None]) * (1 / spacing)
        splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) * (1 / 6)
        is_line = np.arange(1 + self.knots)[:, None, None] == 0  # the padded centre only holds their place
        return jnp.where(is_line, lines, splines).reshape(-1, len(v)).T

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        ridge = np.concatenate([np.ones(width), np.full(width * self.knots, float(self.penalty))])
        return 2 * ridge, ridge / 2
