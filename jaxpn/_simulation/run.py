"""Run a Monte Carlo study: replications in vmapped batches, shared out over the local devices.

Replication r draws its data and its folds from the seed's key folded with r. Its trial is therefore the same
whatever the batch size, and whether or not the study was resumed from a checkpoint.
"""

import os
import re
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, PRNGKeyArray, UInt32

from jaxpn import core
from jaxpn._errors import InputError
from jaxpn._estimands.causation import named
from jaxpn._options import check_count, check_level, check_method, check_seed, check_share
from jaxpn._runtime.compiling import Program
from jaxpn._runtime.progress import progress
from jaxpn._runtime.settings import local_devices, running, versions
from jaxpn._simulation import checkpoint as checkpoints
from jaxpn._simulation.designs import Design, checked_risks, draw_trial
from jaxpn._simulation.summary import RECORDED, Draws, Simulation
from jaxpn._steps.prepare import cell_totals, default_repeats, padded_length
from jaxpn.learners._base import is_traceable
from jaxpn.learners._choice import as_learner, describe
from jaxpn.learners._linear import Constant, Logistic

# A device's batch is sized by a rough count of array entries, rows × models × columns, to bound its memory.
_ENTRIES_PER_DEVICE = 2**22
_WORKING_COLUMNS = 8  # counted for each row beside its covariates
_FLEXIBLE_LEARNER_COST = 16  # a learner that is neither logistic nor constant counts as so many models
_MOST_TRIALS_PER_DEVICE = 64

_SECONDS_BETWEEN_SAVES = 2.0  # each save writes all the draws again
_FINGERPRINT_ROWS = 64  # stored checkpoints hold the risks at so many rows, so it cannot change
_SAME_LEARNER_TOLERANCE = 1e-5  # models are trained in float32, so a repeated fit may differ by rounding
_BY_REPLICATION = PartitionSpec("replications")


class _BatchRunner(NamedTuple):
    """The means to simulate and analyse `size` consecutive replications at a time."""

    run: Callable[[int], Draws]  # takes the number of the batch's first replication
    size: int


def simulate(
    design: str | Design | tuple[Any, Any] = "paper",
    *,
    n: int = 500,
    replications: int = 1000,
    lam: float | Sequence[float] = (0.0, 1.0),
    threshold: float = 0.5,
    measure: str = "pn",
    method: str = "score",
    learner: Any = "auto",
    folds: int = 5,
    repeats: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | None = None,
) -> Simulation:
    """Return the bias, width, coverage and power of jaxpn's analysis over many simulated trials.

    Args:
        design: a built-in design's name, a `Design`, or a pair of risk functions (control, treated).
        n: rows in each trial.
        replications: trials. A longer run with the same seed starts with the same ones.
        lam: where the true value lies between the bounds, from 0 (lower) to 1 (upper). It leaves the
            observed data alone, so one set of fits serves every value.
        threshold: `power` is the probability of showing that the measure exceeds it.
        checkpoint: a file that keeps finished replications. Run the same call again to resume or extend.

    The other arguments are those of `jaxpn.estimate`.
    """
    design = _as_design(design)
    n = check_count("n", n, 4)
    replications = check_count("replications", replications, 2)
    method = check_method(method)
    resolved_learner = as_learner(learner)
    analysis = {
        "measure": named(measure).name,
        "method": method,
        "folds": check_count("folds", folds, 2, n // 2),
        "repeats": default_repeats(n, method) if repeats is None else check_count("repeats", repeats, 1),
        "level": check_level(level),
    }
    lams = [check_share("lam", value) for value in np.atleast_1d(np.asarray(lam, object)).tolist()]
    seed = check_seed(seed)
    threshold = check_share("threshold", threshold)
    truth = design.bounds(measure)
    learner_description = describe(learner)
    learner_without_addresses = re.sub(r" at 0x\w+", "", learner_description)
    # With the risk functions, these settings determine the draws. A checkpoint must match them all.
    study = {
        "n": n,
        **analysis,
        "seed": seed,
        "learner": learner_without_addresses,
        "covariates": design.covariates,
        "p": design.p,
    }

    with running(local_devices(device)[0]):
        checkpoint_study = study | {"risks": _risk_fingerprint(design)}
        runner = _batch_runner(
            design, n, replications, seed, device, analysis | {"learner": resolved_learner}
        )
        path = None if checkpoint is None else Path(checkpoint)
        stored_draws = np.empty((0, len(RECORDED), 2))
        outdated = 0
        if path is not None and path.exists():
            stored_draws, outdated = checkpoints.load(path, checkpoint_study)
        # A description with a memory address in it cannot tell two optimizers apart; their results can.
        if learner_description != learner_without_addresses and len(stored_draws) > 0:
            _require_same_first_replication(runner, stored_draws, path)
        save = None if path is None else partial(checkpoints.save, path, checkpoint_study, outdated=outdated)
        draws = _complete_draws(runner, stored_draws, replications, save)

    is_defined = ~np.isnan(draws).any((1, 2))
    if is_defined.sum() < 2:
        raise InputError(f"At n={n}, almost no simulated trial has an exposed case and both arms. Raise n.")
    settings = {"design": design.name, "replications": replications, "lam": lams, "threshold": threshold}
    return Simulation(
        truth=truth,
        draws=dict(zip(RECORDED, draws[is_defined].swapaxes(0, 1), strict=True)),
        undefined=int((~is_defined).sum()),
        settings=settings | study | {"versions": versions()},
    )


def _as_design(design: Any) -> Design:
    """Return the `Design` that a name, a pair of risk functions, or a design itself stands for."""
    if isinstance(design, tuple | list) and len(design) == 2:
        control_risk, treated_risk = design
        return Design(control_risk, treated_risk)
    return design if isinstance(design, Design) else Design.named(design)


def _risk_fingerprint(design: Design) -> list[list[float]]:
    """Return the design's risks at fixed, scattered covariates, by which a checkpoint recognizes it."""
    positions = np.arange(_FINGERPRINT_ROWS * design.covariates, dtype=float)
    v = np.sin(positions**2).reshape(_FINGERPRINT_ROWS, -1)
    return checked_risks(design, v).tolist()


def _require_same_first_replication(runner: _BatchRunner, stored_draws: Draws, path: Path | None) -> None:
    """Run the first replication again, and raise InputError unless it gives what the checkpoint holds."""
    repeated = runner.run(0)[0]
    if not np.allclose(repeated, stored_draws[0], atol=_SAME_LEARNER_TOLERANCE, equal_nan=True):
        raise InputError(f"The checkpoint {str(path)!r} is from another learner. Name another file.")


def _complete_draws(
    runner: _BatchRunner, stored_draws: Draws, replications: int, save: Callable[[Draws], None] | None
) -> Draws:
    """Return the draws of the first `replications` trials, running those that are not yet stored.

    `save` receives all the draws so far after the first batch, after the last, and every few seconds.
    """
    batches = [stored_draws]
    last_saved_at = -np.inf
    with progress("Simulating", replications, len(stored_draws)) as advance:
        for first in range(len(stored_draws), replications, runner.size):
            batch = runner.run(first)[: replications - first]
            batches.append(batch)
            advance(len(batch))
            if save is None:
                continue
            is_last = first + runner.size >= replications
            if is_last or time.monotonic() > last_saved_at + _SECONDS_BETWEEN_SAVES:
                save(np.concatenate(batches))
                last_saved_at = time.monotonic()
    return np.concatenate(batches)[:replications]


def _batch_runner(
    design: Design, n: int, replications: int, seed: int, device: str | None, analysis: dict[str, Any]
) -> _BatchRunner:
    """Return a runner for trials of `n` rows, which are analysed with the keyword arguments in `analysis`.

    A learner that JAX cannot trace cannot be vmapped, so its batches hold one trial.
    """
    devices = local_devices(device)
    mesh = Mesh(np.array(devices), ("replications",))
    can_vmap = is_traceable(analysis["learner"])
    batch_size = 1
    if can_vmap:
        trials_needed = -(-replications // len(devices))  # on each device, rounded up
        batch_size = len(devices) * min(_trials_per_device(n, design.covariates, analysis), trials_needed)

    def trial(study_key: PRNGKeyArray, replication: UInt32[Array, ""]) -> tuple[Array, ...]:
        key = jax.random.fold_in(study_key, replication)
        return jax.random.key_data(key), *draw_trial(design, key, n)

    # Drawing is compiled apart from the analysis, which every design then shares. It is compiled anew on each
    # call, because a risk function may read a variable that has changed.
    sharding = NamedSharding(mesh, _BY_REPLICATION) if batch_size > 1 else None
    draw_trials = jax.jit(jax.vmap(trial, in_axes=(None, 0)), out_shardings=sharding)

    def run(first: int) -> Draws:
        trials = draw_trials(jax.random.key(seed), np.arange(first, first + batch_size, dtype=np.uint32))
        if can_vmap:
            return np.asarray(replicate_batch(*trials, mesh=mesh, **analysis))
        key_data, x, y, v = (array[0] for array in trials)
        return np.asarray(_replicate(key_data, x, y, v, **analysis))[None]

    return _BatchRunner(run, batch_size)


def _trials_per_device(n: int, covariates: int, analysis: dict[str, Any]) -> int:
    """Return how many trials one device may analyse at once within its budget of memory; at least 1."""
    models = analysis["folds"] * analysis["repeats"]
    if not isinstance(analysis["learner"], Logistic | Constant):
        models *= _FLEXIBLE_LEARNER_COST
    entries_per_trial = padded_length(n) * models * (_WORKING_COLUMNS + covariates)
    return min(max(_ENTRIES_PER_DEVICE // entries_per_trial, 1), _MOST_TRIALS_PER_DEVICE)


@Program
def replicate_batch(*trials: Array, mesh: Mesh, **static: Any) -> Float[Array, "replication recorded side"]:
    """Return the `RECORDED` pairs of a batch of trials, sharded over the devices and vmapped on each.

    `trials` holds the arrays that `_replicate` takes, each with a leading axis of replications.
    """
    on_one_device = jax.vmap(partial(_replicate, **static))
    on_all_devices = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=_BY_REPLICATION, out_specs=_BY_REPLICATION, check_vma=False
    )
    return on_all_devices(*trials)


def _replicate(
    key_data: UInt32[Array, " word"],
    x: Bool[Array, " n"],
    y: Bool[Array, " n"],
    v: Float[Array, "n covariate"],
    *,
    level: float,
    **analysis: Any,
) -> Float[Array, "recorded side"]:
    """Analyse one trial, and return its `RECORDED` pairs, or NaN if `estimate` would refuse its data."""
    fit = core.estimate(jax.random.wrap_key_data(key_data), x, y, v, **analysis)

    # Each field of `limits` has a leading axis: the covariate-adjusted bounds, then the unadjusted ones.
    if analysis["method"] == "exact":  # the two tests differ in kind, so they cannot be vmapped
        limits = _stack_trees(core.limits(fit.bounds, level), core.limits(fit.no_covariates, level))
    else:
        limits = jax.vmap(core.limits, in_axes=(0, None))(_stack_trees(fit.bounds, fit.no_covariates), level)
    adjusted, unadjusted = 0, 1

    signed_critical_value = NormalDist().inv_cdf((1 + level) / 2) * jnp.array([[-1, 1]])
    pairs = [
        jnp.sort(jnp.clip(fit.bounds.raw, 0, 1)),
        fit.bounds.se,
        limits.one_sided[adjusted],
        limits.interval[adjusted],
        limits.set_interval[adjusted],
        limits.interval[unadjusted],
    ]
    # Under monotonicity: Wald intervals around the delta-method estimate and the efficient one.
    monotone_estimates = fit.monotone[:, :1]
    monotone_margins = signed_critical_value * fit.monotone[:, 1:]
    pairs.extend(jnp.clip(monotone_estimates + monotone_margins, 0, 1))

    counts = cell_totals(x.astype(int), y, jnp.ones(len(x)), 2)  # over (arm, outcome)
    has_case = named(analysis["measure"]).pieces().crude_denominator(counts) > 0
    arms_fill_folds = counts.sum(1).min() >= analysis["folds"]
    return jnp.where(has_case & arms_fill_folds, jnp.stack(pairs), jnp.nan)


def _stack_trees(*trees: Any) -> Any:
    """Return one pytree whose leaves are those of `trees`, stacked on a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
