"""Many folds are fitted in batches."""

from functools import partial

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from jaxpn._estimands.cells import Cells
from jaxpn._steps import fit, prepare
from jaxpn._steps.records import Block
from jaxpn.learners import Logistic
from jaxpn.learners._choice import as_learner

DESIGN = {"repeats": 1, "cells": Cells(), "given": False, "estimated": False}


def trial(n, folds):
    """Row i is in fold i % folds."""
    rng, rows = np.random.default_rng(0), np.arange(n, dtype=np.int32)
    v = rng.normal(size=(n, 2)).astype(np.float32)
    x, y = (rng.random((2, n)) < 0.5).astype(np.int8)
    split = prepare.split(np.zeros(2, np.uint32), np.array([n, 0, 0]), given=True)
    return split, Block(v, x, y, np.ones(n, np.int8), rows, rows % folds, rows)


def test_memory_does_not_grow_with_the_folds():
    def scratch_bytes(folds):
        fitting = jax.jit(partial(fit.fit, learner=Logistic(), folds=folds, **DESIGN))
        return fitting.lower(*trial(8192, folds)).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(1000) < 1.5 * scratch_bytes(20)


@pytest.mark.parametrize("learner", [Logistic(), LogisticRegression(tol=1e-8)], ids=["traced", "on the host"])
def test_each_fold_of_a_batch_leaves_out_its_own_rows(learner, monkeypatch):
    monkeypatch.setattr("jaxpn._steps.folds._CPU_FOLD_CELLS", 0)
    (split, block), learner = trial(256, 23), as_learner(learner)
    (models,) = fit.fit(split, block, learner=learner, folds=23, **DESIGN)[0].outcome
    assert len(models) == 23
    for fold, model in enumerate(models):
        training = (block.label != fold) & (block.x == 1)
        reference = LogisticRegression(tol=1e-8).fit(block.v[training], block.y[training])
        risks = learner.predict(model, block.v)[:, 1]
        np.testing.assert_allclose(risks, reference.predict_proba(block.v)[:, 1], atol=1e-3)
