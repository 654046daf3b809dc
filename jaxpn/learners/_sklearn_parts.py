"""Lead the seed, the columns' names and the weights to every part of a scikit-learn estimator, in place."""

from collections.abc import Iterator
from inspect import signature
from typing import Any

from sklearn import config_context, get_config
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from jaxpn._errors import InputError
from jaxpn._table.spelling import flag

_WEIGHT = "sample_weight"
_ENCODERS = (OneHotEncoder, OrdinalEncoder, TargetEncoder)


def _unpacked(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _unpacked(item)
    elif not isinstance(value, type):
        yield value


def _settings(part: Any) -> Iterator[Any]:
    return _unpacked(part.get_params(deep=False) if hasattr(part, "get_params") else ())


def _parts(model: Any) -> list[Any]:
    """The model and all that it holds. `get_params(deep=True)` misses a search's candidates."""
    return [model, *(part for setting in _settings(model) for part in _parts(setting))]


def seed(model: Any, number: int) -> None:
    for part in _parts(model):
        if getattr(part, "random_state", 0) is None and not hasattr(part, "get_params"):
            part.random_state = number  # a splitter
        elif hasattr(part, "get_params") and part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=number)


def select_encoded(model: Any, encoded: dict[str, list[str]]) -> bool:
    """Make a covariate's name select its encoded columns. Tells whether any column is selected by name."""
    named = False
    for part in (part for part in _parts(model) if isinstance(part, ColumnTransformer)):
        part.transformers = list(part.transformers)
        for index, (label, step, chosen) in enumerate(part.transformers):
            names = [chosen] if isinstance(chosen, str) else chosen
            if not (hasattr(names, "__iter__") and len(names) and all(isinstance(n, str) for n in names)):
                continue
            named, features = True, [feature for name in names for feature in encoded.get(name, [name])]
            if all(name in encoded and name not in encoded[name] for name in names):  # categories
                step = _without_encoders(step)
            part.transformers[index] = label, step, chosen if features == list(names) else features
    # No scaled value would match, which `handle_unknown` could hide.
    if any(isinstance(part, _ENCODERS) and not isinstance(part.categories, str) for part in _parts(model)):
        raise InputError(
            "The learner's encoder lists categories, but it would receive them centred and scaled. Remove "
            f"the encoder, and name numeric categories in {flag('categorical')}: jaxpn encodes them."
        )
    return named


def _without_encoders(step: Any) -> Any:
    if isinstance(step, Pipeline):
        step = Pipeline([(label, _without_encoders(inner)) for label, inner in step.steps])
    return "passthrough" if isinstance(step, _ENCODERS) else step


def lead_weights(model: Any) -> tuple[str, bool]:
    """The keyword of `fit` that takes weights to every classifier inside, and whether it needs routing."""
    keyword, parts = _keyword(model), _parts(model)
    # A search weighs its scores too only if they are routed. AdaBoost refuses all routing.
    better = get_config()["enable_metadata_routing"] or any(map(_is_search, parts))
    if keyword and (not better or any(isinstance(part, AdaBoostClassifier) for part in parts)):
        return keyword, False
    for part in parts:
        if isinstance(part, StackingClassifier) and part.final_estimator is None:
            part.final_estimator = LogisticRegression()  # its default, which would not ask for weights
    with config_context(enable_metadata_routing=True):
        _request_weights(model, True)
    return _WEIGHT, True


def _is_search(part: Any) -> bool:
    return all(hasattr(part, name) for name in ("estimator", "refit", "scoring", "error_score"))


def _members(model: Any) -> list[Any]:
    """The classifiers that a model's risks are made from."""
    if isinstance(model, Pipeline):
        return [model.steps[-1][1]]
    return [part for part in _settings(model) if hasattr(part, "fit") and hasattr(part, "predict")]


def _keyword(model: Any) -> str | None:
    """What takes weights to every member without routing, if anything does."""
    takes = has_fit_parameter(model, _WEIGHT)
    if isinstance(model, BaggingClassifier):  # it draws rows by their weights
        return _WEIGHT
    inner = [_keyword(member) for member in _members(model) if hasattr(member, "fit")]
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{inner[0]}" if inner and inner[0] else None
    if not (takes or inner):
        raise InputError(
            f"weights= needs a learner that takes sample_weight; {' '.join(repr(model).split())} does not. "
            "Use another classifier, or pass its risks as predictions=."
        )
    if _is_search(model):
        return inner[0] if len(set(inner)) == 1 else None
    passes_on = takes or isinstance(model, VotingClassifier | StackingClassifier)
    return _WEIGHT if passes_on and set(inner) <= {_WEIGHT} else None


def _request_weights(part: Any, weighted: bool) -> None:
    """Classifiers and their scores ask for the weights; other steps only if the user made them."""
    for method in ("fit", "score"):
        if hasattr(part, f"set_{method}_request"):
            request = getattr(part, f"set_{method}_request")
            if _WEIGHT in signature(request).parameters:
                request(sample_weight=weighted or _asks(part, method))
    if hasattr(part, "cv") and getattr(part, "scoring", None) is not None:
        part.scoring = _scorers(part.scoring, weighted)
    members = _members(part) if hasattr(part, "get_params") else []
    for inner in (setting for setting in _settings(part) if hasattr(setting, "get_params")):
        _request_weights(inner, weighted and any(inner is member for member in members))


def _asks(part: Any, method: str) -> bool:
    return bool(get_routing_for_object(part).consumes(method, [_WEIGHT]))


def _scorers(scoring: Any, weighted: bool) -> Any:
    if isinstance(scoring, dict | list | tuple | set):
        named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
        return {name: _scorers(scorer, weighted) for name, scorer in named.items()}
    scorer = get_scorer(scoring)
    return (
        scorer.set_score_request(sample_weight=weighted) if hasattr(scorer, "set_score_request") else scorer
    )
