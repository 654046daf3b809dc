"""Every warning and note of a run, in the order in which to read them."""

from typing import NamedTuple

import numpy as np

from jaxpn._checks import assumed, cautions, doubts, unseen
from jaxpn._checks.record import Run
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate


class Review(NamedTuple):
    warnings: list[str]
    notes: list[str]
    is_sparse: bool
    is_doubted: bool = False  # a warning says that the interval may be wrong
    of_data: tuple[str, ...] = ()  # the warnings that hold for any estimand
    is_lone: bool = False  # an exact answer rests on a single case
    is_refuted: bool = False  # the data contradict an assumption on which the bounds rest


def review(estimand: Estimand, found: Estimate, cells: np.ndarray, method: str, run: Run | None) -> Review:
    """Of a run on rows, or without one of a table. `cells` has the people in each (arm, cell)."""
    is_lone = method == "exact" and estimand.count_cases(cells) == 1
    lone = [doubts.LONE_CASE] * is_lone
    counts = estimand.by_event(run.census.effective_counts if run else cells)
    # A question of many values has no event, and one about all grades has no other outcome.
    has_event = (estimand.cells.grades == 2 or not estimand.vertices) and not all(estimand.events)
    is_sparse = has_event and bool(counts.min() < cautions.FEW_EVENTS)
    last = list(cautions.of_estimate(found, counts, is_sparse, method))
    if run is None or (run.census.is_simple and not run.plan.adjusted):
        last += cautions.of_table(counts, estimand, method)
    if run is None:
        return Review(lone + last, list(cautions.notes(estimand, found)), is_sparse, is_lone, (), is_lone)

    def said(gravity: str) -> list[str]:
        return [str(finding) for finding in run.evidence if finding.gravity == gravity]

    contradicted, weak = list(assumed.refuted(run, found)), list(assumed.of_compliance(run, found))
    doubted = [
        *lone,
        *doubts.of_blanks(run),
        *doubts.of_blank_receipts(run),
        *said("doubt"),
        *doubts.of_overlap(run),
        *unseen.of_overlap(run),
        *unseen.of_dropped(run),
    ]
    refuted = contradicted or [*doubts.of_range(run, found), *doubts.of_contradiction(run)]
    warned = [*said("reading"), *cautions.of_rows(run), *said("warning"), *unseen.of_follow_up(run)]
    warned += [*cautions.of_covariates(run), *cautions.of_clusters(run)]
    notes = [*said("note"), *run.encoder.notes, *cautions.notes(estimand, found, run.clipping)]
    return Review(
        [*doubted, *refuted, *weak * (not contradicted), *warned, *assumed.of_pieces(run), *last],
        notes,
        is_sparse,
        bool(doubted or refuted or (weak and method == "wald")),
        (*doubted, *warned),
        is_lone,
        bool(contradicted),
    )
