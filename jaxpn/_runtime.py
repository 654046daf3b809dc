"""The devices and versions that a run uses."""

import platform
from importlib import import_module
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


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_cpu() -> bool:
    return default_device().platform == "cpu"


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
