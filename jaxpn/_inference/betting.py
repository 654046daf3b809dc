"""A sequential test by betting, which is valid at every sample size and for any learner.

The rows are dealt into rounds. A round has two independent parts: its controls and its treated rows, or two
random halves if the propensities are known. Under the hypothesis, the means of the parts' scores a and b add
up to at most 0. So the factor (1 + λ a)(1 + λ b) has a mean of at most 1, for any stake λ that depends only
on earlier rounds and keeps both terms from being negative. The wealth, which is multiplied by each round's
factor, is then a test supermartingale (Shafer 2021; Waudby-Smith and Ramdas 2024). It starts at the error
rate α, and the hypothesis is rejected if it ends at 1. By Markov's inequality that has a probability of at
most α.

Axes: a `repeat` is one independent deal of the rows, `round` is padded beyond the rounds that were dealt, and
`part` is the two parts of a round. The first rounds are a burn-in, or pilot, which no model scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpn._estimands.estimand import NumpyOrJax, Pieces
from jaxpn._inference.mixture import MixtureTest
from jaxpn._inference.scores import cell_tables
from jaxpn._inference.search import least_error

# The squared stake is this many times that of a hedge in continuous time. Any factor would be valid.
_BOLDNESS = 1.15
# The running estimate of the bound starts from 2 pseudo-rows in 4, so that it is ½ before any round.
_PRIOR_NUMERATOR_ROWS = 2
_PRIOR_DENOMINATOR_ROWS = 4
_IMBALANCE_ERRORS = 2  # standard errors of the difference between the parts that are put down to noise
_LEAST_LOSS = 1e-6  # keeps the cap on the stake finite in a round that cannot lose
_LEAST_WEALTH = 1e-30  # keeps its logarithm finite in float32


class Rounds(NamedTuple):
    """Sums over the rows of each part of each round. They add across chunks and hosts.

    Attributes:
        numerator: the AIPW score of the numerator, which has the model's control variate.
        denominator: the score of the denominator, without a control variate.
        fitted: the denominator's control variate. Its AIPW score is `denominator - fitted`.
        reach: the most that the rows could have weighed, which is the same for both sides.
    """

    numerator: Float[NumpyOrJax, "side repeat round part"]
    denominator: Float[NumpyOrJax, "side repeat round part"]
    fitted: Float[NumpyOrJax, "side repeat round part"]
    reach: Float[NumpyOrJax, "1 repeat round part"]


def no_rounds(capacity: int) -> Rounds:
    """Return the sums of no rows, which are zeros, for one repeat with room for `capacity` rounds."""
    one_side = (1, capacity, 2)
    return Rounds(
        numerator=np.zeros((2, *one_side)),
        denominator=np.zeros((2, *one_side)),
        fitted=np.zeros((2, *one_side)),
        reach=np.zeros((1, *one_side)),
    )


class Scores(NamedTuple):
    """The scores that are bet on. For "the bound is at most r", a part scores `gain - r * slope`.

    Attributes:
        gain: the score at r = 0.
        slope: how fast the score falls as r rises.
        greatest_loss: how far under 0 either part could have scored, whatever its rows and r.
        variance: the variance of a round's total score, estimated from the earlier rounds.
    """

    gain: Float[Array, "side repeat round part"]
    slope: Float[Array, "side repeat round part"]
    greatest_loss: Float[Array, "side repeat round"]
    variance: Float[Array, "side repeat round"]

    @classmethod
    def of(cls, sums: Rounds, pieces: Pieces, pilot: Int[Array, ""], grain: Float[Array, ""]) -> "Scores":
        """Return the scores of the rounds, with their variance reduced by what the earlier rounds show.

        Whatever tunes a round is predictable: it comes from earlier rounds alone, as validity requires.

        Args:
            sums: the sums of each round.
            pieces: the estimand.
            pilot: the number of rounds in the burn-in.
            grain: about one row's share of a round. It weighs the guesses that come before any round.
        """
        round_number = jnp.arange(1, sums.numerator.shape[2] + 1, dtype=sums.numerator.dtype)[None, None]
        estimate = _running_estimate(sums, grain)[..., None]
        # The denominator's control variate is taken at that estimate and not at r. The slope then has none,
        # so that scores fall as r rises wherever they can.
        gain = sums.numerator + estimate * sums.fitted
        slope = sums.denominator
        control, treated = jnp.unstack(gain - estimate * slope, axis=-1)
        variance = (_sum_of_earlier((control + treated) ** 2) + grain) / round_number

        # Parts whose means differ lose wealth. So their mean difference, soft-thresholded, is evened out.
        imbalance = _sum_of_earlier(jnp.where(round_number > pilot, treated - control, 0)) / round_number
        noise = _IMBALANCE_ERRORS * jnp.sqrt(variance / round_number)
        imbalance = jnp.sign(imbalance) * jnp.maximum(jnp.abs(imbalance) - noise, 0)
        shift = jnp.stack([imbalance, -imbalance], axis=-1) / 2
        greatest_loss = (sums.reach * _greatest_row_loss(pieces, estimate) - shift).max(-1)
        return cls(gain + shift, slope, greatest_loss, variance)


def _running_estimate(sums: Rounds, grain: Float[Array, ""]) -> Float[Array, "side repeat round"]:
    """Return the estimate of the bound from the rounds before each, shrunk toward ½ and kept in [0, 1]."""
    numerator = _sum_of_earlier(sums.numerator.sum(-1)) + _PRIOR_NUMERATOR_ROWS * grain
    denominator = _sum_of_earlier(sums.denominator.sum(-1)) + _PRIOR_DENOMINATOR_ROWS * grain
    return jnp.clip(numerator / jnp.maximum(denominator, grain), 0, 1)


def _sum_of_earlier(values: Float[Array, "side repeat round"]) -> Float[Array, "side repeat round"]:
    """Return, for each round, the sum of the values of the rounds strictly before it."""
    return jnp.pad(values[..., :-1], [(0, 0), (0, 0), (1, 0)]).cumsum(-1)


def fallback(pieces: Pieces) -> tuple[Float[Array, " side"], Float[Array, " side"]]:
    """Return each side's worst-case numerator and denominator, for a row of which nothing is known.

    Over all cell probabilities, these are the greatest numerator that some piece is sure to reach, and the
    greatest denominator that any piece could have.
    """
    numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
    least_numerator = numerator.min(-1).sum(-1).max(1)
    greatest_denominator = denominator.max(-1).sum(-1).max(1)
    return least_numerator, greatest_denominator


def _greatest_row_loss(
    pieces: Pieces, estimate: Float[Array, "side repeat round 1"]
) -> Float[Array, "side repeat round 1"]:
    """Return how far under 0 a row can score, whatever its piece, arm, cell, fitted values and propensity.

    A row scores its cell's entry in the table of n - r m, plus a control variate from the table at the
    running `estimate`. By the propensity, that variate lies between minus the fitted value of the row's arm
    and plus that of the other arm. A row may also be scored by the `fallback`.
    """
    numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
    least_entry = (numerator - jnp.maximum(denominator, 0)).min(-1)  # of each arm, at any r in [0, 1]

    def greatest_loss_at(bound: float) -> Float[Array, " side"]:
        tables = numerator - bound * denominator
        by_same_arm = tables.max(-1) - least_entry
        by_other_arm = -least_entry - tables.min(-1)[..., ::-1]
        return jnp.maximum(by_same_arm, by_other_arm).max((1, 2))

    least_numerator, greatest_denominator = fallback(pieces)
    at_zero = greatest_loss_at(0)[:, None, None, None]
    at_one = greatest_loss_at(1)[:, None, None, None]
    of_fallback = (greatest_denominator - least_numerator)[:, None, None, None]
    # The greatest loss is convex in the estimate, so its chord is an upper bound.
    return jnp.maximum((1 - estimate) * at_zero + estimate * at_one, of_fallback)


def at_fixed_stakes(scores: Scores, rounds: Int[Array, ""], rows: Int[Array, ""]) -> MixtureTest:
    """Return the mixture test that bets on these scores at fixed stakes. Each repeat is one of its bettors.

    This is for stratified rounds, whose means differ and add up to at most 0 only over them all. A stake that
    followed the wealth would not be valid there. `rounds` and `rows` are how many of each were dealt.
    """
    n_repeats, capacity = scores.greatest_loss.shape[1:]
    is_dealt = (jnp.arange(capacity) < rounds)[None, None]
    # The mixture's stakes are for scores that add up to a mean, so each is divided by the number of rounds.
    terms = jnp.stack([scores.gain, scores.slope], axis=2) * is_dealt[:, :, None, :, None] / rounds
    greatest_loss = jnp.where(is_dealt, scores.greatest_loss, 0).max(2) / rounds
    return MixtureTest(
        total=terms.sum((3, 4)),
        gram=jnp.einsum("sbitp,sbjtp->sbij", terms, terms, precision="highest"),
        greatest_loss=jnp.stack([greatest_loss, greatest_loss], axis=-1),
        capital=jnp.full_like(greatest_loss, 1 / n_repeats),
        rows=jnp.full(2, rows, greatest_loss.dtype),
        squared_ranges=jnp.zeros_like(greatest_loss),
    )


class BettingTest(NamedTuple):
    """The test supermartingale of both sides.

    The methods are for one side, without that axis. `stake` and `play` are for one round of it.

    Attributes:
        gain: as in `Scores`.
        slope: as in `Scores`.
        pace: the squared stake, but for the factor that depends on the wealth. It is 0 if there is no bet.
        cap: the greatest stake at which no rows could make a factor negative.
    """

    gain: Float[Array, "side round repeat part"]
    slope: Float[Array, "side round repeat part"]
    pace: Float[Array, "side round repeat"]
    cap: Float[Array, "side round repeat"]

    @classmethod
    def of(cls, scores: Scores, pilot: Int[Array, ""], rounds: Int[Array, ""]) -> "BettingTest":
        """Return the test that bets on all of the `rounds` that were dealt but the first `pilot`."""
        rounds_left = (rounds - jnp.arange(scores.greatest_loss.shape[2]))[None, None]
        is_played = (rounds_left > 0) & (rounds_left <= rounds - pilot)
        pace = jnp.where(is_played, _BOLDNESS / (scores.variance * jnp.maximum(rounds_left, 1)), 0)
        cap = 1 / jnp.maximum(scores.greatest_loss, _LEAST_LOSS)
        # The rounds go before the repeats, to be scanned over.
        return cls(
            gain=scores.gain.swapaxes(1, 2),
            slope=scores.slope.swapaxes(1, 2),
            pace=pace.swapaxes(1, 2),
            cap=cap.swapaxes(1, 2),
        )

    def wealth(self, value: Float[Array, ""], start: Float[Array, ""]) -> Float[Array, " repeat"]:
        """Return each repeat's final wealth, from betting against "the bound is at most the value"."""

        def play_round(wealth: Array, one_round: BettingTest) -> tuple[Array, None]:
            return one_round.play(wealth, value), None

        starting_wealth = jnp.full(self.pace.shape[1:], start, self.pace.dtype)
        final_wealth, _ = jax.lax.scan(play_round, starting_wealth, self)
        return final_wealth

    def stake(self, wealth: Float[Array, " repeat"]) -> Float[Array, " repeat"]:
        """Return the round's stake λ at the wealth W: the lesser of the cap and the root of

            λ² = 1.15 (1 - W)(1 - log W) / (variance × rounds left).

        That is close to the stake that makes the bets a z-test, in a form under which `play` rises with W.
        """
        # Any stake is valid, and the logarithm is quicker in float32.
        rough_wealth = jnp.maximum(wealth, _LEAST_WEALTH).astype(np.float32)
        wealth_factor = (1 - wealth) * (1 - jnp.log(rough_wealth))
        return jnp.minimum(jnp.sqrt(self.pace * wealth_factor), self.cap)

    def play(self, wealth: Float[Array, " repeat"], value: Float[Array, ""]) -> Float[Array, " repeat"]:
        """Return the wealth W after one round: W (1 + λ a)(1 + λ b), for the parts' scores a and b.

        A factor above 1 is applied first, and its winnings stop at a wealth of 1. Any loss comes after.
        """
        factors = 1 + self.stake(wealth)[:, None] * (self.gain - value * self.slope)
        first, second = jnp.unstack(factors, axis=1)
        after_wins = jnp.minimum(wealth * jnp.maximum(first, 1) * jnp.maximum(second, 1), 1)
        return after_wins * jnp.clip(first, 0, 1) * jnp.clip(second, 0, 1)

    def rejects(self, value: Float[Array, ""], error: Float[Array, ""]) -> Bool[Array, ""]:
        """Return whether "the bound is at most the value" is rejected at the error rate α.

        With k repeats, their mean wealth need only reach the goal c = (1 + 1/k) / 2. Each starts with c α, so
        Markov's inequality keeps the level.
        """
        n_repeats = self.pace.shape[1]
        goal = (1 + 1 / n_repeats) / 2
        return self.wealth(value, goal * error).mean() >= goal

    def pvalue(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """Return the least error rate at which "the bound is at most the value" is rejected."""
        return least_error(lambda error: self.rejects(value, error), value.dtype)
