"""Rows of totals or averages, told from people by how they are filled and by their arithmetic."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.habits import Habit, Row, habits, is_empty, is_word, number_in
from jaxpn._table.cells import Conventions
from jaxpn._table.spelling import flag, fold, quote

_TAIL, _SAMPLE, _MOST_NUMBERS = 5, 40, 12
ENDS = _TAIL + _SAMPLE  # the rows at each end that are looked at, whatever they start with
ANYWHERE = "total"  # as are rows that start with this in any form, such as "Subtotal" or "Oslo Total"
MOST_LABELLED = 500  # more of them, or over a quarter of the rows, are a category such as "Total knee"
_HELD_NUMBERS = 2**24
_DIGIT = re.compile(r"\d")
_LABELS = {"total", "totals", "grand total", "sum", "mean", "average"}


class _Signs(NamedTuple):
    """What can be seen of a row without adding up the others."""

    label: int | None  # the position of its first cell, if that is a word such as Total
    numbers: dict[int, float]
    unusual: set[int]  # the positions of numbers that are unlike their column's
    word: bool  # it starts with a word in a column of numbers or dates
    unnamed: bool  # it alone has nothing in the first column
    new: bool  # it starts with a word unlike the other categories or identifiers
    gap: bool  # it lacks what all the others have

    def suffice(self, matching: set[int]) -> bool:
        """Whether it is a summary, if these numbers are sums, means or counts of the rows above."""
        odd = self.label is not None or self.word or self.unnamed
        telling = len(matching & self.unusual)
        points = telling + (2 if odd else self.new + self.gap)
        return (telling > 0 and points >= 3) or (self.word and len(matching) >= 2)


class Body(NamedTuple):
    """The rows below a header. Only a row that looks like a summary makes it go through whole columns."""

    n: int
    rows: Mapping[int, Row] | Sequence[Row]  # at least the `ENDS` and the labelled ones
    labelled: set[int]  # it may stop beyond `MOST_LABELLED`
    numbers: Callable[[int], np.ndarray]  # `number_in` each cell of a column
    holds: Callable[[int, str], np.ndarray]  # where a column has this folded text


def without_summaries(
    names: Sequence[str], rows: list[Row], name: str, conventions: Conventions, as_written: Iterable[str]
) -> list[Row]:
    """The rows without those that add up others."""
    starts = [row.cells[0] or row.cells[min(1, len(names) - 1)] for row in rows]
    labelled = set[int]()
    if ANYWHERE in "\n".join(starts).lower():
        labelled = {index for index, cell in enumerate(starts) if ANYWHERE in cell.lower()}

    def numbers(position: int) -> np.ndarray:
        number = cache(partial(number_in, decimal=conventions.likely_decimal))
        return np.array([number(row.cells[position]) for row in rows], float)

    def holds(position: int, text: str) -> np.ndarray:
        return np.array([fold(row.cells[position]) == text for row in rows])

    body = Body(len(rows), rows, labelled, numbers, holds)
    skipped = set(summaries(names, body, name, conventions, as_written))
    return [row for index, row in enumerate(rows) if index not in skipped] if skipped else rows


def summaries(
    names: Sequence[str], body: Body, name: str, conventions: Conventions, as_written: Iterable[str]
) -> list[int]:
    """The positions of the rows that add up others. A doubtful last row is refused."""
    n, rows, notes = body.n, body.rows, conventions.notes
    usual, suspects = _suspects(body, len(names), conventions.likely_decimal)
    if not suspects:
        return []
    column = lru_cache(_HELD_NUMBERS // n)(body.numbers)
    person, start = np.ones(n, bool), 0
    for index, signs in suspects.items():
        cells = rows[index].cells
        # It may sum up the rows since the last summary, all rows, or those of the group that it names.
        group = person[:index].copy()
        for position, habit in enumerate(usual if index >= n - _TAIL else ()):
            if habit.categorical and fold(cells[position]) in habit.counts:
                group &= body.holds(position, fold(cells[position]))[:index]
        scopes: list[Any] = [np.s_[start:], person[:index], group]
        matches = [set[int]() for _ in scopes]
        for position, number in signs.numbers.items():
            above = column(position)[:index]
            for scope, found in zip(scopes, matches, strict=True):
                if _sums_up(number, cells[position], above[scope]):
                    found.add(position)
        matching = max(matches, key=len)
        most = 2 * len(matching) > len(signs.numbers)
        proven = most and signs.suffice(matching)
        if index == n - 1 and signs.label is not None and _is_label(cells[signs.label]):
            word, own = cells[signs.label], names[signs.label]
            about = f"Row {rows[index].line} of {name} looks like a summary, not a person"
            if proven:
                raise InputError(
                    f"{about}: it starts with {quote(word)}, and sums up the rows above. Delete it."
                )
            common = not signs.word and np.count_nonzero(body.holds(signs.label, fold(word)) & person) > 3
            unlike = most or signs.word or signs.gap or bool(signs.unusual)
            if unlike and not common and fold(own) not in map(fold, as_written):
                raise InputError(
                    f"{about}: it starts with {quote(word)} in column {quote(own)}, and is not filled like "
                    f"the others. Delete it or, if it is a person, name {quote(own)} in {flag('as_written')}."
                )
            notes.append(f"The last row starts with {quote(word)}, and was counted as a person.")
        elif proven:
            person[index], start = False, index + 1
    positions = np.flatnonzero(~person).tolist()
    if skipped := [rows[index].line for index in positions]:
        which = (
            f"Row {skipped[0]} was"
            if len(skipped) == 1
            else f"Row {skipped[0]} and {len(skipped) - 1:,} more were"
        )
        notes.append(f"{which} skipped, for holding totals or averages of other rows.")
    return positions


def _is_label(cell: str) -> bool:
    return fold(cell).rstrip(":") in _LABELS


def _suspects(body: Body, width: int, decimal: str) -> tuple[list[Habit], dict[int, _Signs]]:
    n, rows = body.n, body.rows
    labelled = body.labelled if len(body.labelled) <= min(MOST_LABELLED, n // 4) else set()
    tail = range(n - min(_TAIL, max(1, n // 3)), n)
    ends = {*range(min(_SAMPLE, tail.start)), *range(max(0, tail.start - _SAMPLE), tail.start)}
    usual = habits((rows[index] for index in ends - labelled), width, decimal)
    suspects = {}
    for index in sorted(labelled.union(tail)):
        signs = _signs(rows[index].cells, usual, decimal)
        if signs.suffice(set(signs.numbers)) or (index == tail[-1] and signs.label is not None):
            suspects[index] = signs
    return usual, suspects


def _signs(cells: Sequence[str], usual: list[Habit], decimal: str) -> _Signs:
    pairs = list(zip(cells, usual, strict=False))
    first = next((position for position, (cell, _) in enumerate(pairs) if cell.strip()), 0)
    start, others = fold(cells[first]), usual[first].counts
    recurring = len(others) < others.total() and not usual[first].wordless
    labelled = _is_label(start) or (ANYWHERE in start and not recurring)
    coded = not _DIGIT.search(start) and all(map(_DIGIT.search, others))
    found = ((i, number_in(cell, decimal)) for i, (cell, _) in enumerate(pairs))
    numbers = dict(islice(((i, number) for i, number in found if number is not None), _MOST_NUMBERS))
    return _Signs(
        first if labelled else None,
        numbers,
        {position for position, number in numbers.items() if usual[position].excludes(number)},
        is_word(cells[first]) and usual[first].wordless,
        first > 0 and usual[0].full,
        is_word(start) and start not in others and (recurring or coded),
        any(habit.full for cell, habit in pairs if is_empty(cell)),
    )


def _sums_up(number: float, cell: str, above: np.ndarray) -> bool:
    """Whether the number is the sum, count or mean of those above, to the digits that the cell shows."""
    if (absent := np.isnan(above)).any():
        above = above[~absent]
    running = len(above) > 1 and number - above[-1] == above[-1] - above[-2] == 1
    if len(above) < 4 or np.count_nonzero(above) < 2 or running:
        return False
    decimals = re.search(r"[.,](\d+)", cell)
    tolerance = 0.5 * 10.0 ** -(len(decimals[1]) if decimals else 0) + 1e-9 * abs(number)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = [above.sum(), len(above)]
        # A whole number is the rounded mean of a short scale by mere chance.
        if not number.is_integer() or np.ptp(above) > 10:
            sums += [above.mean(), 100 * above.mean()] if "%" in cell else [above.mean()]
        return any(abs(number - summary) <= tolerance for summary in sums)
