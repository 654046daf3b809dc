"""From a new process to its first answer. Name other interpreters, with another JAX, in OTHER_PYTHONS."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from bench.trials import BASELINE, Line, paper_trial, timed, trees

ROUNDS = 5
START = "import jax; (jax.numpy.ones(2) + 1).block_until_ready()"
ESTIMATE = (
    "import jaxpn; print(jaxpn.estimate('trial.csv', treatment='x', outcome='y', covariates=['v0', 'v1']))"
)
COMMAND = "-m jaxpn estimate trial.csv --treatment x --outcome y --covariates v0,v1"
WAYS = {"Python": ["-c", ESTIMATE], "the command": COMMAND.split()}


def startup() -> Iterator[Line]:
    for python in (sys.executable, *os.environ.get("OTHER_PYTHONS", "").split()):
        with tempfile.TemporaryDirectory() as folder:
            pl.DataFrame(paper_trial(2000).columns()).write_csv(Path(folder) / "trial.csv")
            yield from _of_interpreter(python, folder)


def _of_interpreter(python: str, folder: str) -> Iterator[Line]:
    ours, baseline = trees(Path(folder), python)

    def seconds(arguments: list[str], tree: Path, cache: str) -> float:
        options = {"env": os.environ | {"JAXPN_CACHE": cache, "PYTHONPATH": str(tree)}, "cwd": folder}
        return timed(
            lambda: subprocess.run([python, *arguments], check=True, capture_output=True, **options)
        )[0]

    def one_round(arguments: list[str]) -> list[float]:
        """In turns, so that a busy machine slows all alike."""
        earlier, own = (tempfile.mkdtemp(dir=folder) for _ in range(2))
        runs = (arguments, baseline, earlier), (arguments, ours, own), (arguments, ours, own)
        return [seconds(*run) for run in (*runs, (["-c", START], ours, "off"))]

    version = subprocess.check_output([python, "-c", "import jax; print(jax.__version__)"], text=True).strip()
    for way, arguments in WAYS.items():
        before, empty, filled, start = map(
            statistics.median, zip(*(one_round(arguments) for _ in range(ROUNDS)), strict=True)
        )
        yield Line(
            f"a new process to its answer over JAX's start: from {way}, JAX {version}, cache filled",
            filled / start,
            "≤ 1.8",
            f"{filled:.2f} s; JAX {start:.2f} s; with the cache empty {empty:.1f} s",
        )
        yield Line(f"the same, cache empty, over {BASELINE}", empty / before, "≤ 0.6", f"{before:.1f} s then")
