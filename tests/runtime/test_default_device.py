"""The user's default device, and a result that is opened where its device is absent."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from plain import QUICK, trial

import jaxpn

ON_THE_SECOND_DEVICE = """
import pickle, sys, jax, jaxpn
from plain import QUICK, trial
from jaxpn._engine import programs
from jaxpn._runtime import settings
from jaxpn._runtime.compiling import Program

used, call = set(), Program.__call__
def watched(program, *arrays, **static):
    outputs = call(program, *arrays, **static)
    used.update(jax.tree.leaves(outputs)[0].devices())
    return outputs
Program.__call__ = watched

both = jax.devices()
with settings.running(both[0]):  # our own choice of a device is not the user's
    assert settings.local_devices(None) == both
with jax.default_device("cpu"):
    assert settings.local_devices(None) == both
with jax.default_device(both[1]):
    assert programs.row_mesh(settings.local_devices("cpu"), 10**6) is None
    result = jaxpn.estimate(trial(), **QUICK)
    result.interval()
assert used == {both[1]}, used
assert result.to_dict()["settings"]["runtime"]["devices"] == 1

result._origin.settings["device"] = "gpu"
with open(sys.argv[1], "wb") as file:
    pickle.dump((result, result.predict({"v1": 0.5, "v2": 0.5}).lower), file)
"""


def test_a_run_stays_on_the_default_device_and_its_pickle_answers_without_it(tmp_path, monkeypatch):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    program = f"import sys; sys.path.append({str(Path(__file__).parents[1])!r}){ON_THE_SECOND_DEVICE}"
    subprocess.run([sys.executable, "-c", program, tmp_path / "result"], env=environment, check=True)

    def only_cpus(process_index=None, backend=None):
        if backend not in (None, "cpu"):
            raise RuntimeError(f"Unknown backend {backend}")
        return jax.devices("cpu")

    monkeypatch.setattr(jax, "local_devices", only_cpus)
    result, predicted = pickle.loads((tmp_path / "result").read_bytes())
    expected = jaxpn.estimate(trial(), **QUICK)
    np.testing.assert_allclose(result.interval(0.8), expected.interval(0.8), atol=1e-6)
    np.testing.assert_allclose(result.predict({"v1": 0.5, "v2": 0.5}).lower, predicted, atol=1e-6)
    assert str(result) == str(expected)
