"""What can be observed of a person, and the binary models by which a learner tells those cells apart."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

MOST_GRADES = 12  # the models, the pieces and the restrictions all grow with the number of grades
_LEAST_PROBABILITY = 1e-12  # of an observed grade, so that the total of the grades can be divided by

# How unobserved outcomes are corrected for:
# - "chance": by AIPW with a fitted probability of being observed, if outcomes are missing at random;
# - "curve": by pseudo-values from each arm's Kaplan-Meier curve, if censoring is independent;
# - "hazards": by augmented IPCW with fitted hazards, if censoring is independent given the covariates.
Filling = Literal["chance", "curve", "hazards"]

# The cells that answer no to one binary question, and those that answer yes.
_Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Cells:
    """The K categories into which a person's observed data can fall.

    The cells run over the outcome's grades and then a lost outcome, once for each treatment received.

    Attributes:
        grades: the number of values of the outcome.
        receipts: 2 if the treatment received may differ from that assigned, and otherwise 1.
        lost: whether there is a cell for an outcome that was not observed.
        filling: how unobserved outcomes are corrected for. If None, a lost outcome takes its worst case.
        periods: the number of periods up to the horizon, each with hazards of its own.
    """

    grades: int = 2
    receipts: int = 1
    lost: bool = False
    filling: Filling | None = None
    periods: int = 1

    @property
    def each(self) -> int:
        """Return the number of cells for each treatment received."""
        return self.grades + self.lost

    @property
    def size(self) -> int:
        """Return K, the number of cells."""
        return self.receipts * self.each

    @property
    def is_timed(self) -> bool:
        """Return whether the outcome is an event by a horizon, with a correction for censoring."""
        return self.filling in ("curve", "hazards")

    @property
    def is_modelled(self) -> bool:
        """Return whether the probability that an outcome is observed is fitted to the covariates."""
        return self.filling in ("chance", "hazards")

    @property
    def is_one_risk(self) -> bool:
        """Return whether one binary model, the learner itself, is the whole outcome model."""
        return self.size == 2 and self.filling != "hazards"

    @property
    def grade(self) -> Int[np.ndarray, " cell"]:
        """Return each cell's grade. That of a lost outcome is `grades`, one more than the highest."""
        return np.arange(self.size) % self.each

    @property
    def asked(self) -> Bool[np.ndarray, " cell"]:
        """Return a mask of the cells that the pieces are over. Lost outcomes count unless corrected for."""
        return (self.grade < self.grades) | (self.filling is None)

    @property
    def heights(self) -> Float[np.ndarray, " cell"]:
        """Return each cell's grade on a scale from 0 to 1, on which a lost outcome is 0."""
        return (self.grade % self.grades) / (self.grades - 1)

    @property
    def selecting(self) -> Int[np.ndarray, " selecting_link"]:
        """Return the indices of the binary models that say whether an outcome is observed.

        Any model of the treatment received comes first. Each treatment received then has a block of models.
        With a horizon, those are the event's in each period and then censoring's. Otherwise, as in `links`,
        the first of the block is for being observed.
        """
        if self.is_timed:
            is_selecting = np.repeat([False, True], self.periods)
        else:
            is_selecting = np.arange(self.grades) == 0
        n_receipt_models = self.receipts - 1
        return n_receipt_models + np.flatnonzero(np.tile(is_selecting, self.receipts))

    def links(self) -> Int[np.ndarray, "link cell"]:
        """Return the tree of K - 1 binary questions by which the cells are fitted, as nested dichotomies.

        A link is one question. Its entry is 1 for the cells that answer yes, -1 for those that answer no, and
        0 for those that it is not asked of. A cell's probability is the product of those of its answers.
        """
        cells = np.arange(self.size).reshape(self.receipts, self.each)
        splits: list[_Split] = []
        if self.lost:
            # Who is observed may depend on the treatment received, so that is asked first.
            if self.receipts == 2:
                splits.append((cells[0], cells[1]))
            for of_receipt in cells:
                lost, observed = of_receipt[-1:], of_receipt[:-1]
                splits.append((lost, observed))
                splits += _halving_splits(observed)
        else:
            # The assignment's effect on the outcome decides the lower bound, so the grade is asked first.
            splits += _halving_splits(cells.T)
            for of_grade in cells.T:
                splits += _halving_splits(of_grade)

        links = np.zeros((len(splits), self.size), int)
        for link, (no, yes) in zip(links, splits, strict=True):
            link[no] = -1
            link[yes] = 1
        return links


def _halving_splits(cells: Int[np.ndarray, "group ..."]) -> list[_Split]:
    """Return the splits that cut the first axis in half, and each half in turn, down to single groups."""
    if len(cells) <= 1:
        return []
    low, high = np.split(cells, [len(cells) // 2])
    return [(low, high), *_halving_splits(low), *_halving_splits(high)]


def asked_chances(
    chances: Float[np.ndarray, "n fitted_cell"], cells: Cells
) -> Float[np.ndarray, "n arm asked_cell"]:
    """Return the probabilities of the cells that the pieces are over.

    `chances` holds the fitted probability of each cell but the first, under control and then under treatment.
    If outcomes are missing at random, the probability of a lost outcome is shared in proportion among the
    grades with the same treatment received.
    """
    later_cells = np.reshape(chances, (-1, 2, cells.size - 1)).astype(float)
    first_cell = 1 - later_cells.sum(2, keepdims=True)
    probabilities = np.concatenate([first_cell, later_cells], 2).reshape(-1, 2, cells.receipts, cells.each)
    if cells.filling == "chance":
        observed = probabilities[..., :-1].clip(_LEAST_PROBABILITY)
        probabilities = observed * (probabilities.sum(3) / observed.sum(3))[..., None]
    return probabilities.reshape(len(probabilities), 2, cells.asked.sum())
