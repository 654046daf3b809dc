"""The warnings that an analysis earns."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpn._crossfit import Block
from jaxpn._data import Encoder, giveaways
from jaxpn._data.spelling import flag, listing, quote
from jaxpn._engine import hosts
from jaxpn._engine.census import Census
from jaxpn._engine.cohort import Cohort
from jaxpn._engine.training import Sample, spread_rows, take_rows
from jaxpn._inference.bounds import Estimate

FEW_EVENTS = 5
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_AN_ARM = 10
_FALSE_ALARM = 1e-3
_TESTED_ROWS = 2**14
_JOINT_TEST_WIDTH = 100


def of_rows(cohort: Cohort, census: Census) -> Iterator[str]:
    columns = cohort.columns
    if cohort.group is None:
        yield from (*cohort.arm.warnings, *cohort.event.warnings)
    for role in ("treatment", "outcome"):
        if rows := census.dropped.get(f"missing {role}"):
            yield f"{_rows(rows)} dropped because the {role} {quote(getattr(columns, role))} is missing."
    if rows := census.dropped.get("zero weight"):
        yield f"{_rows(rows)} dropped because the weight {quote(columns.weights)} is 0."
    request = cohort.request
    if (
        census.weight_scale is not None
        and request.method == "wald"
        and census.effective_counts.sum() < census.n / 4
    ):
        yield 'The weights are very uneven, so the Wald interval covers too rarely. Use method="score".'
    defaults = {"learner": "auto", "folds": 5, "repeats": None, "training_rows": None}
    settings = request.settings() | {"repeats": None if request.repeats == 1 else request.repeats}
    if not request.covariates and request.predictions is None:
        for name in (name for name, default in defaults.items() if settings[name] != default):
            yield f"{flag(name)} has no effect, because no model is fitted without {flag('covariates')}."


def of_clusters(cohort: Cohort, census: Census, effective: np.ndarray) -> Iterator[str]:
    clusters = len(census.cluster_arms)
    if clusters < _FEW_CLUSTERS or effective.min() < _FEW_CLUSTERS_IN_AN_ARM - 1e-6:
        yield (
            f"Clusters are few: {quote(cohort.columns.cluster)} has {clusters:,}, and those of one arm count "
            f"as {effective.min():.1f} of equal size. Intervals may cover less often than stated."
        )


def _rows(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def of_estimate(found: Estimate, counts: np.ndarray, method: str) -> Iterator[str]:
    raw, se = np.asarray(found.bounds.raw), np.asarray(found.bounds.se)
    if counts.min() < FEW_EVENTS:
        x, y = np.unravel_index(counts.argmin(), counts.shape)
        weighted = counts.dtype.kind == "f"
        among = f"in effect {counts[x, y]:.1f}" if weighted else f"{counts[x, y]} of the {counts[x].sum():,}"
        advice = ' So is the Wald interval: use method="score".' if method == "wald" else ""
        yield (
            f"Events are sparse: {among} {('control', 'treated')[x]} rows "
            f"{('are free of', 'have')[y]} the outcome. Standard errors and the intervals that assume "
            f"monotonicity are unreliable.{advice}"
        )
    certain = (se == 0) & [raw[0] > 0, raw[1] < 1]  # a limit of 0 or 1 claims nothing
    if method == "wald" and certain.any():
        which = " and the ".join(np.array(["lower", "upper"])[certain])
        yield (
            f"The standard error of the {which} bound is 0, so the Wald interval has zero width there and "
            'overstates certainty. Use method="score".'
        )
    if raw[1] < raw[0] - 1e-12 and raw[1] < 1 and raw[0] > 0:
        yield (
            f"The estimated bounds cross (lower {raw[0]:.3f}, upper {raw[1]:.3f}), as happens by chance when "
            "they are close. They are shown in order; quote the interval."
        )
    if found.fell_back:
        yield "The exposed cases are too few for the fitted model, so the answer leaves out the covariates."
    estimate, error = np.asarray(found.monotone)
    if estimate + 1.96 * error < 0:
        yield "The average effect goes the other way, which contradicts monotonicity. Ignore those intervals."


def of_covariates(cohort: Cohort, census: Census, sample: Sample) -> Iterator[str]:
    block, encoder = sample.block, sample.encoder
    yield from encoder.warnings
    if census.assignment == "estimated" and encoder.blurred:
        yield (
            f"{listing(map(quote, encoder.blurred))}: missing values were imputed or rare categories pooled. "
            "The adjustment is only partial there, so confounding may remain and the answer may be wrong."
        )
    in_use = block.weight > 0

    def pick(among: np.ndarray, most: int) -> np.ndarray:
        rows = np.flatnonzero(among)
        return rows[spread_rows(len(rows), most, 0)]

    def given_away(target: np.ndarray) -> list[str]:
        # Each class is thinned on its own, so that a rare one stays whole.
        rows = np.concatenate([pick(in_use & (target == bit), _TESTED_ROWS // 8) for bit in (0, 1)])
        return giveaways(block.v.take(rows, 0), target[rows], encoder)

    everyone = hosts.gather(lambda: [given_away(block.x), given_away(block.y)])
    for index, role in enumerate(("treatment", "outcome")):
        for name in dict.fromkeys(name for own in everyone for name in own[index]):
            yield (
                f"The covariate {quote(name)} gives away the {role}. Covariates must be fixed before the "
                "exposure, and leave both arms possible. If this one is not, the answer is wrong: drop it."
            )
    if census.assignment != "estimated" and (encoder.width or cohort.request.propensity is not None):
        rows = pick(in_use, _TESTED_ROWS)
        yield from _of_assignment(census, take_rows(block, rows), encoder)


def _of_assignment(census: Census, block: Block, encoder: Encoder) -> Iterator[str]:
    """A score test of "given the stated design, nothing predicts the treatment"."""
    x, unit, chance = block.x, block.unit, census.stated_propensity(block)
    design = np.column_stack([np.ones(len(x)), chance - census.share, block.v]) * block.weight[:, None]
    scores = design * (x - chance)[:, None]
    if census.cluster_keys is not None and len(x):
        order = np.argsort(unit)
        scores = np.add.reduceat(scores[order], np.unique(unit[order], return_index=True)[1])
    # Rare levels and rare treatments mislead the observed and the expected variance in opposite ways.
    spreads = scores, design * np.sqrt(chance * (1 - chance))[:, None]
    joint = 0 < encoder.width <= _JOINT_TEST_WIDTH
    total, variances, grams = hosts.add(
        (
            scores.sum(0),
            [np.einsum("nd,nd->d", spread, spread) for spread in spreads],
            [_gram(spread[:, 2:]) for spread in spreads if joint],
        )
    )
    z = np.abs(total) / np.sqrt(np.maximum(np.maximum(*variances), 1e-300))
    tails = np.array([math.erfc(value / math.sqrt(2)) for value in z])
    stated = census.rate is not None or census.assignment == "known"
    if stated and tails[:2].min() < _FALSE_ALARM / 2:
        yield (
            f"The stated propensity does not fit the data, of which {census.share:.1%} are treated. It must "
            f"be the chance of the exposed arm, or the answer is wrong: "
            f"check {flag('propensity')} and {flag('treated')}."
        )
    together = max((_joint_tail(total[2:], gram) for gram in grams), default=1.0)
    if encoder.width and 2 * min(together, encoder.width * tails[2:].min()) < _FALSE_ALARM:
        strongest = [j for j in np.argsort(-z[2:]) if z[2 + j] >= min(3, z[2:].max())]
        names = listing(map(quote, dict.fromkeys(encoder.columns[j] for j in strongest)), 3)
        yield (
            f"The covariates predict the treatment (most of all {names}), which the assumed randomization "
            'rules out. For observational data use propensity="estimate"; for blocks, give their propensity.'
        )


def _gram(rows: np.ndarray) -> np.ndarray:
    # In pieces too small for BLAS to wake its threads, which would spin while the device needs the cores.
    return sum((piece.T @ piece for piece in np.array_split(rows, len(rows) // 256 + 1)), np.zeros(()))


def _joint_tail(total: np.ndarray, gram: np.ndarray) -> float:
    """The chi-squared tail by Wilson and Hilferty's cube root, which spares the start-up cost of SciPy."""
    solution, _, rank, _ = np.linalg.lstsq(gram, total, rcond=1e-8)
    spread = 2 / (9 * max(rank, 1))
    z = (np.cbrt(total @ solution / max(rank, 1)) - 1 + spread) / math.sqrt(spread)
    return math.erfc(z / math.sqrt(2)) / 2
