"""The few cells of a long column that decide how all of it is read."""

from dataclasses import replace

import numpy as np
import polars as pl

from jaxpn._files.shapes import Shapes
from jaxpn._table.cells import Conventions, Reading, read_cells
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.dates import LEADING
from jaxpn._table.numerals import decimal_evidence, split_unit
from jaxpn._table.spelling import tidy

_FIRST = 3 * LEADING
_ALIKE = 20  # more than there are missing codes of one length, such as 8888 and 9998


class Evidence:
    """The column's first values, and the first and least of every kind, in the order of their rows.

    Read as a column, they give the reading, the notes and the error of the whole, unless it is `contested`.
    """

    def __init__(self, name: str, conventions: Conventions) -> None:
        self._name, self._conventions = name, conventions
        self._kept = pl.DataFrame(schema={"row": pl.Int64, "cell": pl.String})
        self._enough = ""  # the marks with which plain numbers can show nothing new; 0 stands for none

    @property
    def rows(self) -> np.ndarray:
        return self._kept["row"].to_numpy()

    @property
    def cells(self) -> list[str]:
        return self._kept["cell"].to_list()

    def add(self, cells: pl.Series, start: int, plain: str | None = None) -> None:
        """The cells from row `start` on. If they are plain numbers, `plain` is their decimal mark, or "0"."""
        first = _FIRST if plain and self._kept.is_empty() else 0  # these often settle it
        for offset, own in ((0, cells.head(first)), (first, cells.slice(first))):
            if len(own) and not (plain and plain in self._enough):
                self._add(own, start + offset, plain)

    def _add(self, cells: pl.Series, start: int, plain: str | None) -> None:
        firsts = cells.arg_unique().sort()
        new = pl.DataFrame({"row": firsts.cast(pl.Int64) + start, "cell": cells.gather(firsts)})
        missing = (
            pl.col("cell").str.strip_chars().str.to_lowercase().is_in(list(self._conventions.missing_words))
        )
        new = new.filter(~pl.col("cell").is_in(self._kept["cell"].implode()), ~missing)
        if new.height:
            self._kept = pl.concat([self._kept, new], rechunk=True)
            if self._kept.height > _FIRST:
                self._kept = _telling(self._kept, self._conventions)
            self._enough = self._spent() if plain else ""

    def _spent(self) -> str:
        """Plain numbers at the start rule out dates and units, and a proven mark any doubt of it."""
        cells, mark = self._kept["cell"], self._conventions.likely_decimal
        if len(cells) < LEADING or not cells.head(LEADING).str.contains(_simple(mark)).all():
            return ""
        if proves(cells, mark):
            return "0" + mark
        return "0" * cells.str.contains("^[1-8]0[0-9]{2,14}$").any()  # see `beside_thousands`

    def read(self, notes: list[str]) -> tuple[Column, Reading]:
        """The row of an `Unreadable` is a position among `rows`."""
        codes, conventions = np.arange(self._kept.height), replace(self._conventions, notes=notes)
        return read_cells(self._name, codes, self.cells, conventions)

    def contested(self) -> tuple[int, int] | None:
        """The positions of cells that prove opposite readings. The majority decides, which is not kept."""
        if self._kept["cell"].str.contains(_simple(".")).all():
            return None
        texts, proofs = [split_unit(tidy(cell))[0] for cell in self.cells], []
        if not self._conventions.decimal:
            votes = [decimal_evidence([text])[0] for text in texts]
            proofs.append([np.array([own[mark] for own in votes], bool) for mark in ".,"])
        if not self._conventions.date_order:
            shapes = Shapes(self._kept["cell"])
            one, other = (np.isnan(shapes.days(order, False)) for order in self._conventions.date_orders)
            proofs.append([one & ~other, other & ~one])
        return next(((int(a.argmax()), int(b.argmax())) for a, b in proofs if a.any() and b.any()), None)

    def dissenter(self, reading: Reading) -> int | None:
        """The position of a cell that, without the others, would be read as another value."""
        conventions, codes = replace(self._conventions, notes=[]), np.zeros(1, np.int32)
        usual = _simple(reading.decimal if reading.decimal == conventions.likely_decimal else "0")
        for position in (~self._kept["cell"].str.contains(usual)).arg_true():
            cell = self._kept["cell"][position]
            try:
                alone, among = (
                    read_cells(self._name, codes, [cell], conventions, known)[0] for known in (None, reading)
                )
            except Unreadable:
                continue
            if not alone.boolean and alone.factorize()[1] != among.factorize()[1]:
                return position
        return None


def proves(cells: pl.Series, mark: str) -> bool:
    """Whether the first of these cells with the mark show it to be the decimal one."""
    first = cells.head(_FIRST)
    return bool(decimal_evidence(first.filter(first.str.contains(mark, literal=True)).head(30))[0][mark])


def _simple(mark: str) -> str:
    return rf"^-?[0-9]+([{mark}][0-9]+)?([eE][-+]?[0-9]+)?$"


def _telling(frame: pl.DataFrame, conventions: Conventions) -> pl.DataFrame:
    """Cells are of one kind if they agree in all that `read_cells` looks at, but for their size."""
    shapes, cell, shape = Shapes(frame["cell"]), pl.col("cell"), pl.col("shape")
    days = [shapes.days(order, bool(conventions.date_order)) for order in conventions.date_orders]
    dated = 1 * np.isnan(days[0]) + 2 * np.isnan(days[-1]) + 4 * (days[0] == days[-1])
    frame = frame.with_columns(shape=shapes.shapes, dated=dated).with_row_index("index")
    # Numbers have no letter but an exponent's. Dates need no more than to be told by their orders.
    numeric = shapes.shapes.unique()
    numeric = numeric.filter(numeric.str.contains(r"^[\P{L}eE]*0[\P{L}eE]*$"))
    is_numeric = shape.is_in(numeric.implode()) & (pl.col("dated") == 3)
    numbers, others = frame.filter(is_numeric), frame.filter(~is_numeric)
    zeros = cell.str.contains("^[^0-9]*0").alias("leading"), cell.str.contains("0[^0-9]*$").alias("trailing")
    kinds = numbers.group_by(shape, *zeros).agg(
        pl.col("index").head(_ALIKE), least=pl.col("index").filter(cell == cell.min()).first()
    )
    small = numbers.filter(shape.str.contains("^[^0]*0{1,3}[^0]*$"))
    firsts = others.group_by("dated").agg(pl.col("index").head(_ALIKE))
    picked = [kinds["index"].explode(), kinds["least"], small["index"], firsts["index"].explode()]
    kept = pl.concat([frame["index"].head(2 * LEADING), *picked]).drop_nulls().unique().sort()
    return frame.select("row", "cell")[kept]
