"""An estimand, carried over to a trial with noncompliance, or with outcomes that were not observed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Num

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Estimand, Piece


def observed_as(estimand: Estimand, cells: Cells, by_horizon: bool = False) -> Estimand:
    """Return the estimand for a study that observes these cells, from one over the outcome's grades alone.

    If the treatment received is observed, it becomes the estimand among compliers. If lost outcomes are not
    corrected for, its bounds allow for their worst case. `by_horizon` rewords it for an event by a given
    time. An estimand that has no pieces yet gets them from its linear program.
    """
    has_pieces = bool(estimand.lower)
    if cells == estimand.cells and has_pieces and not by_horizon:
        return estimand
    complete = estimand if cells == Cells(lost=True) and has_pieces else None
    events = list(estimand.events)
    if cells.lost:
        events.append(False)

    if by_horizon and has_pieces:
        estimand = replace(estimand, fate=estimand.fate.replace("had it", "had it by then"))
    elif by_horizon and "would have" in estimand.people:  # a question's fate names the horizon already
        estimand = replace(estimand, people=f"{estimand.people} by the horizon")
    if cells.receipts == 2:
        estimand = _among_compliers(estimand)
    if cells.lost and cells.filling is None:
        estimand = _with_worst_case_losses(estimand, cells.receipts)
    cell_events = tuple(np.tile(events, cells.receipts).tolist())
    estimand = replace(estimand, cells=cells, events=cell_events, complete=complete)
    return estimand if has_pieces else estimand.derived()


def _among_compliers(estimand: Estimand) -> Estimand:
    """Return the estimand among compliers, with the assignment Z as an instrument for the treatment D.

    Under the exclusion restriction and with no defiers (Imbens and Rubin 1997),

        Pr{complier, Y(d) = k} = Pr(D = d, Y = k | Z = d) - Pr(D = d, Y = k | Z = 1 - d).

    Each piece takes these in place of π_d(k), and the share of compliers cancels in its ratio. They cannot be
    negative. Those are the instrumental inequalities, which join the estimand's restrictions.
    """
    n_grades = estimand.cells.grades
    negative_probabilities = -np.eye(2 * n_grades).reshape(-1, 2, n_grades)
    who = "who take whichever arm they are assigned"
    return replace(
        estimand,
        title=f"{estimand.title} among compliers",
        people=f"those {who}" if estimand.people == "everyone" else f"{estimand.people}, and {who}",
        lower=[_piece_among_compliers(piece) for piece in estimand.lower],
        complement=[_piece_among_compliers(piece) for piece in estimand.complement],
        restrictions=_tables_among_compliers(np.array([*negative_probabilities, *estimand.restrictions])),
        coupling=None if estimand.coupling is None else estimand.coupling.with_receipts(),
    )


def _piece_among_compliers(piece: Piece) -> Piece:
    numerator, denominator = _tables_among_compliers(np.array(piece))
    return Piece(numerator, denominator)


def _tables_among_compliers(
    tables: Num[np.ndarray, "*batch arm grade"],
) -> Num[np.ndarray, "*batch arm cell"]:
    """Return tables over the compliers' potential outcomes as tables over what the trial observes.

    The new arm is the one assigned, and a cell is the treatment received and the grade. The old entry for
    that treatment and grade keeps its sign where the treatment was the one assigned, and is negated
    elsewhere.
    """
    signs = np.array([[1, -1], [-1, 1]])  # by the arm assigned and the treatment received
    signed = signs[..., None] * tables[..., None, :, :]
    return signed.reshape(*tables.shape[:-1], 2 * tables.shape[-1])


def _with_worst_case_losses(estimand: Estimand, receipts: int) -> Estimand:
    """Return the estimand with bounds that hold whatever the lost outcomes were (Horowitz and Manski 2000).

    A share n / m is n / (n + rest), where the rest is m - n. It is least where n is least and the rest is
    greatest, so each of the two gives the lost outcomes its own worst case.
    """
    return replace(
        estimand,
        lower=_worst_case_pieces(estimand.lower, estimand, receipts),
        complement=_worst_case_pieces(estimand.complement, estimand, receipts),
        restrictions=[_with_least_for_lost(table, receipts) for table in estimand.restrictions],
        coupling=None if estimand.coupling is None else estimand.coupling.with_losses(receipts),
        has_risks=False,
        monotonicity=None,
        source=None,
    )


def _worst_case_pieces(side: Sequence[Piece], estimand: Estimand, receipts: int) -> list[Piece]:
    """Return one side's pieces, each as (least n, least n + greatest rest) over the lost outcomes.

    If the estimand is about one arm, the side's first piece counts no lost case among the rest. Its rest may
    therefore also serve with the numerator of any later piece. Under hidden bias that first piece is two.
    """
    n_leading = 1 if estimand.confounding is None else 2
    pieces = []
    for index, piece in enumerate(side):
        numerator = _with_least_for_lost(np.asarray(piece.numerator), receipts)
        sources_of_rest = [piece]
        if estimand.arm is not None and index >= n_leading:
            sources_of_rest = [*side[:n_leading], piece]
        for source in sources_of_rest:
            negative_rest = _with_least_for_lost(np.subtract(source.numerator, source.denominator), receipts)
            pieces.append(Piece(numerator, numerator - negative_rest))
    return pieces


def _with_least_for_lost(
    table: Num[np.ndarray, "arm cell"], receipts: int
) -> Num[np.ndarray, "arm wider_cell"]:
    """Return the table with a cell for a lost outcome, whose entry is the least of any grade's.

    Each arm and each treatment received gets such a cell, after its grades.
    """
    by_receipt = table.reshape(2, receipts, -1)
    lost = by_receipt.min(-1, keepdims=True)
    return np.concatenate([by_receipt, lost], -1).reshape(2, -1)
