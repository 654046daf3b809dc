"""Each row's AIPW scores, and the rule that picks its piece of the bound.

Let π_x(k | V) be the probability of cell k in arm x. Its augmented inverse-probability-weighted (AIPW) score
is π + 1{X = x} (1{cell = k} - π) / Pr(X = x | V) (Robins, Rotnitzky and Zhao 1994). A piece is linear in the
probabilities, so its score is the same linear form of their scores. The rule, which the paper calls d(V),
picks each row's piece from its fitted probabilities. In a randomized trial any rule gives a valid bound.

Values for each row are kept as lists of (n,) arrays, which XLA can fuse with the sums that follow.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, Num

from jaxpn._estimands.estimand import NumpyOrJax, Pieces

# Forms that differ by no more than this many machine epsilons tie, so that rounding does not pick the piece.
_TIE_EPSILONS = 4

# The value of each term of a linear form in each row. A constant term may be a number.
TermValues = Sequence[Num[NumpyOrJax, " #n"]]


class Observed(NamedTuple):
    """Rows of data with their fitted nuisance functions. The arrays broadcast against each other.

    Attributes:
        x: the arm, 0 or 1.
        cell: the number of the observed cell.
        chances: the fitted probability of each cell but the first, under control and then under treatment.
        propensity: Pr(X = 1 | V).
        seen: if some outcomes are missing or censored, each row's inverse probability of being observed,
            or 0 if it was not. Otherwise None.
        residuals: in that case, the residual of each cell but the first in the row's own arm, corrected for
            the unobserved outcomes. Otherwise None.
    """

    x: Num[Array, " #n"]
    cell: Num[Array, " #n"]
    chances: Sequence[Float[Array, " #n"]]
    propensity: Float[Array, " #n"]
    seen: Float[Array, " #n"] | None = None
    residuals: Sequence[Float[Array, " #n"]] | None = None


def arm_weights(
    x: Num[NumpyOrJax, " #n"], propensity: Float[NumpyOrJax, " #n"], pieces: Pieces
) -> tuple[Float[NumpyOrJax, " n"], Float[NumpyOrJax, " n"], Float[NumpyOrJax, " n"]]:
    """Return each row's target weight, and its inverse-probability weights as a control and as treated.

    With the propensity e, let h(V) be the probability of belonging to the estimand's target population: e
    for the treated, 1 - e for the controls, and 1 for everyone or if e is constant. The last two weights are
    (1 - X) h / (1 - e) and X h / e, under which each arm stands for that population (the balancing weights
    of Li, Morgan and Zaslavsky 2018).

    The target weight multiplies a row's fitted probabilities. It is h if e is known. If e is estimated it is
    the indicator that the row is in the target population, which makes the scores orthogonal to errors in e.

    The design enters by arithmetic, not by branches, since its flags may be traced. NumPy arrays work too.
    """
    # Each offset is -1 for an arm outside the target population, and otherwise 0.
    control_offset, treated_offset = pieces.tilted * (pieces.population - 1)
    tilt = (1 + control_offset) * (1 - propensity) + (1 + treated_offset) * propensity
    in_population = 1 + control_offset * (1 - x) + treated_offset * x
    target_weight = pieces.estimated * in_population + (1 - pieces.estimated) * tilt
    control_weight = (1 - x) * tilt / (1 - propensity)
    treated_weight = x * tilt / propensity
    return target_weight, control_weight, treated_weight


def chance_scores(rows: Observed, pieces: Pieces) -> list[Float[Array, " n"]]:
    """Return the AIPW score of each term: of the constant 1, and then of each probability π_x(k).

    With the target weight t and arm x's weight w_x from `arm_weights`, the score of 1 is t, and that of
    π_x(k) is t π_x(k | V) + w_x (1{cell = k} - π_x(k | V)). A score's mean, divided by the mean of t,
    estimates its probability in the target population (Robins, Rotnitzky and Zhao 1994).
    """
    target_weight, *residual_weights = arm_weights(rows.x, rows.propensity, pieces)
    scores = [target_weight]
    for index, probability in enumerate(rows.chances):
        arm, place = divmod(index, pieces.cells - 1)
        if rows.residuals is None:
            residual = cell_indicator(rows.cell, place + 1, pieces) - probability
        else:
            residual = rows.residuals[place]
        scores.append(target_weight * probability + residual_weights[arm] * residual)
    return scores


def cell_indicator(observed_cell: Num[Array, " n"], cell: int, pieces: Pieces) -> Num[Array, " n"]:
    """Return 1{observed cell = `cell`} for each row. `cell` must not be the first, which is 0."""
    if pieces.cells == 2:
        return observed_cell  # a binary outcome is its own indicator, and so keeps its gradient
    return (observed_cell == cell).astype(observed_cell.dtype)


def rules(
    chances: Sequence[Float[Array, " n"]], pieces: Pieces, favour: Float[Array, " #n"] | None = None
) -> list[Int[Array, " n"]]:
    """Return, for each side, the number of the piece that is best at each row's fitted probabilities.

    This is the paper's plug-in rule d(V). For the lower bound of the probability of necessity it picks
    π1 - π0 where that is positive, and 0 elsewhere. `favour` is added to the value of each informative
    piece, so that a near tie goes to it.
    """
    ranking = pieces.ranking
    terms = [1, *chances]
    if favour is not None:
        ranking = jnp.concatenate([ranking, pieces.informative[..., None]], axis=-1)
        terms.append(favour)
    return _greatest_form(ranking, terms, pieces.is_wide)


def rule_scores(
    terms: TermValues, rule: Sequence[Int[Array, " n"]], pieces: Pieces
) -> list[Float[Array, " n"]]:
    """Return the numerator and denominator of the piece that the rule chose for each row, at `terms`.

    Both sides' numerators come first. Their denominators follow, unless every piece shares one.
    """
    columns = picked(pieces.forms[:, :, 0], terms, rule, pieces.is_wide)
    if pieces.shared is None:
        columns += picked(pieces.forms[:, :, 1], terms, rule, pieces.is_wide)
    return columns


def violation_scores(
    probabilities: Sequence[Float[Array, " n"]], terms: TermValues, pieces: Pieces
) -> list[Float[Array, " n"]]:
    """Return the score of the restriction that each row's fitted probabilities violate most.

    A restriction is a linear form that the estimand's assumptions keep at most 0, such as an instrumental
    inequality. So a mean above 0 refutes them. The list has one column, or none without restrictions.
    """
    if pieces.restrictions is None:
        return []
    forms = pieces.restrictions[None]  # as if they were the pieces of a single side
    most_violated = _greatest_form(forms, [1, *probabilities], is_wide=True)
    return picked(forms, terms, most_violated, is_wide=True)


def picked(
    forms: Float[NumpyOrJax, "side piece term"],
    terms: TermValues,
    rule: Sequence[Int[Array, " n"]],
    is_wide: bool,
) -> list[Float[Array, " n"]]:
    """Return, for each side, the value at `terms` of the linear form that the rule chose for each row.

    If the forms are many or long (`is_wide`), each row looks up its coefficients. Otherwise it is quicker
    to evaluate every form and select among the values.
    """
    if is_wide:
        terms_by_row = jnp.moveaxis(_stack_terms(terms), 0, -1)
        return [
            (side_forms[piece] * terms_by_row).sum(-1)
            for side_forms, piece in zip(jnp.asarray(forms), rule, strict=True)
        ]
    columns = []
    for values, piece in zip(_evaluate_forms(forms, terms), rule, strict=True):
        column = values[0]
        for index in range(1, len(values)):
            column = jnp.where(piece == index, values[index], column)
        columns.append(column)
    return columns


def cell_tables(pieces: Pieces) -> Float[Array, "side piece num_den arm cell"]:
    """Return each linear form as a table T, such that its value is Σ_x Σ_k T[x, k] π_x(k).

    An arm's probabilities add up to 1, so a constant can be moved from one arm's entries to the other's. It
    is chosen so that the least entry of the control arm is 0.
    """
    forms = jnp.asarray(pieces.forms)
    slopes = forms[..., 1:].reshape(*forms.shape[:3], 2, -1)
    slopes = jnp.pad(slopes, [(0, 0)] * 4 + [(1, 0)])  # the first cell is the reference, with no slope
    least_control = slopes[..., 0, :].min(-1)
    arm_constants = jnp.stack([-least_control, least_control + forms[..., 0]], axis=-1)
    return slopes + arm_constants[..., None]


def _greatest_form(
    forms: Float[NumpyOrJax, "side piece term"], terms: TermValues, is_wide: bool
) -> list[Int[Array, " n"]]:
    """Return, for each side, the index of the form that is greatest in each row. A tie goes to the last."""
    tolerance = _TIE_EPSILONS * jnp.finfo(terms[1].dtype).eps
    if is_wide:
        # argmax takes the first of a tie, so the forms are reversed.
        values = jnp.einsum("sjt,t...->sj...", forms[:, ::-1], _stack_terms(terms), precision="highest")
        is_best = values >= values.max(1, keepdims=True) - len(terms) * tolerance
        last_piece = forms.shape[1] - 1
        return list(last_piece - is_best.argmax(1))

    chosen = []
    for side_values in _evaluate_forms(forms, terms):
        last_piece = len(side_values) - 1
        best_piece: Array | int = last_piece
        best_value = side_values[last_piece]
        for index in reversed(range(last_piece)):
            best_piece = jnp.where(side_values[index] > best_value + tolerance, index, best_piece)
            best_value = jnp.maximum(side_values[index], best_value)
        chosen.append(jnp.broadcast_to(best_piece, best_value.shape))
    return chosen


def _stack_terms(terms: TermValues) -> Num[Array, "term n"]:
    return jnp.stack(jnp.broadcast_arrays(*terms))


def _evaluate_forms(
    forms: Float[NumpyOrJax, "side piece term"], terms: TermValues
) -> list[list[Float[Array, " n"]]]:
    """Return the value of every linear form in every row, as lists by side and then by piece.

    The products are written out term by term, because XLA then fuses them with the sums that follow.
    """
    n_sides, n_pieces, _ = forms.shape
    coefficients = iter(jnp.unstack(jnp.ravel(forms)))

    def evaluate_next_form() -> Array:
        return reduce(add, [next(coefficients) * term for term in terms])

    return [[evaluate_next_form() for _ in range(n_pieces)] for _ in range(n_sides)]
