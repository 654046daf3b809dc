"""Read two tables of counts, test that they can share a population, and bound the measure."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np

from jaxpn._combined.limits import Floor
from jaxpn._combined.result import CombinedResult
from jaxpn._combined.terms import binding, conflict, floors, switch_labels
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._estimands.causation import named
from jaxpn._options import check_counts, check_level

# The most often that compatible tables are refused. It does not follow `level`, so that asking for another
# interval never turns an answer into an error.
_FALSE_REFUSALS = 0.01
_ARMS = ("unexposed", "exposed")
_OUTCOMES = ("did not have the outcome", "had the outcome")


def from_combined_counts(
    *,
    experimental_treated: tuple[int, int],
    experimental_control: tuple[int, int],
    observational_treated: tuple[int, int],
    observational_control: tuple[int, int],
    measure: str = "pn",
    level: float = 0.95,
) -> CombinedResult:
    """Tian and Pearl's bounds from an experiment and an observational table, which may be confounded.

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
    given = {
        "experimental_treated": experimental_treated,
        "experimental_control": experimental_control,
        "observational_treated": observational_treated,
        "observational_control": observational_control,
    }
    counts = {name: check_counts(name, pair) for name, pair in given.items()}
    level, estimand = check_level(level), named(measure)
    # Over (study, x, y), so control comes before treated.
    table = np.array([(total - events, events) for events, total in counts.values()]).reshape(2, 2, 2)[
        :, ::-1
    ]
    x, y = estimand.x, estimand.y
    if estimand.arm is not None and table[1, x, y] == 0:
        raise InputError(
            f"Nobody in the observational table was {_ARMS[x]} and {_OUTCOMES[y]}, and {measure} is a share "
            "of such people. Check the counts, use a larger sample, or choose another measure."
        )
    notes = _conflicts(table)
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=2)

    table = switch_labels(table, x, y)
    own, complement = (Floor(terms, table) for terms in floors(estimand.arm is None))
    raw = own.raw, float(1 - binding(complement.terms, table).value(table))
    lower, upper = (min(max(bound, 0.0), 1.0) for bound in raw)
    if lower > upper:
        lower = upper = (lower + upper) / 2
    return CombinedResult(
        measure=measure,
        level=level,
        n=int(table.sum()),
        lower=lower,
        upper=upper,
        raw=raw,
        lower_se=own.se,
        upper_se=complement.se,
        warnings=notes,
        _counts=tuple(counts.items()),
        _measure_floor=replace(own, overshoot=max(0.0, raw[0] - lower)),
        _complement_floor=replace(complement, overshoot=max(0.0, upper - raw[1])),
    )


def _conflicts(table: np.ndarray) -> tuple[str, ...]:
    """A warning for each broken inequality Pr(X = x, Y = y) <= Pr{Y(x) = y}; an error if beyond chance."""
    notes = []
    cells = list(product((0, 1), repeat=2))
    for x, y in cells:
        excess = conflict(x, y)
        if excess.value(table) <= 0:
            continue
        pvalue = min(1.0, len(cells) * excess.pvalue(table, 0.0))
        fact = (
            f"{table[1, x, y] / table[1].sum():.3%} of the whole observational sample were {_ARMS[x]} and "
            f"{_OUTCOMES[y]}, yet only {table[0, x, y] / table[0, x].sum():.3%} of the experiment's "
            f"{_ARMS[x]} arm {_OUTCOMES[y]}. In one population the first cannot exceed the second"
        )
        if pvalue < _FALSE_REFUSALS:
            raise InputError(
                f"The two tables contradict each other beyond sampling noise (p < {_FALSE_REFUSALS}): "
                f"{fact}. Check the counts, and that the observational table is one random sample of the "
                "experiment's population. Otherwise analyse the experiment alone, with jaxpn.from_counts."
            )
        notes.append(
            f"The two tables contradict each other, within sampling noise (p = {pvalue:.2g}): {fact}. "
            "Quote the interval rather than the estimated bounds."
        )
    return tuple(notes)
