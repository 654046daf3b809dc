"""Time to an event: who was seen up to the horizon, and Kaplan-Meier curves to stand in for the rest."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpn._estimands.cells import Cells
from jaxpn._runtime import hosts
from jaxpn._steps.records import Follow

_MOST_TIMES = 2**18  # beyond so many distinct ones, times lose their last bits
# Within a period, everyone's hazards are taken to have one shape. If they do not, K periods leave a bias of
# order 1 / K², against a standard error of order 1 / √exits. So K grows as the fourth root of the exits. Each
# K compiles anew, and so there are few. The keys are the events, and the censorings, from which K serves.
_PERIODS_BY_EXITS = {0: 1, 20: 2, 100: 4, 2_000: 6, 20_000: 10}


class FollowUp(NamedTuple):
    """Curves over (group, time), for each arm and receipt. The last time is that of those who stayed."""

    times: np.ndarray
    bits: int  # that the times have lost
    periods: np.ndarray  # of each time
    seen: np.ndarray  # `Follow.seen` of an event, or of staying
    outcomes: np.ndarray  # (no event or event, group, time)
    passed: np.ndarray  # (censoring or event, group, time) shares of the period's hazard
    midpoints: np.ndarray  # (group, period)
    is_censored: bool  # anyone
    open_ended: np.ndarray  # (group,) the time at which its last person was censored, or NaN

    @classmethod
    def of(cls, times: np.ndarray, bits: int, exits: np.ndarray, count: int) -> "FollowUp":
        """From the (no event or event, group, time) weight of those who leave, for so many periods.

        Where times tie, events come first.
        """
        others, events = exits
        at_risk = np.flip(np.flip(others + events, 1).cumsum(1), 1)
        later = np.pad(at_risk[:, 1:], [(0, 0), (0, 1)])
        censored = others * np.isfinite(times)
        hazard, censoring = _over(events, at_risk), _over(censored, others + later)
        free = np.cumprod(1 - hazard, 1)[:, -1:]
        # The derivative of the curve's end in each person's weight: the infinitesimal jackknife.
        jump = free * _over(at_risk[:, :1], others + later)
        usual = 1 - free - (jump * hazard).cumsum(1)
        staying = np.cumprod(1 - np.pad(censoring[:, :-1], [(0, 0), (1, 0)]), 1)

        leaving = (censored + events).sum(0)
        periods = (count * _over(leaving.cumsum() - leaving / 2, leaving.sum())).astype(int)
        periods[-1] = count
        within = periods == np.arange(count)[:, None]
        each = np.stack([censoring, hazard])[:, :, None] * within
        shares = _over(each, each.sum(-1, keepdims=True))
        passed = ((shares.cumsum(-1) - shares * np.array([1, 0])[:, None, None, None]) * within).sum(2)
        last = np.where(at_risk > 0, times, -np.inf).max(1)
        return cls(
            times,
            bits,
            periods,
            _over(1, staying),
            np.stack([usual, usual + jump]),
            passed,
            (shares[0] * passed[1][:, None]).sum(-1),
            bool(censored.any()),
            np.where(np.isfinite(last) & (free[:, 0] > 1e-12), last.clip(0), np.nan),
        )

    def follow(self, group: np.ndarray, time: np.ndarray, event: np.ndarray) -> Follow:
        place = self.times.searchsorted(_coarse(time, self.bits))
        seen = self.seen[group, place] * (event | np.isinf(time))
        outcome = self.outcomes[1 * event, group, place]
        return Follow(seen, outcome, self.periods[place].astype(np.int8), *self.passed[:, group, place])


def follow_up(batches: Iterable[Any], cells: Cells) -> FollowUp:
    """From every host's batches, whose `time` is infinite for those who stayed to the horizon."""
    kinds = 4 * cells.receipts

    def count() -> tuple[Any, np.ndarray]:
        merged, leavers = (np.array([np.inf]), 0, np.zeros((kinds, 1))), np.zeros(2)
        for batch in batches:
            times, index = np.unique(batch.time, return_inverse=True)
            people = np.ones(len(index)) if batch.frequency is None else batch.frequency
            mass = people if batch.weight is None else people * batch.weight
            kind = (2 * (batch.y % 2) + batch.x) * cells.receipts + batch.y // 2
            exits = np.bincount(kind.astype(int) * len(times) + index, mass, kinds * len(times))
            merged = _merge([merged, (times, 0, exits.reshape(kinds, -1))])
            leavers += np.bincount(batch.y % 2, people * np.isfinite(batch.time), 2)
        return merged, leavers

    parts, leavers = zip(*hosts.gather(count), strict=True)
    fewest = np.sum(leavers, 0).min()
    periods = max(count for needed, count in _PERIODS_BY_EXITS.items() if fewest >= needed)
    times, bits, exits = _merge(list(parts))
    return FollowUp.of(times, bits, exits.reshape(2, kinds // 2, -1), periods if cells.is_modelled else 1)


def _merge(parts: list[Any]) -> tuple[np.ndarray, int, np.ndarray]:
    """At the finest grain that fits, which the order of the parts does not change."""
    times, bits = np.concatenate([part[0] for part in parts]), max(part[1] for part in parts)
    distinct = np.unique(_coarse(times, bits))
    while np.count_nonzero(np.diff(_coarse(distinct, bits).view(np.int64))) >= _MOST_TIMES:
        bits += 1
    distinct, index = np.unique(_coarse(times, bits), return_inverse=True)
    exits = np.concatenate([part[2] for part in parts], axis=1)
    return distinct, bits, np.array([np.bincount(index, own, len(distinct)) for own in exits])


def _coarse(times: np.ndarray, bits: int) -> np.ndarray:
    return (np.ascontiguousarray(times).view(np.int64) >> bits << bits).view(np.float64)


def _over(above: Any, below: Any) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
