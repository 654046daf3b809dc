"""Growth with the rows, streaming, agreement across devices and processes, and start-up."""

import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
import polars as pl

from bench.trials import Line, make_trial, median_seconds, timed

TRUTH = (0.50541, 0.73143)
JAXPN = [sys.executable, "-m", "jaxpn", "estimate"]
COLUMNS = ["--treatment", "x", "--outcome", "y", "--json"]
COVARIATES = ["--covariates", ",".join(f"v{j}" for j in range(10))]


def write_part(path: Path, n: int, seed: int, risks: bool = False) -> None:
    """The paper's design with eight more covariates of noise."""
    rng = np.random.default_rng(seed)
    v, x = rng.random((10, n), np.float32) * 2 - 1, rng.integers(0, 2, n, np.int8)
    control, treated = (1 / (1 + np.exp(-odds)) for odds in (2 * v[1] - v[0], 1 + 4 * v[0] - 2 * v[1]))
    columns = {"x": x, "y": rng.random(n) < np.where(x, treated, control)} | {
        f"v{j}": v[j] for j in range(10)
    }
    pl.DataFrame(columns | ({"r0": control, "r1": treated} if risks else {})).write_parquet(
        path, compression="lz4"
    )


def growth() -> Iterator[Line]:
    seconds = []
    for n in (10**6, 10**7):
        trial = make_trial(n, 20)
        trial.estimate("logistic")
        seconds.append(median_seconds(lambda trial=trial: trial.estimate("logistic"), 3))
    detail = "{:.2f} s and {:.2f} s warm; the fit takes 2^20 rows of the 10^7".format(*seconds)
    yield Line("time for 10^7 × 20 over 10^6 × 20, logistic", seconds[1] / seconds[0], "≤ 11", detail)


def stream() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        for part in range(50):
            write_part(Path(folder) / f"part-{part:02}.parquet", 2 * 10**6, part)
        process = subprocess.Popen(
            [*JAXPN, folder, *COLUMNS, *COVARIATES],
            stdout=subprocess.PIPE,
            env=os.environ | {"JAXPN_CACHE": "off"},
        )
        seconds, (printed, (_, _, usage)) = timed(lambda: (process.stdout.read(), os.wait4(process.pid, 0)))
    found, peak = json.loads(printed), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    z = np.subtract(found["raw"], TRUTH) / [found["lower_se"], found["upper_se"]]
    detail = (
        f"{peak / 1e9:.2f} GB, {seconds:.0f} s in all; bounds {z[0]:+.1f} and {z[1]:+.1f} se from the truth"
    )
    yield Line("10^8 × 10 from Parquet, all defaults: peak memory over 2 GB", peak / 2e9, "< 1", detail)


def agreement() -> Iterator[Line]:
    def start(*arguments: object, **environment: str) -> subprocess.Popen:
        command = list(map(str, [*JAXPN, *COLUMNS, *arguments]))
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment)

    def apart(parts: list[Path], flags: list[str]) -> tuple[float, float]:
        one = json.loads(start(*parts, *flags).communicate()[0])
        four = json.loads(
            start(*parts, *flags, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu").communicate()[0]
        )
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            joining = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--num-processes", 2]
        processes = [
            start(part, *flags, *joining, "--process-id", number) for number, part in enumerate(parts)
        ]
        two = json.loads(b"".join(process.communicate()[0] for process in processes))
        return np.abs(np.subtract([four["raw"], two["raw"]], one["raw"])).max(), min(
            one["lower_se"], one["upper_se"]
        )

    with tempfile.TemporaryDirectory() as folder:
        parts = [Path(folder) / f"{name}.parquet" for name in "ab"]
        for seed, (part, n) in enumerate(zip(parts, (30_000, 70_000), strict=True)):
            write_part(part, n, seed, risks=True)
        (fitted, se), (given, _) = apart(parts, COVARIATES), apart(parts, ["--predictions", "r0,r1"])
    name = "1 device, 4 devices and 2 processes, all defaults: largest difference in se"
    yield Line(
        name, fitted / se, "< 0.1", f"N = 10^5; given the same risks they differ by {given:.0e} (target 1e-9)"
    )


def startup() -> Iterator[Line]:
    flags = "--treatment treat --treated 0 --outcome pacu90min_throatPain --event >0 --covariates"
    covariates = "preOp_asa,preOp_calcBMI,preOp_mallampati,preOp_pain"
    command = [*JAXPN, str(files("jaxpn.datasets") / "licorice.csv"), *flags.split(), covariates]

    def seconds(command: list[str], cache: str) -> float:
        environment = os.environ | {"JAXPN_CACHE": cache}
        return timed(lambda: subprocess.run(command, check=True, capture_output=True, env=environment))[0]

    rounds, importing = [], [sys.executable, "-c", "import jax, flax.linen, optax"]
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(own, cache) for own in (importing, command, command)])
    bare, empty, filled = map(statistics.median, zip(*rounds, strict=True))
    yield Line(
        "the command on the licorice file over importing JAX, cache filled",
        filled / bare,
        "≤ 2",
        f"{filled:.1f} s; import {bare:.1f} s",
    )
    yield Line("the same, cache empty", empty / bare, "≤ 5", f"{empty:.1f} s")
