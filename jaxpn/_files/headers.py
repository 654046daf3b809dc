"""The rows above the data: a title, the column names, and further rows of labels, units or codes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpn._errors import InputError
from jaxpn._files.habits import ColumnProfile, Row, column_profiles, is_missing, is_word
from jaxpn._table.cells import printable
from jaxpn._table.numerals import parse_number
from jaxpn._table.spelling import flag, fold, listing, quote, tidy

HEAD_ROWS = 200  # so many first rows are the sample from which a file's layout is judged
_MAX_EXTRA_ROWS = 4  # of labels, units or codes, between the names and the data
_MIN_ROWS_TO_COMPARE = 2  # of data, without which no row can be called unlike the data
_MIN_NAMES_OVER_NUMBERS = 2  # one word over numbers may be a person's "unknown"
_MIN_NAMES_FROM_ABOVE = 2  # a row that names only one column may be a title
_MIN_DISTINCT_LABELS = 0.9  # the share that differ in a row of labels; units and types repeat far more

# To be taken for part of the header, a row needs several oddities, since a person's row may have one.
_ODD_WORD_AMONG_NUMBERS = 2  # points
_ODD_WORD_AMONG_WORDS = 1
_MIN_POINTS_FROM_WORDS = 2
_MIN_POINTS = 3  # including one for each blank in a column that is otherwise complete


class Header(NamedTuple):
    """The column names, and the rows that they were taken from."""

    line: int  # of the row of names, counting from 1
    cells: Sequence[str]  # a name or a blank for each column
    rows: Sequence[Row]  # the row of names as it is written, and the rows that go with it
    titles: Sequence[str]  # a longer label for each column, or empty if the header has none
    end: int  # the position of the first row of data, among the rows that were searched


def find_header(rows: Sequence[Row], header_row: int | None, name: str, notes: list[str]) -> Header:
    """Return the header among rows that are not blank, and add a note for each guess.

    `header_row` is the line of the column names, if the user gave it. `name` is the file's, for messages.
    """
    if not rows:
        raise InputError(f"{name} is empty. It needs a row of column names, then a row for each person.")
    if header_row is None:
        start = _guess_row_of_names(rows[:HEAD_ROWS], name)
    else:
        start = _position_of_line(rows, header_row, name)
    end = start + 1
    if header_row is None:
        if start > 0 and _upper_row_has_names(rows[start - 1].cells, rows[start].cells):
            start -= 1
        if start > 0:
            title = quote(tidy(" ".join(rows[0].cells)))
            notes.append(f"The column names were taken from row {rows[start].line}, below {title}.")
    end += _count_extra_rows(rows[end : end + HEAD_ROWS])

    top_row, *extra_rows = rows[start:end]
    for row in extra_rows:
        examples = listing((quote(tidy(cell)) for cell in row.cells if cell.strip()), 3)
        notes.append(f"Row {row.line} ({examples}) was taken for part of the header, not for a person.")
    width = len(top_row.cells)
    has_second_row = bool(extra_rows) and len(extra_rows[0].cells) == width
    second_cells = extra_rows[0].cells if has_second_row else [""] * width
    return Header(
        line=top_row.line,
        cells=_merged_names(top_row.cells, second_cells),
        rows=rows[start:end],
        titles=_titles(top_row.cells, second_cells),
        end=end,
    )


def column_names(cells: Sequence[str]) -> list[str]:
    """Return a printable name for each cell of a header. A blank one is named by its position."""
    return [printable(cell) or f"column {position}" for position, cell in enumerate(cells, 1)]


def _position_of_line(rows: Sequence[Row], line: int, name: str) -> int:
    """Return the position of the row on the line that the user gave for the header."""
    for position, row in enumerate(rows):
        if row.line == line:
            return position
    raise InputError(f"Row {line} of {name} is empty. Check {flag('header_row')}, which counts from 1.")


def _guess_row_of_names(head: Sequence[Row], name: str) -> int:
    """Return the position of the row of column names, below any title, comments or notes.

    The search starts at the first row with over half as many filled cells as is usual.
    """
    n_filled = [sum(bool(cell.strip()) for cell in row.cells) for row in head]
    usual_filled = sorted(n_filled)[len(n_filled) * 3 // 4]  # the upper quartile
    position = next(index for index, count in enumerate(n_filled) if 2 * count > usual_filled)
    while position + 2 < len(head):
        if _is_title(head, n_filled, position, usual_filled):
            position += 1
            continue
        later_position = _names_below_notes(head, n_filled, position, usual_filled)
        if later_position is None:
            break
        position = later_position
    _refuse_numbers_as_names(head[position], name)
    return position


def _is_title(head: Sequence[Row], n_filled: Sequence[int], position: int, usual_filled: int) -> bool:
    """Return whether the row at `position` is a comment or a title. At least two rows must follow it."""
    cells = head[position].cells
    next_cells = head[position + 1].cells
    is_comment = cells[0].lstrip().startswith("#") and len(cells) != len(next_cells)
    is_sparse = 2 * n_filled[position] <= usual_filled
    if is_comment or is_sparse:
        return True
    # A title may have commas too. It gives way to a fuller row of words that stands over numbers.
    return (
        n_filled[position + 1] > n_filled[position]
        and _count_numbers(next_cells) == 0
        and _count_numbers(head[-1].cells) > 0
        and _count_numbers(head[position + 2].cells) > 0
    )


def _names_below_notes(
    head: Sequence[Row], n_filled: Sequence[int], position: int, usual_filled: int
) -> int | None:
    """Return the position of the first full row, if it holds the names and the row at `position` is a note.

    `n_filled` counts each row's filled cells, and a full row has the usual number. Rows of data with gaps may
    also come before a full one, so it must hold only words that its columns lack, some of them over numbers.
    """
    full_rows = (index for index in range(position, len(head) - 2) if n_filled[index] >= usual_filled)
    first_full = next(full_rows, position)
    if first_full == position:
        return None
    cells = head[first_full].cells
    data = [row for row in head[first_full + 1 :] if row.cells != cells]
    profiles = column_profiles(data, len(cells))
    named = [(cell, profile) for cell, profile in zip(cells, profiles, strict=True) if cell.strip()]
    if not all(is_word(cell) and fold(cell) not in profile.counts for cell, profile in named):
        return None
    n_over_numbers = sum(profile.is_quantitative for _, profile in named)
    return first_full if n_over_numbers >= _MIN_NAMES_OVER_NUMBERS else None


def _refuse_numbers_as_names(row: Row, name: str) -> None:
    """Raise an InputError if all the names are numbers, unless they are 0, 1, 2, ... as pandas writes."""
    names = [tidy(cell) for cell in row.cells if cell.strip()]
    default_names = [str(position) for position in range(len(names))]
    if _count_numbers(names) == len(names) and names != default_names:
        raise InputError(
            f"{name} has numbers where the column names should be (row {row.line}: "
            f"{listing(map(quote, names), 5)}). Add a row of names, or point to it with {flag('header_row')}."
        )


def _count_numbers(cells: Iterable[str]) -> int:
    """Return how many cells hold a number, with either decimal mark."""
    return sum(parse_number(cell.strip().replace(",", ".")) is not None for cell in cells)


def _upper_row_has_names(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Return whether the upper row, unlike a title, names columns that the lower one does not tell apart."""
    if len(upper) != len(lower):
        return False
    lower_counts = Counter(map(fold, lower))
    n_names = 0
    for above, below in zip(upper, lower, strict=True):
        needs_name = is_missing(below) or lower_counts[fold(below)] > 1
        if needs_name and is_word(above):
            n_names += 1
    return n_names >= _MIN_NAMES_FROM_ABOVE


def _count_extra_rows(rows: Sequence[Row]) -> int:
    """Return how many of the rows just below the names belong to the header, and not to the data."""
    if len(rows) < _MAX_EXTRA_ROWS + _MIN_ROWS_TO_COMPARE:
        return 0
    candidates = rows[:_MAX_EXTRA_ROWS]
    data = rows[_MAX_EXTRA_ROWS:]
    profiles = column_profiles(data, len(data[0].cells))
    for index, row in enumerate(candidates):
        if not _is_extra_row(row, candidates[index + 1 :], profiles):
            return index
    return _MAX_EXTRA_ROWS


def _is_extra_row(row: Row, next_rows: Sequence[Row], profiles: Sequence[ColumnProfile]) -> bool:
    """Return whether a row has nothing in common with the data, and several oddities.

    `next_rows` lie between it and the data that was profiled. A word that recurs in them is no oddity.
    """
    word_points = 0
    n_gaps = 0
    for position, (cell, profile) in enumerate(zip(row.cells, profiles, strict=False)):
        if is_missing(cell):
            if not cell.strip() and profile.is_complete:
                n_gaps += 1
            continue
        occurs_in_data = fold(cell) in profile.counts
        if occurs_in_data and len(profile.counts) == 1:
            continue  # a tick box is headed by the value that it holds
        if occurs_in_data or not is_word(cell):
            return False
        recurs = any(cell in later.cells[position : position + 1] for later in next_rows)
        if not recurs:
            word_points += _oddity(cell, profile)
    return word_points >= _MIN_POINTS_FROM_WORDS and word_points + n_gaps >= _MIN_POINTS


def _oddity(word: str, profile: ColumnProfile) -> int:
    """Return the points for a word that its column lacks.

    A word among numbers weighs twice as much as a new category, or as a phrase among single words.
    """
    if profile.is_quantitative:
        is_limit = word.lstrip()[0] in "<>≤≥"  # such as "<0.01", which is a person's value
        return 0 if is_limit else _ODD_WORD_AMONG_NUMBERS
    if profile.is_categorical:
        return _ODD_WORD_AMONG_WORDS
    has_only_single_words = bool(profile.counts) and " " not in "".join(profile.counts)
    return _ODD_WORD_AMONG_WORDS if " " in tidy(word) and has_only_single_words else 0


def _merged_names(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Return the upper row's names, but the lower row's under a blank or a heading of several columns."""
    lower_counts = Counter(map(fold, lower))
    names = list(upper)
    for position, (above, below) in enumerate(zip(upper, lower, strict=True)):
        if not below.strip():
            continue
        right = position + 1
        spans_next_column = right < len(upper) and not upper[right].strip() and lower[right].strip()
        if not above.strip() or (spans_next_column and lower_counts[fold(below)] == 1):
            names[position] = below
    return names


def _titles(names: Sequence[str], below: Sequence[str]) -> list[str]:
    """Return the row below the names if it labels each column in its own words, and otherwise nothing.

    Rows of units or of types do not.
    """
    labels = [printable(label) for name, label in zip(names, below, strict=True) if name.strip()]
    are_phrases = all(label[:1].isalnum() for label in labels) and any(" " in label for label in labels)
    if are_phrases and len(set(labels)) >= _MIN_DISTINCT_LABELS * len(labels):
        return [printable(label) for label in below]
    return []
