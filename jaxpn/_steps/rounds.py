"""Deal the rows into rounds: the sequential split of `method="exact"`.

That method multiplies one factor for each round into a test supermartingale (see `bet`). Whatever it uses in
a round must be fixed by the earlier rounds, so the deal follows from the seed and the design, and from no
row's covariates or outcome.

- A round has two independent parts: its controls and its treated rows. With known propensities, two random
  halves of the sample take the place of the arms.
- A stratum's rows form groups that each hold both arms, and the groups are dealt into rounds. With a single
  stratum, each group is a round.
- The first rounds are the pilot, a burn-in that fixes the encoding of the covariates.
- The other rounds fall into stages of geometrically growing length. Each stage is scored by a model of the
  rounds before it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxpn._runtime.hashing import mix, seed_of, shuffle
from jaxpn._steps.prepare import padded_length

# A stake has a cap, so more rows need more rounds. But the rounds are played in turn, so each costs time.
_ROUNDS_PER_ROOT_ROW = 32
_MOST_ROUNDS = 2**18

_ALL_TRAINED = 2**13  # up to so many rows, all may be used for training; beyond, this many or half of them
_MOST_TRAINED = 2**16  # every stage has a model of its own, so the cost of fitting is capped

# The pilot aims at enough rows to centre and scale the covariates, within these shares of the sample.
_PILOT_ROWS = 20
_LEAST_PILOT_SHARE = 1 / 20
_GREATEST_PILOT_SHARE = 1 / 10
# It also has at most so many times √n rows. With strata it is bet on too, without a model, so it costs more.
_PILOT_ROOTS = 2.5
_STRATIFIED_PILOT_ROOTS = 1

_LAST_STAGE_START = 0.75  # as a share of the rounds, at the latest: the last model needs rows left to score
_CEILING_SLACK = 1e-3  # floating-point error must not lift a whole number of rounds to the next
_ROUNDING_OFFSET = 0.45  # rounds a stage's start to about the nearest round, and an exact half down
_DEAL_STREAM = 2**30  # keeps the deal's seed apart from those of the splits into folds, which count from 0


def capacity(n: int) -> int:
    """Return the most rounds that n rows can have, which is the length of the arrays of rounds."""
    padded = padded_length(n)
    return min(padded // 2, _ROUNDS_PER_ROOT_ROW * math.isqrt(padded), _MOST_ROUNDS)


def trained_rows(n: int) -> int:
    """Return how many of n rows, from the earliest rounds, are kept for training."""
    return min(n, max(n // 2, _ALL_TRAINED), _MOST_TRAINED)


def _stages(n: int) -> int:
    """Return the number of stages. With many rows, the first models would score too few of them to matter."""
    if n <= 2**15:
        return 10
    if n <= 2**18:
        return 6
    return 4


def _pilot_share(n: int, strata: int) -> float:
    """Return the share of the rounds that form the pilot."""
    roots = _PILOT_ROOTS if strata == 1 else _STRATIFIED_PILOT_ROOTS
    return min(max(_PILOT_ROWS / n, _LEAST_PILOT_SHARE), _GREATEST_PILOT_SHARE, roots / n**0.5)


class Deal(NamedTuple):
    """How rows fall into rounds, and rounds into stages. It holds no covariate and no outcome."""

    key: UInt32[Any, " word"]  # raw key data
    # Rows are numbered by stratum, and within it by arm. These are the limits, from 0 to the number of rows.
    edges: Int[Any, " 2*stratum+1"]
    groups: Int[Any, " stratum"]  # the number of groups
    mass: Float[Any, " stratum"]  # the weight of each of its groups; that of a round is 1 on average
    spans: Int[Any, " 4"]  # 0, and the numbers of rounds in the pilot, among the training rows, and in all
    starts: Int[Any, " stage"]  # the first round of each stage after the pilot

    @classmethod
    def of(
        cls,
        key: UInt32[Any, " word"],
        sizes: Int[Any, "stratum arm"],
        population: Float[Any, " arm"],
        n: int,
        trained: int,
    ) -> "Deal":
        """Return the deal of n rows with these `sizes`, of which about `trained` are to be fitted.

        `population` is each arm's part in the estimand's population. A stratum's mass is in proportion to
        its rows in that population, and is divided equally among its groups.
        """
        xp = sizes.__array_namespace__()
        groups = sizes.min(1)  # each needs a row of the smaller arm
        groups_per_round = xp.maximum(-(-groups.sum() // capacity(n)), 1)
        rounds = xp.maximum(groups.sum() // groups_per_round, 1)
        if len(sizes) == 1:
            groups = xp.maximum(groups // groups_per_round, 1)
        target = sizes @ population

        training_rounds = xp.maximum(xp.floor(rounds * (trained / n)), 1)
        pilot_rounds = xp.ceil(rounds * _pilot_share(n, len(sizes)) - _CEILING_SLACK)
        pilot_rounds = xp.minimum(pilot_rounds, training_rounds)
        last_start = xp.clip(_LAST_STAGE_START * rounds, pilot_rounds, training_rounds)
        exponents = np.linspace(0, 1, _stages(n), dtype=np.float32)
        starts = xp.floor(pilot_rounds * (last_start / pilot_rounds) ** exponents + _ROUNDING_OFFSET)

        edges = xp.cumsum(xp.concatenate([0 * groups[:1], sizes.ravel()]))
        spans = xp.stack([0 * training_rounds, pilot_rounds, training_rounds, rounds])
        edges, groups, spans, starts = (part.astype(np.int32) for part in (edges, groups, spans, starts))
        mass = target / target.sum() * rounds / xp.maximum(groups, 1)
        return cls(key=key, edges=edges, groups=groups, mass=mass, spans=spans, starts=starts)

    def repeated(self, repeat: Any) -> "Deal":
        """Return another deal of the same rows, by adding the repeat's number to the key's first word."""
        is_first_word = np.arange(len(self.key)) == 0
        return self._replace(key=self.key + (repeat * is_first_word).astype(np.uint32))


def halves(n: int) -> Int[np.ndarray, "1 2"]:
    """Return the `sizes` for a deal that ignores the arms: one stratum, in two halves."""
    return np.array([[n // 2, n - n // 2]])


class Dealt(NamedTuple):
    """Where a deal puts each row."""

    round: Int[Array, " n"]
    part: Int[Array, " n"]  # 0 or 1: its arm, or its random half
    weight: Float[Array, " n"]  # the rows in each part of a group share the group's mass equally
    position: Int[Array, " n"]  # its number after the shuffle


def deal_rows(deal: Deal, unit: Int[Array, " n"], *, by_arm: bool) -> Dealt:
    """Return the round, part and weight of the rows with the numbers `unit`.

    Rows are shuffled within their stratum and, if `by_arm`, within their arm. Each part of a stratum is then
    dealt out to the stratum's groups in rotation. If there are several strata, all of their groups are
    shuffled together and dealt out to the rounds in the same way.
    """
    seed = mix(seed_of(deal.key), _DEAL_STREAM)
    position = shuffle(seed, unit, deal.edges if by_arm else deal.edges[::2])
    is_stratified = len(deal.groups) > 1
    # A segment is one part of one stratum, and has the number 2 × stratum + part.
    if is_stratified:
        segment = jnp.searchsorted(deal.edges, position, "right").clip(1, len(deal.edges) - 1) - 1
    else:
        segment = (position >= deal.edges[1]).astype(np.int32)
    start = deal.edges[segment]
    stratum = segment // 2
    size = deal.edges[segment + 1] - start
    groups = jnp.maximum(deal.groups, 1)[stratum]
    group = (position - start) % groups
    rows_in_part = (size - group + groups - 1) // groups
    weight = deal.mass[stratum] / jnp.maximum(rows_in_part, 1)

    round = group
    if is_stratified:
        first_groups = jnp.cumsum(jnp.pad(deal.groups, (1, 0)), dtype=np.int32)
        shuffled_group = shuffle(mix(seed, 0), first_groups[stratum] + group, first_groups[np.array([0, -1])])
        round = shuffled_group % deal.spans[-1]
    return Dealt(round=round, part=segment % 2, weight=weight, position=position)


def stage_of(deal: Deal, round: Int[Array, " n"]) -> Int[Array, " n"]:
    """Return each round's stage, 0 in the pilot. Model k sees the stages up to k, and scores stage k + 1."""
    return (round[None] >= deal.starts[:, None]).sum(0, np.int32)
