"""Matplotlib figures, made without pyplot, so that no window opens and no global state changes.

Every figure has a wide form for screens and paper, and a `narrow` one for phones. Sizes are in inches.
"""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from threading import RLock
from typing import Any

import numpy as np
from matplotlib import figure, rc_context
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxpn._errors import InputError
from jaxpn._options import check_choice
from jaxpn._report.phrases import VERDICT_THRESHOLD, confidence, percent, printable, sentence_case
from jaxpn._report.records import Answer, Figures, Pair, horizon_of

ForestRow = tuple[str, Figures, str]  # a label, its figures and a colour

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
DASHED_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": (0, (4, 3))}
QUARTERS = np.linspace(0, 1, 5)  # the ticks of an axis of shares

_WIDE_INCHES, _NARROW_INCHES = 7.2, 3.9  # about the text of a printed page, and a phone's screen
_INTERVAL_LINE: dict[str, Any] = {"linewidth": 1.3, "markersize": 8, "clip_on": False}
# The least length of a bar, as a share of its axis, so that bounds that meet in a point still show.
_MIN_BAR_WIDTH, _MIN_BAR_HEIGHT = 0.004, 0.008
_MAX_COVARIATES = 20  # in the balance plot, which keeps it to half a page
_NEGLIGIBLE_DIFFERENCE = 0.1  # the customary limit for a standardized difference, which is shaded
_MIN_BALANCE_AXIS = 0.34  # on each side of zero, so that small differences look small
_DRAWING = RLock()
_ARM_COLOURS = {"control": GREY, "treated": BLUE}
_NEEDS = {  # each diagnostic plot, and what a result must have for it
    "margin": "covariates",
    "calibration": "covariates",
    "balance": "covariates",
    "overlap": "a propensity that varies",
}


class Figure(figure.Figure):
    """A figure that a notebook shows, as it shows Matplotlib's own only once pyplot is loaded."""

    def _repr_png_(self) -> bytes:
        png = BytesIO()
        self.savefig(png, format="png", dpi=100)
        return png.getvalue()


@contextmanager
def styled(settings: Any = STYLE) -> Iterator[None]:
    """Apply Matplotlib settings for a while. They are global, so only one thread draws at a time."""
    with _DRAWING, rc_context(settings):
        yield


def new_figure(height: float, narrow: bool) -> Figure:
    return Figure(figsize=(_NARROW_INCHES if narrow else _WIDE_INCHES, height), layout="constrained")


def shortened(label: str, width: int) -> str:
    """Return the label in at most `width` printable characters."""
    label = printable(label)
    return label if len(label) <= width else label[: width - 1] + "…"


def wrapped(text: str, narrow: bool) -> str:
    """Return a title or a caption in lines that fit above or below the axes."""
    return textwrap.fill(text, 40 if narrow else 90)


def draw(answer: Answer, kind: str, narrow: bool = False) -> Figure:
    """Return the figure of an answer's bounds, or of one of its diagnostics."""
    if check_choice("kind", kind, ("bounds", *_NEEDS)) == "bounds":
        return overview({answer.wording.event: answer}, narrow)
    diagnostic = answer.diagnostics[kind]
    if not diagnostic:
        raise InputError(f"This result has no {kind} plot, which needs {_NEEDS[kind]}. Choose another kind.")
    plotters: dict[str, Callable[[Any, bool], Figure]] = {
        "margin": _margin,
        "calibration": _calibration,
        "balance": _balance,
        "overlap": _overlap,
    }
    with styled():
        return plotters[kind](diagnostic, narrow)


def overview(answers: Mapping[str, Answer], narrow: bool = False) -> Figure:
    """Return the answers' bounds against time if only their horizons differ, or else as a forest plot."""
    members = list(answers.values())
    if _differ_only_in_horizon(members):
        return _against_time(members, narrow)

    rows: list[ForestRow] = []
    for label, answer in answers.items():
        rows.append((label, answer.figures, BLUE))
        if len(answers) == 1 and answer.no_covariates:
            is_unadjusted = answer.settings["propensity"] is None and not answer.estimand.cells.is_modelled
            title = "without covariates" if is_unadjusted else "from the arms' risks alone"
            rows.append((title, answer.no_covariates, GREY))
        for group in answer.groups.values():
            rows.append((f"{group.wording.group} (n = {group.figures.n:,})", group.figures, ORANGE))

    scale = None
    if any(answer.estimand.scale for answer in members):
        ends = np.array([answer.estimand.scale or (0, 1) for answer in members])
        scale = ends.min(), ends.max()
    titles = {answer.estimand.title for answer in members}
    levels = {answer.level for answer in members}
    return forest(rows, titles, levels, narrow, scale)


def _differ_only_in_horizon(answers: list[Answer]) -> bool:
    """Return whether they ask for one share of one outcome at several horizons, and have no subgroups."""
    horizons = set(map(horizon_of, answers)) - {None}
    # The event's words name the horizon, so the outcome's column is compared in their place.
    questions = {
        (answer.estimand.title, answer.wording._replace(event=str(answer.settings.get("outcome"))))
        for answer in answers
    }
    needs_forest = any(answer.groups or answer.estimand.scale for answer in answers)
    return len(horizons) == len(answers) > 1 and len(questions) == 1 and not needs_forest


def _against_time(answers: list[Answer], narrow: bool) -> Figure:
    """Return a figure with an upright bar for the bounds, and a line for the interval, at each horizon."""
    first = answers[0]
    horizons = np.array([horizon_of(answer) for answer in answers])
    bar_width = min(horizons.max() / 40, np.diff(np.sort(horizons)).min() * 0.6)  # neighbours must not touch
    caption = f"Bar: estimated bounds. Line: {confidence(first.level)} interval, for each horizon alone."
    time_column = shortened(str(first.settings["time"]), 30)
    with styled():
        plot = new_figure(3.6, narrow)
        axes = plot.subplots()
        for horizon, answer in zip(horizons, answers, strict=True):
            figures = answer.figures
            axes.plot([horizon, horizon], figures.interval, color=BLUE, marker="_", **_INTERVAL_LINE)
            height = max(figures.upper - figures.lower, _MIN_BAR_HEIGHT)
            axes.bar(horizon, height, bar_width, bottom=min(figures.lower, 1 - height), color=BLUE, zorder=3)
        axes.axhline(VERDICT_THRESHOLD, zorder=1, **DASHED_LINE)
        axes.set(xlim=(0, 1.05 * horizons.max()), ylim=(-0.005, 1.005), yticks=QUARTERS)
        axes.set_title(wrapped(printable(sentence_case(first.estimand.title)), narrow), pad=10)
        axes.set_xlabel(f"Horizon ({time_column})\n{wrapped(caption, narrow)}")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        return plot


def forest(
    rows: list[ForestRow], titles: set[str], levels: set[float], narrow: bool, scale: Pair | None = None
) -> Figure:
    """Return a forest plot of shares, or of payoffs on a `scale`.

    The estimand's title and the confidence level are named only if all the rows have the same.
    """
    least, most = scale or (0, 1)
    title = printable(sentence_case(min(titles))) if len(titles) == 1 else "Share"
    level = confidence(min(levels)) if len(levels) == 1 else "confidence"
    caption = f"Bar: estimated bounds. Line and figures: {level} interval."
    with styled():
        plot = new_figure(1.15 + 0.55 * len(rows), narrow)
        axes = plot.subplots()
        for position, row in enumerate(rows):
            _draw_forest_row(axes, position, row, narrow, scale)
        edges = least + (most - least) * np.array([-0.005, 1.005])
        axes.set(xlim=edges, ylim=(len(rows) - 0.6, -0.7), yticks=[])  # the first row is at the top
        axes.set_xlabel(textwrap.fill(title, 46 if narrow else 90) + "\n" + caption)
        if scale is None:
            axes.axvline(VERDICT_THRESHOLD, zorder=1, **DASHED_LINE)
            axes.set_xticks(QUARTERS)
            axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines["left"].set_visible(False)
        return plot


def _draw_forest_row(axes: Axes, position: int, row: ForestRow, narrow: bool, scale: Pair | None) -> None:
    """Draw a line for the interval and a bar for the bounds, under the label and the interval's ends."""
    label, figures, colour = row
    least, most = scale or (0, 1)
    low, high = figures.interval
    axes.plot([low, high], [position, position], color=colour, marker="|", **_INTERVAL_LINE)
    width = max(figures.upper - figures.lower, _MIN_BAR_WIDTH * (most - least))
    axes.barh(position, width, height=0.24, left=min(figures.lower, most - width), color=colour, zorder=3)

    above = position - 0.24
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}  # hides the dashed line behind a label
    ends = f"{low:.4g} to {high:.4g}" if scale else f"{percent(low)} to {percent(high)}"
    axes.text(least, above, shortened(label, 26 if narrow else 62), va="bottom", bbox=backing)
    axes.text(most, above, ends, va="bottom", ha="right", color="0.35")


def _margin(margin: dict[str, Any], narrow: bool) -> Figure:
    """Return histograms of the fitted margins, whose signs set the bounds, and the share near zero."""
    plot = new_figure(5.2 if narrow else 2.9, narrow)
    histogram, near_zero = plot.subplots(2, 1) if narrow else plot.subplots(1, 2)
    for side, formula, colour in (("lower", "π1 − π0", BLUE), ("upper", "π1 + π0 − 1", ORANGE)):
        density = np.array(margin[side]["shares"]) / np.diff(margin["edges"])
        label = f"{formula} ({side} bound)"
        histogram.stairs(density, margin["edges"], color=colour, fill=True, alpha=0.55, label=label)
        near_zero.plot(margin["t"], margin[side]["near_zero"], color=colour)
    histogram.axvline(0, **DASHED_LINE)
    histogram.set(title="Fitted margins", xlabel="margin", ylabel="density", xlim=(-1, 1))
    near_zero.set(title="Share within t of zero", xlabel="t", ylim=(-0.02, 1.02))
    near_zero.yaxis.set_major_formatter(PercentFormatter(1))
    plot.legend(loc="outside lower center", ncols=1 if narrow else 2)
    return plot


def _calibration(calibration: dict[str, Any], narrow: bool) -> Figure:
    """Return each arm's observed share of events against its mean fitted risk, in bins of that risk."""
    plot = new_figure(3.0, narrow)
    axes = plot.subplots()
    all_bins = [risk_bin for bins in calibration.values() for risk_bin in bins]
    most_rows = max(risk_bin["rows"] for risk_bin in all_bins)
    for arm, colour in _ARM_COLOURS.items():
        predicted = np.array([risk_bin["predicted"] for risk_bin in calibration[arm]])
        observed = np.array([risk_bin["observed"] for risk_bin in calibration[arm]])
        rows = np.array([risk_bin["rows"] for risk_bin in calibration[arm]])
        areas = 6 + 110 * rows / most_rows  # in square points; the smallest bin must still show
        axes.scatter(predicted, observed, s=areas, c=colour, alpha=0.85, label=arm, clip_on=False)

    highest = max(max(risk_bin["predicted"], risk_bin["observed"], 0.01) for risk_bin in all_bins)
    top = min(1.0, 1.15 * highest)
    axes.plot([0, top], [0, top], color="black", linewidth=0.8, zorder=0)
    axes.set(
        xlabel="out-of-fold risk (area shows the rows)", ylabel="observed share", xlim=(0, top), ylim=(0, top)
    )
    axes.legend(markerscale=0.8)
    return plot


def _balance(balance: list[dict[str, Any]], narrow: bool) -> Figure:
    """Return a Love plot: the covariates' standardized differences, from the largest down."""
    shown = sorted(balance, key=lambda row: -abs(row["difference"]))[:_MAX_COVARIATES]
    positions = range(len(shown))
    plot = new_figure(1.1 + 0.24 * len(shown), narrow)
    axes = plot.subplots()
    axes.axvspan(-_NEGLIGIBLE_DIFFERENCE, _NEGLIGIBLE_DIFFERENCE, color="0.93", zorder=0)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.plot([row["difference"] for row in shown], positions, "o", color=BLUE, label="as observed")
    if shown[0]["weighted"] is not None:
        weighted = [row["weighted"] for row in shown]
        axes.plot(weighted, positions, "D", color=ORANGE, markersize=4.5, label="weighted")
        plot.legend(loc="outside lower center", ncols=2)

    names = [shortened(row["covariate"], 18 if narrow else 36) for row in shown]
    axes.set_yticks(positions, names, parse_math=False)
    extent = max(_MIN_BALANCE_AXIS, *np.abs(axes.get_xlim()))
    axes.set(xlabel="standardized difference", xlim=(-extent, extent), ylim=(len(shown) - 0.5, -0.5))
    if len(shown) < len(balance):
        axes.set_title(f"The largest {len(shown)} of {len(balance)}")
    return plot


def _overlap(overlap: dict[str, Any], narrow: bool) -> Figure:
    """Return a histogram of the propensity in each arm."""
    plot = new_figure(2.7, narrow)
    axes = plot.subplots()
    for arm, colour in _ARM_COLOURS.items():
        axes.stairs(overlap[arm], overlap["edges"], color=colour, fill=True, alpha=0.6, label=arm)
    axes.set(xlabel="propensity", ylabel="share of the arm", xlim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return plot
