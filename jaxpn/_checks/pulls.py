"""How far each measured covariate moves the odds of exposure, on the scale on which hidden bias is stated.

The exposure gets a logistic model of its own, since the run's may leave out what does not affect the outcome.
A covariate's pull is what it adds to the log-odds beyond what the others can stand in for. Two that
are alike then both look weak, so the pull of all together is given too.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxpn._checks.independence import gram_of
from jaxpn._runtime import hosts
from jaxpn._steps.records import Block

_SHARE = 0.95  # of people, whose odds it moves no further
_MOST_SQUARED = 64  # columns; with more, no bend is fitted
_MOST_CELLS = 2**19
_MOST_STEPS = 25


Pulls = tuple[dict[str, float], float | None]  # of each covariate, the strongest first; and of all together


def deferred(block: Block, columns: Sequence[str], shared: bool) -> Callable[[], Pulls]:
    """`columns` names the covariate behind each encoded one. Hosts that share rows must do so now."""
    rows = [block.v, block.x, block.weight]
    return partial(_pulls, hosts.gather(lambda: rows) if shared else [rows], columns)


def _pulls(parts: list[list[np.ndarray]], columns: Sequence[str]) -> Pulls:
    v, x, weight = map(np.concatenate, zip(*parts, strict=True))
    rows = np.random.default_rng(0).permutation(len(x))[
        : max(_MOST_CELLS // max(len(columns), 1), 8 * len(columns))
    ]
    v, x, weight = (np.asarray(own[rows], float) for own in (v, x, weight))
    if not (len(columns) and len(x) and np.ptp(x)):
        return {}, None
    bent = [
        j for j in range(len(columns) * (len(columns) <= _MOST_SQUARED)) if len(np.unique(v[:1024, j])) > 2
    ]
    terms = np.column_stack([v, v[:, bent].clip(-3, 3) ** 2, np.ones(len(x))])
    sources, weight = np.array([*columns, *(columns[j] for j in bent)], object), weight / weight.mean()
    slopes, inverse = _logistic(terms, x, weight)
    found, share = {}, np.average(x, weights=weight)

    def reach(shift: np.ndarray) -> float:
        return float(np.exp(np.quantile(np.abs(shift), _SHARE, weights=weight, method="inverted_cdf")))

    for name in dict.fromkeys(columns):
        own = np.flatnonzero(sources == name)
        found[name] = reach(
            terms @ (inverse[:, own] @ np.linalg.solve(inverse[np.ix_(own, own)], slopes[own]))
        )
    together = reach(terms @ slopes - np.log(share / (1 - share)))
    return dict(sorted(found.items(), key=lambda item: -item[1])), together


def _logistic(terms: np.ndarray, x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the inverse curvature. A weak ridge keeps both finite where the arms separate."""
    ridge, slopes = np.append(np.ones(terms.shape[1] - 1), 1e-6), np.zeros(terms.shape[1])
    share = np.average(x, weights=weight)
    slopes[-1] = np.log(share / (1 - share))
    for _ in range(_MOST_STEPS):
        chance = (1 + np.tanh(terms @ slopes / 2)) / 2
        inverse = np.linalg.inv(
            gram_of(terms * np.sqrt(weight * chance * (1 - chance))[:, None]) + np.diag(ridge)
        )
        step = inverse @ (terms.T @ (weight * (x - chance)) - ridge * slopes)
        reach = np.sqrt(np.mean((terms @ step) ** 2))
        slopes += step / max(reach, 1)
        if reach < 1e-2:
            break
    return slopes, inverse
