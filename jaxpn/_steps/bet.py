"""The scores of `method="exact"` with covariates, summed by round, and the sequential test that they give.

The hypothesis is that a side's bound is at most r. Then E (n - r m) ≤ 0 for every rule that picks a row's
numerator n and denominator m. Each row is scored with a model of earlier rounds alone (see `rounds`).
Given those rounds, the scores a and b of a round's two parts are independent and E a + E b ≤ 0. The product
of (1 + λ a)(1 + λ b) over the rounds is therefore a test supermartingale (Shafer, Shen, Vereshchagin and Vovk
2011), for any stakes λ that are fixed in advance of their round and keep both factors from being negative.

This module forms the sums. `_inference.betting` chooses the stakes, and docs/methods.md has the proof.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.betting import BettingTest, Rounds, Scores, at_fixed_stakes, fallback
from jaxpn._inference.exact import ExactTest, ordered
from jaxpn._inference.scores import Observed, arm_weights, cell_tables, chance_scores, picked, rules
from jaxpn._steps import tiles
from jaxpn._steps.prepare import weights_of
from jaxpn._steps.records import Block
from jaxpn._steps.rounds import Deal, deal_rows, stage_of
from jaxpn._steps.score import PADDING_PROPENSITY, Given, of_own_fold
from jaxpn.learners._base import Params, predict_each
from jaxpn.learners._chain import chained

_CAP_HEADROOM = 1.05  # a later row may be a little heavier than every training row, and still count in full
# Divided by a model's number of training rows, this is the informative pieces' head start in the rule. A tie
# must not give up a row's evidence.
_FAVOUR = 0.1


def heaviest(deal: Deal, early: Block, pieces: Pieces) -> Float[Array, " model"]:
    """Return each model's cap on the inverse probability weight of the rows that it scores.

    A stake is safe only if the scores have a bound that is known before their round. So the cap comes from
    the known propensities of the model's training rows: it is just above the greatest weight that any of
    them could have had, in either arm. The `unit` of the `early` rows is their round.
    """
    propensity = jnp.where(early.weight > 0, early.propensity, PADDING_PROPENSITY)
    weight = jnp.maximum(*weights_of(propensity, pieces))
    is_in_training = stage_of(deal, early.unit)[None] <= np.arange(len(deal.starts))[:, None]
    return _CAP_HEADROOM * jnp.where(is_in_training & (early.weight > 0)[None], weight[None], 1).max(1)


def bet(
    deal: Deal,
    block: Block,
    models: Params,
    caps: Float[Any, " model"] | None,
    pieces: Pieces,
    *,
    learner: Any,
    cells: Cells,
    capacity: int,
) -> Rounds:
    """Return the sums of a block's scores in each part of each of `capacity` rounds.

    `models` has the leading axes (1, model). If the learner runs on the host, its predictions come as `Given`
    instead. There are `caps`, from `heaviest`, if the rows have known propensities. Otherwise the two parts
    of a round are its arms. The pilot has no model, so its rows get the first piece and predictions of 0.
    """
    dtype = jnp.result_type(float)
    dealt = deal_rows(deal, block.unit, by_arm=caps is None)
    mass = (dealt.weight * (block.weight > 0)).astype(dtype)
    x = block.x.astype(dtype)
    y = block.y.astype(dtype)
    stage = stage_of(deal, dealt.round)
    sample_size = deal.edges[-1].astype(dtype)

    model = jnp.maximum(stage - 1, 0)
    fitted = _predict(learner, cells, models, block.v, model, len(deal.starts))
    probabilities = _valid_probabilities(list(jnp.where(stage[None] > 0, fitted, 0).astype(dtype)))
    favour = _FAVOUR * deal.spans[-1] / sample_size / deal.starts[model]
    rule = [piece * (stage > 0) for piece in rules(probabilities, pieces, favour)]

    if caps is None:
        treated_share = (deal.edges[2::2] - deal.edges[1::2]).sum() / sample_size
        scores = _arm_scores(Observed(x, y, probabilities, treated_share), rule, pieces)
        greatest_weight = mass
    else:
        propensity = jnp.where(block.weight > 0, block.propensity, PADDING_PROPENSITY).astype(dtype)
        cap = caps[model]
        scores = _arm_scores(Observed(x, y, probabilities, propensity), rule, pieces)
        scores = _weighted(scores, x, propensity, cap, pieces)
        greatest_weight = mass * cap

    round_and_part = 2 * dealt.round + dealt.part
    sum_by_part = partial(jax.ops.segment_sum, segment_ids=round_and_part, num_segments=2 * capacity)
    sums = jnp.stack([*(sum_by_part(score * mass) for score in scores), sum_by_part(greatest_weight)])
    # Each of the first three has two sides. The axis of length 1 is that of the repeats.
    numerator, denominator, control_variate, reach = jnp.split(sums.reshape(7, 1, capacity, 2), [2, 4, 6])
    return Rounds(numerator=numerator, denominator=denominator, fitted=control_variate, reach=reach)


def _predict(
    learner: Any, cells: Cells, models: Params, v: Any, model: Int[Array, " n"], count: int
) -> Float[Array, "prediction n"]:
    """Return each row's fitted probabilities, from the one of `count` models that is to score it."""
    params = jax.tree.map(lambda leaf: leaf[0], models)
    if isinstance(params, Given):
        return of_own_fold(params.chances, model)
    learner = chained(learner, cells)
    if tiles.repays(learner, len(model)):
        return tiles.predict_own(learner, params, v, model, count)
    return of_own_fold(predict_each(learner, params, v), model)


def _valid_probabilities(predictions: list[Array]) -> list[Array]:
    """Return probabilities from 0 to 1 that add up to at most 1 in each arm, whatever the learner gave.

    The caps on the stakes depend on that. A prediction of NaN becomes 0.
    """
    clipped = [jnp.where(prediction > 0, jnp.minimum(prediction, 1), 0) for prediction in predictions]
    per_arm = len(clipped) // 2
    probabilities = []
    for arm in clipped[:per_arm], clipped[per_arm:]:
        total = jnp.maximum(sum(arm), 1)
        probabilities += [probability / total for probability in arm]
    return probabilities


def _arm_scores(rows: Observed, rule: list[Array], pieces: Pieces) -> list[Array]:
    """Return both sides' numerators, then their denominators, and then the denominators' control variates.

    The AIPW scores are multiplied by the probability of the row's arm. That puts them on the scale of one
    arm's mean, so that the two arms' means add up to the estimate. A score is then a value that depends only
    on the row's piece, arm and cell, and a control variate from the model, which cancels between the arms.
    The numerator keeps its control variate. That of the denominator is returned apart, as the denominator
    without it less the denominator with it.
    """
    p_arm = jnp.where(rows.x > 0, rows.propensity, 1 - rows.propensity)
    as_in_a_trial = pieces._replace(tilted=False, estimated=False)
    terms = [p_arm * score for score in chance_scores(rows, as_in_a_trial)]
    numerators = picked(pieces.forms[:, :, 0], terms, rule, pieces.is_wide)
    adjusted_denominators = picked(pieces.forms[:, :, 1], terms, rule, pieces.is_wide)

    indicators = [(rows.x == arm) & (rows.cell == cell) for arm in (0, 1) for cell in range(pieces.cells)]
    by_arm_and_cell = cell_tables(pieces)[:, :, 1].reshape(2, -1, len(indicators))
    denominators = picked(by_arm_and_cell, indicators, rule, pieces.is_wide)
    control_variates = map(jnp.subtract, denominators, adjusted_denominators)
    return [*numerators, *denominators, *control_variates]


def _weighted(
    scores: list[Array],
    x: Float[Array, " n"],
    propensity: Float[Array, " n"],
    cap: Float[Array, " n"],
    pieces: Pieces,
) -> list[Array]:
    """Return the `_arm_scores` times each row's inverse probability weight.

    A row that could have weighed more than its cap, in either arm, counts as its worst case. That choice
    depends on its propensity and not on its arm or outcome, so it keeps the test valid.
    """
    target, *weight_by_arm = arm_weights(x, propensity, pieces)
    is_within_cap = jnp.maximum(*weights_of(propensity, pieces)) <= cap
    worst_numerators, worst_denominators = fallback(pieces)
    worst_cases = [*worst_numerators, *worst_denominators, 0, 0]
    weight = sum(weight_by_arm)
    return [
        jnp.where(is_within_cap, score * weight, worst * target)
        for score, worst in zip(scores, worst_cases, strict=True)
    ]


def test_of(deal: Deal, sums: Rounds, pieces: Pieces) -> ExactTest:
    """Return the sequential test, from the sums of all rows.

    Without strata, each stake follows the wealth so far. With strata the rounds differ in their means, and
    only the sum of those is at most 0. A stake that follows the wealth could exploit that, so the test is
    then a mixture over fixed stakes.
    """
    _, pilot_rounds, _, rounds = deal.spans
    sample_size = deal.edges[-1]
    rounds_per_row = (rounds / sample_size).astype(sums.reach.dtype)
    scores = Scores.of(sums, pieces, pilot_rounds, rounds_per_row)
    if len(deal.groups) > 1:
        return ordered(at_fixed_stakes(scores, rounds, sample_size), pieces)
    return ordered(BettingTest.of(scores, pilot_rounds, rounds), pieces)
