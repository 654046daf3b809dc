"""Add up the sums of blocks. With clusters, keep each one's total of every score, for the variance."""

from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import Clusters
from jaxpn._inference.sums import Sums, no_sums
from jaxpn._steps.prepare import add_at
from jaxpn._steps.records import Block, Plan, Scored


class Merged(NamedTuple):
    sums: Sums
    clipped: Any  # (repeat, 2)
    totals: Any = None  # (repeat, column, cluster)
    membership: Any = None  # (repeat, fold, cluster)
    mass: Any = None  # (arm, cluster)


def nothing(plan: Plan, pieces: Pieces, clusters: int | None) -> Merged:
    sums = no_sums(pieces, plan.repeats, plan.summed_folds, plan.uneven, plan.method == "wald")
    if clusters is None:
        return Merged(sums, np.zeros((plan.repeats, 2)))
    repeats, folds, width = sums.total.shape
    totals, membership = np.zeros((repeats, width, clusters)), np.zeros((repeats, folds, clusters), bool)
    return Merged(sums, np.zeros((repeats, 2)), totals, membership, np.zeros((2, clusters)))


def merge(merged: Merged, block: Block, scored: Scored) -> Merged:
    sums, clipped = jax.tree.map(add, (merged.sums, merged.clipped), (scored.sums, scored.clipped))
    if merged.totals is None:
        return Merged(sums, clipped)
    repeats, folds, clusters = merged.membership.shape
    columns = clusters * np.arange(repeats * merged.totals.shape[1]).reshape(repeats, -1, 1)
    fold = folds * np.arange(repeats)[:, None] + scored.folds % folds
    return Merged(
        sums,
        clipped,
        add_at(merged.totals, columns + block.unit, scored.scores),
        add_at(merged.membership, clusters * fold + block.unit, (fold >= 0) & (block.weight > 0)),
        add_at(merged.mass, clusters * block.x.astype(int) + block.unit, block.mass),
    )


def clusters_of(merged: Merged) -> tuple[Clusters | None, Any]:
    """What the variance needs, and each arm's effective number of clusters. Some may have no rows."""
    if merged.totals is None:
        return None, None
    mass, xp = merged.mass, merged.mass.__array_namespace__()
    shares = mass / mass.sum(1, keepdims=True)
    # A large cluster pulls its arm's mean toward itself, which hides part of its residual.
    usual = 1 - 1 / (mass > 0).sum(1, keepdims=True)
    totals = (merged.totals * xp.sqrt((usual / xp.maximum(1 - shares, 0.05)).max(0)))[:, None]
    grams = (totals * merged.membership[:, :, None]) @ totals.mT
    effective, overall = 1 / (shares**2).sum(1), 1 / (shares.mean(0) ** 2).sum()
    welch = (1 / effective).sum() ** 2 / (effective**-2 / xp.maximum(effective - 1, 1e-6)).sum()
    df = xp.maximum(xp.stack([welch, overall - 1, mass.any(0).sum() - 2]).min(), 1)
    return Clusters(
        grams, merged.membership.sum(2, mass.dtype), df, xp.clip(effective.min() - 1, 1, df)
    ), effective
