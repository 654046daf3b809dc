"""A cross-fitted one-step estimator for any functional of a (v, x, y) table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from jaxpn._errors import AnalysisWarning
from jaxpn._options import check_level
from jaxpn.influence._compile import Functional
from jaxpn.influence._degeneracy import DRIFT_LIMIT, influence_drift
from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._models import Model, project
from jaxpn.influence._tables import table


@dataclass(frozen=True, repr=False)
class OneStep:
    """A debiased estimate. `plug_in` is the value before debiasing; `influence` has an entry per row."""

    estimate: float
    se: float
    n: int
    level: float
    plug_in: float
    model: str
    warnings: tuple[str, ...]
    influence: np.ndarray = field(compare=False)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The Wald interval, estimate ± z se."""
        half_width = (
            float(special.ndtri((1 + check_level(self.level if level is None else level)) / 2)) * self.se
        )
        return self.estimate - half_width, self.estimate + half_width

    def __repr__(self) -> str:
        low, high = self.interval()
        answer = (
            f"Estimate {self.estimate:.4g} (standard error {self.se:.2g}); {100 * self.level:g}% interval "
            f"{low:.4g} to {high:.4g}; {self.n:,} rows, {self.model} model."
        )
        return "\n".join([answer, *(f"Warning: {text}" for text in self.warnings)])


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
    """Estimate `functional` from data, with no hand-derived influence function.

    The other arguments are those of `jaxpn.estimate`. The functional receives a table P̂ with one stratum
    for each analysed row, in order, of mass ê(x | v_i) π̂(y | x, v_i) / n from fits that did not see the
    row. With φ its efficient influence function at P̂, the estimate is T(P̂) + mean φ(v_i, x_i, y_i).

    >>> from jaxpn.influence import parts
    >>> def effect(prob):
    ...     law = parts(prob)
    ...     return law.mean(law.treated_risk - law.control_risk)
    >>> data = {"x": [0, 1] * 50, "y": [0, 1, 0, 1, 0, 0, 1, 1, 0, 1] * 10}
    >>> round(one_step(effect, data, treatment="x", outcome="y").estimate, 1)
    0.6
    """
    arguments = {name: value for name, value in locals().items() if name not in ("functional", "level")}
    from jaxpn._answers.estimate import cross_fitted  # on demand, so that `derive` does not load the learners

    level = check_level(level)
    fit = cross_fitted(**arguments)
    n = len(fit.x)
    model = _model(propensity)
    rate = np.mean(fit.x, dtype=np.float64) if model == "randomized" else fit.propensity
    prob = table(np.full(n, 1 / n), rate, fit.risks[:, 0], fit.risks[:, 1])
    derivative = Derivative.of(functional, prob).require_finite()
    rows = project(derivative.influence, prob, model)[np.arange(n), fit.x.astype(int), fit.y.astype(int)]
    correction = float(rows.mean())
    se = float(rows.std() / np.sqrt(n))

    notes = _cautions(derivative, model, correction, se)
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    return OneStep(
        estimate=derivative.value + correction,
        se=se,
        n=n,
        level=level,
        plug_in=derivative.value,
        model=model,
        warnings=(*fit.warnings, *notes),
        influence=rows - correction,
    )


def _model(propensity: Any) -> Model:
    if propensity is None:
        return "randomized"
    return "nonparametric" if isinstance(propensity, str) and propensity == "estimate" else "known"


def _cautions(derivative: Derivative, model: Model, correction: float, se: float) -> list[str]:
    notes = []
    if not derivative.jumps(np.random.default_rng(0)).max() <= JUMP_TOLERANCE:
        notes.append(
            "The functional is not differentiable at the fitted law, as when fitted risks tie. "
            "The interval may cover less often than its level says."
        )
    if se <= 1e-14 * derivative.scale:
        notes.append(
            "The influence function is the same on every row, so the standard error is 0. That does not make "
            "the estimate exact: the functional may be flat at the fitted law, or a risk may be 0 or 1."
        )
    elif influence_drift(derivative, model, correction, se) > DRIFT_LIMIT:
        notes.append(
            "The influence function may be degenerate: it vanishes, or changes by about its own size, within "
            "the estimation error of the fitted law. That happens near a law where the functional is flat, "
            "such as a variance or a square at 0, and with a poor fit or few events. Second-order error then "
            "rivals the standard error, so do not rely on the interval or on a test made from it."
        )
    return notes
