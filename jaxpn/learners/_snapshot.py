"""A user's learner as it is at one moment. Programs are cached by that state, not by the object."""

import copy
import dis
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import lru_cache
from importlib.util import find_spec
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xxhash
from jax import Array

from jaxpn._runtime.settings import Debugging, default_device
from jaxpn.learners._base import BuiltIn, Learner, Params, Rows, is_traceable
from jaxpn.learners._network import Network, is_flax_module

_SCALARS = (type(None), int, float, complex, str, bytes, np.generic)


class Snapshot(BuiltIn):
    """A copy of a learner, so that a later change reaches neither a cached program nor a result.

    With `debugging`, the learner runs on the host instead, a fold at a time, and sees concrete values.
    """

    def __init__(self, source: Learner, debugging: Debugging | None = None) -> None:
        reader = _Reader()
        state = reader.state(source)
        if any(isinstance(held, jax.core.Tracer) for held in reader.shared.values()):
            debugging = None
        self.source, self._debugging, self._shared = source, debugging, reader.shared
        self._traceable = debugging is None and is_traceable(source)
        # Two objects that their own class tells apart may differ in what cannot be read.
        by_identity = type(source).__eq__ is object.__eq__ and not isinstance(source, Network)
        self._state = state, id(source) if by_identity else None, debugging
        self._hash, self.learners = hash(self._state), (source,)
        with suppress(Exception):  # what cannot be copied is used as it is
            copied = copy.deepcopy(source, reader.shared.copy()) if self._traceable else copy.copy(source)
            self.learners = (copied,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._state == other._state

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.source)

    def __deepcopy__(self, memo: Any) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _restore, (pickle.dumps(self.learners[0]), self._debugging)
        except (pickle.PicklingError, AttributeError) as error:  # most Flax modules hold a local function
            if not find_spec("cloudpickle"):
                raise pickle.PicklingError(
                    f"The result holds its learner, which does not pickle: {error}. "
                    "Install cloudpickle, or keep result.to_dict() instead."
                ) from error
            import cloudpickle

            return _restore, (cloudpickle.dumps(self.learners[0]), self._debugging)

    def fit(self, key: Array, rows: Rows) -> Params:
        if self._debugging is None:
            return self.learners[0].fit(key, rows)
        rows = jax.tree.map(_as_compiled, rows)
        with _uncompiled(self._debugging):
            return self.learners[0].fit(key, rows)

    def predict(self, params: Params, v: Array) -> Array:
        if self._debugging is None:
            return self.learners[0].predict(params, v)
        with _uncompiled(self._debugging):
            return self.learners[0].predict(params, _as_compiled(v))


def _restore(content: bytes, debugging: Debugging | None) -> Snapshot:
    return Snapshot(pickle.loads(content), debugging)


def _as_compiled(values: Any) -> Array:
    return jnp.asarray(values, np.float32 if values.dtype.kind == "f" else None)


@contextmanager
def _uncompiled(debugging: Debugging) -> Iterator[None]:
    nans, infs = jax.debug_nans(debugging.nans), jax.debug_infs(debugging.infs)
    with jax.disable_jit(), nans, infs, jax.default_matmul_precision("highest"):
        yield


class _Reader:
    """Spells out what an object holds, and what its code reads. Equal spellings mean equal behaviour."""

    def __init__(self) -> None:
        self.shared: dict[int, Any] = {}  # what the copy shares; while it lives, no id is used again
        self._seen: dict[int, tuple[int, Any]] = {}

    def state(self, value: Any) -> Any:
        """Return a hashable description of the value: by content where it can be read, else by identity."""
        if isinstance(value, _SCALARS):
            return type(value), repr(value)
        if isinstance(value, jax.core.Tracer | ModuleType) or type(value) is object:
            return self._identity(value)
        if isinstance(value, Array):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                host = np.asarray(jax.random.key_data(value) if is_key else value)
                # One that was made under the user's mesh could not enter our programs.
                is_free = is_key or jax.typeof(value).sharding.mesh.empty
                self.shared[id(value)] = value if is_free else jax.device_put(host, default_device())
            return value.dtype, self.state(host)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return value.dtype, value.shape, xxhash.xxh3_128_digest(value.tobytes())
        if type(value) is tuple:
            return tuple(map(self.state, value))
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if type(value) in (list, dict):
            return type(value), self.state(tuple(value.items() if type(value) is dict else value))
        if isinstance(value, type):
            held: list[Any] = []
            for base in value.__mro__:
                if not _is_library(base.__module__):
                    held += [item for name, item in vars(base).items() if callable(item) or name[:2] != "__"]
            return self._identity(value), self._outside(held)
        if isinstance(value, FunctionType):
            names = value.__globals__
            read = () if _is_library(names.get("__name__", "")) else _globals_of(value.__code__)
            held = [value.__defaults__, value.__kwdefaults__, *map(names.get, read)]
            with suppress(ValueError):  # an empty cell
                held.extend(cell.cell_contents for cell in value.__closure__ or ())
            return self._identity(value.__code__), self._outside(held)
        if is_flax_module(value, "linen"):  # each also has a serial number
            held = [getattr(value, field.name) for field in fields(value) if field.name != "parent"]
            return self.state((type(value), *held))
        with suppress(Exception):
            if not isinstance(recipe := value.__reduce_ex__(4), str):
                return self.state(
                    tuple(list(part) if isinstance(part, Iterator) else part for part in recipe)
                )
        return self._identity(value)

    def _outside(self, values: list[Any]) -> Any:
        """Return the states of values that the object's code reads, with lists known by identity alone.

        A list outside the object is more often a log than a setting, and must not cause a compilation.
        """
        return tuple(self._identity(value) if type(value) is list else self.state(value) for value in values)

    def _identity(self, value: Any) -> int:
        self.shared[id(value)] = value
        return id(value)


def _is_library(module: str) -> bool:
    """Return whether the module is jaxpn's, the standard library's or an installed package's."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__file__", None)
    return package == "jaxpn" or package in sys.stdlib_module_names or "-packages" in str(file)


@lru_cache(maxsize=256)
def _globals_of(code: CodeType) -> tuple[str, ...]:
    """Return the global names that the code, or any function defined in it, reads."""
    direct = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    inner = (name for held in code.co_consts if isinstance(held, CodeType) for name in _globals_of(held))
    return (*direct, *inner)
