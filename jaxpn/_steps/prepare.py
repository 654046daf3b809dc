"""Set a run up: its plan, the numbers of its rows, and what follows from the arms' totals."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.scores import arm_weights
from jaxpn._steps.records import Nuisance, Plan, Split
from jaxpn.learners._base import Learner
from jaxpn.learners._choice import Auto, for_observational, screens

_CLIP = 0.02  # of the rarer arm's share, so that a rare exposure is not clipped wholesale


def padded_length(n: int) -> int:
    """The next of a few sizes, so that a similar n reuses the compiled programs."""
    if n <= 128:
        return 128
    octave = 1 << (n - 1).bit_length() - 1
    step = octave // (2 if n <= 2**15 else 4)
    return -(-n // step) * step


def default_repeats(n: int, method: str) -> int:
    """Splits to average. A small sample's rule is unstable, so it gets more."""
    if method != "score":
        return 1
    padded = padded_length(n)
    return (
        12 if padded <= 384 else 6 if padded <= 1024 else 4 if padded <= 8192 else 2 if padded <= 2**16 else 1
    )


def estimator(method: str) -> str:
    """The method of the estimates. That of `exact` differs from the default in its limits alone."""
    return "score" if method == "exact" else method


def plan(learner: Learner, trained: int, width: int, asked: Plan) -> Plan:
    """What was `asked`, once it is known that the fit has `trained` people and `width` columns."""
    clustered, asked = asked.clustered, asked._replace(clustered=False)  # most fits are the same without
    if asked.cells != Cells():  # Algorithm 1 is for a binary outcome that is always seen
        asked = asked._replace(method="score")
    if not width and asked.cells.filling == "hazards":
        asked = asked._replace(cells=replace(asked.cells, filling="curve"))
    if not width or (asked.given and not asked.estimated):
        return asked._replace(method=asked.method if asked.given else "score", repeats=1, estimated=False)
    if asked.estimated or (asked.cells.is_modelled and isinstance(learner, Auto)):
        learner = for_observational(learner, trained, width)
    repeats = 1 if asked.given else asked.repeats
    return asked._replace(learner=learner, repeats=repeats, clustered=clustered and screens(learner))


def add_at(totals: Any, index: Any, values: Any) -> Any:
    """A NumPy array is changed in place, since it may have an entry for each of millions of clusters."""
    if not isinstance(totals, np.ndarray):
        places = totals.ravel().at[index.ravel()]
        return (places.max if totals.dtype == bool else places.add)(values.ravel()).reshape(totals.shape)
    np.add.at(totals.reshape(-1), index.ravel(), values.astype(totals.dtype, copy=False).ravel())
    return totals


def cell_totals(x: Any, y: Any, values: Any, cells: int) -> Any:
    """The sum of the values in each (arm, cell)."""
    return add_at(values.__array_namespace__().zeros((2, cells)), cells * x + y, values)


def standardized(x: Any, propensity: Any, pieces: Pieces) -> Any:
    """Each row's weight when its arm is to stand for the estimand's population."""
    return sum(arm_weights(x, propensity, pieces)[1:])


def weights_of(propensity: Any, pieces: Pieces) -> tuple[Any, Any]:
    """The weight that a row would have as a control, and as a treated row."""
    return arm_weights(0, propensity, pieces)[1], arm_weights(1, propensity, pieces)[2]


def weighed(x: Any, y: Any, propensity: Any, people: Any, pieces: Pieces) -> tuple[Any, Any]:
    """The sums of rows' weights and of their squares in each (arm, cell); and the heaviest in either arm."""
    xp, weight = propensity.__array_namespace__(), standardized(x, propensity, pieces)
    sums = [cell_totals(x, y, people * own, pieces.cells) for own in (weight, weight**2)]
    return xp.stack(sums), xp.stack([own.max() for own in weights_of(propensity, pieces)])


def arm_chances(totals: Any) -> Any:
    return (totals[:, 1:] / totals.sum(1, keepdims=True)).ravel()


def row_units(x: Any, controls: Any, treated: Any, used: Any = None) -> Any:
    """Number each arm's rows on from these. Those that are not `used` share a neighbour's number."""
    xp = x.__array_namespace__()
    so_far = xp.cumsum(x if used is None else x * used, dtype=np.int32)
    rows = xp.arange(1, len(x) + 1, dtype=np.int32) if used is None else xp.cumsum(used, dtype=np.int32)
    unit = rows - so_far + (controls - 1)
    return unit + x * (so_far + (treated - 1) - unit)  # quicker than a branch on random arms


def cluster_units(arms: Any) -> tuple[Any, Any]:
    """Number clusters by their arms (1: controls, 2: treated, 3: both, 0: no rows), and count each kind."""
    xp = arms.__array_namespace__()
    units = xp.argsort(xp.argsort((arms - 1) % 4, stable=True)).astype(np.int32)
    return units, xp.stack([xp.count_nonzero(arms == kind) for kind in (1, 2, 3)])


def split(key: Any, sizes: Any, given: bool = False) -> Split:
    """Of units in strata of these sizes."""
    xp = sizes.__array_namespace__()
    return Split(key, xp.cumsum(xp.concatenate([0 * sizes[:1], sizes])).astype(np.int32), np.bool_(given))


def least_seen(people: Any, unknown: Any) -> Any:
    """For each arm, by the rule that clips a propensity."""
    return np.maximum(_CLIP, (people - unknown) ** -0.5) * (1 - unknown / people)


def nuisance(
    plan: Plan, pieces: Pieces, people: Any, mass: Any, chances: Any, rate: Any, varies: bool, arms: Any
) -> Nuisance:
    """From each arm's `people` and `mass`, a stated `rate` or None, and for `wald` the folds' `arms`."""
    xp, share = mass.__array_namespace__(), mass[1] / mass.sum()
    fold_rate = xp.full((plan.repeats, plan.folds), share if rate is None else rate, mass.dtype)
    if plan.method == "wald" and rate is None:  # Algorithm 1's p: the treated share outside each fold
        outside = arms.sum((1, 3))[:, None] - arms.sum(3)
        fold_rate = outside[..., 1] / outside.sum(-1)
    clip = xp.asarray([0.0, 1.0])
    if plan.estimated:
        # No row of an arm of n then weighs much more than √n usual ones, as Ionides (2008) advises.
        room = xp.maximum(_CLIP, people**-0.5) * xp.minimum(mass / mass.sum(), 0.5) * pieces.population[::-1]
        room = xp.maximum(room, max(1e-12, xp.finfo(mass.dtype).eps))
        clip = xp.stack([room[1], 1 - room[0]])
    return Nuisance(pieces, fold_rate, share, varies, chances, clip)
