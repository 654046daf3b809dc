"""The rows above the data: a title, the column names, and further rows of labels, units or codes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpn._errors import InputError
from jaxpn._files.habits import Habit, Row, habits, is_empty, is_word
from jaxpn._table.cells import printable
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import flag, fold, listing, quote, tidy

HEAD_ROWS = 200
_MOST_EXTRA = 4
_FEWEST_NAMES_OVER_NUMBERS = 2  # one word over numbers may be a person's "unknown"


class Header(NamedTuple):
    line: int
    cells: Sequence[str]  # a name or a blank for each column
    rows: Sequence[Row]  # the row of names as it is written, and those that go with it
    titles: Sequence[str]
    end: int  # the position of the first row of data


def find_header(rows: Sequence[Row], header_row: int | None, name: str, notes: list[str]) -> Header:
    """The header among rows that are not blank."""
    if not rows:
        raise InputError(f"{name} is empty. It needs a row of column names, then a row for each person.")
    if header_row is None:
        start = _below_title(rows[:HEAD_ROWS], name)
    elif (start := next((i for i, row in enumerate(rows) if row.line == header_row), -1)) < 0:
        raise InputError(
            f"Row {header_row} of {name} is empty. Check {flag('header_row')}, which counts from 1."
        )
    end = start + 1
    if header_row is None and start and _completes(rows[start - 1].cells, rows[start].cells):
        start -= 1
    if header_row is None and start:
        title = quote(tidy(" ".join(rows[0].cells)))
        notes.append(f"The column names were taken from row {rows[start].line}, below {title}.")
    end += _extra_rows(rows[end : end + HEAD_ROWS])
    first, *extra = rows[start:end]
    for row in extra:
        shown = listing((quote(tidy(cell)) for cell in row.cells if cell.strip()), 3)
        notes.append(f"Row {row.line} ({shown}) was taken for part of the header, not for a person.")
    second = extra[0].cells if extra and len(extra[0].cells) == len(first.cells) else [""] * len(first.cells)
    return Header(
        first.line, _joined(first.cells, second), rows[start:end], _titles(first.cells, second), end
    )


def column_names(cells: Sequence[str]) -> list[str]:
    return [printable(cell) or f"column {position}" for position, cell in enumerate(cells, 1)]


def _below_title(head: Sequence[Row], name: str) -> int:
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
    usual = sorted(filled)[len(filled) * 3 // 4]
    position = next(i for i, count in enumerate(filled) if 2 * count > usual)
    # A title may have commas too. It gives way to a fuller row of words.
    while position + 2 < len(head):
        here, below = head[position].cells, head[position + 1].cells
        comment = here[0].lstrip().startswith("#") and len(here) != len(below)
        fuller = filled[position + 1] > filled[position] and not _numbers(below)
        words_over_numbers = fuller and _numbers(head[-1].cells) and _numbers(head[position + 2].cells)
        if comment or words_over_numbers or 2 * filled[position] <= usual:
            position += 1
        elif later := _names_below_notes(head, filled, position, usual):
            position = later
        else:
            break
    header = head[position]
    named = [tidy(cell) for cell in header.cells if cell.strip()]
    if _numbers(named) == len(named) and named != [str(i) for i in range(len(named))]:
        raise InputError(
            f"{name} has numbers where the column names should be (row {header.line}: "
            f"{listing(map(quote, named), 5)}). Add a row of names, or point to it with {flag('header_row')}."
        )
    return position


def _names_below_notes(head: Sequence[Row], filled: Sequence[int], position: int, usual: int) -> int | None:
    """Return the position of the first full row, if it holds the names and the row at `position` is a note.

    `filled` counts each row's cells, and a full row has the `usual` number. Rows of data with gaps may also
    come before a full one, so it must hold only words that its columns lack, some of them over numbers.
    """
    full = next((i for i in range(position, len(head) - 2) if filled[i] >= usual), position)
    if full == position:
        return None
    cells = head[full].cells
    data = [row for row in head[full + 1 :] if row.cells != cells]
    named = [pair for pair in zip(cells, habits(data, len(cells)), strict=True) if pair[0].strip()]
    if not all(is_word(cell) and fold(cell) not in habit.counts for cell, habit in named):
        return None
    return full if sum(habit.wordless for _, habit in named) >= _FEWEST_NAMES_OVER_NUMBERS else None


def _numbers(cells: Iterable[str]) -> int:
    return sum(parse_number(cell.strip().replace(",", ".")) is not None for cell in cells)


def _completes(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether the upper row, unlike a title, names columns that the lower one does not tell apart."""
    if len(upper) != len(lower):
        return False
    counts = Counter(map(fold, lower))
    unnamed = [
        own for own, below in zip(upper, lower, strict=True) if is_empty(below) or counts[fold(below)] > 1
    ]
    return sum(map(is_word, unnamed)) >= 2


def _extra_rows(rows: Sequence[Row]) -> int:
    """How many of the first rows have nothing in common with the data below them, and several oddities."""
    if len(rows) < _MOST_EXTRA + 2:
        return 0
    usual = habits(rows[_MOST_EXTRA:], len(rows[_MOST_EXTRA].cells))
    for count, row in enumerate(rows[:_MOST_EXTRA]):
        words = gaps = 0
        for position, (cell, habit) in enumerate(zip(row.cells, usual, strict=False)):
            if is_empty(cell):
                gaps += not cell.strip() and habit.full
            elif len(habit.counts) == 1 and fold(cell) in habit.counts:
                continue  # a tick box is headed by the value that it holds
            elif not is_word(cell) or fold(cell) in habit.counts:
                return count
            elif all(
                cell not in later.cells[position : position + 1] for later in rows[count + 1 : _MOST_EXTRA]
            ):
                words += _oddity(cell, habit)
        if words < 2 or words + gaps < 3:
            return count
    return _MOST_EXTRA


def _oddity(word: str, habit: Habit) -> int:
    """A word among numbers weighs twice as much as a new category, or a phrase among single words."""
    if habit.wordless:
        return 0 if word.lstrip()[0] in "<>≤≥" else 2
    return habit.categorical or (
        " " in tidy(word) and bool(habit.counts) and " " not in "".join(habit.counts)
    )


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """The upper row's names, but the lower row's where one heading spans several columns."""
    counts, names = Counter(map(fold, lower)), list(upper)
    for i, (own, below) in enumerate(zip(upper, lower, strict=True)):
        spans = i + 1 < len(upper) and not upper[i + 1].strip() and lower[i + 1].strip()
        if below.strip() and (not own.strip() or (spans and counts[fold(below)] == 1)):
            names[i] = below
    return names


def _titles(names: Sequence[str], below: Sequence[str]) -> list[str]:
    """The row below the names, if it labels every column in its own words, which units and types do not."""
    labels = [printable(label) for name, label in zip(names, below, strict=True) if name.strip()]
    plain = all(label[:1].isalnum() for label in labels) and any(" " in label for label in labels)
    return list(map(printable, below)) if plain and len(set(labels)) >= 0.9 * len(labels) else []
