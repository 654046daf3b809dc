import gc
import os
import tempfile

import jax
import pytest

# The suite is mostly compile time, so a plain jit gets the cheap options that jaxpn gives its small programs.
_CHEAP = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=2",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(_CHEAP))
# The quick tier, which `make test` runs, touches every feature. `make test-slow` runs all other tests.
_QUICK = (
    "jaxpn/",
    "tests/answers/test_ratio.py",
    "tests/checks/test_study_signs.py",
    "tests/cohort/test_time_scale.py",
    "tests/coding/",
    "tests/combined/",
    "tests/files/test_file_to_answer.py",
    "tests/files/test_formats.py",
    "tests/files/test_frames.py",
    "tests/influence/test_influence_one_step.py",
    "tests/released/",
    "tests/report/",
)
_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _COMPILED.append(event) if event.endswith("backend_compile_duration") else None
    )
)


def pytest_configure(config):
    """The workers and all that they start inherit this environment."""
    gc.set_threshold(50_000)  # tracing makes millions of objects
    if not hasattr(config, "workerinput"):
        # It is new for each run, in which a program is then compiled once. The last may outlive the run.
        programs = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(programs.cleanup)
        os.environ["JAXPN_CACHE"] = programs.name
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # an idle BLAS thread spins on another worker's core


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tier, and order the tests.

    The files that only read data go last. They are short, so no worker is left waiting for another.

    Notebooks and docs go first. They share programs, and the cache keeps only the latest.
    """
    for item in items:
        if not item.nodeid.startswith(_QUICK):
            item.add_marker("slow")
    order = {"tests": -1, "files": 1, "coding": 1}
    items.sort(key=lambda item: order.get(item.path.parent.name, 0))


@pytest.fixture
def uncached(monkeypatch):
    """For a test that watches a program being compiled, or makes one: on disk, a name stands for the code."""
    monkeypatch.setenv("JAXPN_CACHE", "off")


@pytest.fixture
def compilations(uncached):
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
