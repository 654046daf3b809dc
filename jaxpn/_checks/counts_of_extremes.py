"""Counts of abnormal values, as terms for the balance check to try.

Having several test results outside their normal ranges may decide both the exposure and the risk. No column
shows much of that alone, and no weighted sum of the columns does, since a value may be too high or too low.
"""

import numpy as np
from jaxtyping import Float

from jaxpn._runtime import hosts

_LIMITS = (1.0, 1.5, 2.0)  # of the normal range, in standard deviations from the mean
_MOST_COUNTED = 8
_FEWEST_COLUMNS = 3  # of two, the check's products and steps already cover the count
_SIGNS = {"from their means": np.abs, "above their means": np.positive, "below their means": np.negative}


def counts_of_extremes(v: Float[np.ndarray, "n column"]) -> tuple[Float[np.ndarray, "term n"], list[str]]:
    """Return centred indicators of having at least so many extreme covariates, and a phrase for each.

    `v` holds the standardized covariates. Only those of more than two values count.
    """
    lowest, highest = v.min(0, initial=np.inf), v.max(0, initial=-np.inf)
    is_measured = hosts.add(((v > lowest) & (v < highest)).sum(0)) > 0
    if is_measured.sum() < _FEWEST_COLUMNS:
        return np.empty((0, len(v))), []
    indicators, phrases = [], []
    for side, signed in _SIGNS.items():
        for limit in _LIMITS:
            count = (signed(v[:, is_measured]) > limit).sum(1)
            for least in range(1, _MOST_COUNTED + 1):
                indicators.append(count >= least)
                phrases.append(f"having {least} or more covariates over {limit:g} standard deviations {side}")
    terms = np.array(indicators, np.float32)
    totals, size = hosts.add((terms.sum(1, keepdims=True), len(v)))
    return terms - totals / np.float32(size), phrases
