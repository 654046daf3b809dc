"""The exact unconditional test of a two-by-two table.

Tables are ranked by an approximate lower limit. The p-value is the greatest chance of a table that ranks as
high as this one, over the risks that satisfy the hypothesis, which gives Buehler's limits. Only risks in a
box around the observed ones are searched, and the chance of missing the box is added (Berger-Boos). Each
shortcut errs upward, so the p-value is an upper bound.

An arm's events are relabelled so that the bound rises with its risk. A risk is held as the angle whose
squared sine it is, which keeps both ends precise and makes a count's spread nearly even.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from jaxpn._estimands.estimand import Pieces

_LEAST_PVALUE = 1e-6
_TAIL = np.log(8 / _LEAST_PVALUE)  # each arm's risk may leave the box, and its count the bins, at either end
_BINS = 512
_NODES = 64
_STRIPS = 8  # of the control risk, between two nodes
_RANKING_Z, _RANKING_OFFSET = 1.9, 0.35
_DIRECTIONS = np.linspace(0, np.pi / 2, 9)  # how the ranking's margin may be shared between the arms
_LOWEST_RANK = -1e3
_LOOSEST_CURVE = 0.2


class _Axis(NamedTuple):
    """One arm's nodes. A log chance plus n log(1 + odds) is convex in the log-odds, so between two nodes it
    lies under the straight line, but for the curve of that term.
    """

    nodes: Array  # evenly spaced angles
    log_odds: Array
    curves: Array

    @classmethod
    def of(cls, nodes: Array, size: Array) -> "_Axis":
        log_odds = 2 * jnp.log(jnp.tan(nodes))
        steepest = size * jnp.sin(2 * jnp.clip(np.pi / 4, nodes[:-1], nodes[1:])) ** 2 / 4
        return cls(nodes, log_odds, steepest * jnp.diff(log_odds) ** 2 / 2)

    def locate(self, angle: Array) -> tuple[Array, Array, Array]:
        """The node below, the weight of the one above, and what to add to the interpolated log chance."""
        place = (angle - self.nodes[0]) / (self.nodes[-1] - self.nodes[0]) * (_NODES - 1)
        below = jnp.clip(place, 0, _NODES - 2).astype(np.int32)
        low, high, curve = self.log_odds[below], self.log_odds[below + 1], self.curves[below]
        weight = jnp.clip((2 * jnp.log(jnp.tan(angle)) - low) / (high - low), 0, 1)
        weight = jnp.where(curve < _LOOSEST_CURVE, weight, 1)  # near a risk of 0 or 1, take the upper node
        return below, weight, curve * weight * (1 - weight)


class TableTest(NamedTuple):
    """Every field has two sides on its first axis. The methods take one side."""

    forms: Array  # (2, piece, numerator or denominator, 1 or control or treated)
    strips: Array  # (2, strip) the least control risk of each
    treated: _Axis
    log_chance: Array  # (2, strip, node) of a table that ranks as high, at the strip's greatest control risk

    @classmethod
    def of(cls, counts: Array, pieces: Pieces) -> "TableTest":
        """From (arm, cell) counts. Those of a third cell, the lost outcomes, count against each side."""
        counts, rising = jnp.asarray(counts, float), pieces.rising
        slopes, is_used = pieces.forms[..., 1:], pieces.informative[..., None, None]
        constant = pieces.forms[..., :1] + (slopes * ~rising[:, None, None]).sum(-1, keepdims=True)
        forms = jnp.concatenate([constant, jnp.where(rising[:, None, None], slopes, -slopes)], axis=-1)
        never = np.array([[2 * _LOWEST_RANK, 0, 0], [1, 0, 0]], np.float32)
        events = jnp.where(rising, counts[:, 1], counts[:, 0])
        return jax.vmap(_one_side, (0, 0, None))(jnp.where(is_used, forms, never), events, counts.sum(1))

    def pvalue(self, value: Array) -> Array:
        """In a strip, the least control risk admits the greatest treated risk."""
        form, nodes = self.forms[:, 0] - value * self.forms[:, 1], self.treated.nodes
        room, slope = -(form[:, :1] + form[:, 1:2] * self.strips[None]), form[:, 2:]
        most = jnp.where(slope > 0, room / jnp.where(slope > 0, slope, 1), jnp.where(room >= 0, 1, -1)).min(0)
        angle = jnp.maximum(jnp.arcsin(jnp.sqrt(jnp.clip(most, 0, 1))), _least_angle(most))
        below, weight, margin = self.treated.locate(jnp.clip(angle, nodes[0], nodes[-1]))
        low, high = (self.log_chance[np.arange(len(below)), own] for own in (below, below + 1))
        logs = jnp.where((most >= 0) & (angle >= nodes[0]), low + weight * (high - low) + margin, -jnp.inf)
        return jnp.minimum(_LEAST_PVALUE + jnp.exp(logs.max()), 1)

    def rejects(self, value: Array, error: Array) -> Array:
        return self.pvalue(value) < error


def _least_angle(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) * 2


def _one_side(forms: Array, events: Array, sizes: Array) -> TableTest:
    sizes = jnp.maximum(sizes, 1)
    nodes = jax.vmap(_box)(events, sizes)
    tops, (of_controls, of_treated) = jax.vmap(_bins)(nodes, sizes)
    tails = jnp.pad(jax.lax.cumsum(of_treated, 1, reverse=True), [(0, 0), (0, 1)])
    first = _first_as_high(forms, events, sizes, tops)
    logs = jnp.log(jnp.maximum(jnp.matmul(of_controls, tails[:, first].T, precision="highest"), 1e-30))
    controls, treated = (_Axis.of(nodes[arm], sizes[arm]) for arm in (0, 1))
    edges = jnp.linspace(nodes[0, 0], nodes[0, -1], _STRIPS * (_NODES - 1) + 1)
    below, weight, margin = controls.locate(edges[1:])
    by_strip = logs[below] + weight[:, None] * (logs[below + 1] - logs[below]) + margin[:, None]
    return TableTest(forms, jnp.sin(edges[:-1]) ** 2, treated, by_strip)


def _first_as_high(forms: Array, events: Array, sizes: Array, tops: Array) -> Array:
    """For each bin of the controls, the first of the treated whose best table ranks as high as this one.

    A table's rank is the least bound on a quarter circle of angles below its own. It rises with each count.
    """

    def terms(counts: Array) -> Array:
        """Each arm's part of the forms, as (arm, direction, piece, numerator or denominator, count)."""
        margins = _RANKING_Z / 2 * np.stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]).astype(counts.dtype)
        centres = jnp.arcsin(jnp.sqrt((counts + _RANKING_OFFSET) / (sizes[:, None] + 1)))
        angles = jnp.maximum(centres[:, None] - (margins / jnp.sqrt(sizes[:, None] + 1))[..., None], 0)
        slopes = jnp.moveaxis(forms[..., 1:], -1, 0)[:, None, :, :, None]
        return forms[None, None, :, :, :1] / 2 + slopes * jnp.sin(angles)[:, :, None, None] ** 2

    own = terms(jnp.concatenate([tops, events[:, None]], axis=1))
    numerator, denominator = jnp.unstack(own[..., -1].sum(0), axis=-1)
    rank = jnp.where(denominator > 0, numerator / denominator, -jnp.inf).max(1).min()
    controls, treated = own[:, :, :, 0, :-1] - jnp.maximum(rank, _LOWEST_RANK) * own[:, :, :, 1, :-1]
    slack = max(2 * _least_angle(rank), 1e-14) * (1 + jnp.abs(rank))  # so that rounding breaks no tie

    def bisect(first: Array, step: Array) -> tuple[Array, None]:
        tried = treated.take(first + step - 1, axis=2, mode="clip")
        return first + step * ~(controls + tried >= -slack).any(1).all(0), None

    steps = np.array([_BINS >> k for k in range(1, _BINS.bit_length())] + [1], np.int32)
    first = jax.lax.scan(bisect, jnp.zeros(_BINS, np.int32), jnp.asarray(steps))[0]
    return jnp.where(rank > _LOWEST_RANK, first, 0)


def _deviance(count: Array, size: Array, angle: Array) -> Array:
    """Minus the log of Chernoff's bound on the chance of a count as far from its mean."""
    events, others = size * jnp.sin(angle) ** 2, size * jnp.cos(angle) ** 2
    excess = jnp.where(events < others, count - events, others - (size - count))
    return xlog1py(count, excess / events) + xlog1py(size - count, -excess / others)


def _box(events: Array, size: Array) -> Array:
    """Angles that span every risk under which this count is not beyond `_TAIL`."""
    ends = jnp.asarray([_least_angle(size), np.pi / 2 - _least_angle(size)], size.dtype)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        is_far = _deviance(events, size, middle) > _TAIL
        return jnp.where(is_far, inside, middle), jnp.where(is_far, middle, outside)

    seen = jnp.full(2, jnp.arctan2(jnp.sqrt(events), jnp.sqrt(size - events))).clip(*ends)
    low, high = jax.lax.fori_loop(0, 40, bisect, (seen, ends))[1]
    return jnp.linspace(low, high, _NODES)


def _bins(nodes: Array, size: Array) -> tuple[Array, Array]:
    """Each bin's greatest count, and at most its chance at each node. A small arm's bins hold one count."""
    variance = size * jnp.sin(2 * jnp.clip(np.pi / 4, nodes[0], nodes[-1])) ** 2 / 4
    reach = _TAIL / 3 + jnp.sqrt(_TAIL**2 / 9 + 2 * _TAIL * variance)  # Bernstein's inequality
    least = jnp.maximum(jnp.floor(size * jnp.sin(nodes[0]) ** 2 - reach), 0)
    most = jnp.minimum(jnp.ceil(size * jnp.sin(nodes[-1]) ** 2 + reach), size)
    half = jnp.ceil(((most - least + 1) / _BINS - 1) / 2)
    starts = least + (2 * half + 1) * jnp.arange(_BINS, dtype=size.dtype)
    middles, pivot = jnp.minimum(starts + half, size), nodes[_NODES // 2]

    at_pivot = (
        _stirling(size) - _stirling(middles) - _stirling(size - middles) - _deviance(middles, size, pivot)
    )
    change = jnp.sin(nodes - pivot) * jnp.sin(nodes + pivot)
    of_event, of_other = (
        jnp.where(near > -0.5, jnp.log1p(near), 2 * jnp.log(part(nodes) / part(pivot)))[:, None]
        for part, near in ((jnp.sin, change / jnp.sin(pivot) ** 2), (jnp.cos, -change / jnp.cos(pivot) ** 2))
    )
    log_chance = at_pivot[None] + of_event * middles[None] + of_other * (size - middles)[None]
    # The log chance is concave in the count, so within a bin it lies under its tangent.
    tangent = jnp.log((size - middles + 0.5) / (middles + 0.5))[None] + 2 * jnp.log(jnp.tan(nodes))[:, None]
    chances = (2 * half + 1) * jnp.exp(log_chance + tangent**2 * half * (half + 1) / 6)
    return jnp.minimum(middles + half, size), jnp.where(starts[None] <= size, jnp.minimum(chances, 1), 0)


def _stirling(count: Array) -> Array:
    """log k! - k log k + k, without cancelling."""
    small, large = jnp.minimum(count, 20), jnp.maximum(count, 20)
    series = jnp.log(2 * np.pi * large) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return jnp.where(count < 20, jax.lax.lgamma(small + 1) - xlogy(small, small) + small, series)
