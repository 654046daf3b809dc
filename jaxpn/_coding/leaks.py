"""Covariates that give away the treatment or the outcome."""

import math
from typing import NamedTuple

import numpy as np

from jaxpn._coding.encoder import Encoder

_TOLERANCE = 0.25  # a noisy giveaway's two rates of error add up to at most this
_PLAUSIBLE = 0.45  # and are beyond doubt below this, which a covariate fixed beforehand seldom reaches
_NEAR_PERFECT = 0.05  # of the rarer class: with so few errors it is enough to rule out chance
_FALSE_ALARM = 1e-4  # the chance of naming any covariate when none is related to the target
_MAX_GROUPS = 256
_SCREEN_ROWS = 128  # of each class


class _Rule(NamedTuple):
    errors: int
    rates: float  # of errors among the ones, plus that among the zeros
    log_tried: float


def giveaways(v: np.ndarray, target: np.ndarray, encoder: Encoder, *, noisy: bool = False) -> list[str]:
    """The covariates from which a threshold, or a choice of values, (almost) recovers a 0/1 target.

    With `noisy`, also those that err more often, yet less than an honest predictor would.
    """
    target = np.asarray(target)
    v, target = np.asarray(v)[: len(target)], target == 1
    n, ones = len(target), int(np.count_nonzero(target))
    rarer = min(ones, n - ones)
    if rarer < 2 or not encoder.width:
        return []
    classes = (np.flatnonzero(target == bit) for bit in (0, 1))
    screen = np.concatenate([rows[:: 1 + len(rows) // _SCREEN_ROWS] for rows in classes])
    positions: dict[str, list[int]] = {}
    for j, name in enumerate(encoder.columns):
        positions.setdefault(name, []).append(j)

    def is_telling(rule: _Rule) -> bool:
        # Union bounds over the rules tried: on a shuffled target, and on a good but honest predictor.
        log_tried = rule.log_tried + math.log(len(positions))
        if rule.errors <= _NEAR_PERFECT * rarer:
            log_chance = _log_choose(n, rule.errors) - _log_choose(n, ones) + math.log(rule.errors + 1)
            if log_tried + log_chance < math.log(_FALSE_ALARM):
                return True
        variance = _PLAUSIBLE / 2 * (1 - _PLAUSIBLE / 2) * (1 / ones + 1 / (n - ones))
        beyond_doubt = (_PLAUSIBLE - rule.rates) ** 2 > 2 * variance * (log_tried + 2)
        return noisy and rule.rates <= _TOLERANCE and beyond_doubt

    sample = v[screen]
    return [
        name
        for name, own in positions.items()
        if any(rule.rates < 0.5 for rule in _rules(sample[:, own], target[screen]))  # this clears most
        and any(map(is_telling, _rules(v[:, own], target)))
    ]


def _rules(block: np.ndarray, target: np.ndarray) -> list[_Rule]:
    """The best threshold, and the best set of values."""

    def fewest(ones: np.ndarray, zeros: np.ndarray) -> float:
        below = np.cumsum(ones - zeros) + zeros.sum()  # errors of "1 above the threshold"
        return min(below.min(), ones.sum() + zeros.sum() - below.max())

    rules = []
    for j in sorted({0, block.shape[1] - 1}):  # the last may say that the value is missing
        ones, zeros = _tally(block[:, j], target)
        rates = fewest(ones / ones.sum(), zeros / zeros.sum())
        rules.append(_Rule(int(fewest(ones, zeros)), rates, math.log(2)))
    if block.shape[1] > 1:
        # Irrational weights give each combination of indicators a value of its own.
        weights = np.sqrt(np.arange(block.shape[1]) + np.pi)
        ones, zeros = _tally(np.einsum("ij,j->i", block, weights).round(9), target)
    if len(ones) <= _MAX_GROUPS:
        rates = np.minimum(ones / ones.sum(), zeros / zeros.sum()).sum()
        rules.append(_Rule(int(np.minimum(ones, zeros).sum()), rates, len(ones) * math.log(2)))
    return rules


def _tally(values: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many ones and zeros each distinct value has, in order of value."""
    distinct, codes = np.unique(values, return_inverse=True)
    ones = np.bincount(codes[target], minlength=len(distinct))
    return ones, np.bincount(codes) - ones


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
