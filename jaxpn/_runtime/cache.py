"""Compiled programs on disk. A hit skips tracing too, which JAX's own cache cannot.

An entry is a checksum and a pickle. Any entry that cannot be read, loaded or run is compiled again.
"""

import os
import pickle
import platform
import stat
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

_MOST_ENTRIES = 200  # keeps the folder small; beyond it, the least recently used are deleted
_CHECKSUM_BYTES = 16  # of the 128-bit hash at the start of an entry
_IMPORT_TIME = time.time()


def cache_folder() -> Path | None:
    """Return the cache's folder, or None. Only this user may write to it, since its entries are code."""
    named = os.environ.get("JAXPN_CACHE")
    if named == "off":
        return None
    try:
        if named:
            folder = Path(named)
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpn"
        folder = folder.expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns the file and nobody else may write to it, where users have ids."""
    if not hasattr(os, "getuid"):
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_may_write


class Stored(NamedTuple):
    """A compiled program as it is pickled."""

    serialized: tuple[bytes, Any, Any]
    outputs: Any  # their shapes and types

    def load(self, device: Any) -> Any | None:
        """Return the executable on this device, or None if it cannot be loaded."""
        with suppress(Exception), running(device):
            load = serialize_executable.deserialize_and_load
            return load(*self.serialized, backend=device.client, execution_devices=[device])
        return None


class Entry(NamedTuple):
    """The file of one program. The cache only saves time, so no failure to use it is an error."""

    path: Path

    def read(self) -> Stored | None:
        """Return the stored program, or None if it is absent or damaged, or others could have written it."""
        with suppress(Exception):
            content = self.path.read_bytes()
            checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if _is_private(self.path.stat()) and checksum == _checksum(self.path, pickled):
                with suppress(OSError):
                    self.path.touch()  # marks it as recently used
                if b"lapack_" in content:
                    _load_lapack()
                return pickle.loads(pickled)
        return None

    def save(self, executable: Any, outputs: Any) -> None:
        """Store the program, and delete the least recently used if there are now too many."""
        with suppress(Exception):
            pickled = pickle.dumps(Stored(serialize_executable.serialize(executable), outputs))
            write_atomically(self.path, _checksum(self.path, pickled) + pickled, private=True)
            newest_first = sorted(self.path.parent.glob("*.program"), key=lambda path: -path.stat().st_mtime)
            for path in newest_first[_MOST_ENTRIES:]:
                path.unlink()

    def drop(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def entry_for(key: Hashable) -> Entry | None:
    """Return where the program with this key is kept, or None if it may not be."""
    try:
        spelled = repr((_spelled(key), sorted(jax.config.values.items())))
    except _Foreign:
        return None
    if jax.process_count() > 1:
        return None
    folder = cache_folder()
    if folder is None:
        return None
    name = xxhash.xxh3_128(_environment_digest() + spelled.encode()).hexdigest()
    return Entry(folder / f"{name}.program")


class _Foreign(Exception):
    """A part of a key whose behaviour neither its values nor our source settle: a user's learner, a mesh."""


def _spelled(part: Any) -> Any:
    """Return a part of a key as nested tuples of text, the same in every process, or raise `_Foreign`."""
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
def _environment_digest() -> bytes:
    """Return a hash of all else that could change a program: our source, libraries, flags and hardware."""
    digest = xxhash.xxh3_128()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
        # A file that was edited since the import may not be the code that runs here, so match no entry.
        if path.stat().st_mtime > _IMPORT_TIME:
            digest.update(os.urandom(16))
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    devices = [(device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    digest.update(repr((versions(), platform.machine(), _cpu_features(), flags, devices)).encode())
    return digest.digest()


def _cpu_features() -> str:
    """Return what identifies the processor's instruction set, on which machine code depends."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        return next((line for line in file if line.startswith(("flags", "Features"))), "")
    return platform.processor() if platform.system() != "Linux" else ""


@cache
def _load_lapack() -> None:
    """Make JAX bind LAPACK, by lowering a call to it. Otherwise a stored program calls a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))


def _checksum(path: Path, content: bytes) -> bytes:
    """Return a hash of the content and the file's name, so that a renamed entry fails too."""
    return xxhash.xxh3_128(path.name.encode() + content).digest()
