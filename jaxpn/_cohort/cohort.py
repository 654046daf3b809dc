"""The analysis set: the rows that an analysis uses, coded and checked, one batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash
from jaxtyping import Bool, Float, Int, UInt64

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
from jaxpn._table.spelling import Value, flag, key, quote
from jaxpn._table.table import Table

# Reasons for which rows are dropped. The second is followed by the role of the other missing column.
ONE_ARMED = "stratum with one arm"
ALSO_UNSEEN = "missing outcome and "
_GLIMPSED_ROWS = 2**16  # of a stream, for the checks that read unused columns
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / φ, the multiplier of Fibonacci hashing


class Batch(NamedTuple):
    """Rows in use. The fields from `x` on have an entry for each row, or are None if they do not apply."""

    table: Table
    dropped: Counter[tuple[str, int]]  # people by reason and arm, which is -1 for those in neither
    all_groups: Any  # each row's subgroup before any row was dropped
    unseen: tuple[Rows, np.ndarray] | None  # the rows dropped for a missing outcome, and their arms
    non_events: tuple[int, int]  # the rows without the event that lacked a time, and that had one
    x: Int[np.ndarray, " n"]  # the arm: 0 for control and 1 for treated
    y: Int[np.ndarray, " n"]  # the cell; see `Cells`
    frequency: Any = None  # the people for whom the row stands
    group: Any = None  # the subgroup's number, or -1
    is_filled: Any = None  # the outcome is missing, and counts as no event
    weight: Any = None  # the sampling weight
    propensity: Any = None  # as stated, or the stratum's
    cluster: Any = None  # keys
    fold: Any = None  # keys
    risks: Any = None  # (n, arm) the user's predictions
    stratum: Any = None  # keys
    stratum_chances: Any = None  # the stratum's row of `Allocation.chances`
    receipt: Any = None  # the treatment received
    time: Any = None  # of the event or of censoring; infinite for those who were seen up to the horizon
    is_unknown: Any = None  # the outcome is missing or censored, and yet the row is in use
    follow: Any = None  # the censoring terms, a `Follow`

    def take(self, rows: Int[np.ndarray, " chosen"], columns: bool = True) -> "Batch":
        """Return these rows. Without `columns`, the table stays as it is."""
        taken = {}
        for name in self._fields[self._fields.index("x") :]:
            if (field := getattr(self, name)) is not None:
                taken[name] = jax.tree.map(lambda values: values[rows], field)
        return self._replace(table=self.table.take(rows) if columns else self.table, **taken)

    def shows(self, cell: int) -> np.ndarray:
        """Return each row's indicator of the cell or, under censoring, its Kaplan-Meier pseudo-value."""
        if self.follow is None:
            return self.y == cell
        received, has_event = divmod(cell, 2)
        pseudo_value = self.follow.outcome if has_event else 1 - self.follow.outcome
        return (self.y // 2 == received) * pseudo_value

    def people_by_group(self) -> dict[int, int]:
        """Return the people in each subgroup. One is listed even if all of its rows were dropped."""
        if self.group is None:
            return {}
        codes, groups_in_use = Column("number", self.group).factorize()
        _, all_groups = Column("number", self.all_groups).factorize()
        sizes = tally(codes, len(groups_in_use), self.frequency).tolist()
        people = dict(zip(groups_in_use, sizes, strict=True))
        return {int(number): people.get(number, 0) for number in all_groups if number != -1}


class Cohort:
    """The analysis set: all usable rows, or with `group` those of the subgroup with that number.

    Making one takes a pass over the data for any Kaplan-Meier curves, and another for any strata.
    """

    def __init__(self, survey: Survey, request: Request, group: int | None = None) -> None:
        self.survey = survey
        self.request = request
        self.group = group
        self.source = survey.scope.source
        self.arm = survey.arm
        self.event = survey.outcome.event
        self.columns = self.source.columns
        if not request.covariates:
            self.columns = self.columns._replace(covariates=())
        if request.predictions is None:
            self.columns = self.columns._replace(control_risk=None, treated_risk=None)
        horizon = survey.time_scale and survey.time_scale.words
        self.event_words = " ".join(filter(None, [survey.outcome.words, horizon]))

        self._cached_batches: list[Batch] | None = None
        self.allocation: Allocation | None = None
        self.follow_up: FollowUp | None = None
        self.cells = survey.outcome.cells(request)
        if self.cells.is_timed:
            curves = follow_up(self._preliminary_batches(), self.cells)
            self.cells = replace(self.cells, periods=curves.midpoints.shape[1])
            if curves.is_censored:
                self.follow_up = curves
            else:  # the outcome by the horizon is an ordinary binary one
                self.cells = replace(self.cells, filling=None)
        self.estimand = observed_as(survey.outcome.estimand, self.cells, request.time is not None)
        if self.columns.strata:
            # A stratum's own probabilities could rest on no observed outcome.
            is_pooled = self.columns.cluster is not None or self.cells.filling == "chance"
            self.allocation = count_strata(self._preliminary_batches(), self.cells.size, is_pooled)

    def _preliminary_batches(self) -> Iterator[Batch]:
        """Return one pass without covariates. It is not cached, because later ones know more of the rows."""
        return map(self.batch, self.survey.scope.chunks(self.columns.names(covariates=False)))

    def batches(self, covariates: bool = True) -> Iterator[Batch]:
        """Return one pass over this host's rows. Data in memory form one batch, which is coded once."""
        batches = map(self.batch, self.survey.scope.chunks(self.columns.names(covariates)))
        if self.source.streamed:
            return batches
        self._cached_batches = self._cached_batches or list(batches)
        return iter(self._cached_batches)

    def glimpse(self, unused: list[str], as_codes: bool = True) -> Batch | None:
        """Return the first batch, with these other columns too."""
        asks = [(name, AS_CODES) for name in unused] if as_codes else []
        if self.source.stream is None:
            batch = next(self.batches())
            return batch._replace(table=batch.table.asking(asks))
        head = self.source.stream.head([*self.columns.names(), *unused], _GLIMPSED_ROWS)
        if head is None:
            return None
        table, frequency = self.survey.scope.narrow(self.source.asked(head)).rows
        return self.batch(Chunk(Rows(table.asking(asks), frequency), {}))

    def batch(self, chunk: Chunk) -> Batch:
        """Return the chunk's usable rows, coded, with a count of those that were dropped."""
        batch = self._usable_rows(self._coded(chunk))
        if self.columns.strata:
            batch = self._with_strata(batch)
        if self.follow_up is not None:
            arm_and_received = self.cells.receipts * batch.x + batch.y // 2
            has_event = batch.y % 2 == 1
            batch = batch._replace(follow=self.follow_up.follow(arm_and_received, batch.time, has_event))
        table, columns = batch.table, self.columns
        if columns.propensity is not None:
            batch = batch._replace(propensity=_propensity(table, columns.propensity))
        if columns.control_risk is not None and columns.treated_risk is not None:
            risks = [_risk(table, name) for name in (columns.control_risk, columns.treated_risk)]
            batch = batch._replace(risks=np.stack(risks, axis=1))
        return batch._replace(cluster=_keys(table, columns.cluster), fold=_keys(table, columns.folds))

    def _usable_rows(self, batch: Batch) -> Batch:
        """Return the rows that have every value needed and a positive weight, with their whole cells."""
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
        return batch

    def _with_strata(self, batch: Batch) -> Batch:
        """Return the rows with their strata; once those are counted, only the rows of two-armed strata."""
        batch = batch._replace(stratum=_joint_keys(batch.table, self.columns.strata))
        allocation = self.allocation
        if allocation is None:
            return batch
        lacks_an_arm = allocation.one_armed[allocation.keys.searchsorted(batch.stratum)]
        batch = _drop(batch, {ONE_ARMED: lacks_an_arm})
        stratum = allocation.keys.searchsorted(batch.stratum)
        return batch._replace(
            propensity=allocation.shares[stratum], stratum_chances=allocation.chances[stratum]
        )

    def _coded(self, chunk: Chunk) -> Batch:
        """Return the rows with their arms and outcomes. A negative code marks a row that is to be dropped."""
        survey = self.survey
        table, frequency = chunk.rows
        group = None if survey.subgroups is None else survey.subgroups.numbers(table)
        if self.group is None:
            dropped = self._count_excluded(chunk)
        else:
            dropped = Counter()
            is_member = group == self.group
            group = None
            table = table.take(is_member)
            frequency = None if frequency is None else frequency[is_member]
        batch = Batch(
            table=table,
            dropped=dropped,
            all_groups=group,
            unseen=None,
            non_events=(0, 0),
            x=self.arm.apply(table),
            y=(survey.outcome.grades or self.event).apply(table),
            frequency=frequency,
            group=group,
        )
        if survey.receipt is not None:
            batch = batch._replace(receipt=_received(survey.receipt, table, batch.x))
        if survey.time_scale is not None:
            batch = self._by_horizon(batch, survey.time_scale)
        return self._with_unknown(batch)

    def _count_excluded(self, chunk: Chunk) -> Counter[tuple[str, int]]:
        """Return the people whom `where=` left out, by reason and arm."""
        excluded: Counter[tuple[str, int]] = Counter()
        for reason, rows in chunk.outside.items():
            arms = np.full(rows.table.n, MISSING, np.int8)
            with suppress(InputError):  # a bad value in a row that is left out harms no answer
                arms = self.arm.attempt(rows.table)
            excluded += _by_arm(reason, arms, rows.frequency)
        return excluded

    def _by_horizon(self, batch: Batch, scale: TimeScale) -> Batch:
        """Return the batch with each row's status by the horizon, and its time, infinite if it lasted."""
        status, time = batch.y, scale.read(batch.table)
        remedy = f"A time must be 0 or more. Correct it, or declare it missing with {flag('na')}."
        require(batch.table, scale.column, time, ~(time < 0) | (batch.x < 0), remedy)
        is_untimed = np.isnan(time[status == 0])
        batch = batch._replace(non_events=(int(is_untimed.sum()), int((~is_untimed).sum())))
        if self.request.missing == "no-event":
            batch = batch._replace(is_filled=status < 0)
            status = np.maximum(status, 0)
        elif self.request.missing == "bound":
            # A row that outlasted the horizon had no event by then, even if its status is blank. With the
            # other options, to keep only these blanks would select on the outcome.
            status = status * (time <= scale.end)
        y = np.where(np.isnan(time) | (status < 0), MISSING, status * (time <= scale.end)).astype(np.int8)
        time = np.where((time >= scale.end) & (y == 0), np.inf, time + 0.0)  # the sum turns -0.0 into 0.0
        return batch._replace(y=y, time=time, is_unknown=(y == 0) & np.isfinite(time))

    def _with_unknown(self, batch: Batch) -> Batch:
        """Return the batch with any kept unknown outcomes in a cell of their own, or censored at time -1."""
        if not (self.request.keeps_missing and (self.cells.lost or batch.time is not None)):
            return batch
        is_missing = batch.y < 0
        is_unknown = is_missing if batch.time is None else is_missing | batch.is_unknown
        unknown_cell = self.cells.grades if self.cells.lost else 0
        y = np.where(is_unknown, unknown_cell, batch.y).astype(np.int8)
        time = None if batch.time is None else np.where(is_missing, -1.0, batch.time)
        return batch._replace(y=y, time=time, is_unknown=is_unknown)

    def _without_missing(self, batch: Batch) -> Batch:
        """Return the batch without the rows of other arms, and of those that lack an arm or an outcome."""
        x, y, columns = batch.x, batch.y, self.columns
        lacks_treatment = x == MISSING
        lacks_outcome = (x >= 0) & (y < 0)
        if columns.time is not None:
            self._refuse_missing(batch.table, "time", columns.time, np.isnan(batch.time) & (x >= 0))
        self._refuse_missing(batch.table, "treatment", columns.treatment, lacks_treatment)
        self._refuse_missing(batch.table, "outcome", columns.outcome, lacks_outcome)

        reasons = {"missing treatment": lacks_treatment}
        if lacks_outcome.any():
            if self.request.missing == "no-event" and columns.time is None:
                batch = batch._replace(y=np.maximum(y, 0), is_filled=lacks_outcome)
            else:
                reasons["missing outcome"] = lacks_outcome
                frequency = None if batch.frequency is None else batch.frequency[lacks_outcome]
                rows = Rows(batch.table.take(lacks_outcome), frequency)
                batch = batch._replace(unseen=(rows, x[lacks_outcome]))
        reasons["other arm"] = x == OTHER
        return _drop(batch, reasons)

    def _drop_missing(self, batch: Batch, role: str, name: str, rows: Bool[np.ndarray, " n"]) -> Batch:
        """Return the batch without the rows that lack this column.

        Rows that had been kept despite an unknown outcome are counted apart, because losing them may bias.
        """
        self._refuse_missing(batch.table, role, name, rows)
        if not self.request.keeps_missing or batch.is_unknown is None:
            return _drop(batch, {f"missing {role}": rows})
        return _drop(
            batch, {f"missing {role}": rows & ~batch.is_unknown, ALSO_UNSEEN + role: rows & batch.is_unknown}
        )

    def _refuse_missing(self, table: Table, role: str, name: str, rows: Bool[np.ndarray, " n"]) -> None:
        """Raise an `InputError` for the first of these rows, if the user asked that none be missing."""
        if self.request.missing == "error" and rows.any():
            raise InputError(
                f"The {role} {quote(name)} is missing in {table.place(int(rows.argmax()))}. "
                'Fill it in, or use missing="drop".'
            )


def sweep(readers: Sequence[tuple[Cohort, Callable[[Batch], object]]], covariates: bool) -> None:
    """Make one pass over the data that these cohorts share, and give each cohort's batches to its reader."""
    stream = readers[0][0].source.stream if readers else None
    if stream is None:
        for cohort, read in readers:
            read(next(cohort.batches()))
        return
    needs = {cohort.survey.scope: cohort.columns.names(covariates) for cohort, _ in readers}
    all_names = list(dict.fromkeys(name for names in needs.values() for name in names))
    for table in stream.chunks(all_names):
        chunks = {scope: scope.narrow(scope.source.asked(table).select(needs[scope])) for scope in needs}
        for cohort, read in readers:
            read(cohort.batch(chunks[cohort.survey.scope]))


def _received(receipt: Coding, table: Table, x: np.ndarray) -> np.ndarray:
    """Return the arm that each row got. Rows outside the compared arms have no say in how it is read."""
    if x.min(initial=0) >= 0:
        return receipt.apply(table)
    rows = np.flatnonzero(x >= 0)
    received = np.full(len(x), MISSING, np.int8)
    received[rows] = receipt.apply(table.narrowed(rows))
    return received


def _by_arm(reason: str, x: np.ndarray, frequency: np.ndarray | None) -> Counter[tuple[str, int]]:
    """Return the people in each arm under this reason. Those in neither arm count under -1."""
    people = tally(np.maximum(x, -1) + 1, 3, frequency).tolist()
    return Counter({(reason, arm): count for arm, count in enumerate(people, -1) if count})


def _drop(batch: Batch, reasons: dict[str, Bool[np.ndarray, " n"]]) -> Batch:
    """Return the batch without the rows in these masks, which must not overlap, and count them by reason.

    This is the one way in which a coded row leaves, so that none goes uncounted.
    """
    reasons = {reason: rows for reason, rows in reasons.items() if rows.any()}
    if not reasons:
        return batch
    for reason, rows in reasons.items():
        frequency = None if batch.frequency is None else batch.frequency[rows]
        batch.dropped.update(_by_arm(reason, batch.x[rows], frequency))
    is_dropped = np.any(list(reasons.values()), axis=0)
    return batch.take(np.flatnonzero(~is_dropped))


def _propensity(table: Table, name: str) -> Float[np.ndarray, " n"]:
    """Return a column of stated propensities, which must lie strictly between 0 and 1."""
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


def _risk(table: Table, name: str) -> Float[np.ndarray, " n"]:
    """Return a column of the user's predictions, which must lie from 0 to 1."""
    risk = numbers(table, name)
    require(table, name, risk, (risk >= 0) & (risk <= 1), "Predictions must be risks from 0 to 1.")
    return risk


def _joint_keys(table: Table, names: tuple[str, ...]) -> UInt64[np.ndarray, " n"]:
    """Return a hash of each row's labels in these columns together."""
    joint = np.zeros(table.n, np.uint64)
    for name in names:  # scrambled in between, so that small whole numbers cannot collide
        joint = (joint ^ (joint >> np.uint64(31))) * _GOLDEN_RATIO + _keys(table, name)
    return joint


def _keys(table: Table, name: str | None) -> Any:
    """Return a 64-bit key for each row's label that is the same in every chunk and on every host."""
    if name is None:
        return None
    codes, values = labels(table, name)
    is_exact = table.column(name).exact
    if codes.min(initial=0) < 0:
        raise InputError(
            f"Column {quote(name)} is missing in {table.place(int(codes.argmin()))}, but {flag('folds')} "
            "needs a label for every row. Fill it in, or leave the row out."
        )
    return np.array([_label_key(value, is_exact) for value in values], np.uint64)[codes]


def _label_key(label: Value, is_exact: bool) -> int:
    """Return a whole number itself, modulo 2⁶⁴, and a hash of any other label."""
    if isinstance(label, int):
        return label % 2**64
    return xxhash.xxh3_64_intdigest(repr(key(label, is_exact)).encode())
