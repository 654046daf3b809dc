"""`jaxpn verify`: the production scores against autodiff of the definitions, on many seeded laws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpn._combined import terms
from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.confounding import confounded, is_conditional
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand, Pieces
from jaxpn._estimands.graded import GRADED
from jaxpn._estimands.question import Question, estimand_of
from jaxpn._inference import bounds, scores, sums
from jaxpn._report.text import columns
from jaxpn._runtime.settings import running
from jaxpn._steps import prepare
from jaxpn.influence import _definitions
from jaxpn.influence._definitions import Design, Tables
from jaxpn.influence._joint import frechet, joint_law
from jaxpn.influence._laws import generator
from jaxpn.influence._models import Model, project
from jaxpn.influence._report import finite_or_none
from jaxpn.influence._unseen import PERIODS, Seeing, along_the_model, timed_chances

TOLERANCE = 1e-10
_STRATA = 6
_PAPER_NODES = 20
_ATOM_AXES = (1, 2, 3)
# A stratified design has the scores of an estimated propensity.
_MODELS: dict[str, Model] = {
    "randomized": "randomized",
    "known": "known",
    "estimated": "nonparametric",
}
_TITLES = {
    "lower": "lower bound",
    "upper": "upper bound",
    "monotone": "monotone, efficient",
    "plain lower": "no covariates, lower; monotone, delta",
    "plain upper": "no covariates, upper",
}


class Comparison(NamedTuple):
    """The largest absolute error, over laws and atoms, of one function in one setting."""

    function: str
    measure: str
    design: str
    setting: str
    error: float

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE  # False for NaN


@dataclass(frozen=True, repr=False)
class Verification:
    laws: int
    seed: int
    comparisons: tuple[Comparison, ...]

    @property
    def passed(self) -> bool:
        return all(comparison.passed for comparison in self.comparisons)

    @property
    def largest_error(self) -> float:
        return _largest([comparison.error for comparison in self.comparisons])

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": 1,
            "passed": self.passed,
            "tolerance": TOLERANCE,
            "largest_error": finite_or_none(self.largest_error),
            "checks": [
                {**row._asdict(), "error": finite_or_none(row.error), "passed": row.passed}
                for row in self.comparisons
            ],
            "settings": {"laws": self.laws, "seed": self.seed, "versions": {"jax": jax.__version__}},
        }

    def __repr__(self) -> str:
        groups: dict[tuple[str, str], list[Comparison]] = {}
        for row in self.comparisons:
            groups.setdefault((row.design, row.function), []).append(row)
        cells = [("design", "function", "checks", "largest error", "result")]
        for names, rows in groups.items():
            failed = [row for row in rows if not row.passed]
            result = (
                f"FAIL: {len(failed)}, first {failed[0].measure} ({failed[0].setting})" if failed else "pass"
            )
            cells.append((*names, str(len(rows)), f"{_largest([row.error for row in rows]):.1e}", result))
        passes = sum(row.passed for row in self.comparisons)
        return (
            f"{'Passed' if self.passed else 'Failed'}: {passes} of {len(self.comparisons)} checks agree with "
            f"the definitions to {TOLERANCE:g}.\nThey cover {len({row.measure for row in self.comparisons})} "
            f"estimands on {self.laws} random laws for each design (seed {self.seed}), and the paper's "
            f"design.\n\n{columns(cells)}"
        )


class _Study(NamedTuple):
    """A stack of population laws, and how rows are drawn from each."""

    setting: str
    assignment: str
    prob: np.ndarray  # (laws, m, arm, cell)
    sampling_weight: np.ndarray  # likewise
    subgroup: np.ndarray  # (laws, m)

    @property
    def sampled(self) -> np.ndarray:
        mass = self.prob / self.sampling_weight
        return mass / mass.sum(_ATOM_AXES, keepdims=True)


def verify(laws: int = 200, seed: int = 0, estimands: Iterable[Estimand] | None = None) -> Verification:
    """Check every influence function that jaxpn uses, on `laws` random laws for each design."""
    if not isinstance(laws, Integral) or laws < 1:
        raise InputError(f"laws must be a whole number of at least 1, such as 200, not {laws!r}.")
    rng = generator(seed)
    comparisons: list[Comparison] = []
    with running():
        for estimand in estimands or _every_estimand():
            for study in _studies(laws, estimand.cells, rng):
                comparisons += _check_scores(study, estimand)
            if _is_plain(estimand):
                comparisons += _check_combined(laws, rng, estimand)
    return Verification(int(laws), int(seed), tuple(comparisons))


def _is_plain(estimand: Estimand) -> TypeGuard[Causation]:
    return isinstance(estimand, Causation) and estimand.cells == Cells() and not estimand.confounding


def _every_estimand() -> list[Estimand]:
    """The five measures; and for each other kind of score, an estimand that has it."""
    payoff = Question(lambda y0, y1: max(y1 - y0, 0), assume=lambda y0, y1: y1 >= y0 - 1, name="a question")
    raised, lowered = (own.estimand(np.array([False, True, True, False])) for own in GRADED.values())
    designs = {
        "missing bounded": (MEASURES["pn"], Cells(lost=True)),
        "missing weighted": (raised, Cells(4, lost=True, filling="chance")),
        "by a horizon": (MEASURES["pn"], Cells(filling="curve")),
        "among compliers": (MEASURES["pn"], Cells(receipts=2)),
        "among compliers, missing weighted": (MEASURES["ps"], Cells(2, 2, True, "chance")),
        "among compliers, censoring weighted": (
            MEASURES["preventable"],
            Cells(2, 2, False, "hazards", PERIODS),
        ),
    }
    observed = (replace(observed_as(*own), name=f"{own[0].name}, {words}") for words, own in designs.items())
    biased = (
        replace(confounded(own, bias), name=f"{own.name}, hidden bias {bias}")
        for own, bias in zip(filter(is_conditional, MEASURES.values()), (1.5, 1.2, 2, 3), strict=True)
    )
    return [*MEASURES.values(), raised, lowered, estimand_of(payoff, range(4)).derived(), *observed, *biased]


def _studies(laws: int, cells: Cells, rng: np.random.Generator) -> Iterator[_Study]:
    def unweighted(setting: str, assignment: str, prob: np.ndarray) -> _Study:
        return _Study(setting, assignment, prob, np.ones(prob.shape), np.ones(prob.shape[:2]))

    for assignment in _MODELS:
        plain = unweighted("random laws", assignment, _laws(laws, cells, assignment, rng))
        members = rng.permuted(np.arange(_STRATA) < rng.integers(1, _STRATA, (laws, 1)), axis=1)
        yield plain
        yield plain._replace(setting="weights", sampling_weight=rng.uniform(0.5, 2, plain.prob.shape))
        yield plain._replace(setting="subgroup", subgroup=members.astype(float))
    if cells.filling == "curve":
        prob = _laws(laws, cells, "randomized", rng).sum(1, keepdims=True)
        yield unweighted("no covariates", "randomized", prob)
    if cells == Cells():
        yield unweighted("paper's design", "randomized", _definitions.paper_design(_PAPER_NODES)[None])


def _laws(laws: int, cells: Cells, assignment: str, rng: np.random.Generator) -> np.ndarray:
    # The tolerance is absolute, so no chance is small enough for its reciprocal to magnify rounding past it.
    weights, shape = rng.uniform(0.3, 1, (laws, _STRATA, 1, 1)), (laws, _STRATA, 2, cells.receipts)
    chances = rng.uniform(0.1, 1, (*shape, cells.each))
    if cells.is_timed:
        # About as many leave at each time, so that each has a period to itself.
        events, censorings = rng.uniform(0.08, 0.16, (2, *shape, PERIODS)) * 1.4 ** np.arange(PERIODS)
        chances = np.asarray(timed_chances(events, censorings if cells.is_modelled else censorings[:, :1]))
    if cells.receipts == 2:  # most comply
        chances = chances * (1 + rng.uniform(10, 15, (laws, _STRATA, 1, 1, 1)) * np.eye(2)[..., None])
    chances = chances.reshape(laws, _STRATA, 2, -1)
    treated = rng.uniform(0.15, 0.85, (laws, 1 if assignment == "randomized" else _STRATA, 1, 1))
    arms = np.concatenate([1 - treated, treated], axis=2)
    return weights / weights.sum(1, keepdims=True) * arms * chances / chances.sum(3, keepdims=True)


def _check_scores(study: _Study, estimand: Estimand) -> Iterator[Comparison]:
    assignment, arms = study.assignment, study.prob.sum(3)
    known, estimated, propensity = (
        assignment == "known",
        assignment == "estimated",
        arms[..., 1] / arms.sum(2),
    )
    design = Design(known, estimated, propensity, study.sampling_weight, study.subgroup)
    question = Tables(estimand.tables, np.array([estimand.arm != 1, estimand.arm != 0], float))
    seeing = Seeing.of(estimand.cells, study.prob * study.subgroup[..., None, None])
    values, influences = jax.device_get(_autodiff(study.sampled, question, design, Seeing(estimand.cells)))
    pieces = estimand.pieces(known or estimated, estimated)
    found = jax.device_get(_production(study.prob, study.sampled, design, pieces, seeing))
    errors = {}
    for name, value, influence in zip(_TITLES, *(np.moveaxis(own, 1, 0) for own in found), strict=True):
        gaps = [value - values[name], influence - influences[name]]
        # Weighted sampling changes the tangent space, and the plain scores do not claim efficiency.
        if estimand.cells.filling == "curve" and study.prob.shape[1] > 1:  # nor does one curve for all strata
            gaps[1] = along_the_model(gaps[1] / study.sampling_weight, study.prob)
        elif study.setting != "weights" and not name.startswith("plain"):
            gaps.append(influence - project(influence, study.prob, _MODELS[assignment]))
        errors[_TITLES[name]] = _largest([_largest(gap) for gap in gaps])
    if study.setting in ("random laws", "paper's design"):
        if _is_plain(estimand):
            errors["bounds are attained"] = _sharpness_error(study.prob, estimand, values)
        if _is_plain(estimand) and estimand.name in _definitions.PRINTED and assignment == "randomized":
            title, printed = _definitions.PRINTED[estimand.name]
            derived = np.stack([influences["lower"], influences["upper"]], axis=1)
            errors[title] = _largest(np.array(list(map(printed, study.prob))) - derived)
    yield from (Comparison(name, estimand.name, assignment, study.setting, e) for name, e in errors.items())


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, Design(None, None, 0, 0, 0), None, 0))
def _production(
    prob: Array, sampled: Array, design: Design, pieces: Pieces, seeing: Seeing
) -> tuple[Array, Array]:
    """The limits and influence functions of `_TITLES`, from the functions that the steps run on each atom."""
    stratum, x, _ = np.indices(prob.shape).reshape(3, -1)
    weight, propensity = (
        (design.sampling_weight.ravel() * design.subgroup[stratum]),
        design.propensity[stratum],
    )
    mass = sampled.ravel() * weight * prepare.standardized(x, propensity, pieces)
    rows, crude = seeing.rows(prob, mass, propensity)
    plain = jax.tree.map(partial(jnp.where, design.estimated), rows, crude)
    scored = weight * jnp.stack(sums.score_columns(rows, plain, scores.rules(rows.chances, pieces), pieces))
    terms, mean = bounds.Terms.of(pieces), scored @ sampled.ravel()
    each = jnp.concatenate(
        [terms.ruled, terms.fitted[0, :1], bounds.best_piece(terms.plain, mean, pieces)[1]]
    )
    values, influences = bounds.ratio(each, mean)
    is_upper = np.array(["upper" in name for name in _TITLES])
    influences = (np.where(is_upper, -1, 1)[:, None] * influences @ scored).reshape(-1, *prob.shape)
    return jnp.where(is_upper, 1 - values, values), influences


@jax.jit
@partial(jax.vmap, in_axes=(0, None, Design(None, None, 0, 0, 0), None))
def _autodiff(
    prob: Array, question: Tables, design: Design, seeing: Seeing
) -> tuple[dict[str, Array], dict[str, Array]]:
    bounds = partial(_definitions.bounds, question=question, design=design, cells=seeing.cells)
    gradients = jax.jacrev(bounds)(prob)
    return bounds(prob), {name: gradient - (prob * gradient).sum() for name, gradient in gradients.items()}


def _sharpness_error(probs: np.ndarray, estimand: Causation, values: dict[str, np.ndarray]) -> float:
    """Build a joint law for a value at either bound or between them, then read the table and value back."""
    x, y, errors = estimand.x, estimand.y, []
    for index, (prob, lower, upper) in enumerate(zip(probs, values["lower"], values["upper"], strict=True)):
        least, most = frechet(prob, estimand)[1]
        value = least + (index % 3) / 2 * (most - least)
        joint = joint_law(prob, value, measure=estimand.name)
        observed = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)
        switched = joint[:, :, 1 - y, y] if x else joint[:, :, y, 1 - y]
        attained = switched.sum() if estimand.arm is None else switched[:, x].sum() / observed[:, x, y].sum()
        errors += [_largest(observed - prob), attained - value, lower - least, upper - most]
    return _largest(errors)


def _check_combined(laws: int, rng: np.random.Generator, estimand: Causation) -> Iterator[Comparison]:
    joint = rng.dirichlet(np.ones(8), laws).reshape(laws, 2, 2, 2) * 0.9 + 0.1 / 8  # over (x, y0, y1)
    survey = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)
    experiment = np.stack([joint.sum((1, 3)), joint.sum((1, 2))], axis=1)
    sizes = rng.uniform(0.2, 1, (3, laws, 1, 1))
    probs = np.stack([np.concatenate(sizes[:2], axis=1) * experiment, sizes[2] * survey], axis=1)
    probs /= probs.sum(_ATOM_AXES, keepdims=True)
    labels, of_everyone = (estimand.x, estimand.y), estimand.arm is None
    values, influences = jax.device_get(_combined_autodiff(probs, (*labels, of_everyone)))
    for side, floor in enumerate(terms.floors(of_everyone)):
        errors = []
        for prob, value, influence in zip(probs, values[:, side], influences[:, side], strict=True):
            switched = terms.switch_labels(prob, *labels)
            term = terms.binding(floor, switched)
            height = float(term.value(switched))
            slope = terms.switch_labels(term.influence(switched), *labels) * (height > 0)
            if side:  # the upper bound is one minus a floor on the complement
                value, influence = 1 - value, -influence
            errors += [max(height, 0) - value, _largest(slope - influence)]
        title = _TITLES["upper" if side else "lower"]
        yield Comparison(title, estimand.name, "combined tables", "random laws", _largest(errors))


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def _combined_autodiff(prob: Array, question: tuple[Any, ...]) -> tuple[Array, Array]:
    gradients = jax.jacrev(_definitions.combined_bounds)(prob, *question)
    centres = (prob[None] * gradients).sum(_ATOM_AXES, keepdims=True)
    return _definitions.combined_bounds(prob, *question), gradients - centres


def _largest(errors: Any) -> float:
    """The largest absolute value, or NaN if there is one."""
    return float(np.max(np.abs(errors)))
