"""`jaxpn verify`: the production scores against autodiff of the definitions, on many seeded laws.

The production code is run on a law's atoms as if they were rows, with the true nuisances. That gives each
estimator's large-sample limit and its influence function. They must equal the value and the Gateaux
derivative of the functional that defines the estimand.

The axis "law" runs over a stack of laws, each a table over (stratum, arm, cell), and "quantity" over the keys
of `QUANTITY_TITLES`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.confounding import confounded, is_conditional
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand, Pieces
from jaxpn._estimands.graded import GRADED
from jaxpn._estimands.question import Question, estimand_of
from jaxpn._inference import bounds, scores, sums
from jaxpn._runtime.settings import running
from jaxpn._steps import prepare
from jaxpn.influence import _definitions
from jaxpn.influence._definitions import PUBLISHED_FORMULAS, EstimandArrays, StudyDesign
from jaxpn.influence._joint import frechet_bounds, joint_law
from jaxpn.influence._laws import generator
from jaxpn.influence._models import project
from jaxpn.influence._studies import MODEL_OF_ASSIGNMENT, Study, random_studies
from jaxpn.influence._unseen import PERIODS, RowBuilder, errors_with_censoring_fixed
from jaxpn.influence._verification import QUANTITY_TITLES, Discrepancy, Verification, max_abs
from jaxpn.influence._verify_combined import check_combined

# For vmap: whether an argument is shared by all the laws of a stack, or has a leading axis of laws.
_SHARED: Any = None
_BY_LAW: Any = 0
_DESIGN_AXES = StudyDesign(
    propensity_is_known=_SHARED,
    propensity_is_estimated=_SHARED,
    propensity=_BY_LAW,
    sampling_weight=_BY_LAW,
    in_subgroup=_BY_LAW,
)

_HIDDEN_BIASES = (1.5, 1.2, 2, 3)  # a different sensitivity parameter for each measure that allows for one
_MIXING_WEIGHTS = (0.0, 0.5, 1.0)  # successive laws must attain the lower bound, the midpoint and the upper


def verify(laws: int = 200, seed: int = 0, estimands: Iterable[Estimand] | None = None) -> Verification:
    """Return the error of each influence function that jaxpn uses, on `laws` random laws for each design."""
    if not isinstance(laws, Integral) or laws < 1:
        raise InputError(f"laws must be a whole number of at least 1, such as 200, not {laws!r}.")
    rng = generator(seed)
    comparisons: list[Discrepancy] = []
    with running():
        for estimand in estimands or _every_estimand():
            for study in random_studies(laws, estimand.cells, rng):
                comparisons += _check_study(study, estimand)
            if _is_basic_measure(estimand):
                comparisons += check_combined(laws, rng, estimand)
    return Verification(int(laws), int(seed), tuple(comparisons))


def _is_basic_measure(estimand: Estimand) -> TypeGuard[Causation]:
    """Return whether this is a probability of causation with a fully observed outcome and no hidden bias."""
    return isinstance(estimand, Causation) and estimand.cells == Cells() and not estimand.confounding


def _every_estimand() -> list[Estimand]:
    """Return the five measures and, for each other kind of score, an estimand that has it."""
    grade_is_event = np.array([False, True, True, False])
    raised, lowered = (graded.estimand(grade_is_event) for graded in GRADED.values())
    question = Question(lambda y0, y1: max(y1 - y0, 0), assume=lambda y0, y1: y1 >= y0 - 1, name="a question")
    estimands = [*MEASURES.values(), raised, lowered, estimand_of(question, range(4)).derived()]

    observation_designs = [
        ("missing bounded", MEASURES["pn"], Cells(lost=True)),
        ("missing weighted", raised, Cells(grades=4, lost=True, filling="chance")),
        ("by a horizon", MEASURES["pn"], Cells(filling="curve")),
        ("among compliers", MEASURES["pn"], Cells(receipts=2)),
        ("among compliers, missing weighted", MEASURES["ps"], Cells(receipts=2, lost=True, filling="chance")),
        (
            "among compliers, censoring weighted",
            MEASURES["preventable"],
            Cells(receipts=2, filling="hazards", periods=PERIODS),
        ),
    ]
    for description, measure, cells in observation_designs:
        estimands.append(replace(observed_as(measure, cells), name=f"{measure.name}, {description}"))

    conditional_measures = filter(is_conditional, MEASURES.values())
    for measure, bias in zip(conditional_measures, _HIDDEN_BIASES, strict=True):
        estimands.append(replace(confounded(measure, bias), name=f"{measure.name}, hidden bias {bias}"))
    return estimands


def _check_study(study: Study, estimand: Estimand) -> Iterator[Discrepancy]:
    """Yield the error of each production estimator of the estimand, over the study's laws.

    For the basic measures, also yield the errors in the sharpness of the bounds and in published formulas.
    """
    design = _design_of(study)
    target_arms = np.ones(2) if estimand.arm is None else np.eye(2)[estimand.arm]
    arrays = EstimandArrays(estimand.tables, target_arms)
    row_builder = RowBuilder.of(estimand.cells, study.prob * study.in_subgroup[..., None, None])
    true_values, true_influences = jax.device_get(
        _autodiff(study.sampled, arrays, design, RowBuilder(estimand.cells))
    )
    pieces = estimand.pieces(study.assignment != "randomized", study.assignment == "estimated")
    values, influences = jax.device_get(_production(study.prob, study.sampled, design, pieces, row_builder))

    errors = {}
    for index, (quantity, title) in enumerate(QUANTITY_TITLES.items()):
        value_error = max_abs(values[:, index] - true_values[quantity])
        influence_error = _influence_error(
            influences[:, index], true_influences[quantity], quantity, study, estimand.cells
        )
        errors[title] = max_abs([value_error, influence_error])

    if study.setting in ("random laws", "paper's design") and _is_basic_measure(estimand):
        errors["bounds are attained"] = _sharpness_error(study.prob, estimand, true_values)
        if estimand.name in PUBLISHED_FORMULAS and study.assignment == "randomized":
            title, formula = PUBLISHED_FORMULAS[estimand.name]
            published = np.array([formula(prob) for prob in study.prob])
            by_autodiff = np.stack([true_influences["lower"], true_influences["upper"]], axis=1)
            errors[title] = max_abs(published - by_autodiff)

    for function, error in errors.items():
        yield Discrepancy(function, estimand.name, study.assignment, study.setting, error)


def _design_of(study: Study) -> StudyDesign:
    """Return what the analyst is told about each of the study's laws, with a leading axis of laws."""
    arm_mass = study.prob.sum(3)
    return StudyDesign(
        propensity_is_known=study.assignment == "known",
        propensity_is_estimated=study.assignment == "estimated",
        propensity=arm_mass[..., 1] / arm_mass.sum(2),
        sampling_weight=study.sampling_weight,
        in_subgroup=study.in_subgroup,
    )


def _influence_error(
    influence: Float[np.ndarray, "law stratum arm cell"],
    true_influence: Float[np.ndarray, "law stratum arm cell"],
    quantity: str,
    study: Study,
    cells: Cells,
) -> float:
    """Return the largest error of a production influence function, against all that is claimed for it.

    It must equal the Gateaux derivative. If it claims to be efficient, it must also lie in the model's
    tangent space, and so equal its own projection.
    """
    difference = influence - true_influence
    has_covariates = study.prob.shape[1] > 1
    if cells.filling == "curve" and has_covariates:
        # One Kaplan-Meier curve for all strata is not efficient. It must be right where censoring is fixed.
        return max_abs(errors_with_censoring_fixed(difference / study.sampling_weight, study.prob))
    # Weighted sampling changes the tangent space, and the unadjusted scores do not claim efficiency.
    if study.setting == "weights" or quantity.startswith("unadjusted"):
        return max_abs(difference)
    outside_tangent_space = influence - project(influence, study.prob, MODEL_OF_ASSIGNMENT[study.assignment])
    return max_abs([max_abs(difference), max_abs(outside_tangent_space)])


@jax.jit
@partial(jax.vmap, in_axes=(_BY_LAW, _BY_LAW, _DESIGN_AXES, _SHARED, _BY_LAW))
def _production(
    prob: Float[Array, "stratum arm cell"],
    sampled: Float[Array, "stratum arm cell"],
    design: StudyDesign,
    pieces: Pieces,
    row_builder: RowBuilder,
) -> tuple[Float[Array, " quantity"], Float[Array, "quantity stratum arm cell"]]:
    """Return each estimator's large-sample limit and influence function, from the code that `estimate` runs.

    Each atom is scored as one row, with the true nuisances of the population law `prob`. An estimator is a
    ratio of two linear combinations of mean AIPW scores. Its limit takes those means under the law
    `sampled`, and its influence function follows by the delta method.
    """
    stratum, x, _ = np.indices(prob.shape).reshape(3, -1)
    row_weight = design.sampling_weight.ravel() * design.in_subgroup[stratum]
    propensity = jnp.asarray(design.propensity[stratum])
    ipw_mass = sampled.ravel() * row_weight * prepare.standardized(x, propensity, pieces)
    adjusted_rows, marginal_rows = row_builder.rows(prob, ipw_mass, propensity)
    # With an estimated propensity, even the unadjusted bounds need the outcome model to be orthogonal.
    unadjusted_rows = jax.tree.map(
        partial(jnp.where, design.propensity_is_estimated), adjusted_rows, marginal_rows
    )
    best_pieces = scores.rules(adjusted_rows.chances, pieces)
    score_columns = sums.score_columns(adjusted_rows, unadjusted_rows, best_pieces, pieces)
    weighted_scores = row_weight * jnp.stack(score_columns)  # (column, atom)

    # The coefficients of the score columns in each quantity's numerator and denominator.
    terms = bounds.Terms.of(pieces)
    mean_scores = weighted_scores @ sampled.ravel()
    monotone_terms = terms.fitted[0, :1]
    _, unadjusted_terms = bounds.best_piece(terms.plain, mean_scores, pieces)
    ratio_terms = jnp.concatenate([terms.ruled, monotone_terms, unadjusted_terms])
    ratios, influence_coefficients = bounds.ratio(ratio_terms, mean_scores)

    # An upper bound is one minus its ratio.
    is_upper = np.array(["upper" in quantity for quantity in QUANTITY_TITLES])
    signs = np.where(is_upper, -1, 1)[:, None]
    influences = (signs * influence_coefficients @ weighted_scores).reshape(-1, *prob.shape)
    return jnp.where(is_upper, 1 - ratios, ratios), influences


@jax.jit
@partial(jax.vmap, in_axes=(_BY_LAW, _SHARED, _DESIGN_AXES, _SHARED))
def _autodiff(
    sampled: Float[Array, "stratum arm cell"],
    estimand: EstimandArrays,
    design: StudyDesign,
    row_builder: RowBuilder,
) -> tuple[dict[str, Float[Array, ""]], dict[str, Float[Array, "stratum arm cell"]]]:
    """Return each quantity's value by its definition, and its Gateaux derivative toward every atom.

    The derivative is the gradient centred at its mean. `row_builder` only carries the cells, as static data.
    """
    functionals = partial(_definitions.bounds, estimand=estimand, design=design, cells=row_builder.cells)
    gradients = jax.jacrev(functionals)(sampled)
    values = functionals(sampled)
    influences = {name: gradient - (sampled * gradient).sum() for name, gradient in gradients.items()}
    return values, influences


def _sharpness_error(
    probs: Float[np.ndarray, "law stratum arm outcome"],
    estimand: Causation,
    true_values: dict[str, Float[np.ndarray, " law"]],
) -> float:
    """Return the largest error in a constructive proof that the estimand's bounds are sharp.

    The bounds from its pieces must be Fréchet's. For a value at either bound or midway, `joint_law` must
    also give a law of the potential outcomes that reproduces the observed table and attains that value.
    """
    x, y = estimand.x, estimand.y
    # The measure counts the people with Y(x) = y and Y(1 - x) = 1 - y.
    y0, y1 = (1 - y, y) if x == 1 else (y, 1 - y)
    errors = []
    for index, prob in enumerate(probs):
        lower, upper = frechet_bounds(prob, estimand).measure
        target = lower + _MIXING_WEIGHTS[index % len(_MIXING_WEIGHTS)] * (upper - lower)
        joint = joint_law(prob, target, measure=estimand.name)  # (stratum, arm, y0, y1)
        # By consistency, controls show Y(0) and the treated show Y(1).
        observed = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)
        counted = joint[:, :, y0, y1]
        attained = counted.sum() if estimand.arm is None else counted[:, x].sum() / observed[:, x, y].sum()
        errors += [
            max_abs(observed - prob),
            attained - target,
            true_values["lower"][index] - lower,
            true_values["upper"][index] - upper,
        ]
    return max_abs(errors)
