"""What `check` returns, and how it prints."""

import math
import textwrap
from dataclasses import asdict, dataclass
from html import escape
from typing import Any

from jaxpn._report.text import columns


@dataclass(frozen=True)
class Row:
    """One check. A row that is not `required` informs, and does not decide whether the report passes."""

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
        return "pass" if self.passed else "FAIL" if self.required else "note"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"error": finite_or_none(self.error), "passed": self.passed}


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check`. `report["agreement"]` is a row, and the report is true if it passed."""

    verdict: str
    summary: str
    model: str
    rows: tuple[Row, ...]
    worst_atom: tuple[int, ...] | None = None
    remainder_order: float | None = None

    @property
    def passed(self) -> bool:
        return all(row.passed for row in self.rows if row.required)

    def assert_passed(self) -> None:
        """Raise AssertionError, with the whole table as its message, unless the report passed."""
        __tracebackhide__ = True  # pytest then points at the user's line
        if not self.passed:
            raise AssertionError(str(self))

    def to_dict(self) -> dict[str, Any]:
        """The report as strict JSON, with None for a number that is not finite."""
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

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def __repr__(self) -> str:
        return f"{textwrap.fill(self._headline(), 100)}\n\n{columns(self._cells())}"

    def _repr_html_(self) -> str:
        lines = (
            "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
            for tag, cells in zip(["th"] + ["td"] * len(self.rows), self._cells(), strict=True)
        )
        return f"<p>{escape(self._headline())}</p><table>{''.join(f'<tr>{x}</tr>' for x in lines)}</table>"

    def _headline(self) -> str:
        return f"{'Passed' if self.passed else 'Failed'}: {self.verdict}. {self.summary}"

    def _cells(self) -> list[tuple[str, ...]]:
        body = [(r.name, f"{r.error:.1e}", f"{r.tolerance:.0e}", r.status, r.detail) for r in self.rows]
        return [("check", "error", "limit", "result", ""), *body]


def finite_or_none(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
