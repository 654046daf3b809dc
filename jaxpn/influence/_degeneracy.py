"""Tell whether first-order theory describes a one-step estimate, or second-order terms rival it."""

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._laws import tilt
from jaxpn.influence._models import Model, average, project

# Together, these flag the square of a mean until that mean is about 4 standard errors from 0.
_STANDARD_ERRORS = np.linspace(-3.5, 3.5, 7)
DRIFT_LIMIT = 0.9
_LARGEST_SHIFT = 3.0  # on the log scale, so that a light atom with a large influence cannot take over


def influence_drift(derivative: Derivative, model: Model, correction: float, se: float) -> float:
    """The largest relative change in the influence function, over laws that the data cannot rule out.

    The laws lie on the least favourable submodel, where the data measure the fit's error whatever the
    learner: it is `correction`, give or take `se`. The change is the second-order term relative to the
    first. It is near 0 for a regular functional, and 1 or more if the function vanishes at such a law.
    """
    prob = derivative.prob
    influence = project(derivative.influence, prob, model)

    def norm(values: np.ndarray) -> float:
        # Not a root mean square, which would magnify the small mass that crosses a kink.
        return float(np.sum(prob * np.abs(values)))

    size, variance = norm(influence), np.sum(prob * influence**2)
    if variance == 0:
        return np.inf
    by_stratum, by_arm = average(influence, prob, (1, 2)), average(influence, prob, (2,))
    scores = by_stratum, by_arm - by_stratum, influence - by_arm
    drifts = []
    for step in (correction + se * _STANDARD_ERRORS) / variance:
        law = tilt(prob, *(np.clip(step * score, -_LARGEST_SHIFT, _LARGEST_SHIFT) for score in scores))
        moved = derivative.evaluate(law)[1]
        if not np.isfinite(moved).all():
            return np.inf
        moved = project(moved, law, model)
        # Against the larger of the two, so that mere growth, as of a ratio, counts for less than vanishing.
        drifts.append(norm(moved - influence) / max(size, norm(moved)))
    return max(drifts)
