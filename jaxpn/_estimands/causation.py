"""The probabilities of causation, for a binary outcome (Pearl 1999; Tian and Pearl 2000).

Each asks how often two things hold together: Y(x) = y, and Y(1 - x) = 1 - y. Given the covariates, a trial
identifies the probability of each but not of both, so the Fréchet inequalities give the sharp bounds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpn._estimands.estimand import Estimand, Piece
from jaxpn._options import check_choice


def outcome_table(x: int, y: int) -> Float[np.ndarray, "arm cell"]:
    """Return the table that stands for Pr{Y(x) = y}: 1 at arm x and outcome y, and 0 elsewhere."""
    table = np.zeros((2, 2))
    table[x, y] = 1
    return table


@dataclass(frozen=True, eq=False, kw_only=True)
class Causation(Estimand):
    """The share of those with X = x and Y = y whose outcome would have been different in the other arm.

    If it has no `arm`, it is instead the share of everyone who has Y(x) = y and Y(1 - x) = 1 - y.
    """

    x: int
    y: int

    @classmethod
    def of(cls, name: str, x: int, y: int, everyone: bool = False, **words: Any) -> "Causation":
        """Return the probability of causation for arm x and outcome y, with the pieces of its Fréchet bounds.

        With a = Pr{Y(x) = y} and b = Pr{Y(1 - x) = y}, the probability that Y(x) = y and Y(1 - x) ≠ y lies
        between max(a - b, 0) and min(1 - b, a). It is divided by a, or by 1 if it is a share of `everyone`.
        `words` are the fields of `Estimand` that describe it.
        """
        factual = outcome_table(x, y)
        same_in_other_arm = outcome_table(1 - x, y)
        different_in_other_arm = outcome_table(1 - x, 1 - y)
        population = outcome_table(x, 0) + outcome_table(x, 1) if everyone else factual
        return cls(
            name=name,
            x=x,
            y=y,
            arm=None if everyone else x,
            lower=(Piece(factual - same_in_other_arm, population), Piece(0 * population, population)),
            complement=(
                Piece(population - different_in_other_arm, population),
                Piece(population - factual, population),
            ),
            monotonicity=f"the exposure never {'prevents' if x == y else 'causes'} the outcome",
            source="Tian and Pearl (2000)",
            **words,
        )


MEASURES = {
    measure.name: measure
    for measure in (
        Causation.of(
            "pn",
            x=1,
            y=1,
            title="probability of necessity",
            people="those with {treated} who had {event}",
            fate="would not have had it with {control}",
            cases="exposed cases",
        ),
        Causation.of(
            "ps",
            x=0,
            y=0,
            title="probability of sufficiency",
            people="those with {control} who did not have {event}",
            fate="would have had it with {treated}",
        ),
        Causation.of(
            "prevented",
            x=1,
            y=0,
            title="probability that the exposure prevented the outcome",
            people="those with {treated} who did not have {event}",
            fate="would have had it with {control}",
        ),
        Causation.of(
            "preventable",
            x=0,
            y=1,
            title="probability that the exposure would have prevented the outcome",
            people="those with {control} who had {event}",
            fate="would not have had it with {treated}",
        ),
        Causation.of(
            "pns",
            x=1,
            y=1,
            everyone=True,
            title="probability of necessity and sufficiency",
            people="everyone",
            fate="would have {event} with {treated} but not with {control}",
        ),
    )
}


def named(measure: Any) -> Causation:
    """Return the probability of causation with this name, for an entry point whose outcome is binary."""
    return MEASURES[check_choice("measure", measure, tuple(MEASURES))]
