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
from jaxtyping import Float

from jaxpn._answers.monotone import Monotone, MonotoneEstimate
from jaxpn._answers.sensitivity import Sensitivity, sensitivity_curve, tipping_points
from jaxpn._answers.summaries import count_diagnostics, effect_measures, model_diagnostics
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
from jaxpn._report.phrases import VERDICT_THRESHOLD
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


class Origin(NamedTuple):
    """What a result knows of its data."""

    settings: dict[str, Any]
    wording: Wording = Wording()
    values: dict[str, Any] | None = None  # what each arm and outcome stands for
    asks: tuple[tuple[str, Ask], ...] = ()  # how columns were read, for new data to be read alike
    inputs: tuple[Path, ...] = ()  # files that a report must not replace
    # These analyse streamed files again: a text file for its rows' risks, a trial for its sensitivity sums.
    load_risks: Callable[[], Float[np.ndarray, "n arm"]] | None = None
    sensitivity_analysis: Callable[[], Analysis] | None = None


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
    _bounds: Bounds  # on the scale from 0 to 1, even for a payoff
    _analysis: Analysis
    _origin: Origin
    _groups: dict[Any, "Result"] = field(default_factory=dict)
    _family_size: int = 1  # the intervals that are to hold at once, by Bonferroni's rule
    _worst_case: WorstCase | None = None
    # Two caches: the limits and p-value by (level, threshold), and the result by amount of hidden bias.
    _inferred: dict[tuple[float, float], tuple[Limits, float]] = field(default_factory=dict, init=False)
    _by_bias: dict[float, "Result"] = field(default_factory=dict, init=False)

    @classmethod
    def _of(cls, analysis: Analysis, origin: Origin) -> "Result":
        return cls(
            measure=origin.settings["measure"],
            method=origin.settings["method"],
            level=origin.settings["level"],
            n=int(analysis.counts.sum()),
            warnings=tuple(analysis.review.warnings),
            _bounds=analysis.found.bounds,
            _analysis=analysis,
            _origin=origin,
        )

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

    def _in_units(self, pair: Any) -> tuple[float, float]:
        """Return two values on the scale from 0 to 1 in the units of the payoff, if there is one."""
        return _as_floats(self._analysis.estimand.in_units(pair))

    def interval(self, level: float | None = None, side: str = "both") -> tuple[float, float]:
        """Return a confidence interval for the measure: (low, high), (low, 1) or (0, high), by `side`."""
        check_choice("side", side, ("both", "lower", "upper"))
        limits, _ = self._infer(level, VERDICT_THRESHOLD)
        low, high = _as_floats(limits.interval if side == "both" else limits.one_sided)
        return self._in_units([0.0 if side == "upper" else low, 1.0 if side == "lower" else high])

    def set_interval(self, level: float | None = None) -> tuple[float, float]:
        """Return a confidence interval for the whole range between the true bounds."""
        limits, _ = self._infer(level, VERDICT_THRESHOLD)
        return self._in_units(limits.set_interval)

    def pvalue(self, threshold: float = 0.5) -> float:
        """Return the p-value for the hypothesis that the measure is at most `threshold`.

        It is below 1 - level when `interval(side="lower")` lies above the threshold.
        """
        scale = self._analysis.estimand.scale
        if scale and is_number(threshold):
            least, most = scale
            if threshold < least:
                return 0.0
            threshold = min((threshold - least) / (most - least), 1.0)
        _, pvalue = self._infer(None, check_share("threshold", threshold))
        return min(pvalue * self._family_size, 1.0)

    def _infer(self, level: float | None, threshold: float) -> tuple[Limits, float]:
        """Return the limits at `level`, widened for the family, and the uncorrected p-value."""
        level = self.level if level is None else check_level(level)
        if self._analysis.review.is_refuted:  # the bounds do not hold, so no value is ruled out
            return Limits(*np.tile([0.0, 1.0], (3, 1))), 1.0
        if (level, threshold) not in self._inferred:
            bonferroni_level = level if self._family_size == 1 else 1 - (1 - level) / self._family_size
            infer = programs.inferring(self.method, self._analysis.estimand.pieces())
            with running(self._device):
                limits, pvalue = jax.device_get(infer(self._bounds, bonferroni_level, threshold))
            self._inferred[level, threshold] = limits, float(pvalue)
        return self._inferred[level, threshold]

    @property
    def _device(self) -> Any:
        return nearest_device(self._origin.settings.get("device"))

    @cached_property
    def no_covariates(self) -> "Result":
        """Return the Tian-Pearl bounds. They use the arms' overall risks, corrected for the design."""
        analysis = self._analysis
        unadjusted = analysis.found.no_covariates
        if self._bounds is unadjusted or not analysis.adjusted:
            return self
        groups = {value: group.no_covariates for value, group in self._groups.items()}
        if not analysis.needs_models:
            analysis = analysis._replace(adjusted=False)
        return replace(self, _bounds=unadjusted, _groups=groups, _analysis=analysis, _worst_case=None)

    @property
    def monotone(self) -> Monotone:
        """Return point estimates that hold only under monotonicity."""
        if not self._analysis.estimand.monotonicity:
            raise InputError(f"No assumption of monotonicity makes {self.measure} a single number here.")

        def point_estimate(estimate: Any, se: Any) -> MonotoneEstimate:
            df = float(self._bounds.df)
            return MonotoneEstimate(float(estimate), float(se), self.level, self._family_size, df)

        unadjusted = self._analysis.found.no_covariates
        return Monotone(
            delta=point_estimate(unadjusted.raw[0], unadjusted.se[0]),  # the measure equals its lower bound
            efficient=point_estimate(*self._analysis.found.monotone),
        )

    @property
    def effects(self) -> dict[str, Any] | None:
        """Return the arms' risks, their difference and ratio, and the attributable fraction, to compare."""
        if not self._analysis.estimand.has_risks:
            return None
        return effect_measures(self._analysis, 1 - (1 - self.level) / self._family_size)

    def sensitivity(self, threshold: float = 0.5) -> Sensitivity:
        """Return the bounds under every amount of hidden bias, and how much brings them to `threshold`."""
        threshold = check_share("threshold", threshold)
        if obstacle := self._obstacle_to_curve:
            raise InputError(f"There is no sensitivity curve for {obstacle}")
        return Sensitivity._of(self._answer(), self._curve(threshold))

    @property
    def _bounds_use_covariates(self) -> bool:
        estimate = self._analysis.found
        is_unadjusted = self._bounds is estimate.no_covariates
        return self._analysis.adjusted and not is_unadjusted and not estimate.fell_back

    @property
    def _obstacle_to_curve(self) -> str | None:
        """Return what completes "There is no sensitivity curve for", or None if there is a curve."""
        estimand = self._analysis.estimand
        remedy = "Give confounding= for each amount, or ask result.no_covariates."
        if not is_conditional(estimand):
            return f"the {estimand.title}. It is for {CONDITIONAL}, without received=."
        if self._exact_test == "rounds":
            return f'method="exact" with covariates, whose bets are placed for one amount of bias. {remedy}'
        if not self._bounds_use_covariates:
            return None
        if estimand.pieces().cells > 2:
            return f'missing="bound" with covariates. {remedy}'
        if not (self._origin.sensitivity_analysis or self._analysis.under.bookkeeper):
            return "a trial on several processes, which keeps no sums for one. Run it with confounding=1."
        return None

    def _under(self, bias: float) -> "Result":
        """Return the result under hidden bias up to this odds ratio. Only its bounds and limits change."""
        if bias == self._bias:
            return self
        if bias not in self._by_bias:
            analysis = self._analysis
            if self._origin.sensitivity_analysis and self._bounds_use_covariates:
                analysis = self._origin.sensitivity_analysis()
            estimand = under_bias(self.measure, analysis.estimand.cells, bias)
            bounds = analysis.under(estimand, self._bounds_use_covariates)
            analysis = analysis._replace(estimand=estimand)
            self._by_bias[bias] = replace(self, _bounds=bounds, _analysis=analysis)
        return self._by_bias[bias]

    def _curve(self, threshold: float) -> Curve:
        unadjusted = self.no_covariates._under(1.0)
        return sensitivity_curve(self._under, threshold, self._bias, unadjusted, self._covariate_benchmarks)

    @property
    def _bias(self) -> float:
        """Return the hidden bias that the result allows for, as an odds ratio: 1 for none."""
        return self._analysis.estimand.confounding or 1.0

    @cached_property
    def _covariate_benchmarks(self) -> Pulls:
        """Return how far the measured covariates move the odds of exposure."""
        run = self._analysis.run
        return run.pulls() if run and self._analysis.adjusted else ({}, None)

    @property
    def _reports_sensitivity(self) -> bool:
        """Return whether the JSON and the report hold a sensitivity curve without being asked."""
        return is_observational(self._origin.settings) and not self._obstacle_to_curve

    @property
    def predictions(self) -> Float[np.ndarray, "n arm"]:
        """Return the (n, 2) out-of-fold risks of the rows used (control, treated), averaged over repeats."""
        if self._origin.load_risks is not None:
            return self._origin.load_risks().copy()
        run = self._analysis.run
        if run is None or run.risks is None:
            raise InputError(
                "This result holds no risks per row: it is from counts, a ratio or streamed Parquet. "
                "To keep them, load the rows first with jaxpn.read."
            )
        return run.risks[:, :2].copy()

    @property
    def groups(self) -> Mapping[Any, "Result"]:
        """Return the result of each subgroup of `by=`."""
        return MappingProxyType(self._groups)

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        return count_diagnostics(self._analysis, self._origin.values) | model_diagnostics(self._analysis)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Return rows dropped, margins, calibration, balance, overlap and learner weights, as JSON types."""
        return copy.deepcopy(self._diagnostics)

    def predict(self, new_data: Any) -> "Prediction":
        """Return bounds for people with given covariates. They are model estimates: quote `interval()`."""
        from jaxpn._answers.prediction import predict

        with running(self._device):
            return predict(self._analysis, self.level, new_data, self._origin.asks)

    @property
    def _exact_test(self) -> str | None:
        """Return which test the exact method inverts, as `Answer.exact_test` names it."""
        if self.method != "exact":
            return None
        if self._origin.settings.get("covariates") and self._bounds is not self._analysis.found.no_covariates:
            return "rounds"
        return "table" if isinstance(self._bounds.test, TableTest) else "mixture"

    def _monotone_entries(self) -> dict[str, Any] | None:
        """Return `monotone` as JSON types, or None if there are no such estimates."""
        analysis = self._analysis
        if not (analysis.estimand.monotonicity and np.isfinite(analysis.found.monotone).all()):
            return None
        return {
            name: {"estimate": point.estimate, "se": point.se, "interval": list(point.interval())}
            for name, point in self.monotone._asdict().items()
        }

    def _answer(self, diagnosed: bool = False) -> Answer:
        """Return the record behind every text and plot. With `diagnosed` it has the model diagnostics too."""
        analysis = self._analysis
        answer = Answer(
            estimand=analysis.estimand,
            method=self.method,
            level=self.level,
            figures=Figures.of(self),
            no_covariates=None if self.no_covariates is self else Figures.of(self.no_covariates),
            monotone=self._monotone_entries(),
            effects=self.effects,
            worst_case=self._worst_case,
            groups={value: group._answer() for value, group in self._groups.items()},
            wording=self._origin.wording,
            warnings=self.warnings,
            doubted=analysis.review.is_doubted,
            corrected=analysis.is_corrected,
            adjusted=analysis.adjusted,
            single_case=analysis.review.is_lone,
            exact_test=self._exact_test,
            models=_fitted_models(analysis),
            diagnostics=self._diagnostics if diagnosed else count_diagnostics(analysis, self._origin.values),
            settings=self._origin.settings,
        )
        if self._reports_sensitivity and words.stated_verdict(answer) > 0:
            return answer._replace(tipping=tipping_points(self._under, VERDICT_THRESHOLD, self._bias))
        return answer

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON, with the settings that reproduce it."""
        answer = self._answer()
        curve = self._curve(VERDICT_THRESHOLD) if self._reports_sensitivity else None
        return {
            "schema": 1,
            "measure": self.measure,
            "method": self.method,
            "level": self.level,
            **answer.figures.to_dict(),
            "no_covariates": answer.unadjusted.to_dict(),
            "monotone": answer.monotone,
            "effects": answer.effects,
            "groups": [{"value": value, **group.to_dict()} for value, group in self._groups.items()],
            "assumptions": assumptions(answer),
            "doubted": answer.doubted,
            "remarks": words.covariates_did_not_help(answer),
            "worst_case": words.worst_case(answer),
            "sensitivity": hidden_bias.as_dict(curve) if curve else None,
            "diagnostics": self.diagnostics,
            "warnings": list(self.warnings),
            "settings": copy.deepcopy(answer.settings),
        }

    def table(self) -> "pl.DataFrame":
        """Return a tidy table with one row for the result, and one for each subgroup."""
        return tidy.frame({self._origin.wording.event: self._answer()})

    def plot(self, kind: str = "bounds") -> "Figure":
        """Return a Matplotlib figure of "bounds", "margin", "calibration", "balance" or "overlap"."""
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
    """Return each result's record. With `diagnosed`, it has the diagnostics and curve that a report shows."""
    records = {}
    for label, result in results.items():
        records[label] = result._answer(diagnosed)
        if diagnosed and result._reports_sensitivity:
            records[label] = records[label]._replace(curve=result._curve(VERDICT_THRESHOLD))
    return records


def write_report(results: Mapping[str, Result], path: str | os.PathLike[str]) -> None:
    """Write the results' HTML page, unless it would replace one of their data files."""
    from jaxpn._report.page import render

    inputs = [source for result in results.values() for source in result._origin.inputs]
    write_atomically(path, render(answers(results, diagnosed=True)), inputs)


def _fitted_models(analysis: Analysis) -> Models | None:
    """Return how the risks were fitted, or None if they were not."""
    run = analysis.run
    if not (run and analysis.adjusted) or run.outcome_models is None:
        return None
    return Models(
        folds=run.plan.folds,
        repeats=run.plan.repeats,
        calibrated=isinstance(run.plan.learner, Calibrated),
        stacked=isinstance(run.plan.learner, Stack),
    )


def _as_floats(pair: Any) -> tuple[float, float]:
    return float(pair[0]), float(pair[1])
