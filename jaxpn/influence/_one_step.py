"""A cross-fitted one-step estimator for any functional of a (v, x, y) table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpn._errors import AnalysisWarning
from jaxpn._options import check_level
from jaxpn.influence._compile import Functional
from jaxpn.influence._degeneracy import DRIFT_LIMIT, influence_drift
from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._models import Model, project
from jaxpn.influence._tables import table

_ZERO_SE = 1e-14  # relative to the derivative's scale; a smaller standard error is only rounding


@dataclass(frozen=True, repr=False)
class OneStep:
    """A one-step (debiased) estimate, with its standard error.

    `plug_in` is the value before debiasing. `influence` holds the centred efficient influence function at
    each of the `n` rows.
    """

    estimate: float
    se: float
    n: int
    level: float
    plug_in: float
    model: str
    warnings: tuple[str, ...]
    influence: Float[np.ndarray, " n"] = field(compare=False)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """Return the Wald interval, estimate ± z se."""
        level = check_level(self.level if level is None else level)
        half_width = float(special.ndtri((1 + level) / 2)) * self.se
        return self.estimate - half_width, self.estimate + half_width

    def __repr__(self) -> str:
        low, high = self.interval()
        answer = (
            f"Estimate {self.estimate:.4g} (standard error {self.se:.2g}); {100 * self.level:g}% interval "
            f"{low:.4g} to {high:.4g}; {self.n:,} rows, {self.model} model."
        )
        warning_lines = [f"Warning: {text}" for text in self.warnings]
        return "\n".join([answer, *warning_lines])


def one_step(
    functional: Functional,
    data: Any,
    *,
    treatment: str,
    outcome: str,
    covariates: Sequence[str] = (),
    treated: Any = None,
    control: Any = None,
    event: Any = None,
    categorical: Sequence[str] = (),
    missing: str = "drop",
    learner: Any = "auto",
    folds: Any = 5,
    seed: int = 0,
    level: float = 0.95,
    propensity: Any = None,
    predictions: Any = None,
) -> OneStep:
    """Return the cross-fitted one-step estimate of `functional`, with no hand-derived influence function.

    The other arguments are those of `jaxpn.estimate`. The functional receives a table P̂ with one stratum
    for each analysed row, in order, of mass ê(x | v_i) π̂(y | x, v_i) / n from fits that did not see the
    row. With φ its efficient influence function at P̂, the estimate is T(P̂) + mean φ(v_i, x_i, y_i), and
    its standard error is sd(φ) / √n (Pfanzagl 1982; Chernozhukov et al. 2018).

    >>> from jaxpn.influence import parts
    >>> def effect(prob):
    ...     law = parts(prob)
    ...     return law.mean(law.treated_risk - law.control_risk)
    >>> data = {"x": [0, 1] * 50, "y": [0, 1, 0, 1, 0, 0, 1, 1, 0, 1] * 10}
    >>> round(one_step(effect, data, treatment="x", outcome="y").estimate, 1)
    0.6
    """
    from jaxpn._answers.estimate import cross_fitted  # on demand, so that `derive` does not load the learners

    level = check_level(level)
    fit = cross_fitted(
        data,
        treatment=treatment,
        outcome=outcome,
        covariates=covariates,
        treated=treated,
        control=control,
        event=event,
        categorical=categorical,
        missing=missing,
        learner=learner,
        folds=folds,
        seed=seed,
        propensity=propensity,
        predictions=predictions,
    )
    n = len(fit.x)
    model = _model_for(propensity)
    p_treated = np.mean(fit.x, dtype=np.float64) if model == "randomized" else fit.propensity
    fitted_law = table(
        np.full(n, 1 / n), p_treated, control_risk=fit.risks[:, 0], treated_risk=fit.risks[:, 1]
    )
    derivative = Derivative.of(functional, fitted_law).require_finite()

    # Row i is the atom (stratum i, x_i, y_i) of the fitted law.
    observed_atoms = np.arange(n), fit.x.astype(int), fit.y.astype(int)
    row_influence = project(derivative.influence, fitted_law, model)[observed_atoms]
    correction = float(row_influence.mean())
    se = float(row_influence.std() / np.sqrt(n))

    messages = _regularity_warnings(derivative, model, correction, se)
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return OneStep(
        estimate=derivative.value + correction,
        se=se,
        n=n,
        level=level,
        plug_in=derivative.value,
        model=model,
        warnings=(*fit.warnings, *messages),
        influence=row_influence - correction,
    )


def _model_for(propensity: Any) -> Model:
    """Return the model that the user's `propensity` argument implies."""
    if propensity is None:
        return "randomized"
    if isinstance(propensity, str) and propensity == "estimate":
        return "nonparametric"
    return "known"


def _regularity_warnings(derivative: Derivative, model: Model, correction: float, se: float) -> list[str]:
    """Return warnings that the Wald interval may fail, for a kink or for a degenerate influence function."""
    messages = []
    largest_jump = derivative.jumps(np.random.default_rng(0)).max()
    if not largest_jump <= JUMP_TOLERANCE:  # NaN warns too
        messages.append(
            "The functional is not differentiable at the fitted law, as when fitted risks tie. "
            "The interval may cover less often than its level says."
        )
    if se <= _ZERO_SE * derivative.scale:
        messages.append(
            "The influence function is the same on every row, so the standard error is 0. That does not make "
            "the estimate exact: the functional may be flat at the fitted law, or a risk may be 0 or 1."
        )
    elif influence_drift(derivative, model, correction, se) > DRIFT_LIMIT:
        messages.append(
            "The influence function may be degenerate: it vanishes, or changes by about its own size, within "
            "the estimation error of the fitted law. That happens near a law where the functional is flat, "
            "such as a variance or a square at 0, and with a poor fit or few events. Second-order error then "
            "rivals the standard error, so do not rely on the interval or on a test made from it."
        )
    return messages
