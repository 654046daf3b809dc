"""The time by which the event is to have happened, as the user gives it."""

import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from jaxpn._coding.time_units import SECONDS, conversion_factor, parse_unit
from jaxpn._errors import InputError
from jaxpn._options import is_number, shown
from jaxpn._table.spelling import flag, plain

_SHORTEST, _LONGEST = 1e-100, 1e100  # so that converting and rounding stay finite
_NUMPY_UNITS = {"Y": "year", "M": "month", "W": "week", "D": "day", "h": "hour", "m": "minute"}


class Horizon(NamedTuple):
    time: float
    unit: str | None

    @classmethod
    def of(cls, given: Any) -> "Horizon":
        """Return the horizon that a number, a duration or a text such as "180 days" stands for."""
        time, unit = _time_and_unit(given)
        if not (is_number(time) and _SHORTEST < time < _LONGEST):
            raise InputError(
                f"{flag('horizon')} cannot be {shown(given)}. Give a time above 0 in the units of "
                f"{flag('time')}, such as 730 or '730 days'."
            )
        return cls(plain(float(time)), unit)

    def in_unit(self, unit: str | None) -> float:
        """Return the time in another unit. Where either unit is unknown, they are taken to be the same."""
        if self.unit is None or unit is None:
            return self.time
        return plain(self.time * conversion_factor(self.unit, unit))


def _time_and_unit(given: Any) -> tuple[Any, str | None]:
    if isinstance(given, np.timedelta64):
        code = np.datetime_data(given.dtype)[0]
        code = code if code in _NUMPY_UNITS else "D"
        return float(given / np.timedelta64(1, code)), _NUMPY_UNITS[code]  # type: ignore[call-overload]
    if isinstance(given, timedelta):
        return given / timedelta(days=1), "day"
    if getattr(given, "shape", None) == ():
        given = given.item()
    if isinstance(given, str):
        match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]*)\s*", given.lower())
        if match and (not match[2] or parse_unit(match[2])):
            return float(match[1]), parse_unit(match[2])
    return given, None


def each_horizon(given: Any) -> list[Any]:
    """Return the horizons in rising order and in one unit, as numbers or as texts such as "180 days".

    A unit that one of them names holds for all. Several units are converted to the shortest.
    """
    if given is None:
        return [None]
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    is_several = is_several and getattr(given, "ndim", 1) > 0
    horizons = [Horizon.of(horizon) for horizon in (given if is_several else [given])]
    units = {horizon.unit for horizon in horizons if horizon.unit}
    if not horizons or (len(units) > 1 and not all(horizon.unit for horizon in horizons)):
        raise InputError(
            f"{flag('horizon')} cannot be {shown(given)}. Give one or more times, in one unit or each with "
            "its own."
        )
    unit = min(units, key=SECONDS.__getitem__, default=None)
    times = sorted({horizon.in_unit(unit) for horizon in horizons})
    return [f"{time} {unit}s" if unit else time for time in times]
