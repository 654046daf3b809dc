"""Programs in an accelerator's shape: lowered for CUDA and TPU, and run here against the usual answers."""

import re
import sys
from functools import partial

import jax
import numpy as np
import polars as pl
import pytest
from jax.extend.core import jaxprs_in_params
from plain import COLUMNS, numbers, trial

import jaxpn
from jaxpn._cohort import source
from jaxpn._runtime.compiling import Program
from jaxpn._runtime.settings import running, shaped_for
from jaxpn.learners import MLP, Logistic, Stack


@pytest.fixture
def lowered(monkeypatch):
    """The text and jaxpr of each program that is called. Nothing is compiled, and all outputs are a half."""
    texts = {}

    @running()
    def lower(program, *arrays, **static):
        function = jax.jit(partial(program.function, **static))
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(*arrays)
        texts.setdefault(program.function.__name__, []).append(
            (exported.mlir_module(), function.trace(*arrays).jaxpr)
        )
        shapes = exported.out_tree.unflatten(exported.out_avals)
        return jax.tree.map(
            lambda shape: jax.device_put(np.full(shape.shape, 0.5).astype(shape.dtype)), shapes
        )

    monkeypatch.setattr(Program, "__call__", lower)
    monkeypatch.setattr("jaxpn._engine.runner.Runner.compile_ahead", lambda _: None)  # no need to lower twice
    with shaped_for("gpu"):
        yield texts


def test_every_program_lowers_for_cuda_and_tpu_without_the_host(lowered, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    pl.DataFrame(trial(40_000)).write_parquet(tmp_path / "trial.parquet")
    result = jaxpn.estimate(tmp_path, **COLUMNS, repeats=1, training_rows=35_000, confounding=1)
    result.interval(), result.predict(trial(10))
    small = Stack([Logistic(), MLP()])
    jaxpn.estimate(trial(), **COLUMNS, learner=small, method="wald", cluster="site", propensity="estimate")
    jaxpn.estimate(trial(), **COLUMNS, repeats=1, propensity="estimate")
    wide = {f"v{j}": own for j, own in enumerate(np.random.default_rng(0).normal(size=(70, 403)))}
    jaxpn.estimate(trial() | wide, **COLUMNS | {"covariates": list(wide)}, repeats=1)
    jaxpn.from_counts((5, 9), (2, 9), method="exact").interval()
    jaxpn.estimate(trial(confounding=1), **COLUMNS, learner="logistic", method="exact", propensity="e")
    jaxpn.simulate(learner="logistic", replications=2)
    jaxpn.from_ratio(2.4, interval=(1.5, 3.8), baseline=0.1)

    modules = (module for name, module in list(sys.modules.items()) if name.startswith("jaxpn."))
    held = (own for module in modules for own in vars(module).values())
    assert set(lowered) == {own.function.__name__ for own in held if isinstance(own, Program)}
    assert all("cholesky" in text.lower() or "potrf" in text for text, _ in lowered["fit"])
    # A fit is one program, so one that never calls the host cannot move data step by step.
    for text in (text for texts in lowered.values() for text, _ in texts):
        assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)|@lapack", text)


def steps(jaxpr):
    """The turns of its loops, of which one that ends when it has converged counts once."""
    return sum(
        own.params.get("length", 1)
        * sum(map(steps, jaxprs_in_params(own.params)), own.primitive.name == "scan")
        for own in jaxpr.eqns
    )


def test_a_large_default_run_has_few_dependent_steps(lowered):
    jaxpn.estimate(trial(2**20), **COLUMNS)
    ((_, fit),), ((_, score),) = lowered["fit"], lowered["score"]
    assert 320 < steps(fit) + steps(score) < 500


@pytest.mark.parametrize(
    ("n", "options"),
    [(40_000, {"repeats": 1}), (403, {"learner": "logistic", "repeats": 3, "cluster": "site"})],
    ids=["in stages and tiles", "repeats at once"],
)
def test_an_accelerators_programs_give_the_usual_answers(n, options, compilations):
    data = trial(n)
    usual = jaxpn.estimate(data, **COLUMNS, **options)
    compilations.clear()
    with shaped_for("gpu"):
        shaped = jaxpn.estimate(data, **COLUMNS, **options)
    assert compilations
    np.testing.assert_allclose(numbers(shaped), numbers(usual), rtol=0, atol=0.05 * usual.lower_se)
    assert np.abs(shaped.predictions - usual.predictions).mean() < 1e-3
