"""The random designs again, with missing outcomes, censoring, noncompliance, grades or a question.

Their true bounds come from closed forms that share nothing with jaxpn's pieces.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

import jaxpn
from bench.studies.random_designs import MEASURES, RandomDesign, Rows

FIRST = 1000  # the number of the first such design
KINDS = ("weight", "bound", "horizon", "horizon and weight", "received", "grades", "question")
QUESTIONS = {
    "two up": jaxpn.Question(lambda y0, y1: y1 - y0 >= 2),
    "changed": jaxpn.Question(lambda y0, y1: y1 != y0),
    "gain": jaxpn.Question(lambda y0, y1: max(y1 - y0, 0)),
    "monotone": jaxpn.Question(lambda y0, y1: y1 > y0, assume=lambda y0, y1: y0 <= y1),
}


@dataclass(frozen=True, eq=False)
class RealTrial(RandomDesign):
    kind: str
    lost: np.ndarray  # (arm, outcome) chances of being lost or censored, for a usual person
    selection: np.ndarray  # (arm,) how the outcome's own terms move those odds, or the odds of complying
    visits: int  # times are rounded up to so many, unless it is 0
    complying: float
    always: float  # of the others, the share who always get the exposure
    others_shift: np.ndarray  # the log-odds of never-takers and always-takers, over the compliers'
    cuts: np.ndarray  # between grades, on the log-odds
    question: str
    first_event: int  # the least grade of those asked about

    @classmethod
    def draw(cls, number: int) -> "RealTrial":
        base, rng = RandomDesign.draw(number), np.random.default_rng([2027, number])
        usual = {field.name: getattr(base, field.name) for field in fields(base)}
        kind, grades = KINDS[number % len(KINDS)], rng.choice([3, 4, 6])
        never_lowers = base.effect == "none" or (base.effect in ("constant", "partial") and base.shift > 0)
        if kind in ("grades", "question"):
            usual |= {"measure": "pn" if kind == "grades" else "pns", "risk": rng.uniform(0.2, 0.8)}
        lost = rng.uniform(0.02, 0.15 if kind == "bound" else 0.5) * rng.uniform(0.5, 1.3, (2, 2))
        return cls(
            **usual,
            kind=kind,
            lost=lost,
            selection=rng.choice([-1, 1]) * rng.uniform(-0.2, 1, 2),
            visits=int(rng.choice([0, 0, 4, 12])),
            complying=float(
                np.exp(rng.uniform(np.log(0.05), 0)) if rng.random() < 0.3 else rng.uniform(0.4, 0.95)
            ),
            always=float(rng.choice([0, rng.uniform(0.1, 0.9)])),
            others_shift=rng.normal(size=2),
            cuts=np.cumsum(rng.uniform(0.4, 1.4, grades - 1)) - 0.45 * grades,
            question=str(rng.choice(list(QUESTIONS)[: 3 + never_lowers])),
            first_event=int(rng.integers(1, grades)),
        )

    @property
    def is_fitted(self) -> bool:
        return super().is_fitted or ("weight" in self.kind and len(self.kinds) > 0)

    @property
    def options(self) -> dict[str, Any]:
        timed = {"time": "t", "horizon": 1}
        own: Any = {
            "weight": {"missing": "weight"},
            "bound": {"missing": "bound"},
            "horizon": timed,
            "horizon and weight": timed | {"missing": "weight"},
            "received": {"received": "d"},
            "grades": {"measure": "raised", "event": f">={self.first_event}"},
            "question": {"measure": QUESTIONS[self.question]},
        }
        return super().options | own[self.kind]

    def __str__(self) -> str:
        detail = {
            "received": f"{self.complying:.0%} comply",
            "grades": f"{len(self.cuts) + 1} of them",
            "question": f"{self.question}, {len(self.cuts) + 1} grades",
        }.get(self.kind, f"about {self.lost.mean():.0%} unseen")
        return f"{self.kind} ({detail}); {super().__str__()}"

    def _complies(self, index: np.ndarray) -> np.ndarray:
        return expit(logit(self.complying) + self.selection[0] * index)

    def _cells(self, risks: np.ndarray) -> np.ndarray:
        """(arm, cell, person) chances, from (arm, person) risks."""
        if self.kind in ("grades", "question"):
            at_least = expit(logit(risks)[:, None] - self.cuts[:, None])
            return -np.diff(at_least, axis=1, prepend=1, append=0)
        cells = np.stack([1 - risks, risks], axis=1)
        if self.kind == "received":
            return cells * self._complies(self._population[2][0])
        return cells * (1 - self.lost[..., None] * (self.kind == "bound"))  # the rest is lost

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return self.sharp_bounds(covariates=True)

    def sharp_bounds(self, covariates: bool) -> tuple[float, float]:
        everyone, cells = 0, 0
        for mass, risks, _, target in self._kinds_of_people():
            everyone, cells = everyone + mass * target, cells + mass * target * self._cells(risks)
        if not covariates:
            everyone, cells = (own.sum(-1, keepdims=True) for own in (everyone, cells))
        if self.kind in ("grades", "question"):
            return self._graded_bounds(cells, everyone)
        everyone = cells[0].sum(0) if self.kind == "received" else everyone
        (x, y), lost = MEASURES[self.measure], everyone - cells.sum(1)
        own, most, anyway, contrary = (
            cells[x, y],
            cells[x, y] + lost[x],
            *(cells[1 - x, [y, 1 - y]] + lost[1 - x]),
        )
        if self.measure == "pns":
            return np.maximum(own - anyway, 0).sum() / everyone.sum(), np.minimum(
                most, contrary
            ).sum() / everyone.sum()
        worst = [np.clip(other, own, most) for other in (anyway, contrary)]
        lower, upper = (
            np.minimum(*pair).sum() / pair[0].sum() for pair in zip(worst, (anyway, contrary), strict=True)
        )
        return 1 - lower, upper

    def _graded_bounds(self, cells: np.ndarray, everyone: np.ndarray) -> tuple[float, float]:
        below0, below1 = cells.cumsum(1) - cells
        if self.kind == "grades":
            first, cases = self.first_event, cells[1, self.first_event :].sum(0)
            raised = (below0 - below1)[first:].max(0).clip(0)
            stayed = (below1 + cells[1] - below1[first] - below0)[first:].max(0).clip(0)
            return raised.sum() / cases.sum(), 1 - stayed.sum() / cases.sum()
        gaps, spans = below0 - below1, below1 + cells[1] - below0
        pair = {
            "two up": (
                (below0[1:-1] - below1[2:]).max(0).clip(0),
                everyone - (np.vstack([below1[2:], everyone]) - below0[:-1]).max(0),
            ),
            "changed": (everyone - cells.min(0).sum(0), everyone - (cells.sum(0).max(0) - everyone).clip(0)),
            "gain": (gaps.clip(0).sum(0), np.minimum(below0, everyone - below1).sum(0)),
            "monotone": (gaps.max(0), everyone - spans.clip(0).sum(0)),
        }[self.question]
        return pair[0].sum() / everyone.sum(), pair[1].sum() / everyone.sum()

    def sample(self, rng: np.random.Generator) -> Rows:
        rows, n = super().sample(rng), self.n
        x, y, index = 1 * rows["x"], 1 * rows["y"], rows["index"]
        risks = np.stack([rows["risk0"], rows["risk1"]])
        if self.kind in ("grades", "question"):
            own = self._cells(risks)[x, :, np.arange(n)]
            return rows | {"y": (rng.random((n, 1)) > own.cumsum(1)[:, :-1]).sum(1)}
        if self.kind == "received":
            complies, always = rng.random(n) < self._complies(index), 1 * (rng.random(n) < self.always)
            others = rng.random(n) < expit(logit(risks[always, np.arange(n)]) + self.others_shift[always])
            return rows | {"d": np.where(complies, x, always), "y": np.where(complies, y, others)}
        lost = self.lost[x, y * (self.kind == "bound")]
        lost = expit(logit(lost) + self.selection[x] * index * ("weight" in self.kind))
        if "horizon" not in self.kind:
            return rows | {"y": np.where(rng.random(n) < lost, np.nan, y)}
        # The likelier an event, the sooner it comes. Censoring comes mostly late.
        event = np.where(y, rng.random(n) ** (0.7 + risks[x, np.arange(n)]), 2)
        censoring = (rng.exponential(size=n) / -np.log1p(-lost)) ** 0.7
        if self.visits:
            event, censoring = (np.ceil(own * self.visits) / self.visits for own in (event, censoring))
        return rows | {"t": np.minimum(event, censoring), "y": y & (event <= censoring)}
