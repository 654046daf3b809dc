"""Rows of totals or averages, which are told from people by how they are filled and by their arithmetic.

A row is a suspect if it is near the end or labelled as a total, and looks unlike the others. It is a summary
if most of its numbers are then found to be sums, counts or means of rows above it. The axis `n` counts the
rows below the header, and `above` those that precede a suspect.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.habits import ColumnProfile, Row, column_profiles, is_missing, is_word, number_in
from jaxpn._table.cells import Conventions
from jaxpn._table.spelling import flag, fold, quote

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_TAIL_ROWS = 5  # so many last rows may be summaries, whatever they start with
_SAMPLE_ROWS = 40  # at the start, and again before the tail, show what ordinary rows are like
END_ROWS = _TAIL_ROWS + _SAMPLE_ROWS  # the rows at each end that are looked at
TOTAL_WORD = "total"  # any row is looked at whose first cell has this, as "Subtotal" or "Oslo Total" does
MAX_LABELLED = 500  # more such rows, or over a quarter of all, are a category such as "Total knee"
_LABELS = {"total", "totals", "grand total", "sum", "mean", "average"}
_MAX_PEOPLE_WITH_LABEL = 3  # a label that more rows have is an ordinary value of its column

_MAX_NUMBERS_CHECKED = 12  # of one row, since each takes a pass over its column
_MAX_CACHED_NUMBERS = 2**24  # parsed columns are kept for the next suspect, up to 128 MiB
_MIN_POINTS = 3  # of evidence for a summary, so that no single coincidence removes a person
_MIN_SUMMARISED = 4  # fewer numbers add up to another too easily by accident
_SHORT_SCALE_RANGE = 10  # a whole number is often the rounded mean of such a scale by accident
_RELATIVE_TOLERANCE = 1e-9  # for the rounding errors of a long sum
_DIGIT = re.compile(r"\d")


class _Signs(NamedTuple):
    """The signs of a summary that a row shows by itself, before other rows are added up."""

    label_position: int | None  # of its first filled cell, if that is a word such as Total
    numbers: dict[int, float]  # its first numbers, by position
    atypical_positions: set[int]  # of the numbers that are unlike their column's
    has_word_among_numbers: bool  # it starts with a word in a column of numbers or dates
    lacks_first_cell: bool  # it alone has nothing in the first column
    has_new_word: bool  # it starts with a word unlike the other categories or identifiers
    has_gap: bool  # it lacks a value that all the others have

    def prove_summary(self, matching_positions: set[int]) -> bool:
        """Return whether it is a summary, given that these numbers are sums, means or counts of rows above.

        Each matching number that is atypical earns a point, and there must be one. An odd start earns two
        more, or else a new word and a gap earn one each. A word among numbers needs only two matches.
        """
        if self.has_word_among_numbers and len(matching_positions) >= 2:
            return True
        n_atypical_matches = len(matching_positions & self.atypical_positions)
        starts_oddly = self.label_position is not None or self.has_word_among_numbers or self.lacks_first_cell
        appearance_points = 2 if starts_oddly else self.has_new_word + self.has_gap
        return n_atypical_matches > 0 and n_atypical_matches + appearance_points >= _MIN_POINTS


class Body(NamedTuple):
    """Access to the rows below a header. Whole columns are read only if some row looks like a summary."""

    n_rows: int
    rows: Mapping[int, Row] | Sequence[Row]  # at least `END_ROWS` at each end, and the labelled ones
    labelled: set[int]  # the rows that start with `TOTAL_WORD`; it may stop beyond `MAX_LABELLED`
    numbers: Callable[[int], Float[np.ndarray, " n"]]  # `number_in` each cell of a column, or NaN
    holds: Callable[[int, str], Bool[np.ndarray, " n"]]  # where a column has this folded text


def without_summaries(
    names: Sequence[str], rows: list[Row], name: str, conventions: Conventions, as_written: Iterable[str]
) -> list[Row]:
    """Return the rows without those that summarise others. See `find_summaries`."""
    second = min(1, len(names) - 1)
    first_cells = [row.cells[0] or row.cells[second] for row in rows]
    labelled: set[int] = set()
    if TOTAL_WORD in "\n".join(first_cells).lower():  # one search spares most files the loop
        labelled = {index for index, cell in enumerate(first_cells) if TOTAL_WORD in cell.lower()}

    def numbers(position: int) -> Float[np.ndarray, " n"]:
        parse = cache(partial(number_in, decimal=conventions.likely_decimal))
        return np.array([parse(row.cells[position]) for row in rows], float)

    def holds(position: int, text: str) -> Bool[np.ndarray, " n"]:
        return np.array([fold(row.cells[position]) == text for row in rows])

    body = Body(n_rows=len(rows), rows=rows, labelled=labelled, numbers=numbers, holds=holds)
    summaries = set(find_summaries(names, body, name, conventions, as_written))
    if not summaries:
        return rows
    return [row for index, row in enumerate(rows) if index not in summaries]


def find_summaries(
    names: Sequence[str], body: Body, name: str, conventions: Conventions, as_written: Iterable[str]
) -> list[int]:
    """Return the positions of the rows that summarise others, and add a note that they were skipped.

    A last row with a label such as Total is never skipped: it is refused, or counted as a person with a note.
    `names` are the columns', and `name` is the file's.
    """
    profiles, suspects = _find_suspects(body, len(names), conventions.likely_decimal)
    if not suspects:
        return []
    column_numbers = lru_cache(_MAX_CACHED_NUMBERS // body.n_rows)(body.numbers)
    is_person = np.ones(body.n_rows, bool)
    section_start = 0  # just after the last summary
    for index, signs in suspects.items():
        cells = body.rows[index].cells
        # It may summarise the rows since the last summary, all people above, or the group that it names.
        group = _named_group(body, index, profiles, is_person)
        scopes = (np.s_[section_start:], is_person[:index], group)
        matching_positions = _best_matches(index, cells, signs, scopes, column_numbers)
        most_match = 2 * len(matching_positions) > len(signs.numbers)
        is_proven = most_match and signs.prove_summary(matching_positions)

        position = signs.label_position
        if index == body.n_rows - 1 and position is not None and _is_label(cells[position]):
            label, column = cells[position], names[position]
            about = f"Row {body.rows[index].line} of {name} looks like a summary, not a person"
            if is_proven:
                raise InputError(
                    f"{about}: it starts with {quote(label)}, and sums up the rows above. Delete it."
                )
            is_ordinary = not signs.has_word_among_numbers and _is_common(body, position, label, is_person)
            is_odd = most_match or signs.has_word_among_numbers or signs.has_gap or signs.atypical_positions
            if is_odd and not is_ordinary and fold(column) not in map(fold, as_written):
                raise InputError(
                    f"{about}: it starts with {quote(label)} in column {quote(column)}, and is not filled "
                    f"like the others. Delete it or, if it is a person, name {quote(column)} in "
                    f"{flag('as_written')}."
                )
            conventions.notes.append(f"The last row starts with {quote(label)}, and was counted as a person.")
        elif is_proven:
            is_person[index] = False
            section_start = index + 1

    summaries = np.flatnonzero(~is_person).tolist()
    if summaries:
        conventions.notes.append(_skipped_note(body.rows[summaries[0]].line, len(summaries)))
    return summaries


def _skipped_note(first_line: int, n_skipped: int) -> str:
    subject = (
        f"Row {first_line} was" if n_skipped == 1 else f"Row {first_line} and {n_skipped - 1:,} more were"
    )
    return f"{subject} skipped, for holding totals or averages of other rows."


def _is_label(cell: str) -> bool:
    return fold(cell).rstrip(":") in _LABELS


def _is_common(body: Body, position: int, label: str, is_person: Bool[np.ndarray, " n"]) -> bool:
    """Return whether so many people have this label in a column that it is an ordinary value."""
    n_people = np.count_nonzero(body.holds(position, fold(label)) & is_person)
    return bool(n_people > _MAX_PEOPLE_WITH_LABEL)


def _find_suspects(body: Body, width: int, decimal: str) -> tuple[list[ColumnProfile], dict[int, _Signs]]:
    """Return a profile of each column in ordinary rows, and the signs of each row that may be a summary."""
    n_rows = body.n_rows
    labels_are_rare = len(body.labelled) <= min(MAX_LABELLED, n_rows // 4)
    labelled = body.labelled if labels_are_rare else set()
    tail_length = min(_TAIL_ROWS, max(1, n_rows // 3))  # most of a short file must remain for comparison
    tail = range(n_rows - tail_length, n_rows)
    first_rows = range(min(_SAMPLE_ROWS, tail.start))
    rows_before_tail = range(max(0, tail.start - _SAMPLE_ROWS), tail.start)
    ordinary = {*first_rows, *rows_before_tail} - labelled
    profiles = column_profiles((body.rows[index] for index in ordinary), width, decimal)

    suspects = {}
    for index in sorted(labelled.union(tail)):
        signs = _signs_of(body.rows[index].cells, profiles, decimal)
        could_be_proven = signs.prove_summary(set(signs.numbers))  # if all of its numbers were to match
        is_labelled_last_row = index == tail[-1] and signs.label_position is not None
        if could_be_proven or is_labelled_last_row:
            suspects[index] = signs
    return profiles, suspects


def _signs_of(cells: Sequence[str], profiles: list[ColumnProfile], decimal: str) -> _Signs:
    """Return the ways in which a row differs from the ordinary rows that were profiled."""
    cells = cells[: len(profiles)]
    first_filled = next((position for position, cell in enumerate(cells) if cell.strip()), 0)
    first_text = fold(cells[first_filled])
    profile = profiles[first_filled]
    has_categories = len(profile.counts) < profile.counts.total() and not profile.is_quantitative
    is_labelled = _is_label(first_text) or (TOTAL_WORD in first_text and not has_categories)
    # Identifiers such as P001 all have a digit.
    is_unlike_identifiers = not _DIGIT.search(first_text) and all(map(_DIGIT.search, profile.counts))
    is_new_word = is_word(first_text) and first_text not in profile.counts
    numbers = _first_numbers(cells, decimal)
    return _Signs(
        label_position=first_filled if is_labelled else None,
        numbers=numbers,
        atypical_positions={at for at, number in numbers.items() if profiles[at].is_atypical(number)},
        has_word_among_numbers=is_word(cells[first_filled]) and profile.is_quantitative,
        lacks_first_cell=first_filled > 0 and profiles[0].is_complete,
        has_new_word=is_new_word and (has_categories or is_unlike_identifiers),
        has_gap=any(is_missing(cell) and profiles[at].is_complete for at, cell in enumerate(cells)),
    )


def _first_numbers(cells: Sequence[str], decimal: str) -> dict[int, float]:
    """Return the first few numbers of a row, by position."""
    numbers = {}
    for position, cell in enumerate(cells):
        number = number_in(cell, decimal)
        if number is not None:
            numbers[position] = number
            if len(numbers) == _MAX_NUMBERS_CHECKED:
                break
    return numbers


def _named_group(
    body: Body, index: int, profiles: list[ColumnProfile], is_person: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " above"]:
    """Return the people above a row who share its categories. Only a row of the tail can name a group."""
    in_group = is_person[:index].copy()
    if index < body.n_rows - _TAIL_ROWS:
        return in_group
    cells = body.rows[index].cells
    for position, profile in enumerate(profiles):
        if profile.is_categorical and fold(cells[position]) in profile.counts:
            in_group &= body.holds(position, fold(cells[position]))[:index]
    return in_group


def _best_matches(
    index: int,
    cells: Sequence[str],
    signs: _Signs,
    scopes: Sequence[slice | Bool[np.ndarray, " above"]],
    column_numbers: Callable[[int], Float[np.ndarray, " n"]],
) -> set[int]:
    """Return the positions of a row's numbers that summarise their columns, in the scope with the most.

    Each scope selects some of the rows above the one at `index`.
    """
    matches_by_scope: list[set[int]] = [set() for _ in scopes]
    for position, number in signs.numbers.items():
        above = column_numbers(position)[:index]
        for scope, matches in zip(scopes, matches_by_scope, strict=True):
            if _summarises(number, cells[position], above[scope]):
                matches.add(position)
    return max(matches_by_scope, key=len)


def _summarises(number: float, cell: str, values: Float[np.ndarray, " above"]) -> bool:
    """Return whether the number is the sum, count or mean of the values, to the digits that it shows."""
    is_absent = np.isnan(values)
    if is_absent.any():
        values = values[~is_absent]
    if len(values) < _MIN_SUMMARISED or np.count_nonzero(values) < 2:
        return False
    is_serial_number = number - values[-1] == 1 and values[-1] - values[-2] == 1
    if is_serial_number:
        return False
    decimals = re.search(r"[.,](\d+)", cell)
    n_decimals = len(decimals[1]) if decimals else 0
    tolerance = 0.5 * 10.0**-n_decimals + _RELATIVE_TOLERANCE * abs(number)
    with np.errstate(over="ignore", invalid="ignore"):
        summaries = [values.sum(), len(values)]
        if not number.is_integer() or np.ptp(values) > _SHORT_SCALE_RANGE:
            summaries.append(values.mean())
            if "%" in cell:
                summaries.append(100 * values.mean())
        return any(abs(number - summary) <= tolerance for summary in summaries)
