"""The generating law, in which whatever a design lets vary goes with the risk and with the effect.

People come in randomized units (a person, or a cluster that is exposed whole), and units in blocks. Apart
from one covariate, every trait that moves the risk is hidden from the models, so only the design can correct
for it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

Columns = dict[str, np.ndarray]

HORIZON = 360  # days
SAMPLE_SIZE = 240_000  # standard errors are then about 0.005, so that a bias of 0.02 shows

# The covariate has three levels, so that a logistic model of it is right. The exposure protects at the first,
# and the two risks add up to over 1 only at the last, so that the covariate narrows both bounds.
_LEVEL_SHARES = (0.15, 0.2, 0.65)
_RISKS = np.array([[0.30, 0.06, 0.55], [0.10, 0.35, 0.88]])  # (arm, level)
_PROPENSITY_BY_LEVEL = np.array([0.2, 0.35, 0.65])
_PROPENSITY_BY_BLOCK_TYPE = np.array([0.3, 0.7])

# What a trait adds to the log-odds of the outcome in each arm. The two differ, so it moves the effect too.
_TRAIT_SHIFTS = {
    "block": (0.5, 0.2),
    "cluster": (-1.0, -0.3),
    "weight": (1.2, 0.4),
    "subgroup": (-0.6, 0.3),
    "eligible": (0.5, -0.3),
}
_GRADE_CUTS = np.array([-0.3, 1.2])  # on the log-odds

_LOSS_BY_ARM = np.array([0.45, 0.15])
_LOSS_BY_LEVEL = np.array([[0.15, 0.25, 0.55], [0.45, 0.3, 0.1]])  # (arm, level)
_LOSS_BY_OUTCOME = np.array([[0.03, 0.09], [0.08, 0.04]])  # (arm, event)
# Each level leaves within a few weeks of its own, which a model with coarse periods of time cannot follow.
_CENSORING_WINDOWS = np.array([[1, 20], [330, 360], [260, 300]])  # (level, 2) days
_EVENT_TIME_POWERS = np.array([[0.6, 0.8, 1.0], [0.8, 1.2, 1.8]])  # (arm, level); higher is sooner


@dataclass(frozen=True)
class Law:
    """How the data arise. The defaults give a simple trial whose binary outcome is always seen."""

    assignment: str = "coin"  # or "by block type", or "by covariate"
    blocks: tuple[tuple[int, int], ...] = ()  # the (units, exposed units) of each type of permuted block
    clusters: str = ""  # "exposed by person" or "exposed whole"
    weighted: bool = False
    tabulated: bool = False  # identical rows are merged and counted
    subgroups: bool = False
    screened: bool = False  # some rows are not eligible
    loss: str = ""  # "at random", given the arm and the covariate, or "by outcome"
    timed: bool = False  # loss is then censoring, by default at random given the arm alone
    noncompliance: bool = False
    graded: bool = False


@dataclass(frozen=True)
class Sample:
    """The data, and what only the truth may use. The last axis of each array runs over people."""

    columns: Columns
    outcome_probabilities: np.ndarray  # (arm, grade, person), for compliers
    seen_probabilities: np.ndarray  # (arm, grade, person) that such an outcome is recorded
    complier_probability: np.ndarray


def draw(law: Law, rng: np.random.Generator, size: int = SAMPLE_SIZE) -> Sample:
    """Return about `size` people drawn from the law."""
    columns, traits = _draw_people(law, rng, size)
    arm, level = columns["x"], columns["v"]
    person = np.arange(len(arm))

    log_odds = logit(_RISKS)[:, level]
    for name, has_trait in traits.items():
        log_odds += np.outer(_TRAIT_SHIFTS[name], has_trait - has_trait.mean())

    complier_probability, received, outcome_log_odds = np.ones(len(arm)), arm, log_odds[arm, person]
    if law.noncompliance:
        complier_probability = expit(0.7 + 0.6 * log_odds[1] - 0.3 * log_odds[0])
        complies = rng.random(len(arm)) < complier_probability
        always_takes = rng.random(len(arm)) < 0.4
        received = columns["received"] = np.where(complies, arm, always_takes)
        outcome_log_odds = log_odds[received, person] + np.where(complies, 0, 0.8 - 1.6 * always_takes)

    cuts = _GRADE_CUTS if law.graded else np.zeros(1)
    outcome = (rng.random(len(arm)) < expit(outcome_log_odds - cuts[:, None])).sum(0)
    at_least = expit(log_odds[:, None] - cuts[:, None])
    outcome_probabilities = -np.diff(at_least, axis=1, prepend=1, append=0)

    loss = _loss_probabilities(law, level, grades=len(cuts) + 1)
    # Those who leave their assigned arm are lost more often, as is allowed once `received` is given.
    is_lost = rng.random(len(arm)) < loss[arm, outcome, person] * np.where(received == arm, 1, 1.4)
    if law.timed:
        columns |= _draw_follow_up(law, rng, arm, level, outcome > 0, is_lost)
        loss[:, 1:] *= _censored_before_event(law)[:, None, level]
    else:
        columns["y"] = np.where(is_lost, np.nan, outcome)
    return Sample(columns, outcome_probabilities, 1 - loss, complier_probability)


def _draw_people(law: Law, rng: np.random.Generator, size: int) -> tuple[Columns, Columns]:
    """Return the columns that are fixed by the time of the exposure, and the traits that move the risk."""
    block_of_unit, block_type, level, exposed, propensity = _draw_units(law, rng, size)
    traits = {}
    unit = np.arange(size)
    columns = {}
    if law.clusters == "exposed whole":
        is_large = rng.random(size) < 0.3
        unit = unit.repeat(np.where(is_large, 9, 2))
        columns["cluster"], traits["cluster"] = unit, is_large[unit]
    elif law.clusters == "exposed by person":
        is_large = rng.random(size) < 0.3
        cluster_of_block = np.arange(size).repeat(np.where(is_large, 15, 3))
        columns["cluster"] = cluster_of_block[block_of_unit]
        traits["cluster"] = is_large[columns["cluster"]]

    block = block_of_unit[unit]
    columns |= {"x": exposed[unit], "v": level[unit], "propensity": propensity[unit]}
    if law.blocks or law.assignment == "by block type":
        traits["block"] = block_type[block]
        columns["stratum"] = block if law.blocks else block % 3 + 3 * block_type[block]

    in_whole_blocks = block < block[size - 1]
    columns = {name: values[in_whole_blocks] for name, values in columns.items()}
    traits = {name: values[in_whole_blocks] for name, values in traits.items()}

    def draw_trait(probability_by_level: list[float]) -> np.ndarray:
        return rng.random(len(columns["v"])) < np.array(probability_by_level)[columns["v"]]

    if law.weighted:
        traits["weight"] = draw_trait([0.4, 0.15, 0.25])
        columns["weight"] = 1.0 + 4 * traits["weight"]
    if law.subgroups:
        columns["subgroup"] = traits["subgroup"] = draw_trait([0.5, 0.6, 0.75])
    if law.screened:
        columns["eligible"] = traits["eligible"] = draw_trait([0.85, 0.6, 0.75])
    return columns, traits


def _draw_units(law: Law, rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Return each unit's block, each block's type, and each unit's covariate, arm and propensity."""
    block_type = (rng.random(count) < 0.35).astype(int)
    level = rng.choice(len(_LEVEL_SHARES), count, p=_LEVEL_SHARES)
    if law.blocks:
        units, exposed_units = np.array(law.blocks)[block_type].T
        block = np.arange(count).repeat(units)[:count]
        # A block's units are exchangeable, so exposing its first ones is a random permutation.
        place = np.arange(count) - (units.cumsum() - units)[block]
        exposed = place < exposed_units[block]
        return block, block_type, level, exposed.astype(int), (exposed_units / units)[block]
    propensity = {
        "coin": np.full(count, 0.45),
        "by block type": _PROPENSITY_BY_BLOCK_TYPE[block_type],
        "by covariate": _PROPENSITY_BY_LEVEL[level],
    }[law.assignment]
    exposed = rng.random(count) < propensity
    return np.arange(count), block_type, level, exposed.astype(int), propensity


def _loss_probabilities(law: Law, level: np.ndarray, grades: int) -> np.ndarray:
    """Return the (arm, grade, person) probability of being lost, or of leaving before the horizon."""
    loss = np.zeros((2, grades, len(level)))
    if law.loss == "at random":
        loss += _LOSS_BY_LEVEL[:, None, level]
    elif law.loss == "by outcome":
        loss += _LOSS_BY_OUTCOME[:, np.minimum(np.arange(grades), 1), None] * (0.6 + 0.3 * level)
    elif law.timed:
        loss += _LOSS_BY_ARM[:, None, None]
    return loss


def _censoring_windows(law: Law) -> np.ndarray:
    """Return the (arm, level, 2) first day on which people leave, and the day after the last."""
    if law.loss:
        return np.stack([_CENSORING_WINDOWS] * 2)
    return np.array([[[1, 200]] * 3, [[100, HORIZON]] * 3])


def _draw_follow_up(
    law: Law,
    rng: np.random.Generator,
    arm: np.ndarray,
    level: np.ndarray,
    has_event: np.ndarray,
    leaves: np.ndarray,
) -> Columns:
    """Return the days of follow-up and the status. An event on the day of leaving is seen."""
    event_day = np.ceil(HORIZON * rng.random(len(arm)) ** _EVENT_TIME_POWERS[arm, level])
    event_day = np.where(has_event, event_day, np.inf)
    last_day = np.where(leaves, rng.integers(*_censoring_windows(law)[arm, level].T), HORIZON + 30)
    return {"days": np.minimum(event_day, last_day), "y": event_day <= last_day}


def _censored_before_event(law: Law) -> np.ndarray:
    """Return the (arm, level) probability that a person who leaves does so before their event."""
    windows = _censoring_windows(law)
    probability = np.empty(_EVENT_TIME_POWERS.shape)
    for cell, power in np.ndenumerate(_EVENT_TIME_POWERS):
        event_by_then = (np.arange(*windows[cell]) / HORIZON) ** (1 / power)
        probability[cell] = 1 - event_by_then.mean()
    return probability
