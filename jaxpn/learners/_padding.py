"""Rows of padding, as a model on the host may see them."""

from typing import Any

import numpy as np

from jaxpn.learners._base import Learner, is_traceable


def padded_with_copies(learner: Learner | None, v: Any, is_real: Any) -> Any:
    """Return the (n, d) covariates for this learner, with a copy of a real row in place of any other row.

    Padding is zeros, which the data need not hold, and a model such as a one-hot encoder refuses a value
    that it has never seen. A compiled learner refuses nothing, so it gets `v` as it is. `is_real`
    may be the rows' weights.
    """
    if is_traceable(learner):
        return v
    v, is_real = np.asarray(v), np.asarray(is_real, bool)
    return np.where(is_real[:, None], v, v[is_real.argmax()])
