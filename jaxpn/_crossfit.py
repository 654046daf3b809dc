"""Cross-fitting on arrays: fit a model per fold, then score each row with the model that never saw it.

`fit_splits` and `score_splits` are the two compiled programs under `estimate`, `core` and `simulate`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpn._inference.scores import Estimand, Observed, rules, switch_labels
from jaxpn._inference.sums import Sums, cell_sums, fold_sums, plug_in_sums, weighted_scores
from jaxpn._runtime.hashing import key_of, mix, seed_of, shuffle
from jaxpn.learners._base import (
    Learner,
    Params,
    Rows,
    as_treatment,
    fit_each,
    is_thin,
    is_traceable,
    predict_each,
)
from jaxpn.learners._screened import Screened

_BATCH_CELLS = 2**20  # rows x folds x width that one batch of repeats may hold
_SELECTED_FOLDS = 10  # up to here, choosing among the folds is quicker than a gather


class Split(NamedTuple):
    """How rows fall into folds. It holds no outcome."""

    key: Any  # raw key data
    edges: Any  # units are numbered stratum by stratum; these are the strata's limits
    given: ArrayLike  # rows carry their own fold labels


class Block(NamedTuple):
    """Rows in the user's labels, as NumPy or JAX arrays. Padding has weight zero."""

    v: Any
    x: Any
    y: Any
    weight: Any
    unit: Any  # the number of the row, or of its cluster or parcel
    label: Any  # its fold, if `Split.given`
    propensity: Any  # if it is known row by row
    plain_risks: Any = None  # (n, 2) in place of `Nuisance.arm_risks`, if they differ by stratum
    group: Any = None  # the subgroup's number, or -1; for checks on the host
    frequency: Any = None  # the people that a row stands for, if not one

    @property
    def mass(self) -> Any:
        return self.weight if self.frequency is None else self.weight * self.frequency.astype(float)


class Models(NamedTuple):
    """Parameters with leading axes (repeat, fold)."""

    outcome: Params
    treatment: Params | None


class Nuisance(NamedTuple):
    """What scoring needs besides the models."""

    estimand: Estimand
    fold_rate: Any  # (repeat, fold): the chance of treatment, where it is the same for every row
    sample_rate: Any  # the same for the scores without covariates
    varies: ArrayLike  # use `Block.propensity` instead
    arm_risks: Any  # (2,) the constant risks of the scores without covariates
    clip: Any  # (2,) limits on a fitted propensity


class Scored(NamedTuple):
    sums: Sums  # a leading axis of repeats
    clipped: Any  # (repeat,) rows whose fitted propensity was clipped
    risks: Any  # (2 or 3, n) control risk, treated risk and a fitted propensity; mean over repeats
    rule_shares: Any  # (2, n) the share of repeats with d_L = 1 and with d_U = 1
    scores: Any  # (repeat, 7, n), for summing within clusters
    folds: Any  # (repeat, n), likewise


def padded_length(n: int) -> int:
    """The next of a few sizes, so that a similar n reuses the compiled programs."""
    if n <= 128:
        return 128
    octave = 1 << (n - 1).bit_length() - 1
    step = octave // (2 if n <= 2**15 else 4)
    return -(-n // step) * step


def default_repeats(n: int, method: str) -> int:
    """Splits to average. A small sample's rule is unstable, so it gets more."""
    if method == "wald":
        return 1
    padded = padded_length(n)
    return (
        12 if padded <= 384 else 6 if padded <= 1024 else 4 if padded <= 8192 else 2 if padded <= 2**16 else 1
    )


def split_seeds(split: Split, repeats: int) -> Array:
    return mix(seed_of(split.key), jnp.arange(repeats))


def assign(seed: Array, split: Split, unit: Array, label: Array, folds: int) -> tuple[Array, Array]:
    """Each row's fold, and its unit's shuffled rank within that fold. Strata are dealt out evenly."""
    position = shuffle(seed, unit, split.edges)
    return jnp.where(split.given, label, position % folds), position // folds


def arm_totals(split: Split, block: Block, *, folds: int, repeats: int) -> Array:
    """The weight in each (repeat, fold, x, y)."""
    cell = 2 * block.x.astype(jnp.int32) + block.y.astype(jnp.int32)

    def one_split(seed: Array) -> Array:
        fold = assign(seed, split, block.unit, block.label, folds)[0]
        return jax.ops.segment_sum(block.mass.astype(float), 4 * fold + cell, 4 * folds).reshape(-1, 2, 2)

    return jax.lax.map(one_split, split_seeds(split, repeats))


def standardizing_weights(x: Any, propensity: Any, estimand: Estimand) -> tuple[Any, Any]:
    """Weights under which the controls, and the treated, stand for the measure's population.

    Plain arithmetic, so that it serves NumPy and JAX arrays alike.
    """
    exposed = propensity + estimand.swap_arms * (1 - 2 * propensity)
    tilt = 1 + estimand.tilted * (exposed - 1)
    return (1 - x) * tilt / (1 - propensity), x * tilt / propensity


def training_rates(arms: Array) -> Array:
    """Algorithm 1's p: the treated share outside each fold, from (..., fold, x, y) totals."""
    by_arm = arms.sum(-1)
    outside = by_arm.sum(-2, keepdims=True) - by_arm
    return outside[..., 1] / outside.sum(-1)


def _over_repeats(function: Callable[[Any], Any], inputs: Any, repeats: int, cells: int) -> Any:
    """vmap, in equal batches small enough that memory does not grow with the repeats."""
    if repeats == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], inputs)))
    fitting = [size for size in range(2, repeats + 1) if repeats % size == 0 and size * cells <= _BATCH_CELLS]
    return jax.lax.map(function, inputs, batch_size=max(fitting, default=None))


def fit_splits(
    split: Split,
    block: Block,
    *,
    learner: Learner,
    folds: int,
    repeats: int,
    fit_treatment: bool = False,
    outcome_given: bool = False,
    axis: str | None = None,
) -> tuple[Models, Array | None]:
    """Fit every fold of every split. A fold is a mask on the weights, so all share one copy of `v`.

    With a single split, each row's fold is returned too, which spares `score_splits` the shuffle.
    """
    x, y, weight = (
        jnp.asarray(a, a.dtype if is_thin(learner) and a.dtype == np.int8 else np.float32)
        for a in (block.x, block.y, block.weight)
    )
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, np.float32)
    weight = weight if frequency is None else weight.astype(np.float32) * frequency

    def one_split(seed: Array) -> tuple[Models, Array | None]:
        fold, rank = assign(seed, split, block.unit, block.label, folds)
        weights = jnp.where(fold[None] == jnp.arange(folds)[:, None], 0, weight[None])
        rows = Rows(block.v, x, y, weight, rank, axis, frequency)
        fit = partial(fit_each, key=key_of(seed), weights=weights)
        if fit_treatment and isinstance(learner, Screened):
            outcome, treatment = fit(learner.jointly(), rows=rows)
        else:
            outcome = None if outcome_given else fit(learner, rows=rows)
            treatment = fit(learner, rows=as_treatment(rows)) if fit_treatment else None
        return Models(None if outcome_given else outcome, treatment), fold if repeats == 1 else None

    seeds = split_seeds(split, repeats)
    if not is_traceable(learner):
        fits = [one_split(seed)[0] for seed in seeds]
        return Models(*(None if parts[0] is None else list(parts) for parts in zip(*fits, strict=True))), None
    models, fold = _over_repeats(one_split, seeds, repeats, len(x) * folds * (8 + block.v.shape[1]))
    return models, None if fold is None else fold[0]


class _Given(NamedTuple):
    """Risks computed elsewhere, (repeat, fold or 1, 2, n), standing in for parameters."""

    risks: Any


def precomputed(learner: Learner, params: Params | None, v: Array) -> Params | None:
    """Run a host-side learner now, so that the compiled scoring sees only its risks."""
    if params is None or is_traceable(learner):
        return params
    return _Given(np.stack([predict_each(learner, models, v) for models in params]))


def given_risks(risks: Any, repeats: int) -> Params:
    """The user's own (n, 2) out-of-fold risks as `Models.outcome`."""
    return _Given(risks.T[None, None].repeat(repeats, 0))


def _of_own_fold(values: Array, fold: Array) -> Array:
    """From (fold or 1, kind, n or 1) values, the (kind, n) ones of each row's fold."""
    values = jnp.broadcast_to(values, (*values.shape[:2], len(fold)))
    if len(values) > _SELECTED_FOLDS:
        return jnp.take_along_axis(values, fold[None, None], axis=0, mode="clip")[0]
    chosen, *others = jnp.unstack(values)
    for index, other in enumerate(others, 1):
        chosen = jnp.where(fold[None] == index, other, chosen)
    return chosen


def score_splits(
    split: Split | None,
    block: Block,
    models: Models,
    nuisance: Nuisance,
    *,
    learner: Learner | None,
    folds: int,
    method: str,
    uneven: bool,
    keep_rows: bool = False,
    keep_scores: bool = False,
) -> Scored:
    """Sum the scores of a block of rows under every split, in the widest float type that is enabled.

    Without a `split` there is one repeat, and the block's labels are its folds.
    """
    dtype = jnp.result_type(float)
    x, y, weight, known = (jnp.asarray(a, dtype) for a in (block.x, block.y, block.weight, block.propensity))
    known = jnp.where(weight > 0, known, 0.5)  # padding must not divide by zero
    frequency = None if block.frequency is None else jnp.asarray(block.frequency, dtype)

    def counted(values: Array) -> Array:
        return values if frequency is None else values * frequency

    estimand, repeats = nuisance.estimand, len(nuisance.fold_rate)

    def one_split(inputs: tuple[Any, Models, Array]) -> Scored:
        seed, models, fold_rate = inputs
        fold = block.label if split is None else assign(seed, split, block.unit, block.label, folds)[0]

        def predict(params: Params) -> Array:
            return params.risks if isinstance(params, _Given) else predict_each(learner, params, block.v)  # type: ignore[arg-type]

        all_risks = predict(models.outcome)
        risks = list(_of_own_fold(all_risks, fold).astype(dtype))
        if models.treatment is None:
            propensity = jnp.where(nuisance.varies, known, _of_own_fold(fold_rate[:, None, None], fold)[0])
            plain_rate = jnp.where(nuisance.varies, known, nuisance.sample_rate)
            crude = nuisance.arm_risks if block.plain_risks is None else block.plain_risks.T
            plain = Observed(x, y, crude[0], crude[1], plain_rate)
            clipped = jnp.zeros((), dtype)
            rows = Observed(x, y, risks[0], risks[1], propensity)
        else:
            fitted = _of_own_fold(predict(models.treatment), fold)[0].astype(dtype)
            propensity = jnp.clip(fitted, *nuisance.clip)
            rows = plain = Observed(x, y, risks[0], risks[1], propensity)  # crude risks would be confounded
            risks.append(fitted)
            clipped = counted(((fitted != propensity) & (weight > 0)).astype(dtype)).sum()

        scores = weighted_scores(rows, plain, weight, estimand)
        member, plug_in = (weight > 0)[None], jnp.zeros((1, 3), dtype)
        if method == "wald":
            member = member & (fold[None] == jnp.arange(folds)[:, None])

            def in_training(risks: Array, inside: Array) -> Array:
                predicted = Observed(x, y, risks[0].astype(dtype), risks[1].astype(dtype), propensity)
                return plug_in_sums(predicted, jnp.where(inside, 0, counted(weight)), estimand)

            plug_in = jax.vmap(in_training)(jnp.broadcast_to(all_risks, (folds, 2, len(x))), member)
        return Scored(
            Sums(
                *fold_sums(scores, member, frequency),
                cell_sums(rows, weight, estimand, uneven, frequency),
                plug_in,
            ),
            clipped,
            jnp.stack(risks) if keep_rows else None,
            jnp.stack(rules(switch_labels(rows, estimand))) if keep_rows else None,
            jnp.stack(list(map(counted, scores))) if keep_scores else None,
            fold if keep_scores else None,
        )

    inputs = None if split is None else split_seeds(split, repeats), models, nuisance.fold_rate
    scored = _over_repeats(one_split, inputs, repeats, len(x) * folds * 8)
    if not keep_rows:
        return scored
    return scored._replace(risks=scored.risks.mean(0), rule_shares=scored.rule_shares.mean(0, jnp.float32))
