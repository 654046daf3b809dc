"""Find weighted sums of the columns in which a bend or a step explains the residuals of two models.

This is projection pursuit (Friedman and Stuetzle 1981) for the treatment and the outcome at once. A count of
conditions is a sum with equal weights, and a step in it is only found if those are exact, so each direction
is also rounded to weights of -1, 0 and 1. The learner runs this code in JAX, and the balance check in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpn.learners._terms import REACH

_BINS = 64
_BIN_WIDTH = 2 * REACH / _BINS
_CENTRES = (_BIN_WIDTH * (np.arange(_BINS) + 0.5) - REACH).astype(np.float32)
_BEYOND_EDGES = _CENTRES[:, None] - (_CENTRES[1:] - _BIN_WIDTH / 2)[None]
_SHAPES = np.hstack([_BEYOND_EDGES > 0, _BEYOND_EDGES.clip(0)]).astype(np.float32)  # steps, then hinges
_SUM_AND_DIFFERENCE = (np.array([[1, 1], [1, -1]]) / np.sqrt(2)).astype(np.float32)

# These were set by simulation, on counts and sums of 8 to 20 columns.
_POWER_STEPS, _ROUNDS = 24, 6
_LARGEST_Z = 3.0  # of one pair of columns, so that a strong product does not pass for a sum
_LINK_KNOTS, _LINK_BANDWIDTH = np.linspace(-2, 2, 9), 0.75
_LINK_PRIOR = 20.0  # rows' worth of pull toward a flat link
_SHAPE_PRIOR = 5.0  # likewise, so that a few extreme rows make no step
_SMALLEST_TAIL = 0.02  # of the rows, beyond a shape's threshold
_DAMPING, _LONGEST_STEP = 0.6, 0.5  # a smoothed link understates the curvature, so full steps overshoot
_CUTOFFS = np.array([0, 0.35, 0.6], np.float32)  # shares of the usual weight, under which one is rounded to 0
# The squared z that fitting a direction gains by chance, for each column.
_FREE_OPTIMISM, _ROUNDED_OPTIMISM = 1.9, 1.0
_OPTIMISM_OF_COUNT = -6.0  # the plain count is a single hypothesis, and a likely one, so it gets a head start
_STARTS = 5  # the first pool begins with so many
_TINY = 1e-12


def _link_basis() -> tuple[np.ndarray, np.ndarray]:
    """Return smooth bumps that add up to about 1, and their slopes, each (bin, knot)."""
    offsets = (_CENTRES.clip(-2.5, 2.5)[:, None] - _LINK_KNOTS[None]) / _LINK_BANDWIDTH
    nearness = np.maximum(1 - np.abs(offsets), 0)
    bumps = nearness**2 * (3 - 2 * nearness) / 1.5
    slopes = -4 * nearness * offsets / _LINK_BANDWIDTH
    return bumps.astype(np.float32), slopes.astype(np.float32)


_BUMPS, _BUMP_SLOPES = _link_basis()


class Backend(NamedTuple):
    """What differs between JAX and NumPy."""

    xp: Any
    total: Callable[[Any], Any]  # adds arrays over devices or hosts
    bin_sums: Callable[[Any, Any, int], Any]  # (index, n) bins, (k, n) values, count -> (k, index, count)
    repeat: Callable[[int, Callable[[Any], Any], Any], Any]  # applies a function so many times


class Indices(NamedTuple):
    """Two sums of the columns, each of variance 1: one with any weights, and one with rounded weights."""

    directions: Any  # (2, columns)
    optimism: Any  # (2,) the squared z that each may owe to the search, beyond what any term does


@dataclass(frozen=True)
class IndexSearch:
    """The rows to search. Both residuals are scaled so that Σ w r f / √Σ w f² is a z statistic."""

    backend: Backend
    columns: Any  # (d, n), centred
    weight: Any  # (n,)
    residuals: Any  # (2, n) of the treatment and of the outcome
    slopes: Any  # (2, d) of their linear regressions, on the scale of the residuals
    covariance: Any  # (d, d) of the columns
    precision: Any  # its inverse
    size: Any  # the sum of all weights

    def run(self) -> Indices:
        """Return the best directions, from Gauss-Newton steps at several starts.

        A round judges a pool of directions, in this order: those that descend from each start, the best free
        one so far, the best rounded one so far, and new rounded ones. One loop does it all, to compile once.
        """
        xp, width = self.backend.xp, len(self.columns)
        spans, is_binary = self._spans()
        pool = self._first_pool(spans, is_binary)
        place = np.arange(len(pool))
        is_free = place <= _STARTS
        of_kind = np.stack([is_free, ~is_free])
        of_fitted = (width * np.where(is_free, _FREE_OPTIMISM, _ROUNDED_OPTIMISM)).astype(np.float32)
        uses_slopes = (np.arange(_STARTS + 1) == 0).astype(np.float32)

        def advance(state: tuple[Any, Any]) -> tuple[Any, Any]:
            pool, optimism = self._scaled(state[0]), state[1]
            bins = self._bins(pool)
            sums, counts = self._histograms(bins)
            gains = self._gains(sums, counts).max(1)
            best = xp.where(of_kind, (gains - optimism)[None], -np.inf).argmax(1)

            moving = xp.concatenate([place[:_STARTS], best[1:]])
            moved = self._stepped(pool[moving], bins[moving], sums[:, moving], counts[moving], uses_slopes)
            to_round = xp.stack([moved[gains[:_STARTS].argmax()], moved[-1]])
            pool = xp.concatenate([moved[:_STARTS], pool[best], self._rounded(to_round, spans)])
            return pool, xp.concatenate([of_fitted[:_STARTS], optimism[best], of_fitted[_STARTS + 2 :]])

        # Of the first pool, only the two principal Hessian directions have seen the residuals.
        optimism = of_fitted * np.isin(place, [_STARTS - 2, _STARTS - 1])
        optimism[_STARTS + 1] = _OPTIMISM_OF_COUNT
        pool, optimism = self.backend.repeat(_ROUNDS, advance, (pool, xp.asarray(optimism)))
        return Indices(pool[_STARTS : _STARTS + 2], optimism[_STARTS : _STARTS + 2])

    def best_shapes(self, directions: Any) -> tuple[Any, Any]:
        """Return the (index, n) values of each index's best step or hinge, and whether that is a step."""
        bins = self._bins(directions)
        best = self._gains(*self._histograms(bins)).argmax(1)
        return _SHAPES[bins, best[:, None]], best < _BINS - 1

    def _first_pool(self, spans: Any, is_binary: Any) -> Any:
        """Return the linear predictor, its signs, the plain count and the principal Hessian directions."""
        xp = self.backend.xp
        linear = _SUM_AND_DIFFERENCE @ self.slopes
        linear = linear[self._variances(linear).argmax()][None]
        counted = xp.where(is_binary.sum() > 1, is_binary, True)[None] / spans[None]
        # A strong confounder outside the sum would hide it in the linear predictor, but not in its signs.
        signs = xp.sign(linear) * xp.concatenate([1 / spans[None], counted])
        sizes = xp.abs(linear) * spans[None]
        clear, clearer = (signs * (sizes > cutoff * sizes.mean()) for cutoff in _CUTOFFS[1:])
        starts = [linear, clear, self._principal_hessian_directions(signs[:1])]
        return xp.concatenate([*starts, linear, counted, signs, clear, clearer])

    def _variances(self, directions: Any) -> Any:
        return ((directions @ self.covariance) * directions).sum(1)

    def _scaled(self, directions: Any) -> Any:
        variances = self.backend.xp.maximum(self._variances(directions), _TINY)
        return directions / variances[:, None] ** 0.5

    def _spans(self) -> tuple[Any, Any]:
        """Return the gap between each binary column's two values, or else 2 sd; and which are binary."""
        xp, squares = self.backend.xp, self.columns**2
        powers = xp.stack([self.columns, squares, squares * self.columns, squares**2]) @ self.weight
        mean, second, third, fourth = self.backend.total(powers) / self.size
        variance = xp.maximum(second - mean**2, 1e-6)
        skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
        # Pearson's inequality, kurtosis ≥ skew² + 1, is an equality for two values alone.
        is_binary = xp.abs(kurtosis - skew**2 - 1) < 1e-3 * kurtosis
        return (variance * (4 + is_binary * skew**2)) ** 0.5, is_binary

    def _rounded(self, directions: Any, spans: Any) -> Any:
        """Return, for each direction and cutoff, one in which a column's span counts -1, 0 or 1."""
        xp = self.backend.xp
        sizes, shares = xp.abs(directions) * spans[None], directions**2
        for _ in range(3):  # Lloyd's algorithm, with one level held at zero
            usual = (shares * sizes).sum(1, keepdims=True) / (shares.sum(1, keepdims=True) + _TINY)
            shares = (sizes > usual / 2) / spans[None] ** 2
        is_kept = sizes[:, None] > (usual * _CUTOFFS[None])[:, :, None]
        rounded = is_kept * (xp.sign(directions) / spans[None])[:, None]
        return rounded.reshape(-1, len(spans))

    def _principal_hessian_directions(self, start: Any) -> Any:
        """Return the leading eigenvectors of Σ r v v' (Li 1992), for the residuals' sum and difference.

        They find a bend, such as a V, that leaves no trace in the slopes. The diagonal is left out, because
        it holds the bends of single columns.
        """
        xp, width = self.backend.xp, len(self.columns)
        weighted = (_SUM_AND_DIFFERENCE @ self.residuals) * self.weight[None]
        moments = self.backend.total((weighted[:, None] * self.columns[None]) @ self.columns.T)
        z = xp.clip(moments / self.size**0.5, -_LARGEST_Z, _LARGEST_Z)
        z = xp.where(xp.eye(width, dtype=bool)[None], 0, z)

        def multiply(directions: Any) -> Any:
            return self._scaled((z * directions[:, None]).sum(2) @ self.precision)

        return self.backend.repeat(_POWER_STEPS, multiply, xp.concatenate([start, start]))

    def _bins(self, directions: Any) -> Any:
        places = (directions @ self.columns + REACH) / _BIN_WIDTH
        return self.backend.xp.clip(places, 0, _BINS - 1).astype(np.int32)

    def _histograms(self, bins: Any) -> tuple[Any, Any]:
        """Return the (2, index, bin) sums of the residuals, and the (index, bin) sums of the weights."""
        values = self.backend.xp.concatenate([self.residuals * self.weight[None], self.weight[None]])
        sums = self.backend.total(self.backend.bin_sums(bins, values, _BINS))
        return sums[:2], sums[2]

    def _gains(self, sums: Any, counts: Any) -> Any:
        """Return the (index, shape) joint evidence, (|z| + |z|)² / 2, for a shape beyond the index's line."""
        xp = self.backend.xp
        line = _CENTRES[None] - (counts @ _CENTRES / self.size)[:, None]
        # Binning changes the line a little, which matters for a hinge that is nearly one.
        line /= ((counts * line**2).sum(1, keepdims=True) + 1) ** 0.5
        along = (counts * line) @ _SHAPES
        scores = sums @ _SHAPES - (sums * line[None]).sum(2, keepdims=True) * along[None]
        explained = (counts @ _SHAPES) ** 2 / self.size + along**2
        norms = xp.maximum(counts @ _SHAPES**2 - explained, 0) + _SHAPE_PRIOR
        is_inside = xp.abs(counts @ np.sign(_SHAPES) / self.size - 0.5) < 0.5 - _SMALLEST_TAIL
        return is_inside * xp.abs(scores).sum(0) ** 2 / 2 / norms

    def _stepped(self, directions: Any, bins: Any, sums: Any, counts: Any, uses_slopes: np.ndarray) -> Any:
        """Return the directions after one damped Gauss-Newton step on Σ (r - g(a'v))², with smooth links g.

        Where `uses_slopes` is 1, the linear predictors are taken to follow the same index. That doubles the
        information on a count, but misleads if other columns have slopes too.
        """
        xp = self.backend.xp
        heights = (sums @ _BUMPS) / (counts @ _BUMPS + _LINK_PRIOR)[None]
        links, derivatives = heights @ _BUMPS.T, heights @ _BUMP_SLOPES.T
        derivatives -= (derivatives * counts[None]).sum(2, keepdims=True) / self.size

        tables = *derivatives, (derivatives * links).sum(0)
        of_treatment, of_outcome, fitted = (xp.take_along_axis(table, bins, axis=1) for table in tables)
        scores = of_treatment * self.residuals[:1] + of_outcome * self.residuals[1:] - fitted
        scores *= self.weight[None]
        gradient = self.backend.total(scores @ self.columns.T) / self.size
        along = (directions @ self.covariance @ self.slopes.T) * uses_slopes[:, None]
        curvature = (derivatives**2 * counts[None]).sum((0, 2)) / self.size + (along**2).sum(1)

        steps = _DAMPING * (gradient @ self.precision + along @ self.slopes) / (curvature[:, None] + _TINY)
        steps -= directions * ((steps @ self.covariance) * directions).sum(1, keepdims=True)
        lengths = xp.maximum(self._variances(steps), _LONGEST_STEP**2) ** 0.5
        return directions + steps * (_LONGEST_STEP / lengths)[:, None]
