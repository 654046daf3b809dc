"""The compiled programs of `estimate`, and the device meshes that they run on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from jaxpn._estimands.estimand import Pieces
from jaxpn._inference.bounds import Bounds, Estimate, summarize
from jaxpn._inference.intervals import Limits, limits, pvalue
from jaxpn._inference.sums import table_sums
from jaxpn._runtime.compiling import Program
from jaxpn._steps import fit as fitting
from jaxpn._steps import folds
from jaxpn._steps import score as scoring
from jaxpn._steps.records import Block, Models, Scored, Split
from jaxpn.learners._base import predict_each

SHARD_FROM_ROWS = 2**14
_MOST_SHARDS = 64  # every padded length and minibatch divides by it
_AXES = ("hosts", "rows")
_small = partial(Program, effort=0)


def row_mesh(devices: list[Any], rows: int, *, across_hosts: bool = False) -> Mesh | None:
    """A (hosts, rows) mesh, or None where one device does better."""
    processes = range(jax.process_count()) if across_hosts else [jax.process_index()]
    grid = [jax.local_devices(process, devices[0].platform) for process in processes]
    each = min(1 << min(map(len, grid)).bit_length() - 1, _MOST_SHARDS) if rows >= SHARD_FROM_ROWS else 1
    return Mesh(np.array([own[:each] for own in grid]), _AXES) if each * len(grid) > 1 else None


def shard(block: Block, mesh: Mesh | None) -> Block:
    """This host's block, laid over its devices."""
    block = block._replace(group=None)
    if mesh is None:
        return block
    return jax.tree.map(
        partial(jax.make_array_from_process_local_data, NamedSharding(mesh, Spec(_AXES))), block
    )


def everywhere(tree: Any, mesh: Mesh) -> Any:
    return jax.device_put(tree, NamedSharding(mesh, Spec()))


def fetched(tree: Any) -> Any:
    """For many small arrays this is quicker than `jax.device_get`."""
    return jax.tree.map(np.asarray, tree)


def to_host(tree: Any) -> Any:
    """NumPy copies of arrays that every device holds whole."""
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), tree)


def _over(mesh: Mesh | None, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


@Program
def fit(split: Split, block: Block, *, mesh: Mesh | None, **static: Any) -> tuple[Models, Array | None]:
    run = partial(fitting.fit, axis=None if mesh is None else "rows", **static)
    return _over(mesh, run, (Spec(), Spec(_AXES)), (Spec(), Spec(_AXES)))(split, block)


@Program
def score(*arrays: Any, mesh: Mesh | None, **static: Any) -> Scored:
    def run(*arrays: Any) -> Scored:
        scored = scoring.score(*arrays, **static)
        if mesh is None:
            return scored
        sums, clipped = jax.lax.psum((scored.sums, scored.clipped), _AXES)
        return scored._replace(sums=sums, clipped=clipped)

    def rows_last(axes: int) -> Spec:
        return Spec(*[None] * (axes - 1), _AXES)

    by_cluster = (rows_last(3), rows_last(2)) if static["clustered"] else (None, None)
    in_specs = Spec(), Spec(_AXES), Spec(), rows_last(4), Spec()
    out_specs = Scored(Spec(), Spec(), rows_last(2), rows_last(2), *by_cluster)  # type: ignore[arg-type]
    return _over(mesh, run, in_specs, out_specs)(*arrays)


arm_totals = Program(folds.arm_totals)
conclude = _small(summarize)


@_small
def conclude_table(counts: Array, pieces: Pieces, *, method: str) -> Estimate:
    return summarize(table_sums(counts, pieces), None, pieces, True, None, method=method, fitted=False)


@_small
def infer(bounds: Bounds, level: Array, threshold: Array) -> tuple[Limits, Array]:
    return limits(bounds, level), pvalue(bounds, threshold)


@Program
def risk_moments(params: Any, v: Array, *, learner: Any) -> Array:
    """The (2, n) risks' mean and variance over the folds' models, averaged over the repeats."""

    def of_split(models: Any) -> Array:
        risks = predict_each(learner, models, v)
        return jnp.stack([risks.mean(0), risks.var(0)])

    return jax.lax.map(of_split, params).mean(0)
