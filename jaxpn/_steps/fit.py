"""Fit a model for every fold of every split."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._runtime.hashing import key_of
from jaxpn._steps.folds import assign, over_folds, over_repeats, split_seeds
from jaxpn._steps.records import Block, Models, Split
from jaxpn._steps.rounds import Deal, stage_of
from jaxpn.learners._base import Learner, Params, Rows, as_treatment, fit_each, is_thin, is_traceable
from jaxpn.learners._chain import chained
from jaxpn.learners._choice import screens
from jaxpn.learners._padding import padded_with_copies
from jaxpn.learners._screened import Jointly

STATIC = ("learner", "folds", "repeats", "cells", "given", "estimated", "clustered")


def fit(
    split: Split | Deal,
    block: Block,
    start: Array | None = None,
    *,
    learner: Learner,
    folds: int,
    repeats: int,
    cells: Cells,
    given: bool,
    estimated: bool,
    clustered: bool = False,
    length: int | None = None,
) -> tuple[Models, Array | None]:
    """Fit every fold of every split. A fold is a mask on the weights, so all share one copy of `v`.

    With a single split, each row's fold is returned too, which spares `score` the shuffle. Sharded rows are a
    window on `length` rows, from `start` on. For a `Deal`, a unit is a round and a fold is a stage.
    """
    of_outcome = chained(learner, cells)
    block = block._replace(v=padded_with_copies(learner, block.v, block.weight))
    x, y, weight = (
        jnp.asarray(a, a.dtype if is_thin(of_outcome) and a.dtype == np.int8 else np.float32)
        for a in (block.x, block.y, block.weight)
    )
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, np.float32)
    weight = weight if frequency is None else weight.astype(np.float32) * frequency
    if cells.filling == "curve":
        weight = weight.astype(np.float32) * block.follow.seen.astype(np.float32)
    exits = jnp.stack(block.follow[2:], 1, dtype=np.float32) if cells.filling == "hazards" else None

    def one_split(seed: Array) -> tuple[Models, Array | None]:
        if isinstance(split, Deal):
            fold, rank = stage_of(split, block.unit), block.unit
        else:
            fold, rank = assign(seed, split, block.unit, block.label, folds)
        is_hidden = jnp.greater if isinstance(split, Deal) else jnp.equal
        cluster = block.unit if clustered else None
        rows = Rows(block.v, x, y, weight, rank, frequency, length, start, _cluster=cluster)

        def each(learner: Learner, rows: Rows) -> Params:
            def of_folds(numbers: Array) -> Params:
                weights = jnp.where(is_hidden(fold[None], numbers[:, None]), 0, weight[None])
                return fit_each(learner, key_of(seed), rows, weights)

            return over_folds(of_folds, folds, len(x) * (8 + block.v.shape[1]), is_traceable(learner))

        outcome = treatment = None
        if estimated and screens(learner):
            heights = y if cells.is_one_risk else jnp.asarray(cells.heights, np.float32)[y.astype(np.int32)]
            jointly = Jointly(learner, with_outcome=cells.is_one_risk and not given)
            outcome, treatment = each(jointly, rows=replace(rows, y=heights))
        elif estimated:
            treatment = each(learner, rows=as_treatment(rows))
        if not given and outcome is None:
            outcome = each(of_outcome, rows=replace(rows, _exits=exits))
        return Models(outcome, treatment), fold if repeats == 1 else None

    seeds = split_seeds(split, repeats)
    if not is_traceable(learner):
        fits = [one_split(seed)[0] for seed in seeds]
        return Models(*(None if parts[0] is None else list(parts) for parts in zip(*fits, strict=True))), None
    models, fold = over_repeats(one_split, seeds, repeats, len(x) * folds * (8 + block.v.shape[1]))
    return models, None if fold is None else fold[0]
