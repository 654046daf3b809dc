"""The column of times and the horizon, on one scale: their unit, and how that unit is known."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.time_units import conversion_factor, is_unit_of, parse_unit, units_suggested_by
from jaxpn._coding.values import labels, numbers
from jaxpn._cohort.horizon import Horizon
from jaxpn._errors import InputError
from jaxpn._table.spelling import flag, listing, quote
from jaxpn._table.table import Table

# The data state the unit in the first two cases. In the others it is assumed.
Basis = Literal["type", "unit column", "name", "horizon"]


class _Precision(NamedTuple):
    """What counts as rounding error, allowing for the digits that a subtraction of ages or dates loses."""

    digits: int  # that are kept, counting from the horizon's first
    tolerance: float  # as a share of the horizon, within which a time equals it


_DOUBLE, _SINGLE = _Precision(10, 1e-8), _Precision(6, 2e-5)


class TimeScale(NamedTuple):
    column: str
    horizon: Horizon  # as it was given
    unit: str | None = None  # of the times
    basis: Basis | None = None
    unit_column: str | None = None
    varies: bool = False  # the unit column holds several units, and each row is converted

    @classmethod
    def of(
        cls, table: Table, name: str, horizon: Horizon, unit_columns: dict[str, ValueCounts]
    ) -> "TimeScale":
        """Return the scale of a column, given the values of any column that may hold its unit."""
        column = table.column(name)
        if column.unit:
            return cls(name, horizon, column.unit, "type")
        suggested = units_suggested_by(name, column.title)
        for unit_column, counts in unit_columns.items():
            is_its_own = is_unit_of(name, unit_column)
            if (is_its_own or not suggested) and (units := _units_in(unit_column, counts, is_its_own)):
                return cls._from_unit_column(name, horizon, unit_column, units)
        if horizon.unit and suggested and horizon.unit not in suggested:
            unit = min(suggested)
            raise InputError(
                f"{flag('horizon')} is in {horizon.unit}s, but column {quote(name)} seems to be in {unit}s. "
                f"A unit that only a name suggests is not converted. If the times are {unit}s, give "
                f"'{horizon.in_unit(unit):.12g} {unit}s'; if not, rename the column."
            )
        if len(suggested) == 1:
            return cls(name, horizon, suggested.pop(), "name")
        return cls(name, horizon, horizon.unit, "horizon" if horizon.unit else None)

    @classmethod
    def _from_unit_column(cls, name: str, horizon: Horizon, unit_column: str, units: set[str]) -> "TimeScale":
        if len(units) == 1:
            return cls(name, horizon, units.pop(), "unit column", unit_column)
        if horizon.unit is None:
            raise InputError(
                f"By {quote(unit_column)}, the times in {quote(name)} are in several units "
                f"({listing(sorted(f'{unit}s' for unit in units))}). If the rows are of several endpoints, "
                f"choose one with {flag('where')}. Otherwise give {flag('horizon')} a unit."
            )
        return cls(name, horizon, horizon.unit, "unit column", unit_column, varies=True)

    @property
    def end(self) -> float:
        """The horizon in the unit of the times."""
        return self.horizon.in_unit(self.unit)

    def read(self, table: Table) -> np.ndarray:
        """Return each row's time, NaN if it is missing. Times that differ by rounding error are equal."""
        times, stored_unit = numbers(table, self.column), table.column(self.column).unit
        if self.varies:
            times = times * self._row_factors(table, times)
        elif stored_unit and self.unit and stored_unit != self.unit:
            times = times * conversion_factor(stored_unit, self.unit)
        return _without_rounding_error(times, self.end)

    def _row_factors(self, table: Table, times: np.ndarray) -> np.ndarray:
        codes, spellings = labels(table, str(self.unit_column))
        lacks_unit = (codes < 0) & ~np.isnan(times)
        if lacks_unit.any():
            raise InputError(
                f"Column {quote(self.unit_column)} is missing in {table.place(int(lacks_unit.argmax()))}, so "
                f"the unit of {quote(self.column)} is unknown there. Fill it in."
            )
        factors = [conversion_factor(str(parse_unit(str(text))), str(self.unit)) for text in spellings]
        return np.array([*factors, np.nan])[codes]

    @property
    def words(self) -> str:
        """The horizon for a sentence, such as "by day 730"."""
        time, unit = self.horizon.time, self.horizon.unit or self.unit
        return f"by {unit} {time:.12g}" if unit else f"by time {time:.12g} of {self.column}"

    def summary(self) -> dict[str, Any]:
        """Return plain data for the account."""
        return {
            "column": self.column,
            "unit": self.unit,
            "unit_from": self.basis,
            "unit_column": self.unit_column,
            "horizon": self.end,
            "horizon_unit": self.horizon.unit,
        }


def _units_in(name: str, counts: ValueCounts, is_its_own: bool) -> set[str]:
    """Return the units of time that a column holds, or none if it holds something else.

    Unless it is named as the times' own, it may as well hold wards or sites, and so must leave no doubt.
    """
    value_labels = dict(counts["labels"])
    spellings = [word for word, _, _ in counts["words"]]
    spellings += [str(value_labels.get(code, code)) for code, _ in counts["numbers"]]
    units = {unit for unit in map(parse_unit, spellings) if unit}
    others = [text for text in spellings if not parse_unit(text)]
    if not is_its_own and (others or min(map(len, spellings), default=0) <= 2):
        return set()
    if units and others:
        raise InputError(
            f"Column {quote(name)} seems to give the unit of {flag('time')}, but also has "
            f"{listing(map(quote, others), 5)}. Correct that, or choose the rows with {flag('where')}."
        )
    return units


def _without_rounding_error(times: np.ndarray, horizon: float) -> np.ndarray:
    """Return the times without the digits that are noise. Those that nearly equal the horizon are set to it.

    A time that float32 can hold exactly is taken to have been stored in it. Whole numbers are exact.
    """
    is_whole = np.rint(times) == times
    if (is_whole | np.isnan(times)).all() and horizon == round(horizon):
        return times

    def rounded(precision: _Precision, values: np.ndarray) -> np.ndarray:
        decimals = precision.digits - 1 - math.floor(math.log10(horizon))
        is_at_horizon = np.abs(values - horizon) <= precision.tolerance * horizon
        return np.where(is_at_horizon, horizon, values.round(max(decimals, 0)))

    with np.errstate(over="ignore"):
        is_single = (times.astype(np.float32) == times) & ~is_whole
        cleaned = rounded(_DOUBLE, times)
        cleaned[is_single] = rounded(_SINGLE, times[is_single])
    return cleaned
