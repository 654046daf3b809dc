"""Bounds and limits from a published ratio: of risks, odds, hazards or rates.

The ratio's logarithm is taken to be normal, with a standard error of its own on each side. At a given
baseline risk each bound is monotone in the ratio, so its confidence limit is its value at the ratio's limit.
The `baseline` axis runs over the control risks that are allowed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpn._estimands.estimand import NumpyOrJax, Pieces

KINDS = ("risk", "odds", "hazard", "rate")

_FARTHEST = 40.0  # standard errors; the normal tail beyond is zero in float64
_BISECTIONS = 56  # from ±40 to the precision of float64
_LEAST_BASELINE = 1e-100  # a range of baselines may start at 0, where the bounds would be 0 / 0
_GREATEST_LOG_SHIFT = 300  # so that the shifted ratio neither overflows nor vanishes


def treated_risk(
    kind: Int[NumpyOrJax, ""], ratio: Float[NumpyOrJax, "*#batch"], baseline: Float[NumpyOrJax, "*#batch"]
) -> Float[Array, "*batch"]:
    """Return the risk under treatment, from a ratio and the `baseline` risk p under control.

    `kind` is an index into `KINDS`. A risk ratio gives min(RR p, 1), and an odds ratio OR p / (1 - p + OR p).
    A hazard or rate ratio gives 1 - (1 - p)^HR, which assumes proportional hazards.
    """
    from_odds = ratio * baseline / (1 - baseline + ratio * baseline)
    from_hazards = -jnp.expm1(ratio * jnp.log1p(-baseline))
    from_risks = jnp.minimum(ratio * baseline, 1)
    is_risk_ratio = kind == KINDS.index("risk")
    is_odds_ratio = kind == KINDS.index("odds")
    return jnp.where(is_risk_ratio, from_risks, jnp.where(is_odds_ratio, from_odds, from_hazards))


class RatioTest(NamedTuple):
    """A Wald test on the logarithm of a published ratio, carried over to the bounds.

    Attributes:
        kind: the index of the ratio's kind in `KINDS`.
        ratio: the published estimate.
        errors: the standard errors of its logarithm, below and above the estimate.
        baselines: the control risks that are allowed.
        floors: what each side is known to be at least, whatever the ratio.
        pieces: the `Pieces` of the estimand, whose outcome is binary; None until it is chosen.
    """

    kind: Int[NumpyOrJax, ""]
    ratio: Float[NumpyOrJax, ""]
    errors: Float[NumpyOrJax, " 2"]
    baselines: Float[NumpyOrJax, " baseline"]
    floors: Float[NumpyOrJax, " side"]
    pieces: Pieces | None

    def sides(self, z: Float[Array, " side"]) -> Float[Array, " side"]:
        """Return each side's lower bound when the ratio is moved against it by z standard errors.

        At z = 0 these are the estimates, and at a critical value the lower confidence limits.
        """
        treated = treated_risk(self.kind, self._shifted_ratio(z), self._control_risks)
        return self._least_bounds(self._control_risks, treated)

    def with_doubted_baseline(self, z: Float[Array, ""]) -> Float[Array, "3 side"]:
        """Return each side's estimate, its limit at z, and its limit if the baseline may be what is in error.

        A baseline from the same study shares the ratio's error. So the third row holds the treated risk at
        its estimate, and moves the control risk by the ratio's error, in whichever direction is worse.
        """
        z = jnp.full(2, z)
        treated = treated_risk(self.kind, self.ratio, self._control_risks)

        def with_control_moved(shift: Array) -> Array:
            control = treated_risk(self.kind, 1 / self._shifted_ratio(shift), treated)
            return self._least_bounds(control, treated)

        doubted_limits = jnp.minimum(with_control_moved(z), with_control_moved(-z))
        return jnp.stack([self.sides(0 * z), self.sides(z), doubted_limits]).clip(0, 1)

    def statistic(self, threshold: Float[Array, ""]) -> Float[Array, ""]:
        """Return the z of "the lower bound is at most the threshold", found by bisection.

        It is the critical value at which the lower confidence limit falls to the threshold.
        """

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = bracket
            limit_is_above = self.sides(jnp.full(2, middle))[0] > threshold
            return middle + jnp.where(limit_is_above, step, -step), step / 2

        start = jnp.zeros_like(threshold), jnp.full_like(threshold, _FARTHEST / 2)
        z, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, start)
        return z

    @property
    def _control_risks(self) -> Float[Array, "1 1 baseline"]:
        return jnp.maximum(self.baselines, _LEAST_BASELINE)[None, None]

    def _shifted_ratio(self, z: Float[Array, " side"]) -> Float[Array, "side 1 1"]:
        """Return the ratio, moved by z standard errors of its logarithm in the way that lowers each side."""
        assert self.pieces is not None
        rises_with_treated_risk = self.pieces.rising[:, 1]
        signed_z = jnp.where(rises_with_treated_risk, -z, z)
        log_shift = signed_z * jnp.where(signed_z < 0, self.errors[0], self.errors[1])
        return self.ratio * jnp.exp(log_shift.clip(-_GREATEST_LOG_SHIFT, _GREATEST_LOG_SHIFT))[:, None, None]

    def _least_bounds(
        self, control: Float[Array, "#side 1 baseline"], treated: Float[Array, "#side 1 baseline"]
    ) -> Float[Array, " side"]:
        """Return each side's lower bound at these risks: its best piece, at the least favourable baseline."""
        assert self.pieces is not None
        numerator, denominator = (
            form[..., :1] + form[..., 1:2] * control + form[..., 2:] * treated
            for form in jnp.unstack(self.pieces.forms, axis=2)
        )
        values = jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)
        of_best_piece = jnp.where(self.pieces.informative[..., None], values, -np.inf).max(1)
        return jnp.maximum(of_best_piece.min(1), self.floors)
