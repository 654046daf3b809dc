"""Kaplan-Meier curves up to the horizon, and the pseudo-values and IPC weights that they give each row.

The curves are estimated separately in each `group`: an arm, crossed with the treatment received if that is
recorded. The axis `time` runs over the distinct times at which anyone left the risk set. Its last entry is
infinite, and stands for those who reached the horizon without the event. The axis `status` is (no event,
event), and `process` is (censoring, event). A `period` is a stretch of time with fitted hazards of its own.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpn._estimands.cells import Cells
from jaxpn._runtime import hosts
from jaxpn._steps.records import Follow

_MOST_TIMES = 2**18  # beyond so many distinct ones, times lose their last bits, so that memory is bounded
# Within a period, everyone's hazards are taken to have one shape. If they do not, K periods leave a bias of
# order 1 / K², against a standard error of order 1 / √exits. So K grows as the fourth root of the exits. Each
# K compiles anew, and so there are few. The keys are the events, and the censorings, from which K serves.
_PERIODS_BY_EXITS = {0: 1, 20: 2, 100: 4, 2_000: 6, 20_000: 10}
_ZERO_SURVIVAL = 1e-12  # a curve that ends below this has reached 0, but for rounding

# The distinct times, the number of low bits that they have lost, and the weight that leaves at each.
_ExitTable = tuple[Float[np.ndarray, " time"], int, Float[np.ndarray, "status_and_group time"]]


class FollowUp(NamedTuple):
    """Tables from which a row's censoring terms are looked up by its group, time and status."""

    times: Float[np.ndarray, " time"]
    bits: int  # the number of low bits that the times have lost
    periods: Int[np.ndarray, " time"]  # the period of each time; one past the last for the infinite time
    seen: Float[np.ndarray, "group time"]  # the IPC weight of an event, or of reaching the horizon
    outcomes: Float[np.ndarray, "status group time"]  # pseudo-values of the risk by the horizon
    passed: Float[np.ndarray, "process group time"]  # the share of its period's hazard that a row underwent
    midpoints: Float[np.ndarray, "group period"]  # that share of the event's hazard, averaged over censorings
    is_censored: bool  # whether anyone was censored before the horizon
    open_ended: Float[np.ndarray, " group"]  # when its last person was censored; NaN if the curve is complete

    @classmethod
    def of(
        cls,
        times: Float[np.ndarray, " time"],
        bits: int,
        exits: Float[np.ndarray, "status group time"],
        count: int,
    ) -> "FollowUp":
        """Return the tables for `count` periods, from the weight of those who leave at each time.

        Survival S and the probability G of remaining uncensored are product-limit estimates (Kaplan and
        Meier 1958). Where times tie, events come first, so those who have one are not at risk of censoring.
        The inverse probability of censoring (IPC) weight at time t is 1 / G(t−).
        """
        non_events, events = exits
        at_risk = np.flip(np.flip(non_events + events, 1).cumsum(1), 1)
        at_risk_next = np.pad(at_risk[:, 1:], [(0, 0), (0, 1)])
        survivors = non_events + at_risk_next  # at risk, and without the event at this time
        censored = non_events * np.isfinite(times)

        event_hazard = _ratio_or_zero(events, at_risk)
        censoring_hazard = _ratio_or_zero(censored, survivors)
        survival = np.cumprod(1 - event_hazard, 1)[:, -1:]  # at the horizon
        previous_censoring_hazard = np.pad(censoring_hazard[:, :-1], [(0, 0), (1, 0)])
        p_uncensored = np.cumprod(1 - previous_censoring_hazard, 1)

        periods = _assign_periods((censored + events).sum(0), count)
        passed, midpoints = _progress_within_periods(censoring_hazard, event_hazard, periods, count)

        last_time = np.where(at_risk > 0, times, -np.inf).max(1)
        is_open_ended = np.isfinite(last_time) & (survival[:, 0] > _ZERO_SURVIVAL)
        return cls(
            times=times,
            bits=bits,
            periods=periods,
            seen=_ratio_or_zero(1, p_uncensored),
            outcomes=_pseudo_values(survival, event_hazard, at_risk[:, :1], survivors),
            passed=passed,
            midpoints=midpoints,
            is_censored=bool(censored.any()),
            # A missing outcome counts as censored at time -1, which is reported as 0.
            open_ended=np.where(is_open_ended, last_time.clip(0), np.nan),
        )

    def follow(
        self, group: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"], event: Bool[np.ndarray, " n"]
    ) -> Follow:
        """Return each row's censoring terms. The IPC weight of a censored row is 0."""
        time_index = self.times.searchsorted(_truncate(time, self.bits))
        is_uncensored = event | np.isinf(time)
        ipc_weight = self.seen[group, time_index] * is_uncensored
        pseudo_value = self.outcomes[event.astype(int), group, time_index]
        period = self.periods[time_index].astype(np.int8)
        censoring_passed, hazard_passed = self.passed[:, group, time_index]
        return Follow(ipc_weight, pseudo_value, period, censoring_passed, hazard_passed)


def _pseudo_values(
    survival: Float[np.ndarray, "group 1"],
    hazard: Float[np.ndarray, "group time"],
    group_size: Float[np.ndarray, "group 1"],
    survivors: Float[np.ndarray, "group time"],
) -> Float[np.ndarray, "status group time"]:
    """Return infinitesimal-jackknife pseudo-values of the Kaplan-Meier risk, 1 − S, at the horizon.

    A pseudo-value is the estimate plus n times its derivative in the person's weight. With r(t) at risk, d(t)
    events and the hazard h = d / r, that of a person who leaves at T, with an event (δ = 1) or without, is

        1 − S + δ J(T) − Σ_{t ≤ T} J(t) h(t),   where J(t) = n S / (r(t) − d(t)).

    Their mean in a group is 1 − S, and their spread gives Greenwood's variance. They are the first-order
    form of the leave-one-out pseudo-observations of Andersen, Klein and Rosthøj (2003).
    """
    jump = survival * _ratio_or_zero(group_size, survivors)
    without_event = 1 - survival - (jump * hazard).cumsum(1)
    return np.stack([without_event, without_event + jump])


def _assign_periods(exits: Float[np.ndarray, " time"], count: int) -> Int[np.ndarray, " time"]:
    """Return each time's period, so that the periods hold about equal shares of the early exits."""
    midrank = _ratio_or_zero(exits.cumsum() - exits / 2, exits.sum())
    periods = (count * midrank).astype(int)
    periods[-1] = count  # those who reached the horizon went through every period
    return periods


def _progress_within_periods(
    censoring_hazard: Float[np.ndarray, "group time"],
    event_hazard: Float[np.ndarray, "group time"],
    periods: Int[np.ndarray, " time"],
    count: int,
) -> tuple[Float[np.ndarray, "process group time"], Float[np.ndarray, "group period"]]:
    """Return `FollowUp.passed` and `FollowUp.midpoints`.

    A fitted model gives each person one cumulative hazard for a whole period. The group's Nelson-Aalen
    increments say what share of it has accrued by each time within the period.
    """
    is_in_period = periods == np.arange(count)[:, None]  # (period, time)
    increments = np.stack([censoring_hazard, event_hazard])[:, :, None] * is_in_period
    shares = _ratio_or_zero(increments, increments.sum(-1, keepdims=True))  # (process, group, period, time)
    accrued = shares.cumsum(-1)
    accrued[0] -= shares[0]  # events come first, so the censorings at a row's own time lie ahead of it
    passed = (accrued * is_in_period).sum(2)
    midpoints = (shares[0] * passed[1][:, None]).sum(-1)
    return passed, midpoints


def follow_up(batches: Iterable[Any], cells: Cells) -> FollowUp:
    """Return the Kaplan-Meier tables of all hosts' rows.

    The `time` of a `Batch` is infinite for those who reached the horizon without the event.
    """
    groups = 2 * cells.receipts
    tables, early_exits = zip(*hosts.gather(lambda: _count_exits(batches, cells.receipts)), strict=True)
    times, bits, exits = _merge(list(tables))

    period_count = 1
    if cells.is_modelled:
        fewest_exits = np.sum(early_exits, 0).min()  # the events or the censorings
        period_count = max(count for needed, count in _PERIODS_BY_EXITS.items() if fewest_exits >= needed)
    return FollowUp.of(times, bits, exits.reshape(2, groups, -1), period_count)


def _count_exits(batches: Iterable[Any], receipts: int) -> tuple[_ExitTable, Float[np.ndarray, " status"]]:
    """Return this host's table of exits, and the numbers of people who were censored and had the event."""
    table_rows = 4 * receipts  # status × arm × treatment received
    table: _ExitTable = np.array([np.inf]), 0, np.zeros((table_rows, 1))
    early_exits = np.zeros(2)
    for batch in batches:
        times, time_index = np.unique(batch.time, return_inverse=True)
        people = np.ones(len(time_index)) if batch.frequency is None else batch.frequency
        mass = people if batch.weight is None else people * batch.weight
        status = batch.y % 2
        received = batch.y // 2
        table_row = (2 * status + batch.x) * receipts + received
        exits = np.bincount(table_row.astype(int) * len(times) + time_index, mass, table_rows * len(times))
        table = _merge([table, (times, 0, exits.reshape(table_rows, -1))])
        early_exits += np.bincount(status, people * np.isfinite(batch.time), 2)
    return table, early_exits


def _merge(tables: list[_ExitTable]) -> _ExitTable:
    """Return the sum of the tables, on the finest grid of at most `_MOST_TIMES` times.

    That grid does not depend on the order of the tables, so chunks and hosts do not change the answer.
    """
    all_times, all_bits, all_exits = zip(*tables, strict=True)
    times = np.concatenate(all_times)
    bits = max(all_bits)
    distinct = np.unique(_truncate(times, bits))
    # The times are compared as integers, because the difference of two infinities is undefined.
    while np.count_nonzero(np.diff(_truncate(distinct, bits).view(np.int64))) >= _MOST_TIMES:
        bits += 1
    distinct, time_index = np.unique(_truncate(times, bits), return_inverse=True)
    exits = np.concatenate(all_exits, axis=1)
    return distinct, bits, np.array([np.bincount(time_index, row, len(distinct)) for row in exits])


def _truncate(times: Float[np.ndarray, " n"], bits: int) -> Float[np.ndarray, " n"]:
    """Return the times with the lowest `bits` bits of their float64 form set to zero."""
    return (np.ascontiguousarray(times).view(np.int64) >> bits << bits).view(np.float64)


def _ratio_or_zero(numerator: np.ndarray | float, denominator: np.ndarray | float) -> np.ndarray:
    """Return the ratio, or 0 where the denominator is 0, as it is once nobody is at risk."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
