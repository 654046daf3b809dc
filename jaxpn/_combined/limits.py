"""Confidence limits for a bound that is the largest of several terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from jaxpn._combined.terms import Term, binding, standard_error


@dataclass(frozen=True, eq=False)
class Floor:
    """A lower bound on a measure or its complement: the largest of `terms`, and at least 0."""

    terms: tuple[Term, ...]
    table: np.ndarray
    overshoot: float = 0.0  # how far the estimate was pulled back because the tables conflict

    @property
    def raw(self) -> float:
        return float(binding(self.terms, self.table).value(self.table))

    @property
    def se(self) -> float:
        return standard_error(binding(self.terms, self.table), self.table)

    @cached_property
    def spread(self) -> float:
        """A standard error that does not collapse when a count is 0: read off a limit, if that is wider."""
        return max(self.se, (self.raw - self.overshoot - self.limit(0.05)) / special.ndtri(0.95))

    def pvalue(self, threshold: float) -> float:
        """For bound <= threshold. Any term can refute that, so each gets an equal share of the level.

        The limit is pulled back with the estimate. Otherwise a conflict would pass for precision.
        """
        if threshold >= 1:
            return 1.0
        smallest = min(term.pvalue(self.table, threshold + self.overshoot) for term in self.terms)
        return min(1.0, len(self.terms) * smallest)

    def limit(self, tail: float) -> float:
        """The lower confidence limit that is too high with probability at most `tail`."""
        if self.pvalue(0.0) >= tail:
            return 0.0

        def excess(threshold: float) -> float:  # nearly linear on the normal scale, so few steps are needed
            return special.ndtri(np.clip(self.pvalue(threshold), 1e-300, 1 - 1e-16)) - special.ndtri(tail)

        return optimize.brentq(excess, 0, 1, xtol=1e-12)


def imbens_manski_tail(level: float, gap: float, spread: float) -> float:
    """Φ(-C), where Φ(C + gap / spread) - Φ(-C) = level: between (1 - level) / 2 and 1 - level."""
    distance = gap / spread if spread > 0 else 0.0

    def surplus(tail: float) -> float:
        return tail + special.ndtr(special.ndtri(tail) - distance) - (1 - level)

    least, most = (1 - level) / 2, 1 - level
    return least if surplus(least) >= 0 else optimize.brentq(surplus, least, most, xtol=1e-16)
