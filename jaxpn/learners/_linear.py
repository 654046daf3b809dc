"""Learners whose log-odds are linear in fixed features. Their loss is convex, and they reach its minimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._errors import InputError
from jaxpn.learners._base import BuiltIn, Learner, Rows, arm_rates, check_setting, length
from jaxpn.learners._log_loss import LogLoss, log_odds
from jaxpn.learners._solve import identity

_SMALL_FIT = 2**23  # rows x features squared


@dataclass(frozen=True)
class Constant(BuiltIn):
    """Each arm's event rate, whatever the covariates."""

    def fit(self, key: Array, rows: Rows) -> Array:
        return arm_rates(rows)

    def predict(self, params: Array, v: Array) -> Array:
        return jnp.broadcast_to(params, (len(v), 2))


class _Linear(BuiltIn):
    def _features(self, v: Array) -> Array:
        return v

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Ridge penalties on the mean slopes and on their differences; none of the latter if shared."""
        raise NotImplementedError

    def predict(self, params: Array, v: Array) -> Array:
        return jax.nn.sigmoid(log_odds(params, self._features(v))).T

    def fit(self, key: Array, rows: Rows) -> Array:
        on_means, on_differences = self._penalties(rows.v.shape[1])
        return fit_ridge(rows, self._features, on_means, on_differences)


def fit_ridge(rows: Rows, features: Callable[[Array], Array], on_means: Any, on_differences: Any) -> Array:
    """Each arm's intercept and slopes, with these penalties on the slopes' means and differences."""
    join = np.concatenate if isinstance(on_means, np.ndarray) else jnp.concatenate
    ridge = join([np.zeros(1), on_means, np.zeros(1), on_differences]).astype(np.float32)
    return _by_arm(LogLoss(rows, features, ridge, 1 + len(on_means)))


def _by_arm(loss: LogLoss) -> Array:
    mean, difference = loss.minimizer()
    return mean[None] + np.array([[-0.5], [0.5]], np.float32) * difference[None]


def families(learners: Sequence[Learner], rows: Rows) -> list[list[int]]:
    """The positions of a stack's linear members, in groups that one batch of fits serves.

    A batch compiles once, and reads the rows once. A line is a spline model with some terms left out.
    """
    lines, splines = (
        [i for i, own in enumerate(learners) if type(own) is kind] for kind in (Logistic, Splines)
    )
    groups = [lines, *([index] for index in splines)]
    if splines and length(rows) * (rows.v.shape[1] * (1 + learners[splines[0]].knots)) ** 2 <= _SMALL_FIT:  # type: ignore[attr-defined]
        groups[:2] = [lines + groups[1]]
    return list(filter(None, groups))


def fit_family(members: Sequence[Any], rows: Rows, weights: Array) -> list[Array]:
    """What `fit_each` would give for each member. The last one's features include the others'."""
    penalties = [member._penalties(rows.v.shape[1]) for member in members]
    width = 1 + len(penalties[-1][0])
    ridges, used = np.ones((2, len(members), 2, width), np.float32)
    for index, pair in enumerate(penalties):
        for kind, own in enumerate(pair):
            ridges[index, kind, : 1 + len(own)], used[index, kind, 1 + len(own) :] = [0, *own], 0

    def fit(weight: Array, ridge: Array, used: Array) -> Array:
        return _by_arm(
            LogLoss(replace(rows, weight=weight), members[-1]._features, ridge, width, used, False)
        )

    settings: Any = (own.reshape(len(members), -1).repeat(len(weights), 0) for own in (ridges, used))
    with jax.default_matmul_precision("highest"):
        fits = jnp.split(jax.vmap(fit)(jnp.tile(weights, (len(members), 1)), *settings), len(members))
    return [own[..., : 1 + len(on_means)] for own, (on_means, _) in zip(fits, penalties, strict=True)]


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

    def _features(self, v: Array) -> Array:
        spacing = 4 / self.knots
        centres = (-2 + spacing * (np.arange(self.knots) + 0.5)).astype(np.float32)
        # Rows go last, where a CPU vectorizes, and a product transposes them faster than a copy does.
        lines = jnp.inner(identity(v.shape[1]), v)[None]
        distance = jnp.abs(lines - np.pad(centres, (1, 0))[:, None, None]) * (1 / spacing)
        splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) * (1 / 6)
        return jnp.where(np.arange(1 + self.knots)[:, None, None] == 0, lines, splines).reshape(-1, len(v)).T

    def _penalties(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        ridge = np.concatenate([np.ones(width), np.full(width * self.knots, float(self.penalty))])
        return 2 * ridge, ridge / 2
