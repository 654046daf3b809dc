"""Which rows were exposed, and which had the event."""

import math
import operator
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpn._data.counts import ValueCounts
from jaxpn._data.doubts import doubts
from jaxpn._data.matching import Observed
from jaxpn._data.numerals import parse_number
from jaxpn._data.spelling import Number, Value, as_list, flag, fold, key, listing, quote
from jaxpn._data.table import Table
from jaxpn._data.values import as_numbers, refuse_infinities
from jaxpn._errors import InputError

MISSING = -1
OTHER = -2  # an arm that is neither treated nor control
_UNKNOWN = -3

_COMPARISON = re.compile(r"(>=|<=|==|!=|>|<|=) ?(.*)")
_OPERATORS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "!=": operator.ne,
}
_NEGATION = {">": "<=", ">=": "<", "<": ">=", "<=": ">", "=": "!=", "!=": "="}
_SMALLEST_ARM = 0.05  # a word among numbers, such as "placebo" among doses, is an arm from this share up


@dataclass(frozen=True)
class Coding:
    """A rule that turns a column into 1, 0, `MISSING` and `OTHER`.

    Attributes:
        one, zero: what 1 and 0 stand for, in the user's words, such as "pain > 0" and "pain <= 0".
        warnings: what the user should know about the rule before quoting a result.
    """

    name: str
    one: str
    zero: str
    codes: tuple[tuple[Value, int], ...] = ()
    comparison: tuple[str, Number] | None = None
    warnings: tuple[str, ...] = ()

    def apply(self, table: Table) -> np.ndarray:
        column = table.column(self.name)
        if column.kind == "date":
            raise InputError(f"Column {quote(self.name)} holds dates in some rows. Give it one type.")
        if column.bits is not None and _UNKNOWN not in (pair := (self._code(0), self._code(1))):
            return column.bits * np.int8(pair[1] - pair[0]) + np.int8(pair[0])
        refuse_infinities(table, self.name, column)
        if self.comparison is not None:
            sign, threshold = self.comparison
            values = as_numbers(table, self.name, column)
            with np.errstate(over="ignore"):  # a Python scalar is compared in the column's own precision
                coded = _OPERATORS[sign](values, threshold).view(np.int8)
            return coded - column.missing() * (coded + np.int8(1))
        codes, distinct = column.factorize()
        coded = np.array([*map(self._code, distinct), MISSING], np.int8)[codes]
        if coded.min(initial=0) == _UNKNOWN:
            row = int(coded.argmin())
            raise InputError(
                f"Column {quote(self.name)} has {quote(distinct[codes[row]])} in {table.place(row)}, which "
                f"is neither {self.one} nor {self.zero}. Correct it, or make it a missing value."
            )
        return coded

    def _code(self, value: Value) -> int:
        if self.comparison is not None:
            return int(_OPERATORS[self.comparison[0]](value, self.comparison[1]))
        return dict(self.codes).get(key(value), _UNKNOWN)


def arm_coding(name: str, counts: ValueCounts, treated: Any = None, control: Any = None) -> Coding:
    """1 for the treated and 0 for the controls."""
    observed = Observed(name, counts)
    ones = None if treated is None else observed.match("treated", treated)
    zeros = None if control is None else observed.match("control", control)
    named = (ones or set()) | (zeros or set())
    total = sum(observed.rows.values())
    arms = {value for value, rows in observed.rows.items() if rows >= _SMALLEST_ARM * total}
    observed.refuse_strays(named | arms if ones and zeros else named)
    if ones is None:
        if zeros is not None and len(observed.opposite(zeros)) == 1:
            ones = observed.opposite(zeros)
        elif zeros is None and observed.truth is not None:
            ones, zeros = observed.meaning(1), observed.meaning(0)
        else:
            also = f", and which is the comparison with {flag('control')}" * (len(observed.rows) > 2)
            raise InputError(
                f"The treatment {quote(name)} is not coded 0/1, true/false or yes/no. Say which value means "
                f"exposed with {flag('treated')}{also}. Its values are: {observed.inventory()}."
            )
    if zeros is None:
        zeros = observed.opposite(ones)
        if len(zeros) > 1:
            raise InputError(
                f"The treatment {quote(name)} has more than two arms: {observed.inventory()}. "
                f"Say which to compare with, using {flag('control')}."
            )
    if ones & zeros:
        raise InputError(
            f"{observed.describe(ones & zeros)} is named as both treated and control. Name it only once."
        )
    return _by_value(observed, ones, zeros)


def event_coding(name: str, counts: ValueCounts, event: Any = None) -> Coding:
    """1 where the outcome occurred and 0 where it did not."""
    observed = Observed(name, counts)
    if event is None:
        if observed.truth is None:
            observed.refuse_strays(set())
            raise InputError(
                f"The outcome {quote(name)} is not coded 0/1, true/false or yes/no. Say what counts as the "
                f"event with {flag('event')}: a value, several, or a comparison such as '>0'. "
                f"Its values are: {observed.inventory()}."
            )
        return _by_value(observed, observed.meaning(1), observed.meaning(0))

    named = as_list("event", event)
    sign, operand = _comparison(observed, named)
    threshold = parse_number(operand)
    if sign and threshold is not None and (counts["number_rows"] or sign not in ("=", "!=")):
        return _by_comparison(observed, sign, threshold)
    if sign not in ("", "=", "!="):
        raise InputError(
            f"event={quote(named[0])} is not a comparison with a number. Write one such as '>0' or '<=2.5'."
        )
    values = observed.match("event", operand if sign else named)
    observed.refuse_strays(
        values, numeric=any(value in observed.rows for value in values - set(observed.words))
    )
    rest = observed.opposite(values)
    ones, zeros = (rest, values) if sign == "!=" else (values, rest)
    return replace(_by_value(observed, ones, zeros), warnings=tuple(doubts(observed, values, ones)))


def _comparison(observed: Observed, named: list[Value]) -> tuple[str, str]:
    """The sign and the operand, unless the text is itself a value of the column, as ">50" may be."""
    text = str(named[0]).replace("≥", ">=").replace("≤", "<=").replace("≠", "!=")
    match = _COMPARISON.fullmatch(text)
    word = fold(str(named[0]))
    if match is None or len(named) > 1 or word in observed.words:
        return "", ""
    if word in map(fold, observed.labels.values()):
        return "", ""
    return match[1].replace("==", "="), match[2]


def _by_comparison(observed: Observed, sign: str, threshold: Number) -> Coding:
    name = observed.name
    if not observed.counts["number_rows"]:
        raise InputError(
            f"The outcome {quote(name)} holds text, which cannot be compared with {threshold}. "
            f"Name the values that count as the event with {flag('event')}: {observed.inventory()}."
        )
    observed.refuse_strays(set(), numeric=True)
    if not math.isfinite(threshold):
        raise InputError(f"{flag('event')} must compare with a finite number, not {threshold}.")
    if sign in ("=", "!=") and observed.counts["complete"]:
        observed.match("event", threshold)
    events: set[Value] = {
        v for v in observed.rows if not isinstance(v, str) and _OPERATORS[sign](v, threshold)
    }
    warnings = doubts(observed, {threshold} if sign in ("=", "!=") else set(), events)
    # Labelled codes need not be in order of severity.
    if hits := [code for code in observed.rows if code in observed.labels and code in events]:
        shown = listing(f"{code} = {quote(observed.labels[code])}" for code in hits)
        warnings.append(f"{name} {sign} {threshold} compares codes, and counts these as events: {shown}.")
    one, zero = (f"{name} {own} {threshold}" for own in (sign, _NEGATION[sign]))
    return Coding(name, one, zero, comparison=(sign, threshold), warnings=tuple(warnings))


def _by_value(observed: Observed, ones: set[Value], zeros: set[Value]) -> Coding:
    name = observed.name
    codes = dict.fromkeys(observed.rows, OTHER) | dict.fromkeys(zeros, 0) | dict.fromkeys(ones, 1)
    one = observed.describe(ones) if ones else f"{name} = any other value"
    zero = observed.describe(zeros) if zeros else f"{name} = any other value"
    return Coding(name, one, zero, tuple(codes.items()))
