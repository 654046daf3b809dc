"""An estimand is data.

A person shows one of K cells, with chance π_x(k | V) in arm x. A piece is a pair of tables (n, m) over
(arm, cell). The lower bound is E[n·π] / E[m·π], where each person has the piece with the greatest (n -
m/2)·π. The upper bound is 1 minus the lower bound of the complement.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling, Vertices

_DUST = 1e-12  # what rounding may leave in a form


class Piece(NamedTuple):
    numerator: ArrayLike
    denominator: ArrayLike


class Pieces(NamedTuple):
    """An estimand under a design, as arrays, so that another of the same shape compiles nothing.

    A form has a coefficient for 1, and for the chance of each cell but the first under control, then
    treatment.
    """

    forms: Any  # (lower bound or complement, piece, numerator or denominator, form)
    shared: Any  # the denominator's form, if every piece has the same; otherwise None
    informative: Any  # (side, piece); a numerator of zero says no more than clipping does
    events: Any  # (K,) the form of an arm's risk
    population: Any  # (2,) each arm's part in those whom it is about
    is_ratio: Any  # of two binomial risks
    direction: Any  # the sign with which the average effect moves the lower bound
    rising: Any  # (side, arm) whether a bound rises with that arm's risk; None unless it rises or falls
    tilted: Any = False  # the arms hold different people, so a population of one arm differs from everyone
    estimated: Any = False  # the propensity is from the data, so the scores must be orthogonal to it too
    restrictions: Any = None  # (restriction, form) that the assumptions keep at most 0; the last is 0
    signed: Any = None  # None unless a denominator can be negative, as a difference of the arms can
    complete: Any = None  # the pieces of `Estimand.complete`
    apart: Any = None  # under hidden bias: from 0, if tied pieces have one error, to 1 for separate tests

    @property
    def cells(self) -> int:
        return self.events.shape[-1]

    @property
    def is_wide(self) -> bool:
        """Whether its scores repay matrix products. Those of a few terms are quicker written out."""
        return self.cells > 3 or self.forms.shape[1] > 3

    @property
    def ranking(self) -> Any:
        """The forms whose greatest value picks a person's piece."""
        numerators = self.forms[:, :, 0]
        return numerators - self.forms[:, :, 1] / 2 if self.shared is None else numerators

    def crude_denominator(self, totals: Any) -> Any:
        """The first piece's, at the rates of (..., arm, cell) totals."""
        sizes = totals.sum(-1, keepdims=True)
        rates = (totals[..., 1:] / (sizes + (sizes == 0))).reshape(*totals.shape[:-2], -1)
        return self.forms[0, 0, 1, 0] + rates @ self.forms[0, 0, 1, 1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimand:
    """A share of some people. In its words, {treated}, {control} and {event} stand for the user's own."""

    name: str
    title: str
    people: str  # of whom it is a share
    fate: str  # what would have happened to that share
    lower: Sequence[Piece] = ()  # of two that tie, the later is taken; none, if they are to be `derived`
    complement: Sequence[Piece] = ()
    arm: int | None = None  # that the people are in, if they are in one
    cells: Cells = field(default_factory=Cells)
    events: Sequence[bool] = (False, True)  # which cells have the event
    has_risks: bool = True  # the arms' chances of an event are known, and mean something
    scale: tuple[float, float] | None = None  # the payoffs that 0 and 1 stand for, if it is no share
    restrictions: Any = ()  # (arm, cell) tables that its assumptions keep at most 0
    coupling: Coupling | None = None
    vertices: tuple[Vertices, ...] = ()  # of the coupling, if they are its pieces
    complete: "Estimand | None" = None  # the binary one, if this differs only in allowing for lost outcomes
    confounding: float | None = None  # the hidden bias that its pieces allow for
    cases: str = "such people"
    monotonicity: str | None = None  # the assumption under which the first lower piece is the share itself
    source: str | None = None  # of the bounds without covariates

    def pieces(self, varies: bool = False, estimated: bool = False) -> Pieces:
        """Under a propensity that `varies` between rows, and may be `estimated`."""
        # Copies, because JAX remembers an array that it has narrowed to float32, even under x64.
        return copy.deepcopy(self._pieces)._replace(tilted=varies, estimated=estimated)

    def derived(self, laws: Iterable[np.ndarray] = ()) -> "Estimand":
        """With its coupling's pieces, and any more that these arrays of (n, arm, cell) chances need."""
        coupling, laws = self.coupling, list(laws)
        assert coupling is not None
        known = enumerate(self.vertices or coupling.vertices())
        vertices = tuple(coupling.extended(side, own, laws) for side, own in known)
        lower, complement = ([Piece(*table) for table in own.tables] for own in vertices)
        return replace(self, lower=lower, complement=complement, vertices=vertices)

    @property
    def is_open(self) -> bool:
        """Whether it has so many pieces that only the data can tell which are needed."""
        return not all(own.is_settled for own in self.vertices)

    def in_units(self, values: ArrayLike) -> np.ndarray:
        """From the scale of 0 to 1 on which everything is worked out."""
        low, high = self.scale or (0, 1)
        return low + (high - low) * np.asarray(values)

    @cached_property
    def tables(self) -> np.ndarray:
        """(numerator or denominator, side, piece, arm, cell). A side repeats its last piece to fill up."""
        count = max(len(self.lower), len(self.complement))
        count = count if count < 4 else 1 << (count - 1).bit_length()  # so that others share its programs
        sides = [[*side, *[side[-1]] * (count - len(side))] for side in (self.lower, self.complement)]
        return np.moveaxis(np.array(sides, float), 2, 0)

    @cached_property
    def _pieces(self) -> Pieces:
        (numerators, denominators), asked = _forms(self.tables), self.cells.asked
        events, is_binary = np.array(self.events, float)[asked], asked.sum() == 2
        is_own = np.arange(numerators.shape[1]) < np.array([[len(self.lower)], [len(self.complement)]])
        informative = numerators.any(-1) & is_own
        control, treated = numerators[0, informative[0], 1:].sum(0).reshape(2, -1)
        restrictions = np.array([*self.restrictions, 0 * self.tables[0, 0, 0]], float)
        return Pieces(
            np.stack([numerators, denominators], axis=2),
            denominators[0, 0] if (np.abs(denominators - denominators[0, 0]) < _DUST).all() else None,
            informative,
            np.append(events[0], events[1:] - events[0]),
            np.ones(2) if self.arm is None else np.eye(2)[self.arm],
            bool(is_binary and denominators[..., 1:].any()),
            np.sign((treated - control) @ self.cells.heights[asked][1:]),
            _rising(numerators, denominators) if is_binary else None,
            restrictions=_forms(restrictions) if len(restrictions) > 1 else None,
            signed=True if (self.tables[1].min(-1).sum(-1) < -1e-9).any() else None,
            complete=self.complete and self.complete._pieces,
            # Hunter's bound on a union grows with the angle between the errors, which is under log Λ.
            apart=None if self.confounding is None else min(math.log(self.confounding), 1.0),
        )

    def has_event(self, cells: np.ndarray) -> np.ndarray:
        return cells if tuple(self.events) == (False, True) else np.array(self.events, np.int8)[cells]

    def by_event(self, totals: np.ndarray) -> np.ndarray:
        """From (arm, cell) totals, those without the event and with it."""
        return totals @ np.eye(2, dtype=totals.dtype)[np.array(self.events, int)]

    def count_cases(self, counts: np.ndarray) -> int:
        """How many of the (arm, cell) rows show the people of whom it is a share."""
        pieces, counts = self._pieces, counts[:, self.cells.asked]
        return round(pieces.crude_denominator(counts) * (pieces.population @ counts.sum(1)))

    def has_cases(self, counts: np.ndarray) -> bool:
        """Where chance alone can hide them, the answer is that nothing is known, and no refusal."""
        pieces = self._pieces
        return bool(pieces.signed or pieces.crude_denominator(counts[:, self.cells.asked]) > 1e-14)

    def terms_at(self, chances: np.ndarray) -> np.ndarray:
        """The (numerator or denominator, side, n) values for people with known (n, 2 (K - 1)) chances."""
        pieces, forms = self._pieces, np.vstack([np.ones(len(chances)), chances.T])
        best = (pieces.ranking @ forms).argmax(1, keepdims=True)
        return np.take_along_axis(np.moveaxis(pieces.forms @ forms, 2, 0), best[None], 2)[:, :, 0]


def _forms(tables: np.ndarray) -> np.ndarray:
    """From (..., arm, cell) tables."""
    slopes = (tables[..., 1:] - tables[..., :1]).reshape(*tables.shape[:-2], -1)
    forms = np.concatenate([tables[..., :1].sum(-2), slopes], -1)
    # Rounding error must not hide a zero, but a third keeps all of its digits.
    return np.where(np.abs(forms - forms.round(9)) < _DUST, forms.round(9), forms)


def _rising(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray | None:
    """For two cells. The sign of a ratio's derivative is that of a linear form, so the corners settle it."""
    corners = np.array([[1, 1, 1, 1], [0, 0, 1, 1], [0, 1, 0, 1]])
    above, below = ((own @ corners)[:, :, None] for own in (numerators, denominators))
    slopes = numerators[..., 1:, None] * below - denominators[..., 1:, None] * above
    rises, falls = (slopes >= -1e-9).all((1, 3)), (slopes <= 1e-9).all((1, 3))
    return rises if (rises | falls).all() and (below >= 0).all() else None
