"""Bets at fixed stakes, averaged over the stakes. Their order does not matter, so sums are enough.

If the means of independent scores g add up to at most 0, then Π (1 + λ g) has a mean of at most 1. Where
λ g ≥ -b, its log is at least λ Σ g - ψ(b) λ² Σ g², with ψ(b) = -(b + log(1 - b)) / b².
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


class Totals(NamedTuple):
    """Of rounds without covariates. A round's z holds its weight in each (arm, cell), flattened."""

    total: Any  # Σ z
    gram: Any  # Σ z z', averaged over the ways to deal the rounds
    reach: Any  # (kind, arm): each round's weights in the arms are under those of one kind
    rows: Any

    @classmethod
    def of_strata(cls, counts: Any, pieces: Pieces) -> "Totals":
        """From (stratum, arm, cell) counts. A stratum has a round for each row of its smaller arm."""
        xp, sizes = counts.__array_namespace__(), counts.sum(2, keepdims=True)
        rounds, rates = xp.maximum(sizes.min(1, keepdims=True), 1), counts / xp.maximum(sizes, 1)
        share = (sizes[..., 0] * pieces.population).sum(1)[:, None, None]
        share = share / share.sum()
        each = xp.maximum(sizes // rounds, 1)
        inverse = (1 - sizes % rounds / rounds) / each + sizes % rounds / rounds / (each + 1)
        spread = xp.where(sizes > 1, (sizes * inverse - 1) / xp.maximum(sizes - 1, 1), 0) * share**2 / rounds
        flat, diagonal = (xp.reshape(own, (len(counts), -1)) for own in (rates, spread * rates))
        same_arm = np.kron(np.eye(2), np.ones((pieces.cells, pieces.cells))).astype(flat.dtype)
        gram = flat.T @ (flat * (share**2 / rounds)[:, 0]) + xp.diag(diagonal.sum(0))
        reach = xp.broadcast_to((share / rounds).max(), (1, 2))
        return cls((share * rates).sum(0).ravel(), gram - same_arm * (flat.T @ diagonal), reach, counts.sum())

    @classmethod
    def of_rows(cls, totals: Any, heaviest: Any, rows: Any) -> "Totals":
        """From the sums and the greatest weights that `prepare.weighed` gives. Each row is a round."""
        xp = totals.__array_namespace__()
        reach = xp.concatenate([xp.diag(heaviest), xp.ones((1, 2), heaviest.dtype)]) / rows
        return cls(totals[0].ravel() / rows, xp.diag(totals[1].ravel()) / rows / rows, reach, rows)


class MixtureTest(NamedTuple):
    """Every field has two sides on its first axis, then the bettors. The methods take one side."""

    total: Array  # (2, bettor, 2) of the numerator's scores and the denominator's
    gram: Array  # (2, bettor, 2, 2)
    depth: Array  # (2, bettor, 2) how far under 0 a score could lie, at the values 0 and 1
    capital: Array  # (2, bettor) shares of 1
    rows: Array  # (2,)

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
        worst = jnp.stack([tables[:, :, 0], tables[:, :, 0] - tables[:, :, 1]], axis=2).min(-1)
        flat, capital = tables.reshape(*tables.shape[:3], -1), pieces.informative.repeat(len(_CENTRES), 1)
        with jax.default_matmul_precision("highest"):
            return cls(
                flat @ totals.total,
                jnp.einsum("sbia,ac,sbjc->sbij", flat, totals.gram, flat),
                -(worst @ totals.reach.T).min(-1),
                capital / jnp.maximum(capital.sum(1, keepdims=True), 1),
                jnp.full(2, totals.rows, flat.dtype),
            )

    def pvalue(self, value: Array) -> Array:
        stakes = (_USUAL_STAKE * 2**_OCTAVES).astype(value.dtype)[:, None] * jnp.sqrt(self.rows)
        gain = self.total[:, 0] - value * self.total[:, 1]
        squares = self.gram[:, 0, 0] - 2 * value * self.gram[:, 0, 1] + value**2 * self.gram[:, 1, 1]
        loss = jnp.maximum(stakes * ((1 - value) * self.depth[:, 0] + value * self.depth[:, 1])[None], 0.01)
        curve = -(loss + jnp.log1p(-loss)) / loss**2
        log_wealth = jnp.where(loss < 1, stakes * gain[None] - curve * stakes**2 * squares[None], -jnp.inf)
        capital = _PRIOR.astype(value.dtype)[:, None] * self.capital[None]
        return jnp.minimum(1 / (capital * jnp.exp(jnp.minimum(log_wealth, 80))).sum(), 1)

    def rejects(self, value: Array, error: Array) -> Array:
        return self.pvalue(value) < error
