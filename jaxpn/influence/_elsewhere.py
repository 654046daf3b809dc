"""Test a candidate at other laws, since a wrong formula can be right at one law by coincidence."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._laws import Path, outward, random_paths
from jaxpn.influence._models import Model, project
from jaxpn.influence._probes import Candidate
from jaxpn.influence._tables import is_vxy

_SHORTEST = 1e-12
_CLIFF = 1e4  # a coincidence of order k fades by only 2^k when the step is halved


@dataclass(frozen=True)
class Finding:
    """The largest error at `laws` other laws. The search ends at the first that exceeds the limit."""

    error: float
    laws: int
    holds: bool = True
    local: bool = False  # it holds around the law, and fails only past a boundary
    movers: tuple[str, ...] = ()  # the nuisances that break it, each moving alone


@dataclass(frozen=True)
class Claim:
    """That a candidate is the efficient influence function in a model, or else just a valid one."""

    derivative: Derivative
    candidate: Candidate
    model: Model
    efficient: bool
    limit: float

    def test(self, rng: np.random.Generator) -> Finding:
        errors = []
        for path, step in outward(random_paths(self.derivative.prob, self.model, rng)):
            there = self._derivative_at(path.at(step))
            if not there.finite:
                continue
            error = self._error(there)
            if error <= self.limit:
                errors.append(error)
            elif there.jumps(rng).max() <= JUMP_TOLERANCE:  # at a tie, autodiff is no authority
                names = path.shifts if is_vxy(path.prob) else ()
                movers = tuple(name for name in names if self._fails(path.alone(name), step))
                return Finding(error, len(errors) + 1, False, self._is_local(path, step, error), movers)
        return Finding(max(errors, default=0.0), len(errors))

    def use_of_propensity(self, rng: np.random.Generator) -> Literal["sound", "swapped", "unclear"]:
        """How a candidate for a known propensity responds to a table that has another one.

        It may read the propensity from the table, close over it, or mix the two, and so may the functional.
        A mere mismatch therefore proves nothing. Matching the function for 1 - e in place of e does.
        """
        path = random_paths(self.derivative.prob, "randomized", rng, pairs=1)[0]
        kept = {name: shift for name, shift in path.shifts.items() if name != "propensity"}
        same, law, mirror = (
            replace(path, shifts=kept | {"propensity": np.full((1, 1, 1), shift)}).at(0.3)
            for shift in (0.0, 2.0, -2.0)
        )
        there, claimed = self._derivative_at(law), self.candidate(law)

        def matches(values: np.ndarray) -> np.ndarray:
            return np.abs(claimed - values) <= self.limit * np.maximum(there.scale, np.abs(values))

        if not there.finite:
            return "unclear"
        sound = matches(project(there.influence, law, "known")) | matches(self.candidate(same))
        if sound.all():
            return "sound"
        arms = same.sum(2)
        mirrored = matches(project(self._derivative_at(mirror).influence, mirror, "known"))
        at_half = np.allclose(arms[:, 0], arms[:, 1], rtol=1e-9, atol=0)
        return "swapped" if at_half and (sound | mirrored).all() else "unclear"

    def _derivative_at(self, law: np.ndarray) -> Derivative:
        return Derivative(self.derivative.evaluate, law, *self.derivative.evaluate(law))

    def _error(self, there: Derivative) -> float:
        law, claimed = there.prob, self.candidate(there.prob)
        if not np.isfinite(claimed).all():
            return np.inf
        exact = project(there.influence, law, self.model)
        if self.efficient:
            return float((np.abs(claimed - exact) / np.maximum(there.scale, np.abs(exact))).max())
        # The projection keeps a constant, so this also tests the mean.
        return float(np.sqrt(np.sum(law * (project(claimed, law, self.model) - exact) ** 2))) / there.scale

    def _fails(self, path: Path, step: float) -> bool:
        there = self._derivative_at(path.at(step))
        return there.finite and self._error(there) > self.limit

    def _is_local(self, path: Path, step: float, error: float) -> bool:
        """Walk back toward the law. The error of a coincidence fades; that of a fixed branch stops dead."""
        while step > _SHORTEST:
            there = self._derivative_at(path.at(step / 2))
            nearer = self._error(there) if there.finite else error
            if nearer <= self.limit:
                return error > _CLIFF * nearer
            step, error = step / 2, nearer
        return False
