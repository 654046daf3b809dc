"""The bounds against hidden bias."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from jaxpn._report.hidden_bias import pull_rows
from jaxpn._report.phrases import confidence, factor
from jaxpn._report.plots import BLUE, GREY, ORANGE, Figure, new_figure, sentence_case, short, styled
from jaxpn._report.records import Answer, Curve

_TICKS = [1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, *(10.0 ** np.arange(2, 7))]
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 1}


def against_bias(answer: Answer, curve: Curve, narrow: bool = False) -> Figure:
    biases, rows, tipping = list(curve.rows), list(curve.rows.values()), curve.tipping
    pulls, end = pull_rows(curve), biases[-1]
    heights = [3.3, *[0.25 + 0.22 * len(pulls)] * bool(pulls)]
    with styled():
        legend = (0.6 if narrow else 0.2) if pulls else 0  # inches, for the covariates' entries
        drawn = new_figure(sum(heights) + legend + (1.2 if narrow else 0.7), narrow)
        axes, *below = drawn.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        lower, upper = [own.lower for own in rows], [own.upper for own in rows]
        axes.fill_between(biases, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="estimated bounds")
        axes.plot(biases, lower, color=BLUE)
        label = f"one-sided {confidence(answer.level)} lower limit"
        axes.plot(biases, [own.one_sided[0] for own in rows], color=ORANGE, label=label)
        axes.axhline(tipping.threshold, color="black", linewidth=0.8, linestyle=(0, (4, 3)))
        for bias, colour, side in ((tipping.estimate, BLUE, 1), (tipping.limit, ORANGE, -1)):
            if 1 < bias < math.inf:
                axes.plot(bias, tipping.threshold, "o", color=colour, clip_on=False)
                is_left = side < 0 and bias > end ** (0.12 if narrow else 0.07)
                side = 1 if tipping.threshold < 0.06 else side  # there is no room below
                place = {"ha": "right" if is_left else "left", "va": "bottom" if side > 0 else "top"}
                offset = {"xytext": (-3 if is_left else 3, 5 * side), "textcoords": "offset points"}
                axes.annotate(
                    factor(bias), (bias, tipping.threshold), color=colour, bbox=_BACKING, **place, **offset
                )
        axes.set(xscale="log", xlim=(1, end), ylim=(-0.01, 1.01), yticks=np.linspace(0, 1, 5))
        axes.set_title(textwrap.fill(sentence_case(answer.estimand.title), 40 if narrow else 90))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if pulls:
            _draw_covariates(below[0], curve, narrow)
        last, ticks = [axes, *below][-1], _spaced(end, 5 if narrow else 9)
        last.set_xticks(ticks, list(map(factor, ticks)))
        last.xaxis.set_minor_locator(NullLocator())
        last.set_xlabel("Bias in the odds of exposure (factor)")
        drawn.legend(loc="outside lower center", ncols=1 if narrow else 3)
        return drawn


def _draw_covariates(axes: Axes, curve: Curve, narrow: bool) -> None:
    """Draw each covariate's greatest shift as a bar, which a line at the limit's tipping point crosses."""
    names, greatest, usual = zip(*pull_rows(curve), strict=True)
    places, end = np.arange(len(names)), max(curve.rows)
    axes.barh(places, np.minimum(greatest, end) - 1, 0.6, 1, color=GREY, label="greatest shift in the odds")
    axes.plot(usual, places, "|", markersize=7, color="black", label="shift for 95% of people")
    beyond = places[np.array(greatest) > end]
    if len(beyond):
        axes.plot(np.full(len(beyond), end), beyond, ">", color=GREY, clip_on=False)
    if 1 < curve.tipping.limit < math.inf:
        axes.axvline(
            curve.tipping.limit,
            color=ORANGE,
            linewidth=1.2,
            linestyle=":",
            label="tipping point of the limit",
        )
    width = 12 if narrow else 24
    labels = [f"{short(name, width)}: {factor(shift)}" for name, shift in zip(names, greatest, strict=True)]
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_title("Covariates, for scale" if narrow else "Measured covariates, each given the others")


def _spaced(end: float, most: int) -> list[float]:
    ticks = [1.0]
    for tick in _TICKS:
        if ticks[-1] * end ** (1 / most) <= tick <= end:
            ticks.append(tick)
    return ticks
