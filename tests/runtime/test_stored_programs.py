"""Stored programs that fail, JAX's own cache beside ours, and who may touch the entries."""

import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxpn._runtime import cache
from jaxpn._runtime.compiling import Program

BESIDE_JAXS_CACHE = """
import shutil, sys, jax, numpy as np
from jaxpn._runtime.cache import Entry
from jaxpn._runtime.compiling import Program

def waves(a): return jax.numpy.sin(a).cumsum()

Entry.drop = lambda self: sys.exit("a stored program failed")
for step in sys.argv[2:]:
    if step == "delete":
        shutil.rmtree(sys.argv[1])
    else:
        np.testing.assert_allclose(Program(waves)(np.arange(9.0)), np.sin(np.arange(9.0)).cumsum())
"""


def doubled(values):
    return 2 * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPN_CACHE", str(tmp_path))
    return tmp_path


def test_jaxs_own_cache_never_spoils_an_entry(folder):
    ours, theirs = folder / "ours", folder / "theirs"
    environment = os.environ | {
        "JAXPN_CACHE": str(ours),
        "JAX_COMPILATION_CACHE_DIR": str(theirs),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    steps = ["run", "delete", "run", "run"]
    subprocess.run([sys.executable, "-c", BESIDE_JAXS_CACHE, ours, *steps], env=environment, check=True)
    assert any(theirs.iterdir()) and any(ours.iterdir())


def fail(*_):
    raise jax.errors.JaxRuntimeError("NOT_FOUND: a function is missing")


class FailsWhenAwaited:
    block_until_ready = fail


@pytest.mark.parametrize("loaded", [None, fail, lambda _: FailsWhenAwaited()], ids=["load", "call", "wait"])
def test_a_stored_program_that_fails_is_replaced(folder, monkeypatch, loaded):
    Program(doubled)(np.arange(3))
    (entry,) = folder.iterdir()
    spoiled = entry.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(cache.Stored, "load", lambda *_: loaded)
        program = Program(doubled)
        assert [program(np.arange(3)).tolist() for _ in range(2)] == [[0, 2, 4]] * 2
    replacement = entry.read_bytes()
    assert replacement != spoiled
    assert Program(doubled)(np.arange(3)).tolist() == [0, 2, 4]
    assert entry.read_bytes() == replacement


def test_entries_are_private_and_one_that_others_could_edit_is_not_loaded(folder):
    umask = os.umask(0)
    try:
        Program(doubled)(np.arange(3))
    finally:
        os.umask(umask)
    (entry,) = folder.iterdir()
    assert stat.S_IMODE(entry.stat().st_mode) == 0o600
    assert cache.Entry(entry).read() is not None
    entry.chmod(0o664)
    assert cache.Entry(entry).read() is None
    Program(doubled)(np.arange(3))
    assert stat.S_IMODE(entry.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("variable", "expected"), [("JAXPN_CACHE", "kept"), ("XDG_CACHE_HOME", "kept/jaxpn")]
)
def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch, variable, expected):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("JAXPN_CACHE")
    monkeypatch.setenv(variable, "~/kept")
    assert cache.cache_folder() == tmp_path / "home" / expected
