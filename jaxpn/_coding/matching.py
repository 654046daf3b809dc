"""Matching the values that a user names to the values that a column holds."""

from collections.abc import Iterable
from typing import NoReturn

from jaxpn._coding.counts import MAX_VALUES, ValueCounts
from jaxpn._coding.values import stray_word
from jaxpn._errors import InputError
from jaxpn._table.cells import MISSING_WORDS
from jaxpn._table.column import date_text
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import TRUTH, Value, flag, fold, key, listing, order, quote

_ANSWER_LETTERS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})
_MAX_LISTED_NUMBERS = 8  # more numbers than this are given as a range
_MAX_ALTERNATIVES = 6  # more values than this are not joined by "or", but listed and cut short
_FRACTIONS_BELOW = 5  # numbers that are all smaller may be percentages stored as fractions


def row_count(rows: int) -> str:
    """Return a number of rows in words, such as "1 row" or "1,200 rows"."""
    return "1 row" if rows == 1 else f"{rows:,} rows"


class Observed:
    """The distinct values that were observed in one column, and the ways in which a user may name them.

    A word is held by its `key`, and so folded unless the column is read as written. It is shown as the data
    spells it.

    Attributes:
        name: the column's name.
        counts: the counts that all of this is read from.
        labels: the label of each labelled code.
        words: each word's spelling, and the place of its first row.
        rows: how many rows hold each value, with the numbers before the words.
        truth: 1 or 0 for each value if the column is coded 0/1, true/false or yes/no, and otherwise None.
    """

    def __init__(self, name: str, counts: ValueCounts) -> None:
        self.name = name
        self.counts = counts
        self.labels: dict[Value, str] = {code: label for code, label in counts["labels"]}
        self.words: dict[str, tuple[str, str]] = {}
        self.rows: dict[Value, int] = {value: rows for value, rows in counts["numbers"]}
        for spelling, rows, place in counts["words"]:
            word = self._key(spelling)
            self.words[word] = (spelling, place)
            self.rows[word] = rows
        self.truth = self._binary_meanings()

    def _key(self, text: str) -> str:
        return str(key(text, self.counts["exact"]))

    # Which values mean yes and no

    def answers(self) -> dict[Value, int]:
        """Return 1 or 0 for each value whose spelling or label is a word or a letter for yes or no."""
        spellings = {value: fold(self.spell(value)) for value in self.rows}
        meanings = dict(TRUTH)
        for letters in _ANSWER_LETTERS:
            # A lone F or N may be anything, so a letter counts only beside its opposite.
            with_letters = TRUTH | letters
            answers_seen = {with_letters.get(spelling) for spelling in spellings.values()}
            if answers_seen >= {0, 1}:
                meanings |= letters
        return {value: meanings[spelling] for value, spelling in spellings.items() if spelling in meanings}

    def _binary_meanings(self) -> dict[Value, int] | None:
        """Return 1 or 0 for every value if the words or the codes say which mean yes, or else None."""
        by_word = self.answers()
        by_code: dict[Value, int] = {value: int(value) for value in self.rows if value in (0, 1)}
        all_are_codes = len(by_code) == len(self.rows)
        if all_are_codes and any(by_code[value] != answer for value, answer in by_word.items()):
            return None  # such as 0 labelled "yes"
        # Without labels, a column may mix the two ways, as in 0, 1 and "yes".
        preferred = by_word if self.labels else by_code | by_word
        for meanings in (preferred, by_code):
            if meanings and len(meanings) == len(self.rows):
                return meanings
        return None

    def meaning(self, bit: int) -> set[Value]:
        """Return the values of a binary column that mean yes (1) or no (0), or one that would have."""
        truth = self.truth or {}
        values = {value for value, answer in truth.items() if answer == bit}
        return values or {self._unseen_answer(bit)}

    def opposite(self, values: set[Value]) -> set[Value]:
        """Return the other values or, in a binary column that has none, the one that could have occurred."""
        others = set(self.rows) - values
        if others or self.truth is None:
            return others
        seen_answer = next(iter(self.truth.values()))
        return {self._unseen_answer(1 - seen_answer)}

    def _unseen_answer(self, bit: int) -> Value:
        """Return the value that would mean yes (1) or no (0), in the style of the column's other values."""
        for code, label in self.labels.items():
            if TRUTH.get(fold(label)) == bit:
                return code
        if not self.words and bit not in self.rows:
            return bit
        if "true" in self.words or "false" in self.words:
            return "true" if bit else "false"
        return "yes" if bit else "no"

    # Values in words

    def spell(self, value: Value) -> str:
        """Return a value as the user knows it: by its label, its spelling in the data, or its date."""
        if value in self.labels:
            return self.labels[value]
        if isinstance(value, str):
            return self.words[value][0] if value in self.words else value
        if self.counts["date"]:
            return date_text(value)
        if self.counts["boolean"] and value in (0, 1):
            return str(bool(value))
        return str(value)

    def describe(self, values: Iterable[Value]) -> str:
        """Return the condition that the column has one of these values, such as "arm = A or B"."""
        spellings = [self.spell(value) for value in sorted(values, key=order)]
        if len(spellings) > _MAX_ALTERNATIVES:
            return f"{self.name} = {listing(spellings, _MAX_ALTERNATIVES - 1)}"
        return f"{self.name} = {' or '.join(spellings)}"

    def inventory(self, values: Iterable[Value] | None = None) -> str:
        """Return a list for a message of these values, or of all, each with its label and number of rows."""
        listed = self.rows if values is None else sorted(values, key=order)
        return listing(map(self._inventory_entry, listed))

    def _inventory_entry(self, value: Value) -> str:
        if isinstance(value, str):
            spelling, _ = self.words[value]
            text = quote(spelling)
        else:
            text = str(value) if value in self.labels else self.spell(value)
        if value in self.labels:
            text += f" = {quote(self.labels[value])}"
        return f"{text} ({row_count(self.rows[value])})"

    def summary(self, values: Iterable[Value]) -> list[str]:
        """Return the values as the data spells them, with many unlabelled numbers as one range."""
        ordered = sorted(values, key=order)

        def has_name(value: Value) -> bool:
            return isinstance(value, str) or value in self.labels

        numbers = [value for value in ordered if not has_name(value)]
        if len(numbers) <= _MAX_LISTED_NUMBERS:
            return [self.spell(value) for value in ordered]
        names = [self.spell(value) for value in ordered if has_name(value)]
        return [f"{numbers[0]:.6g} to {numbers[-1]:.6g}", *names]

    def extent(self) -> str:
        """Return a sentence on what the column holds: its values or, if they are many, their range."""
        numbers = [value for value, _ in self.counts["numbers"]]
        if len(numbers) <= _MAX_LISTED_NUMBERS:
            return f"The values of {quote(self.name)} are: {self.inventory()}."

        def show(value: float) -> str:
            return self.spell(value) if self.counts["date"] else f"{value:.6g}"

        lowest, highest = numbers[0], numbers[-1]
        sentence = f"The values of {quote(self.name)} run from {show(lowest)} to {show(highest)}."
        if max(-lowest, highest) < _FRACTIONS_BELOW:
            sentence += " A spreadsheet stores 35% as 0.35."
        return sentence

    # Values that the user names

    def labelled(self, named: Value) -> set[Value]:
        """Return the codes that have this label, whether or not they occur."""
        wanted = fold(str(named))
        return {code for code, label in self.labels.items() if fold(label) == wanted}

    def spelled(self, named: Value) -> set[Value]:
        """Return the values that occur and have this text as their word or label."""
        return ({self._key(str(named))} | self.labelled(named)) & set(self.rows)

    def match(self, option: str, named: Value, may_be_absent: bool = False) -> set[Value]:
        """Return the column's values that the user means by one value of an option.

        It may be a word, a number, a label or, in a binary column, any way to say yes or no. One that does
        not occur is an error. With `may_be_absent` it is accepted where it is unlikely to be a slip: if it is
        a number, or if the column has one value at most, as a flag that is Y or blank does.
        """
        word = self._key(str(named))
        number = parse_number(str(named))
        literals: set[Value] = {word} if number is None else {word, number}
        by_label = self.labelled(named)
        if not self.counts["complete"]:  # there is no telling whether it occurs
            if option == "where":
                return literals | by_label
            raise InputError(
                f"Column {quote(self.name)} has more than {MAX_VALUES:,} different values, too many to name "
                f"with {flag(option)}. Check the column, or use a comparison such as '>0' or '==0'."
            )

        by_literal = {value for value in literals if value in self.rows}
        if by_literal and by_label and not by_literal <= by_label:
            raise InputError(
                f"{option}={quote(named)} is ambiguous in column {quote(self.name)}: it is the code of one "
                f"value and the label of another. Name it in a way that fits only it: {self.inventory()}."
            )
        if occurring := by_literal | (by_label & set(self.rows)):
            return self._with_synonyms(occurring)

        if self.truth is not None:
            answer = TRUTH.get(fold(word), number)
            # Where yes and no are coded 1 and 2, say, a number is a code and not an answer.
            is_other_code = number is not None and not set(self.labels) <= {0, 1}
            if answer in (0, 1) and not is_other_code:
                return self.meaning(int(answer))
            if by_label and by_label <= {0, 1}:
                return by_label
        if may_be_absent and (len(self.rows) < 2 or number is not None):
            return {word if number is None else number}
        self._refuse_absent_value(option, named)

    def _with_synonyms(self, values: set[Value]) -> set[Value]:
        """Return the values, and all that give the same answer as one of them, as TRUE does beside yes."""
        if self.counts["exact"]:
            return values
        answers = self.truth or self.answers()
        given_answers = {answers[value] for value in values if value in answers}
        return values | {value for value, answer in answers.items() if answer in given_answers}

    def _refuse_absent_value(self, option: str, named: Value) -> NoReturn:
        """Raise for a named value that the column does not hold, with the likeliest reason."""
        word = self._key(str(named))
        if word and word in MISSING_WORDS and self.counts["missing"]:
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
        """Raise if a column of numbers holds a word that is neither `accepted` nor labelled.

        A column is one of numbers if they fill at least as many rows as words do, or if `numeric` says so.
        The message shows the rarest such word.
        """
        is_numeric = numeric or self.counts["number_rows"] >= self.counts["word_rows"]
        if self.truth is not None or not is_numeric:
            return
        strays = [word for word in self.words if word not in accepted and word not in self.labels]
        if strays:
            rarest = min(strays, key=lambda word: (self.rows[word], word))
            spelling, place = self.words[rarest]
            raise stray_word(self.name, spelling, place)
