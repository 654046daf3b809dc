"""The Flax modules of the built-in learners. Only tracing imports this, so stored programs need no Flax."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array


class LogOdds(nn.Module):
    """(2, n) log-odds. Each row of the kernel is an intercept, then slopes."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        kernel: Array = self.get_variable("params", "kernel")
        return kernel[:, :1] + jnp.inner(kernel[:, 1:], features)


class SkipNetwork(nn.Module):
    """(2, n) log-odds from one hidden layer that both arms share, plus a linear path for each arm."""

    @nn.compact
    def __call__(self, v: Array) -> Array:
        inputs = jnp.pad(v.T, ((1, 0), (0, 0)), constant_values=1)
        layers = self.variables["params"]
        return layers["skip"] @ inputs + layers["last"] @ nn.relu(layers["first"] @ inputs)
