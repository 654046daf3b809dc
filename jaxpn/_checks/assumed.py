"""What the data say of the assumptions behind compliers and questions."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from jaxpn._checks.record import Run
from jaxpn._inference.bounds import Estimate
from jaxpn._table.spelling import flag, quote

_FALSE_ALARM = 0.002  # of each of the two tests; a refutation withholds the interval
_FEW_COMPLIERS = 0.1
_WEAK = 4.0  # standard errors of the compliers' share
_TOLERATED_SHORTFALL = 1e-3


def compliers(run: Run, found: Estimate) -> tuple[float, float]:
    """Their share and its standard error: how many more got the exposure for being assigned it."""
    cells = run.plan.cells
    got = (np.arange(cells.size) >= cells.each)[cells.asked][1:]
    form, (mean, covariance) = np.r_[0, -1.0 * got, got, 0], found.moments
    return float(form @ mean), math.sqrt(max(form @ covariance @ form, 0))


def refuted(run: Run, found: Estimate) -> Iterator[str]:
    """Whether a restriction fails overall, or where the fitted chances say that one does."""
    if not len(run.estimand.restrictions):
        return
    (mean, covariance), restrictions = found.moments, run.estimand.pieces().restrictions[:-1]
    forms = np.block([[restrictions, 0 * restrictions[:, :1]], [0 * restrictions[:1], 1]])
    # A cell in which nobody happens to be shows no variance, so each arm's has that of two more rows.
    floor = 2 * (run.census.effective_counts.sum(1) ** -2.0).sum()
    z = forms @ mean / np.sqrt(np.einsum("ra,ab,rb->r", forms, covariance, forms).clip(0) + floor)
    df, limits = float(found.bounds.df), _FALSE_ALARM / np.array([len(restrictions), 1])
    if math.isinf(df):
        overall, within = (-NormalDist().inv_cdf(own) for own in limits)
    else:
        from scipy.special import stdtrit

        overall, within = -stdtrit(df, limits)
    is_overall = z[:-1].max() > overall
    if not (is_overall or (run.plan.adjusted and z[-1] > within)):
        return
    where, tail = (
        " among people with some covariates" * (not is_overall),
        "So the interval is the whole range.",
    )
    if run.plan.cells.receipts == 1:
        yield (
            f"The data refute the question's assumption{where}: no pairs of outcomes that it allows could "
            f"give these arms. {tail} Weaken it, or leave it out."
        )
    elif compliers(run, found)[0] < 0:
        yield (
            f"The data refute the assumptions for compliers: by {quote(run.columns.received)}, being "
            f"assigned the exposure made people less likely to get it. {tail} Check how it is coded."
        )
    else:
        also = ", or the question's own assumption fails" * (len(restrictions) > 2 * run.plan.cells.grades)
        yield (
            f"The data refute the assumptions for compliers{where}: the assignment changes the outcome by "
            f"more than {quote(run.columns.received)} can explain, or some people do the opposite of what "
            f"they are assigned{also}. {tail} Leave out {flag('received')} to ask about the assignment."
        )


def of_compliance(run: Run, found: Estimate) -> Iterator[str]:
    if run.plan.cells.receipts == 1:
        return
    share, error = compliers(run, found)
    if share < max(_FEW_COMPLIERS, _WEAK * error):
        interval = "The interval allows for that, but the estimates are unsteady, and"
        if run.settings["method"] == "wald":
            interval = 'The Wald interval does not allow for that: use method="score". Also,'
        yield (
            f"Compliance is weak: the assignment changed what only {share:.1%} of people got (standard error "
            f"{error:.1%}). {interval} a slight direct effect of the assignment would move the answer far."
        )


def of_pieces(run: Run) -> Iterator[str]:
    estimand = run.estimand
    shortfall = max((own.shortfall for own in estimand.vertices), default=0)
    if (shortfall > _TOLERATED_SHORTFALL and run.plan.adjusted) or (
        estimand.is_open and run.settings["method"] == "exact"
    ):
        yield (
            "The question's linear program has more solutions than could be used, so the bounds are valid "
            "but may be wider than the sharp ones. An outcome with fewer values would avoid that."
        )
