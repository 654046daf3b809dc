"""The HTML report, and the short form that a notebook shows.

The functions here gather what the templates in `templates/` show. Matplotlib is imported only for a report.
"""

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
from jaxpn._report.records import Answer, Curve, Figures, Rows

_THRESHOLD_CAPTION = "The dashed line marks 50%."
_DIAGNOSTIC_CAPTIONS = {  # in the order of the page; braces are filled from the diagnostics
    "overlap": "Overlap. Everyone needs comparable people in the other arm, so mass near 0 or 1 is bad.",
    "margin": "Margins. {margin[caveat]}",
    "calibration": (
        "Calibration. Points near the line mean that the fitted risks match what happened. Where the risks "
        "hardly vary, leaving a row out moves its risk away from its outcome, which scatters the points."
    ),
    "balance": "Balance. Treated minus control, in standard deviations. In a large trial all lie near zero.",
}
_OPTIONAL_PARTS = ("account", "flow", "hidden_bias", "facts", "notes", "learners", "diagnostics", "people")
# Text stays text. A fixed salt and no date make the same answer give the same bytes.
_SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "jaxpn"}


def render(answers: Mapping[str, Answer], people: Mapping[str, Any] | None = None) -> bytes:
    """Return the report, with an overview if there are several answers. `people` has their predictions."""
    overview = _overview(answers) if len(answers) > 1 else None
    predictions = people or {}
    sections = [_section(label, answer, predictions.get(label)) for label, answer in answers.items()]
    return _page(sections, {answer.estimand.title for answer in answers.values()}, overview)


def render_short(section: dict[str, Any], title: str, figures: Figures, level: float) -> bytes:
    """Return a page for figures that come with their own words and settings, and without rows."""
    from jaxpn._report.plots import BLUE, forest

    draw = partial(forest, [(section["title"], figures, BLUE)], {title}, {level})
    made_here = {
        "picture": _picture(draw, _THRESHOLD_CAPTION),
        "settings": list(_setting_rows(section["settings"])),
    }
    return _page([dict.fromkeys(_OPTIONAL_PARTS) | section | made_here], {title})


def fragment(answer: Answer) -> str:
    """Return the HTML that a notebook shows for a result."""
    return _fragment(_summary(answer))


def curve_fragment(answer: Answer, curve: Curve) -> str:
    """Return the HTML that a notebook shows for a sensitivity curve."""
    summary = _curve_summary(answer, curve)
    return _fragment(summary | {"account": [], "warnings": answer.warnings, "assumptions": []})


def comparison_fragment(answers: Mapping[str, Answer]) -> str:
    """Return the HTML that a notebook shows for a comparison."""
    summary = {
        "answer": [],
        "tables": [text.side_by_side(answers)],
        "account": [text.legend(answers)],
        "warnings": text.labelled_warnings(answers),
        "assumptions": text.all_assumptions(answers),
    }
    return _fragment(summary)


@cache
def _templates() -> jinja2.Environment:
    """Return the templates. They escape every value that is not markup already, so users' text stays text."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpn._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _fragment(summary: dict[str, Any]) -> str:
    return _templates().get_template("fragment.html").render(summary=summary)


def _page(sections: list[dict[str, Any]], titles: set[str], overview: dict[str, Any] | None = None) -> bytes:
    """Return the whole page. `titles` are those of the sections' estimands."""
    subject = f"the {min(titles)}" if len(titles) == 1 else "probabilities of causation"
    template = _templates().get_template("report.html")
    return template.render(title=f"Bounds on {subject}", sections=sections, overview=overview).encode()


def _picture(draw: Callable[[bool], Any], caption: str) -> dict[str, str]:
    """Return a figure for wide screens and paper, and one for phones, as data URLs, with their caption.

    `draw` takes whether the figure is to be narrow.
    """
    from jaxpn._report.plots import styled

    picture = {"caption": caption}
    with styled(_SVG_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the fonts
        for name, narrow in (("wide", False), ("narrow", True)):
            svg = BytesIO()
            draw(narrow).savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            picture[name] = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return picture


def _overview(answers: Mapping[str, Answer]) -> dict[str, Any]:
    from jaxpn._report import plots

    has_payoff = any(answer.estimand.scale for answer in answers.values())
    picture = _picture(partial(plots.overview, answers), "" if has_payoff else _THRESHOLD_CAPTION)
    return {"rows": text.side_by_side(answers), "legend": text.legend(answers), "picture": picture}


def _summary(answer: Answer) -> dict[str, Any]:
    """Return the parts of an answer that both a notebook and the report show."""
    return {
        "title": answer.wording.event,
        "answer": words.lead(answer),
        "tables": words.tables(answer),
        "account": account.lines(answer),
        "warnings": answer.warnings,
        "assumptions": assumptions(answer),
    }


def _section(label: str, answer: Answer, people: dict[str, Any] | None) -> dict[str, Any]:
    """Return one answer's section of the report."""
    from jaxpn._report.plots import draw

    diagnostics = answer.diagnostics
    bounds_caption = "" if answer.estimand.scale else _THRESHOLD_CAPTION
    return _summary(answer) | {
        "title": answer.wording.spoken().event if label == answer.wording.event else label,
        "picture": _picture(partial(draw, answer, "bounds"), bounds_caption),
        "flow": account.flow(answer),
        "hidden_bias": _hidden_bias_section(answer, answer.curve) if answer.curve else None,
        "facts": [] if answer.is_published else list(_facts(answer)),
        "notes": text.notes(answer),
        "learners": _learner_table(diagnostics["learners"]),
        "diagnostics": [
            _picture(partial(draw, answer, kind), caption.format(**diagnostics))
            for kind, caption in _DIAGNOSTIC_CAPTIONS.items()
            if diagnostics[kind]
        ],
        "people": people,
        "methods": methods(answer),
        "settings": list(_setting_rows(answer.settings)),
    }


def _curve_summary(answer: Answer, curve: Curve) -> dict[str, Any]:
    return {"answer": words.curve_sentences(answer, curve), "tables": hidden_bias.tables(answer, curve)}


def _hidden_bias_section(answer: Answer, curve: Curve) -> dict[str, Any]:
    from jaxpn._report.bias_plot import against_bias

    caption = (
        f"{_THRESHOLD_CAPTION} A dot marks the bias at which the lower bound, or its limit, falls to it."
    )
    picture = _picture(partial(against_bias, answer, curve), caption)
    return _curve_summary(answer, curve) | {"picture": picture}


def _learner_table(members: list[dict[str, Any]] | None) -> Rows | None:
    """Return the weight and the held-out loss of each learner, or None if there are none to show."""
    if not members:
        return None
    rows = [["Learner", "Weight", "Held-out Brier score"]]
    for member in members:
        name = member["learner"].partition("(hidden")[0]  # without a neural network's long list of settings
        rows.append([name, f"{member['weight']:.3f}", f"{member['loss']:.4f}"])
    return rows


def _facts(answer: Answer) -> Iterator[list[str]]:
    """Yield a title and a value for each diagnostic that is a single figure."""
    diagnostics = answer.diagnostics
    rows = diagnostics["rows"]
    if rows["clusters"]:
        yield ["Clusters", f"{rows['clusters']:,}"]
    yield ["Sparse events", "yes" if diagnostics["events"]["sparse"] else "no"]
    if clipping := diagnostics["clipping"]:
        low, high = clipping["limits"]
        yield [f"Propensities clipped to [{low:.4f}, {high:.4f}]", f"{clipping['rows']:,.1f} rows a split"]
    if not diagnostics["margin"]:
        return

    unadjusted = amount(diagnostics["narrowing"]["width_without_covariates"], answer.estimand)
    adjusted = amount(diagnostics["narrowing"]["width"], answer.estimand)
    yield ["Width of the bounds", f"{unadjusted} without covariates, {adjusted} with them"]
    for side in ("lower", "upper"):
        changes = diagnostics["margin"][side]["rule_changes"]
        if changes is not None:
            yield [f"Rule changes between splits, {side} bound", f"{changes:.1%} of rows"]
    if diagnostics["inspected_rows"] < rows["used"]:
        yield ["Rows in the figures below", f"a random {diagnostics['inspected_rows']:,}"]


def _setting_rows(settings: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Yield a name and a value for each setting that is set. Nested ones have dotted names."""
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _setting_rows(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield [prefix + name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)]
