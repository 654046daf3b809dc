"""An estimand as data: the linear pieces of its sharp bounds, and the words that describe it.

A person shows one of K cells, with the probability π_x(k | V) in arm x, given the covariates V. A *piece* is
a pair of linear functions of those probabilities, a numerator n and a denominator m. Each person gets the
piece with the greatest n - m/2, and the lower bound is E n / E m. The upper bound is 1 minus the lower bound
of the complement. So an estimand has two *sides*, each with its own pieces.

For example, the lower bound on the probability of necessity is E max(π1 - π0, 0) / E π1. Its pieces are
(π1 - π0, π1) and (0, π1).

A linear function is written in one of two ways. A *table* T over (arm, cell) stands for Σ T[x, k] π_x(k). A
*form* has 2K - 1 terms: a constant, and then a coefficient for each cell but the first, under control and
then under treatment. Tables are easier to write, but only the form of a function is unique.

Array types use the axes `side`, `piece`, `num_den` (numerator, then denominator), `arm`, `cell` and `term`.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Num
from numpy.typing import ArrayLike

from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling, Vertices

# An array that is NumPy's on the host and JAX's inside a compiled program, or a number in place of a scalar.
NumpyOrJax: TypeAlias = Any
# None, in a field for which each caller knows from its estimand which it will be, and so need not check.
MaybeNone: TypeAlias = Any

_ROUNDING_ERROR = 1e-12  # what rounding may leave in a form
_ROUND_DIGITS = 9  # a coefficient within that error of a number with so many decimals is taken to be it
_SIGN_TOLERANCE = 1e-9  # a derivative or a denominator that is nearer to 0 has no sign
_LEAST_DENOMINATOR = 1e-14  # a smaller one is what rounding leaves of 0
# With at most this many cells and pieces, scores are quicker written out than as matrix products.
_MOST_WRITTEN_OUT = 3


class Piece(NamedTuple):
    """One piece of a bound: the tables of its numerator and its denominator."""

    numerator: Num[np.ndarray, "arm cell"]
    denominator: Num[np.ndarray, "arm cell"]


class Pieces(NamedTuple):
    """An estimand under a design, as arrays, so that another of the same shape compiles nothing new.

    A field that may be None selects a branch when a program is traced. The others are passed to it as data.

    Attributes:
        forms: the linear forms of every piece.
        shared: the denominator's form if every piece has the same one, and otherwise None.
        informative: which pieces say anything. A numerator of zero says no more than clipping at 0 does, and
            a piece that only pads its side is a repeat.
        events: an arm's risk of the event, as a constant and a coefficient for each cell but the first.
        population: 1 for each arm whose people are in the target population, and 0 for another.
        is_ratio: whether the bounds are ratios of two binomial risks.
        direction: the sign with which the average treatment effect moves the lower bound.
        rising: whether each side rises with each arm's risk. It is None unless there are two cells, and every
            side is monotone in both risks.
        tilted: whether the propensity varies, so that one arm's people differ from everyone.
        estimated: whether the propensity is from the data, so that the scores must be orthogonal to it too.
        restrictions: the forms that the assumptions keep at most 0, and last the zero form. None if there are
            no such assumptions.
        signed: True if a denominator can be negative, as a difference of the arms can, and otherwise None.
        complete: the pieces of `Estimand.complete`, or None.
        apart: under hidden bias, how nearly two tied pieces are separate tests, from 0 if they have the same
            error to 1. Otherwise None.
    """

    forms: Float[NumpyOrJax, "side piece num_den term"]
    shared: Float[NumpyOrJax, " term"] | MaybeNone
    informative: Bool[NumpyOrJax, "side piece"]
    events: Float[NumpyOrJax, " cell"]
    population: Float[NumpyOrJax, " arm"]
    is_ratio: Bool[NumpyOrJax, ""]
    direction: Float[NumpyOrJax, ""]
    rising: Bool[NumpyOrJax, "side arm"] | MaybeNone
    tilted: Bool[NumpyOrJax, ""] = False
    estimated: Bool[NumpyOrJax, ""] = False
    restrictions: Float[NumpyOrJax, "restriction term"] | MaybeNone = None
    signed: Bool[NumpyOrJax, ""] | MaybeNone = None
    complete: "Pieces | None" = None
    apart: Float[NumpyOrJax, ""] | MaybeNone = None

    @property
    def cells(self) -> int:
        """Return K, the number of cells."""
        return self.events.shape[-1]

    @property
    def is_wide(self) -> bool:
        """Return whether there are so many cells or pieces that the scores repay matrix products."""
        return self.cells > _MOST_WRITTEN_OUT or self.forms.shape[1] > _MOST_WRITTEN_OUT

    @property
    def ranking(self) -> Float[NumpyOrJax, "side piece term"]:
        """Return the forms n - m/2, whose greatest picks a person's piece. A shared m can be left out."""
        numerators = self.forms[:, :, 0]
        if self.shared is not None:
            return numerators
        return numerators - self.forms[:, :, 1] / 2

    def crude_denominator(self, totals: Num[NumpyOrJax, "*batch arm cell"]) -> Float[NumpyOrJax, "*batch"]:
        """Return the unadjusted denominator: that of the first piece, at the rates of these totals.

        For the probability of necessity it is the treated arm's risk. An empty arm has rates of 0.
        """
        arm_sizes = totals.sum(-1, keepdims=True)
        rates = totals[..., 1:] / (arm_sizes + (arm_sizes == 0))
        rates = rates.reshape(*totals.shape[:-2], -1)
        return self.forms[0, 0, 1, 0] + rates @ self.forms[0, 0, 1, 1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimand:
    """The share of some people who would have had some fate, with the pieces that bound it.

    In its words, {treated}, {control} and {event} stand for the user's own.

    Attributes:
        name: its short name, such as "pn".
        title: its full name.
        people: of whom it is a share.
        fate: what would have happened to that share.
        lower: the pieces of its lower bound; none if they are still to be `derived`. Of two that tie, the
            later is taken.
        complement: the pieces of its complement's lower bound.
        arm: the arm that the people are in, or None if they are in both.
        cells: what can be observed of a person.
        events: which cells have the event.
        has_risks: whether the arms' risks of the event are identified, and mean something.
        scale: the payoffs that 0 and 1 stand for, if it is an average payoff and not a share.
        restrictions: the tables that its assumptions keep at most 0.
        coupling: its linear program over pairs of potential outcomes, if it has one.
        vertices: each side's vertices of that program, if they are its pieces.
        complete: the binary estimand, if this differs from it only in allowing for lost outcomes.
        confounding: the hidden bias Λ that its pieces allow for.
        cases: a short name for its people.
        monotonicity: the assumption under which the first lower piece is the estimand itself.
        source: the citation for its bounds without covariates.
    """

    name: str
    title: str
    people: str
    fate: str
    lower: Sequence[Piece] = ()
    complement: Sequence[Piece] = ()
    arm: int | None = None
    cells: Cells = field(default_factory=Cells)
    events: Sequence[bool] = (False, True)
    has_risks: bool = True
    scale: tuple[float, float] | None = None
    restrictions: Sequence[np.ndarray] | Float[np.ndarray, "restriction arm cell"] = ()
    coupling: Coupling | None = None
    vertices: tuple[Vertices, ...] = ()
    complete: "Estimand | None" = None
    confounding: float | None = None
    cases: str = "such people"
    monotonicity: str | None = None
    source: str | None = None

    def pieces(self, varies: bool = False, estimated: bool = False) -> Pieces:
        """Return the estimand as arrays, under a propensity that `varies` between rows or is `estimated`."""
        # They are copied because JAX remembers an array that it has narrowed to float32, even under x64.
        return copy.deepcopy(self._pieces)._replace(tilted=varies, estimated=estimated)

    def derived(self, laws: Iterable[Float[np.ndarray, "n arm cell"]] = ()) -> "Estimand":
        """Return the estimand with its pieces derived from its linear program.

        They are the dual vertices that are known already, and any more that the cell probabilities in `laws`
        need for a sharp bound.
        """
        assert self.coupling is not None
        laws = list(laws)
        known_lower, known_complement = self.vertices or self.coupling.vertices()
        lower = self.coupling.extended(0, known_lower, laws)
        complement = self.coupling.extended(1, known_complement, laws)
        return replace(
            self,
            lower=[Piece(numerator, denominator) for numerator, denominator in lower.tables],
            complement=[Piece(numerator, denominator) for numerator, denominator in complement.tables],
            vertices=(lower, complement),
        )

    @property
    def is_open(self) -> bool:
        """Return whether it has so many pieces that only the data can tell which are needed."""
        return not all(side.is_settled for side in self.vertices)

    def in_units(self, values: ArrayLike) -> np.ndarray:
        """Return values in the units of the payoff, from the scale of 0 to 1 on which they are worked out."""
        low, high = self.scale or (0, 1)
        return low + (high - low) * np.asarray(values)

    @cached_property
    def tables(self) -> Float[np.ndarray, "num_den side piece arm cell"]:
        """Return the tables of all pieces as one array. A side that is short repeats its last piece.

        From four on, the number of pieces is rounded up to a power of 2, so that similar estimands share
        their compiled programs.
        """
        n_pieces = max(len(self.lower), len(self.complement))
        if n_pieces > _MOST_WRITTEN_OUT:
            n_pieces = 1 << (n_pieces - 1).bit_length()
        padded_sides = []
        for side in (self.lower, self.complement):
            padding = [side[-1]] * (n_pieces - len(side))
            padded_sides.append([*side, *padding])
        return np.moveaxis(np.array(padded_sides, float), 2, 0)

    @cached_property
    def _pieces(self) -> Pieces:
        """Return the estimand as arrays, for a trial that is randomized at one rate."""
        numerators, denominators = _as_forms(self.tables)
        is_shared = (np.abs(denominators - denominators[0, 0]) < _ROUNDING_ERROR).all()
        side_lengths = np.array([[len(self.lower)], [len(self.complement)]])
        is_padding = np.arange(numerators.shape[1]) >= side_lengths
        informative = numerators.any(-1) & ~is_padding

        asked = self.cells.asked
        is_binary = asked.sum() == 2
        events = np.array(self.events, float)[asked]
        control_slopes, treated_slopes = numerators[0, informative[0], 1:].sum(0).reshape(2, -1)
        least_denominators = self.tables[1].min(-1).sum(-1)

        restrictions = None
        if len(self.restrictions) > 0:
            zero_table = 0 * self.tables[0, 0, 0]  # for the rows that violate no restriction
            restrictions = _as_forms(np.array([*self.restrictions, zero_table], float))
        return Pieces(
            forms=np.stack([numerators, denominators], axis=2),
            shared=denominators[0, 0] if is_shared else None,
            informative=informative,
            events=np.append(events[0], events[1:] - events[0]),
            population=np.ones(2) if self.arm is None else np.eye(2)[self.arm],
            is_ratio=bool(is_binary and denominators[..., 1:].any()),
            direction=np.sign((treated_slopes - control_slopes) @ self.cells.heights[asked][1:]),
            rising=_rises_with_risks(numerators, denominators) if is_binary else None,
            restrictions=restrictions,
            signed=True if (least_denominators < -_SIGN_TOLERANCE).any() else None,
            complete=None if self.complete is None else self.complete._pieces,
            # Hunter's (1976) bound on a union grows with the angle between the errors, which is under log Λ.
            apart=None if self.confounding is None else min(math.log(self.confounding), 1.0),
        )

    def has_event(self, cells: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Return 1 for each row whose cell has the event, and 0 for the others."""
        if tuple(self.events) == (False, True):
            return cells  # a binary outcome is its own indicator, so nothing is copied
        return np.array(self.events, np.int8)[cells]

    def by_event(self, totals: Num[np.ndarray, "*batch cell"]) -> Num[np.ndarray, "*batch 2"]:
        """Return the cells' totals collapsed into two: without the event, and with it."""
        cell_to_event = np.eye(2, dtype=totals.dtype)[np.array(self.events, int)]
        return totals @ cell_to_event

    def count_cases(self, counts: Num[np.ndarray, "arm cell"]) -> int:
        """Return how many people in a table of counts are those of whom the estimand is a share.

        For the probability of necessity they are the exposed cases.
        """
        counts = counts[:, self.cells.asked]
        population_size = self._pieces.population @ counts.sum(1)
        return round(self._pieces.crude_denominator(counts) * population_size)

    def has_cases(self, counts: Num[np.ndarray, "arm cell"]) -> bool:
        """Return whether a table of counts may hold any of the people of whom the estimand is a share.

        If the denominator is a difference of the arms, sampling error alone can hide them. The answer is then
        always True, so that the analysis says that nothing is known, and does not refuse.
        """
        if self._pieces.signed:
            return True
        return bool(self._pieces.crude_denominator(counts[:, self.cells.asked]) > _LEAST_DENOMINATOR)

    def terms_at(self, chances: Float[np.ndarray, "n term-1"]) -> Float[np.ndarray, "num_den side n"]:
        """Return the numerator and denominator of each person's best piece, at known cell probabilities.

        `chances` holds the probability of each cell but the first, under control and then under treatment.
        """
        terms = np.vstack([np.ones(len(chances)), chances.T])
        best_piece = (self._pieces.ranking @ terms).argmax(1, keepdims=True)
        values = np.moveaxis(self._pieces.forms @ terms, 2, 0)
        return np.take_along_axis(values, best_piece[None], 2)[:, :, 0]


def _as_forms(tables: Float[np.ndarray, "*batch arm cell"]) -> Float[np.ndarray, "*batch term"]:
    """Return the linear forms of some tables, by writing each arm's first probability as 1 minus the rest."""
    constant = tables[..., :1].sum(-2)
    slopes = (tables[..., 1:] - tables[..., :1]).reshape(*tables.shape[:-2], -1)
    forms = np.concatenate([constant, slopes], -1)
    # Rounding error must not hide a zero, but a third keeps all of its digits.
    rounded = forms.round(_ROUND_DIGITS)
    return np.where(np.abs(forms - rounded) < _ROUNDING_ERROR, rounded, forms)


def _rises_with_risks(
    numerators: Float[np.ndarray, "side piece 3"], denominators: Float[np.ndarray, "side piece 3"]
) -> Bool[np.ndarray, "side arm"] | None:
    """Return whether all of a side's pieces rise with each arm's risk, for a binary outcome.

    The answer is None if some side neither rises nor falls throughout, or a denominator can be negative. By
    the quotient rule, the derivative of n / m has the sign of n' m - m' n. That is linear in the risks, so
    the corners of the unit square settle it.
    """
    corners = np.array([[1, 1, 1, 1], [0, 0, 1, 1], [0, 1, 0, 1]])  # each column is (1, π0, π1)
    corner_numerators = (numerators @ corners)[:, :, None]
    corner_denominators = (denominators @ corners)[:, :, None]
    # The axes are (side, piece, arm, corner).
    slopes = numerators[..., 1:, None] * corner_denominators - denominators[..., 1:, None] * corner_numerators
    rises = (slopes >= -_SIGN_TOLERANCE).all((1, 3))
    falls = (slopes <= _SIGN_TOLERANCE).all((1, 3))
    if (rises | falls).all() and (corner_denominators >= 0).all():
        return rises
    return None
