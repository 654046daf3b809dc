"""Studies that nobody chose: design number k is drawn from seed k, and knows its true bounds."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri
from scipy.stats import qmc

Rows = dict[str, np.ndarray]

MEASURES = {"pn": (1, 1), "ps": (0, 0), "prevented": (1, 0), "preventable": (0, 1), "pns": (1, 1)}
_WIDTHS = (0, 2, 5, 12, 30)  # a few, since each compiles its own programs
_DISTRIBUTIONS = (  # normal, bounded, binary and skewed
    lambda z: z,
    lambda z: 1.6 * np.tanh(z),
    lambda z: np.sign(z - 0.3),
    lambda z: 1.7 * np.expm1(z / 2),
)
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_SHAPES = {
    "line": lambda a, b, cut: a,
    "square": lambda a, b, cut: np.minimum(a**2, 4),
    "kink": lambda a, b, cut: np.abs(a - cut),
    "wave": lambda a, b, cut: np.sin((2 + cut) * a + 5 * cut),
    "step": lambda a, b, cut: 1.0 * (a > cut),
    "product": lambda a, b, cut: np.clip(a * b, -4, 4),
}


class Term(NamedTuple):
    shape: str
    first: int
    second: int
    cut: float


@dataclass(frozen=True, eq=False)
class RandomDesign:
    number: int
    n: int
    measure: str
    assignment: str  # simple, blocks (a known propensity), strata or confounded
    sampling: str  # plain, heavy (a few large weights), spread (lognormal weights), clusters or sites
    effect: str  # none, constant, varying, partial (none in some people) or mirror (the upper bound ties)
    share: float  # exposed
    risk: float  # under control
    shift: float  # of the log-odds, by the exposure
    kinds: np.ndarray  # each column's distribution
    correlation: float
    terms: list[Term]
    slopes: np.ndarray  # (3, terms): on the log-odds of the outcome, of the exposure, and on the effect
    block_logits: np.ndarray  # (2, blocks): what a block adds to the outcome's, and to the exposure's
    heavy: tuple[float, float]  # the share of heavy rows, and their weight
    class_shifts: np.ndarray  # what a heavy row adds to the log-odds, and to the effect
    clusters: int
    cluster_spread: tuple[float, float]  # of the clusters' log-odds, and of the logs of their sizes

    @classmethod
    def draw(cls, number: int) -> "RandomDesign":
        rng = np.random.default_rng([2026, number])

        def log_uniform(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        assignment = str(rng.choice(["simple", "blocks", "strata", "confounded"], p=[0.35, 0.2, 0.15, 0.3]))
        sampling = rng.choice(
            ["plain", "heavy", "spread", "clusters", "sites"], p=[0.5, 0.13, 0.12, 0.15, 0.1]
        )
        if sampling == "clusters" and assignment != "simple":
            sampling = "sites"
        n, width = round(log_uniform(100, 5000)), int(rng.choice(_WIDTHS[assignment == "confounded" :]))
        odds = log_uniform(1 / 20, 20) if rng.random() < 0.5 else log_uniform(1 / 2, 2)
        terms = [
            Term(str(rng.choice(list(_SHAPES))), *rng.choice(width, 2, replace=False), rng.uniform(-1, 1))
            for _ in range(rng.integers(1, 6) if width else 0)
        ]
        sizes = [1.0] * len(terms)
        if width and rng.random() < 0.3:  # many weak terms that pull together
            terms += [Term("line", column, column, 0) for column in range(width)]
            sizes += [1.5 / width**0.5] * width
        signs = rng.choice([-1, 1], (3, len(terms)))
        signs[1] = np.where(rng.random(len(terms)) < 0.8, signs[0] * rng.choice([-1, 1]), signs[1])
        slopes = signs * rng.uniform(0.2, 1, signs.shape) * sizes
        slopes *= rng.uniform([[0.3], [0.2], [0.3]], [[1.5], [1.0], [1.5]]) / np.maximum(
            np.linalg.norm(slopes, axis=1, keepdims=True), 1e-9
        )
        blocks, measure = rng.choice([2, 3, 8]), str(rng.choice(list(MEASURES)))
        toward = 1 if sum(MEASURES[measure]) != 1 else -1  # the side on which the lower bound is above 0
        return cls(
            number=number,
            n=n,
            measure=measure,
            assignment=assignment,
            sampling=str(sampling),
            effect=str(
                rng.choice(
                    ["none", "constant", "varying", "partial", "mirror"], p=[0.2, 0.35, 0.25, 0.1, 0.1]
                )
            ),
            share=odds / (1 + odds),
            risk=log_uniform(0.002, 0.1) if rng.random() < 0.3 else rng.uniform(0.1, 0.95),
            shift=toward * rng.uniform(-0.5, 2.5),
            kinds=rng.choice(4, width, p=[0.55, 0.15, 0.15, 0.15]),
            correlation=float(rng.choice([0, 0, 0.3, 0.6])),
            terms=terms,
            slopes=slopes,
            block_logits=rng.normal(size=(2, blocks)) * rng.uniform(0, [[1.0], [2.0]]),
            heavy=(log_uniform(0.01, 0.2), log_uniform(3, 40)),
            class_shifts=rng.normal(size=2),
            clusters=min(round(log_uniform(15, 200)), n // 3),
            cluster_spread=(rng.uniform(0.1, 1), float(rng.choice([0, 0.4, 0.8]))),
        )

    @property
    def is_clustered(self) -> bool:
        return self.sampling in ("clusters", "sites")

    @property
    def is_fitted(self) -> bool:
        """Whether the interval needs good models, and so the default learner."""
        return self.assignment == "confounded"

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `jaxpn.estimate` that declare this design correctly."""
        covariates = [f"v{column}" for column in range(len(self.kinds))]
        options: dict[str, Any] = {"treatment": "x", "outcome": "y", "covariates": covariates}
        options |= {
            "simple": {},
            "blocks": {"propensity": "e"},
            "strata": {"strata": "block"},
            "confounded": {"propensity": "estimate"},
        }[self.assignment]
        if covariates and not self.is_fitted:
            options["learner"] = "logistic"
        if self.sampling != "plain":
            options |= {"cluster": "site"} if self.is_clustered else {"weights": "w"}
        return options | {"measure": self.measure}

    def __str__(self) -> str:
        sampling = f"{self.clusters} {self.sampling}" if self.is_clustered else self.sampling
        return (
            f"{self.measure}, N = {self.n}, {len(self.kinds)} covariates, {self.assignment}, {sampling}, "
            f"{self.share:.0%} exposed, risk {self.risk:.3f}, effect {self.effect}"
        )

    def _columns(self, normals: np.ndarray) -> np.ndarray:
        """Return the columns, from (1 + columns, n) standard normal draws."""
        v = normals[1:] * (1 - self.correlation) ** 0.5 + normals[0] * self.correlation**0.5
        for column, kind in enumerate(self.kinds):
            v[column] = _DISTRIBUTIONS[kind](v[column])
        return v

    def _covariates(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns and the terms' values, from (1 + columns, n) standard normal draws."""
        v = self._columns(normals)
        inputs = self._term_inputs(v)
        shapes = [
            _SHAPES[term.shape](inputs[term.first], inputs[term.second], term.cut) for term in self.terms
        ]
        return v, np.reshape(shapes, (-1, v.shape[1]))

    def _term_inputs(self, v: np.ndarray) -> np.ndarray:
        """Return the variables that the terms are functions of."""
        return v

    @cached_property
    def _population(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' means and spreads, and their sums by `slopes`, over quasi-random people."""
        points = qmc.Sobol(1 + len(self.kinds), rng=self.number).random_base2(16 if self.terms else 0)
        shapes = self._covariates(ndtri(points.T))[1]
        centres, scales = shapes.mean(1, keepdims=True), np.maximum(shapes.std(1, keepdims=True), 0.05)
        return centres, scales, self.slopes @ ((shapes - centres) / scales)

    @cached_property
    def _intercepts(self) -> list[float]:
        exposure = self._population[2][1] * (self.assignment == "confounded")
        return [
            brentq(lambda shift, own=own, mean=mean: expit(own + shift).mean() - mean, -20, 20)
            for own, mean in ((self._population[2][0], self.risk), (exposure, self.share))
        ]

    def _chances(self, sums: np.ndarray, block: Any, hidden: Any) -> tuple[Any, Any, Any, Any]:
        """Both risks, the propensity and the weight. `hidden` is a row's or its cluster's normal draw."""
        control, exposure, modifier = sums[0] + self._intercepts[0], self._intercepts[1], sums[2]
        weight, site = 1.0, hidden * self.cluster_spread[0] * self.is_clustered
        if self.sampling in ("heavy", "spread"):
            heaviness = hidden / 2 if self.sampling == "spread" else hidden < ndtri(self.heavy[0])
            weight = self.heavy[1] ** (heaviness * (2 / 3 if self.sampling == "spread" else 1))
            control = control + self.class_shifts[0] * heaviness
            modifier = modifier + self.class_shifts[1] * heaviness
        if self.assignment == "confounded":
            exposure = exposure + sums[1]
        elif self.assignment != "simple":
            control, exposure = control + self.block_logits[0, block], exposure + self.block_logits[1, block]
        treated = {
            "none": control,
            "constant": control + self.shift,
            "varying": control + self.shift + modifier,
            "partial": control + self.shift * (modifier > 0),
            "mirror": -control,
        }[self.effect]
        chances = expit(control + site), expit(treated + site), np.clip(expit(exposure), 0.01, 0.99), weight
        return tuple(np.broadcast_arrays(*chances))

    def _hidden_nodes(self) -> list[tuple[float, float]]:
        """Return the values of the hidden draw to integrate over, and each one's relative mass of people."""
        if self.sampling == "heavy":
            return [(-9.0, self.heavy[0]), (9.0, 1 - self.heavy[0])]
        return [(0.0, 1.0)] if self.sampling == "plain" else list(zip(_NODES, _MASSES, strict=True))

    def _kinds_of_people(self) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
        """For each block and hidden draw: its chance; and by covariates the risks, propensity and weight."""
        nodes = self._hidden_nodes()
        blocks = range(self.block_logits.shape[1] if self.assignment in ("blocks", "strata") else 1)
        for block, (hidden, mass) in itertools.product(blocks, nodes):
            control, treated, e, weight = self._chances(self._population[2], block, hidden)
            target = weight * (1 if self.measure == "pns" else e if MEASURES[self.measure][0] else 1 - e)
            yield mass / (len(blocks) * sum(own for _, own in nodes)), np.stack([control, treated]), e, target

    @cached_property
    def _truth(self) -> tuple[tuple[float, float], float, float]:
        """The bounds, the effective rows in the smallest cell, and the share with an extreme propensity."""
        x, y = MEASURES[self.measure]
        given_v, cells, extreme = 0, 0, 0
        for mass, (control, treated), e, target in self._kinds_of_people():
            risks = np.stack([control, treated])[:: 1 if x else -1]
            given_v += mass * target * np.stack([np.ones_like(e), *(risks if y else 1 - risks)])
            arms = np.stack([1 - e, e])
            chances = arms * np.array([[control, treated], [1 - control, 1 - treated]])
            cells += mass * np.stack([(chances * (target / arms) ** power).mean(-1) for power in (1, 2)])
            extreme += mass * np.mean(np.abs(e - 0.5) > 0.45)
        everyone, other, own = given_v
        scale = (everyone if self.measure == "pns" else own).sum()
        bounds = np.maximum(own - other, 0).sum() / scale, np.minimum(own, everyone - other).sum() / scale
        return bounds, self.n * (cells[0] ** 2 / cells[1]).min(), extreme

    @property
    def bounds(self) -> tuple[float, float]:
        """The sharp bounds given the covariates."""
        return self._truth[0]

    @property
    def is_ordinary(self) -> bool:
        """N of 500 or more, 10 effective events and non-events in each arm, 30 clusters and fair overlap."""
        _, events, extreme = self._truth
        enough_clusters = not self.is_clustered or self.clusters >= 30
        return bool(self.n >= 500 and events >= 10 and extreme < 0.02 and enough_clusters)

    def sample(self, rng: np.random.Generator) -> Rows:
        n, (centres, scales, _) = self.n, self._population
        v, shapes = self._covariates(rng.standard_normal((1 + len(self.kinds), n)))
        sizes = np.exp(rng.standard_normal(self.clusters) * self.cluster_spread[1])
        later = rng.choice(self.clusters, n - self.clusters, p=sizes / sizes.sum())
        site = np.concatenate([np.arange(self.clusters), later])
        block, hidden = rng.integers(self.block_logits.shape[1], size=n), rng.standard_normal(n)
        hidden = hidden[site] if self.is_clustered else hidden
        sums = self.slopes @ ((shapes - centres) / scales)
        control, treated, e, weight = self._chances(sums, block, hidden)
        x = rng.random(n) < e
        if self.sampling == "clusters":
            x = site < np.clip(round(self.share * self.clusters), 2, self.clusters - 2)
        y = rng.random(n) < np.where(x, treated, control)
        rows = {f"v{column}": values for column, values in enumerate(v)}
        rows |= {"risk0": control, "risk1": treated, "index": sums[0]}
        return rows | {"x": x, "y": y, "e": e, "w": weight, "block": block, "site": site}
