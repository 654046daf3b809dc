"""Signs that a row is not one person: repeated identifiers, a column of counts, rows that occur twice."""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._table.column import Column
from jaxpn._table.spelling import fold, names_identifier

if TYPE_CHECKING:
    from jaxtyping import Int

# Only names for people are here. An identifier of something else, such as site_id, is expected to repeat.
_PERSON_NAME = re.compile(
    r"id|mrn|(u?subj|subject|pat|patient|pt|participant|person|respondent|record|user)(.?(id|no|number))?"
    r"|case.?id"
)
_COUNT_NAME = re.compile(r"n|(.*[\W_])?(freq|frequency|count|counts)")

# A pattern is put down to design if the logarithm of its probability as a coincidence is below minus this.
_LOG_COINCIDENCE = 12.0
_FEWEST_IDENTIFIERS = 10  # a column with fewer values is a factor
_MAX_SIZE_RATIO = 20  # no randomized unit has more than so many times the rows of the median one
# Rows that all differ are put down to design if so many pairs would be equal in independent columns.
_EQUAL_PAIRS_FOR_DESIGN = _LOG_COINCIDENCE / 2

STRETCH = 128  # the number of consecutive rows that are looked for elsewhere in the data
_IRREGULAR_BYTES = 36  # a sorted or periodic stretch compresses to fewer


class Repeats(NamedTuple):
    """A column of identifiers in which some occur more than once.

    Attributes:
        name: the column's name.
        rows: the number of rows that have an identifier.
        values: the number of distinct identifiers.
        keeps_arm: whether the rows of each identifier are in one arm, as a person's are in a parallel trial.
    """

    name: str
    rows: int
    values: int
    keeps_arm: bool


def may_identify(name: str) -> bool:
    """Return whether a column's name suggests that it identifies people or rows."""
    return names_identifier(name) or _names_person(name)


def _names_person(name: str) -> bool:
    return bool(_PERSON_NAME.fullmatch(fold(name)))


def repeats(columns: Mapping[str, Column], x: Int[np.ndarray, " n"]) -> Repeats | None:
    """Return a column that identifies people, or the units that were randomized, and has repeats; or None.

    A column identifies people if its name says so, and units if its values go with the arm `x` (0 or 1). Of
    several such columns, the first that keeps to the arms is preferred.
    """
    treated_share = x.mean()
    p_same_arm = treated_share**2 + (1 - treated_share) ** 2  # for two independent rows
    candidates = []
    has_unique_person = False
    for name, column in columns.items():
        codes, _ = column.factorize()
        is_present = codes >= 0
        sizes = np.bincount(codes[is_present])
        treated_rows = np.bincount(codes[is_present], weights=x[is_present])
        keeps_arm = not (treated_rows % sizes).any()  # none or all of each identifier's rows are treated
        candidate = Repeats(name, rows=int(sizes.sum()), values=len(sizes), keeps_arm=keeps_arm)
        is_person = _names_person(name)
        if is_person and candidate.values == len(x):
            has_unique_person = True
        has_repeats = _FEWEST_IDENTIFIERS <= candidate.values < candidate.rows
        if has_repeats and (is_person or (keeps_arm and _are_randomized_units(sizes, p_same_arm))):
            candidates.append(candidate)

    for candidate in candidates:
        if candidate.keeps_arm:
            return candidate
    # Beside an identifier that is unique, one that crosses the arms is a number within a site.
    return candidates[0] if candidates and not has_unique_person else None


def _are_randomized_units(sizes: Int[np.ndarray, " group"], p_same_arm: float) -> bool:
    """Return whether groups of these sizes, each wholly in one arm, look like units of randomization.

    Their sizes must be alike, and their keeping to the arms no coincidence. Had the rows been assigned
    independently, each row beyond a group's first would agree with it with probability about `p_same_arm`.
    """
    repeated_rows = int(sizes.sum()) - len(sizes)
    log_probability = repeated_rows * math.log(p_same_arm)
    return bool(log_probability < -_LOG_COINCIDENCE and sizes.max() <= _MAX_SIZE_RATIO * np.median(sizes))


def may_count(column: Column) -> bool:
    """Return whether a column may hold counts: unlabelled whole numbers from 0 up, and not only 0 and 1."""
    if column.kind != "number" or column.labels:
        return False
    values = column.numeric[~column.missing()]
    if not len(values):
        return False
    return bool(values.min() >= 0 and values.max() > 1 and (np.rint(values) == values).all())


def column_of_counts(columns: Mapping[str, Column], outcome: str, candidates: list[str]) -> str | None:
    """Return the candidate that holds the counts of a contingency table, or None if the data are not one.

    In such data each row is one cell, and the outcome is one of the table's factors. Candidates with a name
    such as "n" or "freq" are tried first, and otherwise the last column is.
    """
    layout = _Layout(columns, outcome)
    for name in sorted(reversed(candidates), key=lambda name: not _names_counts(name)):
        is_row_number = (np.diff(columns[name].numeric) == 1).all()
        if not is_row_number and layout.is_contingency_table(counts=name):
            return name
    return None


def _names_counts(name: str) -> bool:
    return bool(_COUNT_NAME.fullmatch(fold(name)))


class _Layout:
    """The columns of a small data set as factors, of which a missing value is one more level."""

    def __init__(self, columns: Mapping[str, Column], outcome: str) -> None:
        self.columns = columns
        self.outcome = outcome
        self.codes = {}
        self.level_shares = {}
        for name, column in columns.items():
            codes, _ = column.factorize()
            _, rows_per_level = np.unique(codes, return_counts=True)
            self.codes[name] = codes
            self.level_shares[name] = rows_per_level / len(codes)
        self.n = len(self.codes[outcome])

    def is_contingency_table(self, counts: str) -> bool:
        """Return whether each row is one cell of a table whose counts are in the named column.

        The rows must all differ in the table's factors, and that must be by design. It is if every cell is
        there, or if many pairs of rows would be equal were the factors independent.
        """
        factors = [name for name in self.codes if self._is_factor(name, counts)]
        if self.outcome not in factors or self._distinct_rows(factors) < self.n:
            return False
        shares = [self.level_shares[name] for name in factors]
        p_equal_rows = math.prod(share @ share for share in shares)
        expected_equal_pairs = math.comb(self.n, 2) * p_equal_rows
        has_every_cell = math.prod(map(len, shares)) == self.n
        if has_every_cell or expected_equal_pairs > _EQUAL_PAIRS_FOR_DESIGN:
            # A person and a visit also make each row unique, but do so without the outcome.
            other_factors = [name for name in factors if name != self.outcome]
            if self._distinct_rows(other_factors) < self.n:
                return True
        # Less evidence is needed if the column's name says that it holds counts.
        return _names_counts(counts) and bool(expected_equal_pairs > 1)

    def _is_factor(self, name: str, counts: str) -> bool:
        """Return whether a column may be a factor of the table.

        Row numbers are not, and neither is a percentage, which follows from the counts.
        """
        levels = len(self.level_shares[name])
        if name == counts or (levels > 2 and 2 * levels > self.n):  # a factor's levels repeat
            return False
        is_measurement = self.columns[name].kind == "number" and name != self.outcome and levels > 2
        if not is_measurement:
            return True
        follows_from_counts = self._distinct_rows([name, counts]) == len(self.level_shares[counts])
        return not follows_from_counts

    def _distinct_rows(self, names: list[str]) -> int:
        """Return how many combinations of these columns' values occur."""
        if not names:
            return 1
        return np.unique([self.codes[name] for name in names], axis=1).shape[1]


def is_irregular(stretch: bytes) -> bool:
    """Return whether a run of arms and outcomes is too irregular to recur by coincidence, or by sorting.

    The run has one byte for each row, and its irregularity is measured by its compressed length.
    """
    return len(zlib.compress(stretch, level=zlib.Z_BEST_COMPRESSION)) >= _IRREGULAR_BYTES
