"""A test that is valid at every sample size, from an average of bets at fixed stakes.

If the means of independent scores g add up to at most 0, then the wealth Π (1 + λ g) has a mean of at most 1:
it is an e-value. So is its average over the stakes λ and over several bettors (the method of mixtures), and
by Markov's inequality 1 / wealth is a p-value. Where every λ g ≥ -b,

    log Π (1 + λ g) ≥ λ Σ g - ψ(b) λ² Σ g²,    with ψ(b) = -(b + log(1 - b)) / b²

(Fan, Grama and Liu 2015). The test uses this lower bound, which needs only sums, in any order of the rows.

No factor may be negative, so one lopsided stratum would cap every stake. Half of the capital therefore bets
on such strata by the factor exp(λ g - λ² w² / 8), for a score of range w, which needs no cap (Hoeffding
1963).

A round is a set of rows that gives one score g. Axes: a `bettor` is one way to score the rounds, `arm_cell`
is (arm, cell) flattened, and `extreme` is the hypothesized values 0 and 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Num

from jaxpn._estimands.estimand import NumpyOrJax, Pieces
from jaxpn._inference.scores import cell_tables

# The stake that suits a balanced trial is this times √n, for scores that add up to a mean.
_USUAL_STAKE = 3.5
# The stakes are the usual one times 2^k, for these k. A Cauchy prior in k leaves the far ones some weight.
_STAKE_EXPONENTS = np.arange(-12, 21) / 2
_STAKE_PRIOR = 1 / (1 + _STAKE_EXPONENTS**2) / (1 / (1 + _STAKE_EXPONENTS**2)).sum()
# The best constant control variate is unknown, so bettors try these fractions of its range.
_CONTROL_VARIATES = np.linspace(0, 1, 5)
# A stratum is lopsided if its rounds weigh over this many times the mean weight of a round, and if one of
# them could take this share of the wealth at the usual stake.
_LOPSIDED_WEIGHT = 2.0
_BINDING_LOSS = 0.5
_LEAST_LOSS = 0.01  # ψ(b) would cancel at a smaller b, and a greater b is still valid
_GREATEST_LOG_WEALTH = 80  # its exponential is finite in float32


def lopsided_strata(
    sizes: Num[NumpyOrJax, "stratum arm"], population: Float[NumpyOrJax, " arm"]
) -> Bool[NumpyOrJax, " stratum"]:
    """Return a mask of the strata that would cap the stakes, from their sizes alone.

    A stratum has a round for each row of its smaller arm. If that arm is tiny, each round carries much of the
    stratum's share of the target population. `population` is `Pieces.population`.
    """
    xp = sizes.__array_namespace__()
    share = (sizes * population).sum(1) / (sizes * population).sum()
    rounds = xp.maximum(sizes.min(1), 1)
    round_weight = share / rounds
    caps_usual_stake = round_weight * _USUAL_STAKE * xp.sqrt(sizes.sum()) > _BINDING_LOSS
    is_heavy = round_weight * rounds.sum() > _LOPSIDED_WEIGHT
    return caps_usual_stake & is_heavy


class Totals(NamedTuple):
    """Sums over the rounds of a trial without covariates.

    A round is described by a vector z of its weight in each (arm, cell). Any score g is then linear in z.

    Attributes:
        total: Σ z.
        gram: Σ z z', averaged over the ways to deal the rows into rounds. By Jensen's inequality, the wealth
            at this average is at most the average wealth.
        reach: limits on a round's weight. For every round, one of these kinds bounds its weight in both arms.
        rows: the number of rows.
        squared_weights: the sum of the squared weights of the rows that get Hoeffding's factor. Those rows
            are in `total`, but not in `gram` or `reach`.
    """

    total: Float[NumpyOrJax, " arm_cell"]
    gram: Float[NumpyOrJax, "arm_cell arm_cell"]
    reach: Float[NumpyOrJax, "kind arm"]
    rows: Float[NumpyOrJax, ""]
    squared_weights: Float[NumpyOrJax, " arm"]

    @classmethod
    def of_strata(
        cls,
        counts: Float[NumpyOrJax, "stratum arm cell"],
        pieces: Pieces,
        uncapped: Bool[NumpyOrJax, " stratum"],
    ) -> "Totals":
        """Return the totals of a stratified trial, standardized to the strata's shares of the population.

        A stratum has a round for each row of its smaller arm, and the other arm's rows are dealt evenly among
        them. A round's z is its cell rates in each arm, times the stratum's share over its number of rounds.
        The strata in the mask `uncapped` get Hoeffding's factor instead.
        """
        xp = counts.__array_namespace__()
        sizes = counts.sum(2, keepdims=True)
        rounds = xp.maximum(sizes.min(1, keepdims=True), 1)
        rates = counts / xp.maximum(sizes, 1)
        population_sizes = (sizes[..., 0] * pieces.population).sum(1)[:, None, None]
        share = population_sizes / population_sizes.sum()
        uncapped = uncapped[:, None, None]
        total = (share * rates).sum(0).ravel()
        squared_weights = (uncapped * share**2 / xp.maximum(sizes, 1)).sum((0, 2))

        # The mean of z z' is the product of the means, plus each arm's covariance c (diag p - p p').
        capped_share = share * ~uncapped
        covariance_scale = _dealing_variance(sizes, rounds) * capped_share**2 / rounds
        flat_rates = xp.reshape(rates, (len(counts), -1))
        scaled_rates = xp.reshape(covariance_scale * rates, (len(counts), -1))
        same_arm = np.kron(np.eye(2), np.ones((pieces.cells, pieces.cells))).astype(flat_rates.dtype)
        product_of_means = flat_rates.T @ (flat_rates * (capped_share**2 / rounds)[:, 0])
        gram = product_of_means + xp.diag(scaled_rates.sum(0)) - same_arm * (flat_rates.T @ scaled_rates)

        reach = xp.broadcast_to((capped_share / rounds).max(), (1, 2))
        return cls(total, gram, reach, counts.sum(), squared_weights)

    @classmethod
    def of_rows(
        cls, totals: Float[NumpyOrJax, "2 arm cell"], heaviest: Float[NumpyOrJax, " arm"], rows: float
    ) -> "Totals":
        """Return the totals of rows with known propensities, each of which is a round.

        `totals` holds the sums of the rows' inverse-probability weights, and of their squares. `heaviest` is
        the greatest weight that any row would have had as a control, and as a treated row.
        """
        xp = totals.__array_namespace__()
        # The kinds are the heaviest control, the heaviest treated row, and a weight of 1 in each arm.
        reach = xp.concatenate([xp.diag(heaviest), xp.ones((1, 2), heaviest.dtype)]) / rows
        gram = xp.diag(totals[1].ravel()) / rows / rows
        total = totals[0].ravel() / rows
        return cls(total, gram, reach, rows, squared_weights=xp.zeros(2, heaviest.dtype))


def _dealing_variance(
    sizes: Float[NumpyOrJax, "stratum arm 1"], rounds: Float[NumpyOrJax, "stratum 1 1"]
) -> Float[NumpyOrJax, "stratum arm 1"]:
    """Return the variance of a round's mean over that of one row, when an arm is dealt evenly into rounds.

    For m rows drawn without replacement from n, it is (n/m - 1) / (n - 1). The rounds' sizes m differ by at
    most one, and 1/m is averaged over them.
    """
    xp = sizes.__array_namespace__()
    smaller_size = xp.maximum(sizes // rounds, 1)
    of_smaller_rounds = (1 - sizes % rounds / rounds) / smaller_size
    of_larger_rounds = sizes % rounds / rounds / (smaller_size + 1)
    mean_inverse_size = of_smaller_rounds + of_larger_rounds
    return xp.where(sizes > 1, (sizes * mean_inverse_size - 1) / xp.maximum(sizes - 1, 1), 0)


class MixtureTest(NamedTuple):
    """The mixture test of both sides. The methods are for one side, without that axis.

    For the hypothesis that the bound is at most r, a round's score is g = n - r m.

    Attributes:
        total: each bettor's Σ n and Σ m over the rounds.
        gram: the sums of their products.
        greatest_loss: how far under 0 a round's score could lie, at r = 0 and at r = 1.
        capital: each bettor's share of the starting wealth of 1.
        rows: the number of rows, which sets the scale of the stakes.
        squared_ranges: Σ w² over the scores that get Hoeffding's factor.
    """

    total: Float[Array, "side bettor num_den"]
    gram: Float[Array, "side bettor num_den num_den"]
    greatest_loss: Float[Array, "side bettor extreme"]
    capital: Float[Array, "side bettor"]
    rows: Float[Array, " side"]
    squared_ranges: Float[Array, "side bettor"]

    @classmethod
    def of_strata(cls, counts: Float[Array, "stratum arm cell"], pieces: Pieces) -> "MixtureTest":
        """Return the test of a stratified table of counts.

        If any stratum is lopsided, half of the capital goes to a second set of bettors, who use Hoeffding's
        factor on the lopsided strata.
        """
        is_lopsided = lopsided_strata(counts.sum(2), pieces.population)
        capped = cls.of(Totals.of_strata(counts, pieces, jnp.zeros_like(is_lopsided)), pieces)
        if len(counts) == 1:
            return capped
        uncapped = cls.of(Totals.of_strata(counts, pieces, is_lopsided), pieces)
        uncapped_share = is_lopsided.any() / 2
        # `rows` has no axis of bettors, so it gets one while the two sets are joined.
        capped = capped._replace(capital=(1 - uncapped_share) * capped.capital, rows=capped.rows[:, None])
        uncapped = uncapped._replace(capital=uncapped_share * uncapped.capital, rows=uncapped.rows[:, None])
        joined = jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=1), capped, uncapped)
        return joined._replace(rows=joined.rows[:, 0])

    @classmethod
    def of(cls, totals: Totals, pieces: Pieces) -> "MixtureTest":
        """Return the test with a bettor for each piece and each constant control variate.

        The bettors on informative pieces share the capital equally.
        """
        tables = _bettor_tables(pieces)
        numerator, denominator = tables[:, :, 0], tables[:, :, 1]
        extreme_scores = jnp.stack([numerator, numerator - denominator], axis=2)
        least_scores = extreme_scores.min(-1)
        # The wider range serves for every value, so that the wealth still falls as the value rises.
        ranges = jnp.ptp(extreme_scores, axis=-1).max(2)
        flat_tables = tables.reshape(*tables.shape[:3], -1)
        is_funded = pieces.informative.repeat(len(_CONTROL_VARIATES), 1)
        with jax.default_matmul_precision("highest"):
            return cls(
                total=flat_tables @ totals.total,
                gram=jnp.einsum("sbia,ac,sbjc->sbij", flat_tables, totals.gram, flat_tables),
                greatest_loss=-(least_scores @ totals.reach.T).min(-1),
                capital=is_funded / jnp.maximum(is_funded.sum(1, keepdims=True), 1),
                rows=jnp.full(2, totals.rows, flat_tables.dtype),
                squared_ranges=ranges**2 @ totals.squared_weights,
            )

    def pvalue(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """Return the p-value for "the bound is at most the value": 1 over the mixture's wealth, an e-value.

        For each stake λ and bettor, log wealth is bounded below by λ Σ g - ψ(b) λ² Σ g² - λ² Σ w² / 8, where
        b is the greatest share of the wealth that one round could take. A stake with b ≥ 1 counts as lost.
        """
        stakes = (_USUAL_STAKE * 2**_STAKE_EXPONENTS).astype(value.dtype)[:, None] * jnp.sqrt(self.rows)
        score_sum = self.total[:, 0] - value * self.total[:, 1]
        square_sum = self.gram[:, 0, 0] - 2 * value * self.gram[:, 0, 1] + value**2 * self.gram[:, 1, 1]
        # The greatest loss is convex in the value, so its chord is an upper bound.
        greatest_loss = (1 - value) * self.greatest_loss[:, 0] + value * self.greatest_loss[:, 1]
        lost_share = jnp.maximum(stakes * greatest_loss[None], _LEAST_LOSS)
        psi = -(lost_share + jnp.log1p(-lost_share)) / lost_share**2

        log_wealth = stakes * score_sum[None] - psi * stakes**2 * square_sum[None]
        log_wealth = jnp.where(lost_share < 1, log_wealth, -jnp.inf)
        log_wealth -= stakes**2 * self.squared_ranges[None] / 8
        capital = _STAKE_PRIOR.astype(value.dtype)[:, None] * self.capital[None]
        e_value = (capital * jnp.exp(jnp.minimum(log_wealth, _GREATEST_LOG_WEALTH))).sum()
        return jnp.minimum(1 / e_value, 1)

    def rejects(self, value: Float[Array, ""], error: Float[Array, ""]) -> Bool[Array, ""]:
        """Return whether "the bound is at most the value" is rejected at this error rate."""
        return self.pvalue(value) < error


def _bettor_tables(pieces: Pieces) -> Float[Array, "side bettor num_den arm cell"]:
    """Return the numerator and denominator that each bettor scores for a row in each arm and cell.

    A bettor has one piece and one control variate: a constant that it takes from the treated rows' numerators
    and adds to the controls'. That leaves the mean of their sum alone. The constant that gives both arms the
    same mean is half of the difference of their means, so the bettors' constants span what that could be.
    """
    numerator, denominator = jnp.unstack(cell_tables(pieces), axis=2)
    low, high = numerator.min(-1), numerator.max(-1)
    least_constant = (low[..., 1:] - high[..., :1]) / 2
    greatest_constant = (high[..., 1:] - low[..., :1]) / 2
    fractions = _CONTROL_VARIATES[None, None].astype(np.float32)
    constants = least_constant + (greatest_constant - least_constant) * fractions

    arm_signs = np.array([1, -1], np.float32).reshape(1, 1, 1, 2, 1)
    shifted = numerator[:, :, None] + constants[..., None, None] * arm_signs
    tables = jnp.stack(jnp.broadcast_arrays(shifted, denominator[:, :, None]), axis=3)
    return tables.reshape(2, -1, *tables.shape[3:])  # the pieces and the constants become one axis
