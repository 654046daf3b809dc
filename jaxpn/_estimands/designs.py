"""An estimand, carried over to a trial in which people take the other arm or outcomes go unseen."""

from dataclasses import replace

import numpy as np

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Estimand, Piece


def observed_as(estimand: Estimand, cells: Cells, by_horizon: bool = False) -> Estimand:
    """From an estimand over the outcome's grades alone."""
    if cells == estimand.cells and estimand.lower and not by_horizon:
        return estimand
    complete = estimand if cells == Cells(lost=True) and estimand.lower else None
    events = np.tile([*estimand.events, *[False] * cells.lost], cells.receipts)
    if by_horizon and estimand.lower:
        estimand = replace(estimand, fate=estimand.fate.replace("had it", "had it by then"))
    elif by_horizon and "would have" in estimand.people:  # a question's fate names the horizon already
        estimand = replace(estimand, people=f"{estimand.people} by the horizon")
    if cells.receipts == 2:
        estimand = _among_compliers(estimand)
    if cells.lost and cells.filling is None:
        estimand = _whatever_was_lost(estimand, cells.receipts)
    estimand = replace(estimand, cells=cells, events=tuple(events.tolist()), complete=complete)
    return estimand if estimand.lower else estimand.derived()


def _among_compliers(estimand: Estimand) -> Estimand:
    """Compliers' chance of a cell with an exposure is what being assigned it adds to that of both."""

    def carried(tables: np.ndarray) -> np.ndarray:
        signed = np.array([[1, -1], [-1, 1]])[..., None] * tables[..., None, :, :]
        return signed.reshape(*tables.shape[:-1], 2 * tables.shape[-1])

    grades, who = estimand.cells.grades, "who take whichever arm they are assigned"
    negative_chances = -np.eye(2 * grades).reshape(-1, 2, grades)
    return replace(
        estimand,
        title=f"{estimand.title} among compliers",
        people=f"those {who}" if estimand.people == "everyone" else f"{estimand.people}, and {who}",
        lower=[Piece(*carried(np.array(piece))) for piece in estimand.lower],
        complement=[Piece(*carried(np.array(piece))) for piece in estimand.complement],
        restrictions=carried(np.array([*negative_chances, *estimand.restrictions])),
        coupling=estimand.coupling and estimand.coupling.with_receipts(),
    )


def _whatever_was_lost(estimand: Estimand, receipts: int) -> Estimand:
    """The share is least where its own people are fewest and the rest are most, so each gets its worst case.

    A side's first piece counts no lost case among the rest, and so may serve there beside any later one.
    Under hidden bias that piece is two.
    """

    def worst(table: np.ndarray) -> np.ndarray:
        parts = table.reshape(2, receipts, -1)
        return np.concatenate([parts, parts.min(-1, keepdims=True)], -1).reshape(2, -1)

    def pieces(side: list[Piece]) -> list[Piece]:
        found, first = [], side[: 1 + (estimand.confounding is not None)]
        for index, piece in enumerate(side):
            numerator = worst(np.asarray(piece.numerator))
            rests = first * (estimand.arm is not None and index >= len(first)) + [piece]
            found += [Piece(numerator, numerator - worst(np.subtract(*rest))) for rest in rests]
        return found

    return replace(
        estimand,
        lower=pieces(list(estimand.lower)),
        complement=pieces(list(estimand.complement)),
        restrictions=list(map(worst, estimand.restrictions)),
        coupling=estimand.coupling and estimand.coupling.with_losses(receipts),
        has_risks=False,
        monotonicity=None,
        source=None,
    )
