"""The compiled programs of `estimate`, and the device meshes that they run on.

A `Program` takes arrays by position and static settings by keyword. Those that take a `mesh` divide the rows
among its devices, and copy everything else to each of them. With None for the mesh they run on one device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from jaxpn._coding.encoder import Recipe
from jaxpn._coding.plans import FARTHEST
from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.betting import Rounds
from jaxpn._inference.bounds import Bounds, Estimate, of_ratio, summarize
from jaxpn._inference.exact import without_covariates
from jaxpn._inference.intervals import Limits, limits, pvalue
from jaxpn._inference.ratio import RatioTest
from jaxpn._inference.sums import table_sums
from jaxpn._runtime.compiling import Program
from jaxpn._steps import bet as betting
from jaxpn._steps import fit as fitting
from jaxpn._steps import folds, ledger, rounds
from jaxpn._steps import score as scoring
from jaxpn._steps.records import Block, Models, Scored, Split
from jaxpn.learners._base import AXES, IN_BOUNDS, Params, is_traceable, predict_each

SHARD_FROM_ROWS = 2**14  # with fewer rows, one device does better
_MOST_SHARDS = 64  # every padded length and minibatch divides by it

_REPLICATED = PartitionSpec()
_ROWS_FIRST = PartitionSpec(AXES)

# Decorators for programs that run too briefly to repay the compiler's optimizations. Those that work on sums
# alone also stay on the CPU.
_brief = partial(Program, effort=0)
_brief_on_host = partial(_brief, on_host=True)


# Meshes


def row_mesh(devices: list[Any], rows: int, *, across_hosts: bool = False) -> Mesh | None:
    """Return a mesh with the axes (hosts, rows), or None where one device does better.

    Every host gives it the same number of devices, which is a power of 2.
    """
    by_host = [devices]
    if across_hosts:
        by_host = [jax.local_devices(process, devices[0].platform) for process in range(jax.process_count())]
    per_host = 1
    if rows >= SHARD_FROM_ROWS:
        fewest = min(len(of_host) for of_host in by_host)
        per_host = min(1 << (fewest.bit_length() - 1), _MOST_SHARDS)
    if per_host * len(by_host) <= 1:
        return None
    return Mesh(np.array([of_host[:per_host] for of_host in by_host]), AXES)


def shard(rows: Any, mesh: Mesh | None) -> Any:
    """Return this host's NumPy arrays with their rows divided among its devices. JAX's are left alone."""
    if mesh is None:
        return rows
    sharding = NamedSharding(mesh, _ROWS_FIRST)

    def shard_column(column: Any) -> Array:
        if isinstance(column, Array):
            return column
        return jax.make_array_from_process_local_data(sharding, column)

    return jax.tree.map(shard_column, rows)


def everywhere(tree: Any, mesh: Mesh) -> Any:
    """Return the arrays with a copy on every device of the mesh."""
    return jax.device_put(tree, NamedSharding(mesh, _REPLICATED))


def fetched(tree: Any) -> Any:
    """Return the arrays as NumPy's. Of one that is replicated over several hosts, this host's copy is taken.

    It is quicker than `jax.device_get`.
    """

    def fetch(array: Array) -> np.ndarray:
        return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))

    return jax.tree.map(fetch, tree)


def _rows_last(axes: int) -> PartitionSpec:
    """Return the layout of an array with so many axes, the last of which is its rows."""
    leading = [None] * (axes - 1)
    return PartitionSpec(*leading, AXES)


def _on_mesh(mesh: Mesh | None, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    """Return the function as one that runs on each device's rows, or as it is if there is no mesh."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


# Fitting and scoring


@Program
def fit(split: Split, block: Block, starts: Any, *, mesh: Mesh | None, **static: Any) -> Any:
    """Return what `_steps.fit.fit` does. With a mesh, `starts` numbers each device's first row."""

    def run(split: Split, block: Block, starts: Any) -> tuple[Models, Array | None]:
        return fitting.fit(split, block, None if starts is None else starts[0], **static)

    in_specs = _REPLICATED, _ROWS_FIRST, _ROWS_FIRST
    out_specs = _REPLICATED, _ROWS_FIRST  # the models, and each row's fold
    return _on_mesh(mesh, run, in_specs, out_specs)(split, block, starts)


@_brief
def score(*arrays: Any, mesh: Mesh | None, **static: Any) -> Scored:
    """Return what `_steps.score.score` does, with the sums added up over the mesh."""

    def run(*arrays: Any) -> Scored:
        scored = scoring.score(*arrays, **static)
        if mesh is None:
            return scored
        sums, clipped = jax.lax.psum((scored.sums, scored.clipped), AXES)
        return scored._replace(sums=sums, clipped=clipped)

    # The arrays are the split, the block, the models, the predictions from outside, and the other nuisances.
    in_specs = _REPLICATED, _ROWS_FIRST, _REPLICATED, _rows_last(4), _REPLICATED
    out_specs = Scored(
        sums=_REPLICATED,  # type: ignore[arg-type]
        clipped=_REPLICATED,
        risks=_rows_last(2),
        rule_shares=_rows_last(2),
        scores=_rows_last(3) if static["clustered"] else None,
        folds=_rows_last(2) if static["clustered"] else None,
        rows=_rows_last(2) if static["keeps"] else None,
    )
    return _on_mesh(mesh, run, in_specs, out_specs)(*arrays)


@Program
def encode(raw: list[Array], recipe: Recipe) -> Float[Array, "n column"]:
    """Return what `Encoder.transform` would, computed on the device from the columns of `Encoder.raw`."""
    source, level, is_flag, centre, factor = (field[:, None] for field in recipe)
    raw_values = jnp.stack(raw).at[source[:, 0]].get(**IN_BOUNDS).astype(float)
    is_missing = jnp.isnan(raw_values)
    number_or_indicator = jnp.where(level < 0, raw_values, raw_values == level)
    values = jnp.where(is_flag, is_missing, number_or_indicator)
    scaled = jnp.clip((values - centre) * factor, -FARTHEST, FARTHEST)
    return jnp.where(is_missing & ~is_flag, 0, scaled).astype(np.float32).T  # 0 is the column's centre


@_brief
def pick(
    v: Float[Array, "n column"] | None,
    risks: Float[Array, "kind n"],
    rule_shares: Float[Array, "side n"],
    rows: Int[Array, " chosen"],
) -> list[Any]:
    """Return the covariates, risks and rule shares of the chosen rows, each with the rows first."""
    return [None if v is None else v[rows], risks[:, rows].T, rule_shares[:, rows].T]


arm_totals = Program(folds.arm_totals)
enter = Program(ledger.enter)


# From sums to estimates and limits

conclude = _brief_on_host(summarize)
conclude_ratio = _brief_on_host(of_ratio)
with_doubted_baseline = _brief_on_host(RatioTest.with_doubted_baseline)


@_brief_on_host
def conclude_table(counts: Float[Array, "arm cell"], pieces: Pieces, *, method: str) -> Estimate:
    """Return the estimate for a randomized trial that is given as a table of counts."""
    return summarize(table_sums(counts, pieces), None, pieces, True, None, method=method, fitted=False)


@_brief_on_host
def infer(bounds: Bounds, level: Array, threshold: Array) -> tuple[Limits, Array]:
    """Return the confidence limits at this level, and the p-value at this threshold."""
    return limits(bounds, level), pvalue(bounds, threshold)


_infer_optimized = Program(infer.function, on_host=True)


def inferring(method: str, pieces: Pieces) -> Program:
    """Return `infer`, compiled with the effort that suits the test.

    The loops of an exact test, and of one on many cells or pieces, are long enough to repay optimization.
    """
    if method == "exact" or max(pieces.cells, pieces.forms.shape[1]) > 2:
        return _infer_optimized
    return infer


# The exact method


@Program
def dealt(
    deal: rounds.Deal, unit: Int[Array, " n"], *, by_arm: bool
) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Return each row's round, and its position after the shuffle."""
    rows = rounds.deal_rows(deal, unit, by_arm=by_arm)
    return rows.round, rows.position


@Program
def bet(constants: Any, block: Block, given: Any, *, mesh: Mesh | None, **static: Any) -> Rounds:
    """Return what `_steps.bet.bet` does, added up over the mesh.

    The `constants` are the deal, the models, the caps and the pieces. If predictions are `given`, they take
    the place of the models.
    """

    def run(constants: Any, block: Block, given: Any) -> Rounds:
        deal, models, caps, pieces = constants
        sums = betting.bet(deal, block, given or models, caps, pieces, **static)
        return sums if mesh is None else jax.lax.psum(sums, AXES)

    in_specs = _REPLICATED, _ROWS_FIRST, _rows_last(4)
    return _on_mesh(mesh, run, in_specs, _REPLICATED)(constants, block, given)


heaviest = _brief(betting.heaviest)
plain_test = Program(without_covariates, on_host=True)
betting_test = Program(betting.test_of, on_host=True)


# Predictions for other rows


@Program
def risk_moments(
    params: Params, v: Float[Array, "n column"], *, learner: Any
) -> Float[Array, "2 prediction n"]:
    """Return the predictions' mean and variance over the folds' models, each averaged over the repeats."""

    def of_split(models: Params) -> Array:
        risks = predict_each(learner, models, v)
        return jnp.stack([risks.mean(0), risks.var(0)])

    return jax.lax.map(of_split, params).mean(0)


def moments_of_risks(
    params: Params, v: Float[np.ndarray, "n column"], learner: Any
) -> Float[np.ndarray, "2 prediction n"]:
    """Return what `risk_moments` does, for any learner, including one that JAX cannot trace."""
    if is_traceable(learner):
        return np.asarray(risk_moments(params, v, learner=learner))
    # The axes are (repeat, fold, prediction, n).
    risks = np.array([predict_each(learner, of_split, v) for of_split in params])  # type: ignore[arg-type]
    return np.stack([risks.mean((0, 1)), risks.var(1).mean(0)])
