"""Keep or withdraw a favourable verdict, by what the candidate does at other laws."""

from dataclasses import replace

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._elsewhere import Claim, Finding
from jaxpn.influence._models import Model
from jaxpn.influence._probes import Candidate
from jaxpn.influence._report import Report, Row
from jaxpn.influence._tables import is_vxy

FAVOURABLE = ("correct", "valid but inefficient", "valid only if randomized")
_LEAST_LIMIT = 1e-7  # another law may be worse conditioned than the user's


def confirm(
    report: Report,
    derivative: Derivative,
    candidate: Candidate,
    model: Model,
    tolerance: float,
    rng: np.random.Generator,
) -> Report:
    """The report, after testing at other laws whatever its verdict says of this one."""
    exact = report["agreement"].passed
    # An approximate candidate, under a loose tolerance, will not be equally close at every law.
    limit = max(tolerance, _LEAST_LIMIT, 100 * report["agreement"].error if exact else 0)
    scope: Model = "randomized" if model == "nonparametric" and not exact else model
    claim = Claim(derivative, candidate, scope, exact or report.verdict != "valid but inefficient", limit)
    finding = claim.test(rng)
    report = replace(report, rows=(*report.rows, _row(claim, finding)))
    if not finding.holds:
        verdict, summary = _withdrawn(report, claim, finding, rng)
        return replace(report, verdict=verdict, summary=summary)
    return _with_another_propensity(report, claim, rng) if model == "known" and exact else report


def _row(claim: Claim, finding: Finding) -> Row:
    if finding.holds:
        detail = f"at {finding.laws} laws, {claim.model} model"
    else:
        detail = f"fails on moving: {', '.join(finding.movers)}" if finding.movers else "fails at another law"
    return Row("other laws", finding.error, claim.limit, detail)


def _withdrawn(report: Report, claim: Claim, finding: Finding, rng: np.random.Generator) -> tuple[str, str]:
    if finding.local:
        return "right only near this law", (
            "The candidate holds at this law and around it, but fails abruptly farther off. It probably "
            "fixes a branch of a max, min or abs, or clips a nuisance. Choose the branch from the "
            "candidate's argument; to assume one branch, write the functional with that branch alone."
        )
    randomized = {row.name: row for row in report.rows}.get("efficiency, randomized")
    if claim.model == "nonparametric" and randomized is not None:
        narrow = replace(claim, model="randomized", efficient=randomized.passed)
        if narrow.test(rng).holds:
            return "valid only if randomized" if randomized.passed else "valid but inefficient", (
                "The candidate matches autodiff at this law, but is an influence function only while every "
                "stratum has the same propensity. Read each stratum's from the argument, or pass "
                "model='randomized' if that is the design."
            )
    moved = f"after a change in the {' or '.join(finding.movers)}" if finding.movers else "at others"
    summary = (
        f"The candidate holds at this law, but not {moved}. It relies on a coincidence of this law (such as "
        "e = 0.5, equal risks or weights, or a mean of 0), or on a number that it does not compute from its "
        "argument. Check it at a less special law to locate the faulty term."
    )
    if is_vxy(claim.derivative.prob) and finding.movers == ("propensity",):
        summary += " If it closes over a propensity that is known by design, pass model='known'."
    return "wrong", summary


def _with_another_propensity(report: Report, claim: Claim, rng: np.random.Generator) -> Report:
    use = claim.use_of_propensity(rng)
    details = {
        "sound": "reads it correctly, or closes over it",
        "swapped": "e and 1 - e are exchanged",
        "unclear": "confirmed for this propensity only",
    }
    row = Row("other propensity", float(use != "sound"), 0.0, details[use], required=use != "unclear")
    report = replace(report, rows=(*report.rows, row))
    if use == "swapped":
        summary = (
            "The candidate matches autodiff only because the propensity is 0.5. Given a table with another "
            "propensity, it has 1 - e where e belongs, or the reverse."
        )
        return replace(report, verdict="wrong", summary=summary)
    if use == "unclear":
        caveat = (
            "That holds for this propensity only: the candidate reads the table's, and does not match "
            "autodiff at another. That is a fault unless it or the functional closes over the known one."
        )
        return replace(report, summary=f"{report.summary} {caveat}")
    return report
