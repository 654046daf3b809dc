"""Plain text for a terminal."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxpn._report import account, words
from jaxpn._report.phrases import confidence, printable

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

_WIDTH = 100


def paragraph(text: str, bullet: str = "") -> str:
    indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    return textwrap.fill(printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def columns(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def blocks(*parts: str, **lists: Iterable[str]) -> str:
    """Paragraphs and tables, then a titled list for each keyword that has entries."""
    entries = {
        title: [paragraph(item, "- ") for item in dict.fromkeys(items)] for title, items in lists.items()
    }
    titled = ("\n".join([title.capitalize(), *items]) for title, items in entries.items() if items)
    return "\n\n".join([*parts, *titled])


def notes(result: "Result") -> list[str]:
    analysis = result._analysis
    sampled = (
        f"The models were fitted on a random sample of {analysis.training_rows:,} rows; all were scored."
    )
    return [*analysis.notes, *[sampled] * (0 < analysis.training_rows < result.n)]


def _account(result: "Result") -> str:
    return "\n".join(paragraph(line, "- ") for line in account.lines(result))


def describe(result: "Result", warnings: bool = True) -> str:
    return blocks(
        paragraph(" ".join(words.lead(result))),
        _account(result),
        columns(words.bound_rows(result)),
        columns(words.comparison_rows(result)),
        warnings=result.warnings if warnings else (),
        notes=notes(result),
        assumptions=words.assumptions(result),
    )


def side_by_side(results: Mapping[str, "Result"]) -> list[list[str]]:
    """The layout of the paper's Table 2."""

    def row(label: str, result: "Result") -> list[str]:
        bounds = ((own.lower, own.upper) for own in (result.no_covariates, result))
        pairs = (
            *bounds,
            *(own.interval() for own in result.monotone),
            result.set_interval(),
            result.interval(),
        )
        return [
            label,
            *("[{}, {}]".format(*(f"{end:.4f}".removesuffix(".0000") for end in pair)) for pair in pairs),
        ]

    rows = [["", "[L_PT, U_PT]", "[L, U]", "CI1", "CI1'", "CI2", "CI3"]]
    for label, result in results.items():
        rows.append(row(label, result))
        rows += [row(f"  {group._wording.group}", group) for group in result.groups.values()]
    return rows


def legend(results: Mapping[str, "Result"]) -> str:
    levels = " or ".join(dict.fromkeys(confidence(result.level) for result in results.values()))
    return (
        "[L_PT, U_PT] are the bounds without covariates, and [L, U] those with them. Quote CI3, the "
        f"{levels} interval for the share itself. CI2 covers both bounds. CI1 and CI1' need monotonicity."
    )


def describe_all(results: Mapping[str, "Result"], warnings: bool = True) -> str:
    each = results.values()
    return blocks(
        *(f"{paragraph(' '.join(words.lead(result)))}\n{_account(result)}" for result in each),
        columns(side_by_side(results)),
        paragraph(legend(results)),
        warnings=[
            f"{label}: {text}" for label, result in results.items() for text in result.warnings if warnings
        ],
        notes=[note for result in each for note in notes(result)],
        assumptions=[text for result in each for text in words.assumptions(result)],
    )
