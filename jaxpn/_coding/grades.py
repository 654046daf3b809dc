"""The coding of an ordinal or categorical outcome, in one column or more."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxpn._coding import doubts
from jaxpn._coding.coding import MISSING, Coding, by_value
from jaxpn._coding.matching import Observed
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, key, listing, order, quote
from jaxpn._table.table import Table

_NUMBERED_TEXT = re.compile(r"([^\d<>≤≥+-]*[^\W\d] ?)(\d+)")  # words and then a number, as in "grade 2"
_LEADING_CODE = re.compile(r"\d+(?=(_|[.):]| ?=| -) ?[^\W\d])")  # as in "1_death" or "2 = mild"


class _Text(str):
    """A text that is greater or less by its place in an order, and never by the alphabet."""

    _order: Sequence[str]

    @classmethod
    def among(cls, order: Sequence[str], text: str) -> "_Text":
        """Return the text with its order. If that is empty, comparing it raises a `TypeError`."""
        ranked = cls(text)
        ranked._order = order
        return ranked

    def _rank_difference(self, other: Any) -> int:
        if not self._order:
            raise TypeError("these texts have no order; list them from the lowest up in levels=")
        return self._order.index(self) - self._order.index(other)

    def __lt__(self, other: Any) -> bool:
        return self._rank_difference(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._rank_difference(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._rank_difference(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._rank_difference(other) >= 0


@dataclass(frozen=True)
class Scale:
    """One column's values, from the lowest up. With a `rule`, they are its 0 and 1."""

    observed: Observed
    values: tuple[Value, ...]
    rule: Coding | None = None
    is_ordered: bool = True

    @classmethod
    def of(cls, observed: Observed) -> "Scale":
        """Return the column's scale.

        Texts go in the order that the source declares, or by codes as in 1_Death and Grade 2. Failing that,
        the values are sorted, which is an order only for numbers.
        """
        observed.refuse_strays(set())
        declared_order = observed.counts["order"]
        ranks: dict[str, float] = {fold(text): rank for rank, text in enumerate(declared_order)}
        spellings = {value: fold(observed.spell(value)) for value in observed.rows}
        if not set(spellings.values()) <= set(ranks):
            ranks = _codes_in(list(spellings.values()))
        distinct_ranks = {ranks[text] for text in spellings.values() if text in ranks}
        if len(distinct_ranks) == len(spellings) and (observed.words or declared_order):
            return cls(observed, tuple(sorted(spellings, key=lambda value: ranks[spellings[value]])))
        return cls(observed, tuple(sorted(observed.rows, key=order)), is_ordered=not observed.words)

    @property
    def starts_with_yes(self) -> bool:
        """Return whether the column is binary, and its order puts yes below no."""
        return bool(self.observed.truth and self.observed.truth[self.values[0]])

    def require_order(self, measure: str) -> None:
        """Refuse texts without an order for a measure that compares grades."""
        if not self.is_ordered:
            raise InputError(
                f"measure={measure!r} needs grades in an order, but {quote(self.observed.name)} holds text "
                f"in none: {self.observed.inventory()}. List them from the lowest up in {flag('levels')}."
            )

    def require_rising_numbers(self) -> None:
        """Refuse an order that a question's functions would not follow, since they get the numbers."""
        if not self.observed.words and list(self.values) != sorted(self.values, key=order):
            raise InputError(
                f"A question's functions get the numbers of {quote(self.observed.name)}, which compare by "
                f"size, but levels= puts them in the order {listing(map(str, self.values))}. List them by "
                "size and write the question for that, or recode them."
            )

    def warnings(self) -> list[str]:
        """Return the warnings about the column's values and their order."""
        if self.rule:
            return list(self.rule.warnings)
        warnings = list(doubts.of_grades(self.observed))
        if self._is_alphabetical():
            warnings.append(
                f"The categories of {quote(self.observed.name)} were ranked as the data declares them, which "
                f"is alphabetically: {listing(map(self.observed.spell, self.values))}. If that is not their "
                f"order, any answer that compares them is wrong: list them in order in {flag('levels')}."
            )
        return warnings

    def _is_alphabetical(self) -> bool:
        """Return whether texts without codes are ranked by the alphabet, as software does by default."""
        texts = [value for value in self.values if isinstance(value, str) and not value[0].isdigit()]
        all_have_codes = len(_codes_in(texts)) == len(texts)
        return self.is_ordered and not all_have_codes and len(texts) > 1 and texts == sorted(texts)

    def beyond(self, step: int) -> Coding:
        """Return the event of any value but the lowest or, with a step of -1, of any but the highest."""
        first, *others = self._values_by_grade()[::step]
        return by_value(self.observed, set().union(*others), first)

    def holding(self, event: Coding) -> Bool[np.ndarray, " grade"]:
        """Return a mask of the grades that have the event."""
        has_event = [any(event.code(value) == 1 for value in values) for values in self._values_by_grade()]
        return np.array(has_event)

    def _values_by_grade(self) -> list[set[Value]]:
        """Return the column's values at each grade. Only under a rule can a grade have several."""
        if self.rule:
            return [set(self.rule.counted(bit) or self.observed.meaning(bit)) for bit in (0, 1)]
        return [{value} for value in self.values]

    def apply(self, table: Table) -> Int[np.ndarray, " n"]:
        """Return each row's grade, or `MISSING`."""
        if self.rule:
            return self.rule.apply(table)
        column = table.column(self.observed.name)
        codes, distinct = column.factorize()
        grades = [self.values.index(key(value, column.exact)) for value in distinct]
        return np.array([*grades, MISSING], np.int8)[codes]  # the code -1, for missing, picks the last

    def arguments(self) -> list[Any]:
        """Return the values as a question's functions get them: numbers, or texts that compare by rank."""
        if not self.observed.words or self.rule:
            return list(self.values)
        texts = [self.observed.spell(value) for value in self.values]
        return [_Text.among(texts if self.is_ordered else (), text) for text in texts]

    def words(self) -> list[str]:
        """Return each grade in words, such as "pain = mild"."""
        if self.rule:
            return [self.rule.zero, self.rule.one]
        return [f"{self.observed.name} = {self.observed.spell(value)}" for value in self.values]


@dataclass(frozen=True)
class Grades:
    """Numbers every combination of the scales' values, the first scale's changing slowest."""

    scales: tuple[Scale, ...]

    @classmethod
    def of(cls, columns: Sequence[Observed], rules: Sequence[Coding | None], most: int) -> "Grades":
        """Return the joint grades, of which there may be `most`. A column with a rule is binary."""
        pairs = list(zip(columns, rules, strict=True))
        combinations = math.prod(2 if rule else len(column.rows) for column, rule in pairs)
        _require_few(columns, combinations, most)
        return cls(tuple(Scale(column, (0, 1), rule) if rule else Scale.of(column) for column, rule in pairs))

    def warnings(self) -> list[str]:
        """Return the warnings of every scale."""
        return [warning for scale in self.scales for warning in scale.warnings()]

    def apply(self, table: Table) -> Int[np.ndarray, " n"]:
        """Return each row's joint grade, or `MISSING` if it lacks any of the columns."""
        joint = np.zeros(table.n, np.int8)
        for scale in self.scales:
            digit = scale.apply(table)
            joint = np.where((joint < 0) | (digit < 0), MISSING, joint * len(scale.values) + digit)
        return joint.astype(np.int8)

    def arguments(self, as_tuples: bool) -> list[Any]:
        """Return the joint grades as a question's functions get them: tuples, or the one scale's values."""
        by_scale = [scale.arguments() for scale in self.scales]
        return list(itertools.product(*by_scale)) if as_tuples else by_scale[0]

    def words(self) -> list[str]:
        """Return each joint grade in words."""
        by_scale = [scale.words() for scale in self.scales]
        return [" and ".join(combination) for combination in itertools.product(*by_scale)]


def _codes_in(texts: list[str]) -> dict[str, float]:
    """Return the number that ranks each text that has one: all that tells them apart, or a leading code."""
    numbered = [match for match in map(_NUMBERED_TEXT.fullmatch, texts) if match]
    prefixes = {match[1] for match in numbered}
    if len(numbered) == len(texts) and len(prefixes) == 1:
        return {match[0]: float(match[2]) for match in numbered}
    leading = {text: _LEADING_CODE.match(text) for text in texts}
    return {text: float(match[0]) for text, match in leading.items() if match}


def _require_few(columns: Sequence[Observed], count: int, most: int) -> None:
    """Refuse an outcome with more than `most` values, or with only one."""
    names = listing(quote(column.name) for column in columns)
    if count > most:
        are_all_counted = all(column.counts["complete"] for column in columns)
        amount = f"{count:,}" if are_all_counted else f"over {count - 1:,}"
        noun = "combinations of values" if len(columns) > 1 else "values"
        extents = " ".join(column.extent() for column in columns)
        raise InputError(
            f"The outcome {names} has {amount} {noun}, and the limit is {most}. Group them into fewer, and "
            f"declare any that mean unknown with {flag('na')}. {extents}"
        )
    if count < 2:
        raise InputError(f"The outcome {names} has one value, so nothing can differ. {columns[0].extent()}")
