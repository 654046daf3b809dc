"""Bounds for individuals, from the fitted risks."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpn._crossfit import padded_length
from jaxpn._data import as_table
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._engine.scoring import BLOCK_ROWS
from jaxpn._engine.training import float_type
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._inference.scores import Estimand, conditional_bounds
from jaxpn.learners._base import is_traceable, predict_each

CAVEAT = (
    "These are model estimates for people with the given covariates, not confidence intervals. They leave "
    "out sampling error, and any error in the model: unlike the overall bounds, they can be wrong in either "
    "direction if the fitted risks are."
)
_FIELDS = ("lower", "upper", "control_risk", "treated_risk")
_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Arrays with one entry for each row of the new data. They are model estimates, with no interval."""

    lower: np.ndarray
    upper: np.ndarray
    control_risk: np.ndarray
    treated_risk: np.ndarray
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        columns = {name: getattr(self, name).tolist() for name in _FIELDS}
        return columns | {"caveat": CAVEAT, "warnings": list(self.warnings)}

    def __repr__(self) -> str:
        from jaxpn._report.text import columns, paragraph

        return f"{columns(as_rows(self, _SHOWN))}\n\n{paragraph(CAVEAT)}"


def as_rows(prediction: Prediction, most: int) -> list[list[str]]:
    n = len(prediction.lower)
    rows = [[str(i + 1), *(f"{getattr(prediction, f)[i]:.3f}" for f in _FIELDS)] for i in range(min(n, most))]
    more = [[f"and {n - most:,} more", "", "", "", ""]] * (n > most)
    return [["Row", *(name.replace("_", " ").capitalize() for name in _FIELDS)], *rows, *more]


def predict(analysis: Analysis, measure: str, new_data: Any) -> Prediction:
    models, learner, encoder = analysis.outcome_models, analysis.learner, analysis.encoder
    if models is None or learner is None or encoder is None:
        raise InputError(
            "predict needs a fitted model of the outcome, and this result has none. Estimate with "
            "covariates= and without predictions=."
        )
    if isinstance(new_data, Mapping) and all(np.ndim(value) == 0 for value in new_data.values()):
        new_data = {name: [value] for name, value in new_data.items()}  # one person
    table = as_table(new_data)
    risks = np.empty((table.n, 2))
    for start in range(0, table.n, BLOCK_ROWS):
        rows = table.slice(start, start + BLOCK_ROWS)
        v = encoder.transform(rows, rows=padded_length(rows.n), dtype=float_type(learner))
        with jax.enable_x64(True):
            if is_traceable(learner):
                mean = programs.mean_risks(models, v, learner=learner)
            else:
                mean = np.mean([predict_each(learner, split, v) for split in models], axis=(0, 1))  # type: ignore[arg-type]
        risks[start : start + rows.n] = np.asarray(mean).T[: rows.n].clip(0, 1)
    numerators, denominator = conditional_bounds(risks, Estimand.of(measure))
    # Someone who cannot be a case has no such probability; nothing is claimed.
    bounds = np.tile([0.0, 1.0], (table.n, 1))
    np.divide(numerators, denominator[:, None], out=bounds, where=denominator[:, None] > 0)
    unseen = tuple(encoder.unseen(table))
    for message in unseen:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    return Prediction(bounds[:, 0], bounds[:, 1], risks[:, 0], risks[:, 1], unseen)
