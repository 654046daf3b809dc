"""Sharp bounds by linear programming over the joint law of the two potential outcomes.

A person's *type* is a pair of cells: the one shown if unexposed, and the one shown if exposed. A trial
identifies only the two margins π of the types' probabilities q. So the least that an estimand can be is the
value of an optimal transport problem, as in Balke and Pearl (1997):

    minimize c·q    subject to    A q = π,  q ≥ 0,

where c is each type's cost, and A adds up the margins. Its dual is to maximize ν·π subject to A'ν ≤ c. The
dual's vertices ν do not depend on π, and each is a piece of the bound. By weak duality any set of them gives
a valid bound, which is sharp at π if it holds the best vertex for π.

A *law* is one value of π, over (arm, cell). The `type` axis runs over the types that are allowed.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Num

from jaxpn._errors import InputError

# Every row is scored on every piece and restriction, so their numbers are limited.
MOST_PIECES = 1024
_MOST_PROBED_PIECES = 128  # that are kept before any data is seen
_MOST_RESTRICTIONS = 64

_RANDOM_LAWS = 1024  # at most, on which vertices are sought before any data is seen
# The search has settled once this many batches gave no new vertex, and each has turned up this many times.
_QUIET_BATCHES = 2
_LEAST_SIGHTINGS = 3
# A random law's types have gamma weights of one of these shapes, from sparse to even. Each cell of each arm
# has a gamma factor too, so that the margins are uneven.
_TYPE_SHAPES = (0.1, 0.5, 3)
_MARGIN_SHAPE = 0.7
_TINY = 1e-300  # keeps the total of those weights above 0

_LAWS_AT_ONCE = 128  # in one call of the solver
_SOLVER_SCALE = 1e3  # probabilities are multiplied by it, because the solver's tolerances are absolute
_NEGLIGIBLE_GAIN = 1e-7  # in the bound, for which no piece is added
_INSIDE = 1e-6  # laws move so far off the boundary, where the dual has one solution and it is a vertex
_DIGITS = 10  # tables are rounded to these, so that the solver's error does not make one vertex two
_IDENTIFIED_WITHIN = 1e-9  # the rounding error in a population's table


class Vertices(NamedTuple):
    """The dual vertices that serve as one side's pieces.

    Attributes:
        tables: the pieces.
        is_settled: whether the search on random laws stopped because it found nothing new.
        shortfall: what the last laws that were tried would have gained from more pieces, on average.
    """

    tables: Float[np.ndarray, "piece num_den arm cell"]
    is_settled: bool
    shortfall: float = 0.0


@dataclass(frozen=True, eq=False)
class Coupling:
    """The linear program of an estimand that is a share of some population of types.

    Attributes:
        costs: each side's two objectives, for each type (cell if unexposed, cell if exposed). The first is
            the type's part in the numerator. The second is that less its part in the population, or minus the
            *rest* of the population. A type that the assumptions forbid costs infinity.
    """

    costs: Float[np.ndarray, "side 2 cell cell"]

    @classmethod
    def of(
        cls,
        share: Num[np.ndarray, "cell cell"] | Bool[np.ndarray, "cell cell"],
        among: Bool[np.ndarray, "cell cell"],
        allowed: Bool[np.ndarray, "cell cell"],
    ) -> "Coupling":
        """Return the program for the mean of `share`, which lies in [0, 1], over the types in `among`."""
        costs = np.array([[payoff, payoff - 1] for payoff in (share, 1 - share)], float) * among
        return cls(np.where(allowed, costs, np.inf))

    @cached_property
    def allowed(self) -> Bool[np.ndarray, "cell cell"]:
        """Return the mask of the types that the assumptions allow."""
        return np.isfinite(self.costs[0, 0])

    @cached_property
    def margins(self) -> Float[np.ndarray, "arm_cell type"]:
        """Return the matrix A that takes the allowed types' probabilities to those of each arm's cells."""
        identity = np.eye(len(self.allowed))
        unexposed_cells, exposed_cells = np.nonzero(self.allowed)
        return np.vstack([identity[unexposed_cells].T, identity[exposed_cells].T])

    @cached_property
    def _margins_pseudoinverse(self) -> Float[np.ndarray, "type arm_cell"]:
        return np.linalg.pinv(self.margins)

    def with_receipts(self) -> "Coupling":
        """Return the program among compliers, whose cells also say which treatment was received.

        A complier is untreated in one arm and treated in the other, and keeps the old cost. Never-takers and
        always-takers show the same cell in both arms, by the exclusion restriction, and count for nothing.
        Every other type, such as a defier, is forbidden.
        """
        n_cells = len(self.allowed)
        noncomplier_costs = np.where(np.eye(2 * n_cells), 0, np.inf)
        costs = np.tile(noncomplier_costs, (2, 2, 1, 1))
        costs[..., :n_cells, n_cells:] = self.costs
        return Coupling(costs)

    def with_losses(self, receipts: int) -> "Coupling":
        """Return the program with a cell for a lost outcome, which costs the least that any outcome could."""
        costs = self.costs
        for _ in range(2):  # once for each arm, since each pass ends by swapping them
            by_receipt = costs.reshape(*costs.shape[:3], receipts, -1)
            with_lost = np.concatenate([by_receipt, by_receipt.min(-1, keepdims=True)], -1)
            costs = with_lost.reshape(*costs.shape[:3], -1).mT
        return Coupling(costs)

    def population(self, side: int = 0) -> Float[np.ndarray, "arm cell"] | None:
        """Return the table of the population's size, or None if the margins do not identify it.

        They do if the population's indicator over the types lies in the row space of A.
        """
        numerator_cost, negative_rest_cost = self.costs[side][:, self.allowed]
        in_population = numerator_cost - negative_rest_cost
        flat_table = in_population @ self._margins_pseudoinverse
        if not np.allclose(flat_table @ self.margins, in_population, atol=_IDENTIFIED_WITHIN):
            return None
        return _canonical_tables(flat_table)

    def restrictions(self) -> Float[np.ndarray, "restriction arm cell"]:
        """Return tables that are at most 0 for any margins that the allowed types can give.

        These are the conditions of Hall's (1935) marriage theorem: a set of one arm's cells can hold no more
        probability than its allowed partners in the other arm. If there are too many, the sparsest are kept.
        """
        n_cells = len(self.allowed)
        # The binary digits of 1 to 2^K - 1 are the masks of all the sets of cells that are not empty.
        subsets = (np.arange(1, 2**n_cells)[:, None] >> np.arange(n_cells)) & 1
        tables: list[np.ndarray] = []
        for arm, allowed in enumerate((self.allowed, self.allowed.T)):
            partners = subsets @ allowed > 0
            # Of the sets with the same partners only the largest matters, and none does if all are partners.
            has_no_other_partner = (~partners) @ allowed.T == 0
            is_largest = (subsets == has_no_other_partner).all(1)
            conditions = np.stack([subsets, -1 * partners], 1)[is_largest & ~partners.all(1)]
            if arm == 1:
                conditions = conditions[:, ::-1]
            tables.extend(_canonical_tables(conditions.reshape(-1, 2 * n_cells)))
        distinct = {table.tobytes(): table for table in sorted(tables, key=np.count_nonzero)}
        return np.reshape(list(distinct.values())[:_MOST_RESTRICTIONS], (-1, 2, n_cells))

    def vertices(self) -> tuple[Vertices, Vertices]:
        """Return each side's dual vertices that seeded random laws need. They owe nothing to any data."""
        return _cached_vertices(self.costs.tobytes(), len(self.allowed))

    def extended(
        self, side: int, known: Vertices, laws: Iterable[Float[np.ndarray, "n arm cell"]]
    ) -> Vertices:
        """Return the `known` vertices, with any more that these laws need for a sharp bound.

        This is column generation. Each array of laws is solved a batch at a time, and a law's best vertex is
        added if it beats every known one there. The first batch that adds nothing ends that array.
        """
        tables = known.tables
        shortfall = 0.0
        for probabilities in laws:
            for start in range(0, len(probabilities), _LAWS_AT_ONCE):
                batch = self._nearest_feasible(probabilities[start : start + _LAWS_AT_ONCE])
                best = self._optimal_pieces(side, batch)
                best_values = (_ranking(best) * batch).sum((1, 2))
                known_values = np.einsum("nxk,jxk->nj", batch, _ranking(tables)).max(1)
                gains = best_values - known_values
                new_tables = np.unique(best[gains > _NEGLIGIBLE_GAIN], axis=0)[: MOST_PIECES - len(tables)]
                tables = np.concatenate([new_tables, tables])
                if len(new_tables) == 0:
                    break
            # One batch has the pieces that it needs, but the last of several speaks for rows not tried.
            may_fall_short = len(probabilities) > _LAWS_AT_ONCE or len(tables) == MOST_PIECES
            shortfall = float(gains.mean()) if may_fall_short else 0.0
        return Vertices(tables, known.is_settled, shortfall)

    def solve(
        self, cost: Float[np.ndarray, "cell cell"], chances: Float[np.ndarray, "n arm cell"]
    ) -> tuple[Float[np.ndarray, "n type"], Float[np.ndarray, "n arm_cell"]]:
        """Return the primal solution q and the dual solution ν of the transport problem, for each of n laws.

        The problems are stacked into one block-diagonal program for the dual simplex method of HiGHS. A law
        that the allowed types cannot give is refused.
        """
        from scipy import optimize, sparse

        n_laws = len(chances)
        constraints = sparse.kron(sparse.identity(n_laws), sparse.csr_array(self.margins), "csc")
        solution = optimize.linprog(
            np.tile(cost[self.allowed], n_laws),
            A_eq=constraints,
            b_eq=_SOLVER_SCALE * chances.ravel(),
            method="highs-ds",
            # With probabilities near its tolerance, the presolve calls a feasible problem infeasible.
            options={"presolve": False},
        )
        if not solution.success:
            raise InputError(
                "No pairs of outcomes that the question's assumption allows could give these chances. "
                f"Weaken it, or leave it out. The solver says: {solution.message}"
            )
        return solution.x.reshape(n_laws, -1) / _SOLVER_SCALE, solution.eqlin.marginals.reshape(n_laws, -1)

    def _optimal_pieces(
        self, side: int, laws: Float[np.ndarray, "n arm cell"]
    ) -> Float[np.ndarray, "n num_den arm cell"]:
        """Return each law's best piece, whose numerator is the optimal dual vertex.

        The denominator is the population's size. If that is not identified, it is the numerator plus the
        greatest rest of the population, which a second program gives.
        """

        def dual_tables(cost: np.ndarray) -> np.ndarray:
            _, duals = self.solve(cost, laws)
            # Duals that agree on every allowed type are one piece, and this projection makes them equal.
            return _canonical_tables(duals @ self.margins @ self._margins_pseudoinverse)

        numerator = dual_tables(self.costs[side, 0])
        denominator = self.population(side)
        if denominator is None:
            denominator = numerator - dual_tables(self.costs[side, 1])
        return np.stack(np.broadcast_arrays(numerator, _rounded(denominator)), axis=1)

    def _nearest_feasible(self, laws: Float[np.ndarray, "n arm cell"]) -> Float[np.ndarray, "n arm cell"]:
        """Return margins that the allowed types can give, and that differ from these as little as may be.

        Each law is coupled with the least probability on forbidden types, and those are dropped. What is left
        may add up to less than 1, which changes no dual solution. Every allowed type then gets a little more,
        by a seeded random amount, so that the dual solution is unique.
        """
        laws = np.maximum(laws, 0)
        laws = laws / laws.sum(2, keepdims=True)
        if not self.allowed.all():
            unrestricted = Coupling(np.zeros_like(self.costs))
            all_types, _ = unrestricted.solve(np.where(self.allowed, 0.0, 1.0), laws)
            allowed_types = all_types[:, self.allowed.ravel()]
            laws = (allowed_types.clip(0) @ self.margins.T).reshape(laws.shape)
        n_types = self.margins.shape[1]
        perturbation = _INSIDE * np.random.default_rng(0).uniform(0.5, 1, n_types)
        return laws + (self.margins @ perturbation).reshape(2, -1) / n_types

    def _random_laws(self) -> Iterator[Float[np.ndarray, "n arm cell"]]:
        """Yield batches of seeded random margins that the allowed types can give, both sparse and even."""
        rng = np.random.default_rng(0)
        n_cells = len(self.allowed)
        for _ in range(_RANDOM_LAWS // _LAWS_AT_ONCE):
            shapes = rng.choice(_TYPE_SHAPES, (_LAWS_AT_ONCE, 1, 1))
            weights = rng.gamma(shapes, size=(_LAWS_AT_ONCE, n_cells, n_cells))
            weights *= rng.gamma(_MARGIN_SHAPE, size=(_LAWS_AT_ONCE, n_cells, 1))
            weights *= rng.gamma(_MARGIN_SHAPE, size=(_LAWS_AT_ONCE, 1, n_cells))
            types = weights[:, self.allowed] + _TINY
            types = types / types.sum(1, keepdims=True) + _INSIDE * rng.uniform(0.5, 1, types.shape)
            yield (types @ self.margins.T).reshape(_LAWS_AT_ONCE, 2, n_cells)

    def _search_vertices(self, side: int) -> Vertices:
        """Return the dual vertices that are most often optimal for one side on random laws.

        The search stops once it has settled, or has found more vertices than are kept.
        """
        sightings: Counter[bytes] = Counter()
        distinct_by_batch: list[int] = []
        for laws in self._random_laws():
            sightings.update(table.tobytes() for table in self._optimal_pieces(side, laws))
            distinct_by_batch.append(len(sightings))
            is_settled = (
                len(distinct_by_batch) > _QUIET_BATCHES
                and distinct_by_batch[-1] == distinct_by_batch[-1 - _QUIET_BATCHES]
                and min(sightings.values()) >= _LEAST_SIGHTINGS
            )
            has_too_many = len(sightings) > _MOST_PROBED_PIECES
            if is_settled or has_too_many:
                break
        commonest = sightings.most_common(_MOST_PROBED_PIECES)
        tables = [np.frombuffer(table).reshape(2, 2, len(self.allowed)) for table, _ in commonest]
        # Of two pieces that tie the later is taken, so those with a zero numerator, which say least, go last.
        tables.sort(key=lambda table: (not table[0].any(), table.ravel().tolist()))
        return Vertices(np.array(tables), is_settled and not has_too_many)


@lru_cache(maxsize=32)
def _cached_vertices(costs: bytes, n_cells: int) -> tuple[Vertices, Vertices]:
    """Return both sides' vertices on random laws. The costs come as bytes, to serve as a cache key."""
    coupling = Coupling(np.frombuffer(costs).reshape(2, 2, n_cells, n_cells))
    return coupling._search_vertices(0), coupling._search_vertices(1)


def _ranking(tables: Float[np.ndarray, "piece num_den arm cell"]) -> Float[np.ndarray, "piece arm cell"]:
    """Return the tables of n - m/2, whose greatest value picks a law's piece."""
    return tables[:, 0] - tables[:, 1] / 2


def _canonical_tables(flat: Num[np.ndarray, "*batch arm_cell"]) -> Float[np.ndarray, "*batch arm cell"]:
    """Return flat tables by (arm, cell), in a form in which equal linear functions are equal arrays.

    Both arms have the same total probability, so a constant can be moved from one arm's entries to the
    other's. It is chosen so that the first entry is 0.
    """
    tables = flat.reshape(*flat.shape[:-1], 2, flat.shape[-1] // 2)
    return _rounded(tables + tables[..., :1, :1] * np.array([[-1], [1]]))


def _rounded(values: Num[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the values rounded, so that equal ones have equal bytes. Adding 0.0 turns -0.0 into 0.0."""
    return values.round(_DIGITS) + 0.0
