"""Matching the values that a user names to the values that a column holds."""

from collections.abc import Iterable
from typing import Any

from jaxpn._data.counts import MAX_VALUES, ValueCounts
from jaxpn._data.numerals import parse_number
from jaxpn._data.spelling import TRUTH, Value, as_list, flag, fold, listing, order, quote
from jaxpn._data.values import stray_word
from jaxpn._errors import InputError

_LETTERS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})


class Observed:
    """The values of one column. Words are held folded, and shown as the data spells them."""

    def __init__(self, name: str, counts: ValueCounts) -> None:
        self.name, self.counts = name, counts
        self.labels: dict[Value, str] = {code: label for code, label in counts["labels"]}
        self.words = {fold(word): (word, place) for word, _, place in counts["words"]}
        self.rows: dict[Value, int] = {value: rows for value, rows in counts["numbers"]}
        self.rows |= {fold(word): rows for word, rows, _ in counts["words"]}
        if not self.rows:
            raise InputError(f"Column {quote(name)} has no values: every row is missing. Check the data.")
        self.truth = self._truth()

    def _truth(self) -> dict[Value, int] | None:
        """Whether each value means yes, if the column is binary and says so itself."""
        words = {value: fold(self.labels.get(value, str(value))) for value in self.rows}
        by_code: dict[Value, int] = {value: int(value) for value in self.rows if value in (0, 1)}
        zero_one = len(by_code) == len(self.rows)
        # A lone F or N may be anything, so letters count only as a pair.
        for meanings in (TRUTH, *(pair for pair in _LETTERS if set(pair) == set(words.values()))):
            by_word = {value: meanings[word] for value, word in words.items() if word in meanings}
            if zero_one and any(by_word.get(value, bit) != bit for value, bit in by_code.items()):
                return None  # such as 0 labelled "yes"
            if len(by_word) == len(self.rows):
                return by_word
        return by_code if zero_one else None

    def spell(self, value: Value) -> str:
        if value in self.labels:
            return self.labels[value]
        if isinstance(value, str):
            return self.words[value][0] if value in self.words else value
        return str(bool(value)) if self.counts["boolean"] and value in (0, 1) else str(value)

    def describe(self, values: Iterable[Value]) -> str:
        spellings = [self.spell(value) for value in sorted(values, key=order)]
        if len(spellings) > 6:
            return f"{self.name} = {listing(spellings, 5)}"
        return f"{self.name} = {' or '.join(spellings)}"

    def inventory(self) -> str:
        def entry(value: Value) -> str:
            text = quote(self.words[value][0]) if isinstance(value, str) else self.spell(value)
            if value in self.labels:
                text = f"{text if isinstance(value, str) else value} = {quote(self.labels[value])}"
            return f"{text} ({self.rows[value]:,} row{'s' * (self.rows[value] != 1)})"

        return listing(map(entry, self.rows))

    def opposite(self, values: set[Value]) -> set[Value]:
        """The values not named; in a binary column with one value, the one that could have occurred."""
        rest = set(self.rows) - values
        if rest or self.truth is None:
            return rest
        return {self._absent(1 - next(iter(self.truth.values())))}

    def meaning(self, bit: int) -> set[Value]:
        """The values of a binary column that mean yes (1) or no (0)."""
        return {value for value, own in (self.truth or {}).items() if own == bit} or {self._absent(bit)}

    def _absent(self, bit: int) -> Value:
        for code, label in self.labels.items():
            if TRUTH.get(fold(label)) == bit:
                return code
        if self.words or bit in self.rows:
            return (("false", "true") if {"true", "false"} & set(self.words) else ("no", "yes"))[bit]
        return bit

    def match(self, option: str, named: Any) -> set[Value]:
        """The column's values that an argument names."""
        if not self.counts["complete"]:
            example = " Use a comparison, such as '>0' or '==0'." if option == "event" else ""
            raise InputError(
                f"Column {quote(self.name)} has more than {MAX_VALUES:,} different values, too many to "
                f"name with {flag(option)}. Check that it is the right column.{example}"
            )
        return {value for one in as_list(option, named) for value in self._match_one(option, one)}

    def _match_one(self, option: str, named: Value) -> set[Value]:
        word = fold(str(named))
        number = parse_number(word)
        found: set[Value] = {value for value in (word, number) if value is not None and value in self.rows}
        by_label = {code for code, label in self.labels.items() if fold(label) == word}
        if found and by_label and not found <= by_label:
            raise InputError(
                f"{option}={quote(named)} is ambiguous in column {quote(self.name)}: it is the code of one "
                f"value and the label of another. Name it in a way that fits only it: {self.inventory()}."
            )
        found |= by_label & set(self.rows)
        if found:
            return found
        bit = TRUTH.get(word, number)
        coded_otherwise = number is not None and not set(self.labels) <= {0, 1}
        if self.truth is not None and bit in (0, 1) and not coded_otherwise:
            return self.meaning(int(bit))
        if self.truth is not None and by_label and by_label <= {0, 1}:
            return by_label
        self.refuse_strays({word})
        raise InputError(
            f"{option}={quote(named)} never occurs in column {quote(self.name)}. "
            f"Name one of its values with {flag(option)}: {self.inventory()}."
        )

    def refuse_strays(self, accepted: set[Value], *, numeric: bool = False) -> None:
        """Raise if a word that nobody named stands in a column of numbers."""
        if numeric or self.counts["number_rows"] >= self.counts["word_rows"]:
            strays = [word for word in self.words if word not in accepted and word not in self.labels]
            if strays:
                raise stray_word(self.name, *self.words[min(strays, key=lambda w: (self.rows[w], w))])
