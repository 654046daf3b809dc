"""Turn the rows of a report at one law into a verdict, and describe the pattern of a wrong candidate."""

from collections.abc import Sequence

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._models import Model, project
from jaxpn.influence._report import ReportRow
from jaxpn.influence._tables import AtomValues, is_vxy


def judge(
    rows: Sequence[ReportRow], derivative: Derivative, claimed: AtomValues, model: Model, tolerance: float
) -> tuple[str, str]:
    """Return the verdict on the `claimed` influence function at one law, and the sentences that explain it.

    The questions are asked in order: whether the functional is differentiable, whether the candidate is an
    influence function in a model with a smaller tangent space, and whether it is the efficient one.
    """
    row_named = {row.name: row for row in rows}
    nondifferentiability = _explain_nondifferentiability(row_named)
    if nondifferentiability is not None:
        return "not differentiable", nondifferentiability

    matches_autodiff = row_named["agreement"].passed
    failed = ", ".join(row.name for row in rows if row.required and not row.passed)
    if matches_autodiff and failed:
        return "wrong", (
            f"The candidate matches autodiff at this law, but fails: {failed}. "
            "Compute every nuisance from the candidate's argument, so that it is right at nearby laws too."
        )

    # A randomized law is judged as one too, because that is where a valid function can be inefficient.
    restricted_model: Model = "randomized" if model == "nonparametric" else model
    efficiency = row_named.get(f"efficiency, {restricted_model}")
    if (
        efficiency is not None
        and row_named["mean zero"].passed
        and _validity_error(derivative, claimed, restricted_model) <= tolerance
    ):
        if not efficiency.passed:
            preface = "The candidate is efficient in the nonparametric model. " if matches_autodiff else ""
            return "valid but inefficient", (
                f"{preface}In the {restricted_model} model it is an influence function, but it lies outside "
                f"the tangent space: {efficiency.detail}."
            )
        if not matches_autodiff and restricted_model != model:
            return "valid only if randomized", (
                "The candidate is efficient when X is known to be independent of V, but it is not the "
                "nonparametric influence function. Pass model='randomized' if that is the design."
            )

    if matches_autodiff:
        return "correct", f"The candidate is the efficient influence function in the {model} model."
    pattern = _describe_error(derivative, claimed, model, tolerance)
    return "wrong", f"The candidate differs from autodiff, {row_named['agreement'].detail}. {pattern}"


def _explain_nondifferentiability(row_named: dict[str, ReportRow]) -> str | None:
    """Return the evidence that the functional is not pathwise differentiable, or None if there is none."""
    kink = row_named["no kink"]
    if not kink.passed:
        return (
            f"The derivative differs from one side to the other, {kink.detail}, as it does when "
            "the law has mass on a tie. No influence function exists at this law."
        )
    finite_differences = row_named["finite differences"]
    if not finite_differences.passed:
        return (
            f"One-sided finite differences and autodiff disagree, {finite_differences.detail}. The "
            "functional jumps at this law, or hides a dependence from JAX (stop_gradient, a custom rule)."
        )
    if row_named["agreement"].passed and not row_named["pathwise identity"].passed:
        return (
            "The candidate matches autodiff, but the functional's slope along submodels does not. It has a "
            "kink or jump at or very near this law, or hides a dependence from JAX."
        )
    return None


def _validity_error(derivative: Derivative, claimed: AtomValues, model: Model) -> float:
    """Return how far a mean-zero candidate is from being an influence function in the model.

    Any two influence functions differ by a function orthogonal to the tangent space. So the error is the
    relative L2 norm of the projection, on that space, of the candidate's difference from autodiff.
    """
    difference = claimed - derivative.influence
    return derivative.relative_norm(project(difference, derivative.prob, model))


def _describe_error(derivative: Derivative, claimed: AtomValues, model: Model, tolerance: float) -> str:
    """Return a sentence on the pattern of the candidate's error, which usually points at the faulty term.

    The patterns tried are one wrong atom, a constant offset, a constant factor, an error in one arm only,
    and an error that does not depend on the outcome.
    """
    efficient = project(derivative.influence, derivative.prob, model)
    allowed_error = tolerance * np.maximum(derivative.scale, np.abs(efficient))
    error = claimed - efficient
    is_wrong = np.abs(error) > allowed_error
    if is_wrong.sum() == 1:
        return "Every other atom agrees."

    offset = np.sum(derivative.prob * error)
    if (np.abs(error - offset) <= allowed_error).all():
        return f"It is off by the constant {offset:.6g}."

    if efficient.any():
        factor = np.vdot(claimed, efficient) / np.vdot(efficient, efficient)  # by least squares
        if (np.abs(claimed - factor * efficient) <= allowed_error).all():
            return f"It is {factor:.6g} times the right function."

    if is_vxy(efficient):
        for arm in (0, 1):
            if not is_wrong[:, 1 - arm].any():
                return f"Only atoms with x={arm} differ."
        change_with_outcome = np.abs(error[..., 1] - error[..., 0])
        if (change_with_outcome <= allowed_error.max(-1)).all():
            return "The error does not depend on y, so the terms in the outcome's residual are right."
    return f"{is_wrong.sum()} of {is_wrong.size} atoms differ."
