"""The arguments of an analysis, checked against each other before any data is read."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._estimands.confounding import allowing, check_confounding
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.graded import Graded
from jaxpn._estimands.measures import as_measure
from jaxpn._estimands.question import Question
from jaxpn._options import (
    check_choice,
    check_count,
    check_level,
    check_method,
    check_provable,
    check_seed,
    is_number,
)
from jaxpn._table.asking import missing_codes, names_of
from jaxpn._table.spelling import Value, as_list, flag
from jaxpn.learners._choice import describe

# Values beyond these are surely slips.
MOST_FOLDS = 1000
_MOST_REPEATS = 1000
_FEWEST_TRAINING_ROWS = 100

_MOST_NAMES = 12  # a longer list for strata= or by= holds each row's label
# The options that take an array of one value for each row, besides strata= and by=.
_ARRAY_OPTIONS = ("folds", "propensity", "cluster", "weights", "frequency", "predictions", "time", "received")


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `jaxpn.estimate`, which documents them, in a checked and standard form."""

    treatment: str
    outcome: Any  # a tuple of several, for a question
    covariates: Any = ()
    treated: Any = None
    control: Any = None
    event: Any = None
    categorical: Any = ()
    missing: str = "drop"
    measure: Any = "pn"  # a `Measure` once checked
    method: str = "score"
    learner: Any = "auto"
    folds: Any = 5
    repeats: int | None = None
    seed: int = 0
    level: float = 0.95
    propensity: Any = None
    cluster: Any = None
    weights: Any = None
    by: Any = None
    simultaneous: bool = False
    predictions: Any = None
    training_rows: int | None = None
    device: str | None = None
    strata: Any = None
    where: Any = None
    na: Any = None
    as_written: Any = None
    frequency: Any = None
    time: Any = None
    horizon: Any = None
    received: Any = None
    confounding: Any = None
    levels: Any = None  # once checked, a list; or a list for each column of several outcomes

    def __post_init__(self) -> None:
        checked = {
            "covariates": names_of(self.covariates),
            "categorical": names_of(self.categorical),
            "as_written": names_of(self.as_written),
            "where": _conditions(self.where),
            "levels": _levels(self.levels),
            "missing": check_choice(
                "missing", self.missing, ("drop", "error", "no-event", "weight", "bound")
            ),
            "measure": as_measure(self.measure),
            "method": check_method(self.method),
            "seed": check_seed(self.seed),
            "level": check_level(self.level),
        }
        confounding = check_confounding(self.confounding, checked["measure"])
        checked["confounding"] = confounding
        checked["measure"] = allowing(checked["measure"], confounding)
        if isinstance(self.outcome, list | tuple):
            checked["outcome"] = tuple(self.outcome)
        if not self.folds_given:
            checked["folds"] = check_count("folds", self.folds, 2, MOST_FOLDS)
        if self.repeats is not None:
            checked["repeats"] = check_count("repeats", self.repeats, 1, _MOST_REPEATS)
        if self.training_rows is not None:
            checked["training_rows"] = check_count("training_rows", self.training_rows, _FEWEST_TRAINING_ROWS)
        if is_number(self.propensity):
            if not 0 < self.propensity < 1:
                raise InputError(
                    f"propensity={self.propensity!r} leaves no chance of one arm. Give a number strictly "
                    'between 0 and 1, a column, or "estimate".'
                )
            checked["propensity"] = float(self.propensity)
        for name in ("strata", "by"):
            if is_array(getattr(self, name)) and not len(getattr(self, name)):
                checked[name] = None
        if (
            isinstance(self.strata, list | tuple)
            and len(self.strata) <= _MOST_NAMES
            and any(map(is_array, self.strata))
        ):
            raise InputError(f"{flag('strata')} holds a list inside a list. Give one flat list of columns.")
        missing_codes(self.na)  # refuses codes of the wrong form
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_combinations()

    @property
    def folds_given(self) -> bool:
        """Return whether `folds` gives each row's fold, and not their number."""
        return isinstance(self.folds, str) or is_array(self.folds)

    @property
    def estimates_propensity(self) -> bool:
        return isinstance(self.propensity, str) and self.propensity == "estimate"

    @property
    def is_observational(self) -> bool:
        """Return whether the user allows that the exposure was not randomized."""
        return self.estimates_propensity or self.confounding is not None

    @property
    def keeps_missing(self) -> bool:
        """Return whether rows stay in the analysis with their outcome unknown."""
        return self.missing in ("weight", "bound")

    @property
    def is_auto(self) -> bool:
        return isinstance(self.learner, str) and self.learner == "auto"

    @property
    def strata_names(self) -> tuple[Any, ...]:
        """Return the strata's columns; none if there are no strata, or if they are an array of labels."""
        is_labels = is_array(self.strata) and len(self.strata) > _MOST_NAMES
        return () if is_labels else tuple(dict.fromkeys(names_of(self.strata)))

    @property
    def by_names(self) -> tuple[Any, ...]:
        """Return the subgroups' columns; none if there are no subgroups, or they are an array of labels."""
        if not is_array(self.by):
            return names_of(self.by)
        is_short = isinstance(self.by, list | tuple) and len(self.by) <= _MOST_NAMES
        are_names = is_short and all(isinstance(name, str) for name in self.by)
        return tuple(self.by) if are_names and len(set(self.by)) == len(self.by) else ()

    def _refuse_combinations(self) -> None:
        """Refuse options that contradict each other, or that lack another which they need."""
        if self.strata is not None and self.propensity is not None:
            raise InputError(
                f"{flag('strata')} cannot be combined with {flag('propensity')}: each says how likely a "
                "person was to be exposed. Leave one out. The strata's columns may still be covariates."
            )
        if self.received is not None and (self.confounding or 1) > 1:
            raise InputError(
                f"{flag('confounding')} cannot be combined with {flag('received')}, which already allows for "
                "any bias in what people took, and needs an assignment without any. Leave one out."
            )
        predicted = self.predictions is not None
        check_provable(
            self.method,
            propensity=self.estimates_propensity,
            cluster=self.cluster is not None,
            weights=self.weights is not None,
            predictions=predicted,
            missing=self.missing == "weight",
            time=self.time is not None and self.missing != "bound",
        )
        self._refuse_outcomes()
        if self.estimates_propensity and not self.covariates:
            raise InputError(
                f'propensity="estimate" needs {flag("covariates")}: name the confounders to adjust for.'
            )
        if (self.repeats or 1) > 1 and (self.folds_given or predicted):
            fixed = "predictions" if predicted else "folds"
            raise InputError(
                f"repeats={self.repeats} cannot be combined with your own {fixed}, which fix the split. "
                "Leave repeats out."
            )
        if predicted:
            self._refuse_with_predictions()
        if not isinstance(self.simultaneous, bool):
            raise InputError(f"simultaneous={self.simultaneous!r}: give True or False.")
        if self.simultaneous and self.by is None:
            raise InputError(f"{flag('simultaneous')} needs subgroups. Name their column with {flag('by')}.")

    def _refuse_with_predictions(self) -> None:
        """Refuse the options for which the user's two risks are not enough, and a learner with no use."""
        needs_other_models = {
            f"measure={self.measure.name!r}": not isinstance(self.measure, Estimand),
            f"missing={self.missing!r}": self.keeps_missing,
            flag("received"): self.received is not None,
        }
        for option, is_used in needs_other_models.items():
            if is_used:
                raise InputError(
                    f"{flag('predictions')} gives two risks, but {option} needs other chances as well. Name "
                    "those columns as covariates instead."
                )
        if not self.is_auto and not self.estimates_propensity:
            raise InputError(
                "learner= cannot be combined with predictions=, which take its place. Leave one out."
            )

    def _refuse_outcomes(self) -> None:
        """Refuse options that do not suit the kind of outcome: binary, graded, several, or timed."""
        if (self.time is None) != (self.horizon is None):
            raise InputError(
                f"Give {flag('time')} and {flag('horizon')} together: the column of times to the event or to "
                "censoring, and the time by which the event is to have happened."
            )
        is_several = isinstance(self.outcome, tuple)
        if is_several and not (self.outcome and isinstance(self.measure, Question)):
            raise InputError(
                f"outcome={list(self.outcome)!r}: name one column. Only a jaxpn.Question is about several at "
                "once; to set their results side by side, use jaxpn.compare."
            )
        is_binary = isinstance(self.measure, Estimand) or (
            isinstance(self.measure, Question) and self.event is not None and not is_several
        )
        if self.missing == "no-event" and not is_binary:
            raise InputError(
                'missing="no-event" does not say which of several values a missing outcome has. Fill it in, '
                'or use missing="bound", "weight" or "drop".'
            )
        if self.levels is not None and self.time is not None:
            raise InputError(
                f"{flag('levels')} cannot be combined with {flag('time')}: by a horizon, one event has "
                "happened or not. Leave it out."
            )
        if is_several and len(self.outcome) > 1 and isinstance(self.levels, list):
            raise InputError(
                "With several outcomes, levels= must map their columns to lists, such as "
                f"{{{self.outcome[0]!r}: {self.levels!r}}}."
            )
        if self.time is not None and (is_several or isinstance(self.measure, Graded)):
            raise InputError(
                f"{flag('time')} cannot be combined with grades or several outcomes: by a horizon, one event "
                "has happened or not. Use a measure such as pn, or the grade at a fixed visit."
            )

    def settings(self) -> dict[str, Any]:
        """Return the arguments as JSON types. An array of one value for each row is only mentioned."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in _ARRAY_OPTIONS:
            names_two_columns = name == "predictions" and is_name_pair(settings[name])
            if is_array(settings[name]) and not names_two_columns:
                settings[name] = "(an array)"
        if self.strata is not None:
            settings["strata"] = self.strata_names or "(an array)"
        if is_array(self.by):
            settings["by"] = self.by_names or "(an array)"
        settings["learner"] = describe(self.learner)
        settings["measure"] = self.measure.name
        return {name: _as_json(value) for name, value in settings.items()}


def is_array(value: Any) -> bool:
    """Return whether the value is a collection, as opposed to a text or a scalar."""
    return hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def is_name_pair(value: Any) -> bool:
    """Return whether the value is two column names."""
    return isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(v, str) for v in value)


def _conditions(where: Any) -> dict[str, list[Any]] | None:
    """Return the list of values or comparisons that `where=` wants of each column, or None without any."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(
            f"where= must map columns to values or comparisons, such as {{'SAFFL': 'Y', 'age': '>=18'}}, not "
            f"be a {type(where).__name__}."
        )
    return {name: as_list("where", wanted) for name, wanted in (where or {}).items()} or None


def _levels(levels: Any) -> list[Value] | dict[str, Any] | None:
    """Return `levels=` as a list, or as a list for each column. A set is refused, since it has no order."""
    if levels is None:
        return None
    if isinstance(levels, Mapping):
        return {name: _levels(as_list("levels", values)) for name, values in levels.items()}
    if isinstance(levels, Set) or len(values := as_list("levels", levels)) < 2:
        raise InputError(
            f"{flag('levels')} must list two or more values from the lowest up, such as "
            f"['none', 'mild', 'severe'], or none,mild,severe in a shell; not {levels!r}."
        )
    return values


def _as_json(value: Any) -> Any:
    """Return the value in JSON types. Anything else, infinity and NaN included, becomes its text."""
    if isinstance(value, Mapping):
        return {str(name): _as_json(item) for name, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0:
        return [_as_json(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    finite = not isinstance(value, float) or np.isfinite(value)
    return value if finite and isinstance(value, str | int | float | None) else str(value)
