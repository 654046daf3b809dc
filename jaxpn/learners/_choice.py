"""What `learner=` may be, and the libraries behind its names."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpn._errors import InputError, missing_extra
from jaxpn._runtime.settings import debugging
from jaxpn.learners._base import BuiltIn, Learner, Rows, check_setting, is_traceable, length
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._linear import Constant, Logistic, Splines
from jaxpn.learners._network import MLP, Network, is_flax_module
from jaxpn.learners._screened import Screened, screen_sample
from jaxpn.learners._screening import Screen
from jaxpn.learners._sklearn import ScikitLearn
from jaxpn.learners._snapshot import Snapshot
from jaxpn.learners._stack import CROSS_VALIDATED_ROWS, Blend, StackParams, cross_validate
from jaxpn.learners._steps import Steps
from jaxpn.learners._wide import KeptColumns, Ridge, screen_columns

NAMES = ("auto", "logistic", "mlp", "superlearner")

_STEPS_FROM_ROWS = 513  # fewer rows cannot place a threshold
WIDEST = 64  # beyond it Hessians cost more than all else together, and most columns only add noise
# The places for screened columns, with few rows and with enough for the MLP to see every column.
_FEW_PLACES, _MANY_PLACES = 12, 24
_SCREENED_UP_TO_ROWS = 2**13  # with more, flexible learners can find what no bend or product captures
_HANDICAP = 3.0  # one row's error variances that a member with a varying effect must save


class Stack(Blend):
    """Blend learners with the convex weights that minimize the held-out Brier score.

    The weights come from a cross-validation inside the training rows, so they too never see the rows
    that the blend predicts. Beyond 32,768 rows one held-out tenth replaces the inner folds and the refit.

    Args:
        learners: anything that `learner=` takes.
        folds: the number of inner folds.
    """

    def __init__(self, learners: Sequence[Any], folds: int = 3) -> None:
        if not isinstance(learners, list | tuple) or not learners:
            raise InputError(f"Stack({learners!r}): give a list of at least one learner.")
        super().__init__(tuple(map(as_learner, learners)), folds)
        check_setting(self, "folds", 2, whole=True)


class _CautiousStack(Stack):
    """A member in which the treatment effect varies must earn its weight: noise there flips the rule."""

    def _handicaps(self, kept: Any) -> Any:
        has_one_sign = [
            isinstance(member, Constant) or getattr(member, "pooled", False) for member in self.learners
        ]
        return np.where(has_one_sign, 0, _HANDICAP).astype(np.float32)


@dataclass(frozen=True)
class _WideStack(_CautiousStack):
    """Its first few members see every column, and the others those that screening keeps."""

    unscreened: int = 0
    places: int = 0

    def _handicaps(self, kept: KeptColumns) -> Array:
        """Return handicaps that also allow for screening, which saw the rows that validate the members."""
        is_screened = np.arange(len(self.learners)) >= self.unscreened
        return super()._handicaps(kept) + kept.optimism * is_screened

    def _screen(self, key: Array, rows: Rows) -> KeptColumns:
        return screen_columns(key, rows, self.places)

    def _inputs(self, kept: KeptColumns, v: Array) -> list[Array]:
        return [v] * self.unscreened + [kept.of(v)] * (len(self.learners) - self.unscreened)


class ScreenedStack(Stack):
    """Its first member is `Screened`, whose terms are found once, on all the training rows."""

    def fit(self, key: Array, rows: Rows) -> StackParams:
        return self.fit_screened(screen_sample(key, rows), key, rows, by_arm=True)

    def fit_screened(self, terms: Screen, key: Array, rows: Rows, *, by_arm: bool) -> StackParams:
        """Return the stack whose first member uses these terms, with slopes for each arm if `by_arm`."""
        fit_first = partial(self.learners[0].fit_screened, terms, key, by_arm=by_arm)
        inputs = partial(self._inputs, None)
        return self._weighted(cross_validate(self.learners, key, rows, self.folds, inputs, fit_first))


@dataclass(frozen=True)
class Auto(BuiltIn):
    """The default Super Learner. Its library follows the padded shape of the data."""

    @staticmethod
    def stack(width: int, with_steps: bool, places: int | None = None) -> Stack:
        """Return the stack for so many columns, or for the `places` columns that screening keeps of them."""
        lines = [Logistic(pooled=True), Logistic()]
        seen_width = places or width
        flexible: list[Learner] = []
        if seen_width <= WIDEST:
            flexible.append(Splines(knots=_default_knots(seen_width)))
        if with_steps:
            flexible.append(Steps())
        if places is None:
            return _CautiousStack([Constant(), *lines, MLP(), *flexible])
        library = Constant(), Ridge(), MLP(), *lines, *flexible
        return _WideStack(library, unscreened=3 if places == _MANY_PLACES else 2, places=places)

    @classmethod
    def stack_of(cls, params: StackParams, width: int) -> Stack:
        """Return the stack that `fit` chose, as the shapes of its parameters show."""
        places = None if params.kept is None else params.kept.columns.shape[-1]
        without_steps = cls.stack(width, with_steps=False, places=places)
        if len(without_steps.learners) == len(params.members):
            return without_steps
        return cls.stack(width, with_steps=True, places=places)

    def fit(self, key: Array, rows: Rows) -> StackParams:
        n, width = length(rows), rows.v.shape[1]
        places = None
        if width > WIDEST:
            places = _MANY_PLACES if n > CROSS_VALIDATED_ROWS else _FEW_PLACES
        return self.stack(width, with_steps=n >= _STEPS_FROM_ROWS, places=places).fit(key, rows)

    def predict(self, params: StackParams, v: Array, sparing: bool = False) -> Array:
        return self.stack_of(params, v.shape[1]).blend(params, v, sparing)


def _default_knots(width: int) -> int:
    """Return the splines for each column. More columns get fewer, to keep the Hessian small."""
    if width <= 8:
        return 4
    return 3 if width <= 24 else 1


def for_observational(learner: Learner, rows: int, width: int) -> Learner:
    """Return the learner to use in place of `learner` when the propensity is fitted.

    Shrinking then leaves confounding in. So the default screens for confounders, and others are recalibrated.
    """
    if isinstance(learner, Auto):
        if rows <= _SCREENED_UP_TO_ROWS:
            return Screened()
        library = Auto.stack(width, with_steps=True).learners
        flexible = [member for member in library if not isinstance(member, Constant | Logistic)]
        return ScreenedStack([Screened(), *flexible], folds=2)
    # At the least log loss, a model with an intercept for each arm is calibrated already.
    return learner if type(learner) in (Constant, Logistic, Splines) else Calibrated(learner)


def screens(learner: Learner | None) -> bool:
    """Return whether it searches for confounders, as the default for observational data does."""
    return isinstance(learner, Screened | ScreenedStack)


def _papers_library() -> Stack:
    """Return the paper's Super Learner: the mean, two spline models, a tree and a random forest."""
    try:
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.tree import DecisionTreeClassifier
    except ImportError as error:
        raise missing_extra('learner="superlearner"', "scikit-learn", "sklearn") from error
    additive = Splines(knots=2, penalty=1.0)
    regression_splines = Splines(knots=5, penalty=0.05)
    tree = DecisionTreeClassifier(min_samples_split=20, min_samples_leaf=7, ccp_alpha=0.005)
    return Stack([Constant(), additive, regression_splines, tree, RandomForestClassifier(100)])


def as_learner(choice: Any, *, traced: bool = False) -> Learner:
    """Return the learner that a name, a Flax module, a scikit-learn classifier or a learner now stands for.

    Under `jax.disable_jit` a user's own learner sees concrete values, unless the data is `traced`.
    """
    if isinstance(choice, Snapshot):
        choice = choice.source
    if isinstance(choice, Stack):
        return _with_members(choice, lambda member: as_learner(member, traced=traced))
    if isinstance(choice, str) and choice in NAMES:
        makers: dict[str, Callable[[], Learner]] = {
            "auto": Auto,
            "logistic": Logistic,
            "mlp": MLP,
            "superlearner": _papers_library,
        }
        return makers[choice]()
    if isinstance(choice, type):
        raise InputError(f"learner={choice.__name__} is a class. Pass an instance: {choice.__name__}().")
    if is_flax_module(choice) or isinstance(choice, Network):
        return Snapshot(choice if isinstance(choice, Network) else Network(choice))
    if hasattr(choice, "get_params"):
        # A stacking classifier hides the method until it has fitted its default final estimator.
        finals = [value for name, value in choice.get_params().items() if name.endswith("final_estimator")]
        if not (hasattr(choice, "predict_proba") or None in finals):
            raise InputError(f"learner={choice!r} has no predict_proba. Use a classifier that gives risks.")
        return ScikitLearn(choice)
    if isinstance(choice, Learner):
        try:
            hash(choice)
        except TypeError as error:
            raise InputError(
                f"learner={choice!r} is not hashable, so it cannot be compiled. Make it a frozen dataclass."
            ) from error
        if type(choice).__module__.startswith("jaxpn."):
            return choice
        if traced or not debugging() or jax.process_count() > 1:
            return Snapshot(choice, None)
        return Snapshot(choice, debugging())
    raise InputError(
        f"learner={choice!r} is not a learner. Use one of {', '.join(NAMES)}, an object from "
        "jaxpn.learners, a Flax module or a scikit-learn classifier."
    )


def with_columns(
    learner: Learner, features: Sequence[str], columns: Sequence[str], covariates: Sequence[str] = ()
) -> Learner:
    """Return the learner, with the names of the encoded columns given to any scikit-learn classifier in it.

    `features` names each encoded column, and `columns` the covariate that it comes from. Any other of the
    `covariates` was left out of the encoding.
    """
    if isinstance(learner, Stack) and not is_traceable(learner):
        return _with_members(learner, lambda member: with_columns(member, features, columns, covariates))
    if not isinstance(learner, ScikitLearn):
        return learner
    encoded: dict[str, list[str]] = {name: [] for name in (*covariates, *columns)}
    for feature, column in zip(features, columns, strict=True):
        encoded[column].append(feature)
    return replace(learner, features=tuple(features), encoded=encoded)


def _with_members(stack: Stack, change: Callable[[Learner], Learner]) -> Stack:
    """Return a copy of the stack with `change` applied to each member."""
    changed = copy.copy(stack)
    object.__setattr__(changed, "learners", tuple(map(change, stack.learners)))
    return changed


def describe(choice: Any) -> str:
    """Return the learner as it is recorded in a result's settings."""
    return choice if isinstance(choice, str) else " ".join(repr(choice).split())
