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
from jaxpn.influence._confirm import FAVOURABLE_VERDICTS, confirm_at_other_laws
from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._joint import is_result
from jaxpn.influence._laws import generator
from jaxpn.influence._models import Model, is_randomized, project, require_in_model
from jaxpn.influence._report import Report, ReportRow
from jaxpn.influence._tables import (
    AtomIndex,
    AtomValues,
    ProbabilityTable,
    VxyTable,
    argmax_atom,
    as_floats,
    as_law,
    is_vxy,
)
from jaxpn.influence._verdict import judge

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

# Finite differences resolve far less than autodiff does.
_ONE_SIDED_TOLERANCE = 1e-4
_SLOPE_TOLERANCE = 1e-6

_SMOOTH_REMAINDER_ORDER = 2
_ORDER_SHORTFALL = 0.3  # the order is fitted over long steps, so it is only approximate

# The name and detail of the row that reports each blind spot.
_BLIND_SPOT_ROWS: dict[BlindSpot, tuple[str, str]] = {
    "hidden": ("nonzero derivative", "autodiff cannot see the functional change"),
    "flat": ("nonzero derivative", "the functional is flat at this law"),
    "constant": ("nonzero derivative", "the functional is constant in this model"),
    "steps": ("no steps", "the functional jumps at other laws"),
}


def check(
    functional: "Functional | Result | Question",
    candidate: Callable[[jax.Array], Any] | None = None,
    prob: ArrayLike | None = None,
    *,
    model: Model = "nonparametric",
    tolerance: float = 1e-9,
    seed: int = 0,
) -> Report:
    """Return a report on whether `candidate(prob)` is the efficient influence function in `model`.

    The candidate is compared with the Gateaux derivative of `functional`, projected on the model's tangent
    space. It is also tested for a mean of zero, for the pathwise derivative identity and, on a (v, x, y)
    table, for Neyman orthogonality and a von Mises remainder of second order.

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
    checked_candidate = _checked_candidate(candidate, law.shape)
    claimed = checked_candidate(law)
    if not derivative.is_finite:
        return _not_finite_report(derivative.explain_undefined(), model, tolerance)
    if not np.isfinite(claimed).all():
        atom = argmax_atom(~np.isfinite(claimed))
        cause = f"The candidate is {claimed[atom]} at {_atom_label(atom, law)}."
        return _not_finite_report(cause, model, tolerance, atom)

    report = _check_at_this_law(derivative, checked_candidate, claimed, model, tolerance, rng)
    blind_spot = derivative.blind_spot(model)
    if report.verdict in FAVOURABLE_VERDICTS and blind_spot != "hidden":
        report = confirm_at_other_laws(report, derivative, checked_candidate, model, tolerance, rng)
    return report if blind_spot is None else _with_blind_spot(report, blind_spot)


def _checked_candidate(candidate: Callable[[jax.Array], Any], shape: tuple[int, ...]) -> _probes.Candidate:
    """Return the user's candidate as a function on NumPy tables, which runs in float64 and checks shapes."""
    if not callable(candidate):
        raise InputError(
            f"The candidate must be a function of the table, not a {type(candidate).__name__}, because it "
            "is also evaluated at nearby laws. Pass the function itself, without calling it."
        )

    def evaluate_candidate(prob: ProbabilityTable) -> AtomValues:
        with running(), np.errstate(all="ignore"):
            claimed = as_floats(candidate(jnp.asarray(prob)), "The candidate's result")
        if claimed.shape != shape:
            raise InputError(
                f"The candidate returned shape {claimed.shape}, but the table has shape {shape}. "
                "Return one value for each atom; jnp.broadcast_to(values, prob.shape) may be all it needs."
            )
        return claimed

    return evaluate_candidate


def _check_at_this_law(
    derivative: Derivative,
    candidate: _probes.Candidate,
    claimed: AtomValues,
    model: Model,
    tolerance: float,
    rng: np.random.Generator,
) -> Report:
    """Return the report on a candidate at the derivative's own law, where its values are `claimed`."""
    law = derivative.prob
    agreement, worst_atom = _agreement_row(derivative, claimed, model, tolerance)
    mean = float(np.sum(law * claimed))
    pathwise_error = _probes.pathwise_error(derivative, claimed, model, rng)
    finite_difference_errors = _probes.finite_difference_errors(derivative, rng)
    rows = [
        agreement,
        ReportRow("mean zero", abs(mean) / derivative.scale, tolerance, f"mean {mean:.3g}"),
        _worst_atom_row("finite differences", finite_difference_errors, _ONE_SIDED_TOLERANCE, law),
        _worst_atom_row("no kink", derivative.jumps(rng), JUMP_TOLERANCE, law),
        ReportRow(
            "pathwise identity", pathwise_error, _SLOPE_TOLERANCE, f"along random submodels, {model} model"
        ),
    ]
    remainder_order = None
    if is_vxy(law):  # only such a table has tangent spaces and nuisances that are known here
        for reported_model in _models_to_report(law, model):
            is_chosen = reported_model == model
            rows.append(_efficiency_row(derivative, claimed, reported_model, tolerance, required=is_chosen))
        rows.append(_orthogonality_row(_probes.orthogonality_errors(derivative, candidate, model, rng)))
        remainder_order = _probes.remainder_order(derivative, candidate, model, rng)
        rows.append(_remainder_row(remainder_order))
    verdict, summary = judge(rows, derivative, claimed, model, tolerance)
    return Report(verdict, summary, model, tuple(rows), worst_atom, remainder_order)


def _not_finite_report(cause: str, model: Model, tolerance: float, atom: AtomIndex | None = None) -> Report:
    """Return the failed report for a functional, derivative or candidate that is NaN or infinite."""
    row = ReportRow("agreement", np.nan, tolerance, "nothing can be compared")
    return Report("not finite", summary=cause, model=model, rows=(row,), worst_atom=atom)


def _with_blind_spot(report: Report, blind_spot: BlindSpot) -> Report:
    """Return the report with a row and an explanation for a blind spot of autodiff.

    A hidden dependence on the law overturns the verdict. The other blind spots are only notes.
    """
    name, detail = _BLIND_SPOT_ROWS[blind_spot]
    row = ReportRow(name, error=1.0, tolerance=0.0, detail=detail, required=blind_spot == "hidden")
    rows = (*report.rows, row)
    if blind_spot == "hidden":
        summary = f"No candidate can be judged. {EXPLANATIONS[blind_spot]}"
        return replace(report, verdict="not differentiable", summary=summary, rows=rows)
    return replace(report, summary=f"{report.summary} {EXPLANATIONS[blind_spot]}", rows=rows)


def _atom_label(atom: AtomIndex, prob: ProbabilityTable) -> str:
    """Return the words by which a message names an atom of this table."""
    if is_vxy(prob):
        v, x, y = atom
        return f"(v={v}, x={x}, y={y})"
    return f"atom {list(atom)}"


def _models_to_report(prob: VxyTable, chosen: Model) -> list[Model]:
    """Return the models in which to report efficiency: those that the law visibly is in, and the chosen."""
    models: list[Model] = ["nonparametric"]
    if is_randomized(prob):
        models.append("randomized")
    if chosen not in models:
        models.append(chosen)
    return models


def _agreement_row(
    derivative: Derivative, claimed: AtomValues, model: Model, tolerance: float
) -> tuple[ReportRow, AtomIndex]:
    """Return the row for the largest relative difference from the efficient function, and its atom."""
    efficient = project(derivative.influence, derivative.prob, model)
    errors = derivative.relative_errors(claimed, efficient)
    atom = argmax_atom(errors)
    label = _atom_label(atom, derivative.prob)
    detail = f"worst at {label}: {claimed[atom]:.9g}, autodiff {efficient[atom]:.9g}"
    return ReportRow("agreement", float(errors[atom]), tolerance, detail), atom


def _worst_atom_row(name: str, errors: AtomValues, tolerance: float, prob: ProbabilityTable) -> ReportRow:
    """Return a row for the largest of the errors at the atoms. If it fails, the row names that atom."""
    atom = argmax_atom(errors)
    detail = "" if errors[atom] <= tolerance else f"worst at {_atom_label(atom, prob)}"
    return ReportRow(name, float(errors[atom]), tolerance, detail)


def _efficiency_row(
    derivative: Derivative, claimed: AtomValues, model: Model, tolerance: float, *, required: bool
) -> ReportRow:
    """Return the row for the candidate's L2 distance from the model's efficient influence function.

    Its detail sets the candidate's variance beside the semiparametric efficiency bound.
    """
    efficient = project(derivative.influence, derivative.prob, model)
    variance = np.sum(derivative.prob * claimed**2)
    efficiency_bound = np.sum(derivative.prob * efficient**2)
    distance = derivative.relative_norm(claimed - efficient)
    detail = f"variance {variance:.6g}, bound {efficiency_bound:.6g}"
    return ReportRow(f"efficiency, {model}", distance, tolerance, detail, required=required)


def _orthogonality_row(slopes: dict[str, float]) -> ReportRow:
    """Return the row for Neyman orthogonality, given the slope of the one-step bias in each nuisance."""
    biased = [nuisance for nuisance, slope in slopes.items() if not slope <= _SLOPE_TOLERANCE]  # or NaN
    detail = f"first-order bias in: {', '.join(biased)}" if biased else f"in {', '.join(slopes)}"
    largest_slope = float(np.max(list(slopes.values())))
    return ReportRow("orthogonality", largest_slope, _SLOPE_TOLERANCE, detail)


def _remainder_row(order: float) -> ReportRow:
    """Return the row for how far the order of the von Mises remainder falls short of 2.

    It is not required, because mass near a tie lowers the order even when the influence function is right.
    """
    shortfall = float(np.maximum(_SMOOTH_REMAINDER_ORDER - order, 0))
    detail = "the remainder vanishes" if order == np.inf else f"order {order:.2f}"
    return ReportRow("remainder order", shortfall, _ORDER_SHORTFALL, detail, required=False)
