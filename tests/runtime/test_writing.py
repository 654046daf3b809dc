"""What reaches a terminal, standard output and a report's file, also from several threads."""

import os
import pickle
import stat
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import matplotlib
import numpy as np
import pytest

import jaxpn
from jaxpn._report import plots
from jaxpn._runtime.atomic import write_atomically
from jaxpn.learners._sklearn import _numpy_seeded

COUNTS = "counts --treated 41/116 --control 12/117"
OVERLAP_SECONDS = 0.2  # that one thread waits for another, which must never come


@pytest.mark.parametrize("kind", [jaxpn.InputError, jaxpn.AnalysisWarning])
def test_messages_spell_out_control_characters(kind):
    message = kind("Größe \x1b[2J\x9b\r\u202e")
    assert str(message) == str(pickle.loads(pickle.dumps(message))) == r"Größe \x1b[2J\x9b\r\u202e"


def test_a_warning_about_the_data_cannot_steer_a_terminal():
    rows = {"x": [0, 1] * 20, "y\x1b[2J": [0, 1, 1, 0, None] * 8}
    with pytest.warns(jaxpn.AnalysisWarning) as caught:
        jaxpn.estimate(rows, treatment="x", outcome="y\x1b[2J")
        warnings.warn("\x1b[2J", jaxpn.AnalysisWarning, stacklevel=1)
    assert all(str(warning.message).isprintable() for warning in caught)


def in_shell(arguments, unbuffered="", before="", **streams):
    command = ["sh", "-c", f'{before} exec "$0" -m jaxpn {arguments}', sys.executable]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, env=environment, stderr=subprocess.PIPE, text=True, **streams)


def assert_fails_in_one_line(process):
    (line,) = process.stderr.splitlines()
    assert process.returncode == 2 and line.startswith("error: Cannot write the answer")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it stands for a full disk")
@pytest.mark.parametrize(
    ("arguments", "unbuffered"),
    [(f"{COUNTS} --json >/dev/full", ""), ("--version >/dev/full", "1"), ("--help >&-", "")],
)
def test_an_answer_that_cannot_be_written_fails(arguments, unbuffered):
    assert_fails_in_one_line(in_shell(arguments, unbuffered))


def test_an_answer_that_is_cut_short_fails(tmp_path):
    with (tmp_path / "answer").open("w") as file:
        assert_fails_in_one_line(in_shell("estimate --help", "1", before="ulimit -f 1;", stdout=file))


def test_a_broken_pipe_fails():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        assert_fails_in_one_line(in_shell("--help", stdout=pipe))


def test_without_standard_error_no_message_joins_the_answer():
    process = in_shell("counts --treated 41 --control 12 2>&-", stdout=subprocess.PIPE)
    assert (process.returncode, process.stdout) == (2, "")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_rewritten_file_keeps_its_mode_and_a_new_one_follows_the_umask(tmp_path, mode):
    path, ordinary = tmp_path / "report.html", tmp_path / "ordinary"
    write_atomically(path, b"first")
    ordinary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(mode)
    write_atomically(path, b"second")
    assert (stat.S_IMODE(path.stat().st_mode), path.read_bytes()) == (mode, b"second")


def test_reports_from_two_threads_are_alike_and_leave_matplotlib_as_it_was(tmp_path, monkeypatch):
    result, new_figure = jaxpn.from_counts((41, 116), (12, 117)), plots.new_figure
    result.report(tmp_path / "alone")
    before, both_drawing = matplotlib.rcParams.copy(), threading.Barrier(2)

    def meeting(*arguments):
        with suppress(threading.BrokenBarrierError):
            both_drawing.wait(OVERLAP_SECONDS)
        return new_figure(*arguments)

    monkeypatch.setattr(plots, "new_figure", meeting)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(result.report, [tmp_path / "first", tmp_path / "second"]))
    assert both_drawing.broken
    assert len({page.read_bytes() for page in tmp_path.iterdir()}) == 1
    assert [name for name in before if name != "backend" and before[name] != matplotlib.rcParams[name]] == []


def test_fits_on_two_threads_each_draw_from_their_own_seed():
    both_seeded = threading.Barrier(2)

    def draw(seed):
        with _numpy_seeded(seed):
            with suppress(threading.BrokenBarrierError):
                both_seeded.wait(OVERLAP_SECONDS)
            return np.random.random()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(draw, [1, 2])) == [np.random.RandomState(seed).random() for seed in (1, 2)]
    assert both_seeded.broken
