"""Top-level programs are compiled ahead of time, so that several can compile at once or come from disk."""

import gc
import math
import secrets
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from threading import Lock, Thread
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

from jaxpn._runtime.cache import Entry, entry_for
from jaxpn._runtime.settings import default_device, host_device, on_cpu, running

_FEW_CELLS = 2**16  # input elements; a program with more runs long enough to repay full optimization
_FULL_EFFORT = 2  # LLVM's optimization level for those
_MOST_EXECUTABLES = 64  # of one program; each holds its learner, which may be large


@dataclass
class _Compiled:
    """A program for one set of types and static arguments, which may still be compiling or loading."""

    executable: Future[Any]
    outputs: Any  # their shapes and types
    loaded_from: Entry | None = None
    has_run: bool = False


class Program:
    """A function of arrays, in which every keyword argument is static. It runs with float64 enabled.

    Args:
        effort: LLVM's optimization level on a CPU, for small arrays. A run of a millisecond repays none.
        on_host: it runs on the CPU if JAX has one, since an accelerator is slow at many steps on few numbers.
    """

    def __init__(self, function: Callable[..., Any], effort: int = 1, on_host: bool = False) -> None:
        self.function, self.effort, self.on_host = function, effort, on_host
        self._entries: dict[Hashable, _Compiled] = {}
        self._lock = Lock()
        register_backend_cache(self, function.__name__)

    def cache_clear(self) -> None:
        """Forget every executable. `jax.clear_caches` calls this."""
        self._entries = {}

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        with running(host_device() if self.on_host else None):
            entry = self._entry(arrays, static)
            executable = entry.executable.result()
            if entry.loaded_from is None:
                return executable(*arrays)
            try:
                outputs = executable(*arrays)
                if not entry.has_run:  # dispatch is asynchronous, so a fault shows only on waiting
                    jax.block_until_ready(outputs)
                    entry.has_run = True
            except Exception:
                # If the stored program was not at fault, the new one raises the same error.
                entry.loaded_from.drop()
                return self._entry(arrays, static, failed=entry).executable.result()(*arrays)
            return outputs

    def ahead(self, *shapes: Any, **static: Any) -> Any:
        """Start to compile for arrays of these shapes and types, and return those of the outputs."""
        with running(host_device() if self.on_host else None):
            return self._entry(shapes, static).outputs

    def _entry(
        self, arrays: tuple[Any, ...], static: dict[str, Any], failed: _Compiled | None = None
    ) -> _Compiled:
        """Return the program for these arguments, starting it anew if it is absent, broken or `failed`."""
        leaves, tree = jax.tree.flatten(arrays)
        types = tuple(map(_type_of, leaves))
        key = self.function.__name__, tuple(static.items()), tree, types, default_device(), on_cpu()
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None or entry is failed or (entry.executable.done() and entry.executable.exception()):
                entry = self._start(key, arrays, static, may_load=failed is None)
            self._entries[key] = entry  # last, as the most recently used
            if len(self._entries) > _MOST_EXECUTABLES:
                del self._entries[next(iter(self._entries))]
        return entry

    def _start(
        self, key: Hashable, arrays: tuple[Any, ...], static: dict[str, Any], may_load: bool
    ) -> _Compiled:
        """Start to load the program from disk, or else trace it here and start to compile it."""
        on_disk = entry_for(key)
        device = default_device()

        def trace() -> tuple[Callable[[], Any], Any]:
            """Return a function that compiles and stores the traced program, and its outputs' shapes."""
            with running(device), _collector_paused():
                function = partial(self.function, **static)
                lowered = jax.jit(function if on_disk is None else _newly_named(function)).lower(*arrays)
                cells = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(lowered.args_info))
                options = _compiler_options(self.effort if cells <= _FEW_CELLS else _FULL_EFFORT)
                outputs = _shapes(lowered.out_info)

            def compile_and_store() -> Any:
                executable = lowered.compile(options)
                if on_disk is not None:
                    on_disk.save(executable, outputs)
                return executable

            return compile_and_store, outputs

        def compile_afresh() -> Any:
            compile_and_store, _ = trace()
            return compile_and_store()

        stored = on_disk.read() if may_load and on_disk else None
        if stored:
            loading = _in_background(lambda: stored.load(device) or compile_afresh())
            return _Compiled(loading, stored.outputs, loaded_from=on_disk)
        compile_and_store, outputs = trace()
        return _Compiled(_in_background(compile_and_store), outputs)


def _newly_named(function: partial[Any]) -> Callable[..., Any]:
    """Return the function under a name that JAX's own compilation cache cannot hold.

    An executable that was loaded from that cache is serialized without its machine code, so it could
    not be stored in ours.
    """

    def renamed(*arrays: Any) -> Any:
        return function(*arrays)

    renamed.__name__ = f"{function.func.__name__}_{secrets.token_hex(4)}"
    return renamed


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    """Start the work on a thread, and return its future.

    Compiling and loading free the interpreter, which meanwhile traces the next program or hears Ctrl-C.
    """
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run).start()
    return future


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector.

    Tracing makes so many objects that it sets off full collections, which scan every loaded module.
    """
    was_enabled = gc.isenabled()
    if was_enabled:  # otherwise another thread may be about to enable it
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _shapes(outputs: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), outputs)


def _type_of(leaf: Any) -> Hashable:
    """Return what an executable depends on in an array: its shape, type, and any sharding over devices."""
    abstract = jax.typeof(leaf)
    is_sharded = isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1
    return abstract.shape, abstract.dtype, abstract.weak_type, leaf.sharding if is_sharded else None


def _compiler_options(effort: int) -> dict[str, Any]:
    """Return XLA's options for this optimization level on a CPU, and none on any other device."""
    if default_device().platform != "cpu":
        return {}
    return {
        "xla_backend_optimization_level": effort,
        "xla_llvm_disable_expensive_passes": effort < _FULL_EFFORT,
        **_cpu_options(),
    }


@cache
def _cpu_options() -> dict[str, Any]:
    """Return as many of the options below as this XLA accepts, giving them up from the last.

    XLA's older CPU emitters compile these programs in half the time. Later versions have dropped them.
    """
    options: dict[str, Any] = {
        "xla_cpu_parallel_codegen_split_count": 2,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_use_fusion_emitters": False,
    }
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            if "INVALID_ARGUMENT" not in str(error):  # a passing fault says nothing about the options
                raise
            options.popitem()
    return options
