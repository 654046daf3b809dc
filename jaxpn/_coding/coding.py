"""Which rows were exposed, which had the event, and which meet a condition.

Each answer is a `Coding`. It is decided once, from the counts of all the data's values, and is then applied
to every chunk of rows.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpn._coding import doubts
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.matching import Observed
from jaxpn._coding.selection import Selection, select
from jaxpn._coding.values import refuse_infinities
from jaxpn._errors import InputError
from jaxpn._table.column import Column
from jaxpn._table.spelling import Value, flag, key, quote
from jaxpn._table.table import Table

if TYPE_CHECKING:
    from jaxtyping import Int8

# The codes of a row, beside 1 and 0.
MISSING = -1
OTHER = -2  # an arm that is neither treated nor control
UNDECIDED = -3  # a value that the rule does not cover; `Coding.apply` relies on its being the lowest code

_SMALLEST_ARM = 0.05  # a word among numbers, such as "placebo" among doses, is an arm from this share up


@dataclass(frozen=True)
class Coding:
    """A rule that turns a column into 1, 0, `MISSING` and `OTHER`.

    Attributes:
        observed: the values that the column holds.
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
        """Return the name of the column."""
        return self.observed.name

    @property
    def compares(self) -> bool:
        """Return whether the rule compares with a number, as opposed to only naming values."""
        return self.ones.compares or (self.zeros is not None and self.zeros.compares)

    def apply(self, table: Table) -> Int8[np.ndarray, " n"]:
        """Return each row's code. A value that the rule does not cover is an error."""
        codes = self.attempt(table)
        if codes.min(initial=0) == UNDECIDED:
            raise self.refusal(table, int(codes.argmin()))
        return codes

    def attempt(self, table: Table) -> Int8[np.ndarray, " n"]:
        """Return each row's code, with `UNDECIDED` for a value that the rule does not cover."""
        column = table.column(self.name)
        holds_dates = column.kind == "date"
        if holds_dates != self.observed.counts["date"] and not column.missing().all():
            raise InputError(f"Column {quote(self.name)} holds dates in some rows. Give it one type.")
        if column.bits is not None:
            code_of_0 = self.code(0)
            code_of_1 = self.code(1)
            return column.bits * np.int8(code_of_1 - code_of_0) + np.int8(code_of_0)
        refuse_infinities(table, self.name, column)
        if self.compares and column.kind != "text":
            return self._compare_rows(column)
        value_indices, values = column.factorize()
        value_codes = [self.code(key(value, column.exact)) for value in values]
        return np.array([*value_codes, MISSING], np.int8)[value_indices]

    def _compare_rows(self, column: Column) -> Int8[np.ndarray, " n"]:
        """Return the codes of a column of numbers or dates, without listing its distinct values."""
        # A date is compared by its day, whatever the time.
        numbers = np.floor(column.data) if column.kind == "date" else column.numeric
        codes = self.ones.of_numbers(numbers).view(np.int8)
        if self.zeros is not None:
            # A number is in neither selection, in `ones` only, in `zeros` only, or in both.
            code_by_membership = np.array([OTHER, 1, 0, UNDECIDED], np.int8)
            codes = code_by_membership[codes + 2 * self.zeros.of_numbers(numbers)]
        # This sets the missing rows to MISSING by arithmetic, which needs no branch for each row.
        return codes - column.missing() * (codes - np.int8(MISSING))

    def code(self, value: Value) -> int:
        """Return the code of one value, which is given by its `key`."""
        is_one = self.ones.holds(value)
        if self.zeros is None:
            return UNDECIDED if is_one is None else int(is_one)
        is_zero = self.zeros.holds(value)
        if isinstance(value, str):
            is_named_one = value in self.ones.values
            is_named_zero = value in self.zeros.values
            if is_named_one != is_named_zero:  # a name counts for more than a comparison
                return int(is_named_one)
        if is_one and not is_zero:
            return 1
        if is_zero and not is_one:
            return 0
        is_neither = is_one is False and is_zero is False  # None would mean that it cannot be decided
        is_covered = self.compares or value in self.observed.rows
        return OTHER if is_neither and is_covered else UNDECIDED

    def counted(self, code: int) -> list[Value]:
        """Return the values that were seen and get this code."""
        return [value for value in self.observed.rows if self.code(value) == code]

    def summary(self, code: int) -> dict[str, Any]:
        """Return what a code stands for, as plain data for the account of the rows.

        Its "values" are None if the column has too many to keep, and its "rule" unless the rule compares.
        """
        counts = self.observed.counts
        values = self.observed.summary(self.counted(code)) if counts["complete"] else None
        rule = {1: self.one, 0: self.zero}.get(code) if self.compares else None
        return {"column": self.name, "label": counts["title"] or None, "rule": rule, "values": values}

    def refusal(self, table: Table, row: int) -> InputError:
        """Return the error for a row whose code is `UNDECIDED`."""
        _, (value,) = table.column(self.name)[row : row + 1].factorize()
        if self._is_in_both(value):
            return _named_twice(f"{self.name} = {value}")
        return self._undecided_error(value, table.place(row))

    def _is_in_both(self, value: Value) -> bool:
        return bool(self.zeros is not None and self.ones.holds(value) and self.zeros.holds(value))

    def _undecided_error(self, value: Value, place: str) -> InputError:
        if self.compares:
            problem = f"for which {self.one} cannot be decided"
        else:
            problem = f"which is neither {self.one} nor {self.zero}"
        return InputError(
            f"Column {quote(self.name)} has {quote(value)} in {place}, {problem}. Correct it, "
            f"name it as a value of its own, or declare it missing with {flag('na')}."
        )


def arm_coding(name: str, counts: ValueCounts, treated: Any = None, control: Any = None) -> Coding:
    """Return the coding that gives 1 to the treated, 0 to the controls and `OTHER` to any other arm.

    `treated` and `control` are the user's arguments. One that is not given is inferred if only one answer is
    possible, and is asked for otherwise.
    """
    observed = observed_values(name, counts)
    treated_choice = None if treated is None else select(observed, "treated", treated)
    control_choice = None if control is None else select(observed, "control", control)
    choices = [choice for choice in (treated_choice, control_choice) if choice is not None]
    if any(choice.compares for choice in choices):
        return _by_comparison(observed, "treated", treated_choice, control_choice)

    ones = None if treated_choice is None else _selected_values(observed, treated_choice)
    zeros = None if control_choice is None else _selected_values(observed, control_choice)
    accepted_words = {value for choice in choices for value in choice.named}
    if ones and zeros:  # with both arms named, any other frequent value is taken for a further arm
        total_rows = sum(observed.rows.values())
        accepted_words |= {
            value for value, rows in observed.rows.items() if rows >= _SMALLEST_ARM * total_rows
        }
    observed.refuse_strays(accepted_words)

    if ones is None:
        ones, zeros = _arms_without_treated(observed, zeros)
    if zeros is None:
        zeros = observed.opposite(ones)
        excludes_controls = treated_choice is not None and treated_choice.excluded  # as "!=placebo" does
        if len(zeros) > 1 and observed.truth is None and not excludes_controls:
            raise InputError(
                f"The treatment {quote(name)} has more than two arms: {observed.inventory()}. "
                f"Say which to compare with, using {flag('control')}."
            )
    if ones & zeros:
        raise _named_twice(observed.describe(ones & zeros))
    return by_value(observed, ones, zeros, doubts.of_other_arms(observed, ones | zeros))


def _arms_without_treated(observed: Observed, controls: set[Value] | None) -> tuple[set[Value], set[Value]]:
    """Return the treated and the control values when the user has not named the treated, or raise."""
    if controls is not None:
        others = observed.opposite(controls)
        if len(others) == 1 or observed.truth:
            return others, controls
    elif observed.truth is not None:
        return observed.meaning(1), observed.meaning(0)
    also = f", and which is the comparison with {flag('control')}" if len(observed.rows) > 2 else ""
    raise InputError(
        f"The treatment {quote(observed.name)} is not coded 0/1, true/false or yes/no. Say which value means "
        f"exposed with {flag('treated')}{also}. Its values are: {observed.inventory()}."
    )


def event_coding(name: str, counts: ValueCounts, event: Any = None) -> Coding:
    """Return the coding that gives 1 where the outcome occurred and 0 where it did not.

    `event` is the user's argument. Without it, the column must be coded 0/1, true/false or yes/no.
    """
    observed = observed_values(name, counts)
    if event is None:
        coding = yes_or_no(observed)
        if coding is not None:
            return coding
        observed.refuse_strays(set())
        raise InputError(
            f"The outcome {quote(name)} is not coded 0/1, true/false or yes/no. Say what counts as the "
            f"event with {flag('event')}: a value, several, or a comparison such as '>0'. "
            f"Its values are: {observed.inventory()}."
        )
    choice = select(observed, "event", event)
    if choice.compares:
        return _by_comparison(observed, "event", choice, None)
    named = choice.named
    names_a_number = any(value in observed.rows and value not in observed.words for value in named)
    observed.refuse_strays(named, numeric=names_a_number)
    ones = _selected_values(observed, choice)
    zeros = observed.opposite(ones) if choice.values else set(choice.excluded)
    return by_value(observed, ones, zeros, doubts.of_outcome(observed, named, ones, by_name=True))


def condition_coding(name: str, counts: ValueCounts, wanted: Any) -> Coding:
    """Return the coding that gives 1 to the rows that `where=` keeps."""
    observed = Observed(name, counts)
    choice = select(observed, "where", wanted)
    one, zero = choice.describe(observed)
    coding = Coding(observed, one, zero, ones=choice)
    warnings = doubts.of_undecided(observed, choice, one)
    if choice.bounds and not counts["date"]:
        kept = set(coding.counted(1))
        warnings += doubts.of_labelled_codes(observed, kept, one)
        warnings += doubts.of_far_values(observed, kept, f"meets {one}")
    return replace(coding, warnings=tuple(warnings))


def yes_or_no(observed: Observed) -> Coding | None:
    """Return the coding of a column of 0/1, true/false or yes/no, or None for any other column."""
    if observed.truth is None:
        return None
    return by_value(observed, observed.meaning(1), observed.meaning(0))


def by_value(observed: Observed, ones: set[Value], zeros: set[Value], warnings: Iterable[Any] = ()) -> Coding:
    """Return the coding that gives 1 and 0 to these two sets of values."""

    def describe(values: set[Value]) -> str:
        return observed.describe(values) if values else f"{observed.name} = any other value"

    return Coding(
        observed,
        one=describe(ones),
        zero=describe(zeros),
        ones=Selection(frozenset(ones)),
        zeros=Selection(frozenset(zeros)),
        warnings=tuple(warnings),
    )


def observed_values(name: str, counts: ValueCounts) -> Observed:
    """Return the values of a treatment or an outcome. Dates, or no values at all, are an error."""
    if counts["date"]:
        raise InputError(f"Column {quote(name)} holds dates, so it cannot be a treatment or an outcome.")
    if not counts["number_rows"] and not counts["word_rows"]:
        raise InputError(f"Column {quote(name)} has no values: every row is missing. Check the data.")
    return Observed(name, counts)


def _selected_values(observed: Observed, choice: Selection) -> set[Value]:
    """Return the values that a selection without comparisons picks out."""
    if choice.values:
        return set(choice.values - choice.excluded)
    return observed.opposite(set(choice.excluded))


def _named_twice(description: str) -> InputError:
    return InputError(f"{description} is named as both treated and control. Name it only once.")


def _by_comparison(
    observed: Observed, option: str, ones: Selection | None, zeros: Selection | None
) -> Coding:
    """Return the coding of the option "treated" or "event" when a selection compares with a number.

    If only one side is given, the other is all the rest.
    """
    given = ones or zeros
    assert given is not None
    in_words, opposite_in_words = given.describe(observed)
    if ones is None:
        coding = Coding(observed, opposite_in_words, in_words, ones=replace(given, negated=True))
    elif zeros is None:
        coding = Coding(observed, in_words, opposite_in_words, ones=ones)
    else:
        zeros_in_words, _ = zeros.describe(observed)
        coding = Coding(observed, in_words, zeros_in_words, ones=ones, zeros=zeros)
    _refuse_undecided_values(coding, option)

    coded_one = set(coding.counted(1))
    warnings = doubts.of_undecided(observed, given, coding.one)
    warnings += doubts.of_labelled_codes(observed, coded_one, coding.one)
    if option == "event":
        warnings += doubts.of_outcome(observed, given.named, coded_one, by_name=False)
        warnings += doubts.of_one_sided(observed, coded_one, coding.one)
    else:
        warnings += doubts.of_far_values(observed, coded_one, "counts as exposed")
        warnings += doubts.of_far_values(observed, set(coding.counted(0)), "counts as control")
    return replace(coding, warnings=tuple(warnings))


def _refuse_undecided_values(coding: Coding, option: str) -> None:
    """Raise if a comparison leaves any of the column's values undecided, or puts it in both arms."""
    observed = coding.observed
    undecided = coding.counted(UNDECIDED)
    if len(undecided) == len(observed.words) and not observed.counts["number_rows"]:
        raise InputError(
            f"Column {quote(observed.name)} holds text, which cannot be compared with a number. "
            f"Name its values with {flag(option)}: {observed.inventory()}."
        )
    if not undecided:
        return
    value = undecided[0]
    if coding._is_in_both(value):
        raise _named_twice(observed.describe([value]))
    spelling, place = observed.words[str(value)]
    raise coding._undecided_error(spelling, place)
