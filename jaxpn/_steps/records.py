"""What the steps hand to each other."""

from typing import Any, NamedTuple

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.sums import Sums
from jaxpn.learners._base import Learner, Params


class Plan(NamedTuple):
    """What is static in a run."""

    learner: Learner | None  # None if nothing is fitted
    method: str  # of the sums, which need no folds without a rule
    folds: int
    repeats: int
    cells: int
    given: bool  # the outcome's chances
    estimated: bool  # the propensity
    uneven: bool  # rows of one arm differ in weight

    @property
    def adjusted(self) -> bool:
        return self.learner is not None or self.given

    @property
    def splits(self) -> bool:
        return self.learner is not None or self.method == "wald"

    @property
    def summed_folds(self) -> int:
        return self.folds if self.method == "wald" else 1

    def static(self, *names: str) -> dict[str, Any]:
        """Only what a program depends on, so that it is shared as widely as can be."""
        return {name: getattr(self, name) for name in names}


class Split(NamedTuple):
    """How rows fall into folds. It holds no outcome."""

    key: Any  # raw key data
    edges: Any  # units are numbered stratum by stratum; these are the strata's limits
    given: Any  # rows carry their own fold labels


class Block(NamedTuple):
    """Rows, as NumPy or JAX arrays. Padding has weight zero."""

    v: Any
    x: Any
    y: Any  # the cell
    weight: Any
    unit: Any  # the number of the row, or of its cluster or parcel
    label: Any  # its fold, if `Split.given`
    propensity: Any  # if it is known row by row
    plain_chances: Any = None  # in place of `Nuisance.chances`, if they differ by stratum
    group: Any = None  # the subgroup's number, or -1; for checks on the host
    frequency: Any = None  # the people that a row stands for, if not one

    @property
    def mass(self) -> Any:
        return self.weight if self.frequency is None else self.weight * self.frequency.astype(float)


class Models(NamedTuple):
    """Parameters with leading axes (repeat, fold)."""

    outcome: Params
    treatment: Params | None


class Nuisance(NamedTuple):
    """What scoring needs besides the models."""

    pieces: Pieces
    fold_rate: Any  # (repeat, fold): the chance of treatment, where it is the same for every row
    sample_rate: Any  # the same for the scores without covariates
    varies: Any  # use `Block.propensity` instead
    chances: Any  # (2 (K - 1),) the constant chances of the scores without covariates
    clip: Any  # (2,) limits on a fitted propensity


class Scored(NamedTuple):
    sums: Sums  # a leading axis of repeats
    clipped: Any  # (repeat,) rows whose fitted propensity was clipped
    risks: Any  # (2 or 3, n) control risk, treated risk and a fitted propensity; mean over repeats
    rule_shares: Any  # (2, n) the share of repeats that take each side's first piece
    scores: Any  # (repeat, column, n), for summing within clusters
    folds: Any  # (repeat, n), likewise
