"""Randomization within strata: each stratum's chance of treatment is its treated share."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._runtime import hosts

_OWN_RISKS_FROM = 20  # effective rows in each arm; with fewer, residuals about its own risks are too small


class Allocation(NamedTuple):
    keys: np.ndarray  # sorted
    shares: np.ndarray  # 0 or 1 where an arm is absent
    chances: np.ndarray  # (stratum, 2 (K - 1)); NaN where the overall ones must serve
    totals: np.ndarray  # (stratum, arm, cell) weight
    earlier: np.ndarray  # (stratum, arm) the weight on the hosts before this one

    @property
    def one_armed(self) -> np.ndarray:
        return (self.shares == 0) | (self.shares == 1)


def count_strata(batches: Iterable[Any], cells: int, is_pooled: bool) -> Allocation:
    """From every host's batches. If the chances are to be pooled, no stratum has its own."""

    def count() -> tuple[np.ndarray, np.ndarray]:
        merged = np.empty(0, np.uint64), np.empty((cells + 1, 2, 0))
        for batch in batches:
            keys, index = np.unique(batch.stratum, return_inverse=True)
            weight = np.ones(len(index)) if batch.weight is None else batch.weight
            place = index + len(keys) * batch.x.astype(int)
            mass = weight if batch.frequency is None else weight * batch.frequency
            shown = (mass * batch.shows(cell) for cell in range(1, cells))
            sums = [np.bincount(place, own, 2 * len(keys)) for own in (mass, mass * weight, *shown)]
            merged = _merge([merged, (keys, np.reshape(sums, (cells + 1, 2, -1)))])
        return merged

    parts = hosts.gather(count)
    keys, (mass, squares, *shown) = _merge(parts)
    earlier = _merge([(keys, np.zeros((cells + 1, *mass.shape))), *parts[: jax.process_index()]])[1][0]
    large = (mass**2 > (_OWN_RISKS_FROM - 1e-6) * squares).all(0) & (not is_pooled)
    chances = np.stack(shown, axis=1) / np.where(large, mass, np.nan)[:, None]
    totals = np.stack([mass - sum(shown), *shown]).T
    return Allocation(keys, mass[1] / mass.sum(0), chances.reshape(2 * cells - 2, -1).T, totals, earlier.T)


def _merge(parts: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    keys, index = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    joined = np.concatenate([part[1] for part in parts], axis=-1)
    return keys, np.array([[np.bincount(index, arm, len(keys)) for arm in own] for own in joined])
