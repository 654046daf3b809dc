"""Score tests of "nothing here predicts this 0/1 column", from sums that add across hosts."""

import math
from typing import NamedTuple

import numpy as np

from jaxpn._runtime import hosts

_JOINT_TEST_WIDTH = 100


class Dependence(NamedTuple):
    z: np.ndarray  # each column's, without its sign
    pvalue: float  # of the columns together

    def strongest(self) -> list[int]:
        return [j for j in np.argsort(-self.z) if self.z[j] >= min(3, self.z.max())]


def dependence(
    columns: np.ndarray, target: np.ndarray, chance: np.ndarray, clusters: np.ndarray | None = None
) -> Dependence:
    """Of `target`, which has the given `chance` if nothing predicts it, on (n, width) weighted columns."""
    width = columns.shape[1]
    scores = within_clusters(columns * (target - chance)[:, None], clusters)
    # Rare levels and rare targets mislead the observed and the expected variance in opposite ways.
    spreads = scores, columns * np.sqrt(chance * (1 - chance))[:, None]
    total, variances, grams = hosts.add(
        (
            scores.sum(0),
            [np.einsum("nd,nd->d", spread, spread) for spread in spreads],
            [gram_of(spread) for spread in spreads if 0 < width <= _JOINT_TEST_WIDTH],
        )
    )
    z = np.abs(total) / np.sqrt(np.maximum(np.maximum(*variances), 1e-300))
    together = max((_joint_tail(total, gram) for gram in grams), default=1.0)
    return Dependence(z, 2 * min(together, max(width, 1) * both_tails(z.max(initial=0))))


def both_tails(z: float) -> float:
    return math.erfc(z / math.sqrt(2))


def within_clusters(scores: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The rows' scores, summed for each cluster."""
    if clusters is None or not len(clusters):
        return scores
    order = np.argsort(clusters)
    return np.add.reduceat(scores[order], np.unique(clusters[order], return_index=True)[1])


def gram_of(rows: np.ndarray) -> np.ndarray:
    # In pieces too small for BLAS to wake its threads, which would spin while the device needs the cores.
    return sum((piece.T @ piece for piece in np.array_split(rows, len(rows) // 256 + 1)), np.zeros(()))


def _joint_tail(total: np.ndarray, gram: np.ndarray) -> float:
    """The chi-squared tail by Wilson and Hilferty's cube root, which spares the start-up cost of SciPy."""
    solution, _, rank, _ = np.linalg.lstsq(gram, total, rcond=1e-8)
    spread = 2 / (9 * max(rank, 1))
    z = (np.cbrt(total @ solution / max(rank, 1)) - 1 + spread) / math.sqrt(spread)
    return math.erfc(z / math.sqrt(2)) / 2
