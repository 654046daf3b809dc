"""Checks on arguments that several entry points share."""

from numbers import Integral, Real
from typing import Any

from jaxpn._errors import InputError

METHODS = ("score", "wald", "exact")
_LEAST_TAIL = 1e-12  # a level nearer to 0 or 1 is lost to rounding in its normal quantile
_LARGEST_COUNT = 2**63 - 1  # that an array can hold
_LONGEST_SHOWN = 200  # characters of an argument in a message
_BEYOND_THE_PROOF = {
    "propensity": (
        "a fitted propensity: the proof needs the chance of exposure to be known, as it is in a trial. "
        'For observational data use method="score".'
    ),
    "cluster": 'clusters: the proof needs independent rows. Use method="score", or keep one row for each.',
    "weights": (
        "sampling weights: a person who was not sampled could weigh any amount, so no interval is sure to "
        'cover. Use method="score". Only if they count people who were observed, give them as a '
        "frequency."
    ),
    "missing": (
        'missing="weight": the proof needs the chance of being seen to be known. Use missing="bound", which '
        'assumes nothing of the missing outcomes, or method="score".'
    ),
    "time": (
        "a Kaplan-Meier curve: the proof needs the chance of staying uncensored to be known. Add "
        'missing="bound", which takes the censored as unknown, or use method="score".'
    ),
    "predictions": (
        "your own risks: out-of-fold risks depend on other rows' outcomes in a way that the proof does not "
        "allow. Give the learner instead or, if the risks come from other data, name them as covariates."
    ),
}


def shown(value: Any) -> str:
    """Return an argument as a message quotes it, however long it is."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to spell an integer of thousands of digits
        return "<a huge number>"
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={shown(value)} is not known. Use one of: {', '.join(choices)}.")
    return value


def check_method(method: Any) -> str:
    return check_choice("method", method, METHODS)


def check_provable(method: str, **is_used: bool) -> None:
    for name in (name for name, used in is_used.items() if used and method == "exact"):
        raise InputError(f'method="exact" cannot be combined with {_BEYOND_THE_PROOF[name]}')


def is_number(value: Any) -> bool:
    """Return whether the value is a real number that a float can hold. Infinity and NaN count."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    try:
        float(value)
    except OverflowError:
        return False
    return True


def check_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name}={shown(value)} cannot be used. Give a whole number {span}.")
    if int(value) > _LARGEST_COUNT:
        raise InputError(f"{name}={shown(value)} is too large. Give a smaller whole number.")
    return int(value)


def check_seed(seed: Any) -> int:
    return check_count("seed", seed, 0, _LARGEST_COUNT)


def check_level(level: Any) -> float:
    if not (is_number(level) and _LEAST_TAIL < float(level) < 1 - _LEAST_TAIL):
        raise InputError(
            f"level={shown(level)} is not between 0 and 1, or is too near to either. "
            "For a 95% interval give 0.95."
        )
    return float(level)


def check_share(name: str, value: Any) -> float:
    if not (is_number(value) and 0 <= value <= 1):
        raise InputError(
            f"{name}={shown(value)} is not a probability. Give a number from 0 to 1, such as 0.5."
        )
    return float(value)


def check_counts(name: str, pair: Any) -> tuple[int, int]:
    """An arm's (events, total)."""
    try:
        events, total = pair
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a pair (events, total), such as (16, 1000), not {shown(pair)}."
        ) from None
    if not all(is_number(count) and abs(count) < 2**53 and count == int(count) for count in (events, total)):
        raise InputError(f"{name} must hold whole numbers, not {shown(pair)}. Give counts rather than rates.")
    if not 0 <= events <= total or total == 0:
        raise InputError(
            f"{name} has {events} events in a total of {total}. Give (events, total), with a total of at "
            "least 1 and events from 0 to the total."
        )
    return int(events), int(total)
