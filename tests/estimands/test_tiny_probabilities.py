"""The transport problem, where some probabilities lie near the solver's tolerance."""

import numpy as np
import pytest

from jaxpn._estimands.coupling import Coupling


@pytest.mark.parametrize("grades", [3, 7, 11])
def test_the_least_cost_is_the_total_variation_distance(grades):
    probabilities = 10 ** -np.random.default_rng(0).uniform(0, 14, (128, 2, grades))
    probabilities /= probabilities.sum(2, keepdims=True)
    differs = 1 - np.eye(grades)
    pairs = Coupling(np.zeros((2, 2, grades, grades))).solve(differs, probabilities)[0]
    distance = np.abs(probabilities[:, 1] - probabilities[:, 0]).sum(1) / 2
    np.testing.assert_allclose(pairs @ differs.ravel(), distance, atol=1e-8)
