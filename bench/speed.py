"""Warm and first-call times of `estimate` and `simulate`, as ratios to other libraries."""

import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from unittest import mock

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import jaxpn._answers.estimate  # imports are not timed, on either side
from bench import derive, peers
from bench.trials import Line, Trial, make_trial, median_seconds, timed
from jaxpn._checks.evidence import Watch
from jaxpn._cohort import source
from jaxpn._engine import analysis
from jaxpn._engine.runner import Runner


def paper_trial(n: int) -> Trial:
    rng = np.random.default_rng(n)
    v, x = rng.uniform(-1, 1, (n, 2)), rng.integers(0, 2, n)
    risks = 1 / (1 + np.exp(-v @ [[-1, 4], [2, -2]] - [0, 1]))
    return Trial(x, (rng.random(n) < risks[np.arange(n), x]).astype(int), v, risks)


def ours(trial: Trial, learner: str, runs: int = 5) -> tuple[float, float, jaxpn.Result]:
    first, result = timed(lambda: trial.estimate(learner))
    return first, median_seconds(lambda: trial.estimate(learner), runs), result


def against(name: str, target: float, trial: Trial, own: tuple, seconds: float, risks: np.ndarray) -> Line:
    first, warm, result = own
    errors = f"error {trial.error(result.predictions):.4f} against {trial.error(risks):.4f}"
    return Line(
        name,
        seconds / warm,
        f"≥ {target}",
        f"{warm:.3f} s warm, {first:.1f} s first; peer {seconds:.1f} s; {errors}",
    )


def first_call() -> None:
    trial = make_trial(10**6, 20)
    print(timed(lambda: trial.estimate("logistic"))[0])


def logistic() -> Iterator[Line]:
    trial = make_trial(10**6, 20)
    result, by_column = trial.estimate("logistic"), trial._replace(v=np.asfortranarray(trial.v))

    def loop_with(solver: str) -> np.ndarray:
        return peers.cross_fit(trial, LogisticRegression(solver=solver))

    def one_round() -> dict[str, float]:
        """In turns, so that a busy machine slows all alike and cannot hide the fastest solver."""
        fresh = [sys.executable, "-c", "from bench.speed import first_call; first_call()"]
        return {
            **{solver: timed(partial(loop_with, solver))[0] for solver in reversed(peers.SOLVERS)},
            "first": float(subprocess.check_output(fresh)),
            "warm": median_seconds(lambda: trial.estimate("logistic"), 3),
            "by column": median_seconds(lambda: by_column.estimate("logistic"), 3),
        }

    rounds = [one_round() for _ in range(9)]
    seconds = {name: statistics.median(own[name] for own in rounds) for name in rounds[0]}
    solver = min(peers.SOLVERS, key=seconds.get)
    first, warm, loop = seconds["first"], seconds["warm"], seconds[solver]
    own = first, warm, result

    def spread(name: str) -> str:
        ratios = [own[solver] / own[name] for own in rounds]
        return f"single rounds gave {min(ratios):.3g} to {max(ratios):.3g}"

    line = against(
        f"logistic, 10^6 × 20: scikit-learn loop ({solver})", 10, trial, own, loop, loop_with(solver)
    )
    yield line._replace(detail=f"{line.detail}; {spread('warm')}")
    columnar = seconds["by column"]
    yield Line("the same, with each column stored apart", loop / columnar, "", f"{columnar:.3f} s warm")
    import doubleml  # noqa: F401

    irm = timed(lambda: peers.double_ml(trial, LogisticRegression(solver=solver)))
    yield against("logistic, 10^6 × 20: DoubleMLIRM", 30, trial, own, *irm)
    yield Line("the same, first call: scikit-learn loop", loop / first, "> 1", spread("first"))
    yield Line("the same, first call: DoubleMLIRM", irm[0] / first, "> 1", "")
    yield from profile(trial, first, warm)


def profile(trial: Trial, first: float, warm: float) -> Iterator[Line]:
    """Stages are run one after another here; `estimate` overlaps the fit with the checks."""
    spent: Counter[str] = Counter()

    def watch(owner: object, name: str, stage: str) -> mock._patch:
        real = getattr(owner, name)

        def watched(*arguments: object, **options: object) -> object:
            start = time.perf_counter()
            answer = real(*arguments, **options)
            answer = jax.block_until_ready(answer)
            spent[stage] += time.perf_counter() - start
            return answer

        return mock.patch.object(owner, name, watched)

    with (
        watch(jaxpn._answers.estimate, "_cohort", "reading"),
        watch(analysis, "take_census", "checks"),
        watch(Watch, "evidence", "checks"),
        watch(source.Source, "_identify", "checksum"),
        watch(analysis, "draw_sample", "encoding"),
        watch(Runner, "fit", "training"),
        watch(Runner, "score", "scoring"),
    ):
        total = sum(timed(lambda: trial.estimate("logistic"))[0] for _ in range(5))
    spent["the rest"] = total - spent.total()
    shares = ", ".join(f"{stage} {seconds / total:.0%}" for stage, seconds in spent.items())
    yield Line("its profile: compilation over a warm call", (first - warm) / warm, "", f"warm: {shares}")
    read = min(timed(trial.v.max)[0] for _ in range(5))
    yield Line(
        "its time over one read of the input",
        warm / read,
        "",
        f"memory {trial.v.nbytes / read / 1e9:.1f} GB/s",
    )
    square = jax.numpy.ones((2048, 2048), "float32")
    rate = 2 * 2048**3 / min(timed(lambda: (square @ square).block_until_ready())[0] for _ in range(5))
    # Three passes of two products for ten models, and three Hessians on 32,768 rows.
    work = 3 * 2 * 2 * 10 * trial.v.size + 3 * 2 * 10 * 2**15 * 21**2
    detail = f"matmul {rate / 1e9:.0f} GFLOP/s; the fit needs {work / 1e9:.1f} GFLOP"
    yield Line(
        "its training over that work at the matmul rate", spent["training"] / 5 / (work / rate), "", detail
    )


def mlp() -> Iterator[Line]:
    from sklearn.neural_network import MLPClassifier

    trial, model = (
        make_trial(10**5, 20, curved=True),
        MLPClassifier((32, 32), early_stopping=True, random_state=0),
    )
    own = ours(trial, "mlp")
    yield against(
        "MLP, 10^5 × 20: MLPClassifier loop", 40, trial, own, *timed(lambda: peers.cross_fit(trial, model))
    )


def default() -> Iterator[Line]:
    from lightgbm import LGBMClassifier

    trial, model = make_trial(10**6, 20, curved=True), LGBMClassifier(verbose=-1)
    own = ours(trial, "auto", 3)
    yield against(
        "default learner, 10^6 × 20: LightGBM loop",
        5,
        trial,
        own,
        *timed(lambda: peers.cross_fit(trial, model)),
    )


def stack() -> Iterator[Line]:
    trial = paper_trial(2000)
    own, peer = ours(trial, "auto"), timed(lambda: peers.cross_fit(trial, peers.papers_stack()))
    yield against("default learner, N = 2000: StackingClassifier loop", 20, trial, own, *peer)


def simulation() -> Iterator[Line]:
    seconds, study = timed(lambda: jaxpn.simulate(n=500, learner="logistic"))
    trial, splits = paper_trial(500), study.settings["repeats"]
    loop = timed(lambda: [peers.cross_fit(trial, LogisticRegression()) for _ in range(1000)])[0]
    detail = f"{seconds:.1f} s with compilation; peer {splits} × {loop:.1f} s"
    yield Line(
        f"1,000 trials of N = 500, {splits} splits (the default): scikit-learn loop",
        splits * loop / seconds,
        "≥ 10",
        detail,
    )
    jax.clear_caches()
    single = timed(lambda: jaxpn.simulate(n=500, learner="logistic", method="wald"))[0]
    yield Line(
        "the same with one split (wald)",
        loop / single,
        "",
        f"{single:.1f} s with compilation; peer {loop:.1f} s",
    )


def dual() -> Iterator[Line]:
    import dualbounds  # noqa: F401

    trial = paper_trial(20_000)
    (first, warm, result), (seconds, theirs) = (
        ours(trial, "logistic"),
        timed(lambda: peers.dual_bounds(trial)),
    )
    apart = np.abs(result.raw - theirs) / [result.lower_se, result.upper_se]
    detail = (
        f"{warm:.3f} s warm, {first:.1f} s first; peer {seconds:.1f} s; bounds {apart.max():.2f} se apart"
    )
    yield Line("logistic, N = 20,000: DeltaDualBounds", seconds / warm, "≥ 100", detail)


def derivative() -> Iterator[Line]:
    found = derive.measure()
    detail = f"{found['derive_seconds']:.3f} s warm, {found['first_call_seconds']:.1f} s first"
    yield Line("`derive` on 10^6 atoms over one evaluation", found["ratio"], "≤ 10", detail)
