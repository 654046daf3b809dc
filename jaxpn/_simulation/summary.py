"""What a simulation study found, with Monte Carlo errors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxpn._options import check_choice, check_share

# The pairs that each replication records, in the order stored in a checkpoint.
RECORDED = (
    "estimates",
    "standard_errors",
    "one_sided",
    "interval",
    "set_interval",
    "no_covariates",
    "monotone_delta",
    "monotone_efficient",
)
INTERVALS = RECORDED[3:]
_TITLES = ("the measure (CI3)", "both bounds (CI2)", "no covariates", "monotone (CI1)", "monotone (CI1')")
_ROUNDING = 1e-9  # a true bound of exactly 0 or 1 may come out of the quadrature a hair off


class Measured(NamedTuple):
    """A mean over replications, and its Monte Carlo standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def _measured(values: np.ndarray) -> Measured:
    return Measured(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of `jaxpn.simulate`.

    Attributes:
        truth: the true (lower, upper) bounds.
        draws: (replications, 2) arrays: `estimates` (clipped, as a result reports them), `standard_errors`,
            `one_sided`, and the intervals `interval`, `set_interval`, `no_covariates`, `monotone_delta`
            and `monotone_efficient`.
        undefined: replications left out, because `jaxpn.estimate` would refuse their data: no exposed
            case, or an arm smaller than the number of folds. They count against `power`.
        settings: the arguments of the run.
    """

    truth: tuple[float, float]
    draws: dict[str, np.ndarray]
    undefined: int
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def bias(self) -> tuple[Measured, Measured]:
        """Of the lower and the upper bound's estimate."""
        lower, upper = (self.draws["estimates"] - self.truth).T
        return _measured(lower), _measured(upper)

    def width(self, interval: str = "interval") -> Measured:
        low, high = self.draws[check_choice("interval", interval, INTERVALS)].T
        return _measured(high - low)

    def coverage(self, lam: float = 0.0, interval: str = "interval") -> Measured:
        """How often the interval held the true value `lam * upper + (1 - lam) * lower`."""
        low, high = self.draws[check_choice("interval", interval, INTERVALS)].T
        value = self.truth[0] + check_share("lam", lam) * (self.truth[1] - self.truth[0])
        return _measured((low <= value + _ROUNDING) & (value - _ROUNDING <= high))

    def power(self, threshold: float | None = None) -> Measured:
        """How often the one-sided lower limit exceeded the threshold."""
        threshold = self.settings["threshold"] if threshold is None else check_share("threshold", threshold)
        return _measured(np.pad(self.draws["one_sided"][:, 0] > threshold, (0, self.undefined)))

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain JSON types."""

        def of_interval(name: str) -> dict[str, Any]:
            coverage = [{"lam": lam, **self.coverage(lam, name)._asdict()} for lam in self.settings["lam"]]
            return {"width": self.width(name)._asdict(), "coverage": coverage}

        return {
            "schema": 1,
            "truth": {"lower": self.truth[0], "upper": self.truth[1]},
            "bias": {"lower": self.bias[0]._asdict(), "upper": self.bias[1]._asdict()},
            "intervals": {name: of_interval(name) for name in INTERVALS},
            "power": self.power()._asdict(),
            "undefined": self.undefined,
            "settings": self.settings,
        }

    def __repr__(self) -> str:
        settings, lams = self.settings, self.settings["lam"]
        rows = [[f"{100 * settings['level']:g}% interval", "width", *(f"covers, λ={lam:g}" for lam in lams)]]
        for name, title in zip(INTERVALS, _TITLES, strict=True):
            rows.append([title, str(self.width(name)), *(str(self.coverage(lam, name)) for lam in lams)])
        lines = [
            "Design {design}, n = {n}, {replications} replications, method {method}".format(**settings),
            f"True bounds on {settings['measure']}: {self.truth[0]:.4f} to {self.truth[1]:.4f}",
            f"Bias: lower {self.bias[0]}, upper {self.bias[1]}",
            f"Power to show {settings['measure']} > {settings['threshold']:g}: {self.power()}",
            "",
            *("".join(cell.ljust(19) for cell in row).rstrip() for row in rows),
            "",
            "± is the Monte Carlo standard error. The truth is the lower bound at λ=0, the upper at λ=1.",
        ]
        if self.undefined:
            lines.append(f"{self.undefined} replications had no exposed case or too small an arm: left out.")
        return "\n".join(lines)
