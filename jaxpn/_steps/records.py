"""What the steps hand to each other."""

from typing import Any, NamedTuple

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.sums import Sums
from jaxpn.learners._base import Learner, Params


class Plan(NamedTuple):
    """What is static in a run."""

    learner: Learner | None  # None if nothing is fitted
    method: str  # of the sums, which need no folds without a rule
    folds: int
    repeats: int
    cells: Cells
    given: bool  # the outcome's chances
    estimated: bool  # the propensity
    uneven: bool  # rows of one arm differ in weight
    clustered: bool = False  # the learner allows for clusters, whose numbers are the rows' units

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


class Follow(NamedTuple):
    """What each row's arm says of its time under observation."""

    seen: Any  # one over the chance of staying uncensored for so long; 0 if it did not
    outcome: Any  # a stand-in for the event, whose mean is Kaplan-Meier's risk
    period: Any  # in which it left; one past the last if it stayed to the horizon
    censoring: Any  # the share of that period's hazard of censoring that it went through
    hazard: Any  # and of the event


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
    follow: Any = None  # its `Follow`, if some were censored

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
    least_seen: Any = None  # (2,) each arm's limit on a fitted chance that the outcome is seen
    midpoints: Any = None  # (arm, receipt, period) `Follow.hazard`, on average over the censored


class Scored(NamedTuple):
    sums: Sums  # a leading axis of repeats
    clipped: Any  # (repeat, 2) rows whose fitted propensity was clipped, and whose chance of being seen
    risks: Any  # (kind, n) both risks, any fitted propensity, and any `Observed.seen`; mean over repeats
    rule_shares: Any  # (2, n) the share of repeats that take each side's first piece
    scores: Any  # (repeat, column, n), for summing within clusters
    folds: Any  # (repeat, n), likewise
    rows: Any = None  # their `Observed`, of (repeat, n) arrays and without the arm, if that is to be kept
