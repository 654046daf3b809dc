"""Model an outcome with several cells by a learner of binary risks.

The cells are the leaves of a binary tree, and each split of the tree is a "link": whether the outcome was
observed, which half of the grades it lies in, or which treatment was received. The learner is fitted once for
each link, to the rows that reach it. A cell's probability is the product of the conditional probabilities
along its path. This is the method of nested dichotomies.

For censored times with fitted hazards, the links are instead those of a discrete-time hazard model, with one
for the event and one for censoring in each period. See `hazard_links`.

The axes are `link`, `arm` (control, treated), `column` (encoded covariates) and `n` (rows).
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxpn._estimands.cells import Cells
from jaxpn._runtime.settings import on_cpu
from jaxpn.learners._base import Learner, Params, Rows, arm_weights, is_traceable, length, total
from jaxpn.learners._solve import solve_damped

_MOST_ROWS_TO_CORRECT = 2**15  # with more, learners hardly shrink a slope that matters
_COLUMNS_PER_UNIT_RIDGE = 10  # the correction's penalty grows with its coefficients, each of which adds noise
_DAMPING = 1e-4  # the share by which the Hessian's diagonal is raised, to keep it definite in float32


def chained(learner: Any, cells: Cells) -> Learner:
    """Return a learner of each arm's probabilities of all cells but the first.

    With fitted hazards it predicts the links' risks instead. A binary outcome needs only `learner` itself.
    """
    return learner if cells.is_one_risk else _Chain(learner, cells)


class _Links(NamedTuple):
    """The fitted parameters of a `_Chain`."""

    fits: Params  # the learner's, for each link
    # Corrections to the log-odds of the links that say whose outcome is observed, the intercept first.
    slopes: Float[Array, "selecting_link arm 1+column"] | None


@dataclasses.dataclass(frozen=True)
class _Chain:
    """A learner that fits a copy of a binary `learner` to each link between the `cells`."""

    learner: Learner
    cells: Cells

    @property
    def _traceable(self) -> bool:
        return is_traceable(self.learner)

    def fit(self, key: Array, rows: Rows) -> Params:
        """Return the parameters of every link, from rows whose `y` is the number of their cell."""

        def fit_link(link: tuple[Array, Array]) -> Params:
            y, weight = (part.astype(np.float32) for part in link)
            link_rows = dataclasses.replace(rows, y=y, weight=rows.weight * weight, _exits=None)
            return self.learner.fit(key, link_rows)

        if self.cells.filling == "hazards":
            outcomes, weights = hazard_links(rows, self.cells)
        else:
            outcomes, weights = _tree_links(rows, self.cells)
        links = (outcomes, weights) if self._traceable else zip(outcomes, weights, strict=True)
        fits = self._map_links(fit_link, links, in_turn=on_cpu())
        if not self.cells.is_modelled or length(rows) > _MOST_ROWS_TO_CORRECT:
            return _Links(fits, slopes=None)

        selecting = self.cells.selecting
        outcomes, weights = outcomes[selecting], weights[selecting]
        risks = self._link_risks(fits, rows.v)[selecting]
        return _Links(fits, slopes=jax.vmap(partial(_newton_correction, rows))(risks, outcomes, weights))

    def predict(self, params: _Links, v: Float[Array, "n column"]) -> Float[Array, "n prediction"]:
        """Return the control arm's predictions and then the treated arm's, as `chained` describes them."""
        predictions = self._link_risks(params.fits, v)
        if params.slopes is not None:
            predictions = _corrected(predictions, self.cells.selecting, params.slopes, v)
        if self.cells.filling != "hazards":
            predictions = _cell_probabilities(predictions, self.cells)
        return predictions.transpose(2, 1, 0).reshape(len(v), -1)

    def _link_risks(self, fits: Params, v: Float[Array, "n column"]) -> Float[Array, "link arm n"]:
        return jnp.asarray(self._map_links(lambda fit: self.learner.predict(fit, v).T, fits))

    def _map_links(self, function: Callable[[Any], Any], links: Any, in_turn: bool = False) -> Any:
        """Return `function` of each link: stacked if JAX can trace the learner, and otherwise in a list."""
        if not self._traceable:
            return [function(link) for link in links]
        return jax.lax.map(function, links) if in_turn else jax.vmap(function)(links)


def _tree_links(rows: Rows, cells: Cells) -> tuple[Shaped[Array, "link n"], Shaped[Array, "link n"]]:
    """Return each link's binary outcome, and a mask of the rows whose path goes through that link."""
    branch = jnp.asarray(cells.links(), np.int8)[:, rows.y.astype(np.int32)]
    return branch > 0, branch != 0


def _cell_probabilities(risks: Float[Array, "link arm n"], cells: Cells) -> Float[Array, "cell arm n"]:
    """Return the probability of each cell but the first, as the product of the links on its path."""
    branch = cells.links()[:, 1:, None, None]  # 1 or -1 on the cell's path, and 0 off it
    p_branch = jnp.where(branch > 0, risks[:, None], 1 - risks[:, None])
    return jnp.where(branch == 0, 1, p_branch).prod(0)


def _newton_correction(
    rows: Rows, risks: Float[Array, "arm n"], y: Shaped[Array, " n"], weight: Shaped[Array, " n"]
) -> Float[Array, "arm 1+column"]:
    """Return one Newton step of each arm's ridge logistic regression, with a link's log-odds as the offset.

    With the design matrix D = (1, V), the weights w and the fitted risks p, the step from zero is

        (D' diag(w p (1 - p)) D + ridge I)⁻¹ D' w (y - p).

    It restores the slopes that the learner shrank. The bias of a doubly robust estimate is the product of two
    models' errors, so a slope that is shrunk both for the outcome and for observing it would bias the answer.
    """
    design = jnp.pad(rows.v.T, [(1, 0), (0, 0)], constant_values=1)
    weights = arm_weights(rows) * weight
    hessian = jnp.einsum("an,in,jn->aij", weights * risks * (1 - risks), design, design)
    gradient = (weights * (y - risks)) @ design.T
    hessian, gradient = total(rows, (hessian, gradient))
    ridge = (1 + len(design) / _COLUMNS_PER_UNIT_RIDGE) * np.eye(len(design), dtype=np.float32)
    return jax.vmap(solve_damped, (0, 0, None))(hessian + ridge, gradient, jnp.float32(_DAMPING))


def _corrected(
    risks: Float[Array, "link arm n"],
    selecting: np.ndarray,
    slopes: Float[Array, "selecting_link arm 1+column"],
    v: Float[Array, "n column"],
) -> Float[Array, "link arm n"]:
    """Return the risks, with `_newton_correction` added to the log-odds of the `selecting` links."""
    shifts = slopes[..., :1] + slopes[..., 1:] @ v.T
    shifted = jax.nn.sigmoid(jax.scipy.special.logit(risks[selecting]) + shifts)
    return risks.at[selecting].set(shifted.astype(risks.dtype))


def hazard_links(rows: Rows, cells: Cells) -> tuple[Float[Array, "link n"], Float[Array, "link n"]]:
    """Return the binary outcomes and the weights of a discrete-time model of cause-specific hazards.

    If people may not comply, the first link is the treatment received. The others run over (receipt, cause,
    period), where the causes are the event and censoring. Such a link's outcome is that the row left in that
    period from that cause. Its weight is 1 for the rows with that receipt that were at risk when the period
    began, and 0 for the rest. As in a life table, a row that left during the period from the other cause
    counts in part: by the share of the period's hazard that it went through.
    """
    assert rows._exits is not None
    exit_period, share_of_censoring_hazard, share_of_event_hazard = rows._exits.T
    receipt, event = jnp.divmod(rows.y, 2)
    period = np.arange(cells.periods)[:, None]
    leaves = exit_period == period
    is_at_risk = exit_period >= period

    # These have the axes (cause, period, n).
    leaves_from_cause = jnp.stack([event, 1 - event])[:, None] * leaves
    leaves_from_other_cause = leaves & (leaves_from_cause == 0)
    share_of_hazard = jnp.stack([share_of_event_hazard, share_of_censoring_hazard])[:, None]
    exposure = jnp.where(leaves_from_other_cause, share_of_hazard, is_at_risk)

    outcomes, weights = [], []
    if cells.receipts == 2:
        outcomes.append(receipt[None])
        weights.append(jnp.ones_like(receipt)[None])
    for received in range(cells.receipts):
        outcomes.append(leaves_from_cause.reshape(2 * cells.periods, -1))
        weights.append(exposure.reshape(2 * cells.periods, -1) * (receipt == received))
    return jnp.concatenate(outcomes), jnp.concatenate(weights)
