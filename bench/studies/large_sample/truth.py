"""The true bounds, from the drawn people's true probabilities. Nothing here comes from jaxpn."""

from typing import Any, NamedTuple

import numpy as np

from bench.studies.large_sample.law import Columns, Sample


class Truth(NamedTuple):
    lower: float
    upper: float
    is_sharp: bool  # if not, jaxpn promises only bounds that lie outside these


def true_bounds(sample: Sample, arguments: dict[str, Any]) -> Truth:
    """Return the bounds that `jaxpn.estimate` should find with these arguments."""
    measure = arguments.get("measure", "pn")
    target = _target_weights(sample.columns, arguments, measure) * sample.complier_probability

    probabilities, is_sharp = sample.outcome_probabilities, True
    if arguments.get("missing") == "bound":
        is_sharp = measure != "raised" and "received" not in arguments
        if is_sharp:
            probabilities = probabilities * sample.seen_probabilities

    group = sample.columns["v"] if "covariates" in arguments else np.zeros(len(target), int)
    mass = np.bincount(group, target)
    sums = [[np.bincount(group, target * grade) for grade in arm] for arm in probabilities]
    control, exposed = np.array(sums) / mass

    if measure == "raised":
        bounds = _raised(mass, control, exposed)
    elif measure == "pns":
        bounds = _necessary_and_sufficient(mass, control, exposed)
    elif measure == "ps":  # necessity, with the arms and the outcomes swapped
        bounds = _necessary(mass, exposed[::-1], control[::-1], arguments.get("confounding", 1))
    else:
        bounds = _necessary(mass, control, exposed, arguments.get("confounding", 1))
    return Truth(*map(float, bounds), is_sharp)


def _target_weights(columns: Columns, arguments: dict[str, Any], measure: str) -> np.ndarray:
    """Return each person's weight in the population that the measure is about."""
    arm = columns["x"]
    is_used = np.ones(len(arm), bool)
    for name in ("subgroup", "eligible"):
        is_used &= columns.get(name, True)
    if "strata" in arguments:  # a stratum that is left with one arm is dropped, and jaxpn says so
        stratum = columns["stratum"]
        for in_arm in (arm == 0, arm == 1):
            is_used &= np.bincount(stratum, is_used & in_arm)[stratum] > 0
    is_asked_about = {"ps": arm == 0, "pns": True}.get(measure, arm == 1)
    return columns.get("weight", 1.0) * (is_used & is_asked_about)


def _necessary(
    mass: np.ndarray, control: np.ndarray, exposed: np.ndarray, odds_ratio: float
) -> tuple[float, float]:
    """Return the bounds of Tian and Pearl (2000), from (outcome, group) probabilities of what is seen.

    Unseen outcomes take their worst values, and hidden bias is as in Tan's (2006) model.
    """

    def greatest_share(control_probability: np.ndarray) -> float:
        """Return the greatest share of exposed cases that an outcome of this probability can hold."""
        biased = np.minimum(odds_ratio * control_probability, 1 - (1 - control_probability) / odds_ratio)
        cases = np.clip(biased, exposed[1], 1 - exposed[0])
        return mass @ np.minimum(cases, biased) / (mass @ cases)

    return 1 - greatest_share(1 - control[0]), greatest_share(1 - control[1])


def _necessary_and_sufficient(
    mass: np.ndarray, control: np.ndarray, exposed: np.ndarray
) -> tuple[float, float]:
    """Return Fréchet's bounds on Pr(Y1 = 1, Y0 = 0)."""
    lower = np.maximum(exposed[1] + control[0] - 1, 0)
    upper = np.minimum(1 - exposed[0], 1 - control[1])
    return np.average(lower, weights=mass), np.average(upper, weights=mass)


def _raised(mass: np.ndarray, control: np.ndarray, exposed: np.ndarray) -> tuple[float, float]:
    """Return Makarov's bounds on Pr(Y1 > Y0), over Pr(Y1 > 0)."""
    control_up_to, exposed_up_to = control.cumsum(0), exposed.cumsum(0)
    lower = (control_up_to - exposed_up_to).max(0)
    upper = (1 - exposed_up_to + control_up_to - control).min(0)
    cases = mass @ (1 - exposed[0])
    return mass @ lower / cases, mass @ upper / cases
