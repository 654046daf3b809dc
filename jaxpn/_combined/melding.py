"""Melded p-values for a monotone function of independent binomial proportions, valid for small counts.

Each proportion is replaced by its confidence distribution: the beta variable whose quantiles are its
Clopper-Pearson limits, on the side that favours the null hypothesis. The one-sided p-value is the probability
that the function of those independent variables satisfies the null hypothesis. Inverting it gives the melded
confidence limits of Fay, Proschan and Brittain (Biometrics, 2015). For one proportion they are Clopper and
Pearson's limits, and for a difference at 0 the p-value is that of Fisher's exact test.

The axis "node" runs over the points of the quadrature rule.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

# The trapezoid rule on the scale of normal deviates, which reaches far into both tails with few nodes.
_NODE_DEVIATES = np.linspace(-7, 7, 29)
_NODE_WEIGHTS = special.softmax(-(_NODE_DEVIATES**2) / 2)


class Summand(NamedTuple):
    """One term ±g(p) of a sum, where the proportion p is estimated by `events` out of `total`."""

    events: int
    total: int
    added: bool  # the sign is +
    transform: Callable[[np.ndarray], np.ndarray]  # g, which must be increasing
    inverse: Callable[[np.ndarray], np.ndarray]  # the inverse of g

    @property
    def beta_shapes(self) -> tuple[int, int]:
        """Return the shape parameters of the Clopper-Pearson confidence distribution of p.

        It counts one more trial, whose outcome makes the sum smaller: a failure if the term is added, and
        an event if it is subtracted.
        """
        failures = self.total - self.events
        if self.added:
            return self.events, failures + 1
        return self.events + 1, failures

    @property
    def is_point_mass(self) -> bool:
        """Return whether the confidence distribution has all of its mass at 0 or at 1."""
        return 0 in self.beta_shapes

    def at_nodes(self) -> Float[np.ndarray, " node"]:
        """Return ±g(p) at the quantiles of p that serve as quadrature nodes."""
        values = self.transform(_beta_quantiles(*self.beta_shapes))
        return values if self.added else -values

    def cdf(self, value: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape"]:
        """Return Pr{±g(p) <= value} under the confidence distribution of p."""
        alpha, beta = self.beta_shapes
        if self.added:
            largest_proportion = np.clip(self.inverse(value), 0, 1)
            return special.betainc(alpha, beta, largest_proportion)
        smallest_proportion = np.clip(self.inverse(-value), 0, 1)
        return special.betainc(beta, alpha, 1 - smallest_proportion)


def melded_pvalue(summands: Sequence[Summand], threshold: float) -> float:
    """Return the melded p-value for the null hypothesis that the sum is at most `threshold`.

    It is Pr(Σ summands <= threshold) under the independent confidence distributions (Fay, Proschan and
    Brittain 2015). The widest summand W is integrated exactly, as E F_W(threshold - Σ others), which
    leaves a gentle integrand for product quadrature over the others.
    """
    # A log of 0 is -inf, which correctly makes the sum fall below any threshold.
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        node_values = [summand.at_nodes() for summand in summands]
        if all(summand.is_point_mass for summand in summands):
            constant_sum = sum(values[0] for values in node_values)
            return float(constant_sum <= threshold)

        widths = [
            -np.inf if summand.is_point_mass else _central_width(values)
            for summand, values in zip(summands, node_values, strict=True)
        ]
        widest = int(np.argmax(widths))

        # Each of the other summands adds an axis of nodes to both arrays.
        left_for_widest = np.array(float(threshold))
        weights = np.array(1.0)
        for values in node_values[:widest] + node_values[widest + 1 :]:
            left_for_widest = np.subtract.outer(left_for_widest, values)
            weights = np.multiply.outer(weights, _NODE_WEIGHTS)
        return min(1.0, float(np.sum(weights * summands[widest].cdf(left_for_widest))))


def _central_width(node_values: Float[np.ndarray, " node"]) -> float:
    """Return a summand's range between its quantiles at Φ(-1) and Φ(1); an undefined range is infinite."""
    is_central = np.abs(_NODE_DEVIATES) <= 1
    return np.nan_to_num(np.ptp(node_values[is_central]), nan=np.inf)


@lru_cache(maxsize=256)
def _beta_quantiles(alpha: int, beta: int) -> Float[np.ndarray, " node"]:
    """Return the quantiles of Beta(alpha, beta) at the nodes. A shape of 0 gives a point mass at 0 or 1."""
    if alpha == 0 or beta == 0:
        return np.full(_NODE_DEVIATES.shape, float(beta == 0))
    return special.betaincinv(alpha, beta, special.ndtr(_NODE_DEVIATES))
