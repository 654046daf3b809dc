"""The probability that the exposure raised or lowered an ordinal outcome, among the exposed cases."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand, Piece


@dataclass(frozen=True)
class Graded:
    """A measure for an ordinal outcome. It becomes an estimand once the outcome's grades are known.

    Attributes:
        name: "raised" or "lowered".
        step: 1 if the exposure is to have moved the outcome up, and -1 if down.
    """

    name: str
    step: int

    def estimand(self, events: Bool[np.ndarray, " grade"]) -> Estimand:
        """Return the estimand Pr{Y(0) < Y(1) | X = 1, Y in E}, with the pieces of its sharp bounds.

        `events` is the mask of the grades E, from the lowest up. For "lowered" the order is reversed.

        A case at grade k was not raised if, unexposed, it would have been at k or above. So the cases from k
        up can find no more such partners than the unexposed have from k up. Each k in E then gives a piece of
        the lower bound, and by the same argument one of the complement's:

            π1(E and ≥ k) - π0(≥ k),        π1(E and ≤ k) - π0(< k).

        Each side also has the piece 0. All have the denominator π1(E).
        """
        n_grades = len(events)
        rank = np.arange(n_grades)[:: self.step]
        event_ranks = sorted(rank[events])

        def difference(treated_grades: np.ndarray, control_grades: np.ndarray) -> np.ndarray:
            """Return the table of π1(treated grades) - π0(control grades)."""
            return np.array([np.where(control_grades, -1, 0), treated_grades], float)

        cases = np.array([np.zeros(n_grades), events], float)
        moved = [difference(events & (rank >= k), rank >= k) for k in event_ranks]
        unmoved = [difference(events & (rank <= k), rank < k) for k in reversed(event_ranks)]
        zero = np.zeros_like(cases)

        # These tables are over pairs of grades, (unexposed, exposed).
        all_pairs = np.ones((n_grades, n_grades), bool)
        coupling = Coupling.of(share=rank[:, None] < rank, among=all_pairs & events, allowed=all_pairs)
        return Estimand(
            name=self.name,
            title=f"probability that the exposure {self.name} the outcome",
            people="those with {treated} who had {event}",
            fate=f"would have had a {'lower' if self.step > 0 else 'higher'} grade with {{control}}",
            cases="exposed cases",
            arm=1,
            cells=Cells(n_grades),
            events=tuple(events.tolist()),
            lower=[Piece(numerator, cases) for numerator in (*moved, zero)],
            complement=[Piece(numerator, cases) for numerator in (*unmoved, zero)],
            coupling=coupling,
        )


GRADED = {measure.name: measure for measure in (Graded("raised", step=1), Graded("lowered", step=-1))}
