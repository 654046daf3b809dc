"""Run the large-sample check. It exits with 1 if a design is biased and yet gives a verdict.

Run: python -m bench.studies.large_sample [--fresh] [name ...]

A name is an option, such as `weights`, for every design that has it; or a pair, such as `pairs+weights`.
"""

import argparse
import json
import sys

import jax

import jaxpn
from bench.studies import FOLDER, pair, save, show
from bench.studies.large_sample.check import LARGEST_Z, Comparison, compare
from bench.studies.large_sample.options import OPTIONS, Option, designs

_DESIGNS_PER_CLEARING = 40  # each design leaves its compiled programs in memory


def select(names: list[str]) -> list[Option]:
    """Return the designs that have all the options of some name; without names, every design."""
    every_design = designs().values()
    for name in names:
        if not any(_has_options(design, name) for design in every_design):
            known = ", ".join(option.name for option in OPTIONS)
            raise ValueError(f"No design is named {name!r}. Give one of these, or two joined by +: {known}.")
    return [design for design in every_design if not names or any(_has_options(design, n) for n in names)]


def _has_options(design: Option, name: str) -> bool:
    return set(name.split("+")) <= set(design.name.split("+"))


def run(design: Option, fresh: bool) -> Comparison | str:
    """Return the design's comparison, or the reason why jaxpn refuses it."""
    path = FOLDER / "large_sample" / f"{design.name}.json"
    if fresh or not path.exists():
        try:
            save(path, compare(design)._asdict())
        except jaxpn.InputError as refusal:
            save(path, str(refusal))
    saved = json.loads(path.read_text())
    return saved if isinstance(saved, str) else Comparison(**saved)


def _row(name: str, comparison: Comparison) -> list[object]:
    return [
        name,
        pair(comparison.truth) + ("" if comparison.is_sharp else " or wider"),
        pair(comparison.estimate),
        pair(comparison.standard_error),
        ", ".join(f"{z:.1f}" for z in comparison.z),
        "yes" if comparison.gives_verdict else "no",
        "FAILS" if comparison.fails else "biased" if comparison.is_biased else "",
    ]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--fresh", action="store_true", help="run finished designs again")
    request = parser.parse_args(arguments)
    try:
        chosen = select(request.names)
    except ValueError as error:
        parser.error(str(error))

    comparisons, refusals = {}, {}

    def rows():
        for count, design in enumerate(chosen, 1):
            outcome = run(design, request.fresh)
            if isinstance(outcome, str):
                refusals[design.name] = outcome
            else:
                comparisons[design.name] = outcome
                yield _row(design.name, outcome)
            if count % _DESIGNS_PER_CLEARING == 0:
                jax.clear_caches()

    show("Accepted", ["design", "true L, U", "estimate", "standard error", "z", "verdict", "bias"], rows())
    show("Refused", ["design", "because"], refusals.items())

    failures = [name for name, comparison in comparisons.items() if comparison.fails]
    print(
        f"\n{len(failures)} of {len(comparisons)} accepted designs give a verdict while over {LARGEST_Z:g} "
        f"standard errors off. {' '.join(failures)}"
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
