"""Confidence limits and p-values that are valid at every sample size.

Each test is of "this side's lower bound is at most r". The tests are nested: to reject one r is to reject
every smaller one, at every greater error rate too. So a search finds the limit, and the p-value agrees with
it. A mixture's p-value is an upper bound on one that behaves so, and can itself dip where it is near 1.

Where a denominator can be negative, as among compliers, the tests are not nested. They are then taken in a
fixed sequence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Num

from jaxpn._estimands.estimand import NumpyOrJax, Pieces
from jaxpn._inference.betting import BettingTest
from jaxpn._inference.exact_table import TableTest
from jaxpn._inference.mixture import MixtureTest, Totals
from jaxpn._inference.search import last_true, least_error, refuse_gradients

_GRID_STEPS = 400  # a fixed sequence finds its limit to a quarter of a percentage point
_VALUES_AT_ONCE = 20  # that are tested in one pass; the values after the first that stands are wasted
_ROUNDING = 1e-9  # of a grid step, so that a threshold on the grid is not rounded down to the point below


class InOrder(NamedTuple):
    """Fixed-sequence testing of the values 0, 1/400, 2/400 and so on, until one is not rejected.

    Any false rejection needs the first true hypothesis to be rejected, so the error rate needs no correction
    for the number of tests. The methods are for a test of one side.
    """

    test: MixtureTest | BettingTest

    def limit(self, error: Float[Array, ""]) -> Float[Array, ""]:
        """Return the lower confidence limit: the last value of the sequence that is rejected, or 0."""
        last_rejected = jnp.maximum(self._count_rejections(error, _GRID_STEPS) - 1, 0)
        return last_rejected.astype(error.dtype) / _GRID_STEPS

    def pvalue(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """Return the least error rate at which the lower limit exceeds the value."""
        # The sequence must be rejected from 0 through the first grid point above the value.
        needed = jnp.floor(value * _GRID_STEPS + _ROUNDING).astype(np.int32) + 2
        return least_error(lambda error: self._count_rejections(error, needed) >= needed, value.dtype)

    def _count_rejections(self, error: Float[Array, ""], enough: Int[Array, ""] | int) -> Int[Array, ""]:
        """Return how many values are rejected before the first that is not. It may stop at `enough`."""

        def should_go_on(state: tuple[Array, Array]) -> Array:
            count, all_rejected = state
            return all_rejected & (count < enough)

        def test_next_values(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, _ = state
            values = (count + np.arange(_VALUES_AT_ONCE)).astype(error.dtype) / _GRID_STEPS
            rejected_so_far = jax.vmap(self.test.rejects, (0, None))(values, error).cumprod()
            return count + rejected_so_far.sum(dtype=np.int32), rejected_so_far.all()

        start = jnp.zeros((), np.int32), jnp.ones((), bool)
        count, _ = jax.lax.while_loop(should_go_on, test_next_values, start)
        return count


ExactTest = TableTest | MixtureTest | BettingTest | InOrder


def ordered(test: MixtureTest | BettingTest, pieces: Pieces) -> ExactTest:
    """Return the test itself if its hypotheses are nested, and otherwise its fixed-sequence version."""
    return test if pieces.signed is None else InOrder(test)


def without_covariates(evidence: Totals | Num[NumpyOrJax, "stratum arm cell"], pieces: Pieces) -> ExactTest:
    """Return the exact test of the unadjusted bounds.

    `evidence` is a table of counts, or the `Totals` of rows with known propensities. One stratum with a
    binary outcome gets the exact unconditional test, provided that each bound is monotone in the arms' risks.
    Anything else gets a mixture of bets.
    """
    if isinstance(evidence, Totals):
        return ordered(MixtureTest.of(evidence, pieces), pieces)
    # If outcomes are lost, the table's test takes the pieces without losses and counts the worst case itself.
    binary_pieces = pieces if pieces.complete is None else pieces.complete
    if len(evidence) == 1 and binary_pieces.rising is not None:
        return TableTest.of(evidence[0], binary_pieces)
    with jax.default_matmul_precision("highest"):
        return ordered(MixtureTest.of_strata(jnp.asarray(evidence, float), pieces), pieces)


@jax.custom_jvp
def exact_limits(test: ExactTest, errors: Float[Array, " error"]) -> Float[Array, "error side"]:
    """Return each side's lower confidence limit at each error rate: the greatest value that is rejected."""

    def limit(one_side: ExactTest, error: Array) -> Array:
        if isinstance(one_side, InOrder):
            return one_side.limit(error)
        return last_true(lambda value: one_side.rejects(value, error), errors.dtype)

    limits_of_both_sides = jax.vmap(limit, (0, None))
    return jax.vmap(limits_of_both_sides, (None, 0))(test, errors)


@jax.custom_jvp
def exact_pvalue(test: ExactTest, threshold: Float[Array, ""]) -> Float[Array, ""]:
    """Return the p-value for the hypothesis that the estimand's lower bound is at most the threshold."""
    lower_side = jax.tree.map(lambda field: field[0], test)
    return lower_side.pvalue(threshold)


refuse_gradients("exact", exact_limits, exact_pvalue)
