"""The operating characteristics from a simulation study, with their Monte Carlo standard errors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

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

# The axis "recorded" runs over RECORDED, and "side" over (lower, upper).
Draws: TypeAlias = Float[np.ndarray, "replication recorded side"]

# CI1, CI2 and CI3 are the intervals' names in Zhang, Wang and Miao (arXiv:2504.08294).
_INTERVAL_TITLES = {
    "interval": "the measure (CI3)",
    "set_interval": "both bounds (CI2)",
    "no_covariates": "no covariates",
    "monotone_delta": "monotone (CI1)",
    "monotone_efficient": "monotone (CI1')",
}
_COLUMN_WIDTH = 19  # the longest title and two spaces
_COVERAGE_SLACK = 1e-9  # a true bound of exactly 0 or 1 may come out of the quadrature slightly off


class Measured(NamedTuple):
    """A mean over replications, and its Monte Carlo standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def _monte_carlo_mean(values: Shaped[np.ndarray, " replication"]) -> Measured:
    """Return the mean over R replications, with its standard error s / √R."""
    standard_error = values.std(ddof=1) / np.sqrt(len(values))
    return Measured(value=float(values.mean()), error=float(standard_error))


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
    draws: dict[str, Float[np.ndarray, "replication side"]]
    undefined: int
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def bias(self) -> tuple[Measured, Measured]:
        """Return the bias of the estimated lower bound, and that of the estimated upper bound."""
        lower_errors, upper_errors = (self.draws["estimates"] - self.truth).T
        return _monte_carlo_mean(lower_errors), _monte_carlo_mean(upper_errors)

    def width(self, interval: str = "interval") -> Measured:
        """Return the mean width of the named interval."""
        low, high = self.draws[check_choice("interval", interval, INTERVALS)].T
        return _monte_carlo_mean(high - low)

    def coverage(self, lam: float = 0.0, interval: str = "interval") -> Measured:
        """Return how often the named interval held the true value `lam * upper + (1 - lam) * lower`."""
        low, high = self.draws[check_choice("interval", interval, INTERVALS)].T
        true_lower, true_upper = self.truth
        true_value = true_lower + check_share("lam", lam) * (true_upper - true_lower)
        covers = (low <= true_value + _COVERAGE_SLACK) & (true_value - _COVERAGE_SLACK <= high)
        return _monte_carlo_mean(covers)

    def power(self, threshold: float | None = None) -> Measured:
        """Return how often the one-sided lower limit exceeded the threshold.

        An undefined replication counts as a failure to reject.
        """
        threshold = self.settings["threshold"] if threshold is None else check_share("threshold", threshold)
        rejects = self.draws["one_sided"][:, 0] > threshold
        return _monte_carlo_mean(np.pad(rejects, (0, self.undefined), constant_values=False))

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as plain JSON types."""

        def width_and_coverage(name: str) -> dict[str, Any]:
            coverage = [{"lam": lam, **self.coverage(lam, name)._asdict()} for lam in self.settings["lam"]]
            return {"width": self.width(name)._asdict(), "coverage": coverage}

        lower_bias, upper_bias = self.bias
        return {
            "schema": 1,
            "truth": {"lower": self.truth[0], "upper": self.truth[1]},
            "bias": {"lower": lower_bias._asdict(), "upper": upper_bias._asdict()},
            "intervals": {name: width_and_coverage(name) for name in INTERVALS},
            "power": self.power()._asdict(),
            "undefined": self.undefined,
            "settings": self.settings,
        }

    def __repr__(self) -> str:
        settings = self.settings
        lower_bias, upper_bias = self.bias
        lines = [
            "Design {design}, n = {n}, {replications} replications, method {method}".format(**settings),
            f"True bounds on {settings['measure']}: {self.truth[0]:.4f} to {self.truth[1]:.4f}",
            f"Bias: lower {lower_bias}, upper {upper_bias}",
            f"Power to show {settings['measure']} > {settings['threshold']:g}: {self.power()}",
            "",
            *self._interval_table(),
            "",
            "± is the Monte Carlo standard error. The truth is the lower bound at λ=0, the upper at λ=1.",
        ]
        if self.undefined:
            lines.append(f"{self.undefined} replications had no exposed case or too small an arm: left out.")
        return "\n".join(lines)

    def _interval_table(self) -> list[str]:
        """Return the printed lines that give each interval's width, and its coverage at each λ."""
        lams = self.settings["lam"]
        coverage_titles = [f"covers, λ={lam:g}" for lam in lams]
        rows = [[f"{100 * self.settings['level']:g}% interval", "width", *coverage_titles]]
        for name in INTERVALS:
            coverages = [str(self.coverage(lam, name)) for lam in lams]
            rows.append([_INTERVAL_TITLES[name], str(self.width(name)), *coverages])
        return ["".join(cell.ljust(_COLUMN_WIDTH) for cell in row).rstrip() for row in rows]
