"""What can be seen of a person, and the yes-or-no steps by which a learner tells those cells apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

MOST_GRADES = 12

# How unknown outcomes are made up for: by a fitted chance of being seen, by each arm's Kaplan-Meier curve,
# or by fitted hazards.
Filling = Literal["chance", "curve", "hazards"]


@dataclass(frozen=True)
class Cells:
    """Cells run over the outcome's grades, then a lost outcome; and again for each further receipt."""

    grades: int = 2
    receipts: int = 1  # 2 if what was received may differ from what was assigned
    lost: bool = False
    filling: Filling | None = None
    periods: int = 1  # up to the horizon, each with hazards of its own

    @property
    def each(self) -> int:
        return self.grades + self.lost

    @property
    def size(self) -> int:
        return self.receipts * self.each

    @property
    def is_timed(self) -> bool:
        return self.filling in ("curve", "hazards")

    @property
    def is_modelled(self) -> bool:
        """Whether the covariates say how likely an outcome is to be seen."""
        return self.filling in ("chance", "hazards")

    @property
    def is_one_risk(self) -> bool:
        """Whether the outcome's model is the learner itself."""
        return self.size == 2 and self.filling != "hazards"

    @property
    def grade(self) -> np.ndarray:
        """Of each cell; a lost outcome's is `grades`."""
        return np.arange(self.size) % self.each

    @property
    def asked(self) -> np.ndarray:
        """A mask of the cells that the pieces are over."""
        return (self.grade < self.grades) | (self.filling is None)

    @property
    def heights(self) -> np.ndarray:
        """Each cell's grade on a scale from 0 to 1, on which a lost outcome is 0."""
        return self.grade % self.grades / (self.grades - 1)

    @property
    def selecting(self) -> np.ndarray:
        """The numbers of the links that say whether an outcome is seen."""
        each = np.repeat([False, True], self.periods) if self.is_timed else np.arange(self.grades) == 0
        return self.receipts - 1 + np.flatnonzero(np.tile(each, self.receipts))

    def links(self) -> np.ndarray:
        """(link, cell): 1 and -1 on the two sides of each step, and 0 where the step is not taken."""

        def halves(cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            if len(cells) > 1:
                low, high = np.split(cells, [len(cells) // 2])
                yield from [(low, high), *halves(low), *halves(high)]

        cells = np.arange(self.size).reshape(self.receipts, -1)
        if self.lost:  # who is seen may depend on what they received
            steps = [tuple(cells)] * (self.receipts - 1)
            steps += [step for own in cells for step in [(own[-1:], own[:-1]), *halves(own[:-1])]]
        else:  # the assignment's effect on the outcome decides the lower bound, so it gets models of its own
            steps = [*halves(cells.T), *(step for own in cells.T for step in halves(own))]
        return np.array([1 * np.isin(cells, yes) - np.isin(cells, no) for no, yes in steps]).reshape(
            -1, self.size
        )


def asked_chances(chances: np.ndarray, cells: Cells) -> np.ndarray:
    """(n, arm, cell) chances of the cells that the pieces are over, from each arm's of all but the first."""
    later = np.reshape(chances, (-1, 2, cells.size - 1)).astype(float)
    whole = np.concatenate([1 - later.sum(2, keepdims=True), later], 2).reshape(
        -1, 2, cells.receipts, cells.each
    )
    if cells.filling == "chance":
        seen = whole[..., :-1].clip(1e-12)
        whole = seen * (whole.sum(3) / seen.sum(3))[..., None]
    return whole.reshape(len(whole), 2, cells.asked.sum())
