"""Flax networks, trained by minibatch with Optax inside one compiled loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._errors import InputError
from jaxpn._runtime.hashing import mix, seed_of
from jaxpn.learners._base import (
    BuiltIn,
    Params,
    Rows,
    arm_log_odds,
    arm_weights,
    check_setting,
    draw,
    length,
    total,
)

if TYPE_CHECKING:
    import optax

_MOST_STEPS = 320  # each waits for the last, and when sharded for a sum over devices
_MOST_BATCH_ROWS = 4096
_MUON_FROM_ROWS = 2**17 + 1  # Muon needs the precise gradients of large batches
_FEWEST_NETWORK_STEPS = 300  # for a user's own module
# Muon's quintic iteration. It brings the singular values near 1 in few steps, but not to 1 exactly.
_NEWTON_SCHULZ_STEPS, _NEWTON_SCHULZ_COEFFICIENTS = 4, (3.4445, 4.775, 2.0315)

LogOddsFunction = Callable[[Params, Float[Array, "n column"]], Float[Array, "arm n"]]


def _train(
    key: Array,
    rows: Rows,
    params: Params,
    log_odds: LogOddsFunction,
    optimizer: "optax.GradientTransformation",
    steps: int,
    batch_size: int,
) -> Params:
    """Return the parameters after minibatch descent on the mean log loss, each row under its own arm."""
    import optax

    seed = seed_of(key)
    # Dividing by the expected weight of a batch, and not by its own, keeps the gradient unbiased.
    batch_weight = jnp.maximum(total(rows, rows.weight.sum()), 1e-6) * min(batch_size / length(rows), 1)

    def surrogate_loss(params: Params, batch: Rows) -> Array:
        """Return a sum that has the log loss's gradient, at the price of one sigmoid."""
        logits = log_odds(params, batch.v)
        weights = arm_weights(batch)
        residuals = jax.lax.stop_gradient(jax.nn.sigmoid(logits)) - batch.y[None]
        return (weights * residuals * logits).sum()

    def step(index: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
        params, state = carry
        batch = draw(rows, mix(seed, index), batch_size)
        summed = total(rows, jax.grad(surrogate_loss)(params, batch))
        gradient = jax.tree.map(lambda leaf: leaf / batch_weight, summed)
        change, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, change), state

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]


def _schedule(rows: Rows, steps: int | None, batch_size: int | None) -> tuple[int, int]:
    """Return the number of steps and the batch size, where the user has not set them.

    A small trial gets about a hundred small steps, and a large one a few passes over its rows.
    """
    n = length(rows)
    if n <= 512:
        default_batch = 64
    elif n <= 4096:
        default_batch = 128
    else:
        default_batch = 256 if n <= 2**14 else 512
    default_steps = int(np.interp(np.log2(n), [8, 11, 13, 17, 20], [60, 120, 300, 1000, 2000]))
    return steps or default_steps, batch_size or default_batch


def _check_schedule(learner: "MLP | Network") -> None:
    for name in ("steps", "batch_size"):
        if getattr(learner, name) is not None:
            check_setting(learner, name, 1, whole=True)


def _first_layer(key: Array, shape: tuple[int, int]) -> Float[Array, "hidden input"]:
    """Return initial weights that are uniform within ±1 / √inputs."""
    bits = mix(seed_of(key), jnp.arange(shape[0] * shape[1])).reshape(shape)
    return (bits.astype(jnp.float32) / 2.0**31 - 1) * shape[1] ** -0.5


def _orthogonalized(matrix: Array) -> Array:
    """Return the matrix with its singular values brought near 1, by Newton-Schulz steps.

    The coefficients are Muon's (Jordan and others 2024). Optax's own version would be an inner loop.
    """
    if len(matrix) < matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ_COEFFICIENTS
    matrix /= jnp.sqrt((matrix**2).sum()) + 1e-12
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = matrix.T @ matrix
        matrix = linear * matrix + matrix @ (quintic * gram @ gram - cubic * gram)
    return matrix


def _optimizer(with_muon: bool, hidden: int, rate: float, steps: int) -> "optax.GradientTransformation":
    """Return Adam (Kingma and Ba 2015) with a decaying rate, or else Muon for the hidden layer."""
    import optax

    if not with_muon:
        return optax.flatten(optax.adam(optax.cosine_decay_schedule(rate, steps), b2=0.99))
    # With gradients this precise, Muon's even steps in all directions do the work of many of Adam's.
    orthogonalize = optax.stateless_with_tree_map(lambda step, _: _orthogonalized(step) * (0.3 * hidden**0.5))
    muon = optax.chain(optax.trace(0.85, nesterov=True), orthogonalize)
    by_layer = optax.partition(
        {"hidden": muon, "output": optax.scale_by_adam(0.85, 0.95)},
        {"first": "hidden", "skip": "output", "last": "output"},
    )
    return optax.chain(by_layer, optax.scale_by_learning_rate(optax.linear_schedule(rate, 0, steps)))


@dataclass(frozen=True)
class MLP(BuiltIn):
    """One hidden ReLU layer with a linear skip path, trained by Adam, and on many rows by Muon too.

    Args:
        hidden: units, shared by the two arms. By default 16, or 32 beyond 4,096 rows.
        weight_decay: ridge penalty on the network's weights against the summed log loss, so that its
            pull fades as 1 / n.
        learning_rate: the schedule's peak.
        steps, batch_size: by default chosen from the number of rows.
    """

    hidden: int | None = None
    weight_decay: float = 2.0
    learning_rate: float | None = None
    steps: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        _check_schedule(self)
        check_setting(self, "weight_decay", 0)
        if self.hidden is not None:
            check_setting(self, "hidden", 1, whole=True)
        if self.learning_rate is not None:
            check_setting(self, "learning_rate", 1e-12)

    def fit(self, key: Array, rows: Rows) -> Params:
        import optax

        n = length(rows)
        width = 1 + rows.v.shape[1]  # a constant comes first
        hidden = self.hidden or (16 if n <= 4096 else 32)
        steps, batch_size = _schedule(rows, self.steps, self.batch_size)
        rate = self.learning_rate or float(np.interp(np.log2(n), [11, 17, 20], [0.08, 0.02, 0.01]))
        is_default_schedule = self.steps is None and self.batch_size is None
        with_muon = is_default_schedule and n >= _MUON_FROM_ROWS
        if is_default_schedule and steps > _MOST_STEPS:  # fewer, larger steps
            batch_size = min(batch_size << math.ceil(math.log2(steps / _MOST_STEPS)), _MOST_BATCH_ROWS)
            steps = _MOST_STEPS
            rate = self.learning_rate or (0.08 if with_muon else 0.05)

        # The network starts as the intercept-only model.
        is_slope = (np.arange(width) > 0)[None].astype(np.float32)
        intercepts = arm_log_odds(rows)
        params = {
            "first": _first_layer(key, (hidden, width)),
            "skip": intercepts[:, None] * (1 - is_slope),
            "last": jnp.zeros((2, hidden), jnp.float32),
        }
        # The penalties bear on the summed loss, and the gradient is that of the mean loss.
        per_row = 1 / jnp.maximum(total(rows, rows.weight.sum()), 1)
        decay = {"first": self.weight_decay * is_slope, "skip": is_slope, "last": self.weight_decay}

        def add_decay(gradient: Params, params: Params) -> Params:
            return jax.tree.map(lambda g, p, d: g + per_row * d * p, gradient, params, decay)

        optimizer = optax.chain(optax.stateless(add_decay), _optimizer(with_muon, hidden, rate, steps))
        return _train(key, rows, params, partial(self._log_odds, training=True), optimizer, steps, batch_size)

    @staticmethod
    def _log_odds(params: Params, v: Array, training: bool = False) -> Array:
        from jaxpn.learners._modules import SkipNetwork

        return SkipNetwork(training).apply({"params": params}, v)  # type: ignore[return-value]

    def predict(self, params: Params, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return jax.nn.sigmoid(self._log_odds(params, v)).T


@dataclass(frozen=True, eq=False)
class Network(BuiltIn):
    """Your own Flax module, Linen or NNX, with your own Optax optimizer.

    Args:
        module: maps (n, d) scaled covariates to log-odds. With (n, 2) outputs (control, treated) one
            network serves both arms; with (n,) or (n, 1) each arm gets its own copy. It must be
            deterministic and keep no state but its parameters.
        optimizer: applied to the gradient of the mean log loss. By default AdamW on a cosine schedule.
        steps, batch_size: by default chosen from the number of rows.
    """

    module: Any
    optimizer: "optax.GradientTransformation | None" = None
    steps: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        import optax

        _check_schedule(self)
        if not is_flax_module(self.module):
            raise InputError(f"Network(module={self.module!r}): give an instance of a Flax module.")
        if not (self.optimizer is None or isinstance(self.optimizer, optax.GradientTransformation)):
            raise InputError(f"Network(optimizer={self.optimizer!r}): give one such as optax.adam(0.01).")

    def _functional(self, key: Array, v: Array) -> tuple[Params, LogOddsFunction]:
        """Return the module's initial parameters, and a pure function that gives both arms' log-odds."""
        if is_flax_module(self.module, "linen"):
            variables = self.module.init(key, v[:2])
            state = set(variables) - {"params"}
            apply = self.module.apply
        else:
            from flax import nnx

            graph, variables, state = nnx.split(self.module, nnx.Param, ...)  # type: ignore[misc]
            # Through the host, as they may lie on the user's mesh.
            variables = jax.tree.map(
                lambda a: a if isinstance(a, jax.core.Tracer) else np.asarray(a), variables
            )

            def apply(params: Params, v: Array) -> Array:  # type: ignore[misc]
                return nnx.merge(graph, params)(v)

        if jax.tree.leaves(list(state)):
            raise InputError(
                f"The Flax module keeps state besides its parameters ({', '.join(map(str, state))}). "
                "Remove batch normalization and dropout; layer normalization works."
            )
        shape = jax.eval_shape(apply, variables, v[:2]).shape
        if shape[1:] == (2,):
            return variables, lambda params, v: apply(params, v).T  # type: ignore[union-attr]
        if shape[1:] not in ((), (1,)) or not shape:
            raise InputError(
                f"The Flax module maps 2 rows to shape {shape}. Return log-odds of shape (n,) or (n, 2)."
            )
        per_arm = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), variables)
        return per_arm, lambda params, v: jax.vmap(apply, (0, None))(params, v).reshape(2, -1)  # type: ignore[union-attr]

    def fit(self, key: Array, rows: Rows) -> Params:
        import optax

        steps, batch_size = _schedule(rows, self.steps, self.batch_size)
        steps = self.steps or max(steps, _FEWEST_NETWORK_STEPS)
        optimizer = self.optimizer or optax.adamw(optax.cosine_decay_schedule(0.02, steps), weight_decay=0.01)
        params, log_odds = self._functional(key, rows.v)
        return _train(key, rows, params, log_odds, optimizer, steps, batch_size)

    def predict(self, params: Params, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        log_odds = self._functional(jax.random.key(0), v)[1]  # the key only seeds parameters left unused
        return jax.nn.sigmoid(log_odds(params, v)).T


def is_flax_module(candidate: object, *kinds: str) -> bool:
    """Return whether it is a Flax module of one of the `kinds`, "linen" or "nnx", by default either.

    Flax is slow to import, so its modules are recognized by the names of their base classes.
    """
    homes = [f"flax.{kind}.module" for kind in kinds or ("linen", "nnx")]
    return any(base.__module__ in homes and base.__name__ == "Module" for base in type(candidate).__mro__)
