"""Score each row with a model of earlier rounds alone, and sum the scores of each round."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.betting import BettingTest, Rounds, Scores, at_fixed_stakes, fallback
from jaxpn._inference.exact import ExactTest, ordered
from jaxpn._inference.scores import Observed, arm_weights, cell_tables, chance_scores, picked, rules
from jaxpn._steps import tiles
from jaxpn._steps.prepare import weights_of
from jaxpn._steps.records import Block
from jaxpn._steps.rounds import Deal, deal_rows, stage_of
from jaxpn._steps.score import Given, of_own_fold
from jaxpn.learners._base import Params, predict_each
from jaxpn.learners._chain import chained

_HEADROOM = 1.05
_FAVOUR = 0.1  # over the training rows: a tie must not give up a row's evidence


def heaviest(deal: Deal, early: Block, pieces: Pieces) -> Array:
    """For each model, the weight that a later row may have, from its training rows' known propensities."""
    weight = jnp.maximum(*weights_of(jnp.where(early.weight > 0, early.propensity, 0.5), pieces))
    is_seen = stage_of(deal, early.unit)[None] <= np.arange(len(deal.starts))[:, None]
    return _HEADROOM * jnp.where(is_seen & (early.weight > 0)[None], weight[None], 1).max(1)


def bet(
    deal: Deal,
    block: Block,
    models: Params,
    caps: Any,
    pieces: Pieces,
    *,
    learner: Any,
    cells: Cells,
    capacity: int,
) -> Rounds:
    """Of a block of rows, with `Given` chances in place of `models` if the learner runs on the host.

    There are `caps` if the rows have known propensities. Otherwise the deal follows the arms.
    """
    dtype, dealt = jnp.result_type(float), deal_rows(deal, block.unit, by_arm=caps is None)
    x, y, mass = (own.astype(dtype) for own in (block.x, block.y, dealt.weight * (block.weight > 0)))
    stage, rows = stage_of(deal, dealt.round), deal.edges[-1].astype(dtype)
    model, params = jnp.maximum(stage - 1, 0), jax.tree.map(lambda own: own[0], models)
    if isinstance(params, Given):
        fitted = of_own_fold(params.chances, model)
    elif tiles.repays(learner := chained(learner, cells), len(x)):
        fitted = tiles.predict_own(learner, params, block.v, model, len(deal.starts))
    else:
        fitted = of_own_fold(predict_each(learner, params, block.v), model)
    chances = _possible(list(jnp.where(stage[None] > 0, fitted, 0).astype(dtype)))
    favour = _FAVOUR * deal.spans[-1] / rows / deal.starts[model]
    rule = [piece * (stage > 0) for piece in rules(chances, pieces, favour)]

    if caps is None:
        share = (deal.edges[2::2] - deal.edges[1::2]).sum() / rows
        scores, reach = _scores(Observed(x, y, chances, share), rule, pieces), mass
    else:
        known, cap = jnp.where(block.weight > 0, block.propensity, 0.5).astype(dtype), caps[model]
        scores = _weighed(_scores(Observed(x, y, chances, known), rule, pieces), x, known, cap, pieces)
        reach = mass * cap
    add_up = partial(jax.ops.segment_sum, segment_ids=2 * dealt.round + dealt.part, num_segments=2 * capacity)
    sums = jnp.stack([*(add_up(score * mass) for score in scores), add_up(reach)])
    return Rounds(*jnp.split(sums.reshape(7, 1, capacity, 2), [2, 4, 6]))


def _possible(chances: list[Array]) -> list[Array]:
    """Chances that add up to at most 1 in each arm, whatever the learner gave. The stakes' caps need it."""
    chances = [jnp.where(own > 0, jnp.minimum(own, 1), 0) for own in chances]
    arms = chances[: len(chances) // 2], chances[len(chances) // 2 :]
    return [own / jnp.maximum(sum(arm), 1) for arm in arms for own in arm]


def _scores(rows: Observed, rule: list[Array], pieces: Pieces) -> list[Array]:
    """Both sides' columns of `Rounds` but the last, on the scale of one arm's mean."""
    own_arm = jnp.where(rows.x > 0, rows.propensity, 1 - rows.propensity)
    terms = [own_arm * score for score in chance_scores(rows, pieces._replace(tilted=False, estimated=False))]
    numerators, denominators = (
        picked(pieces.forms[:, :, part], terms, rule, pieces.is_wide) for part in (0, 1)
    )
    shown = [(rows.x == arm) & (rows.cell == cell) for arm in (0, 1) for cell in range(pieces.cells)]
    plain = picked(cell_tables(pieces)[:, :, 1].reshape(2, -1, len(shown)), shown, rule, pieces.is_wide)
    return [*numerators, *plain, *map(jnp.subtract, plain, denominators)]


def _weighed(scores: list[Array], x: Array, chance: Array, cap: Array, pieces: Pieces) -> list[Array]:
    """A row that could have weighed more than the cap, in either arm, counts as its worst case."""
    target, *arms = arm_weights(x, chance, pieces)
    is_light, (low, high) = jnp.maximum(*weights_of(chance, pieces)) <= cap, fallback(pieces)
    pairs = zip(scores, [*low, *high, 0, 0], strict=True)
    return [jnp.where(is_light, score * sum(arms), worst * target) for score, worst in pairs]


def test_of(deal: Deal, sums: Rounds, pieces: Pieces) -> ExactTest:
    """Rounds differ in their strata, which a stake that follows the wealth could exploit."""
    (_, pilot, _, rounds), rows = deal.spans, deal.edges[-1]
    scores = Scores.of(sums, pieces, pilot, (rounds / rows).astype(sums.reach.dtype))
    if len(deal.groups) > 1:
        return ordered(at_fixed_stakes(scores, rounds, rows), pieces)
    return ordered(BettingTest.of(scores, pilot, rounds), pieces)
