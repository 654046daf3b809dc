"""The few cells of a long column that decide how all of it is read.

Whether 1,234 is a thousand, or 01/02/2024 is in January, depends on the column's other cells. `read_cells`
decides such questions in Python, which is too slow for millions of cells, so it is given a small selection
that leads to the same decision. The axis `kept` counts the cells of that selection.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jaxpn._files.shapes import Shapes
from jaxpn._table.cells import Conventions, Reading, read_cells
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.dates import LEADING
from jaxpn._table.numerals import decimal_evidence, split_unit
from jaxpn._table.spelling import tidy

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

NO_MARK = "0"  # stands for the decimal mark of whole numbers; as a digit, it is harmless in a pattern
_SMALL_SELECTION = 3 * LEADING  # up to so many cells are all kept, and so many first cells are tried first
_KEPT_FIRST_VALUES = 2 * LEADING  # ample for the decisions that look only at a column's first values
_KEPT_OF_EACH_KIND = 20  # more than there are missing codes of one length, such as 8888 and 9998
_MARKED_CELLS_TRIED = 30  # for a quick proof of the decimal mark; without one, the evidence is gathered

# Flags for how a cell reads as a date, in the first and the last of the possible orders.
_NO_DATE_IN_FIRST_ORDER, _NO_DATE_IN_LAST_ORDER, _SAME_DATE_IN_BOTH = 1, 2, 4
_NO_DATE = _NO_DATE_IN_FIRST_ORDER + _NO_DATE_IN_LAST_ORDER


class Evidence:
    """A column's first values, and the first few and the least of every kind, in the order of their rows.

    Read as a column, they give the reading, the notes and the error of the whole column, unless there is a
    `conflict`.
    """

    def __init__(self, name: str, conventions: Conventions) -> None:
        self._name = name
        self._conventions = conventions
        self._kept = pl.DataFrame(schema={"row": pl.Int64, "cell": pl.String})
        self._settled_marks: tuple[str, ...] = ()  # further bare numbers with these can show nothing new

    @property
    def rows(self) -> Int[np.ndarray, " kept"]:
        """The row of the column on which each kept cell first occurs."""
        return self._kept["row"].to_numpy()

    @property
    def cells(self) -> list[str]:
        """The kept cells."""
        return self._kept["cell"].to_list()

    def add(self, cells: pl.Series, start: int, bare_mark: str | None = None) -> None:
        """Take in the cells from row `start` on.

        If they are all bare numbers, `bare_mark` is their decimal mark, or `NO_MARK`.
        """
        # The first bare numbers often settle the matter, and then the rest need no look.
        split = _SMALL_SELECTION if bare_mark and self._kept.is_empty() else 0
        for offset, part in ((0, cells.head(split)), (split, cells.slice(split))):
            if len(part) and bare_mark not in self._settled_marks:
                self._add_part(part, start + offset, bare_mark)

    def read(self, notes: list[str]) -> tuple[Column, Reading]:
        """Return the kept cells as a column, and how they were read, adding any notes to `notes`.

        The row of an `Unreadable` error is a position among the kept cells.
        """
        codes = np.arange(self._kept.height)
        return read_cells(self._name, codes, self.cells, replace(self._conventions, notes=notes))

    def conflict(self) -> tuple[int, int] | None:
        """Return the positions of two kept cells that prove opposite readings, or None.

        The majority of the whole column would then decide, and the selection does not show it.
        """
        if self._kept["cell"].str.contains(_bare_number_pattern(".")).all():
            return None
        opposed_proofs = []
        if not self._conventions.decimal:
            opposed_proofs.append(self._proofs_of_decimal_marks())
        if not self._conventions.date_order:
            opposed_proofs.append(self._proofs_of_date_orders())
        for proves_one, proves_other in opposed_proofs:
            if proves_one.any() and proves_other.any():
                return int(proves_one.argmax()), int(proves_other.argmax())
        return None

    def context_dependent_cell(self, reading: Reading) -> int | None:
        """Return the position of a kept cell that has another value alone than under `reading`, or None."""
        conventions = replace(self._conventions, notes=[])
        one_code = np.zeros(1, np.int32)
        safe_mark = reading.decimal if reading.decimal == conventions.likely_decimal else NO_MARK
        is_safe = self._kept["cell"].str.contains(_bare_number_pattern(safe_mark))
        for position in (~is_safe).arg_true():
            cell = self._kept["cell"][position]
            try:
                alone, _ = read_cells(self._name, one_code, [cell], conventions, None)
                in_context, _ = read_cells(self._name, one_code, [cell], conventions, reading)
            except Unreadable:
                continue
            if not alone.boolean and alone.factorize()[1] != in_context.factorize()[1]:
                return position
        return None

    def _add_part(self, cells: pl.Series, start: int, bare_mark: str | None) -> None:
        """Keep the values that are new and not missing, and thin out the selection if it has grown large."""
        first_rows = cells.arg_unique().sort()
        new = pl.DataFrame({"row": first_rows.cast(pl.Int64) + start, "cell": cells.gather(first_rows)})
        cell = pl.col("cell")
        is_known = cell.is_in(self._kept["cell"].implode())
        is_missing = cell.str.strip_chars().str.to_lowercase().is_in(list(self._conventions.missing_words))
        new = new.filter(~is_known, ~is_missing)
        if not new.height:
            return
        self._kept = pl.concat([self._kept, new], rechunk=True)
        if self._kept.height > _SMALL_SELECTION:
            self._kept = _representatives(self._kept, self._conventions)
        self._settled_marks = self._find_settled_marks() if bare_mark else ()

    def _find_settled_marks(self) -> tuple[str, ...]:
        """Return the decimal marks with which further bare numbers cannot change the reading.

        Bare numbers at the start rule out dates and units, and a proven mark rules out any doubt of it.
        """
        cells = self._kept["cell"]
        mark = self._conventions.likely_decimal
        if len(cells) < LEADING or not cells.head(LEADING).str.contains(_bare_number_pattern(mark)).all():
            return ()
        if proves_decimal_mark(cells, mark):
            return (NO_MARK, mark)
        # A whole number of over three digits, and no missing code, shows that thousands are not separated.
        # See `beside_thousands`.
        if cells.str.contains("^[1-8]0[0-9]{2,14}$").any():
            return (NO_MARK,)
        return ()

    def _proofs_of_decimal_marks(self) -> tuple[Bool[np.ndarray, " kept"], Bool[np.ndarray, " kept"]]:
        """Return which cells are numbers only with a decimal point, and which only with a decimal comma."""
        without_units = [split_unit(tidy(cell))[0] for cell in self.cells]
        votes = [decimal_evidence([text])[0] for text in without_units]
        proves_point = np.array([vote["."] for vote in votes], bool)
        proves_comma = np.array([vote[","] for vote in votes], bool)
        return proves_point, proves_comma

    def _proofs_of_date_orders(self) -> tuple[Bool[np.ndarray, " kept"], Bool[np.ndarray, " kept"]]:
        """Return which cells are dates only with the month first, and which only with the day first."""
        shapes = Shapes(self._kept["cell"])
        day_first, month_first = self._conventions.date_orders
        fits_day_first = ~np.isnan(shapes.days(day_first, short_years=False))
        fits_month_first = ~np.isnan(shapes.days(month_first, short_years=False))
        return fits_month_first & ~fits_day_first, fits_day_first & ~fits_month_first


def proves_decimal_mark(cells: pl.Series, mark: str) -> bool:
    """Return whether one of the first cells with this mark is a number only if it is the decimal mark."""
    first_cells = cells.head(_SMALL_SELECTION)
    marked_cells = first_cells.filter(first_cells.str.contains(mark, literal=True))
    votes, _ = decimal_evidence(marked_cells.head(_MARKED_CELLS_TRIED))
    return votes[mark] > 0


def _bare_number_pattern(mark: str) -> str:
    return rf"^-?[0-9]+([{mark}][0-9]+)?([eE][-+]?[0-9]+)?$"


def _representatives(frame: pl.DataFrame, conventions: Conventions) -> pl.DataFrame:
    """Return the frame's first rows, and a few of each kind of cell, in their order.

    Cells are of one kind if they agree in all that `read_cells` looks at, apart from their magnitude.
    """
    shapes = Shapes(frame["cell"])
    days = [shapes.days(order, bool(conventions.date_order)) for order in conventions.date_orders]
    date_flags = (
        _NO_DATE_IN_FIRST_ORDER * np.isnan(days[0])
        + _NO_DATE_IN_LAST_ORDER * np.isnan(days[-1])
        + _SAME_DATE_IN_BOTH * (days[0] == days[-1])
    )
    frame = frame.with_columns(shape=shapes.shapes, date_flags=date_flags).with_row_index("index")
    cell, shape, index = pl.col("cell"), pl.col("shape"), pl.col("index")

    # A number has a digit, and no letter but an exponent's.
    distinct_shapes = shapes.shapes.unique()
    numeric_shapes = distinct_shapes.filter(distinct_shapes.str.contains(r"^[\P{L}eE]*0[\P{L}eE]*$"))
    is_numeric = shape.is_in(numeric_shapes.implode()) & (pl.col("date_flags") == _NO_DATE)
    numbers = frame.filter(is_numeric)
    has_leading_zero = cell.str.contains("^[^0-9]*0").alias("leading")
    has_trailing_zero = cell.str.contains("0[^0-9]*$").alias("trailing")
    number_kinds = numbers.group_by(shape, has_leading_zero, has_trailing_zero).agg(
        index.head(_KEPT_OF_EACH_KIND), least=index.filter(cell == cell.min()).first()
    )
    # All whole numbers of up to three digits are kept, since `beside_thousands` looks at their values.
    short_numbers = numbers.filter(shape.str.contains("^[^0]*0{1,3}[^0]*$"))
    # Dates and words need only be told apart by the orders in which they are dates.
    other_kinds = frame.filter(~is_numeric).group_by("date_flags").agg(index.head(_KEPT_OF_EACH_KIND))

    selections = [
        frame["index"].head(_KEPT_FIRST_VALUES),
        number_kinds["index"].explode(),
        number_kinds["least"],
        short_numbers["index"],
        other_kinds["index"].explode(),
    ]
    kept = pl.concat(selections).drop_nulls().unique().sort()
    return frame.select("row", "cell")[kept]
