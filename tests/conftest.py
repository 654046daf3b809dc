import os

import jax
import pytest

os.environ["JAXPN_CACHE"] = "off"
_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _COMPILED.append(event) if event.endswith("backend_compile_duration") else None
    )
)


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
