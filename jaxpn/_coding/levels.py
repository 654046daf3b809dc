"""An outcome's possible values, which may be more than the sample shows."""

import math
from collections.abc import Sequence

from jaxpn._coding.counts import ValueCounts, merge_counts
from jaxpn._coding.matching import Observed
from jaxpn._errors import InputError
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import TRUTH, Value, flag, fold, key, quote


def with_levels(name: str, counts: ValueCounts, levels: Sequence[Value]) -> ValueCounts:
    """Return the counts with these levels as their declared order, and a count of 0 for each unseen one."""
    observed = Observed(name, counts)
    values = [_value_of(observed, level) for level in levels]
    keys = [key(value, counts["exact"]) for value in values]
    for position, level in enumerate(levels):
        if keys[position] in keys[:position]:
            raise InputError(f"{flag('levels')} names {quote(level)} twice. List each value once.")
    if unlisted := [value for value in observed.rows if value not in keys]:
        raise InputError(
            f"Column {quote(name)} has values that {flag('levels')} lacks: {observed.inventory(unlisted)}. "
            f"List them in their place, or if they mean unknown, declare them missing with {flag('na')}."
        )
    completed = _with_unseen(counts, values)
    if completed["numbers"]:  # a word among numbers, such as "3+", is a slip unless it has a label
        labelled = {code for code, _ in completed["labels"]}
        words = {key(word, counts["exact"]): word for word, _, _ in completed["words"]}
        completed["labels"] += [[code, word] for code, word in words.items() if code not in labelled]
    spell = Observed(name, completed).spell
    return {**completed, "order": [spell(value) for value in keys]}


def with_listed(
    counts: dict[str, ValueCounts], listed: dict[str, ValueCounts], most_grades: int
) -> dict[str, ValueCounts]:
    """Return the columns' counts with the values that a table lists for nobody, if they can all be grades.

    `listed` counts the table's rows, whatever their frequencies. A word among numbers is no grade.
    """
    completed = dict(counts)
    for name, in_table in listed.items():
        values = [value for value, _ in in_table["numbers"]]
        if counts[name]["words"]:
            values += [word for word, _, _ in in_table["words"]]
        completed[name] = _with_unseen(counts[name], values)
    grades = math.prod(len(column["numbers"]) + len(column["words"]) for column in completed.values())
    return completed if grades <= most_grades else counts


def _with_unseen(counts: ValueCounts, values: Sequence[Value]) -> ValueCounts:
    """Return the counts with a count of 0 for each of these values that they lack."""
    unseen: ValueCounts = {
        **counts,
        "numbers": [[value, 0] for value in values if not isinstance(value, str)],
        "words": [[value, 0, "no row"] for value in values if isinstance(value, str)],
        "number_rows": 0,
        "word_rows": 0,
        "missing": 0,
    }
    merged = merge_counts([counts, unseen])
    return {**merged, "boolean": counts["boolean"]}


def _value_of(observed: Observed, level: Value) -> Value:
    """Return the column's value that a level names, by its label, its spelling or its number."""
    text = str(level)
    number = parse_number(text)
    if number in observed.rows:
        return number
    if labelled := observed.labelled(level):
        return min(labelled, key=str)
    if observed.spelled(level):
        return min(observed.spelled(level), key=str)
    if observed.counts["boolean"] and fold(text) in TRUTH:
        return TRUTH[fold(text)]
    return text if number is None or (observed.counts["exact"] and observed.words) else number
