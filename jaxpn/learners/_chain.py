"""A model of several cells, from one binary risk for each link between them."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import Learner, Params, Rows, arm_weights, is_traceable, length, total
from jaxpn.learners._solve import solve_damped

_UNSHRUNK_ROWS = 2**15  # with more, learners hardly shrink a slope that matters


def chained(learner: Any, cells: Cells) -> Learner:
    """It predicts each arm's chances of the cells but the first; or with hazards, the risks of the links."""
    return learner if cells.is_one_risk else _Chain(learner, cells)


class _Links(NamedTuple):
    fits: Params
    slopes: Array | None  # (link, arm, 1 + column) on the log-odds of the links that say who is seen


@dataclasses.dataclass(frozen=True)
class _Chain:
    learner: Learner
    cells: Cells

    @property
    def _traceable(self) -> bool:
        return is_traceable(self.learner)

    def fit(self, key: Array, rows: Rows) -> Params:
        def link(own: tuple[Array, Array]) -> Params:
            y, weight = (part.astype(np.float32) for part in own)
            return self.learner.fit(
                key, dataclasses.replace(rows, y=y, weight=rows.weight * weight, _exits=None)
            )

        if self.cells.filling == "hazards":
            links = hazard_links(rows, self.cells)
        else:
            sides = jnp.asarray(self.cells.links(), np.int8)[:, rows.y.astype(np.int32)]
            links = sides > 0, sides != 0
        params = self._each(link, links if self._traceable else zip(*links, strict=True), in_turn=on_cpu())
        if not self.cells.is_modelled or length(rows) > _UNSHRUNK_ROWS:
            return _Links(params, None)
        chosen = self.cells.selecting
        y, weight = (part[chosen] for part in links)
        return _Links(
            params, jax.vmap(partial(_slopes_left, rows))(self._risks(params, rows.v)[chosen], y, weight)
        )

    def _each(self, function: Any, links: Any, in_turn: bool = False) -> Any:
        if not self._traceable:
            return list(map(function, links))
        return jax.lax.map(function, links) if in_turn else jax.vmap(function)(links)

    def _risks(self, params: Params, v: Array) -> Array:
        """(link, arm, n)."""
        return jnp.asarray(self._each(lambda own: self.learner.predict(own, v).T, params))

    def predict(self, params: _Links, v: Array) -> Array:
        risks = self._risks(params.fits, v)
        if params.slopes is not None:
            chosen, shifts = self.cells.selecting, params.slopes[..., :1] + params.slopes[..., 1:] @ v.T
            moved = jax.nn.sigmoid(jax.scipy.special.logit(risks[chosen]) + shifts)
            risks = risks.at[chosen].set(moved.astype(risks.dtype))
        if self.cells.filling != "hazards":
            sides = self.cells.links()[:, 1:, None, None]
            risks = jnp.where(sides == 0, 1, jnp.where(sides > 0, risks[:, None], 1 - risks[:, None])).prod(0)
        return risks.transpose(2, 1, 0).reshape(len(v), -1)


def _slopes_left(rows: Rows, risks: Array, y: Array, weight: Array) -> Array:
    """One Newton step of each arm's logistic regression, on top of a link's risks.

    Slopes that a learner shrinks in both the outcome and the chance of seeing it would bias the answer.
    """
    design, weights = jnp.pad(rows.v.T, [(1, 0), (0, 0)], constant_values=1), arm_weights(rows) * weight
    curvature = jnp.einsum("an,in,jn->aij", weights * risks * (1 - risks), design, design)
    curvature, gradient = total(rows, (curvature, (weights * (y - risks)) @ design.T))
    ridge = (1 + len(design) / 10) * np.eye(len(design), dtype=np.float32)
    return jax.vmap(solve_damped, (0, 0, None))(curvature + ridge, gradient, jnp.float32(1e-4))


def hazard_links(rows: Rows, cells: Cells) -> tuple[Array, Array]:
    """Outcomes and weights for any receipt, then for (receipt, event or censoring, period).

    A row that leaves for the other reason counts by the share of the period's hazard that it went through.
    """
    assert rows._exits is not None
    (period, censoring, hazard), (receipt, event) = rows._exits.T, jnp.divmod(rows.y, 2)
    periods = np.arange(cells.periods)[:, None]
    leaves, is_at_risk = period == periods, period >= periods
    y = jnp.stack([event, 1 - event])[:, None] * leaves
    weight = jnp.where(leaves & (y == 0), jnp.stack([hazard, censoring])[:, None], is_at_risk)
    outcomes = [receipt[None]] * (cells.receipts - 1) + [y.reshape(2 * cells.periods, -1)] * cells.receipts
    weights = [jnp.ones_like(receipt)[None]] * (cells.receipts - 1)
    weights += [weight.reshape(2 * cells.periods, -1) * (receipt == own) for own in range(cells.receipts)]
    return jnp.concatenate(outcomes), jnp.concatenate(weights)
