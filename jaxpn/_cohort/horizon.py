"""The time by which the event is to have happened."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxpn._coding.coding import MISSING
from jaxpn._errors import InputError
from jaxpn._options import is_number
from jaxpn._table.spelling import flag, plain

_UNITS = "second|minute|hour|day|week|month|year"


class Horizon(NamedTuple):
    time: float
    unit: str | None

    @classmethod
    def of(cls, given: Any) -> "Horizon":
        """From a number, or a text such as "180 days"."""
        given = given.item() if getattr(given, "shape", None) == () else given
        time, unit = given, None
        if isinstance(given, str) and (
            match := re.fullmatch(rf"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(?:({_UNITS})s?)?\s*", given.lower())
        ):
            time, unit = float(match[1]), match[2]
        if not (is_number(time) and 0 < time < math.inf):
            raise InputError(
                f"{flag('horizon')} cannot be {given!r}. Give a time above 0 in the units of {flag('time')}, "
                "such as 730 or '730 days'."
            )
        return cls(plain(float(time)), unit)

    def like(self, times: np.ndarray) -> "Horizon":
        """In the precision of these times, so that one which is written alike equals it."""
        return self._replace(time=float(times.dtype.type(self.time))) if times.dtype.kind == "f" else self

    def exits(self, time: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's status by the horizon, and its time, which is infinite if it stayed until then."""
        status = np.where(np.isnan(time) | (status < 0), MISSING, status * (time <= self.time)).astype(
            np.int8
        )
        return status, np.where((time >= self.time) & (status == 0), np.inf, time + 0.0)

    def words(self, column: str, title: str) -> str:
        """Such as "by day 730". The unit is the one given, or else the one that the column names."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{column} |{title}").lower()
        named = set(re.findall(rf"(?<![a-z])({_UNITS})(?:s(?![a-z])|(?<!second)(?= \|))", spaced))
        if self.unit and named and self.unit not in named:
            raise InputError(
                f"{flag('horizon')} is in {self.unit}s, but column {column!r} seems to be in {min(named)}s. "
                "Units are not converted: give the horizon in those of the column."
            )
        unit = self.unit or (named.pop() if len(named) == 1 else None)
        return f"by {unit} {self.time:.12g}" if unit else f"by time {self.time:.12g} of {column}"


def each_horizon(given: Any) -> list[Any]:
    """One horizon, or several in rising order. A unit that one of them names holds for all."""
    if given is None:
        return [None]
    horizons = sorted(map(Horizon.of, given if np.ndim(given) else [given]), key=lambda own: own.time)
    units = {own.unit for own in horizons} - {None}
    if not horizons or len(units) > 1:
        raise InputError(f"{flag('horizon')} cannot be {given!r}. Give one or more times, in one unit.")
    times = dict.fromkeys(own.time for own in horizons)
    return [f"{time} {min(map(str, units))}s" if units else time for time in times]
