"""Covariates that give away the treatment or the outcome."""

import math

import numpy as np

from jaxpn._data.encoder import Encoder

_TOLERANCE = 0.05  # a giveaway errs on at most this share of the rarer class
_FALSE_ALARM = 1e-4  # the chance of naming any covariate when none is related to the target
_MAX_GROUPS = 256
_SCREEN_ROWS = 1024


def giveaways(v: np.ndarray, target: np.ndarray, encoder: Encoder) -> list[str]:
    """The covariates from which a threshold, or a choice of values, (almost) recovers a 0/1 target."""
    target = np.asarray(target)
    v, target = np.asarray(v)[: len(target)], target == 1
    n, ones = len(target), int(np.count_nonzero(target))
    rarer = min(ones, n - ones)
    if rarer < 2 or not encoder.width:
        return []
    allowed = int(_TOLERANCE * rarer)
    # A rule errs no more on some rows than on all, so a few rows clear most covariates.
    step = 1 + rarer // (4 * allowed + 64)
    screen = np.concatenate([np.flatnonzero(target == bit)[: max(rarer // step, 64)] for bit in (0, 1)])
    positions: dict[str, list[int]] = {}
    for j, name in enumerate(encoder.columns):
        positions.setdefault(name, []).append(j)

    found = []
    sample = v[screen]
    for name, own in positions.items():
        if n > _SCREEN_ROWS and all(e > allowed for e, _ in _rules(sample[:, own], target[screen])):
            continue
        for errors, log_rules in _rules(v[:, own], target):
            # A union bound on the chance that a shuffled target is matched as well by any such rule.
            log_chance = log_rules + _log_choose(n, errors) - _log_choose(n, ones) + math.log(errors + 1)
            if errors <= allowed and log_chance + math.log(len(positions)) < math.log(_FALSE_ALARM):
                found.append(name)
                break
    return found


def _rules(block: np.ndarray, target: np.ndarray) -> list[tuple[int, float]]:
    """For thresholds and for sets of values: the fewest errors, and the log of the number of rules tried."""
    rules = []
    for j in sorted({0, block.shape[1] - 1}):  # the last may say that the value is missing
        ones, zeros = _tally(block[:, j], target)
        below = np.cumsum(ones - zeros) + zeros.sum()  # errors of "1 above the threshold"
        rules.append((int(min(below.min(), len(target) - below.max())), math.log(2)))
    if block.shape[1] > 1:
        # Irrational weights give each combination of indicators a value of its own.
        weights = np.sqrt(np.arange(block.shape[1]) + np.pi)
        ones, zeros = _tally(np.einsum("ij,j->i", block, weights).round(9), target)
    if len(ones) <= _MAX_GROUPS:
        rules.append((int(np.minimum(ones, zeros).sum()), len(ones) * math.log(2)))
    return rules


def _tally(values: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many ones and zeros each distinct value has, in order of value."""
    distinct, codes = np.unique(values, return_inverse=True)
    ones = np.bincount(codes[target], minlength=len(distinct))
    return ones, np.bincount(codes) - ones


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
