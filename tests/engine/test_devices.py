"""Several devices, and several processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from plain import COLUMNS, GIVEN, trial

import jaxpn
from jaxpn.learners import Splines, Stack, Steps

ROWS = 20_000
FLAGS = ["--treatment", "x", "--outcome", "y", "--json"]
FITTED = [*FLAGS, "--covariates", "v1,v2", "--learner", "mlp", "--repeats", "1"]
SAME_RISKS = [*FLAGS, "--predictions", "risk0,risk1", "--cluster", "site", "--weights", "w"]
SAME_RISKS += ["--strata", "fold", "--confounding", "1"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two files of unequal length, sorted by arm."""
    folder, frame = tmp_path_factory.mktemp("parts"), pl.DataFrame(trial(ROWS)).sort("x", maintain_order=True)
    frame[:4000].write_parquet(folder / "a.parquet")
    frame[4000:].write_parquet(folder / "b.parquet")
    return [folder / "a.parquet", folder / "b.parquet"]


def alone(files, flags):
    fitted = COLUMNS | {"learner": "mlp", "repeats": 1}
    given = GIVEN | {"cluster": "site", "weights": "w", "strata": "fold", "confounding": 1}
    return jaxpn.estimate(files, **fitted if flags is FITTED else given).to_dict()


def assert_agrees(found, expected, flags):
    tolerance = 0.1 * expected["lower_se"] if flags is FITTED else 1e-9
    for name in ("raw", "lower_se", "upper_se", "interval"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)
    if flags is SAME_RISKS:
        curves = (pl.DataFrame(own["sensitivity"]["curve"]) for own in (found, expected))
        np.testing.assert_allclose(*curves, atol=1e-4)
    assert found["n"] == ROWS and found["diagnostics"]["inspected_rows"] == ROWS


def test_four_devices_agree_with_one(files):
    program = """
import json, sys, jaxpn
from jaxpn._cli import run
from jaxpn._engine import programs
for arguments in json.loads(sys.argv[1]): assert run(arguments) == 0; print("---")
for own in programs.fit, programs.score: assert all(dict(key[1])["mesh"].size == 4 for key in own._entries)
study = jaxpn.simulate(n=100, replications=8, learner="logistic", method="wald")
print(study.draws["estimates"].tolist())
"""
    commands = json.dumps([["estimate", *map(str, files), *flags] for flags in (FITTED, SAME_RISKS)])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", program, commands], env=environment, text=True)
    *answers, draws = map(json.loads, printed.split("---"))
    for found, flags in zip(answers, (FITTED, SAME_RISKS), strict=True):
        assert found["settings"]["runtime"]["devices"] == 4
        assert_agrees(found, alone(files, flags), flags)
    expected = jaxpn.simulate(n=100, replications=8, learner="logistic", method="wald").draws["estimates"]
    np.testing.assert_allclose(draws, expected, atol=1e-4)


def test_wide_fits_on_more_devices_than_cores_do_not_deadlock():
    program = """
import numpy as np, jaxpn
rng = np.random.default_rng(0)
v = {f"v{j}": rng.normal(size=2**14) for j in range(50)}
data = v | {"x": rng.integers(0, 2, 2**14), "y": rng.integers(0, 2, 2**14)}
print(jaxpn.estimate(data, treatment="x", outcome="y", covariates=list(v), learner="logistic", repeats=1).n)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    assert (
        int(subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=120)) == 2**14
    )


@pytest.fixture
def start():
    started = []

    def start(*arguments_of_each, timeout=30):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        for number, arguments in enumerate(arguments_of_each):
            joining = [
                "--coordinator",
                address,
                "--num-processes",
                2,
                "--process-id",
                number,
                "--timeout",
                timeout,
            ]
            command = map(str, [sys.executable, "-m", "jaxpn", "estimate", *arguments, *joining])
            started.append(
                subprocess.Popen(list(command), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            )
        return started

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("flags", [FITTED, SAME_RISKS], ids=["own files", "one list to divide"])
def test_two_processes_agree_with_one(files, flags, start):
    shares = [[file] for file in files] if flags is FITTED else [files, files]
    processes = start(*([*own, *flags] for own in shares))
    (printed, errors), silent = (process.communicate(timeout=200) for process in processes)
    assert [process.returncode for process in processes] == [0, 0], errors
    assert not errors and silent == ("", "")
    assert json.loads(printed)["settings"]["runtime"]["processes"] == 2
    assert_agrees(json.loads(printed), alone(files, flags), flags)


def test_two_processes_screen_and_check_an_observational_study_as_one_does(start, tmp_path):
    data = trial(1000, confounding=1.0)
    data["y"] = np.where((data["v2"] > 0.5) & (data["fold"] < 2), np.nan, data["y"])
    frame, paths = pl.DataFrame(data).with_columns(all=1), [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    for path, part in zip(paths, (frame[:300], frame[300:]), strict=True):
        part.write_parquet(path)
    flags = [*FLAGS, "--covariates", "v1,v2", "--propensity", "estimate", "--repeats", "1", "--by", "all"]
    (printed, errors), _ = (
        own.communicate(timeout=300) for own in start(*([path, *flags] for path in paths))
    )
    expected = jaxpn.estimate(paths, **COLUMNS, propensity="estimate", repeats=1, by="all")
    assert printed, errors
    assert json.loads(printed)["raw"] == pytest.approx(expected.raw, abs=0.05 * expected.lower_se)
    assert json.loads(printed)["warnings"] == list(expected.warnings) and "depends on 'v2'" in errors


def test_two_processes_deal_strata_into_rounds_as_one_does(files, start):
    """The first has no treated row."""
    flags = [
        *FLAGS,
        "--covariates",
        "v1,v2",
        "--learner",
        "logistic",
        "--method",
        "exact",
        "--strata",
        "fold",
    ]
    (printed, errors), _ = (own.communicate(timeout=300) for own in start(*([own, *flags] for own in files)))
    expected = jaxpn.estimate(files, **COLUMNS, learner="logistic", method="exact", strata="fold")
    assert printed, errors
    found = json.loads(printed)
    assert found["interval"] == pytest.approx(expected.interval(), abs=0.02 * expected.lower_se)
    assert found["no_covariates"]["interval"] == pytest.approx(expected.no_covariates.interval())


def test_two_tasks_find_each_other_from_slurms_variables(files):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    job |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    command = [sys.executable, "-m", "jaxpn", "estimate", *files, *FLAGS, "--distributed"]

    def run(task):
        return subprocess.check_output(command, env=os.environ | job | {"SLURM_PROCID": task}, timeout=200)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, "01")
    assert json.loads(first)["settings"]["runtime"]["processes"] == 2 and not second
    assert_agrees(json.loads(first), jaxpn.estimate(files, treatment="x", outcome="y").to_dict(), FLAGS)


def test_bad_input_on_one_process_stops_both(files, start, tmp_path):
    pl.read_parquet(files[1]).with_columns(w=-1.0).write_parquet(tmp_path / "bad.parquet")
    report = ["--report", tmp_path / "report.html"]
    for process in start([files[0], *SAME_RISKS, *report], [tmp_path / "bad.parquet", *SAME_RISKS, *report]):
        printed, errors = process.communicate(timeout=200)
        assert (
            process.returncode == 2 and not printed and "'w' has -1" in errors and "Traceback" not in errors
        )
    assert not report[1].exists()


@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_stops_and_writes_nothing(files, start, tmp_path, victim):
    pipe, report = tmp_path / "pipe", tmp_path / "report.html"
    os.mkfifo(pipe)
    processes = start(
        *([pipe if own == victim else files[own], *FITTED, "--report", report] for own in (0, 1)), timeout=15
    )
    deadline = time.monotonic() + 120
    while True:  # the victim opens its data only after it has joined
        try:
            writer = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError:
            assert time.monotonic() < deadline
            time.sleep(0.1)
    processes[victim].kill()
    printed, errors = processes[1 - victim].communicate(timeout=120)
    os.close(writer)
    assert processes[1 - victim].returncode == 1 and not printed and not report.exists()
    assert errors.startswith("error: The run stopped without an answer") and errors.count("\n") == 1


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, "all"),
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "1", "SLURM_LOCALID": "1"}, "1"),
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2", "JAX_LOCAL_DEVICE_IDS": "2,3"}, "2,3"),
    ],
)
def test_a_slurm_task_that_is_alone_on_its_host_gets_every_gpu(job, expected):
    """JAX itself settles the visible devices. A run of one process then needs no peer."""
    program = """
import os, sys, jax
from jaxpn._cli import cluster
os.environ[cluster._CHANNELS] = f"{os.dup(1)},{os.dup(2)},{os.pipe()[0]}"
with cluster.joined(cluster.Cluster(sys.argv[1], 1, 0, True, 30)):
    print(jax.config.values["jax_cuda_visible_devices"], flush=True)
"""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_PROCID": "0",
        "SLURM_LOCALID": "0",
    }
    printed = subprocess.check_output([sys.executable, "-c", program, address], env=os.environ | slurm | job)
    assert printed.split()[-1].decode() == expected


def test_each_of_two_hosts_fits_only_its_own_rows(tmp_path):
    program = """
import sys, jax, jaxpn
from jaxpn._engine import programs
from jaxpn.learners import Splines, Stack, Steps
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
stack = Stack([Splines(), Steps()])
result = jaxpn.estimate(sys.argv[3], treatment="x", outcome="y", covariates=["v1", "v2"], learner=stack)
(key,) = programs.fit._entries
print(max(shape[0] for shape, *_ in key[3] if shape) // 2, *result.raw)
"""
    frame = pl.DataFrame(trial(65_000))
    for number, rows in enumerate((frame[:32_001], frame[32_001:])):
        rows.write_parquet(tmp_path / f"{number}.parquet")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", program, f"127.0.0.1:{free.getsockname()[1]}"]
    with ThreadPoolExecutor(2) as pool:
        printed, _ = pool.map(
            lambda own: subprocess.check_output([*command, own, tmp_path], timeout=300), "01"
        )
    rows, *raw = map(float, printed.splitlines()[-1].split())
    expected = jaxpn.estimate(tmp_path, **COLUMNS, learner=Stack([Splines(), Steps()]))
    assert 32_999 <= rows <= 1.25 * 32_999
    assert raw == pytest.approx(expected.raw, abs=0.01 * expected.lower_se)
