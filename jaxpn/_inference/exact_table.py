"""The exact unconditional test of a two-by-two table.

Tables are ranked by an approximate lower confidence limit. The p-value is the greatest probability of a table
that ranks as high as the observed one, over the pairs of risks that satisfy the hypothesis. Inverting it
gives the limits of Buehler (1957). Only the risks in a confidence box around the observed ones are searched,
and the probability of missing the box is added (Berger and Boos 1994). Each numerical shortcut errs upward,
so the p-value is an upper bound.

Each arm's events are relabelled so that the bound rises with that arm's risk. The probability of ranking as
high then rises with both risks. A risk p is held as the angle arcsin √p, which keeps both ends precise and
nearly stabilizes a count's variance.

Axes: a `node` is a risk in the box at which probabilities are computed, a `bin` is a run of adjacent counts,
and a `strip` is a short interval of the control risk. The three terms of a form are (1, control, treated).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Bool, Float, Int, Num

from jaxpn._estimands.estimand import NumpyOrJax, Pieces

# The Berger-Boos correction. It is added to every p-value, so none is smaller.
_LEAST_PVALUE = 1e-6
# It is shared among 8 tails: each arm's risk may leave the box, and its count the bins, at either end.
_TAIL_EXPONENT = np.log(8 / _LEAST_PVALUE)

# The resolution of the search. A finer one would cost time and give a slightly tighter upper bound.
_BINS = 512
_NODES = 64
_STRIPS = 8  # between two nodes
_BOX_BISECTIONS = 40  # they find an end of the box to about 1e-12 radians

# Any ranking of the tables is valid. This normal quantile and pseudo-count suit levels from 0.9 to 0.99.
_RANKING_Z = 1.9
_RANKING_OFFSET = 0.35
_DIRECTIONS = np.linspace(0, np.pi / 2, 9)  # how the ranking's margin may be shared between the arms
_LOWEST_RANK = -1e3  # all tables that rank lower tie for last
_LEAST_TIE_TOLERANCE = 1e-14

_GREATEST_CURVATURE = 0.2  # beyond it, as near a risk of 0 or 1, the upper node replaces interpolation
_LEAST_PROBABILITY = 1e-30  # keeps a logarithm finite, even in float32
_STIRLING_FROM = 20  # from this count on, three terms of Stirling's series are accurate to 1e-12


class _RiskGrid(NamedTuple):
    """The nodes of one arm, and what bounds a log probability between them.

    For any set of binomial counts, log Pr(set) + n log(1 + e^θ) is convex in the log-odds θ. So between two
    nodes the log probability lies under its chord, but for the curvature n p (1 - p) of the second term. At
    the fraction w of the way across a gap Δθ, it exceeds the chord by at most w (1 - w) times

        curvature = max n p (1 - p) Δθ² / 2.
    """

    nodes: Float[Array, "*side node"]  # evenly spaced angles
    log_odds: Float[Array, "*side node"]
    curvatures: Float[Array, "*side node-1"]

    @classmethod
    def of(cls, nodes: Float[Array, " node"], size: Float[Array, ""]) -> "_RiskGrid":
        """Return the grid of an arm with `size` people, on these angles."""
        log_odds = _log_odds(nodes)
        greatest_variance = _greatest_variance(size, nodes[:-1], nodes[1:])
        return cls(nodes, log_odds, greatest_variance * jnp.diff(log_odds) ** 2 / 2)

    def locate(
        self, angle: Float[Array, " k"]
    ) -> tuple[Int[Array, " k"], Float[Array, " k"], Float[Array, " k"]]:
        """Return what bounds a log probability f at each angle, as f[i] + w (f[i + 1] - f[i]) + margin.

        The three arrays are the node i below the angle, the weight w of the node above, and the margin.
        """
        position = (angle - self.nodes[0]) / (self.nodes[-1] - self.nodes[0]) * (_NODES - 1)
        below = jnp.clip(position, 0, _NODES - 2).astype(np.int32)
        low, high = self.log_odds[below], self.log_odds[below + 1]
        curvature = self.curvatures[below]
        weight = jnp.clip((_log_odds(angle) - low) / (high - low), 0, 1)
        weight = jnp.where(curvature < _GREATEST_CURVATURE, weight, 1)
        return below, weight, curvature * weight * (1 - weight)


class TableTest(NamedTuple):
    """The exact unconditional test of both sides. The methods are for one side, without that axis.

    Attributes:
        forms: the pieces, in the relabelled risks.
        strip_starts: the least control risk in each strip.
        treated: the grid of treated risks.
        log_tail: an upper bound on the log probability of a table that ranks as high as the observed one, at
            each strip's greatest control risk and each node of the treated risk.
    """

    forms: Float[Array, "side piece num_den 3"]
    strip_starts: Float[Array, "side strip"]
    treated: _RiskGrid
    log_tail: Float[Array, "side strip node"]

    @classmethod
    def of(cls, counts: Num[NumpyOrJax, "arm cell"], pieces: Pieces) -> "TableTest":
        """Return the test of a table of counts.

        A third cell holds the lost outcomes. They count in an arm's size but never among its relabelled
        events, which is the worst case for each side.
        """
        counts = jnp.asarray(counts, float)
        # Where a bound falls with an arm's risk p, write the forms in 1 - p.
        slopes = pieces.forms[..., 1:]
        constant = pieces.forms[..., :1] + (slopes * ~pieces.rising[:, None, None]).sum(-1, keepdims=True)
        slopes = jnp.where(pieces.rising[:, None, None], slopes, -slopes)
        forms = jnp.concatenate([constant, slopes], axis=-1)
        events = jnp.where(pieces.rising, counts[:, 1], counts[:, 0])

        never_best = np.array([[2 * _LOWEST_RANK, 0, 0], [1, 0, 0]], np.float32)
        forms = jnp.where(pieces.informative[..., None, None], forms, never_best)
        return jax.vmap(_test_of_one_side, (0, 0, None))(forms, events, counts.sum(1))

    def pvalue(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """Return the Berger-Boos p-value for the hypothesis that the bound is at most the value.

        The tail probability rises with both risks. So in each strip of control risks it is taken at the
        greatest treated risk that the hypothesis allows. The p-value is the greatest over the strips, plus
        the probability of missing the box.
        """
        greatest_risk = self._greatest_null_risk(value)
        angle = jnp.arcsin(jnp.sqrt(jnp.clip(greatest_risk, 0, 1)))
        angle = jnp.maximum(angle, _least_angle(greatest_risk))
        nodes = self.treated.nodes
        below, weight, margin = self.treated.locate(jnp.clip(angle, nodes[0], nodes[-1]))
        strips = np.arange(len(below))
        low, high = self.log_tail[strips, below], self.log_tail[strips, below + 1]
        meets_box = (greatest_risk >= 0) & (angle >= nodes[0])
        log_tails = jnp.where(meets_box, low + weight * (high - low) + margin, -jnp.inf)
        return jnp.minimum(_LEAST_PVALUE + jnp.exp(log_tails.max()), 1)

    def rejects(self, value: Float[Array, ""], error: Float[Array, ""]) -> Bool[Array, ""]:
        """Return whether "the bound is at most the value" is rejected at this error rate."""
        return self.pvalue(value) < error

    def _greatest_null_risk(self, value: Float[Array, ""]) -> Float[Array, " strip"]:
        """Return the greatest treated risk that the hypothesis allows in each strip; negative if none.

        The hypothesis is that numerator - value × denominator ≤ 0 for every piece. A strip's least control
        risk leaves the most room.
        """
        null_form = self.forms[:, 0] - value * self.forms[:, 1]
        room = -(null_form[:, :1] + null_form[:, 1:2] * self.strip_starts[None])
        treated_slope = null_form[:, 2:]
        is_limited = treated_slope > 0
        limit = room / jnp.where(is_limited, treated_slope, 1)
        all_or_none = jnp.where(room >= 0, 1, -1)  # for a piece that does not rise with the treated risk
        return jnp.where(is_limited, limit, all_or_none).min(0)


def _test_of_one_side(
    forms: Float[Array, "piece num_den 3"], events: Float[Array, " arm"], sizes: Float[Array, " arm"]
) -> TableTest:
    """Return one side's test, by tabulating the probability of ranking as high as the observed table.

    At a pair of nodes, that is the sum over the controls' bins of the bin's probability, times the treated
    arm's upper tail from the first bin that ranks as high with it.
    """
    sizes = jnp.maximum(sizes, 1)
    nodes = jax.vmap(_box)(events, sizes)
    bin_tops, (control_probabilities, treated_probabilities) = jax.vmap(_bins)(nodes, sizes)
    # The padding is the empty tail, for a bin of controls with which no treated count ranks as high.
    treated_tails = jnp.pad(jax.lax.cumsum(treated_probabilities, 1, reverse=True), [(0, 0), (0, 1)])
    first_bins = _first_bins_as_extreme(forms, events, sizes, bin_tops)
    tail = jnp.matmul(control_probabilities, treated_tails[:, first_bins].T, precision="highest")
    log_tail = jnp.log(jnp.maximum(tail, _LEAST_PROBABILITY))  # by control node and treated node

    control_grid = _RiskGrid.of(nodes[0], sizes[0])
    treated_grid = _RiskGrid.of(nodes[1], sizes[1])
    strip_edges = jnp.linspace(nodes[0, 0], nodes[0, -1], _STRIPS * (_NODES - 1) + 1)
    below, weight, margin = control_grid.locate(strip_edges[1:])
    by_strip = log_tail[below] + weight[:, None] * (log_tail[below + 1] - log_tail[below]) + margin[:, None]
    return TableTest(forms, jnp.sin(strip_edges[:-1]) ** 2, treated_grid, by_strip)


def _first_bins_as_extreme(
    forms: Float[Array, "piece num_den 3"],
    events: Float[Array, " arm"],
    sizes: Float[Array, " arm"],
    bin_tops: Float[Array, "arm bin"],
) -> Int[Array, " bin"]:
    """Return, for each bin of the controls, the first bin of the treated that ranks as high as the data.

    This is the edge of the rejection region. A table's rank is an approximate lower confidence limit: the
    least value of the bound on a quarter circle below its two angles. The rank rises with each count, so a
    pair of bins is judged by its greatest counts, and the edge is found by bisection. `_BINS` means none.
    """
    counts = jnp.concatenate([bin_tops, events[:, None]], axis=1)  # the observed table comes last
    parts = _ranking_parts(forms, counts, sizes)
    numerator, denominator = jnp.unstack(parts[..., -1].sum(0), axis=-1)
    bound_by_direction = jnp.where(denominator > 0, numerator / denominator, -jnp.inf).max(1)
    observed_rank = bound_by_direction.min()

    # A table ranks as high if, in every direction, some piece has numerator - rank × denominator ≥ 0.
    target_rank = jnp.maximum(observed_rank, _LOWEST_RANK)
    control_parts, treated_parts = parts[:, :, :, 0, :-1] - target_rank * parts[:, :, :, 1, :-1]
    # Rounding must break no tie.
    tolerance = max(2 * _least_angle(observed_rank), _LEAST_TIE_TOLERANCE) * (1 + jnp.abs(observed_rank))

    def bisect(first_bin: Array, step: Array) -> tuple[Array, None]:
        tried_parts = treated_parts.take(first_bin + step - 1, axis=2, mode="clip")
        ranks_as_high = (control_parts + tried_parts >= -tolerance).any(1).all(0)
        return first_bin + step * ~ranks_as_high, None

    halvings = [_BINS >> power for power in range(1, _BINS.bit_length())]
    steps = np.array([*halvings, 1], np.int32)  # they add up to `_BINS`
    first_bins, _ = jax.lax.scan(bisect, jnp.zeros(_BINS, np.int32), jnp.asarray(steps))
    return jnp.where(observed_rank > _LOWEST_RANK, first_bins, 0)


def _ranking_parts(
    forms: Float[Array, "piece num_den 3"], counts: Float[Array, "arm count"], sizes: Float[Array, " arm"]
) -> Float[Array, "arm direction piece num_den count"]:
    """Return each arm's part of each form, at the lowered risk by which a count is ranked.

    On the arcsine scale a count k of n lies at arcsin √((k + 0.35) / (n + 1)), with a standard error of about
    1 / (2 √(n + 1)). In the direction φ, the controls' angle is lowered by z cos φ standard errors, and the
    treated's by z sin φ. Each arm takes half of the constant, so the two parts add up to the form's value.
    """
    margins = _RANKING_Z / 2 * np.stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]).astype(counts.dtype)
    centres = jnp.arcsin(jnp.sqrt((counts + _RANKING_OFFSET) / (sizes[:, None] + 1)))
    angles = jnp.maximum(centres[:, None] - (margins / jnp.sqrt(sizes[:, None] + 1))[..., None], 0)
    slopes = jnp.moveaxis(forms[..., 1:], -1, 0)[:, None, :, :, None]
    return forms[None, None, :, :, :1] / 2 + slopes * jnp.sin(angles)[:, :, None, None] ** 2


def _box(events: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, " node"]:
    """Return evenly spaced angles that span one arm's confidence interval for the Berger-Boos correction.

    The interval holds every risk under which Chernoff's bound on the tail of the observed count is at least
    exp(-`_TAIL_EXPONENT`). Bisection finds both ends, and keeps the outer side of each bracket.
    """
    extremes = jnp.asarray([_least_angle(size), np.pi / 2 - _least_angle(size)], size.dtype)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        is_outside = _chernoff_exponent(events, size, middle) > _TAIL_EXPONENT
        return jnp.where(is_outside, inside, middle), jnp.where(is_outside, middle, outside)

    observed_angle = jnp.arctan2(jnp.sqrt(events), jnp.sqrt(size - events))
    start = jnp.full(2, observed_angle).clip(*extremes), extremes
    _, (low, high) = jax.lax.fori_loop(0, _BOX_BISECTIONS, bisect, start)
    return jnp.linspace(low, high, _NODES)


def _bins(
    nodes: Float[Array, " node"], size: Float[Array, ""]
) -> tuple[Float[Array, " bin"], Float[Array, "node bin"]]:
    """Return the greatest count in each bin, and an upper bound on each bin's probability at each node.

    The bins cover the counts that are plausible at any node, by Bernstein's inequality. Each holds 2h + 1
    counts, and h is 0 in a small arm. The binomial log probability is concave in the count, so it lies under
    its tangent at the bin's middle. For a tangent of slope t, the bin's probability is then at most

        (2h + 1) Pr(middle) exp(t² h (h + 1) / 6).
    """
    variance = _greatest_variance(size, nodes[0], nodes[-1])
    deviation = _TAIL_EXPONENT / 3 + jnp.sqrt(_TAIL_EXPONENT**2 / 9 + 2 * _TAIL_EXPONENT * variance)
    least_count = jnp.maximum(jnp.floor(size * jnp.sin(nodes[0]) ** 2 - deviation), 0)
    greatest_count = jnp.minimum(jnp.ceil(size * jnp.sin(nodes[-1]) ** 2 + deviation), size)
    half_width = jnp.ceil(((greatest_count - least_count + 1) / _BINS - 1) / 2)
    starts = least_count + (2 * half_width + 1) * jnp.arange(_BINS, dtype=size.dtype)
    middles = jnp.minimum(starts + half_width, size)

    log_probability = _binomial_log_pmf(middles, size, nodes)
    tangent = jnp.log((size - middles + 0.5) / (middles + 0.5))[None] + _log_odds(nodes)[:, None]
    log_mean_probability = log_probability + tangent**2 * half_width * (half_width + 1) / 6
    probabilities = (2 * half_width + 1) * jnp.exp(log_mean_probability)
    tops = jnp.minimum(middles + half_width, size)
    return tops, jnp.where(starts[None] <= size, jnp.minimum(probabilities, 1), 0)


def _binomial_log_pmf(
    counts: Float[Array, " count"], size: Float[Array, ""], nodes: Float[Array, " node"]
) -> Float[Array, "node count"]:
    """Return the binomial log probability of each count at each node, without cancellation in a large arm.

    At the middle node it is taken from Stirling's remainders and the deviance, much as in Loader (2000). The
    other nodes add their log likelihood ratio against that one.
    """
    pivot = nodes[_NODES // 2]
    remainders = _stirling_remainder(size) - _stirling_remainder(counts) - _stirling_remainder(size - counts)
    at_pivot = remainders - _chernoff_exponent(counts, size, pivot)

    def log_ratio(sin_or_cos: Callable[[Array], Array], relative_change: Array) -> Array:
        """Return the log of sin² or cos² at each node over that at the pivot. log1p is precise near it."""
        is_near = relative_change > -0.5
        near = jnp.log1p(relative_change)
        return jnp.where(is_near, near, 2 * jnp.log(sin_or_cos(nodes) / sin_or_cos(pivot)))[:, None]

    risk_change = jnp.sin(nodes - pivot) * jnp.sin(nodes + pivot)  # sin² node - sin² pivot
    per_event = log_ratio(jnp.sin, risk_change / jnp.sin(pivot) ** 2)
    per_non_event = log_ratio(jnp.cos, -risk_change / jnp.cos(pivot) ** 2)
    return at_pivot[None] + per_event * counts[None] + per_non_event * (size - counts)[None]


def _chernoff_exponent(
    count: Float[Array, "*#batch"], size: Float[Array, ""], angle: Float[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """Return k log(k / np) + (n - k) log((n - k) / (n - np)), for k of n at the risk p = sin² angle.

    This is half of the binomial deviance. The probability of a count as far from its mean, on that side, is
    at most the exponential of minus this (Chernoff 1952).
    """
    expected_events = size * jnp.sin(angle) ** 2
    expected_non_events = size * jnp.cos(angle) ** 2
    # Both differences are k - np. That of the smaller numbers is the more precise.
    excess = jnp.where(
        expected_events < expected_non_events, count - expected_events, expected_non_events - (size - count)
    )
    return xlog1py(count, excess / expected_events) + xlog1py(size - count, -excess / expected_non_events)


def _stirling_remainder(count: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return log k! - k log k + k. A large k takes Stirling's series, since the terms would cancel."""
    small = jnp.minimum(count, _STIRLING_FROM)
    large = jnp.maximum(count, _STIRLING_FROM)
    leading_term = jnp.log(2 * np.pi * large) / 2
    series = leading_term + (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    direct = jax.lax.lgamma(small + 1) - xlogy(small, small) + small
    return jnp.where(count < _STIRLING_FROM, direct, series)


def _greatest_variance(
    size: Float[Array, ""], low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Return the greatest binomial variance n p (1 - p) between two angles. It peaks at π/4, where p is ½."""
    return size * jnp.sin(2 * jnp.clip(np.pi / 4, low, high)) ** 2 / 4


def _log_odds(angle: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the log-odds of the risk sin² angle."""
    return 2 * jnp.log(jnp.tan(angle))


def _least_angle(like: Array) -> float:
    """Return the angle that stands for a risk of 0 in this array's precision, so that log-odds are finite."""
    return float(jnp.finfo(like.dtype).eps) * 2
