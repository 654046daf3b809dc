"""The steps of one analysis (prepare, fit, score and conclude), composed over devices and hosts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpn._cohort import requirements
from jaxpn._cohort.census import Census, Numbering
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.sample import Sample, pad, spread_people
from jaxpn._engine import programs
from jaxpn._engine.bookkeeper import Bookkeeper
from jaxpn._engine.flow import Packer
from jaxpn._engine.hidden_bias import Summed
from jaxpn._errors import InputError
from jaxpn._estimands.cells import asked_chances
from jaxpn._estimands.confounding import is_conditional
from jaxpn._estimands.coupling import MOST_PIECES
from jaxpn._estimands.estimand import Estimand
from jaxpn._inference.bounds import Clusters, Estimate
from jaxpn._runtime import hosts
from jaxpn._runtime.settings import on_cpu
from jaxpn._steps import fit, merge, prepare, score
from jaxpn._steps.records import Block, Models, Plan, Scored, Split
from jaxpn._steps.rounds import Deal
from jaxpn.learners._base import Learner, is_shardable, is_traceable
from jaxpn.learners._chain import chained
from jaxpn.learners._choice import with_columns
from jaxpn.learners._padding import padded_with_copies
from jaxpn.learners._screened import unseen_bias

BLOCK_ROWS = 2**17  # the most that one device scores at a time
_ACCELERATOR_BLOCK_ROWS = 2**20
_NARROW, _FEW_FOLDS = 64, 6  # from so many columns, or folds, blocks shrink to keep their memory
_FEW_PIECES, _FEW_CELLS = 32, 8  # likewise
_MOST_HALVINGS_FOR_PIECES = 4
# The distributions at which an open estimand's pieces are sought: training rows', and some near the sample's.
_TRIED_LAWS, _NEARBY_LAWS = 2048, 512
_NO_MODELS = Models(None, None)


class Fitted(NamedTuple):
    """The models of every fold and repeat."""

    models: Models
    fold: Any = None  # of each training row, if there is one split and one device


def fit_models(split: Split | Deal, sample: Sample, plan: Plan, devices: list[Any]) -> Fitted:
    """Return the cross-fitted models. It may return while the device is still at work on them."""
    learner = plan.learner
    has_several_hosts = jax.process_count() > 1
    if learner is None:
        return Fitted(_NO_MODELS)
    if has_several_hosts and not is_shardable(learner):
        raise InputError(
            f"The learner {learner!r} cannot train across processes, because it needs the rows in one "
            "place. Use learners from jaxpn.learners, or pass its risks as predictions=."
        )
    if not is_traceable(learner):
        return Fitted(*fit.fit(split, sample.block, **plan.static(*fit.STATIC)))
    rows = len(sample.block.x)
    mesh = programs.row_mesh(devices, rows, across_hosts=has_several_hosts) if is_shardable(learner) else None
    fitted = _run_fit(programs.fit, split, sample, plan, mesh)
    return fitted if mesh is None else Fitted(programs.fetched(fitted.models))


def _run_fit(
    program: Callable[..., Any], split: Split | Deal, sample: Sample, plan: Plan, mesh: Any
) -> Fitted:
    """Return what the fitting `program` gives for the sample, with its rows sharded over any `mesh`."""
    starts = length = None
    if mesh is not None:
        rows = len(sample.block.x)
        starts = np.arange(sample.start, sample.start + rows, rows // mesh.shape["rows"], dtype=np.uint32)
        length = prepare.padded_length(sample.rows)
    block, starts = programs.shard((sample.block._replace(group=None), starts), mesh)
    return Fitted(*program(split, block, starts, mesh=mesh, **plan.static(*fit.STATIC), length=length))


class Runner:
    """One analysis set's run. Making it is the step `prepare`.

    Attributes:
        plan: what is static in the compiled programs.
        estimand, pieces: the question, and its form as arrays. `find_pieces` may replace both.
        block_rows: the rows in each block that is scored.
        is_encoded: whether the training sample holds every row, with all that scoring needs of it.
        clusters: their number, or None.
        bookkeeper: what keeps the sums for a sensitivity analysis, if one can be asked for.
        arms: the weight in each (repeat, fold, arm, cell), for Wald's method or the user's own folds.
        nuisance: what scoring needs besides the models.
    """

    def __init__(
        self, cohort: Cohort, census: Census, sample: Sample, learner: Learner, devices: list[Any]
    ) -> None:
        request, encoder = cohort.request, sample.encoder
        if request.estimates_propensity:
            requirements.require_confounders(cohort, encoder)
            if not encoder.width:
                census = replace(census, assignment="randomized")
        self.cohort = cohort
        self.census = census
        self.sample = sample
        self._devices = devices
        self._method = prepare.estimator(request.method)
        self._adopt(cohort.estimand)
        self.plan = plan = self._plan(learner)
        requirements.require_split(cohort, census, plan.folds, plan.splits)

        self.device = devices[0]
        self.mesh = programs.row_mesh(devices, census.rows)
        self.block_rows = self._block_rows()
        self.is_encoded = sample.rows == census.rows and jax.process_count() == 1 and not plan.given
        self._predicts = plan.learner is not None and is_traceable(plan.learner)
        self.clusters = None if census.cluster_keys is None else len(census.cluster_keys)
        self.bookkeeper = self._bookkeeper()

        self.arms = None
        if plan.splits and (plan.method == "wald" or request.folds_given):
            self.arms = hosts.add(hosts.privately(self._arm_totals))
            requirements.require_arms_in_folds(cohort, self.arms, plan.method)
        people, mass = census.counts.sum(1), census.mass.sum(1)
        self.nuisance = prepare.nuisance(
            plan, self.pieces, people, mass, census.chances, census.rate, census.varies, self.arms
        )
        if plan.cells.filling:
            midpoints = cohort.follow_up and cohort.follow_up.midpoints.reshape(2, plan.cells.receipts, -1)
            least_seen = prepare.least_seen(people, census.unknown)
            self.nuisance = self.nuisance._replace(least_seen=least_seen, midpoints=midpoints)

    def _adopt(self, estimand: Estimand) -> None:
        """Set the estimand, and its pieces under this design."""
        assignment = self.census.assignment
        self.estimand = estimand
        self.pieces = estimand.pieces(
            varies=assignment != "randomized", estimated=assignment in ("stratified", "estimated")
        )

    def _plan(self, learner: Learner) -> Plan:
        """Return the plan for the request and these data."""
        cohort, census, encoder = self.cohort, self.census, self.sample.encoder
        request = cohort.request
        folds = request.folds
        repeats = request.repeats or prepare.default_repeats(census.n, request.method)
        if census.fold_keys is not None:  # the user's own folds are one split
            folds, repeats = len(census.fold_keys), 1
        asked = Plan(
            learner=None,
            method=self._method,
            folds=folds,
            repeats=repeats,
            cells=cohort.cells,
            given=request.predictions is not None,
            estimated=request.estimates_propensity,
            uneven=census.is_uneven,
            clustered=census.cluster_keys is not None,
        )
        learner = with_columns(learner, encoder.features, encoder.columns, cohort.columns.covariates)
        return prepare.plan(learner, self.sample.people, encoder.width, asked)

    def _block_rows(self) -> int:
        """Return the rows in a block, halved as often as it takes to keep a block's memory about the same."""
        rows = BLOCK_ROWS if on_cpu() else _ACCELERATOR_BLOCK_ROWS
        if self.cohort.group is not None and self.cohort.source.streamed:
            rows //= 4  # each subgroup fills a block at the same time
        pieces = MOST_PIECES if self.estimand.is_open else self.pieces.forms.shape[1]
        halvings = max(self.sample.encoder.width // _NARROW, self.plan.folds // _FEW_FOLDS).bit_length()
        halvings += min((pieces // _FEW_PIECES).bit_length(), _MOST_HALVINGS_FOR_PIECES)
        halvings += (self.plan.cells.size // _FEW_CELLS).bit_length()
        devices = self.mesh.size if self.mesh else 1
        return min((rows >> halvings) * devices, prepare.padded_length(self.census.rows))

    def _bookkeeper(self) -> Bookkeeper | None:
        """Return what keeps the sums for a sensitivity analysis, or None.

        Rows in memory can be summed later. Summing them as they pass takes time, which only observational
        data repay.
        """
        request, plan = self.cohort.request, self.plan
        holds_rows = not self.cohort.source.streamed and jax.process_count() == 1
        is_supported = is_conditional(self.estimand) and self.pieces.cells == 2 and request.method != "exact"
        if not (is_supported and plan.adjusted and (holds_rows or request.is_observational)):
            return None
        return Bookkeeper(self.estimand, self.pieces, plan.uneven, self.clusters, holds_rows)

    def find_pieces(self, fitted: Fitted) -> None:
        """Adopt the linear pieces of the bounds that these data need.

        An exact test keeps those that it has, because its proof cannot let the data choose them.
        """
        if not self.estimand.vertices or self.cohort.request.method == "exact":
            return
        cells, census = self.plan.cells, self.census
        unadjusted = asked_chances(census.chances[None], cells)
        laws = [unadjusted]
        if self.estimand.is_open:
            # The limits must know of the pieces that nearly tie with the best. These draws are unnormalized
            # Dirichlet vectors about the sample's distribution, as if each arm were half its size.
            half_sizes = census.counts.sum(1, keepdims=True) / 2
            concentration = unadjusted[0].clip(0) * half_sizes + 0.5
            rng = np.random.default_rng(census.seed)
            laws.append(rng.gamma(concentration, size=(_NEARBY_LAWS, *unadjusted.shape[1:])))
            if self.plan.learner is not None:
                predicted = hosts.gather(lambda: self._training_probabilities(fitted))[0]
                laws.append(asked_chances(predicted, cells))
        self._adopt(self.estimand.derived(batch for batch in laws if len(batch)))
        self.nuisance = self.nuisance._replace(pieces=self.pieces)

    def _training_probabilities(self, fitted: Fitted) -> np.ndarray:
        """Return the predicted probabilities of some training rows, averaged over the folds' models."""
        block = self.sample.block
        learner = chained(self.plan.learner, self.plan.cells)
        rows = spread_people(block.weight > 0, block.frequency, _TRIED_LAWS)
        v = pad(block.v[np.random.default_rng(0).permutation(rows)], _TRIED_LAWS)
        v = padded_with_copies(learner, v, np.arange(_TRIED_LAWS) < len(rows))
        return programs.moments_of_risks(fitted.models.outcome, v, learner)[0].T[: len(rows)]

    def compile_ahead(self) -> None:
        """Start to compile the run's programs, from the shapes of their arguments alone.

        The small programs come first, to compile while the others are traced.
        """
        if len(self._devices) * jax.process_count() > 1 or self.estimand.is_open:
            return
        sums = merge.nothing(self.plan, self.pieces, None).sums
        one = np.ones(())
        clusters = None if self.clusters is None else Clusters(sums.gram, sums.size, one, one)
        estimate = self._run_conclude(programs.conclude.ahead, sums, clusters, 0.0)
        if self.cohort.request.method != "exact":
            inferring = programs.inferring(self._method, self.pieces)
            inferring.ahead(estimate.bounds, self.cohort.request.level, 0.5)
        if not self._predicts:
            return
        fitted = _run_fit(programs.fit.ahead, self.census.split, self.sample, self.plan, None)
        rows = self.block_rows
        block = jax.tree.map(lambda a: np.broadcast_to(a[:1], (rows, *a.shape[1:])), self.sample.block)
        self.scoring(programs.score.ahead, fitted)(block, np.broadcast_to(0.0, (rows, 2)))

    def conclude(self, fitted: Fitted, sums: Any, clusters: Any) -> tuple[Estimate, Summed]:
        """Return the estimate from all rows' score sums, and what a sensitivity analysis needs of them."""
        bias = float(unseen_bias(jax.device_get(fitted.models.treatment)))
        estimate = programs.fetched(self._run_conclude(programs.conclude, sums, clusters, bias))
        if not np.isfinite([estimate.bounds.raw, estimate.bounds.se]).all():
            raise requirements.Unanswerable(
                "The weights leave no exposed case to speak of. Check them, and the propensity."
            )
        summed = Summed(
            design=(self.pieces.tilted, self.pieces.estimated),
            sums=sums,
            clusters=clusters,
            is_simple=self.census.is_simple,
            unseen_bias=bias,
            method=self._method,
            bookkeeper=self.bookkeeper,
        )
        return estimate, summed

    def _run_conclude(self, program: Callable[..., Any], sums: Any, clusters: Any, bias: float) -> Estimate:
        arms = self.arms if self.plan.method == "wald" else None
        arrays = sums, arms, self.pieces, self.census.is_simple, clusters, bias
        return program(*arrays, method=self._method, fitted=self.plan.adjusted)

    def scoring(self, program: Callable[..., Any], fitted: Fitted) -> Callable[[Block, Any], Any]:
        """Return a function that scores a block of `block_rows` rows, given the user's own risks for it."""
        split = None if self.is_encoded and fitted.fold is not None else self.census.split
        models, learner = (fitted.models, self.plan.learner) if self._predicts else (_NO_MODELS, None)
        static = self.plan.static(*score.STATIC) | {
            "learner": learner,
            "clustered": self.clusters is not None,
            "keeps": self.bookkeeper is not None,
        }
        constants: Any = split, models, self.nuisance
        if self.mesh is not None:
            constants = programs.everywhere(constants, self.mesh)
        split, models, nuisance = constants

        def score_block(block: Block, given: Any) -> Scored:
            from_host = score.outside(self.plan, fitted.models, block.v, given)
            needed = block._replace(v=block.v if self._predicts else None, group=None)
            rows = programs.shard(needed, self.mesh)
            return program(split, rows, models, from_host, nuisance, mesh=self.mesh, **static)

        return score_block

    def _arm_totals(self) -> Float[np.ndarray, "repeat fold arm cell"]:
        """Return this host's weight in each fold, arm and cell, by a pass over its rows."""
        plan = self.plan
        static = plan.static("folds", "repeats", "cells")
        totals = np.zeros((plan.repeats, plan.folds, 2, plan.cells.size))
        for block in self._blocks_without_covariates():
            totals = totals + np.asarray(programs.arm_totals(self.census.split, block, **static))
        return totals

    def _blocks_without_covariates(self) -> Iterator[Block]:
        """Yield this host's rows, numbered for the split, in blocks of `block_rows`."""
        numbering = Numbering(self.census)
        packer = Packer(self.block_rows)
        for batch in self.cohort.batches(covariates=False):
            for _, rows in numbering(batch):
                yield from packer.add(rows, len(rows.x))
        yield from packer.flush()
