"""The probabilities of causation, for a binary outcome.

Each asks how often two things hold together: Y(x) = y and Y(1 - x) = 1 - y. Given the covariates, the chance
of each is known, so Fréchet's inequalities give the pieces.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpn._estimands.estimand import Estimand, Piece
from jaxpn._options import check_choice


@dataclass(frozen=True, eq=False, kw_only=True)
class Causation(Estimand):
    """A share of those with X = x and Y = y; or, if it has no `arm`, of everyone."""

    x: int
    y: int

    @classmethod
    def of(cls, name: str, x: int, y: int, everyone: bool = False, **words: Any) -> "Causation":
        chance = np.eye(4).reshape(2, 2, 2, 2)  # chance[x, y] is the table of Pr{Y(x) = y}
        factual, anyway = chance[x, y], chance[1 - x, y]
        whole = chance[x].sum(0) if everyone else factual
        return cls(
            name=name,
            x=x,
            y=y,
            arm=None if everyone else x,
            lower=(Piece(factual - anyway, whole), Piece(0 * whole, whole)),
            complement=(Piece(whole - chance[1 - x, 1 - y], whole), Piece(whole - factual, whole)),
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
    """For entry points whose outcome is binary."""
    return MEASURES[check_choice("measure", measure, tuple(MEASURES))]
