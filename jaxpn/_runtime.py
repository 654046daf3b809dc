"""Devices, versions and how programs are compiled."""

import platform
from collections.abc import Callable
from functools import cache, update_wrapper
from importlib import import_module
from typing import Any, Protocol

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


def runtime(device: str | None) -> dict[str, Any]:
    devices = local_devices(device)
    return {
        "device": devices[0].device_kind,
        "devices": len(devices),
        "processes": jax.process_count(),
        "precision": {"training": "float32", "inference": "float64"},
    }


def versions() -> dict[str, str]:
    packages = {name: import_module(name).__version__ for name in ("jax", "jaxlib", "flax", "optax", "numpy")}
    return {"jaxpn": __version__, "python": platform.python_version(), **packages}


@cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile these programs in half the time. Later versions have dropped them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return options


class Store(Protocol):
    def run(self, program: "compiled", arrays: tuple[Any, ...], static: dict[str, Any]) -> Any: ...


class compiled:
    """`jax.jit` for a top-level program, in which every keyword argument is static."""

    store: Store | None = None  # the command line keeps executables on disk

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.jitted = cache(self._jit)
        update_wrapper(self, function)

    def _jit(self, static: tuple[str, ...]) -> Any:
        return jax.jit(self.function, static_argnames=static, compiler_options=compiler_options())

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        if self.store is not None:
            return self.store.run(self, arrays, static)
        return self.jitted(tuple(static))(*arrays, **static)
