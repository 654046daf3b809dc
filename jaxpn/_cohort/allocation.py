"""Randomization within strata: each stratum's chance of treatment is its treated share."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpn._runtime import hosts

_OWN_RISKS_FROM = 20  # effective rows in each arm; with fewer, residuals about its own risks are too small


class Allocation(NamedTuple):
    keys: np.ndarray  # sorted
    shares: np.ndarray  # 0 or 1 where an arm is absent
    risks: np.ndarray  # (stratum, arm); NaN where the overall ones must serve

    @property
    def one_armed(self) -> np.ndarray:
        return (self.shares == 0) | (self.shares == 1)


def count_strata(pieces: Iterable[Any], clustered: bool) -> Allocation:
    """From every host's pieces."""

    def count() -> tuple[np.ndarray, np.ndarray]:
        merged = np.empty(0, np.uint64), np.empty((3, 2, 0))
        for piece in pieces:
            keys, index = np.unique(piece.stratum, return_inverse=True)
            weight = np.ones(len(index)) if piece.weight is None else piece.weight
            place = index + len(keys) * piece.x.astype(int)
            mass = weight if piece.frequency is None else weight * piece.frequency
            sums = [np.bincount(place, own, 2 * len(keys)) for own in (mass, mass * piece.y, mass * weight)]
            merged = _merge([merged, (keys, np.reshape(sums, (3, 2, -1)))])
        return merged

    keys, (mass, events, squares) = _merge(hosts.gather(count))
    large = (mass**2 > (_OWN_RISKS_FROM - 1e-6) * squares).all(0) & (not clustered)
    risks = np.divide(events, mass, out=np.full(mass.shape, np.nan), where=large[None])
    return Allocation(keys, mass[1] / mass.sum(0), risks.T)


def _merge(parts: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    keys, index = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    joined = np.concatenate([part[1] for part in parts], axis=-1)
    return keys, np.array([[np.bincount(index, arm, len(keys)) for arm in own] for own in joined])
