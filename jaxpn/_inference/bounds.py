"""From sums to estimated bounds: pooled ratios for `score`, Algorithm 1 for `wald`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.exact import ExactTest
from jaxpn._inference.ratio import RatioTest
from jaxpn._inference.score_test import ScoreTest
from jaxpn._inference.sums import Columns, Sums

_score_test = jax.jit(ScoreTest.of)  # like the helpers below, it is traced once for its several uses


class Bounds(NamedTuple):
    """Estimated (lower, upper) bounds before clipping, and what their intervals need."""

    raw: Array
    se: Array
    df: Array  # infinite unless rows are clustered
    test: ScoreTest | ExactTest | RatioTest | None  # None for `wald`
    tie: Array | float = 0.0  # for each bound, how many other pieces may be as good as the one that gave it


class Estimate(NamedTuple):
    """Everything estimated from one data set."""

    bounds: Bounds
    no_covariates: Bounds  # its raw lower bound and se are also the delta-method monotone estimate
    monotone: Array  # the efficient estimate under monotonicity, and its se
    arm_risks: Array  # (control, treated) without covariates
    arm_covariance: Array
    fell_back: Array  # the fitted scores put a denominator at or below 0, so `bounds` ignores them
    # The mean and covariance of 1, of each chance without covariates, and of any breach of the restrictions.
    moments: tuple[Array, Array]

    def with_tests(self, plain: ExactTest, adjusted: ExactTest | None = None) -> "Estimate":
        """The same estimates, with other tests behind their limits."""
        return self._replace(
            bounds=self.bounds._replace(test=adjusted or plain),
            no_covariates=self.no_covariates._replace(test=plain),
        )


class Clusters(NamedTuple):
    """`Sums.gram` and `Sums.size` with clusters in place of rows, and the degrees of freedom."""

    gram: Any
    size: Any
    df: Any
    arm_df: Any  # the smaller arm's, for the score test: one arm may hold nearly all of its variance


class Terms(NamedTuple):
    """Each side's numerator and denominator, as (side, 2, column) coefficients of the score columns."""

    ruled: Array
    fitted: Array  # of every piece, on an axis after the side
    plain: Array  # likewise

    @classmethod
    def of(cls, pieces: Pieces) -> "Terms":
        columns, forms = Columns.of(pieces), pieces.forms[..., None, :]
        fitted, plain = (_dot(forms, own.T) for own in (columns.fitted, columns.plain))
        denominators = columns.ruled[2:] if pieces.shared is None else fitted[:, 0, 1]
        return cls(jnp.stack([columns.ruled[:2], denominators], axis=1), fitted, plain)


@jax.jit
def ratio(terms: Array, mean: Array) -> tuple[Array, Array]:
    """A ratio of two means, which is NaN without a positive denominator, and its influence function."""
    numerator, denominator = jnp.unstack(terms, axis=-2)
    scale = _dot(denominator, mean)
    defined = scale > 0
    scale = jnp.where(defined, scale, 1)
    value = jnp.where(defined, _dot(numerator, mean) / scale, jnp.nan)
    return value, (numerator - value[..., None] * denominator) / scale[..., None]


def best_piece(
    plain: Array, mean: Array, pieces: Pieces, covariance: Array | None = None
) -> tuple[Array, Array]:
    """Without covariates everyone has one piece: a (side, piece) mask of it, and its terms.

    With a `covariance`, pieces are ranked by a rough lower limit.
    """
    values, influence = ratio(plain, mean)
    if covariance is not None:
        values -= 2 * _sqrt(_variance(influence, covariance))
    best = jnp.where(pieces.informative & ~jnp.isnan(values), values, -jnp.inf).argmax(1)
    chosen = best[:, None] == np.arange(plain.shape[1])
    return chosen, (plain * chosen[..., None, None]).sum(1)


def as_bounds(sides: Array) -> Array:
    """(lower, upper), from the lower bounds of the estimand and of its complement."""
    return np.array([0, 1], sides.dtype) + np.array([1, -1], sides.dtype) * sides


def of_ratio(test: RatioTest) -> Bounds:
    sides, slopes = jax.jvp(test.sides, (jnp.full(2, 1e-300),), (jnp.ones(2),))
    return Bounds(as_bounds(sides), jnp.abs(slopes), jnp.asarray(np.inf), test, jnp.zeros(2))


def summarize(
    sums: Sums,
    arms: Any,
    pieces: Pieces,
    simple: ArrayLike,
    clusters: Clusters | None,
    bias: ArrayLike = 0.0,
    *,
    method: str,
    fitted: bool = True,
) -> Estimate:
    """Estimate from the sums of each split, which lie along the first axis.

    For Algorithm 1, `arms` holds the weight in each (split, fold, arm, cell). `simple` says that rows are
    unweighted, unclustered and randomized at one rate. Unless chances were `fitted`, the answer is the one
    without covariates. The score test allows for `bias`.
    """
    units = clusters or Clusters(sums.gram, sums.size, jnp.inf, jnp.inf)
    count = units.size[0].sum()
    correction = count / (count - 1) if clusters else 1.0
    df, no_tie = jnp.full_like(count, units.df), jnp.zeros(2, count.dtype)
    mean, covariance = _pool(sums.total, correction * units.gram)
    terms, cells = Terms.of(pieces), sums.cells.mean(0)

    def pooled(own: Array, own_cells: Array, exact: ArrayLike) -> Bounds:
        sides, influence = ratio(own, mean)
        variance, test, design_effect = _variance(influence, covariance), None, jnp.ones_like(sides)
        if pieces.signed is not None:  # with nobody to be a share of, the estimate says nothing
            variance, sides = jnp.where(jnp.isnan(sides), 0.25, variance), jnp.nan_to_num(sides)
        if method == "score" and clusters:
            by_row = _variance(influence, _pool(sums.total, sums.gram)[1])
            design_effect = jnp.maximum(
                jnp.where(by_row > 0, variance / by_row, sums.size[0].sum() / count), 1
            )
        if method == "score":
            spread = _dot(_dot(own[:, :, None], covariance)[:, :, None], own[:, None])
            design = design_effect, units.arm_df, jnp.asarray(exact), bias
            test = _score_test(_dot(own, mean), spread, own_cells, pieces, *design)
        return Bounds(as_bounds(sides), _sqrt(variance), df, test, no_tie)

    everyone, (chosen, plain) = cells[0].sum(0), best_piece(terms.plain, mean, pieces)
    tie = _ties(terms.plain, plain, mean, covariance, everyone, pieces) * (pieces.informative & ~chosen)
    bounds = no_covariates = pooled(plain, chosen[..., None, None] * everyone, simple)._replace(
        tie=tie.sum(1)
    )
    if pieces.apart is not None:  # the errors differ much, so the best estimate may not give the best limit
        chosen, surest = best_piece(terms.plain, mean, pieces, covariance)
        test = pooled(surest, chosen[..., None, None] * everyone, simple).test
        bounds = no_covariates = bounds._replace(test=test, tie=bounds.tie * pieces.apart)
    fell_back = (fitted and pieces.signed is None) & jnp.isnan(ratio(terms.ruled, mean)[0]).any()
    if fitted and sums.plug_in is not None:
        one_split = partial(_algorithm_1, terms=terms.ruled, pieces=pieces)
        sides, variances = jax.vmap(one_split)(sums, arms, correction * units.gram, units.size)
        se = _sqrt(variances.mean(0) + jnp.diag(_between(sides)))
        bounds = Bounds(as_bounds(sides.mean(0)), se, df, None, no_tie)
    elif fitted:
        bounds = pooled(terms.ruled, cells, False)
    bounds = jax.tree.map(partial(jnp.where, fell_back), no_covariates, bounds)
    value, influence = ratio(jnp.where(fitted & ~fell_back, terms.fitted[0, 0], terms.plain[0, 0]), mean)
    monotone = jnp.stack([value, _sqrt(_variance(influence, covariance))])
    columns = Columns.of(pieces)
    risks = _dot(columns.plain[1:].reshape(2, pieces.cells - 1, -1).mT, pieces.events[1:])
    risks += pieces.events[0] * columns.plain[:1]
    risk_covariance = _dot(_dot(risks[:, None], covariance)[:, None], risks[None])
    kept = np.vstack([columns.plain, columns.breach]).argmax(1)
    moments = mean[kept], covariance[np.ix_(kept, kept)]
    return Estimate(bounds, no_covariates, monotone, _dot(risks, mean), risk_covariance, fell_back, moments)


def _ties(each: Array, best: Array, mean: Array, covariance: Array, everyone: Array, pieces: Pieces) -> Array:
    """From 1 for a piece within two standard errors of the best, to 0 at four. A limit allows for both."""
    gaps = best[:, None] - each
    difference = gaps[:, :, 0] - jnp.nan_to_num(ratio(best, mean)[0])[:, None, None] * gaps[:, :, 1]
    slopes = _dot(difference[:, :, None], Columns.of(pieces).plain[1:]).reshape(*gaps.shape[:2], 2, -1)
    # An arm whose rows all agree shows no variance, so each arm's has that of two more rows.
    by_arm = everyone[:-1].sum(-1).reshape(2, -1)
    steps = (slopes.max(-1, initial=0) - slopes.min(-1, initial=0)) * by_arm[:, -1] / by_arm[:, 0] ** 2
    error = _sqrt(_variance(difference, covariance) + 2 * (steps**2).sum(-1))
    return jnp.clip(2 - jnp.abs(_dot(difference, mean)) / jnp.where(error > 0, error, 1) / 2, 0, 1)


def _pool(total: Array, gram: Array) -> tuple[Array, Array]:
    """The mean of the scores over the target population, and its covariance within and between splits."""
    total, gram = total.sum(1), gram.sum(1)
    size, unit = total[:, :1], np.eye(total.shape[1], dtype=np.float32)
    means = total / size
    centring = (unit[None] - means[:, :, None] * unit[None, :1]) / size[:, :, None]
    within = jnp.einsum("rab,rbc,rdc->rad", centring, gram, centring, precision="highest")
    return means.mean(0), within.mean(0) + _between(means)


def _between(values: Array) -> Array:
    """The sample covariance over splits; zero for one split."""
    centred = values - values.mean(0, keepdims=True)
    return (centred[:, :, None] * centred[:, None]).sum(0) / max(len(values) - 1, 1)


def _algorithm_1(
    sums: Sums, arms: Array, gram: Array, units: Array, terms: Array, pieces: Pieces
) -> tuple[Array, Array]:
    """The mean over folds of each fold's mean of Theorem 1's ψ, and the paper's variance, for one split."""
    plug_in = sums.plug_in[:, 1:] / sums.plug_in[:, :1]
    # A fold that holds every case has no μ11 to divide by; it borrows the whole sample's.
    training, whole = (pieces.crude_denominator(own) for own in (arms.sum(0) - arms, arms.sum(0)))
    scale = jnp.where(training > 0, training, whole)[:, None]
    start, target = (plug_in[:, :2] / scale)[..., None], Columns.of(pieces).fitted[0]
    psi = start * target + (terms[:, 0] - start * terms[:, 1]) / scale[..., None]  # (fold, side, column)
    fold_size = sums.total[:, :1]
    sides = (_dot(psi, sums.total[:, None]) / fold_size).mean(0)
    squares = _variance(psi - sides[:, None] * target, gram[:, None])
    share = (units / units.sum())[:, None]
    return sides, (squares * share / fold_size**2).mean(0)


@jax.jit
def _dot(left: ArrayLike, right: ArrayLike) -> Array:
    return jnp.multiply(left, right).sum(-1)


@jax.jit
def _variance(coefficients: Array, covariance: Array) -> Array:
    """The quadratic form, with what is only rounding error set to exactly zero."""
    pairs, covariance = jnp.broadcast_arrays(coefficients[..., None] * coefficients[..., None, :], covariance)
    value, magnitude = (pairs * covariance).sum((-2, -1)), jnp.abs(pairs * covariance).sum((-2, -1))
    return jnp.where(value <= 32 * jnp.finfo(value.dtype).eps * magnitude, 0, value)


@jax.jit
def _sqrt(variance: Array) -> Array:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
