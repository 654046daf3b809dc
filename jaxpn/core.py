"""The pure layer: arrays in, a pytree out. Everything here can be `jit`ted and `vmap`ped.

It checks no data. It infers in float64 under `jax.enable_x64(True)`, and in float32 otherwise.

>>> import jax, jax.numpy as jnp
>>> x, y = jnp.arange(400) % 2, (jnp.arange(400) % 8 < 3).astype(int)
>>> fit = estimate(jax.random.key(0), x, y, jnp.linspace(0, 1, 400)[:, None], learner="logistic")
>>> limits(fit.bounds).interval.shape
(2,)
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpn import _crossfit as crossfit
from jaxpn._errors import InputError
from jaxpn._inference import intervals
from jaxpn._inference.bounds import Bounds, summarize
from jaxpn._inference.intervals import Limits
from jaxpn._inference.scores import Estimand, Observed, ratio_influence, ratio_terms, row_scores
from jaxpn._options import check_count, check_measure, check_method
from jaxpn._runtime.settings import own_settings
from jaxpn.learners._base import Learner, is_traceable
from jaxpn.learners._choice import as_learner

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
    propensity: ArrayLike | None = None,
) -> Fit:
    """Cross-fitted bounds from a 0/1 treatment `x`, a 0/1 outcome `y` and (n, d) covariates `v`.

    `propensity` is the known chance of treatment, one number or one per row; by default it is the treated
    share. The other keywords are those of `jaxpn.estimate`, and are static. The key `jax.random.key(s)`
    gives the folds of `seed=s`.
    """
    x, v = jnp.asarray(x), jnp.asarray(v, float)
    v = v.reshape(len(v), -1)
    repeats = crossfit.default_repeats(len(x), method) if repeats is None else repeats
    traced = any(isinstance(a, jax.core.Tracer) for a in (key, x, y, v, propensity))
    learner, static = as_learner(learner, traced=traced), _static(method, folds, repeats)
    run = _compiled if is_traceable(learner) else _estimate
    return run(
        key, x, jnp.asarray(y), v, None, propensity, _estimand(measure, propensity), learner=learner, **static
    )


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
) -> Fit:
    """Bounds from your own (n, 2) out-of-fold risks. `raw` and `se` are differentiable in the risks.

    Only `method="wald"` uses `folds`: it deals the rows out as `estimate` does with `jax.random.key(0)`.
    """
    x, static = jnp.asarray(x), _static(method, folds, 1)
    arguments = jnp.zeros((len(x), 0)), jnp.asarray(risks), propensity, _estimand(measure, propensity)
    return _compiled(jax.random.key(0), x, y, *arguments, learner=None, **static)


@own_settings()
def influence_values(
    x: ArrayLike, y: ArrayLike, risks: ArrayLike, *, measure: str = "pn", propensity: ArrayLike | None = None
) -> Array:
    """The (n, 2) estimated influence of each row on the lower and the upper bound: Theorem 1's EIFs."""
    x, y, risks = (jnp.asarray(a, float) for a in (x, y, risks))
    estimand, rate = _estimand(measure, propensity), x.mean() if propensity is None else propensity
    scores = row_scores(Observed(x, y, risks[:, 0], risks[:, 1], jnp.asarray(rate)), estimand)
    numerators, denominator = ratio_terms(scores, estimand)
    bounds = numerators.mean(1, keepdims=True) / denominator.mean()
    return ratio_influence(numerators, denominator[None], bounds, denominator.mean()).T


def _static(method: str, folds: int, repeats: int) -> dict[str, Any]:
    folds, repeats = check_count("folds", folds, 2), check_count("repeats", repeats, 1)
    return {"method": check_method(method), "folds": folds, "repeats": repeats}


def _estimand(measure: str, propensity: ArrayLike | None) -> Estimand:
    if isinstance(propensity, str):
        raise InputError(f"propensity={propensity!r}: the pure layer takes numbers. Use jaxpn.estimate.")
    varies = propensity is not None and jnp.ndim(propensity) > 0
    return Estimand.of(check_measure(measure), "known" if varies else "randomized")


def _unsharded(values: Any) -> Any:
    """Folds are dealt over all rows, which JAX refuses to do along an explicit mesh axis."""
    is_sharded = isinstance(values, Array) and any(jax.typeof(values).sharding.spec)
    return jax.sharding.reshard(values, jax.sharding.PartitionSpec()) if is_sharded else values


def _estimate(
    key: Array,
    x: Array,
    y: Array,
    v: Array,
    risks: Array | None,
    propensity: ArrayLike | None,
    estimand: Estimand,
    *,
    learner: Learner | None,
    method: str,
    folds: int,
    repeats: int,
) -> Fit:
    x, y, v, risks, propensity = jax.tree.map(_unsharded, (x, y, v, risks, propensity))
    n, treated = len(x), x > 0
    x, y = treated.astype(float), jnp.asarray(y, float)
    varies = propensity is not None and jnp.ndim(propensity) > 0
    known = jnp.broadcast_to(jnp.asarray(x.mean() if propensity is None else propensity, float), n)

    def pad(values: Array) -> Array:
        widths = [(0, crossfit.padded_length(n) - n)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths)

    treated_so_far = jnp.cumsum(treated, dtype=jnp.int32)
    controls = n - treated_so_far[-1]
    unit = pad(
        jnp.where(treated, controls + treated_so_far - 1, jnp.arange(n, dtype=jnp.int32) - treated_so_far)
    )
    split = crossfit.Split(jax.random.key_data(key), jnp.array([0, controls, n], jnp.int32), False)
    spread = v.std(0, keepdims=True)
    scaled = (v - v.mean(0, keepdims=True)) / jnp.where(spread > 0, spread, 1)
    block = crossfit.Block(pad(scaled), pad(x), pad(y), pad(jnp.ones(n)), unit, unit, pad(known))

    if learner is None:
        models = crossfit.Models(crossfit.given_risks(pad(risks), 1), None)  # type: ignore[arg-type]
    else:
        fitted, _ = crossfit.fit_splits(split, block, learner=learner, folds=folds, repeats=repeats)
        models = crossfit.Models(crossfit.precomputed(learner, fitted.outcome, block.v), None)

    arms, fold_rate = None, jnp.full((repeats, folds), known[0])
    if method == "wald":
        arms = crossfit.arm_totals(split, block, folds=folds, repeats=repeats)
        fold_rate = crossfit.training_rates(arms) if propensity is None else fold_rate
    weights = jnp.stack(crossfit.standardizing_weights(x, known, estimand))
    arm_risks = (weights * y[None]).sum(1) / weights.sum(1)
    nuisance = crossfit.Nuisance(estimand, fold_rate, x.mean(), varies, arm_risks, jnp.zeros(2))
    static: dict[str, Any] = {"learner": learner, "folds": folds, "method": method, "uneven": varies}
    scored = crossfit.score_splits(split, block, models, nuisance, keep_rows=True, **static)
    found = summarize(scored.sums, arms, estimand, not varies, None, method=method)
    delta = jnp.stack([found.no_covariates.raw[0], found.no_covariates.se[0]])
    return Fit(found.bounds, found.no_covariates, jnp.stack([delta, found.monotone]), scored.risks.T[:n])


_compiled = partial(jax.jit, static_argnames=("learner", "method", "folds", "repeats"))(_estimate)
