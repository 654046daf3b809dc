"""Flax networks, trained by minibatch with Optax inside one compiled loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpn._errors import InputError
from jaxpn._runtime.hashing import mix, seed_of
from jaxpn.learners._base import (
    BuiltIn,
    Params,
    Rows,
    arm_rates,
    arm_weights,
    check_setting,
    draw,
    length,
    total,
)


def _train(
    key: Array,
    rows: Rows,
    params: Params,
    log_odds: Callable[[Params, Array], Array],
    optimizer: optax.GradientTransformation,
    steps: int,
    batch_size: int,
) -> Params:
    """Minimize the mean log loss of the (2, n) `log_odds`, each row under its own arm."""
    seed = seed_of(key)
    batch_weight = jnp.maximum(total(rows, rows.weight.sum()), 1e-6) * min(batch_size / length(rows), 1)

    def loss(params: Params, batch: Rows) -> Array:
        logits = log_odds(params, batch.v)
        # This has the log loss's gradient, at the price of one sigmoid.
        return (
            arm_weights(batch) * (jax.lax.stop_gradient(jax.nn.sigmoid(logits)) - batch.y[None]) * logits
        ).sum()

    def step(index: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
        params, state = carry
        gradient = total(rows, jax.grad(loss)(params, draw(rows, mix(seed, index), batch_size)))
        change, state = optimizer.update(jax.tree.map(lambda g: g / batch_weight, gradient), state, params)
        return optax.apply_updates(params, change), state

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]


def _schedule(rows: Rows, steps: int | None, batch_size: int | None) -> tuple[int, int]:
    """Steps and batch size: about a hundred small steps for a small trial, a few passes over a large one."""
    n = length(rows)
    default_batch = 64 if n <= 512 else 128 if n <= 4096 else 256 if n <= 2**14 else 512
    default_steps = int(np.interp(np.log2(n), [8, 11, 13, 17, 20], [60, 120, 300, 1000, 2000]))
    return steps or default_steps, batch_size or default_batch


def _check_schedule(learner: "MLP | Network") -> None:
    for name in ("steps", "batch_size"):
        if getattr(learner, name) is not None:
            check_setting(learner, name, 1, whole=True)


class _SkipNetwork(nn.Module):
    """(2, n) log-odds from one hidden layer that both arms share, plus a linear path for each arm."""

    hidden: int

    @nn.compact
    def __call__(self, v: Array) -> Array:
        inputs = jnp.pad(v.T, ((1, 0), (0, 0)), constant_values=1)
        first = self.param("first", self._start_first, (self.hidden, len(inputs)))
        skip = self.param("skip", nn.initializers.zeros, (2, len(inputs)))
        last = self.param("last", nn.initializers.zeros, (2, self.hidden))
        return skip @ inputs + last @ nn.relu(first @ inputs)

    @staticmethod
    def _start_first(key: Array, shape: tuple[int, int]) -> Array:
        bits = mix(seed_of(key), jnp.arange(shape[0] * shape[1])).reshape(shape)
        return (bits.astype(jnp.float32) / 2.0**31 - 1) * shape[1] ** -0.5


@dataclass(frozen=True)
class MLP(BuiltIn):
    """One hidden ReLU layer with a linear skip path, trained by Adam on a cosine schedule.

    Args:
        hidden: units, shared by the two arms. By default 16 to 64, growing with the rows.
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
        n, width = length(rows), 1 + rows.v.shape[1]
        hidden = self.hidden or (16 if n <= 4096 else 32 if n <= 2**17 else 64)
        steps, batch_size = _schedule(rows, self.steps, self.batch_size)
        rate = self.learning_rate or float(np.interp(np.log2(n), [11, 17, 20], [0.08, 0.02, 0.01]))
        is_slope = (np.arange(width) > 0)[None].astype(np.float32)
        intercepts = jax.scipy.special.logit(jnp.clip(arm_rates(rows, prior=0.5), 1e-6, 1 - 1e-6))
        params = {
            "first": _SkipNetwork._start_first(key, (hidden, width)),
            "skip": intercepts[:, None] * (1 - is_slope),
            "last": jnp.zeros((2, hidden), jnp.float32),
        }
        pull = 1 / jnp.maximum(total(rows, rows.weight.sum()), 1)
        decay = {"first": self.weight_decay * is_slope, "skip": is_slope, "last": self.weight_decay}

        def add_decay(gradient: Params, params: Params) -> Params:
            return jax.tree.map(lambda g, p, d: g + pull * d * p, gradient, params, decay)

        optimizer = optax.chain(
            optax.stateless(add_decay), optax.adam(optax.cosine_decay_schedule(rate, steps), b2=0.99)
        )
        return _train(key, rows, params, self._log_odds, optimizer, steps, batch_size)

    @staticmethod
    def _log_odds(params: Params, v: Array) -> Array:
        return _SkipNetwork(len(params["first"])).apply({"params": params}, v)  # type: ignore[return-value]

    def predict(self, params: Params, v: Array) -> Array:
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
    optimizer: optax.GradientTransformation | None = None
    steps: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        _check_schedule(self)
        if not is_flax_module(self.module):
            raise InputError(f"Network(module={self.module!r}): give an instance of a Flax module.")
        if not (self.optimizer is None or isinstance(self.optimizer, optax.GradientTransformation)):
            raise InputError(f"Network(optimizer={self.optimizer!r}): give one such as optax.adam(0.01).")

    def _functional(self, key: Array, v: Array) -> tuple[Params, Callable[[Params, Array], Array]]:
        if isinstance(self.module, nn.Module):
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
        steps, batch_size = _schedule(rows, self.steps, self.batch_size)
        steps = self.steps or max(steps, 300)
        optimizer = self.optimizer or optax.adamw(optax.cosine_decay_schedule(0.02, steps), weight_decay=0.01)
        return _train(key, rows, *self._functional(key, rows.v), optimizer, steps, batch_size)

    def predict(self, params: Params, v: Array) -> Array:
        log_odds = self._functional(jax.random.key(0), v)[1]  # the key only seeds parameters left unused
        return jax.nn.sigmoid(log_odds(params, v)).T


def is_flax_module(candidate: object) -> bool:
    # NNX is slow to import, so it is recognized by name.
    is_nnx = any(base.__module__ == "flax.nnx.module" for base in type(candidate).__mro__)
    return is_nnx or isinstance(candidate, nn.Module)
