"""Strata in which one arm is absent, so that the design cannot be checked or adjusted for there."""

from collections.abc import Iterator

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._coding.values import labels, tally
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._runtime import hosts
from jaxpn._table.spelling import Value, key, listing, quote

_MOST_CATEGORIES = 1000
_MOST_NUMBERS = 20  # a numeric covariate with more is a measurement, which a model can smooth
_LEAST_ROWS = 5


class OneArmed:
    """Rows by arm for each value of the propensity column and, if it is estimated, of each covariate."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, columns = cohort, cohort.columns
        names = columns.covariates if cohort.request.estimates_propensity else ()
        names = names if columns.propensity is None else (columns.propensity,)
        self._counts: dict[str, dict[Value, np.ndarray] | None] = {name: {} for name in names}

    def add(self, batch: Batch) -> None:
        if not len(batch.x):
            return
        declared = {
            self._cohort.columns.propensity,
            *map(self._cohort.source.table.resolve, self._cohort.request.categorical),
        }
        for name, counts in self._counts.items():
            column = batch.table.column(name)
            most = (
                _MOST_CATEGORIES
                if name in declared or column.category or column.kind == "text"
                else _MOST_NUMBERS
            )
            if counts is None or len(labels(batch.table.slice(0, 2 * _MOST_CATEGORIES), name)[1]) > most:
                self._counts[name] = None
                continue
            codes, values = labels(batch.table, name)
            by_arm = tally(2 * (codes + 1) + batch.x, 2 * len(values) + 2, batch.frequency).reshape(-1, 2)
            usual = {key(value, column.exact): value for value in counts}
            for value, rows in zip(values[: most + 1], by_arm[1:], strict=False):
                value = usual.setdefault(key(value, column.exact), value)
                counts[value] = counts.get(value, 0) + rows
            self._counts[name] = counts if len(counts) <= most else None

    def findings(self) -> Iterator[Finding]:
        if not self._counts:
            return
        everyone = hosts.gather(
            lambda: [None if c is None else list(c.items()) for c in self._counts.values()]
        )
        for name, parts in zip(self._counts, zip(*everyone, strict=True), strict=True):
            counts: dict[Value, np.ndarray] = {}
            for value, rows in () if None in parts else (pair for part in parts for pair in part):
                counts[value] = counts.get(value, 0) + rows
            for arm, role in enumerate(("controls", "treated rows")):
                lacking = {value: rows.sum() for value, rows in counts.items() if rows[arm] == 0}
                if shown := [
                    f"{quote(v)} ({rows:,} rows)" for v, rows in lacking.items() if rows >= _LEAST_ROWS
                ]:
                    yield found("warning", "one arm", role=role, name=quote(name), values=listing(shown, 5))
