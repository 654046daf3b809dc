"""The records that the steps hand to each other.

Their arrays may be NumPy's or JAX's. The axes are:

- `n`: the rows of a block. `column`: the encoded covariates. `score`: the columns of `Sums`.
- `arm`: control, then treated. `receipt`: the treatment received, of length 1 if everyone complies.
- `repeat`: the independent splits into folds. `fold`: the folds of one split.
- `prediction`: the probability of each cell but the first under control, and then under treatment. A cell is
  one thing that can be observed of a person, such as a grade of the outcome: see `Cells`.
- `side`: the lower bound, and the lower bound of the complement.
- `period`: the periods of follow-up, up to the horizon.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.sums import Sums
from jaxpn.learners._base import Learner, Params


class Plan(NamedTuple):
    """The settings of a run that are fixed when its programs are compiled."""

    learner: Learner | None  # None if nothing is fitted
    method: str  # "score" or "wald", for the sums. Without a fitted rule they need no folds, so it is "score"
    folds: int
    repeats: int
    cells: Cells
    given: bool  # the user gave the outcome's predictions
    estimated: bool  # the propensity is fitted
    uneven: bool  # rows of one arm differ in weight
    clustered: bool = False  # the learner allows for clusters, whose numbers are the rows' units

    @property
    def adjusted(self) -> bool:
        """Whether the bounds use covariates, through fitted or given predictions."""
        return self.learner is not None or self.given

    @property
    def splits(self) -> bool:
        """Whether the rows must be split into folds."""
        return self.learner is not None or self.method == "wald"

    @property
    def summed_folds(self) -> int:
        """The number of folds whose sums are kept apart. The score method pools them."""
        return self.folds if self.method == "wald" else 1

    def static(self, *names: str) -> dict[str, Any]:
        """Return the named fields. A program gets only those that it needs, so that more runs share it."""
        return {name: getattr(self, name) for name in names}


class Split(NamedTuple):
    """How units fall into folds. It holds no outcome."""

    key: UInt32[Any, " word"]  # raw key data
    # Units are numbered stratum by stratum, and each stratum is spread evenly over the folds. These are the
    # strata's limits. Here the strata are the arms, or the kinds of cluster of `prepare.cluster_units`.
    edges: Int[Any, " stratum+1"]
    given: Bool[Any, ""]  # rows carry their own fold labels


class Follow(NamedTuple):
    """Each row's censoring terms, from the Kaplan-Meier curves of its arm and receipt."""

    # The inverse probability of censoring weight: one over the probability of staying uncensored for as long
    # as the row did, or 0 if it was censored.
    seen: Float[Any, " n"]
    outcome: Float[Any, " n"]  # the pseudo-value of the event, whose mean is the Kaplan-Meier risk
    period: Int[Any, " n"]  # in which it left; one past the last if it stayed to the horizon
    censoring: Float[Any, " n"]  # the share of that period's hazard of censoring that it went through
    hazard: Float[Any, " n"]  # the share of that period's hazard of the event that it went through


class Block(NamedTuple):
    """A block of rows. Padding has weight zero, and a column that a step does not need may be None."""

    v: Float[Any, "n column"]  # the encoded covariates
    x: Shaped[Any, " n"]  # the arm, 0 or 1
    y: Shaped[Any, " n"]  # the cell
    weight: Shaped[Any, " n"]  # the sampling weight
    unit: Int[Any, " n"]  # the number of what is dealt into folds: the row, or its cluster or parcel
    label: Int[Any, " n"]  # its fold, if `Split.given`
    propensity: Float[Any, " n"]  # if it is known row by row
    # The unadjusted probabilities, in place of `Nuisance.chances`, if they differ by stratum.
    plain_chances: Float[Any, "n prediction"] = None
    group: Int[Any, " n"] = None  # the subgroup's number, or -1; for checks on the host
    frequency: Shaped[Any, " n"] = None  # the number of people that a row stands for, if not one
    follow: Any = None  # a `Follow`, if some rows were censored

    @property
    def mass(self) -> Shaped[Any, " n"]:
        """The total weight of the people that each row stands for."""
        return self.weight if self.frequency is None else self.weight * self.frequency.astype(float)


class Models(NamedTuple):
    """The parameters of the outcome and propensity models, with the leading axes (repeat, fold)."""

    outcome: Params
    treatment: Params | None


class Nuisance(NamedTuple):
    """What scoring needs besides the rows and the fitted models."""

    pieces: Pieces
    fold_rate: Float[Any, "repeat fold"]  # the probability of treatment, where it is the same for every row
    sample_rate: Float[Any, ""]  # the same for the unadjusted scores: the sample's treated share
    varies: Bool[Any, ""]  # whether to use `Block.propensity` instead of those two
    chances: Float[Any, " prediction"]  # the unadjusted probabilities of the cells
    clip: Float[Any, " 2"]  # the lower and upper limits on a fitted propensity
    least_seen: Float[Any, " arm"] = None  # the floor on a fitted probability that the outcome is observed
    midpoints: Float[Any, "arm receipt period"] = None  # `Follow.hazard`, on average over the censored


class Scored(NamedTuple):
    """What scoring one block gives."""

    sums: Sums  # with a leading axis of repeats
    # The people whose fitted propensity was clipped, and those whose probability of being observed was.
    clipped: Float[Any, "repeat 2"]
    # The means over the repeats of both arms' risks, any fitted propensity, and any `Observed.seen`.
    risks: Float[Any, "kind n"]
    rule_shares: Float[Any, "side n"]  # the share of the repeats in which the rule takes the first piece
    scores: Float[Any, "repeat score n"]  # for summing within clusters; None without clusters
    folds: Int[Any, "repeat n"]  # likewise
    rows: Any = None  # for the sensitivity sums: an `Observed` of (repeat, n) arrays, without the arm
