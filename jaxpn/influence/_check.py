"""Judge a hand-derived influence function against autodiff and against its defining properties."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpn._errors import InputError
from jaxpn._estimands.question import Question
from jaxpn._runtime.settings import running
from jaxpn.influence import _probes
from jaxpn.influence._blind_spots import EXPLANATIONS, BlindSpot
from jaxpn.influence._compile import Functional
from jaxpn.influence._confirm import FAVOURABLE, confirm
from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._joint import is_result
from jaxpn.influence._laws import generator
from jaxpn.influence._models import Model, is_randomized, project, require_in_model
from jaxpn.influence._report import Report, Row
from jaxpn.influence._tables import as_floats, as_law, first_atom, is_vxy

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

# Finite differences resolve far less than autodiff does.
_ONE_SIDED_TOLERANCE = 1e-4
_SLOPE_TOLERANCE = 1e-6
_ORDER_SHORTFALL = 0.3


def check(
    functional: "Functional | Result | Question",
    candidate: Callable[[jax.Array], Any] | None = None,
    prob: ArrayLike | None = None,
    *,
    model: Model = "nonparametric",
    tolerance: float = 1e-9,
    seed: int = 0,
) -> Report:
    """Whether `candidate(prob)` is the efficient influence function of `functional` in `model`.

    The candidate returns an array in the shape of `prob`. It must also hold at other laws of the model, so
    it must compute its nuisances from its argument. For a (v, x, y) table, `model` may be "randomized" or
    "known". Errors are relative to the true function's standard deviation, or to its size at the atom
    where that is larger; `tolerance` applies to the rows that are exact.

    Given a result of `jaxpn.estimate` alone, or a question and a (v, x, y) table `prob`, it checks the bounds
    and the scores that jaxpn derived for it.

    >>> z = np.array([0.0, 1.0, 4.0])
    >>> def mean(prob):
    ...     return (prob * z).sum()
    >>> check(mean, lambda prob: z - mean(prob), [0.5, 0.25, 0.25]).verdict
    'correct'
    """
    if isinstance(functional, Question) or is_result(functional):
        from jaxpn.influence._answer import check_answer  # on demand, since it loads the learners

        if candidate is not None:
            raise InputError("jaxpn derives the scores of a result or a question itself. Give no candidate.")
        return check_answer(functional, prob, seed)
    if candidate is None or prob is None:
        raise InputError("check() needs the functional, a candidate for its influence function, and a table.")
    law = as_law(prob)
    require_in_model(law, model)
    if not isinstance(tolerance, Real) or not 0 < tolerance < np.inf:
        raise InputError(f"tolerance must be a positive number such as 1e-9, not {tolerance!r}.")
    rng = generator(seed)
    derivative = Derivative.of(functional, law)
    claim = _on_tables(candidate, law.shape)
    claimed = claim(law)
    if not derivative.finite:
        return _undefined(derivative.explain_undefined(), model, tolerance)
    if not np.isfinite(claimed).all():
        atom = first_atom(~np.isfinite(claimed))
        return _undefined(f"The candidate is {claimed[atom]} at {_name(atom, law)}.", model, tolerance, atom)

    agreement, worst_atom = _agreement(derivative, claimed, model, tolerance)
    mean = float(np.sum(law * claimed))
    pathwise = _probes.pathwise_error(derivative, claimed, model, rng)
    rows = [
        agreement,
        Row("mean zero", abs(mean) / derivative.scale, tolerance, f"mean {mean:.3g}"),
        *_differentiability(derivative, rng),
        Row("pathwise identity", pathwise, _SLOPE_TOLERANCE, f"along random submodels, {model} model"),
    ]
    order = None
    if is_vxy(law):
        rows += [_efficiency(derivative, claimed, name, model, tolerance) for name in _models_of(law, model)]
        rows.append(_orthogonality(_probes.nuisance_slopes(derivative, claim, model, rng)))
        order = _probes.remainder_order(derivative, claim, model, rng)
        rows.append(_remainder(order))
    verdict, summary = _judge({row.name: row for row in rows}, derivative, claimed, model, tolerance)
    report = Report(verdict, summary, model, tuple(rows), worst_atom, order)
    blind_spot = derivative.blind_spot(model)
    if verdict in FAVOURABLE and blind_spot != "hidden":
        report = confirm(report, derivative, claim, model, tolerance, rng)
    return report if blind_spot is None else _flagged(report, blind_spot)


def _on_tables(candidate: Callable[[jax.Array], Any], shape: tuple[int, ...]) -> _probes.Candidate:
    if not callable(candidate):
        raise InputError(
            f"The candidate must be a function of the table, not a {type(candidate).__name__}, because it "
            "is also evaluated at nearby laws. Pass the function itself, without calling it."
        )

    def claim(prob: np.ndarray) -> np.ndarray:
        with running(), np.errstate(all="ignore"):
            claimed = as_floats(candidate(jnp.asarray(prob)), "The candidate's result")
        if claimed.shape != shape:
            raise InputError(
                f"The candidate returned shape {claimed.shape}, but the table has shape {shape}. "
                "Return one value for each atom; jnp.broadcast_to(values, prob.shape) may be all it needs."
            )
        return claimed

    return claim


def _undefined(cause: str, model: Model, tolerance: float, atom: tuple[int, ...] | None = None) -> Report:
    row = Row("agreement", np.nan, tolerance, "nothing can be compared")
    return Report("not finite", cause, model, (row,), atom)


def _flagged(report: Report, blind_spot: BlindSpot) -> Report:
    name, detail = {
        "hidden": ("nonzero derivative", "autodiff cannot see the functional change"),
        "flat": ("nonzero derivative", "the functional is flat at this law"),
        "constant": ("nonzero derivative", "the functional is constant in this model"),
        "steps": ("no steps", "the functional jumps at other laws"),
    }[blind_spot]
    rows = (*report.rows, Row(name, 1.0, 0.0, detail, required=blind_spot == "hidden"))
    if blind_spot == "hidden":
        summary = f"No candidate can be judged. {EXPLANATIONS[blind_spot]}"
        return replace(report, verdict="not differentiable", summary=summary, rows=rows)
    return replace(report, summary=f"{report.summary} {EXPLANATIONS[blind_spot]}", rows=rows)


def _name(atom: tuple[int, ...], prob: np.ndarray) -> str:
    return "(v={}, x={}, y={})".format(*atom) if is_vxy(prob) else f"atom {list(atom)}"


def _models_of(prob: np.ndarray, model: Model) -> list[Model]:
    """The models to report on: the chosen one, and those that the law visibly belongs to."""
    models: list[Model] = ["nonparametric", "randomized"] if is_randomized(prob) else ["nonparametric"]
    return models if model in models else [*models, model]


def _agreement(
    derivative: Derivative, claimed: np.ndarray, model: Model, tolerance: float
) -> tuple[Row, tuple[int, ...]]:
    exact = project(derivative.influence, derivative.prob, model)
    errors = np.abs(claimed - exact) / np.maximum(derivative.scale, np.abs(exact))
    atom = first_atom(errors)
    detail = f"worst at {_name(atom, derivative.prob)}: {claimed[atom]:.9g}, autodiff {exact[atom]:.9g}"
    return Row("agreement", float(errors[atom]), tolerance, detail), atom


def _differentiability(derivative: Derivative, rng: np.random.Generator) -> list[Row]:
    def row(name: str, errors: np.ndarray, tolerance: float) -> Row:
        atom = first_atom(errors)
        detail = "" if errors[atom] <= tolerance else f"worst at {_name(atom, derivative.prob)}"
        return Row(name, float(errors[atom]), tolerance, detail)

    return [
        row("finite differences", _probes.one_sided_errors(derivative, rng), _ONE_SIDED_TOLERANCE),
        row("no kink", derivative.jumps(rng), JUMP_TOLERANCE),
    ]


def _distance(derivative: Derivative, first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sqrt(np.sum(derivative.prob * (first - second) ** 2))) / derivative.scale


def _efficiency(
    derivative: Derivative, claimed: np.ndarray, model: Model, chosen: Model, tolerance: float
) -> Row:
    efficient = project(derivative.influence, derivative.prob, model)
    variance, bound = (np.sum(derivative.prob * values**2) for values in (claimed, efficient))
    error = _distance(derivative, claimed, efficient)
    detail = f"variance {variance:.6g}, bound {bound:.6g}"
    return Row(f"efficiency, {model}", error, tolerance, detail, required=model == chosen)


def _orthogonality(slopes: dict[str, float]) -> Row:
    biased = [name for name, slope in slopes.items() if not slope <= _SLOPE_TOLERANCE]
    detail = f"first-order bias in: {', '.join(biased)}" if biased else f"in {', '.join(slopes)}"
    return Row("orthogonality", float(np.max(list(slopes.values()))), _SLOPE_TOLERANCE, detail)


def _remainder(order: float) -> Row:
    # Not required: mass near a tie lowers the order even when the influence function is right.
    detail = "the remainder vanishes" if order == np.inf else f"order {order:.2f}"
    return Row("remainder order", float(np.maximum(2 - order, 0)), _ORDER_SHORTFALL, detail, required=False)


def _judge(
    rows: dict[str, Row], derivative: Derivative, claimed: np.ndarray, model: Model, tolerance: float
) -> tuple[str, str]:
    """The verdict, and the sentences that explain it."""
    if not rows["no kink"].passed:
        return "not differentiable", (
            f"The derivative differs from one side to the other, {rows['no kink'].detail}, as it does when "
            "the law has mass on a tie. No influence function exists at this law."
        )
    if not rows["finite differences"].passed:
        return "not differentiable", (
            f"One-sided finite differences and autodiff disagree, {rows['finite differences'].detail}. The "
            "functional jumps at this law, or hides a dependence from JAX (stop_gradient, a custom rule)."
        )

    def valid_in(name: Model) -> bool:
        gap = claimed - derivative.influence
        error = _distance(derivative, project(gap, derivative.prob, name), np.zeros(()))
        return rows["mean zero"].passed and error <= tolerance

    exact = rows["agreement"].passed
    if exact and not rows["pathwise identity"].passed:
        return "not differentiable", (
            "The candidate matches autodiff, but the functional's slope along submodels does not. It has a "
            "kink or jump at or very near this law, or hides a dependence from JAX."
        )
    if exact and not all(row.passed for row in rows.values() if row.required):
        failed = ", ".join(name for name, row in rows.items() if row.required and not row.passed)
        return "wrong", (
            f"The candidate matches autodiff at this law, but fails: {failed}. "
            "Compute every nuisance from the candidate's argument, so that it is right at nearby laws too."
        )
    # A randomized law is judged as one too, because that is where a valid function can be inefficient.
    narrow: Model = "randomized" if model == "nonparametric" else model
    efficiency = rows.get(f"efficiency, {narrow}")
    if efficiency is not None and valid_in(narrow):
        if not efficiency.passed:
            scope = "The candidate is efficient in the nonparametric model. " if exact else ""
            return "valid but inefficient", (
                f"{scope}In the {narrow} model it is an influence function, but it lies outside the "
                f"tangent space: {efficiency.detail}."
            )
        if not exact and narrow != model:
            return "valid only if randomized", (
                "The candidate is efficient when X is known to be independent of V, but it is not the "
                "nonparametric influence function. Pass model='randomized' if that is the design."
            )
    if exact:
        return "correct", f"The candidate is the efficient influence function in the {model} model."
    return "wrong", f"The candidate differs from autodiff, {rows['agreement'].detail}. " + _diagnose(
        project(derivative.influence, derivative.prob, model), claimed, derivative, tolerance
    )


def _diagnose(exact: np.ndarray, claimed: np.ndarray, derivative: Derivative, tolerance: float) -> str:
    """Name the pattern of the error, which usually points at the faulty term."""
    slack = tolerance * np.maximum(derivative.scale, np.abs(exact))
    gap = claimed - exact
    wrong = np.abs(gap) > slack
    if wrong.sum() == 1:
        return "Every other atom agrees."
    offset = np.sum(derivative.prob * gap)
    if (np.abs(gap - offset) <= slack).all():
        return f"It is off by the constant {offset:.6g}."
    if exact.any():
        factor = np.vdot(claimed, exact) / np.vdot(exact, exact)
        if (np.abs(claimed - factor * exact) <= slack).all():
            return f"It is {factor:.6g} times the right function."
    if is_vxy(exact):
        for arm in (0, 1):
            if not wrong[:, 1 - arm].any():
                return f"Only atoms with x={arm} differ."
        if (np.abs(gap[..., 1] - gap[..., 0]) <= slack.max(-1)).all():
            return "The error does not depend on y, so the terms in the outcome's residual are right."
    return f"{wrong.sum()} of {wrong.size} atoms differ."
