"""The same work done with other libraries."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeClassifier

from bench.trials import Trial

SOLVERS = ("lbfgs", "newton-cholesky", "newton-cg")  # liblinear, sag and saga are several times slower


def cross_fit(trial: Trial, model: Any) -> np.ndarray:
    """Out-of-fold risks from a loop over 5 folds and both arms. It computes no scores and no interval."""
    fold = np.random.default_rng(0).permutation(len(trial.x)) % 5
    risks = np.empty((len(trial.x), 2))
    for k in range(5):
        held_out = fold == k
        test = trial.v[held_out]
        for arm in (0, 1):
            training = ~held_out & (trial.x == arm)
            fitted = clone(model).fit(trial.v[training], trial.y[training])
            risks[held_out, arm] = fitted.predict_proba(test)[:, 1]
    return risks


def papers_stack() -> StackingClassifier:
    def splines(knots: int) -> Any:
        return make_pipeline(SplineTransformer(n_knots=knots), LogisticRegression())

    library = {
        "mean": DummyClassifier(),
        "additive": splines(3),
        "splines": splines(6),
        "tree": DecisionTreeClassifier(min_samples_split=20, min_samples_leaf=7, random_state=0),
        "forest": RandomForestClassifier(random_state=0),
    }
    return StackingClassifier(list(library.items()))


def double_ml(trial: Trial, model: Any) -> np.ndarray:
    """DoubleMLIRM's out-of-fold risks. It also fits the propensity, with the same learner."""
    import doubleml

    irm = doubleml.DoubleMLIRM(doubleml.DoubleMLData.from_arrays(trial.v, trial.y, trial.x), model, model)
    irm.fit()
    return np.stack([irm.predictions[name].ravel() for name in ("ml_g0", "ml_g1")], axis=1)


def dual_bounds(trial: Trial) -> np.ndarray:
    """The (lower, upper) estimates of PN."""
    from dualbounds.delta import DeltaDualBounds
    from dualbounds.dist_reg import BinaryDistReg

    bounds = DeltaDualBounds(
        h=lambda fval, z0, z1: fval / z1,
        z0=lambda y0, x: y0,
        z1=lambda y1, x: y1,
        f=lambda y0, y1, x: y0 < y1,
        outcome=trial.y,
        treatment=trial.x,
        covariates=trial.v,
        propensities=np.full(len(trial.x), trial.x.mean()),
        outcome_model=BinaryDistReg(LogisticRegression),
    )
    return np.ravel(bounds.fit(nfolds=5, verbose=False).estimates)
