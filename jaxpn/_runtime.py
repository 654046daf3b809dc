"""Devices, versions and how programs are compiled."""

import platform
from collections.abc import Callable
from functools import cache, wraps
from importlib import metadata
from typing import Any

import jax

from jaxpn._errors import InputError
from jaxpn._options import check_choice
from jaxpn._version import __version__


def local_devices(device: str | None) -> list[Any]:
    """This host's devices of one kind: by default, of JAX's preferred kind."""
    if device is None:
        return jax.local_devices()
    try:
        return jax.local_devices(backend=check_choice("device", device, ("cpu", "gpu", "cuda", "tpu")))
    except RuntimeError as error:
        raise InputError(
            f'device={device!r}: JAX finds no such device here. Use "cpu", or install the support for it; '
            'for NVIDIA GPUs, in a jaxpn checkout: pip install ".[cuda]"'
        ) from error


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "numpy")}
    return {"jaxpn": __version__, "python": platform.python_version(), **packages}


def versions() -> dict[str, str]:
    return dict(_versions())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` in which every keyword argument is static."""

    @cache
    def jitted(names: tuple[str, ...]) -> Any:
        return jax.jit(function, static_argnames=names)

    @wraps(function)
    def call(*arrays: Any, **static: Any) -> Any:
        return jitted(tuple(static))(*arrays, **static)

    return call
