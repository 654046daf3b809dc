"""The default for observational data: ridge logistic models on the columns and the screened terms.

Each feature has its own penalty, set by empirical Bayes from the evidence that screening gives for it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import BuiltIn, Params, Rows, arm_rates, as_treatment, thin, total
from jaxpn.learners._linear import fit_ridge
from jaxpn.learners._log_loss import log_odds
from jaxpn.learners._screening import Screen, confounding_evidence, screen

# The bias to allow for each unit of marginal bias, beyond what arises by chance. Both were set by simulation.
_BIAS_MULTIPLIER, _NULL_MARGINAL_BIAS = 2.0, 0.15
_LEAST_PENALTY = 0.5
_MOST_PENALTY = 1000.0  # so that a large sample outweighs it
# The medians of the two kinds of evidence where no column matters, and what each must exceed the null by.
_CONFOUNDING_NULL_MEDIAN, _MODIFIER_NULL_MEDIAN = 1.1, 0.9
_CONFOUNDING_HANDICAP, _MODIFIER_HANDICAP = 1, 4
_NOISE_IN_MEDIAN = 1.2  # over its null value, the median evidence is 1 by noise alone; the rest is a margin
_LEAST_COLUMN_SIGNAL, _LEAST_SIGNAL = 0.05, 1e-3
_LARGEST_EXCESS = 99  # keeps the exponential finite
_SEARCHED_CELLS, _FEWEST_SEARCHED_ROWS, _MOST_SEARCHED_ROWS = 2**21, 2**13, 2**15  # these bound the time


class ScreenedParams(NamedTuple):
    """The selected terms, and each arm's intercept and slopes."""

    screen: Screen
    kernel: Float[Array, "arm coefficient"]


@dataclass(frozen=True)
class Screened(BuiltIn):
    """A term is shrunk only as far as neither the treatment nor the outcome gives evidence for it.

    The bias that remains is the product of the two models' errors, so both keep what either needs.
    """

    def fit(self, key: Array, rows: Rows) -> ScreenedParams:
        return self.fit_screened(screen_sample(key, rows), key, rows, by_arm=True)

    def fit_screened(self, terms: Screen, key: Array, rows: Rows, *, by_arm: bool) -> ScreenedParams:
        """Return the fit on these terms, whose slopes differ between the arms if `by_arm`."""
        rates = arm_rates(rows, prior=0.5)
        treated_size, size = total(rows, (rows.weight @ rows.x, rows.weight.sum()))
        # Each arm's Fisher information about the slope of a standardized feature is n p (1 - p).
        control, treated = jnp.stack([size - treated_size, treated_size]) * rates * (1 - rates)

        treatment_effects, outcome_effects, modifier_effects = terms.design_effects
        on_means = _penalties(
            terms,
            information=control + treated,
            evidence=confounding_evidence(terms.evidence),
            design_effects=outcome_effects if by_arm else treatment_effects,
            null_median=_CONFOUNDING_NULL_MEDIAN,
            handicap=_CONFOUNDING_HANDICAP,
        )
        on_differences = _penalties(
            terms,
            information=control * treated / (control + treated),
            evidence=terms.evidence[2],
            design_effects=modifier_effects,
            null_median=_MODIFIER_NULL_MEDIAN,
            handicap=_MODIFIER_HANDICAP,
        )
        if not by_arm:
            on_differences = on_differences[:0]
        return ScreenedParams(terms, fit_ridge(rows, terms.features, on_means, on_differences))

    def predict(self, params: ScreenedParams, v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        return jax.nn.sigmoid(log_odds(params.kernel, params.screen.features(v))).T


@dataclass(frozen=True)
class Jointly:
    """A learner that screens once, for the models of both the outcome and the treatment."""

    learner: Any  # one that has `fit_screened`
    with_outcome: bool

    def fit(self, key: Array, rows: Rows) -> tuple[Params, Params]:
        """Return the outcome's model, or None if that is not wanted, and the treatment's."""
        fit = partial(self.learner.fit_screened, screen_sample(key, rows), key)
        outcome = fit(rows, by_arm=True) if self.with_outcome else None
        return outcome, fit(as_treatment(rows), by_arm=False)

    def predict(self, params: tuple[Params, Params], v: Float[Array, "n column"]) -> Float[Array, "n arm"]:
        """Return the risks from the outcome's model."""
        return self.learner.predict(params[0], v)


def unseen_bias(params: Params) -> Float[Array, ""] | float:
    """Return the bias of the average effect to allow for, in standard errors, given every fold's parameters.

    A term that is only just detected is missed or shrunk in some folds, and has fellows that none finds.
    The allowance is a multiple of the soft-thresholded bias of such terms. Other learners get none.
    """
    if not isinstance(params, ScreenedParams):
        return 0.0
    bias = params.screen.marginal_bias.mean()
    return _BIAS_MULTIPLIER * (bias - bias.clip(-_NULL_MARGINAL_BIAS, _NULL_MARGINAL_BIAS))


def screen_sample(key: Array, rows: Rows) -> Screen:
    """Return the terms that a search of at most 32,768 rows finds, or of fewer if they are wide."""
    most = int(np.clip(_SEARCHED_CELLS // rows.v.shape[1], _FEWEST_SEARCHED_ROWS, _MOST_SEARCHED_ROWS))
    return screen(thin(rows, seed_of(key), most))


def _penalties(
    terms: Screen,
    *,
    information: Float[Array, ""],
    evidence: Float[Array, " feature"],
    design_effects: Float[Array, " feature"],
    null_median: float,
    handicap: float,
) -> Float[Array, " feature"]:
    """Return each feature's ridge penalty, its information over its signal-to-noise ratio s.

    That is the precision of a normal prior with s times the sampling variance, so it shrinks the slope by
    s / (1 + s). The ratio s rises to the feature's own z² once that passes the null maximum. A column gets
    at least the ratio that the median column suggests.
    """
    width = len(evidence) - len(terms.centres)
    median_signal = jnp.median(evidence[:width]) / null_median - _NOISE_IN_MEDIAN
    median_signal = jnp.maximum(median_signal, _LEAST_COLUMN_SIGNAL)
    # It grows smoothly, because half of a doubtful term removes three quarters of its bias.
    excess = jnp.minimum(evidence - terms.null_maximum - handicap, _LARGEST_EXCESS)
    feature_signal = jnp.minimum(jnp.exp(excess / 3), evidence)
    is_column = np.arange(len(evidence)) < width
    signal = jnp.maximum(feature_signal, median_signal * is_column + _LEAST_SIGNAL)
    # The log loss takes the rows for independent, so it overstates the information by the design effect.
    least, most = _LEAST_PENALTY * design_effects, _MOST_PENALTY * design_effects
    return jnp.clip(information * terms.tolerance / signal, least, most)
