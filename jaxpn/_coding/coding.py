"""Which rows were exposed, which had the event, and which meet a condition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpn._coding import doubts
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.matching import Observed
from jaxpn._coding.selection import Selection, select
from jaxpn._coding.values import refuse_infinities
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, key, quote
from jaxpn._table.table import Table

MISSING = -1
OTHER = -2  # an arm that is neither treated nor control
UNDECIDED = -3

_SMALLEST_ARM = 0.05  # a word among numbers, such as "placebo" among doses, is an arm from this share up


@dataclass(frozen=True)
class Coding:
    """A rule that turns a column into 1, 0, `MISSING` and `OTHER`.

    Attributes:
        one, zero: what 1 and 0 stand for, in the user's words, such as "pain > 0" and "pain <= 0".
        ones, zeros: the values that they stand for. Without `zeros`, it is all the rest.
        warnings: what the user should know about the rule before quoting a result.
    """

    observed: Observed
    one: str
    zero: str
    ones: Selection
    zeros: Selection | None = None
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.observed.name

    @property
    def compares(self) -> bool:
        return self.ones.compares or bool(self.zeros and self.zeros.compares)

    def apply(self, table: Table) -> np.ndarray:
        coded = self.attempt(table)
        if coded.min(initial=0) == UNDECIDED:
            raise self.refusal(table, int(coded.argmin()))
        return coded

    def attempt(self, table: Table) -> np.ndarray:
        """With `UNDECIDED` for a value that the rule does not cover."""
        column = table.column(self.name)
        if (column.kind == "date") != self.observed.counts["date"] and not column.missing().all():
            raise InputError(f"Column {quote(self.name)} holds dates in some rows. Give it one type.")
        if column.bits is not None:
            zero, one = self.code(0), self.code(1)
            return column.bits * np.int8(one - zero) + np.int8(zero)
        refuse_infinities(table, self.name, column)
        if self.compares and column.kind != "text":
            numbers = np.floor(column.data) if column.kind == "date" else column.numeric
            coded = self.ones.of_numbers(numbers).view(np.int8)
            if self.zeros is not None:
                coded = np.array([OTHER, 1, 0, UNDECIDED], np.int8)[
                    coded + 2 * self.zeros.of_numbers(numbers)
                ]
            return coded - column.missing() * (coded + np.int8(1))
        codes, distinct = column.factorize()
        return np.array([*(self.code(key(value, column.exact)) for value in distinct), MISSING], np.int8)[
            codes
        ]

    def code(self, value: Value) -> int:
        one = self.ones.holds(value)
        if self.zeros is None:
            return UNDECIDED if one is None else int(one)
        zero = self.zeros.holds(value)
        if isinstance(value, str) and (value in self.ones.values) != (value in self.zeros.values):
            return int(value in self.ones.values)  # a name counts for more than a comparison
        if bool(one) != bool(zero):
            return int(bool(one))
        is_seen = self.compares or value in self.observed.rows
        return OTHER if one is False and zero is False and is_seen else UNDECIDED

    def counted(self, code: int) -> list[Value]:
        """The values that were seen and get this code."""
        return [value for value in self.observed.rows if self.code(value) == code]

    def summary(self, code: int) -> dict[str, Any]:
        """Plain data for the account. The values are None if the column has too many to keep."""
        values = self.observed.summary(self.counted(code)) if self.observed.counts["complete"] else None
        rule = {1: self.one, 0: self.zero}.get(code) if self.compares else None
        return {
            "column": self.name,
            "label": self.observed.counts["title"] or None,
            "rule": rule,
            "values": values,
        }

    def refusal(self, table: Table, row: int) -> InputError:
        (value,) = table.column(self.name)[row : row + 1].factorize()[1]
        if self.zeros is not None and self.ones.holds(value) and self.zeros.holds(value):
            return _twice(f"{self.name} = {value}")
        return self._undecided(value, table.place(row))

    def _undecided(self, value: Value, place: str) -> InputError:
        problem = f"for which {self.one} cannot be decided"
        return InputError(
            f"Column {quote(self.name)} has {quote(value)} in {place}, "
            f"{problem if self.compares else f'which is neither {self.one} nor {self.zero}'}. Correct it, "
            f"name it as a value of its own, or declare it missing with {flag('na')}."
        )


def arm_coding(name: str, counts: ValueCounts, treated: Any = None, control: Any = None) -> Coding:
    """1 for the treated and 0 for the controls."""
    observed = observed_values(name, counts)
    given = {"treated": treated, "control": control}
    first, second = (None if own is None else select(observed, option, own) for option, own in given.items())
    if (first and first.compares) or (second and second.compares):
        return _by_comparison(observed, "treated", first, second)
    ones, zeros = (None if own is None else _held(observed, own) for own in (first, second))
    named = {value for own in (first, second) if own for value in own.values | own.excluded}
    total = sum(observed.rows.values())
    arms = {value for value, rows in observed.rows.items() if rows >= _SMALLEST_ARM * total}
    observed.refuse_strays(named | arms if ones and zeros else named)
    if ones is None:
        if zeros is not None and (len(observed.opposite(zeros)) == 1 or observed.truth):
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
        if len(zeros) > 1 and observed.truth is None and not (first and first.excluded):
            raise InputError(
                f"The treatment {quote(name)} has more than two arms: {observed.inventory()}. "
                f"Say which to compare with, using {flag('control')}."
            )
    if ones & zeros:
        raise _twice(observed.describe(ones & zeros))
    return by_value(observed, ones, zeros, doubts.of_other_arms(observed, ones | zeros))


def event_coding(name: str, counts: ValueCounts, event: Any = None) -> Coding:
    """1 where the outcome occurred and 0 where it did not."""
    observed = observed_values(name, counts)
    if event is None:
        if (coding := yes_or_no(observed)) is None:
            observed.refuse_strays(set())
            raise InputError(
                f"The outcome {quote(name)} is not coded 0/1, true/false or yes/no. Say what counts as the "
                f"event with {flag('event')}: a value, several, or a comparison such as '>0'. "
                f"Its values are: {observed.inventory()}."
            )
        return coding
    chosen = select(observed, "event", event)
    if chosen.compares:
        return _by_comparison(observed, "event", chosen, None)
    named = set(chosen.values | chosen.excluded)
    observed.refuse_strays(
        named, numeric=any(value in observed.rows for value in named - set(observed.words))
    )
    ones = _held(observed, chosen)
    zeros = set(chosen.excluded) if not chosen.values else observed.opposite(ones)
    warnings = doubts.of_outcome(observed, named, ones, by_name=True)
    return by_value(observed, ones, zeros, warnings)


def yes_or_no(observed: Observed) -> Coding | None:
    """If the column is binary and says so itself."""
    return None if observed.truth is None else by_value(observed, observed.meaning(1), observed.meaning(0))


def condition_coding(name: str, counts: ValueCounts, wanted: Any) -> Coding:
    """1 for the rows that `where=` keeps."""
    observed = Observed(name, counts)
    chosen = select(observed, "where", wanted)
    one, zero = chosen.describe(observed)
    coding, warnings = Coding(observed, one, zero, chosen), list(doubts.of_undecided(observed, chosen, one))
    if chosen.bounds and not counts["date"]:
        kept = set(coding.counted(1))
        warnings += [
            *doubts.of_labelled_codes(observed, kept, one),
            *doubts.of_far_values(observed, kept, f"meets {one}"),
        ]
    return replace(coding, warnings=tuple(warnings))


def observed_values(name: str, counts: ValueCounts) -> Observed:
    if counts["date"]:
        raise InputError(f"Column {quote(name)} holds dates, so it cannot be a treatment or an outcome.")
    if not counts["number_rows"] + counts["word_rows"]:
        raise InputError(f"Column {quote(name)} has no values: every row is missing. Check the data.")
    return Observed(name, counts)


def _held(observed: Observed, chosen: Selection) -> set[Value]:
    return set(chosen.values - chosen.excluded) if chosen.values else observed.opposite(set(chosen.excluded))


def _twice(what: str) -> InputError:
    return InputError(f"{what} is named as both treated and control. Name it only once.")


def _by_comparison(
    observed: Observed, option: str, ones: Selection | None, zeros: Selection | None
) -> Coding:
    first = ones or zeros
    assert first is not None
    one, zero = first.describe(observed)
    if ones is None:
        one, zero = zero, one
    elif zeros is not None:
        zero = zeros.describe(observed)[0]
    coding = Coding(observed, one, zero, ones or replace(first, negated=True), zeros if ones else None)
    undecided = coding.counted(UNDECIDED)
    if len(undecided) == len(observed.words) and not observed.counts["number_rows"]:
        raise InputError(
            f"Column {quote(observed.name)} holds text, which cannot be compared with a number. "
            f"Name its values with {flag(option)}: {observed.inventory()}."
        )
    for value in undecided:
        if ones and zeros and ones.holds(value) and zeros.holds(value):
            raise _twice(observed.describe([value]))
        raise coding._undecided(*observed.words[str(value)])
    held = set(coding.counted(1))
    warnings = [*doubts.of_undecided(observed, first, one), *doubts.of_labelled_codes(observed, held, one)]
    if option == "event":
        warnings += doubts.of_outcome(observed, set(first.values | first.excluded), held, by_name=False)
        warnings += doubts.of_one_sided(observed, held, one)
    else:
        warnings += doubts.of_far_values(observed, held, "counts as exposed")
        warnings += doubts.of_far_values(observed, set(coding.counted(0)), "counts as control")
    return replace(coding, warnings=tuple(warnings))


def by_value(observed: Observed, ones: set[Value], zeros: set[Value], warnings: Any = ()) -> Coding:
    one, zero = (
        observed.describe(own) if own else f"{observed.name} = any other value" for own in (ones, zeros)
    )
    return Coding(
        observed, one, zero, Selection(frozenset(ones)), Selection(frozenset(zeros)), tuple(warnings)
    )
