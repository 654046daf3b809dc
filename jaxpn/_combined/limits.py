"""Confidence limits for a bound that is the largest of several terms, and the Imbens-Manski tail area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from jaxpn._combined.terms import CombinedTable, Term, binding_term, standard_error

# The normal quantile of a p-value is finite between these two.
_SMALLEST_PVALUE = 1e-300
_LARGEST_PVALUE = 1 - 1e-16
# The usual one-sided level. It does not follow the user's, so that one `spread` serves every interval.
_SPREAD_TAIL = 0.05
_SPREAD_DEVIATE = special.ndtri(1 - _SPREAD_TAIL)


@dataclass(frozen=True, eq=False)
class Floor:
    """A lower bound on a measure or on its complement: the largest of `terms`, and at least 0."""

    terms: tuple[Term, ...]
    table: CombinedTable
    overshoot: float = 0.0  # how far the estimate was pulled back because the tables conflict

    @property
    def raw(self) -> float:
        """Return the plug-in estimate of the largest term, before any clipping."""
        return float(binding_term(self.terms, self.table).value(self.table))

    @property
    def se(self) -> float:
        """Return the delta-method standard error of the largest term."""
        return standard_error(binding_term(self.terms, self.table), self.table)

    @cached_property
    def spread(self) -> float:
        """Return a standard error that does not collapse when a count is 0.

        It is the larger of the delta method's and the one implied by the one-sided 95% melded limit,
        (estimate - limit) / Φ⁻¹(0.95).
        """
        implied_se = (self.raw - self.overshoot - self.limit(_SPREAD_TAIL)) / _SPREAD_DEVIATE
        return max(self.se, implied_se)

    def pvalue(self, threshold: float) -> float:
        """Return the p-value for the null hypothesis that the bound is at most `threshold`.

        Any one term can refute that, so this is the terms' smallest melded p-value with Bonferroni's
        correction. The threshold is raised by `overshoot`, which pulls the limit back with the estimate.
        Otherwise a conflict between the tables would pass for precision.
        """
        if threshold >= 1:
            return 1.0
        smallest = min(term.pvalue(self.table, threshold + self.overshoot) for term in self.terms)
        return min(1.0, len(self.terms) * smallest)

    def limit(self, tail: float) -> float:
        """Return the melded lower confidence limit at the one-sided level 1 - `tail`.

        It inverts the test: the limit is the threshold whose p-value is `tail`, or 0 if 0 is not rejected.
        """
        if self.pvalue(0.0) >= tail:
            return 0.0

        # The p-value is nearly linear on the probit scale, so Brent's method needs few steps there.
        def probit_gap(threshold: float) -> float:
            pvalue = np.clip(self.pvalue(threshold), _SMALLEST_PVALUE, _LARGEST_PVALUE)
            return special.ndtri(pvalue) - special.ndtri(tail)

        return optimize.brentq(probit_gap, 0, 1, xtol=1e-12)


def imbens_manski_tail(level: float, width: float, se: float) -> float:
    """Return the tail area for each limit of an interval that covers a partially identified parameter.

    It is Φ(-C), where C solves Φ(C + width / se) - Φ(-C) = level (Imbens and Manski 2004), and `width` is
    the distance between the estimated bounds. It rises from (1 - level) / 2 for bounds that coincide to
    1 - level for bounds so far apart that only one limit can miss.
    """
    standardized_width = width / se if se > 0 else 0.0

    def excess_noncoverage(tail: float) -> float:
        far_tail = special.ndtr(special.ndtri(tail) - standardized_width)
        return tail + far_tail - (1 - level)

    two_sided_tail = (1 - level) / 2
    one_sided_tail = 1 - level
    if excess_noncoverage(two_sided_tail) >= 0:
        return two_sided_tail
    return optimize.brentq(excess_noncoverage, two_sided_tail, one_sided_tail, xtol=1e-16)
