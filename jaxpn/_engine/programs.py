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
from jaxpn.learners._base import AXES, IN_BOUNDS, is_traceable, predict_each

SHARD_FROM_ROWS = 2**14
_MOST_SHARDS = 64  # every padded length and minibatch divides by it
_small = partial(Program, effort=0)
_of_sums = partial(_small, on_host=True)


def row_mesh(devices: list[Any], rows: int, *, across_hosts: bool = False) -> Mesh | None:
    """A (hosts, rows) mesh, or None where one device does better."""
    grid = [devices]
    if across_hosts:
        grid = [jax.local_devices(process, devices[0].platform) for process in range(jax.process_count())]
    each = min(1 << min(map(len, grid)).bit_length() - 1, _MOST_SHARDS) if rows >= SHARD_FROM_ROWS else 1
    return Mesh(np.array([own[:each] for own in grid]), AXES) if each * len(grid) > 1 else None


def shard(rows: Any, mesh: Mesh | None) -> Any:
    """This host's arrays, laid over its devices."""
    if mesh is None:
        return rows
    sharding = NamedSharding(mesh, Spec(AXES))
    return jax.tree.map(
        lambda a: a if isinstance(a, Array) else jax.make_array_from_process_local_data(sharding, a), rows
    )


def everywhere(tree: Any, mesh: Mesh) -> Any:
    return jax.device_put(tree, NamedSharding(mesh, Spec()))


def fetched(tree: Any) -> Any:
    """NumPy copies; of an array over several hosts, this one's. It is quicker than `jax.device_get`."""
    return jax.tree.map(lambda a: np.asarray(a if a.is_fully_addressable else a.addressable_data(0)), tree)


def _over(mesh: Mesh | None, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


@Program
def fit(split: Split, block: Block, starts: Any, *, mesh: Mesh | None, **static: Any) -> Any:
    """`starts` holds each device's first row, if there is a mesh."""

    def run(split: Split, block: Block, starts: Any) -> tuple[Models, Array | None]:
        return fitting.fit(split, block, None if starts is None else starts[0], **static)

    return _over(mesh, run, (Spec(), Spec(AXES), Spec(AXES)), (Spec(), Spec(AXES)))(split, block, starts)


@_small
def score(*arrays: Any, mesh: Mesh | None, **static: Any) -> Scored:
    def run(*arrays: Any) -> Scored:
        scored = scoring.score(*arrays, **static)
        if mesh is None:
            return scored
        sums, clipped = jax.lax.psum((scored.sums, scored.clipped), AXES)
        return scored._replace(sums=sums, clipped=clipped)

    def rows_last(axes: int) -> Spec:
        return Spec(*[None] * (axes - 1), AXES)

    scores, fold = (rows_last(3), rows_last(2)) if static["clustered"] else (None, None)
    in_specs = Spec(), Spec(AXES), Spec(), rows_last(4), Spec()
    kept = rows_last(2) if static["keeps"] else None
    out_specs = Scored(Spec(), Spec(), rows_last(2), rows_last(2), scores, fold, kept)  # type: ignore[arg-type]
    return _over(mesh, run, in_specs, out_specs)(*arrays)


@Program
def encode(raw: list[Array], recipe: Recipe) -> Array:
    """What `Encoder.transform` gives, from `Encoder.raw`."""
    source, level, is_flag, centre, factor = (part[:, None] for part in recipe)
    cells = jnp.stack(raw).at[source[:, 0]].get(**IN_BOUNDS).astype(float)
    missing = jnp.isnan(cells)
    values = jnp.where(is_flag, missing, jnp.where(level < 0, cells, cells == level))
    scaled = jnp.clip((values - centre) * factor, -FARTHEST, FARTHEST)
    return jnp.where(missing & ~is_flag, 0, scaled).astype(np.float32).T


@_small
def pick(v: Array | None, risks: Array, rule_shares: Array, rows: Array) -> list[Any]:
    return [None if v is None else v[rows], risks[:, rows].T, rule_shares[:, rows].T]


arm_totals = Program(folds.arm_totals)
enter = Program(ledger.enter)
conclude, conclude_ratio = _of_sums(summarize), _of_sums(of_ratio)
with_doubted_baseline = _of_sums(RatioTest.with_doubted_baseline)


@_of_sums
def conclude_table(counts: Array, pieces: Pieces, *, method: str) -> Estimate:
    return summarize(table_sums(counts, pieces), None, pieces, True, None, method=method, fitted=False)


@_of_sums
def infer(bounds: Bounds, level: Array, threshold: Array) -> tuple[Limits, Array]:
    return limits(bounds, level), pvalue(bounds, threshold)


@Program
def dealt(deal: rounds.Deal, unit: Array, *, by_arm: bool) -> tuple[Array, Array]:
    found = rounds.deal_rows(deal, unit, by_arm=by_arm)
    return found.round, found.position


@Program
def bet(constants: Any, block: Block, given: Any, *, mesh: Mesh | None, **static: Any) -> Rounds:
    def run(constants: Any, block: Block, given: Any) -> Rounds:
        deal, models, caps, pieces = constants
        sums = betting.bet(deal, block, given or models, caps, pieces, **static)
        return sums if mesh is None else jax.lax.psum(sums, AXES)

    in_specs = Spec(), Spec(AXES), Spec(None, None, None, AXES)
    return _over(mesh, run, in_specs, Spec())(constants, block, given)


heaviest = _small(betting.heaviest)
plain_test, betting_test = (Program(own, on_host=True) for own in (without_covariates, betting.test_of))
infer_at_length = Program(infer.function, on_host=True)


def inferring(method: str, pieces: Pieces) -> Program:
    """The loops of an exact test, and of one on many cells or pieces, are long enough to repay effort."""
    return infer_at_length if method == "exact" or max(pieces.cells, pieces.forms.shape[1]) > 2 else infer


@Program
def risk_moments(params: Any, v: Array, *, learner: Any) -> Array:
    """The (2, n) risks' mean and variance over the folds' models, averaged over the repeats."""

    def of_split(models: Any) -> Array:
        risks = predict_each(learner, models, v)
        return jnp.stack([risks.mean(0), risks.var(0)])

    return jax.lax.map(of_split, params).mean(0)


def moments_of_risks(params: Any, v: np.ndarray, learner: Any) -> np.ndarray:
    """What `risk_moments` gives, for any learner."""
    if is_traceable(learner):
        return np.asarray(risk_moments(params, v, learner=learner))
    each = np.array([predict_each(learner, split, v) for split in params])  # type: ignore[arg-type]
    return np.stack([each.mean((0, 1)), each.var(1).mean(0)])
