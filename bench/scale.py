"""Growth with the rows, streaming, and agreement across devices and processes."""

import gzip
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl

from bench.trials import BASELINE, Line, make_trial, median_seconds, timed, trees

TRUTH = (0.50541, 0.73143)
JAXPN = [sys.executable, "-m", "jaxpn", "estimate"]
COLUMNS = ["--treatment", "x", "--outcome", "y", "--json"]
COVARIATES = ["--covariates", ",".join(f"v{j}" for j in range(10))]


def part(n: int, seed: int, width: int = 10, risks: bool = False, narrow: bool = False) -> pl.DataFrame:
    """The paper's design. Covariates beyond the second are noise; `narrow` ones are bytes."""
    rng = np.random.default_rng(seed)
    stored = (
        rng.integers(-128, 128, (width, n), np.int8) if narrow else rng.random((width, n), np.float32) * 2 - 1
    )
    v, x = (stored + np.float32(0.5)) / 128 if narrow else stored, rng.integers(0, 2, n, np.int8)
    control, treated = (1 / (1 + np.exp(-odds)) for odds in (2 * v[1] - v[0], 1 + 4 * v[0] - 2 * v[1]))
    columns = {"x": x, "y": rng.random(n, np.float32) < np.where(x, treated, control)}
    columns |= {f"v{j}": column for j, column in enumerate(stored)}
    return pl.DataFrame(columns | ({"r0": control, "r1": treated} if risks else {}))


def write_parts(folder: Path, count: int, n: int, **options: Any) -> Path:
    (folder := folder / "parts").mkdir()
    for number in range(count):
        part(n, number, **options).write_parquet(folder / f"{number:03}.parquet", compression="lz4")
    return folder


def measured(
    path: Path, covariates: list[str], truth: Any = TRUTH, **options: Any
) -> tuple[float, float, str]:
    """The command's seconds and peak gigabytes, and how far its bounds are from the truth."""
    process = subprocess.Popen([*JAXPN, path, *COLUMNS, *covariates], stdout=subprocess.PIPE, **options)
    seconds, (printed, (_, _, usage)) = timed(lambda: (process.stdout.read(), os.wait4(process.pid, 0)))
    found, peak = json.loads(printed), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    z = np.subtract(found["raw"], truth) / [found["lower_se"], found["upper_se"]]
    return (
        seconds,
        peak,
        f"{seconds:.0f} s, {peak:.2f} GB; bounds {z[0]:+.1f} and {z[1]:+.1f} se from the truth",
    )


def growth() -> Iterator[Line]:
    seconds = []
    for n in (10**6, 10**7):
        trial = make_trial(n, 20)
        trial.estimate("logistic")
        seconds.append(median_seconds(lambda trial=trial: trial.estimate("logistic"), 3))
    detail = "{:.2f} s and {:.2f} s warm; the fit takes 2^20 rows of the 10^7".format(*seconds)
    yield Line("time for 10^7 × 20 over 10^6 × 20, logistic", seconds[1] / seconds[0], "≤ 11", detail)


def host_work(folder: str) -> None:
    """Prints the seconds of a run whose programs return at once what they gave before."""
    import jax

    import jaxpn
    from jaxpn._runtime.compiling import Program

    call, answers = Program.__call__, {}

    def repeated(program: Program, *arrays: Any, **static: Any) -> Any:
        if program not in answers:
            answers[program] = jax.block_until_ready(call(program, *arrays, **static))
        return answers[program]

    def run() -> None:
        jaxpn.estimate(folder, treatment="x", outcome="y", covariates=COVARIATES[1].split(","))

    with mock.patch.object(Program, "__call__", repeated):
        run()
        print(median_seconds(run, 3))


def polars_reads(folder: str) -> None:
    print(*(timed(lambda: pl.read_parquet(folder).height)[0] for _ in range(2)))


def stream() -> Iterator[Line]:
    def printed(program: str) -> list[float]:
        return list(map(float, subprocess.check_output([sys.executable, "-c", program, folder]).split()))

    with tempfile.TemporaryDirectory() as scratch:
        folder = write_parts(Path(scratch), 50, 2 * 10**6)
        (seconds, _, detail), (before, _, _) = (
            measured(folder, COVARIATES, cwd=tree) for tree in trees(Path(scratch), sys.executable)
        )
        (host,) = printed("import sys, bench.scale as scale; scale.host_work(sys.argv[1])")
        read = "import sys, bench.scale as scale; scale.polars_reads(sys.argv[1])"
        first, again = map(statistics.median, zip(*(printed(read) for _ in range(3)), strict=True))
    yield Line(
        f"10^8 × 10 from Parquet, all defaults, over {BASELINE}",
        seconds / before,
        "≤ 0.5",
        f"{detail}; {before:.0f} s then",
    )
    detail = f"{host:.1f} s; the read {first:.1f} s, or {again:.1f} s when repeated in its process"
    yield Line("its host work over one polars read", host / first, "≤ 2.5", detail)


def subgroups() -> Iterator[Line]:
    from jaxpn._answers.estimate import estimate_each
    from jaxpn._files.parquet_file import ParquetFile

    def cells_read(outcomes: list[str], **options: Any) -> Counter[str]:
        read, cells = ParquetFile.read, Counter[str]()

        def counted(file: ParquetFile, names: list[str], rows: range) -> Any:
            cells.update(dict.fromkeys(names, len(rows)))
            return read(file, names, rows)

        options |= {"treatment": "x", "covariates": COVARIATES[1].split(","), "learner": "logistic"}
        with mock.patch.object(ParquetFile, "read", counted):
            estimate_each(path, outcomes, options)
        return cells

    with tempfile.TemporaryDirectory() as folder:
        rows, path = part(8 * 10**6, 0), Path(folder) / "rows.parquet"
        more = {"y2": pl.col("y") & (pl.col("v2") > 0), "y3": pl.col("y") | (pl.col("v3") > 0)}
        rows.with_columns(**more, site=np.random.default_rng(0).integers(10, size=len(rows))).write_parquet(
            path
        )
        one, many = (
            max(own.values()) / len(rows) for own in (cells_read(["y"]), cells_read(["y", *more], by="site"))
        )
    name = "reads of a column for three outcomes with ten subgroups, over those for one"
    yield Line(name, many / one, "≤ 1", f"{many:.2f} and {one:.2f} reads")


def billion() -> Iterator[Line]:
    v = np.stack(np.meshgrid(*[(np.arange(-128, 128) + 0.5) / 128] * 2))
    control, treated = (1 / (1 + np.exp(-odds)) for odds in (2 * v[1] - v[0], 1 + 4 * v[0] - 2 * v[1]))
    truth = (
        np.array([np.maximum(treated - control, 0).mean(), np.minimum(treated, 1 - control).mean()])
        / treated.mean()
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_parts(Path(scratch), 200, 5 * 10**6, width=2, narrow=True)
        _, peak, detail = measured(folder, ["--covariates", "v0,v1"], truth)
    yield Line("10^9 × 2 from Parquet, all defaults: peak memory over 1.5 GB", peak / 1.5, "< 1", detail)


def gzipped() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(path := Path(folder) / "rows.csv.gz", "wb", compresslevel=1) as file:
            for number in range(30):
                file.write(
                    part(10**6, number).write_csv(include_header=not number, float_precision=4).encode()
                )
        _, peak, detail = measured(path, COVARIATES)
    yield Line(
        "3 × 10^7 × 10 from a gzipped CSV, all defaults: peak memory over 1.5 GB", peak / 1.5, "< 1", detail
    )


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
            start(path, *flags, *joining, "--process-id", number) for number, path in enumerate(parts)
        ]
        two = json.loads(b"".join(process.communicate()[0] for process in processes))
        return np.abs(np.subtract([four["raw"], two["raw"]], one["raw"])).max(), min(
            one["lower_se"], one["upper_se"]
        )

    with tempfile.TemporaryDirectory() as folder:
        parts = [Path(folder) / f"{name}.parquet" for name in "ab"]
        for seed, (path, n) in enumerate(zip(parts, (30_000, 70_000), strict=True)):
            part(n, seed, risks=True).write_parquet(path)
        (fitted, se), (given, _) = apart(parts, COVARIATES), apart(parts, ["--predictions", "r0,r1"])
    name = "1 device, 4 devices and 2 processes, all defaults: largest difference in se"
    yield Line(
        name, fitted / se, "< 0.1", f"N = 10^5; given the same risks they differ by {given:.0e} (target 1e-9)"
    )
