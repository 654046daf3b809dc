"""Design effects, so that a learner weighs its evidence by clusters and not by rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpn.learners._base import Rows, length, squared_weights, total

_TINY = 1e-6


class Clustering(NamedTuple):
    """The variance components of some residuals, each as a share of that residual's variance."""

    within: Float[Array, " residual"]
    between: Float[Array, " residual"]

    @classmethod
    def of(cls, rows: Rows, residuals: Float[Array, "residual n"]) -> "Clustering":
        """Return the one-way ANOVA estimates for centred residuals from a fit on `rows.v`."""
        sizes, squared_sizes = _cluster_sums(rows, jnp.stack([rows.weight, squared_weights(rows)]))
        size, divisors = sizes.sum(), jnp.maximum(sizes, _TINY)

        def between_shares(values: Array) -> Array:
            """Return the share of each sum of squares that the clusters' means explain, beyond chance."""
            explained = (_cluster_sums(rows, values * rows.weight[None]) ** 2 / divisors[None]).sum(1)
            squares = total(rows, values**2 @ rows.weight)
            by_chance = (squared_sizes / divisors).sum() / size
            shares = (explained / jnp.maximum(squares, _TINY) - by_chance) / jnp.maximum(1 - by_chance, _TINY)
            return jnp.clip(shares, 0, 1)

        shares = between_shares(jnp.concatenate([residuals, rows.v.T]))
        between, of_columns = shares[: len(residuals)], shares[len(residuals) :]
        # The intercept and each column at the cluster level used up one of the clusters' degrees of freedom.
        clusters = size**2 / jnp.maximum(sizes @ sizes, _TINY)
        freedom = jnp.maximum(clusters - 1 - of_columns.sum(), clusters / 2)
        return cls(1 - between, between * clusters / freedom)

    def design_effects(self, rows: Rows, terms: Float[Array, "term n"]) -> Float[Array, "residual term"]:
        """Return the factors by which clusters raise the variance of Σ w f r.

        For a centred f and exchangeable residuals r, that is within + between × Σ_c (Σ_i w f)² / Σ w² f².
        With equal clusters of m rows it is Moulton's factor, 1 + (m - 1) ρ_f ρ_r.
        """
        by_cluster, by_row = _squared_sums(rows, terms)
        ratios = by_cluster / jnp.maximum(by_row, _TINY)
        return jnp.maximum(self.within[:, None] + self.between[:, None] * ratios[None], 1)

    def of_means(self, rows: Rows) -> Float[Array, " residual"]:
        """Return the design effect of each residual's mean."""
        sizes = _cluster_sums(rows, rows.weight[None])[0]
        ratio = sizes @ sizes / jnp.maximum(total(rows, squared_weights(rows).sum()), _TINY)
        return jnp.maximum(self.within + self.between * ratio, 1)


def excess_variance(rows: Rows, values: Float[Array, "k n"]) -> Float[Array, " k"]:
    """Return what clusters add to the variance of the weighted sum of each row of values."""
    by_cluster, by_row = _squared_sums(rows, values)
    return jnp.maximum(by_cluster - by_row, 0)


def _squared_sums(rows: Rows, values: Array) -> tuple[Array, Array]:
    """Return Σ_c (Σ_i w f)² and Σ w² f² for each f of the (k, n) values, once it is centred."""
    sums, size = total(rows, (values @ rows.weight, rows.weight.sum()))
    centred = values - (sums / jnp.maximum(size, _TINY))[:, None]
    by_cluster = (_cluster_sums(rows, centred * rows.weight[None]) ** 2).sum(1)
    return by_cluster, total(rows, centred**2 @ squared_weights(rows))


def _cluster_sums(rows: Rows, values: Array) -> Array:
    """Return the (k, cluster) sums of (k, n) values. Only if clusters outnumber rows do some share a sum."""
    assert rows._cluster is not None
    places = length(rows)
    return total(rows, jax.ops.segment_sum(values.T, rows._cluster % places, places)).T
