"""Every warning and note of a run, in the order in which to read them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from jaxpn._checks import assumed, cautions, doubts, unseen
from jaxpn._checks.record import Run
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate


class Review(NamedTuple):
    """The warnings and notes of an answer, and what they imply for its verdict."""

    warnings: list[str]
    notes: list[str]
    is_sparse: bool  # an arm has very few people with the event, or without it
    is_doubted: bool = False  # a warning says that the interval may be wrong
    of_data: tuple[str, ...] = ()  # the warnings that hold for any estimand
    is_lone: bool = False  # an exact answer rests on a single case
    is_refuted: bool = False  # the data contradict an assumption on which the bounds rest


def review(
    estimand: Estimand, estimate: Estimate, cells: Real[np.ndarray, "arm cell"], method: str, run: Run | None
) -> Review:
    """Return the review of a run on rows or, if `run` is None, of a table. `cells` counts the people."""
    is_lone = method == "exact" and estimand.count_cases(cells) == 1
    lone_case = [doubts.LONE_CASE] if is_lone else []

    counts = estimand.by_event(run.census.effective_counts if run else cells)
    # A question of many values has no event, and one about all grades has no other outcome.
    has_event = (estimand.cells.grades == 2 or not estimand.vertices) and not all(estimand.events)
    is_sparse = has_event and bool(counts.min() < cautions.FEW_EVENTS)
    of_inference = list(cautions.of_estimate(estimate, counts, is_sparse, method))
    if run is None or (run.census.is_simple and not run.plan.adjusted):
        of_inference += cautions.of_table(counts, estimand, method)
    if run is None:
        return Review(
            warnings=lone_case + of_inference,
            notes=list(cautions.notes(estimand, estimate)),
            is_sparse=is_sparse,
            is_doubted=is_lone,
            is_lone=is_lone,
        )

    refutations = list(assumed.refuted(run, estimate))
    weak_instrument = list(assumed.of_compliance(run, estimate))
    data_doubts = [*lone_case, *_doubts_about_data(run)]
    if refutations:  # they explain any impossible estimate, and make the instrument's strength moot
        contradictions = refutations
        weak_instrument = []
    else:
        contradictions = [*doubts.of_range(run, estimate), *doubts.of_contradiction(run)]
    data_warnings = _warnings_about_data(run)
    return Review(
        warnings=[
            *data_doubts,
            *contradictions,
            *weak_instrument,
            *data_warnings,
            *assumed.of_pieces(run),
            *of_inference,
        ],
        notes=[
            *_findings(run, "note"),
            *run.encoder.notes,
            *cautions.notes(estimand, estimate, run.clipping),
        ],
        is_sparse=is_sparse,
        is_doubted=bool(data_doubts or contradictions or (weak_instrument and method == "wald")),
        of_data=(*data_doubts, *data_warnings),
        is_lone=is_lone,
        is_refuted=bool(refutations),
    )


def _doubts_about_data(run: Run) -> list[str]:
    """Return the warnings about the data that withhold the verdict."""
    return [
        *doubts.of_blanks(run),
        *doubts.of_blank_receipts(run),
        *_findings(run, "doubt"),
        *doubts.of_overlap(run),
        *unseen.of_overlap(run),
        *unseen.of_dropped(run),
    ]


def _warnings_about_data(run: Run) -> list[str]:
    """Return the warnings about the data that leave the verdict standing."""
    return [
        *_findings(run, "reading"),
        *cautions.of_rows(run),
        *_findings(run, "warning"),
        *unseen.of_follow_up(run),
        *cautions.of_covariates(run),
        *cautions.of_clusters(run),
    ]


def _findings(run: Run, gravity: str) -> list[str]:
    """Return the messages of the run's findings of one gravity."""
    return [str(finding) for finding in run.evidence if finding.gravity == gravity]
