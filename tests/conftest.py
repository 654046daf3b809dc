import os

import jax
import pytest

os.environ["JAXPN_CACHE"] = "off"
# The suite is mostly compile time, so a plain jit gets the cheap options that jaxpn gives its small programs.
_CHEAP = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=2",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(_CHEAP))
_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _COMPILED.append(event) if event.endswith("backend_compile_duration") else None
    )
)


def pytest_collection_modifyitems(items):
    """The files that only read data go last. They are short, so no worker is left waiting for another."""
    items.sort(key=lambda item: item.path.parent.name in ("files", "coding"))


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles anything."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and returns (status, stdout, stderr)."""
    from jaxpn._cli import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
