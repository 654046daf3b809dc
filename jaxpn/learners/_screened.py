"""The default for observational data: logistic models on the columns and the terms that screening finds."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import BuiltIn, Params, Rows, arm_rates, as_treatment, thin, total
from jaxpn.learners._linear import fit_ridge
from jaxpn.learners._log_loss import log_odds
from jaxpn.learners._screening import Screen, confounding, screen

_BIAS_PER_LEAN, _LEAN_BY_CHANCE = 2.0, 0.15  # set by simulation
_LEAST_PENALTY = 0.5
_MOST_PENALTY = 1000.0  # so that a large sample outweighs it


class ScreenedParams(NamedTuple):
    screen: Screen
    kernel: Array


@dataclass(frozen=True)
class Screened(BuiltIn):
    """A term is shrunk only as far as neither the treatment nor the outcome gives evidence for it.

    The bias that remains is the product of the two models' errors, so both keep what either needs.
    """

    def fit(self, key: Array, rows: Rows) -> ScreenedParams:
        return self.fit_screened(screen_sample(key, rows), key, rows, by_arm=True)

    def fit_screened(self, terms: Screen, key: Array, rows: Rows, *, by_arm: bool) -> ScreenedParams:
        """Return the fit on these terms, whose slopes differ between the arms if `by_arm`."""
        return _fit(terms, rows, by_arm=by_arm)

    def predict(self, params: ScreenedParams, v: Array) -> Array:
        return jax.nn.sigmoid(log_odds(params.kernel, params.screen.features(v))).T


@dataclass(frozen=True)
class Jointly:
    """Its `fit` screens once, and returns the outcome's model, if that is wanted, and the treatment's."""

    learner: Any  # one that has `fit_screened`
    with_outcome: bool

    def fit(self, key: Array, rows: Rows) -> tuple[Params, Params]:
        fit = partial(self.learner.fit_screened, screen_sample(key, rows), key)
        outcome = fit(rows, by_arm=True) if self.with_outcome else None
        return outcome, fit(as_treatment(rows), by_arm=False)

    def predict(self, params: tuple[Params, Params], v: Array) -> Array:
        return self.learner.predict(params[0], v)


def unseen_bias(params: Params) -> Any:
    """The bias of the average effect to allow for, in standard errors, given every fold's parameters.

    A term that is only just found is missed or shrunk in some folds, and has fellows that none finds.
    """
    if not isinstance(params, ScreenedParams):
        return 0.0
    lean = params.screen.lean.mean()
    return _BIAS_PER_LEAN * (lean - lean.clip(-_LEAN_BY_CHANCE, _LEAN_BY_CHANCE))


def screen_sample(key: Array, rows: Rows) -> Screen:
    """Return the terms that a search of at most 32,768 rows finds, or of fewer if they are wide."""
    most = int(np.clip(2**21 // rows.v.shape[1], 2**13, 2**15))
    return screen(thin(rows, seed_of(key), most))


def _fit(found: Screen, rows: Rows, *, by_arm: bool) -> ScreenedParams:
    rates, width = arm_rates(rows, prior=0.5), rows.v.shape[1]
    treated, size = total(rows, (rows.weight @ rows.x, rows.weight.sum()))
    control, treated = jnp.stack([size - treated, treated]) * rates * (1 - rates)

    def penalties(
        information: Array, evidence: Array, design_effects: Array, median: float, handicap: float
    ) -> Array:
        """By empirical Bayes. Signal over noise is the term's own, or else that of the median column."""
        usual = jnp.maximum(jnp.median(evidence[:width]) / median - 1.2, 0.05)
        # It grows smoothly, because half of a doubtful term removes three quarters of its bias.
        own = jnp.minimum(jnp.exp(jnp.minimum(evidence - found.by_chance - handicap, 99) / 3), evidence)
        signal = jnp.maximum(own, usual * (np.arange(len(own)) < width) + 1e-3)
        # The log loss takes the rows for independent, so it overstates the information by the design effect.
        least, most = _LEAST_PENALTY * design_effects, _MOST_PENALTY * design_effects
        return jnp.clip(information * found.information / signal, least, most)

    # 1.1 and 0.45 are the medians of these kinds of evidence where no column matters.
    assert found.design_effects is not None
    of_treatment, of_outcome, of_modifier = found.design_effects
    of_means = of_outcome if by_arm else of_treatment
    on_means = penalties(control + treated, confounding(found.evidence), of_means, 1.1, 1)
    on_differences = penalties(
        control * treated / (control + treated), found.evidence[2], of_modifier, 0.9, 4
    )
    kernel = fit_ridge(rows, found.features, on_means, on_differences if by_arm else on_differences[:0])
    return ScreenedParams(found, kernel)
