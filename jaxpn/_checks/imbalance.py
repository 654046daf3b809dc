"""A check for confounding that the fitted models left in.

The estimate's bias is the product of their errors. So a term biases it only if it stays unbalanced after
weighting and also predicts what the outcome's model missed: by z × z / √n standard errors, roughly. Each z is
a score statistic, Σ r f / √Σ r² f², for the term f and one model's out-of-fold residual r.

The axis `residual` runs over the treatment's residual, and then the outcome's in both arms, among the treated
and among the controls. The axis `n` runs over this host's inspected rows.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpn._checks.counts_of_extremes import counts_of_extremes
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
_FALSE_ALARM_OF_COUNTS = 0.01
_HANDICAP_OF_SUMS = 4.0  # each is the best of many shapes; false alarms are then about 1 in 100
_TRIPLES_UP_TO_WIDTH = 32  # columns; the number of triples grows as their cube
_JOINT_TEST_WIDTH = 200  # the most columns for the tests that invert their covariance
_TOLERATED_BIAS = 0.25  # standard errors
_SHORTLIST = 8  # only the likeliest few terms are worth a variance that allows for clusters
_MOST_NAMED = 3  # terms in the answer
# How each row of `_shapes` is described.
_SHAPES = ["{}", "a bend in {}", "a bend in {}"] + ["a step in {}"] * len(COARSE_STEPS)


class _Residuals(NamedTuple):
    """The models' out-of-fold residuals."""

    weighted: Float[np.ndarray, "residual n"]
    expected_squares: Float[np.ndarray, "residual n"]  # what the models expect of `weighted`
    unweighted: Float[np.ndarray, "2 n"]  # of the treatment, and of the outcome in both arms
    leverage: float  # how far an error in the first model moves the estimate; 1 for the propensity


class _Candidates(NamedTuple):
    """The terms that are tested: each column's shapes, then the subgroups, the pairs and any triples."""

    columns: Float[np.ndarray, "column n"]  # centred
    groups: Float[np.ndarray, "group n"]  # centred indicators
    products: list[list[int]]  # the columns of each pair, and then of each triple
    sums: Float[np.ndarray, "2 residual term"]  # Σ r f and Σ r² f², over this host's rows
    before_triples: int  # the number of terms that are not triples

    def term(self, index: int, names: list[str], by: str) -> tuple[Float[np.ndarray, " n"], str]:
        """Return a term's values and its description, given the names of the columns and the subgroups."""
        column, shape = divmod(index, len(_SHAPES))
        if column < len(names):
            return _shapes(self.columns[column])[shape], _SHAPES[shape].format(names[column])
        index -= len(names) * len(_SHAPES)
        if index < len(self.groups):
            return self.groups[index], by
        factors = self.products[index - len(self.groups)]
        *others, last = (names[column] for column in factors)
        return self.columns[factors].prod(0), f"the product of {', '.join(others)} and {last}"


def unbalanced_terms(
    rows: Inspected, census: Census, encoder: Encoder, by: str, arm: int | None = None
) -> str | None:
    """Return the terms that still confound, in words, or None if there are none.

    With an `arm`, being observed takes the place of being treated, so the terms are those that tell that
    arm's observed outcomes from its missing ones. `by` is the name to give for the subgroups.
    """
    block = rows.block
    names = [quote(name) for name in encoder.columns]
    residuals = _residuals(rows, arm)
    inspected = int(hosts.add(len(block.x)))
    clusters = None if census.cluster_keys is None else block.unit
    candidates = _candidates(rows, len(census.groups), encoder, residuals.weighted)

    # A product of two z must be both significant and material. The product of two standard normals exceeds
    # t with a probability of about exp(-t) / 4, so Bonferroni's limit for m terms at level α is log(m / α).
    material = _TOLERATED_BIAS * inspected / math.sqrt(census.n) / residuals.leverage
    significant = math.log(candidates.before_triples / _FALSE_ALARM)
    significant_triple = math.log(max(len(candidates.products), 1) / _FALSE_ALARM_OF_TRIPLES)
    limits = np.full(candidates.sums.shape[-1], significant_triple)
    limits[: candidates.before_triples] = significant
    limits = np.maximum(limits, material)

    likeliest = np.argsort(limits - _z_products(hosts.add(candidates.sums)))[:_SHORTLIST]
    values, descriptions = zip(*(candidates.term(index, names, by) for index in likeliest), strict=True)
    z_products = _robust_z_products(residuals, np.array(values), clusters)
    margins = z_products - limits[likeliest]

    if 1 < len(names) <= _JOINT_TEST_WIDTH:
        selected = block.x if arm is None else (rows.seen > 0) * (block.x == arm)
        responses = np.stack([selected, block.y])
        shapes, optimism, phrases = shapes_of_sums(block, responses, residuals.unweighted, encoder)
        # A product of two z is at most half of the squared z that the search maximized.
        sum_limits = np.maximum(significant + _HANDICAP_OF_SUMS + optimism / 2, material)
        sum_margins = _robust_z_products(residuals, shapes, clusters) - sum_limits
        # A sum's bend also shows, more faintly, in each product of its columns. Adding those would not help.
        if sum_margins.max() > max(margins.max(), 0):
            return phrases[sum_margins.argmax()]

    adds_up = len(names) <= _JOINT_TEST_WIDTH and _add_up(candidates.columns, residuals, clusters, material)
    counts, count_phrases = counts_of_extremes(block.v)
    # Shrunken slopes also show in a count of high values. Adding that would hide them, and not mend them.
    if count_phrases and not adds_up:
        count_limit = max(math.log(len(counts) / _FALSE_ALARM_OF_COUNTS), material)
        count_margins = _robust_z_products(residuals, counts, clusters) - count_limit
        if count_margins.max() > max(margins.max(), 0):
            return count_phrases[count_margins.argmax()]

    unbalanced = [descriptions[index] for index in np.argsort(-z_products) if margins[index] > 0]
    if unbalanced:
        return listing(dict.fromkeys(unbalanced), _MOST_NAMED)
    return "many covariates at once" if adds_up else None


def _residuals(rows: Inspected, arm: int | None) -> _Residuals:
    """Return the residuals of the outcome and of the treatment, or of being observed in an `arm`."""
    x, weight = rows.block.x, rows.block.weight
    risk = np.where(x, rows.risks[:, 1], rows.risks[:, 0])
    outcome = rows.seen * (rows.block.y - risk)
    outcome_variance = rows.seen * risk * (1 - risk)
    if arm is None:
        propensity = rows.risks[:, -1]
        selection = x - propensity
        selection_variance = propensity * (1 - propensity)
        leverage = 1.0
    else:
        in_arm = x == arm
        selection = (rows.seen - 1) * in_arm  # `seen` is an inverse-probability weight, whose mean is 1
        selection_variance = selection**2
        outcome = outcome * in_arm
        outcome_variance = outcome_variance * in_arm
        # Where few are missing, an error in their probability moves little.
        squares, size = hosts.add((selection @ selection, rows.seen**2 @ in_arm))
        leverage = math.sqrt(max(squares, 1e-12) / max(size, 1))

    def stacked(of_selection: np.ndarray, of_outcome: np.ndarray) -> np.ndarray:
        return np.stack([of_selection, of_outcome, of_outcome * x, of_outcome * (1 - x)])

    weighted = (stacked(selection, outcome) * weight).astype(np.float32)
    variances = stacked(selection_variance, outcome_variance).clip(0) * weight
    return _Residuals(
        weighted=weighted,
        expected_squares=_expected_squares(weighted, variances),
        unweighted=np.stack([selection, outcome]),
        leverage=leverage,
    )


def _candidates(
    rows: Inspected, group_count: int, encoder: Encoder, residuals: Float[np.ndarray, "residual n"]
) -> _Candidates:
    """Return the terms to test, with their score sums, which take the rows for independent."""
    block = rows.block
    columns = _centred(np.clip(block.v, -REACH, REACH).T.astype(np.float32))
    labels = np.full(len(block.x), -1) if block.group is None else block.group
    groups = _centred(1.0 * (np.arange(group_count)[:, None] == labels))

    def score_sums(terms: np.ndarray) -> Float[np.ndarray, "2 residual term"]:
        return np.stack([residuals @ terms.T, residuals**2 @ (terms**2).T])

    def product_sums(factors: np.ndarray) -> Float[np.ndarray, "2 residual factor column"]:
        """Return the score sums of each factor times each column, without forming those products."""
        by_power = []
        for power in (1, 2):
            by_power.append([(factors * residual) ** power @ columns.T**power for residual in residuals])
        return np.array(by_power)

    # The indicators of one covariate exclude each other, so their product is no new term.
    covariate = np.unique(encoder.columns, return_inverse=True)[1]
    are_paired = np.triu(covariate[:, None] != covariate)
    first, second = np.nonzero(are_paired)
    sums = [score_sums(_shapes(column)) for column in columns]
    sums.append(score_sums(groups))
    sums.append(product_sums(columns)[..., first, second])
    products = np.transpose([first, second]).tolist()
    before_triples = sum(part.shape[-1] for part in sums)
    if len(encoder.columns) <= _TRIPLES_UP_TO_WIDTH:
        pair, third = np.nonzero(are_paired[second])
        sums.append(product_sums(columns[first] * columns[second])[..., pair, third])
        products += np.transpose([first[pair], second[pair], third]).tolist()
    return _Candidates(columns, groups, products, np.concatenate(sums, axis=-1), before_triples)


def _centred(terms: Float[np.ndarray, "term n"]) -> Float[np.ndarray, "term n"]:
    return terms - terms.sum(1, keepdims=True) / max(terms.shape[1], 1)  # a host may have no rows


def _shapes(column: Float[np.ndarray, " n"]) -> Float[np.ndarray, "shape n"]:
    """Return a centred column, then its bends and steps with the column regressed out of them."""
    shapes = _centred(np.stack([column**2, np.abs(column), *(column > COARSE_STEPS[:, None])]))
    shapes -= np.outer(shapes @ column / max(column @ column, 1e-6), column)
    # Of a column with two values, every shape is a line, and only rounding error is left.
    adds_something = (shapes**2).sum(1, keepdims=True) > 1e-6 * len(column)
    return np.vstack([column, shapes * adds_something])


def _expected_squares(
    residuals: Float[np.ndarray, "residual n"], variances: Float[np.ndarray, "residual n"]
) -> Float[np.ndarray, "residual n"]:
    """Return the models' weighted `variances`, scaled to add up as the squared residuals do.

    The scale allows for weights that depend on the outcome, as in a case-control sample.
    """
    observed, modelled = hosts.add(((residuals**2).sum(1, dtype=float), variances.sum(1, dtype=float)))
    return variances * (observed / np.maximum(modelled, 1e-12))[:, None]


def _robust_z_products(
    residuals: _Residuals, terms: Float[np.ndarray, "term n"], clusters: Int[np.ndarray, " n"] | None
) -> Float[np.ndarray, " term"]:
    """Return `_z_products` for each term, with cluster-robust variances.

    No variance is less than the models expect. In a level without events, all residuals are small and
    of one sign, so their own squares would make the slightest misfit look certain.
    """
    scores = within_clusters(residuals.weighted.T[:, :, None] * terms.T[:, None], clusters)
    modelled = residuals.expected_squares @ (terms**2).T
    totals, observed, modelled = hosts.add((scores.sum(0), (scores**2).sum(0), modelled))
    return _z_products(np.stack([totals, np.maximum(observed, modelled)]))


def _z_products(sums: Float[np.ndarray, "2 residual term"]) -> Float[np.ndarray, " term"]:
    """Return |z| for the treatment times the largest |z| for the outcome, from scores and their variances."""
    scores, variances = sums
    z = np.abs(scores) / np.sqrt(np.maximum(variances, 1e-12))
    return z[0] * z[1:].max(0)


def _add_up(
    columns: Float[np.ndarray, "column n"],
    residuals: _Residuals,
    clusters: Int[np.ndarray, " n"] | None,
    material: float,
) -> bool:
    """Return whether small imbalances add up, as they do when a learner shrinks every slope.

    The statistic is the inner product of the treatment's and the outcome's whitened score vectors. For d
    columns and right models its standard deviation is about √d, and it must exceed three of those, plus 4.
    """
    local_sums = []  # for each of the two residuals, the scores and then their covariance matrix
    for residual in residuals.weighted[:2]:
        scores = within_clusters((columns * residual).T.astype(float), clusters)
        local_sums.append(np.vstack([scores.sum(0), scores.T @ scores]))
    observed, modelled = hosts.add((local_sums, residuals.expected_squares[:2] @ (columns**2).T))

    whitened = []
    for sums, least_variances in zip(observed, modelled, strict=True):
        scores, covariance = sums[0], sums[1:]
        shortfall = np.maximum(least_variances - np.diag(covariance), 0)  # as in `_robust_z_products`
        variances, axes = np.linalg.eigh(covariance + np.diag(shortfall))
        kept = variances > 1e-6 * variances[-1]  # collinear columns leave some directions empty
        whitened.append(axes[:, kept] @ (scores @ axes[:, kept] / np.sqrt(variances[kept])))
    return bool(abs(whitened[0] @ whitened[1]) > max(4 + 3 * math.sqrt(len(columns)), material))
