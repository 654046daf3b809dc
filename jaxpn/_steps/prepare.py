"""Set a run up: its plan, the numbering of its rows, and the nuisances that follow from the arms' totals.

The functions of arrays take NumPy's and JAX's alike. `records` names the axes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.scores import arm_weights
from jaxpn._steps.records import Nuisance, Plan, Split
from jaxpn.learners._base import Learner
from jaxpn.learners._choice import Auto, for_observational, screens

# A fitted probability is kept above at least this fraction of its average. The limit is relative so that a
# rare exposure is not clipped wholesale.
_CLIP = 0.02
_LEAST_PROPENSITY = 1e-12  # even where the estimand needs no limit, a weight must not divide by zero

_SHORTEST_PADDING = 128
_COARSELY_PADDED = 2**15  # up to here compiling costs more than padding does, so there are fewer lengths

# The default number of splits for samples of up to so many padded rows. Larger samples get one.
_REPEATS_UP_TO = {384: 12, 1024: 6, 8192: 4, 2**16: 2}


def padded_length(n: int) -> int:
    """Return the next of a few lengths from n up, so that a similar n reuses the compiled programs.

    Each doubling of n has two lengths, or four for large n.
    """
    if n <= _SHORTEST_PADDING:
        return _SHORTEST_PADDING
    power_of_two_below = 1 << ((n - 1).bit_length() - 1)
    step = power_of_two_below // (2 if n <= _COARSELY_PADDED else 4)
    return -(-n // step) * step


def default_repeats(n: int, method: str) -> int:
    """Return how many splits into folds to average. A small sample's rule is unstable, so it gets more."""
    if method != "score":
        return 1
    for most_rows, repeats in _REPEATS_UP_TO.items():
        if padded_length(n) <= most_rows:
            return repeats
    return 1


def estimator(method: str) -> str:
    """Return the method of the point estimates. "exact" differs from the default in its limits alone."""
    return "score" if method == "exact" else method


def plan(learner: Learner, trained: int, width: int, asked: Plan) -> Plan:
    """Return the plan that was `asked` for, settled for a fit to `trained` people with `width` columns."""
    has_clusters = asked.clustered
    asked = asked._replace(clustered=False)  # most fits are the same without, and can then share a program
    if asked.cells != Cells():  # the paper's Algorithm 1 is for a binary outcome that is always observed
        asked = asked._replace(method="score")
    if not width and asked.cells.filling == "hazards":  # without covariates there are no hazards to fit
        asked = asked._replace(cells=replace(asked.cells, filling="curve"))

    has_nothing_to_fit = not width or (asked.given and not asked.estimated)
    if has_nothing_to_fit:
        return asked._replace(method=asked.method if asked.given else "score", repeats=1, estimated=False)
    if asked.estimated or (asked.cells.is_modelled and isinstance(learner, Auto)):
        learner = for_observational(learner, trained, width)
    repeats = 1 if asked.given else asked.repeats
    return asked._replace(learner=learner, repeats=repeats, clustered=has_clusters and screens(learner))


def add_at(totals: Any, index: Any, values: Any) -> Any:
    """Return the totals with the values added at these indices of the flattened array. Booleans add by "or".

    A NumPy array is changed in place, since it may have an entry for each of millions of clusters.
    """
    if isinstance(totals, np.ndarray):
        np.add.at(totals.reshape(-1), index.ravel(), values.astype(totals.dtype, copy=False).ravel())
        return totals
    entries = totals.ravel().at[index.ravel()]
    update = entries.max if totals.dtype == bool else entries.add
    return update(values.ravel()).reshape(totals.shape)


def cell_totals(
    x: Int[Any, " n"], y: Int[Any, " n"], values: Shaped[Any, " n"], cells: int
) -> Float[Any, "arm cell"]:
    """Return the sum of the values in each arm and cell."""
    xp = values.__array_namespace__()
    return add_at(xp.zeros((2, cells)), cells * x + y, values)


def standardized(x: Shaped[Any, " n"], propensity: Float[Any, " n"], pieces: Pieces) -> Float[Any, " n"]:
    """Return each row's inverse probability weight, under which its arm stands for the target population."""
    _, *weight_by_arm = arm_weights(x, propensity, pieces)
    return sum(weight_by_arm)  # a row's weight in the other arm is 0


def weights_of(propensity: Float[Any, " n"], pieces: Pieces) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    """Return the inverse probability weight that each row would have as a control, and as a treated row."""
    _, as_control, _ = arm_weights(0, propensity, pieces)
    _, _, as_treated = arm_weights(1, propensity, pieces)
    return as_control, as_treated


def weighed(
    x: Int[Any, " n"], y: Int[Any, " n"], propensity: Float[Any, " n"], people: Any, pieces: Pieces
) -> tuple[Float[Any, "2 arm cell"], Float[Any, " arm"]]:
    """Return the sums of the inverse probability weights and of their squares, and the greatest weights.

    Each row counts for so many `people`. The greatest weights are those that any row could have had in each
    arm, whichever arm it was in.
    """
    xp = propensity.__array_namespace__()
    weight = standardized(x, propensity, pieces)
    sums = xp.stack([cell_totals(x, y, people * power, pieces.cells) for power in (weight, weight**2)])
    heaviest = xp.stack([in_arm.max() for in_arm in weights_of(propensity, pieces)])
    return sums, heaviest


def arm_chances(totals: Float[Any, "arm cell"]) -> Float[Any, " prediction"]:
    """Return the unadjusted probabilities: the share of each arm's total in each cell but the first."""
    return (totals[:, 1:] / totals.sum(1, keepdims=True)).ravel()


def row_units(x: Int[Any, " n"], controls: Any, treated: Any, used: Bool[Any, " n"] = None) -> Int[Any, " n"]:
    """Return each row's number, counting the controls on from `controls` and the treated from `treated`.

    A row that is not `used` takes no number of its own, and shares that of the last row of its arm.
    """
    xp = x.__array_namespace__()
    if used is None:
        treated_so_far = xp.cumsum(x, dtype=np.int32)
        rows_so_far = xp.arange(1, len(x) + 1, dtype=np.int32)
    else:
        treated_so_far = xp.cumsum(x * used, dtype=np.int32)
        rows_so_far = xp.cumsum(used, dtype=np.int32)
    as_control = rows_so_far - treated_so_far + (controls - 1)
    # Arithmetic is quicker than a branch on random arms.
    return as_control + x * (treated_so_far + (treated - 1) - as_control)


def cluster_units(arms: Int[Any, " cluster"]) -> tuple[Int[Any, " cluster"], Int[Any, " 3"]]:
    """Return the clusters' numbers in the order of their kinds, and how many there are of each kind.

    `arms` gives the kind: 1 for controls alone, 2 for treated rows alone and 3 for both. Clusters without
    rows have 0, and come last.
    """
    xp = arms.__array_namespace__()
    order = xp.argsort((arms - 1) % 4, stable=True)
    units = xp.argsort(order).astype(np.int32)
    return units, xp.stack([xp.count_nonzero(arms == kind) for kind in (1, 2, 3)])


def split(key: UInt32[Any, " word"], sizes: Int[Any, " stratum"], given: bool = False) -> Split:
    """Return the split into folds of units that are numbered through strata of these sizes."""
    xp = sizes.__array_namespace__()
    edges = xp.cumsum(xp.concatenate([0 * sizes[:1], sizes])).astype(np.int32)
    return Split(key, edges, np.bool_(given))


def least_seen(people: Shaped[Any, " arm"], unknown: Shaped[Any, " arm"]) -> Float[Any, " arm"]:
    """Return each arm's floor on a fitted probability of being observed, by the rule that clips a propensity.

    It is max(0.02, 1 / √observed) times the share of the arm's people whose outcome is observed.
    """
    return np.maximum(_CLIP, (people - unknown) ** -0.5) * (1 - unknown / people)


def nuisance(
    plan: Plan,
    pieces: Pieces,
    people: Shaped[Any, " arm"],
    mass: Float[Any, " arm"],
    chances: Float[Any, " prediction"],
    rate: Any,
    varies: bool,
    arms: Float[Any, "repeat fold arm cell"],
) -> Nuisance:
    """Return the nuisances that need no model, from each arm's number of `people` and total weight, `mass`.

    `chances` are the unadjusted probabilities. `rate` is the stated probability of treatment, or None, and
    `varies` says that each row has its own. `arms` holds the folds' weights, which only "wald" needs.
    """
    xp = mass.__array_namespace__()
    treated_share = mass[1] / mass.sum()
    if plan.method == "wald" and rate is None:  # Algorithm 1's p: the treated share outside each fold
        outside_fold = arms.sum((1, 3))[:, None] - arms.sum(3)
        fold_rate = outside_fold[..., 1] / outside_fold.sum(-1)
    else:
        fold_rate = xp.full((plan.repeats, plan.folds), treated_share if rate is None else rate, mass.dtype)
    clip = _propensity_limits(people, mass, pieces) if plan.estimated else xp.asarray([0.0, 1.0])
    return Nuisance(pieces, fold_rate, sample_rate=treated_share, varies=varies, chances=chances, clip=clip)


def _propensity_limits(
    people: Shaped[Any, " arm"], mass: Float[Any, " arm"], pieces: Pieces
) -> Float[Any, " 2"]:
    """Return the lower and upper limits to which a fitted propensity is clipped.

    The probability of being in an arm of n people is kept above max(0.02, 1 / √n) times the arm's share,
    which is taken as at most a half. No row then weighs much more than √n usual ones, as Ionides (2008)
    advises. An arm needs that floor only if the other arm's people are in the target population.
    """
    xp = mass.__array_namespace__()
    floor = xp.maximum(_CLIP, people**-0.5) * xp.minimum(mass / mass.sum(), 0.5) * pieces.population[::-1]
    floor = xp.maximum(floor, max(_LEAST_PROPENSITY, xp.finfo(mass.dtype).eps))
    return xp.stack([floor[1], 1 - floor[0]])
