"""The smooth terms whose maximum is a bound, as functions of at most three independent proportions.

Counts are an array over (study, x, y), the experiment first, with labels switched so that the measure is
PN or PNS. An upper bound on a measure is one minus a lower bound on its complement, so every term here
is a lower bound on something.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxpn._combined.melding import Summand, chance_not_above

_STUDY, _X, _Y = np.indices((2, 2, 2))
_EXPERIMENT, _SURVEY = _STUDY == 0, _STUDY == 1


class Rate(NamedTuple):
    """Pr(event | among), with both given as masks over the cells."""

    event: np.ndarray
    among: np.ndarray

    def counts(self, table: np.ndarray) -> tuple[Any, Any]:
        return table[self.event & self.among].sum().item(), table[self.among].sum().item()

    def value(self, table: np.ndarray) -> Fraction:
        """Exact, so that tables on the edge of contradiction are not pushed over it by rounding."""
        events, total = self.counts(table)
        return Fraction(events) / Fraction(total)

    def influence(self, table: np.ndarray) -> np.ndarray:
        events, total = self.counts(table)
        return self.among * (self.event - events / total) * (table.sum() / total)


@dataclass(frozen=True)
class Difference:
    """Σ added - Σ subtracted."""

    added: tuple[Rate, ...]
    subtracted: tuple[Rate, ...] = ()

    def value(self, table: np.ndarray) -> Fraction:
        return sum((sign * rate.value(table) for sign, rate in self._signed()), Fraction(0))

    def influence(self, table: np.ndarray) -> np.ndarray:
        return np.sum([sign * rate.influence(table) for sign, rate in self._signed()], axis=0)

    def pvalue(self, table: np.ndarray, threshold: float) -> float:
        """For the hypothesis that the term is at most `threshold`."""
        summands = [
            Summand(*rate.counts(table), sign > 0, np.positive, np.positive) for sign, rate in self._signed()
        ]
        return chance_not_above(summands, threshold)

    def _signed(self) -> list[tuple[int, Rate]]:
        return [(1, rate) for rate in self.added] + [(-1, rate) for rate in self.subtracted]


@dataclass(frozen=True)
class Excess:
    """(observed - expected) / (observed × cases), where `cases` is a share of the observed event.

    It is the part of an observed rate that the control arm cannot account for, per exposed case.
    """

    observed: Rate
    expected: Rate

    @property
    def cases(self) -> Rate:
        return Rate((_X == 1) & (_Y == 1), self.observed.event & self.observed.among)

    def value(self, table: np.ndarray) -> Fraction:
        return (1 - self.expected.value(table) / self.observed.value(table)) / self.cases.value(table)

    def influence(self, table: np.ndarray) -> np.ndarray:
        excess = Difference((self.observed,), (self.expected,))
        exposed_cases = Rate(self.cases.event, _SURVEY)
        centred = excess.influence(table) - float(self.value(table)) * exposed_cases.influence(table)
        return centred / float(exposed_cases.value(table))

    def pvalue(self, table: np.ndarray, threshold: float) -> float:
        """For term <= threshold, which is log observed + log(1 - threshold × cases) - log expected <= 0."""
        summands = [
            Summand(*self.observed.counts(table), True, np.log, np.exp),
            Summand(*self.expected.counts(table), False, np.log, np.exp),
        ]
        if threshold > 0:
            summands.append(
                Summand(
                    *self.cases.counts(table),
                    False,
                    lambda cases: -np.log(np.maximum(1 - threshold * cases, 0)),
                    lambda value: -np.expm1(-value) / threshold,
                )
            )
        return chance_not_above(summands, 0.0)


Term = Difference | Excess


def switch_labels(table: np.ndarray, x: int, y: int) -> np.ndarray:
    """Relabel so that the cell (x, y) becomes (1, 1)."""
    return table[:, :: 1 if x else -1, :: 1 if y else -1]


def floors(of_everyone: bool) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms that bound the measure from below, and those that so bound its complement. 0 is implied."""
    treated, control = (Rate(_Y == 1, _EXPERIMENT & (arm == _X)) for arm in (1, 0))
    treated_free, control_free = (Rate(_Y == 0, _EXPERIMENT & (arm == _X)) for arm in (1, 0))
    outcome, concordant, discordant = (Rate(event, _SURVEY) for event in (_Y == 1, _X == _Y, _X != _Y))
    if not of_everyone:
        return (Excess(outcome, control),), (Excess(concordant, control_free),)
    benefit = (
        Difference((treated,), (control,)),
        Difference((outcome,), (control,)),
        Difference((treated,), (outcome,)),
    )
    no_benefit = (
        Difference((treated_free,)),
        Difference((control,)),
        Difference((discordant,)),
        Difference((concordant, control), (treated,)),
    )
    return benefit, no_benefit


def conflict(x: int, y: int) -> Difference:
    """Pr(X = x, Y = y) - Pr{Y(x) = y}, which is never positive if the studies share a population."""
    return Difference((Rate((x == _X) & (y == _Y), _SURVEY),), (Rate(y == _Y, _EXPERIMENT & (x == _X)),))


def binding(terms: tuple[Term, ...], table: np.ndarray) -> Term:
    return max(terms, key=lambda term: term.value(table))


def standard_error(term: Term, table: np.ndarray) -> float:
    """By the delta method. The influence has mean zero within each sample, so their sizes may be fixed."""
    return float(np.sqrt(np.sum(table * term.influence(table) ** 2)) / table.sum())
