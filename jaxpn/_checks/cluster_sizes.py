"""Whether clusters are so uneven that a sample of them tends to lack the largest.

Such a sample looks more even than its population, so no correction from its own sizes restores the coverage.
"""

import math

import numpy as np

TOLERATED_SKEWNESS = 1.0  # beyond it, 95% intervals missed over 7% of the time where size modified the effect
_LARGEST_LOG_VARIANCE = 100.0  # keeps the exponentials finite


def skewness_of_totals(mass: np.ndarray) -> float:
    """Return the greater skewness of an arm's total size, from the (arm, cluster) sizes.

    The sample's own skewness would miss what it lacks. So sizes above the median are taken to be lognormal,
    whose skewness is (exp σ² + 2) √(exp σ² − 1). That of a sum of G is smaller by √G.
    """
    logs = [np.log(arm[arm > 0]) for arm in mass]
    excess = np.concatenate([np.maximum(arm - np.median(arm), 0) for arm in logs])
    growth = math.exp(min(2 * np.mean(excess**2), _LARGEST_LOG_VARIANCE))
    return (growth + 2) * math.sqrt((growth - 1) / min(map(len, logs)))
