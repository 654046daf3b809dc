"""What `check` returns, and how it prints."""

import math
import textwrap
from dataclasses import asdict, dataclass
from html import escape
from typing import Any

from jaxpn._report.text import columns

_HEADLINE_WIDTH = 100  # characters


@dataclass(frozen=True)
class ReportRow:
    """One check, which passes if its error is within its tolerance.

    A row that is not `required` informs, and does not decide whether the report passes.
    """

    name: str
    error: float
    tolerance: float
    detail: str = ""
    required: bool = True

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.tolerance)  # False for NaN

    @property
    def status(self) -> str:
        """Return the word that the table prints: "pass", "FAIL", or "note" for a miss that is allowed."""
        if self.passed:
            return "pass"
        return "FAIL" if self.required else "note"

    def to_dict(self) -> dict[str, Any]:
        """Return the row as strict JSON, with None for an error that is not finite."""
        return asdict(self) | {"error": finite_or_none(self.error), "passed": self.passed}


Row = ReportRow  # reports pickled by earlier releases look the class up under this name


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check`. `report["agreement"]` is a row, and the report is true if it passed."""

    verdict: str
    summary: str
    model: str
    rows: tuple[ReportRow, ...]
    worst_atom: tuple[int, ...] | None = None  # where the candidate is farthest from autodiff
    remainder_order: float | None = None  # of the von Mises remainder, for a (v, x, y) table

    @property
    def passed(self) -> bool:
        """Return whether every required row passed."""
        return all(row.passed for row in self.rows if row.required)

    def assert_passed(self) -> None:
        """Raise AssertionError, with the whole table as its message, unless the report passed."""
        __tracebackhide__ = True  # pytest then points at the user's line
        if not self.passed:
            raise AssertionError(str(self))

    def to_dict(self) -> dict[str, Any]:
        """Return the report as strict JSON, with None for a number that is not finite."""
        return {
            "schema": 1,
            "passed": self.passed,
            "verdict": self.verdict,
            "summary": self.summary,
            "model": self.model,
            "worst_atom": None if self.worst_atom is None else list(self.worst_atom),
            "remainder_order": finite_or_none(self.remainder_order),
            "rows": [row.to_dict() for row in self.rows],
        }

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, name: str) -> ReportRow:
        return {row.name: row for row in self.rows}[name]

    def __repr__(self) -> str:
        headline = textwrap.fill(self._headline(), _HEADLINE_WIDTH)
        return f"{headline}\n\n{columns(self._table_cells())}"

    def _repr_html_(self) -> str:
        """Return the headline and the table as HTML, which a notebook shows."""
        header, *body = self._table_cells()
        html_rows = [_html_row(header, "th")] + [_html_row(cells, "td") for cells in body]
        return f"<p>{escape(self._headline())}</p><table>{''.join(html_rows)}</table>"

    def _headline(self) -> str:
        outcome = "Passed" if self.passed else "Failed"
        return f"{outcome}: {self.verdict}. {self.summary}"

    def _table_cells(self) -> list[tuple[str, ...]]:
        """Return the table's text, as a header and then one tuple of cells for each check."""
        cells: list[tuple[str, ...]] = [("check", "error", "limit", "result", "")]
        for row in self.rows:
            cells.append((row.name, f"{row.error:.1e}", f"{row.tolerance:.0e}", row.status, row.detail))
        return cells


def finite_or_none(value: float | None) -> float | None:
    """Return the number, or None if it is NaN or infinite, which strict JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    html_cells = "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{html_cells}</tr>"
