"""The random laws, and the ways of sampling from them, on which `jaxpn verify` tests the scores.

The axis "law" runs over a stack of laws, each a table over (stratum, arm, cell).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpn._estimands.cells import Cells
from jaxpn.influence._definitions import paper_design
from jaxpn.influence._models import Model
from jaxpn.influence._unseen import PERIODS, exit_probabilities

# The model in which the scores for each way of assigning treatment should be efficient. A stratified design
# has the scores of an estimated propensity.
MODEL_OF_ASSIGNMENT: dict[str, Model] = {
    "randomized": "randomized",
    "known": "known",
    "estimated": "nonparametric",
}

_STRATA = 6  # enough for strata to differ in their best piece, and few enough to be quick
_PAPER_NODES = 20  # quadrature nodes for each of the two covariates

# Ranges of uniform draws. The tolerance is absolute, so they keep every probability large enough that its
# reciprocal cannot magnify rounding past it.
_STRATUM_WEIGHTS = (0.3, 1)  # before they are normalized
_CELL_WEIGHTS = (0.1, 1)  # likewise
_PROPENSITIES = (0.15, 0.85)
_SAMPLING_WEIGHTS = (0.5, 2)
_FIRST_HAZARDS = (0.08, 0.16)
_COMPLIANCE_BOOSTS = (10, 15)  # the extra weight of receiving the assigned treatment, so that most comply

# Hazards rise as the risk set shrinks. About as many then leave at each time, so each has a period to itself.
_HAZARD_GROWTH = 1.4


class Study(NamedTuple):
    """A stack of population laws, and how rows are drawn from each."""

    setting: str  # its name in the printed table
    assignment: str  # a key of MODEL_OF_ASSIGNMENT
    prob: Float[np.ndarray, "law stratum arm cell"]
    sampling_weight: Float[np.ndarray, "law stratum arm cell"]
    in_subgroup: Float[np.ndarray, "law stratum"]  # 0 or 1

    @classmethod
    def unweighted(
        cls, setting: str, assignment: str, prob: Float[np.ndarray, "law stratum arm cell"]
    ) -> "Study":
        """Return the study that takes a simple random sample from each law, and analyses every stratum."""
        return cls(
            setting,
            assignment,
            prob,
            sampling_weight=np.ones(prob.shape),
            in_subgroup=np.ones(prob.shape[:2]),
        )

    @property
    def sampled(self) -> Float[np.ndarray, "law stratum arm cell"]:
        """Return the laws of the sampled rows, where each atom's mass is divided by its sampling weight."""
        mass = self.prob / self.sampling_weight
        return mass / mass.sum((1, 2, 3), keepdims=True)


def random_studies(laws: int, cells: Cells, rng: np.random.Generator) -> Iterator[Study]:
    """Yield the studies for an estimand with these cells.

    Each way of assigning treatment has a simple random sample, a weighted sample and a subgroup. Kaplan-Meier
    pseudo-values are also tested without covariates, and a binary outcome on the paper's design.
    """
    for assignment in MODEL_OF_ASSIGNMENT:
        study = Study.unweighted("random laws", assignment, _random_laws(laws, cells, assignment, rng))
        subgroup_sizes = rng.integers(1, _STRATA, (laws, 1))
        in_subgroup = rng.permuted(np.arange(_STRATA) < subgroup_sizes, axis=1)
        sampling_weight = rng.uniform(*_SAMPLING_WEIGHTS, study.prob.shape)
        yield study
        yield study._replace(setting="weights", sampling_weight=sampling_weight)
        yield study._replace(setting="subgroup", in_subgroup=in_subgroup.astype(float))
    if cells.filling == "curve":
        one_stratum = _random_laws(laws, cells, "randomized", rng).sum(1, keepdims=True)
        yield Study.unweighted("no covariates", "randomized", one_stratum)
    if cells == Cells():
        yield Study.unweighted("paper's design", "randomized", paper_design(_PAPER_NODES)[None])


def _random_laws(
    laws: int, cells: Cells, assignment: str, rng: np.random.Generator
) -> Float[np.ndarray, "law stratum arm cell"]:
    """Return random laws Pr(v) Pr(x | v) Pr(cell | x, v). A randomized law has one propensity throughout."""
    stratum_weights = rng.uniform(*_STRATUM_WEIGHTS, (laws, _STRATA, 1, 1))
    cell_weights = _random_cell_weights(laws, cells, rng)
    distinct_propensities = 1 if assignment == "randomized" else _STRATA
    propensity = rng.uniform(*_PROPENSITIES, (laws, distinct_propensities, 1, 1))
    p_stratum = stratum_weights / stratum_weights.sum(1, keepdims=True)
    p_arm = np.concatenate([1 - propensity, propensity], axis=2)
    return p_stratum * p_arm * cell_weights / cell_weights.sum(3, keepdims=True)


def _random_cell_weights(
    laws: int, cells: Cells, rng: np.random.Generator
) -> Float[np.ndarray, "law stratum arm cell"]:
    """Return random weights that are proportional to Pr(cell | x, v)."""
    shape = (laws, _STRATA, 2, cells.receipts)
    weights = rng.uniform(*_CELL_WEIGHTS, (*shape, cells.each))
    if cells.is_timed:
        hazards = rng.uniform(*_FIRST_HAZARDS, (2, *shape, PERIODS)) * _HAZARD_GROWTH ** np.arange(PERIODS)
        event_hazards, censoring_hazards = hazards
        if not cells.is_modelled:  # Kaplan-Meier needs censoring that does not depend on the stratum
            censoring_hazards = censoring_hazards[:, :1]
        weights = np.asarray(exit_probabilities(event_hazards, censoring_hazards))
    if cells.receipts == 2:
        received_as_assigned = np.eye(2)[..., None]
        weights = weights * (
            1 + rng.uniform(*_COMPLIANCE_BOOSTS, (laws, _STRATA, 1, 1, 1)) * received_as_assigned
        )
    return weights.reshape(laws, _STRATA, 2, -1)
