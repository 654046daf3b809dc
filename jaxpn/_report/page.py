"""The HTML report, and the short form that a notebook shows."""

import base64
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from io import BytesIO
from typing import Any

import jinja2

from jaxpn._report import account, hidden_bias, text, words
from jaxpn._report.assumptions import assumptions
from jaxpn._report.methods import methods
from jaxpn._report.phrases import amount, printable
from jaxpn._report.records import Answer, Curve, Figures

_HALF = "The dashed line marks 50%."
_FIGURES = {
    "overlap": "Overlap. Everyone needs comparable people in the other arm, so mass near 0 or 1 is bad.",
    "margin": "Margins. {margin[caveat]}",
    "calibration": (
        "Calibration. Points near the line mean that the fitted risks match what happened. Where the risks "
        "hardly vary, leaving a row out moves its risk away from its outcome, which scatters the points."
    ),
    "balance": "Balance. Treated minus control, in standard deviations. In a large trial all lie near zero.",
}


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpn._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _picture(draw: Callable[[bool], Any], caption: str) -> dict[str, str]:
    """A figure for wide screens and paper, and one for phones, as data addresses."""
    from jaxpn._report.plots import styled

    picture = {"caption": caption}
    with styled({"svg.fonttype": "none", "svg.hashsalt": "jaxpn"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the fonts
        for name in ("wide", "narrow"):
            content = BytesIO()
            draw(name == "narrow").savefig(content, format="svg", metadata={"Date": None, "Creator": None})
            picture[name] = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
    return picture


def _summary(answer: Answer) -> dict[str, Any]:
    return {
        "title": answer.wording.event,
        "answer": words.lead(answer),
        "tables": words.tables(answer),
        "account": account.lines(answer),
        "warnings": answer.warnings,
        "assumptions": assumptions(answer),
    }


def _of_curve(answer: Answer, curve: Curve) -> dict[str, Any]:
    return {"answer": words.of_curve(answer, curve), "tables": hidden_bias.tables(answer, curve)}


def _hidden_bias(answer: Answer, curve: Curve) -> dict[str, Any]:
    from jaxpn._report.bias_plot import against_bias

    caption = f"{_HALF} A dot marks the bias at which the lower bound, or its limit, falls to it."
    return _of_curve(answer, curve) | {"picture": _picture(partial(against_bias, answer, curve), caption)}


def _facts(answer: Answer) -> Iterator[list[str]]:
    found = answer.diagnostics
    rows = found["rows"]
    if rows["clusters"]:
        yield ["Clusters", f"{rows['clusters']:,}"]
    yield ["Sparse events", "yes" if found["events"]["sparse"] else "no"]
    if found["clipping"]:
        low, high = found["clipping"]["limits"]
        yield [
            f"Propensities clipped to [{low:.4f}, {high:.4f}]",
            f"{found['clipping']['rows']:,.1f} rows a split",
        ]
    if found["margin"]:
        widths = (
            amount(found["narrowing"][name], answer.estimand)
            for name in ("width_without_covariates", "width")
        )
        yield ["Width of the bounds", "{} without covariates, {} with them".format(*widths)]
        for side in ("lower", "upper"):
            if (changes := found["margin"][side]["rule_changes"]) is not None:
                yield [f"Rule changes between splits, {side} bound", f"{changes:.1%} of rows"]
        if found["inspected_rows"] < rows["used"]:
            yield ["Rows in the figures below", f"a random {found['inspected_rows']:,}"]


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield [prefix + name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)]


def _section(label: str, answer: Answer, people: dict[str, Any] | None) -> dict[str, Any]:
    from jaxpn._report.plots import draw

    found = answer.diagnostics
    members = [
        [m["learner"].partition("(hidden")[0], f"{m['weight']:.3f}", f"{m['loss']:.4f}"]
        for m in found["learners"] or ()
    ]
    return _summary(answer) | {
        "title": answer.wording.spoken().event if label == answer.wording.event else label,
        "picture": _picture(partial(draw, answer, "bounds"), _HALF * (not answer.estimand.scale)),
        "flow": account.flow(answer),
        "hidden_bias": answer.curve and _hidden_bias(answer, answer.curve),
        "facts": [] if answer.is_published else list(_facts(answer)),
        "notes": text.notes(answer),
        "learners": [["Learner", "Weight", "Held-out Brier score"], *members] if members else None,
        "diagnostics": [
            _picture(partial(draw, answer, kind), caption.format(**found))
            for kind, caption in _FIGURES.items()
            if found[kind]
        ],
        "people": people,
        "methods": methods(answer),
        "settings": list(_flat(answer.settings)),
    }


def _page(sections: list[dict[str, Any]], titles: set[str], overview: dict[str, Any] | None = None) -> bytes:
    title = f"Bounds on {f'the {min(titles)}' if len(titles) == 1 else 'probabilities of causation'}"
    return (
        _templates()
        .get_template("report.html")
        .render(title=title, sections=sections, overview=overview)
        .encode()
    )


def render(answers: Mapping[str, Answer], people: Mapping[str, Any] | None = None) -> bytes:
    from jaxpn._report import plots

    overview = None
    if len(answers) > 1:
        picture = _picture(
            partial(plots.overview, answers),
            _HALF * (not any(own.estimand.scale for own in answers.values())),
        )
        overview = {"rows": text.side_by_side(answers), "legend": text.legend(answers), "picture": picture}
    sections = [_section(label, answer, (people or {}).get(label)) for label, answer in answers.items()]
    return _page(sections, {answer.estimand.title for answer in answers.values()}, overview)


def render_short(section: dict[str, Any], title: str, figures: Figures, level: float) -> bytes:
    """A page for figures that come with their own words and settings, and without rows."""
    from jaxpn._report.plots import BLUE, forest

    picture = _picture(partial(forest, [(section["title"], figures, BLUE)], {title}, {level}), _HALF)
    absent = dict.fromkeys(
        ("account", "flow", "hidden_bias", "facts", "notes", "learners", "diagnostics", "people")
    )
    return _page(
        [absent | section | {"picture": picture, "settings": list(_flat(section["settings"]))}], {title}
    )


def fragment(answer: Answer) -> str:
    return _templates().get_template("fragment.html").render(summary=_summary(answer))


def curve_fragment(answer: Answer, curve: Curve) -> str:
    rest = {"account": [], "warnings": answer.warnings, "assumptions": []}
    return _templates().get_template("fragment.html").render(summary=_of_curve(answer, curve) | rest)


def comparison_fragment(answers: Mapping[str, Answer]) -> str:
    notes = [f"{label}: {warning}" for label, answer in answers.items() for warning in answer.warnings]
    summary = {
        "answer": [],
        "tables": [text.side_by_side(answers)],
        "account": [text.legend(answers)],
        "warnings": notes,
    }
    summary["assumptions"] = list(
        dict.fromkeys(a for answer in answers.values() for a in assumptions(answer))
    )
    return _templates().get_template("fragment.html").render(summary=summary)
