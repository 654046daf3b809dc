"""The answers of release 938d498 still stand, but for those that were corrected."""

import json
from pathlib import Path

import numpy as np
import pytest
from answers import FITTED, answer

RECORDED = json.loads((Path(__file__).parent / "answers-938d498.json").read_text())
FITTED_TOLERANCE = 0.05  # standard errors; a fit in float32 rounds differently on each kind of CPU

# The standard errors by which a correction may move each of these, in a design that lacks the fault.
CORRECTED = {
    "logistic, censoring weighted": 0.5,  # follow-up is cut into four periods, where 938d498 had one
    "default, observational": 0.75,  # screening also tries bends and steps in sums of the covariates
}


@pytest.mark.parametrize("name", RECORDED)
def test_a_recorded_answer_stands(name):
    recorded, today = RECORDED[name], answer(name)
    tolerance = 1e-6
    if name in FITTED:
        tolerance += CORRECTED.get(name, FITTED_TOLERANCE) * np.array(recorded["se"])
    for figure in recorded:
        assert (np.abs(np.subtract(today[figure], recorded[figure])) <= tolerance).all(), figure
