"""The tables and the figure of Zhang, Wang and Miao. Run: python -m bench.studies.paper [part ...]"""

import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxpn
from bench.studies import FOLDER, at_bounds, pair, show, study
from jaxpn.learners import Logistic

OUTCOMES = ("pacu30min_throatPain", "pacu90min_throatPain", "postOp4hour_throatPain")
COVARIATES = ("preOp_asa", "preOp_calcBMI", "preOp_mallampati", "preOp_pain")
INTERVALS = {"CI1": "monotone_delta", "CI1'": "monotone_efficient", "CI2": "set_interval", "CI3": "interval"}
MODELS = {
    "flexible": ("auto", "auto"),
    "correct": (Logistic(penalty=0), "per-arm"),
    "no interactions": (Logistic(penalty=0, pooled=True), "pooled"),
}
SIZES = (500, 2000)


def licorice_results(seeds: Iterable[int], **options: Any) -> dict[str, list[jaxpn.Result]]:
    trial = jaxpn.datasets.licorice()
    options |= {"treatment": "treat", "treated": 0, "event": ">0", "covariates": COVARIATES}
    return {
        outcome: [jaxpn.estimate(trial, outcome=outcome, seed=seed, **options) for seed in seeds]
        for outcome in OUTCOMES
    }


def table1() -> None:
    studies = {n: study("paper", n, 1000, "wald", "auto") for n in SIZES}
    rows = (
        [
            f"{lam:g}",
            n,
            *(pair([own.width(kind).value, own.coverage(lam, kind).value]) for kind in INTERVALS.values()),
        ]
        for lam in (0, 0.05, 0.1, 0.5, 0.9, 0.95, 1)
        for n, own in studies.items()
    )
    show("Table 1: width, coverage", ["λ", "N", *INTERVALS], rows)


def figure1() -> None:
    studies = {
        (n, name): study("paper", n, 1000, "wald", *model) for n in SIZES for name, model in MODELS.items()
    }
    show(
        "Figure 1: bias",
        ["N", "model", "lower", "upper"],
        ([*key, *own.bias] for key, own in studies.items()),
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for side, axes in enumerate(figure.subplots(1, 2)):
        errors = [own.draws["estimates"][:, side] - own.truth[side] for own in studies.values()]
        boxes = axes.boxplot(
            errors,
            positions=[1, 2, 3, 5, 6, 7],
            widths=0.7,
            patch_artist=True,
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )["boxes"]
        for box, shade in zip(boxes, ["white", "0.8", "0.5"] * 2, strict=True):
            box.set_facecolor(shade)
        axes.axhline(0, color="firebrick", linewidth=1, zorder=0)
        axes.set_xticks([2, 6], [f"N = {n}" for n in SIZES])
        axes.set(title=f"{('Lower', 'Upper')[side]} bound", ylabel="estimate − truth")
    figure.legend(boxes[:3], MODELS, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(FOLDER / "figure1.png", dpi=110)


def table2() -> None:
    def rows(seeds: int, **options: Any) -> Iterator[list[object]]:
        for outcome, results in licorice_results(range(seeds), **options).items():
            first = results[0]
            intervals = (*(own.interval() for own in first.monotone), first.set_interval(), first.interval())
            bounds = (pair([own.lower, own.upper]) for own in (first.no_covariates, first))
            spread = np.quantile([result.lower for result in results], [0, 0.5, 1])
            yield [outcome, *bounds, *map(pair, intervals), pair(spread)]

    header = ["outcome", "L_PT, U_PT", "L, U", *INTERVALS, "L over seeds: min, median, max"]
    show("Table 2: the defaults, 20 seeds", header, rows(20))
    published = rows(5, method="wald", learner="superlearner", folds=4)  # its forests are slow
    show("Table 2: the paper's method, 5 seeds", header, published)
    measures = (
        [measure, *(f"{pair([r.lower, r.upper])} ({pair(r.interval())})" for (r,) in results.values())]
        for measure in ("pn", "ps", "prevented", "preventable", "pns")
        for results in [licorice_results([0], measure=measure)]
    )
    show("Every measure: bounds (interval), the defaults", ["measure", *OUTCOMES], measures)


def margin() -> None:
    def row(design: str, n: int) -> list[object]:
        wald, score = (study(design, n, 1000, method, "logistic") for method in ("wald", "score"))
        return [design, n, wald.bias[0].value, pair(at_bounds(wald)), pair(at_bounds(score))]

    rows = (row(f"{degree}-violation", n) for n in SIZES for degree in ("mild", "moderate", "severe"))
    show(
        "Margin violations", ["design", "N", "bias of L, wald", "wald covers L, U", "score covers L, U"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    parts = {part.__name__: part for part in (table1, figure1, table2, margin)}
    for name in sys.argv[1:] or parts:
        parts[name]()
