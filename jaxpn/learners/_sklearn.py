"""Any scikit-learn classifier, as a learner. It runs on the host, one fit per fold and arm."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from threading import RLock
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpn._errors import InputError
from jaxpn._runtime.hashing import seed_of
from jaxpn.learners._base import Rows

_REFUSALS = (ValueError, TypeError, LookupError, AttributeError, NotImplementedError)
_GLOBAL_SEED = RLock()  # NumPy has one global state for all threads


class _ArmModel(NamedTuple):
    """A classifier that was fitted to one arm."""

    model: Any
    named: bool  # it takes a data frame
    config: dict[str, Any]  # scikit-learn's, which the threads that predict do not inherit


@dataclass(frozen=True, eq=False, repr=False)
class ScikitLearn:
    """A learner that fits a fresh clone of the classifier to each arm."""

    classifier: Any
    features: tuple[str, ...] = ()
    encoded: dict[str, list[str]] = field(default_factory=dict)  # each covariate's features
    _traceable = False

    def __repr__(self) -> str:
        return " ".join(repr(self.classifier).split())

    def fit(self, key: Array, rows: Rows) -> list[Any]:
        v, x, y, weight = (np.asarray(field) for field in (rows.v, rows.x, rows.y, rows.weight))
        seed = int(seed_of(key))
        arms = [(weight > 0) & (x == arm) for arm in (0, 1)]
        with _numpy_seeded(seed):
            return [self._fit_arm(seed, v[arm], y[arm].astype(int), weight[arm]) for arm in arms]

    def _fit_arm(self, seed: int, v: np.ndarray, y: np.ndarray, weight: np.ndarray) -> _ArmModel | float:
        """Return the fitted classifier, or a constant risk if the arm's outcomes are all alike."""
        import sklearn

        from jaxpn.learners import _sklearn_parts as parts

        if len(y) == 0 or y.min() == y.max():  # classifiers refuse a single class
            return float(y[0]) if len(y) else 0.5
        model = copy.deepcopy(sklearn.clone(self.classifier))
        config = sklearn.get_config()
        extra = {}
        parts.seed(model, seed)
        named = parts.select_encoded(model, self.encoded)
        if np.any(weight != 1):
            keyword, config["enable_metadata_routing"] = parts.lead_weights(model)
            extra = {keyword: weight}
        with (
            self._explained(f"be fitted to an arm's {len(y)} training rows"),
            sklearn.config_context(**config),
        ):
            if self.features and not named:  # only its failure on an array shows that a step needs names
                with suppress(*_REFUSALS):
                    return _ArmModel(model.fit(v, y, **extra), False, config)
            named = bool(self.features)
            return _ArmModel(model.fit(self._input(v, named), y, **extra), named, config)

    def predict(self, params: list[Any], v: Array) -> Any:
        return np.stack([self._predict_arm(fit, np.asarray(v)) for fit in params], axis=1)

    def _predict_arm(self, fit: _ArmModel | float, v: np.ndarray) -> np.ndarray:
        import sklearn

        if isinstance(fit, float):
            return np.full(len(v), fit)
        with self._explained("predict"), sklearn.config_context(**fit.config):
            return np.asarray(fit.model.predict_proba(self._input(v, fit.named)))[:, 1]

    def _input(self, v: np.ndarray, named: bool) -> Any:
        if not named:
            return v
        if find_spec("pandas"):
            import pandas as pd

            return pd.DataFrame(v, columns=self.features)
        import polars as pl

        return pl.DataFrame(v, list(self.features), orient="row")

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn the classifier's refusal into an `InputError` that says what it receives."""
        try:
            yield
        except _REFUSALS as error:
            from jaxpn._table.spelling import (
                flag,
                listing,
                quote,  # `core` has no other need of the readers
            )

            names = f" ({listing(map(quote, self.features), 10)})" if self.features else ""
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(
                f"The learner {self!r} could not {action}: {reason}. It receives "
                f"only the covariates{names}, already imputed, centred and scaled, with categories as "
                f"indicators. Name every column that it selects in {flag('covariates')} and numeric "
                f"categories in {flag('categorical')}, remove any step that needs raw values, or change "
                "its settings."
            ) from error


@contextmanager
def _numpy_seeded(seed: int) -> Iterator[None]:
    """Seed NumPy's global state for a while, and then restore it.

    A function such as `mutual_info_classif` has no seed to set, and draws from that state.
    """
    with _GLOBAL_SEED:
        state = np.random.get_state(legacy=False)
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(state)
