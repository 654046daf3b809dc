"""The command line, in this process and as a whole process."""

import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from plain import QUICK, trial

import jaxpn
from jaxpn._runtime.cache import cache_folder

FLAGS = [
    "--treatment",
    "x",
    "--outcome",
    "y",
    "--covariates",
    "v1,v2",
    "--learner",
    "logistic",
    "--repeats",
    "1",
]
JAXPN = [sys.executable, "-m", "jaxpn"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "trial.csv"
    pl.DataFrame(trial()).with_columns(z=1 - pl.col("y")).write_csv(path)
    return path


def test_flags_are_the_python_arguments(path, command):
    options = {"measure": "ps", "seed": 4, "level": 0.9, "propensity": 0.5, "cluster": "site", "weights": "w"}
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    status, printed, errors = command("estimate", path, *FLAGS, *flags, "--json")
    assert (status, errors) == (0, "")
    assert json.loads(printed) == jaxpn.estimate(path, **QUICK, **options).to_dict()


def test_several_outcomes_and_individuals(path, command, tmp_path):
    arguments = ["estimate", path, *FLAGS, "--outcome", "z", "--predict", path]
    first, second = json.loads(command(*arguments, "--json")[1])
    assert second["raw"] == list(jaxpn.estimate(path, **QUICK, event=0).raw)
    assert first["prediction"]["lower"] == jaxpn.estimate(path, **QUICK).predict(path).lower.tolist()
    printed = command(*arguments, "--report", tmp_path / "r.html")[1]
    assert all(
        text in own
        for own in (printed, (tmp_path / "r.html").read_text())
        for text in ("z = 1", "Individuals")
    )


def test_counts_alone_and_with_an_observational_table(command, tmp_path):
    printed = command("counts", "--treated", "42/116", "--control", "22/117", "--json")[1]
    assert json.loads(printed)["one_sided"][0] == pytest.approx(0.248895, abs=1e-6)
    arguments = ["counts", "--treated", "16/1000", "--control", "14/1000", "--report", tmp_path / "r.html"]
    printed = command(*arguments, "--observational-treated", "2/1000", "--observational-control", "28/1000")[
        1
    ]
    assert "1.0000 to 1.0000" in printed and "1.0000 to 1.0000" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("passed", [True, False])
def test_verify_exits_1_on_a_failure(command, monkeypatch, passed):
    from jaxpn.influence import _verify

    check = _verify.Discrepancy("lower bound", "pn", "randomized", "random laws", 0.0 if passed else 1e-6)
    monkeypatch.setattr(_verify, "verify", lambda laws, seed: _verify.Verification(laws, seed, (check,)))
    status, printed, _ = command("verify", "--json")
    assert status == (not passed) and json.loads(printed)["passed"] == passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["estimate", "nowhere.csv", *FLAGS], "no file 'nowhere.csv'"),
        (["estimate", "PATH", *FLAGS, "--level", "95"], "level=95"),
        (["estimate", "PATH", *FLAGS, "--report", "PATH"], "is the data itself"),
        (["estimate", "PATH", *FLAGS, "--table", "no/folder/t.csv"], "folder does not exist"),
        (["estimate", "PATH", *FLAGS, "--process-id", "0"], "together"),
        (["estimate", "PATH", "--outcome", "y"], "--treatment"),
        (["counts", "--treated", "42", "--control", "1/2"], "events/total"),
        (["simulate", "--design", "null", "--control-risk", "0.1"], "either --design"),
        (["simulate", "--lam", "0,x"], "lam='x'"),
    ],
)
def test_bad_input_exits_2_with_a_message(path, command, arguments, message):
    status, printed, errors = command(*(path if part == "PATH" else part for part in arguments))
    assert (status, printed) == (2, "") and message in errors and "Traceback" not in errors


def test_help_does_not_import_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *JAXPN[1:], "estimate", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "--covariates" in run.stdout and "typer" in imported and "jax" not in imported


def test_the_cache_is_used_quietly_and_survives_races_and_damage(path, tmp_path):
    def start(**environment):
        environment = os.environ | {"JAXPN_CACHE": str(tmp_path), **environment}
        with path.open() as piped:
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            return subprocess.Popen(
                [*JAXPN, "estimate", "-", *FLAGS], stdin=piped, env=environment, text=True, **pipes
            )

    def entries():
        return {entry.name: entry.stat().st_ino for entry in tmp_path.iterdir()}

    expected = str(jaxpn.estimate(path, **QUICK)) + "\n", ""
    assert [process.communicate() for process in [start(), start()]] == [expected] * 2
    filled = entries()
    assert len(filled) == 4 and start().communicate() == expected and entries() == filled
    damaged = min(tmp_path.iterdir(), key=lambda entry: entry.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-100] + bytes(100))
    assert start().communicate() == expected
    assert [name for name, number in entries().items() if filled[name] != number] == [damaged.name]


def test_a_cached_fit_that_calls_lapack_runs_in_a_new_process(tmp_path):
    wide = {f"v{j}": column for j, column in enumerate(np.random.default_rng(0).normal(size=(40, 403)))}
    pl.DataFrame(trial() | wide).write_csv(tmp_path / "wide.csv")
    flags = f"--treatment x --outcome y --learner logistic --repeats 1 --covariates {','.join(wide)}"
    command = [*JAXPN, "estimate", tmp_path / "wide.csv", *flags.split()]
    environment = os.environ | {"JAXPN_CACHE": str(tmp_path / "cache")}
    compiled, loaded = (subprocess.check_output(command, env=environment) for _ in range(2))
    assert compiled == loaded
    assert any(b"lapack_" in entry.read_bytes() for entry in (tmp_path / "cache").iterdir())


def test_a_home_that_cannot_be_written_or_a_shared_folder_means_no_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPN_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder() == tmp_path / ".cache" / "jaxpn"
    cache_folder().chmod(0o777)
    assert cache_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    assert cache_folder() is None


def test_a_terminal_shows_progress_and_ctrl_c_is_clean(request):
    # A shell starts a background job with this signal ignored, and a child would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    terminal, child = pty.openpty()
    arguments = [*JAXPN, "simulate", "--learner", "logistic", "--replications", "1000000"]
    options = {"env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=child, **options) as process:
        os.close(child)
        shown = b""
        while b"Simulating" not in shown:
            shown += os.read(terminal, 4096)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(60) == 130 and not process.stdout.read()
        finally:
            process.kill()
    assert b"Traceback" not in os.read(terminal, 2**16)
    os.close(terminal)


def test_the_demo_fits_on_one_screen(command):
    status, printed, errors = command("demo", "--learner", "logistic")
    assert status == 0 and "2 rows were dropped" in errors
    assert sum(1 + max(len(line) - 1, 0) // 100 for line in (errors + printed).splitlines()) < 24
