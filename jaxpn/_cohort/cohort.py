"""The rows that an analysis uses, coded and checked, one batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xxhash

from jaxpn._coding.coding import MISSING, OTHER
from jaxpn._coding.merges import AS_CODES
from jaxpn._coding.values import labels, numbers, tally
from jaxpn._cohort.allocation import Allocation, count_strata
from jaxpn._cohort.request import Request
from jaxpn._cohort.scope import Chunk, Rows, require
from jaxpn._cohort.survey import Survey
from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import flag, key, quote
from jaxpn._table.table import Table

ONE_ARMED = "stratum with one arm"
_GLIMPSED_ROWS = 2**16


class Batch(NamedTuple):
    """Rows in use. An array is None where the request names no column for it."""

    table: Table
    dropped: Counter[tuple[str, int]]  # people by reason and arm, which is -1 for those in neither
    all_groups: Any  # each row's subgroup before any row was dropped
    unseen: tuple[Rows, np.ndarray] | None  # the rows dropped for a missing outcome, and their arms
    x: np.ndarray
    y: np.ndarray  # the cell
    frequency: Any = None
    group: Any = None  # the subgroup's number, or -1
    is_filled: Any = None  # the outcome is missing, and counts as no event
    weight: Any = None
    propensity: Any = None
    cluster: Any = None  # keys
    fold: Any = None  # keys
    risks: Any = None
    stratum: Any = None  # keys
    stratum_chances: Any = None

    def take(self, rows: np.ndarray, columns: bool = True) -> "Batch":
        """Without `columns`, the table stays as it is."""
        fields = zip(self._fields[4:], self[4:], strict=True)
        arrays = {name: values[rows] for name, values in fields if values is not None}
        return self._replace(table=self.table.take(rows) if columns else self.table, **arrays)

    def people_by_group(self) -> dict[int, int]:
        """A subgroup is listed even if all of its rows were dropped."""
        if self.group is None:
            return {}
        (index, found), listed = (Column("number", own).factorize() for own in (self.group, self.all_groups))
        people = dict(zip(found, tally(index, len(found), self.frequency).tolist(), strict=True))
        return {int(number): people.get(number, 0) for number in listed[1] if number != -1}


class Cohort:
    """All usable rows, or with `group` those of the subgroup with that number."""

    def __init__(self, survey: Survey, request: Request, group: int | None = None) -> None:
        self.survey, self.request, self.group = survey, request, group
        self.source, self.arm, self.event = survey.scope.source, survey.arm, survey.event
        self.columns = self.source.columns
        self._held: list[Batch] | None = None
        self.allocation: Allocation | None = None
        if self.columns.strata:
            batches = map(self.batch, survey.scope.chunks(self.columns.names(covariates=False)))
            self.allocation = count_strata(
                batches, len(request.measure.events), self.columns.cluster is not None
            )

    def batches(self, covariates: bool = True) -> Iterator[Batch]:
        batches = map(self.batch, self.survey.scope.chunks(self.columns.names(covariates)))
        if self.source.streamed:
            return batches
        self._held = self._held or list(batches)
        return iter(self._held)

    def glimpse(self, unused: list[str]) -> Batch | None:
        """The first batch, with these other columns too, read as codes."""
        asks = [(name, AS_CODES) for name in unused]
        if self.source.stream is None:
            batch = next(self.batches())
            return batch._replace(table=batch.table.asking(asks))
        head = self.source.stream.head([*self.columns.names(), *unused], _GLIMPSED_ROWS)
        if head is None:
            return None
        table, frequency = self.survey.scope.narrow(self.source.asked(head)).rows
        return self.batch(Chunk(Rows(table.asking(asks), frequency), {}))

    def batch(self, chunk: Chunk) -> Batch:
        batch = self._coded(chunk)
        columns = self.columns
        if min(batch.x.min(initial=0), batch.y.min(initial=0)) < 0:
            batch = self._without_missing(batch)
        for role, names in (("cluster", [columns.cluster]), ("stratum", columns.strata)):
            for name in filter(None, names):
                batch = self._drop_missing(batch, role, name, batch.table.column(name).missing())
        if columns.weights is not None:
            weight = numbers(batch.table, columns.weights)
            require(batch.table, columns.weights, weight, weight >= 0, "Every weight must be 0 or more.")
            batch = _drop(batch._replace(weight=weight), {"zero weight": weight == 0})
        if columns.strata:
            batch = batch._replace(stratum=_joint_keys(batch.table, columns.strata))
        if (allocation := self.allocation) is not None:
            batch = _drop(
                batch, {ONE_ARMED: allocation.one_armed[allocation.keys.searchsorted(batch.stratum)]}
            )
            index = allocation.keys.searchsorted(batch.stratum)
            batch = batch._replace(
                propensity=allocation.shares[index], stratum_chances=allocation.chances[index]
            )
        table = batch.table
        if columns.propensity is not None:
            batch = batch._replace(propensity=_propensity(table, columns.propensity))
        if columns.control_risk is not None and columns.treated_risk is not None:
            risks = [_risk(table, name) for name in (columns.control_risk, columns.treated_risk)]
            batch = batch._replace(risks=np.stack(risks, axis=1))
        return batch._replace(cluster=_keys(table, columns.cluster), fold=_keys(table, columns.folds))

    def _coded(self, chunk: Chunk) -> Batch:
        (table, frequency), subgroups = chunk.rows, self.survey.subgroups
        group = None if subgroups is None else subgroups.numbers(table)
        dropped: Counter[tuple[str, int]] = Counter()
        if self.group is not None:
            inside, group = group == self.group, None
            table, frequency = table.take(inside), None if frequency is None else frequency[inside]
        for reason, outside in chunk.outside.items() if self.group is None else ():
            arms = np.full(outside.table.n, MISSING, np.int8)
            with suppress(InputError):  # a bad value in a row that is left out harms no answer
                arms = self.arm.attempt(outside.table)
            dropped += _by_arm(reason, arms, outside.frequency)
        x, y = self.arm.apply(table), self.event.apply(table)
        if cell_of := self.request.measure.cell_of:
            y = np.asarray(cell_of(y, table.column(self.columns.outcome)), np.int8)
        return Batch(table, dropped, group, None, x, y, frequency, group)

    def _without_missing(self, batch: Batch) -> Batch:
        x, y, columns = batch.x, batch.y, self.columns
        absent = {"treatment": x == MISSING, "outcome": (x >= 0) & (y < 0)}
        for role, rows in absent.items():
            self._refuse_missing(batch.table, role, getattr(columns, role), rows)
        if (rows := absent["outcome"]).any():
            frequency = None if batch.frequency is None else batch.frequency[rows]
            if self.request.missing == "no-event":
                batch = batch._replace(y=np.maximum(y, 0), is_filled=absent.pop("outcome"))
            else:
                batch = batch._replace(unseen=(Rows(batch.table.take(rows), frequency), x[rows]))
        return _drop(
            batch, {f"missing {role}": rows for role, rows in absent.items()} | {"other arm": x == OTHER}
        )

    def _drop_missing(self, batch: Batch, role: str, name: str, rows: np.ndarray) -> Batch:
        self._refuse_missing(batch.table, role, name, rows)
        return _drop(batch, {f"missing {role}": rows})

    def _refuse_missing(self, table: Table, role: str, name: str, rows: np.ndarray) -> None:
        if self.request.missing == "error" and rows.any():
            raise InputError(
                f"The {role} {quote(name)} is missing in {table.place(int(rows.argmax()))}. "
                'Fill it in, or use missing="drop".'
            )


def sweep(readers: Sequence[tuple[Cohort, Callable[[Batch], object]]], covariates: bool) -> None:
    """One pass over the data that these cohorts share. Each of a cohort's batches goes to its reader."""
    stream = readers[0][0].source.stream if readers else None
    if stream is None:
        for cohort, read in readers:
            read(next(cohort.batches()))
        return
    needs = {cohort.survey.scope: cohort.columns.names(covariates) for cohort, _ in readers}
    for table in stream.chunks(list(dict.fromkeys(name for names in needs.values() for name in names))):
        chunks = {scope: scope.narrow(scope.source.asked(table).select(needs[scope])) for scope in needs}
        for cohort, read in readers:
            read(cohort.batch(chunks[cohort.survey.scope]))


def _by_arm(reason: str, x: np.ndarray, frequency: np.ndarray | None) -> Counter[tuple[str, int]]:
    people = tally(np.maximum(x, -1) + 1, 3, frequency).tolist()
    return Counter({(reason, arm): count for arm, count in enumerate(people, -1) if count})


def _drop(batch: Batch, reasons: dict[str, np.ndarray]) -> Batch:
    """The one way in which a coded row leaves, so that none goes uncounted. The reasons must not overlap."""
    reasons = {reason: rows for reason, rows in reasons.items() if rows.any()}
    for reason, rows in reasons.items():
        batch.dropped.update(
            _by_arm(reason, batch.x[rows], None if batch.frequency is None else batch.frequency[rows])
        )
    return batch.take(np.flatnonzero(~np.any(list(reasons.values()), axis=0))) if reasons else batch


def _propensity(table: Table, name: str) -> np.ndarray:
    if table.column(name).kind == "text" and all(isinstance(v, str) for v in table.column(name).levels):
        raise InputError(
            f"Column {quote(name)} holds labels, but {flag('propensity')} takes each row's chance of being "
            f"exposed. If the exposure was randomized within its values, name it in {flag('strata')}."
        )
    propensity = numbers(table, name)
    remedy = (
        "A propensity must lie strictly between 0 and 1, because nothing is learned of an arm that a "
        f"person could not have been in. Correct it, or leave such rows out with {flag('where')}."
    )
    require(table, name, propensity, (propensity > 0) & (propensity < 1), remedy)
    return propensity


def _risk(table: Table, name: str) -> np.ndarray:
    risk = numbers(table, name)
    require(table, name, risk, (risk >= 0) & (risk <= 1), "Predictions must be risks from 0 to 1.")
    return risk


def _joint_keys(table: Table, names: tuple[str, ...]) -> np.ndarray:
    joint = np.zeros(table.n, np.uint64)
    for name in names:  # scrambled in between, so that small whole numbers cannot collide
        joint = (joint ^ (joint >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + _keys(table, name)
    return joint


def _keys(table: Table, name: str | None) -> Any:
    """An integer for each row's label that is the same in every chunk and on every host."""
    if name is None:
        return None
    (codes, values), exact = labels(table, name), table.column(name).exact
    if codes.min(initial=0) < 0:
        raise InputError(
            f"Column {quote(name)} is missing in {table.place(int(codes.argmin()))}, but {flag('folds')} "
            "needs a label for every row. Fill it in, or leave the row out."
        )
    keys = [
        value % 2**64
        if isinstance(value, int)
        else xxhash.xxh3_64_intdigest(repr(key(value, exact)).encode())
        for value in values
    ]
    return np.array(keys, np.uint64)[codes]
