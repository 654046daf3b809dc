"""The same work done with other libraries."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier, StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_info, threadpool_limits

from bench.trials import Trial, timed

SOLVERS = ("lbfgs", "newton-cholesky", "newton-cg")  # liblinear, sag and saga are several times slower


class Peer(NamedTuple):
    """A model at its best, with the trial in the precision that suits it."""

    trial: Trial
    model: Any
    variant: str
    threads: int

    def run(self) -> tuple[float, np.ndarray]:
        with threadpool_limits(self.threads):
            return timed(lambda: cross_fit(self.trial, self.model))

    def __str__(self) -> str:
        return ", ".join(
            filter(
                None,
                [self.variant, self.trial.v.dtype.name, f"{self.threads} thread" + "s" * (self.threads > 1)],
            )
        )


def tuned(trial: Trial, variants: dict[str, Any], types: Sequence[str] = "fd", loops: int = 0) -> Peer:
    """The quickest variant, precision and number of threads: in so many whole loops, or else in one fit."""
    rows = np.flatnonzero(trial.x)[: 2 * len(trial.x) // 5]
    cores = max(own["num_threads"] for own in threadpool_info())
    choices = product(
        [trial._replace(v=trial.v.astype(kind)) for kind in types], variants.items(), {1, cores}
    )
    peers = [Peer(own, model, name, threads) for own, (name, model), threads in choices]

    def one_fit(peer: Peer) -> float:
        with threadpool_limits(peer.threads):
            return timed(lambda: clone(peer.model).fit(peer.trial.v[rows], trial.y[rows]))[0]

    rounds = [[peer.run()[0] for peer in peers] for _ in range(loops)] or [list(map(one_fit, peers))]
    return peers[np.min(rounds, axis=0).argmin()]


def logistic(trial: Trial) -> Peer:
    return tuned(trial, {solver: LogisticRegression(solver=solver) for solver in SOLVERS}, loops=2)


def boosting(trial: Trial) -> Peer:
    from lightgbm import LGBMClassifier

    # With n_jobs=0 it keeps to OpenMP's number of threads.
    layouts = {f"by {own}": {f"force_{own[:3]}_wise": True} for own in ("row", "column")}
    return tuned(
        trial, {name: LGBMClassifier(verbose=-1, n_jobs=0, **own) for name, own in layouts.items()}, types="f"
    )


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


def _splines(knots: int) -> Any:
    return make_pipeline(SplineTransformer(n_knots=knots), LogisticRegression())


def papers_stack() -> StackingClassifier:
    library = {
        "mean": DummyClassifier(),
        "additive": _splines(3),
        "splines": _splines(6),
        "tree": DecisionTreeClassifier(min_samples_split=20, min_samples_leaf=7, random_state=0),
        "forest": RandomForestClassifier(random_state=0),
    }
    return StackingClassifier(list(library.items()), cv=3)


def default_stack() -> StackingClassifier:
    """The default learner's members and sizes, as nearly as scikit-learn has them. It has no forest."""
    library = {
        "mean": DummyClassifier(),
        "logistic": LogisticRegression(),
        "splines": _splines(4),
        "network": MLPClassifier(16, batch_size=128, learning_rate_init=0.08, max_iter=15, random_state=0),
        "steps": HistGradientBoostingClassifier(max_iter=3, max_depth=2, learning_rate=1),
    }
    return StackingClassifier(list(library.items()), cv=3)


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
