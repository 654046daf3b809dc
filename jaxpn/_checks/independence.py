"""Score tests of the hypothesis that no column predicts a 0/1 target, from sums that add across hosts."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxpn._runtime import hosts

_JOINT_TEST_WIDTH = 100  # the joint test costs n × width²; more columns than this are only tested one by one
_NOTABLE_Z = 3  # a message names the columns that reach it
_LEAST_VARIANCE = 1e-300  # gives a column of zeros z = 0
_RANK_TOLERANCE = 1e-8  # of the largest singular value; collinear columns add no degree of freedom
_ROWS_PER_PRODUCT = 256  # too few for BLAS to wake its threads, which spin while the device needs the cores


class Dependence(NamedTuple):
    """The result of a score test."""

    z: Float[np.ndarray, " column"]  # each column's statistic, without its sign
    pvalue: float  # of the columns together; being a Bonferroni bound, it may exceed 1

    def strongest(self) -> list[int]:
        """Return the columns with a notable z, the largest first; or, if there is none, the largest alone."""
        threshold = min(_NOTABLE_Z, self.z.max())
        return [column for column in np.argsort(-self.z) if self.z[column] >= threshold]


def dependence(
    columns: Float[np.ndarray, "n column"],
    target: Shaped[np.ndarray, " n"],
    probability: Float[np.ndarray, " n"],
    clusters: Int[np.ndarray, " n"] | None = None,
) -> Dependence:
    """Return Rao's score test that the 0/1 `target` has the given `probability`, whatever the columns hold.

    The score for adding the columns v to a logistic model is U = Σ v (target − p). Any row weights must
    already be in v. The variance V of U is estimated both empirically, from the rows' or the clusters'
    scores, and under the model, as Σ p (1 − p) v vᵀ. Rare levels and rare targets mislead the two in opposite
    ways, so each test takes the more cautious.

    The p-value combines two tests by Bonferroni's inequality: the chi-squared test of Uᵀ V⁻ U, which finds
    many weak predictors, and the test of the largest z, which finds a single strong one.
    """
    width = columns.shape[1]
    scores = within_clusters(columns * (target - probability)[:, None], clusters)
    model_based = columns * np.sqrt(probability * (1 - probability))[:, None]
    variance_roots = scores, model_based  # V = rootᵀ root

    variances = [np.einsum("nd,nd->d", root, root) for root in variance_roots]
    covariances = []
    if 0 < width <= _JOINT_TEST_WIDTH:
        covariances = [gram_of(root) for root in variance_roots]
    total_score, variances, covariances = hosts.add((scores.sum(0), variances, covariances))

    empirical_variance, model_variance = variances
    variance = np.maximum(empirical_variance, model_variance)
    z = np.abs(total_score) / np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
    joint_pvalue = max((_joint_pvalue(total_score, covariance) for covariance in covariances), default=1.0)
    largest_z_pvalue = max(width, 1) * both_tails(z.max(initial=0))
    return Dependence(z, 2 * min(joint_pvalue, largest_z_pvalue))


def both_tails(z: float) -> float:
    """Return the two-sided p-value, 2 (1 − Φ(z)), of a standard normal statistic without its sign."""
    return math.erfc(z / math.sqrt(2))


def within_clusters(
    scores: Float[np.ndarray, "n ..."], clusters: Int[np.ndarray, " n"] | None
) -> Float[np.ndarray, "cluster ..."]:
    """Return the scores summed within clusters, for a cluster-robust variance; without any, the rows' own."""
    if clusters is None or not len(clusters):
        return scores
    order = np.argsort(clusters)
    _, starts = np.unique(clusters[order], return_index=True)
    return np.add.reduceat(scores[order], starts)


def gram_of(rows: Float[np.ndarray, "n column"]) -> Float[np.ndarray, "column column"]:
    """Return the Gram matrix, rowsᵀ rows, summed over pieces so small that it takes one thread."""
    pieces = np.array_split(rows, len(rows) // _ROWS_PER_PRODUCT + 1)
    return sum((piece.T @ piece for piece in pieces), np.zeros(()))


def _joint_pvalue(
    score: Float[np.ndarray, " column"], covariance: Float[np.ndarray, "column column"]
) -> float:
    """Return the chi-squared tail of Uᵀ V⁻ U, whose degrees of freedom k are the rank of V.

    The cube root of χ² / k is nearly normal, with mean 1 − 2 / (9 k) and variance 2 / (9 k) (Wilson and
    Hilferty 1931). That approximation spares the start-up cost of SciPy.
    """
    solution, _, rank, _ = np.linalg.lstsq(covariance, score, rcond=_RANK_TOLERANCE)
    chi_squared = score @ solution
    df = max(rank, 1)
    variance = 2 / (9 * df)
    z = (np.cbrt(chi_squared / df) - 1 + variance) / math.sqrt(variance)
    return math.erfc(z / math.sqrt(2)) / 2
