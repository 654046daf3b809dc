"""Compiled programs on disk, from Python. tests/cli has races and damage."""

import os
import subprocess
import sys
from dataclasses import dataclass

import flax.linen as nn
import pytest

from jaxpn._runtime.cache import entry_for
from jaxpn.learners import MLP, Logistic, Network, Stack
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._choice import as_learner

PROGRAM = """
import sys, jax, jaxpn
compiled = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda event, *_, **__: compiled.append("backend_compile" in event))
class Own:
    def __repr__(self): return "Own()"
    def fit(self, key, rows): return rows.y.mean()
    def predict(self, params, v): return jax.numpy.full((len(v), 2), RISK)
options = dict(treatment="treat", outcome="pacu90min_throatPain", event=">0", covariates=["preOp_asa"])
result = jaxpn.estimate(jaxpn.datasets.licorice(), learner=LEARNER, repeats=1, **options)
print(result.raw[1], result.predictions[0, 0], sum(compiled), bool({"flax", "optax"} & set(sys.modules)))
"""


def test_a_new_process_compiles_nothing_but_never_takes_a_users_learner_from_disk(tmp_path):
    def run(learner, risk=0):
        program = PROGRAM.replace("LEARNER", learner).replace("RISK", str(risk))
        environment = os.environ | {"JAXPN_CACHE": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).split()

    first, second = run("'logistic'"), run("'logistic'")
    assert first[:2] == second[:2] and first[2] != "0" and second[2:] == ["0", "False"]
    assert [float(run("Own()", risk)[1]) for risk in (0.25, 0.75)] == [0.25, 0.75]


@dataclass(frozen=True)
class Tweaked(Logistic):
    pass


def test_only_what_our_source_settles_has_an_entry_and_no_two_share_one(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPN_CACHE", str(tmp_path))
    ours = [
        MLP(),
        MLP(hidden=16),
        Calibrated(MLP()),
        Stack([MLP()]),
        Stack([MLP()], 4),
        Logistic(1),
        Logistic(2),
    ]
    assert len({entry_for((learner,)) for learner in ours} - {None}) == len(ours)
    for theirs in Tweaked(), Stack([MLP(), Tweaked()]), Network(nn.Dense(2)), nn.Dense(2):
        assert entry_for((as_learner(theirs),)) is None
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPN_CACHE", "off")
        assert entry_for((MLP(),)) is None
