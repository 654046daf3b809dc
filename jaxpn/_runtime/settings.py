"""The devices, settings and versions that a run uses."""

import platform
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import jax

from jaxpn._errors import InputError
from jaxpn._options import check_choice
from jaxpn._runtime.forking import refuse_if_forked
from jaxpn._version import __version__


class Debugging(NamedTuple):
    """The checks that the user asked for along with `jax.disable_jit`."""

    nans: bool
    infs: bool


# What the user had set outside `own_settings` and `running`, which override both.
_users_debugging: ContextVar[Debugging | None] = ContextVar("debugging")
_users_default: ContextVar[Any] = ContextVar("default_device")
_pretended_platform: str | None = None  # set by `shaped_for`
# JAX's defaults. Other values would change our random numbers, or refuse code that is right as it stands.
_SETTINGS = {
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "legacy_prng_key": "allow",
    "debug_key_reuse": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "default_matmul_precision": None,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
}


def debugging() -> Debugging | None:
    """Return the user's checks, or None unless they disabled jit. `own_settings` does not hide it."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return _users_debugging.get(
        Debugging(jax.debug_nans.value, jax.debug_infs.value) if is_disabled else None
    )


@contextmanager
def own_settings() -> Iterator[None]:
    """Apply the settings that jaxpn is written for, on this thread. It may be inside the user's `jit`."""
    refuse_if_forked()
    with ExitStack() as stack:
        token = _users_debugging.set(debugging())
        stack.callback(_users_debugging.reset, token)
        for name, value in _SETTINGS.items():
            if getattr(jax.config, f"jax_{name}") not in (value, None):
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextmanager
def running(device: Any = None) -> Iterator[None]:
    """Apply `own_settings`, float64, no ambient mesh, and any given device.

    All JAX work but `core` happens in here. A thread inherits none of this, so each enters it anew.
    """
    with own_settings(), jax.enable_x64(True), ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if device is not None:
            token = _users_default.set(_users_default_device())
            stack.callback(_users_default.reset, token)
            stack.enter_context(jax.default_device(device))
        yield


def _users_default_device() -> Any:
    """Return the user's `jax.default_device`: a device, a platform or None. `running` does not hide it."""
    return _users_default.get(jax.default_device.value)


def local_devices(device: str | None) -> list[Any]:
    """Return the devices that a run may use on this host.

    They are all those of one kind, unless the user's `jax.default_device` picks one of them.
    """
    default = _users_default_device()
    if device is None:
        devices = jax.local_devices(backend=getattr(default, "platform", default))
    else:
        devices = _devices_of_kind(device)
    # Hosts must agree on a mesh, and none knows another's default.
    return [default] if default in devices and jax.process_count() == 1 else devices


def nearest_device(device: str | None) -> Any:
    """Return a device of this kind or, as for a result that was made on another machine, the default one."""
    try:
        return local_devices(device)[0]
    except InputError:
        return default_device()


def _devices_of_kind(device: str) -> list[Any]:
    try:
        return jax.local_devices(backend=check_choice("device", device, ("cpu", "gpu", "cuda", "tpu")))
    except RuntimeError as error:
        raise InputError(
            f'device={device!r}: JAX finds no such device here. Use "cpu", or install the support for it; '
            'for NVIDIA GPUs, in a jaxpn checkout: pip install ".[cuda]"'
        ) from error


def default_device() -> Any:
    """Return the device on which JAX would now put an array, even if its setting names only a platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def host_device() -> Any | None:
    """Return this host's CPU, or None if that is the default device or JAX was told to do without it."""
    refuse_if_forked()
    with suppress(RuntimeError):
        return None if default_device().platform == "cpu" else jax.local_devices(backend="cpu")[0]
    return None


def on_cpu() -> bool:
    """Return whether programs take the shape that suits a CPU. A cache of traces must be keyed by this."""
    return (_pretended_platform or default_device().platform) == "cpu"


@contextmanager
def shaped_for(platform: str) -> Iterator[None]:
    """Give programs another platform's shape, on every thread, to test or measure them without its device."""
    global _pretended_platform
    before = _pretended_platform
    _pretended_platform = platform
    try:
        yield
    finally:
        _pretended_platform = before


def runtime(device: str | None) -> dict[str, Any]:
    """Return the hardware and the precision of a run, for its settings."""
    devices = local_devices(device)
    return {
        "device": devices[0].device_kind,
        "devices": len(devices),
        "processes": jax.process_count(),
        "precision": {"training": "float32", "inference": "float64"},
    }


def versions() -> dict[str, str]:
    """Return the versions of jaxpn, Python and the numerical libraries."""
    packages = {name: _version(name) for name in ("jax", "jaxlib", "flax", "optax", "numpy")}
    return {"jaxpn": __version__, "python": platform.python_version(), **packages}


@cache
def _version(package: str) -> str:
    """Return a package's version, if possible without importing it.

    A run whose programs are stored needs neither Flax nor Optax.
    """
    from importlib import metadata

    try:
        return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)
    except metadata.PackageNotFoundError:
        return __import__(package).__version__
