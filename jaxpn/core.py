"""The pure layer: arrays in, a pytree out. Everything here can be `jit`ted and `vmap`ped.

It checks no data. It infers in float64 under `jax.enable_x64(True)`, and in float32 otherwise.

>>> import jax, jax.numpy as jnp
>>> x, y = jnp.arange(400) % 2, (jnp.arange(400) % 8 < 3).astype(int)
>>> fit = estimate(jax.random.key(0), x, y, jnp.linspace(0, 1, 400)[:, None], learner="logistic")
>>> limits(fit.bounds).interval.shape
(2,)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._coding.plans import FARTHEST, scale_of
from jaxpn._errors import InputError
from jaxpn._estimands.causation import named
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference import intervals
from jaxpn._inference.betting import Rounds
from jaxpn._inference.bounds import Bounds, Terms, ratio, summarize
from jaxpn._inference.exact import ExactTest, without_covariates
from jaxpn._inference.intervals import Limits
from jaxpn._inference.mixture import Totals
from jaxpn._inference.scores import Observed, rules
from jaxpn._inference.sums import score_columns
from jaxpn._options import check_choice, check_count, check_method, check_provable
from jaxpn._runtime.settings import own_settings
from jaxpn._steps import bet, fit, merge, prepare, rounds, score
from jaxpn._steps.folds import arm_totals, over_repeats
from jaxpn._steps.records import Block, Models, Plan, Split
from jaxpn.learners._base import is_traceable
from jaxpn.learners._blind import blinded
from jaxpn.learners._choice import as_learner
from jaxpn.learners._padding import padded_with_copies
from jaxpn.learners._screened import unseen_bias

__all__ = [
    "Bounds",
    "Fit",
    "Limits",
    "critical_value",
    "estimate",
    "from_risks",
    "influence_values",
    "limits",
    "pvalue",
]

critical_value = own_settings()(intervals.critical_value)
limits = own_settings()(intervals.limits)
pvalue = own_settings()(intervals.pvalue)
critical_value.__module__ = limits.__module__ = pvalue.__module__ = __name__  # where pickle looks for them


class Fit(NamedTuple):
    """Pass `bounds` or `no_covariates` to `limits` and `pvalue`. Each has `raw` and `se`, (lower, upper)."""

    bounds: Bounds
    no_covariates: Bounds
    monotone: Array  # (2, 2): the delta-method and the efficient estimate, each with its se
    risks: Array  # (n, 2) out-of-fold risks, control then treated, averaged over repeats


@own_settings()
def estimate(
    key: Array,
    x: ArrayLike,
    y: ArrayLike,
    v: ArrayLike,
    *,
    learner: Any = "auto",
    measure: str = "pn",
    method: str = "score",
    folds: int = 5,
    repeats: int | None = None,
    propensity: ArrayLike | str | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Fit:
    """Cross-fitted bounds from a 0/1 treatment `x`, a 0/1 outcome `y` and (n, d) covariates `v`.

    `propensity` is the known chance of treatment, one number or one per row, or "estimate"; by default it is
    the treated share. `weights` are sampling weights, and `cluster` holds whole numbers. The other keywords
    are those of `jaxpn.estimate`, and are static. The key `jax.random.key(s)` gives the folds of `seed=s`.
    Rows of weight 0 count for nothing but keep their places, so a network draws other minibatches than it
    does in `jaxpn.estimate`, which drops them.
    """
    v = jnp.asarray(v, float)
    estimated = isinstance(propensity, str) and bool(check_choice("propensity", propensity, ("estimate",)))
    rows = _Rows.of(x, y, v.reshape(len(v), -1), None, None if estimated else propensity, weights, cluster)
    traced = any(isinstance(a, jax.core.Tracer) for a in (key, *rows))
    repeats = prepare.default_repeats(len(v), method) if repeats is None else repeats
    asked, pieces = _asked(rows, measure, method, folds, repeats, estimated)
    plan = prepare.plan(as_learner(learner, traced=traced), len(v), rows.v.shape[1], asked)
    return (_compiled if is_traceable(plan.learner) else _run)(key, rows, pieces, plan, method)


@own_settings()
def from_risks(
    x: ArrayLike,
    y: ArrayLike,
    risks: ArrayLike,
    *,
    measure: str = "pn",
    method: str = "score",
    folds: int = 5,
    propensity: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Fit:
    """Bounds from your own (n, 2) out-of-fold risks. `raw` and `se` are differentiable in the risks.

    Only `method="wald"` uses `folds`: it deals the rows out as `estimate` does with `jax.random.key(0)`.
    """
    rows = _Rows.of(x, y, None, risks, propensity, weights, cluster)
    plan, pieces = _asked(rows, measure, method, folds, 1, False)
    return _compiled(jax.random.key(0), rows, pieces, plan, method)


@own_settings()
def influence_values(
    x: ArrayLike, y: ArrayLike, risks: ArrayLike, *, measure: str = "pn", propensity: ArrayLike | None = None
) -> Array:
    """The (n, 2) estimated influence of each row on the lower and the upper bound: Theorem 1's EIFs."""
    rows = _Rows.of(x, y, None, risks, propensity, None, None)
    return _influence(rows, named(measure).pieces(rows.varies))


class _Rows(NamedTuple):
    x: Any
    y: Any
    v: Any
    risks: Any
    propensity: Any
    weights: Any
    cluster: Any

    @classmethod
    def of(cls, *arrays: Any) -> "_Rows":
        if isinstance(propensity := cls(*arrays).propensity, str):
            raise InputError(f"propensity={propensity!r} needs covariates. Give numbers, or use estimate.")
        return cls(*(None if array is None else jnp.asarray(array) for array in arrays))

    @property
    def varies(self) -> bool:
        return self.propensity is not None and self.propensity.ndim > 0


def _asked(
    rows: _Rows, measure: Any, method: str, folds: int, repeats: int, estimated: bool
) -> tuple[Plan, Pieces]:
    pieces = named(measure).pieces(rows.varies or estimated, estimated)
    counts = check_count("folds", folds, 2), check_count("repeats", repeats, 1), Cells()
    uneven = rows.varies or estimated or rows.weights is not None
    check_provable(
        check_method(method),
        propensity=estimated,
        cluster=rows.cluster is not None,
        weights=rows.weights is not None,
        predictions=rows.risks is not None,
    )
    design = rows.risks is not None, estimated, uneven, rows.cluster is not None
    return Plan(None, prepare.estimator(method), *counts, *design), pieces


@jax.jit
def _influence(rows: _Rows, pieces: Pieces) -> Array:
    x, y, risks = (jnp.asarray(a, float) for a in (rows.x, rows.y, rows.risks))
    observed = Observed(x, y, list(risks.T), x.mean() if rows.propensity is None else rows.propensity)
    scores = jnp.stack(score_columns(observed, observed, rules(observed.chances, pieces), pieces), axis=1)
    influence = ratio(Terms.of(pieces).ruled, scores.mean(0))[1]
    return jnp.matmul(scores, influence.T, precision="highest") * jnp.array([1, -1])


def _unsharded(values: Any) -> Any:
    """Folds are dealt over all rows, which JAX refuses to do along an explicit mesh axis."""
    is_sharded = isinstance(values, Array) and any(jax.typeof(values).sharding.spec)
    return jax.sharding.reshard(values, jax.sharding.PartitionSpec()) if is_sharded else values


def _padded(values: Array) -> Array:
    return jnp.pad(
        values, [(0, prepare.padded_length(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    )


def _scaled(v: Array, among: Array | None) -> Array:
    inside = None if among is None else among[:, None]
    mean, spread = v.mean(0, where=inside), v.std(0, where=inside)
    return (v - mean) / jnp.where(spread > 0, scale_of(mean, spread), 1)


def _numbered(key: Array, rows: _Rows) -> tuple[Block, Split, Array]:
    """The padded block, its split, and each arm's people. A row of weight 0 is padding too."""
    n, x = len(rows.x), (rows.x > 0).astype(jnp.int32)
    weight = jnp.ones(n) if rows.weights is None else rows.weights.astype(float)
    used, v = None if rows.weights is None else weight > 0, rows.v
    people = jnp.stack([(x == arm).sum(dtype=jnp.int32, where=used) for arm in (0, 1)])
    unit, sizes = jnp.maximum(prepare.row_units(x, 0, people[0], used), 0), people
    if rows.cluster is not None:
        codes = jnp.unique(rows.cluster, size=n, return_inverse=True)[1]
        present = prepare.add_at(jnp.zeros((2, n), bool), n * x + codes, weight > 0)
        units, sizes = prepare.cluster_units(present[0] + 2 * present[1])
        unit = units[codes]
    v = None if v is None else _scaled(v, used)
    weight = weight if used is None else weight / weight.mean(where=used)
    known = rows.propensity if rows.varies else jnp.zeros(n)
    block = Block(v, x, rows.y.astype(float), weight, unit, unit, known)
    return jax.tree.map(_padded, block), prepare.split(jax.random.key_data(key), sizes), people


def _run(key: Array, rows: _Rows, pieces: Pieces, plan: Plan, method: str) -> Fit:
    rows = jax.tree.map(_unsharded, rows)
    (block, split, people), n, clustered = _numbered(key, rows), len(rows.x), rows.cluster is not None
    x, y, weight = block.x[:n], block.y[:n].astype(int), block.weight[:n]
    mass = standardized = prepare.cell_totals(x, y, weight, pieces.cells)
    if rows.varies:
        standardized = prepare.cell_totals(
            x, y, weight * prepare.standardized(x, rows.propensity, pieces), pieces.cells
        )
    arms = (
        arm_totals(split, block, **plan.static("folds", "repeats", "cells"))
        if plan.method == "wald"
        else None
    )
    design = prepare.arm_chances(standardized), None if rows.varies else rows.propensity, rows.varies
    nuisance = prepare.nuisance(plan, pieces, people, mass.sum(1), *design, arms)

    models = (
        Models(None, None) if plan.learner is None else fit.fit(split, block, **plan.static(*fit.STATIC))[0]
    )
    v = padded_with_copies(plan.learner, block.v, np.arange(len(block.x)) < n)
    computed = score.outside(plan, models, v, jax.tree.map(_padded, rows.risks))
    scored = score.score(
        split, block, models, computed, nuisance, **plan.static(*score.STATIC), clustered=clustered
    )
    clusters = None
    simple: Any = not (rows.varies or plan.estimated or clustered)
    if rows.weights is not None:
        simple &= jnp.ptp(jnp.where(weight > 0, weight, weight.max())) == 0
    with jax.default_matmul_precision("highest"):
        if clustered:
            nothing = jax.tree.map(jnp.asarray, merge.nothing(plan, pieces, n))
            clusters = merge.clusters_of(merge.merge(nothing, block, scored))[0]
        bias = unseen_bias(models.treatment)
        found = summarize(
            scored.sums,
            arms,
            pieces,
            simple,
            clusters,
            bias,
            method=prepare.estimator(method),
            fitted=plan.adjusted,
        )
    if method == "exact":
        evidence = mass[None]
        if rows.varies:
            weighed = prepare.weighed(x, y, rows.propensity.astype(float), 1, pieces)
            evidence = Totals.of_rows(*weighed, float(n))
        bets = _bets(split.key, block, rows, people, pieces, plan) if plan.adjusted else None
        found = found.with_tests(without_covariates(evidence, pieces), bets)
    delta = jnp.stack([found.no_covariates.raw[0], found.no_covariates.se[0]])
    return Fit(found.bounds, found.no_covariates, jnp.stack([delta, found.monotone]), scored.risks.T[:n, :2])


def _bets(key: Array, block: Block, rows: _Rows, people: Array, pieces: Pieces, asked: Plan) -> ExactTest:
    assert asked.learner is not None
    n = len(rows.x)
    sizes, trained = jnp.asarray(rounds.halves(n)) if rows.varies else people[None], rounds.trained_rows(n)
    first = rounds.Deal.of(key, sizes, pieces.population, n, trained)
    plan = asked._replace(learner=blinded(asked.learner), folds=len(first.starts), repeats=1)

    def one_deal(repeat: Array) -> Rounds:
        deal = first.repeated(repeat)
        dealt = rounds.deal_rows(deal, block.unit[:n], by_arm=not rows.varies)
        v = _scaled(rows.v, dealt.round < deal.spans[1]).clip(-FARTHEST, FARTHEST)
        own = block._replace(v=padded_with_copies(plan.learner, _padded(v), np.arange(len(block.x)) < n))
        order = jnp.lexsort((dealt.position, dealt.round))[:trained]
        early = jax.tree.map(lambda a: a[order], own._replace(unit=dealt.round))
        early = jax.tree.map(_padded, early._replace(weight=1.0 * (early.unit < deal.spans[2])))
        models = fit.fit(deal, early, **plan.static(*fit.STATIC))[0]
        caps = bet.heaviest(deal, early, pieces) if rows.varies else None
        chances = score.outside(plan, models, own.v, None).outcome or models.outcome
        static = plan.static("learner", "cells")
        return bet.bet(deal, own, chances, caps, pieces, capacity=rounds.capacity(n), **static)

    repeats = jnp.arange(asked.repeats)
    if is_traceable(plan.learner):
        each = over_repeats(one_deal, repeats, asked.repeats, n * plan.folds * (8 + rows.v.shape[1]))
    else:
        each = jax.tree.map(lambda *parts: jnp.stack(parts), *map(one_deal, repeats))
    return bet.test_of(first, jax.tree.map(lambda own: own[:, :, 0].swapaxes(0, 1), each), pieces)


_compiled = jax.jit(_run, static_argnames=("plan", "method"))
