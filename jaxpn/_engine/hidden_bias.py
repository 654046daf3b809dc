"""A finished run's bounds under another amount of hidden bias, with no new fit."""

from typing import Any, NamedTuple

from jaxpn._engine import programs
from jaxpn._engine.bookkeeper import Bookkeeper
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Bounds, Clusters
from jaxpn._inference.sums import Sums
from jaxpn._steps.ledger import clusters_at, sums_at


class Summed(NamedTuple):
    """The sums from which a run on rows got its bounds. Calling it gives the bounds under hidden bias."""

    design: tuple[bool, bool]  # the arguments of `Estimand.pieces`
    sums: Sums
    clusters: Clusters | None
    # The next three are passed on to `summarize`, as they were in the run.
    is_simple: bool
    unseen_bias: float
    method: str
    bookkeeper: Bookkeeper | None  # holds the sensitivity sums, for the bounds with covariates
    evidence: Any = None  # the data of the exact test without covariates, from `PlainEvidence.gathered`

    def __call__(self, estimand: Estimand, adjusted: bool) -> Bounds:
        """Return the bounds of the run's measure under the hidden bias that `estimand` allows.

        Bounds without covariates are functions of the two arms' risks, so the run's own sums serve at any Λ.
        If they are `adjusted`, each row's piece changes with Λ, and the sensitivity sums are used instead.
        """
        pieces = estimand.pieces(*self.design)
        confounding = estimand.confounding or 1.0
        sums = self.sums._replace(plug_in=None)
        clusters = self.clusters
        if adjusted:
            assert self.bookkeeper is not None
            balances, clusters = self.bookkeeper.books
            sums = sums_at(balances, pieces, confounding, sums.size.sum(1, keepdims=True))
            if clusters is not None:
                clusters = clusters_at(clusters, confounding)
        estimate = programs.conclude(
            sums,
            None,
            pieces,
            self.is_simple,
            clusters,
            self.unseen_bias,
            method=self.method,
            fitted=adjusted,
        )
        bounds = programs.fetched(estimate.bounds)
        if self.evidence is None:
            return bounds
        return bounds._replace(test=programs.fetched(programs.plain_test(self.evidence, pieces)))
