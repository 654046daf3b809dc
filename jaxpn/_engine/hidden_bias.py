"""A finished run's bounds under another amount of hidden bias, with no new fit."""

from typing import Any, NamedTuple

from jaxpn._engine import programs
from jaxpn._engine.bookkeeper import Bookkeeper
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Bounds, Clusters
from jaxpn._inference.sums import Sums
from jaxpn._steps.ledger import clusters_at, sums_at


class Summed(NamedTuple):
    """What a run on rows concluded from."""

    design: tuple[bool, bool]  # the arguments of `Estimand.pieces`
    sums: Sums
    clusters: Clusters | None
    is_simple: bool
    unseen_bias: float
    method: str
    bookkeeper: Bookkeeper | None  # for the bounds with covariates
    evidence: Any = None  # of an exact test without them

    def __call__(self, estimand: Estimand, adjusted: bool) -> Bounds:
        pieces, confounding = estimand.pieces(*self.design), estimand.confounding or 1.0
        sums, clusters = self.sums._replace(plug_in=None), self.clusters
        if adjusted:
            assert self.bookkeeper is not None
            ledger, clusters = self.bookkeeper.books
            sums = sums_at(ledger, pieces, confounding, sums.size.sum(1, keepdims=True))
            clusters = clusters and clusters_at(clusters, confounding)
        arrays = sums, None, pieces, self.is_simple, clusters, self.unseen_bias
        bounds = programs.fetched(programs.conclude(*arrays, method=self.method, fitted=adjusted).bounds)
        if self.evidence is None:
            return bounds
        return bounds._replace(test=programs.fetched(programs.plain_test(self.evidence, pieces)))
