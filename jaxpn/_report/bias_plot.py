"""The bounds against hidden bias, above the measured covariates' shifts on the same axis."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from jaxpn._report.hidden_bias import benchmarks
from jaxpn._report.phrases import confidence, factor, sentence_case
from jaxpn._report.plots import (
    BLUE,
    DASHED_LINE,
    GREY,
    ORANGE,
    QUARTERS,
    Figure,
    new_figure,
    shortened,
    styled,
    wrapped,
)
from jaxpn._report.records import Answer, Curve

_TICKS = [1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, *(10.0 ** np.arange(2, 7))]
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 1}  # keeps a label legible
_MIN_ROOM_BELOW = 0.06  # under a lower threshold than this, a label would run into the axis


def against_bias(answer: Answer, curve: Curve, narrow: bool = False) -> Figure:
    """Return the figure of a sensitivity curve. The bias is on a log scale."""
    n_benchmarks = len(benchmarks(curve))
    panel_heights = [3.3]  # in inches
    legend_for_covariates = 0.0
    if n_benchmarks:
        panel_heights.append(0.25 + 0.22 * n_benchmarks)
        legend_for_covariates = 0.6 if narrow else 0.2
    height = sum(panel_heights) + legend_for_covariates + (1.2 if narrow else 0.7)

    with styled():
        plot = new_figure(height, narrow)
        grid = plot.subplots(len(panel_heights), sharex=True, squeeze=False, height_ratios=panel_heights)
        top, bottom = grid[0, 0], grid[-1, 0]  # the same, if there are no covariates
        _draw_bounds(top, answer, curve, narrow)
        if n_benchmarks:
            _draw_covariates(bottom, curve, narrow)
        ticks = _spaced_ticks(max(curve.rows), 5 if narrow else 9)
        bottom.set_xticks(ticks, list(map(factor, ticks)))
        bottom.xaxis.set_minor_locator(NullLocator())
        bottom.set_xlabel("Bias in the odds of exposure (factor)")
        plot.legend(loc="outside lower center", ncols=1 if narrow else 3)
        return plot


def _draw_bounds(axes: Axes, answer: Answer, curve: Curve, narrow: bool) -> None:
    """Draw the bounds as a band and the lower limit as a line, with a dot where each meets the threshold."""
    biases = list(curve.rows)
    lower = [figures.lower for figures in curve.rows.values()]
    upper = [figures.upper for figures in curve.rows.values()]
    lower_limit = [figures.one_sided[0] for figures in curve.rows.values()]
    axes.fill_between(biases, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="estimated bounds")
    axes.plot(biases, lower, color=BLUE)
    axes.plot(biases, lower_limit, color=ORANGE, label=f"one-sided {confidence(answer.level)} lower limit")

    threshold, estimate, limit = curve.tipping
    axes.axhline(threshold, **DASHED_LINE)
    # The limit tips first, so its label goes below and to the left, where there is room, to stay apart.
    has_room_left = limit > biases[-1] ** (0.12 if narrow else 0.07)  # that share of the log axis
    _mark_tipping_point(axes, estimate, threshold, BLUE, left=False, below=False)
    _mark_tipping_point(
        axes, limit, threshold, ORANGE, left=has_room_left, below=threshold >= _MIN_ROOM_BELOW
    )

    axes.set(xscale="log", xlim=(1, biases[-1]), ylim=(-0.01, 1.01), yticks=QUARTERS)
    axes.set_title(wrapped(sentence_case(answer.estimand.title), narrow))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _mark_tipping_point(
    axes: Axes, bias: float, threshold: float, colour: str, left: bool, below: bool
) -> None:
    """Draw a labelled dot, unless there is nothing to overturn or no bias would do it."""
    if not 1 < bias < math.inf:
        return
    axes.plot(bias, threshold, "o", color=colour, clip_on=False)
    axes.annotate(
        factor(bias),
        (bias, threshold),
        xytext=(-3 if left else 3, -5 if below else 5),
        textcoords="offset points",
        ha="right" if left else "left",
        va="top" if below else "bottom",
        color=colour,
        bbox=_BACKING,
    )


def _draw_covariates(axes: Axes, curve: Curve, narrow: bool) -> None:
    """Draw each covariate's greatest shift as a bar, which a line at the limit's tipping point crosses."""
    names, greatest, usual = zip(*benchmarks(curve), strict=True)
    positions = np.arange(len(names))
    end_of_axis = max(curve.rows)
    lengths = np.minimum(greatest, end_of_axis) - 1
    axes.barh(positions, lengths, height=0.6, left=1, color=GREY, label="greatest shift in the odds")
    axes.plot(usual, positions, "|", markersize=7, color="black", label="shift for 95% of people")
    cut_short = positions[np.array(greatest) > end_of_axis]
    if len(cut_short):
        axes.plot(np.full(len(cut_short), end_of_axis), cut_short, ">", color=GREY, clip_on=False)
    limit = curve.tipping.limit
    if 1 < limit < math.inf:
        axes.axvline(limit, color=ORANGE, linewidth=1.2, linestyle=":", label="tipping point of the limit")

    width = 12 if narrow else 24
    labels = [
        f"{shortened(name, width)}: {factor(shift)}" for name, shift in zip(names, greatest, strict=True)
    ]
    axes.set_yticks(positions, labels, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_title("Covariates, for scale" if narrow else "Measured covariates, each given the others")


def _spaced_ticks(end: float, max_gaps: int) -> list[float]:
    """Return round ticks from 1 up to `end`, at least 1 / `max_gaps` of the log axis apart."""
    least_step = end ** (1 / max_gaps)
    ticks = [1.0]
    for tick in _TICKS:
        if ticks[-1] * least_step <= tick <= end:
            ticks.append(tick)
    return ticks
