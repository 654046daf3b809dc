"""Does the default interval cover, and at what price? Run: python -m bench.studies.coverage [part ...]"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

import jaxpn
from bench.studies import at_bounds, pair, show, study
from bench.studies.paper import licorice_results

DESIGNS = (
    *("paper", "null", "flat-null", "half-null", "upper-tie"),
    *("constant", "rare", "near-one", "interaction", "unequal"),
)


def grid(learner: str, cells: list[tuple[str, int]], replications: int) -> None:
    worst = []

    def rows() -> Iterator[list[object]]:
        for design, n in cells:
            score = study(design, n, replications, "score", learner)
            wald = study(design, n, replications, "wald", learner)
            worst.append(at_bounds(score))
            both = [[pair(at_bounds(own)), own.width().value] for own in (score, wald)]
            yield [design, n, len(score.draws["interval"]), *both[0], *both[1]]

    header = ["design", "N", "trials", "score covers L, U", "width", "wald covers L, U", "width"]
    show(f"Coverage, learner {learner}", header, rows())
    print(f"\nLeast {np.min(worst):.3f}; mean of each cell's lower one {np.min(worst, axis=1).mean():.3f}.")


def logistic() -> None:
    grid("logistic", [(design, n) for n in (100, 233, 2000) for design in DESIGNS], 2000)


def default() -> None:
    cells = [(design, 233) for design in DESIGNS] + [(design, 2000) for design in ("paper", "null", "rare")]
    grid("auto", cells, 500)


def price() -> None:
    def rows() -> Iterator[list[object]]:
        for n in (500, 2000):
            width = study("paper", n, 500, "score", "auto").width()
            yield [f"mean width, paper, N = {n}", 500, f"{width.value:.4f} ± {width.error:.4f}"]
        for design in ("interaction", "thresholds"):
            yield [
                f"bias of the lower bound, {design}, N = 5000",
                40,
                study(design, 5000, 40, "score", "auto").bias[0],
            ]
        draws = study("noise", 233, 200, "score", "auto").draws
        lows = (draws[name][:, 0].mean() for name in ("interval", "no_covariates"))
        yield ["mean lower limit with and without ten noise covariates, N = 233", 200, pair(lows)]
        for outcome, results in licorice_results(range(20)).items():
            yield [
                f"range of the lower limit over seeds, {outcome}",
                20,
                np.ptp([r.interval()[0] for r in results]),
            ]

    show("Width, bias and stability of the defaults", ["figure", "runs", "value"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    parts = {part.__name__: part for part in (price, logistic, default)}
    for name in sys.argv[1:] or parts:
        parts[name]()
