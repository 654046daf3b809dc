"""The smooth terms whose maximum is a Tian-Pearl bound from an experiment and an observational study.

Each term is a function of at most three independent proportions, and has a value, an influence function and
a melded p-value. An upper bound on a measure is one minus a lower bound on its complement, so every term
here is a lower bound on something.

A table holds counts or probabilities over (study, x, y). Study 0 is the experiment and study 1 the
observational study, x is the exposure, and y is the outcome. The bounds take a table whose labels have been
switched so that the measure is PN or PNS.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxpn._combined.melding import Summand, melded_pvalue

CombinedTable: TypeAlias = Real[np.ndarray, "study x y"]

_STUDY, _X, _Y = np.indices((2, 2, 2))
_EXPERIMENTAL = _STUDY == 0
_OBSERVATIONAL = _STUDY == 1


class Rate(NamedTuple):
    """The conditional probability Pr(event | among), where both are masks over the table's cells."""

    event: Bool[np.ndarray, "study x y"]
    among: Bool[np.ndarray, "study x y"]

    def counts(self, table: CombinedTable) -> tuple[int, int]:
        """Return the binomial (events, total). From a table of probabilities they are masses instead."""
        events = table[self.event & self.among].sum().item()
        total = table[self.among].sum().item()
        return events, total

    def value(self, table: CombinedTable) -> Fraction:
        """Return the proportion exactly, so that rounding cannot push tables into contradiction."""
        events, total = self.counts(table)
        return Fraction(events) / Fraction(total)

    def influence(self, table: CombinedTable) -> Float[np.ndarray, "study x y"]:
        """Return the influence function at each cell, 1{among} (1{event} - rate) / Pr(among)."""
        events, total = self.counts(table)
        return self.among * (self.event - events / total) * (table.sum() / total)


@dataclass(frozen=True)
class Difference:
    """A linear term: the sum of the rates in `added` minus the sum of those in `subtracted`."""

    added: tuple[Rate, ...]
    subtracted: tuple[Rate, ...] = ()

    def value(self, table: CombinedTable) -> Fraction:
        """Return the term's exact value at the table."""
        return sum((sign * rate.value(table) for sign, rate in self._signed_rates()), Fraction(0))

    def influence(self, table: CombinedTable) -> Float[np.ndarray, "study x y"]:
        """Return the influence function at each cell, which is the signed sum of those of the rates."""
        return np.sum([sign * rate.influence(table) for sign, rate in self._signed_rates()], axis=0)

    def pvalue(self, table: CombinedTable, threshold: float) -> float:
        """Return the melded p-value for the null hypothesis that the term is at most `threshold`."""
        identity = np.positive
        summands = []
        for sign, rate in self._signed_rates():
            events, total = rate.counts(table)
            summands.append(Summand(events, total, added=sign > 0, transform=identity, inverse=identity))
        return melded_pvalue(summands, threshold)

    def _signed_rates(self) -> list[tuple[int, Rate]]:
        return [(1, rate) for rate in self.added] + [(-1, rate) for rate in self.subtracted]


@dataclass(frozen=True)
class Excess:
    """A ratio term, (observed - expected) / Pr(X = 1, Y = 1): an excess rate for each exposed case.

    `observed` is the rate of an event in the observational study, and `expected` is the rate in the
    experiment's control arm that it is compared with. Every exposed case has the observed event, so the
    denominator is observed × case_share. That writes the term in three independent proportions.
    """

    observed: Rate
    expected: Rate

    @property
    def case_share(self) -> Rate:
        """Return Pr(X = 1, Y = 1 | the observed event) in the observational study."""
        return Rate(event=(_X == 1) & (_Y == 1), among=self.observed.event & self.observed.among)

    def value(self, table: CombinedTable) -> Fraction:
        """Return the term's exact value at the table, (1 - expected / observed) / case_share."""
        return (1 - self.expected.value(table) / self.observed.value(table)) / self.case_share.value(table)

    def influence(self, table: CombinedTable) -> Float[np.ndarray, "study x y"]:
        """Return the influence function at each cell. For a ratio θ = N / D it is (φ_N - θ φ_D) / D."""
        numerator = Difference(added=(self.observed,), subtracted=(self.expected,))
        denominator = Rate(event=self.case_share.event, among=_OBSERVATIONAL)
        linearized = numerator.influence(table) - float(self.value(table)) * denominator.influence(table)
        return linearized / float(denominator.value(table))

    def pvalue(self, table: CombinedTable, threshold: float) -> float:
        """Return the melded p-value for the null hypothesis that the term is at most `threshold`.

        On the log scale that hypothesis is a sum of monotone functions of the three proportions:

            log(observed) - log(expected) + log(1 - threshold × case_share) <= 0.
        """

        def log_summand(rate: Rate, *, added: bool) -> Summand:
            events, total = rate.counts(table)
            return Summand(events, total, added, transform=np.log, inverse=np.exp)

        summands = [log_summand(self.observed, added=True), log_summand(self.expected, added=False)]
        if threshold > 0:
            exposed_cases, total = self.case_share.counts(table)
            # A transform must increase, so the last log is negated and then subtracted.
            case_summand = Summand(
                exposed_cases,
                total,
                added=False,
                transform=lambda share: -np.log(np.maximum(1 - threshold * share, 0)),
                inverse=lambda value: -np.expm1(-value) / threshold,
            )
            summands.append(case_summand)
        return melded_pvalue(summands, 0.0)


Term = Difference | Excess


def switch_labels(table: CombinedTable, x: int, y: int) -> CombinedTable:
    """Return the table relabelled so that the cell (x, y) becomes (1, 1). Doing so twice undoes it."""
    x_step = 1 if x else -1
    y_step = 1 if y else -1
    return table[:, ::x_step, ::y_step]


def tian_pearl_terms(of_everyone: bool) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms that bound the measure from below, and those that so bound its complement.

    The measure is PNS if it is a share `of_everyone`, and PN otherwise. With P the observational law and
    r0 and r1 the experiment's risks under control and treatment, Tian and Pearl (2000) give

        PN      >= {P(Y = 1) - r0} / P(X = 1, Y = 1)
        1 - PN  >= {P(X = Y) - (1 - r0)} / P(X = 1, Y = 1)
        PNS     >= max{r1 - r0, P(Y = 1) - r0, r1 - P(Y = 1)}
        1 - PNS >= max{1 - r1, r0, P(X ≠ Y), P(X = Y) + r0 - r1}

    The trivial term 0 is implied, and is not listed.
    """
    treated_arm = _EXPERIMENTAL & (_X == 1)
    control_arm = _EXPERIMENTAL & (_X == 0)
    treated_risk = Rate(_Y == 1, treated_arm)
    control_risk = Rate(_Y == 1, control_arm)
    treated_event_free = Rate(_Y == 0, treated_arm)
    control_event_free = Rate(_Y == 0, control_arm)
    observational_risk = Rate(_Y == 1, _OBSERVATIONAL)
    concordant = Rate(_X == _Y, _OBSERVATIONAL)
    discordant = Rate(_X != _Y, _OBSERVATIONAL)

    if not of_everyone:
        pn_term = Excess(observed=observational_risk, expected=control_risk)
        pn_complement_term = Excess(observed=concordant, expected=control_event_free)
        return (pn_term,), (pn_complement_term,)

    pns_terms = (
        Difference(added=(treated_risk,), subtracted=(control_risk,)),
        Difference(added=(observational_risk,), subtracted=(control_risk,)),
        Difference(added=(treated_risk,), subtracted=(observational_risk,)),
    )
    pns_complement_terms = (
        Difference(added=(treated_event_free,)),
        Difference(added=(control_risk,)),
        Difference(added=(discordant,)),
        Difference(added=(concordant, control_risk), subtracted=(treated_risk,)),
    )
    return pns_terms, pns_complement_terms


def conflict(x: int, y: int) -> Difference:
    """Return the term Pr(X = x, Y = y) - Pr{Y(x) = y}, which tests whether the studies are compatible.

    The first probability is from the observational study and the second from the experiment. By
    consistency, the difference is never positive if the two studies share a population.
    """
    joint_probability = Rate((x == _X) & (y == _Y), _OBSERVATIONAL)
    potential_outcome_probability = Rate(y == _Y, _EXPERIMENTAL & (x == _X))
    return Difference(added=(joint_probability,), subtracted=(potential_outcome_probability,))


def binding_term(terms: tuple[Term, ...], table: CombinedTable) -> Term:
    """Return the term that is largest at the table, and so gives the bound. A tie goes to the first."""
    return max(terms, key=lambda term: term.value(table))


def standard_error(term: Term, table: CombinedTable) -> float:
    """Return the delta-method standard error √(Σ φ²) / n, where the sum is over all n people.

    The influence function φ has mean zero within each sample, so the samples' sizes may be fixed by design.
    """
    return float(np.sqrt(np.sum(table * term.influence(table) ** 2)) / table.sum())
