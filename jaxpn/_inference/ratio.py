"""Bounds and limits from a published ratio, whose logarithm is taken to be normal on each side.

At a given baseline each bound moves one way with the ratio, so its limit is its value at the ratio's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

KINDS = ("risk", "odds", "hazard", "rate")
_FARTHEST = 40.0  # standard errors; the normal tail beyond is zero in float64
_BISECTIONS = 56


def treated_risk(kind: Any, ratio: Any, baseline: Any) -> Array:
    """`kind` is a place in `KINDS`."""
    of_odds = ratio * baseline / (1 - baseline + ratio * baseline)
    of_hazards = -jnp.expm1(ratio * jnp.log1p(-baseline))
    return jnp.where(kind == 0, jnp.minimum(ratio * baseline, 1), jnp.where(kind == 1, of_odds, of_hazards))


class RatioTest(NamedTuple):
    kind: Any
    ratio: Any
    errors: Any  # of its logarithm, below and above
    baselines: Any  # the control risks that are allowed
    floors: Any  # (side,) what is known regardless
    pieces: Any

    def sides(self, z: Array) -> Array:
        """The lower bounds of the measure and its complement, with the ratio z errors against each."""
        return self._at(self._control, treated_risk(self.kind, self._moved(z), self._control))

    def with_doubted_baseline(self, z: Array) -> Array:
        """`sides` at 0 and at z; and at z if the ratio's error may lie in the baseline instead."""
        z, treated = jnp.full(2, z), treated_risk(self.kind, self.ratio, self._control)
        others = [
            self._at(treated_risk(self.kind, 1 / self._moved(own), treated), treated) for own in (z, -z)
        ]
        return jnp.stack([self.sides(0 * z), self.sides(z), jnp.minimum(*others)]).clip(0, 1)

    @property
    def _control(self) -> Array:
        return jnp.maximum(self.baselines, 1e-100)[None, None]  # a range may start at 0

    def _moved(self, z: Array) -> Array:
        shift = jnp.where(self.pieces.rising[:, 1], -z, z)
        shift *= jnp.where(shift < 0, self.errors[0], self.errors[1])
        return self.ratio * jnp.exp(shift.clip(-300, 300))[:, None, None]

    def _at(self, control: Array, treated: Array) -> Array:
        above, below = (
            own[..., :1] + own[..., 1:2] * control + own[..., 2:] * treated
            for own in jnp.unstack(self.pieces.forms, axis=2)
        )
        values = jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)
        best = jnp.where(self.pieces.informative[..., None], values, -np.inf).max(1)
        return jnp.maximum(best.min(1), self.floors)

    def statistic(self, threshold: Array) -> Array:
        """The z at which the lower limit falls to the threshold."""

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = bracket
            return middle + jnp.where(self.sides(jnp.full(2, middle))[0] > threshold, step, -step), step / 2

        start = jnp.zeros_like(threshold), jnp.full_like(threshold, _FARTHEST / 2)
        return jax.lax.fori_loop(0, _BISECTIONS, bisect, start)[0]
