"""Look for designs on which the default interval misses without a warning.

Every random design gets a few trials. Those that miss too often are run again, on fresh seeds, because the
worst of many noisy rates is too high.

Run: python -m bench.studies.search [first design, designs]
"""

import json
import multiprocessing
import sys
import warnings
from functools import partial

import numpy as np

import jaxpn
from bench.studies import FOLDER, pair, real_trials, save, show, structured_designs
from bench.studies.random_designs import RandomDesign

SPANS = (  # the first number of each family of designs, and how many are searched
    (0, 200),
    (real_trials.FIRST, 16 * len(real_trials.KINDS)),
    (structured_designs.FIRST, 8 * len(structured_designs.KINDS)),
)
TRIALS = {"screen": (100, 60), "fresh": (1000, 400)}  # with a known design, and where the models must be good
LIMIT = 0.07
RERUN_FROM = 0.065


def draw(number: int) -> RandomDesign:
    """Return the design of this number, from the family whose range holds it."""
    if number >= structured_designs.FIRST:
        return structured_designs.draw(number)
    return (real_trials.RealTrial if number >= real_trials.FIRST else RandomDesign).draw(number)


def trials(number: int, stage: str) -> np.ndarray:
    """For each trial: how far each limit lies inside its bound, and whether it warned."""
    saved = FOLDER / "search" / f"{number}-{stage}.json"
    if not saved.exists():
        warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
        design, found = draw(number), []
        (lower, upper), stream = design.bounds, list(TRIALS).index(stage)
        for trial in range(TRIALS[stage][design.is_fitted]):
            rows = design.sample(np.random.default_rng([stream, number, trial]))
            try:
                result = jaxpn.estimate(rows, **design.options, seed=trial)
            except jaxpn.InputError:  # no exposed case, say; a refusal is no answer
                continue
            low, high = result.interval()
            found.append([low - lower, upper - high, bool(result.warnings)])
        save(saved, found)
    return np.reshape(json.loads(saved.read_text()), (-1, 3))


def misses(found: np.ndarray, *, unwarned: bool = True) -> np.ndarray:
    """How often the interval left out each bound."""
    missed = (found[:, :2] > 1e-8) & ~(unwarned & (found[:, 2:] > 0))
    return missed.sum(0) / max(len(found), 1)


def report(screened: dict[int, np.ndarray], fresh: dict[int, np.ndarray]) -> None:
    def row(number: int) -> list[object]:
        found, design = fresh[number], draw(number)
        rates = misses(screened[number]).max(), misses(found).max()
        error = (LIMIT * (1 - LIMIT) / len(found)) ** 0.5
        return [
            number,
            design,
            pair(design.bounds),
            rates[0],
            len(found),
            rates[1],
            error,
            found[:, 2].mean(),
        ]

    header = ["number", "design", "L, U", "screened", "fresh trials", "unwarned misses", "error", "warned"]
    show(
        "The worst designs", header, map(row, sorted(fresh, key=lambda number: -misses(fresh[number]).max()))
    )

    def summary(title: str, numbers: list[int]) -> list[object]:
        each = [screened[number] for number in numbers if len(screened[number])]
        warned = np.array([found[:, 2].mean() for found in each])
        rates = (np.mean([misses(own, unwarned=quiet) for own in each], axis=0) for quiet in (False, True))
        return [title, len(each), *map(pair, rates), warned.mean(), int((warned > 0.1).sum())]

    ordinary = [number for number in screened if draw(number).is_ordinary]
    kinds = {"ordinary": ordinary, "others": [number for number in screened if number not in ordinary]}
    for kind in (*real_trials.KINDS, *(family.kind for family in structured_designs.KINDS)):
        kinds[kind] = [number for number in screened if getattr(draw(number), "kind", "") == kind]
    header = ["kind", "designs", "misses of L, U", "unwarned", "runs warned", "designs warned in over 10%"]
    show("All designs", header, (summary(title, numbers) for title, numbers in kinds.items() if numbers))


def main(first: int, count: int) -> None:
    # A process for every few designs, because each design leaves its compiled programs in memory.
    pool = multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=25)

    def run(numbers: list[int], stage: str) -> dict[int, np.ndarray]:
        return dict(zip(numbers, pool.map(partial(trials, stage=stage), numbers, 1), strict=True))

    with pool:
        screened = run(list(range(first, first + count)), "screen")
        fresh = run(
            [number for number, found in screened.items() if misses(found).max() > RERUN_FROM], "fresh"
        )
    report(screened, fresh)


if __name__ == "__main__":
    for span in [map(int, sys.argv[1:])] if sys.argv[1:] else SPANS:
        main(*span)
