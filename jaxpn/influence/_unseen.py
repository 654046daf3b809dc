"""Laws with censored or missing outcomes for `jaxpn verify`, and their atoms as rows for the scores.

A law with censoring is in discrete time. Its last axis runs over the treatment received and, within that,
over the ways to "exit": exit 2k is an event at the end of period k, exit 2k + 1 is a censoring just after it,
and the last exit is reaching the horizon. The axis "atom" runs over a flattened (stratum, arm, cell) table.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxpn._cohort.follow_up import FollowUp
from jaxpn._estimands.cells import Cells
from jaxpn._inference.scores import Observed
from jaxpn._steps import filling
from jaxpn._steps.records import Follow, Nuisance
from jaxpn.influence._tables import AnyArray
from jaxpn.learners._base import Rows
from jaxpn.learners._chain import hazard_links

PERIODS = 3  # a first, a middle and a last one, which is every case that the score has
_EXITS = 2 * PERIODS + 1
_EXIT_TIMES = np.append(np.arange(PERIODS), np.inf)  # those who reach the horizon have an infinite time
_UNUSED: Any = None  # fills a field of a production record that the code under test does not read


def exit_probabilities(
    event_hazards: Float[np.ndarray, "*batch period"], censoring_hazards: Float[np.ndarray, "*#batch period"]
) -> Float[Array, "*batch exit"]:
    """Return the probability of each exit: its discrete hazard, times that of surviving all earlier ones."""
    by_period = jnp.stack(jnp.broadcast_arrays(event_hazards, censoring_hazards), -1)
    hazards = by_period.reshape(*event_hazards.shape[:-1], -1)
    ones = jnp.ones_like(hazards[..., :1])
    exit_hazards = jnp.concatenate([hazards, ones], -1)  # everyone left exits at the horizon
    at_risk = jnp.concatenate([ones, 1 - hazards], -1).cumprod(-1)
    return exit_hazards * at_risk


def errors_with_censoring_fixed(
    errors: Float[np.ndarray, "*batch cell"], prob: Float[np.ndarray, "*batch cell"]
) -> Float[np.ndarray, "*batch receipt direction"]:
    """Return the slopes of the errors' mean along the submodels that leave the censoring hazards fixed.

    `errors` is the difference between two influence functions. The slopes are all 0 if it lies in the
    tangent space of the censoring, in which case it costs precision but causes no bias.

    Up to positive factors, the first slope is for the mass of each stratum, arm and treatment received. The
    others are for each period's hazard of the event: the error at that event, less the mean error of those
    who survive it.
    """

    def by_exit(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], -1, _EXITS)

    def sum_from_each_exit_on(values: np.ndarray) -> np.ndarray:
        return np.flip(np.flip(values, -1).cumsum(-1), -1)

    errors = by_exit(errors)
    prob = by_exit(prob)
    at_risk = sum_from_each_exit_on(prob)
    total_error_at_risk = sum_from_each_exit_on(prob * errors)
    mass_slope = total_error_at_risk[..., :1]
    error_at_event = errors[..., :-1:2]
    mean_error_of_survivors = (total_error_at_risk / at_risk)[..., 1::2]
    return np.append(mass_slope, error_at_event - mean_error_of_survivors, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowBuilder:
    """The means to present a law's atoms to the production scores, as if each atom were a row of data.

    The arrays are None without censoring. They have a leading axis of laws, which vmap removes.
    """

    cells: Cells = field(metadata={"static": True})
    censoring_terms: Follow | None = None  # each atom's IPC weight, Kaplan-Meier pseudo-value and period
    midpoints: Float[AnyArray, "*law arm receipt period"] | None = None  # see `Nuisance.midpoints`

    @classmethod
    def of(cls, cells: Cells, probs: Float[np.ndarray, "law stratum arm cell"]) -> "RowBuilder":
        """Return the builder for a stack of laws, with each one's Kaplan-Meier curves if it is censored."""
        if not cells.is_timed:
            return cls(cells)
        by_law = [_kaplan_meier_terms(prob, cells) for prob in probs]
        censoring_terms, midpoints = jax.tree.map(lambda *arrays: np.stack(arrays), *by_law)
        return cls(cells, censoring_terms, midpoints)

    def rows(
        self,
        prob: Float[Array, "stratum arm cell"],
        mass: Float[Array, " atom"],
        propensity: Float[Array, " atom"],
    ) -> tuple[Observed, Observed]:
        """Return the atoms of one law as rows, first with their true nuisances and then with unadjusted ones.

        The true nuisances are what a saturated outcome model would fit to `prob`. The unadjusted ones are
        each arm's marginal probabilities under the atoms' weighted `mass`. Where the covariates decide who
        is observed, there is no unadjusted version, and the true nuisances are returned twice.
        """
        cells, follow = self.cells, self.censoring_terms
        stratum, x, cell = np.indices(prob.shape).reshape(3, -1)

        # The outcome model regresses `targets` on the stratum and arm, with weights `fit_weight`. The
        # unadjusted probabilities are means of `pseudo_outcomes`. Both leave out the first cell.
        targets: Shaped[AnyArray, "target atom"] = _cell_indicators(cell, cells)
        pseudo_outcomes = targets
        fit_weight = jnp.ones(1)
        if cells.is_timed:
            assert follow is not None
            # A row's cell says only what it received and whether it had the event; its time is in `follow`.
            receipt, exit_index = np.divmod(cell, _EXITS)
            cell = 2 * receipt + _is_event(exit_index)
            targets = _cell_indicators(cell, cells)
            fit_weight = follow.seen  # the inverse probability of censoring weight
            pseudo_values = jnp.stack([1 - follow.outcome, follow.outcome])
            has_receipt = receipt == np.arange(cells.receipts)[:, None, None]
            pseudo_outcomes = (has_receipt * pseudo_values).reshape(-1, len(x))[1:]
            if cells.filling == "hazards":  # the model is of each period's hazards instead
                exits = jnp.stack([follow.period, follow.censoring, follow.hazard], 1)
                training_rows = Rows(v=_UNUSED, x=_UNUSED, y=cell, weight=_UNUSED, unit=_UNUSED, _exits=exits)
                targets, fit_weight = hazard_links(training_rows, cells)

        def sum_over_cells(values: AnyArray) -> Float[AnyArray, "arm target stratum"]:
            return values.reshape(-1, *prob.shape).sum(3).transpose(2, 0, 1)

        weighted_targets = sum_over_cells(targets * fit_weight * prob.ravel())
        conditional_means = weighted_targets / sum_over_cells(fit_weight * prob.ravel())
        marginal_means = sum_over_cells(pseudo_outcomes * mass).sum(2) / sum_over_cells(mass).sum(2)
        unadjusted = list(jnp.ravel(marginal_means))
        nuisance = Nuisance(
            pieces=_UNUSED,
            fold_rate=_UNUSED,
            sample_rate=_UNUSED,
            varies=_UNUSED,
            chances=_UNUSED,
            clip=_UNUSED,
            least_seen=np.zeros(2),  # the true probabilities of being observed are not clipped
            midpoints=self.midpoints,
        )

        def as_rows(fitted: list[Array]) -> Observed:
            rows, _is_clipped = filling.observe(
                cells,
                jnp.asarray(x, float),
                jnp.asarray(cell, float),
                follow,
                unadjusted,
                nuisance,
                fitted,
                propensity,
            )
            return rows

        adjusted_rows = as_rows(list(conditional_means.reshape(-1, len(prob))[:, stratum]))
        return adjusted_rows, adjusted_rows if cells.is_modelled else as_rows(unadjusted)


def _kaplan_meier_terms(
    prob: Float[np.ndarray, "stratum arm cell"], cells: Cells
) -> tuple[Follow, Float[np.ndarray, "arm receipt period"]]:
    """Return each atom's censoring terms, and the periods' midpoints, from one law's Kaplan-Meier curves.

    The production code makes a curve for each arm and treatment received, with masses in place of counts.
    """
    _, x, receipt, exit_index = np.indices((len(prob), 2, cells.receipts, _EXITS)).reshape(4, -1)
    group = cells.receipts * x + receipt
    is_event = _is_event(exit_index)
    time_index = exit_index // 2
    exit_mass = np.zeros((2, 2 * cells.receipts, len(_EXIT_TIMES)))  # (no event or event, group, time)
    np.add.at(exit_mass, (is_event.astype(int), group, time_index), prob.ravel())
    curves = FollowUp.of(_EXIT_TIMES, 0, exit_mass, cells.periods)  # the times lose 0 bits of precision
    censoring_terms = curves.follow(group, _EXIT_TIMES[time_index], is_event)
    return censoring_terms, curves.midpoints.reshape(2, cells.receipts, -1)


def _cell_indicators(cell: Int[np.ndarray, " atom"], cells: Cells) -> Bool[np.ndarray, "later_cell atom"]:
    """Return each atom's indicator of every cell but the first, which is the reference category."""
    return cell == np.arange(1, cells.size)[:, None]


def _is_event(exit_index: Int[np.ndarray, " atom"]) -> Bool[np.ndarray, " atom"]:
    """Return which exits are events: the even ones, other than reaching the horizon."""
    return (exit_index % 2 == 0) & (exit_index < _EXITS - 1)
