"""Bets on rounds of rows, at stakes that follow from the earlier rounds.

A round has two independent parts, whose scores a and b have means that add up to at most 0 under the
hypothesis. So (1 + λ a)(1 + λ b) has a mean of at most 1, for any stake λ that keeps both factors above 0.
Wealth starts at the error rate, and the hypothesis falls if it reaches 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.mixture import MixtureTest
from jaxpn._inference.scores import cell_tables
from jaxpn._inference.search import least_error

_BOLDNESS = 1.15  # of the squared stake, over that of a hedge in continuous time


class Rounds(NamedTuple):
    """Sums over each part's rows, with axes (side, repeat, round, part). They add across chunks and hosts."""

    numerator: Any  # with its control variate
    denominator: Any
    fitted: Any  # the denominator's control variate
    reach: Any  # the most that its rows could have weighed; the same for both sides


def no_rounds(capacity: int) -> Rounds:
    return Rounds(*(np.zeros((sides, 1, capacity, 2)) for sides in (2, 2, 2, 1)))


class Scores(NamedTuple):
    """At the value r a part scores `gain - r * slope`, which could not have been under `-depth`."""

    gain: Array
    slope: Array
    depth: Array
    variance: Array  # of a round, judged from the earlier ones

    @classmethod
    def of(cls, sums: Rounds, pieces: Pieces, pilot: Array, grain: Array) -> "Scores":
        """`grain` is about one row's share of a round. It weighs the guesses that come before any round."""
        seen = jnp.arange(1, sums.numerator.shape[2] + 1, dtype=sums.numerator.dtype)[None, None]
        earlier = _before(sums.numerator.sum(-1)) + 2 * grain, _before(sums.denominator.sum(-1)) + 4 * grain
        guess = jnp.clip(earlier[0] / jnp.maximum(earlier[1], grain), 0, 1)[..., None]
        # The slope has no control variate, so that scores fall as the value rises wherever they can.
        gain, slope = sums.numerator + guess * sums.fitted, sums.denominator
        control, treated = jnp.unstack(gain - guess * slope, axis=-1)
        variance = (_before((control + treated) ** 2) + grain) / seen
        lean = _before(jnp.where(seen > pilot, treated - control, 0)) / seen
        # Parts whose means differ lose wealth. A lean beyond chance is moved from one to the other.
        lean = jnp.sign(lean) * jnp.maximum(jnp.abs(lean) - 2 * jnp.sqrt(variance / seen), 0)
        shift = jnp.stack([lean, -lean], axis=-1) / 2
        return cls(gain + shift, slope, (sums.reach * _depth(pieces, guess) - shift).max(-1), variance)


def _before(values: Array) -> Array:
    return jnp.pad(values[..., :-1], [(0, 0), (0, 0), (1, 0)]).cumsum(-1)


def fallback(pieces: Pieces) -> tuple[Array, Array]:
    """Each side's numerator and denominator for a row of which nothing is known."""
    numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
    return numerator.min(-1).sum(-1).max(1), denominator.max(-1).sum(-1).max(1)


def _depth(pieces: Pieces, guess: Array) -> Array:
    """How far under 0 a row can score, whatever its piece, arm, cell, fitted chances and propensity."""
    numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
    least = (numerator - jnp.maximum(denominator, 0)).min(-1)

    def at(value: float) -> Array:
        tables = numerator - value * denominator
        return jnp.maximum(tables.max(-1) - least, -least - tables.min(-1)[..., ::-1]).max((1, 2))

    low, high = fallback(pieces)
    first, last, unknown = (own[:, None, None, None] for own in (at(0), at(1), high - low))
    return jnp.maximum((1 - guess) * first + guess * last, unknown)  # it is convex in the guess


def at_fixed_stakes(scores: Scores, rounds: Array, rows: Array) -> MixtureTest:
    """For rounds whose means differ, and add up to at most 0 only over them all. Each repeat is a bettor."""
    is_dealt = (jnp.arange(scores.depth.shape[2]) < rounds)[None, None]
    both = jnp.stack([scores.gain, scores.slope], axis=2) * is_dealt[:, :, None, :, None] / rounds
    depth = jnp.where(is_dealt, scores.depth, 0).max(2) / rounds
    return MixtureTest(
        both.sum((3, 4)),
        jnp.einsum("sbitp,sbjtp->sbij", both, both, precision="highest"),
        jnp.stack([depth, depth], axis=-1),
        jnp.full_like(depth, 1 / depth.shape[1]),
        jnp.full(2, rows, depth.dtype),
        jnp.zeros_like(depth),
    )


class BettingTest(NamedTuple):
    """Every field has two sides on its first axis, then (round, repeat). The methods take one side."""

    gain: Array  # and the part
    slope: Array
    pace: Array  # the squared stake, but for the wealth's part in it
    cap: Array

    @classmethod
    def of(cls, scores: Scores, pilot: Array, rounds: Array) -> "BettingTest":
        left = (rounds - jnp.arange(scores.depth.shape[2]))[None, None]
        is_played = (left > 0) & (left <= rounds - pilot)
        pace = jnp.where(is_played, _BOLDNESS / (scores.variance * jnp.maximum(left, 1)), 0)
        cap = 1 / jnp.maximum(scores.depth, 1e-6)
        return cls(*(own.swapaxes(1, 2) for own in (scores.gain, scores.slope, pace, cap)))

    def wealth(self, value: Array, start: Array) -> Array:
        """Each repeat's, after the last round."""
        starts = jnp.full(self.pace.shape[1:], start, self.pace.dtype)
        return jax.lax.scan(lambda wealth, own: (own.play(wealth, value), None), starts, self)[0]

    def stake(self, wealth: Array) -> Array:
        """Close to the one that makes the bets a z-test, in a form under which `play` rises with wealth."""
        rough = jnp.maximum(wealth, 1e-30).astype(np.float32)  # any stake is valid, and this log is quicker
        appetite = (1 - wealth) * (1 - jnp.log(rough))
        return jnp.minimum(jnp.sqrt(self.pace * appetite), self.cap)

    def play(self, wealth: Array, value: Array) -> Array:
        """One round. Its wins come first, and stop at 1."""
        factors = 1 + self.stake(wealth)[:, None] * (self.gain - value * self.slope)
        first, second = jnp.unstack(factors, axis=1)
        won = jnp.minimum(wealth * jnp.maximum(first, 1) * jnp.maximum(second, 1), 1)
        return won * jnp.clip(first, 0, 1) * jnp.clip(second, 0, 1)

    def rejects(self, value: Array, error: Array) -> Array:
        """Several repeats need only reach a goal on average, and so start with that much less."""
        goal = (1 + 1 / self.pace.shape[1]) / 2
        return self.wealth(value, goal * error).mean() >= goal

    def pvalue(self, value: Array) -> Array:
        return least_error(lambda error: self.rejects(value, error), value.dtype)
