"""Read two tables of counts, test that they can share a population, and bound the measure."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Int

from jaxpn._combined.limits import Floor
from jaxpn._combined.result import CombinedResult
from jaxpn._combined.terms import binding_term, conflict, switch_labels, tian_pearl_terms
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._estimands.causation import named
from jaxpn._options import check_counts, check_level

# The level of the test that refuses incompatible tables. It does not follow `level`, so that asking for
# another interval never turns an answer into an error.
_COMPATIBILITY_ALPHA = 0.01
_ARMS = ("unexposed", "exposed")
_OUTCOMES = ("did not have the outcome", "had the outcome")
_EXPERIMENTAL, _OBSERVATIONAL = 0, 1  # positions on a table's first axis


def from_combined_counts(
    *,
    experimental_treated: tuple[int, int],
    experimental_control: tuple[int, int],
    observational_treated: tuple[int, int],
    observational_control: tuple[int, int],
    measure: str = "pn",
    level: float = 0.95,
) -> CombinedResult:
    """Return Tian and Pearl's (2000) bounds from an experiment and an observational table, confounded or not.

    Each count is (events, total). The observational table must be one random sample of the experiment's
    population, because its totals estimate how common the exposure is. With P the observational law and
    b the experiment's risk under control,

        max{0, (P(Y=1) - b) / P(X=1, Y=1)}  <=  PN  <=  min{1, (1 - b - P(X=0, Y=0)) / P(X=1, Y=1)}

    Raises InputError if the tables contradict each other beyond sampling noise, and warns if within it.

    >>> from_combined_counts(
    ...     experimental_treated=(16, 1000),
    ...     experimental_control=(14, 1000),
    ...     observational_treated=(2, 1000),
    ...     observational_control=(28, 1000),
    ... ).lower
    1.0
    """
    arguments = {
        "experimental_treated": experimental_treated,
        "experimental_control": experimental_control,
        "observational_treated": observational_treated,
        "observational_control": observational_control,
    }
    counts = {name: check_counts(name, pair) for name, pair in arguments.items()}
    level = check_level(level)
    estimand = named(measure)
    table = _as_table(counts)
    x, y = estimand.x, estimand.y
    of_everyone = estimand.arm is None
    if not of_everyone and table[_OBSERVATIONAL, x, y] == 0:
        raise InputError(
            f"Nobody in the observational table was {_ARMS[x]} and {_OUTCOMES[y]}, and {measure} is a share "
            "of such people. Check the counts, use a larger sample, or choose another measure."
        )
    conflict_warnings = _test_compatibility(table)
    for message in conflict_warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)

    table = switch_labels(table, x, y)
    measure_terms, complement_terms = tian_pearl_terms(of_everyone)
    measure_floor = Floor(measure_terms, table)
    complement_floor = Floor(complement_terms, table)
    raw_lower = measure_floor.raw
    raw_upper = float(1 - binding_term(complement_terms, table).value(table))  # exact until the last step
    lower, upper = _clip_and_order(raw_lower, raw_upper)
    return CombinedResult(
        measure=measure,
        level=level,
        n=int(table.sum()),
        lower=lower,
        upper=upper,
        raw=(raw_lower, raw_upper),
        lower_se=measure_floor.se,
        upper_se=complement_floor.se,
        warnings=conflict_warnings,
        _counts=tuple(counts.items()),
        _measure_floor=replace(measure_floor, overshoot=max(0.0, raw_lower - lower)),
        _complement_floor=replace(complement_floor, overshoot=max(0.0, upper - raw_upper)),
    )


def _as_table(counts: dict[str, tuple[int, int]]) -> Int[np.ndarray, "study x y"]:
    """Return the four named (events, total) pairs as counts over (study, exposure, outcome)."""

    def by_outcome(name: str) -> tuple[int, int]:
        events, total = counts[name]
        return total - events, events

    experimental = [by_outcome("experimental_control"), by_outcome("experimental_treated")]
    observational = [by_outcome("observational_control"), by_outcome("observational_treated")]
    return np.array([experimental, observational])


def _clip_and_order(raw_lower: float, raw_upper: float) -> tuple[float, float]:
    """Return the bounds clipped to [0, 1]. If they cross, both are moved to their midpoint."""
    lower = min(max(raw_lower, 0.0), 1.0)
    upper = min(max(raw_upper, 0.0), 1.0)
    if lower > upper:
        midpoint = (lower + upper) / 2
        return midpoint, midpoint
    return lower, upper


def _test_compatibility(table: Int[np.ndarray, "study x y"]) -> tuple[str, ...]:
    """Return a warning for each inequality Pr(X = x, Y = y) <= Pr{Y(x) = y} that the counts violate.

    All four hold if the two studies share a population. Each violation gets a melded p-value with
    Bonferroni's correction, and one that is significant raises InputError instead.
    """
    messages = []
    cells = list(product((0, 1), repeat=2))
    for x, y in cells:
        violation = conflict(x, y)
        if violation.value(table) <= 0:
            continue
        pvalue = min(1.0, len(cells) * violation.pvalue(table, 0.0))
        observational_share = table[_OBSERVATIONAL, x, y] / table[_OBSERVATIONAL].sum()
        experimental_share = table[_EXPERIMENTAL, x, y] / table[_EXPERIMENTAL, x].sum()
        description = (
            f"{observational_share:.3%} of the whole observational sample were {_ARMS[x]} and "
            f"{_OUTCOMES[y]}, yet only {experimental_share:.3%} of the experiment's "
            f"{_ARMS[x]} arm {_OUTCOMES[y]}. In one population the first cannot exceed the second"
        )
        if pvalue < _COMPATIBILITY_ALPHA:
            raise InputError(
                f"The two tables contradict each other beyond sampling noise (p < {_COMPATIBILITY_ALPHA}): "
                f"{description}. Check the counts, and that the observational table is one random sample of "
                "the experiment's population. Otherwise analyse the experiment alone, with jaxpn.from_counts."
            )
        messages.append(
            f"The two tables contradict each other, within sampling noise (p = {pvalue:.2g}): {description}. "
            "Quote the interval rather than the estimated bounds."
        )
    return tuple(messages)
