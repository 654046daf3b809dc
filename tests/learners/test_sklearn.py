"""The weights, the seed and the columns' names reach every part of a scikit-learn estimator."""

import jax
import numpy as np
import pytest
import sklearn
from plain import COLUMNS, trial
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_selection import RFE, SelectFromModel, SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier

import jaxpn
from jaxpn.learners import Rows, Stack
from jaxpn.learners._choice import as_learner


def risks(classifier, weighted=False):
    """Half the rows have the event, but they have nine tenths of the weight."""
    v, x, y = np.random.default_rng(0).normal(size=(240, 2)), np.arange(240) % 2, np.arange(240) // 2 % 2
    learner, weight = as_learner(classifier), 1 + 8.0 * y * weighted
    return learner.predict(learner.fit(jax.random.key(0), Rows(v, x, y, weight, np.arange(240))), v)


def scaled(classifier=None):
    return Pipeline(
        [("scale", StandardScaler()), ("last", LogisticRegression() if classifier is None else classifier)]
    )


def search(model, grid=None, **options):
    return GridSearchCV(model, grid or {}, cv=2, **options)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "classifier",
    [
        scaled(scaled()),
        scaled(search(LogisticRegression(), scoring="neg_log_loss")),
        search(scaled(), {"last": [LogisticRegression(), DecisionTreeClassifier(max_depth=1)]}),
        search(scaled(), scoring=["accuracy", "neg_brier_score"], refit="accuracy"),
        search(scaled(AdaBoostClassifier(n_estimators=1))),
        search(make_pipeline(SelectFromModel(LogisticRegression()), LogisticRegression())),
        CalibratedClassifierCV(scaled(), cv=2),
        VotingClassifier([("a", scaled()), ("b", LogisticRegression())], voting="soft"),
        StackingClassifier([("a", scaled())], cv=2),
        BaggingClassifier(KNeighborsClassifier(), 2),
        OneVsRestClassifier(LogisticRegression()),
        TunedThresholdClassifierCV(LogisticRegression(), cv=2, thresholds=3),
        RFE(LogisticRegression()),
    ],
)
def test_weights_reach_the_classifier(classifier, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        assert risks(classifier, weighted=True).mean() > 0.8


def test_a_search_weighs_its_scores():
    grid = {"last__class_weight": [{0: 9, 1: 1}, None]}  # the first undoes the weights
    assert risks(search(scaled(), grid, scoring="neg_log_loss"), weighted=True).mean() > 0.8


@pytest.mark.parametrize(
    "classifier",
    [
        CalibratedClassifierCV(KNeighborsClassifier()),
        search(scaled(), {"last": [LogisticRegression(), KNeighborsClassifier()]}),
    ],
)
def test_a_nested_classifier_that_would_ignore_weights_is_refused(classifier):
    with pytest.raises(jaxpn.InputError, match=r"KNeighborsClassifier\(\) does not"):
        risks(classifier, weighted=True)


@pytest.mark.parametrize(
    "classifier",
    [
        CalibratedClassifierCV(LogisticRegression(), cv=KFold(2, shuffle=True)),
        search(scaled(), {"last": [ExtraTreeClassifier(max_depth=3)]}),
        make_pipeline(SelectKBest(lambda v, y: np.random.random(2), k=1), LogisticRegression()),
    ],
)
def test_no_randomness_escapes_the_seed(classifier):
    found, before = [], repr(classifier)
    for seed in range(4):
        np.random.seed(seed)
        found.append(risks(classifier))
        assert np.random.random() == np.random.RandomState(seed).random()
    assert (np.array(found) == found[0]).all() and repr(classifier) == before


def selecting(*steps):
    return make_pipeline(make_column_transformer(*steps), LogisticRegression())


def estimate(learner, covariates):
    data = trial() | {"town": np.array(["a", "b", "c"])[np.arange(403) % 3], "same": np.ones(403)}
    data["v1"][::9] = np.nan
    return jaxpn.estimate(data, **COLUMNS | {"covariates": covariates}, learner=learner, folds=2, repeats=1)


@pytest.mark.parametrize(
    "learner",
    [
        selecting(("passthrough", ["v1", "same"]), (OneHotEncoder(), ["town"])),
        selecting(("passthrough", ["v1"]), (make_pipeline(SimpleImputer(), OneHotEncoder()), ["town"])),
        selecting(("passthrough", make_column_selector("v1|town"))),
        make_pipeline(FunctionTransformer(lambda frame: frame.drop(columns="v2")), LogisticRegression()),
        Stack([selecting(("passthrough", ["v1", "town"]))]),
    ],
)
def test_a_name_selects_all_of_a_covariates_columns(learner):
    expected = estimate(LogisticRegression(), ["v1", "town"]).predictions
    found = estimate(learner, ["v1", "v2", "town", "same"]).predictions
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (("passthrough", ["w"]), "only the covariates .'v2'.*'site'"),
        ((OneHotEncoder(), ["site"]), "categorical="),
        ((OneHotEncoder(categories=[[1, 2]], handle_unknown="ignore"), ["site"]), "categorical="),
    ],
)
def test_a_selection_that_cannot_be_served_names_the_remedy(step, message):
    with pytest.raises(jaxpn.InputError, match=message):
        estimate(selecting(step), ["v2", "site"])
