"""Check the bounds and scores that jaxpn derived for a result, or for a question."""

from typing import Any

import numpy as np

from jaxpn.influence._joint import as_estimand
from jaxpn.influence._report import Report, Row
from jaxpn.influence._verify import TOLERANCE, verify

_LAWS = 20
_PROGRAMS = 64
_SOLVER_TOLERANCE = 1e-6


def check_answer(asked: Any, prob: Any, seed: int) -> Report:
    """A question's outcome has as many values, counted from 0, as the table `prob`."""
    estimand = as_estimand(asked, prob)
    errors: dict[str, list[float]] = {}
    for own in verify(_LAWS, seed, [estimand]).comparisons:
        errors.setdefault(own.design, []).append(own.error)
    rows = [
        Row(f"scores, {design}", float(np.max(own)), TOLERANCE, f"{len(own)} checks against autodiff")
        for design, own in errors.items()
    ]
    if (coupling := estimand.coupling) is not None:
        types = np.random.default_rng([1, seed]).dirichlet(np.ones(coupling.allowed.sum()), _PROGRAMS)
        chances = (types @ coupling.margins.T).reshape(_PROGRAMS, 2, -1)
        least = [coupling.solve(cost, chances)[0] @ cost[coupling.allowed] for cost in coupling.costs[:, 0]]
        gaps = np.einsum("sjxk,nxk->sjn", estimand.tables[0], chances).max(1) - least
        laws = f"against a linear program on {_PROGRAMS} new laws"
        rows += [
            Row("bounds are valid", max(gaps.max(), 0), _SOLVER_TOLERANCE, laws),
            Row("bounds are sharp", max(-gaps.min(), 0), _SOLVER_TOLERANCE, laws, not estimand.is_open),
        ]
    failed = ", ".join(row.name for row in rows if row.required and not row.passed)
    summary = (
        f"These checks failed: {failed}."
        if failed
        else "The bounds and their scores agree with the definition."
    )
    return Report("wrong" if failed else "correct", summary, "nonparametric", tuple(rows))
