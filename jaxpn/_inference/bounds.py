"""From the sums of the scores to the estimated bounds and their standard errors.

`method="score"` pools the scores of all folds, and estimates a bound by the ratio of two means.
`method="wald"` is the paper's Algorithm 1, which averages a one-step estimate over the folds.

Whatever is estimated here is a function of the mean of the score columns, so a score or an influence function
is held as its coefficients on those columns. The `split` axis runs over the repeats of cross-fitting. The
`bound` axis is (lower, upper). The other axes are those of `sums`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxpn._estimands.estimand import NumpyOrJax, Pieces
from jaxpn._inference.exact import ExactTest
from jaxpn._inference.moments import dot, pool, quadratic_form, safe_sqrt, split_covariance
from jaxpn._inference.ratio import RatioTest
from jaxpn._inference.score_test import ScoreTest
from jaxpn._inference.sums import Columns, Sums

_ROUGH_LIMIT_ERRORS = 2  # standard errors from an estimate to a rough 95% lower limit
_TIE_ERRORS = 2  # pieces within this many standard errors tie in full, and beyond twice as many not at all
_PSEUDO_ROWS = (
    2  # add to each arm's variance when judging a tie, since an arm whose rows all agree shows none
)
_GREATEST_VARIANCE = 0.25  # of anything that lies in [0, 1]
_JUST_ABOVE_ZERO = 1e-300  # a ratio's standard error differs on the two sides of z = 0, and this picks a side

_score_test = jax.jit(ScoreTest.of)  # so that it is traced once for its several uses


class Bounds(NamedTuple):
    """The estimated lower and upper bounds, and what their confidence limits need.

    Attributes:
        raw: the estimates, before they are clipped to [0, 1].
        se: their standard errors.
        df: the degrees of freedom, which are infinite unless rows are clustered.
        test: the test to invert for limits, or None for Wald limits.
        tie: how many other pieces may be as good as the one that gave each bound. It may be a fraction.
    """

    raw: Float[Array, " bound"]
    se: Float[Array, " bound"]
    df: Float[Array, ""]
    test: ScoreTest | ExactTest | RatioTest | None
    tie: Float[Array, " bound"] | float = 0.0


class Estimate(NamedTuple):
    """Everything that is estimated from one data set.

    Attributes:
        bounds: the covariate-adjusted bounds.
        no_covariates: the unadjusted bounds. Their raw lower bound and its standard error are also the
            delta-method estimate under monotonicity, the paper's CI1.
        monotone: the efficient estimate under monotonicity and its standard error, the paper's CI1'.
        arm_risks: the arms' unadjusted risks.
        arm_covariance: the covariance of those risks.
        fell_back: whether the fitted scores put a denominator at or below 0, so that `bounds` is unadjusted.
        moments: the mean and covariance of the unadjusted score of each term, and of any violation of the
            restrictions.
    """

    bounds: Bounds
    no_covariates: Bounds
    monotone: Float[Array, " 2"]
    arm_risks: Float[Array, " arm"]
    arm_covariance: Float[Array, "arm arm"]
    fell_back: Bool[Array, ""]
    moments: tuple[Float[Array, " moment"], Float[Array, "moment moment"]]

    def with_tests(self, plain: ExactTest, adjusted: ExactTest | None = None) -> "Estimate":
        """Return the same estimates with exact tests behind their limits.

        `plain` is the test without covariates. It serves for both pairs of bounds unless `adjusted` is given.
        """
        return self._replace(
            bounds=self.bounds._replace(test=plain if adjusted is None else adjusted),
            no_covariates=self.no_covariates._replace(test=plain),
        )


class Clusters(NamedTuple):
    """What the cluster-robust (sandwich) variance needs.

    Attributes:
        gram: `Sums.gram`, with each cluster's total score in place of a row's.
        size: the number of clusters.
        df: the degrees of freedom for Wald limits.
        arm_df: those of the smaller arm, for the score test, since one arm may hold nearly all its variance.
    """

    gram: Float[NumpyOrJax, "split fold column column"]
    size: Float[NumpyOrJax, "split fold"]
    df: Float[NumpyOrJax, ""]
    arm_df: Float[NumpyOrJax, ""]


class Terms(NamedTuple):
    """The numerator and denominator of each bound, as coefficients of the score columns.

    Attributes:
        ruled: when each row has the piece that the rule chose for it.
        fitted: when every row has the same piece, with the covariate-adjusted scores.
        plain: likewise, with the unadjusted scores.
    """

    ruled: Float[Array, "side num_den column"]
    fitted: Float[Array, "side piece num_den column"]
    plain: Float[Array, "side piece num_den column"]

    @classmethod
    def of(cls, pieces: Pieces) -> "Terms":
        """Return the coefficients for an estimand with these pieces."""
        columns = Columns.of(pieces)
        forms = pieces.forms[..., None, :]
        fitted = dot(forms, columns.fitted.T)
        unadjusted = dot(forms, columns.unadjusted.T)
        # A shared denominator does not depend on the rule, and so has no columns of its own.
        denominators = columns.rule[2:] if pieces.shared is None else fitted[:, 0, 1]
        return cls(jnp.stack([columns.rule[:2], denominators], axis=1), fitted, unadjusted)


class _Sample(NamedTuple):
    """The scores of one data set, pooled over its folds and splits."""

    sums: Sums
    units: Clusters  # the independent units, which are the rows if there are no clusters
    is_clustered: bool
    n_units: Float[Array, ""]
    correction: Float[Array, ""] | float  # of the variance: G / (G - 1) for G clusters, or else 1
    df: Float[Array, ""]
    mean: Float[Array, " column"]
    covariance: Float[Array, "column column"]  # of the mean

    @classmethod
    def of(cls, sums: Sums, clusters: Clusters | None) -> "_Sample":
        """Return the pooled scores, with a cluster-robust covariance if there are clusters."""
        is_clustered = clusters is not None
        units = Clusters(sums.gram, sums.size, jnp.inf, jnp.inf) if clusters is None else clusters
        n_units = units.size[0].sum()
        correction = n_units / (n_units - 1) if is_clustered else 1.0
        df = jnp.full_like(n_units, units.df)
        mean, covariance = pool(sums.total, correction * units.gram)
        return cls(sums, units, is_clustered, n_units, correction, df, mean, covariance)


@jax.jit
def ratio(
    terms: Float[Array, "*batch num_den column"], mean: Float[Array, " column"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch column"]]:
    """Return the ratio of two mean scores, R = E n / E m, and its influence function, (n - R m) / E m.

    This is the delta method. The ratio is NaN unless its denominator is positive.
    """
    numerator, denominator = jnp.unstack(terms, axis=-2)
    mean_denominator = dot(denominator, mean)
    is_defined = mean_denominator > 0
    mean_denominator = jnp.where(is_defined, mean_denominator, 1)
    value = jnp.where(is_defined, dot(numerator, mean) / mean_denominator, jnp.nan)
    influence = (numerator - value[..., None] * denominator) / mean_denominator[..., None]
    return value, influence


def best_piece(
    plain: Float[Array, "side piece num_den column"],
    mean: Float[Array, " column"],
    pieces: Pieces,
    covariance: Float[Array, "column column"] | None = None,
) -> tuple[Bool[Array, "side piece"], Float[Array, "side num_den column"]]:
    """Return a mask of each side's best piece without covariates, and that piece's terms.

    Without covariates everyone has the same piece: the informative one with the greatest estimate. Given the
    `covariance` of the mean, it is the one with the greatest rough lower confidence limit instead.
    """
    values, influence = ratio(plain, mean)
    if covariance is not None:
        values -= _ROUGH_LIMIT_ERRORS * safe_sqrt(quadratic_form(influence, covariance))
    best = jnp.where(pieces.informative & ~jnp.isnan(values), values, -jnp.inf).argmax(1)
    is_best = best[:, None] == np.arange(plain.shape[1])
    return is_best, (plain * is_best[..., None, None]).sum(1)


def as_bounds(sides: Float[Array, " side"]) -> Float[Array, " bound"]:
    """Return (L, U) from the lower bounds of the estimand and of its complement, which are (L, 1 - U)."""
    return np.array([0, 1], sides.dtype) + np.array([1, -1], sides.dtype) * sides


def of_ratio(test: RatioTest) -> Bounds:
    """Return the bounds that a published ratio gives, with delta-method standard errors.

    A standard error is the size of the bound's derivative in z, the ratio's shift in its own standard errors.
    """
    sides, slopes = jax.jvp(test.sides, (jnp.full(2, _JUST_ABOVE_ZERO),), (jnp.ones(2),))
    return Bounds(as_bounds(sides), se=jnp.abs(slopes), df=jnp.asarray(np.inf), test=test, tie=jnp.zeros(2))


def summarize(
    sums: Sums,
    arms: Float[NumpyOrJax, "split fold arm cell"] | None,
    pieces: Pieces,
    simple: Bool[ArrayLike, ""],
    clusters: Clusters | None,
    bias: Float[ArrayLike, ""] = 0.0,
    *,
    method: str,
    fitted: bool = True,
) -> Estimate:
    """Return every estimate from the sums of the scores: the bounds with and without covariates, and more.

    Args:
        sums: those of each split, along the first axis.
        arms: the total weight in each fold, arm and cell. Only Algorithm 1 needs it.
        pieces: the estimand.
        simple: whether the rows are unweighted, unclustered and randomized at one rate.
        clusters: what the cluster-robust variance needs, or None for independent rows.
        bias: by how many standard errors the average effect may be too high. The score test allows for it.
        method: "score" attaches a score test to the bounds, and "wald" none.
        fitted: whether probabilities were fitted to covariates. If not, both pairs of bounds are unadjusted.
    """
    sample = _Sample.of(sums, clusters)
    terms = Terms.of(pieces)
    cells = sums.cells.mean(0)
    unadjusted = _unadjusted_bounds(sample, terms.plain, cells, pieces, simple, bias, method)

    # A denominator that is a difference of the arms may well be negative, which is no fault of the fit.
    may_fall_back = fitted and pieces.signed is None
    fell_back = may_fall_back & jnp.isnan(ratio(terms.ruled, sample.mean)[0]).any()
    if not fitted:
        adjusted = unadjusted
    elif sums.plug_in is not None:
        adjusted = _repeated_algorithm_1(sample, arms, terms.ruled, pieces)
    else:
        adjusted = _ratio_bounds(sample, terms.ruled, cells, pieces, False, bias, method)
    bounds = jax.tree.map(partial(jnp.where, fell_back), unadjusted, adjusted)

    # Under monotonicity the first piece of the lower bound is the estimand itself.
    first_piece = jnp.where(fitted & ~fell_back, terms.fitted[0, 0], terms.plain[0, 0])
    value, influence = ratio(first_piece, sample.mean)
    monotone = jnp.stack([value, safe_sqrt(quadratic_form(influence, sample.covariance))])

    arm_risks, arm_covariance = _unadjusted_risks(sample, pieces)
    columns = Columns.of(pieces)
    reported = np.vstack([columns.unadjusted, columns.violation]).argmax(1)
    moments = sample.mean[reported], sample.covariance[np.ix_(reported, reported)]
    return Estimate(bounds, unadjusted, monotone, arm_risks, arm_covariance, fell_back, moments)


def _ratio_bounds(
    sample: _Sample,
    terms: Float[Array, "side num_den column"],
    cells: Float[Array, "side piece statistic weight_class"],
    pieces: Pieces,
    is_simple: Bool[ArrayLike, ""],
    bias: Float[ArrayLike, ""],
    method: str,
) -> Bounds:
    """Return each bound as a ratio of two pooled mean scores, with its delta-method standard error.

    If `method` is "score", the bounds carry the score test that gives their limits.
    """
    sides, influence = ratio(terms, sample.mean)
    variance = quadratic_form(influence, sample.covariance)
    design_effect = jnp.ones_like(sides)
    if pieces.signed is not None:
        # With nobody to be a share of, as when no compliers are found, the estimate says nothing.
        variance = jnp.where(jnp.isnan(sides), _GREATEST_VARIANCE, variance)
        sides = jnp.nan_to_num(sides)

    test = None
    if method == "score":
        if sample.is_clustered:
            design_effect = _design_effect(sample, influence, variance)
        # Each side's covariance of its mean numerator and denominator, T Σ T'.
        covariance = dot(dot(terms[:, :, None], sample.covariance)[:, :, None], terms[:, None])
        test = _score_test(
            dot(terms, sample.mean),
            covariance,
            cells,
            pieces,
            design_effect,
            sample.units.arm_df,
            jnp.asarray(is_simple),
            bias,
        )
    no_tie = jnp.zeros(2, sample.n_units.dtype)
    return Bounds(as_bounds(sides), safe_sqrt(variance), sample.df, test, no_tie)


def _design_effect(
    sample: _Sample, influence: Float[Array, "side column"], clustered_variance: Float[Array, " side"]
) -> Float[Array, " side"]:
    """Return the design effect (Kish 1965): the cluster-robust variance over that of independent rows.

    It is at least 1. If the rows show no variance it is the mean size of a cluster, as if each cluster's rows
    were perfectly correlated.
    """
    _, row_covariance = pool(sample.sums.total, sample.sums.gram)
    row_variance = quadratic_form(influence, row_covariance)
    mean_cluster_size = sample.sums.size[0].sum() / sample.n_units
    return jnp.maximum(jnp.where(row_variance > 0, clustered_variance / row_variance, mean_cluster_size), 1)


def _unadjusted_bounds(
    sample: _Sample,
    piece_terms: Float[Array, "side piece num_den column"],
    cells: Float[Array, "side piece statistic weight_class"],
    pieces: Pieces,
    is_simple: Bool[ArrayLike, ""],
    bias: Float[ArrayLike, ""],
    method: str,
) -> Bounds:
    """Return the bounds without covariates, which for a binary outcome are those of Tian and Pearl (2000).

    Each side is its best piece. That piece is chosen by the data, so the bounds record how many others tie
    with it, and the limits divide their error rate among them.
    """
    all_rows = cells[0].sum(0)

    def bounds_of_piece(is_chosen: Array, terms: Array) -> Bounds:
        chosen_cells = is_chosen[..., None, None] * all_rows
        return _ratio_bounds(sample, terms, chosen_cells, pieces, is_simple, bias, method)

    is_best, best_terms = best_piece(piece_terms, sample.mean, pieces)
    ties = _tie_weights(sample, piece_terms, best_terms, all_rows, pieces) * (pieces.informative & ~is_best)
    bounds = bounds_of_piece(is_best, best_terms)._replace(tie=ties.sum(1))
    if pieces.apart is None:
        return bounds
    # Under hidden bias the pieces' errors differ much, so the best estimate may not give the best limit.
    is_surest, surest_terms = best_piece(piece_terms, sample.mean, pieces, sample.covariance)
    return bounds._replace(test=bounds_of_piece(is_surest, surest_terms).test, tie=bounds.tie * pieces.apart)


def _tie_weights(
    sample: _Sample,
    piece_terms: Float[Array, "side piece num_den column"],
    best_terms: Float[Array, "side num_den column"],
    all_rows: Float[Array, "statistic weight_class"],
    pieces: Pieces,
) -> Float[Array, "side piece"]:
    """Return how fully each piece ties with its side's best, for the Bonferroni correction of the limits.

    The pieces are compared by their mean of n - R m, where R is the best piece's estimate. The weight is 1
    for a piece within two standard errors of the best, and falls linearly to 0 at four.
    """
    gaps = best_terms[:, None] - piece_terms
    best_value = jnp.nan_to_num(ratio(best_terms, sample.mean)[0])
    difference = gaps[:, :, 0] - best_value[:, None, None] * gaps[:, :, 1]

    # One row can move the difference by the range of its arm's slopes, over the arm's effective size.
    slopes = dot(difference[:, :, None], Columns.of(pieces).unadjusted[1:]).reshape(*gaps.shape[:2], 2, -1)
    by_arm = all_rows[:-1].sum(-1).reshape(2, -1)
    slope_range = slopes.max(-1, initial=0) - slopes.min(-1, initial=0)
    row_step = slope_range * by_arm[:, -1] / by_arm[:, 0] ** 2  # times Σu² / (Σu)²

    se = safe_sqrt(quadratic_form(difference, sample.covariance) + _PSEUDO_ROWS * (row_step**2).sum(-1))
    z = jnp.abs(dot(difference, sample.mean)) / jnp.where(se > 0, se, 1)
    return jnp.clip(2 - z / _TIE_ERRORS, 0, 1)


def _unadjusted_risks(
    sample: _Sample, pieces: Pieces
) -> tuple[Float[Array, " arm"], Float[Array, "arm arm"]]:
    """Return each arm's unadjusted risk of the event, and the covariance of the two."""
    unadjusted = Columns.of(pieces).unadjusted
    probabilities = unadjusted[1:].reshape(2, pieces.cells - 1, -1)
    risks = dot(probabilities.mT, pieces.events[1:]) + pieces.events[0] * unadjusted[:1]
    covariance = dot(dot(risks[:, None], sample.covariance)[:, None], risks[None])
    return dot(risks, sample.mean), covariance


def _repeated_algorithm_1(
    sample: _Sample,
    arm_totals: Float[NumpyOrJax, "split fold arm cell"],
    terms: Float[Array, "side num_den column"],
    pieces: Pieces,
) -> Bounds:
    """Return the bounds of the paper's Algorithm 1, averaged over repeated splits into folds.

    The variance is the mean of the splits' variances, plus the variance of their estimates.
    """
    one_split = partial(_algorithm_1, terms=terms, pieces=pieces)
    gram = sample.correction * sample.units.gram
    sides, variances = jax.vmap(one_split)(sample.sums, arm_totals, gram, sample.units.size)
    se = safe_sqrt(variances.mean(0) + jnp.diag(split_covariance(sides)))
    return Bounds(as_bounds(sides.mean(0)), se, sample.df, test=None, tie=jnp.zeros(2, sample.n_units.dtype))


def _algorithm_1(
    sums: Sums,
    arm_totals: Float[Array, "fold arm cell"],
    gram: Float[Array, "fold column column"],
    n_units: Float[Array, " fold"],
    terms: Float[Array, "side num_den column"],
    pieces: Pieces,
) -> tuple[Float[Array, " side"], Float[Array, " side"]]:
    """Return the cross-fitted one-step estimates of the paper's Algorithm 1 and their variances, for a split.

    A fold's training rows give the plug-in numerator Δ and the denominator μ, which is the paper's μ11. With
    a row's AIPW scores n and m for those two, the uncentred efficient influence function of Theorem 1 is

        ψ = Δ/μ + (n - m Δ/μ) / μ.

    The estimate is the mean over folds of each fold's mean of ψ. Its variance is the mean over folds of each
    fold's mean of (ψ - estimate)², divided by N.
    """
    assert sums.plug_in is not None
    plug_in_means = sums.plug_in[:, 1:] / sums.plug_in[:, :1]
    training_totals = arm_totals.sum(0) - arm_totals
    overall_totals = arm_totals.sum(0)
    training_mu = pieces.crude_denominator(training_totals)
    # A fold that holds every case leaves no μ to divide by, so it borrows the whole sample's.
    overall_mu = pieces.crude_denominator(overall_totals)
    mu = jnp.where(training_mu > 0, training_mu, overall_mu)[:, None]
    plug_in_bound = (plug_in_means[:, :2] / mu)[..., None]

    # ψ has the axes (fold, side, column). The target weight is the score of the constant 1.
    constant = Columns.of(pieces).fitted[0]
    psi = plug_in_bound * constant + (terms[:, 0] - plug_in_bound * terms[:, 1]) / mu[..., None]
    fold_weight = sums.total[:, :1]
    estimates = (dot(psi, sums.total[:, None]) / fold_weight).mean(0)
    sum_of_squares = quadratic_form(psi - estimates[:, None] * constant, gram[:, None])
    fold_share = (n_units / n_units.sum())[:, None]
    return estimates, (sum_of_squares * fold_share / fold_weight**2).mean(0)
