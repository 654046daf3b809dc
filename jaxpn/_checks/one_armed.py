"""A check of positivity: levels of a discrete column at which one arm is absent.

There the design can be neither checked nor adjusted for, and the answer rests on the outcome model alone.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from jaxpn._checks.findings import Finding, found
from jaxpn._coding.values import labels, tally
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._runtime import hosts
from jaxpn._table.spelling import Value, key, listing, quote

_MOST_CATEGORIES = 1000  # bounds the memory; a column with more levels is not checked
_MOST_NUMBERS = 20  # a numeric covariate with more is a measurement, which a model can smooth
_LEAST_ROWS = 5  # a smaller level often lacks an arm by chance
_MOST_NAMED = 5  # levels in a warning

_LevelCounts = dict[Value, Int[np.ndarray, " arm"]]  # the controls and the treated at each level


class OneArmed:
    """Counts each arm at every level of the propensity column or, if that is estimated, of each covariate."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        names: tuple[str, ...] = ()
        if cohort.columns.propensity is not None:
            names = (cohort.columns.propensity,)
        elif cohort.request.estimates_propensity:
            names = cohort.columns.covariates
        # A column's counts become None once it has shown too many levels.
        self._counts: dict[str, _LevelCounts | None] = {name: {} for name in names}

    def add(self, batch: Batch) -> None:
        """Add the batch's people to the counts."""
        if not len(batch.x):
            return
        cohort = self._cohort
        declared = {cohort.columns.propensity, *map(cohort.source.table.resolve, cohort.request.categorical)}
        for name, counts in self._counts.items():
            column = batch.table.column(name)
            if counts is not None:
                is_categorical = name in declared or column.category or column.kind == "text"
                most_levels = _MOST_CATEGORIES if is_categorical else _MOST_NUMBERS
                self._counts[name] = _add_counts(counts, batch, name, most_levels)

    def findings(self) -> Iterator[Finding]:
        """Yield a warning for each column and arm such that some levels lack that arm."""
        if not self._counts:
            return

        def as_pairs() -> list[list[tuple[Value, np.ndarray]] | None]:
            return [None if counts is None else list(counts.items()) for counts in self._counts.values()]

        pairs_by_column = zip(*hosts.gather(as_pairs), strict=True)
        for name, pairs_by_host in zip(self._counts, pairs_by_column, strict=True):
            if None not in pairs_by_host:
                yield from _of_column(name, _sum_over_hosts(pairs_by_host))


def _add_counts(counts: _LevelCounts, batch: Batch, name: str, most_levels: int) -> _LevelCounts | None:
    """Return the column's counts with the batch added, or None if it has more than `most_levels`."""
    # The first rows rule out a continuous column, without the cost of labelling all of it.
    _, first_levels = labels(batch.table.slice(0, 2 * _MOST_CATEGORIES), name)
    if len(first_levels) > most_levels:
        return None
    codes, levels = labels(batch.table, name)
    level_and_arm = 2 * (codes + 1) + batch.x  # a missing value has the code -1
    people = tally(level_and_arm, 2 * (len(levels) + 1), batch.frequency).reshape(-1, 2)[1:]

    # Batches may spell one level in different ways. The first spelling is kept.
    is_exact = batch.table.column(name).exact
    spellings = {key(level, is_exact): level for level in counts}
    for level, by_arm in zip(levels[: most_levels + 1], people, strict=False):
        spelling = spellings.setdefault(key(level, is_exact), level)
        counts[spelling] = counts.get(spelling, 0) + by_arm
    return counts if len(counts) <= most_levels else None


def _sum_over_hosts(pairs_by_host: Iterable[list[tuple[Value, np.ndarray]]]) -> _LevelCounts:
    counts: _LevelCounts = {}
    for pairs in pairs_by_host:
        for level, by_arm in pairs:
            counts[level] = counts.get(level, 0) + by_arm
    return counts


def _of_column(name: str, counts: _LevelCounts) -> Iterator[Finding]:
    """Yield a warning for each arm that is absent at some of the column's levels."""
    for arm, role in enumerate(("controls", "treated rows")):
        lacking = [
            f"{quote(level)} ({by_arm.sum():,} rows)"
            for level, by_arm in counts.items()
            if by_arm[arm] == 0 and by_arm.sum() >= _LEAST_ROWS
        ]
        if lacking:
            yield found(
                "warning", "one arm", role=role, name=quote(name), values=listing(lacking, _MOST_NAMED)
            )
