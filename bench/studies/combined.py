"""Coverage of the 95% interval from `from_combined_counts`, when the truth lies at either bound.

Beside it is the coverage from taking the observational table for an experiment, with `from_counts`.

Run: python -m bench.studies.combined [replications]
"""

import sys
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import jaxpn
from bench.studies import TARGET, pair

SEED = 0


class Law(NamedTuple):
    control_risk: float  # Pr{Y(0) = 1}
    treated_risk: float  # Pr{Y(1) = 1}
    exposure: float  # Pr(X = 1) in the observational study
    unexposed_risk: float  # Pr(Y = 1 | X = 0) there
    exposed_risk: float
    arm_size: int
    survey_size: int

    @property
    def survey(self) -> np.ndarray:
        risks = np.array([self.unexposed_risk, self.exposed_risk])
        return np.array([[1 - self.exposure], [self.exposure]]) * np.column_stack([1 - risks, risks])


LAWS = {
    "ordinary": Law(0.35, 0.65, 0.5, 0.2, 0.8, 500, 1000),
    "small": Law(0.35, 0.65, 0.5, 0.2, 0.8, 30, 60),
    "rare": Law(0.010, 0.016, 0.5, 0.016, 0.012, 1000, 2000),
    # Exactly on the edge of contradiction, with two exposed cases expected.
    "rare, at the edge": Law(0.014, 0.016, 0.5, 0.028, 0.002, 1000, 2000),
    # All four terms of each bound on PNS are within 0.01.
    "all near a tie": Law(0.495, 0.505, 0.5, 0.5, 0.5, 500, 1000),
    # The bounds on PN are 0.02 apart, so that the interval has to guard both sides.
    "narrow": Law(0.40, 0.70, 0.5, 0.3, 0.98, 500, 1000),
}
CASES = [("ordinary", "ps"), ("ordinary", "pns"), ("all near a tie", "pns")]
CASES += [(name, "pn") for name in ("ordinary", "small", "rare", "rare, at the edge", "narrow")]


def true_bounds(law: Law, measure: str) -> tuple[float, float]:
    """By linear programming over Pr(X, Y(0), Y(1)), which shares nothing with the code under study."""
    x, y0, y1 = np.indices((2, 2, 2)).reshape(3, -1)
    y = np.where(x, y1, y0)
    constraints = [(x == a) & (y == b) for a in (0, 1) for b in (0, 1)] + [y0, y1]
    totals = [*law.survey.ravel(), law.control_risk, law.treated_risk]
    among = {"pn": x / law.survey[1, 1], "ps": (1 - x) / law.survey[0, 0], "pns": 1}[measure]
    objective = among * (y1 > y0).astype(float)
    lower, upper = (s * linprog(s * objective, A_eq=constraints, b_eq=totals).fun for s in (1, -1))
    return round(lower, 12) + 0.0, round(upper, 12)


@cache
def as_experiment(treated: tuple[int, int], control: tuple[int, int], measure: str) -> tuple[float, float]:
    try:
        return jaxpn.from_counts(treated=treated, control=control, measure=measure).interval()
    except jaxpn.InputError:
        return np.nan, np.nan


def study(law: Law, measure: str, replications: int) -> dict:
    """Coverage is among the replications that get an answer; `refused` is the share that do not."""
    rng = np.random.default_rng(SEED)
    truth = true_bounds(law, measure)
    combined, naive = [], []
    for _ in range(replications):
        control, treated = rng.binomial(law.arm_size, [law.control_risk, law.treated_risk]).tolist()
        survey = rng.multinomial(law.survey_size, law.survey.ravel()).reshape(2, 2)
        unexposed, exposed = ((int(arm[1]), int(arm.sum())) for arm in survey)
        try:
            result = jaxpn.from_combined_counts(
                experimental_treated=(treated, law.arm_size),
                experimental_control=(control, law.arm_size),
                observational_treated=exposed,
                observational_control=unexposed,
                measure=measure,
            )
        except jaxpn.InputError:
            continue
        combined.append(result.interval())
        naive.append(as_experiment(exposed, unexposed, measure))

    def coverage(intervals: list[tuple[float, float]]) -> list[float]:
        return [float(np.mean([low <= bound <= high for low, high in intervals])) for bound in truth]

    return {
        "bounds": truth,
        "coverage": coverage(combined),
        "width": float(np.mean(np.diff(combined))),
        "refused": 1 - len(combined) / replications,
        "as_experiment": coverage(naive),
    }


def main(replications: int = 1000) -> int:
    warnings.simplefilter("ignore", jaxpn.AnalysisWarning)
    print("| law | measure | true L, U | coverage at L, U | mean width | refused | as an experiment: L, U |")
    print("|---|---|---|---|---|---|---|")
    least = 1.0
    for name, measure in CASES:
        row = study(LAWS[name], measure, replications)
        print(
            f"| {name} | {measure} | {' | '.join(pair(np.atleast_1d(v)) for v in row.values())} |", flush=True
        )
        least = min(least, *row["coverage"])
    print(f"\nLeast coverage {least:.3f} over {replications} replications; the target is {TARGET}.")
    return int(least < TARGET)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
