"""Fit the outcome and propensity models for every fold of every split: the first half of cross-fitting."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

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

# The fields of a `Plan` that `fit` takes.
STATIC = ("learner", "folds", "repeats", "cells", "given", "estimated", "clustered")
_VALUES_PER_ROW = 8  # besides the covariates: a rough count, by which fits are batched to limit memory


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
) -> tuple[Models, Int[Array, " n"] | None]:
    """Return the models of every fold of every split, and perhaps each row's fold.

    A fold's model is fitted with weights of zero for the rows that it must not see, so all folds share one
    copy of the covariates. For a `Split` those are the fold's own rows. For a `Deal`, where a row's unit is
    its round and the folds are stages, they are the rows of later stages.

    Each row's fold is returned if there is a single split and JAX can trace the learner, which spares `score`
    the shuffle. Sharded rows are a window on `length` rows, from `start` on. `Plan` explains the other
    keywords.
    """
    outcome_learner = chained(learner, cells)
    block = block._replace(v=padded_with_copies(learner, block.v, block.weight))
    x, y, weight, frequency = _training_columns(block, cells, keeps_bytes=is_thin(outcome_learner))
    exits = None
    if cells.filling == "hazards":
        follow = block.follow
        exits = jnp.stack([follow.period, follow.censoring, follow.hazard], 1, dtype=np.float32)
    values_per_fold = len(x) * (_VALUES_PER_ROW + block.v.shape[1])

    def fit_split(seed: Array) -> tuple[Models, Array | None]:
        if isinstance(split, Deal):
            fold, rank = stage_of(split, block.unit), block.unit
        else:
            fold, rank = assign(seed, split, block.unit, block.label, folds)
        is_held_out = jnp.greater if isinstance(split, Deal) else jnp.equal
        cluster = block.unit if clustered else None
        rows = Rows(
            block.v, x, y, weight, rank, _frequency=frequency, _length=length, _start=start, _cluster=cluster
        )

        def cross_fit(learner: Learner, rows: Rows) -> Params:
            def fit_folds(numbers: Array) -> Params:
                weights = jnp.where(is_held_out(fold[None], numbers[:, None]), 0, weight[None])
                return fit_each(learner, key_of(seed), rows, weights)

            return over_folds(fit_folds, folds, values_per_fold, is_traceable(learner))

        outcome = treatment = None
        if estimated and screens(learner):
            # One search for confounders serves both models. It needs the outcome as one number from 0 to 1.
            scaled_y = y if cells.is_one_risk else jnp.asarray(cells.heights, np.float32)[y.astype(np.int32)]
            jointly = Jointly(learner, with_outcome=cells.is_one_risk and not given)
            outcome, treatment = cross_fit(jointly, replace(rows, y=scaled_y))
        elif estimated:
            treatment = cross_fit(learner, as_treatment(rows))
        if not given and outcome is None:
            outcome = cross_fit(outcome_learner, replace(rows, _exits=exits))
        return Models(outcome, treatment), fold if repeats == 1 else None

    seeds = split_seeds(split, repeats)
    if not is_traceable(learner):
        return _listed([fit_split(seed)[0] for seed in seeds]), None
    models, fold = over_repeats(fit_split, seeds, repeats, folds * values_per_fold)
    return models, None if fold is None else fold[0]


def _training_columns(
    block: Block, cells: Cells, keeps_bytes: bool
) -> tuple[Array, Array, Array, Array | None]:
    """Return each row's arm, cell, training weight and frequency, in float32.

    Columns of bytes stay as they are if the learner `keeps_bytes`. The training weight is the sampling weight
    times the frequency and, with Kaplan-Meier curves, times the inverse probability of censoring weight.
    """

    def converted(column: Array) -> Array:
        return jnp.asarray(column, column.dtype if keeps_bytes and column.dtype == np.int8 else np.float32)

    x = converted(block.x)
    y = converted(block.y)
    weight = converted(block.weight)
    frequency = None
    if block.frequency is not None:
        frequency = jnp.asarray(block.frequency, np.float32)
        weight = weight.astype(np.float32) * frequency
    if cells.filling == "curve":
        weight = weight.astype(np.float32) * block.follow.seen.astype(np.float32)
    return x, y, weight, frequency


def _listed(by_split: list[Models]) -> Models:
    """Return the splits' models as lists, for a learner whose parameters cannot be stacked in arrays."""
    first = by_split[0]
    return Models(
        outcome=None if first.outcome is None else [models.outcome for models in by_split],
        treatment=None if first.treatment is None else [models.treatment for models in by_split],
    )
