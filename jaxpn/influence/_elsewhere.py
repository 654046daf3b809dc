"""Test a candidate at other laws, since a wrong formula can be right at one law by coincidence."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool

from jaxpn.influence._derive import JUMP_TOLERANCE, Derivative
from jaxpn.influence._laws import TiltedPath, nearest_first, random_paths
from jaxpn.influence._models import Model, project
from jaxpn.influence._probes import Candidate
from jaxpn.influence._tables import AtomValues, ProbabilityTable, is_vxy

PropensityUse = Literal["sound", "swapped", "unclear"]

_SHORTEST_STEP = 1e-12  # a law any nearer than this differs by little more than rounding
_ABRUPT_DROP = 1e4  # a coincidence of order k fades by only 2^k when the step is halved
# The table with another propensity is a moderate step away, at which the logit has moved by 0.6.
_PROPENSITY_STEP = 0.3
_PROPENSITY_TILT = 2.0
_HALF_TOLERANCE = 1e-9  # arms whose masses agree this closely have a propensity of 0.5


@dataclass(frozen=True)
class SearchOutcome:
    """The outcome of a search for a counterexample. It ends at the first law whose error is too large."""

    largest_error: float
    laws_tested: int
    holds: bool = True  # no counterexample was met
    holds_locally: bool = False  # the claim holds around the user's law, and fails only past a boundary
    breaking_nuisances: tuple[str, ...] = ()  # those that break the claim when each moves alone


@dataclass(frozen=True)
class Claim:
    """The claim that a candidate is an influence function, or the efficient one, throughout a model."""

    derivative: Derivative  # at the user's law
    candidate: Candidate
    model: Model
    efficient: bool  # the claim is of efficiency, and not of validity alone
    tolerance: float

    def test_at_other_laws(self, rng: np.random.Generator) -> SearchOutcome:
        """Return the outcome of comparing the candidate with autodiff at random laws, the nearest first.

        A law is skipped if the functional is undefined there, or has a tie that could explain a mismatch.
        """
        errors = []
        for path, step in nearest_first(random_paths(self.derivative.prob, self.model, rng)):
            derivative = self.derivative.at(path.at(step))
            if not derivative.is_finite:
                continue
            error = self._error_at(derivative)
            if error <= self.tolerance:
                errors.append(error)
            elif derivative.jumps(rng).max() <= JUMP_TOLERANCE:  # at a tie, autodiff is no authority
                return SearchOutcome(
                    largest_error=error,
                    laws_tested=len(errors) + 1,
                    holds=False,
                    breaking_nuisances=self._breaking_nuisances(path, step),
                    holds_locally=self._fails_abruptly(path, step, error),
                )
        return SearchOutcome(largest_error=max(errors, default=0.0), laws_tested=len(errors))

    def use_of_propensity(self, rng: np.random.Generator) -> PropensityUse:
        """Return how a candidate for a known propensity e responds to a table that has another one.

        It is "sound" if at every atom it either matches autodiff or ignores the change. It is "swapped" if
        e is 0.5, and the other atoms match the influence function for 1 - e in place of e.

        Anything else is "unclear". The candidate may read the propensity from the table, close over it, or
        mix the two, and so may the functional. A mere mismatch therefore proves nothing.
        """
        path = random_paths(self.derivative.prob, "randomized", rng, pairs=1)[0]
        # These three laws share their weights and risks, and differ only in the propensity.
        unshifted = _with_propensity_tilt(path, 0.0)
        shifted = _with_propensity_tilt(path, _PROPENSITY_TILT)
        mirrored = _with_propensity_tilt(path, -_PROPENSITY_TILT)
        derivative = self.derivative.at(shifted)
        claimed = self.candidate(shifted)
        if not derivative.is_finite:
            return "unclear"

        def matches(reference: AtomValues) -> Bool[np.ndarray, "stratum arm outcome"]:
            size = np.maximum(derivative.scale, np.abs(reference))
            return np.abs(claimed - reference) <= self.tolerance * size

        reads_propensity = matches(project(derivative.influence, shifted, "known"))
        ignores_propensity = matches(self.candidate(unshifted))
        is_sound = reads_propensity | ignores_propensity
        if is_sound.all():
            return "sound"
        is_mirrored = matches(project(self.derivative.at(mirrored).influence, mirrored, "known"))
        control_mass, treated_mass = unshifted.sum(2).T
        propensity_is_half = np.allclose(control_mass, treated_mass, rtol=_HALF_TOLERANCE, atol=0)
        return "swapped" if propensity_is_half and (is_sound | is_mirrored).all() else "unclear"

    def _error_at(self, derivative: Derivative) -> float:
        """Return the candidate's relative error at the law of this derivative.

        For a claim of efficiency it is the largest difference from the efficient influence function. For a
        claim of validity the candidate is first projected on the tangent space, where every influence
        function has the efficient one as its projection, and the error is an L2 distance.
        """
        law = derivative.prob
        claimed = self.candidate(law)
        if not np.isfinite(claimed).all():
            return np.inf
        efficient = project(derivative.influence, law, self.model)
        if self.efficient:
            return float(derivative.relative_errors(claimed, efficient).max())
        # The projection does not remove a constant, so this also tests the mean.
        return derivative.relative_norm(project(claimed, law, self.model) - efficient)

    def _breaking_nuisances(self, path: TiltedPath, step: float) -> tuple[str, ...]:
        """Return the nuisances that break the claim when each alone moves by `step` along the path."""
        if not is_vxy(path.prob):
            return ()
        breaking = []
        for nuisance in path.log_tilts:
            derivative = self.derivative.at(path.moving_only(nuisance).at(step))
            if derivative.is_finite and self._error_at(derivative) > self.tolerance:
                breaking.append(nuisance)
        return tuple(breaking)

    def _fails_abruptly(self, path: TiltedPath, step: float, error: float) -> bool:
        """Return whether the `error` at `step` appears abruptly, as it does past the kink of a max or min.

        The step is halved until the claim holds. On the way back to the user's law, the error of a
        coincidence fades gradually, whereas that of a fixed branch vanishes at once.
        """
        while step > _SHORTEST_STEP:
            step = step / 2
            derivative = self.derivative.at(path.at(step))
            nearer_error = self._error_at(derivative) if derivative.is_finite else error
            if nearer_error <= self.tolerance:
                return error > _ABRUPT_DROP * nearer_error
            error = nearer_error
        return False


def _with_propensity_tilt(path: TiltedPath, log_tilt: float) -> ProbabilityTable:
    """Return a law along the path, with the path's tilt of the propensity replaced by this one."""
    log_tilts = path.log_tilts | {"propensity": np.full((1, 1, 1), log_tilt)}
    return replace(path, log_tilts=log_tilts).at(_PROPENSITY_STEP)
