"""How far each measured covariate moves the odds of exposure, on the scale on which hidden bias is stated.

The exposure gets a logistic model of its own, since the run's may leave out what does not affect the outcome.
A covariate's pull is what it adds to the log-odds beyond what the others can stand in for. Two that
are alike then both look weak, so the pull of all together is given too.

Hidden bias bounds the shift of every person, so the benchmark for it is a covariate's greatest shift. The
95th percentile is given too, but it cannot show a covariate that fewer than 5% of people have.
"""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist

import numpy as np

from jaxpn._checks.independence import gram_of
from jaxpn._runtime import hosts
from jaxpn._steps.records import Block

_SHARE = 0.95  # of people, whose odds it moves no further
_MOST_SQUARED = 64  # columns; with more, no bend is fitted
_MOST_STEPS = 25
_LONGEST_STEP = 3  # in anyone's log-odds; with steps beyond about 4, Newton's method can cycle
_SETTLED = 0.05  # in anyone's log-odds; the next step would be about its square
_FALSE_SHIFTS = 0.05  # the probability, over all terms, that noise is taken for a shift
_ROWS_PER_OUTLIER, _MOST_OUTLIERS = 200, 10  # at each end of a column; more than ten are a group of people
_PRIOR_SD = 2.5  # of a rare level's log odds ratio: wide enough for an odds ratio of 100

# The 95th percentile of each covariate's shifts, the strongest first, and that of all together; then the same
# for the greatest shifts, if a model was fitted.
Pulls = tuple[dict[str, float], float | None] | tuple[dict[str, float], float, dict[str, float], float]


def deferred(block: Block, columns: Sequence[str], shared: bool) -> Callable[[], Pulls]:
    """`columns` names the covariate behind each encoded one. Hosts that share rows must do so now."""
    rows = [block.v, block.x, block.weight]
    return partial(_pulls, hosts.gather(lambda: rows) if shared else [rows], columns)


def _pulls(parts: list[list[np.ndarray]], columns: Sequence[str]) -> Pulls:
    v, x, weight = (np.concatenate(arrays).astype(float) for arrays in zip(*parts, strict=True))
    if not (len(columns) and len(x) and np.ptp(x)):
        return {}, None
    terms, sources = _terms(v, columns)
    weight = weight / weight.mean()
    slopes, inverse, covariance = _logistic(terms, x, weight)
    critical = NormalDist().inv_cdf(1 - _FALSE_SHIFTS / (2 * len(sources)))

    usual, greatest = {}, {}
    unscaled = inverse @ terms.T
    for name in dict.fromkeys(columns):
        places = np.flatnonzero(sources == name)
        square = np.ix_(places, places)
        # The residuals of the covariate's terms from their weighted regression on all other terms.
        residuals = unscaled[places].T @ np.linalg.inv(inverse[square])
        margins = critical * _standard_errors(residuals, covariance[square])
        usual[name], greatest[name] = _factors(residuals @ slopes[places], margins, weight)

    share = np.average(x, weights=weight)
    shifts = terms @ slopes - np.log(share / (1 - share))
    usual_of_all, greatest_of_all = _factors(shifts, critical * _standard_errors(terms, covariance), weight)
    greatest_of_all = max(greatest_of_all, *greatest.values())
    if len(greatest) == 1:
        greatest = dict.fromkeys(greatest, greatest_of_all)
    return _strongest_first(usual), usual_of_all, _strongest_first(greatest), greatest_of_all


def _terms(v: np.ndarray, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's terms, the last of which is the intercept, and the covariate behind each other one.

    A column of more than two values is winsorized, so that an outlier sets neither its slope nor its
    greatest shift, and it gets a square.
    """
    graded = np.flatnonzero(((v > v.min(0)) & (v < v.max(0))).any(0))
    outliers = min(max(len(v) // _ROWS_PER_OUTLIER, 1), _MOST_OUTLIERS)
    ordered = np.sort(v[:, graded], axis=0)
    clipped = v[:, graded].clip(ordered[outliers], ordered[-1 - outliers])
    varies = np.ptp(clipped, axis=0) > 0
    terms = v.copy()
    terms[:, graded] = (clipped - clipped.mean(0)) / np.where(varies, clipped.std(0), np.inf)
    squared = graded if len(columns) <= _MOST_SQUARED else graded[:0]
    terms = np.column_stack([terms, terms[:, squared] ** 2, np.ones(len(v))])
    return terms, np.array([*columns, *(columns[j] for j in squared)], object)


def _standard_errors(terms: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the standard error of each row's product with coefficients that have this covariance."""
    return np.sqrt(np.einsum("ij,ij->i", terms @ covariance, terms).clip(0))


def _factors(shifts: np.ndarray, margins: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Return the 95th percentile and the greatest of the shifts in log-odds, as factors on the odds.

    The plain maximum would be the noise of the rarest level. So the greatest is the estimate for the person
    whose shift has the highest lower confidence limit. It is never less than the percentile, which also
    stands in if no shift exceeds its margin of error.
    """
    sizes = np.abs(shifts)
    usual = np.quantile(sizes, _SHARE, weights=weight if np.ptp(weight) else None, method="inverted_cdf")
    surest = np.argmax(sizes - margins)
    greatest = max(sizes[surest], usual) if sizes[surest] > margins[surest] else usual
    return float(np.exp(usual)), float(np.exp(greatest))


def _strongest_first(factors: dict[str, float]) -> dict[str, float]:
    return dict(sorted(factors.items(), key=lambda item: -item[1]))


def _ridge(terms: np.ndarray) -> np.ndarray:
    """Return each term's penalty, which keeps its slope and standard error finite where the arms separate.

    A rare level is far from its mean when standardized, so a penalty of 1 would not hold it. E t⁴ / E t² is
    about the square of that distance, which puts the prior on the level's own log odds ratio.
    """
    squares = (terms - terms.mean(0)) ** 2
    distances = (squares**2).mean(0) / squares.mean(0).clip(1e-12)
    ridge = np.maximum(distances / _PRIOR_SD**2, 1)
    ridge[-1] = 1e-6  # the intercept is free
    return ridge


def _logistic(terms: np.ndarray, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the coefficients, the inverse curvature, and their covariance, which allows for the weights."""
    ridge, slopes = _ridge(terms), np.zeros(terms.shape[1])
    share = np.average(x, weights=weight)
    slopes[-1] = np.log(share / (1 - share))
    for _ in range(_MOST_STEPS):
        chance = (1 + np.tanh(terms @ slopes / 2)) / 2
        scaled = terms * np.sqrt(weight * chance * (1 - chance))[:, None]
        inverse = np.linalg.inv(gram_of(scaled) + np.diag(ridge))
        step = inverse @ (terms.T @ (weight * (x - chance)) - ridge * slopes)
        reach = np.abs(terms @ step).max()  # a mean would overlook a rare level that overshoots
        slopes += step / max(reach / _LONGEST_STEP, 1)
        if reach < _SETTLED:
            break
    if not np.ptp(weight):
        return slopes, inverse, inverse
    spread = gram_of(scaled * np.sqrt(weight)[:, None]) + np.diag(ridge)
    return slopes, inverse, inverse @ spread @ inverse
