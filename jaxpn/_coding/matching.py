"""Matching the values that a user names to the values that a column holds."""

from collections.abc import Iterable

from jaxpn._coding.counts import MAX_VALUES, ValueCounts
from jaxpn._coding.values import stray_word
from jaxpn._errors import InputError
from jaxpn._table.cells import MISSING_WORDS
from jaxpn._table.column import date_text
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import TRUTH, Value, flag, fold, key, listing, order, quote

_LETTERS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})
_LISTED = 8  # more numbers than this are given as a range


class Observed:
    """The values of one column. Words are held folded, and shown as the data spells them."""

    def __init__(self, name: str, counts: ValueCounts) -> None:
        self.name, self.counts = name, counts
        self.labels: dict[Value, str] = {code: label for code, label in counts["labels"]}
        self.words = {self._key(word): (word, place) for word, _, place in counts["words"]}
        self.rows: dict[Value, int] = {value: rows for value, rows in counts["numbers"]}
        self.rows |= {self._key(word): rows for word, rows, _ in counts["words"]}
        self.truth = self._truth()

    def _key(self, text: str) -> str:
        return str(key(text, self.counts["exact"]))

    def answers(self) -> dict[Value, int]:
        """Whether each value means yes, of those that say so in words."""
        words = {value: fold(self.spell(value)) for value in self.rows}
        meanings, spelled = dict(TRUTH), set(words.values())
        for pair in _LETTERS:  # a lone F or N may be anything, so a letter counts beside its opposite
            if {(TRUTH | pair).get(word) for word in spelled} >= {0, 1}:
                meanings |= pair
        return {value: meanings[word] for value, word in words.items() if word in meanings}

    def _truth(self) -> dict[Value, int] | None:
        """Whether each value means yes, if the column is binary and says so itself."""
        by_word = self.answers()
        by_code: dict[Value, int] = {value: int(value) for value in self.rows if value in (0, 1)}
        if len(by_code) == len(self.rows) and any(by_code[value] != bit for value, bit in by_word.items()):
            return None  # such as 0 labelled "yes"
        mixed = by_word if self.labels else by_code | by_word
        return next((own for own in (mixed, by_code) if own and len(own) == len(self.rows)), None)

    def spell(self, value: Value) -> str:
        if value in self.labels:
            return self.labels[value]
        if isinstance(value, str):
            return self.words[value][0] if value in self.words else value
        if self.counts["date"]:
            return date_text(value)
        return str(bool(value)) if self.counts["boolean"] and value in (0, 1) else str(value)

    def describe(self, values: Iterable[Value]) -> str:
        spellings = [self.spell(value) for value in sorted(values, key=order)]
        if len(spellings) > 6:
            return f"{self.name} = {listing(spellings, 5)}"
        return f"{self.name} = {' or '.join(spellings)}"

    def inventory(self, values: Iterable[Value] | None = None) -> str:
        def entry(value: Value) -> str:
            text = quote(self.words[value][0]) if isinstance(value, str) else self.spell(value)
            if value in self.labels:
                text = f"{text if isinstance(value, str) else value} = {quote(self.labels[value])}"
            return f"{text} ({self.rows[value]:,} row{'s' * (self.rows[value] != 1)})"

        return listing(map(entry, self.rows if values is None else sorted(values, key=order)))

    def summary(self, values: Iterable[Value]) -> list[str]:
        """The values as the data spells them, with many numbers as one range."""
        ordered = sorted(values, key=order)
        numbers = [value for value in ordered if value not in self.labels and not isinstance(value, str)]
        if len(numbers) <= _LISTED:
            return list(map(self.spell, ordered))
        rest = (self.spell(value) for value in ordered if value in self.labels or isinstance(value, str))
        return [f"{numbers[0]:.6g} to {numbers[-1]:.6g}", *rest]

    def extent(self) -> str:
        """A sentence on what the column holds."""
        numbers = [value for value, _ in self.counts["numbers"]]
        if len(numbers) <= _LISTED:
            return f"The values of {quote(self.name)} are: {self.inventory()}."
        low, high = (
            self.spell(value) if self.counts["date"] else f"{value:.6g}"
            for value in (numbers[0], numbers[-1])
        )
        fractions = " A spreadsheet stores 35% as 0.35." * (max(-numbers[0], numbers[-1]) < 5)
        return f"The values of {quote(self.name)} run from {low} to {high}.{fractions}"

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

    def labelled(self, named: Value) -> set[Value]:
        return {code for code, label in self.labels.items() if fold(label) == fold(str(named))}

    def spelled(self, named: Value) -> set[Value]:
        """The words and labels that read exactly so."""
        return ({self._key(str(named))} | self.labelled(named)) & set(self.rows)

    def match(self, option: str, named: Value, may_be_absent: bool = False) -> set[Value]:
        """The column's values that one value names. A flag such as Y `may_be_absent`, but not a slip."""
        word, number = self._key(str(named)), parse_number(str(named))
        if not self.counts["complete"]:
            if option == "where":
                return {value for value in (word, number) if value is not None} | self.labelled(named)
            raise InputError(
                f"Column {quote(self.name)} has more than {MAX_VALUES:,} different values, too many to name "
                f"with {flag(option)}. Check the column, or use a comparison such as '>0' or '==0'."
            )
        found: set[Value] = {value for value in (word, number) if value is not None and value in self.rows}
        by_label = self.labelled(named)
        if found and by_label and not found <= by_label:
            raise InputError(
                f"{option}={quote(named)} is ambiguous in column {quote(self.name)}: it is the code of one "
                f"value and the label of another. Name it in a way that fits only it: {self.inventory()}."
            )
        found |= by_label & set(self.rows)
        answers = {} if self.counts["exact"] else self.truth or self.answers()
        bit = TRUTH.get(fold(word), number)
        if found:  # TRUE and yes are one answer
            bits = {answers[value] for value in found if value in answers}
            return found | {value for value, own in answers.items() if own in bits}
        coded_otherwise = number is not None and not set(self.labels) <= {0, 1}
        if self.truth is not None and bit in (0, 1) and not coded_otherwise:
            return self.meaning(int(bit))
        if self.truth is not None and by_label and by_label <= {0, 1}:
            return by_label
        if may_be_absent and (len(self.rows) < 2 or number is not None):
            return {word if number is None else number}
        if word in MISSING_WORDS - {""} and self.counts["missing"]:
            raise InputError(
                f"{option}={quote(named)} is read as a missing value in column {quote(self.name)}. "
                f"If it is a real value, name the column in {flag('as_written')}."
            )
        if option != "where":
            self.refuse_strays({word})
        raise InputError(
            f"{option}={quote(named)} never occurs in column {quote(self.name)}. "
            f"Name one of its values with {flag(option)}: {self.inventory()}."
        )

    def refuse_strays(self, accepted: set[Value], *, numeric: bool = False) -> None:
        """Raise if a word that nobody named stands in a column of numbers."""
        if self.truth is None and (numeric or self.counts["number_rows"] >= self.counts["word_rows"]):
            strays = [word for word in self.words if word not in accepted and word not in self.labels]
            if strays:
                raise stray_word(self.name, *self.words[min(strays, key=lambda w: (self.rows[w], w))])
