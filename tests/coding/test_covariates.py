import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from data_trial import COVARIATES, N, encode, expected, standardized, trial

from jaxpn import InputError
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.leaks import giveaways
from jaxpn._coding.summary import summarize_covariates
from jaxpn._files.reading import as_table


def test_features_are_named_and_the_commonest_level_is_the_reference():
    encoder, _ = encode(trial(), COVARIATES)
    assert encoder.features == ("bmi", "bmi is missing", "income", "site = Malmö", "site = Zürich", "seen")
    assert encoder.warnings == ()
    assert "missing in 2 of 40 rows" in encoder.notes[0]


def test_binary_covariates_encode_alike():
    bits = [0, 1, 1, None, 1] * 4
    wanted = encode({"x": bits})[1]
    for no, yes in [(False, True), ("no", "yes"), ("FALSE", "TRUE")]:
        values = [None if bit is None else (no, yes)[bit] for bit in bits]
        np.testing.assert_allclose(encode({"x": values})[1], wanted, atol=1e-6)


def test_numbers_can_be_declared_categories():
    values = [1, 2, 2, 3]
    assert encode({"x": values})[0].features == ("x",)
    assert encode({"x": values}, categorical=["X"])[0].features == ("x = 1", "x = 3")
    assert encode({"x": pd.Categorical(values)})[0].features == ("x = 1", "x = 3")
    with pytest.raises(InputError, match="'z' is named as categorical but not as a covariate"):
        encode({"x": values, "z": values}, ["x"], ["z"])


def test_a_word_among_numbers_is_a_category_only_if_declared():
    data = {"x": ["1", "2", "2", "3a"]}
    with pytest.raises(InputError, match=r"'3a' in row 4.*--categorical"):
        encode(data)
    assert encode(data, categorical=["x"])[0].features == ("x = 1", "x = 3a")


def test_a_missing_category_gets_the_average_and_an_indicator():
    encoder, v = encode({"x": ["a", "b", None, "b"]})
    assert encoder.features == ("x = b", "x is missing")
    np.testing.assert_allclose(v.T, [standardized([0, 1, None, 1]), standardized([0, 0, 1, 0])], atol=1e-6)


def test_rare_levels_are_pooled():
    encoder, v = encode({"x": ["a"] * 30 + ["b"] * 5 + [f"rare {i // 2}" for i in range(24)]})
    assert encoder.features == ("x = b", "x = (rare)")
    np.testing.assert_allclose(v[:, 1], standardized([0] * 35 + [1] * 24), atol=1e-6)
    assert "12 rarest (24 rows) were pooled" in encoder.notes[0]


def test_a_thousand_sites_in_two_thousand_rows():
    sites = np.concatenate([np.arange(1000), np.random.default_rng(0).integers(1000, size=1000)])
    encoder, v = encode({"site": [f"site {site}" for site in sites]})
    assert v.shape == (2000, np.count_nonzero(np.bincount(sites) >= 5))
    assert np.abs(v).max() <= 5
    assert encoder.warnings == ()


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([0.1] * N, "constant"),
        (["a"] * N, "constant"),
        ([date(2024, 1, 1)] * N, "constant"),
        ([None] * N, "has no values"),
        (trial()["bmi"], "repeats 'bmi'"),
        ([site.upper() for site in trial()["site"]], "repeats 'site'"),
    ],
)
def test_constant_and_duplicate_columns_change_nothing(values, note):
    encoder, v = encode(trial() | {"extra": values}, [*COVARIATES, "extra", "bmi"])
    np.testing.assert_allclose(v, expected().v, atol=1e-6)
    assert note in encoder.notes[-1]


@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1), (1.7e18, 2**30), (0, 1e-30), (0, 1e300)])
def test_magnitude_does_not_matter(shift, scale):
    values = np.array([0.0, 1, 5, 2, 9])
    np.testing.assert_allclose(
        encode({"x": shift + scale * values})[1][:, 0], standardized(values), atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("n", list(range(N))),
        ("patient_id", [7 * i * i for i in range(N)]),
        ("n", [f"P{i}" for i in range(N)]),
    ],
)
def test_an_identifier_is_named(name, values):
    (warning,) = encode(trial() | {name: values}, [*COVARIATES, name])[0].warnings
    assert f"{name!r} looks like an identifier" in warning


@pytest.mark.parametrize("n", [60, 5000])
def test_giveaways_are_named_and_good_predictors_are_not(n):
    rng = np.random.default_rng(0)
    target = rng.integers(2, size=n)
    data = {
        "noise": rng.normal(size=n),
        "copy": 1 - target,
        "dose": target * rng.uniform(1, 2, n),
        "kit": np.array(list("adbc"))[2 * target + rng.integers(2, size=n)],
        "onset": np.where(target, rng.normal(size=n), np.nan),
        "predictor": target + rng.normal(size=n),
    }
    encoder, v = encode(data)
    assert giveaways(v, target, encoder) == ["copy", "dose", "kit", "onset"]
    assert giveaways(v, rng.permutation(target), encoder) == []


def test_a_misspelled_column_gets_a_suggestion():
    with pytest.raises(InputError, match=r"no column 'incme'\. Did you mean 'income'\?"):
        encode(trial(), ["incme"])


@pytest.mark.parametrize("rows", [1, 7])
def test_chunks_give_the_encoder_of_the_whole(rows):
    table = as_table(trial())
    chunks = [table.slice(start, start + rows) for start in range(0, N, rows)]
    encoder = Encoder.fit(json.loads(json.dumps(summarize_covariates(own, COVARIATES))) for own in chunks)
    v = np.concatenate([encoder.transform(chunk) for chunk in chunks])
    np.testing.assert_allclose(v, expected().v, atol=1e-6)


def test_padding_is_zero_and_aligned():
    encoder, v = encode(trial(), COVARIATES)
    padded = encoder.transform(as_table(trial()), rows=64)
    np.testing.assert_array_equal(padded, np.pad(v, [(0, 64 - N), (0, 0)]))
    assert padded.ctypes.data % 64 == 0


def test_new_data_with_unseen_values():
    encoder, _ = encode(trial(), ["income", "site"])
    new = as_table({"income": [None], "site": ["Paris"]})
    assert encoder.transform(new).tolist() == [[0, 0, 0]]
    missing, category = encoder.unseen(new).warnings
    assert "'income' is missing" in missing
    assert "'Paris'" in category


def test_columns_of_one_matrix_on_several_threads():
    matrix = np.random.default_rng(0).normal(3, 2, (300_000, 8))
    _, v = encode({f"x{j}": matrix[:, j] for j in range(8)})
    np.testing.assert_allclose(v, (matrix - matrix.mean(0)) / matrix.std(0), atol=1e-5)


def test_a_frequent_word_does_not_turn_measurements_into_categories():
    with pytest.raises(InputError, match="'not done' in row 21"):
        encode({"x": [str(i / 10) for i in range(20)] + ["not done"] * 60})
