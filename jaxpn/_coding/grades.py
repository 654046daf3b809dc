"""An outcome of several values, in one column or more."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpn._coding import doubts
from jaxpn._coding.coding import MISSING, Coding, by_value
from jaxpn._coding.matching import Observed
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, key, listing, order, quote
from jaxpn._table.table import Table


class _Text(str):
    """A text that is greater or less by its place in an order, and never by the alphabet."""

    _order: Sequence[str]

    @classmethod
    def among(cls, order: Sequence[str], text: str) -> "_Text":
        own = cls(text)
        own._order = order
        return own

    def _lead(self, other: Any) -> int:
        if not self._order:
            raise TypeError("these texts have no order; list them from the lowest up in levels=")
        return self._order.index(self) - self._order.index(other)

    def __lt__(self, other: Any) -> bool:
        return self._lead(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._lead(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._lead(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._lead(other) >= 0


@dataclass(frozen=True)
class Scale:
    """One column's values, from the lowest up. With a `rule`, they are its 0 and 1."""

    observed: Observed
    values: tuple[Value, ...]
    rule: Coding | None = None
    is_ordered: bool = True

    @classmethod
    def of(cls, observed: Observed) -> "Scale":
        """Texts go in the order that the source declares, or by codes as in 1_Death and Grade 2."""
        observed.refuse_strays(set())
        ranks: dict[str, float] = {fold(text): rank for rank, text in enumerate(observed.counts["order"])}
        spelled = {value: fold(observed.spell(value)) for value in observed.rows}
        if not set(spelled.values()) <= set(ranks):
            ranks = _codes_in(list(spelled.values()))
        if len({ranks[text] for text in spelled.values() if text in ranks}) == len(spelled) and (
            observed.words or observed.counts["order"]
        ):
            return cls(observed, tuple(sorted(spelled, key=lambda value: ranks[spelled[value]])))
        return cls(observed, tuple(sorted(observed.rows, key=order)), is_ordered=not observed.words)

    @property
    def starts_with_yes(self) -> bool:
        """Whether the column is binary, and its order puts yes below no."""
        return bool(self.observed.truth and self.observed.truth[self.values[0]])

    def require_order(self, measure: str) -> None:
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
        if self.rule:
            return list(self.rule.warnings)
        texts = [value for value in self.values if isinstance(value, str) and not value[0].isdigit()]
        texts = [] if len(_codes_in(texts)) == len(texts) else texts
        by_alphabet = (
            f"The categories of {quote(self.observed.name)} were ranked as the data declares them, which is "
            f"alphabetically: {listing(map(self.observed.spell, self.values))}. If that is not their "
            f"order, any answer that compares them is wrong: list them in order in {flag('levels')}."
        )
        is_suspect = self.is_ordered and len(texts) > 1 and texts == sorted(texts)
        return doubts.of_grades(self.observed) + [by_alphabet] * is_suspect

    def beyond(self, step: int) -> Coding:
        """1 for all but the lowest value; or, with a step of -1, but the highest."""
        first, *others = self._members()[::step]
        return by_value(self.observed, set().union(*others), first)

    def holding(self, event: Coding) -> np.ndarray:
        """A mask of the values that have the event."""
        return np.array([any(event.code(value) == 1 for value in own) for own in self._members()])

    def _members(self) -> list[set[Value]]:
        if self.rule:
            return [set(self.rule.counted(bit) or self.observed.meaning(bit)) for bit in (0, 1)]
        return [{value} for value in self.values]

    def apply(self, table: Table) -> np.ndarray:
        if self.rule:
            return self.rule.apply(table)
        column = table.column(self.observed.name)
        codes, distinct = column.factorize()
        places = [self.values.index(key(value, column.exact)) for value in distinct]
        return np.array([*places, MISSING], np.int8)[codes]

    def arguments(self) -> list[Any]:
        """As a question's functions get them."""
        if not self.observed.words or self.rule:
            return list(self.values)
        texts = [self.observed.spell(value) for value in self.values]
        return [_Text.among(texts if self.is_ordered else (), text) for text in texts]

    def words(self) -> list[str]:
        if self.rule:
            return [self.rule.zero, self.rule.one]
        return [f"{self.observed.name} = {self.observed.spell(value)}" for value in self.values]


@dataclass(frozen=True)
class Grades:
    """Numbers every combination of the scales' values, the first scale's changing slowest."""

    scales: tuple[Scale, ...]

    @classmethod
    def of(cls, columns: Sequence[Observed], rules: Sequence[Coding | None], most: int) -> "Grades":
        pairs = list(zip(columns, rules, strict=True))
        _require_few(columns, math.prod(2 if rule else len(own.rows) for own, rule in pairs), most)
        return cls(tuple(Scale(own, (0, 1), rule) if rule else Scale.of(own) for own, rule in pairs))

    def warnings(self) -> list[str]:
        return [text for own in self.scales for text in own.warnings()]

    def apply(self, table: Table) -> np.ndarray:
        joint = np.zeros(table.n, np.int8)
        for scale in self.scales:
            digit = scale.apply(table)
            joint = np.where((joint < 0) | (digit < 0), MISSING, joint * len(scale.values) + digit)
        return joint.astype(np.int8)

    def arguments(self, as_tuples: bool) -> list[Any]:
        each = [scale.arguments() for scale in self.scales]
        return list(itertools.product(*each)) if as_tuples else each[0]

    def words(self) -> list[str]:
        return list(map(" and ".join, itertools.product(*(scale.words() for scale in self.scales))))


def _codes_in(texts: list[str]) -> dict[str, float]:
    """Return the number that ranks each text that has one: a leading code, or all that tells them apart."""
    numbered = [re.fullmatch(r"([^\d<>≤≥+-]*[^\W\d] ?)(\d+)", text) for text in texts]
    if len({match and match[1] for match in numbered}) == 1 and numbered[0]:
        return {match[0]: float(match[2]) for match in numbered if match}
    leading = {text: re.match(r"\d+(?=(_|[.):]| ?=| -) ?[^\W\d])", text) for text in texts}
    return {text: float(match[0]) for text, match in leading.items() if match}


def _require_few(columns: Sequence[Observed], count: int, most: int) -> None:
    names = listing(quote(own.name) for own in columns)
    if count > most:
        amount = f"{count:,}" if all(own.counts["complete"] for own in columns) else f"over {count - 1:,}"
        raise InputError(
            f"The outcome {names} has {amount} {'combinations of ' * (len(columns) > 1)}values, and the "
            f"limit is {most}. Group them into fewer, and declare any that mean unknown with "
            f"{flag('na')}. {' '.join(own.extent() for own in columns)}"
        )
    if count < 2:
        raise InputError(f"The outcome {names} has one value, so nothing can differ. {columns[0].extent()}")
