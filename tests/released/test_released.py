"""What a program or a file made with release 41456f6 or 938d498 relies on."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from surface import surface

import jaxpn

HERE = Path(__file__).parent


def lost(old, new, path=""):
    if not isinstance(old, dict):
        gained_default = isinstance(old, list) and old == [new[0], str(inspect.Parameter.empty)]
        return [] if old == new or gained_default else [f"{path}: {old} became {new}"]
    gone = [f"{path}.{name} is gone" for name in old if name not in new]
    return gone + [
        text for name in old if name in new for text in lost(old[name], new[name], f"{path}.{name}")
    ]


def test_every_name_argument_flag_and_key_remains(tmp_path):
    today = surface(tmp_path)
    for release in ("41456f6", "938d498"):
        assert lost(json.loads((HERE / f"surface-{release}.json").read_text()), today) == []


def test_its_checkpoint_resumes(tmp_path):
    path, study = (
        shutil.copy(HERE / "checkpoint.npz", tmp_path),
        {"n": 100, "learner": "logistic", "repeats": 1},
    )
    with pytest.warns(jaxpn.AnalysisWarning, match="first 2 trials"):
        resumed = jaxpn.simulate(**study, replications=4, checkpoint=path)
    with np.load(HERE / "checkpoint.npz") as stored:
        np.testing.assert_array_equal(resumed.draws["interval"][:2], stored["draws"][:, 3])
    afresh = jaxpn.simulate(**study, replications=4)
    np.testing.assert_allclose(resumed.draws["estimates"], afresh.draws["estimates"], atol=1e-5)
    np.testing.assert_allclose(resumed.draws["interval"][2:], afresh.draws["interval"][2:], atol=1e-5)
