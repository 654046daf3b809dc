"""Score each row with the model that never saw it, and sum the scores."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._inference.scores import Observed, rules
from jaxpn._inference.sums import Sums, cell_sums, counted, fold_sums, plug_in_sums, score_columns
from jaxpn._steps import tiles
from jaxpn._steps.filling import observe
from jaxpn._steps.folds import assign, over_repeats, split_seeds
from jaxpn._steps.records import Block, Models, Nuisance, Plan, Scored, Split
from jaxpn.learners._base import Learner, Params, is_traceable, predict_each
from jaxpn.learners._chain import chained

STATIC = ("learner", "folds", "cells", "method", "uneven")
_SELECTED_FOLDS = 10  # up to here, choosing among the folds is quicker than a gather


class Given(NamedTuple):
    """Chances computed elsewhere, (repeat, fold or 1, kind, n), standing in for parameters."""

    chances: Any


def outside(plan: Plan, models: Models, v: Any, given: Any) -> Models:
    """What a compiled `score` cannot work out: the user's own (n, kind) chances, or a host-side learner's."""

    def on_host(learner: Any, params: Params | None) -> Given | None:
        if params is None or is_traceable(learner):
            return None
        return Given(np.stack([predict_each(learner, split, v) for split in params]))

    outcome = (
        Given(given.T[None, None])
        if plan.given
        else on_host(chained(plan.learner, plan.cells), models.outcome)
    )
    return Models(outcome, on_host(plan.learner, models.treatment))


def of_own_fold(values: Array, fold: Array) -> Array:
    """From (fold or 1, kind, n or 1) values, the (kind, n) ones of each row's fold."""
    values = jnp.broadcast_to(values, (*values.shape[:2], len(fold)))
    if len(values) > _SELECTED_FOLDS:
        return jnp.take_along_axis(values, fold[None, None], axis=0, mode="clip")[0]
    chosen, *others = jnp.unstack(values)
    for index, other in enumerate(others, 1):
        chosen = jnp.where(fold[None] == index, other, chosen)
    return chosen


def _kept(rows: Observed) -> Observed:
    kept = rows._replace(x=None, cell=rows.cell.astype(np.int8))  # type: ignore[arg-type]
    return jax.tree.map(lambda own: jnp.broadcast_to(own, rows.x.shape), kept)


def score(
    split: Split | None,
    block: Block,
    models: Models,
    computed: Models,
    nuisance: Nuisance,
    *,
    learner: Any,
    folds: int,
    cells: Cells,
    method: str,
    uneven: bool,
    clustered: bool,
    keeps: bool = False,
) -> Scored:
    """Sum the scores of a block of rows under every split, in the widest float type that is enabled.

    What was `computed` outside takes the place of `models`. Without a `split` there is one repeat, and the
    block's labels are its folds.
    """
    dtype, pieces, repeats = jnp.result_type(float), nuisance.pieces, len(nuisance.fold_rate)
    x, y, weight, known = (jnp.asarray(a, dtype) for a in (block.x, block.y, block.weight, block.propensity))
    known = jnp.where(weight > 0, known, 0.5)  # padding must not divide by zero
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, dtype)

    def predict(learner: Learner, params: Params, fold: Array) -> Array:
        """By fold, or where that is all that is needed, of each row's own fold."""
        if params is None:
            return nuisance.chances[None, :, None]
        if isinstance(params, Given):
            return params.chances
        if method != "wald" and tiles.repays(learner, len(fold)):
            return tiles.predict_own(learner, params, block.v, fold, folds)[None]
        return predict_each(learner, params, block.v)

    def people(rows: Array | None) -> Array:
        if rows is None:
            return jnp.zeros((), dtype)
        return counted([(rows & (weight > 0)).astype(dtype)], frequency)[0].sum()

    def one_split(inputs: tuple[Any, Models, Array]) -> Scored:
        seed, models, fold_rate = inputs
        fold = block.label if split is None else assign(seed, split, block.unit, block.label, folds)[0]
        by_fold = predict(chained(learner, cells), models.outcome, fold)
        fitted, extra = list(of_own_fold(by_fold, fold).astype(dtype)), []
        if models.treatment is None:
            propensity = jnp.where(nuisance.varies, known, of_own_fold(fold_rate[:, None, None], fold)[0])
        else:
            extra.append(of_own_fold(predict(learner, models.treatment, fold), fold)[0].astype(dtype))
            propensity = jnp.clip(extra[0], *nuisance.clip)
        crude = list(nuisance.chances if block.plain_chances is None else block.plain_chances.T)
        seeing = partial(observe, cells, x, y, block.follow, crude, nuisance)
        rows, is_hidden = seeing(fitted, propensity)
        if models.treatment is not None or (models.outcome is not None and cells.is_modelled):
            plain = rows  # crude chances would be biased
        else:
            plain = seeing(crude, jnp.where(nuisance.varies, known, nuisance.sample_rate))[0]
        chances, (base, *slopes) = rows.chances, pieces.events
        arms = chances[: pieces.cells - 1], chances[pieces.cells - 1 :]
        risks = [base + sum(event * own for event, own in zip(slopes, arm, strict=True)) for arm in arms]
        risks += extra + ([] if rows.seen is None else [rows.seen])
        clipped = people(extra[0] != propensity if extra else None), people(is_hidden)

        rule = rules(chances, pieces)
        scores = [weight * column for column in score_columns(rows, plain, rule, pieces)]
        member, plug_in = (weight > 0)[None], None
        if method == "wald":
            member = member & (fold[None] == jnp.arange(folds)[:, None])

            def in_training(own: Array, inside: Array) -> Array:
                (mass,) = counted([jnp.where(inside, 0, weight)], frequency)
                return plug_in_sums(Observed(x, y, list(own.astype(dtype)), propensity), mass, pieces)

            plug_in = jax.vmap(in_training)(jnp.broadcast_to(by_fold, (folds, len(chances), len(x))), member)
        by_cell = cell_sums(rows, rule, weight, pieces, uneven, frequency)
        return Scored(
            Sums(*fold_sums(scores, member, frequency), by_cell, plug_in),
            jnp.stack(clipped),
            jnp.stack(risks),
            jnp.stack([piece == 0 for piece in rule]),
            jnp.stack(counted(scores, frequency)) if clustered else None,
            fold if clustered else None,
            _kept(rows) if keeps else None,
        )

    models = Models(*(own if given is None else given for own, given in zip(models, computed, strict=True)))
    inputs = None if split is None else split_seeds(split, repeats), models, nuisance.fold_rate
    scored = over_repeats(one_split, inputs, repeats, len(x) * folds * 8)
    return scored._replace(risks=scored.risks.mean(0), rule_shares=scored.rule_shares.mean(0, jnp.float32))
