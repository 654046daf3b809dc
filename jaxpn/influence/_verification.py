"""What `jaxpn verify` returns, and how it prints."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpn._report.text import columns
from jaxpn.influence._report import finite_or_none

TOLERANCE = 1e-10  # absolute; the scores and autodiff should differ only by rounding in float64

# The printed name of each quantity that is verified, in the order in which the production code stacks them.
QUANTITY_TITLES = {
    "lower": "lower bound",
    "upper": "upper bound",
    "monotone": "monotone, efficient",
    "unadjusted lower": "no covariates, lower; monotone, delta",
    "unadjusted upper": "no covariates, upper",
}


class Discrepancy(NamedTuple):
    """The largest absolute error, over laws and atoms, of one function in one setting."""

    function: str
    measure: str
    design: str
    setting: str
    error: float

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE  # False for NaN


@dataclass(frozen=True, repr=False)
class Verification:
    """Every comparison of the production code with its definition, on `laws` random laws for each design."""

    laws: int
    seed: int
    comparisons: tuple[Discrepancy, ...]

    @property
    def passed(self) -> bool:
        return all(comparison.passed for comparison in self.comparisons)

    @property
    def largest_error(self) -> float:
        return max_abs([comparison.error for comparison in self.comparisons])

    def to_dict(self) -> dict[str, Any]:
        """Return the verification as strict JSON, with None for an error that is not finite."""
        checks = [
            comparison._asdict() | {"error": finite_or_none(comparison.error), "passed": comparison.passed}
            for comparison in self.comparisons
        ]
        return {
            "schema": 1,
            "passed": self.passed,
            "tolerance": TOLERANCE,
            "largest_error": finite_or_none(self.largest_error),
            "checks": checks,
            "settings": {"laws": self.laws, "seed": self.seed, "versions": {"jax": jax.__version__}},
        }

    def __repr__(self) -> str:
        outcome = "Passed" if self.passed else "Failed"
        passes = sum(comparison.passed for comparison in self.comparisons)
        estimands = {comparison.measure for comparison in self.comparisons}
        return (
            f"{outcome}: {passes} of {len(self.comparisons)} checks agree with the definitions to "
            f"{TOLERANCE:g}.\nThey cover {len(estimands)} estimands on {self.laws} random laws for each "
            f"design (seed {self.seed}), and the paper's design.\n\n{columns(self._table_cells())}"
        )

    def _table_cells(self) -> list[tuple[str, ...]]:
        """Return the printed table: a header, and a line for each design and function."""
        groups: dict[tuple[str, str], list[Discrepancy]] = {}
        for comparison in self.comparisons:
            groups.setdefault((comparison.design, comparison.function), []).append(comparison)
        cells: list[tuple[str, ...]] = [("design", "function", "checks", "largest error", "result")]
        for (design, function), comparisons in groups.items():
            largest_error = max_abs([comparison.error for comparison in comparisons])
            failed = [comparison for comparison in comparisons if not comparison.passed]
            result = "pass"
            if failed:
                result = f"FAIL: {len(failed)}, first {failed[0].measure} ({failed[0].setting})"
            cells.append((design, function, str(len(comparisons)), f"{largest_error:.1e}", result))
        return cells


def max_abs(errors: ArrayLike) -> float:
    """Return the largest absolute value, or NaN if there is one."""
    return float(np.max(np.abs(errors)))
