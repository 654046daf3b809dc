"""Every warning and note of a run, in the order in which to read them."""

from typing import NamedTuple

import numpy as np

from jaxpn._checks import cautions, doubts
from jaxpn._checks.record import Run
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Estimate


class Review(NamedTuple):
    warnings: list[str]
    notes: list[str]
    is_sparse: bool
    is_doubted: bool = False  # a warning says that the interval may be wrong
    of_data: tuple[str, ...] = ()  # the warnings that hold for any estimand


def review(run: Run) -> Review:
    estimand, census, method = run.request.measure, run.census, run.request.method
    gravities = "note", "reading", "warning", "doubt"
    notes, read, warned, doubted = ([str(own) for own in run.evidence if own.gravity == g] for g in gravities)
    doubted = [*doubts.of_blanks(run), *doubted, *doubts.of_overlap(run)]
    warned = [
        *read,
        *cautions.of_rows(run),
        *warned,
        *cautions.of_covariates(run),
        *cautions.of_clusters(run),
    ]
    refuted = [*doubts.of_range(run), *doubts.of_contradiction(run)]
    counts = estimand.by_event(census.effective_counts)
    last = [*cautions.of_estimate(run.found, counts, method)]
    last += cautions.of_table(counts, estimand, method) if census.is_simple and not run.plan.adjusted else ()
    notes += [
        *run.encoder.notes,
        *cautions.notes(estimand, run.found, run.clipping["rows"] if run.clipping else 0),
    ]
    flags = bool(counts.min() < cautions.FEW_EVENTS), bool(doubted or refuted)
    return Review([*doubted, *refuted, *warned, *last], notes, *flags, (*doubted, *warned))


def review_table(estimand: Estimand, found: Estimate, counts: np.ndarray, method: str) -> Review:
    warnings = [*cautions.of_estimate(found, counts, method), *cautions.of_table(counts, estimand, method)]
    return Review(warnings, list(cautions.notes(estimand, found)), bool(counts.min() < cautions.FEW_EVENTS))
