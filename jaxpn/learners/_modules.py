"""The Flax modules of the built-in learners. Only tracing imports this, so stored programs need no Flax."""

import flax.linen as nn
import jax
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

    training: bool = False

    @nn.compact
    def __call__(self, v: Array) -> Array:
        inputs = jnp.pad(v.T, ((1, 0), (0, 0)), constant_values=1)
        layers = self.variables["params"]
        output = _quick_output if self.training else _output
        return layers["skip"] @ inputs + output(layers["last"], layers["first"] @ inputs)


def _output(kernel: Array, inputs: Array) -> Array:
    return kernel @ nn.relu(inputs)


def _forward(kernel: Array, inputs: Array) -> tuple[Array, tuple[Array, Array]]:
    hidden = nn.relu(inputs)
    return kernel @ hidden, (kernel, hidden)


def _backward(saved: tuple[Array, Array], slopes: Array) -> tuple[Array, Array]:
    """Written out for two arms, this is one pass over the hidden layer. Autodiff would make three."""
    kernel, hidden = saved
    back = kernel[0][:, None] * slopes[0][None] + kernel[1][:, None] * slopes[1][None]
    return jnp.inner(slopes, hidden), jnp.where(hidden > 0, back, 0)


_quick_output = jax.custom_vjp(_output)
_quick_output.defvjp(_forward, _backward)
