"""Gather the findings that need the rows, or every host. They are put into words afterwards."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxpn._checks.attrition import Attrition
from jaxpn._checks.design import of_design
from jaxpn._checks.findings import Finding, found
from jaxpn._checks.follow_up_signs import of_follow_up
from jaxpn._checks.imbalance import unbalanced_terms
from jaxpn._checks.inspected import Inspected
from jaxpn._checks.inspection import Inspection
from jaxpn._checks.one_armed import OneArmed
from jaxpn._checks.selection import of_selection
from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.sample import Sample
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._table.spelling import listing, quote

_TOLERATED_FOLD_RATIO = 1.5  # of the largest fold to the smallest, which the Wald method weighs equally
_IMPLAUSIBLE_BRIER_RATIO = 0.05  # to the Brier score of a constant; honest predictions are seldom that good


class Watch:
    """Runs the checks that must see every batch once, and gathers their findings."""

    def __init__(self, cohort: Cohort, census: Census, whole: "Watch | None" = None) -> None:
        """A subgroup is given the watch of the `whole` cohort, whose rows show a fault more clearly."""
        self._cohort = cohort
        self._census = census
        self._whole = whole
        self._one_armed = OneArmed(cohort)
        self._inspection = Inspection(cohort, census)
        self._attrition = Attrition(cohort, census)

    @cached_property
    def _of_study(self) -> list[Finding]:
        """Return the signs of a study that is not of the kind assumed, from the host that has the most."""

        def on_this_host() -> list[Finding]:
            findings: list[Finding] = []
            with suppress(InputError):  # a bad value in an unused column harms no answer
                findings += of_selection(self._cohort, self._census)
                findings += of_follow_up(self._cohort)
            return findings

        return [Finding(*fields) for fields in max(hosts.gather(on_this_host), key=len)]

    def add(self, batch: Batch) -> None:
        """Show the batch to each check."""
        self._one_armed.add(batch)
        self._inspection.add(batch)
        self._attrition.add(batch)

    def evidence(self, census: Census, sample: Sample) -> list[Finding]:
        """Return all findings that need no fitted model. Every host must call this, after the last batch."""
        return [
            *self._of_reading(sample),
            *(self._whole or self)._of_study,
            *self._one_armed.findings(),
            *self._inspection.findings(),
            *self._attrition.findings(sample),
            *of_design(self._cohort, census, sample),
        ]

    def _of_reading(self, sample: Sample) -> list[Finding]:
        """Return, as findings, the messages that arose while the data were read and coded."""
        cohort = self._cohort
        texts_by_gravity = {
            "note": [*sample.notes, *cohort.survey.notes],
            "reading": cohort.survey.warnings if cohort.group is None else (),
            "doubt": [*cohort.source.doubts, *cohort.survey.outcome.doubts],
        }
        findings = []
        for gravity, texts in texts_by_gravity.items():
            findings += [found(gravity, "said", text=text) for text in texts]
        return findings


def of_scores(
    cohort: Cohort,
    census: Census,
    encoder: Encoder,
    rows: Inspected,
    folds: Float[np.ndarray, "repeat fold arm cell"] | None,
) -> list[Finding]:
    """Return the findings that need the folds or the fitted risks. `folds` holds each fold's weight."""
    request = cohort.request
    findings = []
    if request.method == "wald" and folds is not None:
        fold_sizes = folds.sum((2, 3))
        if fold_sizes.max() > _TOLERATED_FOLD_RATIO * fold_sizes.min():
            findings.append(found("warning", "uneven folds"))
    if request.predictions is not None and _predicts_too_well(rows):
        findings.append(found("doubt", "exact predictions"))

    subgroup_names = listing(map(quote, cohort.columns.by))
    also = "" if request.is_auto else ', or use learner="auto"'
    if census.assignment == "estimated":
        terms = unbalanced_terms(rows, census, encoder, subgroup_names)
        if terms:
            findings.append(found("doubt", "confounding", terms=terms, also=also))
    if census.cells.is_modelled and encoder.width:
        for arm in (0, 1):  # within each, those whose outcome was observed are compared with the rest
            terms = unbalanced_terms(rows, census, encoder, subgroup_names, arm)
            if terms:
                findings.append(found("doubt", "selection", terms=terms, also=also))
                break
    return findings


def _predicts_too_well(rows: Inspected) -> bool:
    """Return whether the user's predictions have a tiny Brier score, as if they had seen the outcomes."""
    errors = np.where(rows.block.x, rows.risks[:, 1], rows.risks[:, 0]) - rows.block.y
    squared_error, events, n = hosts.add((np.square(errors).sum(), rows.block.y.sum(), len(errors)))
    return bool(squared_error < _IMPLAUSIBLE_BRIER_RATIO * events * (1 - events / n))
