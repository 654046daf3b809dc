"""Confounding that the fitted models left in.

The estimate's bias is the product of their errors. So a term biases it only if it stays unbalanced after
weighting and also predicts what the outcome's model missed: by z × z / √n standard errors, roughly.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._checks.independence import within_clusters
from jaxpn._checks.inspected import Inspected
from jaxpn._checks.sums_of_columns import shapes_of_sums
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._runtime import hosts
from jaxpn._table.spelling import listing, quote
from jaxpn.learners._terms import COARSE_STEPS, REACH

_FALSE_ALARM = 0.1  # by a union bound, several times what happens
_FALSE_ALARM_OF_TRIPLES = 0.002
_HANDICAP_OF_SUMS = 4.0  # each is the best of many shapes; false alarms are then about 1 in 100
_TRIPLES_UP_TO_WIDTH = 32
_TOLERATED_BIAS = 0.25  # standard errors
_SHORTLIST = 8
_SHAPES = ["{}", *["a bend in {}"] * 2, *["a step in {}"] * len(COARSE_STEPS)]
_JOINT_TEST_WIDTH = 200


def unbalanced_terms(
    rows: Inspected, census: Census, encoder: Encoder, by: str, arm: int | None = None
) -> str | None:
    """The terms that still confound, in words; or those that tell an `arm`'s seen outcomes from the rest."""
    block, names = rows.block, [quote(name) for name in encoder.columns]
    x, risk = block.x, np.where(block.x, rows.risks[:, 1], rows.risks[:, 0])
    error, noise = rows.seen * (block.y - risk), rows.seen * risk * (1 - risk)
    excess, leverage = x - rows.risks[:, -1], 1.0
    excess_noise = rows.risks[:, -1] * (1 - rows.risks[:, -1])
    if arm is not None:  # where few are missing, an error in their chance moves little
        excess, error = (rows.seen - 1) * (x == arm), error * (x == arm)
        excess_noise, noise = excess**2, noise * (x == arm)
        spread, size = hosts.add((excess @ excess, rows.seen**2 @ (x == arm)))
        leverage = math.sqrt(max(spread, 1e-12) / max(size, 1))
    residuals = np.stack([excess, error, error * x, error * (1 - x)]) * block.weight
    residuals, inspected = residuals.astype(np.float32), int(hosts.add(len(x)))
    noises = np.stack([excess_noise, noise, noise * x, noise * (1 - x)])
    expected = _expected_squares(residuals, noises.clip(0) * block.weight)
    clusters = None if census.cluster_keys is None else block.unit
    centred = _centred(np.clip(block.v, -REACH, REACH).T.astype(np.float32))
    labels = np.full(len(x), -1) if block.group is None else block.group
    groups = _centred(1.0 * (np.arange(len(census.groups))[:, None] == labels))

    def sums(terms: np.ndarray) -> np.ndarray:
        return np.stack([residuals @ terms.T, residuals**2 @ (terms**2).T])

    def times_each_column(factors: np.ndarray) -> np.ndarray:
        return np.array([[(factors * own) ** k @ centred.T**k for own in residuals] for k in (1, 2)])

    # The indicators of one covariate exclude each other, so their product is no new term.
    covariate = np.unique(encoder.columns, return_inverse=True)[1]
    are_paired = np.triu(covariate[:, None] != covariate)
    first, second = np.nonzero(are_paired)
    parts = [sums(_shapes(column)) for column in centred]
    parts += [sums(groups), times_each_column(centred)[..., first, second]]
    products, common = np.transpose([first, second]).tolist(), sum(part.shape[-1] for part in parts)
    if len(names) <= _TRIPLES_UP_TO_WIDTH:
        pair, third = np.nonzero(are_paired[second])
        parts.append(times_each_column(centred[first] * centred[second])[..., pair, third])
        products += np.transpose([first[pair], second[pair], third]).tolist()
    naive = np.concatenate(parts, axis=-1)

    def term(index: int) -> tuple[np.ndarray, str]:
        column, shape = divmod(index, len(_SHAPES))
        if column < len(names):
            return _shapes(centred[column])[shape], _SHAPES[shape].format(names[column])
        if (index := index - len(names) * len(_SHAPES)) < len(groups):
            return groups[index], by
        factors = products[index - len(groups)]
        *others, last = (names[column] for column in factors)
        return centred[factors].prod(0), f"the product of {', '.join(others)} and {last}"

    # The product of two standard normals exceeds t with a chance of about exp(-t) / 4.
    material = _TOLERATED_BIAS * inspected / math.sqrt(census.n) / leverage
    limits = np.full(naive.shape[-1], math.log(max(len(products), 1) / _FALSE_ALARM_OF_TRIPLES))
    limits[:common] = math.log(common / _FALSE_ALARM)
    limits = np.maximum(limits, material)
    # Only the likeliest few are worth a variance that allows for clusters.
    likeliest = np.argsort(limits - _bias(hosts.add(naive)))[:_SHORTLIST]
    values, words = zip(*map(term, likeliest), strict=True)
    biases = _robust_bias(residuals, expected, np.array(values), clusters)
    margins = biases - limits[likeliest]
    if 1 < len(names) <= _JOINT_TEST_WIDTH:
        responses = np.stack([x if arm is None else (rows.seen > 0) * (x == arm), block.y])
        shapes, optimism, phrases = shapes_of_sums(block, responses, np.stack([excess, error]), encoder)
        # A product of two z is at most half of the squared z that the search maximized.
        sum_limits = np.maximum(math.log(common / _FALSE_ALARM) + _HANDICAP_OF_SUMS + optimism / 2, material)
        sum_margins = _robust_bias(residuals, expected, shapes, clusters) - sum_limits
        # A sum's bend also shows, more faintly, in each product of its columns. Adding those would not help.
        if sum_margins.max() > max(margins.max(), 0):
            return phrases[sum_margins.argmax()]
    if found := [words[j] for j in np.argsort(-biases) if margins[j] > 0]:
        return listing(dict.fromkeys(found), 3)
    if len(names) <= _JOINT_TEST_WIDTH and _pull_together(centred, residuals, expected, clusters, material):
        return "many covariates at once"
    return None


def _centred(terms: np.ndarray) -> np.ndarray:
    return terms - terms.sum(1, keepdims=True) / max(terms.shape[1], 1)  # a host may have no rows


def _shapes(column: np.ndarray) -> np.ndarray:
    """A centred column, and what its bends and steps add to it."""
    shapes = _centred(np.stack([column**2, np.abs(column), *(column > COARSE_STEPS[:, None])]))
    shapes -= np.outer(shapes @ column / max(column @ column, 1e-6), column)
    return np.vstack([column, shapes * ((shapes**2).sum(1, keepdims=True) > 1e-6 * len(column))])


def _expected_squares(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the models' weighted `variances`, scaled to add up as the squared residuals do.

    The scale allows for weights that depend on the outcome, as in a case-control sample.
    """
    observed, modelled = hosts.add(((residuals**2).sum(1, dtype=float), variances.sum(1, dtype=float)))
    return variances * (observed / np.maximum(modelled, 1e-12))[:, None]


def _robust_bias(
    residuals: np.ndarray, expected: np.ndarray, terms: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """Return `_bias` for each of the (term, n) values, with variances that allow for clusters.

    None is less than the `expected` squares give. In a level without events, all residuals are small and
    of one sign, so their own squares would make the slightest misfit look certain.
    """
    scores = within_clusters(residuals.T[:, :, None] * terms.T[:, None], clusters)
    totals, observed, modelled = hosts.add((scores.sum(0), (scores**2).sum(0), expected @ (terms**2).T))
    return _bias(np.stack([totals, np.maximum(observed, modelled)]))


def _bias(sums: np.ndarray) -> np.ndarray:
    """From (total or variance, residual, term): z for the treatment times the largest z for the outcome."""
    z = np.abs(sums[0]) / np.sqrt(np.maximum(sums[1], 1e-12))
    return z[0] * z[1:].max(0)


def _pull_together(
    columns: np.ndarray,
    residuals: np.ndarray,
    expected: np.ndarray,
    clusters: np.ndarray | None,
    material: float,
) -> bool:
    """Whether small imbalances add up, as they do when a learner shrinks every slope."""

    def each() -> Iterator[np.ndarray]:
        for own in residuals[:2]:
            scores = within_clusters((columns * own).T.astype(float), clusters)
            yield np.vstack([scores.sum(0), scores.T @ scores])

    whitened = []
    observed, modelled = hosts.add((list(each()), expected[:2] @ (columns**2).T))
    for sums, least in zip(observed, modelled, strict=True):
        shortfall = np.maximum(least - np.diag(sums[1:]), 0)  # as in `_robust_bias`
        variances, axes = np.linalg.eigh(sums[1:] + np.diag(shortfall))
        kept = variances > 1e-6 * variances[-1]
        whitened.append(axes[:, kept] @ (sums[0] @ axes[:, kept] / np.sqrt(variances[kept])))
    return bool(abs(whitened[0] @ whitened[1]) > max(4 + 3 * math.sqrt(len(columns)), material))
