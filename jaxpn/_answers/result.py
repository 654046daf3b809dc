"""The immutable result of an analysis."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpn._answers.sensitivity import Sensitivity, curve_of, tipping_of
from jaxpn._answers.summaries import account_of, diagnostics_of, effects_of, quantile
from jaxpn._checks.pulls import Pulls
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._errors import InputError
from jaxpn._estimands.confounding import CONDITIONAL, is_conditional, under_bias
from jaxpn._inference.bounds import Bounds
from jaxpn._inference.exact_table import TableTest
from jaxpn._inference.intervals import Limits
from jaxpn._options import check_choice, check_level, check_share, is_number
from jaxpn._report import hidden_bias, text, tidy, words
from jaxpn._report.assumptions import assumptions
from jaxpn._report.records import Answer, Curve, Figures, Models, Wording, WorstCase, is_observational
from jaxpn._runtime.atomic import write_atomically
from jaxpn._runtime.settings import nearest_device, running
from jaxpn._table.asking import Ask
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._choice import Stack

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

    from jaxpn._answers.prediction import Prediction


@dataclass(frozen=True)
class MonotoneEstimate:
    """The measure if the exposure can only push the outcome one way. `estimate` is not clipped."""

    estimate: float
    se: float
    _level: float = field(repr=False)
    _family: int = field(repr=False)
    _df: float = field(repr=False)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The Wald interval, clipped to [0, 1]."""
        level = self._level if level is None else check_level(level)
        reach = quantile(1 - (1 - level) / self._family / 2, self._df) * self.se
        return _pair(np.clip([self.estimate - reach, self.estimate + reach], 0, 1))


class Monotone(NamedTuple):
    delta: MonotoneEstimate  # the paper's CI1
    efficient: MonotoneEstimate  # CI1', which uses the covariates


class Origin(NamedTuple):
    """What a result knows of its data."""

    settings: dict[str, Any]
    wording: Wording = Wording()
    values: dict[str, Any] | None = None  # what each arm and outcome stands for
    asks: tuple[tuple[str, Ask], ...] = ()  # how columns were read, for new data to be read alike
    inputs: tuple[Path, ...] = ()  # files that a report must not replace
    risks: Callable[[], np.ndarray] | None = (
        None  # works out those that a streamed text file's run did not keep
    )
    booked: Callable[[], Analysis] | None = None  # a streamed trial's, with the sums for any hidden bias


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `jaxpn.estimate`, `from_counts` and `from_ratio` return. Print it for the answer in words.

    Attributes:
        lower, upper: the estimated bounds, ordered, and in [0, 1] or the range of a question's payoff.
        raw: (lower, upper) before clipping and ordering.
        lower_se, upper_se: the standard errors of `raw`.
        n: the rows used; 0 for a published ratio.
        warnings: what to read before quoting the result.
    """

    measure: str
    method: str
    level: float
    n: int
    warnings: tuple[str, ...]
    _bounds: Bounds
    _analysis: Analysis
    _origin: Origin
    _groups: dict[Any, "Result"] = field(default_factory=dict)
    _family: int = 1  # intervals that are to hold at once
    _worst_case: WorstCase | None = None
    _inferred: dict[tuple[float, float], tuple[Limits, float]] = field(default_factory=dict, init=False)
    _biased: dict[float, "Result"] = field(default_factory=dict, init=False)

    @classmethod
    def _of(cls, analysis: Analysis, origin: Origin) -> "Result":
        options = (origin.settings[name] for name in ("measure", "method", "level"))
        rest = int(analysis.counts.sum()), tuple(analysis.review.warnings), analysis.found.bounds
        return cls(*options, *rest, analysis, origin)  # type: ignore[call-arg]

    @property
    def raw(self) -> tuple[float, float]:
        return self._in_units(self._bounds.raw)

    @property
    def lower(self) -> float:
        return min(self._in_units(np.clip(self._bounds.raw, 0, 1)))

    @property
    def upper(self) -> float:
        return max(self._in_units(np.clip(self._bounds.raw, 0, 1)))

    @property
    def lower_se(self) -> float:
        return float(self._bounds.se[0] * np.ptp(self._in_units([0, 1])))

    @property
    def upper_se(self) -> float:
        return float(self._bounds.se[1] * np.ptp(self._in_units([0, 1])))

    def _in_units(self, values: Any) -> tuple[float, float]:
        return _pair(self._analysis.estimand.in_units(values))

    def interval(self, level: float | None = None, side: str = "both") -> tuple[float, float]:
        """A confidence interval for the measure itself: (low, high), (low, 1) or (0, high), by `side`."""
        check_choice("side", side, ("both", "lower", "upper"))
        limits = self._infer(level, 0.5)[0]
        low, high = _pair(limits.interval if side == "both" else limits.one_sided)
        return self._in_units([0.0 if side == "upper" else low, 1.0 if side == "lower" else high])

    def set_interval(self, level: float | None = None) -> tuple[float, float]:
        """A confidence interval for the whole range between the true bounds."""
        return self._in_units(self._infer(level, 0.5)[0].set_interval)

    def pvalue(self, threshold: float = 0.5) -> float:
        """For measure <= threshold. It is below 1 - level when `interval(side="lower")` lies above that."""
        if (scale := self._analysis.estimand.scale) and is_number(threshold):
            if threshold < scale[0]:
                return 0.0
            threshold = min((threshold - scale[0]) / (scale[1] - scale[0]), 1.0)
        return min(self._infer(None, check_share("threshold", threshold))[1] * self._family, 1.0)

    def _infer(self, level: float | None, threshold: float) -> tuple[Limits, float]:
        level = self.level if level is None else check_level(level)
        if self._analysis.review.is_refuted:
            return Limits(*np.tile([0.0, 1.0], (3, 1))), 1.0
        if (level, threshold) not in self._inferred:
            each = level if self._family == 1 else 1 - (1 - level) / self._family
            infer = programs.inferring(self.method, self._analysis.estimand.pieces())
            with running(self._device):
                limits, pvalue = jax.device_get(infer(self._bounds, each, threshold))
            self._inferred[level, threshold] = limits, float(pvalue)
        return self._inferred[level, threshold]

    @property
    def _device(self) -> Any:
        return nearest_device(self._origin.settings.get("device"))

    @cached_property
    def no_covariates(self) -> "Result":
        """The Tian-Pearl bounds. They use the arms' overall risks, corrected for the design."""
        plain = self._analysis.found.no_covariates
        if self._bounds is plain or not self._analysis.adjusted:
            return self
        groups = {value: group.no_covariates for value, group in self._groups.items()}
        analysis = self._analysis
        if not analysis.needs_models:
            analysis = analysis._replace(adjusted=False)
        return replace(self, _bounds=plain, _groups=groups, _analysis=analysis, _worst_case=None)

    @property
    def monotone(self) -> Monotone:
        """Point estimates that hold only under monotonicity."""
        if not self._analysis.estimand.monotonicity:
            raise InputError(f"No assumption of monotonicity makes {self.measure} a single number here.")
        found = self._analysis.found
        delta = found.no_covariates.raw[0], found.no_covariates.se[0]
        rest = self.level, self._family, float(self._bounds.df)
        return Monotone(*(MonotoneEstimate(a, b, *rest) for a, b in map(_pair, (delta, found.monotone))))

    @property
    def effects(self) -> dict[str, Any] | None:
        """For comparison: the arms' risks, their difference and ratio, and the attributable fraction."""
        if not self._analysis.estimand.has_risks:
            return None
        return effects_of(self._analysis, 1 - (1 - self.level) / self._family)

    def sensitivity(self, threshold: float = 0.5) -> Sensitivity:
        """The bounds under every amount of hidden bias, and how much would bring them down to `threshold`."""
        threshold = check_share("threshold", threshold)
        if obstacle := self._obstacle:
            raise InputError(f"There is no sensitivity curve for {obstacle}")
        return Sensitivity._of(self._answer(), self._curve(threshold))

    @property
    def _uses_rule(self) -> bool:
        found = self._analysis.found
        return self._analysis.adjusted and self._bounds is not found.no_covariates and not found.fell_back

    @property
    def _obstacle(self) -> str | None:
        estimand, remedy = (
            self._analysis.estimand,
            "Give confounding= for each amount, or ask result.no_covariates.",
        )
        if not is_conditional(estimand):
            return f"the {estimand.title}. It is for {CONDITIONAL}, without received=."
        if self._exact_test == "rounds":
            return f'method="exact" with covariates, whose bets are placed for one amount of bias. {remedy}'
        if self._uses_rule and estimand.pieces().cells > 2:
            return f'missing="bound" with covariates. {remedy}'
        if self._uses_rule and not (self._origin.booked or self._analysis.under.bookkeeper):
            return "a trial on several processes, which keeps no sums for one. Run it with confounding=1."
        return None

    def _under(self, bias: float) -> "Result":
        """Only its bounds and limits are those under this bias."""
        if bias == self._bias:
            return self
        if bias not in self._biased:
            analysis = self._origin.booked() if self._origin.booked and self._uses_rule else self._analysis
            estimand = under_bias(self.measure, analysis.estimand.cells, bias)
            bounds = analysis.under(estimand, self._uses_rule)
            self._biased[bias] = replace(self, _bounds=bounds, _analysis=analysis._replace(estimand=estimand))
        return self._biased[bias]

    def _curve(self, threshold: float) -> Curve:
        return curve_of(self._under, threshold, self._bias, self.no_covariates._under(1.0), self._pulls)

    @property
    def _bias(self) -> float:
        return self._analysis.estimand.confounding or 1.0

    @cached_property
    def _pulls(self) -> Pulls:
        run = self._analysis.run
        return run.pulls() if run and self._analysis.adjusted else ({}, None)

    @property
    def _may_be_biased(self) -> bool:
        return is_observational(self._origin.settings) and not self._obstacle

    @property
    def predictions(self) -> np.ndarray:
        """The (n, 2) out-of-fold risks of the rows used, control then treated, averaged over repeats."""
        if self._origin.risks is not None:
            return self._origin.risks().copy()
        if (run := self._analysis.run) is None or run.risks is None:
            raise InputError(
                "This result holds no risks per row: it is from counts, a ratio or streamed Parquet. "
                "To keep them, load the rows first with jaxpn.read."
            )
        return run.risks[:, :2].copy()

    @property
    def groups(self) -> Mapping[Any, "Result"]:
        """With `by=`, each subgroup's own result."""
        return MappingProxyType(self._groups)

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        return account_of(self._analysis, self._origin.values) | diagnostics_of(self._analysis)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Rows dropped, margins, calibration, balance, overlap and the learner's weights, as JSON types."""
        return copy.deepcopy(self._diagnostics)

    def predict(self, new_data: Any) -> "Prediction":
        """Bounds for people with the given covariates. They are model estimates: quote `interval()`."""
        from jaxpn._answers.prediction import predict

        with running(self._device):
            return predict(self._analysis, self.level, new_data, self._origin.asks)

    @property
    def _exact_test(self) -> str | None:
        if self.method != "exact":
            return None
        if self._origin.settings.get("covariates") and self._bounds is not self._analysis.found.no_covariates:
            return "rounds"
        return "table" if isinstance(self._bounds.test, TableTest) else "mixture"

    def _answer(self, diagnosed: bool = False) -> Answer:
        analysis, run, models, monotone = self._analysis, self._analysis.run, None, None
        if run and analysis.adjusted and run.outcome_models is not None:
            plan = run.plan
            models = Models(
                plan.folds,
                plan.repeats,
                isinstance(plan.learner, Calibrated),
                isinstance(plan.learner, Stack),
            )
        if analysis.estimand.monotonicity and np.isfinite(analysis.found.monotone).all():
            monotone = {
                name: {"estimate": own.estimate, "se": own.se, "interval": list(own.interval())}
                for name, own in self.monotone._asdict().items()
            }
        answer = Answer(
            estimand=analysis.estimand,
            method=self.method,
            level=self.level,
            figures=Figures.of(self),
            plain=None if self.no_covariates is self else Figures.of(self.no_covariates),
            monotone=monotone,
            effects=self.effects,
            worst_case=self._worst_case,
            groups={value: group._answer() for value, group in self._groups.items()},
            wording=self._origin.wording,
            warnings=self.warnings,
            doubted=analysis.review.is_doubted,
            corrected=analysis.is_corrected,
            adjusted=analysis.adjusted,
            lone=analysis.review.is_lone,
            exact_test=self._exact_test,
            models=models,
            diagnostics=self._diagnostics if diagnosed else account_of(analysis, self._origin.values),
            settings=self._origin.settings,
        )
        if self._may_be_biased and words.stated_verdict(answer) > 0:
            return answer._replace(tipping=tipping_of(self._under, 0.5, self._bias))
        return answer

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON, with the settings that reproduce it."""
        answer = self._answer()
        return {
            "schema": 1,
            "measure": self.measure,
            "method": self.method,
            "level": self.level,
            **answer.figures.to_dict(),
            "no_covariates": (answer.plain or answer.figures).to_dict(),
            "monotone": answer.monotone,
            "effects": answer.effects,
            "groups": [{"value": value, **group.to_dict()} for value, group in self._groups.items()],
            "assumptions": assumptions(answer),
            "doubted": answer.doubted,
            "remarks": words.no_help(answer),
            "worst_case": words.worst_case(answer),
            "sensitivity": hidden_bias.as_dict(self._curve(0.5)) if self._may_be_biased else None,
            "diagnostics": self.diagnostics,
            "warnings": list(self.warnings),
            "settings": copy.deepcopy(answer.settings),
        }

    def table(self) -> "pl.DataFrame":
        """A tidy table: one row for the result, and one for each subgroup."""
        return tidy.frame({self._origin.wording.event: self._answer()})

    def plot(self, kind: str = "bounds") -> "Figure":
        """A Matplotlib figure of "bounds", "margin", "calibration", "balance" or "overlap"."""
        from jaxpn._report.plots import draw

        return draw(self._answer(diagnosed=kind != "bounds"), kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained, printable HTML page."""
        write_report({self._origin.wording.event: self}, path)

    def __repr__(self) -> str:
        return text.describe(self._answer())

    def _repr_html_(self) -> str:
        from jaxpn._report.page import fragment

        return fragment(self._answer())


def answers(results: Mapping[str, Result], diagnosed: bool = False) -> dict[str, Answer]:
    return {
        label: result._answer(diagnosed)._replace(
            curve=result._curve(0.5) if diagnosed and result._may_be_biased else None
        )
        for label, result in results.items()
    }


def write_report(results: Mapping[str, Result], path: str | os.PathLike[str]) -> None:
    from jaxpn._report.page import render

    inputs = [source for result in results.values() for source in result._origin.inputs]
    write_atomically(path, render(answers(results, diagnosed=True)), inputs)


def _pair(values: Any) -> tuple[float, float]:
    return float(values[0]), float(values[1])
