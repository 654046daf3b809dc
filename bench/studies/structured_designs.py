"""Random designs with structure that independent rows and single columns lack.

Each kind starts from the `RandomDesign` of its number, and keeps that design's measure and effect.
It changes how people are grouped and exposed, what confounds, or when they are censored.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from bench.studies.random_designs import RandomDesign, Rows, Term

FIRST = 2000  # the number of the first such design
_SIZES = (600, 1500, 4000)  # a few, since each compiles its own programs
_BLOCKS = ((2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (6, 3), (8, 2))  # units, and exposed units


def _shaped_terms(rng: np.random.Generator, width: int) -> dict[str, Any]:
    """Return the fields for `width` covariates, of which two move the outcome and the exposure together."""
    shapes = rng.choice(["line", "kink", "step"], 2)
    terms = [Term(str(shape), column, column, rng.uniform(-1, 1)) for column, shape in enumerate(shapes)]
    slopes = rng.uniform(0.2, 0.7, (3, 2)) * rng.choice([-1, 1], (3, 1))
    return {"kinds": rng.choice(3, width, p=[0.6, 0.25, 0.15]), "terms": terms, "slopes": slopes}


@dataclass(frozen=True, eq=False)
class StructuredDesign(RandomDesign):
    kind: ClassVar[str]

    @classmethod
    def draw(cls, number: int) -> Self:
        base, rng = RandomDesign.draw(number), np.random.default_rng([2028, number])
        settings = {field.name: getattr(base, field.name) for field in fields(base)}
        # Bias shows where there are many events, so the smallest samples and the rarest arms are left out.
        settings |= {
            "n": int(rng.choice(_SIZES)),
            "risk": rng.uniform(0.1, 0.7),
            "share": rng.uniform(0.3, 0.7),
        }
        return cls(**settings | cls._draw_settings(rng, settings["n"]))

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        """Return the fields that this kind adds or replaces."""
        raise NotImplementedError

    def __str__(self) -> str:
        return f"{self.kind}; {super().__str__()}"

    def _draw_covariates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (column, count) covariates, and their (3, count) sums by `slopes`."""
        centres, scales, _ = self._population
        v, shapes = self._covariates(rng.standard_normal((1 + len(self.kinds), count)))
        return v, self.slopes @ ((shapes - centres) / scales)

    def _draw_outcomes(
        self,
        rng: np.random.Generator,
        v: np.ndarray,
        sums: np.ndarray,
        x: np.ndarray,
        block: Any,
        hidden: Any,
    ) -> Rows:
        """Return the rows of people whose covariates and arms are given."""
        control, treated, _, weight = self._chances(sums, block, hidden)
        y = rng.random(len(x)) < np.where(x, treated, control)
        rows = {f"v{column}": values for column, values in enumerate(v)}
        return rows | {"x": x, "y": y, "w": weight, "risk0": control, "risk1": treated, "index": sums[0]}


@dataclass(frozen=True, eq=False)
class SmallStrata(StructuredDesign):
    """Permuted blocks of 2 to 8 people, of two types that differ in risk. Weights go with risk and effect."""

    kind = "small strata"
    blocks: np.ndarray  # (type, 2) units, and exposed units

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        blocks = rng.choice(_BLOCKS, 2)
        if rng.random() < 0.3:
            blocks[:] = 2, 1
        return {
            "assignment": "strata",
            "sampling": str(rng.choice(["plain", "heavy", "spread"], p=[0.2, 0.4, 0.4])),
            "heavy": (rng.uniform(0.1, 0.3), rng.uniform(3, 8)),
            "blocks": blocks,
            "share": 0.5,  # so that the blocks alone set the odds of exposure
            "block_logits": np.stack([rng.normal(0, 0.7, 2), logit(blocks[:, 1] / blocks[:, 0])]),
        }

    def __str__(self) -> str:
        blocks = " or ".join(dict.fromkeys(f"{exposed} of {units}" for units, exposed in self.blocks))
        return f"{super().__str__()}; {blocks} exposed in a stratum"

    def _draw_blocks(self, rng: np.random.Generator, units: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the stratum, its type and the arm of up to so many units. Each type holds half of them."""
        rates = 1 / self.blocks[:, 0]
        types = rng.choice(2, units, p=rates / rates.sum())
        types = types[self.blocks[types, 0].cumsum() <= units]
        sizes, exposed = self.blocks[types].T
        stratum = np.arange(len(types)).repeat(sizes)
        # A stratum's units are exchangeable, so exposing its first ones is a random permutation.
        place = np.arange(len(stratum)) - (sizes.cumsum() - sizes)[stratum]
        return stratum, types[stratum], place < exposed[stratum]

    def sample(self, rng: np.random.Generator) -> Rows:
        stratum, block_type, x = self._draw_blocks(rng, self.n)
        v, sums = self._draw_covariates(rng, len(x))
        return self._draw_outcomes(rng, v, sums, x, block_type, rng.standard_normal(len(x))) | {
            "block": stratum
        }


@dataclass(frozen=True, eq=False)
class WholeClusters(StructuredDesign):
    """Clusters that are exposed whole. One hidden normal draw moves both a cluster's risk and its size."""

    @staticmethod
    def _draw_cluster_settings(rng: np.random.Generator, n: int) -> dict[str, Any]:
        return {
            "sampling": "clusters",
            "clusters": min(int(rng.choice([40, 100, 300])), n // 4),
            "cluster_spread": (rng.uniform(0.3, 1), rng.choice([-1, 1]) * rng.uniform(0.2, 0.8)),
        }

    def _mean_size(self, hidden: Any) -> Any:
        slope = self.cluster_spread[1]
        return 1 + (self.n / self.clusters - 1) * np.exp(slope * hidden - slope**2 / 2)

    def _hidden_nodes(self) -> list[tuple[float, float]]:
        return [(hidden, mass * self._mean_size(hidden)) for hidden, mass in super()._hidden_nodes()]

    def _draw_clusters(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each person's cluster, and that cluster's hidden draw."""
        hidden = rng.standard_normal(count)
        site = np.arange(count).repeat(1 + rng.poisson(self._mean_size(hidden) - 1))
        return site, hidden[site]


@dataclass(frozen=True, eq=False)
class ClustersInStrata(WholeClusters, SmallStrata):
    """Clusters are randomized in pairs or small blocks. The covariates are people's."""

    kind = "clusters in strata"

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        return SmallStrata._draw_settings(rng, n) | cls._draw_cluster_settings(rng, n)

    def sample(self, rng: np.random.Generator) -> Rows:
        stratum, block_type, x = self._draw_blocks(rng, self.clusters)
        site, hidden = self._draw_clusters(rng, len(x))
        v, sums = self._draw_covariates(rng, len(site))
        rows = self._draw_outcomes(rng, v, sums, x[site], block_type[site], hidden)
        return rows | {"block": stratum[site], "site": site}


@dataclass(frozen=True, eq=False)
class ClusterConfounders(WholeClusters):
    """An observational study in which the exposure and every covariate belong to the cluster."""

    kind = "cluster confounders"

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        covariates = _shaped_terms(rng, int(rng.choice([2, 5])))
        return {"assignment": "confounded"} | covariates | cls._draw_cluster_settings(rng, n)

    def sample(self, rng: np.random.Generator) -> Rows:
        v, sums = self._draw_covariates(rng, self.clusters)
        x = rng.random(self.clusters) < self._chances(sums, 0, 0.0)[2]
        site, hidden = self._draw_clusters(rng, self.clusters)
        return self._draw_outcomes(rng, v[:, site], sums[:, site], x[site], 0, hidden) | {"site": site}


@dataclass(frozen=True, eq=False)
class ConfoundedBySum(StructuredDesign):
    """The confounder is a bend or a step in a sum of columns, such as a count of conditions."""

    kind = "sum of columns"
    loadings: np.ndarray  # each column's part in the sum: 1, -1 or 0

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        width, is_count = int(rng.choice([5, 12], p=[0.3, 0.7])), rng.random() < 0.5
        loadings = np.ones(width) if is_count else rng.choice([-1.0, 1.0], width)
        loadings[rng.integers(width // 2 + 2, width + 1) :] = 0
        shape = str(rng.choice(["step", "kink", "square"], p=[0.45, 0.35, 0.2]))
        return {
            "assignment": "confounded",
            "sampling": "plain",
            "kinds": np.full(width, 2 if is_count else 0),  # binary, or normal
            "correlation": float(rng.choice([0, 0, 0.3])),
            "loadings": loadings,
            "terms": [Term(shape, 0, 0, rng.uniform(-0.3, 1.2))],
            "slopes": rng.uniform(0.3, 0.8, (3, 1)) * rng.choice([-1, 1], (3, 1)),
        }

    def __str__(self) -> str:
        columns = f"{np.count_nonzero(self.loadings)} {'binary' if self.kinds[0] else 'normal'} columns"
        return f"{super().__str__()}; a {self.terms[0].shape} in a sum of {columns}"

    @cached_property
    def _sum_moments(self) -> tuple[float, float]:
        """Return about the mean and the standard deviation of the sum, which only place the bend."""
        normals = np.random.default_rng(self.number).standard_normal((1 + len(self.kinds), 2**14))
        sums = self.loadings @ self._columns(normals)
        return sums.mean(), sums.std()

    def _term_inputs(self, v: np.ndarray) -> np.ndarray:
        mean, deviation = self._sum_moments
        return (self.loadings @ v - mean)[None] / deviation


@dataclass(frozen=True, eq=False)
class CensoringTiming(StructuredDesign):
    """The covariates that move the risk also move when people leave, and so `missing="weight"` is needed."""

    kind = "censoring timing"
    leaving: np.ndarray  # each arm's share who would leave before the horizon
    timing_slope: float  # of the logit of the time of leaving, on the outcome's log-odds
    timing_spread: float  # of that logit, given the covariates

    @classmethod
    def _draw_settings(cls, rng: np.random.Generator, n: int) -> dict[str, Any]:
        return _shaped_terms(rng, int(rng.choice([2, 5]))) | {
            "n": min(n, 1500),  # these fits are the slowest
            "assignment": "simple",
            "sampling": "plain",
            "leaving": rng.permutation([rng.uniform(0.3, 0.6), rng.uniform(0.05, 0.5)]),
            "timing_slope": rng.choice([-1, 1]) * rng.uniform(1, 3),
            "timing_spread": rng.uniform(0.3, 1),
        }

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"time": "t", "horizon": 1, "missing": "weight"}

    def sample(self, rng: np.random.Generator) -> Rows:
        rows, n = super().sample(rng), self.n
        risk = np.where(rows["x"], rows["risk1"], rows["risk0"])
        event = np.where(rows["y"], rng.random(n) ** (0.7 + risk), np.inf)  # the likelier, the sooner
        leaves = rng.random(n) < self.leaving[rows["x"].astype(int)]
        timing = rng.normal(self.timing_slope * rows["index"], self.timing_spread)
        censoring = np.where(leaves, expit(timing), 2)
        return rows | {"t": np.minimum(event, censoring), "y": event <= censoring}


KINDS = (SmallStrata, ClustersInStrata, ClusterConfounders, ConfoundedBySum, CensoringTiming)


def draw(number: int) -> StructuredDesign:
    """Return the design of this number. The kinds take turns."""
    return KINDS[number % len(KINDS)].draw(number)
