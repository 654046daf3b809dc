"""Trials, and plain NumPy versions of the estimators that share no code with jaxpn."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

COLUMNS = {"treatment": "x", "outcome": "y", "covariates": ["v1", "v2"]}
QUICK = COLUMNS | {"learner": "logistic", "repeats": 1}
GIVEN = {"treatment": "x", "outcome": "y", "predictions": ("risk0", "risk1")}
LICORICE = {"treatment": "treat", "treated": 0, "event": ">0"}
PAIN_COVARIATES = ["preOp_asa", "preOp_calcBMI", "preOp_mallampati", "preOp_pain"]


def trial(n=403, seed=0, p=0.5, confounding=0.0):
    """The paper's design. Sizes from 385 to 512 share their compiled programs."""
    rng = np.random.default_rng(seed)
    v1, v2 = rng.uniform(-1, 1, (2, n))
    e = expit(np.log(p / (1 - p)) + confounding * v1)
    risk0, risk1 = expit(2 * v2 - v1), expit(1 + 4 * v1 - 2 * v2)
    x = rng.binomial(1, e)
    y = rng.binomial(1, np.where(x, risk1, risk0))
    extras = {"fold": rng.permutation(n) % 5, "w": rng.uniform(0.2, 3, n), "site": rng.integers(0, 40, n)}
    return {"x": x, "y": y, "v1": v1, "v2": v2, "e": e, "risk0": risk0, "risk1": risk1, **extras}


def take(data, rows):
    return {name: values[rows] for name, values in data.items()}


def numbers(result):
    return np.array([*result.raw, result.lower_se, result.upper_se, *result.interval()])


def said(result):
    """The printed answer, on one line."""
    return " ".join(str(result).split())


def exact_logistic():
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)


def fold_models(data, model):
    """For each fold: its mask, and both risks on every row from a fit to the other folds."""
    v = np.column_stack([data["v1"], data["v2"]])
    for fold in np.unique(data["fold"]):
        inside = data["fold"] == fold
        arms = (~inside & (data["x"] == arm) for arm in (0, 1))
        yield inside, *(model.fit(v[rows], data["y"][rows]).predict_proba(v)[:, 1] for rows in arms)


def algorithm_1(data, model):
    """(L, U, se of L, se of U), from Theorem 1's formulas."""
    x, y, per_fold = data["x"], data["y"], []
    for inside, pi0, pi1 in fold_models(data, model):
        p, mu = x[~inside].mean(), y[~inside & (x == 1)].mean()
        gap_l, gap_u = pi1 - pi0, pi1 + pi0 - 1
        delta_l, delta_u = (np.maximum(gap, 0)[~inside].mean() for gap in (gap_l, gap_u))
        treated, control = x * (y - pi1) / p, (1 - x) * (y - pi0) / (1 - p)
        psi_l = (gap_l > 0) / mu * (gap_l + treated - control) - delta_l / mu**2 * (treated + pi1 - mu)
        psi_u = 1 - (gap_u > 0) / mu * (gap_u + treated + control) + delta_u / mu**2 * (treated + pi1 - mu)
        per_fold.append(np.stack([psi_l, psi_u])[:, inside])
    bounds = np.mean([psi.mean(1) for psi in per_fold], axis=0)
    variance = np.mean([((psi - bounds[:, None]) ** 2).mean(1) for psi in per_fold], axis=0)
    return np.concatenate([bounds, np.sqrt(variance / len(x))])


def scores(data, e, design="randomized"):
    """a, then (t, d) for the lower and the upper bound."""
    x, y, pi0, pi1 = (data[name] for name in ("x", "y", "risk0", "risk1"))
    tilt = e if design == "known" else 1
    a = x * y if design == "estimated" else tilt * (pi1 + x * (y - pi1) / e)
    sides = []
    for q, event in ((pi0, y), (1 - pi0, 1 - y)):
        residual = (1 - x) * (event - q) / (1 - e)
        b = x * q + e * residual if design == "estimated" else tilt * (q + residual)
        sides.append((np.where(q < pi1, b, a), q < pi1))
    return a, *sides


def pooled(data, e, design="randomized", weight=1.0, cluster=None):
    """(L, U, se of L, se of U) as ratios of sums."""
    a, *sides = scores(data, e, design)
    ratios, errors = [], []
    for t, _ in sides:
        ratios.append((weight * t).sum() / (weight * a).sum())
        influence = weight * (t - ratios[-1] * a) / (weight * a).sum()
        if cluster is not None:
            mass = np.array([np.bincount(cluster, weight * (data["x"] == arm)) for arm in (0, 1)])
            leverage = [(1 - 1 / np.count_nonzero(own)) / (1 - own / own.sum()) for own in mass]
            influence = np.bincount(cluster, influence) * np.sqrt(np.maximum(*leverage))
            influence *= np.sqrt(len(influence) / (len(influence) - 1))
        errors.append(np.sqrt((influence**2).sum()))
    return np.array([1 - ratios[0], ratios[1], *errors])


def score_limit(data, side, critical):
    """One limit of the score interval, by root finding: the largest ratio that the test keeps."""
    x, y = data["x"], data["y"]
    a, *sides = scores(data, x.mean())
    (t, d), event = sides[side], (y, 1 - y)[side]
    cells = [event[d & (x == 0)], y[d & (x == 1)], y[~d & (x == 1)]]
    size, rate, s = np.array([len(c) for c in cells]), np.array([c.mean() for c in cells]), d.mean()

    def excess(r):
        w, gap = np.array([s, -r * s, (1 - r) * (1 - s)]), r * a.mean() - t.mean()

        def moved(multiplier):
            pulls = multiplier * w / size
            roots = [
                brentq(lambda p, k=k, p0=p0: p - p0 - k * p * (1 - p), 0, 1)
                for k, p0 in zip(pulls, rate, strict=True)
            ]
            return np.array(roots)

        new = moved(brentq(lambda multiplier: w @ (moved(multiplier) - rate) - gap, -1e5, 1e5))
        extra = (w**2 * (new * (1 - new) - rate * (1 - rate)) / size).sum()
        return gap - critical * np.sqrt(np.var(t - r * a) / len(x) + max(extra, 0))

    ratio = brentq(excess, t.mean() / a.mean(), 1)
    return ratio if side else 1 - ratio


def imbens_manski(distance, level):
    return brentq(lambda c: norm.cdf(c + distance) - norm.cdf(-c) - level, -8, 8, xtol=1e-14)
