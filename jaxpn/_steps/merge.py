"""Add up the sums of blocks of rows, and keep each cluster's totals for a cluster-robust variance.

The axes are `repeat` (splits into folds), `fold` (of length 1 but for `method="wald"`), `column` (the scores,
as `_inference.sums.Columns` orders them), `arm` (control, treated) and `cluster`.
"""

from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.sums import Sums, no_sums
from jaxpn._steps.prepare import add_at
from jaxpn._steps.records import Block, Plan, Scored

_LEAST_UNLEVERED_SHARE = 0.05  # of 1 - h, so that a cluster that is nearly its whole arm has a finite factor
_LEAST_ARM_DF = 1e-6  # an arm of one cluster has no degrees of freedom, and must not divide by zero


class Merged(NamedTuple):
    """The sums over all blocks so far. The last three fields are None without clusters."""

    sums: Sums
    # The people whose fitted propensity was clipped, and those whose probability of being observed was.
    clipped: Float[Any, "repeat 2"]
    totals: Float[Any, "repeat column cluster"] = None  # of the scores
    membership: Bool[Any, "repeat fold cluster"] = None  # whether the cluster has rows in the fold
    mass: Float[Any, "arm cluster"] = None  # the total weight


def nothing(plan: Plan, pieces: Pieces, clusters: int | None) -> Merged:
    """Return the sums of no rows, with room for so many clusters."""
    sums = no_sums(pieces, plan.repeats, plan.summed_folds, plan.uneven, plan.method == "wald")
    clipped = np.zeros((plan.repeats, 2))
    if clusters is None:
        return Merged(sums, clipped)
    repeats, folds, columns = sums.total.shape
    return Merged(
        sums,
        clipped,
        totals=np.zeros((repeats, columns, clusters)),
        membership=np.zeros((repeats, folds, clusters), bool),
        mass=np.zeros((2, clusters)),
    )


def merge(merged: Merged, block: Block, scored: Scored) -> Merged:
    """Return the sums with one more block added. The clusters' NumPy arrays are changed in place."""
    sums = jax.tree.map(add, merged.sums, scored.sums)
    clipped = merged.clipped + scored.clipped
    if merged.totals is None:
        return Merged(sums, clipped)

    # `add_at` takes indices into the flattened arrays, whose last axis is the cluster, `block.unit`.
    repeats, folds, clusters = merged.membership.shape
    column_starts = clusters * np.arange(repeats * merged.totals.shape[1]).reshape(repeats, -1, 1)
    repeat_and_fold = folds * np.arange(repeats)[:, None] + scored.folds % folds
    totals = add_at(merged.totals, column_starts + block.unit, scored.scores)
    is_member = (repeat_and_fold >= 0) & (block.weight > 0)  # the first term only supplies the shape
    membership = add_at(merged.membership, clusters * repeat_and_fold + block.unit, is_member)
    mass = add_at(merged.mass, clusters * block.x.astype(int) + block.unit, block.mass)
    return Merged(sums, clipped, totals, membership, mass)


def clusters_of(merged: Merged) -> tuple[Clusters | None, Float[Any, " arm"]]:
    """Return what a cluster-robust variance needs, and each arm's effective number of clusters.

    The sandwich variance (Liang and Zeger 1986) is built from the products of the clusters' score totals.
    With h a cluster's share of its arm's weight, the arm's effective number of clusters is 1 / Σ h²
    (Kish 1965). Clusters without rows count for nothing. Both results are None if there are no clusters.
    """
    if merged.totals is None:
        return None, None
    mass = merged.mass
    xp = mass.__array_namespace__()
    shares = mass / mass.sum(1, keepdims=True)
    totals = (merged.totals * _leverage_correction(mass, shares))[:, None]
    gram = (totals * merged.membership[:, :, None]) @ totals.mT

    effective = 1 / (shares**2).sum(1)
    effective_overall = 1 / (shares.mean(0) ** 2).sum()
    with_rows = mass.any(0).sum()
    df = xp.maximum(xp.stack([_welch_df(effective), effective_overall - 1, with_rows - 2]).min(), 1)
    size = merged.membership.sum(2, mass.dtype)
    smaller_arm_df = xp.clip(effective.min() - 1, 1, df)
    return Clusters(gram=gram, size=size, df=df, arm_df=smaller_arm_df), effective


def _leverage_correction(
    mass: Float[Any, "arm cluster"], shares: Float[Any, "arm cluster"]
) -> Float[Any, " cluster"]:
    """Return the factor for each cluster's totals, √((1 - 1/G) / (1 - h)), at the greater of the two arms.

    A large cluster pulls its arm's mean toward itself, which hides part of its residual. Its share h of the
    arm's weight is its leverage, and dividing by √(1 - h) makes up for it (Bell and McCaffrey 2002). G is the
    arm's number of clusters, so the factor is 1 if they are of equal size.
    """
    xp = mass.__array_namespace__()
    at_equal_sizes = 1 - 1 / (mass > 0).sum(1, keepdims=True)
    return xp.sqrt((at_equal_sizes / xp.maximum(1 - shares, _LEAST_UNLEVERED_SHARE)).max(0))


def _welch_df(effective: Float[Any, " arm"]) -> Float[Any, ""]:
    """Return the Welch-Satterthwaite degrees of freedom, (Σ 1/G)² / Σ 1/(G² (G - 1)).

    G is each arm's effective number of clusters, and the variance of its mean is taken to go as 1/G.
    """
    xp = effective.__array_namespace__()
    return (1 / effective).sum() ** 2 / (effective**-2 / xp.maximum(effective - 1, _LEAST_ARM_DF)).sum()
