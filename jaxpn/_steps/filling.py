"""Make up for outcomes that were not seen: each row gets a residual with the mean that a seen one has."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._estimands.cells import Cells
from jaxpn._inference.scores import Observed
from jaxpn._steps.records import Follow, Nuisance

_TINY = 1e-12


class _Filled(NamedTuple):
    chances: Array  # (arm, receipt, grade, n)
    outcome: Array  # (grade, n) stand-ins for a row's indicators, given its arm and receipt
    seen: Array
    is_hidden: Array | None = None  # its fitted chance of being seen was clipped


def observe(
    cells: Cells,
    x: Array,
    cell: Array,
    follow: Follow | None,
    crude: Sequence[Array],
    nuisance: Nuisance,
    fitted: Sequence[Array],
    propensity: Array,
) -> tuple[Observed, Array | None]:
    """From what the outcome's model gives, and the `crude` chances; and which rows were clipped."""
    if cells.filling is None:
        return Observed(x, cell, fitted, propensity), None
    receipt, grade = jnp.divmod(cell, cells.each)

    def own_arm(values: Any) -> Array:
        return jnp.where(x > 0, values[1], values[0])

    def own(values: Any) -> Array:
        """From (arm, receipt, ...) values."""
        return jnp.where(receipt > 0, own_arm(values)[-1], own_arm(values)[0])

    def stacked(values: Sequence[Array]) -> Array:
        return jnp.stack(jnp.broadcast_arrays(x, *values)[1:]).reshape(2, -1, len(x))

    def by_cell(values: Sequence[Array]) -> Array:
        later = stacked(values)
        whole = jnp.concatenate([1 - later.sum(1, keepdims=True), later], axis=1)
        return whole.reshape(2, cells.receipts, cells.each, -1)

    if cells.filling == "chance":
        filled = _by_chance(by_cell(fitted), grade, own, own_arm(nuisance.least_seen))
    else:
        assert follow is not None
        filled = _Filled(0 * x, jnp.stack([1 - follow.outcome, follow.outcome]), follow.seen)
    if cells.filling == "hazards":
        midpoints = own(nuisance.midpoints[..., None])
        filled = _by_hazards(stacked(fitted), grade, follow, own, own_arm(nuisance.least_seen), midpoints)
    chances = by_cell(fitted) if cells.filling == "curve" else filled.chances
    expected = own_arm(chances)
    if cells.filling == "curve":  # the stand-in knows no covariates, so only seen rows can use them
        usual = own_arm(by_cell(crude))
        expected = usual + filled.seen * (expected - usual)
    is_own = receipt == np.arange(cells.receipts)[:, None, None]
    residuals = (is_own * filled.outcome - expected).reshape(-1, len(x))[1:]
    asked = receipt * cells.grades + grade % cells.grades
    flat = chances.reshape(2, -1, len(x))[:, 1:].reshape(-1, len(x))
    return Observed(x, asked, list(flat), propensity, filled.seen, list(residuals)), filled.is_hidden


def _by_chance(fitted: Array, grade: Array, own: Any, least: Array) -> _Filled:
    """A seen residual is divided by the chance of being seen."""
    known = jnp.maximum(fitted[:, :, :-1], 0)
    seen = known.sum(2, keepdims=True)
    given, share = known / jnp.maximum(seen, _TINY), seen + fitted[:, :, -1:]
    chance, grades = own(seen / jnp.maximum(share, _TINY))[0], known.shape[2]
    weight = (grade < grades) / jnp.maximum(chance, least)
    outcome = own(given) + weight * ((grade == np.arange(grades)[:, None]) - own(given))
    return _Filled(share * given, outcome, weight, chance < least)


def _by_hazards(risks: Array, event: Array, follow: Any, own: Any, least: Array, midpoints: Array) -> _Filled:
    """The risk is revised as each period is reached, and each revision divided by the chance of seeing it."""
    count = len(midpoints)
    receipts = risks.shape[1] // (2 * count)
    shares = jnp.stack([1 - risks[:, 0], risks[:, 0]], 1) if receipts == 2 else jnp.ones_like(risks[:, :1])
    hazards = -jnp.log1p(-jnp.minimum(risks[:, receipts - 1 :], 1 - 1e-9)).reshape(2, receipts, 2, count, -1)
    free = jnp.exp(-hazards[:, :, 0].sum(2))
    (of_event, of_censoring), periods = own(hazards), np.arange(count)[:, None]

    ahead = 1 - jnp.exp(of_event.cumsum(0) - of_event.sum(0) - (1 - midpoints) * of_event)
    staying = jnp.exp(-of_censoring.cumsum(0))
    passed = jnp.where(periods == follow.period, follow.censoring, periods < follow.period)
    chance = jnp.exp(-(passed * of_censoring).sum(0))
    weight = (follow.seen > 0) / jnp.maximum(chance, least)
    revisions = (periods[1:] <= follow.period) * jnp.diff(ahead, axis=0)
    outcome = ahead[0] + (revisions / jnp.maximum(staying[:-1], least)).sum(0)
    outcome += weight * (event - ahead[0] - revisions.sum(0))
    chances = shares[:, :, None] * jnp.stack([free, 1 - free], axis=2)
    return _Filled(chances, jnp.stack([1 - outcome, outcome]), weight, staying[-1] < least)
