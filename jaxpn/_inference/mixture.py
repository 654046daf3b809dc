"""Bets at fixed stakes, averaged over the stakes. Their order does not matter, so sums are enough.

If the means of independent scores g add up to at most 0, then Π (1 + λ g) has a mean of at most 1. Where
λ g ≥ -b, its log is at least λ Σ g - ψ(b) λ² Σ g², with ψ(b) = -(b + log(1 - b)) / b².

One lopsided stratum would cap every stake, since no factor may be negative. So half of the capital bets on
such strata by the factor exp(λ g - λ² w² / 8), for a score of range w, which needs no cap (Hoeffding 1963).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.scores import cell_tables

_OCTAVES = np.arange(-12, 21) / 2  # of the stakes, about the one that suits a balanced trial
_USUAL_STAKE = 3.5  # times √n, on scores that add up to a mean
_PRIOR = 1 / (1 + _OCTAVES**2) / (1 / (1 + _OCTAVES**2)).sum()
_CENTRES = np.linspace(0, 1, 5)
_LOPSIDED = 2.0  # times the mean weight of a round, beyond which a stratum's rounds are heavy
_BINDING_LOSS = 0.5  # of the wealth, that such a round must be able to take at the usual stake


def lopsided_strata(sizes: Any, population: Any) -> Any:
    """Return a mask of the strata that would cap the stakes, from their (stratum, arm) sizes alone."""
    xp = sizes.__array_namespace__()
    share = (sizes * population).sum(1) / (sizes * population).sum()
    rounds = xp.maximum(sizes.min(1), 1)
    weight = share / rounds
    binds = weight * _USUAL_STAKE * xp.sqrt(sizes.sum()) > _BINDING_LOSS
    return binds & (weight * rounds.sum() > _LOPSIDED)


class Totals(NamedTuple):
    """Of rounds without covariates. A round's z holds its weight in each (arm, cell), flattened."""

    total: Any  # Σ z
    gram: Any  # Σ z z', averaged over the ways to deal the rounds
    reach: Any  # (kind, arm): each round's weights in the arms are under those of one kind
    rows: Any
    squared_weights: Any  # (arm,) of the rows that get Hoeffding's factor, and are in `total` alone

    @classmethod
    def of_strata(cls, counts: Any, pieces: Pieces, uncapped: Any) -> "Totals":
        """From (stratum, arm, cell) counts. A stratum has a round for each row of its smaller arm.

        The strata in the mask `uncapped` get Hoeffding's factor instead.
        """
        xp, sizes = counts.__array_namespace__(), counts.sum(2, keepdims=True)
        rounds, rates = xp.maximum(sizes.min(1, keepdims=True), 1), counts / xp.maximum(sizes, 1)
        share = (sizes[..., 0] * pieces.population).sum(1)[:, None, None]
        share, uncapped = share / share.sum(), uncapped[:, None, None]
        total = (share * rates).sum(0).ravel()
        squared_weights = (uncapped * share**2 / xp.maximum(sizes, 1)).sum((0, 2))
        share = share * ~uncapped
        each = xp.maximum(sizes // rounds, 1)
        inverse = (1 - sizes % rounds / rounds) / each + sizes % rounds / rounds / (each + 1)
        spread = xp.where(sizes > 1, (sizes * inverse - 1) / xp.maximum(sizes - 1, 1), 0) * share**2 / rounds
        flat, diagonal = (xp.reshape(own, (len(counts), -1)) for own in (rates, spread * rates))
        same_arm = np.kron(np.eye(2), np.ones((pieces.cells, pieces.cells))).astype(flat.dtype)
        gram = flat.T @ (flat * (share**2 / rounds)[:, 0]) + xp.diag(diagonal.sum(0))
        reach = xp.broadcast_to((share / rounds).max(), (1, 2))
        return cls(total, gram - same_arm * (flat.T @ diagonal), reach, counts.sum(), squared_weights)

    @classmethod
    def of_rows(cls, totals: Any, heaviest: Any, rows: Any) -> "Totals":
        """From the sums and the greatest weights that `prepare.weighed` gives. Each row is a round."""
        xp = totals.__array_namespace__()
        reach = xp.concatenate([xp.diag(heaviest), xp.ones((1, 2), heaviest.dtype)]) / rows
        gram = xp.diag(totals[1].ravel()) / rows / rows
        return cls(totals[0].ravel() / rows, gram, reach, rows, xp.zeros(2, heaviest.dtype))


class MixtureTest(NamedTuple):
    """Every field has two sides on its first axis, then the bettors. The methods take one side."""

    total: Array  # (2, bettor, 2) of the numerator's scores and the denominator's
    gram: Array  # (2, bettor, 2, 2)
    depth: Array  # (2, bettor, 2) how far under 0 a score could lie, at the values 0 and 1
    capital: Array  # (2, bettor) shares of 1
    rows: Array  # (2,)
    squared_ranges: Array  # (2, bettor) Σ w² of the scores that get Hoeffding's factor

    @classmethod
    def of_strata(cls, counts: Array, pieces: Pieces) -> "MixtureTest":
        """Return the test from (stratum, arm, cell) counts."""
        lopsided = lopsided_strata(counts.sum(2), pieces.population)
        capped = cls.of(Totals.of_strata(counts, pieces, jnp.zeros_like(lopsided)), pieces)
        if len(counts) == 1:
            return capped
        uncapped = cls.of(Totals.of_strata(counts, pieces, lopsided), pieces)
        moved = lopsided.any() / 2
        capped = capped._replace(capital=(1 - moved) * capped.capital, rows=capped.rows[:, None])
        uncapped = uncapped._replace(capital=moved * uncapped.capital, rows=uncapped.rows[:, None])
        both = jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=1), capped, uncapped)
        return both._replace(rows=both.rows[:, 0])

    @classmethod
    def of(cls, totals: Totals, pieces: Pieces) -> "MixtureTest":
        """A bettor has one piece, and moves one constant from the treated rows' scores to the controls'."""
        numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
        low, high = numerator.min(-1), numerator.max(-1)
        least, most = (low[..., 1:] - high[..., :1]) / 2, (high[..., 1:] - low[..., :1]) / 2
        centres = least + (most - least) * _CENTRES[None, None].astype(np.float32)
        moved = numerator[:, :, None] + centres[..., None, None] * np.array([[[[[1], [-1]]]]], np.float32)
        tables = jnp.stack(jnp.broadcast_arrays(moved, denominator[:, :, None]), axis=3)
        tables = tables.reshape(2, -1, *tables.shape[3:])
        scores = jnp.stack([tables[:, :, 0], tables[:, :, 0] - tables[:, :, 1]], axis=2)  # at 0 and at 1
        # The wider range serves for every value, so that the wealth still falls as the value rises.
        worst, ranges = scores.min(-1), jnp.ptp(scores, axis=-1).max(2)
        flat, capital = tables.reshape(*tables.shape[:3], -1), pieces.informative.repeat(len(_CENTRES), 1)
        with jax.default_matmul_precision("highest"):
            return cls(
                flat @ totals.total,
                jnp.einsum("sbia,ac,sbjc->sbij", flat, totals.gram, flat),
                -(worst @ totals.reach.T).min(-1),
                capital / jnp.maximum(capital.sum(1, keepdims=True), 1),
                jnp.full(2, totals.rows, flat.dtype),
                ranges**2 @ totals.squared_weights,
            )

    def pvalue(self, value: Array) -> Array:
        stakes = (_USUAL_STAKE * 2**_OCTAVES).astype(value.dtype)[:, None] * jnp.sqrt(self.rows)
        gain = self.total[:, 0] - value * self.total[:, 1]
        squares = self.gram[:, 0, 0] - 2 * value * self.gram[:, 0, 1] + value**2 * self.gram[:, 1, 1]
        loss = jnp.maximum(stakes * ((1 - value) * self.depth[:, 0] + value * self.depth[:, 1])[None], 0.01)
        curve = -(loss + jnp.log1p(-loss)) / loss**2
        log_wealth = jnp.where(loss < 1, stakes * gain[None] - curve * stakes**2 * squares[None], -jnp.inf)
        log_wealth -= stakes**2 * self.squared_ranges[None] / 8
        capital = _PRIOR.astype(value.dtype)[:, None] * self.capital[None]
        return jnp.minimum(1 / (capital * jnp.exp(jnp.minimum(log_wealth, 80))).sum(), 1)

    def rejects(self, value: Array, error: Array) -> Array:
        return self.pvalue(value) < error
