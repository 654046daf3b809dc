"""`jaxpn verify`: the production scores against autodiff of the definitions, on many seeded laws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpn._combined import terms
from jaxpn._errors import InputError
from jaxpn._inference import scores
from jaxpn._inference.scores import MEASURES, Assignment, Estimand, Observed
from jaxpn._runtime.settings import running
from jaxpn.influence import _definitions
from jaxpn.influence._check import generator
from jaxpn.influence._definitions import Design, Question
from jaxpn.influence._joint import joint_law
from jaxpn.influence._models import Model, project
from jaxpn.influence._report import finite_or_none, text_table
from jaxpn.influence._tables import parts, table

TOLERANCE = 1e-10
_STRATA = 6
_PAPER_NODES = 20
_ATOM_AXES = (1, 2, 3)
# A stratified design has the scores of an estimated propensity.
_MODELS: dict[Assignment, Model] = {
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
            f"the definitions to {TOLERANCE:g}.\nThey cover {len(MEASURES)} measures on {self.laws} random "
            f"laws for each design (seed {self.seed}), and the paper's design.\n\n{text_table(cells)}"
        )


class _Study(NamedTuple):
    """A stack of population laws, and how rows are drawn from each."""

    setting: str
    assignment: Assignment
    prob: np.ndarray  # (laws, m, 2, 2)
    sampling_weight: np.ndarray  # (laws, m, 2, 2)
    subgroup: np.ndarray  # (laws, m)

    @property
    def sampled(self) -> np.ndarray:
        mass = self.prob / self.sampling_weight
        return mass / mass.sum(_ATOM_AXES, keepdims=True)


def verify(laws: int = 200, seed: int = 0) -> Verification:
    """Check every influence function that jaxpn uses, on `laws` random laws for each design."""
    if not isinstance(laws, Integral) or laws < 1:
        raise InputError(f"laws must be a whole number of at least 1, such as 200, not {laws!r}.")
    rng = generator(seed)
    comparisons: list[Comparison] = []
    with running():
        for study in _studies(laws, rng):
            comparisons += _check_scores(study)
        comparisons += _check_combined(laws, rng)
    return Verification(int(laws), int(seed), tuple(comparisons))


def _studies(laws: int, rng: np.random.Generator) -> Iterator[_Study]:
    def unweighted(setting: str, assignment: Assignment, prob: np.ndarray) -> _Study:
        return _Study(setting, assignment, prob, np.ones(prob.shape), np.ones(prob.shape[:2]))

    for assignment in _MODELS:
        plain = unweighted("random laws", assignment, np.stack([_law(assignment, rng) for _ in range(laws)]))
        members = rng.permuted(np.arange(_STRATA) < rng.integers(1, _STRATA, (laws, 1)), axis=1)
        yield plain
        yield plain._replace(setting="weights", sampling_weight=rng.uniform(0.5, 2, plain.prob.shape))
        yield plain._replace(setting="subgroup", subgroup=members.astype(float))
    yield unweighted("paper's design", "randomized", _definitions.paper_design(_PAPER_NODES)[None])


def _law(assignment: Assignment, rng: np.random.Generator) -> np.ndarray:
    # The tolerance is absolute, so no chance is small enough for its reciprocal to magnify rounding past it.
    weights = rng.uniform(0.3, 1, _STRATA)
    propensity = rng.uniform(0.15, 0.85, () if assignment == "randomized" else _STRATA)
    return table(weights / weights.sum(), propensity, *rng.uniform(0.1, 0.9, (2, _STRATA)))


def _check_scores(study: _Study) -> Iterator[Comparison]:
    atoms = Observed(*_atoms(study.prob))
    assignment = study.assignment
    design = Design(
        assignment == "known",
        assignment == "estimated",
        atoms.propensity[:, :, 0, 0],
        study.sampling_weight,
        study.subgroup,
    )
    for measure in MEASURES:
        values, influences = jax.device_get(_autodiff(study.sampled, _question(measure), design))
        errors = {}
        for name, (value, influence) in _production(study, atoms, Estimand.of(measure, assignment)).items():
            gaps = [value - values[name], influence - influences[name]]
            # Weighted sampling changes the tangent space, and the plain scores do not claim efficiency.
            if study.setting != "weights" and not name.startswith("plain"):
                gaps.append(influence - project(influence, study.prob, _MODELS[assignment]))
            errors[_TITLES[name]] = _largest([_largest(gap) for gap in gaps])
        if study.setting in ("random laws", "paper's design"):
            errors["bounds are attained"] = _sharpness_error(study.prob, measure, values)
            if measure == "pn" and assignment == "randomized":
                printed = np.stack([_definitions.theorem_1(prob) for prob in study.prob], axis=1)
                errors["Theorem 1"] = _largest(printed - np.stack([influences["lower"], influences["upper"]]))
        yield from (Comparison(name, measure, assignment, study.setting, e) for name, e in errors.items())


def _atoms(prob: np.ndarray) -> list[Any]:
    """Every atom of every law as a row of data with the true nuisances, in the order of `Observed`."""
    atoms = parts(prob.reshape(-1, 2, 2)).atoms
    return [getattr(atoms, name).reshape(prob.shape) for name in Observed._fields]


def _production(study: _Study, atoms: Observed, estimand: Estimand) -> dict[str, tuple[Any, Any]]:
    """Each estimate's limit and influence function, from the functions that `estimate` runs."""
    weight, sampled = study.sampling_weight * study.subgroup[:, :, None, None], study.sampled

    def mean(values: Any) -> np.ndarray:
        return np.sum(sampled * np.asarray(values), _ATOM_AXES, keepdims=True)

    def ratios(row_scores: scores.Scores) -> list[tuple[Any, Any]]:
        weighted = scores.Scores(*(weight * np.asarray(score) for score in row_scores))
        numerators, denominator = scores.ratio_terms(weighted, estimand)
        scale, results = mean(denominator), []
        for numerator in numerators:
            ratio = mean(numerator) / scale
            influence = scores.ratio_influence(numerator, denominator, ratio, scale)
            results.append((ratio.ravel(), np.asarray(influence)))
        return results

    fitted = plain = scores.row_scores(atoms, estimand)
    if study.assignment != "estimated":
        arm_weights = scores.row_weights(scores.switch_labels(atoms, estimand), estimand)[1:]
        risks = [mean(weight * np.asarray(w) * atoms.y) / mean(weight * np.asarray(w)) for w in arm_weights]
        control, treated = np.zeros(sampled.shape) + np.stack(risks[::-1] if estimand.swap_arms else risks)
        plain = scores.row_scores(atoms._replace(control_risk=control, treated_risk=treated), estimand)
    capped = scores.is_capped(jax.tree.map(lambda own: mean(weight * np.asarray(own)), plain), estimand)
    plain = scores.without_rule(plain, capped)
    found = [*ratios(fitted), ratios(scores.without_rule(fitted))[0], *ratios(plain)]
    return dict(zip(_TITLES, found, strict=True))


@jax.jit
@partial(jax.vmap, in_axes=(0, None, Design(None, None, 0, 0, 0)))
def _autodiff(prob: Array, question: Question, design: Design) -> tuple[dict[str, Array], dict[str, Array]]:
    gradients = jax.jacrev(_definitions.bounds)(prob, question, design)
    return _definitions.bounds(prob, question, design), {
        name: gradient - (prob * gradient).sum() for name, gradient in gradients.items()
    }


def _sharpness_error(probs: np.ndarray, measure: str, values: dict[str, np.ndarray]) -> float:
    """Build a joint law for a value at either bound or between them, then read the table and value back."""
    x, y = MEASURES[measure]
    errors = []
    for index, (prob, lower, upper) in enumerate(zip(probs, values["lower"], values["upper"], strict=True)):
        value = lower + (index % 3) / 2 * (upper - lower)
        joint = joint_law(prob, value, measure=measure)
        observed = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)
        switched = joint[:, :, 1 - y, y] if x else joint[:, :, y, 1 - y]
        attained = switched.sum() if measure == "pns" else switched[:, x].sum() / observed[:, x, y].sum()
        errors += [_largest(observed - prob), attained - value]
    return _largest(errors)


def _check_combined(laws: int, rng: np.random.Generator) -> Iterator[Comparison]:
    joint = rng.dirichlet(np.ones(8), laws).reshape(laws, 2, 2, 2) * 0.9 + 0.1 / 8  # over (x, y0, y1)
    survey = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)
    experiment = np.stack([joint.sum((1, 3)), joint.sum((1, 2))], axis=1)
    sizes = rng.uniform(0.2, 1, (3, laws, 1, 1))
    probs = np.stack([np.concatenate(sizes[:2], axis=1) * experiment, sizes[2] * survey], axis=1)
    probs /= probs.sum(_ATOM_AXES, keepdims=True)
    for measure, labels in MEASURES.items():
        values, influences = jax.device_get(_combined_autodiff(probs, _question(measure)))
        for side, floor in enumerate(terms.floors(measure)):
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
            yield Comparison(title, measure, "combined tables", "random laws", _largest(errors))


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def _combined_autodiff(prob: Array, question: Question) -> tuple[Array, Array]:
    gradients = jax.jacrev(_definitions.combined_bounds)(prob, question)
    centres = (prob[None] * gradients).sum(_ATOM_AXES, keepdims=True)
    return _definitions.combined_bounds(prob, question), gradients - centres


def _question(measure: str) -> Question:
    return Question(*MEASURES[measure], conditional=measure != "pns")


def _largest(errors: Any) -> float:
    """The largest absolute value, or NaN if there is one."""
    return float(np.max(np.abs(errors)))
