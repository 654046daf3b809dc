"""Covariates that give away the treatment or the outcome (target leakage).

A covariate is reported if a simple classification rule on it alone, a threshold or a set of its values,
recovers the 0/1 target too well. As the best of many rules is taken, each test has a Bonferroni correction.

In shapes, `column` runs over the encoded columns of one covariate, and `value` over its distinct values.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._coding.encoder import Encoder

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Real, Shaped

# A rule is nearly perfect if its errors are at most this share of the rarer class. With so few errors, it is
# enough to rule out coincidence.
_NEARLY_PERFECT = 0.05
_FALSE_ALARM = 1e-4  # the probability of naming any covariate when none is related to the target

# These limits are on a rule's summed error rates, which are 0 if it is perfect and 1 if it is useless.
_NOISY_LEAK_RATES = 0.25  # a noisy leak has at most this
_HONEST_RATES = 0.45  # and is significantly below this, which a covariate fixed beforehand seldom reaches
_SCREEN_RATES = 0.5  # a covariate that does no better on a few rows is cleared without looking at the rest
_LOG_NOISY_LEVEL = -2  # the logarithm of the significance level of the test against `_HONEST_RATES`

_SCREEN_ROWS = 128  # of each class, at most
_MAX_GROUPS = 256  # a covariate with more values is a measurement, for which only thresholds are tried
_COMBINATION_DECIMALS = 9  # sums that agree so far differ only by rounding


class _Rule(NamedTuple):
    """How well the best rule of one family classifies the rows.

    Attributes:
        errors: the fewest misclassified rows of any rule in the family.
        summed_rates: the least sum of the false negative and false positive rates, or 1 - Youden's J.
        log_tried: the logarithm of the number of rules that the Bonferroni correction allows for.
    """

    errors: int
    summed_rates: float
    log_tried: float


def giveaways(
    v: Float[np.ndarray, "padded_n feature"],
    target: Shaped[np.ndarray, " n"],
    encoder: Encoder,
    *,
    noisy: bool = False,
) -> list[str]:
    """Return the covariates from which a threshold, or a choice of values, (almost) recovers a 0/1 target.

    `v` holds the encoded covariates, and its rows beyond the target's are ignored. With `noisy`, the answer
    includes covariates that err more often, yet less often than an honest predictor would.
    """
    is_one = np.asarray(target) == 1
    n = len(is_one)
    v = np.asarray(v)[:n]
    ones = int(np.count_nonzero(is_one))
    if min(ones, n - ones) < 2 or not encoder.width:
        return []
    columns_by_covariate: dict[str, list[int]] = {}
    for position, name in enumerate(encoder.columns):
        columns_by_covariate.setdefault(name, []).append(position)

    def is_leak(rule: _Rule) -> bool:
        log_tried = rule.log_tried + math.log(len(columns_by_covariate))
        if _is_nearly_perfect(rule.errors, n, ones, log_tried):
            return True
        return noisy and _beats_honest_predictor(rule.summed_rates, n, ones, log_tried)

    screen = _screening_rows(is_one)
    screened_v = v[screen]
    leaks = []
    for name, columns in columns_by_covariate.items():
        screened_rules = _best_rules(screened_v[:, columns], is_one[screen])
        if not any(rule.summed_rates < _SCREEN_RATES for rule in screened_rules):
            continue  # this clears most covariates
        if any(map(is_leak, _best_rules(v[:, columns], is_one))):
            leaks.append(name)
    return leaks


def _screening_rows(is_one: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " screened"]:
    """Return a few evenly spaced rows of each class."""
    samples = []
    for in_class in (~is_one, is_one):
        rows = np.flatnonzero(in_class)
        step = 1 + len(rows) // _SCREEN_ROWS
        samples.append(rows[::step])
    return np.concatenate(samples)


def _is_nearly_perfect(errors: int, n: int, ones: int, log_tried: float) -> bool:
    """Return whether a rule errs very seldom, and a permutation test says that this is no coincidence.

    The C(n, ones) shuffles of the target are equally likely. At most Σ_{k ≤ e} C(n, k) ≤ (e + 1) C(n, e) of
    them differ from a fixed rule in e rows or fewer, and the ratio of the two bounds the p-value.
    """
    if errors > _NEARLY_PERFECT * min(ones, n - ones):
        return False
    log_pvalue = _log_choose(n, errors) - _log_choose(n, ones) + math.log(errors + 1)
    return log_tried + log_pvalue < math.log(_FALSE_ALARM)


def _beats_honest_predictor(summed_rates: float, n: int, ones: int, log_tried: float) -> bool:
    """Return whether a rule's summed error rates are low, and significantly below an honest predictor's.

    That predictor errs with probability r = `_HONEST_RATES` / 2 in each class, so its summed rates have the
    variance σ² = r (1 - r) (1 / ones + 1 / zeros). The p-value of a shortfall d is taken as exp(-d² / 2σ²),
    the Chernoff bound on a normal tail.
    """
    honest_rate = _HONEST_RATES / 2
    variance = honest_rate * (1 - honest_rate) * (1 / ones + 1 / (n - ones))
    shortfall = _HONEST_RATES - summed_rates
    is_significant = shortfall**2 > 2 * variance * (log_tried - _LOG_NOISY_LEVEL)
    return summed_rates <= _NOISY_LEAK_RATES and is_significant


def _best_rules(covariate: Float[np.ndarray, "n column"], is_one: Bool[np.ndarray, " n"]) -> list[_Rule]:
    """Return the best threshold on the covariate's first column and on its last, and its best set of values.

    The last column is tried because it may say that the value is missing.
    """
    width = covariate.shape[1]
    ones, zeros = _class_counts(covariate[:, 0], is_one)
    rules = [_best_threshold(ones, zeros)]
    if width > 1:
        ones, zeros = _class_counts(covariate[:, -1], is_one)
        rules.append(_best_threshold(ones, zeros))
        # Irrational weights give each combination of indicators a value of its own.
        weights = np.sqrt(np.arange(width) + np.pi)
        combinations = np.einsum("ij,j->i", covariate, weights).round(_COMBINATION_DECIMALS)
        ones, zeros = _class_counts(combinations, is_one)
    if len(ones) <= _MAX_GROUPS:
        rules.append(_best_value_set(ones, zeros))
    return rules


def _best_threshold(ones: Int[np.ndarray, " value"], zeros: Int[np.ndarray, " value"]) -> _Rule:
    """Return the best rule of the form "1 above a threshold" or "1 up to a threshold"."""
    return _Rule(
        errors=int(_least_threshold_error(ones, zeros)),
        summed_rates=_least_threshold_error(ones / ones.sum(), zeros / zeros.sum()),
        log_tried=math.log(2),  # the two directions
    )


def _least_threshold_error(ones: Real[np.ndarray, " value"], zeros: Real[np.ndarray, " value"]) -> float:
    """Return the least misclassified mass of any threshold, given each class's mass at the sorted values."""
    # "1 above the threshold" errs on the ones up to it and the zeros above it. Its reverse errs on the rest.
    errors = np.cumsum(ones - zeros) + zeros.sum()
    return min(errors.min(), ones.sum() + zeros.sum() - errors.max())


def _best_value_set(ones: Int[np.ndarray, " value"], zeros: Int[np.ndarray, " value"]) -> _Rule:
    """Return the best rule of the form "1 for these values", which gives each value its larger class."""
    return _Rule(
        errors=int(np.minimum(ones, zeros).sum()),
        summed_rates=np.minimum(ones / ones.sum(), zeros / zeros.sum()).sum(),
        log_tried=len(ones) * math.log(2),  # every subset of the values
    )


def _class_counts(
    values: Float[np.ndarray, " n"], is_one: Bool[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " value"], Int[np.ndarray, " value"]]:
    """Return how many ones and how many zeros each distinct value has, in order of value."""
    distinct, codes = np.unique(values, return_inverse=True)
    ones = np.bincount(codes[is_one], minlength=len(distinct))
    return ones, np.bincount(codes) - ones


def _log_choose(n: int, k: int) -> float:
    """Return the logarithm of the binomial coefficient C(n, k)."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
