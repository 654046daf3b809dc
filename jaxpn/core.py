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
from jaxtyping import Bool, Float, Int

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
    """The estimated bounds, with and without the covariates.

    Pass `bounds` or `no_covariates` to `limits` and `pvalue`. Each has `raw` and `se`, (lower, upper).
    """

    bounds: Bounds
    no_covariates: Bounds
    monotone: Float[Array, "2 2"]  # the delta-method and the efficient estimate, each with its se
    risks: Float[Array, "n 2"]  # out-of-fold risks, control then treated, averaged over repeats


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
    """Return cross-fitted bounds from a 0/1 treatment `x`, a 0/1 outcome `y` and (n, d) covariates `v`.

    `propensity` is the known probability of treatment, one number or one per row, or "estimate"; by default
    it is the treated share. `weights` are sampling weights, and `cluster` holds whole numbers. The other
    keywords are those of `jaxpn.estimate`, and are static. `jax.random.key(s)` gives the folds of `seed=s`.
    Rows of weight 0 count for nothing but keep their places, so a network draws other minibatches than it
    does in `jaxpn.estimate`, which drops them.
    """
    v = jnp.asarray(v, float)
    estimated = isinstance(propensity, str)
    if estimated:
        check_choice("propensity", propensity, ("estimate",))
        propensity = None
    rows = _Inputs.of(x, y, v=v.reshape(len(v), -1), propensity=propensity, weights=weights, cluster=cluster)
    traced = any(isinstance(array, jax.core.Tracer) for array in (key, *rows))
    if repeats is None:
        repeats = prepare.default_repeats(len(v), method)
    asked, pieces = _checked_plan(rows, measure, method, folds, repeats, estimated)
    plan = prepare.plan(as_learner(learner, traced=traced), len(v), rows.v.shape[1], asked)
    run = _compiled if is_traceable(plan.learner) else _run
    return run(key, rows, pieces, plan, method)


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
    """Return bounds from your own (n, 2) out-of-fold risks. `raw` and `se` are differentiable in the risks.

    Only `method="wald"` uses `folds`: it deals the rows out as `estimate` does with `jax.random.key(0)`.
    """
    rows = _Inputs.of(x, y, risks=risks, propensity=propensity, weights=weights, cluster=cluster)
    plan, pieces = _checked_plan(rows, measure, method, folds, repeats=1, estimated=False)
    return _compiled(jax.random.key(0), rows, pieces, plan, method)


@own_settings()
def influence_values(
    x: ArrayLike, y: ArrayLike, risks: ArrayLike, *, measure: str = "pn", propensity: ArrayLike | None = None
) -> Array:
    """Return each row's (n, 2) estimated influence on the lower and the upper bound: Theorem 1's EIFs."""
    rows = _Inputs.of(x, y, risks=risks, propensity=propensity)
    return _influence(rows, named(measure).pieces(rows.varies))


class _Inputs(NamedTuple):
    """The user's arrays. One that was not given is None."""

    x: Array
    y: Array
    v: Any  # (n, column)
    risks: Any  # (n, arm)
    propensity: Any  # known; one number or (n,)
    weights: Float[Array, " n"] | None
    cluster: Int[Array, " n"] | None

    @classmethod
    def of(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        *,
        v: ArrayLike | None = None,
        risks: ArrayLike | None = None,
        propensity: ArrayLike | str | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> "_Inputs":
        """Return the arguments as JAX arrays."""
        if isinstance(propensity, str):
            raise InputError(f"propensity={propensity!r} needs covariates. Give numbers, or use estimate.")
        arrays = x, y, v, risks, propensity, weights, cluster
        return cls._make(None if array is None else jnp.asarray(array) for array in arrays)

    @property
    def varies(self) -> bool:
        """Return whether the propensity is given row by row."""
        return self.propensity is not None and self.propensity.ndim > 0


def _checked_plan(
    rows: _Inputs, measure: Any, method: str, folds: int, repeats: int, estimated: bool
) -> tuple[Plan, Pieces]:
    """Return a plan that has no learner yet, and the estimand's pieces, once the options are checked."""
    pieces = named(measure).pieces(rows.varies or estimated, estimated)
    folds = check_count("folds", folds, 2)
    repeats = check_count("repeats", repeats, 1)
    check_provable(
        check_method(method),
        propensity=estimated,
        cluster=rows.cluster is not None,
        weights=rows.weights is not None,
        predictions=rows.risks is not None,
    )
    plan = Plan(
        learner=None,
        method=prepare.estimator(method),
        folds=folds,
        repeats=repeats,
        cells=Cells(),
        given=rows.risks is not None,
        estimated=estimated,
        uneven=rows.varies or estimated or rows.weights is not None,
        clustered=rows.cluster is not None,
    )
    return plan, pieces


@jax.jit
def _influence(rows: _Inputs, pieces: Pieces) -> Float[Array, "n 2"]:
    """Return the influence values by the delta method, since each bound is a ratio of mean scores."""
    x, y, risks = (jnp.asarray(array, float) for array in (rows.x, rows.y, rows.risks))
    observed = Observed(x, y, list(risks.T), x.mean() if rows.propensity is None else rows.propensity)
    scores = jnp.stack(score_columns(observed, observed, rules(observed.chances, pieces), pieces), axis=1)
    _, gradients = ratio(Terms.of(pieces).ruled, scores.mean(0))
    # The upper bound is 1 minus the second ratio.
    return jnp.matmul(scores, gradients.T, precision="highest") * jnp.array([1, -1])


def _unsharded(values: Any) -> Any:
    """Return the values replicated, because JAX refuses to deal folds along an explicit mesh axis."""
    is_sharded = isinstance(values, Array) and any(jax.typeof(values).sharding.spec)
    return jax.sharding.reshard(values, jax.sharding.PartitionSpec()) if is_sharded else values


def _padded(values: Array) -> Array:
    """Return the values with rows of zeros added, up to the length that `jaxpn.estimate` pads to."""
    added_rows = prepare.padded_length(len(values)) - len(values)
    return jnp.pad(values, [(0, added_rows)] + [(0, 0)] * (values.ndim - 1))


def _standardized(v: Float[Array, "n column"], among: Bool[Array, " n"] | None) -> Float[Array, "n column"]:
    """Return the covariates, centred and scaled by their moments in the rows `among`, or in all rows."""
    inside = None if among is None else among[:, None]
    mean = v.mean(0, where=inside)
    spread = v.std(0, where=inside)
    return (v - mean) / jnp.where(spread > 0, scale_of(mean, spread), 1)


def _block_and_split(key: Array, rows: _Inputs) -> tuple[Block, Split, Int[Array, " arm"]]:
    """Return the padded block, its split into folds, and each arm's size. A row of weight 0 is padding too.

    The units that are dealt into folds are the rows, or else the clusters.
    """
    n = len(rows.x)
    x = (rows.x > 0).astype(jnp.int32)
    weight = jnp.ones(n) if rows.weights is None else rows.weights.astype(float)
    is_used = None if rows.weights is None else weight > 0
    people = jnp.stack([(x == arm).sum(dtype=jnp.int32, where=is_used) for arm in (0, 1)])
    unit = jnp.maximum(prepare.row_units(x, 0, people[0], is_used), 0)
    unit_counts = people
    if rows.cluster is not None:
        _, codes = jnp.unique(rows.cluster, size=n, return_inverse=True)
        has_arm = prepare.add_at(jnp.zeros((2, n), bool), n * x + codes, weight > 0)
        unit_of_cluster, unit_counts = prepare.cluster_units(has_arm[0] + 2 * has_arm[1])
        unit = unit_of_cluster[codes]
    v = None if rows.v is None else _standardized(rows.v, is_used)
    if is_used is not None:
        weight = weight / weight.mean(where=is_used)
    propensity = rows.propensity if rows.varies else jnp.zeros(n)
    block = Block(
        v=v, x=x, y=rows.y.astype(float), weight=weight, unit=unit, label=unit, propensity=propensity
    )
    return jax.tree.map(_padded, block), prepare.split(jax.random.key_data(key), unit_counts), people


def _run(key: Array, rows: _Inputs, pieces: Pieces, plan: Plan, method: str) -> Fit:
    """Return the fit, by the steps that `jaxpn.estimate` takes, on one block that holds every row."""
    # Prepare.
    rows = jax.tree.map(_unsharded, rows)
    n = len(rows.x)
    clustered = rows.cluster is not None
    block, split, people = _block_and_split(key, rows)
    x, y, weight = block.x[:n], block.y[:n].astype(int), block.weight[:n]
    mass = standardized_mass = prepare.cell_totals(x, y, weight, pieces.cells)
    if rows.varies:
        standardizing_weight = weight * prepare.standardized(x, rows.propensity, pieces)
        standardized_mass = prepare.cell_totals(x, y, standardizing_weight, pieces.cells)
    arms = None
    if plan.method == "wald":
        arms = arm_totals(split, block, **plan.static("folds", "repeats", "cells"))
    unadjusted = prepare.arm_chances(standardized_mass)
    stated_rate = None if rows.varies else rows.propensity
    nuisance = prepare.nuisance(plan, pieces, people, mass.sum(1), unadjusted, stated_rate, rows.varies, arms)

    # Fit and score.
    models = Models(None, None)
    if plan.learner is not None:
        models, _ = fit.fit(split, block, **plan.static(*fit.STATIC))
    v = padded_with_copies(plan.learner, block.v, np.arange(len(block.x)) < n)
    from_host = score.outside(plan, models, v, jax.tree.map(_padded, rows.risks))
    static = plan.static(*score.STATIC)
    scored = score.score(split, block, models, from_host, nuisance, **static, clustered=clustered)

    # Conclude. A simple design has one propensity, equal weights and no clusters.
    is_simple: Any = not (rows.varies or plan.estimated or clustered)
    if rows.weights is not None:
        is_simple &= jnp.ptp(jnp.where(weight > 0, weight, weight.max())) == 0
    with jax.default_matmul_precision("highest"):
        clusters = None
        if clustered:
            empty = jax.tree.map(jnp.asarray, merge.nothing(plan, pieces, n))
            clusters = merge.clusters_of(merge.merge(empty, block, scored))[0]
        bias = unseen_bias(models.treatment)
        estimator = prepare.estimator(method)
        summary = summarize(
            scored.sums, arms, pieces, is_simple, clusters, bias, method=estimator, fitted=plan.adjusted
        )
    if method == "exact":
        totals = mass[None]
        if rows.varies:
            weighed = prepare.weighed(x, y, rows.propensity.astype(float), 1, pieces)
            totals = Totals.of_rows(*weighed, float(n))
        adjusted_test = None
        if plan.adjusted:
            adjusted_test = _sequential_test(split.key, block, rows, people, pieces, plan)
        summary = summary.with_tests(without_covariates(totals, pieces), adjusted_test)

    delta_method = jnp.stack([summary.no_covariates.raw[0], summary.no_covariates.se[0]])
    return Fit(
        bounds=summary.bounds,
        no_covariates=summary.no_covariates,
        monotone=jnp.stack([delta_method, summary.monotone]),
        risks=scored.risks.T[:n, :2],
    )


def _sequential_test(
    key: Array, block: Block, rows: _Inputs, people: Int[Array, " arm"], pieces: Pieces, asked: Plan
) -> ExactTest:
    """Return the exact test with covariates, which is a test supermartingale over a random order of the rows.

    The rows are dealt into rounds, and each stage of rounds is predicted by a model of earlier ones only.
    """
    assert asked.learner is not None
    n = len(rows.x)
    sizes = jnp.asarray(rounds.halves(n)) if rows.varies else people[None]
    trained_rows = rounds.trained_rows(n)
    first_deal = rounds.Deal.of(key, sizes, pieces.population, n, trained_rows)
    plan = asked._replace(learner=blinded(asked.learner), folds=len(first_deal.starts), repeats=1)

    def of_repeat(repeat: Array) -> Rounds:
        deal = first_deal.repeated(repeat)
        dealt = rounds.deal_rows(deal, block.unit[:n], by_arm=not rows.varies)
        # Only the burn-in sets the covariates' scale, so that no model depends on a later row.
        v = _standardized(rows.v, among=dealt.round < deal.spans[1]).clip(-FARTHEST, FARTHEST)
        rescaled = block._replace(v=padded_with_copies(plan.learner, _padded(v), np.arange(len(block.x)) < n))

        earliest = jnp.lexsort((dealt.position, dealt.round))[:trained_rows]
        training = jax.tree.map(lambda values: values[earliest], rescaled._replace(unit=dealt.round))
        in_training_round = training.unit < deal.spans[2]
        training = jax.tree.map(_padded, training._replace(weight=1.0 * in_training_round))
        models, _ = fit.fit(deal, training, **plan.static(*fit.STATIC))

        weight_caps = bet.heaviest(deal, training, pieces) if rows.varies else None
        # A learner on the host gives its predictions, and a compiled one its models.
        predictor = score.outside(plan, models, rescaled.v, None).outcome or models.outcome
        static = plan.static("learner", "cells")
        return bet.bet(deal, rescaled, predictor, weight_caps, pieces, capacity=rounds.capacity(n), **static)

    repeats = jnp.arange(asked.repeats)
    if is_traceable(plan.learner):
        cells_per_repeat = n * plan.folds * (8 + rows.v.shape[1])  # a rough measure of its memory
        by_repeat = over_repeats(of_repeat, repeats, asked.repeats, cells_per_repeat)
    else:
        by_repeat = jax.tree.map(lambda *parts: jnp.stack(parts), *map(of_repeat, repeats))
    return bet.test_of(first_deal, jax.tree.map(lambda sums: sums[:, :, 0].swapaxes(0, 1), by_repeat), pieces)


_compiled = jax.jit(_run, static_argnames=("plan", "method"))
