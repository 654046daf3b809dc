"""Matplotlib figures, made without pyplot, so that no window opens and no global state changes."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from threading import RLock
from typing import Any

import numpy as np
from matplotlib import figure, rc_context
from matplotlib.ticker import PercentFormatter

from jaxpn._errors import InputError
from jaxpn._options import check_choice
from jaxpn._report.phrases import confidence, percent, printable
from jaxpn._report.records import Answer, Figures, Pair, horizon_of

BLUE, ORANGE, GREY = "#1f5f8b", "#c8661b", "#8a949c"
STYLE: Any = {
    "text.parse_math": False,  # a column may be called $x_1$
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_DRAWING = RLock()
_ARMS = (("control", GREY), ("treated", BLUE))
_MOST_COVARIATES = 20
_NEEDS = {
    "margin": "covariates",
    "calibration": "covariates",
    "balance": "covariates",
    "overlap": "a propensity that varies",
}


class Figure(figure.Figure):
    def _repr_png_(self) -> bytes:  # notebooks show a plain Figure only once pyplot is loaded
        content = BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()


@contextmanager
def styled(settings: Any = STYLE) -> Iterator[None]:
    """Apply Matplotlib settings for a while. They are global, so only one thread draws at a time."""
    with _DRAWING, rc_context(settings):
        yield


def new_figure(height: float, narrow: bool) -> Figure:
    return Figure(figsize=(3.9 if narrow else 7.2, height), layout="constrained")


def short(label: str, width: int) -> str:
    label = printable(label)
    return label if len(label) <= width else label[: width - 1] + "…"


def draw(answer: Answer, kind: str, narrow: bool = False) -> Figure:
    if check_choice("kind", kind, ("bounds", *_NEEDS)) == "bounds":
        return overview({answer.wording.event: answer}, narrow)
    found = answer.diagnostics[kind]
    if not found:
        raise InputError(f"This result has no {kind} plot, which needs {_NEEDS[kind]}. Choose another kind.")
    with styled():
        plot: Any = {
            "margin": _margin,
            "calibration": _calibration,
            "balance": _balance,
            "overlap": _overlap,
        }[kind]
        return plot(found, narrow)


def overview(answers: Mapping[str, Answer], narrow: bool = False) -> Figure:
    if _differ_in_horizon(list(answers.values())):
        return _against_time(list(answers.values()), narrow)
    rows = []
    for label, answer in answers.items():
        rows.append((label, answer.figures, BLUE))
        if len(answers) == 1 and answer.plain:
            crude = answer.settings["propensity"] is None and not answer.estimand.cells.is_modelled
            rows.append(("without covariates" if crude else "from the arms' risks alone", answer.plain, GREY))
        rows += [
            (f"{own.wording.group} (n = {own.figures.n:,})", own.figures, ORANGE)
            for own in answer.groups.values()
        ]
    scales = [own.estimand.scale for own in answers.values()]
    ends = np.array([scale or (0, 1) for scale in scales])
    return forest(
        rows,
        {own.estimand.title for own in answers.values()},
        {own.level for own in answers.values()},
        narrow,
        (ends.min(), ends.max()) if any(scales) else None,
    )


def _differ_in_horizon(answers: list[Answer]) -> bool:
    """Whether they ask one question of one outcome, and have no subgroups to show."""
    horizons = set(map(horizon_of, answers)) - {None}
    questions = {
        (own.estimand.title, own.wording._replace(event=str(own.settings.get("outcome")))) for own in answers
    }
    is_plain = not any(own.groups or own.estimand.scale for own in answers)
    return len(horizons) == len(answers) > 1 and len(questions) == 1 and is_plain


def _against_time(answers: list[Answer], narrow: bool) -> Figure:
    first, times = answers[0], np.array(list(map(horizon_of, answers)))
    with styled():
        drawn = new_figure(3.6, narrow)
        axes = drawn.subplots()
        width = min(times.max() / 40, np.diff(np.sort(times)).min() * 0.6)
        for time, figures in zip(times, (own.figures for own in answers), strict=True):
            axes.plot(
                [time, time],
                figures.interval,
                color=BLUE,
                linewidth=1.3,
                marker="_",
                markersize=8,
                clip_on=False,
            )
            height = max(figures.upper - figures.lower, 0.008)  # a point must still show
            axes.bar(time, height, width, min(figures.lower, 1 - height), color=BLUE, zorder=3)
        axes.axhline(0.5, color="black", linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)
        caption = f"Bar: estimated bounds. Line: {confidence(first.level)} interval, for each horizon alone."
        axes.set(xlim=(0, 1.05 * times.max()), ylim=(-0.005, 1.005), yticks=np.linspace(0, 1, 5))
        axes.set_title(
            textwrap.fill(printable(sentence_case(first.estimand.title)), 40 if narrow else 90), pad=10
        )
        name = short(str(first.settings["time"]), 30)
        axes.set_xlabel(f"Horizon ({name})\n{textwrap.fill(caption, 40 if narrow else 90)}")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        return drawn


def sentence_case(title: str) -> str:
    return title[0].upper() + title[1:]


def forest(
    rows: list[tuple[str, Figures, str]],
    titles: set[str],
    levels: set[float],
    narrow: bool,
    scale: Pair | None = None,
) -> Figure:
    """Each row has a label, figures and a colour. They are shares, unless payoffs on a `scale`."""
    (least, most), shown = scale or (0, 1), "{:.4g}".format if scale else percent
    with styled():
        drawn = new_figure(1.15 + 0.55 * len(rows), narrow)
        axes = drawn.subplots()
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        for y, (label, figures, colour) in enumerate(rows):
            low, high = figures.interval
            axes.plot(
                [low, high], [y, y], color=colour, linewidth=1.3, marker="|", markersize=8, clip_on=False
            )
            width = max(figures.upper - figures.lower, 0.004 * (most - least))  # a point must still show
            axes.barh(y, width, 0.24, min(figures.lower, most - width), color=colour, zorder=3)
            axes.text(least, y - 0.24, short(label, 26 if narrow else 62), va="bottom", bbox=backing)
            axes.text(most, y - 0.24, f"{shown(low)} to {shown(high)}", va="bottom", ha="right", color="0.35")
        title = printable(sentence_case(min(titles))) if len(titles) == 1 else "Share"
        level = confidence(min(levels)) if len(levels) == 1 else "confidence"
        caption = f"Bar: estimated bounds. Line and figures: {level} interval."
        edges = least + (most - least) * np.array([-0.005, 1.005])
        axes.set(xlim=edges, ylim=(len(rows) - 0.6, -0.7), yticks=[])
        axes.set_xlabel(textwrap.fill(title, 46 if narrow else 90) + "\n" + caption)
        if scale is None:
            axes.axvline(0.5, color="black", linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)
            axes.set_xticks(np.linspace(0, 1, 5))
            axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines["left"].set_visible(False)
        return drawn


def _margin(margin: dict[str, Any], narrow: bool) -> Figure:
    drawn = new_figure(5.2 if narrow else 2.9, narrow)
    density, near = drawn.subplots(*((2, 1) if narrow else (1, 2)))
    for side, label, colour in (("lower", "π1 − π0", BLUE), ("upper", "π1 + π0 − 1", ORANGE)):
        heights = np.array(margin[side]["shares"]) / np.diff(margin["edges"])
        density.stairs(
            heights, margin["edges"], color=colour, fill=True, alpha=0.55, label=f"{label} ({side} bound)"
        )
        near.plot(margin["t"], margin[side]["near_zero"], color=colour)
    density.axvline(0, color="black", linewidth=0.8, linestyle=(0, (4, 3)))
    density.set(title="Fitted margins", xlabel="margin", ylabel="density", xlim=(-1, 1))
    near.set(title="Share within t of zero", xlabel="t", ylim=(-0.02, 1.02))
    near.yaxis.set_major_formatter(PercentFormatter(1))
    drawn.legend(loc="outside lower center", ncols=1 if narrow else 2)
    return drawn


def _calibration(calibration: dict[str, Any], narrow: bool) -> Figure:
    drawn = new_figure(3.0, narrow)
    axes = drawn.subplots()
    largest = max(own["rows"] for bins in calibration.values() for own in bins)
    for arm, colour in _ARMS:
        predicted, observed, rows = (
            np.array([own[name] for own in calibration[arm]]) for name in ("predicted", "observed", "rows")
        )
        axes.scatter(
            predicted, observed, 6 + 110 * rows / largest, colour, alpha=0.85, label=arm, clip_on=False
        )
    top = min(
        1.0,
        1.15
        * max(max(own["predicted"], own["observed"], 0.01) for bins in calibration.values() for own in bins),
    )
    axes.plot([0, top], [0, top], color="black", linewidth=0.8, zorder=0)
    axes.set(
        xlabel="out-of-fold risk (area shows the rows)", ylabel="observed share", xlim=(0, top), ylim=(0, top)
    )
    axes.legend(markerscale=0.8)
    return drawn


def _balance(balance: list[dict[str, Any]], narrow: bool) -> Figure:
    shown = sorted(balance, key=lambda row: -abs(row["difference"]))[:_MOST_COVARIATES]
    drawn = new_figure(1.1 + 0.24 * len(shown), narrow)
    axes, places = drawn.subplots(), range(len(shown))
    axes.axvspan(-0.1, 0.1, color="0.93", zorder=0)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.plot([row["difference"] for row in shown], places, "o", color=BLUE, label="as observed")
    if shown[0]["weighted"] is not None:
        axes.plot(
            [row["weighted"] for row in shown], places, "D", color=ORANGE, markersize=4.5, label="weighted"
        )
        drawn.legend(loc="outside lower center", ncols=2)
    axes.set_yticks(
        places, [short(row["covariate"], 18 if narrow else 36) for row in shown], parse_math=False
    )
    reach = max(0.34, *np.abs(axes.get_xlim()))
    axes.set(xlabel="standardized difference", xlim=(-reach, reach), ylim=(len(shown) - 0.5, -0.5))
    if len(shown) < len(balance):
        axes.set_title(f"The largest {len(shown)} of {len(balance)}")
    return drawn


def _overlap(overlap: dict[str, Any], narrow: bool) -> Figure:
    drawn = new_figure(2.7, narrow)
    axes = drawn.subplots()
    for arm, colour in _ARMS:
        axes.stairs(overlap[arm], overlap["edges"], color=colour, fill=True, alpha=0.6, label=arm)
    axes.set(xlabel="propensity", ylabel="share of the arm", xlim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return drawn
