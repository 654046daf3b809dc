"""Plain text for a terminal."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from jaxpn._report import account, hidden_bias, words
from jaxpn._report.assumptions import assumptions
from jaxpn._report.phrases import confidence, printable
from jaxpn._report.records import Answer, Curve, Rows

_WIDTH = 100  # characters in a line; fixed, so that the text is the same in every terminal


def paragraph(text: str, bullet: str = "") -> str:
    """Return the text wrapped at spaces only, hanging from the bullet if there is one."""
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Return a table whose columns are aligned on the left."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join(lines)


def blocks(*parts: str, **lists: Iterable[str]) -> str:
    """Return the paragraphs and tables, then each keyword's entries as a titled list without repeats."""
    sections = list(parts)
    for title, entries in lists.items():
        bullets = [paragraph(entry, "- ") for entry in dict.fromkeys(entries)]
        if bullets:
            sections.append("\n".join([title.capitalize(), *bullets]))
    return "\n\n".join(sections)


def notes(answer: Answer) -> list[str]:
    """Return the answer's notes, with one more if the models were fitted on a sample of the rows."""
    remarks = list(answer.diagnostics["notes"])
    trained = answer.diagnostics["rows"]["training"]
    if 0 < trained < answer.figures.n:
        remarks.append(f"The models were fitted on a random sample of {trained:,} rows; all were scored.")
    return remarks


def _lead(answer: Answer) -> str:
    return paragraph(" ".join(words.lead(answer)))


def _account(answer: Answer) -> str:
    return "\n".join(paragraph(line, "- ") for line in account.lines(answer))


def describe(answer: Answer, warnings: bool = True) -> str:
    """Return the printed form of one result."""
    return blocks(
        _lead(answer),
        _account(answer),
        *map(columns, words.tables(answer)),
        warnings=answer.warnings if warnings else (),
        notes=notes(answer),
        assumptions=assumptions(answer),
    )


def describe_curve(answer: Answer, curve: Curve) -> str:
    """Return the printed form of a sensitivity curve."""
    return blocks(
        paragraph(" ".join(words.curve_sentences(answer, curve))),
        *map(columns, hidden_bias.tables(answer, curve)),
        warnings=answer.warnings,
    )


def describe_all(answers: Mapping[str, Answer], warnings: bool = True) -> str:
    """Return the printed form of a comparison."""
    return blocks(
        *(f"{_lead(answer)}\n{_account(answer)}" for answer in answers.values()),
        columns(side_by_side(answers)),
        paragraph(legend(answers)),
        warnings=labelled_warnings(answers) if warnings else (),
        notes=[note for answer in answers.values() for note in notes(answer)],
        assumptions=all_assumptions(answers),
    )


def labelled_warnings(answers: Mapping[str, Answer]) -> list[str]:
    """Return every answer's warnings, each after its answer's label."""
    return [f"{label}: {warning}" for label, answer in answers.items() for warning in answer.warnings]


def all_assumptions(answers: Mapping[str, Answer]) -> list[str]:
    """Return the assumptions of all the answers, once each."""
    return list(dict.fromkeys(sentence for answer in answers.values() for sentence in assumptions(answer)))


def side_by_side(answers: Mapping[str, Answer]) -> Rows:
    """Return the answers and their subgroups laid out as the paper's Table 2, which `legend` explains."""
    rows = [["", "[L_PT, U_PT]", "[L, U]", "CI1", "CI1'", "CI2", "CI3"]]
    for label, answer in answers.items():
        rows.append(_comparison_row(label, answer))
        for group in answer.groups.values():
            rows.append(_comparison_row(f"  {group.wording.group}", group))
    return rows


def _comparison_row(label: str, answer: Answer) -> list[str]:
    figures, unadjusted, monotone = answer.figures, answer.unadjusted, answer.monotone
    pairs = [
        (unadjusted.lower, unadjusted.upper),
        (figures.lower, figures.upper),
        monotone["delta"]["interval"] if monotone else (),
        monotone["efficient"]["interval"] if monotone else (),
        figures.set_interval,
        figures.interval,
    ]
    return [label, *map(_bracketed, pairs)]


def _bracketed(ends: Iterable[float]) -> str:
    """Return an interval as the paper prints it, such as "[0.4807, 1]"."""
    shown = [f"{end:.4f}".removesuffix(".0000") for end in ends]
    return f"[{', '.join(shown)}]"


def legend(answers: Mapping[str, Answer]) -> str:
    """Return what the columns of `side_by_side` are, and each answer's method if they differ."""
    levels = " or ".join(dict.fromkeys(confidence(answer.level) for answer in answers.values()))
    explanation = (
        "[L_PT, U_PT] are the bounds without covariates, and [L, U] those with them. Quote CI3, the "
        f"{levels} interval for the share itself. CI2 covers both bounds. CI1 and CI1' need monotonicity."
    )
    if len({answer.method for answer in answers.values()}) <= 1:
        return explanation
    methods = [
        f"{label}: {'a ratio' if answer.is_published else answer.method}" for label, answer in answers.items()
    ]
    return f"{explanation} The methods differ ({'; '.join(methods)})."
