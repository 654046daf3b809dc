"""The sums of the rows' scores from which estimates and limits follow.

They add across chunks, devices and hosts, so no row has to be kept. Beside the package's usual axes:

- `column`: the scores of one row, in the order that `Columns` describes;
- `fold`: the cross-fitting folds for `method="wald"`; otherwise one fold that holds every row;
- `statistic`: the 2K + 3 sums that `Sums.cells` keeps for each group of rows;
- `weight_class`: rows whose weights round to the same power of 2; one class if each arm's weights are equal.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Num

from jaxpn._estimands.estimand import NumpyOrJax, Pieces
from jaxpn._inference.scores import (
    Observed,
    arm_weights,
    cell_indicator,
    chance_scores,
    rule_scores,
    rules,
    violation_scores,
)
from jaxpn._runtime.reducing import sum_each

# Weight classes run from 2^-16 to 2^31. A weight beyond them joins the nearest class.
_LIGHTEST_EXPONENT = -16
_WEIGHT_CLASSES = 48
# The products of up to this many columns are written out. For more, a matrix product is quicker.
_MOST_COLUMNS_WRITTEN_OUT = 8

# How many people each row stands for, or None if each stands for one.
Frequency = Num[Array, " n"] | None


class Sums(NamedTuple):
    """Sums over the rows of one split into folds. Those of repeated splits are stacked on a leading axis.

    Attributes:
        total: the sum of each weighted score.
        gram: the sums of their products, which give their covariance.
        size: the number of rows.
        cells: what the score test needs of each group of rows that share a piece and a weight class. With u
            for the weight of a row's residual, the statistics of the controls are Σu, Σu in each cell but
            the first, and Σu². The same follow for the treated. The last is the sum of the target weights.
        plug_in: for `method="wald"`, the `plug_in_sums` of each fold's training rows. Otherwise None.
    """

    total: Float[NumpyOrJax, "*split fold column"]
    gram: Float[NumpyOrJax, "*split fold column column"]
    size: Float[NumpyOrJax, "*split fold"]
    cells: Float[NumpyOrJax, "*split side piece statistic weight_class"]
    plug_in: Float[NumpyOrJax, "*split fold plug_in_column"] | None


class Columns(NamedTuple):
    """The place of each score among the `score_columns`, as rows of the identity matrix that select it.

    Attributes:
        fitted: the AIPW score of each term. The first, which is column 0, is the target weight.
        unadjusted: the same without covariates. It shares column 0.
        rule: the `rule_scores`.
        violation: the `violation_scores`; no row if the estimand has no restrictions.
    """

    fitted: Float[np.ndarray, "term column"]
    unadjusted: Float[np.ndarray, "term column"]
    rule: Float[np.ndarray, "rule_column column"]
    violation: Float[np.ndarray, "violation column"]

    @classmethod
    def of(cls, pieces: Pieces) -> "Columns":
        """Return the layout of the columns for an estimand with these pieces."""
        n_terms = pieces.forms.shape[-1]
        rule_start = 2 * n_terms - 1
        rule_end = rule_start + (4 if pieces.shared is None else 2)
        n_columns = rule_end if pieces.restrictions is None else rule_end + 1
        identity = np.eye(n_columns, dtype=np.float32)
        return cls(
            fitted=identity[:n_terms],
            unadjusted=identity[[0, *range(n_terms, rule_start)]],
            rule=identity[rule_start:rule_end],
            violation=identity[rule_end:],
        )


def score_columns(
    rows: Observed, plain: Observed, rule: list[Int[Array, " n"]], pieces: Pieces
) -> list[Float[Array, " n"]]:
    """Return every score of each row, in the order that `Columns` describes.

    `rows` has the probabilities that were fitted to the covariates, and `plain` is the same rows with the
    unadjusted probabilities.
    """
    fitted = chance_scores(rows, pieces)
    of_rule = rule_scores(fitted, rule, pieces)
    of_violation = violation_scores(rows.chances, fitted, pieces)
    unadjusted = chance_scores(plain, pieces)[1:]
    return jnp.broadcast_arrays(*fitted, *unadjusted, *of_rule, *of_violation)


def no_sums(pieces: Pieces, repeats: int, folds: int, uneven: bool, plug_in: bool) -> Sums:
    """Return the sums of no rows, which are zeros, for `repeats` splits.

    `uneven` says that weights vary within an arm, and `plug_in` that `Sums.plug_in` is to be kept.
    """
    n_rule_columns, n_columns = Columns.of(pieces).rule.shape
    n_sides, n_pieces = pieces.informative.shape
    n_statistics = 2 * pieces.cells + 3
    n_classes = _WEIGHT_CLASSES if uneven else 1
    return Sums(
        total=np.zeros((repeats, folds, n_columns)),
        gram=np.zeros((repeats, folds, n_columns, n_columns)),
        size=np.zeros((repeats, folds)),
        cells=np.zeros((repeats, n_sides, n_pieces, n_statistics, n_classes)),
        plug_in=np.zeros((repeats, folds, 1 + n_rule_columns)) if plug_in else None,
    )


def counted(values: list[Float[Array, "*batch n"]], frequency: Frequency) -> list[Float[Array, "*batch n"]]:
    """Return the values multiplied by the frequency weights, so that a row counts once for each person."""
    if frequency is None:
        return values
    return [value * frequency for value in values]


def fold_sums(
    scores: list[Float[Array, " n"]], member: Num[Array, "fold n"], frequency: Frequency = None
) -> tuple[Float[Array, "fold column"], Float[Array, "fold column column"], Float[Array, " fold"]]:
    """Return each fold's sums of the scores, sums of their products, and number of rows.

    These are the `total`, `gram` and `size` of `Sums`. `member` is the mask of each fold's rows.
    """
    if len(scores) > _MOST_COLUMNS_WRITTEN_OUT:
        return _fold_sums_by_matrix(scores, member, frequency)
    return _fold_sums_written_out(scores, member, frequency)


def _fold_sums_by_matrix(
    scores: list[Float[Array, " n"]], member: Num[Array, "fold n"], frequency: Frequency
) -> tuple[Float[Array, "fold column"], Float[Array, "fold column column"], Float[Array, " fold"]]:
    """Return the `fold_sums`, with the Gram matrix as one matrix product."""
    stacked = jnp.stack(scores)
    (people,) = counted([member.astype(scores[0].dtype)], frequency)
    in_folds = stacked[None] * people[:, None]
    total = in_folds.sum(2)
    gram = jnp.einsum("fan,bn->fab", in_folds, stacked, precision="highest")
    return total, gram, people.sum(1)


def _fold_sums_written_out(
    scores: list[Float[Array, " n"]], member: Num[Array, "fold n"], frequency: Frequency
) -> tuple[Float[Array, "fold column"], Float[Array, "fold column column"], Float[Array, " fold"]]:
    """Return the `fold_sums` from one pass for each fold, which takes each distinct product once."""
    n_columns = len(scores)
    pairs = list(combinations_with_replacement(range(n_columns), 2))
    is_single_fold = len(member) == 1

    def sum_fold(in_fold: Array) -> Array:
        # Rows outside a single fold are padding, whose scores are zero already.
        kept = scores if is_single_fold else [jnp.where(in_fold, score, 0) for score in scores]
        products = [kept[first] * kept[second] for first, second in pairs]
        return sum_each(counted([*products, *kept, in_fold.astype(scores[0].dtype)], frequency))

    sums = sum_fold(member[0])[None] if is_single_fold else jax.lax.map(sum_fold, member)
    place_of_pair = np.zeros((n_columns, n_columns), np.int32)
    for place, (first, second) in enumerate(pairs):
        place_of_pair[first, second] = place_of_pair[second, first] = place
    total = sums[:, len(pairs) : -1]
    gram = sums[:, place_of_pair]
    return total, gram, sums[:, -1]


def cell_values(
    rows: Observed, weight: Float[Array, " n"], pieces: Pieces, uneven: bool, frequency: Frequency
) -> tuple[list[Float[Array, " n"]], Int[Array, " n"], int]:
    """Return each row's part of each statistic of `Sums.cells`, its weight class, and the number of classes.

    `weight` is the sampling weight. Unless weights are `uneven` within an arm, there is one class.
    """
    target_weight, *residual_weights = (
        weight * design_weight for design_weight in arm_weights(rows.x, rows.propensity, pieces)
    )
    if rows.seen is not None:
        residual_weights = [arm_weight * rows.seen for arm_weight in residual_weights]
    indicators = [cell_indicator(rows.cell, cell, pieces) for cell in range(1, pieces.cells)]
    values = []
    for arm_weight in residual_weights:
        values.append(arm_weight)
        values.extend(arm_weight * indicator for indicator in indicators)
        values.append(arm_weight**2)
    values.append(target_weight)

    # The factor √½ centres each class on a power of 2, so that rounding does not scatter rows of weight 1.
    row_weight = jax.lax.stop_gradient(sum(residual_weights))
    _, exponent = jnp.frexp(row_weight * 0.5**0.5)
    n_classes = _WEIGHT_CLASSES if uneven else 1
    return counted(values, frequency), jnp.clip(exponent - _LIGHTEST_EXPONENT, 0, n_classes - 1), n_classes


def cell_sums(
    rows: Observed,
    rule: list[Int[Array, " n"]],
    weight: Float[Array, " n"],
    pieces: Pieces,
    uneven: bool,
    frequency: Frequency = None,
) -> Float[Array, "side piece statistic weight_class"]:
    """Return `Sums.cells`: the weighted counts of the cells, by each side's piece and by weight class.

    The three branches give the same sums, each in the way that suits its case.
    """
    values, weight_class, n_classes = cell_values(rows, weight, pieces, uneven, frequency)
    n_pieces = pieces.forms.shape[1]
    if not (uneven or pieces.is_wide):
        return _sums_by_masks(values, rule, n_pieces, weight.dtype)[..., None]

    def sum_by_group(group: Array, *piece_axes: int) -> Array:
        sums = jax.ops.segment_sum(jnp.stack(values, axis=1), group, n_classes * math.prod(piece_axes))
        return sums.reshape(n_classes, *piece_axes, len(values))

    if pieces.is_wide:
        by_side = [sum_by_group(weight_class * n_pieces + piece, n_pieces) for piece in rule]
    else:
        # With few pieces, one pass can cross-classify the rows by both sides' pieces.
        group = (weight_class * n_pieces + rule[0]) * n_pieces + rule[1]
        crossed = sum_by_group(group, n_pieces, n_pieces)
        by_side = [crossed.sum(2), crossed.sum(1)]
    return jnp.stack(by_side).transpose(0, 2, 3, 1)


def _sums_by_masks(
    values: list[Float[Array, " n"]], rule: list[Int[Array, " n"]], n_pieces: int, dtype: np.dtype
) -> Float[Array, "side piece statistic"]:
    """Return the sum of each value among the rows of each piece. The last piece has what the others leave."""
    masked: list[Array] = []
    for chosen in rule:
        for piece in range(n_pieces - 1):
            mask = (chosen == piece).astype(dtype)
            masked.extend(mask * value for value in values)
    sums = sum_each([*values, *masked])
    of_all_rows = sums[: len(values)]
    of_earlier_pieces = sums[len(values) :].reshape(2, n_pieces - 1, len(values))
    of_last_piece = of_all_rows - of_earlier_pieces.sum(1, keepdims=True)
    return jnp.concatenate([of_earlier_pieces, of_last_piece], axis=1)


def plug_in_sums(
    rows: Observed, weight: Float[Array, " n"], pieces: Pieces
) -> Float[Array, " plug_in_column"]:
    """Return one fold's sums for the plug-in estimates of Δ_L and Δ_U, in step 2 of the paper's Algorithm 1.

    They are the sum of the target weights, and then the weighted sums of the `rule_scores`, with the fitted
    probabilities in place of their scores. `rows` has the probabilities from this fold's model, and `weight`
    is zero inside the fold, so that only its training rows count.
    """
    target_weight = weight * arm_weights(rows.x, rows.propensity, pieces)[0]
    values = rule_scores([1, *rows.chances], rules(rows.chances, pieces), pieces)
    return sum_each([target_weight, *(target_weight * value for value in values)])


def table_sums(counts: Float[Array, "arm cell"], pieces: Pieces) -> Sums:
    """Return the sums, as those of one split, of a randomized trial that is given as a table of counts.

    Each entry of the table becomes one row, with its count for a frequency weight. The fitted probabilities
    are the arms' observed rates, and the propensity is the treated share.
    """
    arm_sizes = counts.sum(1)
    frequency = counts.ravel()
    n_rows = len(frequency)
    rates = (counts[:, 1:] / arm_sizes[:, None]).reshape(-1, 1)
    probabilities = jnp.broadcast_to(rates, (len(rates), n_rows))
    x, cell = jnp.divmod(jnp.arange(n_rows, dtype=float), pieces.cells)
    rows = Observed(x, cell, list(probabilities), propensity=arm_sizes[1] / arm_sizes.sum())

    rule = rules(rows.chances, pieces)
    weight = jnp.ones(n_rows)
    total, gram, size = fold_sums(score_columns(rows, rows, rule, pieces), weight[None], frequency)
    cells = cell_sums(rows, rule, weight, pieces, uneven=False, frequency=frequency)
    return jax.tree.map(lambda field: field[None], Sums(total, gram, size, cells, plug_in=None))
