import numpy as np
import pytest
from data_trial import encode, events

from jaxpn import InputError


def test_encoded_width():
    rng = np.random.default_rng(0)
    data = {f"x{j}": rng.permutation(1000) % 200 for j in range(11)}
    assert encode(data, list(data)[:10], list(data)[:10])[0].width == 1990
    with pytest.raises(InputError, match="2,189 columns, and the limit is 2,000"):
        encode(data, categorical=list(data))


def test_levels():
    assert encode({"x": np.arange(100_000)}, categorical=["x"])[0].width == 0
    with pytest.raises(InputError, match="'x' has more than 100,000 categories"):
        encode({"x": [f"P{i}" for i in range(100_001)]})


def test_at_most_200_levels_are_kept():
    encoder, _ = encode({"x": np.arange(3000) % 300}, categorical=["x"])
    assert encoder.width == 200


def test_an_outcome_with_many_values_needs_a_comparison():
    data = {"y": np.arange(1001)}
    assert events(data, ">=1000").sum() == 1
    with pytest.raises(InputError, match="more than 1,000 different values"):
        events(data, 5)
