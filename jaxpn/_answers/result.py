"""The immutable result of an analysis."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpn._answers.summaries import diagnostics_of, effects_of, quantile
from jaxpn._engine import programs
from jaxpn._engine.analysis import Analysis
from jaxpn._errors import InputError
from jaxpn._inference.bounds import Bounds
from jaxpn._inference.intervals import Limits
from jaxpn._options import check_choice, check_level, check_share
from jaxpn._report.phrases import Wording
from jaxpn._runtime.settings import local_devices, running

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


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `jaxpn.estimate` and `jaxpn.from_counts` return. Print it for the answer in words.

    Attributes:
        lower, upper: the estimated bounds, in [0, 1] and ordered.
        raw: (lower, upper) before clipping and ordering.
        lower_se, upper_se: the standard errors of `raw`.
        n: the rows used.
        warnings: what to read before quoting the result.
    """

    measure: str
    method: str
    level: float
    n: int
    warnings: tuple[str, ...]
    _bounds: Bounds
    _analysis: Analysis
    _wording: Wording
    _settings: dict[str, Any]
    _groups: dict[Any, "Result"] = field(default_factory=dict)
    _family: int = 1  # intervals that are to hold at once
    _inferred: dict[tuple[float, float], tuple[Limits, float]] = field(default_factory=dict, init=False)

    @classmethod
    def _of(cls, analysis: Analysis, wording: Wording, settings: dict[str, Any]) -> "Result":
        options = (settings[name] for name in ("measure", "method", "level"))
        rest = int(analysis.counts.sum()), tuple(analysis.warnings), analysis.found.bounds
        return cls(*options, *rest, analysis, wording, settings)  # type: ignore[call-arg]

    @property
    def raw(self) -> tuple[float, float]:
        return _pair(self._bounds.raw)

    @property
    def lower(self) -> float:
        return min(max(min(self.raw), 0.0), 1.0)

    @property
    def upper(self) -> float:
        return min(max(*self.raw, 0.0), 1.0)

    @property
    def lower_se(self) -> float:
        return float(self._bounds.se[0])

    @property
    def upper_se(self) -> float:
        return float(self._bounds.se[1])

    def interval(self, level: float | None = None, side: str = "both") -> tuple[float, float]:
        """A confidence interval for the measure itself: (low, high), (low, 1) or (0, high), by `side`."""
        check_choice("side", side, ("both", "lower", "upper"))
        limits = self._infer(level, 0.5)[0]
        low, high = _pair(limits.interval if side == "both" else limits.one_sided)
        return 0.0 if side == "upper" else low, 1.0 if side == "lower" else high

    def set_interval(self, level: float | None = None) -> tuple[float, float]:
        """A confidence interval for the whole range between the true bounds."""
        return _pair(self._infer(level, 0.5)[0].set_interval)

    def pvalue(self, threshold: float = 0.5) -> float:
        """For measure <= threshold. It is below 1 - level when `interval(side="lower")` lies above that."""
        return min(self._infer(None, check_share("threshold", threshold))[1] * self._family, 1.0)

    def _infer(self, level: float | None, threshold: float) -> tuple[Limits, float]:
        level = self.level if level is None else check_level(level)
        if (level, threshold) not in self._inferred:
            each = level if self._family == 1 else 1 - (1 - level) / self._family
            with running(self._device):
                limits, pvalue = jax.device_get(programs.infer(self._bounds, each, threshold))
            self._inferred[level, threshold] = limits, float(pvalue)
        return self._inferred[level, threshold]

    @property
    def _device(self) -> Any:
        return local_devices(self._settings.get("device"))[0]

    @cached_property
    def no_covariates(self) -> "Result":
        """The Tian-Pearl bounds. They use the arms' overall risks, corrected for the design."""
        plain = self._analysis.found.no_covariates
        if self._bounds is plain or not self._analysis.adjusted:
            return self
        groups = {value: group.no_covariates for value, group in self._groups.items()}
        analysis = self._analysis
        if self._settings["propensity"] != "estimate":  # otherwise these bounds too rest on the models
            analysis = replace(analysis, adjusted=False, outcome_models=None)
        return replace(self, _bounds=plain, _groups=groups, _analysis=analysis)

    @property
    def monotone(self) -> Monotone:
        """Point estimates that hold only under monotonicity."""
        found = self._analysis.found
        delta = found.no_covariates.raw[0], found.no_covariates.se[0]
        rest = self.level, self._family, float(self._bounds.df)
        return Monotone(*(MonotoneEstimate(a, b, *rest) for a, b in map(_pair, (delta, found.monotone))))

    @property
    def effects(self) -> dict[str, Any]:
        """For comparison: the arms' risks, their difference and ratio, and the attributable fraction."""
        return effects_of(self._analysis, self.measure, 1 - (1 - self.level) / self._family)

    @property
    def predictions(self) -> np.ndarray:
        """The (n, 2) out-of-fold risks of the rows used, control then treated, averaged over repeats."""
        if self._analysis.risks is None:
            raise InputError(
                "This result holds no risks per row: its data was a table of counts, or was streamed. "
                "To keep them, load the rows first with jaxpn.read."
            )
        return self._analysis.risks[:, :2].copy()

    @property
    def groups(self) -> Mapping[Any, "Result"]:
        """With `by=`, each subgroup's own result."""
        return MappingProxyType(self._groups)

    @cached_property
    def _diagnostics(self) -> dict[str, Any]:
        return diagnostics_of(self._analysis)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Rows dropped, margins, calibration, balance, overlap and the learner's weights, as JSON types."""
        return copy.deepcopy(self._diagnostics)

    def predict(self, new_data: Any) -> "Prediction":
        """Bounds for people with the given covariates. They are model estimates: quote `interval()`."""
        from jaxpn._answers.prediction import predict

        with running(self._device):
            return predict(self._analysis, self.measure, self.level, new_data)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON, with the settings that reproduce it."""
        from jaxpn._report.words import assumptions, no_help

        monotone = {
            name: {"estimate": own.estimate, "se": own.se, "interval": list(own.interval())}
            for name, own in self.monotone._asdict().items()
        }
        return {
            "schema": 1,
            "measure": self.measure,
            "method": self.method,
            "level": self.level,
            **self._numbers(),
            "no_covariates": self.no_covariates._numbers(),
            "monotone": monotone,
            "effects": self.effects,
            "groups": [{"value": value, **group.to_dict()} for value, group in self._groups.items()],
            "assumptions": assumptions(self),
            "doubted": self._analysis.is_doubted,
            "remarks": no_help(self),
            "diagnostics": self.diagnostics,
            "warnings": list(self.warnings),
            "settings": copy.deepcopy(self._settings),
        }

    def _numbers(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("n", "lower", "upper", "lower_se", "upper_se")},
            "raw": list(self.raw),
            "interval": list(self.interval()),
            "set_interval": list(self.set_interval()),
            "one_sided": [self.interval(side="lower")[0], self.interval(side="upper")[1]],
            "pvalue": self.pvalue(),
        }

    def table(self) -> "pl.DataFrame":
        """A tidy table: one row for the result, and one for each subgroup."""
        from jaxpn._report.tidy import frame

        return frame({self._wording.event: self})

    def plot(self, kind: str = "bounds") -> "Figure":
        """A Matplotlib figure of "bounds", "margin", "calibration", "balance" or "overlap"."""
        from jaxpn._report.plots import draw

        return draw(self, kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained, printable HTML page."""
        from jaxpn._report.page import write_report

        write_report({self._wording.event: self}, path)

    def __repr__(self) -> str:
        from jaxpn._report.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from jaxpn._report.page import fragment

        return fragment(self)


def _pair(values: Any) -> tuple[float, float]:
    return float(values[0]), float(values[1])
