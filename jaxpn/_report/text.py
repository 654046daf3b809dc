"""Plain text for a terminal."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from jaxpn._report import account, hidden_bias, words
from jaxpn._report.assumptions import assumptions
from jaxpn._report.phrases import confidence, printable
from jaxpn._report.records import Answer, Curve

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


def notes(answer: Answer) -> list[str]:
    trained = answer.diagnostics["rows"]["training"]
    sampled = f"The models were fitted on a random sample of {trained:,} rows; all were scored."
    return [*answer.diagnostics["notes"], *[sampled] * (0 < trained < answer.figures.n)]


def _account(answer: Answer) -> str:
    return "\n".join(paragraph(line, "- ") for line in account.lines(answer))


def describe(answer: Answer, warnings: bool = True) -> str:
    return blocks(
        paragraph(" ".join(words.lead(answer))),
        _account(answer),
        *map(columns, words.tables(answer)),
        warnings=answer.warnings if warnings else (),
        notes=notes(answer),
        assumptions=assumptions(answer),
    )


def describe_curve(answer: Answer, curve: Curve) -> str:
    said = words.of_curve(answer, curve)
    return blocks(
        paragraph(" ".join(said)), *map(columns, hidden_bias.tables(answer, curve)), warnings=answer.warnings
    )


def side_by_side(answers: Mapping[str, Answer]) -> list[list[str]]:
    """The layout of the paper's Table 2."""

    def row(label: str, answer: Answer) -> list[str]:
        figures = answer.figures
        bounds = ((own.lower, own.upper) for own in (answer.plain or figures, figures))
        monotone = [own["interval"] for own in answer.monotone.values()] if answer.monotone else [(), ()]
        pairs = *bounds, *monotone, figures.set_interval, figures.interval
        return [
            label,
            *(f"[{', '.join(f'{end:.4f}'.removesuffix('.0000') for end in pair)}]" for pair in pairs),
        ]

    rows = [["", "[L_PT, U_PT]", "[L, U]", "CI1", "CI1'", "CI2", "CI3"]]
    for label, answer in answers.items():
        rows.append(row(label, answer))
        rows += [row(f"  {group.wording.group}", group) for group in answer.groups.values()]
    return rows


def legend(answers: Mapping[str, Answer]) -> str:
    levels = " or ".join(dict.fromkeys(confidence(answer.level) for answer in answers.values()))
    methods = [
        f"{label}: {'a ratio' if answer.is_published else answer.method}" for label, answer in answers.items()
    ]
    differ = len({answer.method for answer in answers.values()}) > 1
    return (
        "[L_PT, U_PT] are the bounds without covariates, and [L, U] those with them. Quote CI3, the "
        f"{levels} interval for the share itself. CI2 covers both bounds. CI1 and CI1' need monotonicity."
    ) + f" The methods differ ({'; '.join(methods)})." * differ


def describe_all(answers: Mapping[str, Answer], warnings: bool = True) -> str:
    each = answers.values()
    return blocks(
        *(f"{paragraph(' '.join(words.lead(answer)))}\n{_account(answer)}" for answer in each),
        columns(side_by_side(answers)),
        paragraph(legend(answers)),
        warnings=[
            f"{label}: {text}" for label, answer in answers.items() for text in answer.warnings if warnings
        ],
        notes=[note for answer in each for note in notes(answer)],
        assumptions=[text for answer in each for text in assumptions(answer)],
    )
