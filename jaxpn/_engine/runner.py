"""One cohort's steps, composed over devices and hosts."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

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

BLOCK_ROWS = 2**17
_ACCELERATOR_BLOCK_ROWS = 2**20
_NARROW, _FEW_FOLDS = 64, 6  # from so many columns, or folds, blocks shrink to keep their memory
_FEW_PIECES, _FEW_CELLS = 32, 8  # likewise
_TRIED_LAWS, _NEARBY_LAWS = 2048, 512
_NO_MODELS = Models(None, None)


class Fitted(NamedTuple):
    models: Models
    fold: Any = None  # of each training row, if there is one split and one device


def fit_models(split: Split | Deal, sample: Sample, plan: Plan, devices: list[Any]) -> Fitted:
    """It returns while the device is still at work."""
    learner, several = plan.learner, jax.process_count() > 1
    if learner is None:
        return Fitted(_NO_MODELS)
    if several and not is_shardable(learner):
        raise InputError(
            f"The learner {learner!r} cannot train across processes, because it needs the rows in one "
            "place. Use learners from jaxpn.learners, or pass its risks as predictions=."
        )
    if not is_traceable(learner):
        return Fitted(*fit.fit(split, sample.block, **plan.static(*fit.STATIC)))
    rows = len(sample.block.x)
    mesh = programs.row_mesh(devices, rows, across_hosts=several) if is_shardable(learner) else None
    fitted = _fitted(programs.fit, split, sample, plan, mesh)
    return fitted if mesh is None else Fitted(programs.fetched(fitted.models))


def _fitted(
    program: Callable[..., Any], split: Split | Deal, sample: Sample, plan: Plan, mesh: Any
) -> Fitted:
    starts = None
    if mesh is not None:
        each = len(sample.block.x) // mesh.shape["rows"]
        starts = np.arange(sample.start, sample.start + len(sample.block.x), each, dtype=np.uint32)
    arrays = programs.shard((sample.block._replace(group=None), starts), mesh)
    static = plan.static(*fit.STATIC) | {"length": mesh and prepare.padded_length(sample.rows)}
    return Fitted(*program(split, *arrays, mesh=mesh, **static))


class Runner:
    """One cohort's run. Making it is the step `prepare`."""

    def __init__(
        self, cohort: Cohort, census: Census, sample: Sample, learner: Learner, devices: list[Any]
    ) -> None:
        request, encoder = cohort.request, sample.encoder
        if request.estimates_propensity:
            requirements.require_confounders(cohort, encoder)
            census = census if encoder.width else replace(census, assignment="randomized")
        self.cohort, self.census, self.sample, self._devices = cohort, census, sample, devices
        self._method = prepare.estimator(request.method)
        self._adopt(cohort.estimand)
        folds, repeats = request.folds, request.repeats or prepare.default_repeats(census.n, request.method)
        if census.fold_keys is not None:
            folds, repeats = len(census.fold_keys), 1
        design = request.predictions is not None, request.estimates_propensity, census.is_uneven
        asked = Plan(
            None, self._method, folds, repeats, cohort.cells, *design, census.cluster_keys is not None
        )
        learner = with_columns(learner, encoder.features, encoder.columns, cohort.columns.covariates)
        self.plan = plan = prepare.plan(learner, sample.people, encoder.width, asked)
        requirements.require_split(cohort, census, plan.folds, plan.splits)

        self.device, self.mesh = devices[0], programs.row_mesh(devices, census.rows)
        rows = BLOCK_ROWS if on_cpu() else _ACCELERATOR_BLOCK_ROWS
        rows >>= 2 * (cohort.group is not None and cohort.source.streamed)  # each fills one at the same time
        rows >>= max(encoder.width // _NARROW, plan.folds // _FEW_FOLDS).bit_length()
        pieces = MOST_PIECES if self.estimand.is_open else self.pieces.forms.shape[1]
        rows >>= min((pieces // _FEW_PIECES).bit_length(), 4) + (plan.cells.size // _FEW_CELLS).bit_length()
        self.block_rows = min(rows * (self.mesh.size if self.mesh else 1), prepare.padded_length(census.rows))
        # Whether the training sample holds every row, with all that scoring needs of it.
        self.is_encoded = sample.rows == census.rows and jax.process_count() == 1 and not plan.given
        self._predicts = plan.learner is not None and is_traceable(plan.learner)
        self.clusters = None if census.cluster_keys is None else len(census.cluster_keys)
        self.bookkeeper = self._bookkeeper()

        self.arms = None  # the weight in each (repeat, fold, arm, cell)
        if plan.splits and (plan.method == "wald" or request.folds_given):
            self.arms = hosts.add(hosts.privately(self._arm_totals))
            requirements.require_arms_in_folds(cohort, self.arms, plan.method)
        totals = census.counts.sum(1), census.mass.sum(1), census.chances
        self.nuisance = prepare.nuisance(plan, self.pieces, *totals, census.rate, census.varies, self.arms)
        if plan.cells.filling:
            midpoints = cohort.follow_up and cohort.follow_up.midpoints.reshape(2, plan.cells.receipts, -1)
            least_seen = prepare.least_seen(census.counts.sum(1), census.unknown)
            self.nuisance = self.nuisance._replace(least_seen=least_seen, midpoints=midpoints)

    def _adopt(self, estimand: Estimand) -> None:
        assignment, self.estimand = self.census.assignment, estimand
        self.pieces = estimand.pieces(assignment != "randomized", assignment in ("stratified", "estimated"))

    def _bookkeeper(self) -> Bookkeeper | None:
        """Entering rows as they pass takes time, which only observational data repay."""
        request, plan = self.cohort.request, self.plan
        holds = not self.cohort.source.streamed and jax.process_count() == 1
        can_enter = is_conditional(self.estimand) and self.pieces.cells == 2 and request.method != "exact"
        if not (can_enter and plan.adjusted and (holds or request.is_observational)):
            return None
        return Bookkeeper(self.estimand, self.pieces, plan.uneven, self.clusters, holds)

    def find_pieces(self, fitted: Fitted) -> None:
        """Those of a question that these data need. A proof cannot let the data choose them."""
        if not self.estimand.vertices or self.cohort.request.method == "exact":
            return
        cells, census = self.plan.cells, self.census
        laws = [asked_chances(census.chances[None], cells)]
        if self.estimand.is_open:  # the limits must know of the pieces that nearly tie with the best
            rng, spread = np.random.default_rng(census.seed), census.counts.sum(1, keepdims=True) / 2
            laws.append(rng.gamma(laws[0][0].clip(0) * spread + 0.5, size=(_NEARBY_LAWS, *laws[0].shape[1:])))
        if self.estimand.is_open and self.plan.learner is not None:
            laws.append(asked_chances(hosts.gather(lambda: self._some_chances(fitted))[0], cells))
        self._adopt(self.estimand.derived(own for own in laws if len(own)))
        self.nuisance = self.nuisance._replace(pieces=self.pieces)

    def _some_chances(self, fitted: Fitted) -> np.ndarray:
        """Of training rows, averaged over the folds' models."""
        block, learner = self.sample.block, chained(self.plan.learner, self.plan.cells)
        rows = spread_people(block.weight > 0, block.frequency, _TRIED_LAWS)
        v = pad(block.v[np.random.default_rng(0).permutation(rows)], _TRIED_LAWS)
        v = padded_with_copies(learner, v, np.arange(_TRIED_LAWS) < len(rows))
        return programs.moments_of_risks(fitted.models.outcome, v, learner)[0].T[: len(rows)]

    def compile_ahead(self) -> None:
        """On shapes alone. The small programs come first, to compile while the others are traced."""
        if len(self._devices) * jax.process_count() > 1 or self.estimand.is_open:
            return
        sums, one = merge.nothing(self.plan, self.pieces, None).sums, np.ones(())
        clusters = None if self.clusters is None else Clusters(sums.gram, sums.size, one, one)
        found = self._concluded(programs.conclude.ahead, sums, clusters, 0.0)
        if self.cohort.request.method != "exact":
            programs.inferring(self._method, self.pieces).ahead(found.bounds, self.cohort.request.level, 0.5)
        if not self._predicts:
            return
        fitted = _fitted(programs.fit.ahead, self.census.split, self.sample, self.plan, None)
        rows = self.block_rows
        block = jax.tree.map(lambda a: np.broadcast_to(a[:1], (rows, *a.shape[1:])), self.sample.block)
        self.scoring(programs.score.ahead, fitted)(block, np.broadcast_to(0.0, (rows, 2)))

    def conclude(self, fitted: Fitted, sums: Any, clusters: Any) -> tuple[Estimate, Summed]:
        bias = float(unseen_bias(jax.device_get(fitted.models.treatment)))
        found = programs.fetched(self._concluded(programs.conclude, sums, clusters, bias))
        if not np.isfinite([found.bounds.raw, found.bounds.se]).all():
            raise requirements.Unanswerable(
                "The weights leave no exposed case to speak of. Check them, and the propensity."
            )
        design, rest = (
            (self.pieces.tilted, self.pieces.estimated),
            (self.census.is_simple, bias, self._method),
        )
        return found, Summed(design, sums, clusters, *rest, self.bookkeeper)

    def _concluded(self, program: Callable[..., Any], sums: Any, clusters: Any, bias: float) -> Estimate:
        arms = self.arms if self.plan.method == "wald" else None
        arrays = sums, arms, self.pieces, self.census.is_simple, clusters, bias
        return program(*arrays, method=self._method, fitted=self.plan.adjusted)

    def scoring(self, program: Callable[..., Any], fitted: Fitted) -> Callable[[Block, Any], Any]:
        """A function that scores a block of `block_rows` rows, given the user's own risks for it."""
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

        def of_block(block: Block, given: Any) -> Scored:
            computed = score.outside(self.plan, fitted.models, block.v, given)
            rows = programs.shard(
                block._replace(v=block.v if self._predicts else None, group=None), self.mesh
            )
            return program(constants[0], rows, constants[1], computed, constants[2], mesh=self.mesh, **static)

        return of_block

    def _arm_totals(self) -> np.ndarray:
        plan, numbering, packer = self.plan, Numbering(self.census), Packer(self.block_rows)
        pieces = (own for batch in self.cohort.batches(covariates=False) for _, own in numbering(batch))
        blocks = chain((block for own in pieces for block in packer.add(own, len(own.x))), packer.flush())
        static = plan.static("folds", "repeats", "cells")
        each = (np.asarray(programs.arm_totals(self.census.split, block, **static)) for block in blocks)
        return sum(each, np.zeros((plan.repeats, plan.folds, 2, plan.cells.size)))
