"""Score each row with the models that never saw it, and sum the scores.

This is the second half of cross-fitting (Chernozhukov and others 2018). The scores are those of augmented
inverse probability weighting (AIPW), which `_inference.scores` defines.

The axes are `repeat` (splits into folds), `fold`, `n` (rows) and `prediction`. The outcome model predicts
the probability of each cell but the first under control, and then under treatment.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.scores import Observed, rules
from jaxpn._inference.sums import Sums, cell_sums, counted, fold_sums, plug_in_sums, score_columns
from jaxpn._steps import tiles
from jaxpn._steps.filling import observe
from jaxpn._steps.folds import assign, over_repeats, split_seeds
from jaxpn._steps.records import Block, Models, Nuisance, Plan, Scored, Split
from jaxpn.learners._base import Learner, Params, is_traceable, predict_each
from jaxpn.learners._chain import chained

STATIC = ("learner", "folds", "cells", "method", "uneven")  # the fields of a `Plan` that `score` takes
PADDING_PROPENSITY = 0.5  # padding has no weight, but must not divide by zero
_MOST_FOLDS_TO_SELECT = 10  # up to here, choosing among the folds is quicker than a gather
_VALUES_PER_ROW_AND_FOLD = 8  # a rough count, by which repeats are batched to limit memory


class Given(NamedTuple):
    """Predictions that were computed elsewhere, and stand in for a model's parameters."""

    chances: Float[Any, "repeat fold_or_1 prediction n"]


class _Columns(NamedTuple):
    """A block's columns, in the float type of the scores."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]  # the cell
    weight: Float[Array, " n"]
    known_propensity: Float[Array, " n"]
    frequency: Float[Array, " n"] | None

    @classmethod
    def of(cls, block: Block, dtype: Any) -> "_Columns":
        x = jnp.asarray(block.x, dtype)
        y = jnp.asarray(block.y, dtype)
        weight = jnp.asarray(block.weight, dtype)
        propensity = jnp.where(weight > 0, jnp.asarray(block.propensity, dtype), PADDING_PROPENSITY)
        frequency = None if block.frequency is None else jnp.asarray(block.frequency, dtype)
        return cls(x, y, weight, propensity, frequency)

    def count_people(self, mask: Bool[Array, " n"] | None) -> Float[Array, ""]:
        """Return how many people the masked rows stand for, which is 0 if there is no mask."""
        dtype = self.weight.dtype
        if mask is None:
            return jnp.zeros((), dtype)
        (people,) = counted([(mask & (self.weight > 0)).astype(dtype)], self.frequency)
        return people.sum()


def outside(
    plan: Plan, models: Models, v: Float[Any, "n column"], given: Float[Any, "n prediction"]
) -> Models:
    """Return the predictions that a compiled `score` cannot make itself, and None for those that it can.

    They are the user's own, which are `given`, or those of a learner that runs on the host.
    """

    def on_host(learner: Any, params: Params | None) -> Given | None:
        if params is None or is_traceable(learner):
            return None
        return Given(np.stack([predict_each(learner, of_split, v) for of_split in params]))

    outcome: Given | None
    if plan.given:
        outcome = Given(given.T[None, None])
    else:
        outcome = on_host(chained(plan.learner, plan.cells), models.outcome)
    return Models(outcome, on_host(plan.learner, models.treatment))


def of_own_fold(
    values: Float[Array, "fold_or_1 prediction n_or_1"], fold: Int[Array, " n"]
) -> Float[Array, "prediction n"]:
    """Return each row's values for the fold that it is in."""
    values = jnp.broadcast_to(values, (*values.shape[:2], len(fold)))
    if len(values) > _MOST_FOLDS_TO_SELECT:
        return jnp.take_along_axis(values, fold[None, None], axis=0, mode="clip")[0]
    chosen, *later_folds = jnp.unstack(values)
    for number, of_fold in enumerate(later_folds, 1):
        chosen = jnp.where(fold[None] == number, of_fold, chosen)
    return chosen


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
    """Return the sums of a block's scores under every split, in the widest float type that is enabled.

    What was `computed` by `outside` takes the place of `models`. Without a `split` there is one repeat, and
    the block's labels are its folds. If `clustered`, each row's scores are returned too, to be summed within
    clusters. If `keeps`, so are its nuisances, for the sensitivity analysis.
    """
    dtype = jnp.result_type(float)
    pieces = nuisance.pieces
    repeats = len(nuisance.fold_rate)
    columns = _Columns.of(block, dtype)
    x, y, weight, known_propensity, frequency = columns

    def predict(learner: Learner, params: Params, fold: Array) -> Float[Array, "fold_or_1 prediction n_or_1"]:
        """Return every fold's predictions or, where no more is needed, those of each row's own fold."""
        if params is None:
            return nuisance.chances[None, :, None]
        if isinstance(params, Given):
            return params.chances
        if method != "wald" and tiles.repays(learner, len(fold)):
            return tiles.predict_own(learner, params, block.v, fold, folds)[None]
        return predict_each(learner, params, block.v)

    def score_split(inputs: tuple[Any, Models, Array]) -> Scored:
        seed, models, fold_rate = inputs
        fold = block.label if split is None else assign(seed, split, block.unit, block.label, folds)[0]
        by_fold = predict(chained(learner, cells), models.outcome, fold)
        fitted = list(of_own_fold(by_fold, fold).astype(dtype))

        fitted_propensity = is_propensity_clipped = None
        if models.treatment is None:
            rate = of_own_fold(fold_rate[:, None, None], fold)[0]
            propensity = jnp.where(nuisance.varies, known_propensity, rate)
        else:
            fitted_propensity = of_own_fold(predict(learner, models.treatment, fold), fold)[0].astype(dtype)
            propensity = jnp.clip(fitted_propensity, *nuisance.clip)
            is_propensity_clipped = fitted_propensity != propensity

        unadjusted = list(nuisance.chances if block.plain_chances is None else block.plain_chances.T)
        with_nuisances = partial(observe, cells, x, y, block.follow, unadjusted, nuisance)
        rows, is_observation_clipped = with_nuisances(fitted, propensity)
        if models.treatment is not None or (models.outcome is not None and cells.is_modelled):
            unadjusted_rows = rows  # confounding or selection would bias the unadjusted probabilities
        else:
            design_propensity = jnp.where(nuisance.varies, known_propensity, nuisance.sample_rate)
            unadjusted_rows, _ = with_nuisances(unadjusted, design_propensity)
        risks = _event_risks(rows.chances, pieces)
        risks += [values for values in (fitted_propensity, rows.seen) if values is not None]
        clipped = [columns.count_people(is_propensity_clipped), columns.count_people(is_observation_clipped)]

        rule = rules(rows.chances, pieces)
        scores = [weight * column for column in score_columns(rows, unadjusted_rows, rule, pieces)]
        is_member = (weight > 0)[None]
        plug_in = None
        if method == "wald":
            is_member = is_member & (fold[None] == jnp.arange(folds)[:, None])
            by_fold = jnp.broadcast_to(by_fold, (folds, len(rows.chances), len(x)))
            plug_in = jax.vmap(partial(_training_plug_in, columns, propensity, pieces))(by_fold, is_member)
        by_cell = cell_sums(rows, rule, weight, pieces, uneven, frequency)
        total, gram, size = fold_sums(scores, is_member, frequency)
        return Scored(
            sums=Sums(total, gram, size, by_cell, plug_in),
            clipped=jnp.stack(clipped),
            risks=jnp.stack(risks),
            rule_shares=jnp.stack([piece == 0 for piece in rule]),
            scores=jnp.stack(counted(scores, frequency)) if clustered else None,
            folds=fold if clustered else None,
            rows=_for_keeping(rows) if keeps else None,
        )

    models = Models(
        outcome=models.outcome if computed.outcome is None else computed.outcome,
        treatment=models.treatment if computed.treatment is None else computed.treatment,
    )
    seeds = None if split is None else split_seeds(split, repeats)
    values_per_repeat = len(x) * folds * _VALUES_PER_ROW_AND_FOLD
    scored = over_repeats(score_split, (seeds, models, nuisance.fold_rate), repeats, values_per_repeat)
    return scored._replace(risks=scored.risks.mean(0), rule_shares=scored.rule_shares.mean(0, jnp.float32))


def _event_risks(probabilities: Sequence[Array], pieces: Pieces) -> list[Array]:
    """Return the risk of the event under control and under treatment, from the cells' probabilities."""
    intercept, *slopes = pieces.events
    per_arm = pieces.cells - 1
    return [
        intercept + sum(slope * probability for slope, probability in zip(slopes, arm, strict=True))
        for arm in (probabilities[:per_arm], probabilities[per_arm:])
    ]


def _training_plug_in(
    columns: _Columns,
    propensity: Float[Array, " n"],
    pieces: Pieces,
    fitted: Float[Array, "prediction n"],
    is_held_out: Bool[Array, " n"],
) -> Array:
    """Return one fold's plug-in sums over its training rows, as the paper's Algorithm 1 needs them."""
    (mass,) = counted([jnp.where(is_held_out, 0, columns.weight)], columns.frequency)
    rows = Observed(columns.x, columns.y, list(fitted.astype(columns.weight.dtype)), propensity)
    return plug_in_sums(rows, mass, pieces)


def _for_keeping(rows: Observed) -> Observed:
    """Return the rows with a value for each in every array, and without the arm, which the block holds."""
    compact = rows._replace(x=None, cell=rows.cell.astype(np.int8))  # type: ignore[arg-type]
    return jax.tree.map(lambda values: jnp.broadcast_to(values, rows.x.shape), compact)
