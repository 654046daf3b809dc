"""One design's estimates, against its truth."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr

import jaxpn
from bench.studies.large_sample.law import SAMPLE_SIZE, Law, draw
from bench.studies.large_sample.options import Option
from bench.studies.large_sample.truth import true_bounds

LARGEST_Z = 4.0  # among 500 unbiased estimates, one exceeds this about 3 times in 100
_LEVEL = 1 - 2 * float(ndtr(-LARGEST_Z))
_LEAST_ERROR = 1e-4  # a bound of exactly 0 or 1 has no standard error


class Comparison(NamedTuple):
    """Each pair is for the lower and the upper bound."""

    truth: tuple[float, float]
    estimate: tuple[float, float]
    standard_error: tuple[float, float]
    interval: tuple[float, float]  # as wide as LARGEST_Z; the exact method's does not follow from the rest
    is_sharp: bool
    gives_verdict: bool
    warnings: list[str]

    @property
    def z(self) -> np.ndarray:
        """Return the errors in standard errors. A bound that need not be sharp errs only inwards."""
        z = np.subtract(self.estimate, self.truth) / np.maximum(self.standard_error, _LEAST_ERROR)
        return z if self.is_sharp else np.array([max(z[0], 0), min(z[1], 0)])

    @property
    def is_biased(self) -> bool:
        covers = self.interval[0] <= self.truth[0] + _LEAST_ERROR
        covers &= self.interval[1] >= self.truth[1] - _LEAST_ERROR
        return not (covers and np.all(np.abs(self.z) <= LARGEST_Z))

    @property
    def fails(self) -> bool:
        return self.is_biased and self.gives_verdict


def compare(design: Option, size: int = SAMPLE_SIZE) -> Comparison:
    """Return jaxpn's answer beside the truth, for one sample. With `by`, that is one subgroup's answer.

    Raises:
        jaxpn.InputError: jaxpn refuses the design.
    """
    law = Law(**design.law)
    sample = draw(law, np.random.default_rng(zlib.crc32(design.name.encode())), size)
    table = pl.DataFrame(sample.columns)
    if law.tabulated:
        table = table.group_by(table.columns, maintain_order=True).len("count")

    learner = {"learner": "logistic"} if "covariates" in design.arguments else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
        result = jaxpn.estimate(table, treatment="x", outcome="y", **(learner | design.arguments))
    if law.subgroups:
        result = result.groups[True]

    truth = true_bounds(sample, design.arguments)
    return Comparison(
        truth=(truth.lower, truth.upper),
        estimate=(result.lower, result.upper),
        standard_error=(result.lower_se, result.upper_se),
        interval=result.interval(_LEVEL),
        is_sharp=truth.is_sharp,
        gives_verdict=not result.to_dict()["doubted"],
        warnings=list(result.warnings),
    )
