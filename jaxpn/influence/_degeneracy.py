"""Tell whether first-order theory describes a one-step estimate, or second-order terms rival it."""

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._laws import tilt
from jaxpn.influence._models import Model, conditional_mean, project
from jaxpn.influence._tables import AtomValues

# Together, these flag the square of a mean until that mean is about 4 standard errors from 0.
_STANDARD_ERRORS = np.linspace(-3.5, 3.5, 7)
DRIFT_LIMIT = 0.9
_LARGEST_SHIFT = 3.0  # on the log scale, so that a light atom with a large influence cannot take over


def influence_drift(derivative: Derivative, model: Model, correction: float, se: float) -> float:
    """Return the largest relative change in the influence function, over laws that the data cannot rule out.

    The laws Q lie on the least favourable submodel through the fitted law P, whose score is the efficient
    influence function φ. Along it the data measure the fit's error whatever the learner: the error is the
    one-step `correction`, give or take `se`. The drift is

        max over Q of E|φ_Q - φ_P| / max(E|φ_P|, E|φ_Q|),    with every mean under P.

    That is the size of the second-order term of the von Mises expansion relative to the first. It is near 0
    for a regular functional, and 1 or more if the influence function is degenerate (zero) at such a law.
    """
    prob = derivative.prob
    efficient = project(derivative.influence, prob, model)

    # Not a root mean square, which would magnify the small mass that crosses a kink.
    def mean_absolute(values: AtomValues) -> float:
        return float(np.sum(prob * np.abs(values)))

    fitted_size = mean_absolute(efficient)
    variance = np.sum(prob * efficient**2)
    if variance == 0:
        return np.inf

    # Split φ into scores for Pr(v), Pr(x | v) and Pr(y | x, v). Each tilts its own factor of the law.
    given_stratum = conditional_mean(efficient, prob, over=(1, 2))
    given_stratum_and_arm = conditional_mean(efficient, prob, over=(2,))
    stratum_score = given_stratum
    arm_score = given_stratum_and_arm - given_stratum
    outcome_score = efficient - given_stratum_and_arm

    drifts = []
    # A step t along the submodel changes the functional by about t × variance.
    for step in (correction + se * _STANDARD_ERRORS) / variance:
        law = tilt(
            prob,
            stratum_shift=_limited(step * stratum_score),
            arm_shift=_limited(step * arm_score),
            outcome_shift=_limited(step * outcome_score),
        )
        moved_influence = derivative.evaluate(law).influence
        if not np.isfinite(moved_influence).all():
            return np.inf
        moved_efficient = project(moved_influence, law, model)
        # Against the larger of the two, so that mere growth, as of a ratio, counts for less than vanishing.
        larger_size = max(fitted_size, mean_absolute(moved_efficient))
        drifts.append(mean_absolute(moved_efficient - efficient) / larger_size)
    return max(drifts)


def _limited(shift: np.ndarray) -> np.ndarray:
    return np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)
