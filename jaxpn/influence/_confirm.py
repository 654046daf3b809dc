"""Keep or withdraw a favourable verdict, by what the candidate does at other laws."""

from dataclasses import replace

import numpy as np

from jaxpn.influence._derive import Derivative
from jaxpn.influence._elsewhere import Claim, SearchOutcome
from jaxpn.influence._models import Model
from jaxpn.influence._probes import Candidate
from jaxpn.influence._report import Report, ReportRow
from jaxpn.influence._tables import is_vxy

FAVOURABLE_VERDICTS = ("correct", "valid but inefficient", "valid only if randomized")
_SMALLEST_TOLERANCE = 1e-7  # another law may be worse conditioned than the user's
# An approximate candidate, under a loose tolerance, will not be equally close at every law. Its error at
# another may be so many times that at the user's.
_ERROR_GROWTH = 100
_PROPENSITY_DETAILS = {
    "sound": "reads it correctly, or closes over it",
    "swapped": "e and 1 - e are exchanged",
    "unclear": "confirmed for this propensity only",
}


def confirm_at_other_laws(
    report: Report,
    derivative: Derivative,
    candidate: Candidate,
    model: Model,
    tolerance: float,
    rng: np.random.Generator,
) -> Report:
    """Return the report after testing, at other laws of the model, what its verdict says of this one."""
    agreement = report["agreement"]
    matches_autodiff = agreement.passed
    allowance = _ERROR_GROWTH * agreement.error if matches_autodiff else 0
    claim = Claim(
        derivative,
        candidate,
        # A candidate that differs from autodiff in the nonparametric model was accepted for a trial only.
        model="randomized" if model == "nonparametric" and not matches_autodiff else model,
        efficient=matches_autodiff or report.verdict != "valid but inefficient",
        tolerance=max(tolerance, _SMALLEST_TOLERANCE, allowance),
    )
    search = claim.test_at_other_laws(rng)
    report = replace(report, rows=(*report.rows, _other_laws_row(claim, search)))
    if not search.holds:
        verdict, summary = _revised_verdict(report, claim, search, rng)
        return replace(report, verdict=verdict, summary=summary)
    if model == "known" and matches_autodiff:
        return _confirm_at_another_propensity(report, claim, rng)
    return report


def _other_laws_row(claim: Claim, search: SearchOutcome) -> ReportRow:
    """Return the report's row for the search of other laws."""
    if search.holds:
        detail = f"at {search.laws_tested} laws, {claim.model} model"
    elif search.breaking_nuisances:
        detail = f"fails on moving: {', '.join(search.breaking_nuisances)}"
    else:
        detail = "fails at another law"
    return ReportRow("other laws", search.largest_error, claim.tolerance, detail)


def _revised_verdict(
    report: Report, claim: Claim, search: SearchOutcome, rng: np.random.Generator
) -> tuple[str, str]:
    """Return the verdict and summary for a candidate that holds at the user's law, but not at another.

    It may hold in a neighbourhood of that law, or throughout the randomized model. Otherwise it is wrong.
    """
    if search.holds_locally:
        return "right only near this law", (
            "The candidate holds at this law and around it, but fails abruptly farther off. It probably "
            "fixes a branch of a max, min or abs, or clips a nuisance. Choose the branch from the "
            "candidate's argument; to assume one branch, write the functional with that branch alone."
        )

    # This row exists only if the user's law is randomized.
    randomized_efficiency = {row.name: row for row in report.rows}.get("efficiency, randomized")
    if claim.model == "nonparametric" and randomized_efficiency is not None:
        weaker_claim = replace(claim, model="randomized", efficient=randomized_efficiency.passed)
        if weaker_claim.test_at_other_laws(rng).holds:
            verdict = "valid only if randomized" if weaker_claim.efficient else "valid but inefficient"
            return verdict, (
                "The candidate matches autodiff at this law, but is an influence function only while every "
                "stratum has the same propensity. Read each stratum's from the argument, or pass "
                "model='randomized' if that is the design."
            )

    nuisances = search.breaking_nuisances
    where = f"after a change in the {' or '.join(nuisances)}" if nuisances else "at others"
    summary = (
        f"The candidate holds at this law, but not {where}. It relies on a coincidence of this law (such as "
        "e = 0.5, equal risks or weights, or a mean of 0), or on a number that it does not compute from its "
        "argument. Check it at a less special law to locate the faulty term."
    )
    if is_vxy(claim.derivative.prob) and nuisances == ("propensity",):
        summary += " If it closes over a propensity that is known by design, pass model='known'."
    return "wrong", summary


def _confirm_at_another_propensity(report: Report, claim: Claim, rng: np.random.Generator) -> Report:
    """Return the report with a row on how the candidate responds to a change in a known propensity.

    Laws of that model all share one propensity, so at 0.5 they cannot show that e and 1 - e are exchanged.
    """
    use = claim.use_of_propensity(rng)
    row = ReportRow(
        "other propensity",
        error=0.0 if use == "sound" else 1.0,
        tolerance=0.0,
        detail=_PROPENSITY_DETAILS[use],
        required=use != "unclear",
    )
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
