"""Gather the findings that need the rows, or every host. Their words come afterwards."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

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


class Watch:
    """It sees every batch once."""

    def __init__(self, cohort: Cohort, census: Census, whole: "Watch | None" = None) -> None:
        """A subgroup is given the watch of the `whole` cohort, whose rows show a fault more clearly."""
        self._cohort, self._census, self._whole = cohort, census, whole
        self._watchers = OneArmed(cohort), Inspection(cohort, census), Attrition(cohort, census)

    @cached_property
    def _of_study(self) -> list[Finding]:
        """The signs of a study that is not of the kind assumed, from the host that has the most."""

        def find() -> list[Finding]:
            findings: list[Finding] = []
            with suppress(InputError):  # a bad value in an unused column harms no answer
                findings += of_selection(self._cohort, self._census)
                findings += of_follow_up(self._cohort)
            return findings

        return [Finding(*finding) for finding in max(hosts.gather(find), key=len)]

    def add(self, batch: Batch) -> None:
        for watcher in self._watchers:
            watcher.add(batch)

    def evidence(self, census: Census, sample: Sample) -> list[Finding]:
        cohort, (one_armed, inspection, attrition) = self._cohort, self._watchers
        read = {
            "note": [*sample.notes, *cohort.survey.notes],
            "reading": cohort.survey.warnings if cohort.group is None else (),
            "doubt": [*cohort.source.doubts, *cohort.survey.outcome.doubts],
        }
        return [
            *(found(gravity, "said", text=text) for gravity, texts in read.items() for text in texts),
            *(self._whole or self)._of_study,
            *one_armed.findings(),
            *inspection.findings(),
            *attrition.findings(sample),
            *of_design(cohort, census, sample),
        ]


def of_scores(cohort: Cohort, census: Census, encoder: Encoder, rows: Inspected, folds: Any) -> list[Finding]:
    """`folds` holds the weight in each (repeat, fold, arm, cell), if that was needed."""
    findings, by = [], listing(map(quote, cohort.columns.by))
    if cohort.request.method == "wald" and folds is not None:
        sizes = folds.sum((2, 3))
        findings += [found("warning", "uneven folds")] * bool(sizes.max() > 1.5 * sizes.min())
    if cohort.request.predictions is not None:
        errors = np.where(rows.block.x, rows.risks[:, 1], rows.risks[:, 0]) - rows.block.y
        squares, events, n = hosts.add((np.square(errors).sum(), rows.block.y.sum(), len(errors)))
        findings += [found("doubt", "exact predictions")] * bool(squares < 0.05 * events * (1 - events / n))
    also = ', or use learner="auto"' * (not cohort.request.is_auto)
    unbalanced = partial(unbalanced_terms, rows, census, encoder, by)
    if census.assignment == "estimated" and (terms := unbalanced()):
        findings.append(found("doubt", "confounding", terms=terms, also=also))
    if census.cells.is_modelled and encoder.width and (terms := unbalanced(0) or unbalanced(1)):
        findings.append(found("doubt", "selection", terms=terms, also=also))
    return findings
