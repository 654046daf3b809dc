"""The HTML report, and the short form that a notebook shows."""

import base64
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from io import BytesIO
from typing import TYPE_CHECKING, Any

import jinja2

from jaxpn._report import account, text, words
from jaxpn._report.phrases import TITLES, Wording, answer, percent, printable
from jaxpn._runtime.atomic import write_atomically

if TYPE_CHECKING:
    from jaxpn._answers.prediction import Prediction
    from jaxpn._answers.result import Result
    from jaxpn._combined import CombinedResult

_MOST_PEOPLE = 100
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
    from matplotlib import rc_context

    picture = {"caption": caption}
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxpn"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the fonts
        for name in ("wide", "narrow"):
            content = BytesIO()
            draw(name == "narrow").savefig(content, format="svg", metadata={"Date": None, "Creator": None})
            picture[name] = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
    return picture


def _summary(result: "Result") -> dict[str, Any]:
    return {
        "title": result._wording.event,
        "answer": words.lead(result),
        "tables": [words.bound_rows(result), words.comparison_rows(result)],
        "account": account.lines(result),
        "warnings": result.warnings,
        "assumptions": words.assumptions(result),
    }


def _facts(result: "Result") -> Iterator[list[str]]:
    found = result._diagnostics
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
        widths = (percent(found["narrowing"][name]) for name in ("width_without_covariates", "width"))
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


def _section(label: str, result: "Result", prediction: "Prediction | None") -> dict[str, Any]:
    from jaxpn._answers.prediction import CAVEAT, as_rows
    from jaxpn._report.plots import draw

    found = result._diagnostics
    members = [
        [m["learner"].partition("(hidden")[0], f"{m['weight']:.3f}", f"{m['loss']:.4f}"]
        for m in found["learners"] or ()
    ]
    return _summary(result) | {
        "title": result._wording.spoken().event if label == result._wording.event else label,
        "picture": _picture(partial(draw, result, "bounds"), "The dashed line marks 50%."),
        "flow": account.flow(result),
        "facts": list(_facts(result)),
        "notes": text.notes(result),
        "learners": [["Learner", "Weight", "Held-out Brier score"], *members] if members else None,
        "diagnostics": [
            _picture(partial(draw, result, kind), caption.format(**found))
            for kind, caption in _FIGURES.items()
            if found[kind]
        ],
        "people": prediction
        and {
            "rows": as_rows(prediction, _MOST_PEOPLE),
            "caveat": " ".join([CAVEAT, *prediction.notes]),
            "warnings": prediction.warnings,
        },
        "methods": words.methods(result),
        "settings": list(_flat(result._settings)),
    }


def _page(
    sections: list[dict[str, Any]], measures: set[str], overview: dict[str, Any] | None = None
) -> bytes:
    title = (
        f"Bounds on the {TITLES[min(measures)]}"
        if len(measures) == 1
        else "Bounds on probabilities of causation"
    )
    return (
        _templates()
        .get_template("report.html")
        .render(title=title, sections=sections, overview=overview)
        .encode()
    )


def render(results: Mapping[str, "Result"], predictions: Mapping[str, "Prediction"] | None = None) -> bytes:
    from jaxpn._report.plots import bars, forest

    overview = None
    if len(results) > 1:
        picture = _picture(partial(forest, bars(results)), "The dashed line marks 50%.")
        overview = {"rows": text.side_by_side(results), "legend": text.legend(results), "picture": picture}
    sections = [_section(label, result, (predictions or {}).get(label)) for label, result in results.items()]
    return _page(sections, {result.measure for result in results.values()}, overview)


def write_report(results: Mapping[str, "Result"], path: str | os.PathLike[str]) -> None:
    inputs = [source for result in results.values() for source in result._analysis.inputs]
    write_atomically(path, render(results), inputs)


def render_combined(result: "CombinedResult") -> bytes:
    from jaxpn._report.plots import BLUE, forest

    title = "An experiment with an observational table"
    settings = result.to_dict()["settings"]
    section = dict.fromkeys(("account", "flow", "facts", "notes", "learners", "diagnostics", "people")) | {
        "title": title,
        "answer": answer(result, Wording()),
        "tables": [result._rows()],
        "warnings": result.warnings,
        "assumptions": result.assumptions,
        "picture": _picture(partial(forest, [(title, result, BLUE)]), "The dashed line marks 50%."),
        "methods": (
            f"We bounded the {TITLES[result.measure]} by combining an experiment with an observational table "
            "as in Tian and Pearl (2000), without assuming monotonicity or the absence of confounding. "
            f"Computations used jaxpn {settings['versions']['jaxpn']}."
        ),
        "settings": list(_flat(settings)),
    }
    return _page([section], {result.measure})


def fragment(result: "Result") -> str:
    return _templates().get_template("fragment.html").render(summary=_summary(result))


def comparison_fragment(results: Mapping[str, "Result"]) -> str:
    notes = [f"{label}: {warning}" for label, result in results.items() for warning in result.warnings]
    summary = {
        "answer": [],
        "tables": [text.side_by_side(results)],
        "account": [text.legend(results)],
        "warnings": notes,
    }
    summary["assumptions"] = list(
        dict.fromkeys(a for result in results.values() for a in words.assumptions(result))
    )
    return _templates().get_template("fragment.html").render(summary=summary)
