"""Answers across designs, from whichever jaxpn is imported.

`answers-938d498.json` is its output for that release.
"""

import json
import warnings

import numpy as np
from scipy.special import expit

import jaxpn

N = 1500


def study():
    """One study with a column for every design. NumPy keeps the stream of RandomState for good."""
    rng = np.random.RandomState(0)
    v1, v2 = rng.uniform(-1, 1, (2, N))
    risks = np.stack([expit(v2 - v1 - 1), expit(0.5 + 2 * v1 - v2)])
    site, household = rng.randint(0, 4, N), rng.randint(0, 150, N)
    chances = {"x": np.full(N, 0.5), "by_site": 0.3 + 0.1 * site, "confounded": expit(v1)}
    data = {"v1": v1, "v2": v2, "risk0": risks[0], "risk1": risks[1], "e": chances["by_site"]}
    data |= {"site": site, "household": household, "w": rng.uniform(0.3, 3, N), "n": rng.randint(1, 4, N)}
    latent = rng.uniform(size=N)
    for name, chance in chances.items():
        data[name] = 1 * (rng.uniform(size=N) < chance)
        data[f"y_{name}"] = 1 * (latent < risks[data[name], np.arange(N)])
    x, y = data["x"], data["y_x"]
    data["lossy"] = np.where(rng.uniform(size=N) < 0.3 * expit(2 * v1), np.nan, y)
    data["grade"] = y + (latent < risks[x, np.arange(N)] / 2) + (latent < 0.9)
    data["got"] = np.where(rng.uniform(size=N) < 0.8, x, rng.randint(0, 2, N))
    data["y_got"] = 1 * (latent < risks[data["got"], np.arange(N)])
    event, end = np.where(y, rng.uniform(0, 365, N), 999), rng.exponential(1200 * np.exp(-v1 / 2))
    return data | {"days": np.minimum(event, end), "status": event <= end}


TRIAL = {"treatment": "x", "outcome": "y_x"}
BY_SITE = {"treatment": "by_site", "outcome": "y_by_site"}
CONFOUNDED = {"treatment": "confounded", "outcome": "y_confounded"}
TIMED = {"treatment": "x", "outcome": "status", "time": "days", "horizon": 365}
LOSSY, GRADED = TRIAL | {"outcome": "lossy"}, TRIAL | {"outcome": "grade"}
COMPLIERS = TRIAL | {"outcome": "y_got", "received": "got"}
GIVEN = {"predictions": ("risk0", "risk1")}
DEFAULT = {"covariates": ["v1", "v2"]}
LOGISTIC = DEFAULT | {"learner": "logistic", "repeats": 1}
TWO_GRADES = jaxpn.Question(lambda y0, y1: y1 - y0 >= 2, name="two grades")

# Nothing is fitted in these, so only rounding may move them.
UNFITTED = {
    "plain": TRIAL,
    "given risks": TRIAL | GIVEN,
    "given risks, wald": TRIAL | GIVEN | {"method": "wald"},
    "given risks, ps": TRIAL | GIVEN | {"measure": "ps"},
    "given risks, pns": TRIAL | GIVEN | {"measure": "pns"},
    "given risks, weights": TRIAL | GIVEN | {"weights": "w"},
    "given risks, clusters": TRIAL | GIVEN | {"cluster": "household"},
    "given risks, frequencies": TRIAL | GIVEN | {"frequency": "n"},
    "given risks, known propensity": BY_SITE | GIVEN | {"propensity": "e"},
    "given risks, strata": BY_SITE | GIVEN | {"strata": "site"},
    "given risks, hidden bias": TRIAL | GIVEN | {"confounding": 1.5},
    "given risks, horizon": TIMED | GIVEN,
    "where": TRIAL | {"where": {"site": ">0"}, "measure": "prevented"},
    "exact": TRIAL | {"method": "exact"},
    "exact, strata": BY_SITE | {"strata": "site", "method": "exact"},
    "exact, known propensity": BY_SITE | {"propensity": "e", "method": "exact"},
    "dropped": LOSSY,
    "worst case": LOSSY | {"missing": "bound"},
    "horizon": TIMED,
    "horizon, weights and clusters": TIMED | {"weights": "w", "cluster": "household"},
    "horizon, worst case": TIMED | {"missing": "bound"},
    "compliers": COMPLIERS,
    "raised": GRADED | {"measure": "raised"},
    "lowered": GRADED | {"measure": "lowered", "event": [1, 2]},
    "question": GRADED | {"measure": TWO_GRADES},
}
FITTED = {
    "default": TRIAL | DEFAULT,
    "default, observational": CONFOUNDED | DEFAULT | {"propensity": "estimate"},
    "logistic": TRIAL | LOGISTIC,
    "logistic, wald": TRIAL | LOGISTIC | {"method": "wald"},
    "logistic, exact": TRIAL | LOGISTIC | {"method": "exact"},
    "logistic, weights and clusters": TRIAL | LOGISTIC | {"weights": "w", "cluster": "household"},
    "logistic, strata": BY_SITE | LOGISTIC | {"strata": "site"},
    "logistic, observational": CONFOUNDED | LOGISTIC | {"propensity": "estimate"},
    "logistic, hidden bias": CONFOUNDED | LOGISTIC | {"propensity": "estimate", "confounding": 1.5},
    "logistic, missing at random": LOSSY | LOGISTIC | {"missing": "weight"},
    "logistic, horizon": TIMED | LOGISTIC,
    "logistic, censoring weighted": TIMED | LOGISTIC | {"missing": "weight"},
    "logistic, compliers": COMPLIERS | LOGISTIC,
    "logistic, raised": GRADED | LOGISTIC | {"measure": "raised"},
}
SUMMARIES = {
    "table": lambda: jaxpn.from_counts((41, 116), (12, 117)),
    "table, sparse": lambda: jaxpn.from_counts((7, 40), (0, 45)),
    "table, hidden bias": lambda: jaxpn.from_counts((410, 1160), (120, 1170), confounding=1.3),
    "odds ratio": lambda: jaxpn.from_ratio(2.4, interval=(1.5, 3.8), kind="odds", baseline=(0.05, 0.1)),
}


def answer(name):
    """Return the estimates, their standard errors and the limits of the named design."""
    with warnings.catch_warnings(action="ignore", category=jaxpn.AnalysisWarning):
        result = (
            SUMMARIES[name]() if name in SUMMARIES else jaxpn.estimate(study(), **(UNFITTED | FITTED)[name])
        )
    return {
        "raw": list(result.raw),
        "se": [result.lower_se, result.upper_se],
        "interval": list(result.interval()),
        "set_interval": list(result.set_interval()),
        "one_sided": [result.interval(side="lower")[0], result.interval(side="upper")[1]],
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(answer(name))}" for name in SUMMARIES | UNFITTED | FITTED)
    print("{\n" + ",\n".join(lines) + "\n}")
