"""Signs that the times are not simply right-censored: delayed entry, start-stop rows or competing events.

None of these is supported, and each would bias the Kaplan-Meier risks. The signs lie in columns that the
question does not use, so they are sought in the rows at hand: all that are in memory, or a stream's first.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpn._checks.findings import Finding, found
from jaxpn._coding import status
from jaxpn._coding.patterns import may_identify
from jaxpn._coding.values import labels, numbers
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.time_scale import TimeScale
from jaxpn._errors import InputError
from jaxpn._table.spelling import fold, quote
from jaxpn._table.table import Table

_OF_TIME = r"(t|time|age|days?|weeks?|months?|years?|at|of|obs|fu|follow|up|risk|period|interval|study| )*"
# A start of something else, such as a treatment, also lies within follow-up, so "start" must stand alone.
_ENTRY_NAME = re.compile(
    r".*(entry|enter|trunc|enrol|recruit|baseline|inclusion).*|(.* )?(t|time|age) ?([01]|in)|from|left"
    rf"|{_OF_TIME}(start|begin){_OF_TIME}"
)
_NOT_THEIR_DEATH = re.compile(
    r"father|mother|parent|famil|sibling|spouse|partner|child|histor|risk|score|pred"
)
_REASON_NAME = re.compile(r".*(status|reason|cause|desc|dsc|event|outcome|type|state).*")
_ENDPOINT_NAME = re.compile(r"param(cd|n)?|etype|endpoint")
_YES = ("1", "y", "yes", "t", "true")
_MOST_CODES = 6  # of a flag, with those for unknown
_MOST_COLUMNS = 8  # of each kind, so that a wide file is not read whole
_FEWEST_PEOPLE = 5  # in whom a sign must show
_CRITICAL_Z = 5.0  # high, since the arms' heaps also differ a little wherever their drop-out does
_NEARLY_ALL = 0.9  # of the rows must fit a pattern of start-stop data, which leaves room for slips
_ENDPOINTS_PER_CLUSTER = 1.5  # on average; halfway between one endpoint and two
_TOLERATED_LATE_ENTRIES = 0.05  # of those that chance would put after the exit, as slips in a real column


class _FollowUpRows(NamedTuple):
    """The rows at hand, with their times and events as recorded, before the horizon cuts them."""

    table: Table
    x: np.ndarray
    time: np.ndarray  # to the event or to censoring, however far past the horizon
    has_event: np.ndarray  # at that time
    is_censored: np.ndarray  # before the horizon
    people: np.ndarray  # that each row stands for
    cluster: np.ndarray  # keys, if there are clusters

    @classmethod
    def of(cls, batch: Batch, cohort: Cohort, scale: TimeScale) -> "_FollowUpRows":
        time, has_event = scale.read(batch.table), cohort.event.apply(batch.table) == 1
        people = np.ones(len(time)) if batch.frequency is None else batch.frequency.astype(float)
        is_censored = ~has_event & (time < scale.end)
        return cls(batch.table, batch.x, time, has_event, is_censored, people, batch.cluster)

    def is_material(self, among: np.ndarray) -> bool:
        """Return whether the rows in a mask hold enough people to move the answer."""
        return bool(self.people @ among >= max(_FEWEST_PEOPLE, status.NEGLIGIBLE_SHARE * self.people.sum()))


def of_follow_up(cohort: Cohort) -> Iterator[Finding]:
    """Yield a doubt for each way in which the follow-up seems not to be as assumed."""
    if (scale := cohort.survey.time_scale) is None:
        return
    columns, names = cohort.columns, cohort.source.table.names
    others = [name for name in names if name not in (columns.treatment, columns.outcome, columns.time)]
    others = [name for name in others if names.count(name) == 1]
    entries = [name for name in others if _ENTRY_NAME.fullmatch(status.spaced(name))][:_MOST_COLUMNS]
    persons = [name for name in others if name == columns.cluster or may_identify(name)][:_MOST_COLUMNS]
    deaths = [name for name in others if _may_record_death(name, cohort)][:_MOST_COLUMNS]
    reasons = [name for name in others if _REASON_NAME.fullmatch(status.spaced(name))][:_MOST_COLUMNS]
    endpoints = [name for name in others if _ENDPOINT_NAME.fullmatch(status.spaced(name))]
    batch = cohort.glimpse([*entries, *persons, *deaths, *reasons, *endpoints], as_codes=False)
    if batch is None or not len(batch.x):
        return
    rows = _FollowUpRows.of(batch, cohort, scale)

    periods = _first_column(entries, _continues_earlier_rows, rows) or _first_column(
        persons, _ends_with_its_event, rows
    )
    if columns.cluster and (name := _first_column(endpoints, _varies_within_clusters, rows)):
        yield found("doubt", "several endpoints", name=quote(name))
    elif periods:
        yield found("doubt", "start-stop rows", name=quote(periods))
    elif name := _first_column(entries, _is_delayed_entry, rows):
        yield found("doubt", "delayed entry", name=quote(name), time=quote(scale.column))
    if cohort.request.missing == "bound" or cohort.survey.outcome.doubts:
        return
    if name := _first_column(deaths, _flags_censored_deaths, rows) or _first_column(
        reasons, _names_censored_deaths, rows
    ):
        yield found("doubt", "censored deaths", name=quote(name))
    elif (time := _time_of_recoded_rows(rows, scale.end)) is not None:
        yield found("doubt", "recoded deaths", name=quote(scale.column), time=time)


def _may_record_death(name: str, cohort: Cohort) -> bool:
    is_from_before = name in cohort.columns.covariates or _NOT_THEIR_DEATH.search(status.spaced(name))
    return status.speaks_of_death(name) and not is_from_before


def _first_column(
    names: list[str], shows_sign: Callable[[_FollowUpRows, str], bool], rows: _FollowUpRows
) -> str | None:
    """Return the first of the named columns that shows the sign, or None."""
    for name in names:
        with suppress(InputError):  # a bad value in an unused column harms no answer
            if shows_sign(rows, name):
                return name
    return None


def _varies_within_clusters(rows: _FollowUpRows, name: str) -> bool:
    """Return whether most clusters have rows with different values of this column."""
    codes = rows.table.column(name).factorize()[0]
    clusters, index = np.unique(rows.cluster, return_inverse=True)
    pairs = np.unique(index * (int(codes.max()) + 2) + codes)
    return len(pairs) > _ENDPOINTS_PER_CLUSTER * len(clusters)


def _continues_earlier_rows(rows: _FollowUpRows, name: str) -> bool:
    """Return whether the rows that start after 0 do so where another row of their arm stops."""
    start = numbers(rows.table, name)
    is_later = start > 0
    if not rows.is_material(is_later) or np.mean(start >= rows.time) > status.NEGLIGIBLE_SHARE:
        return False
    continued = 0.0
    for arm in (0, 1):
        in_arm = rows.x == arm
        starting = is_later & in_arm
        times = np.concatenate([start[starting], rows.time[in_arm]]).astype(np.float32)  # as rounded
        distinct, index = np.unique(times, return_inverse=True)
        starts = np.bincount(index[: starting.sum()], rows.people[starting], len(distinct))
        stops = np.bincount(index[starting.sum() :], rows.people[in_arm], len(distinct))
        continued += np.minimum(starts, stops).sum()
    return bool((start == 0).any() and continued > _NEARLY_ALL * (rows.people @ is_later))


def _ends_with_its_event(rows: _FollowUpRows, name: str) -> bool:
    """Return whether an event is nearly always the last of the rows that share its value of this column.

    That is so of one person's periods. Among a cluster's people, the events rather come first.
    """
    person, distinct = rows.table.column(name).factorize()
    is_known = (person >= 0) & ~np.isnan(rows.time)
    person, time, has_event = person[is_known], rows.time[is_known], rows.has_event[is_known]
    if len(distinct) == len(person):
        return False
    first, last = np.full(len(distinct), np.inf), np.full(len(distinct), -np.inf)
    np.minimum.at(first, person, time)
    np.maximum.at(last, person, time)
    informative = has_event & (first < last)[person]
    is_last = (time == last[person])[informative]
    # By chance, an event is last in at most half of the cases.
    excess = is_last.sum() - len(is_last) / 2
    return bool(excess > 2 * np.sqrt(len(is_last)) and is_last.mean() > _NEARLY_ALL)


def _is_delayed_entry(rows: _FollowUpRows, name: str) -> bool:
    """Return whether the column, like a time of entry, is never after the exit, as by chance it would be."""
    entry = numbers(rows.table, name)
    is_known = ~np.isnan(entry) & ~np.isnan(rows.time)
    entry, time, people = entry[is_known], rows.time[is_known], rows.people[is_known]
    if not (entry > 0).any():
        return False
    order = np.argsort(time)
    left_before = np.concatenate([[0], people[order].cumsum()]) / people.sum()
    expected = people @ left_before[time[order].searchsorted(entry)]
    observed = people @ (entry > time * (1 + 1e-6))
    if (
        expected < max(_FEWEST_PEOPLE, status.NEGLIGIBLE_SHARE * people.sum())
        or observed > _TOLERATED_LATE_ENTRIES * expected
    ):
        return False
    # The last of each person's periods also starts late, but then no row runs across another's start.
    starts = np.unique(entry[entry > 0])
    spanned = starts.searchsorted(time * (1 - 1e-6)) - starts.searchsorted(entry, "right")
    return bool(spanned.max() > 0)


def _flags_censored_deaths(rows: _FollowUpRows, name: str) -> bool:
    """Return whether this column, which is named for death, says that some of the censored died."""
    column = rows.table.column(name)
    is_recorded = ~column.missing()
    if column.kind == "date":
        return rows.is_material(is_recorded & rows.is_censored) and not is_recorded.all()
    codes, values = labels(rows.table, name)
    if len(values) > _MOST_CODES and column.kind == "number":  # times of death, blank for the living
        died = np.isclose(numbers(rows.table, name), rows.time) & (not is_recorded.all())
        return rows.is_material(died & rows.is_censored)
    words = np.array([*(fold(str(value)) for value in values), ""], object)
    if "2" in words and "0" not in words:  # either of 1 and 2 may mean death, so the censored must show both
        return all(rows.is_material((words == code)[codes] & rows.is_censored) for code in ("1", "2"))
    means_death = np.array([word in _YES or status.speaks_of_death(word) for word in words])
    return rows.is_material(means_death[codes] & rows.is_censored)


def _names_censored_deaths(rows: _FollowUpRows, name: str) -> bool:
    """Return whether this column gives death as the reason for some of the censoring."""
    column = rows.table.column(name)
    if column.kind != "text" and not column.labels:
        return False
    codes, values = labels(rows.table, name)
    died = np.array([*(status.speaks_of_death(str(value)) for value in values), False])[codes]
    return rows.is_material(died & rows.is_censored)


def _time_of_recoded_rows(rows: _FollowUpRows, horizon: float) -> float | None:
    """Return a time past the horizon that seems to have been given to those who had a competing event.

    They can then no longer be censored, and crowd the risk sets. The sign is a heap of rows at one time at
    which nobody has the event, which is not where follow-up ends, and whose size differs between the arms.
    """
    is_spared = ~rows.has_event & (rows.time >= horizon)
    if not (rows.is_material(rows.is_censored) and rows.is_material(is_spared)):
        return None
    times, index = np.unique(rows.time[is_spared], return_inverse=True)
    people = np.bincount(2 * index + rows.x[is_spared], rows.people[is_spared], 2 * len(times))
    people = people.reshape(-1, 2)  # (time, arm)
    totals, heaps = people.sum(0), people.sum(1)
    if len(times) < 2 or not totals.all():
        return None
    for position in {int(heaps.argmax()), len(times) - 1}:
        time, heap, shares = times[position], heaps[position], people[position] / totals
        pooled = heap / totals.sum()
        z = abs(shares[1] - shares[0]) / np.sqrt(pooled * (1 - pooled) * (1 / totals).sum())
        has_events = rows.people @ (rows.has_event & (rows.time == time)) > 0.02 * heap
        stands_alone = heap > 3 * np.delete(heaps, position).max()
        later_events = rows.people @ (rows.has_event & (rows.time > time))
        is_passed = min(later_events, people[position + 1 :, shares.argmax()].sum()) >= _FEWEST_PEOPLE
        is_beyond_all = time > 1.5 * np.nanmax(rows.time, initial=horizon, where=rows.time != time)
        is_odd = (stands_alone and is_passed) or is_beyond_all
        if is_odd and not has_events and z > _CRITICAL_Z and shares.max() > 0.1:
            return float(time)
    return None
