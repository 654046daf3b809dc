"""Any scikit-learn classifier, behind the learner seam. It runs on the host, one fit per fold and arm."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from jaxpn._errors import InputError
from jaxpn._hashing import seed_of
from jaxpn.learners._base import Rows


@dataclass(frozen=True, eq=False, repr=False)
class ScikitLearn:
    classifier: Any
    features: tuple[str, ...] = ()
    encoded: dict[str, list[str]] = field(default_factory=dict)  # each covariate's features
    _traceable = False

    def __repr__(self) -> str:
        return " ".join(repr(self.classifier).split())

    def fit(self, key: Array, rows: Rows) -> list[Any]:
        v, x, y, weight = (np.asarray(field) for field in (rows.v, rows.x, rows.y, rows.weight))
        arms = [(weight > 0) & (x == arm) for arm in (0, 1)]
        return [self._fit_arm(int(seed_of(key)), v[arm], y[arm].astype(int), weight[arm]) for arm in arms]

    def _fit_arm(self, seed: int, v: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Any:
        from sklearn.base import clone
        from sklearn.pipeline import Pipeline
        from sklearn.utils.validation import has_fit_parameter

        if len(y) == 0 or y.min() == y.max():  # classifiers refuse a single class
            return float(y[0]) if len(y) else 0.5
        model = clone(self.classifier)
        settings = model.get_params()
        unseeded = [name for name in settings if name.endswith("random_state") and settings[name] is None]
        model.set_params(**dict.fromkeys(unseeded, seed))
        extra = {}
        if np.any(weight != 1):
            prefix, last = "", model
            if isinstance(model, Pipeline):
                prefix, last = f"{model.steps[-1][0]}__", model.steps[-1][1]
            if not has_fit_parameter(last, "sample_weight"):
                raise InputError(f"weights= needs a learner that takes sample_weight; {self!r} does not.")
            extra = {f"{prefix}sample_weight": weight}
        try:
            return model.fit(v, y, **extra)
        except ValueError as error:
            raise InputError(
                f"The learner {self!r} could not be fitted to an arm's {len(y)} training rows: {error} "
                "Change its settings, or use another learner."
            ) from error

    def predict(self, params: list[Any], v: Array) -> Any:
        rows = np.asarray(v)
        risks = [
            np.full(len(rows), m) if isinstance(m, float) else m.predict_proba(rows)[:, 1] for m in params
        ]
        return np.stack(risks, axis=1)
