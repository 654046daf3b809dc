"""From the file to the answer."""

import numpy as np
import pandas as pd
import pytest
from data_trial import COVARIATES, N, changed, text, trial
from data_writers import WRITERS

import jaxpn


def estimate(data, covariates=COVARIATES):
    rule = {"treatment": "arm", "treated": "drug", "outcome": "pain", "event": ">0"}
    return jaxpn.estimate(data, **rule, covariates=covariates, learner="logistic", repeats=1)


def test_files_and_frames_give_one_answer(load):
    clean = estimate(trial())
    assert clean.n == N - 1  # only the row without an outcome is lost
    messy = "Pain trial\n" + text(delimiter=";", na="N/A", number=lambda x: str(x).replace(".", ","))
    files = [messy.encode("utf-16"), *(WRITERS[suffix](trial()) for suffix in ("parquet", "xlsx", "rda"))]
    for data in (
        pd.DataFrame(trial()).convert_dtypes(),
        *(load(file, f"trial{i}") for i, file in enumerate(files)),
    ):
        result = estimate(data)
        np.testing.assert_allclose(result.predictions, clean.predictions, atol=1e-6)
        np.testing.assert_allclose(
            [*result.raw, *result.interval()], [*clean.raw, *clean.interval()], atol=1e-6
        )


def test_the_warnings_of_the_input_reach_the_result():
    data = changed("pain", 1, 99)
    data["dose"] = [10 * (arm == "drug") for arm in data["arm"]]
    with pytest.warns(jaxpn.AnalysisWarning):
        warnings = estimate(data, ["id", "dose", "bmi", "site"]).warnings
    for cause in ("'id' looks like an identifier", "'dose'", "'99' counts as an event"):
        assert any(cause in warning for warning in warnings)
