"""The answer from two tables: bounds, intervals, and the words to report them in."""

import os
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from jaxpn._combined.limits import Floor, imbens_manski_tail
from jaxpn._estimands.causation import named
from jaxpn._options import check_choice, check_level, check_share
from jaxpn._report.phrases import confidence, sentences, span
from jaxpn._report.records import Figures, Wording
from jaxpn._report.text import blocks, columns, paragraph
from jaxpn._runtime.atomic import write_atomically
from jaxpn._version import __version__

ASSUMPTIONS = (
    "It is assumed that the experiment was randomized, and everyone in it received the treatment assigned.",
    "It is assumed that both studies are drawn from the same population, independently, with the same "
    "exposure and outcome.",
    "It is assumed that the observational table is one random sample, so its totals estimate how common the "
    "exposure is. A case-control study, or groups whose sizes were set by design, will not do.",
    "It is assumed that choosing the exposure and being assigned to it have the same effect, and one "
    "person's exposure does not affect another's outcome.",
    "The observational study may be confounded, and the exposure may help some people and harm others.",
)


@dataclass(frozen=True, repr=False)
class CombinedResult:
    """Tian-Pearl bounds from an experiment and an observational table.

    `lower` and `upper` lie in [0, 1] and are ordered; `raw` holds them before that. The standard errors
    are those of the raw bounds by the delta method. The intervals are not Wald intervals from them, but
    melded limits (Fay, Proschan and Brittain 2015).
    """

    measure: str
    level: float
    n: int
    lower: float
    upper: float
    raw: tuple[float, float]
    lower_se: float
    upper_se: float
    warnings: tuple[str, ...]
    _counts: tuple[tuple[str, tuple[int, int]], ...]  # each argument's name and its (events, total)
    _measure_floor: Floor = field(compare=False)  # the lower bound
    _complement_floor: Floor = field(compare=False)  # one minus the upper bound

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Return the assumptions behind the bounds, as sentences."""
        return ASSUMPTIONS

    def interval(self, level: float | None = None, side: str = "both") -> tuple[float, float]:
        """Return a confidence interval for the measure itself: (low, high), (low, 1) or (0, high), by `side`.

        The two limits of a two-sided interval share the error rate by the rule of Imbens and Manski (2004).
        """
        check_choice("side", side, ("both", "lower", "upper"))
        level = self._level_or_default(level)
        if side == "lower":
            return self._measure_floor.limit(1 - level), 1.0
        if side == "upper":
            return 0.0, 1 - self._complement_floor.limit(1 - level)
        larger_se = max(self._measure_floor.spread, self._complement_floor.spread)
        tail = imbens_manski_tail(level, width=self.upper - self.lower, se=larger_se)
        return self._limits(tail)

    def set_interval(self, level: float | None = None) -> tuple[float, float]:
        """Return a confidence interval for the identified set: the whole range between the true bounds."""
        level = self._level_or_default(level)
        return self._limits((1 - level) / 2)

    def pvalue(self, threshold: float = 0.5) -> float:
        """Return the p-value for the null hypothesis that the measure is at most `threshold`.

        It is below 1 - level when `interval(side="lower")` lies above the threshold.
        """
        return self._measure_floor.pvalue(check_share("threshold", threshold))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON, with the settings to compute it again."""
        versions = {"jaxpn": __version__, "numpy": version("numpy"), "scipy": version("scipy")}
        counts = {name: list(pair) for name, pair in self._counts}
        return {
            "schema": 1,
            "measure": self.measure,
            "method": "combined",
            "level": self.level,
            **Figures.of(self).to_dict(),
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
            "settings": {**counts, "measure": self.measure, "level": self.level, "versions": versions},
        }

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained, printable HTML page."""
        write_atomically(path, self._page())

    def _page(self) -> bytes:
        """Return the HTML page that `report` writes."""
        from jaxpn._report.page import render_short

        title = named(self.measure).title
        section = {
            "title": "An experiment with an observational table",
            "answer": self._sentences(),
            "tables": [self._table_rows()],
            "warnings": self.warnings,
            "assumptions": self.assumptions,
            "methods": (
                f"We bounded the {title} by combining an experiment with an observational table as in Tian "
                "and Pearl (2000), without assuming monotonicity or the absence of confounding. "
                f"Computations used jaxpn {__version__}."
            ),
            "settings": self.to_dict()["settings"],
        }
        return render_short(section, title, Figures.of(self), self.level)

    def _sentences(self) -> list[str]:
        """Return the answer in plain sentences."""
        return sentences(named(self.measure), Figures.of(self), self.level, Wording())

    def _table_rows(self) -> list[list[str]]:
        """Return the header and the one row of the table of bounds and intervals."""
        percent = confidence(self.level)
        header = [self.measure.upper(), "Bounds", f"{percent} interval", f"{percent}, both bounds"]
        row = [
            "Both tables",
            span(self.lower, self.upper),
            span(*self.interval()),
            span(*self.set_interval()),
        ]
        return [header, row]

    def _text(self, warnings: bool) -> str:
        """Return the printed answer, with or without its warnings."""
        count_rows = [
            [name.replace("_", ", ").capitalize(), f"{events}/{total}"]
            for name, (events, total) in self._counts
        ]
        return blocks(
            paragraph(" ".join(self._sentences())),
            columns(self._table_rows()),
            columns(count_rows),
            warnings=self.warnings if warnings else (),
            assumptions=self.assumptions,
        )

    def __repr__(self) -> str:
        return self._text(warnings=True)

    def _level_or_default(self, level: float | None) -> float:
        return self.level if level is None else check_level(level)

    def _limits(self, tail: float) -> tuple[float, float]:
        """Return melded limits below the lower bound and above the upper, each with error rate `tail`."""
        return self._measure_floor.limit(tail), 1 - self._complement_floor.limit(tail)
