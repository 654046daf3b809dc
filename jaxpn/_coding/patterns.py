"""Signs that a row is not one person: repeated identifiers, a column of counts, rows that occur twice."""

import math
import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpn._table.column import Column
from jaxpn._table.spelling import fold, names_identifier

# An identifier of something else, such as site_id, is expected to repeat.
_PERSON = re.compile(
    r"id|mrn|(u?subj|subject|pat|patient|pt|participant|person|respondent|record|user)(.?(id|no|number))?|case.?id"
)
_COUNT = re.compile(r"n|(.*[\W_])?(freq|frequency|count|counts)")
_LOG_CHANCE = 12.0  # what chance would do once in e to this power is taken for design
STRETCH = 128


class Repeats(NamedTuple):
    name: str
    rows: int
    values: int
    keeps_arm: bool  # the rows with one value are in one arm, as one person's are in a parallel trial


def may_identify(name: str) -> bool:
    return names_identifier(name) or bool(_PERSON.fullmatch(fold(name)))


def repeats(columns: Mapping[str, Column], x: np.ndarray) -> Repeats | None:
    """A column that identifies people, or what was randomized, and repeats. Its name or the arms say so."""
    found, agreement, is_settled = [], x.mean() ** 2 + (1 - x.mean()) ** 2, False
    for name, column in columns.items():
        codes, is_person = column.factorize()[0], bool(_PERSON.fullmatch(fold(name)))
        sizes, treated = np.bincount(codes[codes >= 0]), np.bincount(codes[codes >= 0], x[codes >= 0])
        own = Repeats(name, int(sizes.sum()), len(sizes), not (treated % sizes).any())
        is_settled |= is_person and own.values == len(x)
        if 10 <= own.values < own.rows:
            is_beyond_chance = (own.rows - own.values) * -math.log(agreement) > _LOG_CHANCE
            is_unit = own.keeps_arm and is_beyond_chance and sizes.max() <= 20 * np.median(sizes)
            found += [own] * bool(is_person or is_unit)
    # Beside an identifier that is unique, one that crosses the arms is a number within a site.
    kept = (own for own in found if own.keeps_arm or not is_settled)
    return max(kept, key=lambda own: own.keeps_arm, default=None)


def may_count(column: Column) -> bool:
    values = (
        column.numeric[~column.missing()] if column.kind == "number" and not column.labels else np.zeros(0)
    )
    return bool(len(values) and values.min() >= 0 and values.max() > 1 and (np.rint(values) == values).all())


def column_of_counts(columns: Mapping[str, Column], outcome: str, candidates: list[str]) -> str | None:
    """A column of whole numbers, beside which each row is one cell of a table with the outcome as a side."""
    codes = {name: column.factorize()[0] + 1 for name, column in columns.items()}
    n = len(codes[outcome])

    def distinct(names: list[str]) -> int:
        return np.unique([codes[name] for name in names], axis=1).shape[1] if names else 1

    shares = {name: np.unique(own, return_counts=True)[1] / n for name, own in codes.items()}

    def is_side(name: str, counts: str) -> bool:
        """Row numbers are not, and neither is a percentage, which follows from the counts."""
        levels = len(shares[name])
        is_measured = columns[name].kind == "number" and name != outcome and levels > 2
        follows = is_measured and distinct([name, counts]) == len(shares[counts])
        return name != counts and 2 * levels <= max(n, 4) and not follows

    def is_table(counts: str) -> bool:
        sides = [name for name in codes if is_side(name, counts)]
        if outcome not in sides or distinct(sides) < n:
            return False
        expected_pairs = math.comb(n, 2) * math.prod(shares[name] @ shares[name] for name in sides)
        is_full = math.prod(len(shares[name]) for name in sides) == n
        # A person and a visit also make each row unique, but do so without the outcome.
        by_design = (is_full or expected_pairs > _LOG_CHANCE / 2) and distinct(
            [s for s in sides if s != outcome]
        ) < n
        return bool(by_design or (_COUNT.fullmatch(fold(counts)) and expected_pairs > 1))

    def numbers_rows(name: str) -> bool:
        return bool((np.diff(columns[name].numeric) == 1).all())

    ranked = sorted(candidates[::-1], key=lambda name: not _COUNT.fullmatch(fold(name)))
    return next((name for name in ranked if not numbers_rows(name) and is_table(name)), None)


def is_irregular(stretch: bytes) -> bool:
    """Whether so many arms and outcomes in this order would not recur by chance, or by sorting."""
    return len(zlib.compress(stretch, 9)) >= 36
