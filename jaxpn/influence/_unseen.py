"""Laws with censoring for `jaxpn verify`, and what the steps make of outcomes that were not seen.

An atom of such a law is an event or a censoring at the end of each period, or staying to the horizon.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._cohort.follow_up import FollowUp
from jaxpn._estimands.cells import Cells
from jaxpn._inference.scores import Observed
from jaxpn._steps import filling
from jaxpn._steps.records import Nuisance
from jaxpn.learners._base import Rows
from jaxpn.learners._chain import hazard_links

PERIODS = 3  # a first, a middle and a last one, which is every case that the score has
EXITS = 2 * PERIODS + 1
_TIMES = np.append(np.arange(PERIODS), np.inf)


def timed_chances(events: Any, censorings: Any) -> Array:
    """The (..., exit) chances that (..., period) hazards give."""
    hazards = jnp.stack(jnp.broadcast_arrays(events, censorings), -1).reshape(*events.shape[:-1], -1)
    ones = jnp.ones_like(hazards[..., :1])
    return jnp.concatenate([hazards, ones], -1) * jnp.concatenate([ones, 1 - hazards], -1).cumprod(-1)


def along_the_model(errors: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """How the errors' mean moves with all but the censoring. It stays 0 if they only cost precision."""
    errors, prob = (own.reshape(*own.shape[:-1], -1, EXITS) for own in (errors, prob))
    at_risk, carried = (np.flip(np.flip(own, -1).cumsum(-1), -1) for own in (prob, prob * errors))
    return np.append(carried[..., :1], errors[..., :-1:2] - (carried / at_risk)[..., 1::2], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Seeing:
    """How the atoms of a stack of laws become rows."""

    cells: Cells = field(metadata={"static": True})
    follow: Any = None
    midpoints: Any = None

    @classmethod
    def of(cls, cells: Cells, probs: np.ndarray) -> "Seeing":
        if not cells.is_timed:
            return cls(cells)
        _, x, receipt, exit = np.indices((probs.shape[1], 2, cells.receipts, EXITS)).reshape(4, -1)
        group, is_event = cells.receipts * x + receipt, _is_event(exit)

        def of_law(prob: np.ndarray) -> tuple[Any, np.ndarray]:
            exits = np.zeros((2, 2 * cells.receipts, len(_TIMES)))
            np.add.at(exits, (1 * is_event, group, exit // 2), prob.ravel())
            found = FollowUp.of(_TIMES, 0, exits, cells.periods)
            return found.follow(group, _TIMES[exit // 2], is_event), found.midpoints.reshape(
                2, cells.receipts, -1
            )

        return cls(cells, *jax.tree.map(lambda *each: np.stack(each), *map(of_law, probs)))

    def rows(self, prob: Array, mass: Array, propensity: Array) -> tuple[Observed, Observed]:
        """The atoms with their true nuisances, and with those that the arms' `mass` alone gives."""
        cells, (stratum, x, cell) = self.cells, np.indices(prob.shape).reshape(3, -1)
        shown: Any = cell == np.arange(1, cells.size)[:, None]
        stand_in, weight = shown, jnp.ones(1)
        if cells.is_timed:
            cell = 2 * (cell // EXITS) + _is_event(cell % EXITS)
            shown, weight = cell == np.arange(1, cells.size)[:, None], self.follow.seen
            outcomes = jnp.stack([1 - self.follow.outcome, self.follow.outcome])
            stand_in = ((cell // 2 == np.arange(cells.receipts)[:, None, None]) * outcomes).reshape(
                -1, len(x)
            )[1:]
        if cells.filling == "hazards":
            exits = jnp.stack(self.follow[2:], 1)
            shown, weight = hazard_links(Rows(None, x, cell, None, None, _exits=exits), cells)  # type: ignore[arg-type]

        def totals(values: Array) -> Array:
            """As (arm, kind, stratum)."""
            return values.reshape(-1, *prob.shape).sum(3).transpose(2, 0, 1)

        fitted = totals(shown * weight * prob.ravel()) / totals(weight * prob.ravel())
        crude = list((totals(stand_in * mass).sum(2) / totals(mass).sum(2)).ravel())
        nuisance = Nuisance(*[None] * 6, np.zeros(2), self.midpoints)  # type: ignore[arg-type, call-arg]

        def observe(chances: list[Array]) -> Observed:
            arrays = jnp.asarray(x, float), jnp.asarray(cell, float), self.follow, crude, nuisance
            return filling.observe(cells, *arrays, chances, propensity)[0]

        rows = observe(list(fitted.reshape(-1, len(prob))[:, stratum]))
        return rows, rows if cells.is_modelled else observe(crude)


def _is_event(exit: np.ndarray) -> np.ndarray:
    return (exit % 2 == 0) & (exit < EXITS - 1)
