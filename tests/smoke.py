"""One use of every dependency. `make floors` runs it, with the readers' tests, on their lowest versions."""

import json
import os
import subprocess
import sys

import flax.linen as nn
import polars as pl
import pytest
from flax import nnx
from plain import COLUMNS, trial
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import jaxpn
from jaxpn._runtime.progress import progress


def search():
    model = make_pipeline(make_column_transformer(("passthrough", ["v1", "v2"])), LogisticRegression())
    return GridSearchCV(model, {"logisticregression__tol": [1e-3, 1e-4]}, scoring="neg_log_loss", cv=2)


@pytest.mark.parametrize(
    "make", [lambda: "auto", lambda: nn.Dense(2), lambda: nnx.Linear(2, 2, rngs=nnx.Rngs(0)), search]
)
def test_an_estimate_and_its_report(make, tmp_path):
    result = jaxpn.estimate(trial(), **COLUMNS, learner=make(), weights="w", repeats=1)
    assert result.lower == pytest.approx(jaxpn.Design.named("paper").bounds()[0], abs=0.15)
    assert len(result.predict(trial(5)).lower) == 5
    result.report(tmp_path / "report.html")


def test_the_other_analyses(monkeypatch):
    assert 0 < jaxpn.Design.named("noise").bounds()[0] < 1  # by SciPy's Sobol points
    assert jaxpn.simulate(n=100, replications=2, learner="logistic", repeats=1).draws
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress("Counting", 1) as advance:
        advance(1)


def test_the_command(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "jaxpn", *map(str, arguments)]
        env = os.environ | {"JAXPN_CACHE": str(tmp_path / "cache")}
        done = subprocess.run(command, env=env, capture_output=True, check=True)
        assert b"cpu_aot_loader" not in done.stderr  # XLA's false alarm about a stored program
        return done.stdout

    text = pl.DataFrame(trial()).with_columns(place=pl.lit("Besançon, Côte d'Azur")).write_csv()
    (tmp_path / "trial.csv").write_bytes(text.encode("cp1252"))
    options = ["--treatment", "x", "--outcome", "y", "--covariates", "v1", "--learner", "logistic", "--json"]
    compiled, stored = (json.loads(run("estimate", tmp_path / "trial.csv", *options)) for _ in range(2))
    assert compiled["n"] == 403 and compiled["raw"] == stored["raw"]
    assert b"--treatment" in run("estimate", "--help")
