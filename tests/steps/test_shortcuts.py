"""Quick ways against the plain ones that they stand for."""

import re

import jax
import numpy as np
import pytest

from jaxpn._checks.inspection import _occurrences
from jaxpn._coding.moments import moments
from jaxpn._engine.flow import Packer
from jaxpn._steps.tiles import predict_own
from jaxpn.learners import Splines


@pytest.mark.parametrize("shares", [[0.2] * 5, [1, 0, 0], [0, 0.001, 0.999], [1 / 40] * 40])
def test_each_row_is_predicted_by_its_own_folds_model(shares):
    rng, learner = np.random.default_rng(len(shares)), Splines(knots=1)
    v, fold = np.float32(rng.normal(size=(4096, 2))), rng.choice(len(shares), 4096, p=shares)
    params = np.float32(rng.normal(size=(len(shares), 2, 5)))
    every = np.asarray(jax.jit(jax.vmap(learner.predict, (0, None)))(params, v))
    found = jax.jit(predict_own, static_argnums=(0, 4))(learner, params, v, fold, len(shares))
    np.testing.assert_allclose(found.T, every[fold, np.arange(4096)], atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_pieces_become_full_blocks_in_order(seed):
    packer, edges = Packer(16), np.sort(np.random.default_rng(seed).integers(0, 101, 8))
    pieces = np.split(np.arange(1, 101), edges)
    blocks = [*(block for own in pieces for block in packer.add({"a": own}, len(own))), *packer.flush()]
    assert np.stack([block["a"] for block in blocks]).ravel().tolist() == [*range(1, 101), *[0] * 12]


@pytest.mark.parametrize("seed", range(20))
def test_a_stretch_is_found_wherever_it_occurs(seed):
    rng = np.random.default_rng(seed)
    cells = rng.integers(0, 2 + seed % 3, 300 + seed, np.uint8).tobytes() * 3 + bytes(seed % 8)
    for stretch in cells[: 16 + seed], cells[-16 - seed :]:
        expected = [found.start() for found in re.finditer(b"(?=%s)" % re.escape(stretch), cells, re.S)]
        assert _occurrences(cells, stretch).tolist() == expected


@pytest.mark.parametrize("order", "CF")
def test_moments_of_long_single_precision_columns(order):
    scales, centres = [1, 1e-20, 1e25, 1, 1], [0, 0, 0, 30, 1e5]
    v = np.array(np.random.default_rng(0).normal(centres, scales, (300_001, 5)), np.float32, order=order)
    _, means, deviations = np.transpose(moments(list(v.T), len(v)))
    np.testing.assert_allclose((means - v.mean(0, float)) / scales, 0, atol=1e-5)
    np.testing.assert_allclose(deviations, v.astype(float).std(0), rtol=1e-3)
