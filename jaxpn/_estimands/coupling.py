"""Bounds as a linear program: the least cost of pairing each person's cell unexposed with a cell exposed.

Each vertex of the program's dual is a piece, and any set of them gives a valid bound.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxpn._errors import InputError

MOST_PIECES = 1024
_MOST_PROBED = 128  # pieces that are kept before any data is seen
_PROBES = 1024
_BATCH = 128  # programs in one call of the solver
_NEGLIGIBLE = 1e-7
_INSIDE = 1e-6  # laws move so far off the boundary, where the dual has one solution and it is a vertex
_MOST_RESTRICTIONS = 64
_DIGITS = 10


class Vertices(NamedTuple):
    """One side's pieces."""

    tables: np.ndarray  # (piece, numerator or denominator, arm, cell)
    is_settled: bool  # the last laws that were tried needed no other
    shortfall: float = 0.0  # what the last of them would have gained by more pieces, on average


@dataclass(frozen=True, eq=False)
class Coupling:
    """Tables over types, which are pairs (cell unexposed, cell exposed). A forbidden type costs infinity."""

    costs: np.ndarray  # (side, 2, cell, cell): the share or its complement; and that less the population

    @classmethod
    def of(cls, share: np.ndarray, among: np.ndarray, allowed: np.ndarray) -> "Coupling":
        """`share` lies in [0, 1]."""
        costs = np.array([[own, own - 1] for own in (share, 1 - share)], float) * among
        return cls(np.where(allowed, costs, np.inf))

    @cached_property
    def allowed(self) -> np.ndarray:
        return np.isfinite(self.costs[0, 0])

    @cached_property
    def margins(self) -> np.ndarray:
        """The matrix from the allowed types' chances to those of each (arm, cell)."""
        return np.vstack([np.eye(len(self.allowed))[cells].T for cells in np.nonzero(self.allowed)])

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.margins)

    def with_receipts(self) -> "Coupling":
        """Those who get one arm whatever they are assigned keep their outcome, and count for nothing."""
        cells = len(self.allowed)
        costs = np.tile(np.where(np.eye(2 * cells), 0, np.inf), (2, 2, 1, 1))
        costs[..., :cells, cells:] = self.costs
        return Coupling(costs)

    def with_losses(self, receipts: int) -> "Coupling":
        """A lost outcome costs the least that any outcome could."""
        costs = self.costs
        for _ in range(2):
            parts = costs.reshape(*costs.shape[:3], receipts, -1)
            costs = np.concatenate([parts, parts.min(-1, keepdims=True)], -1).reshape(*costs.shape[:3], -1).mT
        return Coupling(costs)

    def population(self, side: int = 0) -> np.ndarray | None:
        """Its (arm, cell) table, or None if the arms' chances do not settle its size."""
        values = np.subtract(*self.costs[side][:, self.allowed])
        table = values @ self._inverse
        return self._tidy(table) if np.allclose(table @ self.margins, values, atol=1e-9) else None

    def restrictions(self) -> np.ndarray:
        """Tables that are at most 0 if the allowed types can give the chances: Hall's conditions.

        Some cells of one arm can hold no more than their partners in the other.
        """
        cells, found = len(self.allowed), list[np.ndarray]()
        subsets = np.arange(1, 2**cells)[:, None] >> np.arange(cells) & 1
        for arm, allowed in enumerate((self.allowed, self.allowed.T)):
            partners = subsets @ allowed > 0
            is_largest = (subsets == (~partners @ allowed.T == 0)).all(1)
            tables = np.stack([subsets, -1 * partners], 1)[is_largest & ~partners.all(1)]
            found += list(self._tidy(tables[:, :: 1 - 2 * arm].reshape(-1, 2 * cells)))
        distinct = {table.tobytes(): table for table in sorted(found, key=np.count_nonzero)}
        return np.reshape(list(distinct.values())[:_MOST_RESTRICTIONS], (-1, 2, cells))

    def vertices(self) -> tuple[Vertices, Vertices]:
        """Those that seeded random laws need. They owe nothing to any data."""
        return _probed(self.costs.tobytes(), len(self.allowed))

    def extended(self, side: int, known: Vertices, laws: Iterable[np.ndarray]) -> Vertices:
        """With the pieces that each array of (n, arm, cell) chances needs, until more gain nothing."""
        tables, shortfall = known.tables, 0.0
        for chances in laws:
            for start in range(0, len(chances), _BATCH):
                batch = self._possible(chances[start : start + _BATCH])
                best = self._best(side, batch)
                gains = (_ranking(best) * batch).sum((1, 2))
                gains -= np.einsum("nxk,jxk->nj", batch, _ranking(tables)).max(1)
                new = np.unique(best[gains > _NEGLIGIBLE], axis=0)[: MOST_PIECES - len(tables)]
                tables = np.concatenate([new, tables])
                if not len(new):
                    break
            # One batch has the pieces that it needs, but the last of several speaks for rows not tried.
            shortfall = float(gains.mean()) * (len(chances) > _BATCH or len(tables) == MOST_PIECES)
        return Vertices(tables, known.is_settled, shortfall)

    def solve(self, cost: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The types' chances and the duals, for (n, arm, cell) chances that the allowed types can give."""
        from scipy import optimize, sparse

        n, scale = len(chances), 1e3  # the solver's tolerances are absolute
        matrix = sparse.kron(sparse.identity(n), sparse.csr_array(self.margins), "csc")
        found = optimize.linprog(
            np.tile(cost[self.allowed], n),
            A_eq=matrix,
            b_eq=scale * chances.ravel(),
            method="highs-ds",
            # With chances near the solver's tolerance, its presolve calls a feasible problem infeasible.
            options={"presolve": False},
        )
        if not found.success:
            raise InputError(
                "No pairs of outcomes that the question's assumption allows could give these chances. "
                f"Weaken it, or leave it out. The solver says: {found.message}"
            )
        return found.x.reshape(n, -1) / scale, found.eqlin.marginals.reshape(n, -1)

    def _best(self, side: int, chances: np.ndarray) -> np.ndarray:
        """Each law's piece. If the population's size is unknown, the rest of it is made greatest apart."""

        def dual(cost: np.ndarray) -> np.ndarray:
            return self._tidy(self.solve(cost, chances)[1] @ self.margins @ self._inverse)

        numerator, population = dual(self.costs[side, 0]), self.population(side)
        denominator = numerator - dual(self.costs[side, 1]) if population is None else population
        return np.stack(np.broadcast_arrays(numerator, denominator.round(_DIGITS) + 0.0), axis=1)

    def _possible(self, chances: np.ndarray) -> np.ndarray:
        """Chances that the allowed types can give, and that differ from these as little as may be."""
        chances = np.maximum(chances, 0)
        chances = chances / chances.sum(2, keepdims=True)
        inside = _INSIDE * np.random.default_rng(0).uniform(0.5, 1, self.margins.shape[1:])
        if not self.allowed.all():
            free = Coupling(np.zeros_like(self.costs))
            types = free.solve(1.0 * ~self.allowed, chances)[0][:, self.allowed.ravel()]
            chances = (types.clip(0) @ self.margins.T).reshape(chances.shape)
        return chances + (self.margins @ inside).reshape(2, -1) / len(inside)

    def _probes(self) -> Iterator[np.ndarray]:
        rng, cells = np.random.default_rng(0), len(self.allowed)
        for _ in range(_PROBES // _BATCH):
            shape = rng.choice([0.1, 0.5, 3], (_BATCH, 1, 1))
            types = rng.gamma(shape, size=(_BATCH, cells, cells)) * rng.gamma(0.7, size=(_BATCH, cells, 1))
            types = (types * rng.gamma(0.7, size=(_BATCH, 1, cells)))[:, self.allowed] + 1e-300
            types = types / types.sum(1, keepdims=True) + _INSIDE * rng.uniform(0.5, 1, types.shape)
            yield (types @ self.margins.T).reshape(_BATCH, 2, cells)

    @staticmethod
    def _tidy(flat: np.ndarray) -> np.ndarray:
        """As (..., arm, cell) tables that start at 0, so that equal forms are equal arrays."""
        tables = flat.reshape(*flat.shape[:-1], 2, flat.shape[-1] // 2)
        return (tables + tables[..., :1, :1] * np.array([[-1], [1]])).round(_DIGITS) + 0.0


def _ranking(tables: np.ndarray) -> np.ndarray:
    return tables[:, 0] - tables[:, 1] / 2


@lru_cache(maxsize=32)
def _probed(costs: bytes, cells: int) -> tuple[Vertices, Vertices]:
    coupling = Coupling(np.frombuffer(costs).reshape(2, 2, cells, cells))

    def of_side(side: int) -> Vertices:
        seen, sizes = Counter[bytes](), [0]
        for chances in coupling._probes():
            seen.update(table.tobytes() for table in coupling._best(side, chances))
            sizes.append(len(seen))
            is_settled = len(sizes) > 3 and sizes[-1] == sizes[-3] and min(seen.values()) > 2
            if is_settled or len(seen) > _MOST_PROBED:
                break
        tables = [np.frombuffer(own).reshape(2, 2, cells) for own, _ in seen.most_common(_MOST_PROBED)]
        # Of two that tie the later is taken, so those that say least come last.
        tables.sort(key=lambda table: (not table[0].any(), table.ravel().tolist()))
        return Vertices(np.array(tables), is_settled and len(seen) <= _MOST_PROBED)

    return of_side(0), of_side(1)
