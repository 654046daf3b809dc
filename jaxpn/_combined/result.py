"""The answer from two tables: bounds, intervals, and the words to report them in."""

import textwrap
from dataclasses import dataclass, field
from importlib.metadata import version
from numbers import Real
from typing import Any

from jaxpn._combined.limits import Floor, imbens_manski_tail
from jaxpn._errors import InputError
from jaxpn._version import __version__

# Measure -> who it is about, and what would have happened to a share of them.
_CLAIMS = {
    "pn": ("those who were exposed and had the outcome", "would not have had it without the exposure"),
    "ps": ("those who were not exposed and did not have the outcome", "would have had it if exposed"),
    "prevented": ("those who were exposed and did not have the outcome", "would have had it if not exposed"),
    "preventable": ("those who were not exposed and had the outcome", "would not have had it if exposed"),
    "pns": ("everyone", "would have the outcome if exposed and not otherwise"),
}

ASSUMPTIONS = (
    "The experiment was randomized, and everyone in it received the treatment assigned.",
    "Both studies are drawn from the same population, independently, with the same exposure and outcome.",
    "The observational table is one random sample, so its totals estimate how common the exposure is. "
    "A case-control study, or groups whose sizes were set by design, will not do.",
    "Choosing the exposure and being assigned to it have the same effect, and one person's exposure does "
    "not affect another's outcome.",
    "The observational study may be confounded, and the exposure may help some people and harm others.",
)


@dataclass(frozen=True, repr=False)
class CombinedResult:
    """Bounds from an experiment and an observational table.

    `lower` and `upper` lie in [0, 1] and are ordered; `raw` holds them before that. The standard errors
    are those of the raw bounds by the delta method. The intervals are not built from them.
    """

    measure: str
    level: float
    n: int
    lower: float
    upper: float
    raw: tuple[float, float]
    lower_se: float
    upper_se: float
    warnings: tuple[str, ...]
    _counts: tuple[tuple[str, tuple[int, int]], ...]
    _measure_floor: Floor = field(compare=False)
    _complement_floor: Floor = field(compare=False)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return ASSUMPTIONS

    def interval(self, level: float | None = None, side: str = "both") -> tuple[float, float]:
        """A confidence interval for the measure itself: (low, high), (low, 1) or (0, high), by `side`."""
        level = self.level if level is None else checked_level(level)
        if side == "lower":
            return self._measure_floor.limit(1 - level), 1.0
        if side == "upper":
            return 0.0, 1 - self._complement_floor.limit(1 - level)
        if side != "both":
            raise InputError(f"side must be 'both', 'lower' or 'upper', not {side!r}.")
        spread = max(self._measure_floor.spread, self._complement_floor.spread)
        return self._limits(imbens_manski_tail(level, self.upper - self.lower, spread))

    def set_interval(self, level: float | None = None) -> tuple[float, float]:
        """A confidence interval for the whole range between the true bounds."""
        return self._limits((1 - (self.level if level is None else checked_level(level))) / 2)

    def pvalue(self, threshold: float = 0.5) -> float:
        """For measure <= threshold. It is below 1 - level when `interval(side="lower")` lies above that."""
        if not isinstance(threshold, Real) or not 0 <= threshold <= 1:
            raise InputError(f"threshold must be a number from 0 to 1, such as 0.5, not {threshold!r}.")
        return self._measure_floor.pvalue(float(threshold))

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON, with the settings to compute it again."""
        versions = {"jaxpn": __version__, "numpy": version("numpy"), "scipy": version("scipy")}
        counts = {name: list(pair) for name, pair in self._counts}
        return {
            "schema": 1,
            "measure": self.measure,
            "method": "combined",
            "n": self.n,
            "level": self.level,
            "lower": self.lower,
            "upper": self.upper,
            "raw": list(self.raw),
            "lower_se": self.lower_se,
            "upper_se": self.upper_se,
            "interval": list(self.interval()),
            "set_interval": list(self.set_interval()),
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
            "settings": {**counts, "measure": self.measure, "level": self.level, "versions": versions},
        }

    def __repr__(self) -> str:
        people, fate = _CLAIMS[self.measure]
        confidence, interval = f"{100 * self.level:g}%", self.interval()
        lower, upper, low, high = map(_percent, (self.lower, self.upper, *interval))
        share = lower if lower == upper else f"{lower} to {upper}"
        lead = (
            f"Of {people}, an estimated {share} {fate}; allowing for chance, the share is between "
            f"{low} and {high} ({confidence} confidence)."
        )
        rows = {
            f"bounds on {self.measure}": (self.lower, self.upper),
            f"{confidence} interval for {self.measure}": interval,
            f"{confidence} interval for both bounds": self.set_interval(),
        }
        lines = [textwrap.fill(lead, 100), ""]
        lines += [f"{name:<34}{first:.4f} to {last:.4f}" for name, (first, last) in rows.items()]
        lines += [f"{name.replace('_', ', '):<34}{events}/{total}" for name, (events, total) in self._counts]
        for title, notes in (("Warnings", self.warnings), ("Assumptions", self.assumptions)):
            if notes:
                lines += ["", title, *(textwrap.fill(f"- {n}", 100, subsequent_indent="  ") for n in notes)]
        return "\n".join(lines)

    def _limits(self, tail: float) -> tuple[float, float]:
        return self._measure_floor.limit(tail), 1 - self._complement_floor.limit(tail)


def checked_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def _percent(share: float) -> str:
    """One decimal, or as many more as it takes not to round to none or all."""
    digits = next((d for d in range(1, 7) if round(100 * share, d) not in (0, 100)), 0)
    return f"{100 * share:.{digits}f}%"
