"""Limits and p-values that hold at every sample size.

Each test is of "this side's lower bound is at most r". To reject one r is to reject every smaller one, at
every greater error rate too, so a search finds the limit and the p-value agrees with it. A mixture's p-value
is an upper bound on one that behaves so, and can itself dip where it is near 1. Where a denominator can be
negative the tests do not nest, and are taken in a fixed order instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.betting import BettingTest
from jaxpn._inference.exact_table import TableTest
from jaxpn._inference.mixture import MixtureTest, Totals
from jaxpn._inference.search import last_true, least_error, refuse_gradients

_STEPS = 400
_STRIDE = 20  # values that are tested at once


class InOrder(NamedTuple):
    """Tests of values on a grid, from 0 up until one stands. Only the first true one can fall wrongly."""

    test: MixtureTest | BettingTest

    def limit(self, error: Array) -> Array:
        return jnp.maximum(self._fallen(error, _STEPS) - 1, 0).astype(error.dtype) / _STEPS

    def pvalue(self, value: Array) -> Array:
        """The least error rate at which the limit exceeds the value."""
        needed = jnp.floor(value * _STEPS + 1e-9).astype(np.int32) + 2
        return least_error(lambda error: self._fallen(error, needed) >= needed, value.dtype)

    def _fallen(self, error: Array, enough: Any) -> Array:
        def more(state: tuple[Array, Array]) -> tuple[Array, Array]:
            values = (state[0] + np.arange(_STRIDE)).astype(error.dtype) / _STEPS
            fall = jax.vmap(self.test.rejects, (0, None))(values, error).cumprod()
            return state[0] + fall.sum(dtype=np.int32), fall.all()

        start = jnp.zeros((), np.int32), jnp.ones((), bool)
        return jax.lax.while_loop(lambda state: state[1] & (state[0] < enough), more, start)[0]


ExactTest = TableTest | MixtureTest | BettingTest | InOrder


def ordered(test: MixtureTest | BettingTest, pieces: Pieces) -> ExactTest:
    return test if pieces.signed is None else InOrder(test)


def without_covariates(evidence: Any, pieces: Pieces) -> ExactTest:
    """From (stratum, arm, cell) counts, or the `Totals` of rows with known propensities."""
    if isinstance(evidence, Totals):
        return ordered(MixtureTest.of(evidence, pieces), pieces)
    if len(evidence) == 1 and (binary := pieces.complete or pieces).rising is not None:
        return TableTest.of(evidence[0], binary)
    with jax.default_matmul_precision("highest"):
        return ordered(MixtureTest.of_strata(jnp.asarray(evidence, float), pieces), pieces)


@jax.custom_jvp
def exact_limits(test: ExactTest, errors: Array) -> Array:
    """The (error rate, side) lower limits."""

    def limit(side: ExactTest, error: Array) -> Array:
        if isinstance(side, InOrder):
            return side.limit(error)
        return last_true(lambda value: side.rejects(value, error), errors.dtype)

    return jax.vmap(jax.vmap(limit, (0, None)), (None, 0))(test, errors)


@jax.custom_jvp
def exact_pvalue(test: ExactTest, threshold: Array) -> Array:
    return jax.tree.map(lambda field: field[0], test).pvalue(threshold)


refuse_gradients("exact", exact_limits, exact_pvalue)
