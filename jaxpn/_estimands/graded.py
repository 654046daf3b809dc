"""Whether the exposure moved an ordered outcome, among the exposed who have some of its grades.

A case at grade k was not raised if, unexposed, it would have been at k or above. So the cases from k up can
find no more such partners than the unexposed have from k up, and each k gives a piece.
"""

from dataclasses import dataclass

import numpy as np

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand, Piece


@dataclass(frozen=True)
class Graded:
    name: str
    step: int  # 1 if the exposure is to have moved the outcome up, and -1 if down

    def estimand(self, events: np.ndarray) -> Estimand:
        """`events` says which grades, from the lowest up, are those of the people asked about."""
        rank = np.arange(len(events))[:: self.step]
        cases, nobody = np.array([0 * events, events], float), np.zeros(len(events))
        ranks = sorted(rank[events])
        moved = [np.array([nobody - (rank >= k), events & (rank >= k)]) for k in ranks]
        unmoved = [np.array([nobody - (rank < k), events & (rank <= k)]) for k in ranks[::-1]]
        lower, complement = ([Piece(own, cases) for own in (*side, 0 * cases)] for side in (moved, unmoved))
        everyone = np.ones((len(events), len(events)), bool)
        return Estimand(
            name=self.name,
            title=f"probability that the exposure {self.name} the outcome",
            people="those with {treated} who had {event}",
            fate=f"would have had a {'lower' if self.step > 0 else 'higher'} grade with {{control}}",
            cases="exposed cases",
            arm=1,
            cells=Cells(len(events)),
            events=tuple(events.tolist()),
            lower=lower,
            complement=complement,
            coupling=Coupling.of(rank[:, None] < rank, everyone & events, everyone),
        )


GRADED = {own.name: own for own in (Graded("raised", 1), Graded("lowered", -1))}
