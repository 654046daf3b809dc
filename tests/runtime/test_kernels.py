"""The sums and the linear solve that everything else stands on, against NumPy."""

import math

import jax
import numpy as np
import pytest

from jaxpn._runtime.reducing import sum_each
from jaxpn.learners._solve import solve_damped


@pytest.mark.parametrize("n", [1, 403, 3 * 2**16])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_sums_of_long_columns_keep_their_precision(n, dtype, tolerance):
    terms = [np.full(n, 0.1, dtype), np.random.default_rng(0).random(n).astype(dtype)]
    with jax.enable_x64(True):
        found = jax.jit(sum_each)(terms)
    np.testing.assert_allclose(found, [math.fsum(term.tolist()) for term in terms], rtol=tolerance)


@pytest.mark.parametrize("size", [1, 7, 64, 65, 300])
def test_a_batch_of_systems_is_solved_and_an_indefinite_one_gives_nan(size):
    rng = np.random.default_rng(size)
    rows = rng.normal(size=(3, 4 * size, size)) * np.geomspace(1, 10, size)
    matrices, vectors = np.float32(rows.transpose(0, 2, 1) @ rows), np.float32(rng.normal(size=(3, size)))
    matrices[2, -1, -1] *= -1
    found = np.asarray(jax.jit(jax.vmap(lambda *system: solve_damped(*system, 0.0)))(matrices, vectors))
    expected = np.linalg.solve(np.float64(matrices[:2]), vectors[:2, :, None])[..., 0]
    np.testing.assert_allclose(found[:2], expected, atol=1e-5 * np.abs(expected).max())
    assert np.isnan(found[2]).any()
