"""The rows that an analysis uses, coded and checked, one batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash

from jaxpn._coding.coding import MISSING, OTHER, Coding
from jaxpn._coding.merges import AS_CODES
from jaxpn._coding.values import labels, numbers, tally
from jaxpn._cohort.allocation import Allocation, count_strata
from jaxpn._cohort.follow_up import FollowUp, follow_up
from jaxpn._cohort.request import Request
from jaxpn._cohort.scope import Chunk, Rows, require
from jaxpn._cohort.survey import Survey
from jaxpn._cohort.time_scale import TimeScale
from jaxpn._errors import InputError
from jaxpn._estimands.designs import observed_as
from jaxpn._table.column import Column
from jaxpn._table.spelling import flag, key, quote
from jaxpn._table.table import Table

ONE_ARMED = "stratum with one arm"
ALSO_UNSEEN = "missing outcome and "
_GLIMPSED_ROWS = 2**16


class Batch(NamedTuple):
    """Rows in use. An array is None where the request names no column for it."""

    table: Table
    dropped: Counter[tuple[str, int]]  # people by reason and arm, which is -1 for those in neither
    all_groups: Any  # each row's subgroup before any row was dropped
    unseen: tuple[Rows, np.ndarray] | None  # the rows dropped for a missing outcome, and their arms
    non_events: tuple[int, int]  # the rows without the event that lacked a time, and that had one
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
    receipt: Any = None
    time: Any = None  # of the event or of censoring; infinite for those who were seen up to the horizon
    is_unknown: Any = None  # the outcome, and yet the row is in use
    follow: Any = None

    def take(self, rows: np.ndarray, columns: bool = True) -> "Batch":
        """Without `columns`, the table stays as it is."""
        fields = zip(self._fields[5:], self[5:], strict=True)
        arrays = {name: jax.tree.map(lambda a: a[rows], own) for name, own in fields if own is not None}
        return self._replace(table=self.table.take(rows) if columns else self.table, **arrays)

    def shows(self, cell: int) -> np.ndarray:
        """Whether each row is in the cell; under censoring, a stand-in with the same mean."""
        if self.follow is None:
            return self.y == cell
        return (self.y // 2 == cell // 2) * (self.follow.outcome if cell % 2 else 1 - self.follow.outcome)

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
        self.source, self.arm, self.event = survey.scope.source, survey.arm, survey.outcome.event
        self.columns = (
            self.source.columns if request.covariates else self.source.columns._replace(covariates=())
        )
        if request.predictions is None:
            self.columns = self.columns._replace(control_risk=None, treated_risk=None)
        self._held: list[Batch] | None = None
        self.allocation: Allocation | None = None
        self.follow_up: FollowUp | None = None
        horizon = survey.time_scale and survey.time_scale.words
        self.event_words = " ".join(filter(None, [survey.outcome.words, horizon]))
        self.cells = survey.outcome.cells(request)
        if self.cells.is_timed:
            found = follow_up(self._first_look(), self.cells)
            self.follow_up = found if found.is_censored else None
            filling = self.cells.filling if found.is_censored else None
            self.cells = replace(self.cells, filling=filling, periods=found.midpoints.shape[1])
        self.estimand = observed_as(survey.outcome.estimand, self.cells, request.time is not None)
        if self.columns.strata:
            # A stratum's own chances could rest on no seen outcome.
            is_pooled = self.columns.cluster is not None or self.cells.filling == "chance"
            self.allocation = count_strata(self._first_look(), self.cells.size, is_pooled)

    def _first_look(self) -> Iterator[Batch]:
        return map(self.batch, self.survey.scope.chunks(self.columns.names(covariates=False)))

    def batches(self, covariates: bool = True) -> Iterator[Batch]:
        batches = map(self.batch, self.survey.scope.chunks(self.columns.names(covariates)))
        if self.source.streamed:
            return batches
        self._held = self._held or list(batches)
        return iter(self._held)

    def glimpse(self, unused: list[str], as_codes: bool = True) -> Batch | None:
        """Return the first batch, with these other columns too."""
        asks = [(name, AS_CODES) for name in unused if as_codes]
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
        if batch.receipt is not None:
            batch = self._drop_missing(batch, "arm received", str(columns.received), batch.receipt < 0)
            batch = batch._replace(y=batch.y + self.cells.each * batch.receipt)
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
        if self.follow_up is not None:
            group = self.cells.receipts * batch.x + batch.y // 2
            batch = batch._replace(follow=self.follow_up.follow(group, batch.time, batch.y % 2 == 1))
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
        x, y = self.arm.apply(table), (self.survey.outcome.grades or self.event).apply(table)
        batch = Batch(table, dropped, group, None, (0, 0), x, y, frequency, group)
        if self.survey.receipt is not None:
            batch = batch._replace(receipt=_received(self.survey.receipt, table, x))
        if self.survey.time_scale is not None:
            batch = self._by_horizon(batch, self.survey.time_scale)
        return self._with_unknown(batch)

    def _by_horizon(self, batch: Batch, scale: TimeScale) -> Batch:
        """Return the batch with each row's status by the horizon, and its time, infinite if it lasted."""
        status, time = batch.y, scale.read(batch.table)
        remedy = f"A time must be 0 or more. Correct it, or declare it missing with {flag('na')}."
        require(batch.table, scale.column, time, ~(time < 0) | (batch.x < 0), remedy)
        is_untimed = np.isnan(time[status == 0])
        batch = batch._replace(non_events=(int(is_untimed.sum()), int((~is_untimed).sum())))
        if self.request.missing == "no-event":
            batch, status = batch._replace(is_filled=status < 0), np.maximum(status, 0)
        elif self.request.missing == "bound":  # otherwise to keep only these would select on the outcome
            status = status * (time <= scale.end)
        y = np.where(np.isnan(time) | (status < 0), MISSING, status * (time <= scale.end)).astype(np.int8)
        time = np.where((time >= scale.end) & (y == 0), np.inf, time + 0.0)  # the sum turns -0.0 into 0.0
        return batch._replace(y=y, time=time, is_unknown=(y == 0) & np.isfinite(time))

    def _with_unknown(self, batch: Batch) -> Batch:
        """An outcome that is missing but kept has a cell of its own, or was censored before the start."""
        if not (self.request.keeps_missing and (self.cells.lost or batch.time is not None)):
            return batch
        is_missing = batch.y < 0
        is_unknown = is_missing if batch.time is None else is_missing | batch.is_unknown
        y = np.where(is_unknown, self.cells.grades * self.cells.lost, batch.y).astype(np.int8)
        time = None if batch.time is None else np.where(is_missing, -1.0, batch.time)
        return batch._replace(y=y, time=time, is_unknown=is_unknown)

    def _without_missing(self, batch: Batch) -> Batch:
        x, y, columns = batch.x, batch.y, self.columns
        absent = {"treatment": x == MISSING, "outcome": (x >= 0) & (y < 0)}
        if columns.time is not None:
            self._refuse_missing(batch.table, "time", columns.time, np.isnan(batch.time) & (x >= 0))
        for role, rows in absent.items():
            self._refuse_missing(batch.table, role, getattr(columns, role), rows)
        if (rows := absent["outcome"]).any():
            frequency = None if batch.frequency is None else batch.frequency[rows]
            if self.request.missing == "no-event" and columns.time is None:
                batch = batch._replace(y=np.maximum(y, 0), is_filled=absent.pop("outcome"))
            else:
                batch = batch._replace(unseen=(Rows(batch.table.take(rows), frequency), x[rows]))
        return _drop(
            batch, {f"missing {role}": rows for role, rows in absent.items()} | {"other arm": x == OTHER}
        )

    def _drop_missing(self, batch: Batch, role: str, name: str, rows: np.ndarray) -> Batch:
        self._refuse_missing(batch.table, role, name, rows)
        is_kept = self.request.keeps_missing and batch.is_unknown is not None and batch.is_unknown
        return _drop(
            batch, {f"missing {role}": rows & ~np.asarray(is_kept), ALSO_UNSEEN + role: rows & is_kept}
        )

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


def _received(receipt: Coding, table: Table, x: np.ndarray) -> np.ndarray:
    """Return the arm that each row got. Rows outside the compared arms have no say in how it is read."""
    if x.min(initial=0) >= 0:
        return receipt.apply(table)
    rows, received = np.flatnonzero(x >= 0), np.full(len(x), MISSING, np.int8)
    received[rows] = receipt.apply(table.narrowed(rows))
    return received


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
