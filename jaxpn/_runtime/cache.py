"""Compiled programs on disk. A hit skips tracing too, which JAX's own cache cannot.

An entry is a checksum and a pickle. Any entry that cannot be read, loaded or run is compiled again.
"""

import os
import pickle
import platform
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash
from jax.experimental import serialize_executable

from jaxpn._runtime.atomic import write_atomically
from jaxpn._runtime.settings import running, versions

_MOST_ENTRIES = 200
_IMPORTED = time.time()


def cache_folder() -> Path | None:
    """A folder that only this user can write to, since its entries are code; or None."""
    named = os.environ.get("JAXPN_CACHE")
    if named == "off":
        return None
    try:
        folder = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpn")
        folder = folder.expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


class Stored(NamedTuple):
    serialized: tuple[bytes, Any, Any]
    outputs: Any  # their shapes and types

    def load(self, device: Any) -> Any | None:
        with suppress(Exception), running(device):
            load = serialize_executable.deserialize_and_load
            return load(*self.serialized, backend=device.client, execution_devices=[device])
        return None


class Entry(NamedTuple):
    path: Path

    def read(self) -> Stored | None:
        with suppress(Exception):
            content = self.path.read_bytes()
            if _is_private(self.path.stat()) and content[:16] == _checksum(self.path, content[16:]):
                with suppress(OSError):
                    self.path.touch()
                if b"lapack_" in content:
                    _load_lapack()
                return pickle.loads(content[16:])
        return None

    def save(self, executable: Any, outputs: Any) -> None:
        with suppress(Exception):
            content = pickle.dumps(Stored(serialize_executable.serialize(executable), outputs))
            write_atomically(self.path, _checksum(self.path, content) + content, private=True)
            entries = sorted(self.path.parent.glob("*.program"), key=lambda entry: -entry.stat().st_mtime)
            for entry in entries[_MOST_ENTRIES:]:
                entry.unlink()

    def drop(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def entry_for(key: Hashable) -> Entry | None:
    """Where the program with this key is kept, unless it may not be."""
    try:
        spelled = repr((_spelled(key), sorted(jax.config.values.items())))
    except _Foreign:
        return None
    if jax.process_count() > 1 or (folder := cache_folder()) is None:
        return None
    return Entry(folder / f"{xxhash.xxh3_128(_stamp() + spelled.encode()).hexdigest()}.program")


class _Foreign(Exception):
    """A part of a key whose behaviour neither its values nor our source settle: a user's learner, a mesh."""


def _spelled(part: Any) -> Any:
    kind = type(part)
    if kind in (type(None), bool, int, float, str) or isinstance(part, np.generic | np.dtype | jax.Device):
        return repr(part)
    if kind is tuple:
        return tuple(map(_spelled, part))
    if kind is jax.tree_util.PyTreeDef:
        return str(part)
    if is_dataclass(kind) and kind.__module__.startswith("jaxpn."):
        return kind.__qualname__, *(_spelled(getattr(part, field.name)) for field in fields(kind))
    raise _Foreign


@cache
def _stamp() -> bytes:
    """Whatever else could change a program: our source, the libraries, their flags and the hardware."""
    digest = xxhash.xxh3_128()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        # A file that was edited since the import may not be the code that runs here.
        digest.update(path.read_bytes() + os.urandom(16 * (path.stat().st_mtime > _IMPORTED)))
    features = platform.processor() if platform.system() != "Linux" else ""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    devices = [(device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    digest.update(repr((versions(), platform.machine(), features, flags, devices)).encode())
    return digest.digest()


@cache
def _load_lapack() -> None:
    """JAX binds LAPACK while it lowers a call to it. Without that, a stored program calls a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))


def _checksum(path: Path, content: bytes) -> bytes:
    return xxhash.xxh3_128(path.name.encode() + content).digest()
