"""Check the bounds and scores that jaxpn derived for a result, or for a question."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.question import Question
from jaxpn.influence._joint import as_estimand
from jaxpn.influence._report import Report, ReportRow
from jaxpn.influence._verification import TOLERANCE
from jaxpn.influence._verify import verify

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

_SCORE_LAWS = 20  # fewer than `jaxpn verify` takes, because a user is waiting
_LINEAR_PROGRAM_LAWS = 64
_SOLVER_TOLERANCE = 1e-6  # the linear program is solved far less precisely than autodiff differentiates


def check_answer(result_or_question: "Result | Question", prob: ArrayLike | None, seed: int) -> Report:
    """Return a report on the scores of an estimand, and on its bounds if a linear program defines them.

    A question's outcome takes the values 0, 1 and so on, as many as the last axis of the table `prob` has.
    """
    estimand = as_estimand(result_or_question, prob)
    rows = _score_rows(estimand, seed)
    if estimand.coupling is not None:
        rows += _linear_program_rows(estimand, estimand.coupling, seed)
    failed = ", ".join(row.name for row in rows if row.required and not row.passed)
    if failed:
        verdict = "wrong"
        summary = f"These checks failed: {failed}."
    else:
        verdict = "correct"
        summary = "The bounds and their scores agree with the definition."
    return Report(verdict, summary, model="nonparametric", rows=tuple(rows))


def _score_rows(estimand: Estimand, seed: int) -> list[ReportRow]:
    """Return a row for each design, with the largest error of the production scores against autodiff."""
    errors_by_design: dict[str, list[float]] = {}
    for comparison in verify(_SCORE_LAWS, seed, [estimand]).comparisons:
        errors_by_design.setdefault(comparison.design, []).append(comparison.error)
    rows = []
    for design, errors in errors_by_design.items():
        detail = f"{len(errors)} checks against autodiff"
        rows.append(ReportRow(f"scores, {design}", float(np.max(errors)), TOLERANCE, detail))
    return rows


def _linear_program_rows(estimand: Estimand, coupling: Coupling, seed: int) -> list[ReportRow]:
    """Return rows that say whether the estimand's pieces give valid and sharp bounds at random laws.

    The sharp lower bound on a numerator is the least cost of a coupling of the two arms' outcomes: an
    optimal transport problem. Each piece is a vertex of that linear program's dual. So the best piece must
    not exceed the least cost (validity), and equals it if no vertex is missing (sharpness).
    """
    # A response type is a pair of potential outcomes. Drawing their probabilities gives feasible margins.
    rng = np.random.default_rng([1, seed])
    p_types = rng.dirichlet(np.ones(coupling.allowed.sum()), _LINEAR_PROGRAM_LAWS)
    margins = (p_types @ coupling.margins.T).reshape(_LINEAR_PROGRAM_LAWS, 2, -1)  # (law, arm, cell)

    least_costs = []
    for cost in coupling.costs[:, 0]:  # for the measure, then for its complement
        optimal_p_types, _duals = coupling.solve(cost, margins)
        least_costs.append(optimal_p_types @ cost[coupling.allowed])
    numerator_tables = estimand.tables[0]
    piece_values = np.einsum("sjxk,nxk->sjn", numerator_tables, margins)  # (side, piece, law)
    excess = piece_values.max(1) - least_costs

    detail = f"against a linear program on {_LINEAR_PROGRAM_LAWS} new laws"
    has_every_piece = not estimand.is_open
    return [
        ReportRow("bounds are valid", max(excess.max(), 0), _SOLVER_TOLERANCE, detail),
        ReportRow(
            "bounds are sharp", max(-excess.min(), 0), _SOLVER_TOLERANCE, detail, required=has_every_piece
        ),
    ]
